import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sleepjax.layers.attention import mean_attention
from sleepjax.layers.conv_block import conv_block


class Ours(nn.Module):
    size: tuple
    pool: tuple

    @nn.compact
    def __call__(self, x, train):
        return conv_block(x, 6, self.size, train, padding=1, pool=self.pool)


class Flax(Ours):
    @nn.compact
    def __call__(self, x, train):
        x = nn.relu(nn.BatchNorm(not train, momentum=0.9)(nn.Conv(6, self.size, padding=1)(x)))
        return nn.max_pool(x, self.pool, self.pool) if self.pool else x


@pytest.mark.parametrize("train", [True, False])
@pytest.mark.parametrize(
    ("space", "size", "pool"), [((7, 9), (3, 3), (2, 2)), ((5, 4), (3, 3), ()), ((23,), (4,), (4,))]
)
@pytest.mark.usefixtures("every_tuning")
def test_the_block_is_flaxs_four_layers_in_values_statistics_and_gradients(
    space, size, pool, train
):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, *space, 2)).astype("f4")
    shapes = jax.eval_shape(lambda: Flax(size, pool).init(jax.random.key(0), x, False))
    variables = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype("f4"), shapes)
    variables["batch_stats"]["BatchNorm_0"]["var"] **= 2
    assert np.ptp(np.sign(variables["params"]["BatchNorm_0"]["scale"])) == 2

    def run(kind):
        def loss(params, x):
            y, stats = kind(size, pool).apply(
                variables | {"params": params}, x, train, mutable="batch_stats"
            )
            return jnp.sum(jnp.sin(y)), (y, stats)

        return jax.tree.leaves(
            jax.jit(jax.grad(loss, (0, 1), has_aux=True))(variables["params"], x)
        )

    for ours, theirs in zip(run(Ours), run(Flax), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("block", [5, 7, 50])
def test_mean_attention_is_the_mean_of_dense_attention(block):
    q, k, v = np.random.default_rng(0).normal(size=(3, 2, 20, 4)).astype("f4")
    dense = jax.nn.softmax(q @ k.swapaxes(1, 2) / 2) @ v
    np.testing.assert_allclose(mean_attention(q, k, v, block), dense.mean(1), atol=1e-5)
