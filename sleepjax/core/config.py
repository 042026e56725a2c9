"""Loading a config, and changing its fields by name."""

import json
import math
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from sleepjax.core.defaults import base_config, phase
from sleepjax.core.errors import SleepjaxError, check_choice
from sleepjax.core.files import PathLike, as_path, is_bucket, read_stored, using_bucket
from sleepjax.core.settings import Settings, unknown_field

ABSENT = "absent"
VARIANTS = ("small", "demo")
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}


def shipped_configs() -> dict[str, Path]:
    """The wheel has them inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("[a-z]*.py"))}


def is_shipped(name: str) -> bool:
    """Whether a config's `name` is one such as "kaleep" or "kaleep:small"."""
    stem, _, variant = name.partition(":")
    return stem in shipped_configs() and variant in ("", *VARIANTS)


def load_config(spec: PathLike, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads a config, locked.

    Args:
        spec: A shipped config such as "kaleep" or "kaleep:demo"; a file with a function
            `get_config(variant)`, such as "path/to/config.py:small"; or a workdir, for the config
            that its run was stored with.
        overrides: Values by dotted field name.

    Example:
        >>> config = sleepjax.load_config("kaleep:small", {"train.passes": 5})
        >>> config.train.passes, config.data.name
        (5, 'sleep_edf_20')
    """
    # A shipped name wins over a folder of that name; a `Path` is never such a name.
    named = isinstance(spec, str) and is_shipped(spec)
    if is_bucket(spec) or (not named and as_path(spec).is_dir()):
        config = _from_workdir(spec)
    else:
        config = _from_file(*_locate(str(spec)))
    config.lock()
    for key, value in (overrides or {}).items():
        override(config, key, value)
    return config


def _locate(spec: str) -> tuple[Path, str]:
    """A config's file and its variant."""
    name, colon, variant = spec.rpartition(":")
    if not colon or "/" in variant or "\\" in variant:
        name, variant = spec, ""
    file, shipped = Path(name).expanduser(), shipped_configs()
    if not file.is_file():
        if file.parent not in (Path(), Path("configs")):
            raise SleepjaxError(f"The config {file} does not exist. Check the path.")
        check_choice("The config", file.stem, shipped)
        file = shipped[file.stem]
    if variant and file.resolve() in [path.resolve() for path in shipped.values()]:
        check_choice("The config's variant", variant, VARIANTS)
    return file, variant


def _from_file(file: Path, variant: str) -> ConfigDict:
    """The file is its author's code, so whatever it raises reaches them as it is."""
    names = runpy.run_path(str(file)) if file.suffix != ".json" else {}
    config = names["get_config"](variant) if "get_config" in names else None
    if not isinstance(config, ConfigDict):
        raise SleepjaxError(
            f"{file} is no config. Give it a function get_config(variant) that returns one, or "
            "name a run's folder."
        )
    with config.unlocked():
        config.name = f"{file.stem}:{variant}" if variant else file.stem
    return config


def _from_workdir(workdir: PathLike) -> ConfigDict:
    def as_tuples(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: as_tuples(item) for key, item in value.items()}
        return tuple(map(as_tuples, value)) if isinstance(value, list) else value

    return ConfigDict(as_tuples(stored_config(workdir)))


def stored_config(workdir: PathLike) -> dict[str, Any]:
    """A run's plain config. Fields that came after it have their defaults."""
    file = as_path(workdir) / "config.json"
    with using_bucket(workdir):
        if not file.exists():
            raise SleepjaxError(f"{workdir} holds no run. Check the path, or add --config.")
    fields = {k: v for k, v in read_stored(file).items() if k not in ("format", "fingerprint")}
    return with_defaults(fields)


def with_defaults(fields: dict[str, Any]) -> dict[str, Any]:
    """A plain config, with the fields that it lacks at their defaults."""
    defaults = base_config(fields["model"]["name"])
    for name in fields["pretrain"]:
        defaults.pretrain[name] = phase()
    for each in (defaults.train, *defaults.pretrain.values()):
        each.objective.stage = 0.0  # A head that an objective leaves out is not trained.
    return _merged(to_plain(defaults), fields)


def _merged(defaults: Any, fields: Any) -> Any:
    if not (isinstance(defaults, dict) and isinstance(fields, dict)):
        return fields
    return defaults | {key: _merged(defaults.get(key), value) for key, value in fields.items()}


def to_plain(config: ConfigDict) -> dict[str, Any]:
    """The config as it reads back from JSON."""

    def refuse(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        raise SleepjaxError(
            f"The config holds {value!r}, which cannot be stored. Its fields are numbers, text "
            "and tuples of those; choose anything else inside the model's build."
        )

    return json.loads(json.dumps(config.to_dict(), default=refuse))


def settings_of(config: ConfigDict) -> Settings:
    return Settings.of(to_plain(config))


def flatten(fields: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in fields.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
    return flat


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The fields in which two plain configs differ. One that a config lacks is `ABSENT` there."""
    before, after = flatten(old), flatten(new)
    pairs = {key: (before.get(key, ABSENT), after.get(key, ABSENT)) for key in before | after}
    return {key: (was, now) for key, (was, now) in pairs.items() if was != now}


def override(config: ConfigDict, key: str, value: Any) -> None:
    fields = flatten(config.to_dict())
    if key not in fields:
        raise unknown_field(key, fields)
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
    if isinstance(like, tuple | list):
        items = [item.strip(" '\"") for item in str(value).strip("()[], ").split(",")]
        return type(like)(_convert(item, like[0] if like else 0) for item in items)
    if like is None and text == "none":
        return None
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number
