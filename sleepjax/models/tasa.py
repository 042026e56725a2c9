"""TASA: a transformer with sliding-window attention that also predicts stage transitions.

"TASA: Transition-Aware Sparse Attention for Parameter-Efficient Sleep Stage Classification", 2025.
The source is the released code and its description, which do not name the authors.

The model classifies one 30 s epoch of two EEG channels and one EOG channel. A second head predicts
whether the next epoch has a different stage. There is no positional encoding.

The default config has 213,894 parameters. Shapes are time × features, without the batch axis.
"conv k" is a convolution with kernel size k.

    EEG, EEG and EOG at 100 Hz                                  3000 × 3
    conv 15 with stride 2, batch norm, ReLU                     1500 × 32
    conv 3 with stride 2, batch norm, ReLU                       750 × 64
    4 × transformer block                                        750 × 64
      x ← LayerNorm(x + attention over ±64 tokens, 4 heads)
      x ← LayerNorm(x + feed-forward of width 256)
    mean over time                                                     64
     ├─► dense 64, ReLU, dense                                          5   stage logits
     └─► dense 32, ReLU, dense                                          1   transition logit

The network is that of the released code, with these differences:

- Only the scores inside the attention window are computed. The released code computes all 750 × 750
  scores and then masks them, which gives the same result.
- The hidden layers of the heads scale with `model.width`. The released code fixes them at 64 and 32
  units (`model.fixed_heads=true`).

docs/models/tasa.md lists the differences in preprocessing and training.
"""

from typing import Any

import flax.linen as nn
from jaxtyping import Array, Float

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.labels import STAGES
from sleepjax.layers import window_attention
from sleepjax.layers.attention import join_heads, split_heads
from sleepjax.layers.basic import batch_norm, conv, dense
from sleepjax.models.network import Network, Outputs, Signals, Task, Vectors, binary_logits

RELEASED_HEAD_WIDTH = 64


class Block(nn.Module):
    """A post-norm transformer block whose attention sees `window` tokens on either side.

    Its input and output are the tokens of all epochs as one matrix, [epochs · tokens, width].
    """

    heads: int
    window: int
    hidden_width: int
    dropout: float

    @nn.compact
    def __call__(self, x: Float[Array, "epochs*tokens width"], epochs: int, train: bool) -> Array:
        width, norm = x.shape[-1], nn.LayerNorm(1e-5)  # Used twice, as in the released code.
        q, k, v = (
            split_heads(dense(x, width, name=name).reshape(epochs, -1, width), self.heads)
            for name in ("query", "key", "value")
        )
        key = self.make_rng("dropout") if train else None
        attended = window_attention(
            q, k, v, self.window, dropout=self.dropout, key=key, fast_gradient=True
        )
        attended = join_heads(attended, self.heads).reshape(x.shape)
        x = norm(x + dense(attended, width, name="output"))
        return norm(x + dense(nn.relu(dense(x, self.hidden_width)), width))


class Encoder(nn.Module):
    """TASA's encoder: two strided convolutions, transformer blocks and a mean over time.

    It maps each epoch to one feature vector. The attributes are documented in `build`.
    """

    width: int
    strides: tuple[int, int]
    blocks: int
    heads: int
    window: int
    hidden_width: int
    dropout: float

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        embedding = zip((self.width // 2, self.width), (15, 3), self.strides, strict=True)
        for width, kernel, stride in embedding:
            x = conv(x, width, (kernel,), fixed_bias=train, strides=stride, padding=kernel // 2)
            x = nn.relu(batch_norm(x, train))
        # The tokens form one matrix. With three axes, a TPU would pad the batch to its 128 lanes.
        tokens = x.reshape(-1, self.width)
        for _ in range(self.blocks):
            block = Block(self.heads, self.window, self.hidden_width, self.dropout)
            tokens = block(tokens, len(x), train)
        return tokens.reshape(x.shape).mean(axis=1)


class Heads(nn.Module):
    """Two small MLPs, which predict an epoch's stage and whether the next epoch's stage differs."""

    width: int

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Outputs:
        stage = dense(nn.relu(dense(x, self.width)), len(STAGES))
        transition = dense(nn.relu(dense(x, self.width // 2)), 1)
        return {"stage": stage, "transition": binary_logits(transition)}


def build(task: Task, fixed_heads: bool = False, **sizes: Any) -> Network:
    """Builds TASA from the fields of `config.model`.

    This model does not use `task`.

    Args:
        width: The number of features of a token. It must be a multiple of `heads`.
        strides: The strides of the two convolutions that turn the signal into tokens.
        blocks: The number of transformer blocks.
        heads: The number of attention heads.
        window: How many tokens each token attends to on either side.
        hidden_width: The number of hidden units in the feed-forward layers.
        dropout: The dropout rate of the attention weights.
        fixed_heads: Gives the heads 64 and 32 hidden units at any width, as the released code does.

    Returns:
        A `Network` with the heads "stage" and "transition".
    """
    if sizes["width"] % sizes["heads"]:
        raise SleepjaxError("model.width must be a multiple of model.heads. Change one of them.")
    heads = Heads(RELEASED_HEAD_WIDTH if fixed_heads else sizes["width"])
    return Network({"raw": Encoder(**sizes)}, heads)
