"""Follows a phase as it trains: sums its losses, stops it if they diverge, and reports."""

import math
import time
from typing import Any

import jax
import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.settings import phase_prefix
from sleepjax.training.history import History
from sleepjax.training.monitor import Monitor
from sleepjax.training.schedule import Schedule
from sleepjax.training.step import TrainState

DIVERGED = "the loss is not finite"


class Progress:
    def __init__(self, name: str, history: History, schedule: Schedule, monitor: Monitor) -> None:
        self._name, self._history = name, history
        self._schedule, self._monitor = schedule, monitor
        self._unread: list[jax.Array] = []
        self._zero_s = time.monotonic() - history.seconds

    def record(self, step: int, losses: list[jax.Array]) -> None:
        """The newest losses are left on the device, which works on while the host goes ahead."""
        self._history.step = step + 1
        self._read_losses()
        self._unread = losses
        self._monitor.step_done()

    def settle(self, state: TrainState) -> History:
        """Waits for the device, and gives a history that is fit to be saved with the state."""
        if self._unread:
            self._read_losses()
            if not all(np.isfinite(x).all() for x in jax.tree.leaves(jax.device_get(state))):
                raise self._diverged()
        self._history.seconds = time.monotonic() - self._zero_s
        return self._history

    def end_pass(self, rate: float, scores: dict[str, Any]) -> bool:
        """Whether to keep this pass's weights."""
        schedule = self._schedule
        keep = self._history.end_pass(schedule.phase, schedule.steps_per_pass, rate, scores)
        self._monitor.pass_done(self._history.history[-1])
        return keep

    def _read_losses(self) -> None:
        for loss in self._unread:
            self._history.loss_sum += float(loss) / len(self._unread)
        self._unread = []
        if not math.isfinite(self._history.loss_sum):
            raise self._diverged()

    def _diverged(self) -> SleepjaxError:
        field = phase_prefix(self._name)
        return SleepjaxError(
            f"{self._monitor.title}: {DIVERGED} at step {self._history.step}. Any "
            f"checkpoint is from before that.\nLower {field}.learning_rate or set "
            f"{field}.clip_norm, in a new workdir."
        )
