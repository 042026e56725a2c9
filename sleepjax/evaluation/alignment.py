"""Brings hypnograms of one night onto the same epochs. None is cut or shifted silently."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED
from sleepjax.core.origin import Elapsed, clock_text, seconds_of_day
from sleepjax.core.recording import DAY_S

_FIX = "Correct one of them, or add --overlap to compare the epochs that they share."
_SLACK_S = 1.0
_SLACK_EPOCHS = 1  # Programs differ in whether they score an incomplete last epoch.


def on_the_same_epochs(
    references: Sequence[Hypnogram], tests: Sequence[Hypnogram], overlap: bool
) -> tuple[list[Hypnogram], list[str]]:
    """Cuts the hypnograms to their common epochs, on one time axis.

    The axis starts at the earliest clock time of the references or, if they have none, of the
    tests. A hypnogram without a clock is taken to count from there. Each hypnogram keeps its own
    events, artefacts and caveats.

    Returns:
        The references and then the tests, and a note for each difference that was bridged.
    """
    hypnograms, notes = [*references, *tests], list[str]()
    clock = _earliest_clock(references) or _earliest_clock(tests) or references[0]
    starts_s = [_origin_s(each, clock) + each.offset_s for each in hypnograms]
    first_s = min(starts_s[: len(references)])
    first = hypnograms[starts_s.index(first_s)]
    leads = [
        _epochs_after(first, each, start_s - first_s, overlap, notes)
        for each, start_s in zip(hypnograms, starts_s, strict=True)
    ]
    begin = max(leads)
    end = min(lead + len(each.stages) for lead, each in zip(leads, hypnograms, strict=True))
    if not any(leads):
        notes += _check_lengths(hypnograms, overlap)
    if end <= begin:
        raise SleepjaxError(f"{first.name} shares no epoch with the others. Check their starts.")
    aligned = []
    for lead, each in zip(leads, hypnograms, strict=True):
        by_s = first_s + EPOCH_S * lead - each.offset_s
        moved = dataclasses.replace(
            each,
            stages=each.stages[begin - lead : end - lead],
            offset_s=first_s + EPOCH_S * begin,
            origins=clock.origins,
            events=tuple(event._replace(onset_s=event.onset_s + by_s) for event in each.events),
            artefacts_s=each.artefacts_s and tuple(at_s + by_s for at_s in each.artefacts_s),
        )
        aligned.append(moved)
    return aligned, notes


def _has_clock(hypnogram: Hypnogram) -> bool:
    return not any(isinstance(origin, Elapsed) for origin in hypnogram.origins)


def _earliest_clock(hypnograms: Sequence[Hypnogram]) -> Hypnogram | None:
    clocks = list(filter(_has_clock, hypnograms))
    return min(clocks, key=lambda each: (_origin_s(each, clocks[0]), not each.date), default=None)


def _origin_s(hypnogram: Hypnogram, clock: Hypnogram) -> float:
    """Returns where the hypnogram's second 0 lies on the time axis of `clock`."""
    if not _has_clock(hypnogram):
        return 0.0
    assert hypnogram.start and clock.start
    gap_s = seconds_of_day(hypnogram.start) - seconds_of_day(clock.start)
    if hypnogram.date and clock.date:
        return gap_s + DAY_S * (hypnogram.date - clock.date).days
    return math.remainder(gap_s, DAY_S)


def _epochs_after(
    first: Hypnogram, other: Hypnogram, later_s: float, overlap: bool, notes: list[str]
) -> int:
    """Converts the delay of another hypnogram's start to epochs, if it is acceptable."""
    if abs(later_s) <= _SLACK_S:
        return 0
    fault = (
        f"{other.name} starts at {_start_text(other)}, and {first.name} at {_start_text(first)}."
    )
    if abs(math.remainder(later_s, EPOCH_S)) > _SLACK_S:
        raise SleepjaxError(f"{fault} Their epochs do not line up. Score both on the same epochs.")
    if not overlap:
        raise SleepjaxError(f"{fault} {_FIX}")
    notes.append(f"{fault} The epochs that they share are compared.")
    return round(later_s / EPOCH_S)


def _check_lengths(hypnograms: Sequence[Hypnogram], overlap: bool) -> list[str]:
    """Returns a note if scored epochs are cut off. Unscored epochs at the end do not count."""
    shortest, longest = (pick(hypnograms, key=lambda each: len(each.stages)) for pick in (min, max))
    end = len(shortest.stages)
    lost = max(np.sum(each.stages[end:] != UNSCORED) for each in hypnograms)
    fault = f"{longest.name} has {len(longest.stages)} epochs, and {shortest.name} {end}."
    if lost > _SLACK_EPOCHS and not overlap:
        raise SleepjaxError(f"{fault} {_FIX}")
    return [f"{fault} The first {end} are compared."] if lost else []


def _start_text(hypnogram: Hypnogram) -> str:
    if not _has_clock(hypnogram):
        return f"{hypnogram.offset_s:g} s"
    return f"{hypnogram.date or ''} {clock_text(hypnogram.start, hypnogram.offset_s)}".strip()
