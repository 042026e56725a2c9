"""Keeps a dataset's signals in memory once they are read, if they fit."""

import dataclasses
import math

import numpy as np

from sleepjax.core import machine
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.records import Records

MEMORY_SHARE = 1 / 8  # The most that one dataset may take of the machine's memory.
_ALIGNMENT = 64  # On a CPU, XLA takes an array that is so aligned without copying it.


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    size = 4 * math.prod(shape)
    spare = np.empty(size + _ALIGNMENT, np.uint8)
    first = -spare.ctypes.data % _ALIGNMENT
    return spare[first : first + size].view(np.float32).reshape(shape)


class InMemory:
    """Several threads may read at once. At worst, two fetch the same epoch."""

    def __init__(self, records: Records, shape: tuple[int, ...]) -> None:
        self._records = records
        self._kept, self._is_kept = np.empty(shape, np.float32), np.zeros(shape[0], bool)

    def __getitem__(self, epochs: np.ndarray) -> np.ndarray:
        if not (known := self._is_kept[epochs]).all():
            missing = np.unique(epochs[~known])
            self._kept[missing] = self._records[missing]
            self._is_kept[missing] = True
        signals = _aligned((len(epochs), *self._kept.shape[1:]))
        # The indices have been checked above. To check them again, NumPy would copy twice.
        return self._kept.take(epochs, axis=0, out=signals, mode="wrap")


def kept_bytes(dataset: Dataset) -> int:
    """Zero for a dataset that is too large, and is read from disk for every batch."""
    size = 4 * len(dataset) * math.prod(dataset.shape)
    return size if size <= MEMORY_SHARE * machine.memory_bytes() else 0


def kept_if_it_fits(dataset: Dataset) -> Dataset:
    if not (isinstance(dataset.signals, Records) and kept_bytes(dataset)):
        return dataset
    signals = InMemory(dataset.signals, (len(dataset), *dataset.shape))
    return dataclasses.replace(dataset, signals=signals)
