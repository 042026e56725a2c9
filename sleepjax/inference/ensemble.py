"""One saved model, or the folds of a run, as one predictor."""

import dataclasses
from typing import Any

import jax
import numpy as np

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.files import PathLike
from sleepjax.core.recording import Recording
from sleepjax.evaluation.calibration import temper
from sleepjax.inference.saved_model import load_models
from sleepjax.runtime.devices import Devices
from sleepjax.runtime.predict import Predictor, Reader
from sleepjax.signal.channels import Pick, find_channel, find_channels
from sleepjax.signal.montage import sleep_channels
from sleepjax.signal.preprocess import Epochs, preprocess


class Ensemble:
    """Averages the models' calibrated probabilities."""

    def __init__(self, path: PathLike) -> None:
        self.models = load_models(path)
        self.is_pretrained = bool(self.models[0].title)
        self.name = self.models[0].title or self.models[0].card.model.name
        self.card = card = self.models[0].card
        own: dict[str, Any] = {"temperatures": card.temperatures, "trained_on": card.trained_on}
        own["registered_by"] = card.registered_by
        for other in self.models:
            if dataclasses.replace(other.card, **own) != card:
                raise SleepjaxError(
                    f"The folds in {path} are not of one run. Name one model/ folder."
                )
        self.network, devices = card.network(), Devices(jax.local_devices())
        self._predictor = Predictor(self.network, devices)
        self._variables = [devices.replicate(model.variables) for model in self.models]

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.card.simulated:
            notes.append("The model was trained on SIMULATED nights only.")
        if self.card.leaky:
            notes.append("The model comes from a LEAKY split, which is not by subject.")
        if self.is_pretrained:
            notes.append("Probabilities are not calibrated for your recordings.")
        elif not self.is_calibrated:
            notes.append("Probabilities are uncalibrated: the model had no validation subjects.")
        return notes

    @property
    def is_calibrated(self) -> bool:
        return all(model.card.temperatures for model in self.models)

    def pick(self, recording: Recording, channels: str = "") -> list[Pick]:
        """The named channels, or for each input the same derivation, or else the same role."""
        inputs = self.card.inputs
        names = [name.strip() for name in channels.split(",") if name.strip()]
        if not inputs:
            return find_channels(recording, names) if names else sleep_channels(recording)
        if names:
            if len(names) != len(inputs):
                learned = listing([given.derivation for given in inputs])
                raise SleepjaxError(
                    f"The model has {len(inputs)} inputs ({learned}), "
                    f"but the channels are {channels}. Name one for each input."
                )
            picks = find_channels(recording, names)
        else:
            picks = []
            for given in inputs:
                picks.append(find_channel(recording, given.wanted, [given.derivation], picks))
        for pick, given in zip(picks, inputs, strict=True):
            if pick.role and given.role and pick.role != given.role:
                where = f"{recording.name}: {pick.label}"
                warn(f"{where} is {pick.role}, but the model learned {given.role}.")
        return picks

    def predict(self, read: Reader, usable: np.ndarray) -> dict[str, np.ndarray]:
        shapes = {head: (len(usable), len(names)) for head, names in self.card.classes.items()}
        if not usable.any():
            return {head: np.full(shape, np.nan, np.float32) for head, shape in shapes.items()}
        means = {head: np.zeros(shape, np.float32) for head, shape in shapes.items()}
        for model, variables in zip(self.models, self._variables, strict=True):
            outputs = self._predictor.recording(variables, read, usable)
            for head in means:
                calibrated = temper(outputs[head], model.card.temperatures.get(head))
                means[head] += calibrated / len(self.models)
        return means

    def embed(self, recording: Recording, channels: str = "", unit: str = "") -> np.ndarray:
        """By the first model alone: the features of two folds have nothing in common."""
        epochs = self.preprocess(recording, self.pick(recording, channels), unit)
        read, usable = epochs.signals.__getitem__, epochs.usable
        features = self._predictor.features(self._variables[0], read, usable)
        return np.where(usable[:, None], features, np.float32(np.nan))

    def preprocess(
        self, recording: Recording, picks: list[Pick], unit: str = "", offset_s: float = 0
    ) -> Epochs:
        return preprocess(recording, picks, self.card.signal, offset_s, unit)
