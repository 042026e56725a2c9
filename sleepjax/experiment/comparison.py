"""Sets runs side by side. Differences are from the first run, on the epochs that both tested."""

import collections
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.files import PathLike, as_path, read_arrays, read_stored
from sleepjax.core.labels import UNSCORED
from sleepjax.evaluation import bootstrap
from sleepjax.evaluation.metrics import HEADLINE, plain, rates
from sleepjax.experiment import predictions
from sleepjax.experiment.outputs import check_free, write_all
from sleepjax.experiment.predictions import Predictions
from sleepjax.experiment.results import training_seconds
from sleepjax.report.comparison import FORMATS


def load_run(path: PathLike) -> tuple[dict[str, Any], Predictions]:
    folder = as_path(path)
    if not (folder / "results.json").exists():
        raise SleepjaxError(
            f"{path} has no results.json. Name the workdir of a run with a finished fold."
        )
    results = read_stored(folder / "results.json")
    if not results["pooled"]:
        raise SleepjaxError(f"{path} tested no subject. Run it with cv.folds of 2 or more.")
    files = [folder / f"fold_{fold['fold']:02d}" / "predictions.npz" for fold in results["folds"]]
    return results, predictions.join(map(read_arrays, files or [folder / "predictions.npz"]))


def _shared_rows(
    ours: Predictions, theirs: Predictions, head: str
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of both that are the same epoch of the same recording, with the same label."""
    names = np.union1d(ours["recordings"], theirs["recordings"])

    def keys(table: Predictions) -> np.ndarray:
        recording = np.searchsorted(names, table["recordings"])[table["recording"]]
        return recording * 2**32 + np.round(table["onset_s"]).astype(int) * 8 + table[head] + 1

    _, our_rows, their_rows = np.intersect1d(keys(ours), keys(theirs), return_indices=True)
    known = ours[head][our_rows] != UNSCORED
    return our_rows[known], their_rows[known]


def paired(ours: Predictions, theirs: Predictions, head: str) -> tuple[np.ndarray, np.ndarray]:
    """Both runs' [subjects, true, predicted] on the epochs that they share. Empty without any."""
    key = f"{head}_probabilities"
    our_rows, their_rows = _shared_rows(ours, theirs, head)
    if not len(our_rows) or ours[key].shape[1] != theirs[key].shape[1]:
        return np.zeros(0), np.zeros(0)
    shared = predictions.rows_of(ours, our_rows)
    new, old = (
        np.array(list(predictions.subject_confusions(shared | {key: probabilities}, head).values()))
        for probabilities in (ours[key][our_rows], theirs[key][their_rows])
    )
    return new, old


def validation_curve(runs: Sequence[dict[str, Any]]) -> list[float]:
    """The last phase's κ after each pass, as the mean of the folds that got so far."""
    by_pass = collections.defaultdict(list)
    for fold in (fold for results in runs for fold in results["folds"]):
        for entry in fold["phases"][-1]["history"]:
            if "val_kappa" in entry:
                by_pass[entry["pass"]].append(entry["val_kappa"])
    return [float(np.mean(by_pass[number])) for number in sorted(by_pass)]


def _differences(ours: Predictions, theirs: Predictions, head: str) -> tuple[int, dict[str, Any]]:
    new, old = paired(ours, theirs, head)
    if not new.size:
        return 0, {}
    found, intervals = {}, bootstrap.intervals(new, old)
    for name in HEADLINE:
        found[f"{name}_difference"] = plain(rates(new.sum(0))[name] - rates(old.sum(0))[name])
        found[f"{name}_difference_interval"] = intervals[name]
    return int(new.sum()), found


def compare_runs(
    paths: Sequence[PathLike], out: PathLike, *, overwrite: bool = False
) -> dict[str, Any]:
    """Sets runs side by side, as HTML, CSV and LaTeX.

    Args:
        paths: Workdirs, or folders that `evaluate_model` wrote. The first is the baseline.
        out: The folder to write to.
        overwrite: Replaces an earlier comparison there.

    Returns:
        `rows`, one for each run and head with its scores and their differences, and `notes`.

    Example:
        >>> sleepjax.compare_runs([workdir, workdir], "compared")["rows"][2]["kappa_difference"]
        0.0
    """
    check_free(out, FORMATS, overwrite)
    runs = [load_run(path) for path in paths]
    names = [as_path(path).name for path in paths]
    names = names if len(set(names)) == len(names) else [os.path.normpath(path) for path in paths]
    rows, notes, (base_results, base) = [], [], runs[0]
    for i, (name, (results, table)) in enumerate(zip(names, runs, strict=True)):
        notes += [f"{name}: {note}" for note in results["notes"]]
        for head, pooled in results["pooled"].items():
            row = {"run": name, "head": head, "epochs": pooled["epochs"], "shared_epochs": None}
            row |= {
                "data": results["data"]["name"],
                "simulated": results["simulated"],
                "leaky": results["leaky"],
            }
            for score in HEADLINE:
                row |= {score: pooled[score], f"{score}_interval": pooled["intervals"][score]}
                row |= {f"{score}_difference": None, f"{score}_difference_interval": None}
            # A run of the first release has only the counts that these follow from.
            row["weighted_f1"] = plain(rates(np.array(pooled["confusion"]))["weighted_f1"])
            folds = results["folds"]
            row["parameters"] = folds[0]["parameters"] if folds else results.get("parameters")
            row["training_s"] = training_seconds(folds)
            if i and head in base_results["pooled"]:
                shared, differences = _differences(table, base, head)
                row |= {"shared_epochs": shared, **differences}
                if not shared == pooled["epochs"] == base_results["pooled"][head]["epochs"]:
                    how = (
                        f"differences use the {shared:,} that they share"
                        if shared
                        else "they share none"
                    )
                    notes.append(
                        f"The test epochs of {name} and {names[0]} differ ({head}): {how}."
                    )
            rows.append(row)
    curves = {name: validation_curve([run[0]]) for name, run in zip(names, runs, strict=True)}
    comparison = {"baseline": names[0], "rows": rows, "notes": notes, "curves": curves}
    write_all(out, {file: render(comparison) for file, render in FORMATS.items()})
    return comparison
