"""The `evaluate` command, which tests a saved model on a cohort."""

from collections.abc import Mapping
from typing import Any

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.files import PathLike, as_path, json_text, npz_bytes
from sleepjax.core.output.figures import write_figures
from sleepjax.core.output.folder import Outputs
from sleepjax.experiment.assessment.saved_models import evaluate
from sleepjax.inference.scoring import Models, load_ensembles
from sleepjax.report.run import run_report


def evaluate_model(
    model: Models,
    fields: Mapping[str, Any],
    out: PathLike,
    *,
    live: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Tests a saved model on a whole cohort, and writes the scores, a report and the predictions.

    It warns if the model was trained on any subject of the cohort.

    Args:
        model: The path or name of a model, or a list of several, as for `Stager`. None selects
            the pretrained default.
        fields: The `data.*` config fields that select the cohort. Set `data.classes` to merge the
            stages into fewer classes.
        out: The folder for `results.json`, `report.html`, `predictions.npz` and `figures/`.
        live: Whether to predict each epoch without any later sample, as `Stager.stream` does.
        overwrite: Whether to replace earlier results in `out`.

    Returns:
        The contents of `results.json`. For example, `pooled` has the scores over all epochs for
        each output of the model, such as "stage". `subjects` has the same scores for each subject,
        and `agreement` compares sleep statistics.

    Example:
        >>> cohort = {"data.name": "folder", "data.source": recording.parent}
        >>> results = sleepjax.evaluate_model(workdir, cohort, "evaluated")
        >>> results["pooled"]["stage"]["epochs"], results["leaky"]
        (336, True)
    """
    if (as_path(out) / "config.json").exists():
        raise SleepjaxError(f"{out} is the workdir of a run. Choose another --out.")
    outputs = Outputs(out, "evaluate", overwrite)
    outputs.check_free(("results.json", "report.html", "predictions.npz"))
    results = evaluate(load_ensembles(model), fields, live)
    summary = results.to_json()
    report = run_report(summary)
    files: dict[str, str | bytes] = {
        "predictions.npz": npz_bytes(results.predictions),
        "results.json": json_text(summary),
        "report.html": report.html,
    }
    outputs.write(files, {"models": results.models, "data": summary["data"]})
    write_figures(out, "evaluate", report.figures)
    return summary
