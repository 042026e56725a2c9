"""The statistics file and the exports of one night, whoever scored it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from sleepjax.core.files import FORMAT, readable
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.origin import clock_text
from sleepjax.datasets.subject_table import Row
from sleepjax.evaluation import lights, statistics
from sleepjax.io.hypnogram_exports import EXPORTS, Files

Summary = dict[str, Any]


def whose(recording: str, night: str, subject: str, row: Row) -> Summary:
    """Returns the part of a summary that identifies the night and its subject."""
    return {
        "format": FORMAT,
        "recording": readable(recording),
        "night": night,
        "subject": row.subject or subject,
        "group": row.group,
        "covariates": row.covariates,
    }


def measured(
    hypnogram: Hypnogram, in_bed_s: statistics.InBed, found: statistics.Statistics
) -> Summary:
    """Returns the part of a summary with the lights, the statistics and the transitions."""
    off_s, on_s = (None if each is None else float(each) for each in in_bed_s or (None, None))
    return {
        "lights_off": None if off_s is None else clock_text(hypnogram.start, off_s),
        "lights_on": None if on_s is None else clock_text(hypnogram.start, on_s),
        "lights_off_s": off_s,
        "lights_on_s": on_s,
        "lights_known": None not in (off_s, on_s),
        **found,
        "corrected_epochs": hypnogram.corrected_epochs,
        "classes": list(hypnogram.classes),
        "transitions": statistics.transitions(hypnogram, in_bed_s),
    }


def corrections_notes(hypnogram: Hypnogram) -> list[str]:
    if not (count := hypnogram.corrected_epochs):
        return []
    return [f"A person has corrected the model's stages in {count} epoch{'s' * (count != 1)}."]


def exported(
    stem: str,
    hypnogram: Hypnogram,
    in_bed_s: statistics.InBed,
    formats: Sequence[str],
    caveats: Sequence[str] = (),
) -> Files:
    """Returns the exports of a hypnogram, with the lights that its statistics are based on."""
    events = [event for event in hypnogram.events if not lights.is_lights(event.name)]
    for moment_s, state in zip(in_bed_s or (), ("off", "on"), strict=False):
        if moment_s is not None:
            events.append(Event(moment_s, 0, f"Lights {state}"))
    whole = dataclasses.replace(hypnogram, events=tuple(events))
    return {k: v for name in formats for k, v in EXPORTS[name](stem, whole, caveats).items()}
