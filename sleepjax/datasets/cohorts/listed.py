"""Reads a user's own cohort, whose files and subjects a registered function lists."""

import collections
import dataclasses
import functools
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from sleepjax.core.errors import SleepjaxError, check_choice, listing, raise_if_strict
from sleepjax.core.files import readable
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.recording import Recording
from sleepjax.core.scorers.training_labels import read_scorers
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Night
from sleepjax.datasets.finding.predictions import sort_by_author
from sleepjax.io import sidecars
from sleepjax.io.annotations.marks import Options
from sleepjax.io.night import add_labels
from sleepjax.io.recordings import read_recording, signal_files, stem_of

FIELDS_READ = ("source", "stage_column", "stage_codes", "epoch_seconds", "scorer")
_REQUIRED = ("recording", "hypnogram", "subject")
_KEYS = (*_REQUIRED, "name", "family")


def find_nights(function: Callable[[str], Any], data: DataSettings) -> list[Night]:
    """Calls the user's function, checks its result, and returns the nights sorted by name.

    The order in which the function lists the nights has no effect, since the order of a folder's
    files differs between machines.
    """
    who = f'The function of the cohort "{data.name}"'
    listed = function(os.path.expanduser(data.source))
    if isinstance(listed, str | Mapping) or not isinstance(listed, Iterable):
        raise SleepjaxError(
            f"{who} returned {type(listed).__name__}. It must return a list of dictionaries, each "
            f"with the keys {listing(_REQUIRED)}."
        )
    nights = []
    for index, entry in enumerate(listed):
        try:
            nights.append(_night(entry, data))
        except SleepjaxError as error:
            raise SleepjaxError(
                f"{who} returned a wrong entry at index {index}: {error}"
            ) from error
    if not nights:
        raise SleepjaxError(
            f'{who} returned no recordings for the source "{data.source}". Check data.source.'
        )
    nights = _with_names(nights)
    _check_together(nights, who)
    return sorted(nights, key=lambda night: night.name)


def _night(entry: Any, data: DataSettings) -> Night:
    """Converts one dictionary of the user's to a night. Its name is "" unless the user gave one."""
    if not isinstance(entry, Mapping):
        raise SleepjaxError(f"{entry!r} is not a dictionary with the keys {listing(_REQUIRED)}.")
    for key in entry:
        check_choice("A key", key, _KEYS)
    if missing := [key for key in _REQUIRED if key not in entry]:
        raise SleepjaxError(f'It has no key "{missing[0]}". Each entry needs {listing(_REQUIRED)}.')
    subject, name, family = (_text(entry.get(key), key) for key in ("subject", "name", "family"))
    recording, scorings = _file(entry["recording"], "recording"), entry["hypnogram"]
    if not subject:
        raise SleepjaxError(f"The subject of {recording} is empty. Name the person.")
    several = isinstance(scorings, list | tuple) and len(scorings) > 0
    hypnograms = [_file(each, "hypnogram") for each in (scorings if several else [scorings])]
    described_by = [sidecar for file in hypnograms for sidecar in sidecars.of_table(file)]
    return Night(
        name=name,
        subject=subject,
        files=(*signal_files(recording), *hypnograms, *described_by),
        read=functools.partial(_read, recording, hypnograms, data),
        subject_from="the registered function",
        family=family,
        scorers=tuple(range(1, len(hypnograms) + 1)) if several else (),
    )


def _text(value: Any, key: str) -> str:
    """Returns a name or an integer id as text, and None as ""."""
    if value is not None and not isinstance(value, str | numbers.Integral):
        raise SleepjaxError(f'"{key}" must be text or an integer, but is {value!r}.')
    return "" if value is None else readable(str(value).strip())


def _file(value: Any, key: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise SleepjaxError(f'"{key}" must be the path of a file, but is {value!r}.')
    file = Path(os.path.abspath(os.path.expanduser(value)))
    if not file.is_file():
        hint = "" if os.path.isabs(value) else " A relative path starts at the working directory."
        raise SleepjaxError(f"There is no file {file}. Correct the path of the {key}.{hint}")
    return file


def _with_names(nights: list[Night]) -> list[Night]:
    """Names each night that has no name after its recording, such as "psg" for `ann/psg.edf`.

    If recordings would share a name, each gets its path below their common folder instead.
    """
    namesakes = collections.defaultdict(list)
    for night in nights:
        namesakes[stem_of(night.files[0])].append(night.files[0])
    names: dict[Path, str] = {}
    for stem, files in namesakes.items():
        root = os.path.commonpath([file.parent for file in files])
        names |= {f: f.relative_to(root).as_posix() if len(files) > 1 else stem for f in files}
    return [dataclasses.replace(n, name=n.name or readable(names[n.files[0]])) for n in nights]


def _check_together(nights: list[Night], who: str) -> None:
    """Raises an error if nights share a file or a name, or a subject's nights differ in family."""
    for kind, values in (
        ("recording", [night.files[0] for night in nights]),
        ("name", [night.name for night in nights]),
    ):
        if twice := [value for value, count in collections.Counter(values).items() if count > 1]:
            raise SleepjaxError(
                f"{who} returned the {kind} {listing(twice, 4)} more than once. Each entry needs "
                f"a {kind} of its own."
            )
    family_of = {night.subject: night.family for night in nights}
    for night in nights:
        if night.family != family_of[night.subject]:
            raise SleepjaxError(
                f'{who} puts the subject {night.subject} into the families "{night.family}" and '
                f'"{family_of[night.subject]}". Give all nights of a subject the same family.'
            )


def _read(file: Path, hypnograms: list[Path], data: DataSettings) -> tuple[Recording, Hypnogram]:
    """Reads a recording and each scorer's hypnogram, and aligns them as `folder` does."""
    recording = read_recording(file)
    options = Options(data.stage_column, data.stage_codes, data.epoch_seconds)

    def read_scorer(hypnogram: Path) -> Hypnogram:
        if sort_by_author([hypnogram], options).predicted:
            raise_if_strict(
                f"{hypnogram} contains a model's unedited predictions.\nList an expert's "
                "hypnogram instead, or set data.strict=false to train on them."
            )
        return add_labels(recording, file, [hypnogram], options).hypnogram

    readers = {n: functools.partial(read_scorer, each) for n, each in enumerate(hypnograms, 1)}
    return recording, read_scorers(str(file), readers, data.scorer, data.classes)
