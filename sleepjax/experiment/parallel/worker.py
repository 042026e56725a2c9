"""A process that works on the folds which `processes.py` hands it, one JSON line each.

python -m sleepjax.experiment.parallel.worker PARENT STAMP CORES [MODULE ...]
"""

import importlib
import json
import os
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from sleepjax.core.errors import Diverged, SleepjaxError, SleepjaxWarning
from sleepjax.core.sources import package_stamp
from sleepjax.core.subprocesses import end_with_parent

REPLY = "\0sleepjax "  # Sets our messages apart from all else that the process prints.


def _reply(**message: Any) -> None:
    print(f"\n{REPLY}{json.dumps(message)}", file=sys.stderr, flush=True)


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    prefix = "" if category is SleepjaxWarning else f"{category.__name__}: "
    _reply(warning=f"{prefix}{message}")


def _attempt(action: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    try:
        answer = action(**arguments)
    except (SleepjaxError, OSError) as error:
        return {"failure": str(error), "diverged": isinstance(error, Diverged)}
    except Exception:
        return {"failure": traceback.format_exc()}
    return {"failure": None, **(answer or {})}


def main(parent: str, stamp: str, cores: str, *modules: str) -> None:
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, map(int, cores.split(",")))  # XLA starts a thread for each.
    from sleepjax.experiment.parallel.runner import FoldRunner
    from sleepjax.runtime.process import tune_process
    from sleepjax.training.data.in_memory import TrainingData

    tune_process()  # Before any thread starts: one with its own arena slows Nightjar by two thirds.
    end_with_parent(int(parent))
    for module in modules:
        importlib.import_module(module)
    warnings.showwarning = _show_warning
    warnings.simplefilter("always", SleepjaxWarning)
    # Someone may have edited sleepjax since the parent imported it, or their own modules.
    runner = FoldRunner(TrainingData(), checks_code=bool(modules) or stamp != package_stamp())
    for line in sys.stdin:
        action, arguments = json.loads(line)
        _reply(**_attempt(getattr(runner, action), arguments))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except KeyboardInterrupt as stop:
        sys.exit(getattr(stop, "exit_code", 130))
