"""One training step: a pure function that is compiled for the device mesh."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sleepjax.core.logs import logger
from sleepjax.layers.device.tuning import tuned
from sleepjax.models.variables import Tree
from sleepjax.runtime import machine
from sleepjax.runtime.mesh import DeviceMesh
from sleepjax.runtime.process import is_debugging, return_freed_memory
from sleepjax.training import optimizers
from sleepjax.training.augment import augment_for
from sleepjax.training.losses import LOSSES, value_and_terms
from sleepjax.training.losses.model import Batch, Model
from sleepjax.training.optimizers import UNCERTAINTY
from sleepjax.training.state import Learner, StepInputs, StepOutputs, TrainState


def loss_of(
    learner: Learner,
    trainable: Tree,
    state: TrainState,
    batch: Batch,
    key: Array,
    step: Any = 0,
) -> tuple[Array, tuple[Tree, dict[str, Array]]]:
    """Returns the training loss of a batch, with the updated batch statistics and the named terms.

    Args:
        learner: The network and the training settings.
        trainable: The parameters to differentiate by. They override those in `state`.
        state: Supplies the frozen parameters and the batch statistics.
        batch: The batch, before augmentation.
        key: The random key for augmentation, dropout and the loss function.
        step: The number of the step.
    """
    phase, loss, params = learner.phase, LOSSES[learner.phase.loss], state.params | trainable
    for name in sorted(set(params) - {UNCERTAINTY}):
        params[name] = jax.tree.map(lambda weights: weights.astype(learner.precision), params[name])
    about = learner.network, phase, learner.objective, loss.projection
    model = Model(*about, params, state.batch_stats, key, learner.levels)
    signals = augment_for(phase, batch.signals, key)
    batch = batch._replace(signals=signals, step=jnp.asarray(step))
    returned = LOSSES.bind(phase.loss, phase)(model, batch, jax.random.fold_in(key, 0))
    value, terms = value_and_terms(phase.loss, returned)
    return value + model.penalty, (model.batch_stats, terms)


def _row_major(gradients: Tree) -> Tree:
    """Forces the gradients into row-major layout.

    Otherwise XLA transposes the optimiser's whole state to cuDNN's layout and back in every step.
    """
    flat = jax.lax.optimization_barrier(jax.tree.map(jnp.ravel, gradients))
    return jax.tree.map(lambda values, shaped: values.reshape(shaped.shape), flat, gradients)


def train_step(
    learner: Learner, state: TrainState, batch: Batch, inputs: StepInputs
) -> tuple[TrainState, StepOutputs]:
    """Takes one optimiser step on a batch, and returns the new state and the numbers to log."""
    phase, params = learner.phase, learner.trainable(state.params)
    key = jax.random.wrap_key_data(jnp.asarray(inputs.key))
    loss_at = functools.partial(
        loss_of, learner, state=state, batch=batch, key=key, step=inputs.step
    )
    (loss, (batch_stats, terms)), gradients = jax.value_and_grad(loss_at, has_aux=True)(params)
    gradients = tuned(lambda tuning: _row_major(gradients) if tuning.library_layouts else gradients)
    outputs = StepOutputs(loss, terms, optimizers.gradient_norm(gradients, state.opt_state))

    params, opt_state = optimizers.updated(
        phase,
        params,
        gradients,
        state.opt_state,
        inputs.learning_rate,
        learner.rate_factor,
        value=loss,
        value_fn=lambda params: loss_at(params)[0],
    )
    state = state.replace(
        params=state.params | params, batch_stats=batch_stats, opt_state=opt_state
    )
    if state.ema:
        # This form leaves frozen weights exactly as they are. `optax.incremental_update` would
        # change them by rounding, and `optax.ema` cannot warm up its decay.
        share = 1 - inputs.ema_decay
        ema = jax.tree.map(lambda old, new: old + share * (new - old), state.ema, state.current)
        state = state.replace(ema=ema)
    return state, outputs


def sharded_step(learner: Learner, devices: DeviceMesh, donate: bool = True) -> Any:
    """Returns `train_step` as a jitted function of (state, batch, inputs).

    The batch is split among the devices, and everything else is replicated. With `donate`, the new
    state reuses the memory of the old state, which must not be used afterwards.
    """

    def step(state: TrainState, batch: Batch, inputs: StepInputs) -> Any:
        return devices.same_on_replicas(train_step(learner, state, batch, inputs))

    whole = devices.replicated
    return devices.jit(step, whole, devices.split, whole, donate_argnums=(0,) if donate else ())


def host_bytes(compiled: Any) -> int:
    """Returns the bytes of temporary memory that a compiled step needs on a CPU, or else 0."""
    analysis = compiled.memory_analysis() if jax.default_backend() == "cpu" else None
    return analysis.temp_size_in_bytes * jax.local_device_count() if analysis else 0


def check_memory(compiled: Any) -> None:
    """Raises `MemoryError` if a compiled step needs more memory than this machine has.

    An accelerator reports that it is out of memory, but on a CPU the kernel just kills the process.
    """
    needed = host_bytes(compiled)
    if needed > machine.memory_bytes():
        raise MemoryError(f"a step needs {needed / 1e9:.0f} GB")


class CompiledStep:
    """A callable that compiles `train_step` once, and runs it on each micro-batch of a batch.

    JAX cannot search a program that was compiled ahead of time for a NaN, or run it eagerly. So
    under `jax_debug_nans` or `jax.disable_jit()`, an ordinary jitted function is used. That
    function does not donate its arguments, so that a step can be repeated.
    """

    def __init__(self, learner: Learner, devices: DeviceMesh) -> None:
        self._learner, self._step = learner, sharded_step(learner, devices)
        self._debuggable = sharded_step(learner, devices, donate=False)
        self._compiled: Any = None

    @property
    def host_bytes(self) -> int:
        """The bytes of temporary memory that the compiled training step needs on a CPU.

        It is 0 on an accelerator, and before the step has been compiled.
        """
        return host_bytes(self._compiled) if self._compiled else 0

    def compile(self, state: TrainState, batch: list[Batch]) -> None:
        """Compiles the step for the shapes of these arguments, unless it is already compiled."""
        if self._compiled is None and not is_debugging():
            compiled = self._step.lower(state, batch[0], self._learner.inputs(0, 0, 0, 0)).compile()
            return_freed_memory()  # The compiler leaves hundreds of megabytes behind.
            check_memory(compiled)
            self._compiled = compiled

    def __call__(
        self, state: TrainState, batch: list[Batch], seed: int, step: int, learning_rate: float
    ) -> tuple[TrainState, list[StepOutputs]]:
        """Trains on a list of micro-batches, and returns the new state and the outputs of each.

        The loop is in Python, because `jax.lax.scan` over the micro-batches is far slower on a CPU.
        """
        self.compile(state, batch)
        run = self._debug if is_debugging() else self._compiled
        outputs = []
        for number, micro_batch in enumerate(batch):
            inputs = self._learner.inputs(seed, step, number, learning_rate)
            state, output = run(state, micro_batch, inputs)
            outputs.append(output)
        return state, outputs

    def _debug(self, *arguments: Any) -> tuple[TrainState, StepOutputs]:
        """Runs a training step, and repeats it without `jit` if a result is NaN or infinite.

        Under `jax_debug_nans`, the repetition raises an error at the operation that is at fault.
        JAX can repeat a step by itself, but its traceback then omits the source line that caused a
        NaN in a gradient.
        """
        if not jax.config.values["jax_disable_jit"]:
            with jax.debug_nans(False), jax.debug_infs(False):
                results = self._debuggable(*arguments)
            if all(np.isfinite(array).all() for array in jax.tree.leaves(results)):
                return results
            logger.info(
                "A step produced a value that is not finite. Repeating it operation by operation."
            )
        with jax.disable_jit():
            return self._debuggable(*arguments)
