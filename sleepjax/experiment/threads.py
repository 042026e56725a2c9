"""Folds side by side on the devices of this process, each in a thread.

Only one process can hold a TPU, or a GPU in exclusive mode.
"""

import contextlib
import queue
import signal
import threading
from collections.abc import Generator, Sequence
from typing import Any

import jax

from sleepjax.core import progress
from sleepjax.core.errors import SleepjaxError
from sleepjax.datasets.in_memory import TrainingData
from sleepjax.experiment.folding import FoldTrainer
from sleepjax.experiment.tasks import Task, next_task, share_of
from sleepjax.training.stopping import Stopped, stop_requests


class DeviceThreads:
    """Does the work of a `Pool`. The threads share `data`, and each compiles for its devices."""

    def __init__(self, count: int, data: TrainingData) -> None:
        self.count = count
        shares = [share_of(jax.local_devices(), number, count) for number in range(count)]
        self._trainers = [FoldTrainer(data, devices) for devices in shares]

    def time(self, task: Task) -> dict[str, Any]:
        """All jobs compile first, at once, since that takes a TPU minutes."""
        threads = [
            threading.Thread(target=_compile, args=(trainer, task), daemon=True)
            for trainer in self._trainers
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        return self._trainers[0].time(**task.order())

    def train(self, tasks: Sequence[Task]) -> Generator[tuple[Task, str | None], None, None]:
        """Gives each task as it ends, with why it failed if it did.

        On SIGTERM or Ctrl-C, and when the iterator is closed, every fold saves a checkpoint.
        """
        waiting = list(tasks)
        running: dict[FoldTrainer, tuple[Task, threading.Thread]] = {}
        ended = queue.Queue[tuple[FoldTrainer, BaseException | None]]()

        def start(trainer: FoldTrainer, last: Task | None) -> None:
            task = next_task(waiting, last, [task for task, _ in running.values()])
            # As daemons, the threads do not hold up a second Ctrl-C.
            work = (_train, trainer, task, ended)
            thread = threading.Thread(target=stop.context().run, args=work, daemon=True)
            running[trainer] = task, thread
            thread.start()

        bar = progress.bar(None, f"{self.count} jobs, train", "folds", total=len(tasks))
        with stop_requests() as stop, bar:
            try:
                for trainer in self._trainers[: len(waiting)]:
                    start(trainer, None)
                while running and not stop.signals:
                    with contextlib.suppress(queue.Empty):
                        trainer, error = ended.get(timeout=0.2)
                        task = running.pop(trainer)[0]
                        if error and not isinstance(error, SleepjaxError):
                            raise error
                        if error:
                            waiting[:] = [other for other in waiting if other.place != task.place]
                        if waiting and not stop.signals:
                            start(trainer, task)
                        bar.update()
                        yield task, str(error) if error else None
            except (Exception, GeneratorExit, Stopped):
                stop.signals.append(signal.SIGTERM)
                _join(running)
                raise
            _join(running)


def _compile(trainer: FoldTrainer, task: Task) -> None:
    with contextlib.suppress(Exception):  # Timing and training will meet it again, and report it.
        trainer.compile(**task.order())


def _train(trainer: FoldTrainer, task: Task, ended: queue.Queue) -> None:
    progress.PREFIX.set(task.title)
    try:
        trainer.train(**task.order())
    except BaseException as error:
        ended.put((trainer, error))
    else:
        ended.put((trainer, None))


def _join(running: dict[FoldTrainer, tuple[Task, threading.Thread]]) -> None:
    for _, thread in running.values():
        thread.join()
