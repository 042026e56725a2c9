"""Reads the hypnograms of each scorer that `agreement` compares.

They come from one folder for each scorer, or from a long table: a single table with a row for each
epoch of each night, and a column for each scorer.
"""

import collections
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepjax.core import progress
from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.files import readable
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.datasets.finding.hypnograms import NotAHypnogram, find_hypnograms
from sleepjax.datasets.finding.matching import Side, match_nights
from sleepjax.datasets.finding.names import name_key, split_scorer, without_kinds
from sleepjax.datasets.subject_rows import NO_ROW, SubjectRow
from sleepjax.datasets.subject_table import table_in
from sleepjax.io.annotations.marks import Options
from sleepjax.io.night import NoHypnogram
from sleepjax.io.tables.long import read_long_table

_REFERENCE_COLUMNS = ("reference", "ref", "psg", "expert")


class NightScoring(NamedTuple):
    """One scorer's hypnogram of one night.

    Attributes:
        hypnogram: The stages.
        row: The night's row of `subjects.csv`.
        subject: The subject according to a BIDS label, a folder or a table of all nights, or "".
        file: The hypnogram's file, or None if it comes from a table of all nights.
    """

    hypnogram: Hypnogram
    row: SubjectRow
    subject: str
    file: Path | None


@dataclasses.dataclass(eq=False)  # Scorers are dictionary keys, and are compared by identity.
class ComparedScorer:
    """The hypnograms of one scorer (a person, model or device) that `sleepjax agreement` compares.

    Attributes:
        name: The scorer's name in the results.
        folder: The folder that was given for the scorer, if any.
        is_ours: Whether `sleepjax score` made the hypnograms.
        has_recordings: Whether the folder contains recordings, and not only hypnograms.
        nights: The hypnograms that can be used, by the path of their night.
        faults: The error message for each night that cannot be used, by its path.
        of_others: An explanation for each night that is skipped because of who scored it. A
            reference scorer, which counts as the truth, skips nights that only sleepjax scored. A
            scorer that is tested against the reference skips nights that only an expert scored.
    """

    name: str
    folder: Path | None = None
    is_ours: bool = False
    has_recordings: bool = False
    nights: dict[str, NightScoring] = dataclasses.field(default_factory=dict)
    faults: dict[str, str] = dataclasses.field(default_factory=dict)
    of_others: dict[str, str] = dataclasses.field(default_factory=dict)
    _spellings: dict[str, str] = dataclasses.field(default_factory=dict)

    def add(
        self,
        night: str,
        read: Callable[[], Hypnogram],
        row: SubjectRow,
        subject: str,
        file: Path | None = None,
    ) -> None:
        """Reads one night's hypnogram, and adds it to this scorer's `nights`.

        If reading fails, or the night already has a different hypnogram, an error message is stored
        in `faults`. A file that turns out not to be a hypnogram is ignored.

        Args:
            night: The path that identifies the night, such as "siteA/p01".
            read: A function that reads the hypnogram.
            row: The night's row of `subjects.csv`.
            subject: The subject according to a BIDS label, a folder or a table of nights, or "".
            file: The hypnogram's file, or None if it comes from a table of many nights.
        """
        night = self._spellings.setdefault(name_key(night), night)
        try:
            hypnogram = read()
        except (NotAHypnogram, NoHypnogram):
            return
        except (SleepjaxError, PermissionError) as error:
            self.faults[night] = " ".join(str(error).split())
            return
        other = self.nights.setdefault(night, NightScoring(hypnogram, row, subject, file)).hypnogram
        if not np.array_equal(other.stages, hypnogram.stages):
            self.faults[night] = f"{other.name} and {hypnogram.name} differ. Keep only one of them."

    @property
    def side(self) -> Side:
        """The paths of this scorer's nights and the name of its folder, as input to `match_nights`.

        `match_nights` pairs these nights with another scorer's. Nights that could not be read are
        included, so that no other night is wrongly paired in their place.
        """
        return Side({*self.nights, *self.faults}, self.folder.name if self.folder else "")

    @property
    def classes(self) -> int:
        """The number of sleep stages, such as 5, with which this scorer scored most nights."""
        counts = collections.Counter(len(night.hypnogram.classes) for night in self.nights.values())
        return counts.most_common(1)[0][0]

    @property
    def caveats(self) -> list[str]:
        """The warning tags, such as SIMULATED, that any of this scorer's hypnograms carries."""
        return sorted({word for night in self.nights.values() for word in night.hypnogram.caveats})


def scorers_of_folders(
    references: Sequence[str], tests: Sequence[str], options: Options
) -> tuple[list[ComparedScorer], list[ComparedScorer]]:
    """Reads the hypnograms of each scorer from its folder, and returns (references, tests).

    Args:
        references: The folder of each scorer that counts as the truth, or one folder in which the
            scorers are numbered.
        tests: The folder of each scorer to compare with the references. If all paths in both
            lists are files, they are read as hypnograms of the same night.
        options: How to read the hypnogram files.
    """
    folders = [*references, *tests]
    paths = [Path(os.path.abspath(os.path.expanduser(folder))) for folder in folders]
    for folder, path in zip(folders, paths, strict=True):
        if not path.exists():
            raise SleepjaxError(f"{folder} does not exist. Check the path.")
    names = [readable(path.name) for path in paths]
    if len(set(names)) < len(set(paths)):
        names = [readable(os.path.normpath(folder)) for folder in folders]
    count = len(references)
    _check_distinct("--reference", paths[:count])
    _check_distinct("--test", paths[count:])
    are_files = all(path.is_file() for path in paths)
    only_night = min(readable(path.stem) for path in paths[:count]) if are_files else ""
    scorers = [
        _read_folder(name, path, number < count, only_night, options)
        for number, (name, path) in enumerate(zip(names, paths, strict=True))
    ]
    panel, judged = scorers[:count], scorers[count:]
    # Nights that pair under their full names, with the scorer's number, are compared that way.
    if count == 1 and not any(match_nights(panel[0].side, test.side).pairs for test in judged):
        panel = _numbered_scorers(panel[0])
    for test in judged:
        if len(panel) > 1 and any(test.name == reference.name for reference in panel):
            test.name += " (test)"  # Both get an entry in the results.
    return panel, judged


def _numbered_scorers(folder: ComparedScorer) -> list[ComparedScorer]:
    """Splits a folder's hypnograms by the scorers' numbers in their paths, as in `p01_scorer2`.

    It returns only `folder` itself if no path has such a number.
    """
    paths = {path: split_scorer(path) for path in sorted(folder.side.nights)}
    scorers = {
        number: ComparedScorer(f"scorer_{number}", folder.folder, folder.is_ours)
        for number in sorted({number for number, _ in paths.values()} - {0})
    }
    for path, (number, night) in paths.items():
        if not number:
            for scorer in scorers.values():
                scorer.faults[night] = f"{path} has no scorer's number. Add one, as in _scorer1."
        elif path in folder.faults:
            scorers[number].faults[night] = folder.faults[path]
        elif night in scorers[number].nights:
            scorers[number].faults[night] = f"{path} is a second file by its scorer. Keep only one."
        else:
            scorers[number].nights[night] = folder.nights[path]
    return list(scorers.values()) or [folder]


def _check_distinct(option: str, given: Sequence[object]) -> None:
    """Raises an error if the same scorer is given twice for a command-line option."""
    if repeated := [each for each, times in collections.Counter(given).items() if times > 1]:
        raise SleepjaxError(f"{repeated[0]} is given twice as {option}. Give each scorer once.")


def _read_folder(
    name: str, path: Path, is_reference: bool, only_night: str, options: Options
) -> ComparedScorer:
    """Reads one scorer's hypnograms from a folder or a file.

    If a folder has hypnograms from both experts and sleepjax, a reference takes the experts' files,
    and a tested scorer takes the predictions. `only_night`, if not empty, names the night.
    """
    found = find_hypnograms(path)
    has_recordings = any(hypnogram.recording for hypnogram in found)
    experts = ComparedScorer(name, path, is_ours=False, has_recordings=has_recordings)
    predicted = ComparedScorer(name, path, is_ours=True, has_recordings=has_recordings)
    for each in progress.bar(found, f"Reading {name}", "files"):
        # A subject that only repeats the night's name is a guess, unless it is a BIDS label.
        night_name = each.night.rpartition("/")[2]
        repeats_name = without_kinds(each.subject.rpartition("/")[2]) == night_name
        subject = "" if repeats_name and not night_name.startswith("sub-") else each.subject
        scorer = predicted if each.is_scored else experts
        read = functools.partial(each.read, options)
        scorer.add(only_night or each.night, read, each.row, subject, each.file.resolve())
    wanted, other = (experts, predicted) if is_reference else (predicted, experts)
    if not wanted.side.nights:
        return other
    if is_reference:
        reason = f"{name} has only sleepjax's own scoring of this night, and no expert's."
    else:
        reason = f"{name} has a hypnogram of this night, but none from sleepjax. Score it first."
    paired = match_nights(other.side, wanted.side).pairs
    wanted.of_others = {night: reason for night in other.side.nights if night not in paired}
    return wanted


def scorers_of_table(
    file: Path, references: Sequence[str], tests: Sequence[str], options: Options
) -> tuple[list[ComparedScorer], list[ComparedScorer]]:
    """Reads scorers from a table with one column of stages each, and returns (references, tests).

    Args:
        file: The table, with a row for each epoch of each night.
        references: The columns that count as the truth. By default, these are the columns named
            "reference", "ref", "psg" or "expert".
        tests: The columns to compare with the references. By default, these are all other scorers.
        options: How to read the stages.
    """
    table, subjects = read_long_table(file, options), table_in(file.parent)
    usual = [name for name in table.scorers if name.casefold() in _REFERENCE_COLUMNS]
    references = list(map(table.column_named, references)) or usual
    if not references:
        raise SleepjaxError(f"{file}: name one of {listing(table.scorers)} with --reference.")
    others = [name for name in table.scorers if name not in references]
    tests = list(map(table.column_named, tests)) or others
    _check_distinct("--reference or --test", [*references, *tests])
    scorers = [ComparedScorer(name) for name in (*references, *tests)]
    for name, night in progress.bar(list(table.nights.items()), f"Reading {file.name}", "nights"):
        rows = (subjects.row_of_file(Path(each)) for each in (name, night.recording) if each)
        row = next(filter(None, rows), None)
        if night.subject and not row:
            row = subjects.row_of_subject(night.subject)
        for scorer in scorers:
            read = functools.partial(table.hypnogram, name, scorer.name)
            scorer.add(name, read, row or NO_ROW, night.subject)
    return scorers[: len(references)], scorers[len(references) :]
