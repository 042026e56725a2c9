"""From labelled stretches of time, as every scoring format has them, to a hypnogram."""

import collections
import datetime
import math
from collections.abc import Iterable

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED
from sleepjax.core.recording import check_span
from sleepjax.io.vocabulary import breathing_of, stage_of

# Some exporters give a marker the length of one sample, or of one second.
MARKER_S = 1.0


def to_hypnogram(
    name: str, spans: Iterable[Event], start: datetime.time | None = None
) -> Hypnogram:
    """Sorts spans into stages and events, and lays the stages on their grid of 30 s."""
    spans = sorted(spans, key=lambda span: span.onset_s)
    for span in spans:
        check_span(name, span.onset_s)
        check_span(name, span.onset_s + span.duration_s)
        if span.duration_s < 0:
            raise SleepjaxError(
                f'{name}: "{span.name}" at {span.onset_s:g} s ends before it starts. Correct it.'
            )
    scored = [span for span in spans if stage_of(span.name) not in (None, UNSCORED)]
    open_ended = any(span.duration_s <= MARKER_S for span in scored)
    phases = collections.Counter(round(span.onset_s % EPOCH_S, 3) % EPOCH_S for span in scored)
    offset_s = float(phases.most_common(1)[0][0]) if phases else 0.0

    def is_stage(span: Event) -> bool:
        stage = stage_of(span.name)
        if stage != UNSCORED:
            return stage is not None
        # "Movement" is a stage where it fills epochs, and otherwise an event.
        if span.duration_s <= MARKER_S:
            return (open_ended or not scored) and _on_grid(span.onset_s - offset_s)
        return _on_grid(span.onset_s - offset_s) and span.duration_s >= EPOCH_S - MARKER_S

    rows = [span for span in spans if is_stage(span)]
    events = tuple(
        span._replace(breathing=span.breathing or breathing_of(span.name))
        for span in spans
        if not is_stage(span)
    )
    if not all(_on_grid(span.onset_s - offset_s) for span in scored):
        warn(f"{name} is not scored in epochs of 30 s; each takes the stage at its middle.")
    hypnogram = Hypnogram(name, _paint(name, rows, offset_s), offset_s, events, start)
    _warn_of_unknown_stages(hypnogram)
    return hypnogram


def _on_grid(time_s: float) -> bool:
    return abs(math.remainder(time_s, EPOCH_S)) <= MARKER_S


def _paint(name: str, rows: list[Event], offset_s: float) -> np.ndarray:
    """Gives each epoch the stage at its middle. A row without a duration lasts until the next."""
    if not rows:
        return np.zeros(0, np.int8)
    onsets = np.array([row.onset_s for row in rows]) - offset_s
    durations = np.array([row.duration_s for row in rows])
    stages = np.array([stage_of(row.name) for row in rows])
    following = np.append(onsets, onsets[-1] + EPOCH_S)[np.searchsorted(onsets, onsets, "right")]
    ends = np.where(durations > MARKER_S, onsets + durations, following)
    first, last = (np.ceil(t / EPOCH_S - 0.5).clip(0).astype(int) for t in (onsets, ends))
    steps = np.zeros((last.max() + 1, 6), int)
    np.add.at(steps, (first, stages), 1)
    np.add.at(steps, (last, stages), -1)
    covered = steps.cumsum(axis=0)[:-1, :5] > 0
    if disputed := int(np.sum(covered.sum(axis=1) > 1)):
        warn(f"{name} gives {disputed} epochs more than one stage; they count as unscored.")
    return np.where(covered.sum(axis=1) == 1, covered.argmax(axis=1), UNSCORED).astype(np.int8)


def _warn_of_unknown_stages(hypnogram: Hypnogram) -> None:
    """An unknown label that starts where the stages have a hole is probably a stage."""
    if not len(hypnogram.stages):
        return
    suspects = set()
    for event in hypnogram.events:
        onset_s = event.onset_s - hypnogram.offset_s
        epoch = round(onset_s / EPOCH_S)
        hole = not 0 <= epoch < len(hypnogram.stages) or hypnogram.stages[epoch] == UNSCORED
        whole = event.duration_s > MARKER_S and _on_grid(event.duration_s) and _on_grid(onset_s)
        if hole and whole and event.breathing is None:
            suspects.add(event.name)
    if suspects:
        warn(
            f"{hypnogram.name}: {listing(sorted(suspects))} is no stage that sleepjax knows, so "
            "those epochs are unscored. Rename stages to W, N1, N2, N3 or REM."
        )
