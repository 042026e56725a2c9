"""Decides how many folds are trained in parallel."""

import dataclasses
import multiprocessing
from collections.abc import Sequence

import jax

from sleepjax.core.errors import SleepjaxError
from sleepjax.runtime import machine
from sleepjax.runtime.process import is_debugging

_PROCESS_BYTES = 1e9  # JAX, its compiler and a fold's results.
_MEMORY_SHARE = 0.8


def uses_threads() -> bool:
    """Returns whether parallel jobs are threads, as on accelerators, or processes, as on a CPU.

    Only one process can hold a TPU, or a GPU in exclusive mode. On a CPU, only a process can be
    restricted to some of the cores.
    """
    return jax.default_backend() != "cpu" or jax.local_device_count() > 1


@dataclasses.dataclass(frozen=True)
class JobRequest:
    """The parallel jobs that a user has asked for. An impossible request raises an error.

    Attributes:
        count: The value of `--jobs`, or None to choose the number automatically.
        imports: The modules that a worker process must import to register the user's code.
        custom_code: A phrase that names one of the user's own parts, or "" if there is none.
    """

    count: int | None = None
    imports: Sequence[str] = ()
    custom_code: str = ""

    def __post_init__(self) -> None:
        if self.count is not None and self.count < 1:
            raise SleepjaxError(f"--jobs is {self.count}. Give 1 or more.")
        if self.count and self.count > 1 and (reason := self._why_only_one()):
            raise SleepjaxError(f"--jobs={self.count} is not possible: {reason}. Leave out --jobs.")

    def count_for(self, folds: int, job_bytes: float) -> int:
        """Returns how many of `folds` folds to train in parallel, if each needs `job_bytes` of RAM.

        If the user has chosen a number, that number is used, up to `folds`. Otherwise there is one
        fold for each accelerator or CPU core, as far as the host's memory allows.
        """
        if self.count:
            return max(1, min(self.count, folds))
        if self._why_only_one():
            return 1
        if uses_threads():
            slots, job_bytes = jax.local_device_count(), 0  # The threads share their datasets.
        else:
            slots = len(machine.cores())
        # One share of the memory stays with this process, which runs the shared pretraining.
        fitting = int(_MEMORY_SHARE * machine.memory_bytes() / (_PROCESS_BYTES + job_bytes)) - 1
        return max(1, min(slots, folds, fitting))

    def _why_only_one(self) -> str:
        """Returns the reason why folds cannot be trained in parallel, or "" if they can."""
        if jax.process_count() > 1:
            return "several hosts train each fold together"
        if is_debugging():
            return "JAX's debugging options need the training step to run in the main thread"
        if uses_threads():
            return ""
        if multiprocessing.current_process().daemon:
            return "a worker of a multiprocessing pool cannot start processes"
        if self.custom_code and not self.imports:
            return f"another process would not know {self.custom_code} without --import"
        return ""
