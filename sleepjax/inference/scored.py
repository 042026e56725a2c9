"""A scored recording."""

import dataclasses
import datetime
import functools
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.hypnogram import Event
from sleepjax.core.labels import EPOCH_S, STAGES, UNSCORED, Stage, stage_counts, stage_names
from sleepjax.evaluation import doubt
from sleepjax.evaluation.statistics import in_bed_statistics, sleep_statistics
from sleepjax.io.export import runs
from sleepjax.signal.quality import Flag

LOW_CONFIDENCE = 0.5
_PICTURE_EPOCHS = 1500  # A picture has no room for more.
_LONE_FOR_MIN = 10


@functools.cache
def _flag_text(bits: int, is_unsure: bool) -> str:
    names = [str(flag.name).lower() for flag in Flag(bits) & ~Flag.LARGE]
    return "+".join([*names, "low_confidence"] if is_unsure else names)


@dataclasses.dataclass(frozen=True, eq=False)
class ScoredNight:
    """One entry for every 30 s of the recording's span.

    Attributes:
        onsets_s: Each epoch's start, in seconds from the start of the recording.
        probabilities: For each head, [epochs, classes]; NaN where an epoch cannot be scored.
        classes: For each head, the names of its classes.
        channels: The channel that each input was taken from.
        notes: What must be said wherever the result is shown.
        models: The models that scored it.
    """

    onsets_s: np.ndarray
    probabilities: dict[str, np.ndarray]
    classes: dict[str, list[str]]
    channels: list[str]
    notes: list[str]
    _quality: np.ndarray = dataclasses.field(repr=False)
    models: list[str] = dataclasses.field(default_factory=list)
    _start: datetime.time | None = None
    _in_bed_s: tuple[float, float] | None = None

    def __repr__(self) -> str:
        counts = ", ".join(f"{name} {n}" for name, n in stage_counts(self.stages).items())
        what = f"{len(self.onsets_s)} epochs of {', '.join(self.channels)}"
        return "\n".join([f"<ScoredNight: {what}; {counts}>", *self.notes])

    @property
    def stages(self) -> np.ndarray:
        """0-4 for W, N1, N2, N3 and REM, and -1 where unscorable."""
        found = self._predicted("stage")
        return np.full(len(self.onsets_s), UNSCORED) if found is None else found

    @property
    def confidence(self) -> np.ndarray:
        """The probability of the predicted stage or, for a model without stages, apnea class."""
        return next(iter(self.probabilities.values())).max(-1)

    @property
    def flags(self) -> list[str]:
        """Missing, flat, clipped, partial, artefact, marked_bad, low_confidence; joined by "+"."""
        unsure = (self.confidence < LOW_CONFIDENCE).tolist()
        return list(map(_flag_text, self._quality.tolist(), unsure))

    @property
    def statistics(self) -> dict[str, float | None]:
        """Total sleep time, latencies and the like; None where the night does not define one."""
        stages = self._predicted("stage")
        found = {} if stages is None else self._of_stages(stages)
        return (
            found
            | sleep_statistics(None, self._predicted("apnea"))
            | {
                "artefact_min": float(self._artefacts.sum() * EPOCH_S / 60),
                "artefact_share": float(self._artefacts.mean()),
            }
        )

    @functools.cached_property
    def ranges(self) -> dict[str, tuple[float | None, float | None]]:
        """For each statistic of the stages, the 90 % range that the probabilities allow.

        It shows the model's own doubt, not its distance from a human scorer. An upper end of None
        means that the statistic may well be undefined.
        """
        if "stage" not in self.probabilities:
            return {}
        return doubt.ranges(self.probabilities["stage"], self.statistics, self._of_stages)

    @property
    def _artefacts(self) -> np.ndarray:
        return (self._quality & Flag.ARTEFACT) > 0

    def _of_stages(self, stages: np.ndarray) -> dict[str, float | None]:
        found = sleep_statistics(stages, None, self._artefacts)
        if self._in_bed_s:
            found |= in_bed_statistics(stages, self._artefacts, self.onsets_s, self._in_bed_s)
        return found

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with the columns of `<stem>.stages.csv`."""
        import pandas

        table = pandas.DataFrame(columns(self))
        table.attrs["notes"] = self.notes
        return table

    def to_annotations(self) -> Any:
        """`mne.Annotations`, one for each run of a stage or of epochs with events."""
        import mne

        return mne.Annotations(*zip(*(span[:3] for span in spans(self)), strict=True))

    def to_yasa(self) -> Any:
        """A `yasa.Hypnogram` with the probabilities. YASA must be installed."""
        import pandas

        if "stage" not in self.probabilities:
            raise SleepjaxError("This model predicts no stages, so there is no hypnogram.")
        try:
            import yasa
        except ImportError as error:
            raise SleepjaxError("to_yasa needs YASA. Install it: pip install yasa") from error
        names = np.array(["WAKE", *STAGES[1:], "UNS"])
        # YASA wants each row to sum to one, so an unscorable epoch is surely "UNS".
        known = np.nan_to_num(self.probabilities["stage"]).astype(float)
        chances = pandas.DataFrame(known, columns=names[:-1])
        if (unscored := self.stages == UNSCORED).any():
            chances["UNS"] = unscored.astype(float)
        return yasa.Hypnogram(names[self.stages].tolist(), scorer="sleepjax", proba=chances)

    def plot(self) -> Any:
        """Draws the hypnogram, the probabilities and the flags. Gives Matplotlib's figure."""
        from sleepjax.inference.picture import show_night

        return show_night(self)

    def _predicted(self, head: str) -> np.ndarray | None:
        if (values := self.probabilities.get(head)) is None:
            return None
        return np.where(np.isnan(values[:, 0]), UNSCORED, values.argmax(-1))


def thinned(by_epoch: np.ndarray) -> np.ndarray:
    """Evenly spread epochs, as many as a picture can show."""
    return by_epoch[:: -(-len(by_epoch) // _PICTURE_EPOCHS)]


def doubts(night: ScoredNight) -> list[str]:
    """What a reader of the statistics must know about this night."""
    notes, statistics = [], night.statistics
    if night._artefacts.mean() >= 0.05:
        notes.append(
            f"{night._artefacts.mean():.0%} of the epochs hold noise, hum or drift in place of an "
            "EEG. They are flagged as artefact, and their stages mean little."
        )
    rem = np.flatnonzero((night.stages == Stage.REM) & ~night._artefacts)
    waits_min = (rem[1:2] - rem[:1]) * EPOCH_S / 60
    if len(rem) and not np.any(waits_min <= _LONE_FOR_MIN):
        latency_min = statistics["rem_latency_min"] or 0
        without = f"{latency_min + waits_min[0]:g} min" if len(waits_min) else "undefined"
        notes.append(
            f"The REM latency of {latency_min:g} min rests on one lone epoch; without it, it is "
            f"{without}."
        )
    elif len(rem) and np.all(night.confidence[rem[:2]] < LOW_CONFIDENCE):
        notes.append(
            f"The REM latency of {statistics['rem_latency_min']:g} min rests on epochs of low "
            "confidence. See its range."
        )
    return notes


def _apnea_names(night: ScoredNight) -> list[str]:
    predicted = night._predicted("apnea")
    return [] if predicted is None else [(*night.classes["apnea"], "?")[i] for i in predicted]


def columns(night: ScoredNight) -> dict[str, Any]:
    count = len(night.onsets_s)
    stages = night.probabilities.get("stage", np.full((count, len(STAGES)), np.nan))
    table = {
        "onset": night.onsets_s,
        "duration": np.full(count, EPOCH_S),
        "stage": stage_names(night.stages),
        "confidence": night.confidence,
        **{f"p_{name}": stages[:, i] for i, name in enumerate(STAGES)},
        "flag": night.flags,
    }
    if "apnea" in night.probabilities:
        values = night.probabilities["apnea"]
        table["apnea"] = _apnea_names(night)
        table |= {f"p_apnea_{name}": values[:, i] for i, name in enumerate(night.classes["apnea"])}
    if "transition" in night.probabilities:
        table["p_transition"] = night.probabilities["transition"][:, 1]
    return table


def spans(night: ScoredNight) -> list[Event]:
    """Stages under their EDF+ standard texts, covering the whole night, then any events."""
    texts = [f"Sleep stage {'R' if name == 'REM' else name}" for name in stage_names(night.stages)]
    events = runs(night.onsets_s, names) if (names := _apnea_names(night)) else []
    titles = {"event": "Apnea", "hypopnea": "Hypopnea", "obstructive": "Obstructive apnea"}
    titles["central"] = "Central apnea"
    return runs(night.onsets_s, texts) + [
        e._replace(name=titles[e.name]) for e in events if e.name in titles
    ]
