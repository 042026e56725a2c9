"""The training loop, which runs one phase from its first step or its last checkpoint."""

import math
import time
import zlib
from contextlib import closing
from typing import Any

import jax
from etils import epath

from sleepjax.datasets.folds import Split
from sleepjax.models.variables import Variables
from sleepjax.training.checkpoints import Checkpoints, Snapshot
from sleepjax.training.data.batches import Batches
from sleepjax.training.grids import with_refitted_grids
from sleepjax.training.optimizers import UNCERTAINTY
from sleepjax.training.phase import PhaseSetup
from sleepjax.training.progress import Progress
from sleepjax.training.schedule import Schedule
from sleepjax.training.stopping import stop_requests
from sleepjax.training.validation import regression_examples, validate

Trained = tuple[Variables, dict[str, Any]]  # The weights to keep, and the phase's record.


def train_phase(
    phase: PhaseSetup, variables: Variables, fold: int, cohort_split: Split, folder: epath.Path
) -> Trained:
    """Runs one training phase (pretraining or main training) in one cross-validation fold.

    Training resumes from a checkpoint if there is one.

    Args:
        phase: The data, devices and compiled step of the phase.
        variables: The network's variables at the start of the phase.
        fold: The number of the fold, from 0.
        cohort_split: The training, validation and test epochs of the main dataset in this fold.
        folder: The folder of the fold. Checkpoints and TensorBoard logs are written below it.

    Returns:
        The network's best variables, and a dictionary with the training history for `fold.json`.
    """
    split, timing = phase.dataset_split(cohort_split), {}
    batches = phase.batches(fold, split)
    if phase.config.refit_grids:
        variables = with_refitted_grids(phase, variables, batches)
    checkpoints = Checkpoints(folder / "checkpoints" / phase.name, phase.learner, phase.devices)
    with checkpoints:
        snapshot = checkpoints.restore_or_start(variables)
        if not snapshot.progress.done:
            started = time.monotonic()
            snapshot = _loop(phase, snapshot, fold, split, batches, checkpoints, folder / "logs")
            timing = {"total_s": time.monotonic() - started, "input_wait_s": batches.waited_s}
    record = {
        "name": phase.name,
        "data": phase.dataset.info.name,
        "loss": phase.config.loss,
        "epochs": batches.sampler.allowed_epochs,
        "best_pass": snapshot.progress.best_pass,
        "history": snapshot.progress.history,
        "timing": timing,
        "seconds": snapshot.progress.seconds,
    }
    if (labelled := phase.labelled_subjects(fold, split)) is not None:
        record["labelled_subjects"] = labelled
    if phase.config.branch:
        record["test"] = validate(phase, snapshot.best, split.test, batches.stage_weights)
        record["examples"] = regression_examples(phase, snapshot.best, split.test)
    return jax.device_get(snapshot.best), record


def _loop(
    phase: PhaseSetup,
    start: Snapshot,
    fold: int,
    split: Split,
    batches: Batches,
    checkpoints: Checkpoints,
    logs: epath.Path,
) -> Snapshot:
    """Runs the training loop from the state `start`, and returns the final state.

    The loop ends after the configured number of passes over the data, or by early stopping.

    Raises:
        Stopped: After SIGTERM or Ctrl-C, once a checkpoint has been saved.
    """
    state, best = start.state, start.best
    per_pass = phase.config.steps_per_pass or math.ceil(batches.sampler.size / phase.batch_size)
    schedule = Schedule(phase.config, per_pass)
    progress = Progress(phase.name, fold, schedule, start.progress, logs / phase.name)
    _log_spare_devices(phase, progress)
    seed = zlib.crc32(repr((phase.seed_in(fold), phase.name)).encode())
    # This range is only an upper bound. The loop ends by the number of passes, because a new value
    # of `accumulate` may have changed their length since the checkpoint.
    steps = range(start.progress.step, start.progress.step + schedule.steps)

    with closing(progress), stop_requests() as stop, closing(batches.prefetch(steps)) as upcoming:
        for step, batch in upcoming:
            learning_rate = schedule.learning_rate(step, progress.state.plateaus)
            state, outputs = phase.train_step(state, batch, seed, step, learning_rate)
            progress.record(step, learning_rate, outputs)
            if schedule.ends_pass(step):
                progress.check_finite(state)
                scores = validate(phase, state.variables, split.val, batches.stage_weights)
                if progress.end_pass(learning_rate, scores, state.params.get(UNCERTAINTY)):
                    best = phase.devices.replicate(state.variables)
            is_last = progress.state.done or stop.requested(step)
            if is_last or schedule.saves(step) or checkpoints.is_due(step):
                progress.check_finite(state)
                checkpoints.save(Snapshot(state, best, progress.state))
            if is_last:
                break
        checkpoints.wait()  # Inside the block, a further SIGTERM cannot interrupt the writing.
    return Snapshot(state, best, progress.state)


def _log_spare_devices(phase: PhaseSetup, progress: Progress) -> None:
    rows, shards = phase.batch_size // phase.config.accumulate, phase.devices.shards
    if shards < phase.offered_devices:
        spare = "repeat that work" if phase.devices.replicas > 1 else "stay idle"
        progress.log(
            f"a batch of {rows} is split among {shards} of the {phase.offered_devices} devices, "
            f"and the others {spare}"
        )
