"""How many folds train side by side."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence

import jax

from sleepjax import models
from sleepjax.core import machine
from sleepjax.core.errors import SleepjaxError, say
from sleepjax.experiment.pool import Pool, Task

_PROCESS_BYTES = 1e9  # JAX, its compiler and a fold's results.
_MEMORY_SHARE = 0.8


def _obstacle(model: str, imports: Sequence[str]) -> str:
    if jax.process_count() > 1:
        return "several hosts train each fold together"
    if jax.default_backend() not in ("cpu", "gpu"):
        return "one process holds all of a TPU"
    if model not in models.SHIPPED and not imports:
        return f'another process would not know the model "{model}" without --import'
    if (
        jax.default_backend() == "gpu"
        and os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") != "false"
    ):
        return "this process holds the GPUs' memory; set XLA_PYTHON_CLIENT_PREALLOCATE=false"
    return ""


def check_jobs(asked: int | None, model: str, imports: Sequence[str]) -> None:
    if asked is not None and asked < 1:
        raise SleepjaxError(f"--jobs is {asked}. Give 1 or more.")
    if asked and asked > 1 and (obstacle := _obstacle(model, imports)):
        raise SleepjaxError(f"--jobs={asked} is not possible: {obstacle}. Leave out --jobs.")


def count_jobs(
    asked: int | None, tasks: int, job_bytes: float, model: str, imports: Sequence[str]
) -> int:
    """By default one for each core or GPU, as far as the host's memory allows."""
    if asked:
        return max(1, min(asked, tasks))
    on_cpu = jax.default_backend() == "cpu"
    if _obstacle(model, imports) or (on_cpu and jax.device_count() > 1):
        return 1
    # This process keeps what it needed to pretrain.
    fitting = int(_MEMORY_SHARE * machine.memory_bytes() / (_PROCESS_BYTES + job_bytes)) - 1
    return max(1, min(len(machine.cores()) if on_cpu else jax.device_count(), tasks, fitting))


@contextlib.contextmanager
def pool_that_fits(
    count_for: Callable[[float], int],
    data_bytes: int,
    samples: Sequence[Task],
    imports: Sequence[str],
) -> Iterator[Pool | None]:
    """None for one job. `count_for` gives the jobs for the bytes that each needs.

    Only a compiled step tells its size. So the workers compile the `samples`, as they would have to
    anyway, and make way for fewer if that is too much.
    """
    with contextlib.ExitStack() as stack:

        def start(count: int) -> Pool | None:
            stack.close()
            return stack.enter_context(Pool(count, imports)) if count > 1 else None

        pool = start(count_for(data_bytes))
        if pool and samples:
            say("Compiling.")
            replies = pool.ask("compile", samples[: max(pool.count, _runs_in(samples))])
            count = count_for(max(reply["host_bytes"] for reply in replies))
            if count < pool.count:
                pool = start(count)
        yield pool


def _runs_in(tasks: Sequence[Task]) -> int:
    return len({task.place.folder for task in tasks})
