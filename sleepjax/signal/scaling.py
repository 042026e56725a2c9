"""Scaling of a channel's epochs, in place, since days of signal leave no room for copies."""

import numpy as np

_EPOCHS_SEEN = 2000  # Of a longer recording, evenly spread ones tell its scale.
_EPOCHS_AT_ONCE = 1024
_WIDEST_SPREADS = 40


def some_of(epochs: np.ndarray, among: np.ndarray) -> np.ndarray:
    numbers = np.flatnonzero(among)
    return epochs[numbers[:: max(1, len(numbers) // _EPOCHS_SEEN)]]


def scale(epochs: np.ndarray, telling: np.ndarray, method: str, epsilon: float = 0) -> None:
    """Scales [epochs, samples] by each epoch's own values, or by those of the `telling` epochs."""
    if method == "robust":
        # The median over epochs, unlike the range of all samples, ignores how wild artefacts are.
        low, middle, high = np.percentile(some_of(epochs, telling), [25, 50, 75], axis=1)
        _shift_and_divide(epochs, np.median(middle), np.median(high - low))
    elif method == "quartiles":
        low, middle, high = np.percentile(some_of(epochs, telling), [25, 50, 75])
        limits = _WIDEST_SPREADS * (low - middle), _WIDEST_SPREADS * (high - middle)
        np.clip(epochs, *limits, out=epochs)
        low, middle, high = np.clip([low, middle, high], *limits)
        _shift_and_divide(epochs, middle, high - low)
    elif method != "none":
        for first in range(0, len(epochs), _EPOCHS_AT_ONCE):
            part = epochs[first : first + _EPOCHS_AT_ONCE]
            if method == "zscore":
                centre, spread = part.mean(axis=1), part.std(axis=1) + epsilon
            else:
                centre, spread = part.min(axis=1), np.ptp(part, axis=1)
            _shift_and_divide(part, centre[:, None], spread[:, None])


def _shift_and_divide(epochs: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> None:
    for first in range(0, len(epochs), _EPOCHS_AT_ONCE):
        part = epochs[first : first + _EPOCHS_AT_ONCE]
        part[:] = (part - centre) / np.where(spread > 0, spread, 1)
