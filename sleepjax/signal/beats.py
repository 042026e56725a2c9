"""Heartbeats, found by SleepECG's Pan-Tompkins detector, and the intervals between them."""

import numpy as np

from sleepjax.core.errors import SleepjaxError, doubt
from sleepjax.core.labels import EPOCH_S

_DETECTOR_HZ = 100  # It needs at least this rate.
_STRETCHES_SEEN = 200
_QRS_S = 0.05  # From the R peak to either foot.
_INTERVALS_S = (0.3, 2.0)
# A missed or an extra beat moves an interval further than this from the median of so many.
_MOST_LOG_STEP, _NEIGHBOURS = 0.35, 11
# The detector's thresholds can get stuck after a loud artefact, so it starts afresh in each block.
_BLOCK_S, _MARGIN_S = 600, 5


def points_down(stretches: np.ndarray, reach: int) -> bool:
    """Whether the peaks that are `reach` samples wide are negative, in most of [n, samples]."""
    stretches = np.atleast_2d(stretches)
    stretches = stretches[:: max(1, len(stretches) // _STRETCHES_SEEN)].astype(np.float64)
    around = (stretches[..., : -2 * reach] + stretches[..., 2 * reach :]) / 2
    skews = np.mean((stretches[..., reach:-reach] - around) ** 3, axis=-1)
    return bool(np.median(skews) < 0)


def find_beats(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """Their times in seconds. The signal may have either polarity."""
    from scipy.signal import resample_poly
    from sleepecg import detect_heartbeats

    # Finer samples also time a beat more finely.
    times = int(np.ceil(2 * _DETECTOR_HZ / rate_hz))
    found = [np.zeros(0)]
    for start_s in range(0, int(len(samples) / rate_hz), _BLOCK_S):
        first = round(max(0, start_s - _MARGIN_S) * rate_hz)
        block = samples[first : round((start_s + _BLOCK_S + _MARGIN_S) * rate_hz)].astype(float)
        if np.count_nonzero(np.diff(block)) < _MARGIN_S * rate_hz / 4:
            continue
        block -= np.median(block)
        if points_down(block, max(1, round(_QRS_S * rate_hz))):
            block = -block  # The detector times a beat by its highest point.
        block = resample_poly(block, times, 1)
        beats_s = (first + detect_heartbeats(block, times * rate_hz) / times) / rate_hz
        found.append(beats_s[(start_s <= beats_s) & (beats_s < start_s + _BLOCK_S)])
    return np.concatenate(found)


def sound_intervals(beats_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """When each ends, and its logarithm. Empty if there are too few to judge them."""
    from scipy.ndimage import median_filter

    intervals_s = np.diff(beats_s)
    possible = (_INTERVALS_S[0] <= intervals_s) & (intervals_s <= _INTERVALS_S[1])
    times_s, logs = beats_s[1:][possible], np.log(intervals_s[possible])
    if len(logs) < _NEIGHBOURS:
        return times_s[:0], logs[:0]
    sound = np.abs(logs - median_filter(logs, _NEIGHBOURS, mode="mirror")) < _MOST_LOG_STEP
    return times_s[sound], logs[sound]


def log_intervals(beats_s: np.ndarray, count: int, samples: int, where: str) -> np.ndarray:
    """As [epochs, samples], against the recording's median, which would identify the person."""
    times_s, logs = sound_intervals(beats_s)
    series = np.zeros((count, samples), np.float32)
    if not len(logs):
        doubt(
            f"{where}: hardly any heartbeats were found.\n"
            "Name an ECG or a pulse wave with --channels (in a config: data.channels)."
        )
        return series
    logs, within_s = logs - np.median(logs), np.arange(samples) * EPOCH_S / samples
    for epoch in range(count):
        series[epoch] = np.interp(epoch * EPOCH_S + within_s, times_s, logs)
    return series


def check_rate(rate_hz: float, where: str) -> None:
    if rate_hz < 32:
        raise SleepjaxError(
            f"{where} is sampled at {rate_hz:g} Hz, too slowly to time heartbeats. Name another "
            "channel, or set signal.beat_intervals=false."
        )
