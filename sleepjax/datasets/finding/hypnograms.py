"""The nights of a folder of hypnograms, whoever scored them. Recordings need not be there."""

import collections
import contextlib
import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path

from sleepjax.core.caveats import CAVEATS
from sleepjax.core.errors import SleepjaxError, listing, tell
from sleepjax.core.files import read_json, readable
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.origin import ELAPSED, origins_of_header
from sleepjax.datasets.finding.nights import files_in
from sleepjax.datasets.finding.pairing import NOT_HYPNOGRAMS
from sleepjax.datasets.finding.subjects import stated_subject
from sleepjax.datasets.simulator import is_simulated
from sleepjax.datasets.subject_table import NO_ROW, Row, SubjectTable, study_table, table_in
from sleepjax.io.annotations.marks import Options
from sleepjax.io.hypnograms import is_hypnogram, read_hypnogram_file
from sleepjax.io.night import add_labels
from sleepjax.io.recordings import existing_file, is_recording, read_recording, stem_of
from sleepjax.io.tables.cells import read_text
from sleepjax.io.tables.labels import NoLabels

# What programs add to a night's name, ours included.
_KINDS = re.compile(
    r"(?<=.)([-_. ](stages?|staging|scoring|hypno(gram)?|events|annot(ations)?|nsrr|profusion"
    rf"|psg|eeg|raw|{'|'.join(CAVEATS)}))+$",
    re.I,
)
_SLEEP_EDF = re.compile(r"(s[ct][47]\d{3})\w\w", re.I)
_NOTES = re.compile(r"(readme|licen[cs]e|changes|notes|participants|sha\d+sums)\.\w+", re.I)


class NotAHypnogram(SleepjaxError):
    """A file of events alone, or another table, as lies beside hypnograms."""


def night_name(file: Path) -> str:
    """The same for a recording, and for each hypnogram of it."""
    stem = _KINDS.sub("", stem_of(file))
    return readable(match[1] if (match := _SLEEP_EDF.fullmatch(stem)) else stem)


@dataclasses.dataclass(frozen=True)
class FoundHypnogram:
    """One scoring of one night.

    Attributes:
        name: The name of the night, without endings such as `_hypnogram`.
        night: The path of the night below the folder that was given, such as "siteA/p01_n1".
        is_scored: Whether `sleepjax score` wrote it. A person may have corrected it since.
    """

    name: str
    night: str
    is_scored: bool
    file: Path
    subject: str
    row: Row
    recording: Path | None  # Beside it. That gives the start and the lights.

    @property
    def caveats(self) -> list[str]:
        """Those that `score` gave a hypnogram stay with it."""
        said = read_text(self.file) if self.file.name.endswith(".stages.csv") else self.file.name
        said += " SIMULATED_night" if is_simulated(self.file.name) else ""
        return [word for word in CAVEATS if word in said]

    def read(self, options: Options) -> Hypnogram:
        hypnogram = self._on_recording(options) if self.recording else self._alone(options)
        if not len(hypnogram.stages):
            raise NotAHypnogram(f"{self.file} holds no stages. Name the file with the hypnogram.")
        return dataclasses.replace(hypnogram, caveats=tuple(self.caveats))

    def _alone(self, options: Options) -> Hypnogram:
        try:
            hypnogram = read_hypnogram_file(existing_file(self.file), options)
        except NoLabels as error:
            if error.is_another_table:
                raise NotAHypnogram(str(error)) from error
            raise
        is_ours = self.file.name.endswith(".stages.csv")
        return _with_what_score_knew(hypnogram, self.file) if is_ours else hypnogram

    def _on_recording(self, options: Options) -> Hypnogram:
        assert self.recording
        beside = [] if self.file == self.recording else [self.file]
        found = add_labels(read_recording(self.recording), self.recording, beside, options)
        recording, hypnogram = found.recording, found.hypnogram
        markers = (Event(*marker[:3]) for marker in recording.markers())
        return dataclasses.replace(
            hypnogram,
            events=tuple(dict.fromkeys([*hypnogram.events, *markers])),
            origins=origins_of_header(recording.start, recording.date),
        )


def _with_what_score_knew(hypnogram: Hypnogram, file: Path) -> Hypnogram:
    """Our table of stages, corrected or not, has neither the start time nor the lights."""
    stem = file.name.removesuffix(".stages.csv")
    with contextlib.suppress(SleepjaxError, OSError):
        if hypnogram.origins == ELAPSED:
            origins = read_hypnogram_file(file.with_suffix(".edf"), Options()).origins
            hypnogram = dataclasses.replace(hypnogram, origins=origins)
        summary = read_json(file.with_name(f"{stem}.statistics.json"))
        if summary.get("lights_known"):
            lights = (Event(summary[f"lights_{s}_s"], 0, f"Lights {s}") for s in ("off", "on"))
            hypnogram = dataclasses.replace(hypnogram, events=(*hypnogram.events, *lights))
    return hypnogram


def find_hypnograms(path: Path) -> list[FoundHypnogram]:
    """Below a folder, or one file. Two may have one name."""
    if not path.is_dir():
        beside = [f for f in path.parent.glob("*") if night_name(f) == night_name(path)]
        recordings = [path] if is_recording(path) else [f for f in beside if is_recording(f)]
        return [_found(path, recordings, path.parent, _Rows(table_in(path.parent)))]
    root, files = path.expanduser().absolute(), files_in(str(path))
    rows, by_night = _Rows(study_table(files)), collections.defaultdict(list)
    for file in files:
        if not (NOT_HYPNOGRAMS.fullmatch(file.name) or _NOTES.fullmatch(file.name)):
            by_night[file.parent, night_name(file).casefold()].append(file)
    found = []
    for own in by_night.values():
        recordings = [file for file in own if is_recording(file)]
        tables = [file for file in own if file not in recordings and is_hypnogram(file)]
        chosen = _without_copies(tables) or recordings[:1]
        found += [_found(file, recordings, root, rows) for file in chosen]
    if not found:
        raise SleepjaxError(f"{path} holds no hypnograms. Check the path.")
    return found


def _without_copies(tables: list[Path]) -> list[Path]:
    """Of what `score` wrote of one night, the table counts, since that is what people correct."""
    ours = [file for file in tables if file.name.endswith(".stages.csv")]
    if not ours:
        return tables
    copy = re.compile(r".*(\.stages\.edf|\.eannot|_events\.tsv|-(nsrr|profusion)\.xml)")
    return [file for file in tables if not copy.fullmatch(file.name)]


class _Rows:
    """A row of `subjects.csv` may name the recording, or any hypnogram of it."""

    def __init__(self, table: SubjectTable) -> None:
        self.table = table
        named = (row for row in table.rows if row.recording)
        self._by_night = {night_name(Path(row.recording)).casefold(): row for row in named}

    def of(self, relative: Path) -> Row:
        name = night_name(relative)
        row = self.table.row_of_file(relative) or self._by_night.get(name.casefold())
        return row or self.table.row_of_subject(name) or NO_ROW


def _found(file: Path, recordings: Sequence[Path], root: Path, rows: _Rows) -> FoundHypnogram:
    relative, name = Path(os.path.relpath(file, root)), night_name(file)
    row, stated = rows.of(relative), stated_subject(relative, rows.table)
    subject = row.subject or (stated.name if stated else name)
    night, is_scored = readable(relative.with_name(name).as_posix()), file.stem.endswith(".stages")
    recording = recordings[0] if len(recordings) == 1 else None
    return FoundHypnogram(name, night, is_scored, file, subject, row, recording)


def tell_passed_over(files: Sequence[Path]) -> None:
    if files:
        tell(
            readable(
                f"Passed over, since they hold no stages: {listing([f.name for f in files], 4)}."
            )
        )
