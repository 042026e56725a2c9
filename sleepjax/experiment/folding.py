"""One fold of a workdir, trained in this process unless another has done it."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

from sleepjax.core.errors import collect_warnings
from sleepjax.core.files import as_path, locked
from sleepjax.core.settings import Settings
from sleepjax.datasets.in_memory import TrainingData
from sleepjax.experiment.forecast import explaining_device_errors, time_fold
from sleepjax.experiment.resuming import Plain
from sleepjax.experiment.run import Run
from sleepjax.experiment.workdir import Workdir
from sleepjax.runtime import hosts
from sleepjax.training import timing


def train_fold(place: Workdir, run: Run, fold: int) -> None:
    guard = locked(place.fold_dir(fold) / ".lock", f"training fold {fold}")
    with guard if hosts.is_first_host() else contextlib.nullcontext():
        if hosts.on_any_host(place.is_finished(fold)):
            hosts.say_once(f"Fold {fold} is finished already.")
            return
        with explaining_device_errors():
            run.fold(fold, place.fold_dir(fold))


class FoldTrainer:
    """For workdirs that have been claimed. Folds of one run in a row share its compiled steps."""

    def __init__(self, data: TrainingData, devices: Sequence[Any] | None = None) -> None:
        self._data, self._devices = data, devices
        self._last: tuple[Workdir, Run] | None = None

    def train(self, workdir: str, config: Plain, fold: int) -> None:
        train_fold(*self._open(workdir, config), fold)

    def compile(self, workdir: str, config: Plain, fold: int) -> dict[str, Any]:
        """Every other fold starts at the last phase, and finds the first ones in the cache."""
        run = self._open(workdir, config)[1]
        with explaining_device_errors(), collect_warnings():  # Training will give them.
            timing.compile_steps(run.trainer, run.split(fold), backwards=fold % 2 == 1)
        return {"host_bytes": run.trainer.host_bytes}

    def time(self, workdir: str, config: Plain, fold: int) -> dict[str, Any]:
        return {"estimate": dataclasses.asdict(time_fold(self._open(workdir, config)[1], fold))}

    def _open(self, workdir: str, config: Plain) -> tuple[Workdir, Run]:
        place = Workdir(as_path(workdir), config, begun=True)
        if self._last is None or self._last[0] != place:
            self._last = None  # Its data need not stay in memory beside the next run's.
            with collect_warnings():  # Whoever claimed the workdir has given them.
                run = Run(Settings.of(config), self._data, None, self._devices)
                run.load_start()
            self._last = place, run
        return self._last
