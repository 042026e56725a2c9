"""The arguments of the training step: its state, its changing inputs and its fixed settings."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import struct

from sleepjax.core.heads import is_regression
from sleepjax.core.settings import Phase
from sleepjax.models.network import Network
from sleepjax.models.variables import Tree, Variables, is_encoder
from sleepjax.training import optimizers
from sleepjax.training.data.covariates import Levels
from sleepjax.training.losses import LOSSES
from sleepjax.training.losses.model import PROJECTION, Batch
from sleepjax.training.optimizers import UNCERTAINTY


class TrainState(struct.PyTreeNode):
    """The arrays that a training step updates.

    Attributes:
        params: The parameters of the network, and those that only the loss uses.
        batch_stats: The running statistics of batch normalisation.
        opt_state: The state of the optimiser.
        ema: The exponential moving average of the variables. It is empty if `average` is 0.
    """

    params: Tree
    batch_stats: Tree
    opt_state: Any
    ema: Variables

    @property
    def current(self) -> Variables:
        """The network's variables after the latest step, without the parameters of the loss."""
        params = {k: tree for k, tree in self.params.items() if k not in (UNCERTAINTY, PROJECTION)}
        return {"params": params, "batch_stats": self.batch_stats}

    @property
    def variables(self) -> Variables:
        """The network's weights and batch statistics to use for validation and for saving.

        They are the exponential moving average over the training steps if averaging is on, and
        otherwise the values after the latest step.
        """
        return self.ema or self.current


class StepInputs(NamedTuple):
    """The number, random key, learning rate and moving-average decay of a training step."""

    step: np.int32
    key: np.ndarray
    learning_rate: np.float32
    ema_decay: np.float32


class StepOutputs(NamedTuple):
    """What a training step reports: the loss, its named terms, and the norm of the gradient."""

    loss: jax.Array
    terms: dict[str, jax.Array]
    gradient_norm: jax.Array


@dataclasses.dataclass(frozen=True)
class Learner:
    """The network and the training settings, which stay fixed while the weights are trained.

    Attributes:
        network: The network to train.
        phase: The training settings.
        objective: The weight of each output head, such as "stage", in the loss.
        precision: The type that the weights are cast to in the forward pass.
        projection: The initial weights of the loss's projection head, if it has one.
        pretrained: The names of the encoder's branches that start from trained weights.
        levels: The names of the dataset's subjects, cohorts and text covariates.
    """

    network: Network
    phase: Phase
    objective: Mapping[str, float]
    precision: str = "float32"
    projection: Tree = dataclasses.field(default_factory=dict)
    pretrained: frozenset[str] = frozenset()
    levels: Levels = dataclasses.field(default_factory=Levels)

    @property
    def sequence(self) -> int:
        """The number of consecutive epochs in one training example."""
        return 1 if self.phase.branch else self.network.sequence

    def with_accumulate(self, micro_batches: int) -> "Learner":
        """Returns a copy that accumulates the gradients of this many micro-batches in a step."""
        phase = dataclasses.replace(self.phase, accumulate=micro_batches)
        return dataclasses.replace(self, phase=phase)

    def trainable(self, params: Tree) -> Tree:
        """Returns the parameters that are updated, which excludes the encoder if it is frozen."""
        frozen = self.phase.freeze_encoder
        return {name: tree for name, tree in params.items() if not (frozen and is_encoder(name))}

    def rate_factor(self, module: str) -> float:
        """Returns the factor on the learning rate of a top-level module, such as "encoder_raw".

        The factor is `encoder_rate` for a branch of the encoder, and otherwise 1. Unless
        `slow_random_branches` is set, it is also 1 for a branch that starts from random weights.
        """
        is_pretrained = module.removeprefix("encoder_") in self.pretrained
        is_slowed = is_encoder(module) and (is_pretrained or self.phase.slow_random_branches)
        return self.phase.encoder_rate if is_slowed else 1.0

    def all_params(self, variables: Variables) -> Tree:
        """Returns the network's parameters, plus the initial trainable parameters of the loss.

        The loss may have a learned uncertainty weight for each output head, and a projection head.
        """
        params = dict(variables["params"])
        if self.phase.uncertainty:
            params[UNCERTAINTY] = dict.fromkeys(self.objective, np.float32(0))
        if self.projection:
            params[PROJECTION] = self.projection
        return params

    def init_state(self, variables: Variables) -> TrainState:
        """Returns the training state before the first step."""
        params = self.all_params(variables)
        opt_state = optimizers.initial_state(self.phase, self.trainable(params))
        ema = variables if self.phase.average else {}
        return TrainState(params, variables["batch_stats"], opt_state, ema)

    def inputs(self, seed: int, step: int, micro_batch: int, learning_rate: float) -> StepInputs:
        """Returns the inputs of the training step for one micro-batch."""
        rng = np.random.default_rng([seed, step, micro_batch])
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        # Warm up the EMA decay, so that the initial weights are soon forgotten.
        ema_decay = min(self.phase.average, (1 + step) / (10 + step))
        if micro_batch + 1 < self.phase.accumulate:
            ema_decay = 1  # Under gradient accumulation, only the last micro-batch moves the EMA.
        return StepInputs(np.int32(step), key, np.float32(learning_rate), np.float32(ema_decay))


def abstract_batch(learner: Learner, rows: int, shape: tuple[int, int], outputs: Tree) -> Batch:
    """Returns a batch of `jax.ShapeDtypeStruct`, for tracing a step without loading any data.

    Args:
        learner: Determines the sequence length, the heads that have labels, and the loss.
        rows: The number of sequences in the batch.
        shape: The samples and channels of one epoch.
        outputs: The shapes of the network's outputs, by head.
    """

    def array(dtype: type, *inner: int) -> Any:
        return jax.ShapeDtypeStruct((rows, learner.sequence, *inner), dtype)

    labels = {
        head: array(np.float32, outputs[head].shape[-1]) if is_regression(head) else array(np.int32)
        for head in learner.objective
    }
    weights = dict.fromkeys(labels, array(np.float32))
    loss, texts = LOSSES[learner.phase.loss], learner.levels.covariates
    optional = {
        "subject": array(np.int32),
        "cohort": array(np.int32),
        "covariates": {k: array(np.int32 if k in texts else np.float32) for k in loss.covariates},
        "soft_labels": {
            head: array(np.float32, outputs[head].shape[-1])
            for head in labels
            if not is_regression(head)
        },
    }
    read = {field: optional[field] for field in loss.reads}
    return Batch(array(np.float32, *shape), array(bool), labels, weights, **read)
