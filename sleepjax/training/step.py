"""One training step: a pure function, compiled over the `data` mesh with a donated state."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float

from sleepjax.core.heads import is_regression
from sleepjax.core.settings import Phase
from sleepjax.layers.tuning import tuned
from sleepjax.models.network import Network
from sleepjax.models.variables import Tree, Variables, is_encoder
from sleepjax.runtime.mesh import DeviceMesh
from sleepjax.training import objectives, optimizers
from sleepjax.training.augment import augment
from sleepjax.training.optimizers import UNCERTAINTY


class TrainState(struct.PyTreeNode):
    """`params` also holds any learned loss weights. `average` is empty if none is kept."""

    params: Tree
    batch_stats: Tree
    optimizer: Any
    average: Variables

    @property
    def current(self) -> Variables:
        params = {name: tree for name, tree in self.params.items() if name != UNCERTAINTY}
        return {"params": params, "batch_stats": self.batch_stats}

    @property
    def variables(self) -> Variables:
        """The network's variables as they are evaluated and kept."""
        return self.average or self.current


class Batch(NamedTuple):
    """Labels and weights are by head. A head's weights are zero where it has no label."""

    signals: Float[Array, "batch sequence samples channels"]
    valid: Bool[Array, "batch sequence"]
    labels: dict[str, Array]
    weights: dict[str, Float[Array, "batch sequence"]]


class StepInputs(NamedTuple):
    """What changes from step to step, besides the batch."""

    key: np.ndarray
    rate: np.float32
    average_decay: np.float32


@dataclasses.dataclass(frozen=True)
class Learner:
    """What stays the same from step to step. `objective` has the weight of each head's loss."""

    network: Network
    phase: Phase
    objective: Mapping[str, float]
    precision: str = "float32"

    @property
    def sequence(self) -> int:
        return 1 if self.phase.branch else self.network.sequence

    def trainable(self, params: Tree) -> Tree:
        frozen = self.phase.freeze_encoder
        return {name: tree for name, tree in params.items() if not (frozen and is_encoder(name))}

    def start(self, variables: Variables) -> TrainState:
        params = dict(variables["params"])
        if self.phase.uncertainty:
            params[UNCERTAINTY] = dict.fromkeys(self.objective, np.float32(0))
        shapes = jax.eval_shape(optimizers.direction(self.phase).init, self.trainable(params))
        optimizer = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        average = variables if self.phase.average else {}
        return TrainState(params, variables["batch_stats"], optimizer, average)

    def inputs(self, seed: int, step: int, part: int, rate: float) -> StepInputs:
        key = np.random.default_rng([seed, step, part]).integers(2**32, size=2, dtype=np.uint32)
        # The average starts short, so that it soon forgets the random weights.
        decay = min(self.phase.average, (1 + step) / (10 + step))
        if part + 1 < self.phase.accumulate:
            decay = 1  # Only a batch's last part moves it.
        return StepInputs(key, np.float32(rate), np.float32(decay))


def abstract_batch(learner: Learner, rows: int, shape: tuple[int, int], outputs: Tree) -> Batch:
    """The shapes and types of what `Batches` loads, given those of the network's `outputs`."""

    def array(dtype: type, *inner: int) -> Any:
        return jax.ShapeDtypeStruct((rows, learner.sequence, *inner), dtype)

    labels = {
        head: array(np.float32, outputs[head].shape[-1]) if is_regression(head) else array(np.int32)
        for head in learner.objective
    }
    weights = dict.fromkeys(labels, array(np.float32))
    return Batch(array(np.float32, *shape), array(bool), labels, weights)


def loss_of(
    learner: Learner, trainable: Tree, state: TrainState, batch: Batch, key: Array
) -> tuple[Array, Tree]:
    """The loss, and the new batch statistics."""
    phase, params = learner.phase, state.params | trainable
    log_variances = params.pop(UNCERTAINTY, {})
    params = jax.tree.map(lambda weights: weights.astype(learner.precision), params)
    outputs, changed = learner.network.apply(
        {"params": params, "batch_stats": state.batch_stats},
        augment(batch.signals, key, phase.augment),
        batch.valid,
        train=True,
        branch=phase.branch,
        frozen=phase.freeze_encoder,
        rngs={"dropout": key},
        mutable=["batch_stats", "penalties"],
    )
    smoothing = phase.label_smoothing
    losses = {
        head: objectives.head_loss(head, outputs[head], labels, batch.weights[head], smoothing)
        for head, labels in batch.labels.items()
    }
    penalty = sum(jax.tree.leaves(changed.get("penalties", {})))
    loss = objectives.total_loss(losses, learner.objective, log_variances) + penalty
    return loss, changed.get("batch_stats", {})


def _row_major(gradients: Tree) -> Tree:
    """The same. XLA would transpose the optimiser's whole state to cuDNN's layout, and back."""
    flat = jax.lax.optimization_barrier(jax.tree.map(jnp.ravel, gradients))
    return jax.tree.map(lambda values, like: values.reshape(like.shape), flat, gradients)


def train_step(
    learner: Learner, state: TrainState, batch: Batch, inputs: StepInputs
) -> tuple[TrainState, Array]:
    phase, params = learner.phase, learner.trainable(state.params)
    gradient = jax.value_and_grad(functools.partial(loss_of, learner), has_aux=True)
    key = jax.random.wrap_key_data(jnp.asarray(inputs.key))
    (loss, batch_stats), gradients = gradient(params, state, batch, key)
    gradients = tuned(lambda tuning: _row_major(gradients) if tuning.own_layouts else gradients)
    directions, optimizer = optimizers.direction(phase).update(gradients, state.optimizer, params)
    for name, direction in directions.items():
        rate = inputs.rate * phase.encoder_rate if is_encoder(name) else inputs.rate
        params[name] = jax.tree.map(lambda w, d, rate=rate: w - rate * d, params[name], direction)
    state = state.replace(
        params=state.params | params, batch_stats=batch_stats, optimizer=optimizer
    )
    if state.average:
        share = 1 - inputs.average_decay
        average = jax.tree.map(
            lambda old, new: old + share * (new - old), state.average, state.current
        )
        state = state.replace(average=average)
    return state, loss


def sharded_step(learner: Learner, devices: DeviceMesh) -> Any:
    """`train_step` for (state, batch, inputs), with the batch split among the devices."""

    def step(state: TrainState, batch: Batch, inputs: StepInputs) -> tuple[TrainState, Array]:
        return devices.same_on_replicas(train_step(learner, state, batch, inputs))

    whole = devices.replicated
    return devices.jit(step, whole, devices.split, whole, donate_argnums=0)
