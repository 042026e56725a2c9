"""Classification metrics. An undefined metric is NaN in arrays and None in JSON, never zero."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sleepjax.core.labels import UNSCORED
from sleepjax.core.registry import Registry

HEADLINE = ("accuracy", "macro_f1", "kappa")


def confusion_matrix(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """Returns the counts [true, predicted] over the epochs that have a label and a prediction."""
    known = (truth != UNSCORED) & (predicted != UNSCORED)
    cells = truth[known].astype(int) * classes + predicted[known]
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def rates(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Computes accuracy, κ, F1 and related metrics from confusion matrices [..., true, predicted].

    `precision`, `recall` and `f1` have a last axis of classes. An undefined metric is NaN.
    """
    hits = np.diagonal(confusion, axis1=-2, axis2=-1).astype(float)
    true, predicted = confusion.sum(-1).astype(float), confusion.sum(-2).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        total = true.sum(-1)
        accuracy, chance = hits.sum(-1) / total, (true * predicted).sum(-1) / total**2
        f1 = 2 * hits / (true + predicted)
        by_class = {"precision": hits / predicted, "recall": hits / true, "f1": f1}
        # A class that occurs but is never predicted has a precision of zero here.
        weighted = {
            f"weighted_{name}": np.nansum(values * true, -1) / total
            for name, values in by_class.items()
        }
        return {
            "accuracy": accuracy,
            "balanced_accuracy": np.nansum(by_class["recall"], -1) / (true > 0).sum(-1),
            # A class that neither occurs nor is predicted does not count.
            "macro_f1": np.nansum(f1, -1) / np.isfinite(f1).sum(-1),
            "kappa": (accuracy - chance) / (1 - chance),
            **by_class,
            **weighted,
            "majority_accuracy": true.max(-1) / total,
        }


def plain(values: Any) -> Any:
    """Converts a number or an array to Python numbers and lists, with None for NaN and infinity."""
    return np.where(np.isfinite(values), np.asarray(values).astype(object), np.array(None)).tolist()


def scores(confusion: np.ndarray) -> dict[str, Any]:
    """Returns all metrics of one confusion matrix, its counts and their sum, in a form for JSON."""
    named = {name: plain(value) for name, value in rates(confusion).items()}
    return {"epochs": int(confusion.sum()), **named, "confusion": confusion.tolist()}


def head_scores(truth: np.ndarray, probabilities: np.ndarray) -> dict[str, Any]:
    """Returns accuracy, κ and the other metrics of a classifier, as a dictionary for JSON.

    `truth` has the true class of each epoch, and `probabilities` is [epochs, classes]. With two
    classes, the result also has the share of positive epochs and the average precision.
    """
    found = scores(confusion_matrix(truth, probabilities.argmax(-1), probabilities.shape[-1]))
    known = truth != UNSCORED
    if probabilities.shape[-1] == 2 and known.any():
        found["base_rate"] = float(truth[known].mean())
        found["average_precision"] = average_precision(truth[known], probabilities[known, 1])
    return found


def average_precision(truth: np.ndarray, probability: np.ndarray) -> float | None:
    """Returns the average precision of binary predictions, or None if no label is positive."""
    from sklearn.metrics import average_precision_score

    return float(average_precision_score(truth, probability)) if truth.any() else None


def _from_confusion(name: str) -> Callable[..., Any]:
    """Returns the metric of this name as a function of (labels, probabilities)."""
    return lambda labels, probabilities: head_scores(labels, probabilities)[name]


METRICS = Registry(
    "metric",
    {name: _from_confusion(name) for name in (*HEADLINE, "balanced_accuracy")},
    reserved=("last", "loss"),
)
