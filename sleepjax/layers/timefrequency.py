"""Time-frequency transforms that run on the device. Time is the last axis of the input."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from sleepjax.layers.basic import on_cpu
from sleepjax.layers.precision import sum_dtype

_MORLET_OMEGA = 6.0


def _wavelets(length: int, rate_hz: float) -> np.ndarray:
    """Their spectra, as [30, length]."""
    scales_s = 0.02 * 2 ** (np.arange(30)[:, None] / 4)
    omega = 2 * np.pi * np.arange(length) * rate_hz / length
    positive = (omega > 0) & (np.arange(length) <= length // 2)
    wavelets = np.exp(-((scales_s * omega - _MORLET_OMEGA) ** 2) / 2) * positive
    wavelets *= np.pi**-0.25 * np.sqrt(2 * np.pi * scales_s * rate_hz)
    # Numbers too small for float32 to hold normally would slow a CPU down.
    return np.where(wavelets > 1e-12, wavelets, 0)


def map_scales(
    reduce: Callable[[Array], Array], x: Float[Array, "*any time"], rate_hz: float
) -> Float[Array, "*any 30 columns"]:
    """`reduce` of each row of the `morlet_cwt`. A CPU takes one row at a time, in its cache."""
    spectrum = jnp.fft.fft(x)
    real, imaginary = spectrum.real, spectrum.imag

    def row(wavelet: Array) -> Array:
        return reduce(jnp.fft.ifft(jax.lax.complex(real * wavelet, imaginary * wavelet)))

    wavelets = jnp.asarray(_wavelets(x.shape[-1], rate_hz), real.dtype)
    return jnp.moveaxis(jax.lax.map(row, wavelets) if on_cpu() else jax.vmap(row)(wavelets), 0, -2)


def morlet_cwt(x: Float[Array, "*any time"], rate_hz: float) -> Complex[Array, "*any 30 time"]:
    """The circular Morlet transform at 30 scales, four an octave, from 48.4 Hz to 0.318 Hz.

    Args:
        x: Signals, [..., time].
        rate_hz: Their sampling rate.

    Example:
        >>> layers.morlet_cwt(jnp.ones((2, 3000)), rate_hz=100).shape
        (2, 30, 3000)
    """
    return map_scales(lambda row: row, x, rate_hz)


def _slepian(size: int) -> np.ndarray:
    from scipy.signal.windows import dpss

    return dpss(size, max(4, size // 8), sym=False)


def _frames(x: Array, size: int, hop: int) -> Array:
    """As [*any, time, size], each frame turned so that its centre comes first."""
    margins = [(0, 0) for _ in x.shape[:-1]] + [(size // 2, size // 2 - 1)]
    padded = jnp.pad(x, margins, "reflect")
    return padded[..., np.arange(0, x.shape[-1], hop)[:, None] + np.fft.ifftshift(np.arange(size))]


def _spectra(frames: Array, window: np.ndarray) -> Array:
    return jnp.fft.rfft(frames * np.fft.ifftshift(window).astype(sum_dtype(frames.dtype)))


def stft(
    x: Float[Array, "*any time"], size: int, hop: int = 1
) -> Complex[Array, "*any rows columns"]:
    """The short-time Fourier transform, with a Slepian window and reflected ends, as ssqueezepy's.

    Args:
        x: Signals, [..., time].
        size: The samples in a window. There are size / 2 + 1 rows.
        hop: The samples from one column to the next.

    Example:
        >>> layers.stft(jnp.ones((2, 512)), size=64, hop=4).shape
        (2, 33, 128)
    """
    return _spectra(_frames(x, size, hop), _slepian(size)).swapaxes(-1, -2)


def synchrosqueeze(
    x: Float[Array, "*any time"], size: int, hop: int = 1
) -> Complex[Array, "*any rows columns"]:
    """The `stft` with each value moved to the row of its instantaneous frequency.

    Args:
        x: Signals, [..., time].
        size: The samples in a window. There are size / 2 + 1 rows.
        hop: The samples from one column to the next.

    Example:
        >>> layers.synchrosqueeze(jnp.ones((2, 512)), size=64, hop=4).shape
        (2, 33, 128)
    """
    window, frames = _slepian(size), _frames(x, size, hop)
    omega = 2j * np.pi * np.fft.fftfreq(size) * (np.arange(size) != size // 2)
    spectra = _spectra(frames, window)
    slopes = _spectra(frames, np.fft.ifft(np.fft.fft(window) * omega).real)
    strong = jnp.abs(spectra) > 10 * np.finfo(np.float32).eps
    detuning = jax.lax.stop_gradient(slopes / jnp.where(strong, spectra, 1)).imag / (2 * np.pi)
    rows = jnp.abs(jnp.arange(size // 2 + 1) - size * detuning).round().clip(0, size // 2)

    def gather(values: Array, rows: Array) -> Array:
        return jnp.zeros_like(values).at[rows].add(values)

    moved = jnp.vectorize(gather, signature="(n),(n)->(n)")(
        strong * spectra / size, rows.astype(int)
    )
    return moved.swapaxes(-1, -2)


def power_spectrogram(
    x: Float[Array, "*any time"], hop: int, bins: int
) -> Float[Array, "*any frames bins"]:
    """Hann windows of two hops, as one convolution. Bin 0 is the lowest frequency above zero."""
    halves = x[..., : x.shape[-1] // hop * hop].reshape(-1, x.shape[-1] // hop, hop)
    angles = np.pi / hop * np.arange(2 * hop)[:, None] * np.arange(1, bins + 1)
    window = np.sin(np.pi * (np.arange(2 * hop)[:, None] + 0.5) / (2 * hop)) ** 2 / np.sqrt(hop)

    def project(waves: np.ndarray) -> Array:
        kernel = (window * waves).reshape(2, hop, bins).astype(halves.dtype)
        layout = ("NWC", "WIO", "NWC")
        return jax.lax.conv_general_dilated(
            halves, kernel, (1,), "VALID", dimension_numbers=layout, precision="highest"
        )

    power = project(np.cos(angles)) ** 2 + project(np.sin(angles)) ** 2
    return power.reshape(*x.shape[:-1], -1, bins)
