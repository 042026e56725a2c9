"""Renders the pages and the figures of a training run, an evaluation and an adaptation."""

from typing import Any

from sleepjax.report import charts
from sleepjax.report.agreement import agreement_section
from sleepjax.report.page import Report, render
from sleepjax.report.paper import paper_section


def run_report(results: dict[str, Any]) -> Report:
    """Returns the report of a run or an evaluation, given the contents of `results.json`."""
    pictures = {head: _test_charts(results, head) for head in results["pooled"]}
    curves = _training_charts(results["folds"])
    figures: dict[str, charts.Chart | None] = {
        f"{head} {name}": chart for head in pictures for name, chart in pictures[head].items()
    }
    section = None
    if "agreement" in results:
        section = agreement_section(results["agreement"], results["classes"]["stage"])
        figures["Bland-Altman"] = section["plots"]
    panel = None
    if "scorers" in results:
        scorings = results["scorers"]["scorings"]
        panel = agreement_section(scorings["model"], results["classes"]["stage"])
        figures["Scorers kappa by night"] = panel["by_night"] = charts.scorers_chart(scorings)
        figures["Consensus confusion matrix"] = panel["confusion"]
        figures["Consensus Bland-Altman"] = panel["plots"]
    shown: dict[str, Any] = {"pictures": pictures, "curves": curves}
    shown |= {"section": section, "panel": panel}
    shown["custom"] = {name: name for name in results.get("custom_metrics", ())}
    shown["comparison"] = paper_section(results) if results["paper"] else None
    page = render("run.html", title=results["name"], **shown, **results)
    return Report(page, charts.pdfs(figures | curves, results))


def _test_charts(results: dict[str, Any], head: str) -> dict[str, charts.Chart]:
    """Returns the charts of one head's test scores, by their description."""
    pooled = results["pooled"][head]
    kappas = [scores[head]["kappa"] for scores in results["subjects"].values() if head in scores]
    return {
        "Confusion matrix": charts.confusion_chart(pooled["confusion"], results["classes"][head]),
        "Reliability diagram": charts.reliability_chart(pooled["reliability"]),
        "Kappa by subject": charts.subjects_chart(kappas, pooled["kappa"]),
    }


def _training_charts(folds: list[dict[str, Any]]) -> dict[str, charts.Chart]:
    """Returns the charts of every phase of training, by their description."""
    histories: dict[str, list[Any]] = {}
    for phase in (phase for fold in folds for phase in fold["phases"]):
        histories.setdefault(phase["name"], []).append(phase["history"])
    curves: dict[str, charts.Chart] = {}
    for name, by_fold in histories.items():
        curves |= charts.learning_charts(name, by_fold)
    for phase in (phase for fold in folds[:1] for phase in fold["phases"]):
        for name, pairs in phase.get("examples", {}).items():
            curves[f"Predicted against true {name}"] = charts.regression_chart(name, pairs)
    return curves


def adaptation_report(summary: dict[str, Any]) -> Report:
    """Returns the report that compares a model before and after `sleepjax adapt` changed it.

    `summary` is the contents of `adapt.json`, which that command writes when it adapts a trained
    model to new recordings.
    """
    images = {
        when: charts.reliability_chart(summary[when]["reliability"]) for when in ("before", "after")
    }
    page = render("adapt.html", title="Adaptation", charts=images, **summary)
    figures = {f"Reliability {when}": chart for when, chart in images.items()}
    return Report(page, charts.pdfs(figures, summary))
