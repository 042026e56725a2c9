"""Finds the config fields that a user has set. Each of them must have an effect, or it is an error.

A shipped config also has values for parts that are switched off, such as the sizes of a context.
The user did not choose those, so an ablation can switch a part off and leave its sizes as they are.
"""

import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from sleepjax.config.fields import ABSENT, Plain, flatten, origin_of, to_plain
from sleepjax.config.loading import is_shipped, load_config, variants_of, with_defaults
from sleepjax.core.settings import default_fields

_OFF = (0, "", "none", "last", "shuffle", "train")


@dataclasses.dataclass(frozen=True)
class Choices:
    """The config fields that a user has set.

    Attributes:
        replaced: For each such field, the value that it would have had otherwise.
        file: The user's config file as it was loaded, before any override.
    """

    replaced: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    file: Plain | None = None


def choices_in(config: ConfigDict) -> Choices:
    """Finds the fields whose values come neither from a shipped config nor from the defaults."""
    origin, plain = origin_of(config), with_defaults(to_plain(config))
    file = with_defaults(to_plain(origin.file)) if origin.file else None
    supplied = [flatten(to_plain(each)) for each in _supplied(plain, origin.given)]
    in_file, replaced = flatten(file or {}), {}
    for field, value in flatten(plain).items():
        others = [each.get(field, default_of(field)) for each in supplied]
        if in_file.get(field, value) != value:
            replaced[field] = in_file[field]
        elif value not in others or (field == "data.name" and origin.names_cohort):
            replaced[field] = others[0]
    return Choices(replaced, file)


def _supplied(config: Plain, given: Plain | None) -> list[Any]:
    """Returns the configs that a user may have edited to make `config`, the most likely first.

    `given` is the config that sleepjax loaded for the user. If it is known, it is the only result.
    Otherwise the results are the built-in configs that match the name of `config` or of its model,
    followed by an empty config.
    """
    if given:
        return [given]
    # A user's file may be a copy of a shipped one, with its name or another.
    model = config["model"]["name"]
    # The values of "paper" switch on rules and splits, so elsewhere they are the user's choice.
    is_paper = config["name"].endswith(":paper")
    variants = [variant for variant in variants_of(model) if variant != "paper" or is_paper]
    names = [config["name"], model, *(f"{model}:{variant}" for variant in variants)]
    return [load_config(name) for name in dict.fromkeys(names) if is_shipped(name)] + [{}]


@functools.cache
def _defaults() -> dict[str, Any]:
    return flatten(to_plain(default_fields("")))


def default_of(field: str) -> Any:
    """Returns the default value of a config field, given a dotted name such as "train.passes".

    A field without a default, such as a model's width, has the placeholder value `ABSENT`.
    """
    return _defaults().get(re.sub(r"^pretrain\.[^.]+\.", "train.", field), ABSENT)


def is_off(field: str, value: Any) -> bool:
    """Returns whether a config field has a value that disables its feature, such as a dropout of 0.

    A user may set such a value without being told that the field has no effect.
    """
    return value in _OFF and (value == default_of(field) or field.endswith("dropout"))
