"""Works out the pause between two stretches of a night if the clocks may have changed meanwhile.

A header states local time without a zone. So a pause has one reading in which the clocks stayed as
they were, and another if some time zone changed its clocks at that time.
"""

import dataclasses
import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepjax.core.errors import doubt, warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED
from sleepjax.core.recording import DAY_S, HOUR_S, MAX_SPAN_S, Recording
from sleepjax.io.time_zones import clock_changes

SLACK_S = 2  # A header gives its start in whole seconds.
SHORT_PAUSE_S = 15 * 60  # It is no coincidence if a reading leaves at most this pause.
_OVERRUN_S = 5 * 60


class Reading(NamedTuple):
    pause_s: float
    jump_s: float = 0  # How far the clocks went forward. It is negative in autumn.
    since_jump_s: float = 0  # At least this time passed between the jump and the pause's end.


def readings(
    start: datetime.datetime, duration_s: float, next_start: datetime.datetime
) -> list[Reading]:
    """Returns the plausible readings of the pause after a stretch, the shortest first.

    One reading means that the times settle the pause, and none that the stretches overlap.
    """
    apparent_s = (next_start - start).total_seconds() - duration_s
    by_jump = {0.0: Reading(apparent_s)}
    for change in clock_changes(start, next_start) if apparent_s < DAY_S else ():
        pause_s = apparent_s - change.jump_s
        # One small island changes by half an hour, on the same nights as Australia.
        if abs(change.jump_s) == HOUR_S or pause_s <= 60:
            since_s = (next_start - change.after).total_seconds()
            by_jump[change.jump_s] = Reading(pause_s, change.jump_s, since_s)
    possible = sorted(reading for reading in by_jump.values() if reading.pause_s >= -SLACK_S)
    return possible[:1] if possible and possible[0].pause_s <= SHORT_PAUSE_S else possible


def change_text(jump_s: float) -> str:
    way, end = ("forward", "start") if jump_s > 0 else ("back", "end")
    return f"clocks went {way} by {abs(jump_s) / 60:.0f} min at the {end} of summer time"


class Jump(NamedTuple):
    record: int  # The first record after the change.
    at_s: float  # The time that really passed until that record.
    jump_s: float

    def elapsed_s(self, written_s: float, record: int) -> float:
        """Corrects an annotation's onset. In the repeated hour, its record tells which is meant."""
        low_s, high_s = sorted((self.at_s, self.at_s + self.jump_s))
        is_later = record >= self.record if low_s <= written_s < high_s else written_s >= high_s
        return written_s - self.jump_s if is_later else written_s


def jump_among_records(
    file: Path, start: datetime.datetime, onsets_s: np.ndarray, record_s: float
) -> Jump | None:
    """Returns the change of the clocks in the onsets of an EDF+D file, if they have one.

    The onsets of an EDF+ file should be elapsed time, but some recorders take them from the local
    clock. A gap counts as such a jump only if it leaves no other plausible reading.
    """
    for last in np.flatnonzero(np.abs(np.diff(onsets_s) - record_s) > SHORT_PAUSE_S).tolist():
        if np.abs(onsets_s[last : last + 2]).max() < MAX_SPAN_S:
            times = (start + datetime.timedelta(seconds=s) for s in onsets_s[last : last + 2])
            found = readings(next(times), record_s, next(times))
            if len(found) == 1 and found[0].jump_s:
                warn(f"{file}: the {change_text(found[0].jump_s)}. Its times are corrected.")
                jump_s = found[0].jump_s
                return Jump(last + 1, float(onsets_s[last + 1] - jump_s), jump_s)
    return None


def without_skipped_hour(hypnogram: Hypnogram, recording: Recording) -> Hypnogram:
    """Removes the hour that the clocks skipped, if a placed hypnogram has counted it as a gap."""
    at_s, jump_s = recording.clock_jump or (0, 0)
    end_s = hypnogram.offset_s + EPOCH_S * len(hypnogram.stages)
    if jump_s <= 0 or abs(end_s - recording.duration_s) <= _OVERRUN_S:
        return hypnogram
    onsets_s, count = hypnogram.onsets_s, round(jump_s / EPOCH_S)
    first = int(np.searchsorted(onsets_s, at_s + 1e-3 - EPOCH_S, "right"))
    for skipped in (np.arange(count) + first, np.arange(count) + first + 1):
        is_inside = first > 0 and hypnogram.extent_s[0] < at_s and skipped[-1] < len(onsets_s)
        if is_inside and np.all(hypnogram.stages[skipped] == UNSCORED):
            events = tuple(
                event._replace(onset_s=recording.elapsed_s(event.onset_s))
                for event in hypnogram.events
            )
            stages = np.delete(hypnogram.stages, skipped)
            return dataclasses.replace(hypnogram, stages=stages, events=events)
    if hypnogram.extent_s[1] > recording.duration_s + _OVERRUN_S:
        doubt(
            f"{hypnogram.name} ends long after {recording.name}, in which the "
            f"{change_text(jump_s)}.\nGive the onsets in seconds from the recording's first "
            "sample, without the hour that was skipped."
        )
    return hypnogram
