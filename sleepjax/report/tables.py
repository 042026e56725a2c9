"""Rows of scores as CSV and as LaTeX."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from sleepjax.io.export import csv_text

_LATEX_NAMES = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
}


def csv_of(rows: Iterable[dict[str, Any]]) -> str:
    """An interval becomes two columns."""
    flats = []
    for row in rows:
        flat: dict[str, Any] = {}
        for key, value in row.items():
            ends = (key.replace("interval", "low"), key.replace("interval", "high"))
            flat.update(
                zip(ends, value or (None, None), strict=True) if "interval" in key else {key: value}
            )
        flats.append(flat)
    return csv_text([list(flats[0]), *(list(flat.values()) for flat in flats)])


def escape(text: str) -> str:
    def command(match: re.Match[str]) -> str:
        return (
            rf"\text{_LATEX_NAMES[match[0]]}{{}}" if match[0] in _LATEX_NAMES else f"\\{match[0]}"
        )

    # In braces, a leading "[" or "*" is not read as part of the line break before it.
    return "{" + re.sub(r"[\\~^<>|&%$#_{}]", command, " ".join(text.split())) + "}"


def latex_of(titles: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str]) -> str:
    """Each row has a cell for each of the three titles, then the scores and the difference in κ."""
    header = [*titles, "Accuracy", "Macro F1", r"$\kappa$", r"$\Delta\kappa$"]
    top, *body = (" & ".join(cells) + r" \\" for cells in (header, *rows))
    below = (rf"\multicolumn{{7}}{{l}}{{\footnotesize {escape(note)}}} \\" for note in notes)
    lines = [r"\begin{tabular}{llrllll}", r"\hline", top, r"\hline", *body, r"\hline", *below]
    return "\n".join([*lines, r"\end{tabular}", ""])
