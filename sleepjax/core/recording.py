"""A recording: channels that load on demand, on one time axis that keeps its gaps."""

import dataclasses
import datetime
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing

HOUR_S = 3600
DAY_S = 86_400
MAX_SPAN_S = 14 * DAY_S
MAX_SIGNALS = 1024
_MICROVOLTS = {"uv": 1.0, "μv": 1.0, "microvolt": 1.0, "microvolts": 1.0} | {
    "mv": 1e3, "v": 1e6, "volt": 1e6, "volts": 1e6, "nv": 1e-3
}  # fmt: skip


def microvolts_per(unit: str) -> float | None:
    return _MICROVOLTS.get(unit.strip().casefold())


def check_span(file: object, span_s: float) -> None:
    if not abs(span_s) <= MAX_SPAN_S:
        raise SleepjaxError(
            f"{file} spans {span_s / DAY_S:.4g} days, and the limit is 14.\n"
            "Check the unit of its times, or split the file."
        )


@dataclasses.dataclass(frozen=True)
class Channel:
    """One signal. `load()` gives its samples in `unit`, the recording's segments end to end.

    `kind` is the type that the file declares, such as "eeg", and `bad` its mark of a bad channel.
    `alias` says what it is where its label does not, as "C4-M1" does for MESA's "EEG3".
    """

    label: str
    rate_hz: float
    unit: str
    load: Callable[[], np.ndarray] = dataclasses.field(repr=False)
    kind: str = ""
    bad: bool = False
    alias: str = ""

    @property
    def meaning(self) -> str:
        return self.alias or self.label


@dataclasses.dataclass(frozen=True)
class Recording:
    """`segments` are the recorded stretches as (start_s, end_s); `start` is the clock at 0 s."""

    name: str
    channels: tuple[Channel, ...]
    segments: tuple[tuple[float, float], ...]
    start: datetime.time | None = None
    date: datetime.date | None = None
    # Its own annotations, as (onset_s, duration_s, text), read on demand.
    markers: Callable[[], Sequence[tuple[Any, ...]]] = tuple
    cropped_s: float = 0.0  # So much was cut off its beginning.
    hides_gaps: bool = False  # Its format's own tools count time as if there were no gaps.
    unknown_cuts_s: tuple[float, ...] = ()  # Where time is left out, and nothing says how much.
    # If the local clocks changed during the recording: by when, and by how many seconds forward.
    clock_jump: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_span(self.name, self.duration_s)
        if len(self.channels) > MAX_SIGNALS:
            raise SleepjaxError(
                f"{self.name} has {len(self.channels):,} signals, and the limit is "
                f"{MAX_SIGNALS:,}. Export the channels that you need."
            )

    def __repr__(self) -> str:
        labels = listing([channel.label for channel in self.channels], most=6)
        hours = self.duration_s / 3600
        return f"<Recording {self.name}: {hours:.1f} h with {len(self.gaps)} gaps; {labels}>"

    @property
    def duration_s(self) -> float:
        """From the start of the first segment to the end of the last, gaps included."""
        return self.segments[-1][1] if self.segments else 0.0

    @property
    def gaps(self) -> list[tuple[float, float]]:
        return [(before[1], after[0]) for before, after in itertools.pairwise(self.segments)]

    def slowed(self, factor: float) -> "Recording":
        """Returns the same samples and markers, spread over `factor` times as long."""
        return dataclasses.replace(
            self,
            channels=tuple(
                dataclasses.replace(each, rate_hz=each.rate_hz / factor) for each in self.channels
            ),
            segments=tuple((factor * start_s, factor * end_s) for start_s, end_s in self.segments),
            markers=lambda: [
                (factor * onset_s, factor * duration_s, *rest)
                for onset_s, duration_s, *rest in self.markers()
            ],
            unknown_cuts_s=tuple(factor * cut_s for cut_s in self.unknown_cuts_s),
        )

    def bad_spans(self, label: str) -> list[tuple[float, float]]:
        """The stretches of a channel that a marker calls bad, as (start_s, end_s)."""
        spans = []
        for onset_s, duration_s, text, *_ in self.markers():
            name, *channels = text.split("@@")  # As EDF+ ties a note to a channel.
            if name.casefold().startswith("bad") and (not channels or label in channels):
                spans.append((onset_s, onset_s + duration_s))
        return spans

    def with_gaps(self, recorded_s: Any, is_end: bool = False) -> np.ndarray:
        """From time that leaves out the gaps, to the recording's axis."""
        starts, ends = np.transpose(self.segments)
        before_s = np.cumsum(ends - starts) - (ends - starts)
        segment = np.searchsorted(before_s[1:], recorded_s, "left" if is_end else "right")
        return recorded_s + (starts - before_s)[segment]

    def without_gaps(self, times_s: np.ndarray) -> np.ndarray:
        """The reverse of `with_gaps`; NaN inside a gap."""
        starts, ends = np.transpose(self.segments)
        segment = np.searchsorted(starts[1:], times_s, "right")
        recorded_s = times_s - (ends - np.cumsum(ends - starts))[segment]
        return np.where(times_s < ends[segment], recorded_s, np.nan)

    def elapsed_s(self, clock_s: float) -> float:
        """Converts seconds after the start by the local clock into the time that really passed."""
        at_s, jump_s = self.clock_jump or (0, 0)
        return clock_s - jump_s if clock_s >= at_s + max(jump_s, 0) else clock_s

    def samples(self, channel: Channel) -> np.ndarray:
        """The channel on the recording's time axis, NaN in the gaps."""
        recorded = np.asarray(channel.load(), np.float32)
        if len(self.segments) <= 1:
            return recorded
        placed = np.full(round(self.duration_s * channel.rate_hz), np.nan, np.float32)
        used = 0
        for start_s, end_s in self.segments:
            count = round((end_s - start_s) * channel.rate_hz)
            target = placed[round(start_s * channel.rate_hz) :][:count]
            target[:] = recorded[used : used + len(target)]
            used += count
        return placed
