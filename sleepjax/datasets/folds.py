"""Splits a dataset into training, validation and test epochs for grouped cross-validation."""

import dataclasses

import numpy as np

from sleepjax.core.errors import SleepjaxError, plural, warn
from sleepjax.core.settings import CrossValidation
from sleepjax.datasets.dataset import Dataset, RecordingInfo


@dataclasses.dataclass(frozen=True)
class Split:
    """The training, validation and test sets of one fold, as boolean masks over all epochs."""

    train: np.ndarray
    val: np.ndarray
    test: np.ndarray

    def parts(self) -> dict[str, np.ndarray]:
        """Returns the boolean epoch mask of each set, under the keys "train", "val" and "test"."""
        return {"train": self.train, "val": self.val, "test": self.test}

    def subjects(self, dataset: Dataset) -> dict[str, list[str]]:
        """Returns the sorted names of the subjects in the "train", "val" and "test" sets."""
        return {
            part: sorted({recording.subject for recording in dataset.recordings_in(mask)})
            for part, mask in self.parts().items()
        }


def is_presplit(dataset: Dataset) -> bool:
    """Returns whether the dataset comes with its own fixed split into training and test data."""
    return any(recording.part for recording in dataset.recordings)


def leak_of(dataset: Dataset, cv: CrossValidation, seed: int) -> str:
    """Returns the kind of split if it lets a test subject into training or validation, or else "".

    A split by "epoch" always leaks. A split by "recording" leaks if some fold tests one recording
    of a subject, and trains or validates on another. `seed` is the seed of the run.
    """
    if cv.split == "epoch":
        return cv.split
    if cv.split == "recording" and not is_presplit(dataset):
        for fold in range(cv.folds):
            subjects = split_fold(dataset, cv, seed, fold).subjects(dataset)
            if not set(subjects["test"]).isdisjoint(subjects["train"] + subjects["val"]):
                return cv.split
    return ""


def _groups(dataset: Dataset, split: str) -> np.ndarray:
    """Returns the group number of each epoch. The epochs of a group always stay in the same fold.

    `split` is "subject", "recording", "cohort" or "epoch". With "subject", relatives form one
    group. A group that has only unscored recordings gets the number -1.
    """
    if split == "epoch":
        return np.arange(len(dataset))
    names = [_group_of(recording, split) for recording in dataset.recordings]
    scored = {name for name, r in zip(names, dataset.recordings, strict=True) if not r.unscored}
    numbers = {name: number for number, name in enumerate(sorted(scored))}
    return np.array([numbers.get(name, -1) for name in names])[dataset.recording_of]


def _group_of(recording: RecordingInfo, split: str) -> tuple[str, str]:
    """Returns the name and the kind of a recording's group, such as ("ann", "subject")."""
    if split == "subject" and recording.family:
        return recording.family, "family"
    return getattr(recording, "name" if split == "recording" else split), split


def count_folds(dataset: Dataset, cv: CrossValidation) -> int:
    """Returns the number of folds, or raises an error if the dataset is too small for `cv`."""
    if is_presplit(dataset):
        return 1
    count = _groups(dataset, cv.split).max() + 1
    if cv.split == "cohort":
        if count < 2:
            raise SleepjaxError("cv.split=cohort needs two cohorts with hypnograms. Add another.")
        return int(count)
    groups = plural(count, cv.split)
    if cv.split == "subject" and any(recording.family for recording in dataset.recordings):
        groups = plural(count, "family", "families")
    if cv.folds > count:
        raise SleepjaxError(
            f"cv.folds is {cv.folds}, but the dataset has only {groups}. "
            f"Set --config.cv.folds={count} or less."
        )
    if cv.is_single_split and count < 2:
        raise SleepjaxError(
            f"cv.test_fraction is {cv.test_fraction}, but the dataset has only {groups}. "
            "Add more, or set --config.cv.test_fraction=0."
        )
    return cv.folds


def split_fold(dataset: Dataset, cv: CrossValidation, seed: int, fold: int) -> Split:
    """Returns the training, validation and test epochs of one fold.

    The split depends only on the names of the scored subjects and on the seed, and with
    `cv.order=balanced` on their numbers of epochs. Subjects without any labels do not change it,
    and go into the training set unless their whole cohort or a relative is held out. Where families
    are known, they take the place of subjects, so relatives are always in the same set.

    Args:
        dataset: The dataset to split.
        cv: The cross-validation settings.
        seed: The seed of the run, which is used if `cv.seed` is negative.
        fold: The number of the fold, from 0.
    """
    if is_presplit(dataset):
        return _given_split(dataset, cv.val_fraction)
    groups = _groups(dataset, "subject" if cv.split == "cohort" else cv.split)
    seed = seed if cv.seed < 0 else cv.seed
    order = np.arange(groups.max() + 1)
    if cv.order != "sorted":
        order = np.random.default_rng([seed, 0]).permutation(order)
    if cv.is_single_split:
        train_end, val_end = _cuts(len(order), cv)
        val, tested = order[train_end:val_end], np.isin(groups, order[val_end:])
    else:
        if cv.split == "cohort":
            tested = _groups(dataset, "cohort") == fold
        else:
            tested = np.isin(groups, _test_groups(groups, order, cv, fold))
        rest = np.setdiff1d(order, groups[tested])
        if cv.order == "sorted":
            rest = rest[::-1]  # The last names validate.
        else:
            rest = np.random.default_rng([seed, 1, fold]).permutation(rest)
        wanted = max(1, round(cv.val_fraction * len(rest))) if cv.val_fraction else 0
        val = rest[: min(wanted, len(rest) - 1)]  # At least one group must remain for training.
    if cv.val_fraction and not len(val):
        warn("A fold has only one training subject. Without validation, its last weights are kept.")
    validated = np.isin(groups, val)
    return Split(~validated & ~tested, validated, tested)


def _cuts(count: int, cv: CrossValidation) -> tuple[int, int]:
    """Returns where the training set and the validation set end, in a single split of the groups.

    The rest is the test set. Every set gets at least one group, if there are enough of them.
    """
    slack = 1e-6  # Without it, a size such as 7.9999999 would be rounded down to 7.
    untested = count * (1 - cv.test_fraction)
    train = int(untested * (1 - cv.val_fraction) + slack)
    val = int(untested + slack) - train
    if cv.split == "recording" and cv.order != "sorted":
        # TASA's code rounds both sizes down. Doing the same selects exactly its test nights.
        val = int(untested * cv.val_fraction + slack)
    least_val = 1 if cv.val_fraction else 0
    train_end = max(1, min(train, count - 1 - least_val))
    return train_end, min(train_end + max(val, least_val), count - 1)


def _test_groups(
    groups: np.ndarray, order: np.ndarray, cv: CrossValidation, fold: int
) -> np.ndarray:
    """Returns the numbers of the groups that one fold of a cross-validation tests.

    Args:
        groups: The group number of each epoch.
        order: All group numbers, either sorted or shuffled.
        cv: The cross-validation settings.
        fold: The number of the fold.
    """
    if cv.folds == 1:
        return order[:0]
    if cv.order == "sorted":
        return np.array_split(order, cv.folds)[fold]
    if cv.order == "balanced":
        return np.flatnonzero(_balanced_folds(np.bincount(groups[groups >= 0]), cv.folds) == fold)
    return order[fold :: cv.folds]


def _balanced_folds(sizes: np.ndarray, folds: int) -> np.ndarray:
    """Returns a fold for each group, such that the folds have nearly the same total size.

    The groups are taken from the largest to the smallest, and each joins the smallest fold so far.
    """
    fold_of, totals = np.empty(len(sizes), int), np.zeros(folds, int)
    for group in np.argsort(sizes, kind="stable")[::-1]:
        fold_of[group] = smallest = totals.argmin()
        totals[smallest] += sizes[group]
    return fold_of


def _given_split(dataset: Dataset, val_fraction: float) -> Split:
    """Returns the fixed split that a dataset comes with.

    If that split has no validation set, the last `val_fraction` of the training epochs becomes one.
    """
    # Such a dataset has no real subjects, so each recording has the name of its set as its subject.
    train, val, test = (dataset.epochs_of([part]) for part in ("train", "val", "test"))
    if not val.any():
        val = train & (np.cumsum(train) > (1 - val_fraction) * train.sum())
    return Split(train & ~val, val, test)
