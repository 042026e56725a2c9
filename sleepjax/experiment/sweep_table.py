"""A sweep's rows: each point's scores over its seeds, and its paired difference from the first."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from etils import epath

from sleepjax.core.files import FORMAT
from sleepjax.evaluation import bootstrap
from sleepjax.evaluation.metrics import HEADLINE, plain, rates
from sleepjax.experiment import comparison
from sleepjax.experiment.grid import Point
from sleepjax.experiment.predictions import Predictions
from sleepjax.experiment.workdir import Workdir
from sleepjax.training.progress import DIVERGED

SCORES = (*HEADLINE, "weighted_f1")


def failure_file(place: Workdir, fold: int) -> epath.Path:
    return place.fold_dir(fold) / "failure.txt"


@dataclasses.dataclass(frozen=True)
class _Outcome:
    """Of one point. Only the seeds that finished are in `runs`, by their place among the seeds."""

    runs: dict[int, tuple[dict[str, Any], Predictions]]
    status: str
    failures: list[str]


def _outcome(places: Sequence[Workdir], folds: Sequence[int]) -> _Outcome:
    runs, states, failures = {}, [], []
    for number, place in enumerate(places):
        left = [fold for fold in folds if not place.is_finished(fold)]
        files = [failure_file(place, fold) for fold in left]
        if texts := [file.read_text() for file in files if file.exists()]:
            states.append("diverged" if DIVERGED in texts[0] else "failed")
            failures.append(f"seed {place.config['seed']}: {texts[0]}")
        elif left:
            states.append("not finished")
        else:
            runs[number] = comparison.load_run(place.folder)
    counted = (
        state if count == len(places) else f"{state} in {count} of {len(places)} seeds"
        for state, count in zip(*np.unique(states, return_counts=True), strict=True)
    )
    return _Outcome(runs, "; ".join(map(str, counted)) or "done", failures)


def _spread(outcome: _Outcome, head: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in SCORES:
        values = np.array([run["pooled"][head][name] for run, _ in outcome.runs.values()], float)
        found[name] = plain(values.mean()) if len(values) else None
        found[f"{name}_sd"] = plain(values.std(ddof=1)) if len(values) > 1 else None
    return found


def _paired(outcome: _Outcome, base: _Outcome, head: str) -> dict[str, Any]:
    """The mean difference over the seeds that both finished. The interval resamples subjects."""
    found = dict.fromkeys(
        f"{name}_difference{end}" for name in HEADLINE for end in ("", "_interval")
    )
    seeds = [n for n in outcome.runs if n in base.runs and head in base.runs[n][0]["pooled"]]
    pairs = [comparison.paired(outcome.runs[n][1], base.runs[n][1], head) for n in seeds]
    shapes = {new.shape for new, _ in pairs}
    if outcome is base or len(shapes) != 1 or not pairs[0][0].size:
        return found
    new, old = (np.stack(side, axis=1) for side in zip(*pairs, strict=True))
    intervals = bootstrap.intervals(new, old)
    for name in HEADLINE:
        change = rates(new.sum(0))[name] - rates(old.sum(0))[name]
        found[f"{name}_difference"] = plain(change.mean())
        found[f"{name}_difference_interval"] = intervals[name]
    return found


def _rows(point: Point, outcome: _Outcome, base: _Outcome) -> list[dict[str, Any]]:
    first = next((run for run, _ in outcome.runs.values()), {})
    return [
        {
            "point": point.name,
            "status": outcome.status,
            "head": head,
            "seeds": len(outcome.runs),
            "epochs": first["pooled"][head]["epochs"] if first else None,
            "parameters": first.get("parameters"),
            "simulated": first.get("simulated"),
            "leaky": first.get("leaky"),
            **_spread(outcome, head),
            **_paired(outcome, base, head),
        }
        for head in first.get("pooled", [""])
    ]


def tabulate(points: Sequence[tuple[Point, Sequence[Workdir], Sequence[int]]]) -> dict[str, Any]:
    """From each point with its workdirs and folds. The rows hold nothing that depends on time."""
    outcomes = [_outcome(places, folds) for _, places, folds in points]
    rows, details = [], []
    said: dict[str, list[str]] = {}  # Each note, with the points that have it.
    for (point, _, _), outcome in zip(points, outcomes, strict=True):
        rows += _rows(point, outcome, outcomes[0])
        finished = [run for run, _ in outcome.runs.values()]
        for note in dict.fromkeys(note for run in finished for note in run["notes"]):
            said.setdefault(note, []).append(point.name)
        seconds = [run["training_s"] for run in finished if run["training_s"] is not None]
        details.append(
            {
                "point": point.name,
                "folder": point.folder,
                "training_s": float(np.mean(seconds)) if seconds else None,
                "curve": comparison.validation_curve(finished),
                "failures": outcome.failures,
            }
        )
    scored = sum(bool(outcome.runs) for outcome in outcomes)
    notes = [note if len(by) == scored else f"{'; '.join(by)}: {note}" for note, by in said.items()]
    runs = [run for outcome in outcomes for run, _ in outcome.runs.values()]
    if len({str([fold["test"] for fold in run["folds"]]) for run in runs}) > 1:
        notes.append("The points differ in their folds; differences use the epochs they share.")
    data = dict.fromkeys(run["data"]["credit"] or run["data"]["name"] for run in runs)
    return {
        "format": FORMAT,
        "baseline": points[0][0].name,
        "data": ", ".join(data),
        "rows": rows,
        "notes": notes,
        "details": details,
    }
