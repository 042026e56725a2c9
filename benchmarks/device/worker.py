"""The process that makes one measurement.

    python -m benchmarks.device.worker PARENT MODULE:FUNCTION ARGUMENTS_AS_JSON

It prints its result as one line of JSON. If the function returns a `Contender`, the process first
warms it up and prints {"status": "ready"}. It then waits for a line with the seconds for which to
time each task, so that the parent can keep the device free of other work.
"""

import json
import os
import pkgutil
import sys
import traceback
from collections.abc import Callable
from typing import Any

from benchmarks.contender import WARM_UP, Contender, seconds_per_call
from benchmarks.device.measurement import Unavailable
from sleepjax.core.subprocesses import end_with_parent


def _timed(contender: Contender, reply: Callable[[dict[str, Any]], None]) -> dict[str, Any]:
    for task in contender.tasks.values():
        for _ in range(WARM_UP):
            task()
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()  # The other workers need the memory while this one waits.
    reply({"status": "ready"})
    seconds = float(input())
    times = {
        f"{name}_ms": 1000 * seconds_per_call(task, seconds)
        for name, task in contender.tasks.items()
    }
    return times | contender.facts | {"device_peak_bytes": contender.device_bytes() or None}


def main(parent: str, function: str, arguments: str) -> None:
    end_with_parent(int(parent))
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # All other output goes to the log.

    def reply(message: dict[str, Any]) -> None:
        print(json.dumps(message), file=replies, flush=True)

    try:
        measure = pkgutil.resolve_name(function)
        found = measure(**json.loads(arguments))
        reply({"status": "ok"} | (_timed(found, reply) if isinstance(found, Contender) else found))
    except Unavailable as error:
        reply({"status": "skipped", "note": str(error)})
    except Exception as error:
        traceback.print_exc()
        cause = str(error).strip().partition("\n")[0][:300]
        reply({"status": "failed", "note": f"{type(error).__name__}: {cause}"})


if __name__ == "__main__":
    main(*sys.argv[1:])
