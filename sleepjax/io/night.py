"""A recording together with its scoring, which may lie in several files or inside it."""

import dataclasses
import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.placement import Placement, place
from sleepjax.core.recording import Recording
from sleepjax.io.marks import Options
from sleepjax.io.recordings import existing_file, read_recording, stem_of, suffix_of
from sleepjax.io.scoring import read_scoring


class ScoredRecording(NamedTuple):
    recording: Recording
    hypnogram: Hypnogram  # On the recording's time axis.
    reasons: dict[str, str]  # By file, why it lies where it does.


def read_night(
    file: Path, scorings: Sequence[Path], options: Options, passed_over: Sequence[str] = ()
) -> ScoredRecording:
    """`passed_over` says which other files lie beside it, and why they are not read."""
    recording, found, errors = read_recording(file), [], []
    for path in scorings:
        try:
            found.append(read_scoring(existing_file(path), options))
        except SleepjaxError as error:
            errors.append(error)
    staged = [scoring for scoring in found if len(scoring.stages)]
    if errors and not staged:
        raise errors[0]
    for skipped in errors:
        warn(f"Passed over: {str(skipped).splitlines()[0]}")
    placements = [place(scoring, recording) for scoring in staged]
    breathing = [
        scoring for scoring in found if not len(scoring.stages) and _has_breathing(scoring)
    ]
    own = None if staged else own_scoring(file, options)
    if own and (len(own.stages) or (_has_breathing(own) and not breathing)):
        placements = [Placement(own, "it is inside the recording")]
    if not placements and not breathing:
        idle = [f"{Path(h.name).name} (it names no stage or respiratory event)" for h in found]
        raise _nothing_to_read(file, [*idle, *passed_over])

    stages = _agreed(file, [placement.hypnogram for placement in placements])
    # A scoring that is just as long tells the start of a recording that has none.
    is_unsure = recording.start in (None, datetime.time())
    start = staged[0].start if staged and is_unsure and not stages.offset_s else None
    timed = dataclasses.replace(recording, start=start, date=None) if start else recording
    events = [place(scoring, timed) for scoring in breathing]
    more = tuple(event for placement in events for event in placement.hypnogram.events)
    reasons = {placement.hypnogram.name: placement.why for placement in (*placements, *events)}
    return ScoredRecording(
        recording, dataclasses.replace(stages, events=stages.events + more), reasons
    )


def own_scoring(file: Path, options: Options) -> Hypnogram | None:
    """From the recording's own annotations, if its format has any."""
    return None if suffix_of(file) == ".hea" else read_scoring(file, options).shifted(0)


def with_markers_of(recording: Recording, hypnogram: Hypnogram) -> Recording:
    """A scoring file may mark bad stretches, or the lights, as a recording does."""
    return dataclasses.replace(recording, markers=lambda: [*recording.markers(), *hypnogram.events])


def _has_breathing(scoring: Hypnogram) -> bool:
    return any(event.breathing is not None for event in scoring.events)


def _agreed(file: Path, staged: list[Hypnogram]) -> Hypnogram:
    """Of scorings with the same stages, the one with the most events."""
    longest = max((len(h.stages) for h in staged), default=0)
    if any(not np.array_equal(h.first(longest), staged[0].first(longest)) for h in staged):
        raise SleepjaxError(
            f"{file} has scorings that differ: {listing([Path(h.name).name for h in staged])}. "
            "Move all but one away."
        )
    empty = Hypnogram(str(file), np.zeros(0, np.int8))
    return max(staged, key=lambda h: len(h.events), default=empty)


def _nothing_to_read(file: Path, passed_over: list[str]) -> SleepjaxError:
    fix = f"Put a table of its stages beside it, such as {stem_of(file)}.tsv."
    if not passed_over:
        return SleepjaxError(f"{file} has no scoring. {fix}")
    return SleepjaxError(
        f"{file}: its stages are in none of the files that sleepjax can use. Passed over: "
        f"{listing(passed_over, 6)}.\n{fix}"
    )
