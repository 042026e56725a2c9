"""The one mechanism by which a name in a config selects a part, such as a loss or an optimiser.

A part is a function. Each of its keyword-only parameters is filled in from the config:

- A parameter with a default is an *option*. It becomes the config field `KIND_options.NAME`, such
  as `train.loss_options.gamma`. The options of a model are the fields `model.NAME`.
- A parameter without a default receives the config field of that name from the part's section, such
  as `train.passes` for a schedule. If there is no such field, it is an option that must be set.
"""

import dataclasses
import difflib
import functools
import importlib
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.registry.source import calling_module, how_to_import, source_digest

REQUIRED = inspect.Parameter.empty  # Takes the place of the default of a parameter that has none.
_Part = TypeVar("_Part")


@dataclasses.dataclass(frozen=True)
class Kind:
    """Says where one kind of part is selected in a config, and where its registry is defined.

    Attributes:
        section: The section of the config. "train" stands for every phase.
        fields: The fields of that section that name parts of this kind.
        module: The module that creates the registry. It is imported only when it is needed, so that
            a config loads without JAX.
    """

    section: str
    fields: tuple[str, ...]
    module: str


KINDS = {
    "model": Kind("model", ("name",), "sleepjax.models"),
    "context": Kind("model", ("context",), "sleepjax.layers.context"),
    "loss": Kind("train", ("loss",), "sleepjax.training.losses"),
    "optimizer": Kind("train", ("optimizer",), "sleepjax.training.optimizers"),
    "schedule": Kind("train", ("schedule",), "sleepjax.training.schedule"),
    "augmentation": Kind("train", ("augmentations",), "sleepjax.training.augment"),
    "metric": Kind("train", ("keep", "plateau_on"), "sleepjax.evaluation.metrics"),
    "cohort": Kind("data", ("name",), "sleepjax.datasets.cohorts"),
}
REGISTRIES: dict[str, "Registry[Any]"] = {}  # By kind, those whose module has been imported.


class Registry(dict[str, _Part]):
    """The parts of one kind by name: first the built-in ones, and then the user's.

    Args:
        kind: A key of `KINDS`.
        built_in: The parts that ship with sleepjax.
        function_of: Returns the function of a part, if a part is more than its function.
        reserved: Further names that a user's part cannot have, such as "none".
        borrowed: Parts from a library, whose names a user may take for parts of their own.
    """

    def __init__(
        self,
        kind: str,
        built_in: Mapping[str, _Part],
        function_of: Callable[[_Part], Any] = lambda part: part,
        reserved: tuple[str, ...] = (),
        borrowed: Mapping[str, _Part] | None = None,
    ) -> None:
        self._borrowed = {k: part for k, part in (borrowed or {}).items() if k not in built_in}
        super().__init__({**built_in, **self._borrowed})
        self.kind, self.built_in, self.reserved = kind, frozenset(built_in), reserved
        self._function_of = function_of
        self._modules: dict[str, str] = {}
        REGISTRIES[kind] = self

    def add(self, name: str, part: _Part) -> None:
        """Registers a user's part, or replaces the user's earlier part of this name."""
        if not (isinstance(name, str) and name and callable(self._function_of(part))):
            raise SleepjaxError(f"register_{self.kind} takes a name and then a function.")
        if name in self.built_in or name in self.reserved:
            raise SleepjaxError(
                f'"{name}" is the name of a shipped {self.kind}. Choose another name.'
            )
        if "," in name and self.kind in ("augmentation", "cohort"):
            raise SleepjaxError(f'The name "{name}" contains a comma, which separates names.')
        self[name], self._modules[name] = part, calling_module()

    def is_custom(self, name: str) -> bool:
        """Returns whether the user has registered a part with this name."""
        return name in self.keys() - self.built_in and self[name] is not self._borrowed.get(name)

    def module_of(self, name: str) -> str:
        """Returns the module that registered a user's part, or "" if there is none."""
        return self._modules.get(name, "")

    def source_of(self, name: str) -> str:
        """Returns a digest of the source code of a user's part, or "" for a built-in part."""
        return source_digest(self.function(name))

    def function(self, name: str) -> Callable[..., Any]:
        """Returns the function of a part, as it was registered."""
        return self._function_of(self[name])

    def check(self, name: str, where: object, module: str = "") -> None:
        """Raises an error if no part has this name, and explains how to register one.

        Args:
            name: The name of the part.
            where: The config field or the file that asks for the part.
            module: The module that registered the part, if known. This comes from a stored file, so
                it is only shown in the message and never imported.
        """
        if name in self or name in self.reserved:
            return
        known = [*self.reserved, *self]
        near = difflib.get_close_matches(name.lower(), known, 1)
        hint = f' Did you mean "{near[0]}"?' if near else ""
        raise SleepjaxError(
            f'{where} needs the {self.kind} "{name}", which is not among {listing(known, 24)}.'
            f"{hint}\n{how_to_import(module)}"
        )

    def parameters(self, name: str) -> Mapping[str, inspect.Parameter]:
        """Returns the parameters of a part's function, or none if the part is not registered."""
        try:
            return inspect.signature(self.function(name)).parameters if name in self else {}
        except ValueError:  # Python does not know the signature of every compiled function.
            return {}

    def keywords(self, name: str) -> dict[str, Any]:
        """Returns the keyword-only parameters of a part with their defaults, or with `REQUIRED`.

        A parameter is left out if a config could not store its default, such as a function.
        """
        parameters = self.parameters(name).values()
        found = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
        return {key: value for key, value in found.items() if value is REQUIRED or _fits(value)}

    def defaults(self, name: str) -> dict[str, Any]:
        """Returns the options of a part that have a default, with that default."""
        return {key: value for key, value in self.keywords(name).items() if value is not REQUIRED}

    def reads(self, name: str, field: str) -> bool:
        """Returns whether a part receives a field of its section, such as `decay` of a phase."""
        return self.keywords(name).get(field) is REQUIRED

    def bind(self, name: str, section: Any, **others: Any) -> Callable[..., Any]:
        """Returns the function of a part, with its keyword-only parameters filled in.

        Args:
            name: The name of the part.
            section: The settings that select the part, such as a `Phase` for a loss.
            **others: Further values that a parameter without a default may ask for by its name.
        """
        options, fields = getattr(section, f"{self.kind}_options"), vars(section) | others
        values = {}
        for key, default in self.keywords(name).items():
            if default is REQUIRED and key in fields:
                values[key] = fields[key]
            elif key in options:
                values[key] = options[key]
            elif default is REQUIRED:
                raise SleepjaxError(
                    f'The option "{key}" of the {self.kind} "{name}" has no default. Set '
                    f"{KINDS[self.kind].section}.{self.kind}_options.{key}."
                )
        return functools.partial(self.function(name), **values)


def _fits(value: Any) -> bool:
    """Returns whether `config.json` can store a value, and gives the same value back."""
    if type(value) is tuple:
        return all(map(_fits, value))
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or type(value) in (bool, int, str)


def registry_of(kind: str) -> Registry[Any]:
    """Returns the registry of a kind of part, after importing the module that creates it."""
    importlib.import_module(KINDS[kind].module)
    return REGISTRIES[kind]


def names_in(text: str) -> list[str]:
    """Returns the names in a config field that separates them by commas."""
    return [name.strip() for name in text.split(",") if name.strip()]
