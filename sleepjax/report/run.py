"""Renders the HTML reports of a training run, an evaluation and an adaptation."""

from typing import Any

from sleepjax.report import charts
from sleepjax.report.agreement import agreement_section
from sleepjax.report.page import render
from sleepjax.report.paper import paper_section


def run_report(results: dict[str, Any]) -> str:
    """Returns the HTML report of a run or an evaluation, given the contents of `results.json`."""
    classes, subjects = results["classes"], results["subjects"]
    pictures = {}
    for head, pooled in results["pooled"].items():
        kappas = [scores[head]["kappa"] for scores in subjects.values() if head in scores]
        pictures[head] = {
            "Confusion matrix": charts.confusion_chart(pooled["confusion"], classes[head]),
            "Reliability diagram": charts.reliability_chart(pooled["reliability"]),
            "Kappa by subject": charts.subjects_chart(kappas, pooled["kappa"]),
        }
    histories: dict[str, list[Any]] = {}
    for phase in (phase for fold in results["folds"] for phase in fold["phases"]):
        histories.setdefault(phase["name"], []).append(phase["history"])
    curves: dict[str, bytes] = {}
    for name, by_fold in histories.items():
        curves |= charts.learning_charts(name, by_fold)
    for phase in (phase for fold in results["folds"][:1] for phase in fold["phases"]):
        for name, pairs in phase.get("examples", {}).items():
            curves[f"Predicted against true {name}"] = charts.regression_chart(name, pairs)
    section = None
    if "agreement" in results:
        section = agreement_section(results["agreement"], classes["stage"])
    shown: dict[str, Any] = {"pictures": pictures, "curves": curves, "section": section}
    shown["comparison"] = paper_section(results) if results["paper"] else None
    return render("run.html", title=results["name"], **shown, **results)


def adaptation_report(summary: dict[str, Any]) -> str:
    """Returns the HTML report that compares a model before and after `sleepjax adapt` changed it.

    `summary` is the contents of `adapt.json`, which that command writes when it adapts a trained
    model to new recordings.
    """
    images = {
        when: charts.reliability_chart(summary[when]["reliability"]) for when in ("before", "after")
    }
    return render("adapt.html", title="Adaptation", charts=images, **summary)
