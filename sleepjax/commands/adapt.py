"""The `adapt` command, which fine-tunes and calibrates a model on a lab's scored nights."""

from collections.abc import Mapping, Sequence
from typing import Any

from etils import epath

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.files import PathLike, as_path, json_text
from sleepjax.core.output.figures import write_figures
from sleepjax.core.output.folder import Outputs, files_below
from sleepjax.experiment.assessment.adaptation import adapt
from sleepjax.inference.ensemble import Ensemble
from sleepjax.inference.saved_model import MEMBERS
from sleepjax.inference.scoring import Models, load_ensembles
from sleepjax.report.run import adaptation_report

_SUMMARY, _PAGE = "adapt.json", "adapt.html"


def adapt_model(
    folder: PathLike,
    model: Models,
    out: PathLike,
    fields: Mapping[str, Any] | None = None,
    *,
    imports: Sequence[str] = (),
    overwrite: bool = False,
) -> dict[str, Any]:
    """Fine-tunes and calibrates a model on a folder of scored nights, and saves the new model.

    It first measures the effect by cross-validation over subjects. If fine-tuning does not raise κ,
    the weights stay unchanged and only the probabilities are calibrated. If it is interrupted, call
    it again with the same arguments to resume.

    Args:
        folder: A folder of recordings with their hypnograms, from two or more people.
        model: The path or name of a model, or a list of several, as for `Stager`. None selects
            the pretrained default.
        out: The folder for the adapted model, `adapt.json` and `adapt.html`. Afterwards, pass this
            folder wherever a model is expected.
        fields: Config fields to set, such as `data.classes`, `cv.folds` or `train.learning_rate`.
        imports: The modules that register the user's own parts, as for `cross_validate`.
        overwrite: Whether to replace an earlier adaptation in `out`.

    Returns:
        The contents of `adapt.json`. `before` and `after` have the cross-validated scores, such as
        `kappa` and `calibration_error`. `helped` is True if the fine-tuned weights were kept.
        `notes` lists any warnings.

    Example:
        >>> brief = {"cv.folds": 2, "train.passes": 1, "train.steps_per_pass": 2}
        >>> summary = sleepjax.adapt_model(recording.parent, workdir / "fold_00", "adapted", brief)
        >>> summary["after"]["epochs"], len(sleepjax.Stager("adapted").score(recording).stages)
        (336, 84)
    """
    root, ensembles = as_path(out), load_ensembles(model)
    _check_no_model(root, ensembles)
    outputs = Outputs(out, "adapt", overwrite)
    outputs.check_free([_SUMMARY, _PAGE, MEMBERS])
    # Each attempt trains in a new folder, so an earlier adaptation is intact until it is replaced.
    if earlier := outputs.entry():
        attempt = earlier.sources["attempt"] + 1
    else:  # An adaptation by an earlier release is not in the folder's record.
        attempt = 2 if (root / _SUMMARY).exists() else 1
    runs = "training" if attempt == 1 else f"training_{attempt}"
    summary, files = adapt(folder, ensembles, fields or {}, imports, root / runs)
    report = adaptation_report(summary)
    files |= {_PAGE: report.html, _SUMMARY: json_text(summary)}
    sources = {"folder": as_path(folder), "models": summary["models"], "attempt": attempt}
    outputs.write(files, sources, written=files_below(root, runs))
    write_figures(out, "adapt", report.figures)
    return summary


def _check_no_model(root: epath.Path, ensembles: list[Ensemble]) -> None:
    """Raises an error if writing into the output folder `root` could overwrite a trained model.

    That is the case if `root` is already the folder of a training run or of a saved model. It is
    also the case if one of the `ensembles`, the models to be adapted, is stored inside `root`.
    """
    originals = (as_path(ensemble.path) for ensemble in ensembles if not ensemble.is_pretrained)
    is_taken = any((root / name).exists() for name in ("config.json", "model.json", "model"))
    if is_taken or any(root in (path, *path.parents) for path in originals):
        raise SleepjaxError(f"{root} already contains a run or a model. Choose another --out.")
