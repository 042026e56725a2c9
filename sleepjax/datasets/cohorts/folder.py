"""A lab's own folder: recordings, each with a scoring file of a matching name beside it."""

import collections
import functools
import re
from pathlib import Path

from sleepjax.core.errors import warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.recording import Recording
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Night, source_files
from sleepjax.datasets.cohorts.subjects import subjects_of
from sleepjax.io import sidecars
from sleepjax.io.marks import Options
from sleepjax.io.night import read_night
from sleepjax.io.recordings import is_recording, signal_files, stem_of, suffix_of
from sleepjax.io.scoring import is_scoring

_NOT_SCORINGS = re.compile(
    r".*(_(channels|electrodes|description|scans)\.\w+|\.statistics\.csv)|subjects\.csv", re.I
)
_SLEEP_EDF = re.compile(r"(s[ct][47]\d\d)(\d)\w\w-(psg|hypnogram)")


def _base(file: Path) -> str:
    """A file's stem without what marks it as the signals."""
    stem = stem_of(file).casefold()
    if match := _SLEEP_EDF.fullmatch(stem):
        return match[1] + match[2]
    return re.sub(r"(?<=.)[-_. ](psg|eeg|raw|signals?)$", "", stem)


def _pair(recordings: list[Path], others: list[Path]) -> dict[Path, list[Path]]:
    """Gives each scoring file to the recording with the longest name that its own starts with."""
    owners = collections.defaultdict(list)
    for file in recordings:
        for stem in {stem_of(file).casefold(), _base(file)}:
            owners[file.parent, stem].append(file)
    pairs: dict[Path, list[Path]] = {file: [] for file in recordings}
    for file in others:
        stem = stem_of(file).casefold()
        cuts = [stem[: mark.start()] for mark in re.finditer(r"[-_. ](?!\d+$)", stem)]
        without_prefix = re.sub(r"^(hypno(gram)?|scoring|stages)[-_. ]", "", stem)
        for name in (stem, *cuts[::-1], _base(file), without_prefix):
            if (file.parent, name) in owners:
                for owner in owners[file.parent, name]:
                    pairs[owner].append(file)
                break
    return pairs


def _read(
    file: Path, beside: list[Path], options: Options, passed_over: list[str]
) -> tuple[Recording, Hypnogram]:
    # What `sleepjax score` writes is a model's opinion, and counts only if there is no other.
    ours = [path for path in beside if path.stem.endswith(".stages")]
    if ours and ours == beside:
        warn(f"{ours[0]} may be a model's output, and is used as the scoring of {file.name}.")
    scorings = [path for path in beside if path not in ours] or ours[:1]
    return read_night(file, scorings, options, passed_over)[:2]


def _find(data: DataSettings) -> list[Night]:
    files, root = source_files(data.source), Path(data.source).expanduser().absolute()
    recordings = [file for file in files if is_recording(file)]
    theirs = {part for file in recordings for part in signal_files(file)}
    others = [f for f in files if f not in theirs and not _NOT_SCORINGS.fullmatch(f.name)]
    scorings = [file for file in others if is_scoring(file)]
    pairs = _pair(recordings, scorings)
    foreign = _pair(recordings, sorted(set(others) - set(scorings)))
    strays = sorted(set(scorings).difference(*pairs.values()))

    options = Options(data.stage_column, data.stage_codes, data.epoch_seconds)
    subjects = subjects_of([file.relative_to(root) for file in recordings], files)
    stems, nights = collections.Counter(map(stem_of, recordings)), []
    for file, beside in pairs.items():
        relative = file.relative_to(root)
        name = stem_of(file) if stems[stem_of(file)] == 1 else relative.as_posix()
        passed_over = [f"{f.name} (its format, {suffix_of(f)}, is not read)" for f in foreign[file]]
        nearby = [stray for stray in strays if stray.parent == file.parent]
        passed_over += [f"{stray.name} (its name fits no recording)" for stray in nearby[:6]]
        used = (*signal_files(file), *beside, *(s for f in beside for s in sidecars.of_table(f)))
        read = functools.partial(_read, file, beside, options, passed_over)
        nights.append(
            Night(name, subjects[relative].name, used, read, subjects[relative].known_from)
        )
    return nights


FOLDER = Cohort(_find, reads=("source", "stage_column", "stage_codes", "epoch_seconds"))
