"""Reads and writes files on a disk or in a cloud bucket. A file is never left half written."""

import contextlib
import errno
import io
import json
import os
import re
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from etils import epath

from sleepjax.core.errors import SleepjaxError, quiet_absl, reading_as
from sleepjax.core.logs import logger

FORMAT = 1  # The version of the storage format of workdirs, results and saved models.
NFS_CACHE_S = 65  # A little longer than NFS may keep reporting a new file as missing.
PathLike = str | os.PathLike[str]
_ORBAX = threading.RLock()


def as_path(path: PathLike) -> epath.Path:
    """Returns a local path as an absolute path, and a bucket URL such as `gs://...` unchanged."""
    text = os.fspath(path)
    return epath.Path(text if is_bucket(text) else os.path.abspath(os.path.expanduser(text)))


def as_list(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """Returns an argument that is either one path or several paths as a list."""
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def readable(name: str) -> str:
    """Returns a file name as valid Unicode text, which can be printed and stored.

    Bytes that are not valid UTF-8 are decoded as Windows-1252, which old Windows systems used.
    """
    return re.sub(
        "[\udc80-\udcff]+", lambda raw: os.fsencode(raw[0]).decode("cp1252", "replace"), name
    )


def is_bucket(path: PathLike) -> bool:
    return "://" in os.fspath(path)


def uploads_late(path: PathLike) -> bool:
    """Returns whether a path is on Google Drive as Colab mounts it, where uploads are delayed."""
    return not {"MyDrive", "My Drive", "Shareddrives"}.isdisjoint(Path(path).resolve().parts)


def wait_for_file(file: PathLike) -> bool:
    """Waits about a minute for a file that another host wrote, and returns whether it exists.

    NFS keeps reporting a file as missing for that long, unless its folder is listed again.
    """
    path, deadline = as_path(file), time.monotonic() + NFS_CACHE_S
    while not path.exists():
        if is_bucket(path) or time.monotonic() > deadline:
            return False
        for folder in reversed(path.parents):
            with contextlib.suppress(OSError):
                os.listdir(folder)
        time.sleep(0.5)
    return True


def local_cache() -> Path:
    """Returns the user's cache folder for sleepjax, which is `~/.cache/sleepjax` by default."""
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "sleepjax").expanduser()


def tune_buckets() -> None:
    """Configures the whole process to access buckets without TensorFlow or cached listings.

    Only `tune_process` and the command line call this, since it affects other code in the process.
    """
    os.environ.setdefault("EPATH_USE_TF", "false")
    # A cached listing would hide what other hosts write. fsspec reads the variable on import.
    os.environ.setdefault("FSSPEC_GCS", '{"cache_timeout": 0}')
    if fsspec := sys.modules.get("fsspec"):
        fsspec.config.conf.setdefault("gcs", {}).setdefault("cache_timeout", 0)


def make_folder(path: PathLike) -> None:
    """Creates a local folder and its parents. Does nothing for a path in a bucket.

    A bucket has no folders, and creating one there could create a bucket with a mistyped name.
    """
    if not is_bucket(path):
        as_path(path).mkdir(parents=True, exist_ok=True)


@contextlib.contextmanager
def using_bucket(path: PathLike) -> Iterator[None]:
    """Converts exceptions in the block into a `SleepjaxError`, if `path` is in a cloud bucket.

    The error for a full disk is left as it is.
    """
    if not is_bucket(path):
        yield
        return
    try:
        yield
    except SleepjaxError:
        raise
    except ImportError as error:
        raise SleepjaxError(f'{path} is a bucket. Install the extra "buckets" for it.') from error
    except Exception as error:
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise
        cause = str(error).partition("\n")[0][:200]
        if isinstance(error, FileNotFoundError):
            cause = "it was not found"
        raise SleepjaxError(
            f"{path} cannot be used: {cause}.\nCheck that the bucket exists and that this "
            "machine's account may write to it, then run the command again."
        ) from error


@contextlib.contextmanager
def using_orbax() -> Iterator[None]:
    """Lets only one thread at a time use Orbax, and hides Orbax's warnings, within the block.

    Orbax numbers its operations with a single counter for the whole process.
    """
    with _ORBAX, quiet_absl():
        yield


def check_bucket(path: PathLike) -> None:
    """Raises an error if `path` is in a bucket that cannot be written to.

    Call it before any long work.
    """
    if is_bucket(path):
        with using_bucket(path):
            probe = as_path(path) / f".{uuid.uuid4().hex}.probe"
            probe.write_bytes(b"probe")
            probe.unlink()


def check_no_backslash(folder: PathLike) -> None:
    """Raises an error if the path of a folder for saved arrays contains a backslash on POSIX.

    TensorStore treats a backslash as a separator, even where the operating system does not.
    """
    if os.sep == "/" and "\\" in os.fspath(folder):
        raise SleepjaxError(
            f"{folder} has a backslash in its path, so a model's arrays cannot be stored there. "
            "Use / between folders, or rename the folder."
        )


def write_bytes(path: PathLike, content: bytes) -> None:
    """Writes a file atomically, and creates its folder if necessary."""
    target = as_path(path)
    if is_bucket(target):
        with using_bucket(target):
            target.write_bytes(content)  # Writes to a bucket are already atomic.
        return
    make_folder(target.parent)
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


def json_text(content: Any) -> str:
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json_text(content))


def read_json(path: PathLike) -> Any:
    with reading_as(path, "JSON"):
        return json.loads(as_path(path).read_bytes())


def read_stored(file: PathLike) -> dict[str, Any]:
    """Reads a JSON file that sleepjax wrote, and checks its `format` version.

    Raises:
        SleepjaxError: If the file has no version, or if a newer sleepjax wrote it.
    """
    stored = read_json(file)
    if not isinstance(stored, dict) or not isinstance(stored.get("format"), int):
        raise SleepjaxError(f"{file} was not written by sleepjax. Name another folder.")
    if stored["format"] > FORMAT:
        raise SleepjaxError(
            f"{file} has format {stored['format']}, which is newer. Upgrade sleepjax."
        )
    return stored


def npz_bytes(arrays: dict[str, Any]) -> bytes:
    """Returns the bytes of an .npz file that contains these arrays."""
    # In NumPy 2.1, `savez` has no `allow_pickle`, and would store that argument as an array.
    if any(np.asarray(array).dtype.hasobject for array in arrays.values()):
        raise TypeError("An array of objects would be stored as a pickle.")
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    write_bytes(path, npz_bytes(arrays))


def read_arrays(path: PathLike, *names: str) -> dict[str, np.ndarray]:
    """Reads the named arrays from an .npz file, or all of its arrays if no name is given."""
    with (
        reading_as(path, "NumPy arrays"),
        as_path(path).open("rb") as file,
        np.load(file, allow_pickle=False) as arrays,
    ):
        return {name: arrays[name] for name in names or arrays.files}


@contextlib.contextmanager
def locked(path: PathLike, waiting_for: str = "") -> Iterator[None]:
    """Acquires a file lock for the duration of the block, waiting for other processes if needed.

    Args:
        path: The lock file. In a bucket, nothing is locked.
        waiting_for: Completes the log message "Waiting for another process that is ...".
    """
    import filelock

    if is_bucket(path):
        yield
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    lock = filelock.FileLock(path)
    try:
        acquired = lock.acquire(timeout=2 if waiting_for else 15)  # Writing a report takes seconds.
    except filelock.Timeout:
        waiting_for = waiting_for or f"using {os.fspath(path)}"
        logger.info(f"Waiting for another process that is {waiting_for}.")
        acquired = lock.acquire()
    with acquired:
        yield
