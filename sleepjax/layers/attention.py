"""Attention that never holds the whole score matrix: global by blocks, or within a window."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepjax.layers import noise
from sleepjax.layers.precision import compute_dtype, sum_dtype, widened

_HIDDEN = -1e30


def _blocks(x: Array, size: int) -> Array:
    """[batch, length, width] as [blocks, batch, size, width], filled up with zeros."""
    padded = jnp.pad(x, [(0, 0), (0, -x.shape[1] % size), (0, 0)])
    return padded.reshape(len(x), -1, size, x.shape[-1]).swapaxes(0, 1)


def _joined(blocks: Array, length: int) -> Array:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1, blocks.shape[-1])[:, :length]


def _scores(q: Array, k: Array, first: Array, length: int) -> Array:
    """Against one block of keys, which starts at `first` and may run past the end."""
    scores = widened(jnp.einsum("bqd,bkd->bqk", q, k))
    if length % k.shape[1] == 0:
        return scores
    return jnp.where(first + jnp.arange(k.shape[1]) < length, scores, _HIDDEN)


def _flash_forward(q: Array, k: Array, v: Array, block: int) -> tuple[Array, tuple[Array, ...]]:
    def absorb(running: tuple, keys: tuple) -> tuple[tuple, None]:
        peak, total, weighted = running
        first, k_block, v_block = keys
        scores = _scores(q, k_block, first, k.shape[1])
        new_peak = jnp.maximum(peak, scores.max(-1, keepdims=True))
        weights, fade = jnp.exp(scores - new_peak), jnp.exp(peak - new_peak)
        total = fade * total + weights.sum(-1, keepdims=True)
        return (new_peak, total, fade * weighted + weights.astype(v.dtype) @ v_block), None

    column = jnp.zeros((*q.shape[:2], 1), sum_dtype(q.dtype))
    start = (column + _HIDDEN, column, jnp.zeros((*q.shape[:2], v.shape[-1]), column.dtype))
    keys = (jnp.arange(0, k.shape[1], block), _blocks(k, block), _blocks(v, block))
    (peak, total, weighted), _ = jax.lax.scan(absorb, start, keys)
    out = (weighted / total).astype(v.dtype)
    return out, (q, k, v, out, peak + jnp.log(total))


def _flash_backward(block: int, saved: tuple[Array, ...], dout: Array) -> tuple[Array, ...]:
    q, k, v, out, log_total = saved
    expected = jnp.sum(dout * out, -1, keepdims=True, dtype=log_total.dtype)

    def one_block(dq: Array, keys: tuple) -> tuple[Array, tuple]:
        first, k_block, v_block = keys
        weights = jnp.exp(_scores(q, k_block, first, k.shape[1]) - log_total)
        dscores = (weights * (jnp.einsum("bqd,bkd->bqk", dout, v_block) - expected)).astype(q.dtype)
        dk = jnp.einsum("bqk,bqd->bkd", dscores, q)
        dv = jnp.einsum("bqk,bqd->bkd", weights.astype(v.dtype), dout)
        return dq + dscores @ k_block, (dk, dv)

    keys = (jnp.arange(0, k.shape[1], block), _blocks(k, block), _blocks(v, block))
    dq, (dk, dv) = jax.lax.scan(one_block, jnp.zeros_like(q), keys)
    return dq, _joined(dk, k.shape[1]), _joined(dv, k.shape[1])


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _flash(q: Array, k: Array, v: Array, block: int) -> Array:
    return _flash_forward(q, k, v, block)[0]


_flash.defvjp(_flash_forward, _flash_backward)


def _by_query_blocks(q: Array, k: Array, v: Array, block: int) -> Array:
    """The same attention, in a form that JAX can differentiate in linear memory."""

    @jax.checkpoint
    def attend(q_block: Array) -> Array:
        weights = jax.nn.softmax(widened(jnp.einsum("bqd,bkd->bqk", q_block, k)))
        return weights.astype(v.dtype) @ v

    return _joined(jax.lax.map(attend, _blocks(q, block)), q.shape[1])


def _scaled(q: Array, k: Array, v: Array) -> tuple[Array, ...]:
    """All in one type, with the queries divided by the root of their width."""
    dtype = compute_dtype(None, q, k, v)
    q, k, v = (jnp.asarray(x, dtype) for x in (q, k, v))
    return q * q.shape[-1] ** -0.5, k, v


def flash_attention(
    q: Float[Array, "batch queries width"],
    k: Float[Array, "batch keys width"],
    v: Float[Array, "batch keys values"],
    block: int = 128,
    *,
    fast_gradient: bool = False,
) -> Float[Array, "batch queries values"]:
    """Exact softmax attention, block by block (Dao et al., 2022).

    The backward pass computes each block's scores again, so memory is linear in the length.

    Args:
        q: The queries, [batch, queries, width].
        k: The keys, [batch, keys, width].
        v: The values, [batch, keys, values].
        block: The steps in a block. It changes speed and memory, not the result.
        fast_gradient: Takes a hand-written gradient, which trains faster but has no forward
            mode: `jax.jvp`, `jax.jacfwd` and `jax.hessian` then fail.

    Example:
        >>> q = k = v = jnp.ones((2, 100, 16))
        >>> layers.flash_attention(q, k, v, block=32).shape
        (2, 100, 16)
    """
    q, k, v = _scaled(q, k, v)
    attend = _flash if fast_gradient else _by_query_blocks
    return attend(q, k, v, min(block, k.shape[1]))


def mean_attention(
    q: Float[Array, "batch queries width"],
    k: Float[Array, "batch keys width"],
    v: Float[Array, "batch keys values"],
    block: int,
) -> Float[Array, "batch values"]:
    """The mean of `flash_attention` over the queries, taken before the weights meet the values."""
    q, k, v = _scaled(q, k, v)
    block = min(block, q.shape[1])

    @jax.checkpoint
    def summed(queries: tuple[Array, Array]) -> Array:
        q_block, shares = queries
        return shares[0].mT @ jax.nn.softmax(widened(jnp.einsum("bqd,bkd->bqk", q_block, k)))

    shares = jnp.full((1, q.shape[1], 1), 1 / q.shape[1])  # Zero where the last block is filled up.
    weights = jax.lax.map(summed, (_blocks(q, block), _blocks(shares, block))).sum(0)
    return (weights.astype(v.dtype) @ v)[:, 0]


class _Band(NamedTuple):
    """The keys that a block of queries can see, out of keys padded by `window` on either side."""

    length: int
    window: int
    block: int
    dropout: float

    def pad(self, x: Array) -> Array:
        return jnp.pad(x, [(0, 0), (self.window, self.window + -self.length % self.block), (0, 0)])

    def of(self, padded: Array, first: Array) -> Array:
        size = self.block + 2 * self.window
        return jax.lax.dynamic_slice_in_dim(padded, first, size, 1, allow_negative_indices=False)

    def scores(self, q_block: Array, k_band: Array, first: Array) -> Array:
        offsets = jnp.arange(-self.window, self.window + self.block)
        visible = jnp.abs(offsets - jnp.arange(self.block)[:, None]) <= self.window
        visible &= (first + offsets >= 0) & (first + offsets < self.length)
        scores = widened(jnp.einsum("bqd,bkd->bqk", q_block, k_band))
        return scores + jnp.where(visible, 0, _HIDDEN)

    def thin(self, x: Array, seed: Array, first: Array) -> Array:
        return noise.dropout(x, self.dropout, noise.next_seed(seed, first)) if self.dropout else x

    @property
    def firsts(self) -> Array:
        return jnp.arange(0, self.length, self.block)


def _window_forward(band: _Band, q: Array, k: Array, v: Array, seed: Array) -> tuple[Array, tuple]:
    q, k, v = _blocks(q, band.block), band.pad(k), band.pad(v)

    def attend(_: None, queries: tuple) -> tuple[None, tuple]:
        first, q_block = queries
        scores = band.scores(q_block, band.of(k, first), first)
        peak = scores.max(-1, keepdims=True)
        weights = jnp.exp(scores - peak)
        total = weights.sum(-1, keepdims=True)
        out = band.thin(weights, seed, first).astype(v.dtype) @ band.of(v, first) / total
        return None, (out.astype(v.dtype), peak + jnp.log(total))

    out, log_total = jax.lax.scan(attend, None, (band.firsts, q))[1]
    return _joined(out, band.length), (q, k, v, seed, out, log_total)


def _window_backward(band: _Band, saved: tuple, dout: Array) -> tuple:
    q, k, v, seed, out, log_total = saved
    dout = _blocks(dout, band.block)
    expected = jnp.sum(dout * out, -1, keepdims=True, dtype=log_total.dtype)

    def one_block(open_: Array, queries: tuple) -> tuple[Array, tuple]:
        """`open_` has the gradients so far of the keys and values that this block sees."""
        first, q_block, dout, q_turned, dout_turned, expected, log_total = queries
        k_band = band.of(k, first)
        weights = jnp.exp(band.scores(q_block, k_band, first) - log_total)
        thinned = band.thin(weights, seed, first)
        dweights = jnp.einsum("bqd,bkd->bqk", dout, band.of(v, first))
        dscores = (thinned * dweights - weights * expected).astype(q.dtype)
        dkv = jnp.concatenate([q_turned @ dscores, dout_turned @ thinned.astype(v.dtype)], 1)
        done, rest = jnp.split(open_ + dkv, [band.block], axis=2)
        return jnp.pad(rest, [(0, 0), (0, 0), (0, band.block)]), (dscores @ k_band, done)

    # Time comes last in those gradients: on a CPU, a product that turns its left side is slow.
    zeros = jnp.zeros((len(k), k.shape[-1] + v.shape[-1], band.block + 2 * band.window), k.dtype)
    blocks = (band.firsts, q, dout, q.mT, dout.mT, expected, log_total)
    rest, (dq, done) = jax.lax.scan(one_block, zeros, blocks)
    dkv = jnp.concatenate([_joined(done.mT, k.shape[1]), rest.mT], 1)
    dkv = dkv[:, band.window :][:, : band.length]
    return _joined(dq, band.length), *jnp.split(dkv, [k.shape[-1]], axis=-1), None


_window = jax.custom_vjp(lambda band, q, k, v, seed: _window_forward(band, q, k, v, seed)[0], (0,))
_window.defvjp(_window_forward, _window_backward)


def _all_bands(band: _Band, q: Array, k: Array, v: Array, seed: Array) -> Array:
    """The same attention with every block at once, which JAX can differentiate in linear work."""
    k, v = band.pad(k), band.pad(v)

    def attend(first: Array, q_block: Array) -> Array:
        weights = jax.nn.softmax(band.scores(q_block, band.of(k, first), first))
        return band.thin(weights, seed, first).astype(v.dtype) @ band.of(v, first)

    return _joined(jax.vmap(attend)(band.firsts, _blocks(q, band.block)), band.length)


def window_attention(
    q: Float[Array, "batch length width"],
    k: Float[Array, "batch length width"],
    v: Float[Array, "batch length values"],
    window: int,
    *,
    block: int = 16,
    dropout: float = 0.0,
    key: Array | None = None,
    fast_gradient: bool = False,
) -> Float[Array, "batch length values"]:
    """Softmax attention over |i - j| ≤ window (Beltagy et al., 2020).

    Only the band is touched, so work and memory are linear in the length.

    Args:
        q: The queries, [batch, length, width].
        k: The keys, [batch, length, width].
        v: The values, [batch, length, values].
        window: How far a step sees to either side.
        block: The queries that share one band of keys. It changes the speed.
        dropout: The share of the weights that is dropped, if there is a `key`.
        key: A random key, in training.
        fast_gradient: Takes a hand-written gradient, which trains faster but has no forward
            mode: `jax.jvp`, `jax.jacfwd` and `jax.hessian` then fail.

    Example:
        >>> q = k = v = jnp.ones((2, 100, 16))
        >>> layers.window_attention(q, k, v, window=10).shape
        (2, 100, 16)
    """
    band = _Band(q.shape[1], min(window, q.shape[1]), block, 0 if key is None else dropout)
    seed = jnp.uint32(0) if key is None else noise.seed_of(key)
    q, k, v = _scaled(q, k, v)
    attend = _window if fast_gradient else _all_bands
    return attend(band, q, k, v, seed)


def split_heads(x: Float[Array, "batch length width"], heads: int) -> Array:
    """As [batch · heads, length, width / heads]."""
    return x.reshape(*x.shape[:2], heads, -1).swapaxes(1, 2).reshape(len(x) * heads, x.shape[1], -1)


def join_heads(x: Array, heads: int) -> Float[Array, "batch length width"]:
    return (
        x.reshape(-1, heads, *x.shape[1:]).swapaxes(1, 2).reshape(len(x) // heads, x.shape[1], -1)
    )
