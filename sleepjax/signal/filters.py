"""Resamples and band-pass filters the signals of whole nights."""

from fractions import Fraction

import numpy as np

from sleepjax.core.labels import EPOCH_S

_SAMPLES_AT_ONCE = 1 << 22


def bridged(samples: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Returns the samples with each `bad` stretch replaced by linear interpolation.

    This keeps a filter from ringing at the edges of the stretch. If all samples are bad, the result
    is zero.
    """
    if bad.all():
        return np.zeros_like(samples)
    if not bad.any():
        return samples
    filled, changes = samples.copy(), np.flatnonzero(bad[1:] != bad[:-1])
    edges = np.unique(np.where(bad[changes], changes + 1, changes))
    for first in range(0, len(samples), _SAMPLES_AT_ONCE):
        holes = first + np.flatnonzero(bad[first : first + _SAMPLES_AT_ONCE])
        filled[holes] = np.interp(holes, edges, samples[edges])
    return filled


def _ratio(from_hz: float, to_hz: float) -> Fraction:
    """Returns `to_hz / from_hz` as a fraction for polyphase resampling.

    The denominator may be large. Otherwise an unusual rate would drift by seconds over a night.
    """
    return Fraction(to_hz / from_hz).limit_denominator(100_000)


def resample(samples: np.ndarray, from_hz: float, to_hz: float) -> np.ndarray:
    """Resamples a signal with a polyphase anti-aliasing filter."""
    from scipy import signal

    ratio = _ratio(from_hz, to_hz)
    if ratio == 1:
        return samples
    # The phases of the filter pass a constant unequally, which would turn an offset into a tone.
    offset = samples.mean(dtype=np.float64).astype(samples.dtype)
    centred = samples - offset
    return signal.resample_poly(centred, *ratio.as_integer_ratio(), padtype="edge") + offset


def extend_band(samples: np.ndarray, rate_hz: float, edge_hz: float) -> np.ndarray:
    """Fills the spectrum above `edge_hz` with a mirror image of the part below, falling as 1/f.

    This is for an EEG with a low sampling rate. A model would mistake its empty upper band for
    relaxed muscles, and so for REM sleep.
    """
    from scipy import fft

    size = fft.next_fast_len(len(samples), real=True)
    spectrum = fft.rfft(samples - samples.mean(), size)
    edge = round(edge_hz * size / rate_hz)
    above = np.arange(edge + 1, min(2 * edge, len(spectrum)))
    below = 2 * edge - above
    spectrum[above] = spectrum[below].conj() * (below / above)
    return fft.irfft(spectrum, size)[: len(samples)]


def band_pass(
    samples: np.ndarray, rate_hz: float, band_hz: tuple[float, float], design: str
) -> np.ndarray:
    """Applies a zero-phase band-pass filter to a signal.

    Args:
        samples: The signal.
        rate_hz: The sampling rate.
        band_hz: The lower and upper edge of the pass band.
        design: "butterworth" for a filter of order 4 that runs forwards and backwards, or "fir" for
            MNE's default FIR filter.
    """
    from scipy import signal

    if design == "butterworth":
        sections = signal.butter(4, band_hz, "bandpass", fs=rate_hz, output="sos")
        return signal.sosfiltfilt(sections, samples).astype(np.float32)
    taps = fir_taps(rate_hz, band_hz)
    padded = np.pad(samples - samples.mean(), len(taps) // 2, "reflect", reflect_type="odd")
    return signal.oaconvolve(padded, taps, "valid").astype(np.float32)


def causal_by_epoch(samples: np.ndarray, rate_hz: int, band_hz: tuple[float, float]) -> np.ndarray:
    """Band-pass filters each 30 s epoch of a signal on its own, as KAleep-Net's authors do.

    A Butterworth filter of order 4 makes one forward pass, and starts from rest in every epoch. So
    an offset or a slow wave at the start of an epoch makes it ring, and the epoch may then exceed
    `signal.limit_uv`. Samples after the last whole epoch are dropped.
    """
    from scipy import signal

    size = rate_hz * EPOCH_S
    epochs = samples[: len(samples) // size * size].reshape(-1, size)
    sections = signal.butter(4, band_hz, "bandpass", fs=rate_hz, output="sos")
    return signal.sosfilt(sections, epochs).astype(np.float32).ravel()


def fir_taps(rate_hz: float, band_hz: tuple[float, float]) -> np.ndarray:
    """Returns the coefficients of MNE's default FIR band-pass filter."""
    import mne

    return mne.filter.create_filter(None, rate_hz, *band_hz, verbose="error")


def gentle(
    samples: np.ndarray, from_hz: float, to_hz: float, band_hz: tuple[float, float]
) -> np.ndarray:
    """Filters and resamples a signal in the way that RobustSleepNet's training data was prepared.

    A Butterworth band-pass of order 2 runs forwards and backwards at the original rate, and then
    the signal is resampled to `to_hz`.
    """
    from scipy import signal

    if from_hz <= 2 * band_hz[1]:  # The band reaches the Nyquist frequency.
        samples, from_hz = resample(samples, from_hz, 100), 100
    sections = signal.butter(2, band_hz, "bandpass", fs=from_hz, output="sos")
    filtered = signal.sosfiltfilt(sections, samples.astype(np.float64))
    return signal.resample_poly(filtered, *_ratio(from_hz, to_hz).as_integer_ratio())
