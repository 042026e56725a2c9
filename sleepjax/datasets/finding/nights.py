"""Files → recordings → nights → subjects, in one step that says what it decided."""

import collections
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sleepjax.core.errors import SleepjaxError, collect_warnings, listing, tell, warn
from sleepjax.core.files import readable
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.recording import Recording
from sleepjax.datasets.cohort import source_files
from sleepjax.datasets.finding.grouping import Group, Part, group_files
from sleepjax.datasets.finding.pairing import Labels, pair_hypnograms
from sleepjax.datasets.finding.predictions import sort_by_author
from sleepjax.datasets.finding.subjects import Subject, stated_subject, subjects_of
from sleepjax.datasets.subject_table import NO_ROW, Row, SubjectTable, study_table, table_in
from sleepjax.io import joining, sidecars
from sleepjax.io.annotations.marks import Options
from sleepjax.io.night import NoHypnogram, add_labels
from sleepjax.io.recordings import is_recording, read_recording, signal_files, stem_of

_BIDS_COPIES = ("derivatives", "sourcedata")  # They hold the same nights again.
_MOST_TOLD = 8


@dataclasses.dataclass(frozen=True)
class FoundNight:
    """One night of one person, in however many files."""

    name: str  # Unique in its folder.
    path: Path  # Its file, or the name that it would have as one.
    parts: tuple[Part, ...]
    subject: Subject
    labels: Labels = dataclasses.field(default_factory=Labels)
    row: Row = NO_ROW  # Of `subjects.csv`.

    @property
    def signal_files(self) -> list[Path]:
        """All that its recording is read from, the first file first."""
        return [file for part in self.parts for file in _files_of(part)]

    @property
    def files(self) -> list[Path]:
        tables = [file for files in self.labels.by_part for file in files]
        return [*self.signal_files, *tables, *(s for f in tables for s in sidecars.of_table(f))]

    def recording(self) -> Recording:
        recordings = list(map(_read, self.parts))
        if len(recordings) == 1:
            return recordings[0]
        offsets_s = [part.offset_s for part in self.parts]
        return joining.join_parts(recordings, offsets_s, readable(str(self.path)))

    def labelled(self, options: Options) -> tuple[Recording, Hypnogram]:
        """Under one hypnogram, or else each part under its own."""
        first, *later = self.labels.by_part
        if len(self.parts) == 1 or (first and not any(later)):
            return self._with_labels(self.recording(), 0, options)
        parts, missing = [], []
        for number, recording in enumerate(map(_read, self.parts)):
            try:
                parts.append(self._with_labels(recording, number, options))
            except NoHypnogram as error:
                missing.append(error)
                parts.append((recording, Hypnogram(recording.name, np.zeros(0, np.int8))))
        if len(missing) == len(parts):
            raise missing[0]
        for unlabelled in missing:
            warn(f"{unlabelled} That part of the night is unscored.")
        offsets_s = [part.offset_s for part in self.parts]
        return joining.join_labelled_parts(parts, offsets_s, readable(str(self.path)))

    def _with_labels(
        self, recording: Recording, part: int, options: Options
    ) -> tuple[Recording, Hypnogram]:
        """Predictions are never labels. A corrected table is used if no expert has any stages."""
        file = self.parts[part].files[0]
        experts, corrected, predicted = sort_by_author(self.labels.by_part[part], options)
        unused = [f"{path.name} (it holds a model's predictions, unedited)" for path in predicted]
        passed_over = [*unused, *self.labels.passed_over]
        try:
            found = add_labels(recording, file, experts, options, passed_over)
            if len(found.hypnogram.stages) or not corrected:
                return found[:2]
        except NoHypnogram:
            if not corrected:
                raise
        warn(
            f"{corrected[0]} looks like a model's output with corrections, and is the hypnogram of "
            f"{file.name}. Unless someone has checked every epoch, it favours that model."
        )
        return add_labels(recording, file, [*experts, *corrected], options, passed_over)[:2]


def _files_of(part: Part) -> list[Path]:
    return [*(each for file in part.files for each in signal_files(file)), *part.continuations]


def _read(part: Part) -> Recording:
    recordings = [read_recording(file) for file in part.files]
    if len(recordings) == 1:
        return recordings[0]
    return joining.join_channels(recordings, readable(str(part.path)))


def find_nights(source: str, for_scoring: bool = False) -> list[FoundNight]:
    """Below a folder. Scoring needs no hypnograms, and does without subjects that are unclear."""
    root, files = Path(source).expanduser().absolute(), files_in(source)
    table = study_table(files) if for_scoring else SubjectTable(files)

    def subject_of(file: Path) -> str:
        stated = stated_subject(file.relative_to(root), table)
        return stated.name if stated else ""

    groups = group_files([file for file in files if is_recording(file)], subject_of)
    _tell_joined(groups)
    if for_scoring:
        nights = _as_nights(groups, root, _subjects_if_clear(groups, root, table))
        return [_with_row(night, root, table) for night in nights]
    theirs = {file for group in groups for part in group.parts for file in _files_of(part)}
    labels = pair_hypnograms(groups, [file for file in files if file not in theirs])
    nights = _as_nights(groups, root, subjects_of(groups, root, table))
    return [dataclasses.replace(n, labels=own) for n, own in zip(nights, labels, strict=True)]


def nights_among(files: Sequence[Path]) -> list[FoundNight]:
    """Of files that were named one by one, for scoring."""
    empty = SubjectTable(())
    groups = group_files(files, lambda file: (stated_subject(file, empty) or Subject("", "")).name)
    _tell_joined(groups)
    nights = _as_nights(groups, Path(), list(map(_named_for_itself, groups)))
    tables = {folder: table_in(folder) for folder in {night.path.parent for night in nights}}
    return [_with_row(night, night.path.parent, tables[night.path.parent]) for night in nights]


def _with_row(night: FoundNight, root: Path, table: SubjectTable) -> FoundNight:
    files = (night.path, *(file for part in night.parts for file in part.files))
    rows = (table.row_of_file(Path(os.path.relpath(file, root))) for file in files)
    row = next(filter(None, rows), None) or table.row_of_subject(night.subject.name)
    return dataclasses.replace(night, row=row or NO_ROW)


def files_in(source: str) -> list[Path]:
    """Without the copies that a BIDS dataset keeps, unless `source` lies in those."""
    root, files = Path(source).expanduser().absolute(), source_files(source)
    folders = {folder for file in files for folder in file.parents if root in folder.parents}
    datasets = {file.parent for file in files if file.name == "dataset_description.json"}
    datasets |= {folder.parent for folder in folders if folder.name.startswith("sub-")}
    copies = {f for f in folders if f.name.casefold() in _BIDS_COPIES and f.parent in datasets}
    for folder in sorted(folder for folder in copies if copies.isdisjoint(folder.parents)):
        tell(f"{folder} is skipped, since BIDS keeps copies of nights there. Name it to read it.")
    return [file for file in files if copies.isdisjoint(file.parents)]


def _named_for_itself(group: Group) -> Subject:
    return Subject(readable(stem_of(group.path)), "file names")


def _subjects_if_clear(groups: list[Group], root: Path, table: SubjectTable) -> list[Subject]:
    try:
        with collect_warnings():  # They are about folds.
            return subjects_of(groups, root, table)
    except SleepjaxError:
        return list(map(_named_for_itself, groups))


def _as_nights(groups: list[Group], root: Path, subjects: list[Subject]) -> list[FoundNight]:
    uses, nights = collections.Counter(stem_of(group.path) for group in groups), []
    for group, subject in zip(groups, subjects, strict=True):
        name = stem_of(group.path)
        if uses[name] > 1:
            name = Path(os.path.relpath(group.parts[0].files[0], root)).as_posix()
        nights.append(FoundNight(readable(name), group.path, group.parts, subject))
    return nights


def _tell_joined(groups: list[Group]) -> None:
    lines = []
    for group in groups:
        files = [file.name for part in group.parts for file in (*part.files, *part.continuations)]
        if len(files) > 1:
            how = "by their clocks" if len(group.parts) > 1 else "as one recording"
            lines.append(f"One night, {stem_of(group.path)}: {listing(files, 4)} are joined {how}.")
        elif group.person:
            warn(
                f"{files[0]} is named as a part, but its clock continues no other file. It counts "
                f"as a night of its own, of the subject {group.person}."
            )
    for line in lines[:_MOST_TOLD]:
        tell(readable(line))
    if len(lines) > _MOST_TOLD:
        tell(f"So are the files of {len(lines) - _MOST_TOLD} more nights.")
