"""Compares one hypnogram of a night with one reference, or with the consensus of several."""

import contextlib
import dataclasses
import statistics
from collections.abc import Sequence

import numpy as np

from sleepjax.core.errors import SleepjaxError, collect_warnings
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S
from sleepjax.evaluation.agreement import ComparedNight, PanelNight
from sleepjax.evaluation.alignment import on_the_same_epochs
from sleepjax.evaluation.clocks import on_one_clock
from sleepjax.evaluation.consensus import Consensus, consensuses_for
from sleepjax.evaluation.lights import periods_of
from sleepjax.evaluation.periods.finding import find_periods
from sleepjax.evaluation.periods.naps import latency_tests, nap_tests
from sleepjax.evaluation.periods.period import Period
from sleepjax.evaluation.periods.spans import Span, merged, overlap_s, scored_spans
from sleepjax.evaluation.statistics import InBed, mslt_statistics

GivenLights = tuple[str | None, str | None]
Outcome = ComparedNight | PanelNight | SleepjaxError
_ABSENT_S = 3600  # A longer gap in a hypnogram counts as missing data, not as unscored epochs.


def against_panel(
    subject: str,
    references: Sequence[Hypnogram],
    judged: Hypnogram | int,
    lights: Sequence[GivenLights] = (),
    overlap: bool = False,
) -> tuple[list[Outcome], list[str]]:
    """Compares one hypnogram with the references of the same night, or with their consensus.

    The result does not depend on the order of the references.

    Args:
        subject: The name of the person.
        references: One or more hypnograms with the same classes.
        judged: The hypnogram under test, or the index of a reference to compare with the others.
        lights: The times of lights off and on, from each source that gives any. They take
            precedence over the markers in the references' files.
        overlap: Whether to cut hypnograms whose start or length differs to their common epochs.

    Returns:
        Two lists. The first has, for each night or nap of the references, the comparison or the
        error that prevented it. The second has a note for each difference in start or length.
    """
    test_index, tests = (judged, []) if isinstance(judged, int) else (None, [judged])
    count, notes = len(references), list[str]()
    hypnograms = on_one_clock(references, tests, notes)
    references, lights = hypnograms[:count], lights or [(None, None)]
    periods = _joint_periods([periods_of(each, *given) for each in references for given in lights])
    if tests and periods == [Period()]:
        extent_s = max(each.extent_s for each in references)
        periods = _naps_of(hypnograms[-1], extent_s) or periods
    outcomes: list[Outcome] = []
    for period in periods:
        differences: list[str] = []
        try:
            parts = _cut_to_period(hypnograms, count, period, differences)
            aligned = on_the_same_epochs(parts, count, overlap, differences)
            test = aligned[-1 if test_index is None else test_index]
            panel = aligned[:count]
            outcomes.append(against_references(subject, panel, test, test_index, period.lights))
            notes += differences
        except SleepjaxError as error:
            outcomes.append(error)
    return _with_latency_tests(periods, outcomes), notes


def _with_latency_tests(periods: Sequence[Period], outcomes: list[Outcome]) -> list[Outcome]:
    """Adds the statistics of any multiple sleep latency test (MSLT) to the results of its naps.

    `periods` lists the nights and naps of a file. For each of them, `outcomes` has the comparison
    of two scorings, or the error that prevented the comparison. An MSLT is skipped if any of its
    naps has an error.
    """
    if not nap_tests(periods):
        return outcomes
    nights = {n: each for n, each in enumerate(outcomes) if not isinstance(each, SleepjaxError)}
    pairs = [nights[n].statistics if n in nights else ({}, {}) for n in range(len(periods))]
    for test in latency_tests(periods, [reference for reference, _ in pairs]):
        references, tests = zip(*(pairs[number] for number in test), strict=True)
        mslt = mslt_statistics(references), mslt_statistics(tests)
        nights |= {number: dataclasses.replace(nights[number], mslt=mslt) for number in test}
    return [nights.get(number, each) for number, each in enumerate(outcomes)]


def against_references(
    subject: str,
    references: Sequence[Hypnogram],
    test: Hypnogram,
    test_index: int | None,
    in_bed_s: InBed,
) -> ComparedNight | PanelNight:
    """Pairs the hypnogram `test` with a single reference, or with the majority vote of several.

    All hypnograms must have the same epochs. If `test` is itself one of the `references`,
    `test_index` is its index there, and it is left out of the vote.

    Raises:
        SleepjaxError: No epoch is scored in both `test` and the reference.
    """
    night: ComparedNight | PanelNight
    if len(references) == 1:
        night = ComparedNight(subject, references[0], test, in_bed_s)
    else:
        stages = np.array([each.stages for each in references])
        comparisons = [
            ComparedNight(subject, _as_hypnogram(each, references), test, in_bed_s, each.weights)
            for each in consensuses_for(test_index, stages, len(test.classes))
        ]
        night = PanelNight(comparisons)
    if not night.confusion.any():
        raise SleepjaxError(f"No epoch is scored in both {test.name} and its reference.")
    return night


def _joint_periods(by_reference: Sequence[Sequence[Period]]) -> list[Period]:
    """Merges the nights and naps that several scorers found in the same file into a single list.

    `by_reference` has a list of nights and naps for each scorer. Only the longest lists are used.
    Nights or naps that overlap in time are joined.
    """
    most = max(map(len, by_reference))
    periods = [period for listed in by_reference if len(listed) == most for period in listed]
    spans = [period.span_s for period in periods if period.span_s]
    if len(spans) < len(periods):
        return [Period(lights=_median_lights(periods))]
    joint = []
    for span in merged(spans, 0):
        same = [each for each in periods if each.span_s and overlap_s(each.span_s, span)]
        joint.append(Period(span, _median_lights(same), all(each.starts_asleep for each in same)))
    return joint


def _naps_of(test: Hypnogram, within: Span) -> list[Period]:
    """Returns the nights and naps of the hypnogram `test` that overlap the time span `within`.

    The result is empty unless they include a series of naps that could be a multiple sleep latency
    test. This function is used when the reference hypnograms do not show where the naps are.
    """
    with contextlib.suppress(SleepjaxError), collect_warnings():  # Its markers may be faulty.
        periods = [p for p in periods_of(test, None, None) if overlap_s(p.span_s or within, within)]
        return periods if nap_tests(periods) else []
    return []


def _cut_to_period(
    hypnograms: list[Hypnogram], references: int, period: Period, notes: list[str]
) -> list[Hypnogram]:
    """Cuts each hypnogram to the time that the reference hypnograms cover in one night or nap.

    Args:
        hypnograms: The reference hypnograms, followed by the hypnograms to evaluate.
        references: The number of reference hypnograms.
        period: The night or nap.
        notes: A list to which a note is appended if a hypnogram to evaluate has further nights or
            naps, which the references lack.

    Raises:
        SleepjaxError: A hypnogram has no stages in this night or nap.
    """
    extents = [period.of(hypnogram).extent_s for hypnogram in hypnograms[:references]]
    span = min(start_s for start_s, _ in extents), max(end_s for _, end_s in extents)
    parts = []
    for number, hypnogram in enumerate(hypnograms):
        if period.span_s is None:
            of_test = [] if number < references else find_periods(hypnogram)
            if all(not p.span_s or overlap_s(p.span_s, span) for p in of_test):
                parts.append(hypnogram)
                continue
            notes.append(f"{hypnogram.name} has further periods in bed, which the reference lacks.")
        present = [s for s in scored_spans(hypnogram, _ABSENT_S) if overlap_s(s, span)]
        if not present:
            raise SleepjaxError(f"{hypnogram.name} has no stages in that period.")
        # A model leaves an incomplete epoch unscored at either end of a pause.
        start_s = span[0] if present[0][0] - span[0] <= EPOCH_S else present[0][0]
        end_s = span[1] if span[1] - present[-1][1] <= EPOCH_S else present[-1][1]
        parts.append(period._replace(span_s=(start_s, end_s)).of(hypnogram))
    return parts


def _as_hypnogram(consensus: Consensus, references: Sequence[Hypnogram]) -> Hypnogram:
    """Converts the majority vote of several reference hypnograms into a hypnogram of its own.

    An epoch is an artefact if most of the voting hypnograms mark it as one. The result keeps the
    warnings of all voting hypnograms, such as that a model was trained on simulated data.
    """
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


def _median_lights(periods: Sequence[Period]) -> InBed:
    """Returns the median time of lights off and of lights on, over the periods that have them."""
    spans = [period.lights for period in periods if period.lights]
    known = [[s for s in end if s is not None] for end in zip(*spans, strict=True)]
    if not known:
        return None
    off_s, on_s = (statistics.median(end) if end else None for end in known)
    return off_s, on_s
