"""When the lights went off and on: as the user gave it, or from a file's markers."""

import itertools
import re

from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.recording import Recording
from sleepjax.evaluation.moments import Moment, is_within, seconds_from_start
from sleepjax.evaluation.statistics import InBed

_LIGHT = r"\b(lights?|licht|lumi[eè]res?|luz|luces)[\W_]*"
_OFF = re.compile(rf"{_LIGHT}(off|out|aus|uit|[eé]teintes?|apagadas?)\b", re.I)
_ON = re.compile(rf"{_LIGHT}(on|an|aan|allum[eé]es?|encendidas?)\b", re.I)
_LONGEST_BREAK_S = 3600  # With the lights on for longer, the file has several periods in bed.
_FIX = "Give the right times with --lights-off and --lights-on, or in subjects.csv."


def is_lights(marker: str) -> bool:
    return bool(_OFF.search(marker) or _ON.search(marker))


def time_in_bed(recording: Recording, off: Moment | None, on: Moment | None) -> InBed:
    """Returns the times of lights off and lights on, in seconds from the recording's start.

    A time that is not given comes from the recording's markers, and is None without one. If
    neither time is known, the result is None. A time that the recording does not cover is None too.

    Raises:
        SleepjaxError: A time is ambiguous or far outside the recording, or no epoch is in bed.
    """
    off_s = None if off is None else seconds_from_start(off, recording, "off")
    on_s = None if on is None else seconds_from_start(on, recording, "on")
    if off_s is None or on_s is None:
        off_s, on_s = _with_markers(recording, off_s, on_s)
    if off_s is None and on_s is None:
        return None
    _check_an_epoch_is_in_bed(recording, off_s, on_s)
    off_s, on_s = _if_covered(off_s, recording, "off"), _if_covered(on_s, recording, "on")
    return None if off_s is None and on_s is None else (off_s, on_s)


def _if_covered(moment_s: float | None, recording: Recording, state: str) -> float | None:
    if moment_s is None:
        return None
    if is_within(moment_s, recording):
        return min(max(moment_s, 0.0), recording.duration_s)
    side = "before its start" if moment_s < 0 else "after its end"
    warn(f"{recording.name}: lights {state} is {side}, so the time in bed is cut off there.")
    return None


def as_recording(hypnogram: Hypnogram) -> Recording:
    """Returns a recording without signals that has the hypnogram's start, length and markers."""
    # A scorer may stop at the last awakening. A marker shows that the recording continued.
    ons_s = (event.onset_s for event in hypnogram.events if _ON.search(event.name))
    end_s = max([hypnogram.offset_s + EPOCH_S * float(len(hypnogram.stages)), *ons_s])
    span = ((0.0, end_s),)
    return Recording(
        hypnogram.name, (), span, hypnogram.start, hypnogram.date, lambda: hypnogram.events
    )


def _with_markers(
    recording: Recording, off_s: float | None, on_s: float | None
) -> tuple[float | None, float | None]:
    """Fills in the unknown times from the first marker of lights off and the last of lights on."""
    markers = [(float(marker[0]), marker[1], marker[2]) for marker in recording.markers()]
    offs_s = [onset_s for onset_s, _, name in markers if _OFF.search(name)]
    ons_s = [onset_s for onset_s, _, name in markers if _ON.search(name)]
    # Luna marks the whole time in bed as one long "lights_off".
    ons_s += [s + lasts_s for s, lasts_s, name in markers if _OFF.search(name) and lasts_s > 60]
    if off_s is None and on_s is None:
        _check_one_period(recording, offs_s, ons_s)
    if off_s is None and offs_s:
        off_s = min(offs_s)
    if on_s is None and ons_s:
        on_s = max(ons_s)
        if off_s is not None and on_s <= off_s < recording.duration_s / 2:
            on_s = None  # This marker is from the evening, and the morning has none.
    return off_s, on_s


def _check_one_period(recording: Recording, offs_s: list[float], ons_s: list[float]) -> None:
    """Raises an error for a file of several naps, since the time between them is not in bed."""
    for off_s, next_off_s in itertools.pairwise(sorted(offs_s)):
        on_s = min((s for s in ons_s if s > off_s), default=next_off_s)
        if next_off_s - on_s > _LONGEST_BREAK_S:
            raise SleepjaxError(
                f"{recording.name} has several periods in bed: its markers have the lights on from "
                f"{on_s:g} s to {next_off_s:g} s.\nChoose one period with --lights-off and "
                "--lights-on, or in subjects.csv."
            )


def _check_an_epoch_is_in_bed(
    recording: Recording, off_s: float | None, on_s: float | None
) -> None:
    end_s = recording.duration_s // EPOCH_S * EPOCH_S
    first_s = 0 if off_s is None else max(off_s, 0)
    last_s = end_s if on_s is None else min(on_s, end_s)
    if last_s - first_s < EPOCH_S:
        off = "the start" if off_s is None else f"lights off ({off_s:g} s)"
        on = f"the end ({end_s:g} s)" if on_s is None else f"lights on ({on_s:g} s)"
        raise SleepjaxError(f"{recording.name} has no epoch after {off} and before {on}.\n{_FIX}")
