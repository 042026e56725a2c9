"""The times in a table's cells. What a cell alone leaves open, its whole column decides."""

import datetime
import functools
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sleepjax.core.origin import time_of_day
from sleepjax.core.recording import DAY_S

_SECONDS = re.compile(r"\s*(s|sec)$", re.I)
_DATE = r"\d{1,4}[./-]\d\d?[./-]\d{1,4}"
_CLOCK = re.compile(
    rf"(?:(?P<date>{_DATE})[ T,-]+)?(?P<elapsed>0\+)?"
    r"(?P<h>\d{1,3})(?P<mark>[:.])(?P<m>[0-5]\d)(?P=mark)(?P<s>[0-5]\d)(?:[.,:](?P<part>\d{1,9}))?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?)?\s*(?P<zone>z|utc|gmt|[+-][01]\d(?::?[0-5]\d)?)?",
    re.I | re.A,
)
_DATE_ORDERS = ((2, 1, 0), (2, 0, 1), (0, 1, 2))  # Where the year, the month and the day stand.


class ClockTime(NamedTuple):
    seconds: float  # Since midnight; past a day only where it counts elapsed time.
    date: str = ""
    utc_offset_s: int | None = None
    has_half: bool = False  # AM or PM
    is_elapsed: bool = False


@functools.cache
def _number_pattern(point: str) -> re.Pattern[str]:
    group = "[" + ("," if point == "." else ".") + "'’ \u00a0\u202f]"
    whole = rf"(?:\d{{1,15}}|[1-9]\d{{0,2}}(?:{group}\d{{3}}){{1,4}})"
    return re.compile(rf"[-+]?(?:{whole}(?:\{point}\d*)?|\{point}\d+)(?:e[-+]?\d\d?)?", re.I | re.A)


def _with_point(cell: str, point: str) -> float | None:
    """The number, if that is its decimal mark."""
    text = _SECONDS.sub("", cell[:60])
    if not _number_pattern(point).fullmatch(text):
        return None
    return float(re.sub(rf"[^-+\deE{point}]", "", text).replace(point, "."))


@functools.lru_cache(maxsize=4096)
def parse_number(cell: str) -> float | None:
    """One cell by itself, in which a lone comma or point is the decimal mark."""
    points = ",." if cell.rfind(",") > cell.rfind(".") else ".,"
    return next((n for point in points if (n := _with_point(cell, point)) is not None), None)


def parse_numbers(cells: Sequence[str]) -> list[float | None]:
    """A column of numbers, in which "1,020" may be 1.02 or 1020."""
    plain = [parse_number(cell) for cell in cells]
    if not any(re.search(r"[.,]\d{3}\b", cell) for cell in cells):
        return plain
    known = [cell for cell, number in zip(cells, plain, strict=True) if number is not None]
    readings = [[_with_point(cell, point) for cell in known] for point in ".,"]
    whole = sorted((np.array(each) for each in readings if None not in each), key=np.sum)
    if not whole:
        return plain
    chosen = whole[-1] if len(whole) == 1 or _groups_thousands(known, *whole) else whole[0]
    numbers = iter(chosen.tolist())
    return [None if number is None else next(numbers) for number in plain]


def _groups_thousands(cells: list[str], as_decimal: np.ndarray, as_thousands: np.ndarray) -> bool:
    marked = as_decimal != as_thousands
    if marked.all():
        return len(cells) > 1 and bool(
            np.all(np.abs(np.diff(as_decimal)) < 1) and np.ptp(as_decimal)
        )
    # Whoever writes 990 without decimals does not write 1.02 with a zero at its end.
    padded = any(cell.endswith("0") for cell in itertools.compress(cells, marked))
    rises = np.all(np.diff(as_thousands) >= 0) and np.any(np.diff(as_decimal) < 0)
    # Nor do onsets creep by fractions of a second that happen to be thousandths of whole epochs.
    steps = np.diff(as_decimal)
    creeps = np.all(steps > 0) and np.median(steps) < 5 and np.any(steps.round(3) % 0.5)
    are_epochs = creeps and not np.any(as_thousands % 10)
    return bool(rises or are_epochs or (padded and np.any(as_decimal[~marked] >= 10)))


@functools.lru_cache(maxsize=4096)
def parse_clock(cell: str) -> ClockTime | None:
    if not (match := _CLOCK.fullmatch(cell[:60])):
        return None
    hour, offset_s = int(match["h"]), None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    if match["zone"]:
        digits = re.sub(r"\D", "", match["zone"]).ljust(4, "0")
        offset_s = 3600 * int(digits[:2]) + 60 * int(digits[2:])
        offset_s = -offset_s if match["zone"][0] == "-" else offset_s
    seconds = 3600 * hour + 60 * int(match["m"]) + float(f"{match['s']}.{match['part'] or 0}")
    is_elapsed = bool(match["elapsed"]) or seconds >= DAY_S + 3600
    return ClockTime(seconds, match["date"] or "", offset_s, bool(match["half"]), is_elapsed)


def date_in(cell: str) -> str:
    """A spreadsheet puts a midnight after it."""
    match = re.fullmatch(rf"({_DATE})( 00:00:00)?", cell, re.A)
    return match[1] if match else ""


def split_span(cell: str) -> tuple[str, str]:
    """ "23:58:10-23:58:26" as its start and its end. Any other cell has no end."""
    span = re.fullmatch(r"(.*?:\d\d[.,\d]*(?: ?[ap]m)?) ?- ?(.*\d:\d\d:\d.*)", cell[:120], re.I)
    return (span[1], span[2]) if span else (cell, "")


@functools.lru_cache(maxsize=4096)
def is_time(cell: str) -> bool:
    return parse_number(cell) is not None or parse_clock(split_span(cell)[0]) is not None


def nearest_days(times: Sequence[ClockTime], durations_s: Sequence[float]) -> list[float]:
    """Seconds from the first midnight, with each row on the day nearest to the row before."""
    unrolled, expected_s = [], times[0].seconds
    for time, duration_s in zip(times, durations_s, strict=True):
        unrolled.append(expected_s + math.remainder(time.seconds - expected_s, DAY_S))
        expected_s = unrolled[-1] + duration_s
    return unrolled


def read_dates(texts: set[str]) -> list[dict[str, datetime.date]]:
    """Under each order of day, month and year that keeps the dates closest together."""
    readings = []
    for year, month, day in _DATE_ORDERS:
        reading = {}
        for text in texts:
            parts = re.split(r"[./-]", text)
            century = 0 if len(parts[year]) > 2 else 1900 if int(parts[year]) >= 85 else 2000
            try:
                reading[text] = datetime.date(
                    century + int(parts[year]), int(parts[month]), int(parts[day])
                )
            except ValueError:
                break
        else:
            if all(1800 < date.year < 3000 for date in reading.values()):
                readings.append(reading)
    spans = [max(reading.values()) - min(reading.values()) for reading in readings]
    return [reading for reading, span in zip(readings, spans, strict=True) if span == min(spans)]


def moment(date: datetime.date, seconds: float) -> datetime.datetime:
    """So many seconds after the date's midnight."""
    day = date + datetime.timedelta(days=seconds // DAY_S)
    return datetime.datetime.combine(day, time_of_day(seconds))
