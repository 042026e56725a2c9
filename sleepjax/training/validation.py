"""Evaluates a network on held-out epochs during training."""

from typing import Any

import numpy as np

from sleepjax.core.heads import HEADS, is_regression
from sleepjax.models.variables import Variables
from sleepjax.training import objectives
from sleepjax.training.phase import PhaseSetup

_EXAMPLES = 200


def validate(
    phase: PhaseSetup, variables: Variables, part: np.ndarray, stage_weights: np.ndarray
) -> dict[str, Any]:
    """Evaluates the network on selected epochs, and returns the loss and the metrics by name.

    The result is an empty dictionary if none of the selected epochs has a label.

    Args:
        phase: The training setup, which supplies the dataset and the output heads to evaluate.
        variables: The variables of the network.
        part: A Boolean mask that selects the epochs of the dataset to evaluate on.
        stage_weights: The class weight of each sleep stage in the loss.
    """
    dataset = phase.dataset
    wanted = part & dataset.labelled(phase.heads)
    if not (phase.heads and wanted.any()):
        return {}
    outputs = phase.predictor.dataset(variables, dataset, wanted)
    labels = {head: dataset.labels[head][wanted] for head in phase.heads}
    return objectives.measure(outputs, labels, phase.learner.objective, stage_weights, phase.config)


def regression_examples(
    phase: PhaseSetup, variables: Variables, part: np.ndarray
) -> dict[str, Any]:
    """Returns up to 200 (true, predicted) pairs for each quantity that the network regresses.

    Such a quantity is, for example, the skewness of the signal during pretraining. The pairs come
    from the first epochs of `phase.dataset` that the Boolean mask `part` selects.
    """
    heads = list(filter(is_regression, phase.heads))
    wanted = part & (np.cumsum(part) <= _EXAMPLES)
    if not (heads and wanted.any()):
        return {}
    outputs = phase.predictor.dataset(variables, phase.dataset, wanted)
    found: dict[str, Any] = {}
    for head in heads:
        pairs = np.stack([phase.dataset.labels[head][wanted], outputs[head]]).astype(float)
        found |= dict(zip(HEADS[head].outputs, pairs.T.round(3).tolist(), strict=True))
    return found
