"""The folder of a run: whose it is, and which folds it has finished."""

import hashlib
import json
import re
from typing import Any

from etils import epath

from sleepjax.core.config import differences
from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.files import as_path, locked, read_json, write_json

FORMAT = 1
# These change where things are or how they are computed, but not what is learned.
_FREE = re.compile(r"name|paper\..*|data\.(source|mirror|ids)|.*\.checkpoint_steps")


def default_workdir(config: dict[str, Any]) -> epath.Path:
    """The same config always gets the same folder, so that the same command resumes."""
    digest = hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:6]
    name = re.sub(
        r"\W", "_", f"{config.get('name', config['model']['name'])}_{config['data']['name']}"
    )
    return as_path("runs") / f"{name}_{digest}"


def fold_dir(workdir: epath.Path, fold: int) -> epath.Path:
    return workdir / f"fold_{fold:02d}"


def is_finished(workdir: epath.Path, fold: int) -> bool:
    return (fold_dir(workdir, fold) / "fold.json").exists()


def read_stored(file: epath.Path) -> dict[str, Any]:
    """A JSON file of a run, unless a newer sleepjax wrote it."""
    stored = read_json(file)
    if not isinstance(stored, dict) or not isinstance(stored.get("format"), int):
        raise SleepjaxError(f"{file} was not written by sleepjax. Name another folder.")
    if stored["format"] > FORMAT:
        raise SleepjaxError(
            f"{file} has format {stored['format']}, which is newer. Upgrade sleepjax."
        )
    return stored


def check(workdir: epath.Path, config: dict[str, Any], fingerprint: str | None = None) -> None:
    """Refuses a folder that holds another run, or someone else's results."""
    if not (workdir / "config.json").exists():
        if any((workdir / name).exists() for name in ("results.json", "report.html")):
            raise SleepjaxError(f"{workdir} holds other results. Choose a new --workdir.")
        return
    stored = read_stored(workdir / "config.json")
    changed = {k: v for k, v in differences(stored, config).items() if not _FREE.fullmatch(k)}
    if changed:
        changes = listing([f"{key} was {old}, is {new}" for key, (old, new) in changed.items()], 4)
        raise SleepjaxError(
            f"{workdir} holds a run with another config: {changes}.\n"
            "Choose a new --workdir, or use that run's config to resume it."
        )
    if fingerprint not in (None, stored["fingerprint"]):
        raise SleepjaxError(
            f"{workdir} holds a run on other recordings or labels. Choose a new --workdir."
        )


def claim(workdir: epath.Path, config: dict[str, Any], fingerprint: str) -> None:
    with locked(workdir / ".lock"):
        check(workdir, config, fingerprint)
        if not (workdir / "config.json").exists():
            write_json(
                workdir / "config.json", {"format": FORMAT, **config, "fingerprint": fingerprint}
            )
