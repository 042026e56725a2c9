"""Computes the name under which a dataset is cached.

The name depends on the contents of files and not on their folder, so all machines agree on it.
"""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sleepjax.core import progress
from sleepjax.core.errors import SleepjaxError
from sleepjax.core.files import read_json, write_json
from sleepjax.core.scorers.training_labels import CONSENSUS
from sleepjax.core.settings import DataSettings
from sleepjax.core.sources import code_digest
from sleepjax.datasets.cohort import Night
from sleepjax.datasets.download import Download, local_cache_dir, sha256_of
from sleepjax.datasets.store.epoching import Plan

# The modules that can change what is stored for a night. An edit to any of them starts a new cache.
_BUILDING_CODE = (
    "core/hypnogram.py",
    "core/labels.py",
    "core/origin.py",
    "core/recording.py",
    "core/scorers/*.py",
    "datasets/cohort.py",
    "datasets/cohorts/*.py",
    "datasets/finding/*.py",
    "datasets/simulator/*.py",
    "datasets/store/builder.py",
    "datasets/store/epoching.py",
    "datasets/store/scorings.py",
    "io/**/*.py",
    "signal/**/*.py",
)


def building_code() -> str:
    """Returns a digest of the source code of the file readers, preprocessing and simulator."""
    return code_digest(*_BUILDING_CODE)


def digest(content: Any) -> str:
    """Returns a hash of any JSON-serialisable value, as 16 hexadecimal digits."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def cache_key(
    data: DataSettings, plan: Plan, nights: list[Night], downloads: Sequence[Download], code: str
) -> str:
    """Returns a digest of everything that determines a built dataset: files, settings and code.

    A file that comes from a download is represented by its published checksum, or else by the name
    of the download, so the key is known before the file is downloaded. `code` is the result of
    `building_code`.
    """
    contents = {file: d.sha256 or d.target.name for d in downloads for file in d.provides}
    local = {file for night in nights for file in night.files} - set(contents)
    contents |= _checksums(sorted(local), local_cache_dir() / f"sleepjax_{data.name}")
    files: list[list[object]] = [
        [night.name, night.variant, *([file.name, contents[file]] for file in night.files)]
        for night in nights
    ]
    # DOD's hypnograms of one night have the same name, and only their folders number the scorers.
    files += [[night.name, night.scorers] for night in nights if night.scorers]
    options = [data.stage_column, data.stage_codes, data.epoch_seconds]
    options += [data.scorer, data.skip_unreadable, data.keep_unscored]
    if data.scorer == CONSENSUS:
        options.append(data.classes)  # The scorers vote after their stages are merged.
    return digest([code, dataclasses.asdict(plan), plan.preprocessing.top_hz, options, files])


def _checksums(files: list[Path], folder: Path) -> dict[Path, str]:
    """Returns the SHA-256 of each file, and remembers the results in `folder/checksums.json`.

    A file is read again only if its size or its timestamps have changed.
    """
    saved_file, known = folder / "checksums.json", {}
    with contextlib.suppress(SleepjaxError):
        known = read_json(saved_file)
    checksums: dict[Path, str] = {}
    computed: dict[str, Any] = {}
    for file in progress.bar(files, "Computing checksums", "files"):
        try:
            status = file.stat()
            # The change time, unlike the modification time, cannot be set back by a copy.
            stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
            entry = known.get(str(file))
            if not entry or entry["stamp"] != stamp:
                entry = computed[str(file)] = {"stamp": stamp, "sha256": sha256_of(file)}
            checksums[file] = entry["sha256"]
        except OSError:
            checksums[file] = "unreadable"  # The error is reported when the night is read.
    if computed:
        with contextlib.suppress(OSError):  # The cache may be read-only.
            write_json(saved_file, known | computed)
    return checksums
