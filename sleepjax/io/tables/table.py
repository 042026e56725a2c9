"""A scoring table as a hypnogram."""

import collections
import itertools
import re
from pathlib import Path

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.hypnogram import Event, Hypnogram, time_of_day
from sleepjax.core.labels import EPOCH_S, UNSCORED
from sleepjax.core.recording import DAY_S, check_span
from sleepjax.io.spans import to_hypnogram
from sleepjax.io.tables import codes
from sleepjax.io.tables.cells import Row, read_rows
from sleepjax.io.tables.columns import Layout, find_layout
from sleepjax.io.tables.times import Time, parse_time, unroll
from sleepjax.io.vocabulary import breathing_of, fold, stage_of

_NO_VALUE = ("", "n/a", "na", "nan", "none", "null", ".", "-", "...")


def read_table(path: Path, stage_column: str, stage_codes: str) -> Hypnogram:
    layout = find_layout(path, read_rows(path), stage_column)
    labels = codes.decode(path, layout.cells("label"), layout.name("label"), stage_codes)
    if "onset" in layout.columns:
        hypnogram = _by_onset(path, layout, labels)
    elif "epoch" in layout.columns:
        hypnogram = to_hypnogram(str(path), _by_epoch(path, layout, labels))
    else:
        hypnogram = to_hypnogram(str(path), _by_position(path, layout, labels))
    if not len(hypnogram.stages) and not hypnogram.events:
        raise SleepjaxError(f"{path} holds no sleep stages or events. Export the scoring again.")
    return hypnogram


def _time(path: Path, layout: Layout, row: Row, role: str, cell: str | None = None) -> Time | None:
    column = layout.columns.get(role)
    cell = row.cell(column) if cell is None else cell
    if cell.lower() in _NO_VALUE:
        return None
    if (time := parse_time(cell)) is None:
        raise SleepjaxError(
            f'{path}, line {row.line}: "{cell[:40]}" is not a valid {role}.\n'
            "Write times as seconds or as hh:mm:ss."
        )
    unit_s = 1 if time.on_clock or role == "epoch" else layout.units_s.get(column or 0, 1)
    return time._replace(seconds=time.seconds * unit_s)


def _timed_rows(path: Path, layout: Layout, labels: list[str], role: str) -> list[tuple[Row, str]]:
    """The rows with their labels, without notes such as a line of totals."""
    kept = []
    for row, label in zip(layout.rows, labels, strict=True):
        cell = row.cell(layout.columns[role])
        scored = stage_of(label) not in (None, UNSCORED) or breathing_of(label) is not None
        if scored and cell.lower() in _NO_VALUE:
            raise SleepjaxError(f'{path}, line {row.line}: "{label}" has no {role}. Add one.')
        if scored or re.match(r"[-+.]?\d", cell):
            kept.append((row, label or "?"))
    return kept


def _side_events(layout: Layout, row: Row, onset_s: float) -> list[Event]:
    """A respiratory event named in a second column holds for the row's epoch."""
    name = row.cell(layout.columns.get("event"))
    return [Event(onset_s, EPOCH_S, name)] if breathing_of(name) is not None else []


def _by_onset(path: Path, layout: Layout, labels: list[str]) -> Hypnogram:
    rows = _timed_rows(path, layout, labels, "onset")
    onsets, durations_s = [], []
    for row, _ in rows:
        begin, end = row.cell(layout.columns["onset"]), row.cell(layout.columns.get("end"))
        if span := re.fullmatch(r"(.*:\d\d[.,\d]*) ?- ?(.*\d:\d\d:\d.*)", begin):
            begin, end = span.groups()
        onset = _time(path, layout, row, "onset", begin) or Time(0)
        duration_s = 0.0
        if duration := _time(path, layout, row, "duration"):
            duration_s = duration.seconds
        elif stop := _time(path, layout, row, "end", end):
            duration_s = stop.seconds - (0 if end.startswith("+") else onset.seconds)
            duration_s = duration_s % DAY_S if stop.on_clock else duration_s
        date = row.cell(layout.columns.get("date"))
        if not onset.date and re.fullmatch(r"\d{1,4}[./-]\d\d?[./-]\d{1,4}", date):
            onset = onset._replace(date=date)
        onsets.append(onset)
        durations_s.append(duration_s)

    onsets_s, start = [onset.seconds for onset in onsets], None
    elapsed = re.search("elapsed|relative", fold(layout.name("onset")))
    if any(onset.on_clock for onset in onsets) and not elapsed:
        if not all(onset.on_clock for onset in onsets):
            raise SleepjaxError(f"{path} mixes clock times with seconds. Use one of them.")
        onsets_s = unroll(onsets, durations_s)
        staged = [t for t, (_, n) in zip(onsets_s, rows, strict=True) if stage_of(n) is not None]
        zero_s = min(staged or onsets_s)
        onsets_s = [round(onset_s - zero_s, 6) for onset_s in onsets_s]
        # A table that starts at 00:00:00 without a date counts elapsed time.
        start = time_of_day(zero_s) if zero_s or onsets[0].date else None
    spans = []
    for (row, label), onset_s, duration_s in zip(rows, onsets_s, durations_s, strict=True):
        spans += [Event(onset_s, duration_s, label), *_side_events(layout, row, onset_s)]
    return to_hypnogram(str(path), spans, start)


def _by_epoch(path: Path, layout: Layout, labels: list[str]) -> list[Event]:
    """Epochs count from 1, unless there is an epoch 0."""
    rows = _timed_rows(path, layout, labels, "epoch")
    numbers = [(_time(path, layout, row, "epoch") or Time(0)).seconds for row, _ in rows]
    first = 0 if 0 in numbers else 1
    # A table that repeats a stage lists every epoch, so one that it leaves out is unscored.
    every_epoch = any(a[1] == b[1] for a, b in itertools.pairwise(rows))
    spans = []
    for (row, label), number in zip(rows, numbers, strict=True):
        onset_s = EPOCH_S * (number - first)
        duration = _time(path, layout, row, "duration") or Time(EPOCH_S * every_epoch)
        # Beside epoch numbers, a duration too short for seconds counts epochs.
        in_epochs = 0 < duration.seconds < EPOCH_S and stage_of(label) is not None
        if in_epochs:
            raise SleepjaxError(
                f"{path}, line {row.line}: a duration of {duration.seconds:g} is less than an "
                'epoch.\nIf it counts epochs, name the column "duration (epochs)".'
            )
        spans += [Event(onset_s, duration.seconds, label), *_side_events(layout, row, onset_s)]
    return spans


def _by_position(path: Path, layout: Layout, labels: list[str]) -> list[Event]:
    """With no times, each row follows the one before."""
    uses = collections.Counter(labels)

    def is_title(pair: tuple[Row, str]) -> bool:
        return stage_of(pair[1]) is None and (uses[pair[1]] == 1 or not pair[1])

    rows = list(itertools.dropwhile(is_title, zip(layout.rows, labels, strict=True)))
    rows = list(itertools.dropwhile(is_title, rows[::-1]))[::-1]
    length_s = codes.seconds_per_label(path)
    check_span(path, len(rows) * length_s * ("duration" not in layout.columns))
    unknown = sorted({label for _, label in rows if stage_of(label) is None})
    if unknown and 2 * sum(uses[label] for label in unknown) > len(rows):
        raise SleepjaxError(
            f"{path} holds mostly labels that are no stages: {listing(unknown, 4)[:200]}.\n"
            "Rename the stages to W, N1, N2, N3 and REM."
        )
    if unknown:
        warn(f"{path}: {listing(unknown)} is no known stage; those epochs are unscored.")
    if rows and rows[-1][0].line - rows[0][0].line >= len(rows):
        warn(f'{path} has empty lines, which are passed over. Write "?" for an unscored epoch.')
    spans, onset_s = [], 0.0
    for label, group in itertools.groupby(rows, key=lambda pair: pair[1]):
        durations = (_time(path, layout, row, "duration") or Time(length_s) for row, _ in group)
        duration_s = sum(duration.seconds for duration in durations)
        spans.append(Event(onset_s, duration_s, "?" if label in unknown else label))
        onset_s += duration_s
    return spans
