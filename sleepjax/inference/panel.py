"""The models that score a night together. Each counts equally, however many folds it has."""

import os
from collections.abc import Sequence

import numpy as np

from sleepjax import models
from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.core.files import PathLike
from sleepjax.core.recording import Recording
from sleepjax.datasets.dataset import RecordingInfo
from sleepjax.datasets.simulator import is_simulated
from sleepjax.inference.ensemble import Ensemble
from sleepjax.inference.published import WeightsUnavailable
from sleepjax.inference.scored import ScoredNight, doubts, thinned
from sleepjax.runtime.process import return_freed_memory
from sleepjax.signal.quality import UNUSABLE

Models = PathLike | Sequence[PathLike] | None
_SHORT_EPOCHS, _LONG_EPOCHS = 40, 5000


def mean_where_known(outputs: Sequence[np.ndarray]) -> np.ndarray:
    """A model that could not score an epoch has no say in it."""
    known = np.sum([~np.isnan(each) for each in outputs], axis=0)
    return (np.nansum(outputs, axis=0) / np.where(known, known, np.nan)).astype(np.float32)


class Panel:
    """Without names, it is the pretrained default."""

    def __init__(self, names: Models = None) -> None:
        listed = [names] if isinstance(names, str | os.PathLike) else list(names or ())
        self.members = [Ensemble(name) for name in listed] or _default_members()
        self.names = [member.name for member in self.members]
        # The outputs of one run's model keep their columns; any others say whose they are.
        self.is_one_run = len(listed) == 1 and not self.members[0].is_pretrained
        self.classes: dict[str, list[str]] = {}
        for member in self.members:
            for head, classes in member.card.classes.items():
                if self.classes.setdefault(head, classes) != classes:
                    raise SleepjaxError(
                        f"These models have different classes for {head}, so they cannot be "
                        "averaged. Name only one of them."
                    )

    @property
    def simulated(self) -> bool:
        return any(member.card.simulated for member in self.members)

    @property
    def notes(self) -> list[str]:
        notes = [] if self.is_one_run else [f"Scored by {' and '.join(self.names)}."]
        return list(dict.fromkeys(notes + [n for member in self.members for n in member.notes]))

    def marks(self, recording: str) -> list[str]:
        """The warnings among the notes, as words that fit a column or an EDF header."""
        marks = {
            "SIMULATED_model": self.simulated,
            "SIMULATED_night": is_simulated(recording),
            "LEAKY": any(member.card.leaky for member in self.members),
        }
        return [mark for mark, applies in marks.items() if applies]

    def has_seen(self, recordings: Sequence[RecordingInfo]) -> list[str]:
        saved = (model for member in self.members for model in member.models)
        return sorted({subject for model in saved for subject in model.has_seen(recordings)})

    def channels_for(self, member: Ensemble, channels: str) -> str:
        """Beside a model that reads more channels, one that reads fewer takes the first."""
        count, names = len(member.card.inputs), channels.split(",")
        others = (len(other.card.inputs) for other in self.members)
        if count and any(other in (0, len(names)) for other in others):
            return ",".join(names[:count])
        return channels

    def score(
        self,
        recording: Recording,
        channels: str = "",
        unit: str = "",
        offset_s: float = 0,
        in_bed_s: tuple[float, float] | None = None,
    ) -> tuple[ScoredNight, np.ndarray]:
        """The night, and some epochs of its first channel for a picture."""
        outputs, labels = [], []
        for number, member in enumerate(self.members):
            picks = member.pick(recording, self.channels_for(member, channels))
            epochs = member.preprocess(recording, picks, unit, offset_s)
            if len(epochs.flags) > _LONG_EPOCHS:
                return_freed_memory()
            outputs.append(member.predict(epochs.signals.__getitem__, epochs.usable))
            labels += [pick.label for pick in picks]
            if number == 0:
                onsets_s, flags, shown = (
                    epochs.onsets_s,
                    epochs.flags,
                    thinned(epochs.signals[..., 0]).copy(),
                )
            # Where the first model's channel is dead, another's may be alive.
            flags = np.where(((flags & UNUSABLE) > 0) & epochs.usable, epochs.flags, flags)
            del epochs  # Days of signal leave room for one model's epochs at a time.
        if 0 < (count := np.sum((flags & UNUSABLE) == 0)) < _SHORT_EPOCHS:
            warn(f"{recording.name} is short ({count} epochs), so its scores are less sure.")
        probabilities = {
            head: mean_where_known([each[head] for each in outputs if head in each])
            for head in self.classes
        }
        used = labels if len(self.members) == 1 else list(dict.fromkeys(labels))
        night = ScoredNight(
            onsets_s,
            probabilities,
            self.classes,
            used,
            self.notes,
            flags,
            self.names,
            recording.start,
            in_bed_s,
        )
        night.notes.extend(doubts(night))
        return night, shown


def _default_members() -> list[Ensemble]:
    members = []
    for name in models.PRETRAINED:
        try:
            members.append(Ensemble(name))
        except WeightsUnavailable as error:
            warn(f"Going on with {members[0].name} alone, which is less accurate. {error}")
    return members
