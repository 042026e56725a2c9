"""A digest of the code of a user's model, by which a workdir notices an edit.

It covers the `build` function and every function, class and constant of the user's that can be
reached from it. Comments, layout and the rest of the file do not count.
"""

import ast
import dataclasses
import functools
import hashlib
import inspect
import textwrap
import types
from collections.abc import Iterator
from typing import Any

from sleepjax.core.ownership import is_own_module

_PLAIN = (bool, int, float, complex, str, bytes, type(None))
# Other special methods are written by `dataclasses` and by Flax.
_SPECIAL_METHODS = ("__call__", "__post_init__")


def source_digest(build: Any, module: str) -> str:
    """`module` registered the model; its package counts as the user's even if it is installed."""
    texts = _Walk(module).describe(build)
    return hashlib.sha256("\n".join(texts).encode(errors="replace")).hexdigest()[:16]


class _Walk:
    def __init__(self, module: str) -> None:
        self._packages = (module,)
        self._seen: dict[int, Any] = {}

    def describe(self, thing: Any) -> Iterator[str]:
        if isinstance(thing, _PLAIN):
            yield repr(thing)
            return
        if id(thing) in self._seen:
            return
        self._seen[id(thing)] = thing
        if inspect.isclass(thing) or inspect.isroutine(thing) or hasattr(thing, "__wrapped__"):
            yield from self._definition(inspect.unwrap(thing))
        elif hasattr(thing, "tobytes"):
            yield hashlib.sha256(thing.tobytes()).hexdigest()
        else:
            for part in self._parts(thing):
                yield from self.describe(part)

    def _parts(self, thing: Any) -> list[Any]:
        if isinstance(thing, tuple | list):
            return list(thing)
        if isinstance(thing, dict):
            return [*thing, *thing.values()]
        if isinstance(thing, functools.partial):
            return [thing.func, thing.args, thing.keywords]
        if isinstance(thing, property):
            return [thing.fget]
        if dataclasses.is_dataclass(thing):
            return [type(thing), *(getattr(thing, f.name, None) for f in dataclasses.fields(thing))]
        return [type(thing)] if callable(thing) else []

    def _definition(self, thing: Any) -> Iterator[str]:
        thing = getattr(thing, "__func__", thing)
        if not self._is_own(getattr(thing, "__module__", None)):
            yield getattr(thing, "__name__", "")
        elif inspect.isclass(thing):
            yield from self._class(thing)
        elif inspect.isfunction(thing):
            yield from self._function(thing)

    def _is_own(self, module: str | None) -> bool:
        return module is not None and is_own_module(module, self._packages)

    def _class(self, kind: type) -> Iterator[str]:
        yield from self.describe(kind.__bases__)
        is_dataclass = dataclasses.is_dataclass(kind)
        for name, member in sorted(vars(kind).items()):
            written = name in _SPECIAL_METHODS or (name == "__init__" and not is_dataclass)
            is_method = inspect.isroutine(member) and not name.startswith("__")
            if written or is_method or not name.startswith("_"):
                yield name
                yield from self.describe(member)

    def _function(self, function: types.FunctionType) -> Iterator[str]:
        yield _text(function)
        names = sorted(set(_names(function.__code__)))
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        used += [cell.cell_contents for cell in function.__closure__ or ()]
        for thing in [*used, function.__defaults__, function.__kwdefaults__]:
            yield from self._use(thing, names)

    def _use(self, thing: Any, names: list[str]) -> Iterator[str]:
        """Of a user's module, only the members that the function names count."""
        if not inspect.ismodule(thing):
            yield from self.describe(thing)
        elif self._is_own(thing.__name__):
            for name in names:
                member = vars(thing).get(name)
                if not inspect.ismodule(member) or member.__name__.startswith(f"{thing.__name__}."):
                    yield from self._use(member, names)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _text(function: types.FunctionType) -> str:
    """Its source in a standard layout or, where there is none to be had, its instructions."""
    try:
        source = textwrap.dedent(inspect.getsource(function))
    except OSError:
        return _instructions(function.__code__)
    try:
        tree = ast.parse(source)
    except SyntaxError:
        return source.strip()  # A lambda in the middle of a statement.
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
            node.body = node.body[1:] or [ast.Pass()]
    lambdas = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda)]
    return " ".join(map(ast.unparse, lambdas if function.__name__ == "<lambda>" else [tree]))


def _instructions(code: types.CodeType) -> str:
    constants = [_instructions(c) if isinstance(c, types.CodeType) else c for c in code.co_consts]
    return repr((code.co_code, code.co_names, constants))
