"""The consensus of several scorers, as Guillot et al. (2020) build it. Unscored is a label too."""

from typing import NamedTuple

import numpy as np


class Consensus(NamedTuple):
    stages: np.ndarray
    weights: np.ndarray  # For each epoch, the share of the group that gave its label.
    group: list[int]  # The scorers who voted.


def _votes(scorers: np.ndarray, classes: int) -> np.ndarray:
    """From [scorers, epochs] to [labels, epochs]. Unscored comes last, where -1 finds it."""
    return np.array([np.sum(scorers == label, axis=0) for label in (*range(classes), -1)])


def _soft_agreements(scorers: np.ndarray, classes: int) -> np.ndarray:
    """Returns each scorer's mean of the others' votes for its label, over the most for any."""
    epochs, agreements = np.arange(scorers.shape[1]), []
    for number, own in enumerate(scorers):
        votes = _votes(np.delete(scorers, number, axis=0), classes)
        agreements.append(np.mean(votes[own, epochs] / votes.max(axis=0)))
    return np.round(agreements, 12)  # Rounding errors must not break a tie.


def consensuses_for(judged: int | None, scorers: np.ndarray, classes: int) -> list[Consensus]:
    """Returns the consensus that judges a scorer or a test, once for each way to break a tie.

    A scorer faces all the others. A test faces all but the scorer with the lowest soft agreement,
    so that both groups have the same size. A tied vote goes to the scorer with the highest.
    Scorers can rank equally, and two always do. Each of them then takes each role in turn, so the
    order of the scorers decides nothing.

    Args:
        judged: The number of the scorer who is judged, or None for a test.
        scorers: The stages of two or more scorers, [scorers, epochs].
        classes: The number of classes.
    """
    ranks, found = _soft_agreements(scorers, classes), []
    for absent in np.flatnonzero(ranks == ranks.min()) if judged is None else [judged]:
        group = [number for number in range(len(scorers)) if number != absent]
        votes = _votes(scorers[group], classes)
        is_tie = np.sum(votes == votes.max(axis=0), axis=0) > 1
        majority = np.array([*range(classes), -1])[votes.argmax(axis=0)]
        for best in scorers[group][ranks[group] == ranks[group].max()]:
            stages = np.where(is_tie, best, majority).astype(np.int8)
            weights = votes[stages, np.arange(len(stages))] / len(group)
            found.append(Consensus(stages, weights, group))
    return found
