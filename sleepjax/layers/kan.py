"""Kolmogorov-Arnold layers: a learned function on every edge from an input to an output."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepjax.layers.basic import on_cpu, torch_init

# On a CPU the expanded inputs are made in tiles that stay in the cache.
_TILE_ELEMENTS = 1 << 19
_Expansion = Callable[..., tuple[Array, Array]]


def _cubic(offset: Array) -> tuple[Array, Array]:
    """The uniform cubic B-spline and its slope, `offset` knots from its centre."""
    outer, inner = jnp.maximum(2 - jnp.abs(offset), 0), jnp.maximum(1 - jnp.abs(offset), 0)
    slope = 2 * inner**2 - outer**2 / 2
    return (outer**3 - 4 * inner**3) / 6, jnp.where(offset < 0, -slope, slope)


def spline_bases(x: Float[Array, "*any"], intervals: int = 5) -> Float[Array, "*any bases"]:
    """The `intervals` + 3 cubic B-splines of a uniform grid over [-1, 1]."""
    return _cubic((x[..., None] + 1) * intervals / 2 - (jnp.arange(intervals + 3) - 1))[0]


def _tanh(z: Array) -> tuple[Array, Array]:
    value = jnp.tanh(z)
    return value, 1 - value**2


def _tiles(x: Array, bases: int) -> int:
    """Into how many parts to cut the time axis. The batch axis is left whole, for sharding."""
    batch, length, inputs = x.shape
    wanted = batch * length * inputs * bases / _TILE_ELEMENTS if on_cpu() else 1
    # A length without small divisors is better left whole than cut into single steps.
    fitting = [n for n in range(1, length + 1) if length % n == 0 and n <= 2 * wanted]
    return min(fitting or [1], key=lambda n: abs(n - wanted))


def _expanded(basis: _Expansion, x: Array, scale: Array, shift: Array) -> tuple[Array, Array]:
    return basis(x.astype(jnp.float32)[..., None, :] * scale + shift)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _edges(
    basis: _Expansion,
    x: Float[Array, "batch time inputs"],
    scale: Float[Array, "#bases inputs"],
    shift: Float[Array, "bases inputs"],
    weights: Float[Array, "bases inputs outputs"],
) -> Float[Array, "batch time outputs"]:
    """Σ weights · basis(scale · x + shift). The expansion is never stored, but made again."""
    tiles = _tiles(x, len(weights))
    size, matrix = x.shape[1] // tiles, weights.reshape(-1, weights.shape[-1])

    def one_tile(i: Array, y: Array) -> Array:
        part = jax.lax.dynamic_slice_in_dim(x, i * size, size, 1)
        values = _expanded(basis, part, scale, shift)[0].astype(weights.dtype)
        product = values.reshape(-1, len(matrix)) @ matrix
        return jax.lax.dynamic_update_slice_in_dim(y, product.reshape(len(x), size, -1), i * size, 1)

    empty = jnp.zeros((*x.shape[:2], weights.shape[-1]), weights.dtype)
    return jax.lax.fori_loop(0, tiles, one_tile, empty)


def _edges_forward(basis: _Expansion, *arguments: Array) -> tuple[Array, tuple[Array, ...]]:
    return _edges(basis, *arguments), arguments


def _edges_backward(basis: _Expansion, saved: tuple[Array, ...], dy: Array) -> tuple[Array, ...]:
    x, scale, shift, weights = saved
    tiles = _tiles(x, len(weights))
    size, matrix = x.shape[1] // tiles, weights.reshape(-1, weights.shape[-1])

    def one_tile(i: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        dx, dscale, dshift, dmatrix = sums
        part = jax.lax.dynamic_slice_in_dim(x, i * size, size, 1).reshape(-1, x.shape[-1])
        dpart = jax.lax.dynamic_slice_in_dim(dy, i * size, size, 1).reshape(len(part), -1)
        values, slopes = _expanded(basis, part, scale, shift)
        dmatrix += (dpart.T @ values.astype(dy.dtype).reshape(len(part), -1)).astype(jnp.float32)
        dz = (dpart @ matrix.T).reshape(slopes.shape) * slopes
        dinput = sum(dz[:, m] * scale[m % len(scale)] for m in range(len(weights)))
        dinput = jnp.reshape(dinput, (len(x), size, -1)).astype(x.dtype)
        dx = jax.lax.dynamic_update_slice_in_dim(dx, dinput, i * size, 1)
        return dx, dscale + (dz * part[:, None]).sum(0), dshift + dz.sum(0), dmatrix

    zeros = (jnp.zeros_like(x), jnp.zeros(shift.shape), jnp.zeros(shift.shape))
    dx, dscale, dshift, dmatrix = jax.lax.fori_loop(0, tiles, one_tile, (*zeros, jnp.zeros(matrix.T.shape)))
    dscale = dscale if len(scale) > 1 else dscale.sum(0, keepdims=True)
    return dx, dscale, dshift, dmatrix.T.reshape(weights.shape).astype(weights.dtype)


_edges.defvjp(_edges_forward, _edges_backward)


def _apply(basis: _Expansion, x: Array, scale: Array, shift: Array, weights: Array) -> Array:
    rows = x.reshape(len(x), -1, x.shape[-1]) if x.ndim > 1 else x[None, None]
    y = _edges(basis, rows, scale.astype(jnp.float32), shift.astype(jnp.float32), weights)
    return y.reshape(*x.shape[:-1], -1)


class KAN(nn.Module):
    """An edge is u·SiLU(x) + Σ c·B((x - centre) / width), with the cubic B-splines B.

    With `learn_grid`, each input has its own centre and width, so that the grid can follow
    activations that are not normalised.
    """

    features: int
    intervals: int = 5
    learn_grid: bool = True
    use_bias: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "*any inputs"]) -> Float[Array, "*any features"]:
        inputs, bases = x.shape[-1], self.intervals + 3
        base = self.param("base", torch_init(inputs), (inputs, self.features))
        start = nn.initializers.normal(0.1 * inputs**-0.5)
        spline = self.param("spline", start, (bases, inputs, self.features))
        centre = log_width = jnp.zeros(inputs)
        if self.learn_grid:
            centre = self.param("centre", nn.initializers.zeros, (inputs,)).astype(jnp.float32)
            log_width = self.param("log_width", nn.initializers.zeros, (inputs,))
        # In units of knots, basis m is centred m - 1 from the grid's lower end.
        scale = jnp.exp(-log_width.astype(jnp.float32))[None] * self.intervals / 2
        shift = self.intervals / 2 - centre * scale - (jnp.arange(bases)[:, None] - 1)
        y = nn.silu(x).astype(base.dtype) @ base + _apply(_cubic, x, scale, shift, spline)
        return y + self.param("bias", nn.initializers.zeros, (self.features,)) if self.use_bias else y


class TanhKAN(nn.Module):
    """An edge is Σ w·tanh(a·x + b), as in KAleep-Net's released code."""

    features: int
    bases: int = 16

    @nn.compact
    def __call__(self, x: Float[Array, "*any inputs"]) -> Float[Array, "*any features"]:
        shape, start = (self.bases, x.shape[-1]), nn.initializers.normal(0.05)
        slope = self.param("slope", start, shape)
        offset = self.param("offset", nn.initializers.zeros, shape)
        return _apply(_tanh, x, slope, offset, self.param("mix", start, (*shape, self.features)))
