"""Formats scores, intervals and sleep statistics as text, for reports and for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from sleepjax.core import progress
from sleepjax.core.errors import plural


def number(value: float | None, undefined: str = "n/a") -> str:
    """Formats a score with three decimals, or returns the text `undefined` for None."""
    return undefined if value is None else f"{value:.3f}"


def estimate(value: float | None, interval: Sequence[float] | None, undefined: str = "n/a") -> str:
    """Formats a score with its confidence interval, if it has one, as "0.750 [0.700, 0.800]"."""
    if value is None or not interval or None in interval:
        return number(value, undefined)
    return f"{value:.3f} [{interval[0]:.3f}, {interval[1]:.3f}]"


def spread(mean: float | None, sd: float | None, undefined: str = "n/a", sign: str = "±") -> str:
    """Formats a mean with its standard deviation, if it has one, as "0.750 ± 0.020"."""
    return number(mean, undefined) if sd is None else f"{number(mean)} {sign} {sd:.3f}"


def over_folds(score: Mapping[str, Any] | None) -> str:
    """Formats a score of `across_folds` in `results.json`, as "0.750 ± 0.020 (10 folds)"."""
    if not score:
        return number(None)
    return f"{spread(score['mean'], score['std'])} ({plural(score['folds'], 'fold')})"


def aucs(scores: Mapping[str, Any]) -> dict[str, str]:
    """Returns a title for each area under the ROC curve that one head's scores contain."""
    titles = {
        "auc": "AUC, any event" if "macro_auc" in scores else "AUC",
        "macro_auc": "Macro AUC",
        "micro_auc": "Micro AUC",
    }
    return {name: title for name, title in titles.items() if name in scores}


def p_value(value: float | None, undefined: str = "n/a") -> str:
    """Formats a p-value with three decimals, or as "<0.001"."""
    return "<0.001" if value is not None and value < 0.001 else number(value, undefined)


def statistic(value: float | None, key: str) -> str:
    """Formats a sleep statistic with the unit that the end of its key names, such as "_min"."""
    if value is None:
        return "undefined"
    if key.endswith("_min"):
        return f"{value:.1f}\N{NO-BREAK SPACE}min"
    if key.endswith(("_percent", "_share")):
        percent = 100 * value if key.endswith("_share") else value
        return f"{percent:.1f}\N{NO-BREAK SPACE}%"
    return f"{round(value, 1):g}"


def line(intercept_and_slope: Sequence[float]) -> str:
    """Formats the intercept and slope of a regression line as text, such as "2.0 + 0.50 r".

    The variable r stands for the reference's value of a sleep statistic in a Bland-Altman analysis.
    """
    intercept, slope = intercept_and_slope
    if not slope:
        return f"{intercept:.1f}"
    return f"{intercept:.1f} {'-' if slope < 0 else '+'} {abs(slope):.2f} r"


def count(value: int | None) -> str:
    """Formats a count with thousands separators, or returns "n/a" for None."""
    return "n/a" if value is None else f"{value:,}"


def duration(seconds: float | None) -> str:
    """Formats a number of seconds as a readable duration, or returns "n/a" for None."""
    return "n/a" if seconds is None else progress.duration(seconds)
