"""Fingerprints the data of a run, and the NumPy code for folds, batches, schedule and validation.

The fingerprint of code is what it computes for a small made-up dataset with fixed seeds.
"""

import dataclasses
import math
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from sleepjax.core import sources
from sleepjax.core.errors import collect_warnings
from sleepjax.core.heads import is_regression
from sleepjax.core.labels import UNSCORED
from sleepjax.core.settings import CrossValidation
from sleepjax.datasets.dataset import Dataset, RecordingInfo
from sleepjax.datasets.folds import Split, count_folds, split_fold
from sleepjax.experiment.provenance import environment
from sleepjax.experiment.provenance.parts import Part
from sleepjax.runtime.devices import Devices
from sleepjax.signal.digest import summarise
from sleepjax.signal.quality import Flag
from sleepjax.training import objectives
from sleepjax.training.data.batches import examples_per_batch
from sleepjax.training.data.covariates import by_recording
from sleepjax.training.losses import LOSSES
from sleepjax.training.phase import PhaseSetup
from sleepjax.training.progress import ProgressState
from sleepjax.training.schedule import SCHEDULES, Schedule

_SUBJECTS, _EPOCHS, _SAMPLES = 12, 60, 30  # The size of the made-up dataset.
_BATCH, _STEPS_PER_PASS, _PASSES = 64, 50, 40
# These modules only connect the other code, and are compared by their source alone.
_LOOP_CODE = (
    "experiment/fold.py",
    "training/grids.py",
    "training/loop.py",
    "training/validation.py",
)


def data_parts(phases: Sequence[PhaseSetup]) -> dict[str, Part]:
    """Returns summaries of a run's preprocessed signals and labels, to detect changes to the data.

    They cover every dataset that the run trains on, including those for pretraining.
    """
    used = (data for phase in reversed(phases) for data in (phase.dataset, phase.replay) if data)
    datasets = list(dict.fromkeys(used))
    signals: list[float] = []
    labels: list[np.ndarray] = []
    for dataset in datasets:
        stored = [number for recording in dataset.recordings for number in recording.summary]
        signals += stored or summarise(dataset.read(np.arange(20)))  # Synthetic shapes have none.
        labels += [dataset.usable, dataset.too_large, *dataset.labels.values()]
    parts = {"the preprocessed signals": Part(constants=signals), "the labels": _part_of(labels)}
    return parts | _optional_data_parts(phases)


def _optional_data_parts(phases: Sequence[PhaseSetup]) -> dict[str, Part]:
    """Returns exact summaries of the covariates and the soft labels that the losses read."""
    found: dict[str, list[np.ndarray]] = {"the covariates": [], "the soft labels": []}
    for phase in phases:
        loss, dataset = LOSSES[phase.config.loss], phase.dataset
        columns = by_recording(dataset, loss.covariates, phase.learner.levels)["covariates"]
        found["the covariates"] += columns.values()
        if "soft_labels" in loss.reads:
            shares = np.zeros(0) if dataset.shares is None else dataset.shares
            found["the soft labels"].append(shares.astype(np.float32))
    bits = {name: [each.view(np.int32) for each in arrays] for name, arrays in found.items()}
    return {name: _part_of(arrays) for name, arrays in bits.items() if arrays}


def host_parts(phases: Sequence[PhaseSetup], cv: CrossValidation) -> dict[str, Part]:
    """Returns summaries of the training code that runs outside JAX, to detect changes to that code.

    The keys are names such as "the folds", "the batches" and "the learning-rate schedule".
    """
    with collect_warnings():  # Warnings about the made-up dataset would confuse the user.
        parts = {
            "the folds": _part_of(_folds(phases[-1], cv)),
            "the batches": _part_of(array for phase in phases for array in _batches(phase)),
            "the learning-rate schedule": _part_of(map(_learning_rates, phases)),
            "the choice of a checkpoint": _part_of(map(_choices, phases)),
        }
    # A new version may rearrange these modules harmlessly, so only equal versions are compared.
    loop = Part(sources.code_digest(*_LOOP_CODE), software=environment.software())
    return parts | {"the code that trains and tests a fold": loop}


def _part_of(arrays: Iterable[Any]) -> Part:
    """Returns a short summary of some arrays, by which a later change to them can be detected.

    Integer and boolean arrays go into a checksum, which must match exactly. Each float array is
    reduced to a few numbers, which must match up to rounding.
    """
    checksum, constants = 0, []
    for array in map(np.asarray, arrays):
        if array.dtype.kind == "f":
            constants += summarise(array)
        else:
            checksum = zlib.crc32(array.astype("<i4").tobytes(), checksum)
    return Part(f"{checksum:08x}", constants)


def _made_up_dataset(real: Dataset) -> Dataset:
    """Returns a small random dataset with the same heads as a real dataset.

    It has two cohorts, rare classes, and some unscored and damaged epochs.
    """
    rng, total = np.random.RandomState(0), _SUBJECTS * _EPOCHS
    labels = {}
    for head in real.labels:
        count = len(real.info.classes_of(head))
        if is_regression(head):
            labels[head] = rng.normal(size=(total, count)).astype(np.float32)
        else:
            classes = (count * rng.uniform(size=total) ** 2).astype(np.int8)
            labels[head] = np.where(rng.uniform(size=total) < 0.05, UNSCORED, classes)
    flags = rng.choice([0, Flag.FLAT, Flag.LARGE, Flag.ARTEFACT], total, p=[0.85, 0.05, 0.05, 0.05])
    return Dataset(
        signals=rng.normal(size=(total, _SAMPLES, 1)).astype(np.float32),
        shape=(_SAMPLES, 1),
        labels=labels,
        flags=flags.astype(np.uint8),
        onsets_s=np.zeros(total),
        bounds=_EPOCHS * np.arange(_SUBJECTS + 1),
        recordings=[
            RecordingInfo(f"n{number}", f"p{number}", cohort="a" if number < 4 else "b")
            for number in range(_SUBJECTS)
        ],
        info=real.info,
    )


def _folds(phase: PhaseSetup, cv: CrossValidation) -> list[np.ndarray]:
    """Returns the training, validation and test masks of each fold of a made-up dataset."""
    dataset = _made_up_dataset(phase.dataset)
    cv = dataclasses.replace(cv, folds=min(cv.folds, 4), seed=-1)
    splits = (split_fold(dataset, cv, 0, fold) for fold in range(count_folds(dataset, cv)))
    return [mask for split in splits for mask in split.parts().values()]


def _batches(phase: PhaseSetup) -> list[np.ndarray]:
    """Returns the arrays of three training batches from a made-up dataset, and the size of a pass.

    The batches are drawn with the sampling settings of `phase`. Comparing the arrays between
    versions of the code shows whether the sampling has changed.
    """
    dataset = _made_up_dataset(phase.dataset)
    levels = dataclasses.replace(phase.learner.levels, subject=tuple(dataset.subjects))
    small = dataclasses.replace(
        phase,
        learner=dataclasses.replace(phase.learner.with_accumulate(1), levels=levels),
        dataset=dataset,
        replay=dataset if phase.replay else None,
        seed=0,
        batch_size=_BATCH,
        devices=Devices(jax.local_devices()[:1]),
    )
    trains = dataset.recording_of > 0
    batches = small.batches(0, Split(trains, ~trains, ~trains))
    loaded = [batches.load(step)[0]._replace(covariates={}) for step in (0, 1, _STEPS_PER_PASS)]
    return [np.array(batches.sampler.size), *jax.tree.leaves(loaded)]


def _learning_rates(phase: PhaseSetup) -> np.ndarray:
    """Returns the log learning rates and the moving-average decays at some steps of a phase.

    The logarithm makes a change to a small rate as visible as a change to a large rate.
    """
    learner = phase.learner.with_accumulate(1)
    schedule = Schedule(learner.phase, _STEPS_PER_PASS)
    steps = np.geomspace(1, schedule.steps, 50).astype(int) - 1
    if SCHEDULES.is_custom(learner.phase.schedule):
        # It may change at any step, so it is sampled densely over about the real length.
        batch = examples_per_batch(phase.name, learner.phase, learner.sequence) * learner.sequence
        per_pass = learner.phase.steps_per_pass or math.ceil(len(phase.dataset) / batch)
        schedule = Schedule(learner.phase, per_pass)
        steps = np.unique(np.linspace(0, schedule.steps - 1, 500).astype(int))
    plateaus = np.arange(len(steps)) * 5 // len(steps)
    rates = list(map(schedule.learning_rate, steps.tolist(), plateaus.tolist()))
    decays = [learner.inputs(0, int(step), 0, 0).ema_decay for step in steps]
    return np.concatenate([np.log(np.array(rates) + 1e-30), decays])


def _choices(phase: PhaseSetup) -> np.ndarray:
    """Simulates early stopping on made-up validation results, to detect changes to that logic.

    The result has a row for each simulated pass through the training data. A row contains three
    validation scores, whether the weights are kept as the best so far, how often the score has
    reached a plateau, and whether training stops.
    """
    rng, state, found = np.random.RandomState(0), ProgressState(), []
    config = dataclasses.replace(phase.config, passes=_PASSES)
    labels = _made_up_dataset(phase.dataset).labels
    for _ in range(_PASSES if phase.heads else 0):
        outputs = {head: _made_up_outputs(rng, phase, head) for head in phase.heads}
        weights = np.arange(1.0, 6.0)
        scores = objectives.measure(outputs, labels, phase.learner.objective, weights, config)
        state.history.append({f"val_{name}": score for name, score in scores.items()})
        is_kept = state.judge_pass(scores, config)
        monitored = [scores.get(name) or 0 for name in ("loss", config.keep, config.plateau_on)]
        found.append([*monitored, is_kept, state.plateaus, state.done])
    return np.array(found, float)


def _made_up_outputs(rng: np.random.RandomState, phase: PhaseSetup, head: str) -> np.ndarray:
    count = len(phase.dataset.info.classes_of(head))
    return rng.dirichlet(np.ones(count), _SUBJECTS * _EPOCHS)
