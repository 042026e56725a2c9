"""Prints a Markdown table of the differences from the authors' outputs.

The exit code is 1 if a difference is above 10⁻⁴.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from benchmarks.authors import CASES, TOLERANCE, differences, load


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.authors", description=__doc__)
    parser.add_argument("folder", type=Path, help="The folder of the authors' outputs.")
    folder = parser.parse_args(arguments).folder
    if missing := [f"{name}.npz" for name in CASES if not (folder / f"{name}.npz").is_file()]:
        parser.error(f"{folder} lacks {', '.join(missing)}. Name the folder that has these files.")
    print("| System | Source and commit | Outputs compared | Largest difference |")
    print("|---|---|---|---|")
    all_match = True
    for name, case in CASES.items():
        found = differences(case, load(folder / f"{name}.npz"))
        largest = np.max(list(found.values()))  # Python's `max` could hide a NaN.
        all_match &= bool(largest <= TOLERANCE)
        outputs = ", ".join(f"`{output}`" for output in found)
        print(f"| {case.system} | {case.source} | {outputs} | {largest:.0e} |", flush=True)
    return 0 if all_match else 1


if __name__ == "__main__":
    sys.exit(main())
