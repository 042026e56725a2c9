"""A scoring: one stage for every 30 s, and the events beside them."""

import dataclasses
import datetime
import math
from typing import NamedTuple

import numpy as np

from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.core.labels import EPOCH_S, UNSCORED, Breathing, stage_counts
from sleepjax.core.recording import DAY_S, Recording

MIN_EVENT_COVER_S = 5.0


class Event(NamedTuple):
    onset_s: float
    duration_s: float
    name: str
    breathing: Breathing | None = None


def seconds_of_day(clock: datetime.time) -> float:
    return 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6


def time_of_day(seconds: float) -> datetime.time:
    return (datetime.datetime.min + datetime.timedelta(seconds=seconds % DAY_S)).time()


@dataclasses.dataclass(frozen=True, eq=False)
class Hypnogram:
    """Epoch i starts at `offset_s` + 30 i and has stage `stages[i]`: 0-4 for W-REM, -1 if unscored.

    `start` is the clock at 0 s, where the file gives one. `breathing_scored` says that
    breathing was scored throughout, even if no event was found.
    """

    name: str
    stages: np.ndarray
    offset_s: float = 0.0
    events: tuple[Event, ...] = ()
    start: datetime.time | None = None
    breathing_scored: bool = False

    def __repr__(self) -> str:
        counts = ", ".join(f"{name} {count}" for name, count in self.counts.items())
        return f"<Hypnogram {self.name}: {counts}; {len(self.events)} events>"

    @property
    def onsets_s(self) -> np.ndarray:
        return self.offset_s + EPOCH_S * np.arange(len(self.stages))

    @property
    def duration_s(self) -> float:
        ends = [event.onset_s + event.duration_s for event in self.events]
        return max([self.offset_s + EPOCH_S * len(self.stages), *ends])

    @property
    def counts(self) -> dict[str, int]:
        return stage_counts(self.stages) | {"unscored": int(np.sum(self.stages == UNSCORED))}

    def first(self, epochs: int) -> np.ndarray:
        """The stages, cut or filled up with unscored epochs to that length."""
        kept = self.stages[:epochs]
        return np.pad(kept, (0, epochs - len(kept)), constant_values=UNSCORED)

    def breathing(self, epochs: int) -> np.ndarray:
        """Each epoch's `Breathing`: the event type that covers most of it, if for 5 s or more."""
        cover_s = np.zeros((epochs, len(Breathing)))
        events = [event for event in self.events if event.breathing is not None]
        for event in events:
            begin = event.onset_s - self.offset_s
            end = begin + event.duration_s
            for i in range(max(0, int(begin // EPOCH_S)), min(epochs, math.ceil(end / EPOCH_S))):
                overlap_s = min(end, (i + 1) * EPOCH_S) - max(begin, i * EPOCH_S)
                cover_s[i, event.breathing] += overlap_s
        if any(event.breathing == Breathing.NORMAL for event in events):
            # A file that names normal breathing says nothing of the stretches that it leaves out.
            normal = cover_s[:, Breathing.NORMAL] >= EPOCH_S / 2
        elif not (events or self.breathing_scored):
            normal = np.zeros(epochs, bool)
        elif np.any(self.stages != UNSCORED):
            normal = self.first(epochs) != UNSCORED
        else:
            normal = np.ones(epochs, bool)
        abnormal = cover_s[:, 1:]
        found = abnormal.max(axis=1) >= MIN_EVENT_COVER_S
        otherwise = np.where(normal, Breathing.NORMAL, UNSCORED)
        return np.where(found, 1 + abnormal.argmax(axis=1), otherwise).astype(np.int8)

    def shifted(self, by_s: float) -> "Hypnogram":
        """The same scoring with every time `by_s` later, and no clock of its own."""
        whole, offset_s = divmod(round(self.offset_s + by_s, 3), EPOCH_S)
        lead = int(whole)
        stages = np.pad(self.stages[max(0, -lead) :], (max(0, lead), 0), constant_values=UNSCORED)
        events = tuple(event._replace(onset_s=event.onset_s + by_s) for event in self.events)
        return dataclasses.replace(
            self, stages=stages, offset_s=offset_s, events=events, start=None
        )

    def aligned(self, recording: Recording) -> "Hypnogram":
        """This scoring on the recording's time axis, placed by the clock if it has one."""
        if self.start is None or self.start == recording.start:
            return self
        late_s = (
            seconds_of_day(self.start) - seconds_of_day(recording.start or self.start)
        ) % DAY_S

        def overlap_s(shift_s: float) -> float:
            return min(shift_s + self.duration_s, recording.duration_s) - max(shift_s, 0)

        shift_s = max(late_s, late_s - DAY_S, key=overlap_s)
        fits = overlap_s(shift_s) >= min(self.duration_s, recording.duration_s) / 2
        # Anonymisers set the start to midnight.
        blanked = recording.start == datetime.time() and not (fits and shift_s >= 0)
        if recording.start is None or blanked:
            warn(f"{recording.name} has no start time; {self.name} is taken to start with it.")
            return self.shifted(0)
        if not fits:
            raise SleepjaxError(
                f"{self.name} starts at {self.start} and {recording.name} at {recording.start}, "
                "so they hardly overlap.\nCheck that they belong together, or give the onsets "
                "in seconds from the start of the recording."
            )
        if abs(shift_s) >= EPOCH_S:
            warn(f"{self.name} is placed by its clock, {shift_s:+.0f} s into {recording.name}.")
        return self.shifted(shift_s)

    def with_events_of(self, other: "Hypnogram", recording: Recording) -> "Hypnogram":
        """Adds the events of a second file, which may start at any time within the recording."""
        if other.start is not None and recording.start is not None:
            late_s = (seconds_of_day(other.start) - seconds_of_day(recording.start)) % DAY_S
            placed = other.shifted(late_s) if late_s < recording.duration_s else None
            other = placed or other.aligned(recording)
        return dataclasses.replace(self, events=self.events + other.aligned(recording).events)
