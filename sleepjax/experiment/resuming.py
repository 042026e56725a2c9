"""Which fields of a config may change while a run continues."""

import re
from typing import Any, NamedTuple

from sleepjax.config.fields import ABSENT, differences

Plain = dict[str, Any]
Changes = dict[str, tuple[Any, Any]]  # By field, the stored value and the one asked for.

LABELS = re.compile(r"name|paper\..*")
# The run's record guards the labels and signals that these lead to.
PLACES = re.compile(r"data\.(cohorts\.[^.]+\.)?(source|mirror|ids|epoch_seconds|strict)")
ADJUSTABLE = re.compile(r"(train|pretrain\..*)\.accumulate|deterministic")
# These change no result, so a run always takes the values that it is given now.
CHECKPOINTING = re.compile(r"(train|pretrain\..*)\.checkpoint_(minutes|steps)")


class Comparison(NamedTuple):
    free: Changes  # These may change while a run goes on.
    refused: Changes


def compare(stored: Plain, asked: Plain) -> Comparison:
    """Sorts the fields in which two configs differ by whether a run can continue with them."""
    found = Comparison({}, {})
    for key, change in differences(stored, asked).items():
        # A model may have gained an option. Its network is then compared by what it computes.
        is_new_option = key.startswith("model.") and change[0] == ABSENT
        is_free = any(each.fullmatch(key) for each in (LABELS, PLACES, ADJUSTABLE, CHECKPOINTING))
        (found.free if is_free or is_new_option else found.refused)[key] = change
    return found


def in_words(changes: Changes) -> list[str]:
    return [f"{key} was {was}, is {now}" for key, (was, now) in changes.items()]
