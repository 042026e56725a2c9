"""A built dataset as the trainer sees it: labels in memory, signals read on demand."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sleepjax.core.labels import UNSCORED
from sleepjax.signal.quality import UNUSABLE, Flag


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """All epochs, recording after recording, with gaps and unscored epochs in their places.

    Recording r has the epochs `bounds[r]` to `bounds[r + 1]`. `labels` has an array for each
    head that the data can teach, with -1 where a label is missing.
    """

    open_signals: Callable[[], Any]  # Anything that gives an epoch by its number.
    shape: tuple[int, int]
    labels: dict[str, np.ndarray]
    flags: np.ndarray
    onsets_s: np.ndarray
    bounds: np.ndarray
    recordings: list[dict[str, Any]]
    about: dict[str, Any]

    def __len__(self) -> int:
        return len(self.flags)

    @functools.cached_property
    def _signals(self) -> Any:
        return self.open_signals()

    def read(self, epochs: np.ndarray) -> np.ndarray:
        """Signals shaped [*epochs.shape, samples, channels]. The epoch -1 is all zeros."""
        signals = np.empty((epochs.size, *self.shape), np.float32)
        for row, epoch in enumerate(epochs.ravel().tolist()):
            signals[row] = self._signals[epoch] if epoch >= 0 else 0
        return signals.reshape(*epochs.shape, *self.shape)

    def span(self, recording: int) -> slice:
        return slice(*self.bounds[recording : recording + 2])

    def reader(self, span: slice) -> Callable[[np.ndarray], np.ndarray]:
        """`read` for epochs that are counted from the start of the span."""
        return lambda epochs: self.read(span.start + epochs)

    @functools.cached_property
    def usable(self) -> np.ndarray:
        return (self.flags & UNUSABLE) == 0

    @functools.cached_property
    def too_large(self) -> np.ndarray:
        return (self.flags & Flag.LARGE) > 0

    @functools.cached_property
    def recording_of(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.recordings), dtype=np.int32), np.diff(self.bounds))

    @functools.cached_property
    def subjects(self) -> list[str]:
        return sorted({recording["subject"] for recording in self.recordings})

    def epochs_of(self, subjects: Sequence[str]) -> np.ndarray:
        wanted = set(subjects)
        return np.array([r["subject"] in wanted for r in self.recordings])[self.recording_of]

    def labelled(self, heads: Sequence[str]) -> np.ndarray:
        """The usable epochs that have a label for any of the heads."""
        known = [self.labels[head] != UNSCORED for head in heads if self.labels[head].ndim == 1]
        return self.usable & np.any(known, axis=0) if known else self.usable
