"""The report of one night, scored by models or by anyone."""

import collections
import posixpath
from collections.abc import Sequence
from typing import Any

from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import stage_names
from sleepjax.evaluation.statistics import AASM, OTHERS
from sleepjax.inference.prediction import NightPrediction
from sleepjax.io.export import runs
from sleepjax.report.agreement import agreement_section
from sleepjax.report.page import render


def night_report(
    hypnogram: Hypnogram,
    summary: dict[str, Any],
    picture: bytes,
    night: NightPrediction | None = None,
    review: Sequence[dict[str, Any]] = (),
    reference: Hypnogram | None = None,
) -> str:
    section, theirs, disputes = None, {}, []
    if reference:
        section = agreement_section(summary["agreement"], hypnogram.classes)
        (theirs,) = (own["reference"] for own in summary["agreement"]["nights"].values())
        names = (stage_names(each.stages, each.classes) for each in (reference, hypnogram))
        pairs = zip(*names, strict=True)
        differing = [f"{a} {b}" if a != b and "?" not in (a, b) else "" for a, b in pairs]
        disputes = [span for span in runs(hypnogram.onsets_s, differing) if span.name]
    flags = (part for flag in (night.flags if night else ()) for part in flag.split("+"))
    return render(
        "night.html",
        title=posixpath.join(posixpath.dirname(summary["night"]), summary["recording"]),
        # The subtitle names the models.
        notes=[note for note in summary["notes"] if not note.startswith("Scored by ")],
        summary=summary,
        classes=hypnogram.classes,
        picture=picture,
        aasm=AASM,
        others=OTHERS,
        theirs=theirs,
        flags=collections.Counter(filter(None, flags)),
        review=review,
        section=section,
        disputes=disputes,
    )
