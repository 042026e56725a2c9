"""Checks and times sleepjax on the device that JAX finds. It needs no network.

The parts are, in order: correctness against the CPU, the main command, speed against PyTorch, and
choices of implementation. docs/results.md explains the figures.
"""

import argparse
import contextlib
import datetime
import difflib
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.device.measurement import Measurement
from benchmarks.device.plan import PARTS, is_under, plan, select
from benchmarks.device.record import Record, earlier_runs, in_words
from benchmarks.device.scheduling import Limits, measure
from sleepjax.core import progress
from sleepjax.core.errors import SleepjaxError
from sleepjax.runtime.accelerators import count_gpus

_BYTES_PER_JOB = 5e9  # An average. A job that then runs out of memory is repeated alone.
_LARGEST_SHARE = 0.4  # Of the time limit, for any one measurement.
# The main job has the machine to itself. Correctness is not timed, but would disturb the timings.
_GROUPS = (("correctness",), ("main",), ("speed", "choices"))


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="use small sizes, which a CPU can run in minutes")
    add("--json", type=Path, metavar="FILE", help="add the results to this file as they come")
    add("--only", default=",".join(PARTS), metavar="NAMES", help="such as main,choices/lstm")
    add("--list", action="store_true", help="print the names that --only takes")
    add("--nights", type=Path, metavar="DIR", help="scored EEG nights of two or more subjects")
    add("--minutes", type=float, help="the time limit (default: 8.5, or 30 with --quick)")
    add("--jobs", type=int, help="how many measurements compile in parallel")
    add("--seconds", type=float, help="how long each task is timed (default: 1)")
    arguments = parser.parse_args()
    for flag in ("minutes", "jobs", "seconds"):
        if (value := getattr(arguments, flag)) is not None and not 0 < value < 1e6:
            parser.error(f"--{flag} is {value}. Give a number above 0, and below a million.")
    if arguments.nights and not arguments.nights.is_dir():
        parser.error(f"--nights is {arguments.nights}, which is not a folder.")
    arguments.only = [name.strip(" /").lower() for name in arguments.only.split(",")]
    names = [each.name for each in plan(arguments.quick, "", "")]
    for prefix in arguments.only:
        if not any(is_under(name, prefix) for name in names):
            groups = {name.rpartition("/")[0] for name in names}
            near = difflib.get_close_matches(prefix, [*PARTS, *sorted(groups), *names], 1, 0)[0]
            parser.error(f'--only has no "{prefix}". Did you mean "{near}"? --list prints all.')
    return arguments


def _nights(asked: Path | None) -> str:
    """Returns the folder of nights: the one asked for, or the tests' two, or "" to simulate."""
    if asked:
        return str(asked.resolve())
    tests = os.environ.get("SLEEPJAX_TEST_DATA")
    return str(own.resolve()) if tests and (own := Path(tests, "ucddb/nights")).is_dir() else ""


def _environment() -> dict[str, str]:
    """Returns variables that give the workers one GPU of several, and the CPU beside it."""
    found = {}
    if visible := os.environ.get("CUDA_VISIBLE_DEVICES", "0" if count_gpus() else ""):
        found["CUDA_VISIBLE_DEVICES"] = visible.split(",")[0]
    if (platforms := os.environ.get("JAX_PLATFORMS")) and "cpu" not in platforms:
        found["JAX_PLATFORMS"] = f"{platforms},cpu"
    return found


def _describe_machine(environment: dict[str, str]) -> dict[str, Any]:
    """Asks a worker, since this process must not hold the device."""
    limits = Limits(jobs=1, timing_s=0, each_s=120, end_s=time.monotonic() + 120)
    describe = Measurement("machine", f"{__package__}.machine:describe", {})
    ((_, found),) = measure([describe], limits, environment)
    if found.pop("status") != "ok":
        raise SleepjaxError(f"JAX could not start. {found['note']}\nCheck its installation.")
    del found["wall_s"]
    return found


def _default_jobs(machine: dict[str, Any]) -> int:
    if machine["platform"] == "tpu":
        return 1  # Only one process can hold a TPU.
    memory_bytes = min(machine["host_bytes"], machine["device_bytes"] or math.inf)
    return max(1, min(machine["cores"], int(memory_bytes / _BYTES_PER_JOB)))


def run(arguments: argparse.Namespace) -> int:
    """Returns 1 if a measurement failed, or if a check of correctness did not finish."""
    started_s, environment = time.monotonic(), _environment()
    earlier_runs(arguments.json)  # Another program's file is an error, before any work is done.
    machine = _describe_machine(environment)
    limit_s = 60 * (arguments.minutes or (30 if arguments.quick else 8.5))
    limits = Limits(
        jobs=arguments.jobs or _default_jobs(machine),
        timing_s=arguments.seconds or (0.2 if arguments.quick else 1),
        each_s=_LARGEST_SHARE * limit_s,
        end_s=started_s + limit_s,
    )
    everything = plan(arguments.quick, _nights(arguments.nights), machine["platform"])
    chosen = select(everything, arguments.only)
    started = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
    about = {"started": started, "quick": arguments.quick, "jobs": limits.jobs, "machine": machine}
    record = Record(arguments.json, about, chosen)

    title = f"{machine['device']}, {machine['cores']} cores, JAX {machine['versions']['jax']}"
    print(f"{len(chosen)} measurements on {title}.", flush=True)
    for warning in machine["warnings"]:
        print(warning)
    if arguments.quick:
        print("--quick uses small sizes, so its times say little about a device.")
    for parts in _GROUPS:
        group = [each for each in chosen if each.part in parts]
        with contextlib.closing(measure(group, limits, environment)) as results:
            for measurement, result in results:
                record.add(measurement.name, result)
                print(
                    f"[{time.monotonic() - started_s:3.0f} s]", in_words(measurement.name, result)
                )
                if result["status"] == "failed" and result["log"]:
                    print(*result["log"], sep="\n", file=sys.stderr)
                sys.stdout.flush()

    print(f"\nResults on {title}, after {progress.duration(time.monotonic() - started_s)}:")
    print(*map(in_words, record.results, record.results.values()), sep="\n")
    if unfinished := record.with_status("unfinished"):
        print(f"For the rest, raise --minutes, or run again with --only={','.join(unfinished)}")
    unchecked = any(is_under(name, "correctness") for name in unfinished)
    return 1 if unchecked or record.with_status("failed") else 0


def main() -> int:
    arguments = _parse()
    if arguments.list:
        for each in plan(arguments.quick, "", ""):
            print(each.name if each.routine else f"{each.name} (not run by default)")
        return 0
    try:
        return run(arguments)
    except (SleepjaxError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
