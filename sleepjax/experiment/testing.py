"""Scores the nights of a cohort directly from their files, for `evaluate` and `adapt`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepjax.config.choices import Choices
from sleepjax.config.fields import override_all
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core import progress
from sleepjax.core.defaults import base_config
from sleepjax.core.errors import SleepjaxError, plural, warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import STAGES, UNSCORED
from sleepjax.core.recording import Recording
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Night
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.prepare import assemble
from sleepjax.datasets.selection import Selection
from sleepjax.datasets.store import epoching
from sleepjax.datasets.subject_rows import SubjectRow
from sleepjax.datasets.subject_table import rows_of
from sleepjax.datasets.unused_fields import explain_data_fields
from sleepjax.evaluation.agreement import ComparedNight, agreement_of
from sleepjax.evaluation.lights import time_in_bed
from sleepjax.evaluation.statistics import InBed
from sleepjax.inference import scoring
from sleepjax.inference.ensemble import Ensemble
from sleepjax.inference.fallbacks import LeadGroup
from sleepjax.inference.live import replay
from sleepjax.inference.predictor import NightPredictor, PreparedLead
from sleepjax.runtime.predict import Outputs
from sleepjax.signal.channels import find_channels
from sleepjax.signal.quality import Flag
from sleepjax.signal.shift import check_alignment


def data_settings(ensembles: list[Ensemble], fields: Mapping[str, Any]) -> DataSettings:
    """Returns the settings for reading a cohort on which the given models are to be tested.

    The channels and classes default to those of the models. `fields` contains the user's `data.*`
    overrides. Any other field is an error.
    """
    config = base_config("")
    classes = scoring.classes_of(ensembles)
    config.data.classes = len(classes.get("stage", STAGES))
    apnea_classes = classes.get("apnea", ())
    config.data.apnea_classes = "subtypes" if len(apnea_classes) > 2 else "binary"
    widest = max((ensemble.card.inputs for ensemble in ensembles), key=len)
    config.data.channels = ",".join(given.wanted for given in widest) or "eeg"
    config.data.preprocess_arrays = True
    for key in fields:
        if not key.startswith("data."):
            raise SleepjaxError(f"{key} is fixed by the saved model. Change only data fields.")
    override_all(config, fields)
    for ensemble in ensembles:
        count = len(ensemble.card.inputs)
        channels = scoring.channels_for(ensemble, ensembles, config.data.channels)
        if count and len(channels.split(",")) != count:
            raise SleepjaxError(
                f"The model has {plural(count, 'input')}. Name a channel for each with --channels."
            )
    parsed = ParsedConfig.of(config)
    parsed.reject_unused(parsed.unused_fields(explain_data_fields, Choices(dict.fromkeys(fields))))
    return parsed.settings.data


@dataclasses.dataclass(frozen=True)
class Tester:
    """Runs saved models on every recording of a dataset, in order to evaluate them.

    It reads each recording from its files, since a cache would take gigabytes and be used once.

    Attributes:
        ensembles: The models, whose predictions are averaged.
        selection: The dataset's recordings, and the settings for reading them.
        channels: The channels to read, separated by commas. If it is empty, each model reads the
            channels that it was trained on.
        live: Whether to predict each epoch without any later sample, as live scoring does.
        reads_lights: Whether to read the times of lights off and on, for sleep statistics.
    """

    ensembles: list[Ensemble]
    selection: Selection
    channels: str
    live: bool = False
    reads_lights: bool = False

    def all_nights(self) -> tuple[Dataset, Outputs, list[InBed]]:
        """Checks the files of all nights, and then predicts every night.

        Returns:
            A dataset with the labels but without signals, each head's probabilities for the epochs
            of that dataset, and each night's times of lights off and on.
        """
        nights, faults = self.selection.nights, {}
        # All files are checked first, so that a bad one is reported before hours of scoring.
        for title, work in (("Checking", self._check), ("Scoring", self._test)):
            tested = []
            for night in progress.bar([n for n in nights if n.name not in faults], title, "nights"):
                result, fault = epoching.attempt(work, night)
                if fault:
                    faults[night.name] = fault
                else:
                    tested.append(result)
            epoching.check_faults(faults, len(nights), self.selection.data.skip_unreadable)
        entries, indices, outputs = zip(*tested, strict=True)
        index, joined = (
            {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            for parts in (indices, outputs)
        )
        dataset = assemble(self.selection, list(entries), faults, index, np.zeros(0))
        return dataset, joined, [entry["lights"] for entry in entries]

    def _check(self, night: Night) -> None:
        """Raises an error if a night's labels, lights or channels cannot be read."""
        with self.selection.plan.reading():
            recording, hypnogram = epoching.read_labelled(night, self.selection.plan)
            hypnogram.in_classes(self.selection.data.classes)
            self._lights(night, recording, hypnogram)
            list(self._predictor.leads(recording))  # Raises an error if a channel is missing.

    def _test(self, night: Night) -> tuple[dict[str, Any], dict[str, np.ndarray], Outputs]:
        """Reads one night and predicts its labelled epochs.

        The channels that the first model reads decide which epochs are usable.

        Returns:
            The night's metadata for the dataset; its labels, onsets and flags by name, with a value
            for each epoch; and each head's probabilities for those epochs.
        """
        plan = self.selection.plan
        entry: dict[str, Any] = {}
        index: dict[str, np.ndarray] = {}
        span = slice(None)

        def predict_lead(lead: PreparedLead) -> Outputs:
            nonlocal entry, index, span
            ensemble, picks, epochs = lead
            if not entry:
                span, index = epoching.index_of(epochs, hypnogram, plan.trim_wake_min)
                entry = epoching.entry_of(night, picks, hypnogram, index)
                if night.files:
                    check_alignment(epochs, picks, hypnogram)
            for note in ensemble.implausible(epochs, picks):
                warn(f"{recording.name}: {note}")
            if not self.live:
                return ensemble.predict(epochs, span)
            outputs = replay(self._predictor, lead, recording, hypnogram.offset_s)
            return {head: values[span] for head, values in outputs.items()}

        with plan.reading() as warnings:
            recording, hypnogram = epoching.read_labelled(night, plan)
            by_model = self._predictor.predict_by_model(recording, hypnogram.offset_s, predict_lead)
            entry["lights"] = self._lights(night, recording, hypnogram)
        return entry | {"warnings": warnings}, index, scoring.mean_of(by_model)

    @functools.cached_property
    def _predictor(self) -> NightPredictor:
        return NightPredictor(
            self.ensembles,
            self.channels,
            self.selection.plan.unit,
            find_leads=self._find_leads,
            use_fallbacks=False,
            is_preprocessed=self.selection.cohort.preprocessed,
        )

    @functools.cached_property
    def _rows(self) -> dict[str, SubjectRow]:
        """Maps each recording's name to its row in the dataset's metadata table, `subjects.csv`."""
        nights = self.selection.nights
        rows = rows_of(nights, self.selection.data.source)
        return {night.name: row for night, row in zip(nights, rows, strict=True)}

    def _lights(self, night: Night, recording: Recording, hypnogram: Hypnogram) -> InBed:
        """Returns a night's times of lights off and on, or None if unknown or not needed."""
        if not self.reads_lights:
            return None
        return time_in_bed(recording, *self._rows[night.name].lights(), hypnogram)

    def _find_leads(self, ensemble: Ensemble, recording: Recording, channels: str) -> LeadGroup:
        """Returns the channels of a recording that are fed to a model.

        If several channels are suitable, such as two EEG derivations, the user's `data.prefer`
        decides first. Without that setting, the derivations that the model was trained on come
        first, followed by the dataset's usual ones.
        """
        inputs, prefer = ensemble.card.inputs, self.selection.plan.prefer
        if self.selection.data.prefer and inputs:  # The user's choice comes before the model's.
            wanted = channels.split(",") if channels else [each.wanted for each in inputs]
            return [find_channels(recording, wanted, prefer)]
        return ensemble.leads(recording, channels, [*(each.derivation for each in inputs), *prefer])


def agreement_on(
    dataset: Dataset,
    wanted: np.ndarray,
    probabilities: np.ndarray,
    lights: list[InBed],
    caveats: Sequence[str] = (),
) -> dict[str, Any]:
    """Compares the predicted stages and their sleep statistics with the dataset's labels.

    Args:
        dataset: The dataset with the reference stages.
        wanted: A mask of the epochs to compare. All other epochs, and those without a reference
            stage, count as unscored on both sides.
        probabilities: The predicted stage probabilities for every epoch of the dataset.
        lights: The times of lights off and on for each recording.
        caveats: The tags from `scoring.caveats_of`. As in `score`, they and the artefacts affect
            the statistics of the predictions.
    """
    wanted = wanted & (dataset.labels["stage"] != UNSCORED)
    sides, nights = (dataset.labels["stage"], probabilities.argmax(axis=1)), {}
    for number in np.unique(dataset.recording_of[wanted]):
        span, recording = dataset.span(number), dataset.recordings[number]
        reference, test = (
            Hypnogram(
                recording.name,
                np.where(wanted[span], stages[span], UNSCORED),
                float(dataset.onsets_s[span.start]),
                classes=dataset.info.classes,
            )
            for stages in sides
        )
        artefacts_s = dataset.onsets_s[span][(dataset.flags[span] & Flag.ARTEFACT) > 0].tolist()
        test = dataclasses.replace(test, artefacts_s=tuple(artefacts_s), caveats=tuple(caveats))
        nights[recording.name] = ComparedNight(recording.subject, reference, test, lights[number])
    return agreement_of(nights)
