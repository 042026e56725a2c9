"""Measures a long signal epoch by epoch, without ever copying much of it."""

from collections.abc import Callable, Iterator

import numpy as np

from sleepjax.core.labels import EPOCH_S

_SAMPLES_AT_ONCE = 1 << 19
_PROBE_EVERY, _PROBE_REACH = 3, 20  # In epochs.


def span(first: int, end: int, rate_hz: float) -> slice:
    """Returns the samples of the epochs from `first` up to `end`."""
    return slice(round(first * EPOCH_S * rate_hz), round(end * EPOCH_S * rate_hz))


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """Returns each stretch of true values as (first, end)."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [(first, end) for first, end in edges.reshape(-1, 2).tolist()]


def chunks(mask: np.ndarray, size: int) -> Iterator[tuple[int, int]]:
    """Cuts the epochs into equal chunks of at least `size`, and yields those with a true value."""
    for numbers in np.array_split(np.arange(len(mask)), max(1, len(mask) // size)):
        if mask[numbers].any():
            yield int(numbers[0]), int(numbers[-1]) + 1


def measure(
    function: Callable[[np.ndarray], np.ndarray],
    samples: np.ndarray,
    rate_hz: float,
    among: np.ndarray,
) -> np.ndarray:
    """Returns [measures, epochs], with NaN for the epochs that are not in the mask `among`.

    Args:
        function: Takes [epochs, samples] and returns [measures, epochs].
        samples: At least one epoch of signal.
        rate_hz: The sampling rate.
        among: A mask with at least one true value.
    """
    size, numbers = min(round(EPOCH_S * rate_hz), len(samples)), np.flatnonzero(among)
    starts = np.minimum(np.round(numbers * EPOCH_S * rate_hz).astype(int), len(samples) - size)
    windows = np.lib.stride_tricks.sliding_window_view(samples, size)
    blocks = np.array_split(starts, min(len(starts), -(-len(starts) * size // _SAMPLES_AT_ONCE)))
    with np.errstate(all="ignore"):
        found = np.hstack([function(windows[block]) for block in blocks])
    measures = np.full((len(found), len(among)), np.nan)
    measures[:, numbers] = found
    return measures


def probe(
    function: Callable[[np.ndarray], np.ndarray],
    is_alarming: Callable[[np.ndarray], np.ndarray],
    samples: np.ndarray,
    rate_hz: float,
    among: np.ndarray,
) -> np.ndarray:
    """Like `measure`, but measures every third epoch, and the others only near an alarming one.

    The last epoch is always measured, since live scoring asks about that one.
    """
    from scipy.ndimage import maximum_filter1d

    probed = np.zeros_like(among)
    probed[np.flatnonzero(among)[::-_PROBE_EVERY]] = True
    measures = measure(function, samples, rate_hz, probed)
    rest = among & ~probed & maximum_filter1d(is_alarming(measures), 2 * _PROBE_REACH + 1)
    if rest.any():
        measures[:, rest] = measure(function, samples, rate_hz, rest)[:, rest]
    return measures
