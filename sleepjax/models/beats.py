"""The branch that `signal.beat_intervals` adds to any model."""

import flax.linen as nn
import jax.numpy as jnp

from sleepjax.core.labels import EPOCH_S
from sleepjax.layers.basic import conv, dense
from sleepjax.models.network import Signals, Vectors

POINTS = 4 * EPOCH_S
TYPICAL_SWING = 0.05  # Of a log interval.


class BeatBranch(nn.Module):
    """A small CNN on the log interval at 4 Hz, centred by epoch. Sizes go through a logarithm."""

    width: int = 16

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        points = min(POINTS, x.shape[1])
        x = x[:, : x.shape[1] // points * points].reshape(len(x), points, -1)
        x = x.mean(-1, keepdims=True) / TYPICAL_SWING
        level = x.mean(1)  # Against the night's median.
        x = conv(x - level[:, None], self.width, (16,), strides=2, use_bias=False)
        sizes = jnp.log(jnp.abs(x).mean(1) + 0.01)
        x = nn.relu(conv(jnp.arcsinh(4 * x), self.width, (5,), strides=3))
        joined = jnp.concatenate([sizes, x.mean(1), level], axis=-1)
        return nn.gelu(dense(joined, 2 * self.width))
