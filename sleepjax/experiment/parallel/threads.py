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
from sleepjax.experiment.parallel.pending import Ended, Failure, FoldQueue, PendingFold, share_of
from sleepjax.experiment.parallel.runner import FoldRunner
from sleepjax.training.data.in_memory import TrainingData
from sleepjax.training.stopping import Stopped, stop_requests


class ThreadPool:
    """Like a `ProcessPool`. The threads share `data`, and each compiles for its devices."""

    def __init__(self, count: int, data: TrainingData) -> None:
        self.count = count
        shares = [share_of(jax.local_devices(), number, count) for number in range(count)]
        self._runners = [FoldRunner(data, devices) for devices in shares]
        self._compiling, self._compiled = threading.Lock(), set[str]()

    def time(self, pending: PendingFold) -> dict[str, Any]:
        self._compile_first(self._runners[0], pending, signals=())
        return self._runners[0].time(**pending.arguments())

    def train(self, folds: Sequence[PendingFold]) -> Generator[Ended, None, None]:
        """Gives each fold as it ends, with why it failed if it did.

        On SIGTERM or Ctrl-C, and when the iterator is closed, every fold saves a checkpoint.
        """
        waiting = FoldQueue(folds)
        running: dict[FoldRunner, tuple[PendingFold, threading.Thread]] = {}
        ended = queue.Queue[tuple[FoldRunner, BaseException | None]]()

        def start(runner: FoldRunner, last: PendingFold | None) -> None:
            pending = waiting.take(last, [pending for pending, _ in running.values()])
            # As daemons, the threads do not hold up a second Ctrl-C.
            work = (self._train, runner, pending, stop.signals, ended)
            thread = threading.Thread(target=stop.context().run, args=work, daemon=True)
            running[runner] = pending, thread
            thread.start()

        bar = progress.bar(None, f"{self.count} jobs, train", "folds", total=len(folds))
        with stop_requests() as stop, bar:
            try:
                for runner in self._runners[: len(waiting)]:
                    start(runner, None)
                while running and not stop.signals:
                    with contextlib.suppress(queue.Empty):
                        runner, error = ended.get(timeout=0.2)
                        pending = running.pop(runner)[0]
                        if error and not isinstance(error, SleepjaxError):
                            raise error
                        if error:
                            waiting.drop_run_of(pending)
                        if waiting and not stop.signals:
                            start(runner, pending)
                        bar.update()
                        yield pending, Failure.of(error) if error else None
            except (Exception, GeneratorExit, Stopped):
                stop.signals.append(signal.SIGTERM)
                _join(running)
                raise
            _join(running)

    def _train(
        self, runner: FoldRunner, pending: PendingFold, signals: Sequence[int], ended: queue.Queue
    ) -> None:
        progress.PREFIX.set(pending.title)
        try:
            self._compile_first(runner, pending, signals)
            runner.train(**pending.arguments())
        except BaseException as error:
            ended.put((runner, error))
        else:
            ended.put((runner, None))

    def _compile_first(
        self, runner: FoldRunner, pending: PendingFold, signals: Sequence[int]
    ) -> None:
        """Compiles a run that no job has compiled yet, while other jobs that need to do so wait.

        GPUs can stall when several of them autotune at once. XLA keeps what the first job has
        tuned, so the others can then compile in parallel. A TPU tunes nothing and takes minutes to
        compile, so there no job waits.
        """
        run = str(pending.workdir.folder)
        if run in self._compiled or jax.default_backend() == "tpu":
            return
        with self._compiling:
            if run not in self._compiled and not signals:
                runner.compile_all(**pending.arguments())
                self._compiled.add(run)
        if signals:
            raise Stopped(signals[0])


def _join(running: dict[FoldRunner, tuple[PendingFold, threading.Thread]]) -> None:
    for _, thread in running.values():
        thread.join()
