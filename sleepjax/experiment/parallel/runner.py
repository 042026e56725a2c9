"""What one job does with the folds that it is given."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from sleepjax.core.errors import collect_warnings
from sleepjax.core.files import as_path
from sleepjax.experiment.claiming import check_unchanged
from sleepjax.experiment.fold import train_fold
from sleepjax.experiment.planning import timing
from sleepjax.experiment.planning.forecast import time_fold
from sleepjax.experiment.resuming import Plain
from sleepjax.experiment.run import Run
from sleepjax.experiment.workdir import Workdir
from sleepjax.runtime.device_errors import explaining_device_errors
from sleepjax.training.data.in_memory import TrainingData


class FoldRunner:
    """For workdirs that have been claimed. Folds of one run in a row share its compiled steps.

    `checks_code` is for a process that may have imported other code than the one that claimed them.
    """

    def __init__(
        self, data: TrainingData, devices: Sequence[Any] | None = None, checks_code: bool = False
    ) -> None:
        self._data, self._devices, self._checks_code = data, devices, checks_code
        self._last: tuple[Workdir, Run] | None = None

    def train(self, folder: str, config: Plain, fold: int) -> None:
        train_fold(*self._open(folder, config), fold)

    def compile(self, folder: str, config: Plain, fold: int) -> dict[str, Any]:
        """Every other fold starts at the last phase, and finds the first ones in the cache."""
        run = self._open(folder, config)[1]
        phases = [phase for phase in run.phases if not phase.is_shared]
        with explaining_device_errors(), collect_warnings():  # Training will give them.
            for phase in reversed(phases) if fold % 2 else phases:
                timing.compile_step(phase, run.split(fold))
        return {"host_bytes": run.host_bytes}

    def compile_all(self, folder: str, config: Plain, fold: int) -> None:
        """Compiles the training step and the predictor of every phase."""
        run = self._open(folder, config)[1]
        with explaining_device_errors(), collect_warnings():  # Training will give them.
            for phase in run.phases:
                variables = timing.compile_step(phase, run.split(fold))[0].variables
                usable = phase.dataset.usable
                phase.predictor.dataset(variables, phase.dataset, usable & (usable.cumsum() == 1))

    def time(self, folder: str, config: Plain, fold: int) -> dict[str, Any]:
        return {"estimate": dataclasses.asdict(time_fold(self._open(folder, config)[1], fold))}

    def _open(self, folder: str, config: Plain) -> tuple[Workdir, Run]:
        workdir = Workdir(as_path(folder), config, begun=True)
        if self._last is None or self._last[0] != workdir:
            self._last = None  # Its data need not stay in memory beside the next run's.
            with collect_warnings():  # Whoever claimed the workdir has given them.
                run = Run(workdir.settings, self._data, None, self._devices)
                run.load_init_weights()
                check_unchanged(workdir, run, self._checks_code)
            self._last = workdir, run
        return self._last
