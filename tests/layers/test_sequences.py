import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sleepjax.layers import LTC, TCN, BiLSTM
from sleepjax.layers.context import CONTEXTS
from sleepjax.layers.liquid.wiring import auto_ncp
from sleepjax.layers.recurrent import GRU
from tests.support.liquid import dense_loop, places_of

KEY = jax.random.key(0, impl="rbg")


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.usefixtures("every_tuning")
def test_the_lstm_and_its_written_gradient_equal_a_plain_loop(fast):
    x, layer = normal(2, 4, 3), BiLSTM(5, fast_gradient=fast)

    def plain(p, x):
        both = []
        for way, steps in (("forward", range(4)), ("backward", range(3, -1, -1))):
            h = c = jnp.zeros((2, 5))
            states = {}
            for t in steps:
                i, f, g, o = jnp.split(
                    x[:, t] @ p[f"{way}_kernel"] + h @ p[f"{way}_recurrent"] + p[f"{way}_bias"],
                    4,
                    -1,
                )
                c = jax.nn.sigmoid(f) * c + jax.nn.sigmoid(i) * jnp.tanh(g)
                h = states[t] = jax.nn.sigmoid(o) * jnp.tanh(c)
            both.append(jnp.stack([states[t] for t in range(4)], 1))
        return jnp.concatenate(both, -1)

    params = jax.jit(layer.init)(KEY, x)["params"]
    ours, theirs = (
        jax.jit(jax.value_and_grad(lambda p, x, f=f: (f(p, x) * normal(2, 4, 10)).sum(), (0, 1)))(
            params, x
        )
        for f in (lambda p, x: layer.apply({"params": p}, x), plain)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), ours, theirs)


def test_the_tcn_reaches_thirty_epochs_either_way():
    x, valid, layer = normal(1, 101, 8), np.ones((1, 101), bool), TCN(32)
    variables = jax.jit(layer.init)(KEY, x, valid)
    gradient = jax.jit(jax.grad(lambda x: layer.apply(variables, x, valid)[0, 50].sum()))(x)
    assert np.flatnonzero(np.abs(gradient[0]).sum(-1)).tolist() == list(range(20, 81))


@pytest.mark.parametrize("name", CONTEXTS)
def test_neither_padding_nor_another_recording_changes_a_context(name):
    layer, x = CONTEXTS[name](8, context_layers=2, context_dropout=0.1), normal(2, 12, 6)
    valid = np.array([[False] * 2 + [True] * 6 + [False] * 4, [True] * 12])
    variables = jax.jit(lambda: layer.init(KEY, x, valid, False))()
    apply = jax.jit(lambda x, valid: layer.apply(variables, x, valid, False))
    np.testing.assert_allclose(
        apply(x, valid)[0, 2:8], apply(x[:1, 2:8], valid[:1, 2:8])[0], atol=1e-5
    )
    assert np.abs(apply(x, valid | True)[0, 2:8] - apply(x, valid)[0, 2:8]).max() > 1e-3


def test_the_published_wiring_has_its_count_of_synapses():
    counts = {name: np.count_nonzero(signs) for name, signs in auto_ncp(256, 256, 128).items()}
    assert counts == {"sensory": 9728, "inter": 1925, "command": 51, "motor": 3200}


@pytest.mark.usefixtures("every_tuning")
def test_the_ltc_equals_a_dense_loop():
    x, layer = normal(2, 5, 6), LTC(16, 6)
    variables = jax.jit(layer.init)(KEY, x)
    signs, places, motor = np.zeros((22, 16)), places_of(6, 4, 6), slice(0, 6)
    for block, at in places.items():
        signs[at] = auto_ncp(6, 16, 6)[block]
    v = dense_loop(variables["params"], x, signs, places)
    np.testing.assert_allclose(jax.jit(layer.apply)(variables, x), v[:, motor], atol=1e-5)


def test_the_gru_equals_flaxs():
    x, rng, layer = normal(2, 6, 3), np.random.default_rng(1), GRU(4)
    shapes = jax.eval_shape(layer.init, KEY, x)["params"]
    ours = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape, np.float32), shapes)
    kernel, bias, recurrent, second_bias = (
        dict(zip("zrn", np.split(weights, 3, axis=-1), strict=True))
        for weights in (
            *(ours["Dense_0"][k] for k in ("kernel", "bias")),
            ours["recurrent"],
            ours["recurrent_bias"],
        )
    )
    cell = {f"i{g}": {"kernel": kernel[g], "bias": bias[g] + second_bias[g]} for g in "zr"}
    cell |= {f"h{g}": {"kernel": recurrent[g]} for g in "zr"}
    cell["in"] = {"kernel": kernel["n"], "bias": bias["n"]}
    cell["hn"] = {"kernel": recurrent["n"], "bias": second_bias["n"]}
    theirs = nn.RNN(nn.GRUCell(4)).apply({"params": {"cell": cell}}, x)[:, -1]
    np.testing.assert_allclose(layer.apply({"params": ours}, x), theirs, atol=1e-5)
