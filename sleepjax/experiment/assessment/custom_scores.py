"""Adds the user's registered metrics to `results.json`, computed from the stored predictions.

They are computed again whenever results are gathered, so a metric may be registered or edited after
training. The key `custom_metrics` lists them, each with its `options` and a `note`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sleepjax.core.settings.parsing import with_tuples
from sleepjax.datasets.dataset import RecordingInfo
from sleepjax.evaluation.custom_metrics import call_metric, custom_names
from sleepjax.evaluation.metrics import METRICS
from sleepjax.experiment.breakdowns import groups_by
from sleepjax.experiment.predictions import Predictions

Subset = tuple[Any, ...]  # Names a set of test epochs, such as ("subject", "ann") or ("fold", 0).
_POOLED: Subset = ("pooled",)


def add_custom_metrics(
    results: dict[str, Any],
    table: Predictions,
    recordings: Sequence[RecordingInfo],
    options: Mapping[str, dict[str, Any]],
    earlier: Mapping[str, Any],
) -> None:
    """Adds each registered metric to the stage scores: pooled, by fold, subject, cohort and group.

    Args:
        results: The contents of `results.json`, which are changed in place.
        table: The test predictions. If there are folds, the array `fold` has each row's fold.
        recordings: The recordings of the dataset.
        options: The options of the metrics that do not use their defaults.
        earlier: The `results.json` that is about to be replaced, or {}. If it has a metric that is
            not registered now, the values are kept for the sets of epochs that are unchanged.
    """
    scores = _stage_scores(results)
    if not scores:
        return
    if names := custom_names():
        rows = dict(_rows_of_subsets(results, table, recordings))
        for name in names:
            _compute(results, name, options.get(name, {}), table, rows)
    for name, about in earlier.get("custom_metrics", {}).items():
        if name not in names:
            stored = _stage_scores(earlier)
            for subset, now in scores.items():
                is_same = subset in stored and stored[subset]["confusion"] == now["confusion"]
                now[name] = stored[subset].get(name) if is_same else None
            _describe(results, name, about["options"], _unregistered(name))


def update_pooled(results: dict[str, Any], table: Predictions) -> None:
    """Recomputes the pooled value of each registered metric in a `results.json` that was read."""
    if "stage" not in results["pooled"]:
        return
    stored = dict(results.get("custom_metrics", {}))
    for name in dict.fromkeys([*stored, *custom_names()]):
        options = stored[name]["options"] if name in stored else {}
        if METRICS.is_custom(name):
            accepted = {k: v for k, v in options.items() if k in METRICS.keywords(name)}
            _compute(results, name, with_tuples(accepted), table, {_POOLED: slice(None)})
        else:
            _describe(results, name, options, _unregistered(name))


def _compute(
    results: dict[str, Any],
    name: str,
    options: dict[str, Any],
    table: Predictions,
    rows: Mapping[Subset, Any],
) -> None:
    """Stores one metric in `results`, for each subset whose rows of the table are given."""
    faults = []
    for subset, scores in _stage_scores(results).items():
        if subset in rows:
            arrays = (table[key][rows[subset]] for key in ("stage", "stage_probabilities"))
            scores[name], fault = call_metric(name, options, *arrays)
            if fault:
                faults.append((subset, fault))
    note = ""
    if faults:
        subset, fault = faults[0]
        where = "all test epochs" if subset == _POOLED else " ".join(map(str, subset))
        note = f'The metric "{name}" is undefined where it failed. For {where}, {fault}.'
    _describe(results, name, options, note)


def _unregistered(name: str) -> str:
    return (
        f'The metric "{name}" was not registered this time, so its stored values are shown. To '
        "compute it again, name the module that registers it with --import."
    )


def _describe(results: dict[str, Any], name: str, options: dict[str, Any], note: str) -> None:
    """Lists a metric under `custom_metrics`, and replaces any earlier note on it."""
    listed = results.setdefault("custom_metrics", {})
    outdated = listed[name]["note"] if name in listed else ""
    listed[name] = {"options": options, "note": note}
    results["notes"] = [each for each in results["notes"] if each != outdated]
    if note:
        results["notes"].append(note)


def _stage_scores(results: Mapping[str, Any]) -> dict[Subset, dict[str, Any]]:
    """Returns the dictionary of stage scores that `results.json` has for each set of epochs."""
    by_head = {_POOLED: results["pooled"]}
    by_head |= {("fold", fold["fold"]): fold["metrics"] for fold in results["folds"]}
    by_head |= {("subject", name): heads for name, heads in results["subjects"].items()}
    by_head |= {("cohort", name): heads for name, heads in results.get("cohorts", {}).items()}
    for column, groups in results.get("groups", {}).items():
        by_head |= {("group", column, name): heads for name, heads in groups.items()}
    return {subset: heads["stage"] for subset, heads in by_head.items() if "stage" in heads}


def _rows_of_subsets(
    results: Mapping[str, Any], table: Predictions, recordings: Sequence[RecordingInfo]
) -> Iterator[tuple[Subset, Any]]:
    """Yields each set of test epochs with an index that selects its rows of the table."""
    yield _POOLED, slice(None)
    for fold in results["folds"]:
        yield ("fold", fold["fold"]), np.flatnonzero(table["fold"] == fold["fold"])
    members: dict[Subset, list[int]] = {}
    for number, recording in enumerate(recordings):
        members.setdefault(("subject", recording.subject), []).append(number)
        members.setdefault(("cohort", recording.cohort), []).append(number)
    for column in results["groups"]:
        members |= {("group", column, k): v for k, v in groups_by(column, recordings).items()}
    # Sorting once spares a pass over the whole table for each of thousands of subjects.
    order = np.lexsort((table["onset_s"], table["recording"]))
    starts = np.searchsorted(table["recording"][order], np.arange(1, len(recordings)))
    by_recording = np.split(order, starts)
    for subset, numbers in members.items():
        yield subset, np.concatenate([by_recording[number] for number in numbers])
