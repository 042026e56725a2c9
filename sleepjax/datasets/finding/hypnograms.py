"""The nights of a folder of hypnograms, whoever scored them. Recordings need not be there."""

import collections
import contextlib
import dataclasses
import functools
import os
import re
from collections.abc import Sequence
from pathlib import Path

from sleepjax.core.caveats import CAVEATS
from sleepjax.core.errors import SleepjaxError, collect_warnings, listing, tell
from sleepjax.core.files import read_json, readable
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.origin import ELAPSED, origins_of_header
from sleepjax.datasets.finding.grouping import Group, Part
from sleepjax.datasets.finding.names import names_a_visit, night_name
from sleepjax.datasets.finding.nights import files_in
from sleepjax.datasets.finding.pairing import NOT_HYPNOGRAMS, pair_hypnograms
from sleepjax.datasets.finding.subjects import guess_subjects, in_one_spelling, stated_subject
from sleepjax.datasets.simulator import is_simulated
from sleepjax.datasets.subject_table import NO_ROW, KnownAs, Row, SubjectTable, table_in
from sleepjax.io.annotations.marks import Options
from sleepjax.io.hypnograms import is_hypnogram, read_hypnogram_file
from sleepjax.io.night import NoHypnogram, add_labels
from sleepjax.io.recordings import existing_file, is_recording, read_recording
from sleepjax.io.tables.cells import read_text
from sleepjax.io.tables.labels import NoLabels

_NOTES = re.compile(r"(readme|licen[cs]e|changes|notes|participants|sha\d+sums)\.\w+", re.I)


class NotAHypnogram(SleepjaxError):
    """A file of events alone, or another table, as lies beside hypnograms."""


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
    """Returns the hypnograms below a folder, or one file. A night may have several."""
    if not path.is_dir():
        return [_named_alone(path)]
    root, files = path.expanduser().absolute(), files_in(str(path))
    table, nights = SubjectTable(files), []
    recording_of = _recordings_of(files) if table.files else {}
    for own in _by_night(files).values():
        recordings = [file for file in own if is_recording(file)]
        tables = [file for file in own if file not in recordings and is_hypnogram(file)]
        if chosen := _without_copies(tables) or recordings[:1]:
            found = [_found(file, recordings, root) for file in chosen]
            paths = [*chosen, *recordings, *tables, *recording_of.get(chosen[0], ())]
            nights.append((found, KnownAs(paths, "", functools.partial(_has_stages, found))))
    if not nights:
        raise SleepjaxError(f"{path} holds no hypnograms. Check the path.")
    known = [night for _, night in nights]
    subjects = _subjects([found[0] for found, _ in nights], table.stated_subjects(known))
    rows = table.match([k._replace(subject=s) for k, s in zip(known, subjects, strict=True)])
    return [
        dataclasses.replace(each, subject=row.subject or subject, row=row)
        for (found, _), subject, row in zip(nights, subjects, rows, strict=True)
        for each in found
    ]


def _by_night(files: Sequence[Path]) -> dict[tuple[Path, str], list[Path]]:
    by_night = collections.defaultdict(list)
    for file in files:
        if not (NOT_HYPNOGRAMS.fullmatch(file.name) or _NOTES.fullmatch(file.name)):
            by_night[file.parent, night_name(file).casefold()].append(file)
    return by_night


def _recordings_of(files: Sequence[Path]) -> dict[Path, list[Path]]:
    """Returns the recordings of each hypnogram, even under a name such as `p01_scorer2.tsv`."""
    recordings = list(filter(is_recording, files))
    groups = [Group(file, (Part(file, (file,)),)) for file in recordings]
    paired = pair_hypnograms(groups, sorted(set(files).difference(recordings)))
    found = collections.defaultdict(list)
    for recording, labels in zip(recordings, paired, strict=True):
        for file in labels.by_part[0]:
            ending = night_name(file).casefold().rpartition(night_name(recording).casefold())[2]
            if not names_a_visit(ending):  # Beside p01.edf, p01_n2.tsv may be another night.
                found[file].append(recording)
    return found


def _named_alone(file: Path) -> FoundHypnogram:
    files, table = sorted(filter(Path.is_file, file.parent.glob("*"))), table_in(file.parent)
    others = _by_night(files)
    beside = others.pop((file.parent, night_name(file).casefold()), [])
    recordings = [file] if is_recording(file) else list(filter(is_recording, beside))
    found = _found(file, recordings, file.parent)
    (subject,) = _subjects([found], [""])
    paired = _recordings_of(files).get(file, []) if table.files else []
    # The other nights take their own rows, even if their names differ only in an accent.
    known = [KnownAs([file, *beside, *paired], subject)]
    known += [KnownAs(paths, is_night=lambda: False) for paths in others.values()]
    row = table.match(known, is_whole_folder=False)[0]
    return dataclasses.replace(found, subject=row.subject or subject, row=row)


def _subjects(nights: Sequence[FoundHypnogram], in_table: Sequence[str]) -> list[str]:
    """Returns each night's subject, by the same rules as for recordings."""
    paths = [Path(night.night + ".edf") for night in nights]
    stated = list(map(stated_subject, paths, in_table))
    unstated = [path for path, subject in zip(paths, stated, strict=True) if not subject]
    guessed = guess_subjects(unstated, for_scoring=True)
    subjects = [subject or guessed[path] for path, subject in zip(paths, stated, strict=True)]
    return [subject.name for subject in in_one_spelling(subjects)]


def _has_stages(found: Sequence[FoundHypnogram]) -> bool:
    """Returns whether any of the files is a hypnogram, even one that cannot be read."""
    for each in found:
        try:
            with collect_warnings():
                each.read(Options())
        except (NotAHypnogram, NoHypnogram):
            continue
        except (SleepjaxError, OSError):
            pass  # Whoever reads it will report the damage.
        return True
    return False


def _without_copies(tables: list[Path]) -> list[Path]:
    """Of what `score` wrote of one night, the table counts, since that is what people correct."""
    ours = [file for file in tables if file.name.endswith(".stages.csv")]
    if not ours:
        return tables
    copy = re.compile(r".*(\.stages\.edf|\.eannot|_events\.tsv|-(nsrr|profusion)\.xml)")
    return [file for file in tables if not copy.fullmatch(file.name)]


def _found(file: Path, recordings: Sequence[Path], root: Path) -> FoundHypnogram:
    """Returns a hypnogram whose subject and row are yet to be found."""
    relative, name = Path(os.path.relpath(file, root)), night_name(file)
    night, is_scored = readable(relative.with_name(name).as_posix()), file.stem.endswith(".stages")
    recording = recordings[0] if len(recordings) == 1 else None
    return FoundHypnogram(name, night, is_scored, file, name, NO_ROW, recording)


def tell_passed_over(files: Sequence[Path]) -> None:
    if files:
        tell(
            readable(
                f"Passed over, since they hold no stages: {listing([f.name for f in files], 4)}."
            )
        )
