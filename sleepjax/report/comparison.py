"""A comparison of runs as HTML, CSV and LaTeX."""

import re
from typing import Any

from sleepjax.evaluation.metrics import HEADLINE
from sleepjax.io.export import csv_text
from sleepjax.report.numbers import estimate
from sleepjax.report.page import render

_LATEX_NAMES = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
}


def _html(comparison: dict[str, Any]) -> str:
    return render("comparison.html", title="Comparison", **comparison)


def _csv(comparison: dict[str, Any]) -> str:
    rows = []
    for row in comparison["rows"]:
        flat: dict[str, Any] = {}
        for key, value in row.items():
            ends = (key.replace("interval", "low"), key.replace("interval", "high"))
            flat.update(
                zip(ends, value or (None, None), strict=True) if "interval" in key else {key: value}
            )
        rows.append(flat)
    return csv_text([list(rows[0]), *(list(row.values()) for row in rows)])


def _escape(text: str) -> str:
    def command(match: re.Match[str]) -> str:
        return (
            rf"\text{_LATEX_NAMES[match[0]]}{{}}" if match[0] in _LATEX_NAMES else f"\\{match[0]}"
        )

    # In braces, a leading "[" or "*" is not read as part of the line break before it.
    return "{" + re.sub(r"[\\~^<>|&%$#_{}]", command, " ".join(text.split())) + "}"


def _latex(comparison: dict[str, Any]) -> str:
    lines = [r"\begin{tabular}{llrllll}", r"\hline"]
    lines += [
        r"Run & Head & Epochs & Accuracy & Macro F1 & $\kappa$ & $\Delta\kappa$ \\",
        r"\hline",
    ]
    for row in comparison["rows"]:
        scores = [
            estimate(row[name], row[f"{name}_interval"], "")
            for name in (*HEADLINE, "kappa_difference")
        ]
        lines.append(
            " & ".join([_escape(row["run"]), row["head"], str(row["epochs"]), *scores]) + r" \\"
        )
    notes = [
        rf"\multicolumn{{7}}{{l}}{{\footnotesize {_escape(note)}}} \\"
        for note in comparison["notes"]
    ]
    return "\n".join([*lines, r"\hline", *notes, r"\end{tabular}", ""])


FORMATS = {"comparison.html": _html, "comparison.csv": _csv, "comparison.tex": _latex}
