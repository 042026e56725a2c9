"""Sets a run's scores beside its paper's, as text for the HTML report and for the terminal."""

import json
from typing import Any, NamedTuple

from sleepjax.core.errors import plural
from sleepjax.report.numbers import number, over_folds

# For each score in `config.paper`: its title, and the name of our score to show beside it.
_SCORES = {
    "accuracy": ("accuracy", "accuracy"),
    "macro_f1": ("macro F1", "macro_f1"),
    "f1": ("F1 (macro F1 here)", "macro_f1"),
    "kappa": ("κ", "kappa"),
    "n1_recall": ("N1 recall", "recall"),
}


class PaperSection(NamedTuple):
    """The comparison of a run with a paper. The first row of each table has the column titles.

    Attributes:
        about: Sentences on where the paper's scores come from.
        scores: The table of the paper's scores and the run's.
        verdict: A sentence that states in how many settings the run differs from the paper's.
        differences: The table of those settings. It is empty if there are none.
    """

    about: str
    scores: list[list[str]]
    verdict: str
    differences: list[list[str]]


def paper_section(results: dict[str, Any]) -> PaperSection:
    """Formats the comparison with the paper, given a `results.json` whose `paper` is set."""
    paper = results["paper"]
    about, column = "The paper's scores are quoted, and were not measured here.", "The paper's"
    if paper.get("stand_in"):
        about += " They are from another cohort, so they are not comparable with this run's."
        column += ", on another cohort"
    if any(each["field"] == "data.classes" for each in paper["differences"]):
        about += " They are for five stages, so they are not comparable with this run's."
        column += ", in five stages"
    rows = [["Score", column, "This run, pooled", "This run, mean ± SD"]]
    for head, published in (("stage", paper), ("apnea", paper.get("apnea", {}))):
        for key, (title, name) in _SCORES.items():
            if key in published:
                ours = _our_scores(results, head, name)
                rows.append([f"{head.capitalize()} {title}", f"{published[key]:g}", *ours])

    config, listed = paper["config"], paper["differences"]
    differences = [[each["field"], _value(each["paper"]), _value(each["here"])] for each in listed]
    verdict = f"This run differs from {config} in {plural(len(listed), 'setting')}"
    return PaperSection(
        about=f"{about} {paper.get('note', '')}".strip(),
        scores=rows,
        verdict=verdict if listed else f"This run differs from {config} in no setting.",
        differences=[["Setting", config, "This run"], *differences] if listed else [],
    )


def _our_scores(results: dict[str, Any], head: str, name: str) -> list[str]:
    """Formats a head's pooled score, and its mean over the folds. A recall is that of N1."""
    classes = results["classes"].get(head, ())
    if head not in results["pooled"] or (name == "recall" and "N1" not in classes):
        return [number(None)] * 2
    pooled, spread = results["pooled"][head][name], results["across_folds"][head][name]
    if name == "recall":
        pooled, spread = pooled[classes.index("N1")], spread[classes.index("N1")]
    return [number(pooled), over_folds(spread)]


def _value(value: Any) -> str:
    """Formats the value of a config field as it would be typed on the command line."""
    if isinstance(value, list):
        return ",".join(map(_value, value))
    if isinstance(value, float):
        return f"{value:g}"
    return value if value and isinstance(value, str) else json.dumps(value)
