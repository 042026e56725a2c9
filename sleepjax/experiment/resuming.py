"""Whether a config is that of a stored run, although sleepjax may have changed in between.

A shipped config may be improved after a run has begun. The command that began the run then gives
other values, but only in fields that the command itself does not set.
"""

import copy
import functools
import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from sleepjax.config.fields import ABSENT, differences, flatten, to_plain
from sleepjax.config.loading import is_shipped, load_config

Plain = dict[str, Any]
Changes = dict[str, tuple[Any, Any]]  # By field, the stored value and the one asked for.

LABELS = re.compile(r"name|paper\..*")
# The fingerprint guards the labels that these lead to.
PLACES = re.compile(r"data\.(cohorts\.[^.]+\.)?(source|mirror|ids|epoch_seconds)")
ADJUSTABLE = re.compile(r"(train|pretrain\..*)\.accumulate|deterministic")
# These change no result, so a run always takes the values that it is given now.
CHECKPOINTING = re.compile(r"(train|pretrain\..*)\.checkpoint_(minutes|steps)")


class Comparison(NamedTuple):
    free: Changes  # These may change while a run goes on.
    shipped: Changes  # The shipped config has changed in these.
    refused: Changes


def own_fields(config: Plain) -> list[str] | None:
    """The fields in which a config departs from the shipped one. None if it has no such."""
    if not is_shipped(config["name"]):
        return None
    return sorted(differences(to_plain(load_config(config["name"])), config))


@functools.cache
def _format_1_configs() -> dict[str, Plain]:
    """The first release recorded no `own_fields`, so its shipped configs are kept.

    Each is flat, and a variant holds only what it changes.
    """
    return json.loads(Path(__file__).with_name("format_1_configs.json").read_bytes())


def own_fields_of_first_release(stored: Plain) -> list[str] | None:
    configs, name = _format_1_configs(), stored["name"]
    if name not in configs:
        return None
    then, fields = configs[name.partition(":")[0]] | configs[name], flatten(stored)
    return sorted(key for key, value in then.items() if fields.get(key) != value)


def compare(stored: Plain, set_then: Collection[str] | None, asked: Plain) -> Comparison:
    """`set_then` are the stored run's `own_fields`."""
    found = Comparison({}, {}, {})
    changes = differences(stored, asked)
    set_now = own_fields(asked) if changes and stored["name"] == asked["name"] else None
    for key, change in changes.items():
        free = LABELS.fullmatch(key) or PLACES.fullmatch(key) or ADJUSTABLE.fullmatch(key)
        if CHECKPOINTING.fullmatch(key):
            found.free[key] = change
        elif set_then is not None and set_now is not None and key not in (*set_then, *set_now):
            found.shipped[key] = change
        elif free:
            found.free[key] = change
        else:
            found.refused[key] = change
    return found


def with_changes(stored: Plain, changes: Changes) -> Plain:
    changed = copy.deepcopy(stored)
    for key, (was, now) in changes.items():
        if ABSENT not in (was, now):
            *groups, leaf = key.split(".")
            functools.reduce(dict.__getitem__, groups, changed)[leaf] = now
    return changed


def in_words(changes: Changes) -> list[str]:
    return [f"{key} was {was}, is {now}" for key, (was, now) in changes.items()]
