"""Compares one scoring of a night with a panel of references, whatever their order."""

import dataclasses
import statistics
from collections.abc import Sequence

import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.evaluation.agreement import ComparedNight, PanelNight
from sleepjax.evaluation.alignment import on_the_same_epochs
from sleepjax.evaluation.consensus import Consensus, consensuses_for
from sleepjax.evaluation.lights import as_recording, time_in_bed
from sleepjax.evaluation.statistics import InBed

GivenLights = tuple[str | None, str | None]


def against_panel(
    subject: str,
    references: Sequence[Hypnogram],
    judged: Hypnogram | int,
    lights: Sequence[GivenLights] = (),
    overlap: bool = False,
) -> tuple[ComparedNight | PanelNight, list[str]]:
    """Compares a test, or one of several references, with the references' consensus.

    Args:
        subject: Whose night it is.
        references: Hypnograms with the same classes.
        judged: A test's hypnogram, or the number of a reference.
        lights: The times of lights off and on, from each source that gives any. They come before
            the markers in the references' files.
        overlap: Whether to cut hypnograms whose start or length differs to their common epochs.

    Returns:
        The comparison, and a note for each difference in start or length.
    """
    place, tests = (judged, []) if isinstance(judged, int) else (None, [judged])
    aligned, notes = on_the_same_epochs(references, tests, overlap)
    # Lights may lie in the part of a reference that was cut off.
    uncut = [
        dataclasses.replace(moved, stages=whole.stages)
        for moved, whole in zip(aligned, references, strict=False)
    ]
    in_bed_s = _median_lights(uncut, lights)
    references, test = aligned[: len(references)], aligned[-1 if place is None else place]
    night: ComparedNight | PanelNight
    if len(references) == 1:
        night = ComparedNight(subject, references[0], test, in_bed_s)
    else:
        stages = np.array([each.stages for each in references])
        comparisons = [
            ComparedNight(subject, _as_hypnogram(each, references), test, in_bed_s, each.weights)
            for each in consensuses_for(place, stages, len(test.classes))
        ]
        night = PanelNight(comparisons)
    if not night.confusion.any():
        raise SleepjaxError(f"No epoch is scored in both {test.name} and its reference.")
    return night, notes


def _as_hypnogram(consensus: Consensus, references: Sequence[Hypnogram]) -> Hypnogram:
    """The consensus has every caveat of its group, and the artefacts that most of it marks."""
    group = [references[number] for number in consensus.group]
    is_artefact = np.mean([each.artefacts for each in group], axis=0) > 0.5
    were_checked = all(each.artefacts_s is not None for each in references)
    return dataclasses.replace(
        group[0],
        stages=consensus.stages,
        events=(),
        breathing_scored=False,
        artefacts_s=tuple(group[0].onsets_s[is_artefact].tolist()) if were_checked else None,
        caveats=tuple(sorted({word for each in group for word in each.caveats})),
    )


def _median_lights(references: Sequence[Hypnogram], lights: Sequence[GivenLights]) -> InBed:
    """Returns the time in bed. Each end is the median over the references that know it."""
    spans = [
        time_in_bed(as_recording(each), *given)
        for each in references
        for given in lights or [(None, None)]
    ]
    known = [[s for s in end if s is not None] for end in zip(*filter(None, spans), strict=True)]
    if not known:
        return None
    off_s, on_s = (statistics.median(end) if end else None for end in known)
    return off_s, on_s
