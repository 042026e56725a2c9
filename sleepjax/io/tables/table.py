"""A table whose layout is known, as marks."""

import dataclasses
import itertools
import re
from pathlib import Path

import numpy as np

from sleepjax.core.errors import SleepjaxError, doubt, listing, warn
from sleepjax.core.hypnogram import Event
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.recording import DAY_S
from sleepjax.io import sidecars
from sleepjax.io.annotations.marks import MARKER_S, Marks, Options, one_after_another
from sleepjax.io.annotations.vocabulary import (
    breathing_of,
    code_of,
    is_event,
    is_in_bed,
    is_stage_label,
    names_stage,
)
from sleepjax.io.tables import clock, lists, minutes
from sleepjax.io.tables.cells import Row
from sleepjax.io.tables.header import UNITS_S, Table
from sleepjax.io.tables.labels import NO_VALUE, NoLabels, is_another_table
from sleepjax.io.tables.layout import Layout, unit_of_lengths
from sleepjax.io.tables.times import (
    ClockTime,
    date_in,
    is_time,
    parse_clock,
    parse_numbers,
    split_span,
)

_UNIX_S = (1e8, 1e10)  # From 1973 to 2286.
_DOUBTFUL_S = 300  # Stages that all last a multiple of this may count samples or milliseconds.
_MOST_EMPTY_LINES = 2  # A longer run of them is no accident of typing.


@dataclasses.dataclass(frozen=True)
class Reading:
    """`marks` has one entry for each of the table's `rows`."""

    path: Path
    table: Table
    layout: Layout
    label_s: float | None  # By the file or the user.

    @property
    def labels(self) -> list[str]:
        return [label or "?" for label in self.table.column(self.layout.label)]

    @property
    def is_for_stages(self) -> bool:
        """Whether the column of labels is meant for stages alone."""
        is_named = self.table.role(self.layout.label) == "stage"
        return is_named or not any(map(is_event, set(self.labels)))

    def seconds(self, role: str, cells: list[str] | None = None) -> list[float | None]:
        """A column of numbers or of hh:mm:ss, in seconds."""
        number = getattr(self.layout, role)
        cells = self.table.column(number) if cells is None else cells
        unit = self.table.unit(number)
        unit_s = (self.label_s or EPOCH_S) if "epoch" in unit else UNITS_S.get(unit, 1)
        found: list[float | None] = []
        for row, cell, value in zip(self.table.rows, cells, parse_numbers(cells), strict=True):
            if value is not None:
                found.append(value if role == "epoch" else value * unit_s)
            elif time := parse_clock(cell):
                is_mm_ss = role == "duration" and time.is_short and "h" not in unit
                found.append(time.seconds / 60 if is_mm_ss else time.seconds)
            elif cell.lower() in NO_VALUE:
                found.append(None)
            else:
                raise SleepjaxError(
                    f'{self.path}, line {row.line}: "{cell[:40]}" is not a valid {role}.\n'
                    "Write times as seconds or as hh:mm:ss."
                )
        return found

    def filled(self, role: str) -> list[float]:
        return [value or 0.0 for value in self.seconds(role)]


def read_as(path: Path, table: Table, layout: Layout, options: Options) -> tuple[Marks, list[Row]]:
    """The marks, and the row that each came from."""
    stated_s = table.stated_epoch_s or sidecars.described_label_s(path)
    timing = next(
        (r for r in ("onset", "epoch", "sample", "end") if getattr(layout, r) is not None), ""
    )
    rows = _timed_rows(path, table, layout, timing) if timing else _listed_rows(path, table, layout)
    if not rows:
        raise NoLabels(
            f"{path} holds no sleep stages or events. Export the hypnogram again.",
            is_another_table(table),
        )
    table = dataclasses.replace(table, rows=rows)
    reading = Reading(path, table, layout, options.label_s(path, stated_s))
    if timing in ("onset", "end"):
        reading = _with_hours(reading, getattr(layout, timing))
    readers = {"onset": _by_onset, "epoch": _by_epoch, "sample": _by_sample, "end": _by_end}
    found = readers.get(timing, _by_position)(reading)
    coding = sidecars.described_coding(path, table.name(layout.label))
    lines = {row.cell(layout.label): row.line for row in reversed(rows)}
    found = dataclasses.replace(found, all_stages=reading.is_for_stages, coding=coding, lines=lines)
    return found, rows


def _with_hours(reading: Reading, column: int) -> Reading:
    """Returns the reading with hours before its onsets and ends, if they are written as MM:SS."""
    table, layout = reading.table, reading.layout
    times = [time for cell in table.column(column) if (time := parse_clock(split_span(cell)[0]))]
    if layout.date is not None or len(times) < len(table.rows):
        return reading
    lengths_s = [length_s or reading.label_s or 0 for length_s in reading.seconds("duration")]
    title = f"{table.name(column)} {table.unit(column)}"
    if not minutes.counts_seconds(reading.path, title, times, lengths_s):
        return reading
    timed = (layout.onset, layout.end)
    rows = [
        Row(line, [minutes.as_elapsed(c) if i in timed else c for i, c in enumerate(cells)])
        for line, cells in table.rows
    ]
    return dataclasses.replace(reading, table=dataclasses.replace(table, rows=rows))


def _timed_rows(path: Path, table: Table, layout: Layout, role: str) -> list[Row]:
    """Without notes, such as a line of totals."""
    kept = []
    for row in table.rows:
        label, cell = row.cell(layout.label), row.cell(getattr(layout, role))
        scored = names_stage(label) or breathing_of(label) is not None or code_of(label) is not None
        if scored and cell.lower() in NO_VALUE:
            raise SleepjaxError(f'{path}, line {row.line}: "{label}" has no {role}. Add one.')
        if scored or re.match(r"[-+.]?\d", cell) or is_time(cell):
            kept.append(row)
    return kept


def _listed_rows(path: Path, table: Table, layout: Layout) -> list[Row]:
    """Returns the rows of a list without times, and raises an error if few are stages."""
    rows = lists.without_titles(table.rows, layout.label, has_header=bool(table.names))
    labels = [row.cell(layout.label) or "?" for row in rows]
    known = lists.known_labels(labels)
    unknown = [label for label in labels if label not in known]
    if 2 * len(unknown) > len(rows):
        raise NoLabels(
            f"{path} holds mostly labels that are no stages: "
            f"{listing(sorted(set(unknown)), 4)[:200]}.\n"
            "Rename the stages to W, N1, N2, N3 and REM.",
            is_another_table(table),
        )
    return rows


def _count_empty_lines(reading: Reading) -> int:
    """Returns how many lines inside a list are empty. Each might stand for an unscored epoch."""
    lines = [row.line for row in reading.table.rows]
    between = np.diff(lines) - 1
    if len(between) > 1:
        between -= between.min()  # Some programs put an empty line after every row.
    if between.max(initial=0) > _MOST_EMPTY_LINES:
        doubt(
            f"{reading.path} has {between.max()} empty lines after line {lines[between.argmax()]}, "
            'which may be unscored epochs.\nWrite "?" for each unscored epoch, or delete the lines.'
        )
    elif between.any():
        warn(f'{reading.path} has empty lines, which are skipped. Write "?" for an unscored epoch.')
    return int(between.sum())


def _marks(reading: Reading, onsets_s: list[float], durations_s: list[float]) -> Marks:
    return Marks(str(reading.path), list(map(Event, onsets_s, durations_s, reading.labels)))


def _by_position(reading: Reading) -> Marks:
    if reading.layout.duration is None:
        found = one_after_another(reading.path, reading.labels, reading.label_s)
        return dataclasses.replace(found, empty_lines=_count_empty_lines(reading))
    durations_s = [value or reading.label_s or EPOCH_S for value in reading.seconds("duration")]
    if len(durations_s) > 3 and np.all(np.diff(durations_s) > 0):
        raise SleepjaxError(
            f"{reading.path}: its durations only rise. Are they the times at which stages end?\n"
            'If so, name that column "end". If not, add a column of onsets.'
        )
    _check_durations(reading, durations_s)
    return _marks(reading, np.cumsum([0, *durations_s[:-1]]).tolist(), durations_s)


def _check_durations(reading: Reading, durations_s: list[float]) -> None:
    """Where no onset confirms it, a duration too short for seconds may count epochs."""
    epoch_s = reading.label_s or EPOCH_S
    stages = [
        s for s, name in zip(durations_s, reading.labels, strict=True) if is_stage_label(name)
    ]
    _refuse_short_durations(reading)
    if not reading.table.unit(reading.layout.duration) and any(
        0 < s < min(epoch_s, 10) for s in stages
    ):
        raise SleepjaxError(
            f"{reading.path}: a duration of {min(filter(None, stages)):g} is less than an epoch.\n"
            'Name the column "duration (epochs)" or "duration (s)".'
        )


def _refuse_short_durations(reading: Reading) -> None:
    column = reading.layout.duration
    is_short = any((time := parse_clock(c)) and time.is_short for c in reading.table.column(column))
    if is_short and ":" not in reading.table.unit(column):
        raise SleepjaxError(
            f"{reading.path}: its durations may be hours and minutes, or minutes and seconds.\n"
            'Name the column "duration (hh:mm)" or "duration (mm:ss)".'
        )


def _by_end(reading: Reading) -> Marks:
    ends_s = reading.filled("end")
    if reading.layout.duration is not None:
        durations_s = reading.filled("duration")
        return _marks(reading, np.subtract(ends_s, durations_s).tolist(), durations_s)
    if ends_s[0] >= 3600 and parse_clock(reading.table.rows[0].cell(reading.layout.end)):
        raise SleepjaxError(f"{reading.path} does not say when its first stage starts. Add onsets.")
    return _marks(reading, [0, *ends_s[:-1]], np.diff([0, *ends_s]).tolist())


def _by_epoch(reading: Reading) -> Marks:
    """Epochs count from 1, unless there is an epoch 0."""
    numbers, epoch_s = np.array(reading.filled("epoch")), reading.label_s or EPOCH_S
    durations_s = reading.filled("duration")
    _check_durations(reading, durations_s)
    stated = {
        s for s, name in zip(durations_s, reading.labels, strict=True) if is_stage_label(name)
    }
    is_stated = (
        len(stated) == 1
        and min(stated) > 0
        and np.median(np.diff(numbers, append=numbers[-1] + 1)) == 1
    )
    epoch_s = min(stated) if is_stated else epoch_s
    # A table that repeats a stage lists every epoch, so one that it leaves out is unscored.
    every_epoch = any(a == b for a, b in itertools.pairwise(reading.labels)) or np.all(
        np.diff(numbers) == 1
    )
    onsets_s = epoch_s * (numbers - (0 if 0 in numbers else 1))
    durations_s = [s or (epoch_s if every_epoch else 0) for s in durations_s]
    found = _marks(reading, onsets_s.tolist(), durations_s)
    return dataclasses.replace(found, assumed_length=not (reading.label_s or is_stated))


def _by_sample(reading: Reading) -> Marks:
    return _in_unknown_unit(reading, reading.filled("sample"), "samples")


def _in_unknown_unit(reading: Reading, onsets: list[float], unit: str) -> Marks:
    """A row for every epoch needs no unit, once it is known how long an epoch lasts."""
    steps = set(np.diff(onsets).round(3))
    if not reading.label_s or len(steps) != 1 or min(steps) <= 0:
        raise SleepjaxError(
            f"{reading.path} counts its onsets in {unit}, not in seconds.\nDivide them by the "
            "sampling rate or, if there is a row for every epoch, add --epoch-seconds."
        )
    onsets_s = [float(onset * reading.label_s / min(steps)) for onset in onsets]
    return _marks(reading, onsets_s, [reading.label_s] * len(onsets))


def _by_onset(reading: Reading) -> Marks:
    table, layout = reading.table, reading.layout
    begins, ends = map(list, zip(*map(split_span, table.column(layout.onset)), strict=True))
    ends = [end or other for end, other in zip(ends, table.column(layout.end), strict=True)]
    onsets_s = [value or 0.0 for value in reading.seconds("onset", begins)]
    unit_s = 1e-3 if _UNIX_S[1] < min(onsets_s) < 1e3 * _UNIX_S[1] else 1  # Unix milliseconds.
    known = lists.known_labels(reading.labels)
    is_stage = np.array([label in known for label in reading.labels])
    stated_s = _stated_durations_s(reading, unit_s * np.array(onsets_s), is_stage)
    spans = zip(begins, onsets_s, ends, reading.seconds("end", ends), strict=True)
    # A duration in minutes or hours is rounded, and then the end is more exact.
    rounding_s = min(UNITS_S.get(table.unit(layout.duration), 0) // 60 * 30, 60)
    durations_s = [_until(*span, unit_s) for span in spans]
    for at, length_s in enumerate(stated_s):
        if (
            length_s is not None
            and not abs(durations_s[at] - length_s) <= rounding_s < durations_s[at]
        ):
            durations_s[at] = length_s
    is_stage = _with_unknown(reading, is_stage, np.array(durations_s))
    if clocks := _clock_times(reading, begins):
        _warn_of_end_dates(reading, begins, ends)
        title, lines = table.name(layout.onset), [row.line for row in table.rows]
        placed = clock.from_clock(
            reading.path, title, lines, clocks, np.array(durations_s), any(stated_s), is_stage
        )
    elif _UNIX_S[0] < unit_s * min(onsets_s) <= unit_s * max(onsets_s) < _UNIX_S[1]:
        placed = clock.from_unix(unit_s * np.array(onsets_s), is_stage)
    else:
        return _in_seconds(reading, onsets_s, durations_s, is_stage.tolist())
    found = _marks(reading, list(placed.seconds), durations_s)
    return dataclasses.replace(found, origins=placed.origins)


def _with_unknown(reading: Reading, is_known: np.ndarray, durations_s: np.ndarray) -> np.ndarray:
    """Returns which rows may be stages. In a column for stages, an unknown label may be one."""
    if not (is_known.any() and reading.is_for_stages):
        return is_known
    is_event_row = np.array([is_event(label) or is_in_bed(label) for label in reading.labels])
    is_note = (durations_s < EPOCH_S / 2) & (np.median(durations_s[is_known]) > MARKER_S)
    return is_known | ~(is_event_row | is_note)


def _stated_durations_s(
    reading: Reading, onsets_s: np.ndarray, is_stage: np.ndarray
) -> list[float | None]:
    """Returns the durations. Without a stated unit, they have the one that fits the onsets."""
    stated = reading.seconds("duration")
    unit = reading.table.unit(reading.layout.duration)
    if not any(stated) or unit in UNITS_S or ":" in unit:
        return stated
    lengths = np.array([length or 0 for length in stated])[is_stage]
    # Markers that all last 1 s say nothing about the unit.
    unit_s = unit_of_lengths(onsets_s[is_stage], lengths) if np.any(lengths != 1) else 1
    if unit_s is None:
        _refuse_short_durations(reading)
    return [length and length * (unit_s or 1) for length in stated]


def _warn_of_end_dates(reading: Reading, begins: list[str], ends: list[str]) -> None:
    """Warns of an end whose date is mistyped. A row's duration follows from the clock alone."""
    starts = set(begins)
    for row, begin, end in zip(reading.table.rows, begins, ends, strict=True):
        first, last = parse_clock(begin), parse_clock(end)
        if not (first and last and first.date and last.date) or end in starts:
            continue
        if first.date != last.date and first.seconds < last.seconds:
            warn(
                f"{reading.path}, line {row.line}: the dates of its start and its end differ "
                f"({first.date} and {last.date}). The row is read as lasting less than a day."
            )


def _until(begin: str, onset_s: float, end: str, end_s: float | None, unit_s: float) -> float:
    """A row's duration by its end. Luna writes "+30" for an end that is 30 s later."""
    if end_s is None or end.startswith("+"):
        return end_s or 0.0
    first, last = parse_clock(begin), parse_clock(end)
    if not (first and last):
        return unit_s * (end_s - onset_s)
    return (end_s - onset_s + (first.utc_offset_s or 0) - (last.utc_offset_s or 0)) % DAY_S


def _clock_times(reading: Reading, cells: list[str]) -> list[ClockTime]:
    """With the dates of a column of their own. Empty if the onsets are numbers."""
    times = [time for cell in cells if (time := parse_clock(cell))]
    if not times:
        return []
    if len(times) < len(cells):
        raise SleepjaxError(f"{reading.path} mixes clock times with seconds. Use one of them.")
    dates = map(date_in, reading.table.column(reading.layout.date))
    return [time._replace(date=time.date or date) for time, date in zip(times, dates, strict=True)]


def _in_seconds(
    reading: Reading, onsets_s: list[float], durations_s: list[float], is_stage: list[bool]
) -> Marks:
    """Numbers without a unit are seconds, unless their steps deny it."""
    found = _marks(reading, onsets_s, durations_s)
    stages = list(itertools.compress(found.marks, is_stage))
    steps = np.diff([mark.onset_s for mark in stages]).round(3)
    if reading.table.unit(reading.layout.onset) or len(steps) < 3 or not np.all(steps > 0):
        return found
    repeats = any(a.name == b.name for a, b in itertools.pairwise(stages))
    # As samples, a wearable's steps of some minutes would be those of a rate of 10 to 30 Hz.
    are_minutes = (
        steps[0] in (300, 600, 900) and steps.sum() <= DAY_S and reading.label_s in (None, steps[0])
    )
    if repeats and np.ptp(steps) == 0 and not (1 <= steps[0] < _DOUBTFUL_S or are_minutes):
        unit = "samples or milliseconds" if steps[0] > 1 else "a unit such as minutes"
        return _in_unknown_unit(reading, onsets_s, unit)
    counts = np.median(steps) == 1 and not any(mark.duration_s for mark in stages)
    if counts and reading.label_s:
        return _marks(
            reading, [s * reading.label_s for s in onsets_s], [reading.label_s] * len(onsets_s)
        )
    changes_s = [b.onset_s for a, b in itertools.pairwise(stages) if a.name != b.name]
    if counts and np.median(np.diff([0, *changes_s, stages[-1].onset_s])) < 10:
        raise SleepjaxError(
            f"{reading.path}: its onsets rise by one, and may count epochs.\n"
            'Name the column "epoch" or "onset (s)", or add --epoch-seconds.'
        )
    is_doubtful = (
        not np.any(steps % 1) and np.gcd.reduce(steps.clip(0, 1e15).astype(int)) >= _DOUBTFUL_S
    )
    return dataclasses.replace(found, assumed_length=bool(is_doubtful and not reading.label_s))
