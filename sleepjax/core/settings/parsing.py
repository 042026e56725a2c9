"""Declares config fields, and converts plain values into the dataclasses that declare them."""

import dataclasses
import difflib
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from sleepjax.core.errors import SleepjaxError, check_choice

_Group = TypeVar("_Group")


def setting(default: Any, choices: Collection[Any] = (), least: float | None = None) -> Any:
    """Returns a dataclass field for a config value that `parse` must validate.

    Args:
        default: The default value. A dictionary is copied for each instance.
        choices: The allowed values. If empty, any value is allowed.
        least: The smallest allowed value, if there is one.
    """
    about = {"choices": choices, "least": least}
    if isinstance(default, dict):
        return dataclasses.field(default_factory=default.copy, metadata=about)
    return dataclasses.field(default=default, metadata=about)


def options() -> Any:
    """Returns a dataclass field for the options of a part. The settings stay hashable with it."""
    return dataclasses.field(default_factory=dict, hash=False)


def parse(kind: type[_Group], values: Mapping[str, Any], prefix: str = "") -> _Group:
    """Validates a group of plain config values and returns them as a settings dataclass.

    Args:
        kind: The dataclass that declares the fields of the group.
        values: The values by field name. A missing field takes its default.
        prefix: The position of the group in the config, such as "train.", for error messages.
    """
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    parsed = {}
    for name, value in values.items():
        key = prefix + name
        if name not in fields:
            raise unknown_field(key, [prefix + known for known in fields])
        field = fields[name]
        if isinstance(field.type, type) and dataclasses.is_dataclass(field.type):
            parsed[name] = parse(field.type, value, f"{key}.")
            continue
        if choices := field.metadata.get("choices"):
            check_choice(key, value, choices)
        if (least := field.metadata.get("least")) is not None and value < least:
            raise SleepjaxError(f"{key} is {value}. Give {least} or more.")
        parsed[name] = with_tuples(value)
    return kind(**parsed)


def with_tuples(value: Any) -> Any:
    """Returns a value from JSON with every list in it converted back to a tuple."""
    if isinstance(value, dict):
        return {key: with_tuples(item) for key, item in value.items()}
    return tuple(map(with_tuples, value)) if isinstance(value, list) else value


def unknown_field(key: str, known: Collection[str]) -> SleepjaxError:
    """Returns the error for a mistyped config field, which suggests the most similar known one."""
    same_end = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    near = difflib.get_close_matches(key, same_end, 1, 0)
    near = near or difflib.get_close_matches(key, list(known), 1, 0.4)
    hint = f'Did you mean "{near[0]}"?' if near else "docs/config.md lists the fields."
    return SleepjaxError(f'The config has no field "{key}". {hint}')
