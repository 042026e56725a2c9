"""How a score is written."""

from collections.abc import Sequence


def number(value: float | None, undefined: str = "n/a") -> str:
    return undefined if value is None else f"{value:.3f}"


def estimate(value: float | None, interval: Sequence[float] | None, undefined: str = "n/a") -> str:
    if value is None or not interval:
        return number(value, undefined)
    return f"{value:.3f} [{interval[0]:.3f}, {interval[1]:.3f}]"
