"""Reads the Dreem Open Datasets: DOD-H, of healthy sleepers, and DOD-O, of people with apnea.

Each night is an HDF5 file with its signals and the authors' consensus hypnogram. The five scorers'
hypnograms are published separately, as `scorer_N/NIGHT.json`.
"""

import contextlib
import functools
import json
import re
from pathlib import Path

import numpy as np

from sleepjax.core.errors import SleepjaxError, log_decision, reading_as
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import STAGES, UNSCORED
from sleepjax.core.recording import Channel, Recording
from sleepjax.core.scorers.training_labels import read_scorers
from sleepjax.core.scorers.voting import count_votes
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Night, published_hypnogram, source_files

_WHERE = (
    "Unpack dodh.zip or dodo.zip from https://zenodo.org/records/15900394, and name the folder "
    "with --config.data.source=DIR."
)
_WITHOUT_CONSENSUS = "5d8e93a5-d26a-436d-bc2c-e9527dc92cbf"  # DOD-O's 56th file, not in the paper.
_RATE_HZ = 250.0
_LEAST_AGREEMENT = 0.9  # Between the consensus in a file and the scorers' votes, once aligned.


def _samples(file: Path, path: str) -> np.ndarray:
    import h5py

    with reading_as(file, "an HDF5 file of DOD"), h5py.File(file, "r") as opened:
        return np.asarray(opened[path][()], np.float64).ravel()


def _read_file(file: Path) -> tuple[Recording, Hypnogram]:
    """Reads the list of signals in an HDF5 file, and the consensus hypnogram that it contains."""
    import h5py

    channels, durations_s = [], []
    with reading_as(file, "an HDF5 file of DOD"), h5py.File(file, "r") as opened:
        described = json.loads(opened.attrs.get("description", "[]"))
        rates_hz = {each["path"].strip("/"): each["fs"] for each in described}
        for kind, group in opened["signals"].items():
            for name, signal in group.items():
                path = f"signals/{kind}/{name}"
                rate_hz = rates_hz.get(path) or group.attrs.get("fs", _RATE_HZ)
                rate_hz = float(np.ravel(rate_hz)[0])
                # The authors' own EDF export takes every signal as microvolts, whatever its
                # attributes state. The group is no guide to the type, as "emg" contains the ECG.
                load = functools.partial(_samples, file, path)
                channels.append(Channel(name.replace("_", "-"), rate_hz, "uV", load))
                durations_s.append(signal.size / rate_hz)
        stages = np.ravel(opened["hypnogram"][()])
        recording = Recording(str(file), tuple(channels), ((0.0, min(durations_s)),))
    if not np.isin(stages, range(UNSCORED, len(STAGES))).all():
        raise SleepjaxError(f"{file} has stages other than -1 to 4.\n{_WHERE}")
    return recording, Hypnogram(str(file), stages.astype(np.int8))


def _first_epoch(consensus: Hypnogram, scorings: list[np.ndarray]) -> int:
    """Returns the epoch of the scorers' hypnograms at which the signals in an HDF5 file start.

    The authors cut the signals and the consensus to the span that all scorers scored, and some
    nights further, to the lights. The scorers' files are uncut, and do not record these cuts. So
    unless the lengths settle it, the consensus is matched with the scorers' votes.
    """
    count, longest = len(consensus.stages), max(map(len, scorings))
    if longest == count:
        return 0
    stages = np.array([Hypnogram("", each).first(max(longest, count)) for each in scorings])
    scored = [np.flatnonzero(each != UNSCORED) for each in stages if np.any(each != UNSCORED)]
    first = max((epochs[0] for epochs in scored), default=0)
    if scored and min(epochs[-1] for epochs in scored) + 1 - first == count:
        return int(first)
    votes = count_votes(stages, len(STAGES))
    has_most_votes, epochs = votes == votes.max(axis=0), np.arange(count)
    agreements = [
        np.mean(has_most_votes[consensus.stages, start + epochs])
        for start in range(stages.shape[1] - count + 1)
    ]
    if max(agreements) < _LEAST_AGREEMENT or agreements.count(max(agreements)) > 1:
        raise SleepjaxError(
            f"{consensus.name} has {count} epochs and its scorers' files have {longest}, and their "
            "stages do not show how the two line up.\nAdd the unedited files of all five scorers, "
            "or remove the folders scorer_N to use the consensus in the HDF5 files."
        )
    return int(np.argmax(agreements))


def _read(
    file: Path, labels: dict[int, Path] | None, data: DataSettings
) -> tuple[Recording, Hypnogram]:
    """Reads a night with the files `labels` of its scorers, or with its own consensus if None."""
    recording, consensus = _read_file(file)
    if labels is None:
        return recording, consensus
    if not labels:
        raise SleepjaxError(
            f"{file} has no scorer's hypnogram, unlike other nights. Add scorer_N/{file.stem}.json."
        )

    @functools.cache
    def uncut(scorer: int) -> Hypnogram:
        return published_hypnogram(file, labels[scorer], "rem4")

    scorings = []
    for scorer in labels:
        with contextlib.suppress(SleepjaxError, OSError):  # `read_scorers` reports it.
            scorings.append(uncut(scorer).stages)
    first = _first_epoch(consensus, scorings) if scorings else 0

    def cut(scorer: int) -> Hypnogram:
        hypnogram = uncut(scorer)
        return Hypnogram(hypnogram.name, hypnogram.stages[first : first + len(consensus.stages)])

    readers = {scorer: functools.partial(cut, scorer) for scorer in labels}
    return recording, read_scorers(str(file), readers, data.scorer, data.classes)


def _scorers_files(files: list[Path], nights: set[str]) -> dict[str, dict[int, Path]]:
    """Returns the file of each scorer by the scorer's number, for each of `nights` that has any."""
    found: dict[str, dict[int, Path]] = {}
    for file in files:
        folder = re.fullmatch(r"scorer_?([1-9]\d*)", file.parent.name, re.IGNORECASE)
        if folder and file.stem in nights and file.suffix.lower() in (".json", ".txt"):
            known = found.setdefault(file.stem, {}).setdefault(int(folder[1]), file)
            if known != file:
                raise SleepjaxError(f"{known} and {file} are by the same scorer. Keep one of them.")
    return found


def _find(other_cohort: str, data: DataSettings) -> list[Night]:
    """Lists the HDF5 files, except those in a folder whose name matches `other_cohort`."""
    if not data.source:
        raise SleepjaxError(f"{data.name} is not downloaded automatically.\n{_WHERE}")
    root, files = Path(data.source).expanduser().absolute(), source_files(data.source)
    recordings = [
        file
        for file in files
        if file.suffix.lower() == ".h5"
        and file.stem != _WITHOUT_CONSENSUS
        and not re.search(other_cohort, str(file.parent.relative_to(root)), re.IGNORECASE)
    ]
    if not recordings:
        raise SleepjaxError(f"{data.source} has no .h5 files of {data.name}.\n{_WHERE}")
    by_night = _scorers_files(files, {file.stem for file in recordings})
    if not by_night:
        log_decision(
            f"{data.name}: The labels are the authors' consensus in the HDF5 files, since "
            f"{data.source} has no folders scorer_N with hypnograms of these nights."
        )
    nights = []
    for file in recordings:
        labels = by_night.get(file.stem, {})
        scorers = tuple(sorted(labels))
        own_files = (file, *(labels[scorer] for scorer in scorers))
        # One dataset must not mix the authors' consensus with the labels of `data.scorer`.
        read = functools.partial(_read, file, labels if by_night else None, data)
        nights.append(Night(file.stem, file.stem, own_files, read, scorers=scorers))
    return nights


def _cohort(name: str, other_cohort: str) -> Cohort:
    return Cohort(
        functools.partial(_find, other_cohort),
        credit=f"{name}, of the Dreem Open Datasets (Guillot et al., 2020)",
        prefer=("EOG1",),
        reads=("source", "scorer"),
    )


DOD_H = _cohort("DOD-H", other_cohort=r"\bdod[-_]?o\b")
DOD_O = _cohort("DOD-O", other_cohort=r"\bdod[-_]?h\b")
