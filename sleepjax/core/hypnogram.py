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
    merged_stages,
    stage_counts,
)
from sleepjax.core.origin import ELAPSED, Dated, Origin, Zoned, clock_of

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

    def __repr__(self) -> str:
        counts = ", ".join(f"{name} {count}" for name, count in self.counts.items())
        return f"<Hypnogram {self.name}: {counts}; {len(self.events)} events>"

    @property
    def start(self) -> datetime.time | None:
        """The clock at 0 s, where the file gives one."""
        return clock_of(self.origins[0])

    @property
    def date(self) -> datetime.date | None:
        origin = self.origins[0]
        return origin.moment.date() if isinstance(origin, Dated | Zoned) else None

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
        return dataclasses.replace(self, stages=stages, classes=STAGE_SETS[count])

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
        """The same hypnogram with every time `by_s` later, and no clock of its own."""
        whole, offset_s = divmod(round(self.offset_s + by_s, 3), EPOCH_S)
        lead = int(whole)
        stages = np.pad(self.stages[max(0, -lead) :], (max(0, lead), 0), constant_values=UNSCORED)
        events = tuple(event._replace(onset_s=event.onset_s + by_s) for event in self.events)
        moved = dataclasses.replace(self, stages=stages, offset_s=offset_s, events=events)
        artefacts_s = self.artefacts_s and tuple(onset_s + by_s for onset_s in self.artefacts_s)
        return dataclasses.replace(moved, artefacts_s=artefacts_s, origins=ELAPSED)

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
