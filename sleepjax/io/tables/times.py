"""The times in a table's cells: seconds, elapsed time, or the clock with or without a date."""

import datetime
import math
import re
from typing import NamedTuple

from sleepjax.core.recording import DAY_S

_NUMBER = re.compile(r"[-+]?(\d{1,15}([.,]\d*)?|[.,]\d+)(e[-+]?\d{1,2})?(?=\s*(s|sec)?$)", re.I)
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[./-]\d\d?[./-]\d{1,4})[ T,-]+)?(?P<elapsed>0\+)?"
    r"(?P<h>\d{1,3})(?P<mark>[:.])(?P<m>[0-5]\d)(?P=mark)(?P<s>[0-5]\d)(?:[.,:](?P<part>\d{1,9}))?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?)?(?:z|[+-]\d\d:\d\d)?",
    re.I,
)
_DATE_ORDERS = ((2, 1, 0), (2, 0, 1), (0, 1, 2))


class Time(NamedTuple):
    seconds: float
    on_clock: bool = False
    date: str = ""


def parse_number(cell: str) -> float | None:
    match = _NUMBER.match(cell)
    return float(match[0].replace(",", ".")) if match else None


def parse_time(cell: str) -> Time | None:
    if (number := parse_number(cell)) is not None:
        return Time(number)
    if not (match := _CLOCK.fullmatch(cell)):
        return None
    hour = int(match["h"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = 3600 * hour + 60 * int(match["m"]) + float(f"{match['s']}.{match['part'] or 0}")
    return Time(seconds, not match["elapsed"], match["date"] or "")


def unroll(times: list[Time], durations_s: list[float]) -> list[float]:
    """Clock times as seconds from the midnight before the first."""
    if days := _day_numbers([time.date for time in times]):
        return [time.seconds + DAY_S * day for time, day in zip(times, days, strict=True)]
    unrolled, expected_s = [], times[0].seconds
    for time, duration_s in zip(times, durations_s, strict=True):
        # Without dates, a row lies on the day that puts it nearest to the row before.
        unrolled.append(expected_s + math.remainder(time.seconds - expected_s, DAY_S))
        expected_s = unrolled[-1] + duration_s
    return unrolled


def _day_numbers(dates: list[str]) -> list[int] | None:
    """Days since the first date, in the order of day, month and year that keeps them closest."""
    if not all(dates) or len(set(dates)) == 1:
        return None
    parts = {date: [int(part) for part in re.split(r"[./-]", date)] for date in set(dates)}
    readings = []
    for year, month, day in _DATE_ORDERS:
        try:
            readings.append(
                {
                    date: datetime.date(p[year] + 2000 * (p[year] < 100), p[month], p[day])
                    for date, p in parts.items()
                }
            )
        except ValueError:
            continue
    if not readings:
        return None
    best = min(readings, key=lambda days: max(days.values()) - min(days.values()))
    return [(best[date] - best[dates[0]]).days for date in dates]
