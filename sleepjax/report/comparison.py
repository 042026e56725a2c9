"""A comparison of runs as HTML, CSV and LaTeX."""

from typing import Any

from sleepjax.evaluation.metrics import HEADLINE
from sleepjax.report import charts, tables
from sleepjax.report.numbers import estimate
from sleepjax.report.page import render


def _html(comparison: dict[str, Any]) -> str:
    picture = charts.validation_chart(comparison["curves"])
    return render("comparison.html", title="Comparison", picture=picture, **comparison)


def _csv(comparison: dict[str, Any]) -> str:
    return tables.csv_of(comparison["rows"])


def _latex(comparison: dict[str, Any]) -> str:
    def cells(row: dict[str, Any]) -> list[str]:
        names = (*HEADLINE, "kappa_difference")
        scores = [estimate(row[name], row[f"{name}_interval"], "") for name in names]
        return [tables.escape(row["run"]), row["head"], str(row["epochs"]), *scores]

    rows = map(cells, comparison["rows"])
    return tables.latex_of(["Run", "Head", "Epochs"], rows, comparison["notes"])


FORMATS = {"comparison.html": _html, "comparison.csv": _csv, "comparison.tex": _latex}
