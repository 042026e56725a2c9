"""Whether a scoring fits its EEG clearly better when it is shifted. Nothing is ever shifted."""

from collections.abc import Sequence

import numpy as np

from sleepjax.core.errors import warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED
from sleepjax.signal.channels import Pick
from sleepjax.signal.preprocess import Epochs

_DEPTH = np.array([0, 0.3, 1, 2, 0.3])  # How slow the EEG of each stage is.
_SLOW_HZ, _FAST_HZ = (1, 4), (16, 25)
_LEAST_EPOCHS, _MOST_LAG, _LEAST_LAG = 120, 480, 3
_LEAST_FIT, _CLEARLY = 0.6, 0.1
_EPOCHS_AT_ONCE = 256


def warn_of_shift(epochs: Epochs, picks: Sequence[Pick], scoring: Hypnogram) -> None:
    """`epochs` lie on the scoring's grid."""
    eeg = next((i for i, pick in enumerate(picks) if pick.role == "eeg"), None)
    fits = (
        {} if eeg is None else fits_by_lag(epochs.signals[..., eeg], epochs.usable, scoring.stages)
    )
    best = max(fits, key=fits.__getitem__, default=0)
    if abs(best) >= _LEAST_LAG and fits[best] >= max(_LEAST_FIT, fits[0] + _CLEARLY):
        warn(
            f"{scoring.name} fits the EEG clearly better {abs(best) * EPOCH_S / 60:g} min "
            f"{'later' if best > 0 else 'earlier'}: slow waves and the depth of sleep then "
            f"correlate by {fits[best]:.2f}, and now by {fits[0]:.2f}. It was not shifted. Look at "
            "it with `sleepjax inspect RECORDING --hypnogram FILE --out DIR`."
        )


def _slowness(epochs: np.ndarray) -> np.ndarray:
    """Slow power against fast, which no scaling of an epoch changes."""
    found = []
    for first in range(0, len(epochs), _EPOCHS_AT_ONCE):
        some = epochs[first : first + _EPOCHS_AT_ONCE]
        parts = some[:, : some.shape[1] // 15 * 15].reshape(len(some), 15, -1)  # Of 2 s each.
        window = np.hanning(parts.shape[-1]).astype(np.float32)
        power = np.abs(np.fft.rfft((parts - parts.mean(-1, keepdims=True)) * window)) ** 2
        slow, fast = (power[..., 2 * low : 2 * high].sum(-1) for low, high in (_SLOW_HZ, _FAST_HZ))
        found.append(np.median(np.log((slow + 1e-30) / (fast + 1e-30)), axis=1))
    return np.concatenate(found)


def fits_by_lag(eeg: np.ndarray, usable: np.ndarray, stages: np.ndarray) -> dict[int, float]:
    """How slowness and depth correlate, with the stages so many epochs later.

    `eeg` is [epochs, samples], and `stages` may run past its end. A short night gives nothing.
    """
    scored = np.flatnonzero(stages != UNSCORED)
    if min(len(scored), usable.sum()) < _LEAST_EPOCHS or eeg.shape[1] < 2 * _FAST_HZ[1] * EPOCH_S:
        return {}
    slowness = np.pad(np.where(usable, _slowness(eeg), np.nan), (0, 1), constant_values=np.nan)
    depth = _DEPTH[stages[scored]]

    def fit(lag: int) -> float:
        under = slowness[(scored + lag).clip(-1, len(eeg))]
        known = np.isfinite(under)
        is_enough = 2 * known.sum() >= min(len(scored), usable.sum())
        if not (is_enough and np.ptp(depth[known]) and np.ptp(under[known])):
            return 0.0
        return float(np.corrcoef(depth[known], under[known])[0, 1])

    return {lag: fit(lag) for lag in range(-_MOST_LAG, _MOST_LAG + 1)}
