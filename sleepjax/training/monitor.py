"""What a person sees of a phase: a bar with the time left, a line a pass, and TensorBoard logs."""

import importlib
import io
import socket
import struct
import sys
import threading
import time
from typing import Any

from etils import epath
from tqdm import tqdm

from sleepjax.core import progress
from sleepjax.core.files import write_bytes
from sleepjax.runtime.hosts import is_first_host
from sleepjax.training.schedule import Schedule

_IMPORTING = threading.Lock()


def _import_tensorboardx() -> None:
    """It would import PyTorch for one annotation, which costs every process seconds and 300 MB."""
    hidden = "torch" not in sys.modules
    if hidden:
        sys.modules["torch"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("tensorboardX")
    finally:
        if hidden:
            del sys.modules["torch"]


class _Log:
    """TensorBoard events. The file is written whole after each pass, as a bucket needs it."""

    def __init__(self, folder: epath.Path, step: int) -> None:
        with _IMPORTING:
            _import_tensorboardx()
        self._file = folder / f"events.out.tfevents.{time.time():.6f}.{socket.gethostname()}"
        self._records = io.BytesIO()
        self._add(0, file_version="brain.Event:2")
        # This makes TensorBoard forget what an interrupted run logged after its checkpoint.
        self._add(step + 1, session_log={"status": "START"})

    def scalars(self, values: dict[str, float], step: int) -> None:
        named = [{"tag": name, "simple_value": value} for name, value in values.items()]
        self._add(step, summary={"value": named})
        write_bytes(self._file, self._records.getvalue())

    def _add(self, step: int, **content: Any) -> None:
        from tensorboardX.proto.event_pb2 import Event
        from tensorboardX.record_writer import masked_crc32c

        event = Event(wall_time=time.time(), step=step, **content).SerializeToString()
        for piece in (struct.pack("<Q", len(event)), event):
            self._records.write(piece + struct.pack("<I", masked_crc32c(piece)))


class Monitor:
    """Only the first host speaks."""

    def __init__(self, title: str, logs: epath.Path, step: int, schedule: Schedule) -> None:
        self.title, self._schedule, self._speaks = title, schedule, is_first_host()
        self._first_step, self._started = step, time.monotonic()
        self._log = _Log(logs, step)
        self._bar = progress.bar(
            None, title, "steps", total=schedule.steps, initial=step, disable=not self._speaks
        )
        if step:
            self.say(f"resuming from step {step}")

    def step_done(self) -> None:
        self._bar.update()

    def pass_done(self, entry: dict[str, Any]) -> None:
        number, step = entry["pass"], entry["step"]
        shown = [
            name for name in entry if name in ("loss", "val_loss", "val_kappa") or "mae" in name
        ]
        values = ", ".join(f"{name} {entry[name]:.3f}" for name in shown)
        pace_s = (time.monotonic() - self._started) / max(step - self._first_step, 1)
        left = tqdm.format_interval(pace_s * max(self._schedule.steps - step, 0))
        self.say(f"pass {number}/{self._schedule.phase.passes}, step {step}, {values}, {left} left")
        if self._speaks:
            logged = {name: v for name, v in entry.items() if name not in ("pass", "step")}
            self._log.scalars(logged, step)

    def close(self) -> None:
        self._bar.close()

    def say(self, message: str) -> None:
        if self._speaks:
            tqdm.write(f"{progress.PREFIX.get()}{self.title}: {message}\n", sys.stderr, end="")
            sys.stderr.flush()
