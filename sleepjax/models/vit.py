"""The multitask vision transformer (ViT): sleep stages and apnea from pulse and breathing.

Kazemi et al., "Multimodal Sleep Stage and Sleep Apnea Classification Using Vision Transformer: A
Multitask Explainable Learning Approach", IEEE Engineering in Medicine and Biology Conference
(EMBC), 2025.

The model classifies one 30 s epoch of four channels: pulse (PPG), airflow, and the effort of the
chest and of the abdomen. It needs no EEG. The gates g implement stochastic depth.

The default config has 2,030,345 parameters. Shapes are time × features, without the batch axis:

    four channels at 64 Hz                                      1920 × 4
    cut into patches of 20 samples                                96 × 80
    dense                                                         96 × 256
    prepend a class token, add learned positions                  97 × 256
    6 × transformer block                                         97 × 256
      x ← x + g · attention(LayerNorm(x)), 6 heads
      x ← x + g · feed-forward(LayerNorm(x)), width 128
    take the class token, LayerNorm                                    256
    dense, GELU                                                        128
     ├─► dense                                                           5   stage logits
     └─► dense                                                           4   apnea logits

Differences from the paper and its released code:

- The released code lacks the multitask model, so the heads are our choice. So are the apnea
  classes: none, hypopnea, obstructive and central.
- The input is 1920 × 4, as the authors describe it. Their script reads arrays of 2000 × 5.

docs/models/vit.md lists the differences in preprocessing and training.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from sleepjax.core.labels import STAGES
from sleepjax.layers.attention import join_heads, split_heads
from sleepjax.layers.basic import dense, gelu
from sleepjax.models.network import Network, Outputs, Signals, Task, Vectors


def _project(x: Array, features: int, keras_shape: tuple[int, ...], use_bias: bool) -> Array:
    """Applies a dense layer that starts like a Keras 2 kernel with the three axes `keras_shape`.

    Keras 2 counts the fans of every such kernel as those of a convolution, even in attention. For
    the shape (a, b, c), the weights are uniform within ±√(6 / (a · (b + c))).
    """

    def start(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        return nn.initializers.glorot_uniform()(key, keras_shape, dtype).reshape(shape)

    return dense(x, features, keras=True, use_bias=use_bias, kernel_init=start)


class Block(nn.Module):
    """A pre-norm transformer block with stochastic depth.

    In training, each of its two residual terms is kept with the probability `survival`. The
    attention weights, [epochs, heads, tokens, tokens], are stored as the Flax intermediate
    "attention", which `explain` plots.
    """

    heads: int
    hidden_width: int
    survival: float

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        width, normed = x.shape[-1], nn.LayerNorm(1e-3)(x)
        head_width = width // self.heads  # The heads need not divide the width.
        inner, into_heads = self.heads * head_width, (width, self.heads, head_width)
        projections = (_project(normed, inner, into_heads, use_bias=False) for _ in range(3))
        q, k, v = (split_heads(projection, self.heads) for projection in projections)
        weights = nn.softmax((q @ k.swapaxes(1, 2)).astype(jnp.float32) * q.shape[-1] ** -0.5)
        self.sow("intermediates", "attention", weights.reshape(len(x), -1, *weights.shape[1:]))
        attended = join_heads(weights.astype(v.dtype) @ v, self.heads)
        out_of_heads = self.heads, head_width, width
        x += self._gate(train) * _project(attended, width, out_of_heads, use_bias=False)
        hidden = gelu(dense(nn.LayerNorm(1e-3)(x), self.hidden_width, keras=True))
        return x + self._gate(train) * dense(hidden, width, keras=True)

    def _gate(self, train: bool) -> Array | float:
        """Returns the factor on a residual term that implements stochastic depth.

        In training it is 0 or 1, drawn once for the whole batch. Otherwise it is the survival
        probability.
        """
        if train and self.survival < 1:
            return jax.random.bernoulli(self.make_rng("dropout"), self.survival)
        return self.survival


class Encoder(nn.Module):
    """A vision transformer on patches of a signal, which returns the class token of each epoch.

    The attributes are documented in `build`.
    """

    patch: int
    width: int
    blocks: int
    heads: int
    hidden_width: int
    last_survival: float

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        count, start = x.shape[1] // self.patch, nn.initializers.glorot_uniform()
        patches = x[:, : count * self.patch].reshape(len(x), count, -1)
        x = _project(patches, self.width, (self.patch, x.shape[-1], self.width), use_bias=True)
        token = self.param("class_token", start, (1, self.width))
        x = jnp.concatenate([jnp.broadcast_to(token, (len(x), 1, self.width)), x], axis=1)
        x += self.param("positions", start, (count + 1, self.width))
        for i in range(self.blocks):
            survival = 1 - (1 - self.last_survival) * i / max(self.blocks - 1, 1)
            x = Block(self.heads, self.hidden_width, survival)(x, train)
        return nn.LayerNorm(1e-3)(x[:, 0])


class Heads(nn.Module):
    """A shared hidden layer, followed by linear classifiers for the sleep stage and for apnea."""

    width: int
    apnea_classes: int

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Outputs:
        x = gelu(dense(x, self.width, keras=True, name="shared"))
        classes = {"stage": len(STAGES), "apnea": self.apnea_classes}
        return {head: dense(x, count, keras=True, name=head) for head, count in classes.items()}


def build(task: Task, shared_width: int, **sizes: Any) -> Network:
    """Builds the multitask ViT from the fields of `config.model`.

    `task` supplies the number of apnea classes.

    Args:
        patch: The number of samples in a patch.
        width: The number of features of a token.
        blocks: The number of transformer blocks.
        heads: The number of attention heads.
        hidden_width: The number of hidden units in the feed-forward layers.
        last_survival: The probability that stochastic depth keeps the last block in training.
        shared_width: The number of units in the hidden layer that both heads share.

    Returns:
        A `Network` with the heads "stage" and "apnea".
    """
    return Network({"patches": Encoder(**sizes)}, Heads(shared_width, task.apnea_classes))
