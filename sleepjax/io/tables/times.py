"""The times in a table's cells. What a cell alone leaves open, its whole column decides."""

import datetime
import functools
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sleepjax.core.origin import time_of_day
from sleepjax.core.recording import DAY_S

_SECONDS = re.compile(r"\s*(s|sec)$", re.I)
SAYS_CLOCK = re.compile(r"clock|of.?day|absolut|uhrzeit|heure|hora")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"\d{1,5}[./-]\d{1,3}[./-]\d{1,5}"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d\d?\.?[ /-]{_MONTH}|{_MONTH} \d\d?),?[ /-]\d{{2,5}}"
)
_CLOCK = re.compile(
    rf"(?:(?P<date>{_DATE})(?: at |[ T,-]+))?(?P<elapsed>0\+)?(?P<h>\d{{1,3}})"
    r"(?:(?P<mark>[:.])(?P<m>[0-5]\d)(?P=mark)(?P<s>[0-5]\d)(?:[.,:](?P<part>\d{1,9}))?"
    r"|[:h](?P<short>[0-5]\d))[\s\u202f]*(?:(?P<half>[ap])\.? ?m\.?)?\s*"
    r"(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-][01]\d(?::?[0-5]\d)?)?",
    re.I | re.A,
)
_SPAN = re.compile(
    r"(.*?:\d\d[.,\d]*(?: ?[ap]m)?) ?- ?(.*\d:\d\d:\d.*)"
    r"|(\d+:\d\d(?: ?[ap]m)?) ?[-–] ?(\d+:\d\d(?: ?[ap]m)?)",
    re.I,
)


class ClockTime(NamedTuple):
    seconds: float  # Since midnight; past a day only where it counts elapsed time.
    date: str = ""
    utc_offset_s: int | None = None
    has_half: bool = False  # AM or PM
    is_elapsed: bool = False
    is_short: bool = False  # It has no seconds, so it may also be MM:SS.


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
    if marked.all() or len(cells) < 2:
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
        offset_s = -offset_s if "-" in match["zone"] else offset_s
    minute = int(match["m"] or match["short"])
    seconds = 3600 * hour + 60 * minute + float(f"{match['s'] or 0}.{match['part'] or 0}")
    is_elapsed = bool(match["elapsed"]) or (seconds >= DAY_S + 3600 and not match["short"])
    date, has_half, is_short = match["date"] or "", bool(match["half"]), bool(match["short"])
    return ClockTime(seconds, date, offset_s, has_half, is_elapsed, is_short)


def date_in(cell: str) -> str:
    """Returns the date that a cell is, without the midnight that a spreadsheet puts after it."""
    match = re.fullmatch(rf"({_DATE})( 0?0:00(:00)?)?", cell[:60], re.I | re.A)
    return match[1] if match else ""


def split_span(cell: str) -> tuple[str, str]:
    """ "23:58:10-23:58:26" as its start and its end. Any other cell has no end."""
    span = _SPAN.fullmatch(cell[:120])
    return (span[1] or span[3], span[2] or span[4]) if span else (cell, "")


@functools.lru_cache(maxsize=4096)
def is_time(cell: str) -> bool:
    return parse_number(cell) is not None or parse_clock(split_span(cell)[0]) is not None


def nearest_days(
    clocks_s: Sequence[float] | np.ndarray, durations_s: Iterable[float]
) -> list[float]:
    """Seconds from the first midnight, with each row on the day nearest to the row before."""
    unrolled, expected_s = [], clocks_s[0]
    for clock_s, duration_s in zip(clocks_s, durations_s, strict=True):
        unrolled.append(expected_s + math.remainder(clock_s - expected_s, DAY_S))
        expected_s = unrolled[-1] + duration_s
    return unrolled


def moment(date: datetime.date, seconds: float) -> datetime.datetime:
    """So many seconds after the date's midnight."""
    day = date + datetime.timedelta(days=seconds // DAY_S)
    return datetime.datetime.combine(day, time_of_day(seconds))
