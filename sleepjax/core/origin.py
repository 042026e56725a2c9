"""What a hypnogram's second 0 is. A file that can be read in several ways has several origins."""

import dataclasses
import datetime

from sleepjax.core.recording import DAY_S


@dataclasses.dataclass(frozen=True)
class Elapsed:
    """The start of the recording. A header may have `stated` when that was."""

    stated: tuple["Origin", ...] = dataclasses.field(default=(), compare=False)


@dataclasses.dataclass(frozen=True)
class Clock:
    """A time of day, on the recording's own clock. A header may have `stated` the day."""

    time: datetime.time
    stated: tuple["Origin", ...] = dataclasses.field(default=(), compare=False)


@dataclasses.dataclass(frozen=True)
class Dated:
    """A date and a time, on the recording's own clock."""

    moment: datetime.datetime


@dataclasses.dataclass(frozen=True)
class Zoned:
    """A moment with its offset from UTC. The recording's clock may be that of another zone."""

    moment: datetime.datetime


Origin = Elapsed | Clock | Dated | Zoned
ELAPSED: tuple[Origin, ...] = (Elapsed(),)
ZONES_H = (*range(-12, 15), -9.5, -3.5, -2.5, 3.5, 4.5, 5.5, 5.75, 6.5, 9.5, 10.5)
# What EDF, spreadsheets, strptime and Unix put where they know no date.
_NO_DATES = ((1985, 1, 1), (1899, 12, 30), (1899, 12, 31), (1900, 1, 1), (1970, 1, 1))


def is_real_date(date: datetime.date | None) -> bool:
    return date is not None and (date.year, date.month, date.day) not in _NO_DATES


def clock_of(origin: Origin) -> datetime.time | None:
    if isinstance(origin, Elapsed):
        return None
    return origin.time if isinstance(origin, Clock) else origin.moment.time()


def moved_back(origin: Origin, by_s: float) -> Origin:
    """Returns an origin that lies so much earlier. The start of a recording cannot be moved."""
    if isinstance(origin, Elapsed):
        return origin
    if isinstance(origin, Clock):
        stated = tuple(moved_back(each, by_s) for each in origin.stated)
        return Clock(time_of_day(seconds_of_day(origin.time) - by_s), stated)
    return dataclasses.replace(origin, moment=origin.moment - datetime.timedelta(seconds=by_s))


def origins_of_header(
    start: datetime.time | None, date: datetime.date | None
) -> tuple[Origin, ...]:
    """Writers that do not know the start put midnight."""
    if start is None:
        return ELAPSED
    at_midnight = start == datetime.time()
    if date is None or not is_real_date(date):
        return ELAPSED if at_midnight else (Clock(start),)
    dated = Dated(datetime.datetime.combine(date, start))
    return (dated, Elapsed()) if at_midnight else (dated,)


def seconds_of_day(clock: datetime.time) -> float:
    return 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6


def time_of_day(seconds: float) -> datetime.time:
    return (datetime.datetime.min + datetime.timedelta(seconds=seconds % DAY_S)).time()


def clock_text(start: datetime.time | None, after_s: float) -> str:
    """Empty without a start."""
    if start is None:
        return ""
    return f"{time_of_day(round(seconds_of_day(start) + after_s)):%H:%M:%S}"
