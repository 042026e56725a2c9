"""Building and one pass of Nightjar on 30 and on 300 simulated nights.

python -m benchmarks.scaling [HOURS_A_NIGHT]
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from benchmarks.scoring import run


def main(hours: str = "8") -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TFDS_DATA_DIR"] = folder
        for turn, nights in enumerate((2, 30, 300)):  # The first only warms the compilation cache.
            fields = {
                "data.name": "simulated",
                "data.simulation.subjects": nights,
                "data.simulation.hours": hours,
            }
            fields |= {"phases": "train", "train.passes": 1, "cv.folds": 1, "cv.val_fraction": 0}
            flags = [
                "--config=nightjar",
                *(f"--config.{key}={value}" for key, value in fields.items()),
            ]
            workdir, command = Path(folder, str(nights)), (sys.executable, "-m", "sleepjax.main")
            build_s, build_mb = run(*command, "prepare", *flags)
            _, train_mb = run(*command, *flags, f"--workdir={workdir}")
            fold = json.loads((workdir / "results.json").read_text())["folds"][0]
            pass_s, wait_s = (fold["phases"][0]["timing"][k] for k in ("total_s", "input_wait_s"))
            if turn:
                print(
                    f"{nights} nights: build {build_s:.0f} s and {build_mb:,.0f} MB; pass "
                    f"{pass_s:.1f} s and {train_mb:,.0f} MB, {wait_s / pass_s:.1%} for input"
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
