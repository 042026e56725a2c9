"""The functions that run inside a worker process.

This module imports JAX late, so that a new worker ignores Ctrl-C during that slow import.
"""

import functools
import importlib
import io
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from joblib.externals.loky import process_executor
from tqdm import tqdm

from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from sleepjax.core.logs import logger
from sleepjax.core.sources import package_stamp
from sleepjax.core.subprocesses import end_with_parent


class _ToParent(io.TextIOBase):
    """A stream that sends each line to the parent process, whose output may be a notebook cell."""

    def __init__(self, messages: Any) -> None:
        self._messages, self._unfinished = messages, ""

    def write(self, text: str) -> int:
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            self._messages.put(("line", line))
        return len(text)

    def fileno(self) -> int:
        return 2  # The fault handler writes the traceback of a crash here.


def start_worker(parent: int, messages: Any, log_level: int) -> None:
    """Sets up a new worker process.

    Args:
        parent: The process ID of the parent. The worker ends if the parent is killed.
        messages: A queue that takes ("line", text) and ("warning", text) to the parent.
        log_level: The level of the parent's logger.
    """

    def send_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        prefix = "" if category is SleepjaxWarning else f"{category.__name__}: "
        messages.put(("warning", f"{prefix}{message}"))

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # After Ctrl-C, the parent stops the workers.
    # loky would take the dataset in memory for a leak, and replace this worker after each fold.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    tqdm.set_lock(threading.RLock())  # Its default is a semaphore, which a killed worker leaks.
    sys.stdout = sys.stderr = _ToParent(messages)
    logger.setLevel(log_level)
    warnings.showwarning = send_warning
    warnings.simplefilter("always", SleepjaxWarning)

    from sleepjax.runtime.process import tune_process

    # This must precede any new thread. A thread with its own malloc arena slows training down, by
    # two thirds for Nightjar.
    tune_process()
    end_with_parent(parent)


def apply_in_worker(imports: Sequence[str], stamp: str, action: Any, pending: Any) -> Any:
    """Applies an action to a fold in this worker process, and returns its result.

    Any error is raised as a `SleepjaxError`, since the parent may be unable to unpickle others. For
    an unexpected error, the message is its traceback.

    Args:
        imports: The user's modules, which register parts such as a loss.
        stamp: The `package_stamp` of sleepjax when the parent imported it.
        action: The function to apply, as for `FoldRunner.apply`.
        pending: The fold.
    """
    try:
        return _runner(tuple(imports), stamp).apply(action, pending)
    except SleepjaxError:
        raise
    except OSError as error:
        raise SleepjaxError(str(error)) from None
    except Exception:
        raise SleepjaxError(traceback.format_exc()) from None


@functools.cache
def _runner(imports: tuple[str, ...], stamp: str) -> Any:
    """Returns the object that trains folds in this worker process, creating it on the first call.

    Args:
        imports: The user's modules, which are imported first to register their parts.
        stamp: Identifies the state of sleepjax's source files when the parent imported them.
    """
    from sleepjax.experiment.parallel.runner import FoldRunner
    from sleepjax.training.data.in_memory import TrainingData

    for module in imports:
        importlib.import_module(module)
    # The user may have edited their modules, or sleepjax, since the parent imported them.
    return FoldRunner(TrainingData(), checks_code=bool(imports) or stamp != package_stamp())
