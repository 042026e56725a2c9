"""Context layers, which mix the features of neighbouring epochs. `model.context` selects one.

Each maps [batch, sequence, inputs] to [batch, sequence, features]. Epochs that are not `valid`,
such as padding and gaps, do not affect the other epochs.
"""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sleepjax.core.registry import Registry
from sleepjax.layers.basic import dense
from sleepjax.layers.noise import Dropout
from sleepjax.layers.recurrent import BiLSTM
from sleepjax.layers.tcn import TCN

Features = Float[Array, "batch sequence features"]
Mask = Bool[Array, "batch sequence"]


class RecurrentContext(nn.Module):
    """Mixes the features of neighbouring epochs with residual bidirectional LSTM layers.

    A dense layer first projects the input. Each layer then computes

        x ← x + dropout(BiLSTM(LayerNorm(x)))

    Attributes:
        features: The number of output features. An odd number is rounded down to an even one.
        layers: The number of BiLSTM layers.
        dropout: The dropout rate after each BiLSTM.
    """

    features: int
    layers: int
    dropout: float

    @nn.compact
    def __call__(self, x: Features, valid: Mask, train: bool) -> Features:
        x = dense(x, self.features // 2 * 2)
        for _ in range(self.layers):
            mixed = BiLSTM(self.features // 2, fast_gradient=True)(nn.LayerNorm()(x), valid)
            x += Dropout(self.dropout)(mixed, train)
        return x


class AttentionContext(nn.Module):
    """Mixes the features of neighbouring epochs with pre-norm transformer blocks.

    A dense layer first projects the input. Each block then computes

        x ← x + dropout(attention(LayerNorm(x)))
        x ← x + dropout(feed_forward(LayerNorm(x)))

    There is no positional encoding. Instead, head h = 0, 1, ... subtracts 0.4^h · |i - j| from the
    score between epochs i and j, so some heads look at close neighbours and others look far.

    Attributes:
        features: The number of output features.
        layers: The number of transformer blocks.
        dropout: The dropout rate after the attention and after the feed-forward layers.
        heads: The number of attention heads.
        causal: Whether an epoch attends only to itself and to earlier epochs.
    """

    features: int
    layers: int
    dropout: float
    heads: int = 4
    causal: bool = False

    @nn.compact
    def __call__(self, x: Features, valid: Mask, train: bool) -> Features:
        x, time = dense(x, self.features), jnp.arange(x.shape[1])
        fading = -jnp.abs(time - time[:, None]) * 0.4 ** jnp.arange(self.heads)[:, None, None]
        if self.causal:
            fading = jnp.where(time <= time[:, None], fading, -1e9)
        bias = jnp.where(valid[:, None, None], fading, -1e9)
        for _ in range(self.layers):
            projected = dense(nn.LayerNorm()(x), 3 * self.heads * -(-self.features // self.heads))
            q, k, v = jnp.unstack(projected.reshape(*valid.shape, 3, self.heads, -1), axis=2)
            weights = nn.softmax(jnp.einsum("bqhd,bkhd->bhqk", q, k) * q.shape[-1] ** -0.5 + bias)
            mixed = jnp.einsum("bhqk,bkhd->bqhd", weights.astype(v.dtype), v)
            x += Dropout(self.dropout)(dense(mixed.reshape(*valid.shape, -1), self.features), train)
            hidden = nn.gelu(dense(nn.LayerNorm()(x), 2 * self.features))
            x += Dropout(self.dropout)(dense(hidden, self.features), train)
        return x


def _stack_of(layer: Callable[..., nn.Module]) -> Callable[..., nn.Module]:
    """Returns the function of a context whose class takes a width, layers and a dropout rate."""
    return lambda width, *, context_layers, context_dropout: layer(
        width, context_layers, context_dropout
    )


CONTEXTS = Registry(
    "context",
    {
        "tcn": _stack_of(TCN),
        "bilstm": _stack_of(RecurrentContext),
        "attention": _stack_of(AttentionContext),
        "causal": _stack_of(functools.partial(AttentionContext, causal=True)),
    },
    reserved=("none",),
)


def register_context(name: str, build: Callable[..., nn.Module]) -> None:
    """Registers a module that mixes neighbouring epochs, so that `model.context` can select it.

    To train or score with it in another process, name the registering module with `--import`.

    Args:
        name: The name to use in a config. It must differ from the names of the built-in contexts.
        build: A function of `model.context_width` that returns a Flax module. The module is called
            with `(features, valid, train)`, and maps [batch, sequence, inputs] to [batch, sequence,
            outputs]. The features of an epoch that is not `valid` are zero. The function's
            keyword-only parameters become the config fields `model.context_options.NAME`.

    Returns:
        None.

    Example:
        >>> class Neighbours(nn.Module):
        ...     width: int
        ...     reach: int
        ...     @nn.compact
        ...     def __call__(self, features, valid, train):
        ...         return nn.Conv(self.width, (2 * self.reach + 1,))(features)
        >>> sleepjax.register_context("near", lambda width, *, reach=2: Neighbours(width, reach))
    """
    CONTEXTS.add(name, build)
