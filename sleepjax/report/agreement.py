"""Reports the agreement between a scorer and its reference, with tables and Bland-Altman plots."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sleepjax.evaluation.agreement import SCORES
from sleepjax.evaluation.statistics import AASM
from sleepjax.report.charts import Chart, confusion_chart
from sleepjax.report.figures import BLUE, RED, figure
from sleepjax.report.page import render
from sleepjax.report.table import csv_of_rows

_NOT_COMPARED = ("aasm_trt_min", "aasm_unscored_min", "aasm_w_min")
_COLUMNS = 4


def agreement_report(summary: dict[str, Any]) -> str:
    """Returns the HTML report of `sleepjax agreement`, given the contents of `agreement.json`."""
    classes, scorings = summary["classes"], summary["scorings"]
    sections = {name: agreement_section(each, classes) for name, each in scorings.items()}
    return render("agreement.html", title="Agreement", sections=sections, **summary)


def agreement_csv(summary: dict[str, Any]) -> str:
    """Formats the contents of `agreement.json` as CSV, with a row for each scorer and night."""
    rows = []
    for scorer, agreement in summary["scorings"].items():
        for name, night in agreement["nights"].items():
            row = {"scorer": scorer, "night": name}
            row |= {key: night[key] for key in ("subject", "epochs", *SCORES)}
            for label, scores in (night["classes"] | {"sleep": night["sleep"]}).items():
                row |= {f"{label}_{key}": value for key, value in scores.items()}
            for key in night["reference"]:
                row |= {f"{key}_{side}": night[side][key] for side in ("reference", "test")}
            rows.append(row)
    return csv_of_rows(rows)


def agreement_section(agreement: dict[str, Any], classes: Sequence[str]) -> dict[str, Any]:
    """Returns the values and charts that the template `agreement_section.html` shows.

    Args:
        agreement: The output of `evaluation.agreement.agreement_of`.
        classes: The names of the sleep stages.
    """
    limits = agreement["statistics"]
    keys = [key for key in AASM if key in limits and key not in _NOT_COMPARED]
    units = {"min": " (min)", "percent": " (%)"}
    labels = {key: AASM[key][0] + units.get(key.rpartition("_")[2], "") for key in keys}
    drawn = {key: label for key, label in labels.items() if limits[key]["nights"] > 1}
    return agreement | {
        "labels": labels,
        "latency_tests": _latency_tests(agreement["nights"]),
        "confusion": confusion_chart(agreement["pooled"]["confusion"], list(classes)),
        "plots": _bland_altman_plots(agreement, drawn) if drawn else None,
    }


def _latency_tests(nights: dict[str, Any]) -> dict[str, Any]:
    """Selects the results of the first nap of each multiple sleep latency test (MSLT).

    `nights` maps the name of each night or nap to its results, and so does the returned dictionary.
    The results of every nap include the statistics of its whole MSLT, so one nap is enough to
    report them.
    """
    firsts, next_test = {}, 0
    for number, (name, night) in enumerate(nights.items()):
        if number >= next_test and (naps := night["reference"].get("mslt_naps")):
            firsts[name], next_test = night, number + naps
    return firsts


def _bland_altman_plots(agreement: dict[str, Any], labels: dict[str, str]) -> Chart:
    """Returns a chart with a Bland-Altman plot for each sleep statistic in `labels`."""
    rows, nights = math.ceil(len(labels) / _COLUMNS), agreement["nights"].values()
    with figure(11, 0.4 + 2.1 * rows, layout=None) as drawn:
        margins = {"left": 0.07, "right": 0.99, "top": 1 - 0.15 / rows, "bottom": 0.26 / rows}
        drawn.subplots_adjust(**margins, hspace=0.4, wspace=0.25)
        for place, (key, label) in enumerate(labels.items(), 1):
            pairs = [[night[side].get(key) for side in ("reference", "test")] for night in nights]
            axes = drawn.add_subplot(rows, _COLUMNS, place)
            reference, test = np.array(pairs, float).T
            _draw_bland_altman(axes, reference, test, agreement["statistics"][key])
            axes.set_title(label, size=9)
        legend = "Reference value. Red: the bias."
        if any(agreement["statistics"][key]["upper"] is not None for key in labels):
            legend += " Dashed: the limits of agreement. Shaded: 95 % confidence intervals."
        drawn.supxlabel(legend, size=9)
        drawn.supylabel("Test minus reference", size=9)
        return Chart(drawn)


def _draw_bland_altman(
    axes: Axes, reference: np.ndarray, test: np.ndarray, limits: dict[str, Any]
) -> None:
    """Draws one Bland-Altman plot: each night's difference, the bias and the limits of agreement.

    `limits` is the output of `bland_altman` for these values.
    """
    paired = reference[np.isfinite(reference + test)]
    ends = np.array([paired.min(), paired.max()])
    intercept, slope = limits["bias_line"] or (limits["bias"], 0)
    bias = intercept + slope * ends
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.plot(reference, test - reference, "o", color=BLUE, markersize=3, zorder=3)
    axes.plot(ends, bias, color=RED, linewidth=1.2)
    if limits["upper"] is None:
        return
    intercept, slope = limits["half_width_line"] or (limits["upper"] - limits["bias"], 0)
    half_width = (intercept + slope * ends).clip(0)
    for sign in (-1, 1):
        axes.plot(ends, bias + sign * half_width, "--", color="0.35", linewidth=0.9)
    # The confidence intervals apply to a constant bias and constant limits, not to sloping lines.
    shaded = {} if limits["bias_line"] else {"bias_interval": RED}
    if not limits["half_width_line"]:
        shaded |= {"lower_interval": "0.35", "upper_interval": "0.35"}
    for name, colour in shaded.items():
        if limits[name]:
            axes.fill_between(ends, *limits[name], color=colour, alpha=0.12, linewidth=0)
