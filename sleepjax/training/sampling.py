"""Training batches, each a pure function of the seed and the step."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepjax.core.errors import warn
from sleepjax.core.labels import STAGES, UNSCORED, Stage
from sleepjax.datasets.dataset import Dataset
from sleepjax.training import oversampling

SAMPLERS = ("shuffle", "balanced", "shifted", "n1", "smote", "adasyn", "warp")


def _rows(anchors: np.ndarray, lead: Any = 0, change: Any = 0) -> np.ndarray:
    """An example is an epoch, how many epochs come before it, and a number that varies it."""
    return np.stack(np.broadcast_arrays(anchors, lead, change), axis=1).astype(np.int64)


class Sampler:
    """An endless run of trips through the `allowed` epochs, each of `size` examples."""

    def __init__(
        self, dataset: Dataset, allowed: np.ndarray, kind: str, sequence: int, seed: Sequence[int]
    ) -> None:
        if kind != "shuffle" and "stage" not in dataset.labels:
            kind = "shuffle"
        if kind not in ("shuffle", "balanced") and sequence > 1:
            warn(f'The sampler "{kind}" makes single epochs; with context, "balanced" is used.')
            kind = "balanced"
        self.dataset, self._allowed, self._kind = dataset, allowed, kind
        self._sequence, self._seed = sequence, list(seed)
        self._pool = np.flatnonzero(allowed)
        stages = dataset.labels.get("stage", np.zeros(len(dataset)))[self._pool]
        self._by_stage = {s: found for s in Stage if len(found := self._pool[stages == s])}
        self._trip = functools.lru_cache(maxsize=2)(self._make_trip)
        self.size = len(self._draw(np.random.default_rng([*self._seed, 0])))

    def rows(self, step: int, batch: int) -> np.ndarray:
        trips, places = np.divmod(np.arange(step * batch, (step + 1) * batch), self.size)
        return np.concatenate([self._trip(int(t))[places[trips == t]] for t in np.unique(trips)])

    def epochs(self, rows: np.ndarray) -> np.ndarray:
        """Each example's epochs, with -1 for padding, gaps and flat epochs."""
        recording = self.dataset.recording_of[rows[:, :1]]
        first, end = self.dataset.bounds[recording], self.dataset.bounds[recording + 1]
        epochs = rows[:, :1] - rows[:, 1:2] + np.arange(self._sequence)
        present = (
            (first <= epochs) & (epochs < end) & self.dataset.usable[epochs.clip(first, end - 1)]
        )
        return np.where(present, epochs, -1)

    def labels(self, rows: np.ndarray, head: str) -> tuple[np.ndarray, np.ndarray]:
        """A head's labels, and where they are known."""
        epochs = self.epochs(rows)
        labels, known = self.dataset.labels[head][epochs], (epochs >= 0) & self._allowed[epochs]
        if labels.ndim > known.ndim:
            return labels, known
        if self._kind in ("smote", "adasyn") and head != "stage":
            known &= rows[:, 2:] == 0
        return np.maximum(labels, 0).astype(np.int32), known & (labels != UNSCORED)

    def signals(self, rows: np.ndarray) -> np.ndarray:
        epochs = self.epochs(rows)
        # The mask hides a missing epoch, but zeros in its place would skew the batch statistics.
        signals = self.dataset.read(np.where(epochs >= 0, epochs, rows[:, :1]))
        for i in np.flatnonzero(rows[:, 2]):
            signals[i, 0] = self._vary(signals[i, 0], int(rows[i, 0]), int(rows[i, 2]))
        return signals

    def _vary(self, signal: np.ndarray, epoch: int, change: int) -> np.ndarray:
        if self._kind == "warp":
            return oversampling.warp(signal, change)
        if self._kind != "shifted":
            return self._synthetic[0][change - 1]
        beside = self.dataset.read(np.array(epoch + np.sign(change)))
        if change > 0:
            return np.concatenate([signal[change:], beside[:change]])
        return np.concatenate([beside[change:], signal[:change]])

    def _make_trip(self, number: int) -> np.ndarray:
        rng = np.random.default_rng([*self._seed, number])
        return np.resize(rng.permutation(self._draw(rng)), (self.size, 3))

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        match self._kind:
            case "shuffle":
                return self._tiles(rng)
            case "balanced":
                each = -(-len(self._pool) // (self._sequence * len(self._by_stage)))
                anchors = np.concatenate(
                    [rng.choice(found, each) for found in self._by_stage.values()]
                )
                return _rows(anchors, rng.integers(self._sequence, size=len(anchors)))
            case "n1":
                # As many others as there is N1, equally from each stage.
                each = max(1, len(self._by_stage.get(Stage.N1, self._pool)) // (len(STAGES) - 1))
                parts = [
                    f if s == Stage.N1 else rng.choice(f, each) for s, f in self._by_stage.items()
                ]
                return _rows(np.concatenate(parts))
        return np.concatenate([_rows(self._pool), *self._extra_rows(rng)])

    def _tiles(self, rng: np.random.Generator) -> np.ndarray:
        """Windows that cover each recording once, from a random first epoch."""
        recording = self.dataset.recording_of[self._pool]
        phases = rng.integers(self._sequence, size=recording.max() + 1)[recording]
        window, lead = np.divmod(
            self._pool - self.dataset.bounds[recording] + phases, self._sequence
        )
        first = (np.diff(window, prepend=-1) != 0) | (np.diff(recording, prepend=-1) != 0)
        return _rows(self._pool[first], lead[first])

    def _extra_rows(self, rng: np.random.Generator) -> list[np.ndarray]:
        if self._kind == "shifted":
            return self._shifted_rows(rng)
        if self._kind == "warp":
            largest = max(map(len, self._by_stage.values()))
            extra = [rng.choice(found, largest - len(found)) for found in self._by_stage.values()]
            return [_rows(anchors, 0, rng.integers(1, 2**31, len(anchors))) for anchors in extra]
        stages = self._synthetic[1]
        # A synthetic epoch takes its label from a real one of its stage.
        anchors = np.array([self._by_stage[stage][0] for stage in stages], np.int64)
        return [_rows(anchors, 0, 1 + np.arange(len(stages)))]

    def _shifted_rows(self, rng: np.random.Generator) -> list[np.ndarray]:
        """In each recording, adds to every stage as many shifted epochs as the largest has."""
        reach, rows = self.dataset.shape[0] // 10, []
        for recording in np.unique(self.dataset.recording_of[self._pool]):
            span = self.dataset.span(recording)
            allowed = self._allowed[span]
            stages = np.where(allowed, self.dataset.labels["stage"][span], UNSCORED)
            inner = np.pad(allowed[:-2] & allowed[2:], 1)[: len(allowed)]
            largest = max(np.sum(stages == stage) for stage in Stage)
            for stage in Stage:
                if len(found := span.start + np.flatnonzero(inner & (stages == stage))):
                    rows.append(
                        _rows(rng.choice(found, largest), 0, rng.integers(-reach, reach, largest))
                    )
        return rows

    @functools.cached_property
    def _synthetic(self) -> tuple[np.ndarray, np.ndarray]:
        pool = np.concatenate(list(self._by_stage.values()))
        seed = int(np.random.default_rng(self._seed).integers(2**31))
        signals, stages = self.dataset.read(pool), self.dataset.labels["stage"][pool]
        return oversampling.synthesise(self._kind, signals, stages, seed)
