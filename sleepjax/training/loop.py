"""One phase of training, from its first step or its last checkpoint to its best weights."""

import contextlib
import dataclasses
import math
import time
import zlib
from typing import Any

import jax
import numpy as np
from etils import epath

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.heads import HEADS, is_regression
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.folds import Split
from sleepjax.models.variables import Variables
from sleepjax.runtime.devices import Devices
from sleepjax.runtime.predict import Predictor
from sleepjax.training import objectives
from sleepjax.training.batches import Batches, examples_per_batch
from sleepjax.training.checkpoints import Checkpoints, Snapshot
from sleepjax.training.compiled import CompiledStep
from sleepjax.training.monitor import Monitor
from sleepjax.training.progress import Progress
from sleepjax.training.sampling import Sampler
from sleepjax.training.schedule import Schedule
from sleepjax.training.step import Learner
from sleepjax.training.stopping import stop_requests

_EXAMPLES = 200


@dataclasses.dataclass(frozen=True)
class Job:
    """A phase's work in one fold."""

    dataset: Dataset
    split: Split
    seed: tuple[int, ...]
    folder: epath.Path
    title: str
    replay: Dataset | None = None


class PhaseTrainer:
    """Holds the compiled step and predictor, which every fold shares."""

    def __init__(self, name: str, learner: Learner, devices: Devices) -> None:
        self.name, self.learner, self.phase = name, learner, learner.phase
        self.heads, self._offered = list(learner.objective), devices.count
        self.batch_size = examples_per_batch(name, self.phase, learner.sequence)
        self._rows = self.batch_size // self.phase.accumulate
        self.devices = devices.for_batch(self._rows)
        self.train_step = CompiledStep(learner, self.devices)
        self.predictor = Predictor(learner.network, self.devices, self.phase.branch)

    def run(self, variables: Variables, job: Job) -> tuple[Variables, dict[str, Any]]:
        """The weights to keep, and a record of the phase."""
        batches, timing = self.batches(job), {}
        folder = job.folder / "checkpoints" / self.name
        with contextlib.closing(Checkpoints(folder, self.learner, self.devices)) as checkpoints:
            snapshot = checkpoints.restore_or_start(variables)
            if not snapshot.history.done:
                started = time.monotonic()
                snapshot = self._train(snapshot, job, batches, checkpoints)
                timing = {"total_s": time.monotonic() - started, "input_wait_s": batches.waited_s}
        record = {
            "name": self.name,
            "data": job.dataset.info.name,
            "epochs": batches.sampler.allowed_epochs,
            "best_pass": snapshot.history.best_pass,
            "history": snapshot.history.history,
            "timing": timing,
            "seconds": snapshot.history.seconds,
        }
        if self.phase.branch:
            record["test"] = self._measure(snapshot.best, job.dataset, job.split.test, batches)
            record["examples"] = self._examples(snapshot.best, job)
        return jax.device_get(snapshot.best), record

    def _train(
        self, start: Snapshot, job: Job, batches: Batches, checkpoints: Checkpoints
    ) -> Snapshot:
        state, best, history = start
        per_pass = self.phase.steps_per_pass or math.ceil(batches.sampler.size / self.batch_size)
        schedule = Schedule(self.phase, per_pass)
        seed = zlib.crc32(repr((job.seed, self.name)).encode())
        monitor = Monitor(job.title, job.folder / "logs" / self.name, history.step, schedule)
        progress = Progress(self.name, history, schedule, monitor)
        if (shards := self.devices.shards) < self._offered:
            spare = "repeat that work" if self.devices.replicas > 1 else "stay idle"
            monitor.say(
                f"a batch of {self._rows} is split among {shards} of the {self._offered} devices, "
                f"and the others {spare}"
            )
        steps = range(history.step, history.step + schedule.steps)

        with contextlib.closing(monitor), stop_requests() as stop, batches.reading(steps) as read:
            for step, batch in read:
                rate = schedule.learning_rate(step, history.plateaus)
                state, losses = self.train_step(state, batch, seed, step, rate)
                progress.record(step, losses)
                if schedule.saves(step):
                    progress.settle(state)
                if schedule.ends_pass(step):
                    scores = self._measure(state.variables, job.dataset, job.split.val, batches)
                    if progress.end_pass(rate, scores):
                        best = self.devices.replicate(state.variables)
                stopping = stop.requested(step)
                if schedule.saves(step) or stopping:
                    checkpoints.save(Snapshot(state, best, progress.settle(state)))
                if history.done or stopping:
                    break
        return Snapshot(state, best, history)

    def batches(self, job: Job) -> Batches:
        dataset, phase, sequence = job.dataset, self.phase, self.learner.sequence
        allowed = job.split.train & dataset.labelled(self.heads) & ~dataset.too_large
        if not allowed.any():
            raise SleepjaxError(
                f"{job.title} has no epoch to train on: each is unscored, flat or beyond "
                "signal.limit_uv.\nCheck the scoring and the unit, or set signal.limit_uv=0."
            )
        seed = (*job.seed, zlib.crc32(self.name.encode()))
        stages = dataset.labels["stage"][allowed] if "stage" in self.heads else np.zeros(0, int)
        replay = None
        if job.replay:
            replay = Sampler(job.replay, job.replay.usable, "shuffle", sequence, job.seed)
        return Batches(
            sampler=Sampler(dataset, allowed, phase.sampler, sequence, seed),
            size=self.batch_size,
            parts=phase.accumulate,
            heads=self.heads,
            stage_weights=objectives.stage_weights(phase.class_weights, stages),
            devices=self.devices,
            replay=replay,
            replay_share=phase.replay,
        )

    def _examples(self, variables: Variables, job: Job) -> dict[str, Any]:
        """For each number that is regressed, some of its true and predicted values in the test."""
        heads = list(filter(is_regression, self.heads))
        wanted = job.split.test & (np.cumsum(job.split.test) <= _EXAMPLES)
        if not (heads and wanted.any()):
            return {}
        outputs = self.predictor.dataset(variables, job.dataset, wanted)
        found: dict[str, Any] = {}
        for head in heads:
            pairs = np.stack([job.dataset.labels[head][wanted], outputs[head]]).astype(float)
            found |= dict(zip(HEADS[head].outputs, pairs.T.round(3).tolist(), strict=True))
        return found

    def _measure(
        self, variables: Variables, dataset: Dataset, part: np.ndarray, batches: Batches
    ) -> dict[str, Any]:
        wanted = part & dataset.labelled(self.heads)
        if not wanted.any():
            return {}
        outputs = self.predictor.dataset(variables, dataset, wanted)
        labels = {head: dataset.labels[head][wanted] for head in self.heads}
        return objectives.measure(outputs, labels, self.learner.objective, batches.stage_weights)
