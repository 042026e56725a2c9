"""Defines `Dataset`, which keeps all labels in memory and reads signals on demand."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from sleepjax.core.heads import HEADS
from sleepjax.core.labels import STAGES, UNSCORED
from sleepjax.core.settings import Settings
from sleepjax.signal.channels import Input
from sleepjax.signal.quality import UNUSABLE, Flag

NO_IDENTITY = "no subject identity"  # `DatasetInfo.subjects_from`, if the subjects are unknown.


@dataclasses.dataclass(frozen=True)
class DatasetInfo:
    """A summary of a dataset. It is saved with results, and `sleepjax prepare --json` prints it.

    Attributes:
        name: The value of `data.name`, or the labels of the pooled cohorts.
        simulated: Whether the dataset contains simulated nights. For pooled cohorts, whether
            every cohort does.
        credit: The name and the source of a published cohort.
        subjects: The number of subjects.
        subjects_from: How the subjects were determined, such as "subjects.csv" or "file names".
        recordings: The number of recordings.
        counts: The number of epochs of each stage.
        flat: The number of scored epochs that are masked, as their signal is flat or implausible.
        trim_wake_min: The minutes of wake that are kept before and after sleep, or None for all.
        inputs: The most common type of signal ("eeg") and derivation ("C4-M1") of each channel.
        classes: The names of the sleep stages.
        apnea_classes: The names of the apnea classes.
        apnea_counts: The number of epochs of each apnea class, or None without apnea labels.
        skipped: The error message for each recording that was skipped as unreadable.
        fingerprint: A hash of the recordings' names, subjects and labels.
        cohorts: The summary of each cohort by its label, if several cohorts are pooled.
    """

    name: str
    simulated: bool = False
    credit: str = ""
    subjects: int = 0
    subjects_from: str = ""
    recordings: int = 0
    counts: dict[str, int] = dataclasses.field(default_factory=dict)
    flat: int = 0
    trim_wake_min: float | None = None
    inputs: tuple[Input, ...] = ()
    classes: tuple[str, ...] = STAGES
    apnea_classes: tuple[str, ...] = ()
    apnea_counts: dict[str, int] | None = None
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)
    fingerprint: str = ""
    cohorts: dict[str, "DatasetInfo"] = dataclasses.field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """Returns the fields as JSON data, without `apnea_counts` and `cohorts` if unset."""
        fields = dataclasses.asdict(self)
        if self.apnea_counts is None:
            del fields["apnea_counts"]
        del fields["cohorts"]
        if self.cohorts:
            fields["cohorts"] = {label: info.to_json() for label, info in self.cohorts.items()}
        return fields | {key: list(fields[key]) for key in ("inputs", "classes", "apnea_classes")}

    def classes_of(self, head: str) -> list[str]:
        """Returns the names of the classes that a model's head, such as "stage", predicts."""
        by_head = {"stage": self.classes, "apnea": self.apnea_classes}
        return list(by_head.get(head) or HEADS[head].outputs)


@dataclasses.dataclass(frozen=True)
class RecordingInfo:
    """Describes one recording of a dataset.

    Attributes:
        name: A name that is unique in the dataset.
        subject: The person who was recorded.
        part: "train", "val" or "test" if the dataset comes already split, and otherwise "".
        inputs: The type of signal ("eeg") and the derivation ("C4-M1") of each channel read.
        digests: Hashes by which the signals are recognised, even under another file name.
        covariates: The recording's other columns in `subjects.csv`, such as age.
        checksum: A checksum of the samples as they were read.
        unscored: Whether it has no labels, and is included only because of `data.keep_unscored`.
        cohort: The label of the recording's cohort, if several cohorts are pooled. `name` and
            `subject` then start with this label.
        likely_subject: The probable person, if `subject` was guessed from a name that looks like
            one of several visits.
        has_unit: Whether any of its channels is a voltage in a known unit.
        summary: A few numbers by which its preprocessed signals can be compared up to rounding.
        family: An id that relatives share, or "" if it is unknown. If several cohorts are pooled,
            it starts with the cohort's label.
    """

    name: str
    subject: str
    part: str = ""
    inputs: tuple[Input, ...] = ()
    digests: tuple[str, ...] = ()
    covariates: dict[str, str] = dataclasses.field(default_factory=dict)
    checksum: int = 0
    unscored: bool = False
    cohort: str = ""
    likely_subject: str = ""
    has_unit: bool = True
    summary: tuple[float, ...] = ()
    family: str = ""

    @property
    def subject_in_cohort(self) -> str:
        """The subject's name without the "cohort/" prefix that pooling several cohorts adds."""
        return self.subject.removeprefix(f"{self.cohort}/") if self.cohort else self.subject


class Signals(Protocol):
    """Any source of signals that can be indexed with an array of epoch numbers."""

    def __getitem__(self, epochs: np.ndarray, /) -> np.ndarray:
        """Returns the signals of the epochs with these numbers, as [epochs, samples, channels]."""


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """The epochs of all recordings, one recording after another and each in time order.

    Gaps and unscored epochs keep their positions, so neighbouring epochs are neighbours in time.

    Attributes:
        signals: Reads the preprocessed signals of any epochs on demand.
        shape: The shape of one epoch, as (samples, channels).
        labels: The labels of all epochs for each head that the data can train, such as "stage".
            A missing label is -1.
        flags: The signal quality of each epoch, as bits of `signal.quality.Flag`.
        onsets_s: The start of each epoch within its recording.
        bounds: Recording r has the epochs from `bounds[r]` up to, but excluding, `bounds[r + 1]`.
        recordings: A description of each recording.
        info: A summary of the whole dataset.
        scorings: Each scorer's stages, as [epochs, scorers], or None if no night has several
            scorers. It is -1 where a scorer gave no stage, and in nights that have only one scorer.
        scorers: The number of the scorer in each column of `scorings`.
        shares: The soft labels, as [epochs, classes], or None if no night has any. It is zero in
            nights that have none. Read it through `soft_stages`.
    """

    signals: Signals
    shape: tuple[int, int]
    labels: dict[str, np.ndarray]
    flags: np.ndarray
    onsets_s: np.ndarray
    bounds: np.ndarray
    recordings: list[RecordingInfo]
    info: DatasetInfo
    scorings: np.ndarray | None = None
    scorers: tuple[int, ...] = ()
    shares: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.flags)

    def read(self, epochs: np.ndarray) -> np.ndarray:
        """Returns the signals of the numbered epochs, as [*epochs.shape, samples, channels]."""
        return self.signals[epochs.ravel()].reshape(*epochs.shape, *self.shape)

    def soft_stages(self, epochs: np.ndarray) -> np.ndarray:
        """Returns the soft labels of the numbered epochs, as float32 [*epochs.shape, classes].

        They are the scorers' shares with `data.scorer=0`, or the probabilities in an array file.
        Any other label is one-hot, and an epoch without a label has zeros.
        """
        known = self.labels.get("stage")
        stages = np.full(np.shape(epochs), UNSCORED) if known is None else known[epochs]
        soft = (stages[..., None] == np.arange(len(self.info.classes))).astype(np.float32)
        if self.shares is None:
            return soft
        shares = self.shares[epochs]
        is_soft = (stages != UNSCORED) & shares.any(axis=-1)
        return np.where(is_soft[..., None], shares, soft)

    def span(self, recording: int) -> slice:
        """Returns the range of epoch numbers that belong to the recording with this index."""
        return slice(*self.bounds[recording : recording + 2])

    def reader(self, span: slice) -> Callable[[np.ndarray], np.ndarray]:
        """Returns a function that reads the signals of epochs within the range `span`.

        The function takes epoch numbers relative to the range, so 0 means the epoch `span.start`.
        """
        return lambda epochs: self.read(span.start + epochs)

    @functools.cached_property
    def usable(self) -> np.ndarray:
        """A mask of the epochs whose signal is not missing, flat or implausible."""
        return (self.flags & UNUSABLE) == 0

    @functools.cached_property
    def too_large(self) -> np.ndarray:
        """A mask of the epochs whose amplitude exceeds the config's `signal.limit_uv`."""
        return (self.flags & Flag.LARGE) > 0

    @functools.cached_property
    def recording_of(self) -> np.ndarray:
        """The index of the recording that each epoch belongs to."""
        return np.repeat(np.arange(len(self.recordings), dtype=np.int32), np.diff(self.bounds))

    @functools.cached_property
    def subjects(self) -> list[str]:
        """The sorted names of all subjects."""
        return sorted({recording.subject for recording in self.recordings})

    @functools.cached_property
    def cohort_of(self) -> np.ndarray:
        """The index of each recording's cohort among the sorted labels of all cohorts."""
        return np.unique([each.cohort for each in self.recordings], return_inverse=True)[1]

    def epochs_of(self, subjects: Sequence[str]) -> np.ndarray:
        """Returns a boolean mask of the epochs that belong to these subjects."""
        wanted = set(subjects)
        return np.array([r.subject in wanted for r in self.recordings])[self.recording_of]

    def recordings_in(self, epochs: np.ndarray) -> list[RecordingInfo]:
        """Returns the recordings that have at least one epoch in the boolean mask `epochs`."""
        return [self.recordings[number] for number in np.unique(self.recording_of[epochs])]

    def with_labels_of(self, subjects: Sequence[str]) -> "Dataset":
        """Returns a copy of the dataset in which the labels of all other subjects are removed."""
        kept = self.epochs_of(subjects)
        labels = {head: np.where(kept, values, UNSCORED) for head, values in self.labels.items()}
        scorings = self.scorings
        if scorings is not None:
            scorings = np.where(kept[:, None], scorings, UNSCORED)
        return dataclasses.replace(self, labels=labels, scorings=scorings)

    def labelled(self, heads: Sequence[str]) -> np.ndarray:
        """Returns a mask of the epochs with a usable signal and a label for any of these tasks.

        `heads` names the prediction tasks, such as "stage" and "apnea". A task whose label is a
        vector per epoch is ignored. If no task remains, the mask includes all usable epochs.
        """
        known = [self.labels[head] != UNSCORED for head in heads if self.labels[head].ndim == 1]
        return self.usable & np.any(known, axis=0) if known else self.usable


def removed_by_limit(dataset: Dataset, settings: Settings) -> dict[str, Any]:
    """Counts the labelled epochs of each stage that exceed the amplitude limit `signal.limit_uv`.

    Such epochs are excluded from training.

    Returns:
        The counts `removed` and `total` for each stage, and a sentence with them under `note`.
    """
    head = next(iter(dataset.labels))  # This is "stage", or "apnea" if there are no stages.
    labels, known = dataset.labels[head], dataset.labelled([head])
    removed, total = {}, {}
    for index, name in enumerate(dataset.info.classes_of(head)):
        total[name] = int(np.sum(known & (labels == index)))
        removed[name] = int(np.sum(known & (labels == index) & dataset.too_large))
    where = "training, validation and testing" if settings.cv.reject_in_test else "training"
    by_stage = ", ".join(f"{name} {removed[name]:,} of {total[name]:,}" for name in total)
    note = (
        f"signal.limit_uv={settings.signal.limit_uv:g} removes {sum(removed.values()):,} of "
        f"{sum(total.values()):,} epochs from {where}: {by_stage}."
    )
    return {"removed": removed, "total": total, "note": note}
