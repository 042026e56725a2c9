"""Runs measurements in worker processes, within a time limit.

Most of the time goes into compiling, so several workers prepare in parallel. They are then timed
one at a time, while the others wait.
"""

import collections
import contextlib
import dataclasses
import json
import os
import re
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks.device.measurement import Measurement, Result
from sleepjax.core.subprocesses import python_path

_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|ALLOC_FAILED", re.IGNORECASE)
_LOG_LINES = 30


@dataclasses.dataclass(frozen=True)
class Limits:
    """How much of the machine and of the time the workers may take.

    Attributes:
        jobs: The number of workers that may exist at once.
        timing_s: How long each task is timed.
        each_s: A worker that is silent for this long is stopped, so that it cannot use up the time.
        end_s: The `time.monotonic()` by which all workers must have ended.
    """

    jobs: int
    timing_s: float
    each_s: float
    end_s: float


class Worker:
    """The process of one measurement. It starts with empty caches, in a temporary folder."""

    def __init__(self, measurement: Measurement, environment: Mapping[str, str]) -> None:
        self.measurement, self.started_s = measurement, time.monotonic()
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._log = Path(self._folder.name, "log")
        own = {
            "PYTHONPATH": python_path(),
            "TMPDIR": self._folder.name,
            "TFDS_DATA_DIR": f"{self._folder.name}/datasets",
            "JAX_COMPILATION_CACHE_DIR": f"{self._folder.name}/compiled",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        call = [str(os.getpid()), measurement.function, json.dumps(measurement.arguments)]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "benchmarks.device.worker", *call],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                bufsize=0,
                cwd=self._folder.name,
                env=os.environ | environment | own,
                start_new_session=True,
            )

    def fileno(self) -> int:
        """Lets `select` wait for the worker's next reply."""
        return self._process.stdout.fileno()

    def start_timing(self, seconds: float) -> None:
        with contextlib.suppress(BrokenPipeError):  # `reply` reports that the process has ended.
            self._process.stdin.write(f"{seconds}\n".encode())

    def reply(self, deadline_s: float) -> Result:
        """Returns the next reply, or else a result that explains why none came."""
        wait_s = max(deadline_s - time.monotonic(), 0)
        if not select.select([self], [], [], wait_s)[0]:
            note = f"It was stopped after {time.monotonic() - self.started_s:.0f} s."
            result = {"status": "unfinished", "note": note}
        elif line := self._process.stdout.readline():
            result = json.loads(line)
        else:
            note = f"The process ended with the code {self._process.wait()}."
            result = {"status": "failed", "note": note}
        if result["status"] in ("failed", "unfinished"):
            result["log"] = self._log.read_text(errors="replace").splitlines()[-_LOG_LINES:]
            causes = [line for line in result["log"] if line.startswith("Error: ")]
            result["note"] = " ".join([result["note"], *causes[-1:]])
        return result | {"wall_s": time.monotonic() - self.started_s}

    def close(self) -> None:
        """Ends the process and any that it has started."""
        with contextlib.suppress(ProcessLookupError, PermissionError), self._process:
            os.killpg(self._process.pid, signal.SIGKILL)
        self._folder.cleanup()


def measure(
    measurements: Sequence[Measurement], limits: Limits, environment: Mapping[str, str]
) -> Iterator[tuple[Measurement, Result]]:
    """Yields each result as soon as it is known. Those that the time does not reach are left out.

    A measurement that runs out of memory beside others is repeated alone, at the end.
    """
    crowded_out = []
    with contextlib.closing(_in_parallel(measurements, limits, environment)) as results:
        for measurement, result in results:
            shared = limits.jobs > 1 and len(measurements) > 1
            if shared and _OUT_OF_MEMORY.search(" ".join(result.get("log", ()))):
                crowded_out.append(measurement)
            else:
                yield measurement, result
    yield from _in_parallel(crowded_out, dataclasses.replace(limits, jobs=1), environment)


def _in_parallel(
    measurements: Sequence[Measurement], limits: Limits, environment: Mapping[str, str]
) -> Iterator[tuple[Measurement, Result]]:
    waiting = collections.deque(measurements)
    preparing: list[Worker] = []
    ready: list[Worker] = []

    def deadline_s(worker: Worker) -> float:
        """Leaves time for the workers that are ready, which have up to two tasks each."""
        reserved_s = len(ready) * (2 * limits.timing_s + 1)
        return min(worker.started_s + limits.each_s, limits.end_s - reserved_s)

    try:
        while True:
            while waiting and len(preparing) + len(ready) < limits.jobs:
                if time.monotonic() >= limits.end_s:
                    break
                preparing.append(Worker(waiting.popleft(), environment))
            if preparing:
                oldest = preparing[0]
                wait_s = max(deadline_s(oldest) - time.monotonic(), 0)
                worker = (select.select(preparing, [], [], wait_s)[0] or [oldest])[0]
                result = worker.reply(deadline_s(worker))
                preparing.remove(worker)
                if result["status"] == "ready":
                    ready.append(worker)
                else:
                    worker.close()
                    yield worker.measurement, result
            elif ready:
                while ready:
                    ready[0].start_timing(limits.timing_s)
                    result = ready[0].reply(min(time.monotonic() + limits.each_s, limits.end_s))
                    worker = ready.pop(0)
                    worker.close()
                    yield worker.measurement, result
            else:
                return
    finally:
        for worker in (*preparing, *ready):
            worker.close()
