"""KAleep-Net (Akbar et al., 2025): Conv-KAN branches, a BiLSTM and flash attention."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from sleepjax.core.errors import check_choice
from sleepjax.layers import KAN, BiLSTM, TanhKAN, flash_attention
from sleepjax.layers.basic import conv, dense, max_pool
from sleepjax.layers.noise import Dropout
from sleepjax.models.network import Network, Signals, StageHead, Task, Vectors


class Encoder(nn.Module):
    fine_widths: tuple[int, ...]
    coarse_widths: tuple[int, ...]
    kernels: tuple[int, int]
    pools: tuple[int, int]
    basis: str
    grid_intervals: int
    residual: bool
    lstm_width: int
    lstm_layers: int
    attention_block: int
    conv_dropout: float
    lstm_dropout: float

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        fine = self._branch(x, self.fine_widths, self.kernels[0], train)
        coarse = self._branch(x, self.coarse_widths, self.kernels[1], train)
        x = jnp.concatenate([fine, coarse], axis=-1)
        for _ in range(self.lstm_layers):
            x = Dropout(self.lstm_dropout)(BiLSTM(self.lstm_width)(x), train)
        width = x.shape[-1]
        q, k = dense(x, width, name="query"), dense(x, width, name="key")
        # The mean over time commutes with the value and output layers, so it is taken first.
        pooled = flash_attention(q, k, x, self.attention_block).mean(axis=1)
        return dense(dense(pooled, width, name="value"), width, name="output")

    def _branch(self, x: Array, widths: tuple[int, ...], kernel: int, train: bool) -> Array:
        for i, width in enumerate(widths):
            x = nn.relu(conv(x, width, (kernel,)))
            kan = KAN(width, self.grid_intervals) if self.basis == "spline" else TanhKAN(width)
            x = x + kan(x) if self.residual else kan(x)
            if i == 0:
                x = Dropout(self.conv_dropout)(max_pool(x, self.pools[0]), train)
        return max_pool(x, self.pools[1])


def build(task: Task, head_dropout: float, **sizes: Any) -> Network:
    check_choice("model.basis", sizes["basis"], ("spline", "tanh"))
    return Network({"raw": Encoder(**sizes)}, StageHead(head_dropout))
