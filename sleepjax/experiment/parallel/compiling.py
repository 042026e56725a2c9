"""Compiles the programs of a fold ahead of its training."""

import numpy as np

from sleepjax.core.errors import collect_warnings
from sleepjax.core.labels import STAGES
from sleepjax.datasets.folds import Split
from sleepjax.experiment.run import Run
from sleepjax.experiment.workdir import Workdir
from sleepjax.runtime.device_errors import explaining_device_errors
from sleepjax.training.data.sampling import Sampler
from sleepjax.training.losses.model import Batch
from sleepjax.training.phase import PhaseSetup
from sleepjax.training.state import TrainState


def compile_step(phase: PhaseSetup, split: Split) -> tuple[TrainState, list[Batch]]:
    """Compiles the training step of one training phase, and returns example arguments for the step.

    The arguments are a freshly initialised training state and one batch. The batch is drawn by
    plain shuffling, since the samplers that oversample rare stages take long to start.
    """
    learner, train = phase.learner, phase.dataset_split(split).train
    sampler = Sampler(phase.dataset, train, "shuffle", learner.sequence, phase.seed_in(0))
    batch = phase.loader(sampler, np.ones(len(STAGES))).load(0)
    state = phase.devices.replicate(learner.init_state(phase.initial_variables()))
    phase.train_step.compile(state, batch)
    return state, batch


def measure_memory(workdir: Workdir, run: Run, fold: int) -> int:
    """Compiles a fold's training steps, and returns the bytes of host memory that it will need."""
    phases = [phase for phase in run.phases if not phase.is_shared]
    if fold % 2:
        phases.reverse()  # Jobs then compile different phases, and find the rest in the cache.
    with explaining_device_errors(), collect_warnings():  # Training will show the warnings.
        for phase in phases:
            compile_step(phase, run.split(fold))
    return run.host_bytes


def compile_everything(workdir: Workdir, run: Run, fold: int) -> None:
    """Compiles the training step and the predictor of every phase of a fold."""
    with explaining_device_errors(), collect_warnings():  # Training will show the warnings.
        for phase in run.phases:
            state, _ = compile_step(phase, run.split(fold))
            usable = phase.dataset.usable
            first_epoch = usable & (usable.cumsum() == 1)
            phase.predictor.dataset(state.variables, phase.dataset, first_epoch)
