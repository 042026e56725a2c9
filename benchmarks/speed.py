"""Speed and memory beside plain PyTorch: python -m benchmarks.speed [--json] [--models LIST].

The sides take turns, each in a process of its own. The best round counts for both, since a
busy machine only ever slows one down. Ratios are ours over the baseline's.
"""

import argparse
import json
import math
import subprocess
import sys
from typing import Any

from benchmarks.cases import CASES

TOLERANCE = 1e-3


def _time(name: str, side: str, seconds: float) -> dict[str, float]:
    print(f"{name}: {side}", file=sys.stderr)
    command = [sys.executable, "-m", "benchmarks.contender", name, side, str(seconds)]
    return json.loads(subprocess.check_output(command))


def _best(rounds: list[dict[str, float]], epochs: int) -> dict[str, float]:
    best = {
        f"{task}_epochs_per_s": epochs / min(r[f"{task}_s"] for r in rounds)
        for task in ("train", "infer")
    }
    return best | {"peak_mb": min(r["peak_mb"] for r in rounds)}


def measure(name: str, rounds: int, seconds: float) -> dict[str, Any]:
    from benchmarks.agreement import largest_difference

    case, found = CASES[name], {}
    if case.baselines:
        # The baseline has no splines, so it is the tanh network that must equal it.
        found["output_difference"] = largest_difference(CASES.get(f"{name}_tanh", case))
        if not found["output_difference"] < TOLERANCE:
            sys.exit(f"{name} and its baseline differ by {found['output_difference']:.2g}.")
    turns = [
        {side: _time(name, side, seconds) for side in ("ours", *case.baselines)}
        for _ in range(rounds)
    ]
    epochs, ours = math.prod(case.signals().shape[:2]), [turn["ours"] for turn in turns]
    found |= {side: _best([turn[side] for turn in turns], epochs) for side in turns[0]}
    found["ours"] |= {
        "compile_s": [turn["compile_s"] for turn in ours],
        "train_gflop_per_epoch": ours[0]["train_flops"] / epochs / 1e9,
        "machine_gflops": max(turn["machine_flops"] for turn in ours) / 1e9,
    }
    used = found["ours"]["train_epochs_per_s"] * found["ours"]["train_gflop_per_epoch"]
    found["machine_share"] = used / found["ours"]["machine_gflops"]
    for side in case.baselines:
        for ratio, key in (
            ("train", "train_epochs_per_s"),
            ("infer", "infer_epochs_per_s"),
            ("memory", "peak_mb"),
        ):
            found[f"{ratio}_ratio{side.removeprefix('torch')}"] = (
                found["ours"][key] / found[side][key]
            )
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
    parser.add_argument("--json", action="store_true", help="print JSON")
    arguments = parser.parse_args()
    if not set(names := arguments.models.split(",")) <= CASES.keys():
        parser.error(f"choose --models from {', '.join(CASES)}")
    results = {name: measure(name, arguments.rounds, arguments.seconds) for name in names}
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
