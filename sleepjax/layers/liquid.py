"""A liquid time-constant layer, wired as a neural circuit policy."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sleepjax.layers.basic import uniform_between
from sleepjax.layers.precision import Dtype, compute_dtype, sum_dtype


@functools.cache
def auto_ncp(inputs: int, neurons: int, outputs: int) -> dict[str, np.ndarray]:
    """The signs, as [source, target], of the four blocks of synapses; 0 where there is none."""
    # This generator's stream is frozen, so a saved model keeps its wiring under any NumPy.
    rng = np.random.RandomState(22222)
    command = max(int(0.4 * (neurons - outputs)), 1)
    inter = neurons - outputs - command

    def fan_out(sources: int, targets: int) -> np.ndarray:
        links, count = np.zeros((sources, targets), np.float32), max(targets // 2, 1)
        for source in range(sources):
            links[source, rng.choice(targets, count, replace=False)] = 1
        fan_in = max(sources * count // targets, 1)
        for lonely in np.flatnonzero(~links.any(axis=0)):
            links[rng.choice(sources, fan_in, replace=False), lonely] = 1
        return links

    loops = np.zeros(command * command, np.float32)
    loops[rng.choice(len(loops), command, replace=False)] = 1
    blocks = {
        "sensory": fan_out(inputs, inter),
        "inter": fan_out(inter, command),
        "command": loops.reshape(command, command),
        "motor": fan_out(outputs, command).T,
    }
    return {
        name: links * rng.choice(np.array([-1, 1], np.float32), links.shape)
        for name, links in blocks.items()
    }


class LTC(nn.Module):
    """From [batch, time, inputs] to [batch, features] (Hasani et al., 2021).

    Inputs feed inter neurons, these feed command neurons, which are recurrent, and those feed the
    motor neurons, whose last state is the output. Only these four blocks of synapses are stored
    and computed. Conductances and capacitances enter by their magnitude, which keeps them positive.

    Attributes:
        neurons: All neurons together.
        features: The motor neurons.
        substeps: The solver's steps for each step in time.
        dtype: The output's type; by default the wider of the input's and the weights'. The state
            is never narrower than float32.
        param_dtype: The type of the weights.

    Example:
        >>> layer, x = layers.LTC(neurons=12, features=4), jnp.ones((2, 10, 3))
        >>> layer.apply(layer.init(jax.random.key(0), x), x).shape
        (2, 4)
    """

    neurons: int
    features: int
    substeps: int = 6
    dtype: Dtype | None = None
    param_dtype: Dtype = jnp.float32

    @nn.compact
    def __call__(self, x: Float[Array, "batch time inputs"]) -> Float[Array, "batch features"]:
        wiring = auto_ncp(x.shape[-1], self.neurons, self.features)
        motor, command = self.features, len(wiring["command"])

        stored: list[Array] = []

        def learn(name: str, low: float, high: float, *shape: int) -> Array:
            weights = self.param(name, uniform_between(low, high), shape, self.param_dtype)
            stored.append(weights)
            return weights.astype(sum_dtype(compute_dtype(self.dtype, x, weights)))

        def reversal(name: str, signs: np.ndarray) -> Array:
            start = jnp.asarray(signs, self.param_dtype)
            return self.param(f"{name}_reversal", lambda _: start)

        synapses = {
            name: (
                jnp.abs(learn(f"{name}_weight", 0.001, 1, *signs.shape)) * np.abs(signs),
                learn(f"{name}_steepness", 3, 8, *signs.shape),
                learn(f"{name}_threshold", 0.3, 0.8, *signs.shape),
                reversal(name, signs),
            )
            for name, signs in wiring.items()
        }
        leak = jnp.abs(learn("leak", 0.001, 1, self.neurons))
        rest = learn("rest", -0.2, 0.2, self.neurons)
        capacitance = self.substeps * jnp.abs(learn("capacitance", 0.4, 0.6, self.neurons))

        def through(block: str, source: Array) -> Array:
            """The current and the conductance into each target, as [2, batch, targets]."""
            weight, steepness, threshold, reversal = synapses[block]
            open_ = weight * nn.sigmoid(steepness * (source[..., None] - threshold))
            return jnp.stack([(open_ * reversal.astype(open_.dtype)).sum(-2), open_.sum(-2)])

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(state: Array, inputs: Array) -> tuple[Array, None]:
            into_inter = through("sensory", inputs)

            def substep(state: Array, _: None) -> tuple[Array, None]:
                commands, inters = state[:, motor : motor + command], state[:, motor + command :]
                into_command = through("inter", inters) + through("command", commands)
                into = jnp.concatenate([through("motor", commands), into_command, into_inter], -1)
                charge = capacitance * state + leak * rest + into[0]
                return charge / (capacitance + leak + into[1] + 1e-8), None

            return jax.lax.scan(substep, state, length=self.substeps)[0], None

        dtype, inputs = compute_dtype(self.dtype, x, *stored), x.shape[-1]
        steps = jnp.asarray(x, leak.dtype).swapaxes(0, 1)
        steps = steps * learn("input_scale", 1, 1, inputs) + learn("input_shift", 0, 0, inputs)
        state = jax.lax.scan(step, jnp.zeros((len(x), self.neurons), leak.dtype), steps)[0]
        scale, shift = learn("output_scale", 1, 1, motor), learn("output_shift", 0, 0, motor)
        return (state[:, :motor] * scale + shift).astype(dtype)
