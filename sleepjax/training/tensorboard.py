"""Writes TensorBoard logs to a disk or a bucket.

tensorboardX encodes the events, but its `SummaryWriter` is not used. That class writes from a
background thread, so a full disk or a failed upload would not reach the caller as an error.
"""

import contextlib
import importlib
import socket
import sys
import tempfile
import threading
import time
from typing import Any

from etils import epath

from sleepjax.core.files import write_bytes

_IMPORTING = threading.Lock()
_WRITE_INTERVAL_S = 30
_MOST_BYTES = 1_000_000


def _import_tensorboardx() -> None:
    """Imports tensorboardX without letting it import PyTorch.

    tensorboardX needs PyTorch only for a type annotation, and the import costs seconds and 300 MB.
    """
    hidden = "torch" not in sys.modules
    if hidden:
        sys.modules["torch"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("tensorboardX")
    finally:
        if hidden:
            del sys.modules["torch"]


class EventLog:
    """The TensorBoard event files to which the losses and the metrics of training are logged.

    A file in a cloud bucket cannot be appended to, so the whole file is rewritten. To keep that
    cheap, values are written at most every few seconds, and a new file follows a large one.

    Args:
        folder: The folder in which the files are created.
        step: The number of steps already taken, which is 0 unless training is being resumed.
    """

    def __init__(self, folder: epath.Path, step: int) -> None:
        with _IMPORTING:
            _import_tensorboardx()
        self._folder, self._written_s = folder, time.monotonic()
        self._start_file()
        # This makes TensorBoard discard what an interrupted run logged after its checkpoint.
        self._records += _encoded([_event(step + 1, session_log={"status": "START"})])
        self._unwritten: list[Any] = []

    def scalars(self, values: dict[str, float], step: int) -> None:
        """Adds named values for a step to the log."""
        named = [{"tag": name, "simple_value": value} for name, value in values.items()]
        self._unwritten.append(_event(step, summary={"value": named}))
        if time.monotonic() - self._written_s > _WRITE_INTERVAL_S:
            self.flush()

    def flush(self) -> None:
        """Writes the values that have been added since the last write, if there are any."""
        if not self._unwritten:
            return
        if len(self._records) > _MOST_BYTES:
            self._start_file()
        self._records += _encoded(self._unwritten)
        self._unwritten, self._written_s = [], time.monotonic()
        write_bytes(self._file, self._records)

    def _start_file(self) -> None:
        self._file = self._folder / f"events.out.tfevents.{time.time():.6f}.{socket.gethostname()}"
        self._records = _encoded([_event(0, file_version="brain.Event:2")])


def _event(step: int, **content: Any) -> Any:
    from tensorboardX.proto.event_pb2 import Event

    return Event(wall_time=time.time(), step=step, **content)


def _encoded(events: list[Any]) -> bytes:
    """Returns events as the records of a TensorBoard file."""
    from tensorboardX.record_writer import RecordWriter

    with tempfile.NamedTemporaryFile() as scratch:  # RecordWriter takes only a path.
        with contextlib.closing(RecordWriter(scratch.name)) as writer:
            for event in events:
                writer.write(event.SerializeToString())
        return scratch.read()
