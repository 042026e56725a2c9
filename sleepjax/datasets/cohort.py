"""Defines `Cohort` and `Night`, and the functions with which most cohorts find their files."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.output.record import is_set_aside
from sleepjax.core.recording import Recording
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.download import Download
from sleepjax.datasets.subject_rows import SubjectRow
from sleepjax.io.hypnograms import read_hypnogram
from sleepjax.io.placement import place
from sleepjax.io.recordings import read_recording


@dataclasses.dataclass(frozen=True)
class Night:
    """One recording with its hypnogram, as a cohort lists it before any signal is read.

    Attributes:
        name: A name that is unique within the cohort.
        subject: The person who was recorded. Folds keep each subject's nights together.
        files: All files that `read` opens. Their checksums are part of the dataset's cache key.
        read: Reads the recording and the hypnogram. It may run in a worker process. If the night
            has several scorers, the hypnogram is the result of `read_scorers` in
            `core/scorers/training_labels.py`, as in `cohorts/isruc.py`.
        subject_from: How the subject was determined, in words for the report.
        part: "train" or "test" if the cohort comes already split, and otherwise "".
        variant: Further text for the cache key, such as the settings of a simulated night.
        likely_subject: The probable person, if `subject` was guessed from a name that looks like
            one of several visits.
        row: The night's row of `subjects.csv`, or None if the cohort has not looked for one.
        family: An id that relatives share, or "" if it is unknown.
        scorers: The numbers of the scorers whose hypnograms `read` opens, if they are numbered.
    """

    name: str
    subject: str
    files: tuple[Path, ...]
    read: Callable[[], tuple[Recording, Hypnogram]]
    subject_from: str = "the cohort's ids"
    part: str = ""
    variant: str = ""
    likely_subject: str = ""
    row: SubjectRow | None = dataclasses.field(default=None, compare=False)
    family: str = ""
    scorers: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Extent:
    """The approximate size of a downloadable cohort, for estimates before it is downloaded."""

    nights: int
    subjects: int
    epochs: int
    gigabytes: float


@dataclasses.dataclass(frozen=True)
class Cohort:
    """Describes one value of `data.name`: how its nights are found, and its defaults.

    Attributes:
        find: Lists the cohort's nights, without reading their signals.
        credit: The name and the source of a published cohort, for reports.
        trim_wake_min: The default for how many minutes of wake are kept before and after sleep.
            None keeps the whole recording.
        prefer: The labels of the channels to choose when several channels fit.
        labels: The true derivation for each channel label that does not name it, such as "C4-A1"
            for "EEG".
        preprocessed: Whether the files contain preprocessed epochs, which are used unchanged by
            default.
        downloads: Lists the files to download, if the cohort can be downloaded.
        extent: The size of a cohort that can be downloaded.
        reads: Which of the fields "source", "stage_column", "stage_codes", "epoch_seconds" and
            "scorer" of `data` this cohort uses. Setting any of the others is an error.
    """

    find: Callable[[DataSettings], list[Night]]
    credit: str = ""
    trim_wake_min: float | None = None
    prefer: tuple[str, ...] = ()
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    preprocessed: bool = False
    downloads: Callable[[DataSettings], list[Download]] | None = None
    extent: Extent | None = None
    reads: tuple[str, ...] = ("source",)

    @property
    def is_published(self) -> bool:
        """Whether this is a published cohort, and not the user's data or simulated data."""
        return bool(self.credit)


def source_files(source: str) -> list[Path]:
    """Returns every file below a folder, in sorted order.

    It follows links to folders. It skips hidden files, the lock files of Microsoft Office, and the
    backups and removed results in an output folder of sleepjax.
    """
    folder = Path(source).expanduser().absolute()
    if not source:
        raise SleepjaxError("This dataset needs a folder. Name it with --config.data.source=DIR.")
    if not folder.is_dir():
        raise SleepjaxError(f"{source} is not a folder. Check data.source.")
    files, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:  # A link leads to this folder again.
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        folders[:] = [name for name in folders if not is_set_aside(Path(parent, name))]
        files += [Path(parent, name) for name in names if not name.startswith((".", "~$"))]
    return sorted(file for file in files if not is_set_aside(file))


def by_name(files: list[Path]) -> dict[str, Path]:
    """Returns a dictionary from each file's name, in lower case, to the file."""
    return {file.name.lower(): file for file in files}


def published_hypnogram(recording: Path, labels: Path, codes: str) -> Hypnogram:
    """Reads the hypnogram file `labels` of a published cohort's recording.

    In the published cohorts, onsets count from the start of the recording, and epochs last 30 s.
    """
    if not labels.exists():
        raise SleepjaxError(
            f"{recording} has no hypnogram. Put {labels.name} beside it, or check that data.source "
            "is the cohort's whole folder."
        )
    return read_hypnogram(labels, stage_codes=codes, epoch_seconds=EPOCH_S).shifted(0)


def _read_pair(recording: Path, labels: Path, codes: str) -> tuple[Recording, Hypnogram]:
    """Reads a recording and its hypnogram file `labels`, and aligns the two in time."""
    hypnogram = published_hypnogram(recording, labels, codes)
    opened = read_recording(recording)
    return opened, place(hypnogram, opened).hypnogram


def paired(name: str, subject: str, recording: Path, labels: Path, codes: str = "") -> Night:
    """Returns a `Night` that is read from one recording file and one hypnogram file.

    Args:
        name: The name of the night.
        subject: The name of the subject.
        recording: The file with the signals.
        labels: The hypnogram file. If it is missing, reading the night raises an error.
        codes: How the hypnogram numbers its stages, as in `data.stage_codes`.
    """
    read = functools.partial(_read_pair, recording, labels, codes)
    return Night(name, subject, (recording, labels), read)
