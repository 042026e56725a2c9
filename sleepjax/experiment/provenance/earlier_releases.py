"""Resumes runs of releases up to commit 07c0a34, which did not record what their code computes.

This is the part of `core/migration.py` that needs the registered losses or runs a model.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from etils import epath

from sleepjax.config.fields import differences
from sleepjax.core import migration
from sleepjax.core.files import read_arrays
from sleepjax.core.settings import Settings, phase_prefix
from sleepjax.datasets.dataset import Dataset
from sleepjax.evaluation import calibration
from sleepjax.experiment import predictions
from sleepjax.inference.saved_model import read_model
from sleepjax.models import had_other_initial_weights
from sleepjax.runtime.devices import Devices
from sleepjax.runtime.predict import Predictor
from sleepjax.training.losses import LOSSES


def settings_as_released(config: Mapping[str, Any]) -> Settings:
    """Returns the settings for resuming a run that an earlier release of sleepjax began.

    That release interpreted some config fields differently, and the settings keep its behaviour.
    """
    return migration.upgrade_settings(config, {name: loss.labels for name, loss in LOSSES.items()})


def ignored_settings(config: Mapping[str, Any]) -> list[str]:
    """Returns a note for each setting that an earlier sleepjax release derived differently.

    `config` belongs to a run which that release began. Each note names the value that the run keeps
    using, and the value that a new run with the same config would use.
    """
    today, released = Settings.of(config), settings_as_released(config)
    notes = []
    for name, phase in released.phases_to_run().items():
        asked = dataclasses.asdict(today.phases_to_run()[name])
        for field, (meant, used) in differences(asked, dataclasses.asdict(phase)).items():
            notes.append(
                f"This run began with an earlier release, and so uses {phase_prefix(name)}.{field}="
                f"{used} where a new run would use {meant}."
            )
    return notes


def notes_on_initial_weights(config: Mapping[str, Any]) -> list[str]:
    """Returns a note if the release that began a run drew other initial weights for its model."""
    if config["init_from"] or not had_other_initial_weights(config["model"]):
        return []
    return [
        "This run began with an earlier release, which drew other initial weights for this model. "
        "Folds that began after the upgrade started from today's."
    ]


def reproduces_its_predictions(folder: epath.Path, dataset: Dataset, tolerance: float) -> bool:
    """Returns whether today's code reproduces the test predictions that a run has stored.

    One test recording of the first finished fold is scored again. If there is no such recording,
    the result is True.

    Args:
        folder: The workdir of the run.
        dataset: The dataset of the run, as today's code preprocesses it.
        tolerance: The largest median difference in probability that counts as equal.
    """
    finished = sorted(file.parent for file in folder.glob("fold_*/fold.json"))
    table = read_arrays(finished[0] / "predictions.npz") if finished else {}
    if not (heads := predictions.heads_of(table)):
        return True
    model, head = read_model(finished[0] / "model"), heads[0]
    rows = table["recording"] == table["recording"][0]
    names = [recording.name for recording in dataset.recordings]
    wanted = dataset.recording_of == names.index(table["recordings"][table["recording"][0]])
    wanted &= np.isin(dataset.onsets_s, table["onset_s"][rows]) & dataset.usable
    predictor = Predictor(model.card.network(), Devices(jax.local_devices()[:1]))
    today = predictor.dataset(model.variables, dataset, wanted)[head]
    today = calibration.apply_temperature(today, model.card.temperatures.get(head))
    stored = table[f"{head}_probabilities"][rows]
    differs = today.shape != stored.shape or np.median(np.abs(today - stored).max(1)) > tolerance
    return not differs
