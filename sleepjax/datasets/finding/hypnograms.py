"""Finds the hypnograms in a folder, whether from experts or sleepjax. Recordings are optional."""

import collections
import dataclasses
import functools
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sleepjax.core.caveats import CAVEATS
from sleepjax.core.errors import SleepjaxError, collect_warnings, listing, log_decision
from sleepjax.core.files import PathLike, as_path, readable
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import UNSCORED
from sleepjax.core.origin import origins_of_header
from sleepjax.datasets.finding.corrections import read_corrected
from sleepjax.datasets.finding.grouping import Group
from sleepjax.datasets.finding.names import names_a_visit, night_name, without_kinds
from sleepjax.datasets.finding.nights import files_in
from sleepjax.datasets.finding.outputs import outputs_among, stage_files
from sleepjax.datasets.finding.pairing import NOT_HYPNOGRAMS, pair_hypnograms
from sleepjax.datasets.finding.stored import StoredNight
from sleepjax.datasets.finding.subjects import subjects_by_path
from sleepjax.datasets.simulator import is_simulated
from sleepjax.datasets.subject_rows import NO_ROW, SubjectRow
from sleepjax.datasets.subject_table import KnownAs, SubjectTable, table_in
from sleepjax.io.annotations.marks import Options
from sleepjax.io.hypnograms import is_hypnogram, read_hypnogram_file
from sleepjax.io.night import NoHypnogram, add_labels
from sleepjax.io.recordings import existing_file, is_recording, read_recording
from sleepjax.io.tables.labels import NoLabels

_NOTES = re.compile(r"(readme|licen[cs]e|changes|notes|participants|sha\d+sums)\.\w+", re.I)


class NotAHypnogram(SleepjaxError):
    """Raised for a file without sleep stages, such as a list of events or an unrelated table."""


@dataclasses.dataclass(frozen=True)
class FoundHypnogram:
    """One hypnogram of one night that was found in a folder, and has not been read yet.

    Attributes:
        name: The name of the night, without endings such as `_hypnogram`.
        night: The path of the night below the folder that was given, such as "siteA/p01_n1".
        is_scored: Whether `sleepjax score` wrote it. A person may have corrected it since.
        file: The file that contains the stages.
        subject: The person who was recorded.
        row: The night's row of `subjects.csv`.
        recording: The night's signal file, if there is one. It provides the start time, and the
            times of lights off and lights on.
        stored: The metadata that sleepjax saved about the night, if sleepjax wrote the hypnogram.
    """

    name: str
    night: str
    is_scored: bool
    file: Path
    subject: str
    row: SubjectRow
    recording: Path | None
    stored: StoredNight | None = None

    @property
    def caveats(self) -> list[str]:
        """The warning tags that apply to this hypnogram, such as "SIMULATED_night".

        The tags come from the file's name, and from the metadata that sleepjax saved with the file.
        """
        texts = [self.file.name, *(self.stored.sources.caveats if self.stored else ())]
        if is_simulated(self.file.name):
            texts.append("SIMULATED_night")
        return [word for word in CAVEATS if word in " ".join(texts)]

    def read(self, options: Options) -> Hypnogram:
        """Reads the hypnogram with any corrections, and raises an error if it has no stages."""
        if self.stored and self.stored.sources.stages:
            hypnogram = read_corrected(self.stored, self.file, options.stage_column)
        elif self.recording:
            hypnogram = self._read_with_recording(self.recording, options)
        else:
            hypnogram = self._read_alone(options)
        if not len(hypnogram.stages):
            raise NotAHypnogram(f"{self.file} has no stages. Name the file with the hypnogram.")
        if np.all(hypnogram.stages == UNSCORED):
            raise SleepjaxError(
                f"{self.file} has no scored epoch. Check that it is the right file."
            )
        return dataclasses.replace(hypnogram, caveats=tuple(self.caveats))

    def _read_alone(self, options: Options) -> Hypnogram:
        """Reads the hypnogram from its file, when no recording lies beside it."""
        try:
            return read_hypnogram_file(existing_file(self.file), options)
        except NoLabels as error:
            if error.is_another_table:
                raise NotAHypnogram(str(error)) from error
            raise

    def _read_with_recording(self, recording_file: Path, options: Options) -> Hypnogram:
        """Reads the hypnogram, and aligns it in time with the signals in `recording_file`.

        The recording's start time and event markers, such as lights off, are added to the result.
        """
        beside = [] if self.file == recording_file else [self.file]
        found = add_labels(read_recording(recording_file), recording_file, beside, options)
        recording, hypnogram = found.recording, found.hypnogram
        markers = (Event(*marker[:3]) for marker in recording.markers())
        return dataclasses.replace(
            hypnogram,
            events=tuple(dict.fromkeys([*hypnogram.events, *markers])),
            origins=origins_of_header(recording.start, recording.date),
        )


def find_hypnograms(path: Path, out: PathLike | None = None) -> list[FoundHypnogram]:
    """Returns the hypnograms below a folder, or the hypnogram in a single file.

    A night may have several hypnograms, but all files that sleepjax wrote for it count as one.

    Args:
        path: A folder or a file.
        out: The output folder of `stats`. Hypnograms that `stats` exported there are skipped.
    """
    if not path.is_dir():
        return [_find_single_file(path)]
    root, all_files = path.expanduser().absolute(), files_in(str(path))
    table = SubjectTable(all_files)
    stored, files = outputs_among(all_files, out)
    scored_from = {night.path for night in stored}
    recording_of = _recordings_of(files) if table.files else {}
    # Each item has the hypnograms of one night, and the paths by which a row may name that night.
    nights: list[tuple[list[FoundHypnogram], KnownAs]] = []
    for night_files in _by_night(files).values():
        recordings = [file for file in night_files if is_recording(file)]
        tables = [file for file in night_files if file not in recordings and is_hypnogram(file)]
        found = [_unidentified(file, recordings, root) for file in tables or recordings[:1]]
        is_night = functools.partial(_has_stages, found)
        was_scored = any(file.parent.resolve() / file.name in scored_from for file in recordings)
        # A scored recording without stages of its own is represented by its outputs below.
        if found and (tables or not was_scored or is_night()):
            paths = [*tables, *recordings, *recording_of.get(found[0].file, ())]
            nights.append((found, KnownAs(paths, "", is_night)))
    for night in stored:
        output, known_as = _from_stored_night(night, root)
        nights.append(([output], known_as))
    if not nights:
        raise SleepjaxError(f"{path} contains no hypnograms. Check the path.")
    known, firsts = [known_as for _, known_as in nights], [found[0] for found, _ in nights]
    in_table = table.stated_subjects(known)
    stated = [name or first.row.subject for name, first in zip(in_table, firsts, strict=True)]
    subjects = subjects_by_path([first.night for first in firsts], stated)
    rows = table.match([k._replace(subject=s) for k, s in zip(known, subjects, strict=True)])
    table.warn_of_unlisted(known, rows)
    return [
        _with_row(hypnogram, subject, row)
        for (found, _), subject, row in zip(nights, subjects, rows, strict=True)
        for hypnogram in found
    ]


def _from_stored_night(stored: StoredNight, root: Path) -> tuple[FoundHypnogram, KnownAs]:
    """Returns the `FoundHypnogram` for a night whose result files sleepjax wrote earlier.

    The hypnogram keeps the row of `subjects.csv` that was saved with the results. If the original
    input file, such as the scored recording, lies below `root`, the night is identified by the path
    of that input file. Otherwise it is identified by a path in the output folder.

    Returns:
        The hypnogram, and the paths by which a `subjects.csv` may refer to the night.
    """
    sources, file = stored.sources, stage_files(stored)[0]
    suffix = Path(sources.summary.get("recording", "")).suffix
    paths = [file.parent / (sources.night + suffix), file]
    if sources.path and stored.path.is_relative_to(root.resolve()):
        paths = [root / stored.path.relative_to(root.resolve())]
    night = _night_path(paths[0], root)
    # The lights are dropped from the row, because they are among the hypnogram's events. There, the
    # user can override them like the markers in any file.
    row = NO_ROW
    if sources.row:
        row = SubjectRow(**sources.row)._replace(lights_off=None, lights_on=None)
    name = without_kinds(stored.stem)
    is_scored = sources.command == "score" or sources.is_from_model
    recording = paths[0] if sources.command == "score" and paths[0].is_file() else None
    found = FoundHypnogram(name, night, is_scored, file, name, row, recording, stored)
    return found, KnownAs(paths, "", lambda: row is NO_ROW)


def _with_row(found: FoundHypnogram, subject: str, row: SubjectRow) -> FoundHypnogram:
    """Returns a copy of `found` with its subject and its row of `subjects.csv` filled in.

    `row` comes from the current `subjects.csv`. If `sleepjax score` saved an earlier version of the
    row with the hypnogram, the saved subject and covariates fill the cells that `row` lacks.
    """
    if row is NO_ROW:
        row = found.row
    else:
        filled = {name: cell for name, cell in row.covariates.items() if cell}
        covariates = row.covariates | found.row.covariates | filled
        row = row._replace(subject=row.subject or found.row.subject, covariates=covariates)
    if found.stored and found.stored.sources.path:
        subject = found.stored.sources.summary.get("subject", subject)
    return dataclasses.replace(found, subject=row.subject or subject, row=row)


def _by_night(files: Sequence[Path]) -> dict[tuple[Path, str], list[Path]]:
    """Groups files by their folder and their night's name, and skips files such as a README."""
    by_night = collections.defaultdict(list)
    for file in files:
        if not (NOT_HYPNOGRAMS.fullmatch(file.name) or _NOTES.fullmatch(file.name)):
            by_night[file.parent, night_name(file).casefold()].append(file)
    return by_night


def _recordings_of(files: Sequence[Path]) -> dict[Path, list[Path]]:
    """Returns the recordings that each hypnogram file belongs to, judging by the files' names.

    For example, `p01_scorer2.tsv` belongs to `p01.edf`.
    """
    recordings = list(filter(is_recording, files))
    groups = [Group.of_file(file) for file in recordings]
    paired = pair_hypnograms(groups, sorted(set(files).difference(recordings)))
    found = collections.defaultdict(list)
    for recording, labels in zip(recordings, paired, strict=True):
        for file in labels.files:
            ending = night_name(file).casefold().rpartition(night_name(recording).casefold())[2]
            if not names_a_visit(ending):  # Beside p01.edf, p01_n2.tsv may be another night.
                found[file].append(recording)
    return found


def _find_single_file(file: Path) -> FoundHypnogram:
    """Returns the `FoundHypnogram` for a single hypnogram file that the user named.

    The matching recording, and a `subjects.csv` that states the subject, are looked for in the
    file's folder.
    """
    files, table = sorted(filter(Path.is_file, file.parent.glob("*"))), table_in(file.parent)
    related = [f for f in files if night_name(f).casefold() == night_name(file).casefold()]
    for stored in outputs_among(related)[0]:
        if Path(as_path(file)) in stage_files(stored):
            found, night = _from_stored_night(stored, Path(as_path(file.parent)))
            (subject,) = subjects_by_path([found.night], [found.row.subject])
            return _with_row(found, subject, table.rows_without_checks([night])[0])
    others = _by_night(files)
    beside = others.pop((file.parent, night_name(file).casefold()), [])
    recordings = [file] if is_recording(file) else list(filter(is_recording, beside))
    found = _unidentified(file, recordings, file.parent)
    (subject,) = subjects_by_path([found.night], [""])
    paired = _recordings_of(files).get(file, []) if table.files else []
    # The folder's other nights are matched too, so that this night cannot take one of their rows.
    known = [KnownAs([file, *beside, *paired], subject)]
    known += [KnownAs(paths, is_night=lambda: False) for paths in others.values()]
    return _with_row(found, subject, table.match(known, is_whole_folder=False)[0])


def _has_stages(found: Sequence[FoundHypnogram]) -> bool:
    """Returns whether any of these candidate hypnogram files really contains sleep stages.

    A hypnogram that is damaged also counts, so that its error is reported later.
    """
    for each in found:
        try:
            with collect_warnings():
                each.read(Options())
        except (NotAHypnogram, NoHypnogram):
            continue
        except (SleepjaxError, OSError):
            pass  # The damage is reported later, when the file is read.
        return True
    return False


def _unidentified(file: Path, recordings: Sequence[Path], root: Path) -> FoundHypnogram:
    """Returns a `FoundHypnogram` for a file, without looking it up in `subjects.csv`.

    The night's name serves as the subject until the true subject is filled in.
    """
    name, night = night_name(file), _night_path(file, root)
    recording = recordings[0] if len(recordings) == 1 else None
    is_scored = file.stem.endswith(".stages")  # It may be a copy, without the other outputs.
    return FoundHypnogram(name, night, is_scored, file, name, NO_ROW, recording)


def _night_path(file: Path, root: Path) -> str:
    """Returns the path below `root` of the night that a file belongs to, such as "siteA/p01"."""
    relative = Path(os.path.relpath(file, root))
    return readable(relative.with_name(night_name(relative)).as_posix())


def log_skipped_files(files: Sequence[Path]) -> None:
    """Logs the names of files that were skipped because they contain no sleep stages."""
    if files:
        names = listing([file.name for file in files], 4)
        log_decision(readable(f"Skipped, because no stages were found: {names}."))
