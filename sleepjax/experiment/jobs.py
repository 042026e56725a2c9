"""Trains folds side by side, each in a worker process with cores or a GPU of its own."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from sleepjax import models
from sleepjax.core import machine, progress
from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.experiment.workdir import Workdir
from sleepjax.experiment.worker import REPLY
from sleepjax.training.stopping import Stopped, stop_requests

_PROCESS_BYTES = 1e9  # JAX, its compiler and a fold's results.
_MEMORY_SHARE = 0.8


class Task(NamedTuple):
    place: Workdir
    fold: int
    title: str = ""  # Comes before each line that its training prints.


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
    # This process keeps what it needed to time a step.
    fitting = int(_MEMORY_SHARE * machine.memory_bytes() / (_PROCESS_BYTES + job_bytes)) - 1
    return max(1, min(len(machine.cores()) if on_cpu else jax.device_count(), tasks, fitting))


def _share(items: Sequence[Any], number: int, count: int) -> str:
    """With more jobs than items, they take turns at them."""
    mine = np.array_split(np.resize(items, max(count, len(items))), count)[number]
    return ",".join(map(str, mine))


class _Worker:
    """Each line that it prints goes to `events`, and None when it has ended."""

    def __init__(
        self, number: int, count: int, imports: Sequence[str], events: queue.Queue
    ) -> None:
        self.task: Task | None = None
        settings = {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "PYTHONUTF8": "1",
        }
        if jax.default_backend() == "gpu":
            visible = os.environ.get("CUDA_VISIBLE_DEVICES")
            gpus = visible.split(",") if visible else list(map(str, range(jax.device_count())))
            settings["CUDA_VISIBLE_DEVICES"] = _share(gpus, number, count)
        arguments = [str(os.getpid()), _share(machine.cores(), number, count), *imports]
        self.process = subprocess.Popen(
            [sys.executable, "-m", "sleepjax.experiment.worker", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | settings,
            encoding="utf-8",
            errors="replace",
        )
        threading.Thread(target=self._listen, args=(events,), daemon=True).start()

    def _listen(self, events: queue.Queue) -> None:
        with self.process.stdout or contextlib.nullcontext(()) as lines:
            for line in lines:
                events.put((self, line.rstrip()))
        events.put((self, None))

    def give(self, task: Task | None) -> None:
        """Without a task, it ends."""
        self.task = task
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):  # Its end is reported as an event.
            if task is None:
                self.process.stdin.close()
                return
            order = {"workdir": str(task.place.folder), "config": task.place.config}
            print(json.dumps(order | {"fold": task.fold}), file=self.process.stdin, flush=True)


def side_by_side(
    tasks: Sequence[Task], count: int, imports: Sequence[str]
) -> Generator[tuple[Task, str | None], None, None]:
    """Gives each task as it ends, with why it failed if it did.

    A workdir's failure drops its tasks that have not begun. On SIGTERM or Ctrl-C, and when the
    iterator is closed, every worker saves a checkpoint and ends.
    """
    waiting, events = list(tasks), queue.Queue[tuple[_Worker, str | None]]()
    workers: list[_Worker] = []
    bar = progress.bar(None, f"{count} jobs", "folds", total=len(tasks))
    with contextlib.closing(bar), stop_requests() as stop, _ending(workers):
        for number in range(count):
            workers.append(_Worker(number, count, imports, events))
            workers[-1].give(_take(waiting, None, workers))
        while any(worker.task for worker in workers) and not stop.signals:
            try:
                worker, line = events.get(timeout=0.2)
            except queue.Empty:
                continue
            task, reply = worker.task, _reply_in(worker, line)
            if task is None or "failure" not in reply or stop.signals:
                continue
            if reply["failure"]:
                waiting = [other for other in waiting if other.place != task.place]
            if line is None and waiting:
                number = workers.index(worker)
                worker = workers[number] = _Worker(number, count, imports, events)
            worker.give(_take(waiting, task, workers) if waiting else None)
            bar.update()
            yield task, reply["failure"]


def _take(waiting: list[Task], last: Task | None, workers: list[_Worker]) -> Task:
    """A fold of the run whose steps the worker has compiled, or else of one that nobody trains."""
    busy = [worker.task.place for worker in workers if worker.task]
    task = min(waiting, key=lambda t: (last is None or t.place != last.place, t.place in busy))
    waiting.remove(task)
    return task


def _reply_in(worker: _Worker, line: str | None) -> dict[str, Any]:
    """Shows a line that is no reply."""
    if line is None:
        code = worker.process.wait()
        if worker.task and code - 128 in (signal.SIGINT, signal.SIGTERM):
            raise Stopped(code - 128)
        ended = f"A job ended with the code {code}. If memory ran out, go on with a lower --jobs."
        return {"failure": ended}
    if line.startswith(REPLY):
        reply = json.loads(line.removeprefix(REPLY))
        if "warning" in reply:
            warn(reply["warning"])
        return reply
    if line:
        tqdm.write(f"{worker.task.title if worker.task else ''}{line}", file=sys.stderr)
        sys.stderr.flush()
    return {}


@contextlib.contextmanager
def _ending(workers: list[_Worker]) -> Iterator[None]:
    """No worker outlives the block. A second Ctrl-C does not wait for their checkpoints."""
    try:
        yield
    finally:
        try:
            for worker in workers:
                worker.give(None)
                worker.process.terminate()
            for worker in workers:
                worker.process.wait()
        finally:
            for worker in workers:
                worker.process.kill()
