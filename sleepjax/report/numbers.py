"""How a score is written."""

from collections.abc import Sequence

from sleepjax.core import progress


def number(value: float | None, undefined: str = "n/a") -> str:
    return undefined if value is None else f"{value:.3f}"


def estimate(value: float | None, interval: Sequence[float] | None, undefined: str = "n/a") -> str:
    if value is None or not interval:
        return number(value, undefined)
    return f"{value:.3f} [{interval[0]:.3f}, {interval[1]:.3f}]"


def spread(mean: float | None, sd: float | None, undefined: str = "n/a", sign: str = "±") -> str:
    return number(mean, undefined) if sd is None else f"{number(mean)} {sign} {sd:.3f}"


def count(value: int | None) -> str:
    return "n/a" if value is None else f"{value:,}"


def duration(seconds: float | None) -> str:
    return "n/a" if seconds is None else progress.duration(seconds)
