"""Unwraps samples that overflowed the physical range, and came back in at its other end.

The range is taken from the samples, which reach both of its ends when they wrap. So this also works
for arrays, and for files whose header states a wider range than the recorder had.
"""

from typing import NamedTuple

import numpy as np

from sleepjax.signal.damage import epochwise

# The sizes of steps between samples, as shares of the range.
_WRAP, _AMBIGUOUS = 0.75, (0.35, 0.65)
_LEAST_WRAPS = 4
_MOST_WRAP_SHARE = 0.2  # Of an epoch's samples. Hum near half the sampling rate jumps more often.
_MOST_AMBIGUOUS_SHARE = 0.01
_MOST_CROSSING_STEPS = 4  # A wave crosses the end of the range about as fast as it moves elsewhere.
_BINS, _LEAST_JUMP_SHARE = 10, 0.02  # Of a signal that wraps throughout.
_CLIPPED_SHARE = 0.02
_RANGE_SLACK = 0.1
_EPOCHS_AT_ONCE = 120


class Unwrapped(NamedTuple):
    """The samples, masks of the epochs that were changed or remain uncertain, and the range."""

    samples: np.ndarray
    repaired: np.ndarray
    uncertain: np.ndarray
    limits: tuple[float, float]


def unwrap(samples: np.ndarray, rate_hz: float, count: int) -> Unwrapped | None:
    """Returns the unwrapped signal of `count` epochs, or None if it has not wrapped."""
    lows, highs, jumps = epochwise.measure(_extremes, samples, rate_hz, np.ones(count, bool))
    if not (jumping := jumps > _WRAP * (highs - lows)).any():
        return None
    ups, downs, phasors_x, phasors_y = epochwise.measure(_clear_wraps, samples, rate_hz, jumping)
    clear = ups + downs > 0
    ups, downs = ups[clear].sum(), downs[clear].sum()
    # Electrode pops jump in one direction only.
    if ups + downs < max(_LEAST_WRAPS, 4 * abs(ups - downs) / 3):
        return None
    slack = _RANGE_SLACK * np.median((highs - lows)[clear])
    clear &= (abs(lows - np.median(lows[clear])) < slack) & (
        abs(highs - np.median(highs[clear])) < slack
    )
    if not clear.any():
        return None
    low, high = float(lows[clear].min()), float(highs[clear].max())
    # The baseline may lie anywhere, even at the very end, where signed integers were read unsigned.
    turns = np.arctan2(phasors_y[clear].sum(), phasors_x[clear].sum()) / (2 * np.pi)
    baseline = (low + high) / 2 + turns * (high - low)
    inside = (lows > low - slack) & (highs < high + slack)

    found = Unwrapped(samples.copy(), np.zeros(count, bool), np.zeros(count, bool), (low, high))
    for start, stop in epochwise.runs(inside):
        for first in range(start, stop, _EPOCHS_AT_ONCE):
            end = min(first + _EPOCHS_AT_ONCE, stop)
            stretch = found.samples[epochwise.span(first, end, rate_hz)]
            wraps, ambiguous = _count_wraps(stretch, high - low, baseline)
            stretch += (wraps * (high - low)).astype(stretch.dtype)
            for mask, marked, most in (
                (found.repaired, wraps != 0, 0),
                (found.uncertain, ambiguous, _MOST_AMBIGUOUS_SHARE),
            ):
                mask[first:end] = [own.mean() > most for own in np.array_split(marked, end - first)]
    return found


def _extremes(epochs: np.ndarray) -> np.ndarray:
    """Returns each epoch's lowest and highest sample, and its largest step."""
    steps = np.abs(np.diff(epochs))
    return np.array(
        [np.fmin.reduce(epochs, 1), np.fmax.reduce(epochs, 1), np.fmax.reduce(steps, 1)]
    )


def _clear_wraps(epochs: np.ndarray) -> np.ndarray:
    """Counts each epoch's upward and downward jumps, if nothing but wrapping explains them.

    The last two measures are the mean of the samples as points on a circle.
    """
    measures = np.zeros((4, len(epochs)))
    for number, epoch in enumerate(epochs):
        low, high = np.nanmin(epoch), np.nanmax(epoch)
        places = (epoch - low) / (high - low)
        steps = np.nan_to_num(np.diff(places))
        at = 1 + np.flatnonzero(np.abs(steps[1:-1]) > _WRAP)
        if _are_wraps(np.abs(steps), at) or _wraps_throughout(places, len(at)):
            phasor = np.nanmean(np.exp(2j * np.pi * (places - 0.5)))
            ups = np.sum(steps[at] > 0)
            measures[:, number] = ups, len(at) - ups, phasor.real, phasor.imag
    return measures


def _are_wraps(sizes: np.ndarray, at: np.ndarray) -> bool:
    """Judges the jumps `at`, given the size of every step as a share of the range."""
    # Noise and muscle activity have more middling steps than large ones.
    middling = np.sum((sizes > _AMBIGUOUS[0]) & (sizes < _AMBIGUOUS[1]))
    if not middling < len(at) < _MOST_WRAP_SHARE * len(sizes):
        return False
    usual = np.minimum(sizes, 1 - sizes).mean()
    # The edge of a pulse leaves a step when it is unwrapped, and a clipped signal stands still.
    is_smooth = np.median(1 - sizes[at]) < _MOST_CROSSING_STEPS * usual
    is_moving = np.mean((sizes[at - 1] > 0) & (sizes[at + 1] > 0)) > 0.5
    are_spikes = np.mean((sizes[at - 1] > 0.5) | (sizes[at + 1] > 0.5)) > 0.97
    return bool(is_smooth and is_moving and not are_spikes)


def _wraps_throughout(places: np.ndarray, jumps: int) -> bool:
    """A signal that is far larger than its range fills that range evenly, right up to both ends."""
    counts = np.histogram(places, _BINS, (0, 1))[0]
    is_clipped = np.mean((places == 0) | (places == 1)) > _CLIPPED_SHARE
    is_even = counts.min() > 0.6 * counts.max() and not is_clipped
    return bool(is_even and jumps > _LEAST_JUMP_SHARE * len(places))


def _count_wraps(
    samples: np.ndarray, period: float, baseline: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns how many periods each sample lacks, and a mask of the ambiguous steps.

    A step of about half the range may or may not be a wrap. So that a wrong choice cannot shift
    all later samples, the signal is cut there, and each piece is placed nearest to the baseline.
    """
    turns = (samples.astype(np.float64) - baseline) / period
    steps = np.diff(turns, prepend=turns[:1])
    ambiguous = (np.abs(steps) > _AMBIGUOUS[0]) & (np.abs(steps) < _AMBIGUOUS[1])
    pieces = np.cumsum(ambiguous | ~np.isfinite(steps))
    wraps = -np.cumsum(np.round(np.nan_to_num(steps, posinf=0, neginf=0)))
    levels = np.nan_to_num(turns + wraps, posinf=0, neginf=0)
    means = np.bincount(pieces, levels) / np.maximum(np.bincount(pieces), 1)
    return np.where(np.isfinite(turns), wraps - np.round(means)[pieces], 0), ambiguous
