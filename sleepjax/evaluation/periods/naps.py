"""Recognises series of naps, and decides which of them are multiple sleep latency tests."""

from collections.abc import Sequence

from sleepjax.core.recording import HOUR_S
from sleepjax.evaluation.periods.period import Period, is_marked
from sleepjax.evaluation.periods.spans import Span, length_s
from sleepjax.evaluation.statistics import NAP_MIN, Statistics

# The naps of a sleep latency test last at most 40 minutes, and start two hours apart.
LONGEST_NAP_S, BETWEEN_NAPS_S, FEWEST_NAPS = HOUR_S, (45 * 60, 4 * HOUR_S), 3
NAP_S = 60 * NAP_MIN


def short_series(spans: Sequence[Span], least_break_s: float) -> list[range]:
    """Returns the numbers of each series of spans that are as short, and as far apart, as naps."""
    series: list[range] = []
    for number, span in enumerate(spans):
        if length_s(span) > LONGEST_NAP_S:
            continue
        follows = bool(series) and series[-1].stop == number
        if follows and least_break_s <= span[0] - spans[number - 1][1] <= BETWEEN_NAPS_S[1]:
            series[-1] = range(series[-1].start, number + 1)
        else:
            series.append(range(number, number + 1))
    return series


def nap_tests(periods: Sequence[Period]) -> list[range]:
    """Returns the numbers of the periods in each series of naps, as in a sleep latency test."""
    spans = [period.span_s for period in periods if period.span_s]
    are_marked = len(periods) > 1 and all(is_marked(period.lights) for period in periods)
    return [
        series
        for series in short_series(spans, 0)
        if len(series) >= FEWEST_NAPS or (are_marked and len(series) == len(periods))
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
