"""Defines a row of `subjects.csv`, and merges the rows that describe the same night."""

from pathlib import Path
from typing import Any, NamedTuple

from sleepjax.core.errors import SleepjaxError
from sleepjax.datasets.finding.names import folded, person_key

_UNKNOWN = ("", "n/a", "#n/a", "na", "nan", "null", "unknown", "missing", "?", "-", ".")


def known_value(cell: str) -> str:
    """Returns the cell of a covariate, or "" if it only says that the value is unknown."""
    return "" if cell.strip().casefold() in _UNKNOWN else cell.strip()


class SubjectRow(NamedTuple):
    """What the user's table `subjects.csv` states about one night.

    Attributes:
        recording: The name or path of the recording as typed, or "" in a row about a subject.
        subject: The name of the subject, or "".
        covariates: The cells of all other columns, by header and in order. Cells may be empty.
        lights_off: The time of lights off as text, including any unit that the header states.
        lights_on: The time of lights on, in the same form.
    """

    recording: str
    subject: str
    covariates: dict[str, str]
    lights_off: str | None = None
    lights_on: str | None = None

    def lights(self, off: Any = None, on: Any = None) -> tuple[Any, Any]:
        """Returns this row's lights-off and lights-on times, with `off` and `on` as defaults."""
        return self.lights_off or off, self.lights_on or on

    @property
    def group(self) -> str:
        """The study group, such as "control", from the column "group" of `subjects.csv`, or ""."""
        named = (cell for name, cell in self.covariates.items() if folded(name) == "group")
        return next(named, "")


NO_ROW = SubjectRow("", "", {})


class Line(NamedTuple):
    """A row of `subjects.csv` together with its file and line number, for error messages."""

    file: Path
    number: int
    row: SubjectRow

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}"

    @property
    def name(self) -> str:
        """The recording that the row names or, if it names none, the subject."""
        return self.row.recording or self.row.subject


def unify_spellings(lines: list[Line]) -> list[Line]:
    """Returns the table rows with one spelling for each subject and for each column header.

    For example, "José" and "jose" become the same subject.
    """
    subjects = {person_key(line.row.subject): line.row.subject for line in lines}
    headers = {folded(name): name for line in reversed(lines) for name in line.row.covariates}
    respelled = []
    for line in lines:
        covariates = {headers[folded(name)]: cell for name, cell in line.row.covariates.items()}
        subject = line.row.subject and subjects[person_key(line.row.subject)]
        row = line.row._replace(subject=subject, covariates=covariates)
        respelled.append(line._replace(row=row))
    return respelled


def merge_rows(lines: list[Line]) -> SubjectRow:
    """Combines all rows of `subjects.csv` that describe one night into a single row.

    It returns `NO_ROW` for no rows, and raises an error if two filled cells disagree.
    """
    if not lines:
        return NO_ROW
    cells: dict[str, str] = {}
    sources: dict[str, Line] = {}
    for line in lines:
        row = line.row
        known = {"subject": row.subject, "lights_off": row.lights_off, "lights_on": row.lights_on}
        for name, cell in (known | row.covariates).items():
            if not cells.get(name):
                cells[name], sources[name] = cell or "", line
            elif cell and folded(cell) != folded(cells[name]):
                raise SleepjaxError(
                    f'Two rows disagree about the {name} of "{lines[0].name}": {sources[name]} '
                    f'has "{cells[name]}", and {line} has "{cell}". Correct or delete one. If they '
                    'are about different nights, write each path in the column "recording".'
                )
    subject, off, on = (cells.pop(name) for name in ("subject", "lights_off", "lights_on"))
    return SubjectRow(lines[0].row.recording, subject, cells, off or None, on or None)
