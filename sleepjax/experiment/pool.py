"""Worker processes for folds, each with CPU cores of its own."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from typing import Any

from tqdm import tqdm

from sleepjax.core import machine, progress
from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.experiment.tasks import Task, next_task, share_of
from sleepjax.experiment.worker import REPLY
from sleepjax.training.stopping import Stopped, stop_requests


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
        cores = ",".join(map(str, share_of(machine.cores(), number, count)))
        arguments = [str(os.getpid()), cores, *imports]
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

    def give(self, action: str, task: Task) -> None:
        self.task = task
        with contextlib.suppress(BrokenPipeError):  # Its end is reported as an event.
            print(json.dumps([action, task.order()]), file=self.process.stdin, flush=True)

    def dismiss(self) -> None:
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()


class Pool(contextlib.AbstractContextManager):
    """No worker outlives it."""

    def __init__(self, count: int, imports: Sequence[str]) -> None:
        self.count, self._imports = count, imports
        self._events = queue.Queue[tuple[_Worker, str | None]]()
        self._workers = [_Worker(number, count, imports, self._events) for number in range(count)]

    def ask(self, action: str, tasks: Sequence[Task]) -> list[dict[str, Any]]:
        """The replies of a method of `FoldTrainer`, in the order in which they come."""
        replies = []
        for task, reply in self._work(action, tasks, signals=()):
            if reply["failure"]:
                raise SleepjaxError(f"{task.title}{reply['failure']}")
            replies.append(reply)
        return replies

    def time(self, task: Task) -> dict[str, Any]:
        return self.ask("time", [task])[0]

    def train(self, tasks: Sequence[Task]) -> Generator[tuple[Task, str | None], None, None]:
        """Gives each task as it ends, with why it failed if it did. This is the pool's last work.

        On SIGTERM or Ctrl-C, and when the iterator is closed, every worker saves a checkpoint.
        """
        with stop_requests() as stop, self:
            for task, reply in self._work("train", tasks, stop.signals):
                yield task, reply["failure"]

    def _work(
        self, action: str, tasks: Sequence[Task], signals: Sequence[int]
    ) -> Iterator[tuple[Task, dict[str, Any]]]:
        """A workdir's failure drops its tasks that have not begun."""
        waiting = list(tasks)
        for worker in self._workers[: len(waiting)]:
            self._alive(worker).give(action, next_task(waiting, None, self._running()))
        with progress.bar(None, f"{self.count} jobs, {action}", "folds", total=len(tasks)) as bar:
            while any(worker.task for worker in self._workers) and not signals:
                try:
                    worker, line = self._events.get(timeout=0.2)
                except queue.Empty:
                    continue
                task, reply = worker.task, _reply_in(worker, line)
                if task is None or "failure" not in reply or signals:
                    continue
                worker.task = None
                if reply["failure"]:
                    waiting = [other for other in waiting if other.place != task.place]
                if waiting:
                    self._alive(worker).give(action, next_task(waiting, task, self._running()))
                elif action == "train":
                    worker.dismiss()
                bar.update()
                yield task, reply

    def _running(self) -> list[Task]:
        return [worker.task for worker in self._workers if worker.task]

    def _alive(self, worker: _Worker) -> _Worker:
        """The worker, or a new one in its place."""
        number = self._workers.index(worker)
        if worker.process.poll() is not None:
            worker.dismiss()
            self._workers[number] = _Worker(number, self.count, self._imports, self._events)
        return self._workers[number]

    def __exit__(self, *_: object) -> None:
        """A second Ctrl-C does not wait for the checkpoints."""
        try:
            for worker in self._workers:
                worker.dismiss()
                worker.process.terminate()
            for worker in self._workers:
                worker.process.wait()
        finally:
            for worker in self._workers:
                worker.process.kill()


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
