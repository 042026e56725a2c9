"""Who trains, who validates and who is tested."""

import dataclasses

import numpy as np

from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.core.settings import CrossValidation
from sleepjax.datasets.dataset import Dataset


@dataclasses.dataclass(frozen=True)
class Split:
    """A mask over the dataset's epochs for each part."""

    train: np.ndarray
    val: np.ndarray
    test: np.ndarray

    def parts(self) -> dict[str, np.ndarray]:
        return {"train": self.train, "val": self.val, "test": self.test}

    def subjects(self, dataset: Dataset) -> dict[str, list[str]]:
        return {
            part: sorted({recording.subject for recording in dataset.recordings_in(mask)})
            for part, mask in self.parts().items()
        }


def is_presplit(dataset: Dataset) -> bool:
    return any(recording.part for recording in dataset.recordings)


def leak_of(dataset: Dataset, cv: CrossValidation) -> str:
    """The kind of split, if it can put one person on both sides. Otherwise empty."""
    has_repeats = len(dataset.subjects) < len(dataset.recordings) and not is_presplit(dataset)
    return cv.split if cv.split == "epoch" or (cv.split == "recording" and has_repeats) else ""


def _units(dataset: Dataset, split: str) -> np.ndarray:
    """For each epoch, the number of what is dealt out whole."""
    if split == "epoch":
        return np.arange(len(dataset))
    names = [each.subject if split == "subject" else each.name for each in dataset.recordings]
    numbers = {name: number for number, name in enumerate(sorted(set(names)))}
    return np.array([numbers[name] for name in names])[dataset.recording_of]


def count_folds(dataset: Dataset, cv: CrossValidation) -> int:
    if is_presplit(dataset):
        return 1
    count = _units(dataset, cv.split).max() + 1
    if cv.folds > count:
        raise SleepjaxError(
            f"cv.folds is {cv.folds}, but the dataset has only {count} {cv.split}s. "
            f"Set --config.cv.folds={count} or less."
        )
    return cv.folds


def split_fold(dataset: Dataset, cv: CrossValidation, seed: int, fold: int) -> Split:
    """Depends on the subjects' names and the seed alone, never on signals or labels."""
    if is_presplit(dataset):
        return _presplit(dataset, cv.val_fraction)
    units, seed = _units(dataset, cv.split), seed if cv.seed < 0 else cv.seed
    count = int(units.max()) + 1
    order = np.random.default_rng([seed, 0]).permutation(count)
    test = order[fold :: cv.folds] if cv.folds > 1 else order[:0]
    rest = np.random.default_rng([seed, 1, fold]).permutation(np.setdiff1d(order, test))
    held = min(max(1, round(cv.val_fraction * len(rest))), len(rest) - 1) if cv.val_fraction else 0
    if cv.val_fraction and not held:
        warn("A fold has one training subject, so none validates and the last weights are kept.")
    return Split(*(np.isin(units, members) for members in (rest[held:], rest[:held], test)))


def _presplit(dataset: Dataset, val_fraction: float) -> Split:
    """Without a validation part, the end of the training part stands in for one."""
    train, val, test = (dataset.epochs_of([part]) for part in ("train", "val", "test"))
    if not val.any():
        val = train & (np.cumsum(train) > (1 - val_fraction) * train.sum())
    return Split(train & ~val, val, test)
