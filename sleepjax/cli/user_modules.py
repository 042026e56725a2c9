"""Imports the modules named by `--import`, which register a user's own parts, such as a loss."""

import importlib
import os
import sys
from pathlib import Path

from sleepjax.core.errors import SleepjaxError


def import_user_module(module: str) -> str:
    """Imports a user's module, and returns its name.

    Args:
        module: The path of a `.py` file, or the name of a module that is installed or is in the
            current folder.
    """
    folder, name = os.getcwd(), module
    if module.endswith(".py"):
        file = Path(module).expanduser().absolute()
        folder, name = str(file.parent), file.stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    missing = SleepjaxError(
        f"--import={module}: there is no such module. Name a module that is installed or is in "
        "the current folder, or give the path of its .py file."
    )
    if not all(name.split(".")):
        raise missing
    try:
        importlib.import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise missing from error
        raise  # The module exists, but one of its own imports failed.
    return name
