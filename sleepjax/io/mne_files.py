"""FIF, BrainVision and EEGLAB files, and `mne.io.Raw` objects."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from sleepjax.core.errors import reading_as
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.recording import Channel, Recording
from sleepjax.io.spans import to_hypnogram

FORMATS = {".fif": "FIF", ".vhdr": "BrainVision", ".set": "EEGLAB"}


def open_raw(path: Path) -> Any:
    import mne

    with reading_as(path, f"a {FORMATS[path.suffix.lower()]} recording"):
        return mne.io.read_raw(path, preload=False, verbose="error")


def _annotations(raw: Any) -> list[Event]:
    return [
        Event(float(a["onset"] - raw.first_time), float(a["duration"]), str(a["description"]))
        for a in raw.annotations
    ]


def from_raw(raw: Any, name: str) -> Recording:
    from mne.io.constants import FIFF

    rate_hz = float(raw.info["sfreq"])

    def load(index: int) -> np.ndarray:
        with reading_as(name, "a recording"):
            samples = raw.get_data(picks=[index], verbose="error")[0].astype(np.float32)
        for skip in _annotations(raw):
            if skip.name.upper() == "BAD_ACQ_SKIP":
                first = max(0, round(skip.onset_s * rate_hz))
                samples[first : first + round(skip.duration_s * rate_hz)] = np.nan
        return samples

    channels = tuple(
        Channel(
            channel["ch_name"],
            rate_hz,
            "V" if channel["unit"] == FIFF.FIFF_UNIT_V else "",
            functools.partial(load, index),
        )
        for index, channel in enumerate(raw.info["chs"])
    )
    markers = functools.partial(_annotations, raw)
    segments = ((0.0, raw.n_times / rate_hz),)
    if raw.info["meas_date"] is None:
        return Recording(name, channels, segments, markers=markers)
    start = raw.info["meas_date"] + np.timedelta64(round(raw.first_time * 1e6), "us").item()
    return Recording(name, channels, segments, start.time(), start.date(), markers)


def read_markers(path: Path) -> Hypnogram:
    # BrainVision puts a marker's type before its text: "Comment/N2".
    spans = [
        span._replace(name=span.name.removeprefix("Comment/"))
        for span in _annotations(open_raw(path))
    ]
    return to_hypnogram(str(path), spans)
