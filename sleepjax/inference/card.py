"""Defines a trained model in memory: its weights, and a model card with its metadata."""

import dataclasses
import fnmatch
from collections.abc import Sequence
from typing import Any

from sleepjax import models
from sleepjax.core import migration
from sleepjax.core.labels import STAGES
from sleepjax.core.settings import ModelSettings, Preprocessing
from sleepjax.core.settings.parsing import parse
from sleepjax.datasets.dataset import RecordingInfo
from sleepjax.datasets.finding.names import person_of
from sleepjax.models.network import Network, Task
from sleepjax.models.variables import Variables
from sleepjax.signal.channels import Input
from sleepjax.signal.digest import KnownSignals

UNKNOWN_SUBJECTS = "The model's training subjects are unknown, so a leak cannot be ruled out."


@dataclasses.dataclass(frozen=True)
class TrainingSet:
    """A dataset on which a model was trained, stored so that data leakage can be detected.

    Attributes:
        data: The name of the dataset.
        subjects: The names of the subjects. A name that ends in * is a pattern.
        digests: Hashes of the signals, which identify a recording even under another name.
        subjects_known: False if the weights were saved without a list of subjects.
    """

    data: str
    subjects: list[str]
    digests: list[str] = dataclasses.field(default_factory=list)
    subjects_known: bool = True


@dataclasses.dataclass(frozen=True)
class Card:
    """The metadata of a trained model, as its `model.json` stores it.

    A *head* is one output of the model: "stage", "apnea" or "transition".

    Attributes:
        model: The name and the options of the architecture.
        signal: The preprocessing that was used in training.
        inputs: The channel of each input. It is empty if the model reads any number of channels.
        classes: The class names of each head that was trained.
        apnea_outputs: The number of outputs of the apnea head.
        temperatures: The calibration temperature of each head. It is empty without validation.
        trained_on: The datasets on which the model was trained, the most recent last.
        simulated: Whether all training data was simulated.
        leaky: Whether the model comes from a run whose scores are inflated by a leak.
        registered_by: The module that has to be imported for a custom model.
        source: The digest of a custom model's code.
        raw_arrays: Whether the model was trained on arrays without preprocessing them.
        losses: The name of the loss in each phase of training, such as pretraining, if known.
        stage_classes: The number of sleep stages that the network predicts.
        adapted_from: The pretrained model from which `adapt` started. Its caveats still apply.
        unchecked_heads: The heads that had no labels in fine-tuning, although their input changed.
        corrects_for_mix: Whether scoring corrects the normalisation of the spectrum for the
            recording's proportions of sleep stages, as the module `stage_mix` describes.
    """

    model: ModelSettings
    signal: Preprocessing
    inputs: tuple[Input, ...]
    classes: dict[str, list[str]]
    apnea_outputs: int
    temperatures: dict[str, float]
    trained_on: tuple[TrainingSet, ...]
    simulated: bool
    leaky: bool
    registered_by: str = ""
    source: str = ""
    raw_arrays: bool = False
    losses: dict[str, str] = dataclasses.field(default_factory=dict)
    stage_classes: int = len(STAGES)
    adapted_from: str = ""
    unchecked_heads: tuple[str, ...] = ()
    corrects_for_mix: bool = False

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Card":
        """Creates a model's metadata from the contents of its `model.json`."""
        stored = migration.upgrade_model_card(stored)
        names = [field.name for field in dataclasses.fields(cls)]
        fields = {name: stored[name] for name in names if name in stored}
        fields["model"] = ModelSettings.of(stored["model"])
        fields["signal"] = parse(Preprocessing, stored["signal"], "signal.")
        fields["inputs"] = tuple(Input(**given) for given in stored["inputs"])
        fields["trained_on"] = tuple(
            TrainingSet(**training_set) for training_set in stored["trained_on"]
        )
        fields["unchecked_heads"] = tuple(stored.get("unchecked_heads", ()))
        return cls(**fields)

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"model": self.model.fields()}

    @property
    def knows_its_subjects(self) -> bool:
        """Whether the subjects are known for every dataset on which the model was trained."""
        return all(training_set.subjects_known for training_set in self.trained_on)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one preprocessed epoch: (samples, channels)."""
        return self.signal.shape(len(self.inputs))

    def network(self) -> Network:
        """Builds the Flax module that this model metadata describes, without its weights."""
        signal = self.signal
        task = Task(signal.rate_hz, self.apnea_outputs, signal.beat_intervals, self.stage_classes)
        return models.build_network(self.model, task)


@dataclasses.dataclass(frozen=True)
class SavedModel:
    """A trained model: its metadata, its weights and, if it is pretrained, its display name."""

    card: Card
    variables: Variables
    title: str = ""

    def knows(self, subjects: list[str]) -> list[str]:
        """Returns those of the `subjects` on which the model was trained or pretrained.

        Only the names of the subjects are compared, and not their signals.
        """
        seen = {
            name.casefold()
            for training_set in self.card.trained_on
            for name in training_set.subjects
        }
        # Another visit of a person may have another name, such as ann_night2 for ann_night1.
        people = {person_of(name) for name in seen if not name.endswith("*")} - {""}
        patterns = [name for name in seen if name.endswith("*")]
        # A pattern for one visit of a cohort, such as shhs2-*, covers its people at every visit.
        cohorts = tuple(f"{person_of(name)}_" for name in patterns if name.endswith("-*"))

        def is_known(name: str) -> bool:
            is_matched = any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)
            person = person_of(name)
            return name in seen or person in people or is_matched or person.startswith(cohorts)

        return [subject for subject in subjects if is_known(subject.casefold())]

    def has_seen(self, recordings: Sequence[RecordingInfo]) -> list[str]:
        """Returns the subjects of the given recordings on which the model was trained.

        A subject is recognised by name, or by a hash of a recording's signal.
        """
        in_training = set(self.knows([recording.subject_in_cohort for recording in recordings]))
        digests = (digest for dataset in self.card.trained_on for digest in dataset.digests)
        known = KnownSignals(dict.fromkeys(digests, ""))
        by_name = {r.subject for r in recordings if r.subject_in_cohort in in_training}
        by_signal = {r.subject for r in recordings if known.owners_of(r.digests)}
        return sorted(by_name | by_signal)
