"""Which column of a table is which: by its header where there is one, else by its cells."""

import dataclasses
import itertools
import re
from pathlib import Path

from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.labels import EPOCH_S, UNSCORED
from sleepjax.io.tables.cells import Row
from sleepjax.io.tables.times import parse_number, parse_time
from sleepjax.io.vocabulary import breathing_of, fold, stage_of

_NAMES = {
    "onset": r"(recording|elapsed|relative|clock)?(onset|start|begin|time|starttime|onsettime)"
    r"|timestamp|datetime|clock|elapsed|seconds|secs?|(heurede)?debut|heure|temps"
    r"|(start|anfangs|uhr)?zeit|beginn|anfang|(horade)?inicio|hora|tiempo",
    "end": r"(end|stop)(time)?|(heurede|horade)?fin(al)?|ende|endzeit",
    "duration": r"duration|dur|length|duree|dauer|duracion",
    "epoch": r"(epoch|epoque|epoche|epoca)s?(number|no|nr|num|index|idx)?|e",
    "date": r"date|datum|fecha",
    "event": r"trialtype|events?(name|type)?|annotations?|description|class|type|name"
    r"|evenement|ereignis|evento",
    "stage": r".*(stage|stade|stadium|stadien|etapa|estadio|fase|phase|hypno|scor).*"
    r"|labels?|value|state|ss",
}
_UNITS_S = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "min": 60, "minutes": 60} | {
    "h": 3600, "hours": 3600, "epoch": EPOCH_S, "epochs": EPOCH_S
}  # fmt: skip
_UNIT = re.compile(r"[\[(](.*)[\])]|[ _](s|sec|seconds|ms|min|minutes|hours|epochs)$")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # A spreadsheet's #REF! is damage, not a comment.
_SAMPLE = 2000


@dataclasses.dataclass
class Layout:
    """`columns` maps a role (label, event, onset, end, duration, epoch, date) to its column."""

    rows: list[Row]
    names: list[str]
    columns: dict[str, int]
    units_s: dict[int, float]

    def cells(self, role: str) -> list[str]:
        return [row.cell(self.columns.get(role)) for row in self.rows]

    def name(self, role: str) -> str:
        return Row(0, self.names).cell(self.columns.get(role))


def _role(name: str) -> str | None:
    if stage_of(name) is not None and not re.search(r"scor", fold(name)):
        return None
    word = re.sub(r"[\W_]", "", _UNIT.sub("", fold(name[:80])))
    return next((role for role, names in _NAMES.items() if re.fullmatch(names, word)), None)


def _names_stage(cell: str) -> bool:
    return stage_of(cell) not in (None, UNSCORED)


def _is_data(row: Row) -> bool:
    return any(_names_stage(cell) or parse_time(cell.partition("-0")[0]) for cell in row.cells)


def find_layout(path: Path, rows: list[Row], stage_column: str) -> Layout:
    header = _find_header(rows, stage_column)
    names = [cell.lstrip("# ") for cell in header.cells] if header else []
    body = [row for row in rows if not _COMMENT.match(row.cells[0])]
    body = [row for row in body if not header or (row.line > header.line and row.cells != names)]
    units = [match[match.lastindex or 0] if (match := _UNIT.search(fold(n))) else "" for n in names]
    if body and names and not _is_data(body[0]):
        marks = [fold(cell).strip("[]() ") for cell in body[0].cells]
        if any(mark in _UNITS_S or "hh" in mark for mark in marks) or body[0].cells[0] == "[]":
            units = [a or b for a, b in itertools.zip_longest(units, marks, fillvalue="")]
            body = body[1:]
    roles = [_role(name) for name in names]
    label = _label_column(path, body, names, roles, stage_column)
    layout = Layout(
        body, names, {"label": label}, {i: _UNITS_S.get(u, 1) for i, u in enumerate(units)}
    )
    sample = [row for row in body if row.cell(label)][-50:]
    for column, role in enumerate(roles):
        if role and role != "stage" and column != label:
            # Of two columns with onsets, the one in seconds needs no clock.
            in_seconds = all(parse_number(row.cell(column)) is not None for row in sample)
            if role not in layout.columns or (role == "onset" and in_seconds):
                layout.columns[role] = column
    if not layout.columns.keys() & {"onset", "epoch"}:
        _infer_times(path, layout)
    return layout


def _find_header(rows: list[Row], stage_column: str) -> Row | None:
    """Of the rows at the top that hold no data, the last with the most column names."""

    def known(row: Row) -> int:
        return sum(bool(cell) and (bool(_role(cell)) or cell == stage_column) for cell in row.cells)

    def filled(row: Row) -> int:
        return sum(map(bool, row.cells))

    def is_preamble(row: Row) -> bool:
        is_note = row.cells[0].startswith("#") or row.cells[0].endswith(":")
        return is_note or filled(row) < width or not any(map(_names_stage, row.cells))

    # A title such as "Sleep stages", or RemLogic's list of labels, is narrower than the table.
    width = min(2, filled(rows[len(rows) * 3 // 4])) if rows else 0
    top = itertools.takewhile(is_preamble, rows[:200])
    candidates = [row for row in top if known(row) and filled(row) >= width and not _is_data(row)]
    # "Scorer:" and its value are a note, not a header.
    candidates = [row for row in candidates if not row.cells[0].endswith(":")]
    return max(reversed(candidates), key=known, default=None)


def _label_column(
    path: Path, rows: list[Row], names: list[str], roles: list[str | None], wanted: str
) -> int:
    width = max((len(row.cells) for row in rows[:_SAMPLE]), default=0)
    titles = [Row(0, names).cell(i) or str(i + 1) for i in range(min(width, 256))]
    if wanted and width > 1:
        for column, title in enumerate(titles):
            if fold(wanted) in (fold(title), str(column + 1)):
                return column
        raise SleepjaxError(
            f'{path} has no column "{wanted}". It has: {listing(titles)}.\n'
            "Name one with --stage-column (in a config: data.stage_column)."
        )
    roles = roles + [None] * (width - len(roles))
    columns = [[row.cell(i) for row in rows] for i in range(len(titles))]
    distinct = [set(cells) - {""} for cells in columns]
    # A column of body positions has an "R" too, and one of channels an "S1".
    named = [
        i
        for i, cells in enumerate(distinct)
        if any(map(_names_stage, cells)) and not re.search("pos|chan|locat", fold(titles[i]))
    ]
    coded = [
        i
        for i, cells in enumerate(distinct)
        if roles[i] == "stage" and i not in named and any(_is_code(cell) for cell in cells)
    ]
    main = next((i for i in named if roles[i] == "event"), None)
    if main is not None:
        if any(fold(cell).startswith("sleep-") for cell in distinct[main]):
            return main  # RemLogic repeats the stage beside every event.
        coded = []
    elif named:
        main = named[0]
        coded = [i for i in coded if not re.fullmatch(r"value|.*(code|num|int).*", fold(titles[i]))]
    rivals = [i for i in named if main is None or _disagree(columns[main], columns[i])]
    choices = sorted({*rivals, *coded, *([] if main is None else [main])})
    if len(choices) > 1:
        raise SleepjaxError(
            f"{path} has several columns with stages: {listing([titles[i] for i in choices])}.\n"
            "Name one with --stage-column (in a config: data.stage_column)."
        )
    events = [i for i, cells in enumerate(distinct) if {*map(breathing_of, cells)} - {None}]
    headed = [i for i, role in enumerate(roles[: len(titles)]) if role in ("event", "stage")]
    filled = [i for i, cells in enumerate(distinct) if cells]
    last = [i for i in filled[-1:] if _is_code(columns[i][-1]) or stage_of(columns[i][-1])]
    if not (found := choices or events or headed or last):
        raise SleepjaxError(
            f"{path} holds no sleep stages or events that sleepjax recognises.\n"
            "Export a table with the columns onset, duration and stage."
        )
    return found[0]


def _is_code(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d{1,2}([.,]0*(e\+00)?)?", cell))


def _disagree(ours: list[str], theirs: list[str]) -> bool:
    pairs = set(zip(ours, theirs, strict=True))
    return any(_names_stage(a) and _names_stage(b) and stage_of(a) != stage_of(b) for a, b in pairs)


def _infer_times(path: Path, layout: Layout) -> None:
    """Finds the columns of times that no header names, and drops the preamble above them."""
    label = layout.columns["label"]

    def is_label(cell: str) -> bool:
        return stage_of(cell) is not None or breathing_of(cell) is not None or _is_code(cell)

    data = [row for row in layout.rows if is_label(row.cell(label))][-_SAMPLE:]
    typical = data[len(data) // 2] if data else Row(0, [])
    timed = [
        column
        for column, cell in enumerate(typical.cells)
        if column not in layout.columns.values()
        and (parse_time(cell) or parse_time(cell.partition("-")[0]))
    ]
    if label == 0 and len(typical.cells) >= 4 and not layout.names:
        timed = [3, 4] if len(typical.cells) >= 5 else [2, 3]  # Luna's six and four columns.
    elif label == 0 and timed == [1] and len(typical.cells) == 3:
        timed = [1, 2]
    if not timed:
        return
    layout.rows = list(
        itertools.dropwhile(
            lambda row: not (row.cell(label) and row.cell(timed[0])[:1].isdigit()), layout.rows
        )
    )
    data = [row for row in data if layout.rows and row.line >= layout.rows[0].line]
    values = [[parse_time(row.cell(column)) for row in data] for column in timed]
    first = [time.seconds if time else -1 for time in values[0]]
    steps = [b - a for a, b in itertools.pairwise(first)]
    on_clock = parse_number(typical.cell(timed[0])) is None
    if not on_clock and label != 0 and steps and steps.count(1) > len(steps) / 2:
        if len(timed) == 1 or layout.names or len(set(values[1])) < len(data):
            layout.columns["epoch"] = timed[0]
            return
        timed, values = timed[1:], values[1:]
        first = [time.seconds if time else -1 for time in values[0]]
    elif not on_clock and (any(step < 0 for step in steps) or len(set(first)) == 1 < len(first)):
        if layout.names and label == 0:
            return
        if label != 0 or len(timed) == 1:
            raise SleepjaxError(
                f"{path}: column {timed[0] + 1} does not rise, so it cannot hold the onsets.\n"
                "Add a header row that names the columns: onset, duration, stage."
            )
    layout.columns["onset"] = timed[0]
    if len(timed) > 1 and "duration" not in layout.columns:
        second = [time.seconds if time else -1 for time in values[1]]
        later = len(first) > 1 and all(b > a for a, b in zip(first, second, strict=True))
        meets = sum(end == onset for end, onset in zip(second, first[1:], strict=False))
        ends = label == 0 or parse_number(typical.cell(timed[1])) is None or (later and meets > 0)
        layout.columns["end" if ends else "duration"] = timed[1]
