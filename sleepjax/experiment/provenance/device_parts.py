"""Fingerprints the code that JAX runs: network, initialisers, losses, optimisers and predictor."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from sleepjax.core import sources
from sleepjax.core.heads import is_regression
from sleepjax.core.settings import Augmentation, Phase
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
from sleepjax.training.losses.model import OPTIONAL_FIELDS, Batch
from sleepjax.training.optimizers import OPTIMIZERS, transformation, updated
from sleepjax.training.phase import PhaseSetup
from sleepjax.training.state import Learner, TrainState, abstract_batch
from sleepjax.training.step import loss_of, train_step

Shape = tuple[int, int]
_MOST_EPOCHS = 64  # The largest batch whose gradients are computed for a fingerprint.
_PROBE_STEP = 300  # At step 0, a ramp would hide a term of the loss.
_RESULTS: dict[tuple[Any, ...], Numbers] = {}  # The runs of a sweep often have the same programs.


def device_parts(phases: Sequence[PhaseSetup]) -> dict[str, Part]:
    """Returns summaries of a run's JAX functions, by which a later change to them can be detected.

    The keys are names such as "the network" and "the loss". The functions are only traced here. A
    function is compiled only when `Part.measured` asks for its results on a fixed batch.
    """
    network, shape = phases[-1].learner.network, phases[-1].dataset.shape
    parts = {}
    for phase in phases:
        # Gradient accumulation may change during a run, and bfloat16 would blur the numbers.
        learner = dataclasses.replace(phase.learner.with_accumulate(1), precision="float32")
        if phase is phases[-1]:
            parts["the network"] = _network_part(learner, shape, phase.shapes[0])
        of_phase = f' of the phase "{phase.name}"' if phase.name != "train" else ""
        loss = "the loss or the augmentations" if phase.config.augmentations else "the loss"
        parts[f"{loss}{of_phase}"] = _loss_part(learner, phase)
        parts[f"the optimiser{of_phase}"] = (
            _optimiser_part(learner)
            if phase.config.optimizer in OPTIMIZERS.built_in
            else _other_optimiser_part(learner, phase.shapes[0])
        )
    parts["the predictions or their calibration"] = _prediction_part()
    return parts | _initialiser_part(network, shape, {phase.config.branch for phase in phases})


def _program_part(
    function: Callable[..., Any], weights: Any, batch_shapes: Batch, classes: Mapping[str, int]
) -> Part:
    """Returns a summary of what a JAX function of (weights, batch) computes, to detect edits to it.

    The summary has a hash of the operations, which are traced with the real shapes. It can also
    compute sample results, for which it uses a smaller batch.

    Args:
        function: Returns a dictionary with the key "outputs", and optionally "gradients".
        weights: The shapes of the first argument of `function`.
        batch_shapes: The shapes of the second argument of `function`.
        classes: The number of classes of each output head, such as "stage", for making up labels.
    """
    trace = Trace(function, weights, batch_shapes)

    def measure() -> Numbers:
        rows, sequence = batch_shapes.valid.shape
        few = min(rows, 2 if sequence > 1 else 4)
        more = min(rows, max(few, _MOST_EPOCHS // sequence))
        for count in dict.fromkeys([few, more]):  # A user's loss may need a larger batch.
            inputs = seeded_weights(weights), _seeded_batch(batch_shapes, count, classes)
            if numbers := results_of(function, inputs, trace):
                return numbers
        return {}

    if trace.is_opaque:  # Only its numbers can be compared, so they are needed at once.
        return Part(trace.structure, numbers=measure())
    cached = functools.partial(_cached_numbers, (trace.structure, *trace.constants), measure)
    # One made-up step, or made-up ages, cannot show that a ramp or a threshold is unchanged.
    is_strict = any(name.startswith(("[1].step", "[1].covariates")) for name in trace.used_inputs)
    return Part(trace.structure, trace.constants, {}, environment.software(), cached, is_strict)


def _cached_numbers(key: tuple[Any, ...], measure: Callable[[], Numbers]) -> Numbers:
    """Returns the result of `measure`, which is called only once for each key."""
    if key not in _RESULTS:
        _RESULTS[key] = measure()
    return _RESULTS[key]


def _seeded_batch(batch_shapes: Batch, rows: int, classes: Mapping[str, int]) -> Batch:
    """Returns a made-up training batch of `rows` sequences, which is the same on every call.

    The signals are heavy-tailed noise, and the labels have random loss weights. If a sequence has
    three or more epochs, one epoch in the batch is marked as invalid, to exercise the masking.
    """
    rng, (_, sequence, samples, channels) = np.random.RandomState(0), batch_shapes.signals.shape
    gains = rng.uniform(0.5, 2, (rows, sequence, 1, channels))
    signals: Any = (gains * rng.standard_t(4, (rows, sequence, samples, channels))).astype("f4")
    valid: Any = np.ones((rows, sequence), bool)
    valid[0, 1:-1][:1] = False
    labels: dict[str, Any] = {}
    weights: dict[str, Any] = {}
    for head, label in batch_shapes.labels.items():
        shape = rows, *label.shape[1:]
        values = rng.normal(size=shape) if is_regression(head) else np.arange(classes[head])
        labels[head] = np.resize(values, shape).astype(label.dtype)
        weight = valid * rng.uniform(0.5, 2, valid.shape)
        weights[head] = (weight / weight.sum()).astype(np.float32)

    def made_up(like: Any) -> np.ndarray:
        shape = rows, *like.shape[1:]
        values = rng.randint(2, size=shape) if like.dtype.kind == "i" else rng.uniform(size=shape)
        return values.astype(like.dtype)

    optional = {name: getattr(batch_shapes, name) for name in OPTIONAL_FIELDS}
    step: Any = None if batch_shapes.step is None else np.int32(_PROBE_STEP)
    return Batch(signals, valid, labels, weights, step, **jax.tree.map(made_up, optional))


def _network_part(learner: Learner, shape: Shape, variables: Variables) -> Part:
    """Returns a summary of what the network computes in prediction mode, to detect code changes."""

    def predict(variables: Variables, batch: Batch) -> Any:
        inputs = batch.signals, batch.valid
        return {"outputs": learner.network.apply(variables, *inputs, branch=learner.phase.branch)}

    unlabelled = dataclasses.replace(learner, objective={})
    return _program_part(predict, variables, abstract_batch(unlabelled, 2, shape, {}), {})


def _loss_and_gradients(learner: Learner, state: TrainState, batch: Batch) -> Any:
    """Returns the loss, the new batch statistics and the gradients, as in a training step."""
    gradient = jax.value_and_grad(functools.partial(loss_of, learner), has_aux=True)
    key = jax.random.wrap_key_data(jnp.array([1, 2], jnp.uint32))
    params = learner.trainable(state.params)
    (loss, (batch_stats, _)), gradients = gradient(params, state, batch, key, batch.step)
    return {"outputs": (loss, batch_stats), "gradients": gradients}


def abstract_state(learner: Learner, variables: Variables) -> TrainState:
    """Returns a training state with only the fields that a loss reads, for tracing the loss."""
    return TrainState(learner.all_params(variables), variables["batch_stats"], (), {})


def _loss_part(learner: Learner, phase: PhaseSetup) -> Part:
    """Returns a summary of how a loss and its gradients are computed, to detect code changes.

    The loss is the one that `phase` uses, which is a pretraining or the main training.
    """
    function, (variables, outputs) = functools.partial(_loss_and_gradients, learner), phase.shapes
    classes = {head: logits.shape[-1] for head, logits in outputs.items()}

    step: Any = jax.ShapeDtypeStruct((), np.int32)

    def part_for(rows: int) -> Part:
        batch_shapes = abstract_batch(learner, rows, phase.dataset.shape, outputs)
        batch_shapes = batch_shapes._replace(step=step)
        return _program_part(function, abstract_state(learner, variables), batch_shapes, classes)

    try:
        return part_for(examples_per_batch(phase.name, learner.phase, learner.sequence))
    except (TypeError, ValueError):  # A user's loss may be written for one size of micro-batch.
        return part_for(phase.batch_size // phase.config.accumulate)


class _Scale(nn.Module):
    """A toy layer that multiplies its input elementwise by learned weights.

    It is used to build a tiny network. If `head` names an output, such as "stage", the layer
    returns its result as the logits of that output. Otherwise it acts as the encoder of an epoch.
    """

    head: str = ""

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> Any:
        x = x * self.param("scale", nn.initializers.ones, x.shape[-1:])
        return {self.head: x} if self.head else x[..., 0, :]


def _optimiser_part(learner: Learner) -> Part:
    """Returns a summary of what the optimiser computes, to detect code changes.

    The summary is made from three training steps of a tiny network. That network has a branch for
    each learning rate in the real encoder, so the summary shows whether `encoder_rate` applies.
    """
    phase = dataclasses.replace(
        learner.phase, loss="supervised", branch="", augment=Augmentation(), augmentations=""
    )
    branches = [learner.phase.branch] if learner.phase.branch else learner.network.encoder
    factors = {learner.rate_factor(f"encoder_{branch}") for branch in branches}
    encoder = {name: _Scale() for name in ("raw", "random")[: len(factors)]}
    pretrained = frozenset() if factors == {1} else frozenset({"raw"})
    toy = Learner(Network(encoder, _Scale("stage")), phase, {"stage": 1.0}, pretrained=pretrained)
    shape = 1, 5
    variables, outputs = abstract_variables(toy.network, shape)
    inputs = toy.inputs(seed=0, step=0, micro_batch=0, learning_rate=0.3)

    def train(variables: Variables, batch: Batch) -> Any:
        def step(state: TrainState, _: None) -> tuple[TrainState, None]:
            return train_step(toy, state, batch, inputs)[0], None

        state = jax.lax.scan(step, toy.init_state(variables), length=3)[0]
        return {"outputs": (state.params, state.ema)}

    return _program_part(train, variables, abstract_batch(toy, 4, shape, outputs), {"stage": 5})


def _other_optimiser_part(learner: Learner, variables: Variables) -> Part:
    """Returns a summary of two steps of an optimiser that is not ours, to detect code changes.

    The steps update the real parameters, since the optimiser may treat them by name or by shape.
    """
    phase, rate = learner.phase, np.float32(0.3)

    def loss(params: Tree) -> jax.Array:
        return jnp.asarray(sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(params)))

    def step(carried: tuple[Tree, Any], _: None) -> tuple[tuple[Tree, Any], None]:
        params, state = carried
        value, gradients = jax.value_and_grad(loss)(params)
        inputs = params, gradients, state, rate, learner.rate_factor
        return updated(phase, *inputs, value=value, value_fn=loss), None

    def train(params: Tree, _: Batch) -> Any:
        start = params, transformation(phase, rate).init(params)
        return {"outputs": jax.lax.scan(step, start, length=2)[0][0]}

    no_batch = abstract_batch(Learner(learner.network, Phase(), {}), 1, (1, 1), {})
    part = _program_part(train, learner.trainable(learner.all_params(variables)), no_batch, {})
    return dataclasses.replace(part, is_strict=True)  # It may change after any number of steps.


class _Mean(nn.Module):
    """A toy layer that adds the mean features of a sequence of epochs to each epoch's features."""

    def __call__(self, x: jax.Array, valid: jax.Array, train: bool) -> jax.Array:
        return x + x.mean(axis=1, keepdims=True)


def _prediction_part() -> Part:
    """Returns a summary of the code for prediction and calibration, to detect changes to that code.

    The summary has a hash of the source code. If the hash changes, calibrated predictions for a
    made-up recording show whether the code still computes the same.
    """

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
    return Part(structure, numbers={}, measure=lambda: _cached_numbers((structure,), measure))


def _initialiser_part(network: Network, shape: Shape, branches: set[str]) -> dict[str, Part]:
    """Returns a summary of how the network's weights are initialised, to detect code changes.

    The summary is under the key "the initial weights". It covers only the traced JAX operations,
    since the random numbers differ between versions of JAX. The result is `{}` if an initialiser
    calls back into Python, where tracing cannot follow.
    """

    def draw(seed: jax.Array) -> list[Variables]:
        return [initialise(network, shape, branch, seed)[0] for branch in sorted(branches)]

    trace, versions = Trace(draw, np.uint32(0)), environment.versions()
    libraries = f"{versions['jax']} {versions['flax']}"
    part = Part(trace.structure, trace.constants, software=libraries)
    return {} if trace.is_opaque else {"the initial weights": part}
