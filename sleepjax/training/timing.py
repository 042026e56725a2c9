"""About how long training will take on these devices, from a few timed steps."""

import dataclasses
import math
import time
from collections.abc import Mapping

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
from sleepjax.training.step import Batch, TrainState

_MOST_STEPS, _ENOUGH_S = 4, 3.0
# A sampler's trip against the training set's size, at the usual shares of the stages.
_TRIP_SIZES = {"shifted": 3.0, "smote": 2.0, "warp": 2.0, "adasyn": 1.3, "n1": 0.2}
_FORWARD_SHARE = 1 / 3  # Of a step's work.


@dataclasses.dataclass(frozen=True)
class Estimate:
    """It assumes that no phase stops early. `step_s` is of the last phase."""

    shared_s: float
    fold_s: float
    step_s: float

    def seconds(self, folds: int, jobs: int) -> float:
        return self.shared_s + math.ceil(folds / jobs) * self.fold_s


def estimate(trainer: Trainer, split: Split) -> Estimate:
    steps_s = {
        each.name: _time_step(trainer, each, trainer.job(each, 0, split, epath.Path()))
        for each in trainer.phases
    }
    return from_steps(trainer, split, steps_s)


def from_steps(trainer: Trainer, split: Split, steps_s: Mapping[str, float]) -> Estimate:
    """Given the time of a step in each phase."""
    shared_s = fold_s = 0.0
    for phase_trainer in trainer.phases:
        job = trainer.job(phase_trainer, 0, split, epath.Path())
        seconds = steps_s[phase_trainer.name] * _work_in_steps(phase_trainer, job)
        if trainer.is_shared(phase_trainer):
            shared_s += seconds
        else:
            fold_s += seconds
    return Estimate(shared_s, fold_s, steps_s[trainer.phases[-1].name])


def compile_steps(trainer: Trainer, split: Split, backwards: bool) -> None:
    """Of the phases that each fold trains for itself."""
    for phase_trainer in reversed(trainer.phases) if backwards else trainer.phases:
        if not trainer.is_shared(phase_trainer):
            _compile(trainer, phase_trainer, trainer.job(phase_trainer, 0, split, epath.Path()))


def _work_in_steps(trainer: PhaseTrainer, job: Job) -> float:
    phase, epochs_a_step = trainer.phase, trainer.batch_size * trainer.learner.sequence
    train, val, test = (
        np.sum(part & job.dataset.usable) / epochs_a_step for part in job.split.parts().values()
    )
    per_pass = phase.steps_per_pass or math.ceil(train * _TRIP_SIZES.get(phase.sampler, 1))
    return float(phase.passes * (per_pass + _FORWARD_SHARE * val) + _FORWARD_SHARE * test)


def _compile(
    trainer: Trainer, phase_trainer: PhaseTrainer, job: Job
) -> tuple[TrainState, list[Batch]]:
    """For weights that are thrown away, and the plain sampler: others take long to start."""
    learner, devices = phase_trainer.learner, phase_trainer.devices
    sampler = Sampler(job.dataset, job.split.train, "shuffle", learner.sequence, job.seed)
    size, parts = phase_trainer.batch_size, learner.phase.accumulate
    weights = np.ones(len(STAGES))
    batch = Batches(sampler, size, parts, phase_trainer.heads, weights, devices).load(0)
    state = devices.replicate(learner.start(trainer.fresh(phase_trainer)))
    phase_trainer.train_step.compile(state, batch)
    return state, batch


def _time_step(trainer: Trainer, phase_trainer: PhaseTrainer, job: Job) -> float:
    state, batch = _compile(trainer, phase_trainer, job)
    times_s: list[float] = []
    while len(times_s) < _MOST_STEPS and not hosts.on_any_host(sum(times_s) > _ENOUGH_S):
        started = time.perf_counter()
        state = jax.block_until_ready(phase_trainer.train_step(state, batch, 0, 0, 0.0)[0])
        times_s.append(time.perf_counter() - started)
    return min(times_s)
