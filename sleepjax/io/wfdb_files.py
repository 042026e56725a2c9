"""WFDB records, and stage notes as the MIT-BIH Polysomnographic Database writes them."""

import functools
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sleepjax.core.errors import SleepjaxError, reading_as, warn
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.recording import Channel, Recording
from sleepjax.io.spans import to_hypnogram
from sleepjax.io.vocabulary import stage_of

_BYTES_PER_SAMPLE = {"8": 1, "80": 1, "212": 1.5, "16": 2, "61": 2, "160": 2, "24": 3, "32": 4}
_SKIP, _TEXT = 59, 63  # Codes of the MIT annotation format.
_EVENTS = {
    "H": "Hypopnea",
    "HA": "Hypopnea",
    "OA": "Obstructive apnea",
    "X": "Obstructive apnea",
    "CA": "Central apnea",
    "CAA": "Central apnea",
    "L": "Leg movement",
    "LA": "Leg movement",
    "A": "Arousal",
}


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


def _notes(content: bytes) -> Iterator[tuple[int, str]]:
    """The texts of an annotation file in MIT format, with their samples.

    wfdb's own reader never returns from a file with a comment that it does not know.
    """
    at = sample = 0
    while word := struct.unpack_from("<H", content, at)[0]:
        code, value = divmod(word, 1024)
        at += 2
        if code == _SKIP:
            high, low = struct.unpack_from("<hH", content, at)
            sample, at = sample + (high << 16) + low, at + 4
        elif code == _TEXT:
            yield sample, content[at : at + value].decode("latin-1").partition("\0")[0]
            at += value + value % 2
        elif code < _SKIP:
            sample += value


def _notes_rate_hz(path: Path, texts: list[str]) -> float:
    for text in texts:
        if match := re.fullmatch(r"## time resolution: ([\d.]+)", text):
            return float(match[1])
    if not path.with_suffix(".hea").is_file():
        raise SleepjaxError(f"{path} gives no sampling rate. Put {path.stem}.hea beside it.")
    import wfdb

    return wfdb.rdheader(str(path.absolute().with_suffix(""))).fs


def read_notes(path: Path) -> Hypnogram:
    """A note holds the stage of the next 30 s, then the events within them."""
    with reading_as(path, "WFDB annotations"):
        notes = list(_notes(path.read_bytes()))
        rate_hz = _notes_rate_hz(path, [text for sample, text in notes if not sample])
        # Sample 0 is kept for definitions, so the first note stands at sample 1.
        timed = [(float(round(at / rate_hz)), text) for at, text in notes if text[:1] != "#"]
    spans = []
    for onset_s, text in timed:
        tokens = text.split()
        if tokens and tokens[0] not in _EVENTS:
            stage = f"Stage {tokens.pop(0)}"
            spans.append(Event(onset_s, EPOCH_S, stage if stage_of(stage) is not None else "?"))
        names = dict.fromkeys(_EVENTS.get(token, token) for token in tokens)
        spans += [Event(onset_s, EPOCH_S, name) for name in names if stage_of(name) is None]
    return to_hypnogram(str(path), spans)
