"""Computes the majority vote of several scorers, following Guillot et al. (2020).

Every function takes the stages as [scorers, epochs]. Leaving an epoch unscored counts as a vote,
like any stage.
"""

import numpy as np


def count_votes(scorers: np.ndarray, classes: int) -> np.ndarray:
    """Counts how many scorers gave each label to each epoch, as an array [classes + 1, epochs].

    The last row counts the votes for unscored, so that the label -1 indexes it.
    """
    return np.array([np.sum(scorers == label, axis=0) for label in (*range(classes), -1)])


def reliabilities(scorers: np.ndarray, classes: int) -> np.ndarray:
    """Returns how well each of two or more scorers agrees with the other scorers, from 0 to 1.

    For each epoch, the others' votes for the scorer's label are divided by their votes for the most
    popular label. These ratios are averaged. The paper calls the result soft agreement.
    """
    epochs, agreements = np.arange(scorers.shape[1]), []
    for number, stages in enumerate(scorers):
        votes = count_votes(np.delete(scorers, number, axis=0), classes)
        agreements.append(np.mean(votes[stages, epochs] / votes.max(axis=0)))
    return np.round(agreements, 12)  # Rounding errors must not break a tie.


def majority(votes: np.ndarray, tie_breaker: np.ndarray) -> np.ndarray:
    """Returns the label with the most `votes` in each epoch, or `tie_breaker`'s label in a tie."""
    is_tie = np.sum(votes == votes.max(axis=0), axis=0) > 1
    winner = np.array([*range(len(votes) - 1), -1])[votes.argmax(axis=0)]
    return np.where(is_tie, tie_breaker, winner).astype(np.int8)
