"""`sleepjax score` as a whole process: beside YASA, and on a day and on ten days of signal.

python -m benchmarks.scoring MODEL RECORDING
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np

from sleepjax.datasets.simulator import simulate_night

YASA = """
import sys, mne, yasa
raw = mne.io.read_raw_edf(sys.argv[1], preload=True, verbose="error")
yasa.SleepStaging(raw, eeg_name=raw.ch_names[0]).predict()
"""


def run(*command: object) -> tuple[float, float]:
    """A process's seconds and its peak MB."""
    started = time.perf_counter()
    process = subprocess.Popen(
        [str(word) for word in command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {command}")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def main(model: str, recording: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        score = (
            sys.executable,
            "-m",
            "sleepjax.main",
            "score",
            "--model",
            model,
            "--out",
            folder,
            "--overwrite",
        )
        turns = [
            (run(*score, recording)[0], run(sys.executable, "-c", YASA, recording)[0])
            for _ in range(4)
        ]
        ours, theirs = np.min(turns[1:], axis=0)  # The first turn warms the caches.
        print(f"sleepjax {ours:.2f} s, YASA {theirs:.2f} s, ratio {ours / theirs:.2f}")
        hours = simulate_night(0, 4)[0].channels[0].load()
        digital = (hours * 20).clip(-32768, 32767).astype(np.int16)
        for days in (1, 10):
            signal = edfio.EdfSignal.from_digital(
                np.tile(digital, 6 * days),
                100,
                label="EEG",
                physical_dimension="uV",
                physical_range=(-1638, 1638),
            )
            edfio.Edf([signal], data_record_duration=30).write(file := Path(folder, "long.edf"))
            print("{} days: {:.1f} s, {:,.0f} MB".format(days, *run(*score, file)))


if __name__ == "__main__":
    main(*sys.argv[1:])
