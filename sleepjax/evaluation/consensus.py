"""Builds the consensus hypnogram of several scorers, following Guillot et al. (2020).

Leaving an epoch unscored counts as a vote, like any stage.
"""

from typing import NamedTuple

import numpy as np

from sleepjax.core.scorers.voting import count_votes, majority, reliabilities


class Consensus(NamedTuple):
    """The majority vote of a group of scorers on one night.

    Attributes:
        stages: The stage of each epoch.
        weights: For each epoch, the share of the group that voted for its stage.
        group: The indices of the scorers who voted.
    """

    stages: np.ndarray
    weights: np.ndarray
    group: list[int]


def consensuses_for(judged: int | None, scorers: np.ndarray, classes: int) -> list[Consensus]:
    """Returns the majority vote of a night's scorers, as a reference to evaluate a hypnogram with.

    One scorer is always left out of the vote. To evaluate a scorer, that scorer is left out. To
    evaluate a model or a device, the least reliable scorer is left out, so that the vote has the
    same size. A scorer's reliability is how well their stages agree with the other scorers' stages.
    In a tied vote, the most reliable voter decides.

    Scorers can be equally reliable, which is always so if there are only two. The list then has a
    consensus for each possible choice of the least and the most reliable scorer, so the result does
    not depend on the order of the scorers.

    Args:
        judged: The index of the scorer to evaluate, or None to evaluate a model or a device.
        scorers: The stages of two or more scorers, as [scorers, epochs].
        classes: The number of classes.
    """
    reliability, consensuses = reliabilities(scorers, classes), []
    least_reliable = np.flatnonzero(reliability == reliability.min())
    for absent in least_reliable if judged is None else [judged]:
        group = [number for number in range(len(scorers)) if number != absent]
        votes = count_votes(scorers[group], classes)
        for best in scorers[group][reliability[group] == reliability[group].max()]:
            stages = majority(votes, best)
            weights = votes[stages, np.arange(len(stages))] / len(group)
            consensuses.append(Consensus(stages, weights, group))
    return consensuses
