"""Reads, compares and overrides the fields of a config by their dotted names."""

import ast
import contextlib
import dataclasses
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from sleepjax.config.options import Selection, selection_of, with_option_defaults
from sleepjax.core.errors import SleepjaxError
from sleepjax.core.registry import REQUIRED, registry_of
from sleepjax.core.settings import ModelSettings, Settings
from sleepjax.core.settings.parsing import unknown_field, with_tuples

Plain = dict[str, Any]  # A config as nested dictionaries of JSON types.
ABSENT = "absent"
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}


@dataclasses.dataclass(frozen=True)
class Origin:
    """A config's values before the user changed them, kept to find out which fields the user set.

    Attributes:
        given: The values that sleepjax supplied, from a built-in config or from a stored run.
        file: The values in the config file, before any override such as a command-line option.
        names_cohort: Whether an override has set the dataset's name, `data.name`. This is true even
            if the override repeats the name that the config already had.
    """

    given: dict[str, Any] | None = None
    file: dict[str, Any] | None = None
    names_cohort: bool = False


def origin_of(config: ConfigDict) -> Origin:
    """Returns the record of where a config's values came from.

    The record is empty if the config is a copy, or was not loaded by `load_config`.
    """
    return vars(config).get("_origin", Origin())


def note_origin(config: ConfigDict, **changes: Any) -> None:
    """Updates the record of where a config's values came from.

    The record is an attribute and not a field, so it is never stored or compared.
    """
    vars(config)["_origin"] = dataclasses.replace(origin_of(config), **changes)


def to_plain(config: ConfigDict | dict[str, Any]) -> dict[str, Any]:
    """Returns a config as nested dictionaries of JSON types, with lists in place of tuples."""

    def refuse(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        raise SleepjaxError(
            f"The config contains {value!r}, which cannot be stored. Use numbers, strings and "
            "tuples of those, and create any other object in the model's build function."
        )

    if not isinstance(config, dict | ConfigDict):
        raise SleepjaxError(
            f"The config is {config!r:.80}. Pass the result of sleepjax.load_config or base_config."
        )
    fields = config if isinstance(config, dict) else config.to_dict()
    return json.loads(json.dumps(fields, default=refuse))


def settings_of(config: ConfigDict) -> Settings:
    """Validates a config and returns its typed settings."""
    plain = to_plain(config)
    for key in flatten(plain):
        if selection := selection_of(plain, key):
            _default_of_option(selection, key)
    return Settings.of(with_option_defaults(plain))


def flatten(fields: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flattens nested dictionaries into one dictionary with dotted keys, such as "train.passes"."""
    flat = {}
    for key, value in fields.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
    return flat


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Returns the old and the new value of each dotted field in which two configs differ.

    A field that one of the configs lacks has the value `ABSENT` there.
    """
    before, after = flatten(old), flatten(new)
    pairs = {key: (before.get(key, ABSENT), after.get(key, ABSENT)) for key in before | after}
    return {key: (was, now) for key, (was, now) in pairs.items() if was != now}


def override_all(config: ConfigDict, values: Mapping[str, Any]) -> None:
    """Sets fields by their dotted names. Options are set last, once their parts are selected."""
    for key in sorted(values, key=lambda key: ("_options." in key, key != "model.name")):
        override(config, key, values[key])


def override(config: ConfigDict, key: str, value: Any) -> None:
    """Sets a field by its dotted name, after converting the value to the type of the field."""
    plain = config.to_dict()
    fields, convert = flatten(plain), _convert
    if match := re.fullmatch(r"data\.cohorts\.([^.]+)\..+", key):
        # A cohort may set any field of `data`.
        shared = flatten({**plain["data"], "cohorts": {}}, f"data.cohorts.{match[1]}.")
        fields = shared | fields
        plain["data"]["cohorts"].setdefault(match[1], {})
    if key == "model.name" and value != config.model.name:
        _drop_model_defaults(config)
    if selection := selection_of(plain, key):
        fields[key], convert = _default_of_option(selection, key), _convert_option
    elif key not in fields:
        fields = flatten(with_tuples(with_option_defaults(plain))) | fields
    if key not in fields:
        raise unknown_field(key, fields)
    *groups, leaf = key.split(".")
    try:
        converted = convert(value, fields[key])
        with config.unlocked():
            for group in groups:
                if group not in config:
                    config[group] = ConfigDict()
                config = config[group]
            config[leaf] = converted
    except (ValueError, TypeError, KeyError) as error:
        example = 30 if fields[key] in (None, REQUIRED) else fields[key]
        raise SleepjaxError(f'{key} cannot be "{value}". Give a value like {example}.') from error


def _drop_model_defaults(config: ConfigDict) -> None:
    """Removes the defaults of a user's model that `base_config` has copied into `config.model`."""
    with config.unlocked():
        for key, default in registry_of("model").defaults(config.model.name).items():
            if config.model.get(key, ABSENT) == default and not hasattr(ModelSettings, key):
                del config.model[key]


def _default_of_option(selection: Selection, key: str) -> Any:
    """Returns the default of the option with this dotted name, or raises an error if none has it.

    The option may belong to a part that is not selected yet, since a sweep may select it later.
    """
    option, registry = key.rpartition(".")[2], selection.registry
    if any(name not in registry and name not in registry.reserved for name in selection.names):
        return REQUIRED  # The part may still be registered.
    for name in [*selection.names, *reversed(registry)]:
        if option in (options := selection.options_of(name)):
            return options[option]
    raise SleepjaxError(f'The config has no field "{key}": {selection.why_unused(option)}.')


def _convert_option(value: Any, like: Any) -> Any:
    """Converts a value to the type of `like`, an option's default, if that shows a type.

    An option such as `weight=1` also takes a fraction. If the default is None or is missing, text
    is read as a Python literal, or else stays text.
    """
    if not isinstance(like, str) and str(value).lower() == "none":
        return None
    if type(like) is int:
        with contextlib.suppress(ValueError):
            return _convert(value, 0)
        number = _convert(value, 0.0)
        return int(number) if number.is_integer() else number
    if isinstance(like, tuple) and like and type(like[0]) is int:
        return tuple(_convert_option(item, 0) for item in _convert(value, (0.0,)))
    if like not in (None, REQUIRED, ()):
        return _convert(value, like)
    if not isinstance(value, str):
        return with_tuples(value)
    words = {"true": True, "false": False}
    try:
        return words[value.lower()] if value.lower() in words else ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return value


def _convert(value: Any, like: Any) -> Any:
    """Converts a value, which may be text from the command line, to the type of `like`."""
    if isinstance(like, str):
        return ",".join(value) if isinstance(value, list | tuple) else str(value)
    text = str(value).strip().lower()
    if isinstance(like, bool):
        return _BOOLEANS[text]
    if isinstance(like, int):
        return int(text)
    if isinstance(like, tuple | list):
        items = [item.strip(" '\"") for item in str(value).strip("()[], ").split(",")]
        return type(like)(_convert(item, like[0] if like else 0) for item in items)
    if like is None and text == "none":
        return None
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number
