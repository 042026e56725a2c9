"""Progress as a bar in a terminal or a notebook, and as plain lines in a log file."""

import contextvars
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

LINE_EVERY_S = 30
PREFIX = contextvars.ContextVar("prefix", default="")  # Tells one thread's lines from another's.
_LINE = "{desc}: {n_fmt} of {total_fmt} {unit}, {elapsed} so far, {remaining} left"


class _Lines:
    """Gives each state of a bar a line of its own on standard error."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


def bar(items: Iterable[Any] | None, title: str, unit: str, **options: Any) -> tqdm:
    """A `tqdm`, which takes the `options`. Work that is done at once shows nothing."""
    options |= {"desc": PREFIX.get() + title, "unit": unit, "leave": False}
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        from tqdm import auto

        return auto.tqdm(items, delay=1, mininterval=0.5, **options)
    pace = {"delay": LINE_EVERY_S, "mininterval": LINE_EVERY_S, "maxinterval": 2 * LINE_EVERY_S}
    return tqdm(items, file=_Lines(), bar_format=_LINE, position=0, **pace, **options)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 2):.0f} seconds"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:,.0f} hours" if seconds >= 36_000 else f"{seconds / 3600:.1f} hours"


def size(count: float) -> str:
    """Of so many bytes."""
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
