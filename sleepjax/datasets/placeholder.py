"""Makes placeholder datasets, which have about the real size but only noise as their signals.

With a placeholder, a run can be checked and timed before anything is downloaded or preprocessed.
"""

import contextlib
import dataclasses
import math

import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.labels import STAGE_SETS, Breathing
from sleepjax.core.settings import DataSettings, Preprocessing
from sleepjax.datasets import prepare
from sleepjax.datasets.dataset import Dataset, DatasetInfo, RecordingInfo
from sleepjax.datasets.selection import Selection, cohort_of, plan_of, select
from sleepjax.datasets.store.epoching import count_epochs
from sleepjax.datasets.store.records import damage_in
from sleepjax.datasets.subject_table import rows_of
from sleepjax.signal.channels import ROLES, Input

_NIGHTS_OPENED = 8
_MANY_SUBJECTS = 1000  # Enough for any number of folds.
_UNKNOWN = ""  # No real recording has this name.


@dataclasses.dataclass(frozen=True)
class _Noise:
    """A source of signals that returns the same Gaussian noise for every epoch."""

    shape: tuple[int, int]

    def __getitem__(self, epochs: np.ndarray) -> np.ndarray:
        epoch = np.random.default_rng(0).standard_normal(self.shape, np.float32)
        return np.repeat(epoch[None], len(epochs), axis=0)


def placeholder_dataset(data: DataSettings, preprocessing: Preprocessing) -> Dataset:
    """Returns a stand-in for the configured dataset, in which all signals are noise.

    The stand-in has the same recordings and subjects, and about as many epochs. Its labels are the
    true labels if the real dataset is already built on this machine, and are otherwise made up.
    """
    selection = select(data, preprocessing)
    if selection.folder.exists() and not damage_in(selection.folder):
        built = prepare.open_built(selection)
        return dataclasses.replace(built, signals=_Noise(built.shape))
    recordings = [
        RecordingInfo(n.name, n.subject, n.part, covariates=row.covariates, family=n.family)
        for n, row in zip(selection.nights, rows_of(selection.nights, data.source), strict=True)
    ]
    return _noise_dataset(data, preprocessing, recordings, _epochs_per_night(selection))


def placeholder_by_published_size(data: DataSettings, preprocessing: Preprocessing) -> Dataset:
    """Returns a stand-in dataset of noise that is as large as a public cohort is known to be.

    Use it when the cohort's list of files cannot be downloaded. If the cohort's size is not known
    in advance, it returns the result of `placeholder_dataset`, which lists the cohort's files.
    """
    if (extent := cohort_of(data).extent) is None:
        return placeholder_dataset(data, preprocessing)
    recordings = [RecordingInfo(str(i), str(i % extent.subjects)) for i in range(extent.nights)]
    return _noise_dataset(data, preprocessing, recordings, extent.epochs // extent.nights)


def offline_placeholder(data: DataSettings, preprocessing: Preprocessing) -> Dataset:
    """Returns a dataset of noise in place of the configured dataset, without using the network.

    It works even if the data files are missing. If the size cannot be determined, the placeholder
    has an arbitrary size, which `is_of_unknown_size` detects.
    """
    cohort = cohort_of(data)
    if data.source or not cohort.downloads:
        with contextlib.suppress(SleepjaxError, OSError):
            return placeholder_dataset(data, preprocessing)
    if cohort.extent:
        return placeholder_by_published_size(data, preprocessing)
    recordings = [RecordingInfo(_UNKNOWN, str(i)) for i in range(_MANY_SUBJECTS)]
    return _noise_dataset(data, preprocessing, recordings, epochs=10)


def is_of_unknown_size(dataset: Dataset) -> bool:
    """Returns whether the dataset is a placeholder whose size is arbitrary, for lack of data."""
    return any(each.name.rpartition("/")[2] == _UNKNOWN for each in dataset.recordings)


def _epochs_per_night(selection: Selection) -> int:
    """Estimates the mean number of epochs in a night, from a few files or the published size."""
    extent, nights, plan = selection.cohort.extent, selection.nights, selection.plan
    if extent and not all(download.done for download in selection.downloads):
        return extent.epochs // extent.nights
    counts = []
    for night in nights[:: math.ceil(len(nights) / _NIGHTS_OPENED)]:
        # Unreadable nights are reported later, when the dataset is built.
        with contextlib.suppress(SleepjaxError, OSError):
            counts.append(count_epochs(night, plan))
    if not counts:  # No night can be read, so raise the first night's error.
        counts.append(count_epochs(nights[0], plan))
    return max(round(np.mean(counts)), 1)


def _noise_dataset(
    data: DataSettings, preprocessing: Preprocessing, recordings: list[RecordingInfo], epochs: int
) -> Dataset:
    """Returns a dataset of noise with made-up labels, and `epochs` epochs in each recording."""
    plan, total = plan_of(data, preprocessing), epochs * len(recordings)
    bounds = epochs * np.arange(len(recordings) + 1)
    stages = np.resize(np.arange(data.classes, dtype=np.int8), total)
    breathing = np.full(total, Breathing.OBSTRUCTIVE, np.int8)
    classes = prepare.apnea_classes(breathing, data.apnea_classes)
    info = DatasetInfo(
        data.name,
        subjects=len({recording.subject for recording in recordings}),
        recordings=len(recordings),
        inputs=tuple(Input(name if name in ROLES else None, name) for name in plan.channels),
        classes=STAGE_SETS[data.classes],
        apnea_classes=classes,
    )
    labels = prepare.head_labels(stages, breathing, bounds, classes, data)
    flags, onsets_s = np.zeros(total, np.uint8), np.zeros(total)
    return Dataset(
        _Noise(plan.shape), plan.shape, labels, flags, onsets_s, bounds, recordings, info
    )
