"""Reads cohorts of NumPy arrays that are already cut into epochs.

- `npz`: one file per night, with the signals in `x` and the stages in `y`, as KAleep-Net uses.
- `npy`: six files with the signals, stages and apnea labels of a fixed training and test set, as
  the ViT uses.
"""

import collections
import dataclasses
import functools
import zipfile
from pathlib import Path

import numpy as np

from sleepjax.core.errors import SleepjaxError, raise_if_strict, reading_as, warn
from sleepjax.core.files import read_arrays, readable
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import EPOCH_S, STAGES, UNSCORED, Breathing
from sleepjax.core.recording import Channel, Recording
from sleepjax.core.scorers.training_labels import CONSENSUS, TrainingLabels
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Night, by_name, source_files
from sleepjax.datasets.dataset import NO_IDENTITY
from sleepjax.datasets.finding.grouping import Group
from sleepjax.datasets.finding.subjects import identify
from sleepjax.datasets.subject_table import SubjectTable
from sleepjax.signal.labels import role_of_name

_RATES, _DURATIONS = ("fs", "sfreq"), ("epoch_duration",)
_EPOCHS_PER_PIECE = 2000  # An .npy file is read in pieces, each of which counts as a night.
_ROUNDING = 0.03  # Five probabilities with two decimals may miss a sum of 1 by up to 0.025.


def _recording(file: Path, x: np.ndarray, channels: str, row_s: float = EPOCH_S) -> Recording:
    """Converts an array of epochs into a continuous `Recording`.

    Args:
        file: The array's file, for messages.
        x: The signals, as [epochs, samples] or [epochs, samples, channels].
        channels: The comma-separated names for the array's channels, in order.
        row_s: The duration of each epoch in `x`.
    """
    labels = [label.strip() for label in channels.split(",")]
    x = x[..., None] if x.ndim == 2 else x
    if x.ndim != 3 or x.dtype.kind not in "fiu" or x.shape[1] < EPOCH_S or x.shape[2] < len(labels):
        raise SleepjaxError(
            f"{file} has the shape {x.shape}, but data.channels needs numbers shaped "
            f"(epochs, samples, {len(labels)}). Reshape it, or change data.channels."
        )
    # By convention, the EEG is the first channel. No such convention exists for other signals.
    if x.shape[2] > len(labels) and any(role_of_name(label) != "eeg" for label in labels):
        raise_if_strict(
            f"{file} has {x.shape[2]} channels, and does not say which of them are {channels}.\n"
            "Name all of them in data.channels, or save only the ones that you need. If they are "
            "the first, set --config.data.strict=false."
        )
    elif x.shape[2] > len(labels):
        first = "first is" if len(labels) == 1 else f"first {len(labels)} are"
        warn(f"{file} has {x.shape[2]} channels; the {first} read as {channels}.")
    rate_hz = x.shape[1] / row_s
    loaded = (Channel(name, rate_hz, "a.u.", x[..., i].ravel) for i, name in enumerate(labels))
    return Recording(str(file), tuple(loaded), ((0.0, float(row_s * len(x))),))


def _class_numbers(file: Path, labels: np.ndarray, epochs: int, count: int) -> np.ndarray:
    """Returns the labels of an array file as one class number per epoch, after validating them.

    `labels` may contain class numbers, one-hot rows or probabilities. There must be `epochs`
    labels, each below `count`.
    """
    if labels.ndim == 2:
        labels = _most_probable(labels) if labels.shape[1] > 1 else labels[:, 0]
    if labels.shape != (epochs,) or not np.isin(labels, range(UNSCORED, count)).all():
        raise SleepjaxError(
            f"{file} needs one label from 0 to {count - 1} for each of the {epochs} epochs "
            "(-1 if unscored). Correct the labels."
        )
    return labels.astype(np.int8)


def _most_probable(rows: np.ndarray) -> np.ndarray:
    """Returns the most probable class in each row of one-hot or soft labels, or -1 for a tie."""
    if rows.dtype.kind not in "fiub":
        return rows
    has_winner = np.sum(rows == rows.max(axis=1, keepdims=True), axis=1) == 1
    return np.where(has_winner, rows.argmax(axis=1), UNSCORED)


def _stage_labels(
    file: Path, labels: np.ndarray, epochs: int, scorer: int, kept: slice | np.ndarray
) -> TrainingLabels:
    """Returns the stages in an array of labels, and its soft labels if it has any.

    Args:
        file: The array's file, for messages.
        labels: A class number, or a row with a probability for each stage, for each epoch.
        epochs: The number of labels that there must be.
        scorer: The value of `data.scorer`. With 0, a tie between stages gets the first of them.
        kept: The epochs to return.
    """
    stages = _class_numbers(file, labels, epochs, len(STAGES))
    shares = _shares(file, labels, scorer)
    if shares is None:
        return TrainingLabels(str(file), stages[kept])
    is_tie = (stages == UNSCORED) & shares.any(axis=1)
    if scorer == CONSENSUS:
        stages[is_tie] = shares[is_tie].argmax(axis=1)
    elif is_tie.any():
        warn(
            f"{file} has no single most probable stage in {is_tie.sum()} of {epochs} epochs, which "
            "count as unscored. To keep them with their soft labels, set data.scorer=0."
        )
    return TrainingLabels(str(file), stages[kept], shares=shares[kept])


def _shares(file: Path, labels: np.ndarray, scorer: int) -> np.ndarray | None:
    """Returns the soft labels in an array as [epochs, 5], or None if it has only hard labels.

    A row of zeros or of NaN is unscored. If another row is not a probability distribution, no row
    is used as a soft label. That is an error if `scorer` is 0, which asks for soft labels.
    """
    if labels.ndim != 2 or labels.shape[1] < 2:
        return None
    rows = np.where(np.isnan(labels).all(axis=1, keepdims=True), 0, labels).astype(np.float64)
    if np.all(np.count_nonzero(rows, axis=1) <= 1):
        return None
    sums, stages = rows.sum(axis=1), len(STAGES)
    is_valid = (rows >= 0).all(axis=1) & ((abs(sums - 1) <= _ROUNDING) | (sums == 0))
    if not (is_valid := is_valid & ~rows[:, stages:].any(axis=1)).all():
        cause = (
            f"Row {is_valid.argmin()} of the labels in {file} is not a probability distribution "
            "over the five stages. Make each row non-negative, with a sum of 1."
        )
        if scorer == CONSENSUS:
            raise SleepjaxError(cause)
        warn(f"{cause} Only the largest value of each row is used, as a hard label.")
        return None
    rows = np.pad(rows[:, :stages], ((0, 0), (0, max(0, stages - rows.shape[1]))))
    return (rows / np.where(sums, sums, 1)[:, None]).astype(np.float32)


def _number(file: Path, arrays: dict[str, np.ndarray], names: tuple[str, ...]) -> float | None:
    """Returns the positive number that an .npz file stores under one of `names`, or None."""
    for name in (name for name in arrays if name.casefold() in names):
        with reading_as(file, f"an array with one number in {name}"):
            (number,) = np.unique(arrays[name].astype(float))
        if not 0 < number < np.inf:
            raise SleepjaxError(f"{file} has {name} = {number:g}. Give a number above 0.")
        return float(number)
    return None


def _row_seconds(file: Path, arrays: dict[str, np.ndarray], assumed_s: float) -> float:
    """Returns the duration of one epoch in an .npz file, in seconds.

    It comes from the file's `epoch_duration`, else from its sampling rate, else from `assumed_s`.
    If `assumed_s` is 0, it is 30 s.
    """
    rate_hz, stated_s = _number(file, arrays, _RATES), _number(file, arrays, _DURATIONS)
    if rate_hz is None or arrays["x"].ndim < 2:
        return stated_s or assumed_s or EPOCH_S
    samples = arrays["x"].shape[1]
    if stated_s and abs(samples - stated_s * rate_hz) >= 1:
        raise SleepjaxError(
            f"{file} has {samples} samples per epoch, but fs = {rate_hz:g} Hz and epoch_duration = "
            f"{stated_s:g} s make {stated_s * rate_hz:g}. Correct one of them."
        )
    return stated_s or samples / rate_hz


def _read_npz(file: Path, data: DataSettings) -> tuple[Recording, Hypnogram]:
    """Reads one night from an .npz file with the signals in `x` and the stages in `y`."""
    with reading_as(file, "NumPy arrays"), zipfile.ZipFile(file) as archive:
        present = [name.removesuffix(".npy") for name in archive.namelist()]
    timing = [name for name in present if name.casefold() in (*_RATES, *_DURATIONS)]
    arrays = read_arrays(file, "x", "y", *timing)
    row_s = _row_seconds(file, arrays, data.epoch_seconds)
    recording = _recording(file, arrays["x"], data.channels, row_s)
    kept: slice | np.ndarray = slice(None)
    if abs(row_s - EPOCH_S) > 1e-3:
        warn(
            f"{file} has epochs of {row_s:g} s. They are assumed to be consecutive, and are cut "
            "into epochs of 30 s, each with the stage at its middle."
        )
        middles_s = EPOCH_S * (np.arange(recording.duration_s // EPOCH_S) + 0.5)
        kept = (middles_s // row_s).astype(int)
    return recording, _stage_labels(file, arrays["y"], len(arrays["x"]), data.scorer, kept)


def _find_npz(data: DataSettings) -> list[Night]:
    """Lists a night for each .npz file below `data.source`."""
    root, present = Path(data.source).expanduser().absolute(), source_files(data.source)
    files = [file for file in present if file.suffix.lower() == ".npz"]
    groups, no_hypnograms = [Group.of_file(file) for file in files], [()] * len(files)
    subjects, _ = identify(groups, no_hypnograms, root, SubjectTable(present))
    uses, nights = collections.Counter(file.stem for file in files), []
    for file, subject in zip(files, subjects, strict=True):
        name = file.stem if uses[file.stem] == 1 else file.relative_to(root).as_posix()
        read = functools.partial(_read_npz, file, data)
        night = Night(readable(name), subject.name, (file,), read, subject.known_from)
        nights.append(dataclasses.replace(night, likely_subject=subject.likely))
    return nights


def _memory_map(file: Path) -> np.ndarray:
    with reading_as(file, "a NumPy array"):
        return np.atleast_1d(np.load(file, mmap_mode="r", allow_pickle=False))


def _read_npy(
    files: tuple[Path, ...], first: int, data: DataSettings
) -> tuple[Recording, Hypnogram]:
    """Reads up to 2000 consecutive epochs from .npy arrays, as a recording and its hypnogram.

    Args:
        files: The arrays of the signals, the stages and the apnea labels, in this order.
        first: The index of the first epoch to read.
        data: The data settings.
    """
    x, piece = _memory_map(files[0]), slice(first, first + _EPOCHS_PER_PIECE)
    labels = _stage_labels(files[1], _memory_map(files[1]), len(x), data.scorer, piece)
    apnea = _class_numbers(files[2], rows := _memory_map(files[2]), len(x), 4)
    if rows.ndim == 2 and np.any(np.count_nonzero(rows, axis=1) > 1):
        warn(f"{files[2]} has soft labels. Each apnea label is the most probable class of its row.")
    # Labels of only 0 and 1 mean normal and apnea, without a subtype.
    kinds = list(Breathing) if apnea.max() > 1 else [Breathing.NORMAL, Breathing.APNEA]
    events = tuple(
        Event(EPOCH_S * i, EPOCH_S, kinds[kind].name, kinds[kind])
        for i, kind in enumerate(apnea[piece])
        if kind != UNSCORED
    )
    return _recording(files[0], x[piece], data.channels), dataclasses.replace(labels, events=events)


def _find_npy(data: DataSettings) -> list[Night]:
    """Lists the training and test .npy arrays in the folder `data.source` as `Night` objects.

    The arrays do not show where one night ends, so every 2000 epochs count as one night.
    """
    present, nights = by_name(source_files(data.source)), []
    for part in ("train", "test"):
        names = [f"{part}_{kind}.npy" for kind in ("data", "label", "apnea_label")]
        if missing := [name for name in names if name not in present]:
            raise SleepjaxError(f"{data.source} lacks {', '.join(missing)}. Add all six arrays.")
        files = tuple(present[name] for name in names)
        for first in range(0, len(_memory_map(files[0])), _EPOCHS_PER_PIECE):
            read = functools.partial(_read_npy, files, first, data)
            nights.append(Night(f"{part}-{first}", part, files, read, NO_IDENTITY, part))
    return nights


NPZ = Cohort(_find_npz, preprocessed=True, reads=("source", "epoch_seconds", "scorer"))
NPY = Cohort(_find_npy, reads=("source", "scorer"))
