"""From a config's data to its dataset: found in the cache, copied from a bucket, or built."""

import collections
from typing import Any

import numpy as np

from sleepjax.core import labels
from sleepjax.core.errors import SleepjaxError, listing, say, warn
from sleepjax.core.files import as_path, check_bucket, is_bucket, locked, read_arrays, read_json
from sleepjax.core.heads import HEADS
from sleepjax.core.labels import UNSCORED, Breathing
from sleepjax.core.settings import DataSettings, Preprocessing
from sleepjax.datasets import bucket
from sleepjax.datasets.cache_key import digest
from sleepjax.datasets.dataset import Dataset, DatasetInfo, RecordingInfo
from sleepjax.datasets.download import cache_dir, fetch, local_cache_dir
from sleepjax.datasets.records import Records
from sleepjax.datasets.selection import Selection, select
from sleepjax.datasets.simulator import is_simulated
from sleepjax.datasets.traits import traits_of
from sleepjax.signal.channels import Input
from sleepjax.signal.quality import Flag


def prepare(data: DataSettings, preprocessing: Preprocessing) -> Dataset:
    selection = select(data, preprocessing)
    if is_bucket(cache_dir()):
        _share_through_bucket(selection)
    elif not selection.folder.exists():
        with _guard(selection):
            _build(selection)
    return open_built(selection)


def is_cached(selection: Selection) -> bool:
    if selection.folder.exists():
        return True
    return is_bucket(cache_dir()) and bucket.is_published(as_path(cache_dir()) / selection.place)


def _guard(selection: Selection) -> Any:
    return locked(local_cache_dir() / f"{selection.place}.lock", "building the dataset")


def _share_through_bucket(selection: Selection) -> None:
    remote, local = as_path(cache_dir()) / selection.place, selection.folder
    with _guard(selection):
        if bucket.is_published(remote) and (local.exists() or bucket.copy_to_disk(remote, local)):
            return
        check_bucket(cache_dir())
        _build(selection)
        bucket.publish(local, remote)


def _build(selection: Selection) -> None:
    from sleepjax.datasets.builder import builder_class

    if selection.folder.exists():
        return
    name, nights = selection.data.name, selection.nights
    fetch(selection.downloads, name)
    say(f"Building {name} ({len(nights)} recordings) in {selection.folder.parent}")
    builder_class(name)(selection, str(local_cache_dir().absolute())).build()


def open_built(selection: Selection) -> Dataset:
    data, plan = selection.data, selection.plan
    stored = read_json(selection.folder / "recordings.json")
    index = read_arrays(selection.folder / "index.npz")
    entries, nights = stored["recordings"], {night.name: night for night in selection.nights}
    _repeat_warnings([text for entry in entries for text in entry["warnings"]], stored["skipped"])
    recordings, checksums = [], []
    traits = traits_of([nights[entry["name"]] for entry in entries], data.source)
    for entry, own in zip(entries, traits, strict=True):
        night, inputs = nights[entry["name"]], tuple(Input(**given) for given in entry["inputs"])
        digests = tuple(entry["digests"])
        recordings.append(
            RecordingInfo(night.name, night.subject, night.part, inputs, digests, own)
        )
        checksums.append((night.name, night.subject, entry["checksum"]))

    bounds = np.cumsum([0, *(entry["epochs"] for entry in entries)])
    flat = (index["flags"] & Flag.FLAT) > 0
    stages, breathing = (np.where(flat, UNSCORED, index[key]) for key in ("stage", "breathing"))
    classes = apnea_classes(index["breathing"], data.apnea_classes)
    heads = head_labels(stages.astype(np.int8), breathing.astype(np.int8), bounds, classes)
    if not heads:
        raise SleepjaxError(
            f"{data.source or data.name} has no label for any epoch with signal. "
            "Check a scoring file with `sleepjax inspect`."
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
        counts=labels.stage_counts(index["stage"]),
        flat=int(np.sum(flat & (index["stage"] != UNSCORED))),
        trim_wake_min=plan.trim_wake_min,
        inputs=_commonest_inputs(recordings),
        apnea_classes=classes,
        apnea_counts=apnea_counts,
        skipped=stored["skipped"],
        fingerprint=digest(checksums),
    )
    signals = Records(selection.folder, plan.shape)
    return Dataset(
        signals, plan.shape, heads, index["flags"], index["onset_s"], bounds, recordings, info
    )


def _repeat_warnings(texts: list[str], skipped: dict[str, str]) -> None:
    texts = list(dict.fromkeys(texts))
    for text in texts[:8]:
        warn(text)
    if len(texts) > 8:
        warn(f"{len(texts) - 8} more warnings are in recordings.json, in the dataset's cache.")
    if skipped:
        warn(f"Left out as unreadable: {listing(skipped)}.")


def _commonest_inputs(recordings: list[RecordingInfo]) -> tuple[Input, ...]:
    columns = zip(*(recording.inputs for recording in recordings), strict=True)
    return tuple(collections.Counter(column).most_common(1)[0][0] for column in columns)


def apnea_classes(breathing: np.ndarray, choice: str) -> tuple[str, ...]:
    """Subtypes, unless most events were scored without one."""
    untyped, events = np.sum(breathing == Breathing.APNEA), np.sum(breathing > Breathing.NORMAL)
    typed_apneas = np.isin(breathing, (Breathing.OBSTRUCTIVE, Breathing.CENTRAL)).sum()
    binary = choice == "binary" or (choice == "auto" and (untyped > typed_apneas or not events))
    return labels.APNEA_BINARY if binary else labels.APNEA_SUBTYPES


def head_labels(
    stages: np.ndarray, breathing: np.ndarray, bounds: np.ndarray, classes: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """The labels of each head that these scorings can teach."""
    nights = np.split(stages, bounds[1:-1])
    heads = {"apnea": labels.apnea_labels(breathing, classes)}
    for name, head in HEADS.items():
        if head.from_stages:
            heads[name] = np.concatenate([head.from_stages(night) for night in nights])
    return {name: heads[name] for name in HEADS if np.any(heads.get(name, UNSCORED) != UNSCORED)}
