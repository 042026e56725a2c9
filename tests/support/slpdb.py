"""Semi-synthetic slpdb: its real headers, notes and beat times, with a drawn beat at each.

python -m tests.support.slpdb FOLDER_WITH_HEA_ST_ECG OUT
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import wfdb
from scipy.signal import oaconvolve


def rebuild(original, out, records=None):
    """The headers stay as they are, so every checksum is wrong. Other signals are zero."""
    out.mkdir(parents=True, exist_ok=True)
    time_s = np.arange(-100, 101) / 250
    waves = [(-0.17, 0.025, 0.12), (0, 0.013, 1), (0.03, 0.012, -0.2), (0.26, 0.05, 0.28)]
    beat = sum(height * np.exp(-0.5 * ((time_s - at) / width) ** 2) for at, width, height in waves)
    for name in records or sorted(file.stem for file in original.glob("*.hea")):
        header, beats = wfdb.rdheader(str(original / name)), wfdb.rdann(str(original / name), "ecg")
        spikes = np.zeros(header.sig_len)
        spikes[
            [
                at
                for at, kind in zip(beats.sample, beats.symbol, strict=True)
                if kind in "NVSAFaJ" and at < len(spikes)
            ]
        ] = 1
        millivolts = oaconvolve(spikes, beat, "same") + np.random.default_rng(0).normal(
            0, 0.02, len(spikes)
        )
        digital = np.zeros((header.sig_len, header.n_sig), np.int16)
        digital[:, 0] = np.clip(millivolts * header.adc_gain[0], -2047, 2047)
        first, second = (
            digital.reshape(-1, 2) & 0xFFF
        ).T  # Format 212: two samples in three bytes.
        packed = np.stack([first & 0xFF, first >> 8 | second >> 8 << 4, second & 0xFF], axis=1)
        packed.astype(np.uint8).tofile(out / f"{name}.dat")
        for suffix in (".hea", ".st"):
            shutil.copyfile(original / f"{name}{suffix}", out / f"{name}{suffix}")


if __name__ == "__main__":
    rebuild(Path(sys.argv[1]), Path(sys.argv[2]))
