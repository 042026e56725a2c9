"""One stage for every 30 s, and the events beside them."""

import dataclasses
import datetime
import math
from typing import NamedTuple

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.labels import (
    EPOCH_S,
    STAGE_SETS,
    STAGES,
    UNSCORED,
    Breathing,
    Stage,
    merged_stages,
    stage_counts,
)
from sleepjax.core.origin import ELAPSED, Clock, Dated, Elapsed, Origin, Zoned, clock_of

MIN_EVENT_COVER_S = 5.0


class Event(NamedTuple):
    onset_s: float
    duration_s: float
    name: str
    breathing: Breathing | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Hypnogram:
    """Epoch i starts at `offset_s` + 30 i and has stage `classes[stages[i]]`; -1 is unscored.

    Attributes:
        origins: What 0 s may be. `io.placement` decides among them.
        breathing_scored: Breathing was scored throughout, even if no event was found.
        assumed_length: The file does not say how long a label lasts, or in what unit it counts.
        empty_lines: How many empty lines were skipped inside a list of stages without times.
        open_ended: The last stage lasts to the end of the recording.
        classes: W to REM, unless the file has fewer, such as W, Light, Deep and REM.
        artefacts_s: The onsets of the epochs that a model staged although they are artefact.
            It is None if nothing looked for artefacts, as in an expert's hypnogram.
        caveats: The keys of `CAVEATS` that apply to these stages.
        corrected_epochs: The number of epochs in which a person has corrected a model's stages.
        bouts: The start, end and stage of each row of a file whose stages change within epochs.
        starts_asleep: The first epoch is the first sleep, since the bedtime is unknown.
        unstaged_s: The start and end of each row that is sleep of no exact stage, such as an
            infant's indeterminate sleep. Its epochs are unscored, but count as sleep.
    """

    name: str
    stages: np.ndarray
    offset_s: float = 0.0
    events: tuple[Event, ...] = ()
    origins: tuple[Origin, ...] = ELAPSED
    breathing_scored: bool = False
    assumed_length: bool = False
    open_ended: bool = False
    classes: tuple[str, ...] = STAGES
    artefacts_s: tuple[float, ...] | None = None
    caveats: tuple[str, ...] = ()
    corrected_epochs: int = 0
    empty_lines: int = 0
    bouts: np.ndarray | None = None
    starts_asleep: bool = False
    unstaged_s: tuple[tuple[float, float], ...] = ()

    def __repr__(self) -> str:
        counts = ", ".join(f"{name} {count}" for name, count in self.counts.items())
        return f"<Hypnogram {self.name}: {counts}; {len(self.events)} events>"

    @property
    def starts(self) -> tuple[Origin, ...]:
        """What 0 s may be, with what a header states about it.

        Two hypnograms are aligned by these. A recording's header may have been anonymised, so a
        hypnogram is placed on its recording by `origins` alone.
        """
        stated = [each.stated if isinstance(each, Elapsed | Clock) else () for each in self.origins]
        return stated[0] or self.origins

    @property
    def start(self) -> datetime.time | None:
        """The clock at 0 s, where the file gives one."""
        return clock_of(self.starts[0])

    @property
    def date(self) -> datetime.date | None:
        return self.date_at(0)

    def date_at(self, time_s: float) -> datetime.date | None:
        if not isinstance(origin := self.starts[0], Dated | Zoned):
            return None
        return (origin.moment + datetime.timedelta(seconds=time_s)).date()

    @property
    def extent_s(self) -> tuple[float, float]:
        """From the first scored epoch to the end of the last; without any, of the events."""
        if len(onsets_s := self.onsets_s[self.stages != UNSCORED]):
            return float(onsets_s[0]), float(onsets_s[-1] + EPOCH_S)
        return min((event.onset_s for event in self.events), default=0.0), self.duration_s

    @property
    def onsets_s(self) -> np.ndarray:
        return self.offset_s + EPOCH_S * np.arange(len(self.stages))

    @property
    def artefacts(self) -> np.ndarray:
        """A mask of the epochs in `artefacts_s`."""
        numbers = np.round((np.array(self.artefacts_s or ()) - self.offset_s) / EPOCH_S)
        return np.isin(np.arange(len(self.stages)), numbers)

    @property
    def stages_or_sleep(self) -> np.ndarray:
        """The stages, with `len(classes)` in the epochs that are sleep of no exact stage."""
        is_sleep = np.zeros(len(self.stages), bool)
        for first, end in np.searchsorted(self.onsets_s + EPOCH_S / 2, self.unstaged_s):
            is_sleep[first:end] = True
        return np.where(is_sleep & (self.stages == UNSCORED), len(self.classes), self.stages)

    @property
    def duration_s(self) -> float:
        ends = [event.onset_s + event.duration_s for event in self.events]
        return max([self.offset_s + EPOCH_S * len(self.stages), *ends])

    @property
    def counts(self) -> dict[str, int]:
        unscored = int(np.sum(self.stages == UNSCORED))
        return stage_counts(self.stages, self.classes) | {"unscored": unscored}

    def in_classes(self, count: int) -> "Hypnogram":
        """With its stages merged into so many classes."""
        if count > len(self.classes):
            raise too_coarse(self.name, len(self.classes), count)
        stages = merged_stages(self.stages, len(self.classes), count)
        if count == 2:
            stages = np.where(self.stages_or_sleep > Stage.W, np.int8(1), stages)
        bouts = self.bouts
        if bouts is not None:
            merged = merged_stages(bouts[:, 2].astype(int), len(self.classes), count)
            bouts = np.column_stack([bouts[:, :2], merged])
        return dataclasses.replace(self, stages=stages, classes=STAGE_SETS[count], bouts=bouts)

    def between(self, start_s: float, end_s: float) -> "Hypnogram":
        """Returns the epochs whose middle lies between two times. All times stay as they are."""
        first, end = np.searchsorted(self.onsets_s + EPOCH_S / 2, [start_s, end_s]).tolist()
        offset_s = self.offset_s + EPOCH_S * first
        return dataclasses.replace(self, stages=self.stages[first:end], offset_s=offset_s)

    def stages_at(self, times_s: np.ndarray) -> np.ndarray:
        """Returns the stage at each time, as exactly as the file gives it."""
        epochs = ((times_s - self.offset_s) // EPOCH_S).astype(int).clip(-1, len(self.stages))
        found = np.append(self.stages, UNSCORED)[epochs].astype(np.int8)
        if self.bouts is None:
            return found
        starts_s, ends_s, stages = self.bouts.T

        def in_bouts(at_s: np.ndarray) -> np.ndarray:
            rows = np.searchsorted(starts_s, at_s, "right") - 1
            return np.where((rows >= 0) & (at_s < ends_s[rows]), stages[rows], UNSCORED)

        # An epoch that has been changed since the file was read overrules the bouts.
        is_as_read = in_bouts(self.offset_s + EPOCH_S * (epochs + 0.5)) == found
        return np.where(is_as_read, in_bouts(times_s), found).astype(np.int8)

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

    def moved(self, by_s: float, origins: tuple[Origin, ...]) -> "Hypnogram":
        """Returns the same epochs and events, with their times counted from `by_s` earlier."""
        return dataclasses.replace(
            self,
            offset_s=self.offset_s + by_s,
            events=tuple(event._replace(onset_s=event.onset_s + by_s) for event in self.events),
            origins=origins,
            artefacts_s=self.artefacts_s and tuple(at_s + by_s for at_s in self.artefacts_s),
            unstaged_s=tuple((start_s + by_s, end_s + by_s) for start_s, end_s in self.unstaged_s),
            bouts=None if self.bouts is None else self.bouts + np.array([by_s, by_s, 0]),
        )

    def shifted(self, by_s: float) -> "Hypnogram":
        """The same hypnogram with every time `by_s` later, and no clock of its own."""
        whole, offset_s = divmod(round(self.offset_s + by_s, 3), EPOCH_S)
        lead = int(whole)
        stages = np.pad(self.stages[max(0, -lead) :], (max(0, lead), 0), constant_values=UNSCORED)
        return dataclasses.replace(self.moved(by_s, ELAPSED), stages=stages, offset_s=offset_s)

    def lasting_until(self, end_s: float) -> "Hypnogram":
        """With an open last stage drawn out to the end of its recording."""
        more = int((end_s - self.offset_s + 1e-3) // EPOCH_S) - len(self.stages)
        if not (self.open_ended and len(self.stages) and more > 0):
            return self
        stages = np.pad(self.stages, (0, more), "edge")
        return dataclasses.replace(self, stages=stages, open_ended=False)


def too_coarse(what: str, has: int, asked: int) -> SleepjaxError:
    return SleepjaxError(
        f"{what} has only the classes {listing(STAGE_SETS[has])}, too few for {asked}.\n"
        f"Add --classes={has} (in a config: data.classes={has})."
    )
