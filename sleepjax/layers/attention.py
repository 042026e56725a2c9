"""Attention that never holds the whole score matrix: global by blocks, or within a window."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepjax.layers import noise

_HIDDEN = -1e30


def _blocks(x: Array, size: int, before: int = 0, after: int = 0) -> Array:
    """[batch, length, width] as [blocks, batch, size, width], filled up with zeros."""
    padded = jnp.pad(x, [(0, 0), (before, after + -x.shape[1] % size), (0, 0)])
    return padded.reshape(len(x), -1, size, x.shape[-1]).swapaxes(0, 1)


def _joined(blocks: Array, length: int) -> Array:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1, blocks.shape[-1])[:, :length]


def _scores(q: Array, k: Array, first: Array, length: int) -> Array:
    """Against one block of keys, which starts at `first` and may run past the end."""
    scores = jnp.einsum("bqd,bkd->bqk", q, k).astype(jnp.float32)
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

    column = jnp.zeros((*q.shape[:2], 1))
    start = (column + _HIDDEN, column, jnp.zeros((*q.shape[:2], v.shape[-1])))
    keys = (jnp.arange(0, k.shape[1], block), _blocks(k, block), _blocks(v, block))
    (peak, total, weighted), _ = jax.lax.scan(absorb, start, keys)
    out = (weighted / total).astype(v.dtype)
    return out, (q, k, v, out, peak + jnp.log(total))


def _flash_backward(block: int, saved: tuple[Array, ...], dout: Array) -> tuple[Array, ...]:
    q, k, v, out, log_total = saved
    expected = jnp.sum(dout * out, -1, keepdims=True, dtype=jnp.float32)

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


def flash_attention(
    q: Float[Array, "batch queries width"],
    k: Float[Array, "batch keys width"],
    v: Float[Array, "batch keys values"],
    block: int = 128,
) -> Float[Array, "batch queries values"]:
    """Exact softmax attention, as a scan over blocks of keys with a running softmax.

    The backward pass computes each block's scores again, so memory is linear in the length.
    """
    return _flash(q * q.shape[-1] ** -0.5, k, v, min(block, k.shape[1]))


def window_attention(
    q: Float[Array, "batch length width"],
    k: Float[Array, "batch length width"],
    v: Float[Array, "batch length values"],
    window: int,
    *,
    block: int = 32,
    dropout: float = 0.0,
    key: Array | None = None,
) -> Float[Array, "batch length values"]:
    """Softmax attention over |i - j| ≤ window, as a scan over blocks of queries.

    Only the band is touched, so work and memory are linear in the length. With a `key`, the
    share `dropout` of the weights is dropped.
    """
    length, count = q.shape[1], -(-q.shape[1] // block)
    reach = -(-min(window, length) // block)  # In blocks, to either side.
    offsets = jnp.arange(-reach * block, (reach + 1) * block)
    in_window = jnp.abs(offsets - jnp.arange(block)[:, None]) <= window

    def bands(x: Array) -> Array:
        # Slicing inside the scan instead would make the gradient quadratic in the length.
        blocks = _blocks(x, block, reach * block, reach * block)
        return jnp.concatenate([blocks[i : i + count] for i in range(2 * reach + 1)], axis=2)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def attend(_: None, inputs: tuple[Array, ...]) -> tuple[None, Array]:
        number, q_block, k_band, v_band = inputs
        position = number * block + offsets
        visible = in_window & (position >= 0) & (position < length)
        scores = jnp.einsum("bqd,bkd->bqk", q_block, k_band).astype(jnp.float32)
        scores += jnp.where(visible, 0, _HIDDEN)
        weights = jnp.exp(scores - jax.lax.stop_gradient(scores.max(-1, keepdims=True)))
        total = weights.sum(-1, keepdims=True)
        if dropout and key is not None:
            weights = noise.dropout(weights, dropout, noise.next_seed(noise.seed_of(key), number))
        return None, ((weights.astype(v.dtype) @ v_band) / total).astype(v.dtype)

    inputs = (jnp.arange(count), _blocks(q * q.shape[-1] ** -0.5, block), bands(k), bands(v))
    return _joined(jax.lax.scan(attend, None, inputs)[1], length)


def split_heads(x: Float[Array, "batch length width"], heads: int) -> Array:
    """As [batch · heads, length, width / heads]."""
    return x.reshape(*x.shape[:2], heads, -1).swapaxes(1, 2).reshape(len(x) * heads, x.shape[1], -1)


def join_heads(x: Array, heads: int) -> Float[Array, "batch length width"]:
    return (
        x.reshape(-1, heads, *x.shape[1:]).swapaxes(1, 2).reshape(len(x) // heads, x.shape[1], -1)
    )
