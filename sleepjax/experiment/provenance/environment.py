"""The software that a run is trained with: git commits and package versions."""

import functools
import importlib.metadata
import os
import platform
import subprocess
from pathlib import Path
from typing import Any

import jax

from sleepjax import __version__
from sleepjax.core import sources
from sleepjax.layers.device.tuning import FORCED_BY

_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "scipy", "mne")


@functools.cache
def _installed_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in _LIBRARIES}


def versions() -> dict[str, str]:
    """Returns the versions of sleepjax, of Python and of the libraries that compute results."""
    return {"sleepjax": __version__, "python": platform.python_version(), **_installed_versions()}


def environment() -> dict[str, Any]:
    """Returns the package versions, and the git state of sleepjax and of the user's project.

    `commit` and `modified` describe the checkout of sleepjax, and are None if it was installed from
    a wheel. `project` has the same two keys for the repository of the current folder.
    """
    return {**_sleepjax_checkout(), "project": _git_state(Path()), "versions": versions()}


def software() -> str:
    """Returns a text that changes with an upgrade or a device, and not with uncommitted edits."""
    sleepjax = _sleepjax_checkout()["commit"] or sources.STAMP_AT_IMPORT
    device = os.environ.get(FORCED_BY, ""), jax.default_backend()
    return " ".join([sleepjax, *versions().values(), *device])


@functools.cache
def _sleepjax_checkout() -> dict[str, Any]:
    """Returns the git state of sleepjax when it was first asked for, since that code is running."""
    root = sources.PACKAGE.parent
    # Without its own .git, it may lie in a virtual environment inside another repository.
    return _git_state(root) if (root / ".git").exists() else {"commit": None, "modified": None}


def _git_state(folder: Path) -> dict[str, Any]:
    """Untracked files do not count as a modification, since a run's own outputs are among them."""
    commit = _git(folder, "rev-parse", "HEAD")
    changes = _git(folder, "status", "--porcelain", "--untracked-files=no") if commit else None
    return {"commit": commit, "modified": None if changes is None else bool(changes)}


def _git(folder: Path, *words: str) -> str | None:
    command = ["git", "--no-optional-locks", *words]
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=10)
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.decode(errors="replace").strip()
