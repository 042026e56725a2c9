"""A table of no known format: its header, its labels and its layout are found in turn."""

import collections
import dataclasses
import itertools
from pathlib import Path

from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.hypnogram import Event
from sleepjax.core.labels import EPOCH_S
from sleepjax.io.annotations.marks import Marks, Options
from sleepjax.io.annotations.tiling import tiles_time
from sleepjax.io.annotations.vocabulary import breathing_of, is_stage_label
from sleepjax.io.tables.cells import Row
from sleepjax.io.tables.dates import rewrite_serials
from sleepjax.io.tables.header import UNITS_S, Table, split_table
from sleepjax.io.tables.labels import event_columns, label_column
from sleepjax.io.tables.layout import find_layout
from sleepjax.io.tables.minutes import rewrite_with_colons
from sleepjax.io.tables.table import read_as

_MOST_SCORERS = 30


def read_table(path: Path, rows: list[Row], options: Options) -> Marks:
    table = split_table(rows, options.stage_column)
    for number in range(len(table.names)):
        if table.role(number) in ("onset", "end", "date"):
            rewrite_serials(table.rows, number)
        if table.role(number) in ("onset", "end") and table.unit(number) not in UNITS_S:
            rewrite_with_colons(table.rows, number)
    layout = find_layout(path, table, label_column(path, table, options.stage_column))
    found, rows = read_as(path, table, layout, options)
    table = dataclasses.replace(table, rows=rows)
    stages = [mark for mark in found.marks if is_stage_label(mark.name)]
    beside = [number for number in event_columns(table, most=True) if number != layout.label]
    if beside and stages and not tiles_time(stages):
        # Each row is an event, and only tells the stage in which it fell.
        events = dataclasses.replace(layout, label=beside[0], event=None)
        return dataclasses.replace(read_as(path, table, events, options)[0], all_stages=False)
    _refuse_several_scorers(path, table, layout.label, found)
    names = table.column(layout.event)
    # A respiratory event that is named in a second column holds for the row's epoch.
    events_beside = [
        Event(mark.onset_s, EPOCH_S, name)
        for mark, name in zip(found.marks, names, strict=True)
        if breathing_of(name) is not None
    ]
    return dataclasses.replace(found, marks=[*found.marks, *events_beside])


def _rise(marks: list[Event]) -> bool:
    return all(a.onset_s < b.onset_s for a, b in itertools.pairwise(marks))


def _refuse_several_scorers(path: Path, table: Table, label: int, found: Marks) -> None:
    """Where stages share their time, a column may part them into hypnograms of their own."""
    pairs = zip(table.rows, found.marks, strict=True)
    staged = [(row, mark) for row, mark in pairs if is_stage_label(mark.name)]
    if _rise([mark for _, mark in staged]):
        return
    for number in set(range(table.width)) - {label}:
        parts = collections.defaultdict(list)
        for row, mark in staged:
            parts[row.cell(number)].append(mark)
        if not (1 < len(parts) <= _MOST_SCORERS and all(map(_rise, parts.values()))):
            continue
        are_whole = all(len({mark.name for mark in part}) > 1 for part in parts.values())
        overlap = max(p[0].onset_s for p in parts.values()) < min(
            p[-1].onset_s for p in parts.values()
        )
        if are_whole and overlap and len(set(map(tuple, parts.values()))) > 1:
            raise SleepjaxError(
                f"{path} holds {len(parts)} hypnograms that differ, told apart by the column "
                f'"{table.title(number)}": {listing(parts, 4)[:200]}.\n'
                "Keep the rows of one of them."
            )
