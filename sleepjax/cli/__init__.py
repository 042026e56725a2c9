"""The command line: parse the arguments, call one function, print."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from sleepjax.cli.arguments import parse
from sleepjax.cli.commands import COMMANDS
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning, say

_FIXES = {
    errno.ENOSPC: "Free some space, then run the command again.",
    errno.EDQUOT: "Free some space, then run the command again.",
    errno.EACCES: "Check the permissions, or choose another folder.",
    errno.EROFS: "Choose a folder that can be written to.",
}


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    say(f"{'Warning' if category is SleepjaxWarning else category.__name__}: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 2 for a mistake that the user can mend, or 128 plus a signal's number."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every code page has a κ.
    arguments = parse(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", SleepjaxWarning)
        try:
            COMMANDS[arguments.command](arguments)
            return 0
        except SleepjaxError as error:
            say(f"Error: {error}")
            code = 2
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except OSError as error:
            fix = _FIXES.get(error.errno or 0, "Check the path, then run the command again.")
            file = error.filename or "A file cannot be used"
            say(f"Error: {file}: {error.strerror or error}. {fix}")
            code = 2
        except KeyboardInterrupt as stop:
            say(f"Stopped. {str(stop) or 'Run the same command again to go on.'}")
            code = getattr(stop, "exit_code", 130)
    if getattr(arguments, "hosts", 1) > 1:
        os._exit(code)  # JAX's exit handler would wait for hosts that may never come.
    return code
