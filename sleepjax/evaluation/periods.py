"""Finds the periods in bed of a file: its nights, and its naps.

A long break separates two periods. In a break, nothing is scored, nobody sleeps, or the lights are
on. A short break, such as a visit to the toilet, is part of its night.
"""

import dataclasses
import datetime
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED, Stage
from sleepjax.core.origin import Zoned, seconds_of_day, time_of_day
from sleepjax.evaluation.statistics import NAP_MIN, InBed, Statistics

Span = tuple[float, float]
Dark = tuple[float | None, float | None]  # From lights off to lights on. An unknown end is None.
_HOUR_S = 3600
# The longest break within a period, in hours: by day, at an unknown time of day, and by night.
_UNSCORED_H, _AWAKE_H, _LIT_H = (2, 4, 6), (4, 6, 6), (1, 2, 4)
# A break lies in the day if its middle does.
_DAYTIME = (datetime.time(7), datetime.time(22, 30))
_LONGEST_NIGHT_S = 16 * _HOUR_S
_LONGEST_DAY_S = 25 * _HOUR_S  # Wake does not divide a recording of one day, as in Sleep-EDF.
_LONGEST_EDGE_S = 3 * _HOUR_S  # Longer wake before or after a period's sleep is not in bed.
# The naps of a sleep latency test last at most 40 minutes, and start two hours apart.
_LONGEST_NAP_S, _BETWEEN_NAPS_S, _FEWEST_NAPS = _HOUR_S, (45 * 60, 4 * _HOUR_S), 3
_NAP_S = 60 * NAP_MIN
_BRIEF_S = 10 * 60  # Less sleep is no period, and a shorter break is no interruption.


class Period(NamedTuple):
    """One night or nap. Its times are seconds from the start of the recording.

    Attributes:
        span_s: Its start and end, or None if it is the whole file.
        lights: The times of lights off and lights on, as far as they are known.
        starts_asleep: Whether it starts with its first sleep, since nothing marks the bedtime.
    """

    span_s: Span | None = None
    lights: InBed = None
    starts_asleep: bool = False

    def of(self, hypnogram: Hypnogram) -> Hypnogram:
        """Returns the epochs of a hypnogram that belong to this period."""
        if self.span_s is None:
            return hypnogram
        part = hypnogram.between(*self.span_s)
        return dataclasses.replace(part, starts_asleep=self.starts_asleep)


class Lights(NamedTuple):
    """What is known about the time in bed, apart from the stages.

    Attributes:
        dark: The stretches with the lights off, in order.
        periods: The periods, if the user's times or a reference have settled them.
    """

    dark: tuple[Dark, ...] = ()
    periods: tuple[Period, ...] = ()


NO_LIGHTS = Lights()


def find_periods(hypnogram: Hypnogram, lights: Lights = NO_LIGHTS) -> list[Period]:
    """Returns the periods in bed, in order. There is always at least one."""
    hypnogram = dataclasses.replace(hypnogram, stages=hypnogram.stages_or_sleep)
    if lights.periods:
        scored = [each for each in lights.periods if np.any(each.of(hypnogram).stages != UNSCORED)]
        return scored or list(lights.periods[:1])
    cuts_s = _cuts_s(hypnogram, lights.dark)
    sections = itertools.pairwise([-math.inf, *cuts_s, math.inf]) if cuts_s else ()
    found = [period for each in sections if (period := _period_in(each, hypnogram, lights.dark))]
    naps = {number for test in nap_tests(found) for number in test}
    found = [
        period
        for number, period in enumerate(found)
        if _counts(period, hypnogram, number in naps, bool(lights.dark))
    ]
    is_one_day = _length_s(hypnogram.extent_s) <= _LONGEST_DAY_S
    if len(found) == 1 and (_is_marked(found[0].lights) or (is_one_day and found[0].starts_asleep)):
        return [Period(lights=found[0].lights)]
    return found or [Period(lights=_lights_in((-math.inf, math.inf), hypnogram, lights.dark))]


def nap_tests(periods: Sequence[Period]) -> list[range]:
    """Returns the numbers of the periods in each series of naps, as in a sleep latency test."""
    spans = [period.span_s for period in periods if period.span_s]
    are_marked = len(periods) > 1 and all(_is_marked(period.lights) for period in periods)
    return [
        series
        for series in _short_series(spans, 0)
        if len(series) >= _FEWEST_NAPS or (are_marked and len(series) == len(periods))
    ]


def lacking_lights_off(periods: Sequence[Period], test: range) -> list[int]:
    """Returns the numbers of the naps that lack lights off, although other naps have it.

    The start of the file may stand for lights off, since a recording often starts with that.
    """
    unmarked = [n for n in test if (periods[n].lights or (None, None))[0] is None]
    if len(unmarked) == len(test):
        return []
    return [n for n in unmarked if n > 0 or periods[n].starts_asleep]


def latency_tests(periods: Sequence[Period], found: Sequence[Statistics]) -> list[range]:
    """Returns those series of naps that have sleep latencies, given each period's statistics.

    Without lights, naps that mostly start with sleep are a wearable's, and no test.
    """
    tests, key = [], "aasm_sleep_latency_min"
    for test in nap_tests(periods):
        has_latencies = all(key in found[n] and not periods[n].starts_asleep for n in test)
        if has_latencies and not lacking_lights_off(periods, test):
            at_once = sum(found[n][key] == 0 for n in test)
            if all(periods[n].lights for n in test) or 2 * at_once <= len(test):
                tests.append(test)
    return tests


def with_other_periods(reference: Hypnogram, predicted: Hypnogram, lights: Lights) -> Lights:
    """Settles a reference's periods, together with the predicted ones that it does not cover."""
    own = find_periods(reference, lights)
    first_s, end_s = reference.extent_s
    others = [
        each
        for each in find_periods(predicted, lights)
        if each.span_s and not overlap_s(each.span_s, (first_s, end_s)) and each not in own
    ]
    if others and own[0].span_s is None:
        own = [own[0]._replace(span_s=_bounds(own[0].lights, (first_s, end_s)))]
    return lights._replace(periods=tuple(sorted([*own, *others], key=lambda p: p.span_s or ())))


def overlap_s(one: Span, other: Span) -> float:
    return max(0.0, min(one[1], other[1]) - max(one[0], other[0]))


def merged(spans: Iterable[Span], within_s: float) -> list[Span]:
    """Joins the spans that overlap, or that lie less than `within_s` apart."""
    found: list[Span] = []
    for start_s, end_s in sorted(spans):
        if found and start_s - found[-1][1] < within_s:
            found[-1] = found[-1][0], max(found[-1][1], end_s)
        else:
            found.append((start_s, end_s))
    return found


def scored_spans(hypnogram: Hypnogram, within_s: float = _BRIEF_S) -> list[Span]:
    """Returns the stretches that are scored, apart from gaps of less than `within_s`."""
    return merged(_runs(hypnogram, hypnogram.stages != UNSCORED), within_s)


def _runs(hypnogram: Hypnogram, mask: np.ndarray) -> list[Span]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return [(start_s, end_s) for start_s, end_s in (hypnogram.offset_s + EPOCH_S * edges).tolist()]


def _sleep_runs(hypnogram: Hypnogram) -> list[Span]:
    return _runs(hypnogram, hypnogram.stages > Stage.W)


def _sleep_s(hypnogram: Hypnogram, start_s: float, end_s: float) -> float:
    return EPOCH_S * int(np.sum(hypnogram.between(start_s, end_s).stages > Stage.W))


def _sleep_spans(hypnogram: Hypnogram) -> list[Span]:
    """Returns the stretches of sleep, without the stray epochs that a model finds by day."""
    spans = merged(_sleep_runs(hypnogram), 2 * _BRIEF_S)
    return [span for span in spans if _sleep_s(hypnogram, *span) >= _BRIEF_S]


def _is_marked(lights: InBed) -> bool:
    return lights is not None and None not in lights


def _bounds(lights: InBed, otherwise: Span) -> Span:
    off_s, on_s = lights or (None, None)
    return otherwise[0] if off_s is None else off_s, otherwise[1] if on_s is None else on_s


def _breaks(spans: Sequence[Span]) -> list[Span]:
    return [(before[1], after[0]) for before, after in itertools.pairwise(spans)]


def _length_s(span: Span) -> float:
    return span[1] - span[0]


def _middle_s(span: Span) -> float:
    return (span[0] + span[1]) / 2


def _is_daytime(hypnogram: Hypnogram, span: Span) -> bool | None:
    """Returns None without a local clock. Midnight stands for an unknown start, and UTC too."""
    start, origin = hypnogram.start, hypnogram.starts[0]
    is_utc = isinstance(origin, Zoned) and not origin.moment.utcoffset()
    if start is None or start == datetime.time() or is_utc:
        return None
    return _DAYTIME[0] <= time_of_day(seconds_of_day(start) + _middle_s(span)) < _DAYTIME[1]


def _is_long(hypnogram: Hypnogram, span: Span, limits_h: tuple[int, int, int]) -> bool:
    limit_h = dict(zip((True, None, False), limits_h, strict=True))[_is_daytime(hypnogram, span)]
    return _length_s(span) > _HOUR_S * limit_h


def _short_series(spans: Sequence[Span], least_break_s: float) -> list[range]:
    """Returns the numbers of each series of spans that are as short, and as far apart, as naps."""
    series: list[range] = []
    for number, span in enumerate(spans):
        if _length_s(span) > _LONGEST_NAP_S:
            continue
        follows = bool(series) and series[-1].stop == number
        if follows and least_break_s <= span[0] - spans[number - 1][1] <= _BETWEEN_NAPS_S[1]:
            series[-1] = range(series[-1].start, number + 1)
        else:
            series.append(range(number, number + 1))
    return series


def _breaks_around_naps(hypnogram: Hypnogram, spans: Sequence[Span]) -> list[Span]:
    """Returns the breaks between the naps of a series, and between the series and a night."""
    spans = merged(spans, _BETWEEN_NAPS_S[0])
    found = []
    for series in _short_series(spans, _BETWEEN_NAPS_S[0]):
        # By night, short pieces beside a long one come from a device that keeps dropping out.
        by_night = _is_daytime(hypnogram, (spans[series[0]][0], spans[series[-1]][1])) is False
        if len(series) >= _FEWEST_NAPS and (len(series) == len(spans) or not by_night):
            found += _breaks(spans[max(series.start - 1, 0) : series.stop + 1])
    return found


def _dark_spans(hypnogram: Hypnogram, dark: Sequence[Dark]) -> list[Span]:
    """Returns the stretches with the lights off, and estimates the ends that are not marked.

    The first sleep stands for a missing lights off, and the last sleep for a missing lights on.
    Without any sleep, the stretch is as long as a nap.
    """
    markers_s = [at_s for pair in dark for at_s in pair if at_s is not None]
    spans = []
    for off_s, on_s in dark:
        if off_s is not None and on_s is not None:
            spans.append((off_s, on_s))
        elif off_s is not None:
            next_s = min((at_s for at_s in markers_s if at_s > off_s), default=math.inf)
            sleep = _sleep_runs(hypnogram.between(off_s, next_s))
            spans.append((off_s, sleep[-1][1] if sleep else off_s + _NAP_S))
        elif on_s is not None:
            previous_s = max((at_s for at_s in markers_s if at_s < on_s), default=-math.inf)
            sleep = _sleep_runs(hypnogram.between(previous_s, on_s))
            spans.append((sleep[0][0] if sleep else on_s - _NAP_S, on_s))
    return merged(spans, _BRIEF_S / 2)


def _lit_breaks(hypnogram: Hypnogram, dark: Sequence[Dark]) -> list[Span]:
    """Returns the stretches with the lights on that separate two periods."""
    spans = _dark_spans(hypnogram, dark)
    found = _breaks_around_naps(hypnogram, spans)
    are_naps = len(spans) >= _FEWEST_NAPS and max(map(_length_s, spans)) <= _LONGEST_NAP_S
    are_complete = all(map(_is_marked, dark))
    if are_naps and are_complete and not found:  # They follow each other unusually fast.
        return _breaks(spans)
    ons_s = {on_s for _, on_s in dark}
    for pair, lit in zip(itertools.pairwise(spans), _breaks(spans), strict=True):
        if not are_complete and 2 * _sleep_s(hypnogram, *lit) > _length_s(lit):
            continue  # The person mostly sleeps, so more markers are probably missing here.
        outlasts_both = _length_s(lit) > max(_HOUR_S, *map(_length_s, pair))
        if lit[0] in ons_s and (outlasts_both or _is_long(hypnogram, lit, _LIT_H)):
            found.append(lit)
    return found


def _cuts_s(hypnogram: Hypnogram, dark: Sequence[Dark]) -> list[float]:
    """Returns a time within each break that separates two periods."""
    pairs = [(off_s, on_s) for off_s, on_s in dark if off_s is not None and on_s is not None]
    nights = [pair for pair in pairs if _length_s(pair) <= _LONGEST_NIGHT_S]
    scored = scored_spans(hypnogram)
    gaps = [each for each in _breaks(scored) if _is_long(hypnogram, each, _UNSCORED_H)]
    sleep = _sleep_spans(hypnogram) if _length_s(hypnogram.extent_s) > _LONGEST_DAY_S else []
    wake = [each for each in _breaks(sleep) if _is_long(hypnogram, each, _AWAKE_H)]
    unmarked = [
        each
        for each in (*gaps, *wake)
        if not any(off_s <= _middle_s(each) <= on_s for off_s, on_s in nights)
    ]
    cuts_s: list[float] = []
    # The lights come last, since a night without markers may lie between two marked nights.
    for each in (*_breaks_around_naps(hypnogram, scored), *unmarked, *_lit_breaks(hypnogram, dark)):
        if not any(each[0] <= cut_s <= each[1] for cut_s in cuts_s):
            cuts_s.append(_middle_s(each))
    return sorted(cuts_s)


def _lights_in(section: Span, hypnogram: Hypnogram, dark: Sequence[Dark]) -> InBed:
    """Returns the first lights off and the last lights on, unless they only mark a break."""
    offs_s, ons_s = (
        [
            at_s
            for each in dark
            if (at_s := each[end]) is not None and section[0] < at_s < section[1]
        ]
        for end in (0, 1)
    )
    off_s, on_s = min(offs_s, default=None), max(ons_s, default=None)
    if offs_s and ons_s:
        before_s = _sleep_s(hypnogram, section[0], ons_s[0])
        if before_s >= _BRIEF_S:  # This lights on interrupts sleep, so it is not from the evening.
            before_s = _sleep_s(hypnogram, section[0], offs_s[0])
        after_s = _sleep_s(hypnogram, offs_s[0], section[1])
        if ons_s[0] <= offs_s[0] and before_s > min(_HOUR_S, after_s):
            off_s = None
        if ons_s[-1] <= offs_s[-1]:
            is_evening = off_s is not None and ons_s[-1] <= off_s
            if is_evening or _sleep_s(hypnogram, offs_s[-1], section[1]) >= _BRIEF_S:
                on_s = None
    return None if off_s is None and on_s is None else (off_s, on_s)


def _period_in(section: Span, hypnogram: Hypnogram, dark: Sequence[Dark]) -> Period | None:
    """Returns the period between two cuts, or None if it would have no scored epoch."""
    part = hypnogram.between(*section)
    if np.all(part.stages == UNSCORED):
        return None
    lights, (start_s, end_s) = _lights_in(section, hypnogram, dark), part.extent_s
    off_s, on_s = lights or (None, None)
    sleep = _sleep_spans(part) or _sleep_runs(part)
    # Scoring that continues through a cut includes the day, so only the sleep shows the period.
    starts_by_day = start_s - section[0] < EPOCH_S
    starts_asleep = False
    if off_s is None and (sleep or on_s is not None):
        first_s = sleep[0][0] if sleep else _bounds(lights, part.extent_s)[1] - _NAP_S
        precedes_nap = on_s is not None and on_s - first_s <= _LONGEST_NAP_S < on_s - start_s
        if starts_by_day or precedes_nap or first_s - start_s > _LONGEST_EDGE_S:
            start_s, starts_asleep = first_s, True
    if sleep:
        last_s = sleep[-1][1]
        is_nap = last_s - (start_s if off_s is None else off_s) <= _LONGEST_NAP_S
        longest_s = _BETWEEN_NAPS_S[0] if is_nap else _LONGEST_EDGE_S
        if section[1] - end_s < EPOCH_S or end_s - last_s > longest_s:
            end_s = last_s
    elif off_s is not None:
        end_s = min(end_s, off_s + _NAP_S)
    period = Period(_bounds(lights, (start_s, end_s)), lights, starts_asleep)
    return period if np.any(period.of(hypnogram).stages != UNSCORED) else None


def _counts(period: Period, hypnogram: Hypnogram, is_in_test: bool, has_lights: bool) -> bool:
    """Returns whether this is time in bed, rather than a scrap of the day."""
    assert period.span_s
    if _is_marked(period.lights):
        return True
    sleep_s = _sleep_s(hypnogram, *period.span_s)
    if period.lights and period.starts_asleep:  # Only lights on is marked.
        return is_in_test or sleep_s >= _BRIEF_S
    ends_in_wake = hypnogram.stages_at(np.array(period.span_s[1:]))[0] == Stage.W
    if period.starts_asleep or (ends_in_wake and not period.lights):
        # Where the lights are marked, a doze with the lights on is no period.
        return sleep_s >= (2 * _HOUR_S if has_lights else _BRIEF_S)
    return sleep_s > 0 or (is_in_test and _length_s(period.span_s) > _BRIEF_S)
