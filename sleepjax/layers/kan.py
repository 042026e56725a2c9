"""Kolmogorov-Arnold (KAN) layers, which learn a function on every edge from an input to an output.

A dense layer multiplies input i by a weight for output o. A KAN layer applies a learned function
φ_io instead, which is a weighted sum of basis functions.
"""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sleepjax.layers.basic import torch_init
from sleepjax.layers.device.precision import Dtype, compute_dtype, sum_dtype
from sleepjax.layers.device.tuning import Tuning, tuned

# On a CPU, the basis functions are evaluated in tiles of about this size, which fit into the cache.
_TILE_ELEMENTS = 1 << 19
# If this Flax collection is mutable, each KAN layer stores a sample of its input rows in it.
INPUTS = "kan_inputs"
_ROWS_SOWN = 256

# Takes the inputs and the number of basis functions. Returns their values and their derivatives.
_Expansion = Callable[..., tuple[Array, Array]]


def _cubic(z: Array, bases: int) -> tuple[Array, Array]:
    """Returns the values and the derivatives of uniform cubic B-splines at `z`.

    Both results have the `bases` splines on their first axis. Spline m is centred at z = m.
    """
    centres = jnp.expand_dims(jnp.arange(bases, dtype=z.dtype), tuple(range(1, z.ndim)))
    offset = z - centres
    outer, inner = jnp.maximum(2 - jnp.abs(offset), 0), jnp.maximum(1 - jnp.abs(offset), 0)
    slope = 2 * inner**2 - 0.5 * outer**2
    return (outer**3 - 4 * inner**3) * (1 / 6), jnp.where(offset < 0, -slope, slope)


def _tanh(z: Array, bases: int) -> tuple[Array, Array]:
    """Returns tanh(z) and its derivative. `bases` is unused, and is there to match `_cubic`."""
    value = jnp.tanh(z)
    return value, 1 - value**2


def spline_bases(x: Float[Array, "*any"], intervals: int = 5) -> Float[Array, "*any bases"]:
    """Evaluates the cubic B-splines of a uniform grid over [-1, 1], which are the basis of `KAN`.

    With the knot spacing h = 2 / intervals, spline m = 0, ..., intervals + 2 is

        B_m(x) = (max(2 - d, 0)³ - 4 · max(1 - d, 0)³) / 6,   where d = |(x + 1) / h + 1 - m|

    Within [-1, 1] the splines sum to 1. More than three intervals outside that range, all are zero.

    Source: this is the closed form of the Cox-de Boor recursion for evenly spaced knots. It equals
    SciPy's `BSpline.basis_element`.

    Args:
        x: The points at which to evaluate the splines, in any shape.
        intervals: The number of grid intervals between -1 and 1.

    Returns:
        The value of each spline at each point, [..., intervals + 3].

    Example:
        >>> layers.spline_bases(jnp.linspace(-1, 1, 50), intervals=5).shape
        (50, 8)
    """
    return jnp.moveaxis(_cubic((x[None] + 1) * intervals / 2 + 1, intervals + 3)[0], 0, -1)


def _count_tiles(x: Array, bases: int) -> int:
    """Returns into how many equal pieces to cut the time axis, so that each fits a CPU's cache.

    `x` is [batch, time, inputs], and each element expands to `bases` values. The batch axis is not
    cut, because it may be sharded.
    """
    batch, length, inputs = x.shape
    wanted = batch * length * inputs * bases / _TILE_ELEMENTS
    fitting = [n for n in range(1, length + 1) if length % n == 0 and n <= 2 * wanted]
    return min(fitting or [1], key=lambda n: abs(n - wanted))


def _tiled(x: Float[Array, "batch time width"], tiles: int) -> Float[Array, "tiles rows width"]:
    return x.reshape(len(x), tiles, -1, x.shape[-1]).swapaxes(0, 1).reshape(tiles, -1, x.shape[-1])


def _untiled(x: Float[Array, "tiles rows width"], batch: int) -> Float[Array, "batch time width"]:
    return x.reshape(len(x), batch, -1, x.shape[-1]).swapaxes(0, 1).reshape(batch, -1, x.shape[-1])


def _edges(
    basis: _Expansion,
    tiles: int,
    x: Float[Array, "batch time inputs"],
    scale: Float[Array, "#bases inputs 1"],
    shift: Float[Array, "#bases inputs 1"],
    weights: Float[Array, "bases inputs outputs"],
) -> tuple[Float[Array, "batch time outputs"], tuple[Array, ...]]:
    """Returns a Kolmogorov-Arnold layer's output, and the arrays that its backward pass needs.

    The output is Σ weights · basis(scale · x + shift). The time axis is processed in `tiles`
    pieces, so the values of the basis functions are never stored for the whole input.

    Within a piece, the batch and time positions are on the last axis. If the input features were
    last instead, XLA would generate a loop that it cannot vectorise, which is ten times slower.
    """
    columns = _tiled(x, tiles).swapaxes(1, 2)
    matrix = weights.reshape(-1, weights.shape[-1]).T

    def one_tile(part: Array) -> Array:
        values = basis(part * scale + shift, len(weights))[0]
        return matrix @ values.astype(matrix.dtype).reshape(-1, part.shape[-1])

    y = _untiled(jax.lax.map(one_tile, columns).swapaxes(1, 2), len(x))
    return y, (columns, scale, shift, weights)


def _edges_backward(
    basis: _Expansion, tiles: int, saved: tuple[Array, ...], dy: Array
) -> tuple[Array, ...]:
    """Returns the gradients of a KAN layer's input, scale, shift and weights, in that order.

    `saved` comes from the forward pass, and `dy` is the gradient of the output. The basis functions
    are evaluated again, for one piece of the time axis at a time.
    """
    columns, scale, shift, weights = saved
    matrix = weights.reshape(-1, weights.shape[-1])

    def one_tile(sums: tuple[Array, ...], tile: tuple[Array, ...]) -> tuple[tuple, Array]:
        part, dpart = tile
        values, slopes = basis(part * scale + shift, len(weights))
        dmatrix = values.astype(dy.dtype).reshape(len(matrix), -1) @ dpart
        dvalues = matrix @ dpart.T
        if len(scale) > 1:
            dz = dvalues.reshape(slopes.shape) * slopes
        else:
            # Adding the bases one by one vectorises; XLA's reduction over them does not.
            z, each = part * scale + shift, jnp.split(dvalues, len(weights))
            dz = functools.reduce(jnp.add, (d * basis(z - m, 1)[1] for m, d in enumerate(each)))
        terms = ((dz * part).sum(-1, keepdims=True), dz.sum(-1, keepdims=True), dmatrix)
        dx = functools.reduce(jnp.add, dz * scale).astype(part.dtype)
        return jax.tree.map(jnp.add, sums, terms), dx

    zeros = (jnp.zeros_like(scale), jnp.zeros_like(shift), jnp.zeros(matrix.shape, scale.dtype))
    (dscale, dshift, dmatrix), dx = jax.lax.scan(one_tile, zeros, (columns, _tiled(dy, tiles)))
    dweights = dmatrix.reshape(weights.shape).astype(weights.dtype)
    return _untiled(dx.swapaxes(1, 2), len(dy)), dscale, dshift, dweights


def _edge_sums(basis: _Expansion, tiles: int, *arrays: Array) -> Array:
    return _edges(basis, tiles, *arrays)[0]


_fast_edge_sums = jax.custom_vjp(_edge_sums, nondiff_argnums=(0, 1))
_fast_edge_sums.defvjp(_edges, _edges_backward)


def _apply(
    basis: _Expansion, x: Array, scale: Array, shift: Array, weights: Array, fast_gradient: bool
) -> Array:
    """Computes the output of a Kolmogorov-Arnold (KAN) layer, from [..., inputs] to [..., outputs].

    The output is Σ weights · basis(scale · x + shift), summed over the basis functions and the
    inputs. It is computed in the way that is fastest on the device.
    """
    rows = x.reshape(len(x), -1, x.shape[-1]) if x.ndim > 1 else x[None, None]
    scale, shift = (vector.astype(sum_dtype(x.dtype))[..., None] for vector in (scale, shift))
    sums = _fast_edge_sums if fast_gradient else _edge_sums

    def in_tiles(tuning: Tuning) -> Array:
        tiles = _count_tiles(rows, len(weights)) if tuning.in_tiles else 1
        return sums(basis, tiles, rows, scale, shift, weights.astype(x.dtype))

    return tuned(in_tiles).reshape(*x.shape[:-1], -1)


def _sow_inputs(layer: nn.Module, x: Array) -> None:
    """Stores a sample of a KAN layer's input rows in the `INPUTS` collection, if that is mutable.

    The sparsity penalty, the refitting of grids and the plots of edges read these rows.
    """
    if layer.is_mutable_collection(INPUTS) and not layer.is_initializing():
        rows = x.reshape(-1, x.shape[-1])
        some = np.random.default_rng(0).permutation(len(rows))[:_ROWS_SOWN]
        layer.sow(INPUTS, "rows", rows[np.sort(some)])


def _noise_times(factors: Array) -> Callable[..., Array]:
    """Returns a Flax initialiser that multiplies `factors` by normal noise of deviation 0.1."""
    return lambda key, shape, dtype: factors * nn.initializers.normal(0.1)(key, shape, dtype)


class KAN(nn.Module):
    """A Kolmogorov-Arnold layer, whose edges are learned cubic splines.

    Each output is the sum of one learned function of each input:

        y_o     = Σ_i φ_io(x_i)
        φ_io(x) = base_io · SiLU(x) + Σ_m spline_mio · B_m((x - centre_i) / width_i)

    The B_m are the cubic B-splines of `spline_bases`. Far outside their grid, only the SiLU term
    remains.

    Source: Liu et al., "KAN: Kolmogorov-Arnold Networks", arXiv:2404.19756, 2024. Unlike the
    paper's layer, this one can learn the centre and width of each input's grid, and it has no
    separate factor on the spline term.

    Attributes:
        features: The number of outputs.
        intervals: The number of grid intervals. An edge has `intervals` + 3 spline coefficients.
        learn_grid: Whether each input learns the centre and width of its grid, which lets the grid
            follow activations that are not normalised. Otherwise the grid covers [-1, 1].
        use_bias: Whether to add a bias to each output.
        dtype: The type of the computation. By default, it is inferred from the input and the
            weights.
        param_dtype: The type of the weights.
        fast_gradient: Whether to use a custom gradient, which trains faster. It supports reverse
            mode only, so `jax.jvp`, `jax.jacfwd` and `jax.hessian` then fail.
        keras: Whether to initialise the weights as `DenseKAN` in the Keras package tfkan does.
            `base` is then Glorot-uniform, and `spline` is `base` times normal noise with a standard
            deviation of 0.1. By default, `base` is uniform within ±1 / √inputs, and `spline` is
            normal with a standard deviation of 0.1 / √inputs.

    Example:
        >>> layer, x = layers.KAN(features=3), jnp.ones((8, 5))
        >>> variables = layer.init(jax.random.key(0), x)
        >>> layer.apply(variables, x).shape
        (8, 3)
    """

    features: int
    intervals: int = 5
    learn_grid: bool = True
    use_bias: bool = False
    dtype: Dtype | None = None
    param_dtype: Dtype = jnp.float32
    fast_gradient: bool = False
    keras: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "*any inputs"]) -> Float[Array, "*any features"]:
        """Applies the layer to the last axis of `x`.

        Args:
            x: The input, [..., inputs].

        Returns:
            The output, [..., features].
        """

        def learn(name: str, start: Callable[..., Array], *shape: int) -> Array:
            return self.param(name, start, shape, self.param_dtype)

        inputs, bases, zeros = x.shape[-1], self.intervals + 3, nn.initializers.zeros
        start = nn.initializers.glorot_uniform() if self.keras else torch_init(inputs)
        base = learn("base", start, inputs, self.features)
        small = _noise_times(base) if self.keras else nn.initializers.normal(0.1 * inputs**-0.5)
        spline = learn("spline", small, bases, inputs, self.features)
        dtype = compute_dtype(self.dtype, x, base)
        x = jnp.asarray(x, dtype)
        _sow_inputs(self, x)
        centre = log_width = jnp.zeros(inputs, sum_dtype(dtype))
        if self.learn_grid:
            centre = learn("centre", zeros, inputs).astype(sum_dtype(dtype))
            log_width = learn("log_width", zeros, inputs).astype(sum_dtype(dtype))
        # scale · x + shift is the position on the grid, in knots from the first spline's centre.
        scale = jnp.exp(-log_width)[None] * self.intervals / 2
        shift = self.intervals / 2 + 1 - centre * scale
        y = _apply(_cubic, x, scale, shift, spline, self.fast_gradient)
        y += (nn.silu(x).reshape(-1, inputs) @ base.astype(dtype)).reshape(y.shape)
        if self.use_bias:
            y += learn("bias", zeros, self.features).astype(dtype)
        return y


class TanhKAN(nn.Module):
    """A Kolmogorov-Arnold layer whose edges are sums of tanh functions instead of splines.

        y_o = Σ_i Σ_m mix_mio · tanh(slope_mi · x_i + offset_mi)

    Source: the released code of KAleep-Net (Akbar et al., IEEE TNSRE, 2025), which produced the
    results in that paper.

    Attributes:
        features: The number of outputs.
        bases: The number of tanh functions of each input.
        dtype: The type of the computation. By default, it is inferred from the input and the
            weights.
        param_dtype: The type of the weights.
        fast_gradient: Whether to use a custom gradient, which trains faster. It supports reverse
            mode only, so `jax.jvp`, `jax.jacfwd` and `jax.hessian` then fail.

    Example:
        >>> layer, x = layers.TanhKAN(features=3), jnp.ones((8, 5))
        >>> variables = layer.init(jax.random.key(0), x)
        >>> layer.apply(variables, x).shape
        (8, 3)
    """

    features: int
    bases: int = 16
    dtype: Dtype | None = None
    param_dtype: Dtype = jnp.float32
    fast_gradient: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "*any inputs"]) -> Float[Array, "*any features"]:
        """Applies the layer to the last axis of `x`.

        Args:
            x: The input, [..., inputs].

        Returns:
            The output, [..., features].
        """
        shape, start = (self.bases, x.shape[-1]), nn.initializers.normal(0.05)
        slope = self.param("slope", start, shape, self.param_dtype)
        offset = self.param("offset", nn.initializers.zeros, shape, self.param_dtype)
        mix = self.param("mix", start, (*shape, self.features), self.param_dtype)
        x = jnp.asarray(x, compute_dtype(self.dtype, x, mix))
        _sow_inputs(self, x)
        return _apply(_tanh, x, slope, offset, mix, self.fast_gradient)
