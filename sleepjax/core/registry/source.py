"""Identifies the code of a user's part, such as a model, so that an edit can be detected."""

import ast
import hashlib
import inspect
import traceback
from pathlib import Path
from typing import Any

# Release 0.2 stored another kind of digest, without this prefix. Those digests are not compared,
# so its runs are checked only by the shapes of their weights.
_PREFIX = "file:"


def source_digest(build: Any) -> str:
    """Returns a digest of the file or notebook cell that defines the function `build`.

    Comments do not affect the digest. After the definition of `build`, only classes and functions
    do, so a script at the end of the file may change. The result is "" if the source cannot be
    read, or if the function is part of sleepjax, since an upgrade is not an edit by the user.
    """
    function = inspect.unwrap(getattr(build, "func", build))
    if str(getattr(function, "__module__", "")).startswith("sleepjax."):
        return ""
    try:
        lines, index = inspect.findsource(function)
        statements = ast.parse("".join(lines)).body
    except (OSError, TypeError, SyntaxError):
        return ""
    code = "\n".join(
        ast.unparse(statement)
        for statement in statements
        if statement.lineno <= index + 1 or isinstance(statement, ast.ClassDef | ast.FunctionDef)
    )
    return _PREFIX + hashlib.sha256(code.encode(errors="replace")).hexdigest()[:16]


def has_changed(stored: str, now: str) -> bool:
    """Returns whether the user's source code has changed, given a stored and a current hash of it.

    The result is False if the hashes cannot be compared, because one is empty or was computed by an
    earlier hashing method.
    """
    return stored.startswith(_PREFIX) and now.startswith(_PREFIX) and stored != now


def calling_module() -> str:
    """Returns the name of the module that has called into sleepjax, or "" for a notebook."""
    frames = (frame.f_globals for frame, _ in traceback.walk_stack(inspect.currentframe()))
    caller = next(each for each in frames if not each.get("__name__", "").startswith("sleepjax."))
    module = caller.get("__name__", "")
    if module not in ("__main__", "<run_path>"):  # The names of a script and of a config file.
        return module
    spec, file = caller.get("__spec__"), caller.get("__file__", "")
    return spec.name if spec else Path(file).stem if file.endswith(".py") else ""


def how_to_import(module: str) -> str:
    """Returns advice for an error message: import the module that registers a part.

    If `module` is not a valid module name, the advice shows the placeholder MODULE.
    """
    if not all(part.replace("-", "_").isidentifier() for part in module.split(".")):
        module = "MODULE"
    return (
        f"If you defined it yourself, first run the code that registers it: add --import={module}, "
        f"or in Python `import {module}`."
    )
