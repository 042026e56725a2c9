"""Decides which config fields may differ when a run is resumed."""

import re
from typing import Any, NamedTuple

from sleepjax.config.fields import ABSENT, Plain, differences

Changes = dict[str, tuple[Any, Any]]  # By field, the stored value and the one asked for.

# These only label the results.
LABELS = re.compile(r"name|paper\..*")
# These say where the data is and how it is read. The labels and signals are compared instead.
PLACES = re.compile(
    r"data\.(cohorts\.[^.]+\.)?(source|mirror|ids|epoch_seconds|strict|cohort_options\.\w+_visit)"
)
# These may be changed in the middle of a run, although they affect its numbers slightly.
ADJUSTABLE = re.compile(r"(train|pretrain\..*)\.accumulate|deterministic")
# These change no result, so a run always takes the values that it is given now.
RECORDING = re.compile(r"(train|pretrain\..*)\.(checkpoint_minutes|checkpoint_steps|log_steps)")


class Comparison(NamedTuple):
    """The fields in which a config differs from that of a stored run.

    Attributes:
        free: The differences with which the run can be resumed.
        refused: The differences that prevent it from being resumed.
    """

    free: Changes
    refused: Changes


def compare(stored: Plain, asked: Plain) -> Comparison:
    """Sorts the fields in which two configs differ by whether a run can be resumed with them."""
    found = Comparison({}, {})
    for key, change in differences(stored, asked).items():
        if key == "data.cohort_options.shhs_visit" and ABSENT in change:
            continue  # The `:paper` variants set it, but this cohort has no such option.
        # A model may have gained an option. Its network is then compared by what it computes.
        is_new_option = key.startswith("model.") and change[0] == ABSENT
        is_free = any(each.fullmatch(key) for each in (LABELS, PLACES, ADJUSTABLE, RECORDING))
        if key == "train.slow_random_branches":
            is_free = _skips_no_pretraining(stored)
        (found.free if is_free or is_new_option else found.refused)[key] = change
    return found


def _skips_no_pretraining(config: Plain) -> bool:
    """Returns whether a config runs all its pretraining phases, and adds no branch without one."""
    phases = {name.strip() for name in config["phases"].split(",")}
    has_all = bool(config["pretrain"]) and config["pretrain"].keys() <= phases
    return has_all and not config["signal"]["beat_intervals"]


def in_words(changes: Changes) -> list[str]:
    """Returns a phrase for each changed field, such as "seed was 1, is 2"."""
    return [f"{key} was {was}, is {now}" for key, (was, now) in changes.items()]
