"""Everything that the folds of a run share: the dataset, the training phases and the model."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepjax import models
from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.settings import Settings
from sleepjax.datasets.dataset import DatasetInfo
from sleepjax.datasets.folds import Split, count_folds, leak_of, split_fold
from sleepjax.datasets.pooling import Loader, load_pooled
from sleepjax.datasets.selection import takes_raw_arrays
from sleepjax.experiment import finetune, predictions
from sleepjax.experiment.provenance.device_parts import device_parts
from sleepjax.experiment.provenance.host_parts import data_parts, host_parts
from sleepjax.experiment.provenance.parts import Part
from sleepjax.experiment.workdir import Identity
from sleepjax.inference.card import UNKNOWN_SUBJECTS, Card
from sleepjax.inference.saved_model import checksum, load_one
from sleepjax.models.variables import (
    Variables,
    abstract_variables,
    count_parameters,
    shapes_by_name,
)
from sleepjax.runtime.devices import Devices
from sleepjax.training.data.in_memory import kept_bytes
from sleepjax.training.data.sources import load_phase_data
from sleepjax.training.losses import custom_losses
from sleepjax.training.phase import set_up_phases


class Run:
    """A cross-validation experiment with its data loaded, ready to train any of its folds.

    Args:
        settings: The run's settings.
        load: Loads a dataset. It may return dummy data, to time training before a download.
        folds: The numbers of the folds to run, or None for all.
        devices: The devices to train on, by default all.

    Attributes:
        dataset: The epochs of all cohorts.
        folds: The numbers of the folds to run.
        fold_count: The total number of folds.
        phases: The phases of training in order: any pretraining, and then the main training.
        card: The metadata to save with the model, without the details that training adds.
        classes: The class names of each output head that is trained, such as "stage".
    """

    def __init__(
        self,
        settings: Settings,
        load: Loader,
        folds: Sequence[int] | None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        self.settings = settings
        self.init_model = load_one(settings.init_from) if settings.init_from else None
        self.init_weights: Variables | None = None
        self._data = settings.data
        if self.init_model and not self.init_model.card.raw_arrays:
            self._data = dataclasses.replace(settings.data, preprocess_arrays=True)
        self.dataset = dataset = load_pooled(load, self._data, settings.signal)
        self.fold_count = count_folds(dataset, settings.cv)
        self.folds = _requested_folds(folds, self.fold_count)
        self.card = self._untrained_card()

        network = self.card.network()
        data = load_phase_data(settings, dataset, lambda data: load(data, settings.signal))
        self.phases = set_up_phases(
            network, settings, data, Devices(devices, settings.deterministic)
        )
        self._last_phase = self.phases[-1]
        self._shapes = self._last_phase.shapes[0]
        if settings.train.branch:
            self._shapes = abstract_variables(network, dataset.shape)[0]
        self.classes = {head: dataset.info.classes_of(head) for head in self._last_phase.heads}

    @property
    def parameters(self) -> int:
        """Returns the number of parameters in the model."""
        return count_parameters(self._shapes)

    @functools.cached_property
    def identity(self) -> Identity:
        """Returns checksums and summaries of the run's data, network and code.

        A stored run can be resumed only if these match the ones that it stored when it began.
        """
        return Identity(
            fingerprint=self.dataset.info.fingerprint,
            signals={each.name: each.checksum for each in self.dataset.recordings},
            shapes=shapes_by_name(self._shapes),
            registered_by=self.card.registered_by,
            parts=self.input_parts | self.code_parts,
            source=self.card.source,
            losses=custom_losses(self.settings),
        )

    @functools.cached_property
    def input_parts(self) -> dict[str, Part]:
        """Returns summaries of the run's data and pretrained weights, to detect changes to them.

        The keys are phrases for error messages, such as "the labels".
        """
        parts = data_parts(self.phases)
        if self.init_model:
            parts["the weights at init_from"] = Part(checksum(self.init_model))
        return parts

    @functools.cached_property
    def code_parts(self) -> dict[str, Part]:
        """Returns summaries of what the training code computes, to detect changes to that code.

        The keys are phrases for error messages, such as "the loss". Making the summaries traces the
        network, but compiles nothing.
        """
        return device_parts(self.phases) | host_parts(self.phases, self.settings.cv)

    @property
    def host_bytes(self) -> int:
        """Returns roughly how much host memory it takes to train a fold.

        The memory of a training step is included only once that step has been compiled.
        """
        datasets = {data for phase in self.phases for data in (phase.dataset, phase.replay) if data}
        step_bytes = max(phase.train_step.host_bytes for phase in self.phases)
        return step_bytes + sum(map(kept_bytes, datasets))

    def load_init_weights(self) -> None:
        """Loads the weights of `init_from`, and raises an error if they do not fit this run."""
        if self.init_model:
            if not self.init_model.card.knows_its_subjects:
                warn(f"{self.settings.init_from}: {UNKNOWN_SUBJECTS}")
            self.init_weights = finetune.check_fit(
                self.settings.init_from, self.init_model, self.card, self._shapes
            )

    def split(self, fold: int) -> Split:
        """Returns the masks of a fold's training, validation and test epochs."""
        return split_fold(self.dataset, self.settings.cv, self.settings.seed, fold)

    def predict(self, variables: Variables, part: np.ndarray) -> predictions.Predictions:
        """Returns uncalibrated predictions for the labelled epochs that a mask selects.

        Args:
            variables: The trained weights.
            part: A boolean mask over the epochs of the dataset.
        """
        wanted, outputs = part & self.dataset.labelled(list(self.classes)), {}
        if wanted.any():
            on_devices = self._last_phase.devices.replicate(variables)
            outputs = self._last_phase.predictor.dataset(on_devices, self.dataset, wanted)
        trained = {head: outputs[head] for head in self.classes if head in outputs}
        return predictions.tabulate(self.dataset, wanted, trained)

    def _untrained_card(self) -> Card:
        """Returns the metadata to save with the model, such as its inputs and preprocessing.

        After training, each fold adds its softmax temperatures and its training subjects.
        """
        settings, info, start = self.settings, self.dataset.info, self.init_model
        accepts_any = _differ_in_channels(info) and models.network_of(settings).any_channels
        leaky_split = leak_of(self.dataset, settings.cv, settings.seed)
        return Card(
            model=settings.model,
            signal=settings.signal,
            inputs=() if accepts_any else info.inputs,
            classes={},
            apnea_outputs=len(info.apnea_classes),
            temperatures={},
            trained_on=start.card.trained_on if start else (),
            simulated=info.simulated and (not start or start.card.simulated),
            leaky=bool(leaky_split or (start and start.card.leaky)),
            registered_by=models.registered_by(settings.model),
            raw_arrays=takes_raw_arrays(self._data),
            source=models.source_of(settings.model),
            losses={key: phase.loss for key, phase in settings.phases_to_run().items()},
            stage_classes=settings.data.classes,
        )


def _differ_in_channels(info: DatasetInfo) -> bool:
    return len({tuple(given.role for given in each.inputs) for each in info.cohorts.values()}) > 1


def _requested_folds(folds: Sequence[int] | None, count: int) -> list[int]:
    wanted = list(dict.fromkeys(range(count) if folds is None else folds))
    if not wanted or not set(wanted) <= set(range(count)):
        raise SleepjaxError(f"--folds is {listing(wanted)}, but the folds are 0 to {count - 1}.")
    return wanted
