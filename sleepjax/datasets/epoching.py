"""Turns nights into epochs on all cores, one file each, so that a build can be taken up again."""

import dataclasses
import json
import os
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from etils import epath

from sleepjax.core import machine, progress
from sleepjax.core.errors import SleepjaxError, collect_warnings
from sleepjax.core.files import write_arrays
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED, Stage
from sleepjax.core.recording import Recording
from sleepjax.core.settings import Preprocessing
from sleepjax.datasets.cohort import Night
from sleepjax.datasets.simulator import is_simulated
from sleepjax.io.night import with_markers_of
from sleepjax.signal.channels import Pick, find_channels
from sleepjax.signal.digest import digests_of
from sleepjax.signal.preprocess import preprocess
from sleepjax.signal.quality import Flag
from sleepjax.signal.shift import warn_of_shift


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything but the files that decides what a night's epochs are."""

    preprocessing: Preprocessing
    channels: tuple[str, ...]
    prefer: tuple[str, ...]
    labels: Mapping[str, str]
    unit: str
    trim_wake_min: float | None

    @property
    def shape(self) -> tuple[int, int]:
        """Of one epoch."""
        return self.preprocessing.shape(len(self.channels))


def kept_span(stages: np.ndarray, trim_wake_min: float | None) -> slice:
    """From so many minutes of scored epochs before the first sleep to as many after the last."""
    scored = np.flatnonzero(stages != UNSCORED)
    asleep = np.flatnonzero(stages[scored] != Stage.W)
    if trim_wake_min is None or not len(asleep):
        return slice(0, len(stages))
    margin = round(trim_wake_min * 60 / EPOCH_S)
    kept = scored[max(0, asleep[0] - margin) : asleep[-1] + margin + 1]
    return slice(int(kept[0]), int(kept[-1]) + 1)


def open_night(night: Night, plan: Plan) -> tuple[Recording, Hypnogram, list[Pick]]:
    recording, hypnogram = night.read()
    recording = with_markers_of(recording, hypnogram)
    true = {label.casefold(): derivation for label, derivation in plan.labels.items()}
    asked = {name.casefold() for name in plan.channels} - {"eeg"}
    channels = []
    for channel in recording.channels:
        key = channel.label.casefold()
        # A channel that is asked for by its label keeps that label.
        renamed = key in true and key not in asked
        channels.append(dataclasses.replace(channel, label=true[key]) if renamed else channel)
    recording = dataclasses.replace(recording, channels=tuple(channels))
    return recording, hypnogram, find_channels(recording, plan.channels, plan.prefer)


def _cut(night: Night, plan: Plan, target: str) -> None:
    with collect_warnings() as warnings:
        recording, hypnogram, picks = open_night(night, plan)
        epochs = preprocess(recording, picks, plan.preprocessing, hypnogram.offset_s, plan.unit)
        # A night that is simulated on the spot has no file, and would be made a second time.
        digests = digests_of(picks) if night.files else []
        if not is_simulated(night.name):
            warn_of_shift(epochs, picks, hypnogram)
    count, absent = len(epochs.flags), (epochs.flags & (Flag.MISSING | Flag.MARKED_BAD)) > 0
    stages = np.where(absent, UNSCORED, hypnogram.first(count)).astype(np.int8)
    breathing = np.where(absent, UNSCORED, hypnogram.breathing(count)).astype(np.int8)
    span = kept_span(stages, plan.trim_wake_min)
    arrays = {
        "signals": epochs.signals[span],
        "flags": epochs.flags[span],
        "onset_s": epochs.onsets_s[span].astype(np.float64),
        "stage": stages[span],
        "breathing": breathing[span],
    }
    # What a run must keep: the labels, and which channel stands in for a bad one.
    checksum = [zlib.crc32(arrays[name].data) for name in ("stage", "breathing", "onset_s")]
    checksum += [zlib.crc32(pick.label.encode()) for pick in picks if pick.stands_in]
    entry = {
        "inputs": [{"role": pick.role, "derivation": pick.derivation} for pick in picks],
        "checksum": checksum,
        "digests": digests,
        "warnings": warnings,
    }
    write_arrays(target, {**arrays, "entry": np.array(json.dumps(entry))})


def _attempt(night: Night, plan: Plan, target: str | None) -> str | None:
    """Cuts a night into epochs, or with no target only opens it. Returns what is wrong with it."""
    try:
        if target is None:
            with collect_warnings():
                open_night(night, plan)
        else:
            _cut(night, plan, target)
    except SleepjaxError as error:
        return str(error)
    except OSError as error:
        if error.filename not in [str(file) for file in night.files]:
            raise
        return f"{error.filename}: {error.strerror}. Check its permissions."
    return None


def cut_nights(
    nights: list[Night], targets: list[epath.Path], plan: Plan, skip_unreadable: bool
) -> dict[str, str]:
    """Writes each night that has no file yet. Returns the skipped nights with the reasons."""
    from joblib.externals import loky

    todo = {n.name: (n, str(t)) for n, t in zip(nights, targets, strict=True) if not t.exists()}
    faults: dict[str, str] = {}

    def run(mapper: Callable[..., Iterable[Any]]) -> None:
        # Headers first, so that a bad file is reported in minutes and not after hours.
        for action, writing in (("Checking", False), ("Preprocessing", True)):
            jobs = [
                (n, plan, t if writing else None) for n, t in todo.values() if n.name not in faults
            ]
            results = mapper(_attempt, *zip(*jobs, strict=True)) if jobs else []
            shown = progress.bar(results, action, "nights", total=len(jobs))
            faults.update({job[0].name: bad for job, bad in zip(jobs, shown, strict=True) if bad})
            if faults and (not skip_unreadable or len(faults) == len(nights)):
                raise SleepjaxError(_all_faults(faults, len(nights)))

    workers = min(loky.cpu_count(), len(todo))
    if workers < 2 or len(todo) < 3:
        run(map)
        return faults
    pool = loky.ProcessPoolExecutor(
        workers, initializer=machine.end_with_parent, initargs=(os.getpid(),)
    )
    try:
        run(pool.map)
    finally:
        pool.shutdown(kill_workers=True)
    return faults


def _all_faults(faults: dict[str, str], nights: int) -> str:
    messages = "\n".join(
        f"- {text}".replace("\n", "\n  ") for text in dict.fromkeys(faults.values())
    )
    text = f"{len(faults)} of {nights} recordings cannot be used:\n{messages}"
    if len(faults) < nights:
        text += "\nMend them, or leave them out with --config.data.skip_unreadable=true."
    return text
