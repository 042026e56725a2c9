"""About how long training will take on these devices, from a few timed steps."""

import dataclasses
import math
import time

import jax
import numpy as np
from etils import epath

from sleepjax.core.labels import STAGES
from sleepjax.datasets.folds import Split
from sleepjax.runtime import hosts
from sleepjax.training.batches import Batches
from sleepjax.training.loop import Job, PhaseTrainer
from sleepjax.training.phases import Trainer
from sleepjax.training.sampling import Sampler

_MOST_STEPS, _ENOUGH_S = 4, 3.0
# A sampler's trip against the training set's size, at the usual shares of the stages.
_TRIP_SIZES = {"shifted": 3.0, "smote": 2.0, "warp": 2.0, "adasyn": 1.3, "n1": 0.2}
_FORWARD_SHARE = 1 / 3  # Of a step's work.


@dataclasses.dataclass(frozen=True)
class Estimate:
    """`seconds` assumes that no phase stops early. `step_s` is of the last phase."""

    seconds: float
    step_s: float


def estimate(trainer: Trainer, split: Split, folds: int) -> Estimate:
    """For so many folds of the size of this one."""
    seconds = step_s = 0.0
    for phase_trainer in trainer.phases:
        job = trainer.job(phase_trainer, 0, split, epath.Path())
        step_s = _time_step(trainer, phase_trainer, job)
        repeats = 1 if trainer.is_shared(phase_trainer) else folds
        seconds += repeats * step_s * _work_in_steps(phase_trainer, job)
    return Estimate(seconds, step_s)


def _work_in_steps(trainer: PhaseTrainer, job: Job) -> float:
    phase, epochs_a_step = trainer.phase, trainer.batch_size * trainer.learner.sequence
    train, val, test = (
        np.sum(part & job.dataset.usable) / epochs_a_step for part in job.split.parts().values()
    )
    per_pass = phase.steps_per_pass or math.ceil(train * _TRIP_SIZES.get(phase.sampler, 1))
    return float(phase.passes * (per_pass + _FORWARD_SHARE * val) + _FORWARD_SHARE * test)


def _time_step(trainer: Trainer, phase_trainer: PhaseTrainer, job: Job) -> float:
    """On weights that are thrown away, and with the plain sampler: others take long to start."""
    learner, devices = phase_trainer.learner, trainer.devices
    sampler = Sampler(job.dataset, job.split.train, "shuffle", learner.sequence, job.seed)
    size, parts = phase_trainer.batch_size, learner.phase.accumulate
    weights = np.ones(len(STAGES))
    batch = Batches(sampler, size, parts, phase_trainer.heads, weights, devices).load(0)
    state = devices.replicate(learner.start(trainer.fresh(phase_trainer)))
    phase_trainer.train_step.compile(state, batch)
    times_s: list[float] = []
    while len(times_s) < _MOST_STEPS and not hosts.on_any_host(sum(times_s) > _ENOUGH_S):
        started = time.perf_counter()
        state = jax.block_until_ready(phase_trainer.train_step(state, batch, 0, 0, 0.0)[0])
        times_s.append(time.perf_counter() - started)
    return min(times_s)
