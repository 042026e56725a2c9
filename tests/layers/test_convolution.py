import flax.linen as nn
import jax
import numpy as np
import pytest

from sleepjax.layers.basic import max_pool
from sleepjax.layers.convolution import three_by_three


def assert_same_value_and_gradients(ours, theirs, *inputs):
    found = [
        jax.jit(jax.value_and_grad(lambda xs, f=f: jax.numpy.sin(f(*xs)).sum()))(inputs)
        for f in (ours, theirs)
    ]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-4, rtol=1e-4), *found)


@pytest.mark.parametrize("shape", [(2, 5, 7, 3), (1, 1, 4, 1)])
def test_the_written_gradient_equals_xlas(shape):
    def plain(x, kernel):
        layout = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(x, kernel, (1, 1), "SAME", dimension_numbers=layout)

    rng = np.random.default_rng(0)
    inputs = (rng.standard_normal(s, np.float32) for s in (shape, (3, 3, shape[-1], 4)))
    assert_same_value_and_gradients(three_by_three, plain, *inputs)


def test_pooling_equals_flaxs():
    x = np.random.default_rng(0).standard_normal((2, 5, 7, 3), np.float32)
    assert_same_value_and_gradients(
        lambda x: max_pool(x, 2, 3), lambda x: nn.max_pool(x, (2, 3), (2, 3)), x
    )
