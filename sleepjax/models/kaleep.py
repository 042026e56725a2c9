"""KAleep-Net: convolutions with Kolmogorov-Arnold (KAN) layers, a BiLSTM and flash attention.

Akbar et al., "KAleep-Net: A Kolmogorov-Arnold Flash Attention Network for Sleep Stage
Classification Using Single-Channel EEG with Explainability", IEEE Transactions on Neural Systems
and Rehabilitation Engineering 33, 3685-3696, 2025.

The model classifies one 30 s epoch of one EEG channel. Two branches with different kernel sizes
extract features. They consist of units that compute z = ReLU(conv(x)), and then z + KAN(z).

The default config has 1,508,357 parameters. Shapes are time × features, without the batch axis:

                             EEG at 100 Hz   3000 × 1
                      ┌────────────┴──────────────────────┐
    fine branch, kernel 3                 coarse branch, kernel 5
      conv-KAN unit         3000 × 64       conv-KAN unit         3000 × 32
      max-pool 2, dropout   1500 × 64       max-pool 2, dropout   1500 × 32
      2 conv-KAN units      1500 × 128      2 conv-KAN units      1500 × 64
      max-pool 2             750 × 128      max-pool 2             750 × 64
                      └────────────┬──────────────────────┘
                      concatenate                          750 × 192
                      2 × (BiLSTM, dropout)                750 × 256
                      attention with one head              750 × 256
                      mean over time                             256
                      dropout, dense                               5   stage logits

Differences from the paper and its released code:

- A KAN edge is a learned B-spline. The released code, which produced the paper's results, uses a
  sum of tanh functions (`model.basis=tanh`).
- The KAN layer is residual, as in the released code. In the paper it is not
  (`model.residual=false`).
- The LSTM has one bias for each gate, where PyTorch has two.

docs/models/kaleep.md lists the differences in preprocessing and training.
"""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from sleepjax.core.errors import check_choice
from sleepjax.layers import KAN, BiLSTM, TanhKAN
from sleepjax.layers.attention import mean_attention
from sleepjax.layers.basic import conv, dense, max_pool
from sleepjax.layers.noise import Dropout
from sleepjax.models.network import Network, Signals, StageHead, Task, Vectors

# The values of `model.without`, for ablations.
PARTS = ("nothing", "fine", "coarse", "kan", "lstm", "attention")


class Encoder(nn.Module):
    """KAleep-Net's encoder: two conv-KAN branches, a BiLSTM, attention and a mean over time.

    It maps each epoch to one feature vector. The attributes are documented in `build`.
    """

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
    without: str = "nothing"

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        branches = {"fine": self.fine_widths, "coarse": self.coarse_widths}
        outputs = [
            self._branch(x, widths, kernel, train)
            for (name, widths), kernel in zip(branches.items(), self.kernels, strict=True)
            if name != self.without
        ]
        x = jnp.concatenate(outputs, axis=-1)
        for _ in range(0 if self.without == "lstm" else self.lstm_layers):
            x = Dropout(self.lstm_dropout)(BiLSTM(self.lstm_width, fast_gradient=True)(x), train)
        if self.without == "attention":
            return x.mean(axis=1)
        width = x.shape[-1]
        q, k = dense(x, width, name="query"), dense(x, width, name="key")
        # The mean over time commutes with the value and output layers, so it is taken first.
        pooled = mean_attention(q, k, x, self.attention_block)
        return dense(dense(pooled, width, name="value"), width, name="output")

    def _branch(self, x: Array, widths: tuple[int, ...], kernel: int, train: bool) -> Array:
        """Applies one of KAleep-Net's two CNN branches, with one unit for each of the `widths`.

        A unit is a convolution and a ReLU, followed by a Kolmogorov-Arnold (KAN) layer. Max-pooling
        follows the first and the last unit.
        """
        for i, width in enumerate(widths):
            x = nn.relu(conv(x, width, (kernel,)))
            if self.without != "kan":
                kan = self._kan(width)
                x = x + kan(x) if self.residual else kan(x)
            if i == 0:
                x = Dropout(self.conv_dropout)(max_pool(x, self.pools[0]), train)
        return max_pool(x, self.pools[1])

    def _kan(self, width: int) -> nn.Module:
        if self.basis == "tanh":
            return TanhKAN(width, fast_gradient=True)
        return KAN(width, self.grid_intervals, fast_gradient=True)


def build(task: Task, head_dropout: float, **sizes: Any) -> Network:
    """Builds KAleep-Net from the fields of `config.model`.

    This model does not use `task`.

    Args:
        fine_widths: The number of channels of each conv-KAN unit in the fine branch.
        coarse_widths: The number of channels of each conv-KAN unit in the coarse branch.
        kernels: The kernel sizes of the fine and of the coarse branch, in samples.
        pools: The sizes of the max-pooling after the first and after the last unit of a branch.
        basis: The basis functions of the KAN layers: `spline`, or `tanh` as in the released code.
        grid_intervals: The number of intervals in the grid of each spline.
        residual: Whether to add each KAN layer's output to its input, as the released code does.
        lstm_width: The number of hidden units in each direction of a BiLSTM layer.
        lstm_layers: The number of BiLSTM layers.
        attention_block: The block size of attention. It affects speed and memory, not the result.
        conv_dropout: The dropout rate after the first max-pooling.
        lstm_dropout: The dropout rate after each BiLSTM layer.
        head_dropout: The dropout rate before the classifier.
        without: A part to remove for an ablation: `fine`, `coarse`, `kan`, `lstm` or `attention`.

    Returns:
        A `Network` with a "stage" head.
    """
    check_choice("model.without", sizes.get("without", PARTS[0]), PARTS)
    check_choice("model.basis", sizes["basis"], ("spline", "tanh"))
    return Network({"raw": Encoder(**sizes)}, StageHead(head_dropout))
