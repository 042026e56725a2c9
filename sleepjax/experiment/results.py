"""`results.json` and `report.html`, gathered from whichever folds are finished."""

import importlib.metadata
import re
from typing import Any

import numpy as np
from etils import epath

from sleepjax import __version__
from sleepjax.core.config import shipped_configs
from sleepjax.core.errors import listing
from sleepjax.core.files import FORMAT, locked, read_arrays, read_json, write_json, write_text
from sleepjax.datasets.dataset import NO_IDENTITY, DatasetInfo
from sleepjax.evaluation.metrics import HEADLINE
from sleepjax.experiment import predictions, resuming
from sleepjax.experiment.workdir import Workdir
from sleepjax.report.numbers import number

# Changing these leaves the recipe the paper's.
_INCIDENTAL = re.compile(
    r"name|seed|data\.(name|source|mirror|ids)|.*\.(checkpoint_steps|accumulate)"
)


class Results(dict[str, Any]):
    """What `results.json` holds. It prints as its headline, and `dict(results)` prints it all."""

    def __repr__(self) -> str:
        lines = [f"<Results of {self['name']}>"]
        for head, scores in self["pooled"].items():
            lines.append(
                f"{head}: κ {number(scores['kappa'])}, accuracy {number(scores['accuracy'])} on "
                f"{scores['epochs']:,} epochs"
            )
        return "\n".join(lines + self["notes"])


def versions() -> dict[str, str]:
    libraries = ("jax", "flax", "optax", "numpy", "scipy")
    return {"sleepjax": __version__} | {
        name: importlib.metadata.version(name) for name in libraries
    }


def paper_scores(config: resuming.Plain, info: DatasetInfo) -> dict[str, Any] | None:
    """The published scores, only if the cohort and the recipe are the paper's."""
    paper = config["paper"].get(info.name)
    published = config["name"] in shipped_configs()  # A variant's name is not among them.
    if not (paper and published and paper["recordings"] == info.recordings):
        return None
    changed = resuming.own_fields(config) or []
    return paper if all(map(_INCIDENTAL.fullmatch, changed)) else None


def caveats(info: DatasetInfo, tested: int, leaky: bool, seen: list[str]) -> list[str]:
    """What must be said wherever the scores are shown."""
    notes = []
    if info.simulated:
        notes.append("SIMULATED data: these scores say nothing of real recordings.")
    if leaky:
        notes.append(
            "LEAKY split by epoch: the test subjects were trained on, so scores are too high."
        )
    if seen:
        notes.append(f"LEAK: the saved model was trained on the test subjects {listing(seen)}.")
    if info.subjects_from == NO_IDENTITY:
        notes.append(
            "The data has no subject identity, so the same people may be in training and test."
        )
    if 0 < tested < 5 and not info.simulated:
        notes.append(
            f"Only {tested} test subjects: enough to show that a model learns, not to rank models."
        )
    if info.skipped:
        notes.append(f"Left out as unreadable: {listing(info.skipped)}.")
    return notes


def _across_folds(folds: list[dict[str, Any]]) -> dict[str, Any]:
    """The mean and population deviation of each head's scores, over the folds that define them."""

    def spread(values: list[float | None]) -> dict[str, float] | None:
        defined = [value for value in values if value is not None]
        return {"mean": float(np.mean(defined)), "std": float(np.std(defined))} if defined else None

    summary: dict[str, Any] = {}
    for head in dict.fromkeys(head for fold in folds for head in fold["metrics"]):
        scores = [fold["metrics"][head] for fold in folds if head in fold["metrics"]]
        summary[head] = {name: spread([s[name] for s in scores]) for name in HEADLINE}
        summary[head]["f1"] = [
            spread(list(f1)) for f1 in zip(*(s["f1"] for s in scores), strict=True)
        ]
    return summary


def publish(folder: epath.Path, results: dict[str, Any]) -> None:
    from sleepjax.report.run import run_report

    write_json(folder / "results.json", results)
    write_text(folder / "report.html", run_report(results))


def gather(workdir: Workdir, info: DatasetInfo, count: int, write: bool) -> Results:
    folder, config = workdir.folder, workdir.config
    with locked(folder / ".lock"):
        finished = [workdir.fold_dir(fold) for fold in range(count) if workdir.is_finished(fold)]
        folds = [read_json(fold / "fold.json") for fold in finished]
        table = predictions.join(read_arrays(fold / "predictions.npz") for fold in finished)
        missing = sorted(set(range(count)) - {fold["fold"] for fold in folds})
        subjects, leaky = predictions.subject_scores(table), config["cv"]["split"] == "epoch"
        seen = sorted({subject for fold in folds for subject in fold["seen_before"]})
        notes = caveats(info, len(subjects), leaky, seen)
        if missing:
            notes.append(f"Incomplete: the folds {listing(missing)} are not finished.")
        if any(not fold["temperatures"] for fold in folds):
            notes.append("Probabilities are uncalibrated: there were no validation subjects.")
        notes += [f"Changed during the run: {text}." for text in workdir.adjustments()]
        results = {
            "format": FORMAT,
            "name": config["name"],
            "simulated": info.simulated,
            "leaky": leaky or bool(seen),
            "complete": not missing,
            "missing_folds": missing,
            "notes": notes,
            "classes": folds[0]["classes"],
            "pooled": predictions.pooled_scores(table),
            "across_folds": _across_folds(folds),
            "subjects": subjects,
            "folds": folds,
            "paper": None if missing else paper_scores(config, info),
            "data": info.to_json(),
            "protocol": {
                "seed": config["seed"],
                **config["cv"],
                "folds": count,
                "versions": versions(),
            },
        }
        if write:
            publish(folder, results)
    return Results(results)
