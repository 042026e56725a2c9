"""Scores on subsets of the test epochs: around stage transitions, and by group of recordings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepjax.core.errors import warn
from sleepjax.core.labels import EPOCH_S, UNSCORED
from sleepjax.datasets.dataset import RecordingInfo
from sleepjax.datasets.subject_rows import known_value
from sleepjax.evaluation import bootstrap, metrics
from sleepjax.experiment import predictions
from sleepjax.experiment.predictions import Predictions
from sleepjax.io.tables.times import parse_number

_FEW_GROUPS = 8  # A column with at most this many groups is always reported.
_MOST_NUMBERS = 8  # A column with more distinct numbers, such as age, is split into thirds.


def breakdowns(table: Predictions, recordings: Sequence[RecordingInfo]) -> dict[str, Any]:
    """Returns the scores on subsets of the test epochs.

    Returns:
        `stability`, for epochs at a stage transition and stable epochs; `groups`, for the values of
        each extra column of `subjects.csv`; and `cohorts`, if the dataset combines several.
    """
    scores = {"stability": _by_stability(table), "groups": _by_covariates(table, recordings)}
    cohorts: dict[str, list[int]] = {}
    for number, recording in enumerate(recordings):
        if recording.cohort:
            cohorts.setdefault(recording.cohort, []).append(number)
    if cohorts:
        scores["cohorts"] = _by_group(table, cohorts)
    return scores


def _by_stability(table: Predictions) -> dict[str, Any]:
    """Returns the staging scores on epochs at a transition, and on stable epochs.

    An epoch is at a transition if an adjacent epoch is labelled with another stage. It is stable if
    both adjacent epochs have its stage.
    """
    if "stage" not in predictions.heads_of(table):
        return {}
    order = np.lexsort((table["onset_s"], table["recording"]))
    order = order[table["stage"][order] != UNSCORED]
    truth, predicted = table["stage"][order], table["stage_probabilities"][order].argmax(-1)
    classes = table["stage_probabilities"].shape[-1]
    adjacent = np.isclose(np.diff(table["onset_s"][order]), EPOCH_S)
    adjacent &= np.diff(table["recording"][order]) == 0
    changes = np.pad(adjacent & (np.diff(truth) != 0), 1)
    stays = np.pad(adjacent & (np.diff(truth) == 0), 1)
    parts = {"transition": changes[:-1] | changes[1:], "stable": stays[:-1] & stays[1:]}
    return {
        name: metrics.scores(metrics.confusion_matrix(truth[part], predicted[part], classes))
        for name, part in parts.items()
    }


def _by_covariates(table: Predictions, recordings: Sequence[RecordingInfo]) -> dict[str, Any]:
    """Returns the scores for each extra column of `subjects.csv`, by value and then by head.

    It warns about a column in which most subjects have different values, and skips that column.
    """
    if not table:
        return {}
    found: dict[str, Any] = {}
    columns = dict.fromkeys(name for recording in recordings for name in recording.covariates)
    for column in columns:
        groups = groups_by(column, recordings)
        if len(groups) > max(_FEW_GROUPS, len({each.subject for each in recordings}) / 2):
            warn(f'Results are not given by "{column}", since most subjects have different values.')
        elif scores := _by_group(table, groups):
            found[column] = scores
    return found


def _by_group(table: Predictions, groups: dict[str, list[int]]) -> dict[str, Any]:
    """Returns the scores of each group of recordings, as {group: {head: scores}}.

    `groups` maps the name of a group to the indices of its recordings. A group without test epochs
    is left out.
    """
    if not table:
        return {}
    found: dict[str, Any] = {}
    for name, members in groups.items():
        part = predictions.rows_of(table, np.isin(table["recording"], members))
        for head in predictions.heads_of(part):
            confusions = np.array(list(predictions.subject_confusions(part, head).values()))
            spread = {"subjects": len(confusions), "intervals": bootstrap.intervals(confusions)}
            found.setdefault(name, {})[head] = metrics.scores(confusions.sum(0)) | spread
    return found


def groups_by(column: str, recordings: Sequence[RecordingInfo]) -> dict[str, list[int]]:
    """Groups recordings by a column of `subjects.csv`, and returns the indices in each group.

    Case is ignored, and recordings with an empty cell belong to no group. A column with many
    distinct numbers is split into three ranges.
    """
    cells = [recording.covariates.get(column, "") for recording in recordings]
    filled = {i: cell for i, cell in enumerate(cells) if known_value(cell)}
    numbers = {i: n for i, cell in filled.items() if (n := parse_number(cell)) is not None}
    if len(numbers) == len(filled) and len(set(numbers.values())) > _MOST_NUMBERS:
        indices, values = np.array(list(numbers)), np.array(list(numbers.values()))
        third = np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)
        parts = (third == number for number in np.unique(third))
        return {f"{values[p].min():g} to {values[p].max():g}": indices[p].tolist() for p in parts}
    spelling = {cell.casefold(): cell for cell in reversed(filled.values())}
    return {
        spelling[value]: [i for i, cell in filled.items() if cell.casefold() == value]
        for value in sorted(spelling)
    }
