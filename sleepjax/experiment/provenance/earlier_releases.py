"""Resumes runs of releases up to commit 07c0a34, which did not record what their code computes.

This is the part of `core/migration.py` that needs the registered losses or runs a model. It
also resumes the runs that began before the initial weights of two models were corrected.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from etils import epath

from sleepjax.config.fields import differences
from sleepjax.core import migration
from sleepjax.core.errors import listing
from sleepjax.core.files import read_arrays, read_stored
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


def folds_with_earlier_start(folder: epath.Path, record: Mapping[str, Any]) -> list[int] | None:
    """Returns the folds that a run finished before an upgrade changed its model's initial weights.

    The result is None if the run began with today's initial weights, or has not begun.

    Args:
        folder: The workdir of the run.
        record: The contents of its `run.json`, which stores the result from the upgrade on.
    """
    if "folds_with_earlier_start" in record:
        return record["folds_with_earlier_start"]
    config = folder / "config.json"
    if not (config.exists() and had_other_initial_weights(read_stored(config)["model"])):
        return None
    return _finished_folds(folder)


def notes_on_start(folder: epath.Path, record: Mapping[str, Any]) -> list[str]:
    """Returns a note if a run went on after an upgrade changed its model's initial weights.

    `folder` is the workdir of the run, and `record` is the contents of its `run.json`.
    """
    earlier = folds_with_earlier_start(folder, record)
    if earlier is None or read_stored(folder / "config.json")["init_from"]:
        return []
    if not (later := [fold for fold in _finished_folds(folder) if fold not in earlier]):
        return []
    folds = f"Fold {later[0]} was" if len(later) == 1 else f"Folds {listing(later)} were"
    return [
        f"An upgrade of sleepjax changed this model's initial weights during the run. {folds} "
        "finished afterwards. A fold used the new weights unless its last phase had already begun."
    ]


def _finished_folds(folder: epath.Path) -> list[int]:
    names = (file.parent.name.removeprefix("fold_") for file in folder.glob("fold_*/fold.json"))
    return sorted(int(name) for name in names if name.isdigit())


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
