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
        def of(mask: np.ndarray) -> list[str]:
            recordings = np.unique(dataset.recording_of[mask])
            return sorted({dataset.recordings[number].subject for number in recordings})

        return {part: of(mask) for part, mask in self.parts().items()}


def is_presplit(dataset: Dataset) -> bool:
    return any(recording.part for recording in dataset.recordings)


def count_folds(dataset: Dataset, cv: CrossValidation) -> int:
    if is_presplit(dataset):
        return 1
    if cv.split == "subject" and cv.folds > len(dataset.subjects):
        raise SleepjaxError(
            f"cv.folds is {cv.folds}, but the dataset has only {len(dataset.subjects)} subjects. "
            f"Set --config.cv.folds={len(dataset.subjects)} or less."
        )
    return cv.folds


def split_fold(dataset: Dataset, cv: CrossValidation, seed: int, fold: int) -> Split:
    """Depends on the subjects' names and the seed alone, never on signals or labels."""
    if is_presplit(dataset):
        return _presplit(dataset, cv.val_fraction)
    by_subject = cv.split == "subject"
    count = len(dataset.subjects) if by_subject else len(dataset)
    order = np.random.default_rng([seed, 0]).permutation(count)
    test = order[fold :: cv.folds] if cv.folds > 1 else order[:0]
    rest = np.random.default_rng([seed, 1, fold]).permutation(np.setdiff1d(order, test))
    held = min(max(1, round(cv.val_fraction * len(rest))), len(rest) - 1) if cv.val_fraction else 0
    if cv.val_fraction and not held:
        warn("A fold has one training subject, so none validates and the last weights are kept.")

    def mask(members: np.ndarray) -> np.ndarray:
        if by_subject:
            return dataset.epochs_of([dataset.subjects[i] for i in members])
        return np.isin(np.arange(count), members)

    return Split(mask(rest[held:]), mask(rest[:held]), mask(test))


def _presplit(dataset: Dataset, val_fraction: float) -> Split:
    """Without a validation part, the end of the training part stands in for one."""
    train, val, test = (dataset.epochs_of([part]) for part in ("train", "val", "test"))
    if not val.any():
        val = train & (np.cumsum(train) > (1 - val_fraction) * train.sum())
    return Split(train & ~val, val, test)
