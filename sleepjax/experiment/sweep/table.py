"""Builds the results table of a sweep, including the points that failed or are not finished."""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sleepjax.config.fields import flatten
from sleepjax.core.files import FORMAT
from sleepjax.experiment import comparison
from sleepjax.experiment.run import Run
from sleepjax.experiment.sweep import failures
from sleepjax.experiment.sweep.grid import Point
from sleepjax.experiment.table import Entry, table_of, with_names_as
from sleepjax.experiment.workdir import Workdir


class LoadedPoint(NamedTuple):
    """One configuration of a hyperparameter sweep, after its data was loaded and checked.

    Attributes:
        point: The values of the varied config fields.
        workdirs: The folder and config of the run for each random seed.
        run: The loaded run of the first seed. All seeds use the same data and the same folds.
    """

    point: Point
    workdirs: list[Workdir]
    run: Run


def _entry(point: Point, workdirs: Sequence[Workdir], run: Run) -> tuple[Entry, list[str]]:
    """Collects the results of one configuration of a sweep, which has a folder for each seed.

    Returns:
        The name, status and finished runs of the configuration, for the table of results, and an
        error message for each seed whose training failed.
    """
    runs, states, messages = {}, [], []
    for number, workdir in enumerate(workdirs):
        left = [fold for fold in run.folds if not workdir.is_finished(fold)]
        if failed := [failure for fold in left if (failure := failures.load(workdir, fold))]:
            states.append("diverged" if failed[0].diverged else "failed")
            messages.append(f"seed {workdir.config['seed']}: {failed[0].message}")
        elif left:
            states.append("not finished")
        else:
            runs[number] = comparison.load_run(workdir.folder)
    counted = (
        state if count == len(workdirs) else f"{state} in {count} of {len(workdirs)} seeds"
        for state, count in sorted(collections.Counter(states).items())
    )
    return Entry(point.name, runs, "; ".join(counted) or "done"), messages


def _numbers(point: Point, workdir: Workdir, varied: Iterable[str]) -> dict[str, Any]:
    """Returns the `value` of each numerical field that a sweep varies, in one configuration.

    Beside each value, `other_changes` names the configuration without that field.
    """
    config = flatten(workdir.config)
    return {
        field: {"value": config[field], "other_changes": point.name_without(field)}
        for field in varied
        if type(config.get(field)) in (int, float) and math.isfinite(config[field])
    }


def tabulate(points: Sequence[LoadedPoint], baseline: str) -> dict[str, Any]:
    """Returns the contents of `sweep.json`: the scores of each configuration in a sweep, and notes.

    Args:
        points: The configurations of the sweep.
        baseline: The name of the configuration to compare the others with, or "" for the first.
    """
    entries, messages = zip(*(_entry(*loaded) for loaded in points), strict=True)
    table, details = table_of(entries, baseline), []
    varied = dict.fromkeys(key.split("+")[0] for each in points for key in each.point.values)
    points_by_note: dict[str, list[str]] = {}
    for (point, workdirs, _), entry, failed in zip(points, entries, messages, strict=True):
        for note in dict.fromkeys(note for run in entry.results for note in run["notes"]):
            points_by_note.setdefault(note, []).append(point.name)
        details.append(
            {
                "point": point.name,
                "folder": point.folder,
                "label_fraction": workdirs[0].config["train"]["label_fraction"],
                "other_changes": point.name_without("train.label_fraction"),
                "numbers": _numbers(point, workdirs[0], varied),
                "training_s": entry.training_s,
                "curve": table["curves"][point.name],
                "failures": failed,
            }
        )
    scored = sum(bool(entry.runs) for entry in entries)
    notes = [
        note if len(names) == scored else f"{'; '.join(names)}: {note}"
        for note, names in points_by_note.items()
    ]
    runs = [run for entry in entries for run in entry.results]
    if len({str([fold["test"] for fold in run["folds"]]) for run in runs}) > 1:
        notes.append("The points differ in their folds; differences use the epochs they share.")
    data = dict.fromkeys(run["data"]["credit"] or run["data"]["name"] for run in runs)
    return table | {
        "format": FORMAT,
        "data": ", ".join(data),
        "rows": with_names_as("point", table["rows"]),
        "notes": notes + table["notes"],
        "details": details,
    }
