"""How many folds train side by side."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import jax

from sleepjax import models
from sleepjax.core import machine
from sleepjax.core.errors import SleepjaxError, say
from sleepjax.datasets.in_memory import TrainingData
from sleepjax.experiment.pool import Pool
from sleepjax.experiment.tasks import Task
from sleepjax.experiment.threads import DeviceThreads

AnyPool = Pool | DeviceThreads
_PROCESS_BYTES = 1e9  # JAX, its compiler and a fold's results.
_MEMORY_SHARE = 0.8


def _in_threads() -> bool:
    """Devices are shared out among threads. The cores of a lone CPU need a process each."""
    return jax.default_backend() != "cpu" or jax.local_device_count() > 1


def _obstacle(model: str, imports: Sequence[str]) -> str:
    if jax.process_count() > 1:
        return "several hosts train each fold together"
    if model not in models.SHIPPED and not imports and not _in_threads():
        return f'another process would not know the model "{model}" without --import'
    return ""


def check_jobs(asked: int | None, model: str, imports: Sequence[str]) -> None:
    if asked is not None and asked < 1:
        raise SleepjaxError(f"--jobs is {asked}. Give 1 or more.")
    if asked and asked > 1 and (obstacle := _obstacle(model, imports)):
        raise SleepjaxError(f"--jobs={asked} is not possible: {obstacle}. Leave out --jobs.")


def count_jobs(
    asked: int | None, tasks: int, job_bytes: float, model: str, imports: Sequence[str]
) -> int:
    """By default one for each device or core, as far as the host's memory allows."""
    if asked:
        return max(1, min(asked, tasks))
    if _obstacle(model, imports):
        return 1
    if _in_threads():
        places, job_bytes = jax.local_device_count(), 0  # The threads share their datasets.
    else:
        places = len(machine.cores())
    # This process keeps what it needed to pretrain.
    fitting = int(_MEMORY_SHARE * machine.memory_bytes() / (_PROCESS_BYTES + job_bytes)) - 1
    return max(1, min(places, tasks, fitting))


@contextlib.contextmanager
def pool_that_fits(
    count_for: Callable[[float], int],
    data_bytes: int,
    samples: Sequence[Task],
    imports: Sequence[str],
    data: TrainingData,
) -> Iterator[AnyPool | None]:
    """None for one job. `count_for` gives the jobs for the bytes that each needs.

    Only a compiled step tells its size. So the workers compile the `samples`, as they would have to
    anyway, and make way for fewer if that is too much.
    """
    if _in_threads():
        count = count_for(data_bytes)
        yield DeviceThreads(count, data) if count > 1 else None
        return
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
