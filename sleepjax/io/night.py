"""Reads a recording together with its hypnogram, and aligns the two.

The stages and events may be in several files, or inside the recording itself.
"""

import dataclasses
import datetime
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.recording import Recording
from sleepjax.io.annotations.marks import Options
from sleepjax.io.hypnograms import read_hypnogram_file
from sleepjax.io.placement import Placement, place
from sleepjax.io.recordings import existing_file, read_recording, stem_of, suffix_of


class LabelledRecording(NamedTuple):
    """A recording with its aligned hypnogram.

    Attributes:
        recording: The signals.
        hypnogram: The stages and events, with times that count from the first sample.
        reasons: For each hypnogram file, a phrase that explains how it was aligned.
    """

    recording: Recording
    hypnogram: Hypnogram
    reasons: dict[str, str]


class NoHypnogram(SleepjaxError):
    """Raised if no sleep stages or respiratory events are found for a recording."""


def read_night(file: Path, hypnograms: Sequence[Path], options: Options) -> LabelledRecording:
    """Opens a recording, reads the given hypnogram files and aligns them with the recording."""
    return add_labels(read_recording(file), file, hypnograms, options)


def add_labels(
    recording: Recording,
    file: Path,
    hypnograms: Sequence[Path],
    options: Options,
    skipped_files: Sequence[str] = (),
) -> LabelledRecording:
    """Reads the stages and respiratory events of an opened recording, and aligns them with it.

    If none of the hypnogram files contains stages, the recording's own annotations are used.

    Args:
        recording: The opened recording.
        file: The recording's file, or its first file if it has several.
        hypnograms: The files that may contain its stages or events.
        options: The user's settings for reading these files.
        skipped_files: Other files that were not read, each with the reason, for the error message.

    Raises:
        NoHypnogram: No stages or respiratory events were found.
        SleepjaxError: The files disagree about the stages, or cannot be read or aligned.
    """
    readable, errors = [], []
    for path in hypnograms:
        try:
            readable.append(read_hypnogram_file(existing_file(path), options))
        except SleepjaxError as error:
            errors.append(error)
    staged = [hypnogram for hypnogram in readable if len(hypnogram.stages)]
    if errors and not staged:
        raise errors[0]
    for skipped in errors:
        warn(f"Skipped: {str(skipped).splitlines()[0]}")
    placements = [place(hypnogram, recording) for hypnogram in staged]
    breathing = [h for h in readable if not len(h.stages) and _has_breathing(h)]
    embedded = None if staged else embedded_hypnogram(file, options)
    if embedded and (len(embedded.stages) or (_has_breathing(embedded) and not breathing)):
        placements = [Placement(embedded, "it is inside the recording")]
    if not placements and not breathing:
        unused = [f"{Path(h.name).name} (it names no stage or respiratory event)" for h in readable]
        raise _no_hypnogram_error(file, [*unused, *skipped_files])

    stages = _common_hypnogram(file, [placement.hypnogram for placement in placements])
    # If the recording has no real start time, use that of its stages to align the event files.
    is_unsure = recording.start in (None, datetime.time())
    start = staged[0].start if staged and is_unsure and not stages.offset_s else None
    timed = dataclasses.replace(recording, start=start, date=None) if start else recording
    events = [place(hypnogram, timed) for hypnogram in breathing]
    breathing_events = tuple(event for placement in events for event in placement.hypnogram.events)
    reasons = {placement.hypnogram.name: placement.why for placement in (*placements, *events)}
    hypnogram = dataclasses.replace(stages, events=stages.events + breathing_events)
    return LabelledRecording(recording, hypnogram, reasons)


def embedded_hypnogram(file: Path, options: Options) -> Hypnogram | None:
    """Reads a hypnogram from the annotations inside a recording's file, such as an EDF+ file.

    It returns None for a WFDB recording, because that format keeps annotations in separate files.
    """
    return None if suffix_of(file) == ".hea" else read_hypnogram_file(file, options).shifted(0)


def with_markers_of(recording: Recording, hypnogram: Hypnogram) -> Recording:
    """Returns the recording with the hypnogram's events appended to the recording's annotations.

    Events such as artefacts or "Lights off" then have the same effect, whether they were stored in
    the hypnogram file or in the recording.
    """
    return dataclasses.replace(recording, markers=lambda: [*recording.markers(), *hypnogram.events])


def _has_breathing(hypnogram: Hypnogram) -> bool:
    """Returns whether a hypnogram contains any respiratory event."""
    return any(event.breathing is not None for event in hypnogram.events)


def _common_hypnogram(file: Path, staged: list[Hypnogram]) -> Hypnogram:
    """Picks one of several hypnograms of a recording, and raises an error if their stages differ.

    The hypnogram with the most stage classes is chosen, and in a tie the one with the most events.
    If `staged` is empty, an empty hypnogram is returned. `file` is the recording.
    """
    longest = max((len(h.stages) for h in staged), default=0)
    fewest = min((len(h.classes) for h in staged), default=0)
    if len({h.in_classes(fewest).first(longest).tobytes() for h in staged}) > 1:
        paths = [os.path.relpath(h.name, file.parent) for h in staged]
        raise SleepjaxError(
            f"{file} has hypnograms that differ: {listing(paths)}.\nKeep only one of them. If they "
            f"are by several scorers, number each file, as in {stem_of(file)}_scorer1.txt and "
            f"{stem_of(file)}_scorer2.txt, and choose with data.scorer."
        )
    empty = Hypnogram(str(file), np.zeros(0, np.int8))
    return max(staged, key=lambda h: (len(h.classes), len(h.events)), default=empty)


def _no_hypnogram_error(file: Path, skipped_files: list[str]) -> SleepjaxError:
    """Returns the error for a recording without a hypnogram. It lists the skipped files."""
    fix = f"Put a table of its stages beside it, such as {stem_of(file)}.tsv."
    if not skipped_files:
        return NoHypnogram(f"{file} has no hypnogram. {fix}")
    return NoHypnogram(
        f"{file}: none of the files that sleepjax can use contains its stages. Skipped files: "
        f"{listing(skipped_files, 6)}.\n{fix}"
    )
