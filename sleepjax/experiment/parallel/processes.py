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

from sleepjax.core import progress
from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.core.sources import STAMP_AT_IMPORT
from sleepjax.core.subprocesses import python_path
from sleepjax.experiment.parallel.pending import Ended, Failure, FoldQueue, PendingFold, share_of
from sleepjax.experiment.parallel.worker import REPLY
from sleepjax.runtime import machine
from sleepjax.training.stopping import Stopped, stop_requests


class _Worker:
    """Each line that it prints goes to `events`, and None when it has ended."""

    def __init__(
        self, number: int, count: int, imports: Sequence[str], events: queue.Queue
    ) -> None:
        self.pending: PendingFold | None = None
        settings = {"PYTHONPATH": python_path(), "PYTHONUTF8": "1"}
        cores = ",".join(map(str, share_of(machine.cores(), number, count)))
        arguments = [str(os.getpid()), STAMP_AT_IMPORT, cores, *imports]
        self.process = subprocess.Popen(
            [sys.executable, "-m", "sleepjax.experiment.parallel.worker", *arguments],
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

    def give(self, action: str, pending: PendingFold) -> None:
        self.pending = pending
        with contextlib.suppress(BrokenPipeError):  # Its end is reported as an event.
            print(json.dumps([action, pending.arguments()]), file=self.process.stdin, flush=True)

    def dismiss(self) -> None:
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()


class ProcessPool(contextlib.AbstractContextManager):
    """No worker outlives it."""

    def __init__(self, count: int, imports: Sequence[str]) -> None:
        self.count, self._imports = count, imports
        self._events = queue.Queue[tuple[_Worker, str | None]]()
        self._workers = [_Worker(number, count, imports, self._events) for number in range(count)]

    def ask(self, action: str, folds: Sequence[PendingFold]) -> list[dict[str, Any]]:
        """The replies of a method of `FoldRunner`, in the order in which they come."""
        replies = []
        for pending, reply in self._work(action, folds, signals=()):
            if reply["failure"]:
                raise SleepjaxError(f"{pending.title}{reply['failure']}")
            replies.append(reply)
        return replies

    def time(self, pending: PendingFold) -> dict[str, Any]:
        return self.ask("time", [pending])[0]

    def train(self, folds: Sequence[PendingFold]) -> Generator[Ended, None, None]:
        """Gives each fold as it ends, with why it failed if it did. This is the pool's last work.

        On SIGTERM or Ctrl-C, and when the iterator is closed, every worker saves a checkpoint.
        """
        with stop_requests() as stop, self:
            for pending, reply in self._work("train", folds, stop.signals):
                message = reply["failure"]
                yield pending, Failure(message, reply.get("diverged", False)) if message else None

    def _work(
        self, action: str, folds: Sequence[PendingFold], signals: Sequence[int]
    ) -> Iterator[tuple[PendingFold, dict[str, Any]]]:
        waiting = FoldQueue(folds)
        for worker in self._workers[: len(waiting)]:
            self._alive(worker).give(action, waiting.take(None, self._running()))
        with progress.bar(None, f"{self.count} jobs, {action}", "folds", total=len(folds)) as bar:
            while any(worker.pending for worker in self._workers) and not signals:
                try:
                    worker, line = self._events.get(timeout=0.2)
                except queue.Empty:
                    continue
                pending, reply = worker.pending, _reply_in(worker, line)
                if pending is None or "failure" not in reply or signals:
                    continue
                worker.pending = None
                if reply["failure"]:
                    waiting.drop_run_of(pending)
                if waiting:
                    self._alive(worker).give(action, waiting.take(pending, self._running()))
                elif action == "train":
                    worker.dismiss()
                bar.update()
                yield pending, reply

    def _running(self) -> list[PendingFold]:
        return [worker.pending for worker in self._workers if worker.pending]

    def _alive(self, worker: _Worker) -> _Worker:
        """The worker, or a new one instead."""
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
        if worker.pending and code - 128 in (signal.SIGINT, signal.SIGTERM):
            raise Stopped(code - 128)
        ended = f"A job ended with the code {code}. If memory ran out, go on with a lower --jobs."
        return {"failure": ended}
    if line.startswith(REPLY):
        reply = json.loads(line.removeprefix(REPLY))
        if "warning" in reply:
            warn(reply["warning"])
        return reply
    if line:
        tqdm.write(f"{worker.pending.title if worker.pending else ''}{line}", file=sys.stderr)
        sys.stderr.flush()
    return {}
