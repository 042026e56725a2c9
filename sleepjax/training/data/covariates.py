"""Turns the subjects, cohorts and `subjects.csv` columns of recordings into numbers for a loss."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.datasets.dataset import Dataset, RecordingInfo
from sleepjax.datasets.finding.names import folded
from sleepjax.datasets.subject_rows import known_value
from sleepjax.io.tables.times import parse_numbers

UNKNOWN = -1  # The index of a subject, a cohort or a text that is not known.
_WITH_UNIT = re.compile(r"[<>~]?[\d.,]+\s*(\D+)")


@dataclasses.dataclass(frozen=True)
class Levels:
    """The names that the indices in a batch stand for, in sorted order.

    They cover the whole dataset, so an index has the same meaning in every fold.

    Attributes:
        subject: The subjects.
        cohort: The labels of the cohorts.
        covariates: The values of each covariate that is text. A numeric covariate has no entry.
    """

    subject: tuple[str, ...] = ()
    cohort: tuple[str, ...] = ()
    covariates: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)


def levels_of(dataset: Dataset, covariates: Sequence[str]) -> Levels:
    """Returns the subjects and the cohorts of a dataset, and the values of its text covariates."""
    texts = {}
    for name in covariates:
        cells = [cell for cell in _cells(dataset.recordings, name) if cell]
        words = {cell for cell, n in zip(cells, parse_numbers(cells), strict=True) if n is None}
        # Such a column is probably meant as numbers, and its indices would pass for them.
        units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, words)}
        if words and (words != set(cells) or (len(units) == 1 and None not in units)):
            raise SleepjaxError(
                f'The column "{name}" of subjects.csv seems to contain numbers, but has '
                f"{listing(sorted(words), 3)}.\nWrite plain numbers, and leave a cell empty if its "
                "value is unknown. If the values are categories, start each with a letter."
            )
        if words:
            spellings = {cell.casefold(): cell for cell in reversed(cells)}
            texts[name] = tuple(spellings[key] for key in sorted(spellings))
    cohorts = {each.cohort or dataset.info.name for each in dataset.recordings}
    return Levels(tuple(dataset.subjects), tuple(sorted(cohorts)), texts)


def by_recording(dataset: Dataset, covariates: Sequence[str], levels: Levels) -> dict[str, Any]:
    """Returns the fields `subject`, `cohort` and `covariates` of a batch, for every recording.

    Each array has one more entry at its end, for an example that comes from no recording.
    """
    columns = {}
    for name in covariates:
        cells = [*_cells(dataset.recordings, name), ""]
        if name in levels.covariates:
            known = [text.casefold() for text in levels.covariates[name]]
            columns[name] = _indices([cell.casefold() for cell in cells], known)
        else:
            columns[name] = np.array(parse_numbers(cells), np.float32)  # None becomes NaN.
    return {
        "subject": _indices([*(each.subject for each in dataset.recordings), None], levels.subject),
        "cohort": np.append(dataset.cohort_of, UNKNOWN).astype(np.int32),
        "covariates": columns,
    }


def check_covariates(dataset: Dataset, covariates: Sequence[str], loss: str) -> None:
    """Raises an error if no recording has a value for a covariate that a loss asks for."""
    for name in covariates:
        if not any(_cells(dataset.recordings, name)):
            present = {column for each in dataset.recordings for column in each.covariates}
            others = f" Its columns are {listing(sorted(present))}." if present else ""
            raise SleepjaxError(
                f'The loss "{loss}" needs the covariate "{name}", but the dataset '
                f'"{dataset.info.name}" has no value for it.{others}\nFill in that column of a '
                "subjects.csv in the folder of the recordings."
            )


def _cells(recordings: Sequence[RecordingInfo], column: str) -> list[str]:
    """Returns each recording's cell in a column, or "" if its value is unknown."""
    rows = [{folded(name): cell for name, cell in each.covariates.items()} for each in recordings]
    return [known_value(row.get(folded(column), "")) for row in rows]


def _indices(values: Sequence[str | None], names: Sequence[str]) -> np.ndarray:
    index_of: dict[str | None, int] = {name: index for index, name in enumerate(names)}
    return np.array([index_of.get(value, UNKNOWN) for value in values], np.int32)
