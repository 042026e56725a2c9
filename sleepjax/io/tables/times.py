"""The times in a table's cells. What a cell alone leaves open, its whole column decides."""

import datetime
import functools
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sleepjax.core.origin import Dated, Origin, Zoned
from sleepjax.core.recording import DAY_S, HOUR_S
from sleepjax.io.time_zones import named_offsets_s

UNIX_S = (1e8, 1e10)  # From 1973 to 2286.
_SECONDS = re.compile(r"\s*(s|sec)$", re.I)
SAYS_CLOCK = re.compile(r"clock|of.?day|absolut|uhrzeit|heure|hora")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
NUMERIC_DATE = r"\d{1,5}[./-]\d{1,3}[./-]\d{1,5}"  # A mistyped date may have a digit too many.
_SPELLED_DATE = rf"(?:[a-z]{{3,9}},? )?(?:\d\d?\.?[ /-]{_MONTH}|{_MONTH} \d\d?),?[ /-]\d{{2,5}}"
_DATE = f"{NUMERIC_DATE}|{_SPELLED_DATE}"
# dateutil takes 23.58.03 for a date and GMT+01 for UTC-1, and it rejects 25:00:00.
_CLOCK = re.compile(
    rf"(?:(?P<date>{_DATE})(?: at |[ T,-]+))?(?P<elapsed>0\+)?(?P<h>\d{{1,3}})"
    r"(?:(?P<mark>[:.])(?P<m>[0-5]\d)(?P=mark)(?P<s>[0-5]\d)(?:[.,:](?P<part>\d{1,9}))?"
    r"|[:h](?P<short>[0-5]\d))[\s\u202f]*(?:(?P<half>[ap])\.? ?m\.?)?\s*"
    r"(?P<zone>z|utc|gmt|(?P<named>[a-z]{2,3}t)|(?:utc|gmt)(?P<hours>[+-]\d)"
    r"|(?:utc|gmt)?(?P<offset>[+-][01]\d(?::?[0-5]\d)?)(?:\[[\w/]+\])?)?",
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
    utc_offset_s: float | None = None
    has_half: bool = False  # AM or PM
    is_elapsed: bool = False
    is_short: bool = False  # It has no seconds, so it may also be MM:SS.

    @property
    def utc_s(self) -> float:
        return self.seconds - (self.utc_offset_s or 0)


@functools.cache
def _number_pattern(point: str) -> re.Pattern[str]:
    group = "[" + ("," if point == "." else ".") + "'’ \u00a0\u202f]"
    whole = rf"(?:\d{{1,15}}|[1-9]\d{{0,2}}(?:{group}\d{{3}}){{1,4}})"
    return re.compile(rf"[-+]?(?:{whole}(?:\{point}\d*)?|\{point}\d+)(?:e[-+]?\d\d?)?", re.I | re.A)


def _with_point(cell: str, point: str) -> float | None:
    """Returns the cell's number if it can be read with this decimal mark."""
    text = _SECONDS.sub("", cell[:60])
    if not _number_pattern(point).fullmatch(text):
        return None
    return float(re.sub(rf"[^-+\deE{point}]", "", text).replace(point, "."))


@functools.lru_cache(maxsize=4096)
def parse_number(cell: str) -> float | None:
    """Reads one cell by itself, in which a lone comma or point is the decimal mark."""
    points = ",." if cell.rfind(",") > cell.rfind(".") else ".,"
    return next((n for point in points if (n := _with_point(cell, point)) is not None), None)


def parse_numbers(cells: Sequence[str]) -> list[float | None]:
    """Reads a column of numbers, in which "1,020" may be 1.02 or 1020."""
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
    marked, steps = as_decimal != as_thousands, np.diff(as_decimal)
    if marked.all() or len(cells) < 2:
        return bool(np.all(np.abs(steps) < 1) and steps.any())
    # Whoever writes 990 without decimals does not write 1.02 with a zero at its end.
    padded = any(cell.endswith("0") for cell in itertools.compress(cells, marked))
    rises = np.all(np.diff(as_thousands) >= 0) and np.any(steps < 0)
    # Nor do onsets creep by fractions of a second that happen to be thousandths of whole epochs.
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
    if match["named"]:
        if (offset_s := named_offsets_s().get(match["named"].upper())) is None:
            return None
    elif match["hours"]:
        offset_s = HOUR_S * int(match["hours"])
    elif match["zone"]:
        offset = datetime.time.fromisoformat(f"00:00{match['offset'] or 'Z'}").utcoffset()
        offset_s = offset.total_seconds() if offset else 0
    minute = int(match["m"] or match["short"])
    seconds = HOUR_S * hour + 60 * minute + float(f"{match['s'] or 0}.{match['part'] or 0}")
    is_elapsed = bool(match["elapsed"]) or (seconds >= DAY_S + HOUR_S and not match["short"])
    date, has_half, is_short = match["date"] or "", bool(match["half"]), bool(match["short"])
    return ClockTime(seconds, date, offset_s, has_half, is_elapsed, is_short)


def date_in(cell: str) -> str:
    """Returns the date that a cell is, without the midnight that a spreadsheet puts after it."""
    match = re.fullmatch(rf"({_DATE})( 0?0:00(:00)?)?", cell[:60], re.I | re.A)
    return match[1] if match else ""


def split_span(cell: str) -> tuple[str, str]:
    """Returns the start and the end of "23:58:10-23:58:26". Any other cell has no end."""
    span = _SPAN.fullmatch(cell[:120])
    return (span[1] or span[3], span[2] or span[4]) if span else (cell, "")


@functools.lru_cache(maxsize=4096)
def is_time(cell: str) -> bool:
    return parse_number(cell) is not None or parse_clock(split_span(cell)[0]) is not None


def nearest_days(clocks_s: np.ndarray, durations_s: Iterable[float]) -> np.ndarray:
    """Returns seconds from the first midnight, with each row nearest to the previous row's end."""
    unrolled, expected_s = [], clocks_s[0]
    for clock_s, duration_s in zip(clocks_s, durations_s, strict=True):
        unrolled.append(expected_s + math.remainder(clock_s - expected_s, DAY_S))
        expected_s = unrolled[-1] + duration_s
    return np.array(unrolled)


def moment(date: datetime.date, seconds: float) -> datetime.datetime:
    """Returns the time that lies so many seconds after the date's midnight."""
    return datetime.datetime.combine(date, datetime.time()) + datetime.timedelta(seconds=seconds)


def origin_at(date: datetime.date, seconds: float, utc_offset_s: float | None = None) -> Origin:
    if utc_offset_s is None:
        return Dated(moment(date, seconds))
    zone = datetime.timezone(datetime.timedelta(seconds=utc_offset_s))
    return Zoned(moment(date, seconds).replace(tzinfo=zone))
