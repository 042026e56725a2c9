"""A liquid time-constant (LTC) layer, wired as a neural circuit policy (NCP).

    inputs ─► inter neurons ─► command neurons ─► motor neurons ─► outputs
                                 ▲        │
                                 └────────┘

The four arrows into neurons are sparse blocks of synapses, named "sensory", "inter", "command" (the
loop) and "motor".
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from sleepjax.layers.basic import uniform_between
from sleepjax.layers.device.precision import Dtype, compute_dtype, sum_dtype
from sleepjax.layers.device.tuning import Tuning, tuned
from sleepjax.layers.liquid.wiring import as_signs, auto_ncp, given_ncp, hashable


@dataclasses.dataclass(frozen=True)
class _Circuit:
    """The weights of an LTC layer, arranged for its solver.

    Neurons are ordered as motor neurons, command neurons, inter neurons.

    Attributes:
        synapses: The weight, steepness, threshold and reversal potential of each block of synapses.
        membranes: The capacitance, leak conductance and resting potential of each neuron. The
            capacitance is already divided by the length of a solver step, which is 1 / `substeps`.
        substeps: The number of solver steps in one time step.
    """

    synapses: Mapping[str, tuple[Array, ...]]
    membranes: Float[Array, "3 neurons"]
    substeps: int

    @property
    def layers(self) -> tuple[slice, slice, slice]:
        """Returns the index ranges of the motor, command and inter neurons."""
        command, motor = self.synapses["motor"][0].shape
        return slice(motor), slice(motor, motor + command), slice(motor + command, None)


def _synaptic_input(synapses: Any, source: Array) -> Float[Array, "2 *any targets"]:
    """Returns the total current and conductance that a block of synapses feeds into each neuron.

    `source` contains the states of the neurons that send, and the two totals are stacked.
    """
    weight, steepness, threshold, reversal = synapses
    conductance = weight * nn.sigmoid(steepness * (source[..., None] - threshold))
    current = conductance * reversal.astype(conductance.dtype)
    return jnp.stack([current.sum(-2), conductance.sum(-2)])


def _solver_step(membranes: Array, into: Array) -> tuple[Array, Array]:
    """Returns the coefficients (kept, added) of one Euler step v ← kept · v + added of the neurons.

    `membranes` stacks the capacitance, leak and resting potential of the neurons. `into` stacks the
    current and the conductance that their synapses supply.
    """
    capacitance, leak, rest = membranes
    total = capacitance + leak + into[1] + 1e-8
    return capacitance / total, (leak * rest + into[0]) / total


def _step_by_step(circuit: _Circuit, steps: Array) -> Float[Array, "batch motor"]:
    """Simulates all neurons one step at a time, and returns the last state of the motor neurons.

    `steps` is the input, [time, batch, inputs].
    """
    motor, command, inter = circuit.layers

    def input_from(block: str, source: Array) -> Array:
        return _synaptic_input(circuit.synapses[block], source)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: Array, inputs: Array) -> tuple[Array, None]:
        into_inter = input_from("sensory", inputs)

        def substep(state: Array, _: None) -> tuple[Array, None]:
            commands = state[:, command]
            into_command = input_from("inter", state[:, inter]) + input_from("command", commands)
            into = jnp.concatenate([input_from("motor", commands), into_command, into_inter], -1)
            kept, added = _solver_step(circuit.membranes, into)
            return kept * state + added, None

        return jax.lax.scan(substep, state, length=circuit.substeps)[0], None

    start = jnp.zeros((steps.shape[1], circuit.membranes.shape[1]), steps.dtype)
    return jax.lax.scan(step, start, steps)[0][:, motor]


def _linear_recurrence(kept: Array, added: Array) -> Array:
    """Returns every state of the recurrence v[t] = kept[t] · v[t - 1] + added[t], starting from 0.

    Time is the first axis. The states are computed in parallel, in log₂(time) rounds.
    """
    reach = 1
    while reach < len(kept):
        delay = [(reach, 0), (0, 0), (0, 0)]
        added = added + kept * jnp.pad(added[:-reach], delay)
        kept = kept * jnp.pad(kept[:-reach], delay)
        reach *= 2
    return added


def _layer_by_layer(circuit: _Circuit, steps: Array) -> Float[Array, "batch motor"]:
    """Simulates one layer of neurons at a time, and returns the last state of the motor neurons.

    Only the command neurons are recurrent and need a loop over time. The inter and motor neurons
    are solved for all time steps at once. `steps` is the input, [time, batch, inputs].
    """
    motor, command, inter = (circuit.membranes[:, layer] for layer in circuit.layers)
    # With the four arrays stacked, the scan accumulates one gradient instead of four.
    loops = jnp.stack(circuit.synapses["command"])

    def input_from(block: str, source: Array) -> Array:
        return jax.checkpoint(_synaptic_input)(circuit.synapses[block], source)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def substep(state: Array, from_inter: Array) -> tuple[Array, Array]:
        kept, added = _solver_step(command, from_inter + _synaptic_input(loops, state))
        return kept * state + added, state

    into_inter = jnp.repeat(input_from("sensory", steps), circuit.substeps, axis=1)
    inters = _linear_recurrence(*_solver_step(inter, into_inter))
    inters_before = jnp.concatenate([jnp.zeros_like(inters[:1]), inters[:-1]])
    from_inter = input_from("inter", inters_before).swapaxes(0, 1)
    commands_before = jax.lax.scan(substep, jnp.zeros_like(from_inter[0, 0]), from_inter)[1]
    return _linear_recurrence(*_solver_step(motor, input_from("motor", commands_before)))[-1]


def _solve(circuit: _Circuit, steps: Array, tuning: Tuning) -> Float[Array, "batch motor"]:
    return _step_by_step(circuit, steps) if tuning.in_tiles else _layer_by_layer(circuit, steps)


class LTC(nn.Module):
    """A liquid time-constant layer, which summarises a sequence with a circuit of model neurons.

    The state v_j of neuron j starts at zero and follows a differential equation. A synapse from
    source i, which is an input or a neuron with the value z_i, opens as z_i rises:

        g_ij = weight_ij · sigmoid(steepness_ij · (z_i - threshold_ij))
        capacitance_j · dv_j/dt = leak_j · (rest_j - v_j) + Σ_i g_ij · (reversal_ij - v_j)

    The time t counts the steps of the input, and a semi-implicit Euler solver integrates the
    equation. The inputs feed inter neurons, the inter neurons feed recurrent command neurons, and
    the command neurons feed motor neurons. The output is the last state of the motor neurons.
    Inputs and outputs each have a learned scale and shift.

    Source: Hasani et al., "Liquid Time-constant Networks", AAAI 2021. The wiring follows Lechner et
    al., "Neural circuit policies enabling auditable autonomy", Nature Machine Intelligence, 2020.
    By default, it has the sizes of `AutoNCP` in the ncps package, but other random connections. To
    get the same connections, pass the `adjacency_matrix` and the `sensory_adjacency_matrix` of a
    built ncps wiring. Weights, leaks and capacitances are kept positive by taking their absolute
    values.

    Attributes:
        neurons: The total number of inter, command and motor neurons.
        features: The number of motor neurons, and so of outputs.
        substeps: The number of solver steps in one time step.
        dtype: The type of the output. By default, it is inferred from the input and the weights.
            The state is always float32 or wider.
        param_dtype: The type of the weights.
        adjacency: The synapses between neurons, [source, target], in place of the default wiring.
            An entry is 1 for an excitatory synapse, -1 for an inhibitory one, and 0 for none. The
            motor neurons come first, then the command neurons, and then the inter neurons. A
            synapse that does not follow the layers described above is an error. The wiring is not
            among the variables, so pass it again when you load them.
        sensory_adjacency: The synapses from inputs to neurons, [inputs, neurons], in the same form.
            Give both matrices or neither.

    Example:
        >>> layer, x = layers.LTC(neurons=12, features=4), jnp.ones((2, 10, 3))
        >>> variables = layer.init(jax.random.key(0), x)
        >>> layer.apply(variables, x).shape
        (2, 4)

        In this chain, the input excites neuron 2, which inhibits 1, which excites the output 0:

        >>> chain = np.array([[0, 0, 0], [1, 0, 0], [0, -1, 0]])
        >>> layer = layers.LTC(3, 1, adjacency=chain, sensory_adjacency=np.array([[0, 0, 1]]))
        >>> layer.init(jax.random.key(0), x[..., :1])["params"]["inter_reversal"].tolist()
        [[-1.0]]
    """

    neurons: int
    features: int
    substeps: int = 6
    dtype: Dtype | None = None
    param_dtype: Dtype = jnp.float32
    adjacency: ArrayLike | None = dataclasses.field(default=None, repr=False)
    sensory_adjacency: ArrayLike | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.adjacency is not None or self.sensory_adjacency is not None:
            self.adjacency = hashable("adjacency", self.adjacency)
            self.sensory_adjacency = hashable("sensory_adjacency", self.sensory_adjacency)
        super().__post_init__()

    @nn.nowrap
    def _wiring(self, inputs: int) -> dict[str, np.ndarray]:
        """Returns the signs of each block of synapses, from the given wiring or the default one."""
        if self.adjacency is None or self.sensory_adjacency is None:
            return auto_ncp(inputs, self.neurons, self.features)
        adjacency = as_signs("adjacency", self.adjacency, (self.neurons, self.neurons))
        sensory = as_signs("sensory_adjacency", self.sensory_adjacency, (inputs, self.neurons))
        return given_ncp(adjacency, sensory, self.features)

    @nn.compact
    def __call__(self, x: Float[Array, "batch time inputs"]) -> Float[Array, "batch features"]:
        """Runs the circuit over a sequence, and returns its output after the last time step.

        Args:
            x: The input sequences, [batch, time, inputs].

        Returns:
            The output, [batch, features].
        """
        wiring, motor = self._wiring(x.shape[-1]), self.features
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

        circuit = _Circuit(synapses, jnp.stack([capacitance, leak, rest]), self.substeps)
        dtype, inputs = compute_dtype(self.dtype, x, *stored), x.shape[-1]
        steps = jnp.asarray(x, leak.dtype).swapaxes(0, 1)
        steps = steps * learn("input_scale", 1, 1, inputs) + learn("input_shift", 0, 0, inputs)
        state = tuned(lambda tuning: _solve(circuit, steps, tuning))
        scale, shift = learn("output_scale", 1, 1, motor), learn("output_shift", 0, 0, motor)
        return (state * scale + shift).astype(dtype)
