"""Whole training steps to time: ours, PyTorch's, and ours for several folds at once."""

import functools
import importlib.util
import math
import os
from typing import Any

import jax
import numpy as np

from benchmarks import contender
from benchmarks.cases import CASES, Case
from benchmarks.contender import Contender
from benchmarks.device.measurement import Unavailable
from benchmarks.example import example
from sleepjax import tune_process
from sleepjax.config.fields import settings_of
from sleepjax.models import network_of
from sleepjax.runtime.devices import Devices
from sleepjax.training.data.batches import examples_per_batch
from sleepjax.training.step import train_step


def _case(name: str, batch: int, fields: dict[str, Any] | None = None) -> Case:
    """Returns the case or config of this name. A batch of 0 means the config's own batch."""
    case = CASES.get(name) or Case(name, {}, batch)
    case = case._replace(fields=case.fields | (fields or {}))
    settings = settings_of(case.config())
    own_batch = examples_per_batch("train", settings.train, network_of(settings).sequence)
    return case._replace(batch=batch or own_batch)


def _with_epochs(side: Contender, case: Case, tasks: tuple[str, ...]) -> Contender:
    facts = {"epochs": math.prod(case.signals().shape[:2])}
    if "compile_s" in side.facts:
        facts["compile_s"] = side.facts["compile_s"]
    return side._replace(tasks={task: side.tasks[task] for task in tasks}, facts=facts)


def ours(name: str, batch: int, precision: str = "float32") -> Contender:
    case = _case(name, batch, {"precision": precision})
    tasks = ("train", "infer") if precision == "float32" else ("train",)  # Only training changes.
    return _with_epochs(contender.ours(case, "speed"), case, tasks)


def pytorch(name: str, batch: int, side: str, compiled: bool, platform: str) -> Contender:
    if importlib.util.find_spec("torch") is None:
        raise Unavailable("PyTorch is not installed.")
    import torch

    from benchmarks import peers

    if name in peers.NAMES and importlib.util.find_spec("braindecode") is None:
        raise Unavailable("braindecode is not installed.")
    if platform == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"  # This keeps the baseline off a GPU that JAX lacks.
    elif not torch.cuda.is_available():
        raise Unavailable(f"This build of PyTorch cannot use the {platform.upper()}.")
    case = _case(name, batch)
    return _with_epochs(contender.baseline(case, side, "speed", compiled), case, ("train", "infer"))


def stacked(name: str, batch: int, folds: int) -> Contender:
    """Returns one step of several folds, each with its own weights and batch, under `jax.vmap`."""
    tune_process()
    case, devices = _case(name, batch), Devices(jax.devices()[:1])
    learner, state, one_batch = example(case)
    one_fold = state, one_batch, learner.inputs(0, 0, 0, 1e-5)
    states, *rest = devices.replicate(jax.tree.map(lambda x: np.stack([x] * folds), one_fold))
    step = jax.vmap(functools.partial(train_step, learner))
    update = devices.jit(step, *[devices.replicated] * 3, donate_argnums=0)

    def train() -> None:
        nonlocal states
        states = jax.block_until_ready(update(states, *rest)[0])

    epochs = folds * one_batch.valid.size
    return Contender({"train": train}, contender.jax_peak_bytes, {"epochs": epochs})
