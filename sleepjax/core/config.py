"""Loading a config file, and changing its fields by name."""

import difflib
import json
import math
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from sleepjax.core.errors import SleepjaxError, blame, check_choice

VARIANTS = ("small", "demo")
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}


def shipped_configs() -> dict[str, Path]:
    """The wheel has them inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("[a-z]*.py"))}


def load_config(spec: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads "kaleep", "kaleep:demo" or "path/to/config.py:small" as a locked config.

    `overrides` maps dotted field names to values, such as {"train.passes": 5}.
    """
    name, colon, variant = str(spec).rpartition(":")
    if not colon or "/" in variant or "\\" in variant:
        name, variant = str(spec), ""
    file, shipped = Path(name).expanduser(), shipped_configs()
    if not file.is_file():
        if file.parent not in (Path(), Path("configs")):
            raise SleepjaxError(f"The config {file} does not exist. Check the path.")
        check_choice("The config", file.stem, shipped)
        file = shipped[file.stem]
    if variant and file.resolve() in [path.resolve() for path in shipped.values()]:
        check_choice("The config's variant", variant, VARIANTS)
    with blame(file, "a config with a function get_config(variant)"):
        config = runpy.run_path(str(file))["get_config"](variant)
        config.name = f"{file.stem}:{variant}" if variant else file.stem
    config.lock()
    for key, value in (overrides or {}).items():
        override(config, key, value)
    return config


def to_plain(config: ConfigDict) -> dict[str, Any]:
    """The config as it reads back from JSON."""
    return json.loads(json.dumps(config.to_dict()))


def flatten(fields: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in fields.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
    return flat


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The fields that both plain configs have, with different values."""
    before, after = flatten(old), flatten(new)
    return {key: (before[key], now) for key, now in after.items() if before.get(key, now) != now}


def override(config: ConfigDict, key: str, value: Any) -> None:
    fields = flatten(config.to_dict())
    if key not in fields:
        same_end = [name for name in fields if name.rpartition(".")[2] == key.rpartition(".")[2]]
        near = difflib.get_close_matches(key, same_end, 1, 0) or difflib.get_close_matches(
            key, list(fields), 1, 0.4
        )
        hint = f'Did you mean "{near[0]}"?' if near else "docs/reference.md lists the fields."
        raise SleepjaxError(f'The config has no field "{key}". {hint}')
    *groups, leaf = key.split(".")
    for group in groups:
        config = config[group]
    try:
        config[leaf] = _convert(value, fields[key])
    except (ValueError, TypeError, KeyError) as error:
        example = 30 if fields[key] is None else fields[key]
        raise SleepjaxError(f'{key} cannot be "{value}". Give a value like {example}.') from error


def _convert(value: Any, like: Any) -> Any:
    """A value, which may be text from the command line, as the type of the field's default."""
    if isinstance(like, str):
        return ",".join(value) if isinstance(value, list | tuple) else str(value)
    text = str(value).strip().lower()
    if isinstance(like, bool):
        return _BOOLEANS[text]
    if isinstance(like, int):
        return int(text)
    if isinstance(like, tuple):
        return tuple(_convert(item, like[0]) for item in text.strip("()[], ").split(","))
    if like is None and text == "none":
        return None
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number
