"""Reads a lab's own folder, in which each recording has hypnograms with a matching name."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from sleepjax.core.errors import SleepjaxError, collect_warnings, listing, log_decision, warn
from sleepjax.core.files import readable
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.recording import Recording
from sleepjax.core.scorers.training_labels import CONSENSUS, read_scorers
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Night
from sleepjax.datasets.finding.names import path_apart, scorer_of
from sleepjax.datasets.finding.nights import FoundNight, find_nights
from sleepjax.datasets.finding.pairing import Labels
from sleepjax.datasets.finding.predictions import sort_by_author
from sleepjax.io.annotations.marks import Options
from sleepjax.io.hypnograms import read_hypnogram_file
from sleepjax.io.night import NoHypnogram, embedded_hypnogram


def _scorers_by_file(night: FoundNight) -> dict[Path, int]:
    """Returns the scorer's number for each of the night's hypnogram files that has one."""
    first = night.parts[0].files[0]
    numbers = {file: scorer_of(file, first) for file in night.labels.files}
    return {file: number for file, number in numbers.items() if number}


def _has_several_scorers(night: FoundNight) -> bool:
    """Returns whether the files beside a recording, or those elsewhere, name several scorers."""
    numbers = _scorers_by_file(night)
    return any(
        len({numbers[file] for files in by_part for file in files if file in numbers}) > 1
        for by_part in (night.labels.by_part, night.labels.elsewhere)
    )


def _has_stages(files: Sequence[Path], options: Options, if_unreadable: bool) -> bool:
    """Returns whether any file has sleep stages, other than a model's unedited predictions.

    A file that cannot be read counts if `if_unreadable` is set.
    """
    experts, corrected, _ = sort_by_author(files, options)
    for file in (*experts, *corrected):
        try:
            with collect_warnings():  # They are shown when the file is used.
                if len(read_hypnogram_file(file, options).stages):
                    return True
        except SleepjaxError:
            if if_unreadable:
                return True
    return False


def _with_files(night: FoundNight, by_part: Sequence[Sequence[Path]]) -> FoundNight:
    """Returns the night with only these hypnogram files, which are listed for each of its parts."""
    labels = Labels(tuple(map(tuple, by_part)), skipped_files=night.labels.skipped_files)
    return dataclasses.replace(night, labels=labels)


def _with_files_elsewhere(night: FoundNight, options: Options) -> FoundNight:
    """Adds the hypnograms in other folders to a night, unless it has stages beside or inside it.

    Predictions of sleepjax are never taken from another folder, even if they have been corrected.
    """
    beside = night.labels.by_part
    distant = [sort_by_author(files, options).experts for files in night.labels.elsewhere]
    if not any(distant):
        return _with_files(night, beside)
    inside = (embedded_hypnogram(part.files[0], options) for part in night.parts)
    is_beside = any(_has_stages(files, options, if_unreadable=False) for files in beside)
    if is_beside or any(each is not None and len(each.stages) for each in inside):
        unused = listing([path_apart(file, night.path) for files in distant for file in files], 3)
        warn(f"{night.path} has stages beside or inside it, which are used instead of {unused}.")
        return _with_files(night, beside)
    return _with_files(night, [(*near, *far) for near, far in zip(beside, distant, strict=True)])


def _by_scorer(night: FoundNight, options: Options) -> dict[int, FoundNight]:
    """Returns a copy of the night for each scorer, without the files of the other scorers.

    A file without a number, such as a list of events, is in every copy. If no file with stages has
    a number, the night counts as scored by scorer 1.
    """
    numbers = _scorers_by_file(night)
    scorers = set()
    for number in set(numbers.values()):
        # A damaged hypnogram counts, so that the consensus does not go ahead without it.
        if _has_stages([f for f in numbers if numbers[f] == number], options, if_unreadable=True):
            scorers.add(number)
    copies = {}
    for scorer in sorted(scorers) or [1]:
        others = scorers - {scorer}
        own = [[f for f in files if numbers.get(f) not in others] for files in night.labels.by_part]
        copies[scorer] = _with_files(night, own)
    return copies


def _labelled(
    night: FoundNight, data: DataSettings, any_scorer: bool
) -> tuple[Recording, Hypnogram]:
    """Reads a night's recording, and the labels that `data.scorer` chooses.

    With `any_scorer`, a night's only hypnogram is used whatever its number.
    """
    options = Options(data.stage_column, data.stage_codes, data.epoch_seconds)
    copies = _by_scorer(_with_files_elsewhere(night, options), options)
    chosen = data.scorer if data.scorer in copies else min(copies)
    recording, hypnogram = copies[chosen].labelled(options)
    if len(copies) == 1 and (any_scorer or data.scorer in (CONSENSUS, chosen)):
        return recording, hypnogram

    def read_scorer(scorer: int) -> Hypnogram:
        return hypnogram if scorer == chosen else copies[scorer].labelled(options)[1]

    readers: dict[int, Callable[[], Hypnogram]]
    readers = {scorer: functools.partial(read_scorer, scorer) for scorer in copies}
    return recording, read_scorers(readable(str(night.path)), readers, data.scorer, data.classes)


def _read(night: FoundNight, data: DataSettings, any_scorer: bool) -> tuple[Recording, Hypnogram]:
    """Reads a night's recording and hypnogram.

    A night without a hypnogram raises an error or, with `keep_unscored`, gets an empty hypnogram.
    """
    try:
        return _labelled(night, data, any_scorer)
    except NoHypnogram:
        if not data.keep_unscored:
            raise
    if skipped := night.labels.skipped_files:
        warn(f"{night.path} counts as unscored. Skipped files: {listing(skipped, 3)}.")
    return night.recording(), Hypnogram(night.name, np.zeros(0, np.int8))


def _other_folders(night: FoundNight) -> list[Path]:
    """Returns the folder of each hypnogram file that is not beside the night's recording."""
    files = (file for files in night.labels.elsewhere for file in files)
    return [path_apart(file, night.path).parent for file in files]


def _find(data: DataSettings) -> list[Night]:
    nights = find_nights(data.source)
    folders = {name for night in nights for f in _other_folders(night) for name in f.parts[:1]}
    if folders:
        log_decision(readable(f"Hypnograms were found in {listing(sorted(folders), 6)}."))
    # If no night has a choice of scorers, the default scorer does not exclude the others.
    any_scorer = data.scorer == 1 and not any(map(_has_several_scorers, nights))
    return [
        Night(
            name=night.name,
            subject=night.subject.name,
            files=tuple(night.files),
            read=functools.partial(_read, night, data, any_scorer),
            subject_from=night.subject.known_from,
            # The cache key has only the files' names, but their folders decide which is read.
            variant=" ".join(folder.as_posix() for folder in _other_folders(night)),
            likely_subject=night.subject.likely,
            row=night.row,
            scorers=tuple(sorted(set(_scorers_by_file(night).values()))),
        )
        for night in nights
    ]


FOLDER = Cohort(_find, reads=("source", "stage_column", "stage_codes", "epoch_seconds", "scorer"))
