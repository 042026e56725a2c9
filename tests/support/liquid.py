"""A reference for the liquid layer, which steps through every synapse as one dense matrix."""

import numpy as np


def places_of(motor, command, inter):
    """Returns each block's place in a matrix [source, target] whose last rows are the inputs."""
    motors, commands = slice(0, motor), slice(motor, motor + command)
    inters = slice(commands.stop, commands.stop + inter)
    return {
        "sensory": (slice(inters.stop, None), inters),
        "inter": (inters, commands),
        "command": (commands, commands),
        "motor": (commands, motors),
    }


def dense_loop(params, x, signs, places):
    """Returns the final state of all neurons of a newly initialised layer with these signs."""
    p = {name: np.asarray(value) for name, value in params.items()}
    w, sigma, mu = np.zeros((3, *signs.shape))
    for block, at in places.items():
        w[at], sigma[at], mu[at] = (p[f"{block}_{k}"] for k in ("weight", "steepness", "threshold"))
    v, capacity = np.zeros((len(x), signs.shape[1])), 6 * p["capacitance"]
    for step in np.repeat(range(x.shape[1]), 6):
        g = abs(signs) * w / (1 + np.exp(-sigma * (np.hstack([v, x[:, step]])[..., None] - mu)))
        v = (capacity * v + p["leak"] * p["rest"] + (g * signs).sum(1)) / (
            capacity + p["leak"] + g.sum(1) + 1e-8
        )
    return v
