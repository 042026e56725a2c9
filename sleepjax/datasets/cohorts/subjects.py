"""Whose each recording in a lab's folder is. A wrong answer leaks a person into the test."""

import collections
import re
from pathlib import Path
from typing import NamedTuple

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.datasets.subject_table import KEYS, as_key, rows_by_column, subject_tables
from sleepjax.io.recordings import stem_of
from sleepjax.signal.labels import parse_label

_OCCASION = r"night|nuit|nacht|noche|ses|session|visit|day|run"
_NIGHT = re.compile(rf"[-_ .]*({_OCCASION}|n|v)[-_ ]?\d+", re.I)
# Names that tell a time, a condition or a kind of data, and so no person.
_NO_PERSON = re.compile(
    rf"(?:(?:{_OCCASION}|psg|eeg|eog|emg|ecg|raw|edfs?|data|signals?|rec|recordings?|export|sleep|nap"
    r"|baseline|follow|up|pre|post|first|second|adaptation|recovery|placebo|sham|stim|batt|light"
    r"|noise|oxy|nasal|temp|d[xyz])[-_ .\dlr]*+)+|\d{4}-\d\d-\d\d.*",
    re.I,
)
_FIX = "add a subjects.csv with the columns recording and subject"


class Subject(NamedTuple):
    name: str
    known_from: str


def subjects_of(recordings: list[Path], files: list[Path]) -> dict[Path, Subject]:
    """`recordings` are relative to the folder, and `files` are all that it holds."""
    listed = _listed(files)
    named = {file: subject for file in recordings if (subject := _stated(file, listed))}
    rest = [file for file in recordings if file not in named]
    if listed and rest:
        warn(f"subjects.csv has no row for {listing(rest, 4)}; subjects are taken from the names.")
    guessed = _by_name(rest)
    warn_of_repeated_people({file: subject.name for file, subject in guessed.items()})
    return named | guessed


def _listed(files: list[Path]) -> dict[str, str]:
    listed: dict[str, str] = {}
    for file in subject_tables(files):
        rows = rows_by_column(file, set(KEYS))
        if rows is None:
            raise SleepjaxError(
                f'{file} needs a header with the columns "recording" and "subject".'
            )
        listed |= {as_key(row.get("recording", "")): row.get("subject", "") for row in rows}
    # "Ann" and "ann" are one person.
    spelling = {subject.casefold(): subject for subject in listed.values()}
    return {name: spelling[who.casefold()] for name, who in listed.items() if who}


def _stated(file: Path, listed: dict[str, str]) -> Subject | None:
    stem = stem_of(file)
    for key in (file.as_posix(), file.with_name(stem).as_posix(), file.name, stem):
        if as_key(key) in listed:
            return Subject(listed[as_key(key)], "subjects.csv")
    labels = re.findall(r"(?:^|[/_])(sub-[^\W_]+)", file.as_posix())
    return Subject(labels[-1], "BIDS sub- labels") if labels else None


def _names_no_person(name: str) -> bool:
    return bool(_NO_PERSON.fullmatch(name)) or len(parse_label(name).sites) == 2


def _by_name(files: list[Path]) -> dict[Path, Subject]:
    """By the stem. Where stems repeat across folders, either they or the folders name people."""
    places = collections.defaultdict(set)
    for file in files:
        places[stem_of(file).casefold()].add(_personal_folder(file))
    repeated = [stem for stem, folders in places.items() if len(folders) > 1]
    if unclear := [stem for stem in repeated if not _names_no_person(stem)]:
        twins = [file.as_posix() for file in files if stem_of(file).casefold() == unclear[0]]
        raise SleepjaxError(
            f"{listing(twins, 3)} have the same name, so they may be one person or several.\n"
            f"To say whose each is, {_FIX}."
        )
    personal = {folder for stem in repeated for folder in places[stem]} - {""}
    found = {}
    for file in files:
        stem, folder = stem_of(file), _personal_folder(file)
        by_folder = folder in personal or (repeated and folder and _names_no_person(stem))
        found[file] = Subject(folder, "folder names") if by_folder else Subject(stem, "file names")
    return found


def _personal_folder(file: Path) -> str:
    """Its folder, without the parts that name no person."""
    return "/".join(part for part in file.parent.parts if not _names_no_person(part))


def warn_of_repeated_people(subjects: dict[Path, str]) -> None:
    people = collections.defaultdict(set)
    for file, name in subjects.items():
        stem = re.sub(r"(?<=.)[-_. ](psg|eeg|raw|signals?)$", "", name.casefold())
        person = re.sub(r"(?<=^s[ct][47]\d\d)\d\w*|(?<=\d)[a-d]$|(?<=\d)[-_]\d$", "", stem)
        people[_NIGHT.sub("", person) or "/".join(file.parent.parts)].add(name)
    if alike := [
        " and ".join(sorted(names)) for key, names in people.items() if key and len(names) > 1
    ]:
        warn(
            f"These look like nights of one person, but count as different subjects: "
            f"{listing(alike, 4)}. If so, the scores will be too high: {_FIX}."
        )
