"""What the models predict for one night, with its statistics and its rows for export."""

import dataclasses
import datetime
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, STAGES, UNSCORED, stage_names
from sleepjax.core.origin import origins_of_header
from sleepjax.evaluation import uncertainty
from sleepjax.evaluation.statistics import Statistics, event_share, in_bed, night_statistics
from sleepjax.io.export import runs
from sleepjax.signal.quality import Flag

LOW_CONFIDENCE = 0.5
_PLOT_EPOCHS = 1500  # A plot has no room for more.
_LONE_FOR_MIN = 10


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
        in_bed_s: Lights off and on, if known.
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
    in_bed_s: tuple[float, float] | None = None
    date: datetime.date | None = None
    disputed: np.ndarray | None = dataclasses.field(default=None, repr=False)
    corrections: Mapping[int, int] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def stage_classes(self) -> tuple[str, ...]:
        return tuple(self.classes.get("stage", STAGES))

    @property
    def hypnogram(self) -> Hypnogram:
        """With any respiratory events, as runs of epochs."""
        titles = {"event": "Apnea", "hypopnea": "Hypopnea", "obstructive": "Obstructive apnea"}
        titles["central"] = "Central apnea"
        events = runs(self.onsets_s, names) if (names := _apnea_names(self)) else []
        return Hypnogram(
            "The prediction",
            self.stages,
            float(self.onsets_s[0]),
            tuple(e._replace(name=titles[e.name]) for e in events if e.name in titles),
            origins_of_header(self.start, self.date),
            classes=self.stage_classes,
            artefacts_s=tuple(self.onsets_s[self.artefacts].tolist()),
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
    def statistics(self) -> Statistics:
        """The AASM's report under `aasm_...`, then others; None where the night defines none."""
        found: Statistics = {}
        if "stage" in self.probabilities:
            found |= night_statistics(self.hypnogram, self.in_bed_s)
        if (apnea := self.predicted("apnea")) is not None:
            found |= event_share(apnea)
        found["artefact_min"] = float(self.artefacts.sum() * EPOCH_S / 60)
        return found | {"artefact_share": float(self.artefacts.mean())}

    @functools.cached_property
    def ranges(self) -> dict[str, tuple[float | None, float | None]]:
        """For each statistic of the stages, the middle 90 % of hypnograms that are drawn by chance.

        These are no confidence intervals, and often miss a human scorer's value. An upper end of
        None means that the statistic may well be undefined.
        """
        if "stage" not in self.probabilities:
            return {}
        hypnogram = self.hypnogram

        def measure(stages: np.ndarray) -> Statistics:
            drawn = dataclasses.replace(hypnogram, stages=stages)
            return night_statistics(drawn, self.in_bed_s)

        return uncertainty.ranges(self.probabilities["stage"], self.statistics, measure)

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
    """What a reader of the statistics must know about this night."""
    notes, statistics = [], night.statistics
    if night.artefacts.mean() >= 0.05:
        notes.append(
            f"{night.artefacts.mean():.0%} of the epochs hold noise, hum or drift in place of an "
            "EEG. They are flagged as artefact, and their stages mean little."
        )
    if "aasm_rem_latency_min" not in statistics:
        return notes
    trusted = in_bed(night.hypnogram, night.in_bed_s) & ~night.artefacts
    rem = np.flatnonzero((night.stages == night.stage_classes.index("REM")) & trusted)
    waits_min = (rem[1:2] - rem[:1]) * EPOCH_S / 60
    if len(rem) and not np.any(waits_min <= _LONE_FOR_MIN):
        latency_min = statistics["aasm_rem_latency_min"] or 0
        without = f"{latency_min + waits_min[0]:g} min" if len(waits_min) else "undefined"
        notes.append(
            f"The REM latency of {latency_min:g} min rests on one lone epoch; without it, it is "
            f"{without}."
        )
    elif len(rem) and np.all(night.confidence[rem[:2]] < LOW_CONFIDENCE):
        notes.append(
            f"The REM latency of {statistics['aasm_rem_latency_min']:g} min rests on epochs of low "
            "confidence."
        )
    return notes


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
