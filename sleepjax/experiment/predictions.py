"""The table of test predictions, with one row for each epoch, and the scores computed from it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sleepjax.core.labels import UNSCORED, merged_stages, merging
from sleepjax.datasets.dataset import Dataset
from sleepjax.evaluation import bootstrap, calibration, metrics, roc

Predictions = dict[str, np.ndarray]  # The arrays of `predictions.npz`, as `tabulate` describes.
Confusions = dict[str, np.ndarray]  # The confusion matrix of each subject.
_NOT_PER_EPOCH = ("recordings", "subjects", "simulated")


def tabulate(
    dataset: Dataset, wanted: np.ndarray, probabilities: Mapping[str, np.ndarray]
) -> Predictions:
    """Returns a table with the label and the predicted probabilities of each selected epoch.

    Args:
        dataset: The dataset that the epochs belong to.
        wanted: A mask over all epochs of the dataset.
        probabilities: For each head, an array of shape [selected epochs, classes].

    Returns:
        The arrays `recording`, `onset_s`, `HEAD` (the labels) and `HEAD_probabilities`, with a row
        for each epoch. `recording` is an index into the arrays of names `recordings` and
        `subjects`. The array `simulated` has one element for the whole dataset.
    """
    table = {
        "recordings": np.array([recording.name for recording in dataset.recordings]),
        "subjects": np.array([recording.subject for recording in dataset.recordings]),
        "simulated": np.array([dataset.info.simulated]),
        "recording": dataset.recording_of[wanted],
        "onset_s": dataset.onsets_s[wanted],
    }
    for head, values in probabilities.items():
        table[head], table[f"{head}_probabilities"] = dataset.labels[head][wanted], values
    return table


def join(tables: Iterable[Predictions]) -> Predictions:
    """Concatenates prediction tables of one dataset. The result is {} if all of them are empty."""
    tested = [table for table in tables if len(table["recording"])]
    if not tested:
        return {}
    rows = {key: np.concatenate([table[key] for table in tested]) for key in tested[0]}
    return rows | {key: tested[0][key] for key in _NOT_PER_EPOCH}


def rows_of(table: Predictions, rows: np.ndarray) -> Predictions:
    """Returns the epochs of a prediction table that `rows` selects, as a mask or as indices."""
    return {key: values if key in _NOT_PER_EPOCH else values[rows] for key, values in table.items()}


def _with_merged_stages(table: Predictions, count: int) -> Predictions:
    """Returns the table with its stage labels and probabilities merged into `count` classes."""
    probabilities = table["stage_probabilities"]
    return table | {
        "stage": merged_stages(table["stage"], probabilities.shape[1], count),
        "stage_probabilities": probabilities @ merging(probabilities.shape[1], count),
    }


def heads_of(table: Predictions) -> list[str]:
    """Returns the names of the heads, such as "stage", that have at least one labelled epoch."""
    heads = [key.removesuffix("_probabilities") for key in table if key.endswith("_probabilities")]
    return [head for head in heads if np.any(table[head] != UNSCORED)]


def subject_confusions(table: Predictions, head: str) -> Confusions:
    """Returns the confusion matrix of one head for each subject that has labelled epochs."""
    names, subject_of = np.unique(table["subjects"], return_inverse=True)
    probabilities, known = table[f"{head}_probabilities"], table[head] != UNSCORED
    classes = probabilities.shape[-1]
    counts = np.zeros((len(names), classes, classes), int)
    cells = (subject_of[table["recording"]], table[head], probabilities.argmax(-1))
    np.add.at(counts, tuple(index[known] for index in cells), 1)
    return {str(name): matrix for name, matrix in zip(names, counts, strict=True) if matrix.any()}


def pooled_scores(table: Predictions) -> dict[str, Any]:
    """Returns each head's scores over all epochs, with confidence intervals and calibration."""
    pooled = {}
    for head in heads_of(table):
        known = table[head] != UNSCORED
        truth, probabilities = table[head][known], table[f"{head}_probabilities"][known]
        confusions = np.array(list(subject_confusions(table, head).values()))
        pooled[head] = metrics.head_scores(truth, probabilities) | {
            **auc_scores(table, head),
            "intervals": bootstrap.intervals(confusions),
            "reliability": calibration.reliability(truth, probabilities),
        }
    return pooled


def auc_scores(table: Predictions, head: str) -> dict[str, Any]:
    """Returns the areas under the ROC curve of a head that detects events, or {} for the stages."""
    if head == "stage":
        return {}
    known = table[head] != UNSCORED
    truth, probabilities = table[head][known], table[f"{head}_probabilities"][known]
    averages = roc.averaged_aucs(truth, probabilities) if head == "apnea" else {}
    return {"auc": roc.event_auc(truth, probabilities), **averages}


def subject_scores(table: Predictions) -> dict[str, Any]:
    """Returns the scores of each tested subject, as {subject: {head: scores}}."""
    subjects: dict[str, Any] = {}
    for head in heads_of(table):
        for subject, confusion in subject_confusions(table, head).items():
            subjects.setdefault(subject, {})[head] = metrics.scores(confusion)
    return subjects


class LabelsDiffer(Exception):
    """Two runs have tested the same epochs against different labels, such as two scorers'."""


def paired_confusions(
    first: Predictions, second: Predictions, head: str
) -> tuple[Confusions, Confusions]:
    """Returns each subject's confusion matrix for two runs, on the epochs that both runs tested.

    Sleep stages are first merged into the classes of the run that has fewer. Both dictionaries are
    empty if the runs share no epoch, or if their classes cannot be matched.

    Raises:
        LabelsDiffer: If the runs have different labels for an epoch. The epochs on which the labels
            agree would be an easier sample than all epochs.
    """
    key = f"{head}_probabilities"
    if head == "stage":
        fewest = min(table[key].shape[1] for table in (first, second))
        first, second = (_with_merged_stages(table, fewest) for table in (first, second))
    first_rows, second_rows = _shared_rows(first, second, head)
    if not len(first_rows) or first[key].shape[1] != second[key].shape[1]:
        return {}, {}
    if np.any(first[head][first_rows] != second[head][second_rows]):
        raise LabelsDiffer
    shared = rows_of(first, first_rows)
    other = shared | {key: second[key][second_rows]}
    return subject_confusions(shared, head), subject_confusions(other, head)


def _shared_rows(
    first: Predictions, second: Predictions, head: str
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the row indices, in each of two tables, of the labelled epochs that both contain.

    Two rows match if they have the same recording name and onset.
    """
    names = np.union1d(first["recordings"], second["recordings"])

    def keys(table: Predictions) -> np.ndarray:
        # The recording and the onset are packed into one integer.
        recording = np.searchsorted(names, table["recordings"])[table["recording"]]
        return recording * 2**32 + np.round(table["onset_s"]).astype(int)

    _, first_rows, second_rows = np.intersect1d(keys(first), keys(second), return_indices=True)
    known = (first[head][first_rows] != UNSCORED) & (second[head][second_rows] != UNSCORED)
    return first_rows[known], second_rows[known]
