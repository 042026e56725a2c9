"""The parts of a run that JAX computes: network, initialisers, losses, optimisers, predictor."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from sleepjax.config.settings import Augmentation
from sleepjax.core import sources
from sleepjax.core.heads import is_regression
from sleepjax.evaluation import calibration
from sleepjax.experiment.provenance import environment
from sleepjax.experiment.provenance.parts import Numbers, Part
from sleepjax.experiment.provenance.programs import Trace, probe_device, results_of, seeded_weights
from sleepjax.models.network import Network
from sleepjax.models.variables import Tree, Variables, abstract_variables, initialise
from sleepjax.runtime.devices import Devices
from sleepjax.runtime.predict import Predictor
from sleepjax.signal.digest import summarise
from sleepjax.training.data.batches import examples_per_batch
from sleepjax.training.losses.model import Batch
from sleepjax.training.phase import PhaseSetup
from sleepjax.training.state import Learner, TrainState, abstract_batch
from sleepjax.training.step import loss_of, train_step

Shape = tuple[int, int]
_RESULTS: dict[tuple[Any, ...], Numbers] = {}  # A sweep's points share programs.


def device_parts(phases: Sequence[PhaseSetup]) -> dict[str, Part]:
    """Traces the programs of a run. They are compiled only when their numbers are asked for."""
    network, shape = phases[-1].learner.network, phases[-1].dataset.shape
    parts = {}
    for phase in phases:
        # Gradient accumulation may change during a run, and bfloat16 would blur the numbers.
        config = dataclasses.replace(phase.config, accumulate=1)
        learner = dataclasses.replace(phase.learner, phase=config, precision="float32")
        variables, outputs = phase.shapes
        if phase is phases[-1]:
            parts["the network"] = _network_part(learner, shape, variables)
        rows = examples_per_batch(phase.name, config, learner.sequence)
        of_phase = f' of the phase "{phase.name}"' if phase.name != "train" else ""
        parts[f"the loss{of_phase}"] = _loss_part(learner, shape, variables, outputs, rows)
        parts[f"the optimiser{of_phase}"] = _optimiser_part(learner)
    parts["the predictions or their calibration"] = _prediction_part()
    return parts | _initialiser_part(network, shape, {phase.config.branch for phase in phases})


def _program_part(function: Callable[..., Any], weights: Any, *inputs: Any) -> Part:
    """`weights` are the shapes of the function's first argument."""
    trace = Trace(function, weights, *inputs)

    def measure() -> Numbers:
        return results_of(function, (seeded_weights(weights), *inputs), trace)

    if trace.is_opaque:  # Only its numbers can be compared, so they are needed at once.
        return Part(trace.structure, numbers=measure())
    once = functools.partial(_measured_once, (trace.structure, *trace.constants), measure)
    return Part(trace.structure, trace.constants, {}, environment.software(), once)


def _measured_once(key: tuple[Any, ...], measure: Callable[[], Numbers]) -> Numbers:
    if key not in _RESULTS:
        _RESULTS[key] = measure()
    return _RESULTS[key]


def seeded_batch(learner: Learner, shape: Shape, outputs: Tree, rows: int = 0) -> Batch:
    """Returns a few sequences of heavy-tailed noise, with a gap, labels and unequal weights."""
    rows = rows or (2 if learner.sequence > 1 else 4)
    like, rng = abstract_batch(learner, rows, shape, outputs), np.random.RandomState(0)
    epochs = like.valid.shape
    signals = rng.standard_t(4, like.signals.shape) * rng.uniform(0.5, 2, (*epochs, 1, shape[1]))
    valid = np.ones(epochs, bool)
    if learner.sequence > 2:
        valid[0, 1] = False
    labels: dict[str, Any] = {}
    weights: dict[str, Any] = {}
    for head, label in like.labels.items():
        classes = np.resize(np.arange(outputs[head].shape[-1]), label.shape)
        labels[head] = (rng.normal(size=label.shape) if is_regression(head) else classes).astype(
            label.dtype
        )
        weight = valid * rng.uniform(0.5, 2, epochs)
        weights[head] = (weight / weight.sum()).astype(np.float32)
    batch: tuple[Any, ...] = signals.astype(np.float32), valid, labels, weights
    return Batch(*batch)


def _network_part(learner: Learner, shape: Shape, variables: Variables) -> Part:
    def predict(variables: Variables, batch: Batch) -> Any:
        outputs = learner.network.apply(variables, *batch[:2], branch=learner.phase.branch)
        return {"outputs": outputs}

    unlabelled = dataclasses.replace(learner, objective={})
    return _program_part(predict, variables, seeded_batch(unlabelled, shape, {}))


def _loss_and_gradients(learner: Learner, state: TrainState, batch: Batch) -> Any:
    """Returns the loss, the new batch statistics and the gradients, as in a training step."""
    gradient = jax.value_and_grad(functools.partial(loss_of, learner), has_aux=True)
    key = jax.random.wrap_key_data(jnp.array([1, 2], jnp.uint32))
    (loss, batch_stats), gradients = gradient(learner.trainable(state.params), state, batch, key)
    return {"outputs": (loss, batch_stats), "gradients": gradients}


def abstract_state(learner: Learner, variables: Variables) -> TrainState:
    """Returns the shapes of what a loss reads of the training state."""
    return TrainState(learner.all_params(variables), variables["batch_stats"], (), {})


def _loss_part(
    learner: Learner, shape: Shape, variables: Variables, outputs: Tree, rows: int
) -> Part:
    function = functools.partial(_loss_and_gradients, learner)
    state = abstract_state(learner, variables)
    try:
        return _program_part(function, state, seeded_batch(learner, shape, outputs))
    except Exception:  # A user's loss may need a batch of the configured size.
        return _program_part(function, state, seeded_batch(learner, shape, outputs, rows))


class _Scale(nn.Module):
    """The least that can serve as an encoder or as a head."""

    head: str = ""

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> Any:
        x = x * self.param("scale", nn.initializers.ones, (5,))
        return {self.head: x} if self.head else x[..., 0, :]


def _optimiser_part(learner: Learner) -> Part:
    """Takes three whole training steps, with a network that compiles at once."""
    changes: dict[str, Any] = {"loss": "supervised", "branch": "", "augment": Augmentation()}
    phase = dataclasses.replace(learner.phase, **changes)
    toy = Learner(Network({"raw": _Scale()}, _Scale("stage")), phase, {"stage": 1.0})
    shape = 1, 5
    variables, outputs = abstract_variables(toy.network, shape)
    inputs = toy.inputs(seed=0, step=0, micro_batch=0, learning_rate=0.3)

    def train(variables: Variables, batch: Batch) -> Any:
        def step(state: TrainState, _: None) -> tuple[TrainState, jax.Array]:
            return train_step(toy, state, batch, inputs)

        state = jax.lax.scan(step, toy.init_state(variables), length=3)[0]
        return {"outputs": (state.params, state.ema)}

    return _program_part(train, variables, seeded_batch(toy, shape, outputs))


class _Mean(nn.Module):
    """The least that can serve as a context."""

    def __call__(self, x: jax.Array, valid: jax.Array, train: bool) -> jax.Array:
        return x + x.mean(axis=1, keepdims=True)


def _prediction_part() -> Part:
    """Its structure is the source code. If that differs, a made-up recording's scores decide."""

    def measure() -> Numbers:
        network = Network({"raw": _Scale()}, _Scale("stage"), context=_Mean(), sequence=20)
        variables = seeded_weights(abstract_variables(network, (1, 5))[0])
        signals = np.random.RandomState(0).normal(size=(200, 1, 5)).astype(np.float32)
        predictor, usable = Predictor(network, Devices([probe_device()])), np.arange(200) != 7
        found = predictor.recording(variables, signals.__getitem__, usable)["stage"][usable]
        labels = np.where(np.arange(len(found)) % 3, found.argmax(axis=1), 0)
        temperature = calibration.fit_temperature(labels, found)
        return {"outputs": summarise(calibration.apply_temperature(found, temperature))}

    structure = sources.code_digest("runtime/predict.py", "evaluation/calibration.py")
    return Part(structure, numbers={}, measure=lambda: _measured_once((structure,), measure))


def _initialiser_part(network: Network, shape: Shape, branches: set[str]) -> dict[str, Part]:
    """Random numbers differ between versions of JAX, so this part is compared by its trace."""

    def draw(seed: jax.Array) -> list[Variables]:
        return [initialise(network, shape, branch, seed)[0] for branch in sorted(branches)]

    trace, versions = Trace(draw, np.uint32(0)), environment.versions()
    libraries = f"{versions['jax']} {versions['flax']}"
    part = Part(trace.structure, trace.constants, software=libraries)
    return {} if trace.is_opaque else {"the initial weights": part}
