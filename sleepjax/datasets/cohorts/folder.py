"""A lab's own folder: recordings, each with a scoring file of a matching name beside it."""

import collections
import functools
import os
import re
from pathlib import Path

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.recording import Recording
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Night, source_files
from sleepjax.io.recordings import is_recording, read_recording, signal_files
from sleepjax.io.scoring import SCORING_SUFFIXES, read_hypnogram
from sleepjax.io.tables.cells import read_rows
from sleepjax.io.tables.codes import sidecars

_NOT_SCORINGS = re.compile(
    r".*(_(channels|electrodes|description|scans)\.\w+|\.statistics\.csv)|subjects\.csv", re.I
)
_SLEEP_EDF = re.compile(r"(s[ct][47]\d\d)(\d)\w\w-(psg|hypnogram)")
_NIGHT = re.compile(r"[-_ .]*(night|nuit|nacht|noche|ses|session|visit|day|run|n|v)[-_ ]?\d+", re.I)


def _base(file: Path) -> str:
    """A file's stem without what marks it as the signals."""
    stem = file.stem.casefold()
    if match := _SLEEP_EDF.fullmatch(stem):
        return match[1] + match[2]
    return re.sub(r"(?<=.)[-_. ](psg|eeg|raw|signals?)$", "", stem)


def _pair(recordings: list[Path], others: list[Path]) -> dict[Path, list[Path]]:
    """Gives each scoring file to the recording with the longest name that its own starts with."""
    owners = collections.defaultdict(list)
    for file in recordings:
        for stem in {file.stem.casefold(), _base(file)}:
            owners[file.parent, stem].append(file)
    pairs: dict[Path, list[Path]] = {file: [] for file in recordings}
    for file in others:
        stem = file.stem.casefold()
        cuts = [stem[: mark.start()] for mark in re.finditer(r"[-_. ](?!\d+$)", stem)]
        without_prefix = re.sub(r"^(hypno(gram)?|scoring|stages)[-_. ]", "", stem)
        for name in (stem, *cuts[::-1], _base(file), without_prefix):
            if (file.parent, name) in owners:
                for owner in owners[file.parent, name]:
                    pairs[owner].append(file)
                break
    return pairs


def _read(file: Path, beside: list[Path], column: str, codes: str) -> tuple[Recording, Hypnogram]:
    recording = read_recording(file)
    # What `sleepjax score` writes is a model's opinion, and counts only if there is no other.
    ours = [path for path in beside if path.stem.endswith(".stages")]
    if ours and ours == beside:
        warn(f"{ours[0]} may be a model's output, and is used as the scoring of {file.name}.")
    found, errors = [], []
    for path in [path for path in beside if path not in ours] or ours[:1]:
        try:
            found.append(read_hypnogram(path, stage_column=column, stage_codes=codes))
        except SleepjaxError as error:
            errors.append(error)
    if not any(len(h.stages) for h in found):
        if errors:
            raise errors[0]
        found += [] if file.suffix.lower() == ".hea" else [read_hypnogram(file)]
    for skipped in errors:
        warn(f"Passed over: {str(skipped).splitlines()[0]}")
    staged = [h.aligned(recording) for h in found if len(h.stages)]
    events = [
        h for h in found if not len(h.stages) and any(e.breathing is not None for e in h.events)
    ]
    if not staged and not events:
        raise SleepjaxError(
            f"{file} has no scoring. Put a file with its stages beside it, such as {file.stem}.tsv."
        )
    longest = max((len(h.stages) for h in staged), default=0)
    if any(not np.array_equal(h.first(longest), staged[0].first(longest)) for h in staged):
        raise SleepjaxError(
            f"{file} has scorings that differ: {listing([Path(h.name).name for h in staged])}. "
            "Move all but one away."
        )
    empty = Hypnogram(str(file), np.zeros(0, np.int8))
    hypnogram = max(staged, key=lambda h: len(h.events), default=empty)
    for other in events:
        hypnogram = hypnogram.with_events_of(other, recording)
    return recording, hypnogram


def _listed_subjects(files: list[Path]) -> dict[str, str]:
    listed: dict[str, str] = {}
    for file in (file for file in files if file.name.lower() == "subjects.csv"):
        rows = read_rows(file)
        headers = [[cell.lower() for cell in row.cells] for row in rows]
        at = next((i for i, h in enumerate(headers) if {"recording", "subject"} <= set(h)), None)
        if at is None:
            raise SleepjaxError(
                f'{file} needs a header with the columns "recording" and "subject".'
            )
        recording, subject = headers[at].index("recording"), headers[at].index("subject")
        listed |= {row.cell(recording).casefold(): row.cell(subject) for row in rows[at + 1 :]}
    # "Ann" and "ann" are one person.
    spelling = {subject.casefold(): subject for subject in listed.values()}
    return {
        name.replace("\\", "/"): spelling[who.casefold()] for name, who in listed.items() if who
    }


def _subject(relative: Path, listed: dict[str, str]) -> tuple[str, str]:
    """Whose recording it is, and how that is known."""
    for key in (
        relative.as_posix(),
        relative.with_suffix("").as_posix(),
        relative.name,
        relative.stem,
    ):
        if key.casefold() in listed:
            return listed[key.casefold()], "subjects.csv"
    if listed:
        warn(f"subjects.csv has no row for {relative}; its subject is taken from its name.")
    if labels := re.findall(r"(?:^|[/_])(sub-[^\W_]+)", relative.as_posix()):
        return labels[-1], "BIDS sub- labels"
    return relative.stem, "file names"


def warn_of_repeated_people(nights: list[Night]) -> None:
    people = collections.defaultdict(set)
    for night in nights:
        if night.subject_from == "file names":
            stem = _base(Path(f"{night.subject}.x"))
            person = re.sub(r"(?<=^s[ct][47]\d\d)\d\w*|(?<=\d)[a-d]$|(?<=\d)[-_]\d$", "", stem)
            folder = os.path.dirname(night.name)
            people[_NIGHT.sub("", person) or folder].add(night.subject)
    if alike := [
        " and ".join(sorted(names)) for key, names in people.items() if key and names - {min(names)}
    ]:
        warn(
            f"These look like nights of one person, but count as different subjects: "
            f"{listing(alike, 4)}. If so, the scores will be too high: add a subjects.csv with "
            "the columns recording and subject."
        )


def _find(data: DataSettings) -> list[Night]:
    files, root = source_files(data.source), Path(data.source).expanduser().absolute()
    recordings = [file for file in files if is_recording(file)]
    others = [
        file
        for file in sorted(set(files) - set(recordings))
        if file.suffix.lower() in SCORING_SUFFIXES and not _NOT_SCORINGS.fullmatch(file.name)
    ]
    listed, stems = _listed_subjects(files), collections.Counter(file.stem for file in recordings)
    nights = []
    for file, beside in _pair(recordings, others).items():
        relative = file.relative_to(root)
        name = file.stem if stems[file.stem] == 1 else relative.as_posix()
        subject, how = _subject(relative, listed)
        used = (*signal_files(file), *beside, *(s for path in beside for s in sidecars(path)))
        read = functools.partial(_read, file, beside, data.stage_column, data.stage_codes)
        nights.append(Night(name, subject, used, read, how))
    warn_of_repeated_people(nights)
    return nights


FOLDER = Cohort(_find, reads=("source", "stage_column", "stage_codes"))
