"""The models that were written in Keras start from the same distributions as there."""

import jax
import numpy as np
import pytest

from sleepjax.layers import KAN
from sleepjax.models import ecg_sleepnet, vit

KEY = jax.random.key(0, impl="rbg")


def initial(module, *shape):
    return jax.jit(lambda: module.init(KEY, np.zeros(shape, "f4"), False))()["params"]


def assert_uniform_within(weights, limit, rounding):
    assert np.abs(weights).max() == pytest.approx(limit, abs=rounding)
    assert np.std(weights) == pytest.approx(limit / np.sqrt(3), rel=0.08)


@pytest.mark.parametrize(
    ("sizes", "channels", "patches", "into_heads", "out_of_heads"),
    [
        ({"patch": 20, "width": 256, "heads": 6}, 4, 0.034, 0.022, 0.058),  # As published.
        # These are √(6 / (64 · (3 + 48))), √(6 / (48 · (4 + 12))) and √(6 / (4 · (12 + 48))).
        ({"patch": 64, "width": 48, "heads": 4}, 3, 0.043, 0.088, 0.158),
    ],
)
def test_the_vit_starts_as_in_keras_2(sizes, channels, patches, into_heads, out_of_heads):
    encoder = vit.Encoder(**sizes, blocks=1, hidden_width=8, last_survival=1)
    params = initial(encoder, 1, 128, channels)
    assert_uniform_within(params["Dense_0"]["kernel"], patches, 0.0006)
    kernels = [params["Block_0"][f"Dense_{i}"]["kernel"] for i in range(4)]
    for kernel, limit in zip(kernels, [into_heads] * 3 + [out_of_heads], strict=True):
        assert_uniform_within(kernel, limit, 0.0006)


def test_ecg_sleepnets_head_starts_as_in_tfkan():
    params = initial(ecg_sleepnet.Classifier("kan", 0.2), 1, 192)
    for layer, limit in zip(params.values(), (0.15, 0.25, 0.40), strict=True):
        assert_uniform_within(layer["base"], limit, 0.01)
        assert np.std(layer["spline"] / layer["base"]) == pytest.approx(0.1, rel=0.08)
        assert not np.any(layer["bias"])


def test_the_public_kan_starts_at_pytorchs_scale():
    params = jax.jit(KAN(64).init)(KEY, np.zeros((1, 192), "f4"))["params"]
    assert_uniform_within(params["base"], 0.072, 0.0006)
    assert np.std(params["spline"]) == pytest.approx(0.0072, rel=0.02)
