"""The liquid layer computes a given wiring correctly, or rejects it."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sleepjax import SleepjaxError
from sleepjax.layers import LTC
from tests.support.liquid import dense_loop, places_of

KEY = jax.random.key(0, impl="rbg")
X = np.random.default_rng(0).standard_normal((2, 4, 3), np.float32)


def random_wiring(motor, command, inter, seed=0, density=0.8):
    """Returns the signs [source, target] of a policy, with the rows of the three inputs last."""
    rng, layer = np.random.default_rng(seed), np.repeat([0, 1, 2, 3], [motor, command, inter, 3])
    source, target = layer[:, None], layer[:-3]
    allowed = (source == target + 1) | ((source == 1) & (target == 1))
    signs = rng.choice([-1, 1], allowed.shape) * allowed * (rng.random(allowed.shape) < density)
    signs[-1, -1] = 1
    return signs


def wired(signs, motor):
    return LTC(signs.shape[1], motor, adjacency=signs[:-3], sensory_adjacency=signs[-3:])


@pytest.mark.usefixtures("every_tuning")
def test_a_given_wiring_equals_a_dense_loop():
    signs = random_wiring(2, 5, 2)  # The default wiring would have two command neurons.
    layer = wired(signs, 2)
    variables = jax.jit(layer.init)(KEY, X)
    v, motor = dense_loop(variables["params"], X, signs, places_of(2, 5, 2)), slice(0, 2)
    apply = jax.jit(lambda layer, x: layer.apply(variables, x), static_argnums=0)
    np.testing.assert_allclose(apply(layer, X), v[:, motor], atol=1e-5)
    assert np.abs(v[0, motor] - v[1, motor]).max() > 1e-3, "The input must reach the output."


def test_layers_are_equal_if_their_wirings_are():
    signs = random_wiring(2, 3, 2)
    layer, copy = wired(signs, 2), wired(signs.astype(np.float32), 2)
    assert layer == copy and hash(layer) == hash(copy)
    signs *= -1
    assert layer == copy != wired(signs, 2)


@settings(max_examples=200)
@given(
    sizes=st.tuples(*[st.integers(1, 4)] * 3),
    seed=st.integers(0, 99),
    density=st.sampled_from([0.2, 0.9]),
    extra=st.none() | st.integers(0, 999),
)
def test_a_synapse_is_never_dropped(sizes, seed, density, extra):
    """A policy is always accepted. With one further synapse anywhere, it may be rejected."""
    signs = random_wiring(*sizes, seed, density)
    if extra is not None:
        signs.flat[extra % signs.size] = -1
    try:
        blocks = wired(signs, sizes[0])._wiring(3)
    except SleepjaxError:
        assert extra is not None
    else:
        assert sum(map(np.count_nonzero, blocks.values())) == np.count_nonzero(signs)
        assert all(block.size for block in blocks.values())


@pytest.mark.parametrize(
    ("row", "column", "named"),
    [
        (0, 1, "neuron 0 to neuron 1"),  # Between motor neurons.
        (1, 3, "neuron 1 to neuron 3"),  # From a motor neuron back to a command neuron.
        (3, 6, "neuron 3 to neuron 6"),  # From a command neuron back to an inter neuron.
        (6, 5, "neuron 6 to neuron 5"),  # Between inter neurons.
        (6, 0, "neuron 6 to neuron 0"),  # Past the command neurons.
        (8, 0, "input 1 to neuron 0"),
    ],
)
def test_the_error_names_a_synapse_outside_the_layers(row, column, named):
    signs = random_wiring(2, 3, 2, density=1)
    signs[row, column] = 1
    with pytest.raises(SleepjaxError, match=f"synapse from {named}\\."):
        wired(signs, 2).init(KEY, X)


SIGNS = random_wiring(2, 3, 2)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"adjacency": None}, "Give both"),
        ({"sensory_adjacency": None}, "Give both"),
        ({"adjacency": "auto"}, "must be a matrix"),
        ({"adjacency": SIGNS[0]}, "must be a matrix"),
        ({"adjacency": SIGNS}, r"has the shape \(10, 7\), but needs \(7, 7\)"),
        ({"sensory_adjacency": SIGNS[7:].T}, r"has the shape \(7, 3\), but needs \(3, 7\)"),
        ({"adjacency": SIGNS[:7].T}, "cannot compute the synapse"),
        ({"adjacency": SIGNS[:7] / 2}, "only -1, 0 and 1"),
        ({"sensory_adjacency": 0 * SIGNS[7:]}, "would ignore its input"),
    ],
)
def test_a_malformed_wiring_is_an_error(mistake, message):
    with pytest.raises(SleepjaxError, match=message):
        wired(SIGNS, 2).clone(**mistake).init(KEY, X)


def test_a_traced_wiring_is_an_error():
    with pytest.raises(SleepjaxError, match="not as arguments of a jitted function"):
        jax.jit(lambda signs: wired(signs, 2).init(KEY, X))(SIGNS)
