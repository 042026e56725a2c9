"""Training batches, each a pure function of the seed and the step."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from sleepjax.core.errors import warn
from sleepjax.core.heads import is_regression
from sleepjax.core.labels import STAGES, UNSCORED, Stage
from sleepjax.datasets.dataset import Dataset
from sleepjax.training import oversampling

# An example is a sequence of epochs. At most one of its last three fields is not zero.
EXAMPLE = np.dtype(
    [
        ("anchor", np.int64),  # The epoch that it was drawn for.
        ("lead", np.int64),  # The epochs that come before the anchor.
        ("shift", np.int64),  # Cuts the epoch so many samples later.
        ("warp_seed", np.int64),  # Warps the epoch.
        ("synthetic", np.int64),  # Puts this synthetic epoch, counted from 1, in its place.
    ]
)


def _examples(anchors: np.ndarray, **fields: np.ndarray) -> np.ndarray:
    examples = np.zeros(len(anchors), EXAMPLE)
    for name, values in {"anchor": anchors, **fields}.items():
        examples[name] = values
    return examples


class Sampler:
    """An endless run of trips through the `allowed` epochs, each of `size` examples."""

    def __init__(
        self, dataset: Dataset, allowed: np.ndarray, kind: str, sequence: int, seed: Sequence[int]
    ) -> None:
        if kind != "shuffle" and "stage" not in dataset.labels:
            warn(f'The sampler "{kind}" needs stages, which the data lacks; "shuffle" is used.')
            kind = "shuffle"
        if kind not in ("shuffle", "balanced") and sequence > 1:
            warn(f'The sampler "{kind}" makes single epochs; with context, "balanced" is used.')
            kind = "balanced"
        self.dataset, self._allowed, self._kind = dataset, allowed, kind
        self._sequence, self._seed = sequence, list(seed)
        self._pool = np.flatnonzero(allowed)
        self.allowed_epochs = len(self._pool)
        stages = dataset.labels.get("stage", np.zeros(len(dataset)))[self._pool]
        self._by_stage = {s: found for s in Stage if len(found := self._pool[stages == s])}
        self._trip = functools.lru_cache(maxsize=2)(self._make_trip)
        self.size = len(self._draw(np.random.default_rng([*self._seed, 0])))

    def examples(self, step: int, batch: int) -> np.ndarray:
        trips, places = np.divmod(np.arange(step * batch, (step + 1) * batch), self.size)
        return np.concatenate([self._trip(int(t))[places[trips == t]] for t in np.unique(trips)])

    def epochs(self, examples: np.ndarray) -> np.ndarray:
        """Each example's epochs, with -1 for padding, gaps and flat epochs."""
        recording = self.dataset.recording_of[examples["anchor"]][:, None]
        first, end = self.dataset.bounds[recording], self.dataset.bounds[recording + 1]
        epochs = (examples["anchor"] - examples["lead"])[:, None] + np.arange(self._sequence)
        inside = (first <= epochs) & (epochs < end)
        return np.where(inside & self.dataset.usable[epochs.clip(first, end - 1)], epochs, -1)

    def labels(self, examples: np.ndarray, head: str) -> tuple[np.ndarray, np.ndarray]:
        """A head's labels, and where they are known."""
        epochs = self.epochs(examples)
        labels, known = self.dataset.labels[head][epochs], (epochs >= 0) & self._allowed[epochs]
        if is_regression(head):
            return labels, known
        if head != "stage":
            known &= examples["synthetic"][:, None] == 0  # A synthetic epoch has only a stage.
        return np.maximum(labels, 0).astype(np.int32), known & (labels != UNSCORED)

    def signals(self, examples: np.ndarray) -> np.ndarray:
        epochs = self.epochs(examples)
        # The mask hides a missing epoch, but zeros in its place would skew the batch statistics.
        signals = self.dataset.read(np.where(epochs >= 0, epochs, examples["anchor"][:, None]))
        for i, (anchor, _, shift, warp_seed, synthetic) in enumerate(examples.tolist()):
            if shift:
                signals[i, 0] = self._shifted(signals[i, 0], anchor, shift)
            elif warp_seed:
                signals[i, 0] = oversampling.warp(signals[i, 0], warp_seed)
            elif synthetic:
                signals[i, 0] = self._synthetic[0][synthetic - 1]
        return signals

    def _shifted(self, signal: np.ndarray, epoch: int, shift: int) -> np.ndarray:
        beside = self.dataset.read(np.array(epoch + np.sign(shift)))
        if shift > 0:
            return np.concatenate([signal[shift:], beside[:shift]])
        return np.concatenate([beside[shift:], signal[:shift]])

    def _make_trip(self, number: int) -> np.ndarray:
        rng = np.random.default_rng([*self._seed, number])
        drawn = self._draw(rng)
        return np.resize(drawn[rng.permutation(len(drawn))], self.size)

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        match self._kind:
            case "shuffle":
                return self._tiles(rng)
            case "balanced":
                each = -(-len(self._pool) // (self._sequence * len(self._by_stage)))
                anchors = np.concatenate(
                    [rng.choice(found, each) for found in self._by_stage.values()]
                )
                return _examples(anchors, lead=rng.integers(self._sequence, size=len(anchors)))
            case "n1":
                # As many others as there is N1, equally from each stage.
                each = max(1, len(self._by_stage.get(Stage.N1, self._pool)) // (len(STAGES) - 1))
                parts = [
                    f if s == Stage.N1 else rng.choice(f, each) for s, f in self._by_stage.items()
                ]
                return _examples(np.concatenate(parts))
        return np.concatenate([_examples(self._pool), *self._extra_examples(rng)])

    def _tiles(self, rng: np.random.Generator) -> np.ndarray:
        """Windows that cover each recording once, from a random first epoch."""
        recording = self.dataset.recording_of[self._pool]
        phases = rng.integers(self._sequence, size=recording.max() + 1)[recording]
        window, lead = np.divmod(
            self._pool - self.dataset.bounds[recording] + phases, self._sequence
        )
        first = (np.diff(window, prepend=-1) != 0) | (np.diff(recording, prepend=-1) != 0)
        return _examples(self._pool[first], lead=lead[first])

    def _extra_examples(self, rng: np.random.Generator) -> list[np.ndarray]:
        if self._kind == "shifted":
            return self._shifted_examples(rng)
        if self._kind == "warp":
            largest = max(map(len, self._by_stage.values()))
            extra = [rng.choice(found, largest - len(found)) for found in self._by_stage.values()]
            return [
                _examples(anchors, warp_seed=rng.integers(1, 2**31, len(anchors)))
                for anchors in extra
            ]
        # Where only a part of the training set was blended, each blend is used several times.
        stages = self._synthetic[1]
        count = round(len(stages) / self._blended_share)
        numbers = np.arange(count) * len(stages) // max(count, 1)
        # A synthetic epoch takes its label from a real one of its stage.
        anchors = np.array([self._by_stage[stage][0] for stage in stages], np.int64)
        return [_examples(anchors[numbers], synthetic=1 + numbers)]

    def _shifted_examples(self, rng: np.random.Generator) -> list[np.ndarray]:
        """In each recording, adds to every stage as many shifted epochs as the largest has."""
        reach, added = self.dataset.shape[0] // 10, []
        for recording in np.unique(self.dataset.recording_of[self._pool]):
            span = self.dataset.span(recording)
            allowed = self._allowed[span]
            stages = np.where(allowed, self.dataset.labels["stage"][span], UNSCORED)
            inner = np.pad(allowed[:-2] & allowed[2:], 1)[: len(allowed)]
            largest = max(np.sum(stages == stage) for stage in Stage)
            for stage in Stage:
                if len(found := span.start + np.flatnonzero(inner & (stages == stage))):
                    added.append(
                        _examples(
                            rng.choice(found, largest), shift=rng.integers(-reach, reach, largest)
                        )
                    )
        return added

    @property
    def _blended_share(self) -> float:
        """Balanced, the training set would have as many epochs of each stage as of the largest."""
        epochs = len(self._by_stage) * max(map(len, self._by_stage.values()))
        return min(1.0, oversampling.MOST_BYTES / (4 * epochs * math.prod(self.dataset.shape)))

    @functools.cached_property
    def _synthetic(self) -> tuple[np.ndarray, np.ndarray]:
        rng, parts = np.random.default_rng(self._seed), list(self._by_stage.values())
        seed = int(rng.integers(2**31))
        if (share := self._blended_share) < 1:
            parts = [rng.choice(part, math.ceil(share * len(part)), False) for part in parts]
        pool = np.concatenate(parts)
        signals, stages = self.dataset.read(pool), self.dataset.labels["stage"][pool]
        return oversampling.synthesise(self._kind, signals, stages, seed)
