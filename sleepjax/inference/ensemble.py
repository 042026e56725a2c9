"""Runs one saved model, or the models of all folds of a run, on preprocessed epochs."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from sleepjax.core.caveats import CAVEATS
from sleepjax.core.errors import SleepjaxError, check_choice, listing, plural, warn
from sleepjax.core.files import PathLike
from sleepjax.core.hypnogram import too_few_classes
from sleepjax.core.labels import STAGE_SETS, merging
from sleepjax.core.recording import Recording
from sleepjax.evaluation.calibration import apply_temperature
from sleepjax.inference.card import UNKNOWN_SUBJECTS, SavedModel
from sleepjax.inference.saved_model import check_complete, load_models
from sleepjax.inference.stage_mix import LiveMix, predict_with_mix_correction
from sleepjax.models.variables import Variables
from sleepjax.runtime.devices import Devices
from sleepjax.runtime.predict import Outputs, Predictor, Reader, newest_program
from sleepjax.signal.channels import Pick, Tie, find_channel, find_channels
from sleepjax.signal.damage import examination
from sleepjax.signal.montage import is_chin, sleep_channels
from sleepjax.signal.preprocess import Epochs, role_mismatches

_MOST_LEADS = 8  # If more channels fit equally well, the user has to choose.


def channel_names(channels: str) -> list[str]:
    """Splits a comma-separated list of channels, such as "C4-M1, eog", into their names."""
    return [name.strip() for name in channels.split(",") if name.strip()]


def _read_as(pick: Pick, role: str | None) -> Pick:
    """Returns the chosen channel, marked as an EEG or EOG if the model reads it as one.

    `role` is the type of signal that the model's input expects, such as "eeg". The marked channel
    is checked for damage as an EEG or EOG, whatever its label is. A channel that is already known
    to be an EEG or EOG is returned unchanged.
    """
    if role in examination.ROLES and pick.role not in examination.ROLES:
        return dataclasses.replace(pick, role=role)
    return pick


def _expected_role(pick: Pick) -> str | None:
    """Returns the type of signal that a model without fixed inputs expects in a chosen channel.

    Such a model reads any number of EEG, EOG and chin EMG channels. The result is "eeg" or "eog".
    For a chin EMG it is None, which means that the type of the signal is not checked.
    """
    if pick.role == "eog":
        return "eog"
    return None if is_chin(pick.channel) else "eeg"


class Ensemble:
    """One saved model, or the models of all folds of a run, whose probabilities are averaged.

    Each fold's probabilities are calibrated with its own temperature first.

    Attributes:
        path: The path or name from which the models were loaded.
        models: The saved model of each fold.
        name: The name of the pretrained model, or else of the architecture.
        is_pretrained: Whether the model is one of the pretrained models.
        card: The metadata of the first fold. The folds share their architecture and preprocessing.
        classes: The class names of each output, such as "stage", after any merging of stages.
        network: The Flax module.
    """

    def __init__(self, path: PathLike, models: Sequence[SavedModel] = ()) -> None:
        """Loads the models at `path`, or uses `models` if they are given."""
        if not models:
            check_complete(path)
        self.path, self.models = path, list(models) or load_models(path)
        self.is_pretrained = bool(self.models[0].title)
        self.name = self.models[0].title or self.models[0].card.model.name
        self.card = card = self.models[0].card
        may_differ = ("temperatures", "trained_on", "registered_by", "source", "losses")
        of_first = {name: getattr(card, name) for name in may_differ}
        for other in self.models:
            if dataclasses.replace(other.card, **of_first) != card:
                raise SleepjaxError(
                    f"The folds in {path} come from different runs. Name one model/ folder."
                )
        self.classes = dict(card.classes)
        self.network, devices = card.network(), Devices(jax.local_devices())
        self._predictor = Predictor(self.network, devices)
        self._newest = newest_program(self.network, devices)
        self._variables = [devices.replicate(model.variables) for model in self.models]

    @property
    def notes(self) -> list[str]:
        """The caveats that must be shown with this model's results, such as missing calibration."""
        notes = []
        if self.card.simulated:
            notes.append(CAVEATS["SIMULATED_model"])
        if self.card.leaky:
            notes.append(CAVEATS["LEAKY"])
        if not self.card.knows_its_subjects:
            notes.append(UNKNOWN_SUBJECTS)
        if self.card.unchecked_heads:
            notes.append(
                f"The model was adapted without labels for {listing(self.card.unchecked_heads)}, "
                "so nothing has checked those predictions since."
            )
        if self.is_pretrained:
            notes.append("Probabilities are not calibrated for your recordings.")
        elif not self.is_calibrated:
            notes.append("Probabilities are uncalibrated: no validation subjects were available.")
        return notes

    @property
    def is_calibrated(self) -> bool:
        return all(model.card.temperatures for model in self.models)

    def merge_stages(self, count: int) -> None:
        """Makes all later predictions merge the sleep stages into `count` classes.

        The probabilities of merged stages are summed, such as N1 and N2 into Light.
        """
        check_choice("--classes", count, STAGE_SETS)
        if "stage" in self.classes:
            if count > self.card.stage_classes:
                raise too_few_classes(f"The model {self.name}", self.card.stage_classes, count)
            self.classes["stage"] = list(STAGE_SETS[count])

    def leads(
        self, recording: Recording, channels: str = "", prefer: Sequence[str] = ()
    ) -> list[list[Pick]]:
        """Returns the sets of channels on which to run the model, each with a channel per input.

        Usually there is one set, which the method `pick` chooses. If the model reads a single EEG
        and several channels fit equally well, as on a headband, each of them forms its own set.
        """
        try:
            return [self.pick(recording, channels, prefer)]
        except Tie as tie:
            labels = {pick.label for pick in tie.picks if pick.role == "eeg"}
            are_distinct_eegs = len(labels) == len(tie.picks)
            if len(self.card.inputs) > 1 or not are_distinct_eegs or len(labels) > _MOST_LEADS:
                raise
            return [[pick] for pick in tie.picks]

    def pick(
        self, recording: Recording, channels: str = "", prefer: Sequence[str] = ()
    ) -> list[Pick]:
        """Chooses a channel of the recording for each input of the model.

        Args:
            recording: The recording to choose from.
            channels: The wanted channels, separated by commas. Each is a type of signal such as
                "eeg", a label, or a derivation such as "C4-M1". If none is given, each input gets
                the derivation that it was trained on, or else a channel of the same type.
            prefer: The derivations to prefer if several channels have the right type.
        """
        inputs, names = self.card.inputs, channel_names(channels)
        if not inputs:
            picks = find_channels(recording, names, prefer) if names else sleep_channels(recording)
            return [pick if is_chin(pick.channel) else _read_as(pick, "eeg") for pick in picks]
        if names:
            if len(names) != len(inputs):
                trained_on = listing([given.derivation for given in inputs])
                raise SleepjaxError(
                    f"The model has {plural(len(inputs), 'input')} ({trained_on}), "
                    f"but the channels are {channels}. Name one for each input."
                )
            picks = find_channels(recording, names, prefer)
        else:
            picks = []
            for given in inputs:
                preferred = [given.derivation, *prefer]
                picks.append(find_channel(recording, given.wanted, preferred, picks))
        for pick, given in zip(picks, inputs, strict=True):
            if pick.role and given.role and pick.role != given.role:
                warn(
                    f"{recording.name}: {pick.label} has the type {pick.role}, but the model was "
                    f"trained on {given.role}."
                )
        return [_read_as(pick, given.role) for pick, given in zip(picks, inputs, strict=True)]

    def implausible(self, epochs: Epochs, picks: list[Pick]) -> list[str]:
        """Returns a warning text for each channel that seems to contain the wrong type of signal.

        An example is a channel that the model reads as an EEG, but that does not look like one.
        """
        roles = [given.role for given in self.card.inputs] or list(map(_expected_role, picks))
        return role_mismatches(epochs, picks, roles, self.card.signal.rate_hz)

    def predict(self, epochs: Epochs, span: slice = slice(None)) -> Outputs:
        """Returns the class probabilities of the epochs in the slice `span` of a recording.

        The result has an array for each model output, such as "stage". Unusable epochs have NaN.
        """
        usable = epochs.usable[span]
        if not usable.any():
            return self._unknown(len(usable))
        return self._combine([self._predict_with(fold, epochs, span) for fold in self._variables])

    def _predict_with(self, variables: Variables, epochs: Epochs, span: slice) -> Outputs:
        """Returns the uncalibrated probabilities for the slice `span` of a recording's epochs.

        `variables` are the weights of the model of one cross-validation fold.
        """
        if self.card.corrects_for_mix:
            # The scaling is based on the whole recording, so the correction must be as well.
            outputs = self._with_mix_correction(variables, epochs)[0]
            return {head: values[span] for head, values in outputs.items()}
        read = epochs.signals[span].__getitem__
        return self._predictor.recording(variables, read, epochs.usable[span])

    def as_scored(self, epochs: Epochs) -> Epochs:
        """Returns the epochs exactly as the network reads them for its final prediction.

        The result usually equals `epochs`. However, some models correct the normalisation of the
        spectrum for the proportions of sleep stages that they predict in the recording. The result
        then includes that correction, as the model of the first cross-validation fold makes it.
        """
        if not (self.card.corrects_for_mix and epochs.usable.any()):
            return epochs
        read = self._with_mix_correction(self._variables[0], epochs)[1]
        return dataclasses.replace(epochs, signals=read(np.arange(len(epochs.flags))))

    def _with_mix_correction(self, variables: Variables, epochs: Epochs) -> tuple[Outputs, Reader]:
        """Predicts a recording, correcting its normalised spectrum for its stage proportions.

        `variables` are the weights of the model of one cross-validation fold.

        Returns:
            The probabilities, and a function that maps epoch indices to the corrected signals.
        """
        predict = functools.partial(self._predictor.recording, variables, usable=epochs.usable)
        return predict_with_mix_correction(predict, epochs)

    def predict_newest(
        self, window: np.ndarray, usable: np.ndarray, mix: LiveMix | None = None, flags: int = 0
    ) -> Outputs:
        """Returns the class probabilities for the last epoch of a window, in live scoring.

        Args:
            window: The latest preprocessed epochs, shaped [sequence, samples, channels].
            usable: A mask of the usable epochs in the window.
            mix: The recently predicted stages. If given, their proportions correct the
                normalisation of the window's spectrum, and the new prediction is added to `mix`.
            flags: The quality flags of the last epoch. A faulty epoch is not added to `mix`.

        Returns:
            An array shaped [1, classes] for each model output, such as "stage".
        """
        if not usable[-1]:
            return self._unknown(1)
        window = mix.corrected(window) if mix else window
        by_fold = jax.device_get([self._newest(fold, window, usable) for fold in self._variables])
        if mix:
            mix.add(np.mean([outputs["stage"][0] for outputs in by_fold], axis=0), flags)
        return self._combine(by_fold)

    def _unknown(self, count: int) -> Outputs:
        """Returns a [count, classes] array of NaN for each model output, such as "stage"."""
        shapes = {head: (count, len(names)) for head, names in self.classes.items()}
        return {head: np.full(shape, np.nan, np.float32) for head, shape in shapes.items()}

    def _combine(self, outputs: Sequence[Outputs]) -> Outputs:
        """Calibrates the probabilities of each cross-validation fold, and averages them.

        If fewer classes were requested, it then sums the probabilities of the merged stages.
        """
        means = {}
        for head in self.classes:
            calibrated = [
                apply_temperature(fold[head], model.card.temperatures.get(head))
                for fold, model in zip(outputs, self.models, strict=True)
            ]
            means[head] = np.mean(calibrated, axis=0)
        if "stage" in means:
            count = len(self.classes["stage"])
            means["stage"] = means["stage"] @ merging(self.card.stage_classes, count)
        return means

    def embed(self, epochs: Epochs) -> np.ndarray:
        """Returns the encoder's output as [epochs, features], with NaN for unusable epochs.

        Only the first fold is used, because the features of different folds cannot be averaged.
        """
        read, usable = epochs.signals.__getitem__, epochs.usable
        features = self._predictor.features(self._variables[0], read, usable)
        return np.where(usable[:, None], features, np.float32(np.nan))
