"""Whose each recording in a lab's folder is. A wrong answer leaks a person into the test."""

import collections
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.files import readable
from sleepjax.datasets.finding.grouping import Group
from sleepjax.datasets.finding.names import names_no_person, person_of
from sleepjax.datasets.finding.visits import likely_people
from sleepjax.datasets.subject_table import SubjectTable
from sleepjax.io.recordings import stem_of

_TABLE, _BIDS = "subjects.csv", "BIDS sub- labels"
_FIX = "add a subjects.csv with the columns recording and subject"


class Subject(NamedTuple):
    name: str
    known_from: str
    likely: str = ""  # The person, if the name is a guess and looks like one of several visits.


def subjects_of(groups: Sequence[Group], root: Path, table: SubjectTable) -> list[Subject]:
    """By `subjects.csv`, else by a BIDS label, else by the names of files and folders."""
    found, unlisted, by_name = {}, [], {}
    for group in groups:
        files = [file.relative_to(root) for part in group.parts for file in part.files]
        path = Path(os.path.relpath(group.path, root))
        stated = next(filter(None, (stated_subject(file, table) for file in (path, *files))), None)
        if table.files and not stated:
            unlisted.append(path.as_posix())
        folder = files[0].parent
        if stated:
            found[group] = stated
        elif group.path.parent != group.parts[0].files[0].parent:  # It is named for its folder.
            name = _personal_folder(files[0]) or (folder.as_posix() if folder.name else root.name)
            found[group] = Subject(name, "folder names")
        else:
            by_name[group] = path.with_name(group.person + path.suffix) if group.person else path
    if unlisted:
        warn(
            f"{table.files[0]} gives no subject for {listing(unlisted, 4)}, so subjects are taken "
            "from the names. Add their rows, and fill in the column subject."
        )
    guessed = _by_name(list(by_name.values()))
    found |= {group: guessed[path] for group, path in by_name.items()}
    paths = [Path(os.path.relpath(group.path, root)) for group in groups]
    subjects = [found[group]._replace(name=readable(found[group].name)) for group in groups]
    return _with_likely_people(subjects, paths)


def stated_subject(relative: Path, table: SubjectTable) -> Subject | None:
    row = table.row_of_file(relative)
    if row and row.subject:
        return Subject(row.subject, _TABLE)
    labels = re.findall(r"(?:^|[/_])(sub-[^\W_]+)", relative.as_posix())
    return Subject(labels[-1], _BIDS) if labels else None


def _by_name(files: list[Path]) -> dict[Path, Subject]:
    """By the stem. Where stems repeat across folders, either they or the folders name people."""
    places = collections.defaultdict(set)
    for file in files:
        places[stem_of(file).casefold()].add(_personal_folder(file))
    repeated = [stem for stem, folders in places.items() if len(folders) > 1]
    if unclear := [stem for stem in repeated if not names_no_person(stem)]:
        twins = [file.as_posix() for file in files if stem_of(file).casefold() == unclear[0]]
        raise SleepjaxError(
            f"{listing(twins, 3)} have the same name, so they may be one person or several.\n"
            f"To say whose each is, {_FIX}."
        )
    personal = {folder for stem in repeated for folder in places[stem]} - {""}
    found = {}
    for file in files:
        stem, folder = stem_of(file), _personal_folder(file)
        by_folder = folder in personal or (repeated and folder and names_no_person(stem))
        found[file] = Subject(folder, "folder names") if by_folder else Subject(stem, "file names")
    return found


def _personal_folder(file: Path) -> str:
    """Its folder, without the parts that name no person."""
    return "/".join(part for part in file.parent.parts if not names_no_person(part))


def _with_likely_people(subjects: list[Subject], files: list[Path]) -> list[Subject]:
    """Marks each guessed subject that looks like a visit of the same person as another."""
    names = []
    for subject, file in zip(subjects, files, strict=True):
        is_stated = subject.known_from in (_TABLE, _BIDS)
        name = stem_of(file) if is_stated else subject.name
        # A name such as 2024-03-01 or baseline leaves it to its folder to name the person.
        names.append(name if person_of(name) else f"{_personal_folder(file)}/{name}")
    people = likely_people(names)
    members = collections.defaultdict(list)
    for subject, name in zip(subjects, names, strict=True):
        members[people.get(name)].append(subject)
    marked = []
    for subject, name in zip(subjects, names, strict=True):
        alike = members[people[name]] if name in people else []
        stated = [each.name for each in alike if each.known_from in (_TABLE, _BIDS)]
        if subject.known_from not in (_TABLE, _BIDS) and len({each.name for each in alike}) > 1:
            subject = subject._replace(likely=stated[0] if stated else readable(people[name]))
        marked.append(subject)
    return marked
