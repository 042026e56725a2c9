"""Chooses the examples in each training batch, as a pure function of the seed and the step."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from sleepjax.core.errors import warn
from sleepjax.core.heads import is_regression
from sleepjax.core.labels import STAGES, UNSCORED, Stage
from sleepjax.datasets.dataset import Dataset
from sleepjax.training.data import oversampling

# Describes one sequence of epochs. The type is small, since a pass over SHHS may have 18 million.
EXAMPLE = np.dtype(
    [
        ("anchor", np.int32),  # The index of the epoch that was drawn.
        ("offset", np.int16),  # The position of the anchor in the sequence.
        # Zero for an unchanged epoch. Otherwise it depends on the sampler: the shift in samples,
        # the seed for warping, or the number of a synthetic epoch, counted from 1.
        ("variant", np.int32),
    ]
)


def _examples(anchors: np.ndarray, **fields: np.ndarray) -> np.ndarray:
    """Returns a structured array with one row for each training example (a sequence of epochs).

    `anchors` contains the dataset index of the epoch that was drawn for each example. `fields` may
    set the other columns of the type `EXAMPLE`, which are zero by default.
    """
    examples = np.zeros(len(anchors), EXAMPLE)
    for name, values in {"anchor": anchors, **fields}.items():
        examples[name] = values
    return examples


class Sampler:
    """Draws training examples in endless shuffled passes over a dataset, and reads their data.

    An example is a sequence of consecutive 30-second epochs. Drawing an example yields only its
    position, as an element of the structured NumPy type `EXAMPLE`. The methods `signals` and
    `labels` then read its data.

    Args:
        dataset: The dataset to draw from.
        allowed: A mask of the epochs that may be trained on.
        kind: The value of `train.sampler`, such as "shuffle" or "balanced".
        sequence: The number of epochs in an example.
        seed: The integers that seed the random draws.
        balance_cohorts: Whether to draw equally many examples from each cohort, if the dataset
            pools several cohorts.

    Attributes:
        size: The number of examples in one pass.
        allowed_epochs: The number of epochs that may be trained on.
    """

    def __init__(
        self,
        dataset: Dataset,
        allowed: np.ndarray,
        kind: str,
        sequence: int,
        seed: Sequence[int],
        balance_cohorts: bool = False,
    ) -> None:
        if kind != "shuffle" and "stage" not in dataset.labels:
            warn(f'The sampler "{kind}" needs stages, which the data lacks; "shuffle" is used.')
            kind = "shuffle"
        if kind == "n1" and dataset.info.classes != STAGES:
            warn('The sampler "n1" needs five classes; "balanced" is used.')
            kind = "balanced"
        if kind not in ("shuffle", "balanced") and sequence > 1:
            warn(f'The sampler "{kind}" makes single epochs, not sequences; "balanced" is used.')
            kind = "balanced"
        self.dataset, self._allowed, self._kind = dataset, allowed, kind
        self._sequence, self._seed = sequence, list(seed)
        self._pool, self._balance_cohorts = np.flatnonzero(allowed), balance_cohorts
        self.allowed_epochs = len(self._pool)
        stages = dataset.labels.get("stage", np.zeros(len(dataset)))[self._pool]
        self._by_stage = {s: found for s in Stage if len(found := self._pool[stages == s])}
        self._pass = functools.lru_cache(maxsize=2)(self._make_pass)
        self.size = len(self._draw(np.random.default_rng([*self._seed, 0])))

    def examples(self, step: int, batch: int) -> np.ndarray:
        """Returns the examples of a training step, where every step has `batch` examples."""
        passes, positions = np.divmod(np.arange(step * batch, (step + 1) * batch), self.size)
        return np.concatenate(
            [self._pass(int(t))[positions[passes == t]] for t in np.unique(passes)]
        )

    def epochs(self, examples: np.ndarray) -> np.ndarray:
        """Returns the dataset index of each epoch in the training examples, [examples, sequence].

        The index is -1 for a position beyond the ends of the recording, for an epoch in a gap of
        the recording, and for an epoch whose signal is flat or implausible.
        """
        recording = self.dataset.recording_of[examples["anchor"]][:, None]
        first, end = self.dataset.bounds[recording], self.dataset.bounds[recording + 1]
        epochs = (examples["anchor"] - examples["offset"])[:, None] + np.arange(self._sequence)
        inside = (first <= epochs) & (epochs < end)
        return np.where(inside & self.dataset.usable[epochs.clip(first, end - 1)], epochs, -1)

    def labels(self, examples: np.ndarray, head: str) -> tuple[np.ndarray, np.ndarray]:
        """Returns the labels of the training examples, and a mask of which labels are known.

        `head` names the network output whose labels are wanted, such as "stage" or "apnea".
        """
        epochs = self.epochs(examples)
        labels, known = self.dataset.labels[head][epochs], (epochs >= 0) & self._allowed[epochs]
        if is_regression(head):
            return labels, known
        if head != "stage":
            known &= ~self.is_synthetic(examples)[:, None]
        known &= labels != UNSCORED
        return np.where(known, labels, 0).astype(np.int32), known

    def is_synthetic(self, examples: np.ndarray) -> np.ndarray:
        """Returns a mask of the examples that SMOTE or ADASYN has made. They have only a stage."""
        return (examples["variant"] != 0) & (self._kind in ("smote", "adasyn"))

    def soft_labels(self, examples: np.ndarray, head: str, classes: int) -> np.ndarray:
        """Returns the probability of each class, which is zero where there is no label."""
        labels, known = self.labels(examples, head)
        soft = np.eye(classes, dtype=np.float32)[labels]
        if head == "stage":
            real = ~self.is_synthetic(examples)
            soft[real] = self.dataset.soft_stages(self.epochs(examples[real]))
        return soft * known[..., None]

    def signals(self, examples: np.ndarray) -> np.ndarray:
        """Returns the signals of the examples, as [examples, sequence, samples, channels]."""
        epochs = self.epochs(examples)
        # The mask hides a missing epoch, but zeros in its place would skew the batch statistics.
        signals = self.dataset.read(np.where(epochs >= 0, epochs, examples["anchor"][:, None]))
        for i in np.flatnonzero(examples["variant"]):
            anchor, _, variant = examples[i].tolist()
            if self._kind == "shifted":
                signals[i, 0] = self._shifted(signals[i, 0], anchor, variant)
            elif self._kind == "warp":
                signals[i, 0] = oversampling.warp(signals[i, 0], variant)
            else:
                signals[i, 0] = self._synthetic[0][variant - 1]
        return signals

    def _shifted(self, signal: np.ndarray, epoch: int, shift: int) -> np.ndarray:
        """Returns an epoch shifted by `shift` samples, filled up from the adjacent epoch."""
        beside = self.dataset.read(np.array(epoch + np.sign(shift)))
        if shift > 0:
            return np.concatenate([signal[shift:], beside[:shift]])
        return np.concatenate([beside[shift:], signal[:shift]])

    def _make_pass(self, number: int) -> np.ndarray:
        """Returns the training examples for one pass over the dataset, in shuffled order.

        `number` counts the passes from 0, and seeds the random draws together with the sampler's
        seed.
        """
        rng = np.random.default_rng([*self._seed, number])
        drawn = self._draw(rng)
        if self._balance_cohorts:
            drawn = self._equal_shares(drawn, rng)
        rng.shuffle(drawn.view(f"V{EXAMPLE.itemsize}"))
        return drawn if len(drawn) == self.size else np.resize(drawn, self.size)

    def _equal_shares(self, drawn: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Resamples training examples so that each pooled dataset contributes equally many."""
        cohorts = self.dataset.cohort_of[self.dataset.recording_of[drawn["anchor"]]]
        members = [np.flatnonzero(cohorts == cohort) for cohort in np.unique(cohorts)]
        each = math.ceil(len(drawn) / len(members))
        return drawn[np.concatenate([np.resize(rng.permutation(rows), each) for rows in members])]

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draws the training examples for one pass over the dataset, without shuffling them."""
        match self._kind:
            case "shuffle":
                return self._covering_windows(rng)
            case "balanced":
                each = math.ceil(len(self._pool) / (self._sequence * len(self._by_stage)))
                chosen = [rng.choice(found, each) for found in self._by_stage.values()]
                anchors = np.concatenate(chosen)
                return _examples(anchors, offset=rng.integers(self._sequence, size=len(anchors)))
            case "n1":
                # All N1 epochs, and as many others in equal shares from the remaining stages.
                each = max(1, len(self._by_stage.get(Stage.N1, self._pool)) // (len(STAGES) - 1))
                parts = [
                    f if s == Stage.N1 else rng.choice(f, each) for s, f in self._by_stage.items()
                ]
                return _examples(np.concatenate(parts))
        return np.concatenate([_examples(self._pool), *self._extra_examples(rng)])

    def _covering_windows(self, rng: np.random.Generator) -> np.ndarray:
        """Cuts each recording into non-overlapping sequences of epochs, as training examples.

        The cuts start at a random offset in each recording. Every training epoch lies in exactly
        one sequence.
        """
        recording = self.dataset.recording_of[self._pool]
        shifts = rng.integers(self._sequence, size=recording.max() + 1)[recording]
        in_recording = self._pool - self.dataset.bounds[recording]
        window, offset = np.divmod(in_recording + shifts, self._sequence)
        first = (np.diff(window, prepend=-1) != 0) | (np.diff(recording, prepend=-1) != 0)
        return _examples(self._pool[first], offset=offset[first])

    def _extra_examples(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Returns the extra training examples that oversampling adds to one pass over the dataset.

        Depending on the kind of sampler, they are time-shifted copies of real epochs, randomly
        distorted copies, or synthetic epochs from SMOTE or ADASYN.
        """
        if self._kind == "shifted":
            return self._shifted_examples(rng)
        if self._kind == "warp":
            largest = max(map(len, self._by_stage.values()))
            extra = [rng.choice(found, largest - len(found)) for found in self._by_stage.values()]
            return [
                _examples(anchors, variant=rng.integers(1, 2**31, len(anchors)))
                for anchors in extra
            ]
        # Where only a part of the training set was interpolated, each new epoch is used repeatedly.
        stages = self._synthetic[1]
        count = round(len(stages) / self._interpolated_share)
        numbers = np.arange(count) * len(stages) // max(count, 1)
        # A synthetic epoch takes its label from a real one of its stage.
        anchors = np.array([self._by_stage[stage][0] for stage in stages], np.int64)
        return [_examples(anchors[numbers], variant=1 + numbers)]

    def _shifted_examples(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Returns copies of training epochs, randomly shifted in time by up to a tenth of an epoch.

        The copies balance the sleep stages. In each recording, the number of copies of every stage
        equals the number of epochs of that recording's most frequent stage.
        """
        reach, added = self.dataset.shape[0] // 10, []
        for recording in np.unique(self.dataset.recording_of[self._pool]):
            span = self.dataset.span(recording)
            allowed = self._allowed[span]
            stages = np.where(allowed, self.dataset.labels["stage"][span], UNSCORED)
            inner = np.pad(allowed[:-2] & allowed[2:], 1)[: len(allowed)]
            largest = max(np.sum(stages == stage) for stage in Stage)
            for stage in Stage:
                if len(found := span.start + np.flatnonzero(inner & (stages == stage))):
                    anchors = rng.choice(found, largest)
                    added.append(_examples(anchors, variant=rng.integers(-reach, reach, largest)))
        return added

    @property
    def _interpolated_share(self) -> float:
        """The fraction of the training epochs that SMOTE or ADASYN oversampling receives as input.

        It is less than 1 if oversampling the whole training set would exceed a fixed memory limit.
        """
        epochs = len(self._by_stage) * max(map(len, self._by_stage.values()))
        return min(1.0, oversampling.MOST_BYTES / (4 * epochs * math.prod(self.dataset.shape)))

    @functools.cached_property
    def _synthetic(self) -> tuple[np.ndarray, np.ndarray]:
        """The signals and the stages of the epochs that SMOTE or ADASYN creates."""
        rng, parts = np.random.default_rng(self._seed), list(self._by_stage.values())
        seed = int(rng.integers(2**31))
        if (share := self._interpolated_share) < 1:
            parts = [rng.choice(part, math.ceil(share * len(part)), False) for part in parts]
        pool = np.concatenate(parts)
        signals, stages = self.dataset.read(pool), self.dataset.labels["stage"][pool]
        return oversampling.synthesise(self._kind, signals, stages, seed, self.dataset.info.classes)
