"""Adapts saved models to a lab's scored nights, and measures by cross-validation if that helps."""

import dataclasses
import os
import tempfile
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from etils import epath

from sleepjax.core.caveats import NO_REM
from sleepjax.core.errors import SleepjaxError, collect_warnings, plural
from sleepjax.core.files import FORMAT, PathLike, as_path, json_text
from sleepjax.core.labels import UNSCORED
from sleepjax.core.logs import logger
from sleepjax.core.output.folder import files_below
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.selection import Selection
from sleepjax.evaluation import calibration
from sleepjax.experiment import predictions, results
from sleepjax.experiment.assessment.fine_tuning import FineTuning, TunedFold, with_temperature
from sleepjax.experiment.assessment.saved_models import select_cohort, warn_of_leak
from sleepjax.experiment.testing import Tester
from sleepjax.inference import scoring
from sleepjax.inference.card import SavedModel, TrainingSet
from sleepjax.inference.ensemble import Ensemble
from sleepjax.inference.saved_model import MEMBERS, model_paths, write_model
from sleepjax.io.hypnogram_exports import Files

_MOST_FOLDS = 5


def adapt(
    folder: PathLike,
    ensembles: list[Ensemble],
    fields: Mapping[str, Any],
    imports: Sequence[str],
    runs: epath.Path,
) -> tuple[dict[str, Any], Files]:
    """Calibrates models on a folder of scored nights, and fine-tunes them if that raises κ.

    Args:
        folder: The recordings and their hypnograms.
        ensembles: The models to adapt. Each is adapted on its own.
        fields: The user's config fields.
        imports: The modules that register the user's own parts.
        runs: The folder for the workdirs of the fine-tuning runs.

    Returns:
        The contents of `adapt.json`, and the files of the adapted models by their relative paths.
    """
    selection, dataset, channels = _read_nights(folder, ensembles, fields)
    subjects, epochs = len(dataset.subjects), int(dataset.labelled(["stage"]).sum())
    folds = int(fields.get("cv.folds", min(subjects, _MOST_FOLDS)))
    if subjects < 2 or folds < 2:
        raise SleepjaxError(
            f"{folder} has {plural(subjects, 'subject')} in {plural(folds, 'fold')}, so no subject "
            "can be held out for testing. Use two people or more, and two folds or more."
        )
    tuning = FineTuning(selection.data, subjects, epochs, fields, imports)
    members = [
        _Member(original, channels[i], selection, dataset, tuning, runs / f"model_{i}")
        for i, original in enumerate(ensembles)
    ]
    held_out = [member.cross_validate(folds) for member in members]
    scores = {
        name: _scores(dataset, scoring.mean_where_known([getattr(each, name) for each in held_out]))
        for name in ("before", "calibrated", "fine_tuned")
    }
    helped = (scores["fine_tuned"]["kappa"] or 0) > (scores["before"]["kappa"] or 0)
    after = scores["fine_tuned" if helped else "calibrated"]
    files, model_notes = _adapted_files(members, held_out, helped)

    leaked_before = scoring.leaked_subjects(ensembles, dataset.recordings)
    leaked = sorted(set(leaked_before).union(*(each.leaked for each in held_out)))
    warn_of_leak(leaked)
    notes = _verdict(scores["before"], after, helped)
    notes += results.caveats(dataset.info, subjects, "", leaked) + model_notes
    summary = {
        "format": FORMAT,
        "models": scoring.names_of(ensembles),
        "subjects": subjects,
        "folds": folds,
        "helped": helped,
        "leaky": bool(leaked),
        "simulated": dataset.info.simulated,
        "after": after,
        **scores,
        "notes": list(dict.fromkeys(notes)),
    }
    return summary, files


def _read_nights(
    folder: PathLike, ensembles: list[Ensemble], fields: Mapping[str, Any]
) -> tuple[Selection, Dataset, list[str]]:
    """Reads a folder of scored nights, and checks that both it and the models have sleep stages.

    Returns:
        The nights, a dataset with their labels, and the channels that each model is to read. A
        model's channels are "" unless the user named any.
    """
    if not all("stage" in ensemble.classes for ensemble in ensembles):
        raise SleepjaxError("adapt needs models that predict stages. Fine-tune with init_from.")
    cohort = {"data.name": "folder", "data.source": os.path.abspath(os.path.expanduser(folder))}
    cohort |= {key: value for key, value in fields.items() if key.startswith("data.")}
    selection, named = select_cohort(ensembles, cohort)
    channels = [scoring.channels_for(ensemble, ensembles, named) for ensemble in ensembles]
    dataset = Tester(ensembles[:1], selection, channels[0]).all_nights()[0]
    if "stage" not in dataset.labels:
        raise SleepjaxError(f"{folder} has no stages. Check a hypnogram with `sleepjax inspect`.")
    return selection, dataset, channels


class _HeldOut(NamedTuple):
    """One model's out-of-fold stage probabilities for every epoch, before and after adapting it.

    Attributes:
        before: The probabilities of the original model, as [epochs, classes].
        calibrated: The same after temperature scaling on the other folds.
        fine_tuned: The probabilities after fine-tuning and temperature scaling on the other folds.
        leaked: The test subjects whose signals were also in the training data of their fold.
    """

    before: np.ndarray
    calibrated: np.ndarray
    fine_tuned: np.ndarray
    leaked: set[str]


@dataclasses.dataclass(frozen=True)
class _Member:
    """Calibrates and fine-tunes one model on a user's own scored recordings.

    The user may average the predictions of several models, and each has its own `_Member`. If the
    model is itself an ensemble of cross-validation folds, each fold is fine-tuned separately.

    Attributes:
        original: The model before adaptation.
        channels: The channels to read, or "" for those that the model was trained on.
        selection: The user's recordings, and the settings for reading them.
        dataset: The labels of those recordings.
        tuning: The settings for fine-tuning.
        runs: The folder for this model's fine-tuning runs. The adapted model is saved under the
            name of this folder.
    """

    original: Ensemble
    channels: str
    selection: Selection
    dataset: Dataset
    tuning: FineTuning
    runs: epath.Path

    def cross_validate(self, folds: int) -> _HeldOut:
        """Adapts the model in each of `folds` folds, and returns its out-of-fold predictions."""
        logger.info(f"Cross-validating {self.original.name}.")
        before = self._predict(self.original, self.dataset.subjects)
        calibrated, fine_tuned = np.full_like(before, np.nan), np.full_like(before, np.nan)
        leaked: set[str] = set()
        for fold in zip(*self._fine_tune(folds), strict=True):
            subjects = fold[0].tested
            leaked.update(*(each.leaked for each in fold))
            tested = self.dataset.epochs_of(subjects)
            factor = self._fit_temperature(before, ~tested)
            models = self._calibrated([each.model for each in fold], factor)
            fine_tuned[tested] = self._predict(Ensemble(self.original.path, models), subjects)
            calibrated[tested] = calibration.apply_temperature(before[tested], factor)
        return _HeldOut(before, calibrated, fine_tuned, leaked)

    def save(self, folder: epath.Path, before: np.ndarray, fine_tunes: bool) -> None:
        """Adapts the model to all subjects, and writes the adapted model into `folder`.

        Args:
            folder: The folder to write to.
            before: The original model's stage probabilities for every epoch.
            fine_tunes: Whether to fine-tune the weights. Otherwise only the temperature changes.
        """
        factor = self._fit_temperature(before, np.ones(len(before), bool))
        if fine_tunes:
            logger.info(f"Fine-tuning {self.original.name} on all subjects.")
            models = self._calibrated([folds[0].model for folds in self._fine_tune(1)], factor)
        else:
            models = [self._as_trained(with_temperature(m, factor)) for m in self.original.models]
        for fold, model in enumerate(models):
            write_model(folder / (f"fold_{fold:02d}/model" if len(models) > 1 else "model"), model)

    def _predict(self, ensemble: Ensemble, subjects: Sequence[str]) -> np.ndarray:
        """Returns a model's stage probabilities for all epochs of the given subjects."""
        names = {each.name for each in self.dataset.recordings if each.subject in subjects}
        nights = [night for night in self.selection.nights if night.name in names]
        ensemble.merge_stages(self.selection.data.classes)
        selection = dataclasses.replace(self.selection, nights=nights)
        with collect_warnings():  # They were shown when the nights were first read.
            return Tester([ensemble], selection, self.channels).all_nights()[1]["stage"]

    def _fit_temperature(self, probabilities: np.ndarray, among: np.ndarray) -> float:
        """Returns the temperature that best calibrates the labelled epochs in the mask `among`."""
        known = among & self.dataset.labelled(["stage"]) & ~np.isnan(probabilities[:, 0])
        truth = self.dataset.labels["stage"][known]
        return calibration.fit_temperature(truth, probabilities[known]) if known.any() else 1.0

    def _fine_tune(self, folds: int) -> list[list[TunedFold]]:
        """Fine-tunes each network of the original ensemble with `folds`-fold cross-validation.

        The result has a list for each network, which contains the fine-tuned model of each fold.
        """
        trained_on = ",".join(given.wanted for given in self.original.card.inputs) or "eeg"
        channels, tuned = self.channels or trained_on, []
        for i, path in enumerate(model_paths(self.original.path)):
            workdir = self.runs / f"{i}_in_{folds}_folds"
            tuned.append(self.tuning.train(self.original.models[i], path, channels, folds, workdir))
        return tuned

    def _calibrated(self, models: list[SavedModel], factor: float) -> list[SavedModel]:
        """Returns the fine-tuned models, each with a softmax temperature for the sleep stages.

        A model that has fitted its own temperature on validation subjects is unchanged. Any other
        model gets the temperature that it had before fine-tuning, multiplied by `factor`.
        """
        return [
            model
            if "stage" in model.card.temperatures
            else with_temperature(model, factor * original.card.temperatures.get("stage", 1.0))
            for model, original in zip(models, self.original.models, strict=True)
        ]

    def _as_trained(self, model: SavedModel) -> SavedModel:
        """Returns a copy of a model that lists the adaptation recordings among its training data.

        The model was calibrated on these recordings, so a later test on them is a data leak.
        """
        dataset = self.dataset
        digests = sorted({digest for each in dataset.recordings for digest in each.digests})
        seen = (*model.card.trained_on, TrainingSet(dataset.info.name, dataset.subjects, digests))
        return dataclasses.replace(model, card=dataclasses.replace(model.card, trained_on=seen))


def _adapted_files(
    members: list[_Member], held_out: list[_HeldOut], fine_tunes: bool
) -> tuple[Files, list[str]]:
    """Adapts each model to all subjects, and returns the models' files and the notes on them."""
    names, files = [member.runs.name for member in members], Files()
    with tempfile.TemporaryDirectory() as temporary:
        folder = as_path(temporary)
        for name, member, predicted in zip(names, members, held_out, strict=True):
            member.save(folder / name, predicted.before, fine_tunes)
            files |= {file: (folder / file).read_bytes() for file in files_below(folder, name)}
        adapted = [Ensemble(folder / name) for name in names]
    files[MEMBERS] = json_text({"format": FORMAT, "members": names})
    notes = [note for ensemble in adapted for note in ensemble.notes]
    if scoring.misses_rem(adapted):
        notes.append(NO_REM)
    return files, notes


def _scores(dataset: Dataset, probabilities: np.ndarray) -> dict[str, Any]:
    """Returns the staging scores and the calibration error of probabilities for a whole dataset."""
    known = (dataset.labels["stage"] != UNSCORED) & ~np.isnan(probabilities[:, 0])
    table = predictions.tabulate(dataset, known, {"stage": probabilities[known]})
    pooled = predictions.pooled_scores(table)["stage"]
    return pooled | {"calibration_error": pooled["reliability"]["error"]}


def _verdict(before: dict[str, Any], after: dict[str, Any], helped: bool) -> list[str]:
    """Returns notes on whether fine-tuning and calibration improved the scores."""
    if helped:
        notes = ["Fine-tuning helped. It was chosen by these scores, so they are a bit optimistic."]
    else:
        notes = ["Fine-tuning did not help, so the model keeps its weights and is only calibrated."]
    if after["calibration_error"] > before["calibration_error"]:
        notes.append("Calibration did not help on the held-out subjects. It needs more subjects.")
    return notes
