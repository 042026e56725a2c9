"""Reads nights, preprocesses them and cuts them into epochs, in parallel on all cores.

Each night is saved in a file of its own, so that an interrupted build can resume.
"""

import contextlib
import dataclasses
import json
import math
import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from etils import epath

from sleepjax.core import progress, sources
from sleepjax.core.errors import (
    SleepjaxError,
    collect_strict_errors,
    collect_warnings,
    plural,
    warn,
)
from sleepjax.core.files import write_arrays
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED, Stage
from sleepjax.core.recording import Recording, microvolts_per
from sleepjax.core.settings import Preprocessing
from sleepjax.core.subprocesses import end_with_parent
from sleepjax.datasets.cohort import Night
from sleepjax.datasets.simulator import is_simulated
from sleepjax.datasets.store.scorings import scorer_entry, scorer_index
from sleepjax.io.night import with_markers_of
from sleepjax.signal.channels import Pick, Tie, find_channels
from sleepjax.signal.digest import checksum_of, digests_of, summarise
from sleepjax.signal.labels import ROLES
from sleepjax.signal.preprocess import Epochs, preprocess, role_mismatches
from sleepjax.signal.quality import Flag
from sleepjax.signal.shift import check_alignment


@dataclasses.dataclass(frozen=True)
class Plan:
    """The settings that determine how a night's files are turned into epochs.

    Attributes:
        preprocessing: The resampling, filtering and scaling.
        channels: The channels to read, each as a type of signal ("eeg") or a label ("C4-M1").
        prefer: The labels of the channels to choose when several channels fit.
        labels: Maps vague channel labels to their true derivations, such as "EEG" to "C4-A1".
        unit: A unit that overrides the unit stated in the files, or "".
        trim_wake_min: The minutes of wake to keep before and after sleep, or None to keep all.
        strict: Whether input that would probably give a wrong result is an error or a warning.
    """

    preprocessing: Preprocessing
    channels: tuple[str, ...]
    prefer: tuple[str, ...]
    labels: Mapping[str, str]
    unit: str
    trim_wake_min: float | None
    strict: bool

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one preprocessed epoch, as (samples, channels)."""
        return self.preprocessing.shape(len(self.channels))

    @contextlib.contextmanager
    def reading(self) -> Iterator[list[str]]:
        """Collects the warnings from reading a night inside a `with` block, in the yielded list.

        Input that is readable but would probably give a wrong result normally raises an error. If
        `self.strict` is False, such input causes a warning instead.
        """
        with collect_warnings() as warnings, contextlib.ExitStack() as stack:
            strict_errors = [] if self.strict else stack.enter_context(collect_strict_errors())
            yield warnings
            for text in strict_errors:
                cause = text.partition("\n")[0]
                warn(f"{cause} The recording is used as it is.")


def kept_span(stages: np.ndarray, trim_wake_min: float | None) -> slice:
    """Returns the range of epochs that remains after trimming long wake from a night's ends.

    It keeps `trim_wake_min` minutes of scored epochs before the first sleep and after the last. If
    that is None, or the night has no sleep, it keeps everything.
    """
    scored = np.flatnonzero(stages != UNSCORED)
    asleep = np.flatnonzero(stages[scored] != Stage.W)
    if trim_wake_min is None or not len(asleep):
        return slice(0, len(stages))
    margin = round(trim_wake_min * 60 / EPOCH_S)
    kept = scored[max(0, asleep[0] - margin) : asleep[-1] + margin + 1]
    return slice(int(kept[0]), int(kept[-1]) + 1)


def read_labelled(night: Night, plan: Plan) -> tuple[Recording, Hypnogram]:
    """Reads a night's recording and hypnogram, and renames channels to their true derivations.

    The new names come from `plan.labels`. In SHHS, for example, "EEG" becomes "C4-A1".
    """
    recording, hypnogram = night.read()
    recording = with_markers_of(recording, hypnogram)
    derivations = {label.casefold(): derivation for label, derivation in plan.labels.items()}
    asked = {name.casefold() for name in plan.channels} - {"eeg"}
    channels = []
    for channel in recording.channels:
        key = channel.label.casefold()
        # A channel that is asked for by its label keeps that label.
        label = channel.label if key in asked else derivations.get(key, channel.label)
        channels.append(dataclasses.replace(channel, label=label))
    return dataclasses.replace(recording, channels=tuple(channels)), hypnogram


def open_night(night: Night, plan: Plan) -> tuple[Recording, Hypnogram, list[Pick]]:
    """Reads a night, and returns its recording, its hypnogram and the channels to use."""
    recording, hypnogram = read_labelled(night, plan)
    try:
        return recording, hypnogram, find_channels(recording, plan.channels, plan.prefer)
    except Tie as tie:
        # Several channels fit equally well. If each has a file of its own, the first is used.
        file_stems = {file.stem.casefold() for file in night.files}
        labels = {pick.label.casefold() for pick in tie.picks}
        if len(plan.channels) > 1 or len(labels & file_stems) < len(tie.picks):
            raise
        warn(f"{recording.name}: {tie.picks[0].label} is read. Set data.channels for another lead.")
        return recording, hypnogram, [tie.picks[0]]


def index_of(
    epochs: Epochs, hypnogram: Hypnogram, trim_wake_min: float | None
) -> tuple[slice, dict[str, np.ndarray]]:
    """Returns the range of a night's epochs to keep, and the metadata of those epochs.

    An epoch loses its labels if its signal is missing, or if the file marks it as bad. The range
    then excludes wake more than `trim_wake_min` minutes before the first sleep or after the last.

    Returns:
        The range, and a dictionary of arrays for that range: "flags" (signal quality), "onset_s"
        (start times), "stage" (sleep stages) and "breathing" (apnea labels). It also has the
        flat arrays "scorings" and "shares", which `scorings.py` describes.
    """
    count, absent = len(epochs.flags), (epochs.flags & (Flag.MISSING | Flag.MARKED_BAD)) > 0
    stages = np.where(absent, UNSCORED, hypnogram.first(count)).astype(np.int8)
    breathing = np.where(absent, UNSCORED, hypnogram.breathing(count)).astype(np.int8)
    span = kept_span(stages, trim_wake_min)
    return span, {
        "flags": epochs.flags[span],
        "onset_s": epochs.onsets_s[span].astype(np.float64),
        "stage": stages[span],
        "breathing": breathing[span],
        **scorer_index(hypnogram, span, absent),
    }


def entry_of(
    night: Night, picks: list[Pick], hypnogram: Hypnogram, index: dict[str, np.ndarray]
) -> dict[str, Any]:
    """Returns the metadata that a dataset stores for one night, such as its length and checksums.

    Args:
        night: The night.
        picks: The channels that were read.
        hypnogram: The night's hypnogram.
        index: The labels and onsets of the night's epochs, from `index_of`.
    """
    # A run resumes only with the same labels, and the same substitutes for bad channels.
    checksum = [zlib.crc32(index[name].data) for name in ("stage", "breathing", "onset_s")]
    checksum += [zlib.crc32(pick.label.encode()) for pick in picks if pick.is_fallback]
    # A night that is simulated in memory gets no digests, which would simulate it a second time.
    stored = picks if night.files else []
    return {
        "name": night.name,
        "epochs": len(index["stage"]),
        "classes": len(hypnogram.classes),
        "inputs": [{"role": pick.role, "derivation": pick.derivation} for pick in picks],
        "checksum": checksum,
        "digests": digests_of(stored),
        "signal_checksum": checksum_of(stored),
        **scorer_entry(hypnogram),
    }


def _write_epochs(night: Night, plan: Plan, target: str) -> None:
    """Preprocesses one night, and saves its epochs and metadata in the .npz file `target`."""
    with plan.reading() as warnings:
        recording, hypnogram, picks = open_night(night, plan)
        epochs = preprocess(recording, picks, plan.preprocessing, hypnogram.offset_s, plan.unit)
        span, index = index_of(epochs, hypnogram, plan.trim_wake_min)
        entry = entry_of(night, picks, hypnogram, index)
        if not is_simulated(night.name):
            check_alignment(epochs, picks, hypnogram)
            asked = zip(plan.channels, picks, strict=True)
            roles = [name if name in ROLES else pick.role for name, pick in asked]
            for note in role_mismatches(epochs, picks, roles, plan.preprocessing.rate_hz):
                warn(f"{recording.name}: {note}")
    channels = np.moveaxis(epochs.signals[span], -1, 0)
    summary = [number for channel in channels for number in summarise(channel)]
    has_unit = any(microvolts_per(plan.unit or pick.channel.unit) for pick in picks)
    entry |= {"warnings": warnings, "summary": summary, "has_unit": has_unit}
    entry_json = np.array(json.dumps(entry))
    write_arrays(target, {"signals": epochs.signals[span], **index, "entry": entry_json})


def count_epochs(night: Night, plan: Plan) -> int:
    """Returns how many epochs a night will have in the dataset, without preprocessing it."""
    with plan.reading():
        recording, hypnogram, _ = open_night(night, plan)
    stages = hypnogram.first(int(recording.duration_s // EPOCH_S))
    return len(stages[kept_span(stages, plan.trim_wake_min)])


def attempt(work: Callable[..., Any], night: Night, *arguments: Any) -> tuple[Any, str | None]:
    """Calls `work(night, *arguments)`, and catches the errors that mean that the night is unusable.

    Returns:
        `(result, None)` on success, and otherwise `(None, error_message)`.
    """
    try:
        return work(night, *arguments), None
    except SleepjaxError as error:
        return None, str(error)
    except OSError as error:
        if error.filename not in [str(file) for file in night.files]:
            raise
        return None, f"{error.filename}: {error.strerror}. Check its permissions."


def check_faults(faults: dict[str, str], nights: int, skip_unreadable: bool) -> None:
    """Raises an error that lists the unreadable nights, unless they may be skipped.

    Args:
        faults: The error message for each unreadable night, by the night's name.
        nights: The total number of nights.
        skip_unreadable: Whether to continue, provided that at least one night is readable.
    """
    if not faults or (skip_unreadable and len(faults) < nights):
        return
    bullets = (f"- {text}".replace("\n", "\n  ") for text in dict.fromkeys(faults.values()))
    lines = [f"{len(faults)} of {plural(nights, 'recording')} cannot be used:", *bullets]
    if len(faults) < nights:
        lines.append("Fix the files, or skip them with --config.data.skip_unreadable=true.")
    raise SleepjaxError("\n".join(lines))


def _check_disk_space(folder: epath.Path, new_bytes: int) -> None:
    """Raises an error if the disk is too small to build a dataset with `new_bytes` more of signals.

    The build needs twice the dataset's size, because each night is stored both in a temporary file
    and in a shard until the build is complete.
    """
    folder.mkdir(parents=True, exist_ok=True)
    needed = 2 * new_bytes + sum(os.path.getsize(file) for file in folder.glob("*.npz"))
    if needed > (free := shutil.disk_usage(folder).free):
        raise SleepjaxError(
            f"Building the dataset needs {progress.size(needed)}, half of it temporarily, but "
            f"{folder.parent} has {progress.size(free)} free.\n"
            "Free some space, or set TFDS_DATA_DIR to a larger disk."
        )


def cut_nights(
    nights: list[Night], targets: list[epath.Path], plan: Plan, skip_unreadable: bool
) -> dict[str, str]:
    """Preprocesses nights in parallel, and saves the epochs of each night in its file in `targets`.

    Nights whose file exists already are not processed again.

    Returns:
        The error message for each night that was skipped as unreadable, by the night's name.
    """
    todo = [(n, str(t)) for n, t in zip(nights, targets, strict=True) if not t.exists()]
    faults: dict[str, str] = {}

    def run_jobs(title: str, jobs: list[tuple]) -> list[Any]:
        """Runs jobs of the form `(work, night, *arguments)`, and returns the successful results.

        The nights that fail are recorded in `faults`.
        """
        results = parallel_map(attempt, *zip(*jobs, strict=True)) if jobs else []
        done = list(progress.bar(results, title, "nights", total=len(jobs)))
        faults.update({job[1].name: bad for job, (_, bad) in zip(jobs, done, strict=True) if bad})
        check_faults(faults, len(nights), skip_unreadable)
        return [result for result, bad in done if not bad]

    with _worker_processes(len(todo)) as parallel_map:
        # All headers are read first, so that a bad file is reported in minutes and not after hours.
        counts = run_jobs("Checking", [(count_epochs, night, plan) for night, _ in todo])
        _check_disk_space(targets[0].parent, 4 * sum(counts) * math.prod(plan.shape))
        jobs = [(_write_epochs, n, plan, target) for n, target in todo if n.name not in faults]
        run_jobs("Preprocessing", jobs)
    return faults


@contextlib.contextmanager
def _worker_processes(jobs: int) -> Iterator[Callable[..., Iterable[Any]]]:
    """Yields a function like `map` that runs in worker processes, or in this one for a few jobs."""
    from joblib.externals import loky

    workers = max(1, min(loky.cpu_count(), jobs))
    # The cache key refers to the source code on disk. If that code was edited after this process
    # imported it, the work must be done in new processes.
    is_current = sources.package_stamp() == sources.STAMP_AT_IMPORT
    if is_current and (workers < 2 or jobs < 3):
        yield map
        return
    pool = loky.ProcessPoolExecutor(workers, initializer=end_with_parent, initargs=(os.getpid(),))
    try:
        yield pool.map
    finally:
        pool.shutdown(kill_workers=True)
