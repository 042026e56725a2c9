"""A sweep's table as HTML, CSV and LaTeX."""

from typing import Any

from sleepjax.evaluation.metrics import HEADLINE
from sleepjax.report import charts, tables
from sleepjax.report.numbers import estimate, spread
from sleepjax.report.page import render


def _html(table: dict[str, Any]) -> str:
    curves = charts.validation_chart({each["point"]: each["curve"] for each in table["details"]})
    return render("sweep.html", title="Sweep", curves=curves, **table)


def _csv(table: dict[str, Any]) -> str:
    return tables.csv_of(table["rows"])


def _latex(table: dict[str, Any]) -> str:
    def cells(row: dict[str, Any]) -> list[str]:
        status = "" if row["status"] == "done" else f" ({row['status']})"
        scores = [spread(row[name], row[f"{name}_sd"], "", r"$\pm$") for name in HEADLINE]
        change = estimate(row["kappa_difference"], row["kappa_difference_interval"], "")
        return [
            tables.escape(row["point"] + status),
            row["head"],
            str(row["seeds"]),
            *scores,
            change,
        ]

    return tables.latex_of(["Point", "Head", "Seeds"], map(cells, table["rows"]), table["notes"])


FORMATS = {"sweep.html": _html, "sweep.csv": _csv, "sweep.tex": _latex}
