"""The report of one scored night."""

import collections
from typing import Any

import numpy as np

from sleepjax.core.labels import STAGES, stage_names
from sleepjax.evaluation.statistics import DEFINITIONS
from sleepjax.inference.picture import night_picture
from sleepjax.inference.scored import ScoredNight
from sleepjax.io.export import runs
from sleepjax.report.charts import confusion_chart
from sleepjax.report.page import render


def night_report(
    night: ScoredNight,
    signal: np.ndarray,
    summary: dict[str, Any],
    truth: np.ndarray | None,
) -> str:
    """`signal` is some epochs of the first input, as [epochs, samples]."""
    disputes = []
    if truth is not None:
        pairs = zip(stage_names(truth), stage_names(night.stages), strict=True)
        names = [f"{a} {b}" if a != b and "?" not in (a, b) else "" for a, b in pairs]
        disputes = [span for span in runs(night.onsets_s, names) if span.name]
    agreement = summary.get("agreement")
    return render(
        "night.html",
        title=summary["recording"],
        notes=summary["notes"],
        models=night.models,
        channels=night.channels,
        picture=night_picture(night, signal, truth),
        statistics=[(name, value, *DEFINITIONS[name]) for name, value in night.statistics.items()],
        ranges=night.ranges,
        flags=collections.Counter(part for flag in night.flags for part in flag.split("+") if part),
        agreement=agreement,
        confusion=agreement and confusion_chart(agreement["confusion"], list(STAGES)),
        disputes=disputes,
    )
