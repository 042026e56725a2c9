"""One phase of training, from its first step or its last checkpoint to its best weights."""

import contextlib
import dataclasses
import math
import os
import signal
import time
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import grain
import jax
import numpy as np
from etils import epath
from ml_collections import ConfigDict

from sleepjax.core.errors import SleepjaxError
from sleepjax.datasets.dataset import Dataset
from sleepjax.layers.basic import on_cpu
from sleepjax.models.network import Network
from sleepjax.training import objectives
from sleepjax.training.checkpoints import Checkpoints
from sleepjax.training.devices import Devices, on_any_host
from sleepjax.training.folds import Split
from sleepjax.training.monitor import Monitor
from sleepjax.training.optimizers import learning_rate
from sleepjax.training.predict import Predictor
from sleepjax.training.progress import Progress
from sleepjax.training.sampling import Sampler
from sleepjax.training.step import Step, Tree
from sleepjax.training.stopping import Stopped, stop_requests

# Hosts must agree to stop, which makes them wait for each other; so they ask only this often.
_STEPS_BETWEEN_VOTES = 10


def _memory_bytes() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@dataclasses.dataclass(frozen=True)
class Job:
    """A phase's work in one fold. `repeats` is the number of folds that are still to come."""

    dataset: Dataset
    split: Split
    seed: tuple[int, ...]
    folder: epath.Path
    title: str
    repeats: int = 1
    replay: Dataset | None = None


class PhaseTrainer:
    """Holds the compiled step and predictor, which every fold shares."""

    def __init__(
        self,
        name: str,
        phase: ConfigDict,
        network: Network,
        objective: Mapping[str, float],
        precision: str,
        devices: Devices,
    ) -> None:
        self.name, self.phase, self.objective = name, phase, objective
        self._devices, self._sequence = devices, 1 if phase.branch else network.sequence
        self._field = "train" if name == "train" else f"pretrain.{name}"
        self._batch = self._examples_per_batch()
        self.step = Step(network, phase, objective, precision, devices)
        self.predictor = Predictor(network, devices, phase.branch)
        self._compiled: Any = None

    def run(self, variables: Tree, job: Job) -> tuple[Tree, dict[str, Any]]:
        """The weights to keep, and a record of the phase."""
        phase, dataset = self.phase, job.dataset
        allowed = job.split.train & dataset.labelled(list(self.objective)) & ~dataset.too_large
        if not allowed.any():
            raise SleepjaxError(
                f"{job.title} has no epoch to train on: each is unscored, flat or beyond "
                "signal.limit_uv.\nCheck the scoring and the unit, or set signal.limit_uv=0."
            )
        seed = (*job.seed, zlib.crc32(self.name.encode()))
        sampler = Sampler(dataset, allowed, phase.sampler, self._sequence, seed)
        stages = dataset.labels["stage"][allowed] if "stage" in self.objective else np.zeros(0, int)
        weights = objectives.stage_weights(phase.class_weights, stages)
        arrays = {"state": self.step.start(variables), "best": self._devices.replicate(variables)}
        with contextlib.closing(Checkpoints(job.folder / "checkpoints" / self.name)) as checkpoints:
            arrays, progress = checkpoints.restore(arrays) or (arrays, Progress())
            timing = {}
            if not progress.done:
                timing = self._train(job, sampler, weights, arrays, progress, checkpoints)
        record = {"name": self.name, "data": dataset.about["name"], "epochs": int(allowed.sum())}
        record |= {"best_pass": progress.best_pass, "history": progress.history, "timing": timing}
        if phase.branch:
            record["test"] = self._measure(arrays["best"], dataset, job.split.test, weights)
        return jax.device_get(arrays["best"]), record

    def _train(
        self,
        job: Job,
        sampler: Sampler,
        weights: np.ndarray,
        arrays: Tree,
        progress: Progress,
        checkpoints: Checkpoints,
    ) -> dict[str, float]:
        phase = self.phase
        per_pass = phase.steps_per_pass or math.ceil(sampler.size / self._batch)
        total, seed = phase.passes * per_pass, zlib.crc32(repr((job.seed, self.name)).encode())
        steps = grain.MapDataset.range(progress.step, total)
        sampler_at = self._mix(sampler, job)
        steps = steps.map(lambda step: self._load(sampler_at(step), weights, step))
        batches = iter(
            steps.to_iter_dataset(grain.ReadOptions(num_threads=1, prefetch_buffer_size=2))
        )
        monitor = Monitor(
            job.title, job.folder / "logs" / self.name, progress.step, total, job.repeats
        )
        if progress.step:
            monitor.say(f"resuming from step {progress.step}")
        pending: list[jax.Array] = []
        started, waited_s = time.monotonic(), 0.0
        with contextlib.closing(batches), contextlib.closing(monitor), stop_requests() as requests:
            while not progress.done:
                asked = time.monotonic()
                parts = next(batches)
                waited_s += time.monotonic() - asked
                rate = learning_rate(phase, progress.step, per_pass, progress.plateaus)
                for i, part in enumerate(parts):
                    settings = self.step.settings(seed, progress.step, i, rate)
                    arrays["state"], loss = self._update(arrays["state"], part, settings)
                    pending.append(loss)
                progress.step += 1
                votes = jax.process_count() == 1 or progress.step % _STEPS_BETWEEN_VOTES == 0
                stop = votes and on_any_host(bool(requests))
                pass_ends = progress.step % per_pass == 0
                saves = stop or pass_ends or progress.step % phase.checkpoint_steps == 0
                # The newest loss is left on the device, which works on while the host reads.
                while len(pending) > (0 if saves else 1):
                    progress.loss_sum += float(pending.pop(0)) / phase.accumulate
                self._check_finite(job, progress, arrays["state"] if saves else {})
                monitor.step_done(progress.step)
                if pass_ends:
                    current = self.step.variables(arrays["state"])
                    scores = self._measure(current, job.dataset, job.split.val, weights)
                    if progress.end_pass(phase, per_pass, rate, scores):
                        arrays["best"] = self._devices.replicate(current)
                if saves:
                    checkpoints.save(arrays, progress)
                if pass_ends:
                    monitor.pass_done(progress.history[-1], phase.passes)
                if stop:
                    raise Stopped(requests[0] if requests else signal.SIGTERM)
        if requests and jax.process_count() == 1:
            raise Stopped(requests[0])
        return {"total_s": time.monotonic() - started, "input_wait_s": waited_s}

    def _mix(self, sampler: Sampler, job: Job) -> Callable[[int], Sampler]:
        """Each step's sampler. Replayed steps are spread evenly among the others."""
        if job.replay is None:
            return lambda step: sampler
        other = Sampler(job.replay, job.replay.usable, "shuffle", self._sequence, job.seed)
        share = self.phase.replay
        return lambda step: other if int((step + 1) * share) > int(step * share) else sampler

    def _examples_per_batch(self) -> int:
        phase, parts = self.phase, self._devices.count * self.phase.accumulate
        if phase.batch_unit == "epochs" and self._sequence > 1:
            return parts * math.ceil(phase.batch_size / (self._sequence * parts))
        if phase.batch_size % parts:
            raise SleepjaxError(
                f"{self._field}.batch_size is {phase.batch_size}, which cannot be shared among "
                f"{self._devices.count} devices with accumulate={phase.accumulate}.\nSet "
                f"--config.{self._field}.batch_size={parts * math.ceil(phase.batch_size / parts)}."
            )
        return phase.batch_size

    def _load(self, sampler: Sampler, stage_weights: np.ndarray, step: int) -> list[Tree]:
        """This host's share of each part of a batch. Only its own signals are read."""
        rows, parts = sampler.rows(step, self._batch), self.phase.accumulate
        whole: Tree = {"valid": sampler.epochs(rows) >= 0, "labels": {}, "weights": {}}
        for head in self.objective:
            labels, known = sampler.labels(rows, head)
            weights = known * (stage_weights[labels] if head == "stage" else 1.0)
            whole["labels"][head] = labels
            whole["weights"][head] = (parts * weights / (weights.sum() or 1)).astype(np.float32)
        loaded = []
        for part in np.split(np.arange(len(rows)), parts):
            mine = part[self._devices.share(len(part))]
            share = jax.tree.map(lambda values, mine=mine: values[mine], whole)
            loaded.append(self._devices.shard(share | {"signals": sampler.signals(rows[mine])}))
        return loaded

    def _update(self, state: Tree, batch: Tree, settings: Tree) -> tuple[Tree, jax.Array]:
        if self._compiled is None:
            compiled: Any = self.step.update.lower(state, batch, settings).compile()
            # An accelerator reports that it is full, but a host's kernel just kills the process.
            needed = compiled.memory_analysis().temp_size_in_bytes * jax.local_device_count()
            if on_cpu() and needed > _memory_bytes():
                raise MemoryError(f"a step needs {needed / 1e9:.0f} GB")
            self._compiled = compiled
        return self._compiled(state, batch, settings)

    def _check_finite(self, job: Job, progress: Progress, state: Tree) -> None:
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.device_get(state)))
        if not (finite and math.isfinite(progress.loss_sum)):
            raise SleepjaxError(
                f"{job.title}: the loss is not finite at step {progress.step}. Any checkpoint in "
                f"{job.folder / 'checkpoints'} is from before that.\nLower "
                f"{self._field}.learning_rate or set {self._field}.clip_norm, in a new workdir."
            )

    def _measure(
        self, variables: Tree, dataset: Dataset, part: np.ndarray, weights: np.ndarray
    ) -> Tree:
        wanted = part & dataset.labelled(list(self.objective))
        if not wanted.any():
            return {}
        outputs = self.predictor.dataset(variables, dataset, wanted)
        labels = {head: dataset.labels[head][wanted] for head in self.objective}
        return objectives.measure(outputs, labels, self.objective, weights)
