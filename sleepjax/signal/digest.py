"""Digests by which a signal is recognised: under any name, gain or rate, or up to rounding."""

import functools
import hashlib
import zlib
from collections.abc import Iterable, Mapping

import numpy as np

from sleepjax.signal.channels import Pick

_LEAST_TURNS = 100
# A sketch is a digest that survives resampling: where the power rises from one window to the next.
_SKETCH, _WINDOW_S, _BAND_HZ = "~", 4, (0.75, 10)
# The first 17 minutes whole, for short recordings, and then the rest of a night thinly.
_WINDOWS = np.concatenate([np.arange(256), 256 + 24 * np.arange(256)])
_LEAST_CHANGE = 0.03  # In log power. Smaller ones would not survive, and do not count.
# Two other nights agree in half of their windows. Of 64, they reach 90 % about once in 10¹⁰ pairs.
_FEWEST_WINDOWS, _LEAST_AGREEMENT = 64, 0.9
_ROW, _ROWS_AT_ONCE = 4093, 256  # A prime, so that no epoch starts at the same place in a row.


def digests_of(picks: Iterable[Pick]) -> list[str]:
    """For each channel, an exact digest of where it rises, and a sketch."""
    found = []
    for pick in picks:
        samples = pick.channel.load()
        rises = samples[1:] > samples[:-1]
        # Two dead channels are alike without being one recording.
        if np.count_nonzero(rises[1:] != rises[:-1]) >= _LEAST_TURNS:
            found.append(hashlib.sha256(np.packbits(rises).data).hexdigest()[:16])
            found += _sketch(samples, pick.channel.rate_hz)
    return found


def checksum_of(picks: Iterable[Pick]) -> int:
    """Of the samples as they were read. Unlike a digest, it changes with the gain."""
    checksum = 0
    for channel in (channel for pick in picks for channel in pick.channels):
        checksum = zlib.crc32(np.ascontiguousarray(channel.load(), np.float32).data, checksum)
    return checksum


def summarise(array: np.ndarray) -> list[float]:
    """Returns three positive numbers by which two arrays can be compared up to rounding.

    They are the norm and two projections on fixed random directions. Each projection is offset by
    four times the norm, so that one relative tolerance suits all three.
    """
    flat, size = array.flat, _ROW * _ROWS_AT_ONCE
    squares, projections = 0.0, np.zeros(2)
    for number, first in enumerate(range(0, array.size, size)):
        # Infinities and NaN count as large numbers.
        values = np.nan_to_num(flat[first : first + size].astype(float), False, 1e30, 2e30, -2e30)
        rows = np.pad(values, (0, -len(values) % _ROW)).reshape(-1, _ROW)
        along, across = _directions(_ROW, 0), _directions(len(rows), 1 + number)
        squares += np.square(values).sum()
        projections += np.sum(rows @ along * across, axis=0)
    norm = np.sqrt(squares)
    return [float(f"{value:.8g}") for value in (norm, *(4 * norm + projections))]


@functools.lru_cache(maxsize=64)
def _directions(length: int, seed: int) -> np.ndarray:
    """Returns [length, 2] numbers with a mean square near 1, the same with every NumPy."""
    draws = np.random.RandomState(seed).uniform(-1, 1, (length, 2))
    return np.sign(draws) / 2 + draws


def _sketch(samples: np.ndarray, rate_hz: float) -> list[str]:
    """One, or none for a signal that is too slow or too short."""
    size = round(_WINDOW_S * rate_hz)
    starts = np.round((_WINDOWS[:, None] + [0, 1]) * _WINDOW_S * rate_hz).astype(int)
    starts = starts[starts[:, 1] + size <= len(samples)]
    if rate_hz < 2.5 * _BAND_HZ[1] or len(starts) < _FEWEST_WINDOWS:
        return []
    windows = np.nan_to_num(samples[starts[..., None] + np.arange(size)]).astype(float)
    windows = (windows - windows.mean(-1, keepdims=True)) * np.hanning(size)
    first, last = (round(hertz * _WINDOW_S) for hertz in _BAND_HZ)
    power = np.sum(np.abs(np.fft.rfft(windows)[..., first:last]) ** 2, axis=-1)
    change = np.diff(np.log(power + 1e-6 * power.mean() + 1e-300))[:, 0]
    bits = np.zeros((2, len(_WINDOWS)), bool)
    bits[:, : len(change)] = change > 0, np.abs(change) > _LEAST_CHANGE
    return [_SKETCH + np.packbits(bits).tobytes().hex()]


def _words(sketch: str) -> np.ndarray:
    """As [(rises, counts), words]."""
    return np.frombuffer(bytes.fromhex(sketch.removeprefix(_SKETCH)), np.uint64).reshape(2, -1)


class KnownSignals:
    """Digests, each with whose it is."""

    def __init__(self, owners: Mapping[str, str]) -> None:
        self._owners = owners
        self._sketches = [digest for digest in owners if digest.startswith(_SKETCH)]
        self._words = np.array([_words(sketch) for sketch in self._sketches])

    def owners_of(self, digests: Iterable[str]) -> set[str]:
        """Of the signals that are the same as any of these."""
        found = set()
        for digest in digests:
            if digest.startswith(_SKETCH):
                found |= {self._owners[sketch] for sketch in self._like(digest)}
            elif digest in self._owners:
                found.add(self._owners[digest])
        return found

    def _like(self, sketch: str) -> list[str]:
        if not self._sketches:
            return []
        rises, counts = _words(sketch)
        both = self._words[:, 1] & counts
        compared = np.bitwise_count(both).sum(axis=1)
        agreeing = np.bitwise_count(both & ~(self._words[:, 0] ^ rises)).sum(axis=1)
        is_same = (compared >= _FEWEST_WINDOWS) & (agreeing >= _LEAST_AGREEMENT * compared)
        return [self._sketches[number] for number in np.flatnonzero(is_same)]
