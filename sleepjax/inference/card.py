"""A trained model in memory: its weights, and its card with all else about it."""

import dataclasses
import fnmatch
from typing import Any

from sleepjax import models
from sleepjax.core.settings import ModelSettings, Preprocessing, parse
from sleepjax.models.network import Network, Task
from sleepjax.models.variables import Variables
from sleepjax.signal.channels import Input


@dataclasses.dataclass(frozen=True)
class Lesson:
    """A dataset that a model has learned from. A subject that ends in * is a pattern."""

    data: str
    subjects: list[str]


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
        return self.signal.samples, len(self.inputs)

    def network(self) -> Network:
        return models.build_network(self.model, Task(self.signal.rate_hz, self.apnea_outputs))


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
