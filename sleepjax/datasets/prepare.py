"""Opens the dataset that a config describes, and first builds it if it is not in the cache."""

import collections
import shutil
import zlib
from typing import Any

import numpy as np

from sleepjax.core import labels
from sleepjax.core.errors import SleepjaxError, listing, log_decision, plural, warn
from sleepjax.core.files import as_path, check_bucket, is_bucket, locked, read_arrays, read_json
from sleepjax.core.heads import HEADS
from sleepjax.core.hypnogram import too_few_classes
from sleepjax.core.labels import STAGE_SETS, STAGES, UNSCORED, Breathing
from sleepjax.core.logs import logger
from sleepjax.core.scorers.training_labels import CONSENSUS
from sleepjax.core.settings import DataSettings, Preprocessing
from sleepjax.datasets.dataset import Dataset, DatasetInfo, RecordingInfo, Signals
from sleepjax.datasets.download import cache_dir, fetch, local_cache_dir
from sleepjax.datasets.finding.visits import describe_visits
from sleepjax.datasets.selection import Selection, select
from sleepjax.datasets.simulator import is_simulated
from sleepjax.datasets.store import bucket
from sleepjax.datasets.store.cache_key import building_code, digest
from sleepjax.datasets.store.records import Records, check_installed, damage_in
from sleepjax.datasets.store.scorings import unpack_scorings, unpack_shares
from sleepjax.datasets.subject_table import rows_of
from sleepjax.signal.channels import Input
from sleepjax.signal.quality import Flag

_MOST_WARNINGS = 8


def prepare(data: DataSettings, preprocessing: Preprocessing) -> Dataset:
    """Returns the dataset of one cohort, from the cache if possible.

    A dataset that is missing or damaged is downloaded and built. If the cache is a bucket, the
    dataset is copied from there, or else built and then uploaded.
    """
    check_installed()
    selection = select(data, preprocessing)
    _discard_if_damaged(selection)
    if is_bucket(cache_dir()):
        _share_through_bucket(selection)
    elif not selection.folder.exists():
        with _build_lock(selection):
            _build(selection)
    return open_built(selection)


def _discard_if_damaged(selection: Selection) -> None:
    """Deletes the cached dataset if it is damaged, so that it is built again.

    If a shard were missing, the signals of all later epochs would be paired with the wrong labels.
    """
    folder = selection.folder
    if not (folder.exists() and damage_in(folder)):
        return
    try:
        with _build_lock(selection):
            if folder.exists() and (damage := damage_in(folder)):
                warn(f"The dataset in {folder} is damaged: {damage}. It is built again.")
                shutil.rmtree(folder)
    except OSError as error:
        raise SleepjaxError(
            f"The dataset in {folder} is damaged, and cannot be replaced: {error.strerror}.\n"
            "Have that folder deleted, or set TFDS_DATA_DIR to a folder that you can write to."
        ) from error


def is_cached(selection: Selection) -> bool:
    """Returns whether the dataset is already built, on this machine or in the cache's bucket."""
    if selection.folder.exists():
        return True
    remote = as_path(cache_dir()) / selection.cache_subfolder
    return is_bucket(remote) and bucket.is_published(remote)


def _build_lock(selection: Selection) -> Any:
    """Returns a context manager that stops other processes from building the same dataset."""
    return locked(local_cache_dir() / f"{selection.cache_subfolder}.lock", "building the dataset")


def _share_through_bucket(selection: Selection) -> None:
    """Ensures that the built dataset is both on this machine and in the cache's cloud bucket.

    If the bucket has the dataset, it is downloaded. Otherwise it is built here and then uploaded.
    """
    remote, local = as_path(cache_dir()) / selection.cache_subfolder, selection.folder
    with _build_lock(selection):
        if bucket.is_published(remote) and (local.exists() or bucket.copy_to_disk(remote, local)):
            return
        check_bucket(cache_dir())
        _build(selection)
        bucket.publish(local, remote)


def _build(selection: Selection) -> None:
    """Downloads the raw files and builds the dataset on this machine, unless it exists already."""
    from sleepjax.datasets.store.builder import builder_class

    if selection.folder.exists():
        return
    name, size = selection.data.name, plural(len(selection.nights), "recording")
    fetch(selection.downloads, name)
    if building_code() != selection.code:
        raise SleepjaxError(
            "The code that reads or preprocesses recordings was edited while this command ran. "
            "Run the command again."
        )
    logger.info(f"Building {name} ({size}) in {selection.folder.parent}")
    builder_class(name)(selection, str(local_cache_dir().absolute())).build()


def open_built(selection: Selection) -> Dataset:
    """Opens a dataset that is already built in the local cache."""
    stored = read_json(selection.folder / "recordings.json")
    index = read_arrays(selection.folder / "index.npz")
    signals = Records(selection.folder, selection.plan.shape)
    return assemble(selection, stored["recordings"], stored["skipped"], index, signals)


def assemble(
    selection: Selection,
    entries: list[dict[str, Any]],
    skipped: dict[str, str],
    index: dict[str, np.ndarray],
    signals: Signals,
) -> Dataset:
    """Creates a `Dataset` from preprocessed nights.

    It derives the labels for each prediction task, such as "stage" and "apnea", and a summary of
    the dataset. It also repeats the warnings that were recorded when the nights were read.

    Args:
        selection: The nights and the settings that the config asked for.
        entries: The metadata of each usable night, such as its name, length and warnings.
        skipped: The error message for each night that could not be read, by the night's name.
        index: The quality flags, start times and labels of all epochs, from `epoching.index_of`.
        signals: The source of the epochs' signals.
    """
    data, plan = selection.data, selection.plan
    nights = {night.name: night for night in selection.nights}
    usable = [nights[entry["name"]] for entry in entries]
    _repeat_warnings([text for entry in entries for text in entry["warnings"]], skipped)
    rows = rows_of(usable, data.source)
    bounds = np.cumsum([0, *(entry["epochs"] for entry in entries)])
    index = index | {"stage": _in_classes(index["stage"], bounds, entries, data.classes)}
    has_label = np.split(np.maximum(index["stage"], index["breathing"]) != UNSCORED, bounds[1:-1])
    recordings = [
        RecordingInfo(
            name=night.name,
            subject=night.subject,
            part=night.part,
            inputs=tuple(Input(**given) for given in entry["inputs"]),
            digests=tuple(entry["digests"]),
            covariates=row.covariates,
            checksum=entry["signal_checksum"],
            unscored=data.keep_unscored and not labelled.any(),
            likely_subject=night.likely_subject,
            has_unit=entry.get("has_unit", True),
            summary=tuple(entry.get("summary", ())),
            family=night.family,
        )
        for night, entry, row, labelled in zip(usable, entries, rows, has_label, strict=True)
    ]
    checksums: list[Any] = [
        (night.name, night.subject, entry["checksum"])
        for night, entry in zip(usable, entries, strict=True)
    ]
    checksums += [(night.name, night.family) for night in usable if night.family]
    has_shares = len(index["shares"]) > 0
    if data.scorer == CONSENSUS and has_shares:
        checksums.append(zlib.crc32(index["shares"].data))

    if visits := describe_visits(recordings):
        warn(f"Without a subjects.csv, {visits}.")

    flat = (index["flags"] & (Flag.FLAT | Flag.IMPLAUSIBLE)) > 0
    stages, breathing = (np.where(flat, UNSCORED, index[key]) for key in ("stage", "breathing"))
    classes = apnea_classes(index["breathing"], data.apnea_classes)
    heads = head_labels(stages.astype(np.int8), breathing.astype(np.int8), bounds, classes, data)
    if not (heads or data.keep_unscored):
        raise SleepjaxError(
            f"{data.source or data.name} has no label for any epoch with signal. "
            "Check a hypnogram file with `sleepjax inspect`."
        )
    apnea_counts = None
    if "apnea" in heads:
        apnea_counts = {name: int(np.sum(heads["apnea"] == i)) for i, name in enumerate(classes)}
    info = DatasetInfo(
        name=data.name,
        simulated=any(map(is_simulated, nights)),
        credit=selection.cohort.credit,
        subjects=len({recording.subject for recording in recordings}),
        subjects_from=", ".join(sorted({night.subject_from for night in nights.values()})),
        recordings=len(recordings),
        counts=labels.stage_counts(index["stage"], STAGE_SETS[data.classes]),
        flat=int(np.sum(flat & (index["stage"] != UNSCORED))),
        trim_wake_min=plan.trim_wake_min,
        inputs=_commonest_inputs(recordings),
        classes=STAGE_SETS[data.classes],
        apnea_classes=classes,
        apnea_counts=apnea_counts,
        skipped=skipped,
        fingerprint=digest(checksums),
    )
    scorings, scorers = unpack_scorings(index["scorings"], entries, bounds, data.classes)
    if scorings is not None:
        scorings[flat] = UNSCORED
        chosen = "the consensus" if data.scorer == CONSENSUS else f"those of scorer {data.scorer}"
        log_decision(f"{data.name} has the scorers {listing(scorers)}. The labels are {chosen}.")
    elif data.scorer == CONSENSUS and "scorer" in selection.cohort.reads and not has_shares:
        warn(f"data.scorer=0 has no effect on {data.name}, which has one label for each epoch.")
    return Dataset(
        signals=signals,
        shape=plan.shape,
        labels=heads,
        flags=index["flags"],
        onsets_s=index["onset_s"],
        bounds=bounds,
        recordings=recordings,
        info=info,
        scorings=scorings,
        scorers=scorers,
        shares=unpack_shares(index["shares"], entries, bounds, data.classes),
    )


def _in_classes(
    stages: np.ndarray, bounds: np.ndarray, entries: list[dict[str, Any]], count: int
) -> np.ndarray:
    """Merges the sleep stages of all nights into `count` classes, such as wake, NREM and REM for 3.

    The cache keeps each night's original stages, so that one cache serves every value of
    `data.classes`. A night that was scored with fewer than `count` classes raises an error.

    Args:
        stages: The stage of each epoch, for all nights one after another.
        bounds: The first epoch of each night, followed by the total number of epochs.
        entries: The metadata of each night, with its "name" and its number of "classes".
        count: The number of classes in the result.
    """
    if coarse := {entry["name"]: entry["classes"] for entry in entries if entry["classes"] < count}:
        raise too_few_classes(f"The hypnogram of {listing(coarse, 4)}", min(coarse.values()), count)
    nights = zip(np.split(stages, bounds[1:-1]), entries, strict=True)
    return np.concatenate([labels.merged_stages(night, e["classes"], count) for night, e in nights])


def _repeat_warnings(texts: list[str], skipped: dict[str, str]) -> None:
    """Shows the first few warnings recorded while reading the nights, and names skipped nights."""
    texts = list(dict.fromkeys(texts))
    for text in texts[:_MOST_WARNINGS]:
        warn(text)
    if len(texts) > _MOST_WARNINGS:
        hidden = plural(len(texts) - _MOST_WARNINGS, "more warning")
        warn(f"{hidden} not shown. Run `sleepjax inspect` on a file to see all of its warnings.")
    if skipped:
        warn(f"Left out as unreadable: {listing(skipped)}.")


def _commonest_inputs(recordings: list[RecordingInfo]) -> tuple[Input, ...]:
    """Returns each channel's most common signal type and derivation, such as "eeg" and "C4-M1"."""
    columns = zip(*(recording.inputs for recording in recordings), strict=False)
    return tuple(collections.Counter(column).most_common(1)[0][0] for column in columns)


def apnea_classes(breathing: np.ndarray, choice: str) -> tuple[str, ...]:
    """Returns the names of the apnea classes to train on: either binary, or one for each subtype.

    Args:
        breathing: The `Breathing` label of each epoch.
        choice: The value of `data.apnea_classes`. "auto" chooses the subtypes, unless there are no
            events or most apneas were scored without a subtype.
    """
    untyped, events = np.sum(breathing == Breathing.APNEA), np.sum(breathing > Breathing.NORMAL)
    typed_apneas = np.isin(breathing, (Breathing.OBSTRUCTIVE, Breathing.CENTRAL)).sum()
    binary = choice == "binary" or (choice == "auto" and (untyped > typed_apneas or not events))
    return labels.APNEA_BINARY if binary else labels.APNEA_SUBTYPES


def head_labels(
    stages: np.ndarray,
    breathing: np.ndarray,
    bounds: np.ndarray,
    classes: tuple[str, ...],
    data: DataSettings,
) -> dict[str, np.ndarray]:
    """Returns the labels of all epochs for each model head that these hypnograms can train.

    Args:
        stages: The sleep stage of each epoch.
        breathing: The `Breathing` label of each epoch.
        bounds: The first epoch of each night, followed by the total number of epochs.
        classes: The names of the apnea classes.
        data: The data settings. With fewer than five stages, there is no "n1" head.
    """
    nights = np.split(stages, bounds[1:-1])
    heads = {"apnea": labels.apnea_labels(breathing, classes)}
    for name, head in HEADS.items():
        if head.from_stages:
            heads[name] = np.concatenate([head.from_stages(night) for night in nights])
    if data.classes < len(STAGES):
        del heads["n1"]
    return {name: heads[name] for name in HEADS if np.any(heads.get(name, UNSCORED) != UNSCORED)}
