"""Locks a user's `ConfigDict`, and leaves its groups of options open."""

from typing import Any

from ml_collections import ConfigDict

from sleepjax.core.registry import KINDS, names_in, registry_of


class _AnyConfigDict(type):
    """Lets a user replace a whole group of options, which `ConfigDict` allows only by its type."""

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, ConfigDict)


class Options(ConfigDict, metaclass=_AnyConfigDict):
    """A group such as `train.loss_options`. Its fields depend on the part, so it is never locked.

    It contains the options that were set. Reading any other option returns its default.
    """

    def lock(self) -> "Options":
        return self

    def __getitem__(self, key: str) -> Any:
        if key not in self and "_owner" in vars(self):
            kind, section = vars(self)["_owner"]
            for name in names_in(",".join(section[field] for field in KINDS[kind].fields)):
                if key in (defaults := registry_of(kind).defaults(name)):
                    return defaults[key]
        return super().__getitem__(key)


def lock_config(config: ConfigDict) -> ConfigDict:
    """Locks a config or a section of it in place, except for the groups of options."""
    with config.unlocked():
        for key, value in config.items():
            if not isinstance(value, ConfigDict):
                continue
            if (kind := key.removesuffix("_options")) != key and kind in KINDS:
                options = Options(value.to_dict(), type_safe=False)
                object.__setattr__(options, "_owner", (kind, config))
                config[key] = options
            else:
                lock_config(value)
    return config.lock()
