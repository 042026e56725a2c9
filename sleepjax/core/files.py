"""Writing that cannot leave half a file, on a disk or in a bucket."""

import contextlib
import io
import json
import os
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np
from etils import epath

from sleepjax.core.errors import blame, say

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> epath.Path:
    """An absolute local path, or a bucket path as it is."""
    text = os.fspath(path)
    return epath.Path(text if is_bucket(text) else os.path.abspath(os.path.expanduser(text)))


def is_bucket(path: PathLike) -> bool:
    return "://" in os.fspath(path)


def write_bytes(path: PathLike, content: bytes) -> None:
    target = as_path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        draft.write_bytes(content)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(target)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode(errors="replace"))


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def read_json(path: PathLike) -> Any:
    with blame(path, "JSON"):
        return json.loads(as_path(path).read_bytes())


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    write_bytes(path, buffer.getvalue())


def read_arrays(path: PathLike, *names: str) -> dict[str, np.ndarray]:
    """The named arrays of an .npz file, or all of them."""
    with (
        blame(path, "NumPy arrays"),
        as_path(path).open("rb") as file,
        np.load(file, allow_pickle=False) as arrays,
    ):
        return {name: arrays[name] for name in names or arrays.files}


@contextlib.contextmanager
def locked(path: PathLike, waiting_for: str = "") -> Iterator[None]:
    """Keeps other processes out of the block. Buckets have no locks, and are not guarded."""
    import filelock

    if is_bucket(path):
        yield
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=2)
    except filelock.Timeout:
        say(f"Waiting for another process that is {waiting_for or 'using ' + os.fspath(path)}.")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
