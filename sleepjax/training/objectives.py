"""The supervised loss, computed with JAX for training and with NumPy for validation."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from sleepjax.core.errors import warn
from sleepjax.core.heads import HEADS, is_regression
from sleepjax.core.labels import STAGES, UNSCORED
from sleepjax.core.settings import Phase
from sleepjax.evaluation import calibration, metrics
from sleepjax.evaluation.custom_metrics import call_metric, monitored_options

CLASS_WEIGHTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "none": np.ones_like,
    "log_count": lambda counts: 1 / np.log1p(counts),
    "log_fraction": lambda counts: 1 / np.log1p(counts / counts.sum()),
    "mild": lambda counts: (counts / counts.sum()) ** -0.25,
}


def stage_weights(scheme: str, stages: np.ndarray) -> np.ndarray:
    """Returns a loss weight for each sleep stage, computed from its count in the training labels.

    Args:
        scheme: A key of `CLASS_WEIGHTS`.
        stages: The training labels. A stage that never occurs is treated as occurring once.
    """
    counts = np.bincount(stages[stages != UNSCORED], minlength=len(STAGES))
    return CLASS_WEIGHTS[scheme](np.maximum(counts, 1).astype(float))


def head_loss(
    head: str, outputs: Array, labels: Array, weights: Array, smoothing: float
) -> Float[Array, ""]:
    """Returns the weighted loss of one head: Huber loss for regression, otherwise cross-entropy.

    Args:
        head: The name of the head, such as "stage".
        outputs: The logits or the regressed values of the head.
        labels: The class numbers, the probabilities of the classes, or the target values.
        weights: The weight of each epoch. The weights sum to one over a batch.
        smoothing: The amount of label smoothing, from 0 to 1.
    """
    if is_regression(head):
        return jnp.sum(weights * optax.huber_loss(outputs, labels).sum(-1))
    is_soft = labels.ndim == outputs.ndim
    targets = labels if is_soft else jnp.eye(outputs.shape[-1])[labels]
    targets = optax.smooth_labels(targets, smoothing)
    return jnp.sum(weights * optax.softmax_cross_entropy(outputs, targets))


def total_loss(
    losses: Mapping[str, Array], objective: Mapping[str, float], log_variances: Mapping[str, Array]
) -> Float[Array, ""]:
    """Returns the weighted sum of the losses of all heads.

    With uncertainty weighting, a head has a learned log variance s = log σ², and its term becomes
    (e^-s · weight · loss + s) / 2.

    Args:
        losses: The loss of each head.
        objective: The weight of each head.
        log_variances: The learned s of each head. It is empty without uncertainty weighting.
    """
    terms = {head: objective[head] * loss for head, loss in losses.items()}
    for head, s in log_variances.items():
        terms[head] = (jnp.exp(-s) * terms[head] + s) / 2
    return jnp.asarray(sum(terms.values()))


def measure(
    outputs: Mapping[str, np.ndarray],
    labels: Mapping[str, np.ndarray],
    objective: Mapping[str, float],
    weights: np.ndarray,
    phase: Phase,
) -> dict[str, Any]:
    """Returns the validation loss and the metrics of a set of predictions, by name.

    The first three arguments are keyed by the names of the network's output heads, such as "stage"
    and "apnea". If two heads have a metric of the same name, the result contains the value of the
    head that comes first in `objective`.

    Args:
        outputs: The probabilities or regressed values of each head.
        labels: The labels of each head.
        objective: The weight of each head in the loss.
        weights: The class weight of each sleep stage.
        phase: The settings of the phase. A user's metric is computed only if they name it.
    """
    found: dict[str, Any] = {"loss": 0.0}
    for head, weight in objective.items():
        truth, predicted = labels[head], outputs[head]
        if is_regression(head):
            error = np.abs(predicted - truth).astype(float)
            loss = np.where(error < 1, error**2 / 2, error - 0.5).sum(-1).mean()
            scores: dict[str, Any] = {}
            for name, errors in zip(HEADS[head].outputs, error.T, strict=True):
                scores |= {f"{name}_mae": errors.mean(), f"{name}_mse": np.mean(errors**2)}
        elif (known := truth != UNSCORED).any():
            truth, predicted = truth[known], predicted[known]
            loss = calibration.log_loss(
                truth, predicted, weights[truth] if head == "stage" else None
            )
            scores = metrics.scores(
                metrics.confusion_matrix(truth, predicted.argmax(-1), predicted.shape[-1])
            )
            if head == "stage":
                scores |= _custom_scores(truth, predicted, phase)
        else:
            continue
        found = scores | found | {"loss": found["loss"] + weight * float(loss)}
    return found


def _custom_scores(truth: np.ndarray, predicted: np.ndarray, phase: Phase) -> dict[str, Any]:
    """Returns each user's metric that a phase monitors, and warns if it is undefined."""
    scores = {}
    for name, options in monitored_options(phase).items():
        scores[name], fault = call_metric(name, options, truth, predicted)
        if scores[name] is None:
            warn(
                f'The metric "{name}" is undefined on held-out epochs: '
                f"{fault or 'it returned no finite number'}. A pass without a value is never the "
                "best. If no pass has a value, the last weights are kept."
            )
    return scores
