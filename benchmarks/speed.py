"""Speed and memory beside tuned PyTorch: python -m benchmarks.speed [--json] [--models LIST].

The sides take turns, each in a process of its own, on a GPU if there is one. For speed, glibc keeps
freed memory on both sides, and the best round counts, since a busy machine only ever slows one
down. For memory, it keeps none. Ratios are ours over the baseline's.
"""

import argparse
import functools
import json
import math
import os
import subprocess
import sys
from typing import Any

from benchmarks.cases import CASES, COMPILED

TOLERANCE = 1e-3
_LEAN = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": "65536", "MALLOC_TRIM_THRESHOLD_": "0"}


@functools.cache
def _run(name: str, side: str, *words: str, turn: int = 0) -> dict[str, float]:
    print(name, side, *words, file=sys.stderr)
    command = [sys.executable, "-m", "benchmarks.contender", name, side, *words]
    lean = _LEAN if words[0] == "memory" else {}
    return json.loads(subprocess.check_output(command, env=os.environ | lean))


def _turn(name: str, side: str, seconds: float, turn: int) -> list[dict[str, float]]:
    """A baseline is run as it is and, where that has won before, under `torch.compile` too."""
    name = name if side == "ours" else CASES[name].name  # Two cases share one baseline.
    ways = [[], ["compiled"]] if (name, side) in COMPILED else [[]]
    return [_run(name, side, "speed", str(seconds), *way, turn=turn) for way in ways]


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
    turns = [{side: _turn(name, side, seconds, n) for side in sides} for n in range(rounds)]
    found: dict[str, Any] = {}
    for side in sides:
        runs = [run for turn in turns for run in turn[side]]
        found[side] = {
            f"{task}_epochs_per_s": epochs / min(run[f"{task}_s"] for run in runs)
            for task in ("train", "infer")
        }
        lean = _run(name if side == "ours" else CASES[name].name, side, "memory", "0")
        found[side]["peak_mb"] = lean["peak_mb"]
        if side == "ours":
            found[side] |= {
                "compile_s": [lean["compile_s"], runs[-1]["compile_s"]],
                "train_gflop_per_epoch": lean["train_flops"] / epochs / 1e9,
                "machine_gflops": max(run["machine_flops"] for run in runs) / 1e9,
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
    parser.add_argument("--rounds", type=int, default=2, help="turns that each side takes")
    parser.add_argument("--seconds", type=float, default=3, help="of training in each turn")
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
