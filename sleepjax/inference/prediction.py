"""What the models predict for one night, with its statistics and its rows for export."""

import dataclasses
import datetime
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepjax.core.caveats import CAVEATS
from sleepjax.core.errors import warn
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import EPOCH_S, STAGES, UNSCORED, Breathing, Stage, stage_names
from sleepjax.core.origin import origins_of_header
from sleepjax.evaluation.periods.finding import find_periods
from sleepjax.evaluation.periods.period import NO_LIGHTS, Lights, Period
from sleepjax.evaluation.statistics import (
    Statistics,
    in_bed,
    night_statistics,
    signal_statistics,
)
from sleepjax.io.export import runs
from sleepjax.signal.quality import Flag

LOW_CONFIDENCE = 0.5
_PLOT_EPOCHS = 1500  # A plot has no room for more.
_LONE_FOR_MIN = 10
# For each class of the apnea head, the name and the kind of its events.
_EVENTS = {
    "event": ("Apnea", Breathing.APNEA),
    "hypopnea": ("Hypopnea", Breathing.HYPOPNEA),
    "obstructive": ("Obstructive apnea", Breathing.OBSTRUCTIVE),
    "central": ("Central apnea", Breathing.CENTRAL),
}


@functools.cache
def flag_text(bits: int, is_unsure: bool) -> str:
    names = [str(flag.name).lower() for flag in Flag(bits) & ~Flag.LARGE]
    return "+".join([*names, "low_confidence"] if is_unsure else names)


@dataclasses.dataclass(frozen=True, eq=False)
class NightPrediction:
    """One entry for every 30 s of the recording's span.

    Attributes:
        onsets_s: Each epoch's start, in seconds from the start of the recording.
        probabilities: For each head, [epochs, classes]; NaN where an epoch cannot be scored.
        classes: For each head, the names of its classes.
        channels: The channel that each input was taken from.
        notes: What must be said wherever the result is shown.
        quality: For each epoch, the bits that `flags` spells out.
        models: The models that scored it.
        start: The clock time at which the recording starts, if known.
        lights: When the lights were off, from which the periods in bed follow.
        date: On which the recording starts, if known.
        disputed: The epochs to which the models alone would give different stages.
        corrections: The stage that a person gave to an epoch, by the epoch's number.
    """

    onsets_s: np.ndarray
    probabilities: dict[str, np.ndarray]
    classes: dict[str, list[str]]
    channels: list[str]
    notes: list[str]
    quality: np.ndarray = dataclasses.field(repr=False)
    models: list[str] = dataclasses.field(default_factory=list)
    start: datetime.time | None = None
    lights: Lights = NO_LIGHTS
    date: datetime.date | None = None
    disputed: np.ndarray | None = dataclasses.field(default=None, repr=False)
    corrections: Mapping[int, int] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def stage_classes(self) -> tuple[str, ...]:
        return tuple(self.classes.get("stage", STAGES))

    @property
    def hypnogram(self) -> Hypnogram:
        """The stages, with the artefacts, the caveats and any runs of respiratory events."""
        spans = runs(self.onsets_s, names) if (names := _apnea_names(self)) else []
        return Hypnogram(
            "The prediction",
            self.stages,
            float(self.onsets_s[0]),
            tuple(Event(*span[:2], *_EVENTS[span.name]) for span in spans if span.name in _EVENTS),
            origins_of_header(self.start, self.date),
            breathing_scored="apnea" in self.probabilities,
            classes=self.stage_classes,
            corrected_epochs=len(self.corrections),
            artefacts_s=tuple(self.onsets_s[self.artefacts].tolist()),
            caveats=tuple(word for word, note in CAVEATS.items() if note in self.notes),
        )

    @property
    def stages(self) -> np.ndarray:
        """0-4 for W to REM, and -1 where unscorable. Fewer classes count from 0 too."""
        found = self.predicted("stage")
        stages = np.full(len(self.onsets_s), UNSCORED) if found is None else found
        stages[list(self.corrections)] = list(self.corrections.values())
        return stages

    @property
    def confidence(self) -> np.ndarray:
        """The probability of the predicted stage or, for a model without stages, apnea class."""
        return next(iter(self.probabilities.values())).max(-1)

    @property
    def flags(self) -> list[str]:
        """Missing, flat, clipped, partial, artefact, marked_bad, low_confidence; joined by "+"."""
        unsure = (self.confidence < LOW_CONFIDENCE).tolist()
        return list(map(flag_text, self.quality.tolist(), unsure))

    @property
    def periods(self) -> list[Period]:
        """The periods in bed. There is one, unless the recording has several nights or naps."""
        return find_periods(self._scored_epochs, self.lights)

    @property
    def statistics_by_period(self) -> list[Statistics]:
        """The statistics of each period in bed, in order."""
        hypnogram = self._scored_epochs
        if "stage" in self.probabilities:
            return [night_statistics(each.of(hypnogram), each.lights) for each in self.periods]
        return [signal_statistics(each.of(hypnogram)) for each in self.periods]

    @property
    def statistics(self) -> Statistics:
        """The AASM's report under `aasm_...`, then others; None where the night defines none.

        Of several periods in bed, it describes the one with the most sleep, and warns.
        """
        found = self.statistics_by_period
        main = max(found, key=lambda each: each.get("aasm_tst_min") or 0)
        if len(found) > 1:
            warn(
                f"The recording has {len(found)} periods in bed, and these are the statistics of "
                f"period {found.index(main) + 1}. Use `statistics_by_period` for all of them."
            )
        return main

    @property
    def _scored_epochs(self) -> Hypnogram:
        """The hypnogram. For a model without stages, wake marks the epochs that it has scored."""
        if "stage" in self.probabilities:
            return self.hypnogram
        scored = np.where(np.isnan(self.confidence), UNSCORED, Stage.W)
        return dataclasses.replace(self.hypnogram, stages=scored)

    @property
    def artefacts(self) -> np.ndarray:
        """A mask of the epochs that are artefact, unless a person has staged them."""
        flagged = (self.quality & Flag.ARTEFACT) > 0
        flagged[list(self.corrections)] = False
        return flagged

    def predicted(self, head: str) -> np.ndarray | None:
        if (values := self.probabilities.get(head)) is None:
            return None
        return np.where(np.isnan(values[:, 0]), UNSCORED, values.argmax(-1))


def thinned(by_epoch: np.ndarray) -> np.ndarray:
    """Evenly spread epochs, as many as a plot can show."""
    return by_epoch[:: -(-len(by_epoch) // _PLOT_EPOCHS)]


def reliability_notes(night: NightPrediction) -> list[str]:
    """Returns what a reader of the statistics must know about this night."""
    notes = []
    if night.artefacts.mean() >= 0.05:
        notes.append(
            f"{night.artefacts.mean():.0%} of the epochs hold noise, hum or drift in place of an "
            "EEG. They are flagged as artefact, and their stages mean little."
        )
    periods = list(zip(night.periods, night.statistics_by_period, strict=True))
    for number, (period, found) in enumerate(periods, 1):
        if (latency_min := found.get("aasm_rem_latency_min")) is None:
            continue
        if weakness := _weakness_of_rem_latency(night, period, latency_min):
            where = f" in period {number}" if len(periods) > 1 else ""
            notes.append(f"The REM latency of {latency_min:g} min{where} rests on {weakness}.")
    return notes


def with_lights(night: NightPrediction, lights: Lights) -> NightPrediction:
    """Returns the prediction with other periods in bed, and the notes that go with them."""
    outdated, changed = reliability_notes(night), dataclasses.replace(night, lights=lights)
    notes = [note for note in night.notes if note not in outdated]
    return dataclasses.replace(changed, notes=notes + reliability_notes(changed))


def _weakness_of_rem_latency(night: NightPrediction, period: Period, latency_min: float) -> str:
    trusted = in_bed(night.hypnogram, period.span_s or period.lights) & ~night.artefacts
    rem = np.flatnonzero((night.stages == night.stage_classes.index("REM")) & trusted)
    waits_min = (rem[1:2] - rem[:1]) * EPOCH_S / 60
    if not np.any(waits_min <= _LONE_FOR_MIN):
        without = f"{latency_min + waits_min[0]:g} min" if len(waits_min) else "undefined"
        return f"one lone epoch; without it, it is {without}"
    if all(night.confidence[i] < LOW_CONFIDENCE and i not in night.corrections for i in rem[:2]):
        return "epochs of low confidence"
    return ""


def _apnea_names(night: NightPrediction) -> list[str]:
    predicted = night.predicted("apnea")
    return [] if predicted is None else [(*night.classes["apnea"], "?")[i] for i in predicted]


def columns(night: NightPrediction) -> dict[str, Any]:
    count, classes = len(night.onsets_s), night.stage_classes
    stages = night.probabilities.get("stage", np.full((count, len(classes)), np.nan))
    table = {
        "onset": night.onsets_s,
        "duration": np.full(count, EPOCH_S),
        "stage": stage_names(night.stages, classes),
        "confidence": night.confidence,
        **{f"p_{name}": stages[:, i] for i, name in enumerate(classes)},
        "flag": night.flags,
    }
    if "apnea" in night.probabilities:
        values = night.probabilities["apnea"]
        table["apnea"] = _apnea_names(night)
        table |= {f"p_apnea_{name}": values[:, i] for i, name in enumerate(night.classes["apnea"])}
    if "transition" in night.probabilities:
        table["p_transition"] = night.probabilities["transition"][:, 1]
    return table


def probabilities_in(
    rows: Sequence[Mapping[str, str]], classes: Mapping[str, list[str]]
) -> dict[str, np.ndarray]:
    """The reverse of `columns`, for the rows of a CSV file."""

    def read(names: list[str]) -> np.ndarray:
        return np.array(
            [[row[f"p_{name}"] or np.nan for name in names] for row in rows], np.float32
        )

    found = {}
    for head, names in classes.items():
        if head == "transition":
            found[head] = np.hstack([1 - read([head]), read([head])])
        elif head in ("stage", "apnea"):
            found[head] = read(names if head == "stage" else [f"apnea_{name}" for name in names])
    return found
