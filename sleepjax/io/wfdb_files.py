"""WFDB records."""

import functools
from pathlib import Path

import numpy as np

from sleepjax.core.errors import SleepjaxError, reading_as, warn
from sleepjax.core.recording import Channel, Recording

_BYTES_PER_SAMPLE = {"8": 1, "80": 1, "212": 1.5, "16": 2, "61": 2, "160": 2, "24": 3, "32": 4}


def read_wfdb(path: Path) -> Recording:
    """Header checksums are not checked: some published ones are wrong."""
    import wfdb

    record = str(path.absolute().with_suffix(""))
    with reading_as(path, "a WFDB record"):
        header = wfdb.rdheader(record)
        frames = header.sig_len
        for name in set(header.file_name):
            file = path.parent / name
            if not file.is_file():
                raise SleepjaxError(f"{path} has no signal file. Put {name} beside it.")
            ours = [i for i, other in enumerate(header.file_name) if other == name]
            if width := _BYTES_PER_SAMPLE.get(header.fmt[ours[0]]):
                size = file.stat().st_size - (header.byte_offset[ours[0]] or 0)
                present = int(size / (width * sum(header.samps_per_frame[i] for i in ours)))
                frames = min(frames or present, present)
        if frames <= 0:
            raise SleepjaxError(f"{path} has an empty signal file. Copy or download it again.")
        if frames < (header.sig_len or 0):
            warn(f"{path} is cut short: using {frames} of its {header.sig_len} frames.")

        def load(index: int) -> np.ndarray:
            with reading_as(path, "a WFDB record"):
                read = functools.partial(wfdb.rdrecord, channels=[index], smooth_frames=False)
                step = 1 << 20 if header.sig_len else frames
                pieces = (
                    read(record, at, min(at + step, frames) if header.sig_len else None)
                    for at in range(0, frames, step)
                )
                return np.concatenate([p.e_p_signal[0].astype(np.float32) for p in pieces])

        channels = tuple(
            Channel(
                label or f"signal {i}",
                float(header.fs * header.samps_per_frame[i]),
                header.units[i] or "",
                functools.partial(load, i),
            )
            for i, label in enumerate(header.sig_name)
        )
        segments = ((0.0, frames / header.fs),)
        return Recording(str(path), channels, segments, header.base_time, header.base_date)
