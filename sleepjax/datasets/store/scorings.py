"""Stores each scorer's stages and the soft labels in a dataset's index, and reads them back.

Nights differ in their scorers and classes, so the index has both as flat arrays, to which a night
with one scorer adds nothing. A night's entry says how to interpret its part of the arrays.
"""

from typing import Any

import numpy as np

from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED, merged_stages, merging
from sleepjax.core.scorers.training_labels import TrainingLabels

SCORER_FIELDS = ("scorings", "shares")


def scorer_index(hypnogram: Hypnogram, span: slice, absent: np.ndarray) -> dict[str, np.ndarray]:
    """Returns one night's part of the flat arrays "scorings" and "shares".

    Args:
        hypnogram: The night's labels.
        span: The range of the night's epochs that the dataset keeps.
        absent: A mask of all of the night's epochs, which is true where labels are to be removed.
    """
    middles_s = hypnogram.offset_s + EPOCH_S * (np.arange(len(absent)) + 0.5)
    stages = [each.stages_at(middles_s) for each in _several_scorers(hypnogram).values()]
    scorings = np.where(absent, UNSCORED, np.reshape(stages, (len(stages), len(absent))))[:, span]
    shares = np.zeros(0)
    if (given := _shares_of(hypnogram)) is not None:
        shares = np.pad(given, ((0, max(0, len(absent) - len(given))), (0, 0)))[span]
    return {
        "scorings": scorings.astype(np.int8).ravel(),
        "shares": shares.astype(np.float32).ravel(),
    }


def scorer_entry(hypnogram: Hypnogram) -> dict[str, Any]:
    """Returns the number and the count of classes of each scorer, and whether labels are soft."""
    scorers = [[number, len(each.classes)] for number, each in _several_scorers(hypnogram).items()]
    return {"scorers": scorers, "is_soft": _shares_of(hypnogram) is not None}


def _several_scorers(hypnogram: Hypnogram) -> dict[int, Hypnogram]:
    scorers = dict(hypnogram.scorers) if isinstance(hypnogram, TrainingLabels) else {}
    return scorers if len(scorers) > 1 else {}


def _shares_of(hypnogram: Hypnogram) -> np.ndarray | None:
    return hypnogram.shares if isinstance(hypnogram, TrainingLabels) else None


def unpack_scorings(
    flat: np.ndarray, entries: list[dict[str, Any]], bounds: np.ndarray, classes: int
) -> tuple[np.ndarray | None, tuple[int, ...]]:
    """Returns `Dataset.scorings` and `Dataset.scorers`, with the stages merged into `classes`.

    A hypnogram that has too few classes counts as unscored.
    """
    numbers = sorted({number for entry in entries for number, _ in entry["scorers"]})
    if not numbers:
        return None, ()
    scorings = np.full((bounds[-1], len(numbers)), UNSCORED, np.int8)
    for entry, first, end in zip(entries, bounds, bounds[1:], strict=False):
        for number, own_classes in entry["scorers"]:
            stages, flat = flat[: end - first], flat[end - first :]
            if own_classes >= classes:
                merged = merged_stages(stages, own_classes, classes)
                scorings[first:end, numbers.index(number)] = merged
    return scorings, tuple(numbers)


def unpack_shares(
    flat: np.ndarray, entries: list[dict[str, Any]], bounds: np.ndarray, classes: int
) -> np.ndarray | None:
    """Returns `Dataset.shares`, with the shares added up within each of the `classes`."""
    if not len(flat):
        return None
    shares = np.zeros((bounds[-1], classes), np.float32)
    for entry, first, end in zip(entries, bounds, bounds[1:], strict=False):
        if entry["is_soft"]:
            night, flat = np.split(flat, [entry["epochs"] * entry["classes"]])
            night = night.reshape(-1, entry["classes"])
            shares[first:end] = night @ merging(entry["classes"], classes)
    return shares
