"""Draws the wiring of a liquid layer, or checks a given one and cuts it into blocks of synapses."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from sleepjax.core.errors import SleepjaxError


@functools.cache
def auto_ncp(inputs: int, neurons: int, outputs: int) -> dict[str, np.ndarray]:
    """Returns the sparse wiring of a neural circuit policy, which is random but always the same.

    Args:
        inputs: The number of input features.
        neurons: The total number of inter, command and motor neurons.
        outputs: The number of motor neurons.

    Returns:
        A matrix [sources, targets] for each block of synapses: "sensory", "inter", "command" and
        "motor". An entry is 1 for an excitatory synapse, -1 for an inhibitory one, and 0 for none.
    """
    # NumPy never changes the stream of RandomState, so a saved model keeps its wiring.
    rng = np.random.RandomState(22222)
    command = max(int(0.4 * (neurons - outputs)), 1)
    inter = neurons - outputs - command

    def fan_out(sources: int, targets: int) -> np.ndarray:
        links, count = np.zeros((sources, targets), np.float32), max(targets // 2, 1)
        for source in range(sources):
            links[source, rng.choice(targets, count, replace=False)] = 1
        fan_in = max(sources * count // targets, 1)
        for unconnected in np.flatnonzero(~links.any(axis=0)):
            links[rng.choice(sources, fan_in, replace=False), unconnected] = 1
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


def block_places(motor: int, command: int) -> dict[str, tuple[slice, slice]]:
    """Returns the rows and columns of each block of synapses in a matrix [source, target].

    The neurons are ordered as `motor` motor neurons, `command` command neurons, and then the inter
    neurons. The block "sensory" is in the matrix of the inputs, and the others in that of the
    neurons.
    """
    motors, commands = slice(motor), slice(motor, motor + command)
    inters = slice(motor + command, None)
    return {
        "sensory": (slice(None), inters),
        "inter": (inters, commands),
        "command": (commands, commands),
        "motor": (commands, motors),
    }


def as_signs(name: str, matrix: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    """Returns a wiring matrix as floats, or raises an error if its shape or an entry is wrong."""
    signs = np.asarray(matrix, np.float32)
    if signs.shape != shape:
        raise SleepjaxError(
            f"The LTC layer's {name} has the shape {signs.shape}, but needs {shape}. Give a row "
            "for each source and a column for each target neuron."
        )
    if not np.isin(signs, (-1, 0, 1)).all():
        raise SleepjaxError(
            f"The LTC layer's {name} may contain only -1, 0 and 1. Give the signs of the synapses, "
            "not their weights."
        )
    return signs


def given_ncp(
    adjacency: np.ndarray, sensory_adjacency: np.ndarray, outputs: int
) -> dict[str, np.ndarray]:
    """Cuts the two matrices of a wiring into the blocks of synapses that `auto_ncp` returns.

    It raises an error for a synapse outside those blocks, which neither solver would compute.
    """
    if not (fed := np.flatnonzero(sensory_adjacency.any(axis=0))).size:
        raise SleepjaxError(
            "The LTC layer would ignore its input. Add a synapse to its sensory_adjacency."
        )
    # A command neuron has a synapse from a neuron or to a motor neuron. It comes before every
    # neuron that an input feeds, since those are inter neurons.
    is_command = np.logical_or(adjacency.any(axis=0), adjacency[:, :outputs].any(axis=1))
    command = 1 + int(np.flatnonzero(is_command[outputs : fed[0]]).max(initial=0))

    strays = {"input": sensory_adjacency.copy(), "neuron": adjacency.copy()}
    blocks = {}
    for name, place in block_places(outputs, command).items():
        matrix = strays["input" if name == "sensory" else "neuron"]
        blocks[name], matrix[place] = matrix[place].copy(), 0
    for kind, matrix in strays.items():
        if matrix.any():
            source, target = np.argwhere(matrix)[0]
            raise SleepjaxError(
                f"The LTC layer cannot compute the synapse from {kind} {source} to neuron "
                f"{target}. Its synapses run only from inputs to inter neurons, from inter to "
                "command neurons, and from command to command or motor neurons. The first "
                f"{outputs} neurons are the motor neurons, and the inter neurons come last. Use a "
                "wiring of that form, such as NCP or AutoNCP in the ncps package."
            )
    return blocks


def hashable(name: str, matrix: ArrayLike | None) -> tuple[tuple[float, ...], ...]:
    """Returns a wiring matrix as nested tuples, so that JAX can hash and compare its layer."""
    try:
        return tuple(map(tuple, np.asarray(matrix, np.float32).tolist()))
    except (TypeError, ValueError) as error:
        raise SleepjaxError(
            f"The LTC layer's {name} must be a matrix of signs. Give both adjacency and "
            "sensory_adjacency, as NumPy arrays and not as arguments of a jitted function."
        ) from error
