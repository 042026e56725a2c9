"""A trained model in memory: its weights, and its card with all else about it."""

import dataclasses
import fnmatch
from collections.abc import Sequence
from typing import Any

from sleepjax import models
from sleepjax.core.settings import ModelSettings, Preprocessing, parse
from sleepjax.datasets.dataset import RecordingInfo
from sleepjax.models.network import Network, Task
from sleepjax.models.variables import Variables
from sleepjax.signal.channels import Input


@dataclasses.dataclass(frozen=True)
class Lesson:
    """A dataset that a model has learned from. A subject that ends in * is a pattern."""

    data: str
    subjects: list[str]
    digests: list[str] = dataclasses.field(default_factory=list)  # Of its recordings' signals.


@dataclasses.dataclass(frozen=True)
class Card:
    """Everything about a trained model but its weights."""

    model: ModelSettings
    signal: Preprocessing
    inputs: tuple[Input, ...]  # Empty for a model that reads every channel that shows sleep.
    classes: dict[str, list[str]]  # Of each head that was trained.
    apnea_outputs: int
    temperatures: dict[str, float]  # Empty if there was no validation.
    trained_on: tuple[Lesson, ...]  # The newest last.
    simulated: bool  # No real recording took part.
    leaky: bool
    registered_by: str = ""  # For a user's own model, the module to import.
    source: str = ""  # For a user's own model, the digest of its code.

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Card":
        names = [field.name for field in dataclasses.fields(cls)]
        fields = {name: stored[name] for name in names if name in stored}
        fields["model"] = ModelSettings.of(stored["model"])
        fields["signal"] = parse(Preprocessing, stored["signal"], "signal.")
        fields["inputs"] = tuple(Input(**given) for given in stored["inputs"])
        fields["trained_on"] = tuple(Lesson(**lesson) for lesson in stored["trained_on"])
        return cls(**fields)

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"model": self.model.fields()}

    @property
    def shape(self) -> tuple[int, int]:
        """Of one epoch."""
        return self.signal.shape(len(self.inputs))

    def network(self) -> Network:
        task = Task(self.signal.rate_hz, self.apnea_outputs, self.signal.beat_intervals)
        return models.build_network(self.model, task)


@dataclasses.dataclass(frozen=True)
class SavedModel:
    card: Card
    variables: Variables
    title: str = ""  # Of a pretrained model.

    def knows(self, subjects: list[str]) -> list[str]:
        """Those of the subjects that this model, or one that it started from, has learned from."""
        seen = {name.casefold() for lesson in self.card.trained_on for name in lesson.subjects}
        patterns = [name for name in seen if name.endswith("*")]

        def is_known(name: str) -> bool:
            return name in seen or any(fnmatch.fnmatchcase(name, each) for each in patterns)

        return [subject for subject in subjects if is_known(subject.casefold())]

    def knows_signal(self, digests: Sequence[str]) -> bool:
        """Whether it has learned from a recording with any of these, under whatever name."""
        return any(set(lesson.digests).intersection(digests) for lesson in self.card.trained_on)

    def has_seen(self, recordings: Sequence[RecordingInfo]) -> list[str]:
        """The subjects that it knows, by their name or by the signal of one of these recordings."""
        named = self.knows([recording.subject for recording in recordings])
        return sorted({*named, *(r.subject for r in recordings if self.knows_signal(r.digests))})
