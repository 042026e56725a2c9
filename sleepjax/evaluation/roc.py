"""The area under the ROC curve (AUC) of a head that detects events, such as apneas."""

from typing import Any

import numpy as np

from sleepjax.evaluation.metrics import plain

AUCS = ("auc", "macro_auc", "micro_auc")


def roc_auc(is_positive: np.ndarray, score: np.ndarray) -> float:
    """Returns the probability that a positive example scores above a negative one.

    A tie counts as one half. The result is NaN unless both kinds of example occur.
    """
    positive, negative = score[is_positive], np.sort(score[~is_positive])
    if not (len(positive) and len(negative)) or np.isnan(score).any():
        return np.nan
    below, not_above = (np.searchsorted(negative, positive, side) for side in ("left", "right"))
    return float(np.mean(below + not_above) / (2 * len(negative)))


def event_auc(truth: np.ndarray, probabilities: np.ndarray) -> float | None:
    """Returns the AUC of any event against none, or None unless both occur.

    `truth` has the class of each epoch, where 0 is no event. `probabilities` is [epochs, classes].
    """
    return plain(roc_auc(truth > 0, probabilities[:, 1:].sum(-1)))


def averaged_aucs(truth: np.ndarray, probabilities: np.ndarray) -> dict[str, Any]:
    """Returns the AUCs of each class against the rest, given probabilities [epochs, classes].

    Returns:
        `micro_auc`, which treats every pair of an epoch and a class as one example. Keras's `AUC`
        metric approximates it when given one-hot labels. It is None if only one class occurs.
        With more than two classes, there are also `auc_by_class` and their mean `macro_auc`, which
        is None if any class is absent.
    """
    one_hot = truth[:, None] == np.arange(probabilities.shape[1])
    micro = roc_auc(one_hot.ravel(), probabilities.ravel())
    found = {"micro_auc": plain(micro) if one_hot.any(0).sum() > 1 else None}
    if probabilities.shape[1] > 2:
        by_class = [roc_auc(*pair) for pair in zip(one_hot.T, probabilities.T, strict=True)]
        found |= {"macro_auc": plain(np.mean(by_class)), "auc_by_class": plain(by_class)}
    return found
