"""The start that the header of a hypnogram file states. It does not change the file's onsets."""

import dataclasses
import datetime
import re

from sleepjax.core.origin import (
    ELAPSED,
    Clock,
    Dated,
    Elapsed,
    Origin,
    Zoned,
    is_real_date,
    seconds_of_day,
    time_of_day,
)
from sleepjax.core.recording import DAY_S
from sleepjax.io.annotations.marks import Marks
from sleepjax.io.tables.dates import possible_dates
from sleepjax.io.tables.times import parse_clock

_DATE = r"\d{1,4}[./-]\d\d?[./-]\d{1,4}"
# Such as Domino's "Start Time:" and RemLogic's "Recording Date:".
_FIELD = r'^[#" ]*(?:(?:recording|study|start)[ _]?)+{}"?[:=,;\t][ \t,;"]*({})'
_START = re.compile(_FIELD.format("(?:start|(?:date[ _/]?)?time)", r'\d[^,;"\t\r\n]*'), re.I | re.M)
_DAY = re.compile(_FIELD.format("date", _DATE), re.I | re.M)


def started_at(text: str) -> tuple[Origin, ...]:
    """Returns the origin of onsets that count from the start of a recording with this time."""
    clock = parse_clock(text.strip())
    # Writers that do not know the start put midnight.
    if clock is None or clock.is_elapsed or not clock.seconds:
        return ELAPSED
    time, offset_s = time_of_day(clock.seconds), clock.utc_offset_s
    moments = [datetime.datetime.combine(date, time) for date in _dates(clock.date)]
    stated: tuple[Origin, ...] = tuple(map(Dated, moments))
    if offset_s is not None:
        zone = datetime.timezone(datetime.timedelta(seconds=offset_s))
        stated = tuple(Zoned(moment.replace(tzinfo=zone)) for moment in moments)
    return (Elapsed(stated or (Clock(time),)),)


def with_header(marks: Marks, text: str) -> Marks:
    """Adds the start, or the date, that the lines above a table state and its rows lack."""
    start, day = (
        found[1] if (found := each.search(text[:4000])) else "" for each in (_START, _DAY)
    )
    clock = parse_clock(start.strip())
    if marks.origins == ELAPSED:
        is_split = clock is not None and not clock.date
        return dataclasses.replace(marks, origins=started_at(f"{day * is_split} {start}"))
    origin = marks.origins[0]
    if not isinstance(origin, Clock):
        return marks
    # The first stage may follow midnight. A date alone is taken for that of the evening.
    began_s = clock.seconds if clock else DAY_S / 2
    is_next_day = began_s - seconds_of_day(origin.time) > (DAY_S / 2 if clock else DAY_S / 4)
    stated = tuple(
        Dated(datetime.datetime.combine(date, origin.time) + datetime.timedelta(days=days))
        for days in ((0,) if not is_next_day else (1,) if clock else (1, 0))
        for date in _dates(clock.date if clock and clock.date else day)
    )
    return dataclasses.replace(marks, origins=(Clock(origin.time, stated),))


def _dates(text: str) -> list[datetime.date]:
    """Returns each reading of a date. Anonymisers put the first of January, or zeros."""
    dates = possible_dates(text) if text else []
    if not all(is_real_date(date) and (date.month, date.day) != (1, 1) for date in dates):
        return []
    return list(dict.fromkeys(dates))
