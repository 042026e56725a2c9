import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline

from sleepjax.layers import KAN, TanhKAN, kan, spline_bases


@pytest.mark.parametrize("intervals", [3, 5, 8])
def test_the_bases_equal_scipys(intervals):
    x, knots = np.linspace(-4, 4, 401), -1 + (np.arange(intervals + 7) - 3) * 2 / intervals
    theirs = [
        BSpline.basis_element(knots[m : m + 5], extrapolate=False)(x) for m in range(intervals + 3)
    ]
    np.testing.assert_allclose(
        spline_bases(jnp.asarray(x), intervals), np.nan_to_num(theirs).T, atol=2e-6
    )


def splines(p, x):
    bases = spline_bases((x - p["centre"]) / jnp.exp(p["log_width"]))
    return jax.nn.silu(x) @ p["base"] + jnp.einsum("btim,mio->bto", bases, p["spline"])


def tanhs(p, x):
    return jnp.einsum("btmi,mio->bto", jnp.tanh(x[:, :, None] * p["slope"] + p["offset"]), p["mix"])


@pytest.mark.parametrize(("layer", "equation"), [(KAN(3), splines), (TanhKAN(3), tanhs)])
@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.usefixtures("every_tuning")
def test_tiles_and_the_written_gradient_equal_the_equation(monkeypatch, layer, equation, fast):
    layer = layer.clone(fast_gradient=fast)
    monkeypatch.setattr(kan, "_TILE_ELEMENTS", 200)
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, 12, 4), np.float32)
    shapes = jax.eval_shape(layer.init, jax.random.key(0), x)["params"]
    params = jax.tree.map(lambda leaf: 0.4 * rng.standard_normal(leaf.shape, np.float32), shapes)
    ours, theirs = (
        jax.jit(jax.value_and_grad(lambda p, x, f=f: jnp.sin(f(p, x)).sum(), (0, 1)))(params, x)
        for f in (lambda p, x: layer.apply({"params": p}, x), equation)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), ours, theirs)
