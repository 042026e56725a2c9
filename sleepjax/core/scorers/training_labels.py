"""Turns the hypnograms of a night's scorers into the hypnogram that a model is trained on."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED
from sleepjax.core.scorers.voting import count_votes, majority, reliabilities

CONSENSUS = 0  # The value of `data.scorer` that chooses no single scorer.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrainingLabels(Hypnogram):
    """A hypnogram on its recording's time axis, with what else is known about the night's stages.

    Attributes:
        scorers: The hypnogram of each scorer, by the scorer's number.
        shares: The soft labels, as [epochs, classes], or None if each epoch has only its stage.
    """

    scorers: Mapping[int, Hypnogram] = dataclasses.field(default_factory=dict)
    shares: np.ndarray | None = None


def read_scorers(
    night: str, readers: Mapping[int, Callable[[], Hypnogram]], scorer: int, classes: int
) -> TrainingLabels:
    """Reads each scorer's hypnogram of one night, and returns the labels to train on.

    A hypnogram that the labels do not depend on is left out with a warning if it cannot be read.

    Args:
        night: The name or the file of the recording, for messages.
        readers: For each scorer's number, from 1, a function that returns the scorer's hypnogram,
            aligned with the recording.
        scorer: The value of `data.scorer`: a scorer's number, or 0 for the consensus of all.
        classes: The value of `data.classes`. Stages are merged into these classes before a vote.
    """
    if scorer != CONSENSUS and scorer not in readers:
        raise SleepjaxError(
            f"{night} has no hypnogram by scorer {scorer}, only by scorer "
            f"{listing(sorted(readers))}.\nAdd that hypnogram, or set data.scorer to "
            "another number, or to 0 for the consensus of each night's scorers."
        )
    hypnograms = {}
    for number, read in sorted(readers.items()):
        try:
            hypnograms[number] = read()
        except (SleepjaxError, OSError) as error:
            if scorer in (CONSENSUS, number):
                raise
            cause = str(error).partition("\n")[0]
            warn(f"Scorer {number} is left out of {night}: {cause}")
    if scorer == CONSENSUS:
        chosen, shares = _consensus(list(hypnograms.values()), classes)
    else:
        chosen, shares = hypnograms[scorer], None
    for other in hypnograms.values():
        if abs(math.remainder(other.offset_s - chosen.offset_s, EPOCH_S)) >= 1:
            warn(
                f"The epochs of {other.name} start at other times than those of {chosen.name}. "
                "Each epoch takes that scorer's stage at its middle."
            )
    fields = {field.name: getattr(chosen, field.name) for field in dataclasses.fields(Hypnogram)}
    return TrainingLabels(**fields, scorers=hypnograms, shares=shares)


def _consensus(
    hypnograms: Sequence[Hypnogram], classes: int
) -> tuple[Hypnogram, np.ndarray | None]:
    """Returns the majority vote of all scorers, and each stage's share of those who gave a stage.

    In a tie, the most reliable scorer decides. Among equally reliable scorers, the first who scored
    the epoch decides. Events are not voted on: they are those of the first scorer who scored
    breathing, or else those of the first scorer.
    """
    if len(hypnograms) == 1:
        return hypnograms[0], None
    classes = min(classes, *(len(each.classes) for each in hypnograms))
    merged = [each.in_classes(classes) for each in hypnograms]
    base = max(merged, key=_has_breathing)
    end_s = max(each.offset_s + EPOCH_S * len(each.stages) for each in merged)
    middles_s = np.arange(base.offset_s + EPOCH_S / 2, end_s, EPOCH_S)
    if not len(middles_s):
        return base, None
    stages = np.array([each.stages_at(middles_s) for each in merged])

    reliability = reliabilities(stages, classes)
    best = stages[reliability == reliability.max()]
    tie_breaker = best[np.argmax(best != UNSCORED, axis=0), np.arange(len(middles_s))]
    votes = count_votes(stages, classes)
    shares = votes[:classes] / np.maximum(votes[:classes].sum(axis=0), 1)
    return base.with_epochs(majority(votes, tie_breaker)), shares.T.astype(np.float32)


def _has_breathing(hypnogram: Hypnogram) -> bool:
    return hypnogram.breathing_scored or any(e.breathing is not None for e in hypnogram.events)
