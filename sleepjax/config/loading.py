"""Loads a shipped config, a user's config file, or the config of a stored run."""

import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from sleepjax.config.fields import note_origin, override_all, to_plain
from sleepjax.config.options import with_option_defaults, without_option_defaults
from sleepjax.core import migration
from sleepjax.core.errors import SleepjaxError, check_choice
from sleepjax.core.files import PathLike, as_path, is_bucket, read_stored, using_bucket
from sleepjax.core.registry.locking import lock_config
from sleepjax.core.settings import default_fields
from sleepjax.core.settings.parsing import with_tuples


def shipped_configs() -> dict[str, Path]:
    """Returns the path of each config file that ships with sleepjax, by the name of the config.

    The files are inside the package in a wheel, and next to the package in a checkout.
    """
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("[a-z]*.py"))}


def variants_of(name: str) -> tuple[str, ...]:
    """Returns the variants of the shipped config with this name, or () if there is no such config.

    A config has the variant "paper" if it lists published scores.
    """
    if not (file := shipped_configs().get(name)):
        return ()
    has_paper = len(_from_file(file, "").paper) > 0
    return ("paper", "small", "demo") if has_paper else ("small", "demo")


def is_shipped(name: str) -> bool:
    """Returns whether a name refers to a shipped config, such as "kaleep" or "kaleep:small"."""
    stem, _, variant = name.partition(":")
    return stem in shipped_configs() and (not variant or variant in variants_of(stem))


def load_config(spec: PathLike, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads a config and applies overrides to it.

    Args:
        spec: One of three things: the name of a shipped config, such as "kaleep" or "kaleep:demo";
            a Python file that defines `get_config(variant)`, such as "path/to/config.py:small";
            or a workdir, to load the config of its run.
        overrides: New values by dotted field name. Text is converted to the type of the field.

    Returns:
        A locked `ConfigDict`, with the fields that `docs/config.md` lists.

    Example:
        >>> config = sleepjax.load_config("kaleep:small", {"train.passes": 5})
        >>> config.train.passes, config.data.name
        (5, 'sleep_edf_20')
    """
    # A shipped config takes precedence over a folder of the same name, unless `spec` is a `Path`.
    named = isinstance(spec, str) and is_shipped(spec)
    if is_bucket(spec) or (not named and as_path(spec).is_dir()):
        config = ConfigDict(with_tuples(without_option_defaults(stored_config(spec))))
        note_origin(config, given=config.to_dict())
    else:
        config = _from_file(*_locate(str(spec)))
    lock_config(config)
    if "cohorts" in config.get("data", ()):
        config.data.cohorts.unlock()
    note_origin(config, file=config.to_dict(), names_cohort="data.name" in (overrides or {}))
    override_all(config, overrides or {})
    return config


def swap_model(config: ConfigDict, name: str) -> None:
    """Replaces `config.model` by the model settings of the built-in config called `name`.

    If `config` is a variant such as "small", and the new model has that variant too, it is used.
    The training settings are unchanged. If no built-in config is called `name`, nothing is changed.
    """
    if name in shipped_configs():
        variant = config.name.partition(":")[2]
        spec = f"{name}:{variant}" if variant in variants_of(name) else name
        config.model = load_config(spec).model


def _locate(spec: str) -> tuple[Path, str]:
    """Splits a spec such as "kaleep:small" into the path of the config file and the variant."""
    name, colon, variant = spec.rpartition(":")
    if not colon or "/" in variant or "\\" in variant:
        name, variant = spec, ""
    file, shipped = Path(name).expanduser(), shipped_configs()
    if not file.is_file():
        if file.parent not in (Path(), Path("configs")):
            raise SleepjaxError(f"The config {file} does not exist. Check the path.")
        check_choice("The config", file.stem, shipped)
        file = shipped[file.stem]
    if variant and _is_shipped_file(file):
        check_choice(f"The variant of {file.stem}", variant, variants_of(file.stem))
    return file, variant


def _is_shipped_file(file: Path) -> bool:
    return file.resolve() in [path.resolve() for path in shipped_configs().values()]


def _from_file(file: Path, variant: str) -> ConfigDict:
    """Runs a config file and returns the result of its `get_config(variant)`.

    Errors in the file are not caught, since its author needs the traceback.
    """
    if not _is_shipped_file(file) and (folder := str(file.absolute().parent)) not in sys.path:
        sys.path.append(folder)  # The file may import the user's parts from a module beside it.
    names = runpy.run_path(str(file)) if file.suffix != ".json" else {}
    config = names["get_config"](variant) if "get_config" in names else None
    if not isinstance(config, ConfigDict):
        raise SleepjaxError(
            f"{file} is not a config. Define a function get_config(variant) in it that returns "
            "a config, or pass the workdir of a run."
        )
    with config.unlocked():
        config.name = f"{file.stem}:{variant}" if variant else file.stem
    if _is_shipped_file(file):
        note_origin(config, given=config.to_dict())
    return config


def stored_config(workdir: PathLike) -> dict[str, Any]:
    """Reads the config of a stored run. Fields that were added after the run get their defaults."""
    file = as_path(workdir) / "config.json"
    with using_bucket(workdir):
        if not file.exists():
            raise SleepjaxError(f"{workdir} contains no run. Check the path, or add --config.")
    fields = {k: v for k, v in read_stored(file).items() if k not in ("format", "fingerprint")}
    fields = migration.upgrade_config(fields)
    return with_option_defaults(with_defaults(fields))


def with_defaults(fields: dict[str, Any]) -> dict[str, Any]:
    """Returns a plain config in which every missing field is filled in with its default."""
    defaults = default_fields(fields["model"]["name"])
    defaults["train"]["objective"]["stage"] = 0.0  # A head that an objective omits is not trained.
    defaults["pretrain"] = dict.fromkeys(fields["pretrain"], defaults["train"])
    return _merged(to_plain(defaults), fields)


def _merged(defaults: Any, fields: Any) -> Any:
    if not (isinstance(defaults, dict) and isinstance(fields, dict)):
        return fields
    return defaults | {key: _merged(defaults.get(key), value) for key, value in fields.items()}
