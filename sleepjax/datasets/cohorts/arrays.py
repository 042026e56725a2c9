"""Epochs that are already cut: .npz files as KAleep-Net reads them, .npy files as the ViT does."""

import functools
from pathlib import Path

import numpy as np

from sleepjax.core.errors import SleepjaxError, reading_as, warn
from sleepjax.core.files import read_arrays
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED, Breathing
from sleepjax.core.recording import Channel, Recording
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Night, by_name, source_files
from sleepjax.datasets.cohorts.subjects import warn_of_repeated_people
from sleepjax.datasets.dataset import NO_IDENTITY

_PIECE = 2000  # Epochs of an .npy file that a worker holds at a time.


def _recording(file: Path, x: np.ndarray, channels: str) -> Recording:
    """The arrays name no channels, so their columns are taken to be `data.channels`, in order."""
    labels = [label.strip() for label in channels.split(",")]
    x = x[..., None] if x.ndim == 2 else x
    if x.ndim != 3 or x.dtype.kind not in "fiu" or x.shape[1] < EPOCH_S or x.shape[2] < len(labels):
        raise SleepjaxError(
            f"{file} has the shape {x.shape}, but data.channels needs numbers shaped "
            f"(epochs, samples, {len(labels)}). Reshape it, or change data.channels."
        )
    if x.shape[2] > len(labels):
        warn(f"{file} has {x.shape[2]} channels; the first {len(labels)} are read as {channels}.")
    rate_hz = x.shape[1] / EPOCH_S
    loaded = (Channel(name, rate_hz, "a.u.", x[..., i].ravel) for i, name in enumerate(labels))
    return Recording(str(file), tuple(loaded), ((0.0, float(EPOCH_S * len(x))),))


def _classes(file: Path, labels: np.ndarray, epochs: int, count: int) -> np.ndarray:
    """Class numbers, from numbers or from one-hot rows."""
    if labels.ndim == 2:
        labels = labels.argmax(axis=1) if labels.shape[1] > 1 else labels[:, 0]
    if labels.shape != (epochs,) or not np.isin(labels, range(UNSCORED, count)).all():
        raise SleepjaxError(
            f"{file} needs one label from 0 to {count - 1} for each of the {epochs} epochs "
            "(-1 if unscored). Correct the labels."
        )
    return labels.astype(np.int8)


def _read_npz(file: Path, channels: str) -> tuple[Recording, Hypnogram]:
    arrays = read_arrays(file, "x", "y")
    recording = _recording(file, arrays["x"], channels)
    return recording, Hypnogram(str(file), _classes(file, arrays["y"], len(arrays["x"]), 5))


def _find_npz(data: DataSettings) -> list[Night]:
    nights = [
        Night(f.stem, f.stem, (f,), functools.partial(_read_npz, f, data.channels), "file names")
        for f in source_files(data.source)
        if f.suffix.lower() == ".npz"
    ]
    warn_of_repeated_people(
        {Path(n.name): n.subject for n in nights if n.subject_from == "file names"}
    )
    return nights


def _mapped(file: Path) -> np.ndarray:
    with reading_as(file, "a NumPy array"):
        return np.atleast_1d(np.load(file, mmap_mode="r", allow_pickle=False))


def _read_npy(files: tuple[Path, ...], first: int, channels: str) -> tuple[Recording, Hypnogram]:
    x, piece = _mapped(files[0]), slice(first, first + _PIECE)
    stages = _classes(files[1], _mapped(files[1]), len(x), 5)[piece]
    apnea = _classes(files[2], _mapped(files[2]), len(x), 4)
    kinds = list(Breathing) if apnea.max() > 1 else [Breathing.NORMAL, Breathing.APNEA]
    events = tuple(
        Event(EPOCH_S * i, EPOCH_S, kinds[kind].name, kinds[kind])
        for i, kind in enumerate(apnea[piece])
        if kind != UNSCORED
    )
    return _recording(files[0], x[piece], channels), Hypnogram(str(files[1]), stages, 0, events)


def _find_npy(data: DataSettings) -> list[Night]:
    present, nights = by_name(source_files(data.source)), []
    for part in ("train", "test"):
        names = [f"{part}_{kind}.npy" for kind in ("data", "label", "apnea_label")]
        if missing := [name for name in names if name not in present]:
            raise SleepjaxError(f"{data.source} lacks {', '.join(missing)}. Add all six arrays.")
        files = tuple(present[name] for name in names)
        for first in range(0, len(_mapped(files[0])), _PIECE):
            read = functools.partial(_read_npy, files, first, data.channels)
            nights.append(Night(f"{part}-{first}", part, files, read, NO_IDENTITY, part))
    return nights


NPZ = Cohort(_find_npz, preprocessed=True)
NPY = Cohort(_find_npy)
