"""When the lights went off and on: as given, or from a file's markers."""

import datetime
import re

from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.core.origin import seconds_of_day
from sleepjax.core.recording import DAY_S, Recording

Moment = float | str | datetime.time  # Seconds from the recording's start, or a clock time.
_LIGHT = r"\b(lights?|licht|lumi[eè]res?|luz|luces)[\W_]*"
_OFF = re.compile(rf"{_LIGHT}(off|out|aus|uit|[eé]teintes?|apagadas?)\b", re.I)
_ON = re.compile(rf"{_LIGHT}(on|an|aan|allum[eé]es?|encendidas?)\b", re.I)


def time_in_bed(
    recording: Recording, off: Moment | None, on: Moment | None
) -> tuple[float, float] | None:
    """From the first lights off to the last lights on, in seconds.

    Where only one is known, the recording's start or end stands for the other.
    """
    markers = [] if None not in (off, on) else recording.markers()
    offs = [marker[0] for marker in markers if _OFF.search(marker[2])]
    ons = [marker[0] for marker in markers if _ON.search(marker[2])]
    off_s = min(offs, default=None) if off is None else _seconds(off, recording, "--lights-off")
    on_s = max(ons, default=None) if on is None else _seconds(on, recording, "--lights-on")
    if off_s is None and on_s is None:
        return None
    span = (
        max(off_s or 0, 0),
        min(recording.duration_s if on_s is None else on_s, recording.duration_s),
    )
    if span[0] < span[1]:
        return span
    fault = f"{recording.name}: lights off ({span[0]:g} s) is not before lights on ({span[1]:g} s)."
    if off is None and on is None:
        warn(f"{fault} Its markers are passed over; give --lights-off and --lights-on.")
        return None
    raise SleepjaxError(f"{fault} Check --lights-off and --lights-on.")


def _seconds(moment: Moment, recording: Recording, option: str) -> float:
    try:
        if isinstance(moment, str) and ":" in moment:
            moment = datetime.time.fromisoformat(re.sub(r"^(\d:)", r"0\1", moment.strip()))
        if not isinstance(moment, datetime.time):
            return float(moment)
    except ValueError:
        raise SleepjaxError(
            f'{option} cannot be "{moment}". Give a clock time such as 23:10, or seconds from the '
            "start of the recording."
        ) from None
    if recording.start is None:
        raise SleepjaxError(f"{recording.name} has no start time. Give {option} in seconds.")
    after_s = (seconds_of_day(moment) - seconds_of_day(recording.start)) % DAY_S
    # A time outside the recording lies before its start or after its end, whichever is nearer.
    return after_s - DAY_S if DAY_S - after_s < after_s - recording.duration_s else after_s
