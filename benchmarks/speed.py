"""Speed and memory beside tuned PyTorch: python -m benchmarks.speed [--json] [--models LIST].

Each side is a process of its own, on a GPU if there is one. They take short turns, so that all meet
the same noise of a shared machine, and the median turn counts. For speed, glibc keeps freed memory
on both sides; for memory, it keeps none. Ratios are ours over the baseline's.
"""

import argparse
import collections
import contextlib
import functools
import itertools
import json
import math
import os
import statistics
import subprocess
import sys
import time
from typing import Any

from tqdm import tqdm

from benchmarks.cases import CASES, COMPILED

TOLERANCE = 1e-3
_REST_S = 0.1  # After a turn, a side's idle threads spin for a while.
_LEAN = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": "65536", "MALLOC_TRIM_THRESHOLD_": "0"}


def _command(name: str, side: str, *words: str) -> list[str]:
    print(name, side, *words, file=sys.stderr)
    return [sys.executable, "-m", "benchmarks.contender", name, side, *words]


@functools.cache
def _lean(name: str, side: str) -> dict[str, float]:
    command = _command(name, side, "memory")
    return json.loads(subprocess.check_output(command, env=os.environ | _LEAN))


def _answer(process: subprocess.Popen, question: str = "") -> Any:
    assert process.stdin and process.stdout
    if question:
        print(question, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline() or sys.exit("A side has failed, as it says above."))


def _take_turns(name: str, sides: list[str], rounds: int, seconds: float) -> dict[str, Any]:
    """Each side's facts, and its seconds for each task. Of its ways to run, the faster counts."""
    ways: list[tuple[str, ...]] = [(side, "speed") for side in sides]
    ways += [(side, "speed", "compiled") for side in sides if (name, side) in COMPILED]
    env, pipe = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}, subprocess.PIPE
    found: dict[str, Any] = {}
    with contextlib.ExitStack() as stack:
        processes = {}
        for way in ways:
            started = subprocess.Popen(
                _command(name, *way), stdin=pipe, stdout=pipe, env=env, text=True
            )
            processes[way] = stack.enter_context(started)
            found[way[0]] = _answer(started)
        turns = [*itertools.product(("train", "infer"), ways), ("product", ways[0])]
        times_s = collections.defaultdict(list)
        for task, way in tqdm(turns * rounds, name, unit="turn", leave=False):
            time.sleep(_REST_S)
            times_s[task, way].append(_answer(processes[way], f"{task} {seconds}"))
    for (task, (side, *_)), taken_s in times_s.items():
        found[side][task] = min(found[side].get(task, math.inf), statistics.median(taken_s))
    return found


def _difference(name: str, side: str) -> float:
    from benchmarks.agreement import largest_difference

    # KAleep-Net's first baseline has no splines, so it is the tanh network that must equal it.
    case = CASES.get(f"{name}_tanh", CASES[name]) if side == "torch" else CASES[name]
    difference = largest_difference(case, side)
    if not difference < TOLERANCE:
        sys.exit(f"{name} and {side} differ by {difference:.2g}.")
    return difference


def measure(name: str, sides: list[str], rounds: int, seconds: float) -> dict[str, Any]:
    epochs = math.prod(CASES[name].signals().shape[:2])
    timed = _take_turns(name, sides, rounds, seconds)
    found: dict[str, Any] = {}
    for side in sides:
        lean = _lean(name if side == "ours" else CASES[name].name, side)  # Two cases share one.
        found[side] = {
            "train_epochs_per_s": epochs / timed[side]["train"],
            "infer_epochs_per_s": epochs / timed[side]["infer"],
            "peak_mb": lean["peak_mb"],
        }
        if side == "ours":
            found[side] |= {
                "compile_s": [lean["compile_s"], timed[side]["compile_s"]],
                "train_gflop_per_epoch": lean["train_flops"] / epochs / 1e9,
                "machine_gflops": lean["product_flops"] / timed[side]["product"] / 1e9,
            }
    ours = found["ours"]
    used = ours["train_epochs_per_s"] * ours["train_gflop_per_epoch"]
    found["machine_share"] = used / ours["machine_gflops"]
    keys = {"train": "train_epochs_per_s", "infer": "infer_epochs_per_s", "memory": "peak_mb"}
    for side in sides[1:]:
        for ratio, key in keys.items():
            found[f"{ratio}_ratio{side.removeprefix('torch')}"] = ours[key] / found[side][key]
    return found


def _line(name: str, found: dict[str, Any]) -> str:
    ours = found["ours"]
    ratios = ", ".join(
        f"{key} {value:.2f}" for key, value in found.items() if "ratio" in key or "cost" in key
    )
    return (
        f"{name}: trains {ours['train_epochs_per_s']:,.1f} and scores "
        f"{ours['infer_epochs_per_s']:,.1f} epochs/s, "
        f"{ours['peak_mb']:,.0f} MB, compiles in {ours['compile_s'][0]:.0f} s, "
        f"{found['machine_share']:.0%} of {ours['machine_gflops']:.0f} GFLOP/s. {ratios}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", default=",".join(CASES), help="names joined by commas")
    parser.add_argument("--rounds", type=int, default=7, help="turns that each side takes")
    parser.add_argument("--seconds", type=float, default=0.3, help="the least that a turn takes")
    parser.add_argument("--no-baselines", action="store_true", help="measure our side alone")
    parser.add_argument("--json", action="store_true", help="print JSON")
    arguments = parser.parse_args()
    if not set(names := arguments.models.split(",")) <= CASES.keys():
        parser.error(f"choose --models from {', '.join(CASES)}")
    results = {}
    for name in names:
        sides = ["ours"] if arguments.no_baselines else ["ours", *CASES[name].baselines]
        results[name] = measure(name, sides, arguments.rounds, arguments.seconds)
    # Last, since this process then holds on to an accelerator's memory.
    for name in () if arguments.no_baselines else names:
        if sides := [side for side in CASES[name].baselines if side != "torch_precomputed"]:
            results[name]["output_difference"] = max(_difference(name, side) for side in sides)
    if {"kaleep", "kaleep_tanh"} <= results.keys():
        splines, tanh = (
            results[name]["ours"]["train_epochs_per_s"] for name in ("kaleep", "kaleep_tanh")
        )
        results["kaleep"]["spline_cost"] = tanh / splines
    print(
        json.dumps(results) if arguments.json else "\n".join(map(_line, results, results.values()))
    )


if __name__ == "__main__":
    main()
