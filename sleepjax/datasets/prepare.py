"""From a config to its dataset, built if the cache does not have it."""

import collections
import dataclasses
import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from sleepjax.core import labels
from sleepjax.core.errors import SleepjaxError, check_choice, listing, say, warn
from sleepjax.core.files import as_path, locked, read_arrays, read_json
from sleepjax.core.labels import UNSCORED, Breathing, Stage
from sleepjax.datasets.cohort import Cohort, Night
from sleepjax.datasets.cohorts import COHORTS
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.download import cache_dir
from sleepjax.datasets.simulator import is_simulated
from sleepjax.datasets.staging import Plan
from sleepjax.io.recordings import existing_file
from sleepjax.io.tables.cells import read_text
from sleepjax.signal.preprocess import Recipe
from sleepjax.signal.quality import Flag

# Raise this with every change to a reader, the preprocessing or the simulator that changes epochs.
READER_VERSION = 4


def prepare(data: ConfigDict, recipe: Recipe) -> Dataset:
    from sleepjax.datasets.builder import builder_class

    check_choice("data.name", data.name, COHORTS)
    cohort = COHORTS[data.name]
    plan, nights = _plan(cohort, data, recipe), _nights(cohort, data)
    key = _cache_key(data, plan, nights)
    with locked(as_path(cache_dir()) / f"sleepjax_{data.name}" / f"{key}.lock", "building it"):
        builder = builder_class(data.name)(
            key, nights, plan, data.skip_unreadable, str(as_path(cache_dir()))
        )
        if not builder.is_prepared():
            say(f"Building {data.name} ({len(nights)} recordings) in {builder.data_path.parent}")
            builder.build()
    stored = read_json(builder.data_path / "recordings.json")
    index = read_arrays(builder.data_path / "index.npz")
    named = {night.name: night for night in nights}
    recordings = [
        {**r, "subject": named[r["name"]].subject, "part": named[r["name"]].part}
        for r in stored["recordings"]
    ]
    _repeat_warnings([text for r in recordings for text in r.pop("warnings")], stored["skipped"])
    bounds = np.cumsum([0, *(recording["epochs"] for recording in recordings)])
    classes = _apnea_classes(index["breathing"], data.apnea_classes)
    about = {
        "name": data.name,
        "simulated": any(is_simulated(night.name) for night in nights),
        "credit": cohort.credit,
        "subjects": len({recording["subject"] for recording in recordings}),
        "subjects_from": ", ".join(sorted({night.subject_from for night in nights})),
        "recordings": len(recordings),
        "counts": labels.stage_counts(index["stage"]),
        "flat": int(np.sum(((index["flags"] & Flag.FLAT) > 0) & (index["stage"] != UNSCORED))),
        "trim_wake_min": plan.trim_wake_min,
        "inputs": _inputs(recordings),
        "apnea_classes": list(classes),
        "skipped": stored["skipped"],
        "fingerprint": _digest([(r["name"], r["subject"], r["checksum"]) for r in recordings]),
    }
    heads = _head_labels(index, bounds, classes)
    if not heads:
        raise SleepjaxError(
            f"{data.source or data.name} has no label for any epoch with signal. "
            "Check a scoring file with `sleepjax inspect`."
        )
    if "apnea" in heads:
        counts = np.bincount(heads["apnea"][heads["apnea"] >= 0], minlength=len(classes))
        about["apnea_counts"] = dict(zip(classes, counts.tolist(), strict=True))
    shape = (recipe.samples, len(plan.channels))
    return Dataset(
        builder.signals, shape, heads, index["flags"], index["onset_s"], bounds, recordings, about
    )


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def _plan(cohort: Cohort, data: ConfigDict, recipe: Recipe) -> Plan:
    if not _names(data.channels):
        raise SleepjaxError("data.channels is empty. Name a role, such as eeg.")
    if cohort.preprocessed:
        recipe = Recipe(recipe.rate_hz, "none", (0, 0), "none", 0, 0, 0, False)
    trim = cohort.trim_wake_min if data.trim_wake_min is None else data.trim_wake_min
    trim = None if trim is None or trim < 0 else float(trim)
    prefer = (*_names(data.prefer), *cohort.prefer)
    unit = "a.u." if cohort.preprocessed else data.unit
    return Plan(recipe, _names(data.channels), prefer, dict(cohort.labels), unit, trim)


def _nights(cohort: Cohort, data: ConfigDict) -> list[Night]:
    nights = cohort.find(data)
    if not nights:
        raise SleepjaxError(
            f'{data.source} holds no recordings for the dataset "{data.name}". '
            "Check data.source and data.name; docs/cohorts.md has the layouts."
        )
    if twice := [name for name, n in collections.Counter(n.name for n in nights).items() if n > 1]:
        raise SleepjaxError(
            f"{data.source} holds {listing(twice)} more than once. Keep one of each."
        )
    if not data.ids:
        return nights
    ids = set(re.findall(r"[^\s,;\"']+", read_text(existing_file(data.ids)).casefold()))
    ids = {name.removesuffix(".edf") for name in ids} - {"id", "ids", "nsrrid", "recording"}
    spellings = [{n.name.casefold(), n.name.rpartition("-")[2]} for n in nights]
    absent = sorted(ids.difference(*spellings))
    chosen = [night for night, names in zip(nights, spellings, strict=True) if names & ids]
    if not chosen:
        raise SleepjaxError(f"{data.ids} names none of the recordings, such as {nights[0].name}.")
    if absent:
        warn(f"{data.ids} lists {len(absent)} recordings that are not there: {listing(absent, 4)}.")
    return chosen


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _identity(file: Path) -> list[Any]:
    try:
        status = file.stat()
    except OSError:
        return [str(file)]
    # The change time, unlike the modification time, cannot be set back by a copy or an archive.
    return [str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _cache_key(data: ConfigDict, plan: Plan, nights: list[Night]) -> str:
    options = [data.stage_column, data.stage_codes, data.scorer, data.skip_unreadable]
    simulation = data.simulation.to_dict() if data.name == "simulated" else None
    files = [[night.name, *map(_identity, night.files)] for night in nights]
    return _digest([READER_VERSION, dataclasses.asdict(plan), options, simulation, files])


def _repeat_warnings(texts: list[str], skipped: dict[str, str]) -> None:
    texts = list(dict.fromkeys(texts))
    for text in texts[:8]:
        warn(text)
    if len(texts) > 8:
        warn(f"{len(texts) - 8} more warnings are in recordings.json, in the dataset's cache.")
    if skipped:
        warn(f"Left out as unreadable: {listing(skipped)}.")


def _inputs(recordings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each input's commonest role and derivation."""
    columns = zip(*(recording["inputs"] for recording in recordings), strict=True)
    counts = [
        collections.Counter((i["role"], i["derivation"]) for i in column) for column in columns
    ]
    best = [count.most_common(1)[0][0] for count in counts]
    return [{"role": role, "derivation": derivation} for role, derivation in best]


def _apnea_classes(breathing: np.ndarray, choice: str) -> tuple[str, ...]:
    """Subtypes, unless most events were scored without one."""
    check_choice("data.apnea_classes", choice, ("auto", "subtypes", "binary"))
    untyped, events = np.sum(breathing == Breathing.APNEA), np.sum(breathing > Breathing.NORMAL)
    typed_apneas = np.isin(breathing, (Breathing.OBSTRUCTIVE, Breathing.CENTRAL)).sum()
    binary = choice == "binary" or (choice == "auto" and (untyped > typed_apneas or not events))
    return labels.APNEA_BINARY if binary else labels.APNEA_SUBTYPES


def _head_labels(
    index: dict[str, np.ndarray], bounds: np.ndarray, apnea_classes: tuple[str, ...]
) -> dict[str, np.ndarray]:
    flat = (index["flags"] & Flag.FLAT) > 0
    stages = np.where(flat, UNSCORED, index["stage"]).astype(np.int8)
    breathing = np.where(flat, UNSCORED, index["breathing"]).astype(np.int8)
    nights = np.split(stages, bounds[1:-1])
    heads = {
        "stage": stages,
        "transition": np.concatenate([labels.transition_labels(night) for night in nights]),
        "n1": np.where(stages == UNSCORED, UNSCORED, stages == Stage.N1).astype(np.int8),
        "apnea": labels.apnea_labels(breathing, apnea_classes),
    }
    return {head: values for head, values in heads.items() if np.any(values != UNSCORED)}
