"""Lists the settings in which a run differs from a paper's config, if they can affect a score."""

import dataclasses
import inspect
import re
from typing import Any

from sleepjax.config.choices import is_off
from sleepjax.config.fields import ABSENT, differences, to_plain
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core.settings import Settings
from sleepjax.datasets.dataset import DatasetInfo
from sleepjax.datasets.selection import plan_of
from sleepjax.experiment import resuming
from sleepjax.experiment.checks.unused_fields import FieldEffects
from sleepjax.models import MODELS
from sleepjax.signal.labels import role_of_name, sites_of

NOT_USED = "not used"
# `paper_of` accounts for the first two, and the others only affect the speed.
_OTHERS = re.compile(r"data\.(name|skip_unreadable)|deterministic|model\.attention_block")
_IGNORED = (resuming.LABELS, resuming.PLACES, resuming.RECORDING, _OTHERS)


def differing_settings(
    paper: Settings, run: Settings, info: DatasetInfo
) -> dict[str, tuple[Any, Any]]:
    """Returns the paper's value and the run's value of each config field in which they differ.

    A field that has an effect in only one config has the value `NOT_USED` in the other. A phase
    that only one config runs shows in `phases`, without its fields.

    Args:
        paper: The paper's settings. They are applied to the run's cohort, which `info` describes.
        run: The settings of the run.
        info: The description of the run's dataset.
    """
    data = run.data.each[0]
    paper_data = dataclasses.replace(paper.data, name=data.name)
    sides = (
        dataclasses.replace(paper, data=paper_data),
        dataclasses.replace(run, data=data),
    )
    phases = set(sides[0].phases_to_run()) & set(sides[1].phases_to_run())
    fields = [_effective_fields(side, phases) for side in sides]
    changed = differences(*fields)
    if _read_the_same_channels(*sides, info):
        changed = {k: v for k, v in changed.items() if k not in ("data.channels", "data.prefer")}
    if paper.cv.seed < 0 and run.cv.seed < 0:
        changed.pop("cv.seed", None)  # It follows `seed`, which is listed.

    effects = [FieldEffects(ParsedConfig(*side)) for side in zip(sides, fields, strict=True)]
    found = {}
    for field, values in changed.items():
        if any(pattern.fullmatch(field) for pattern in _IGNORED):
            continue
        there, here = (
            NOT_USED if value == ABSENT or why_unused(field, ABSENT) else value
            for value, why_unused in zip(values, effects, strict=True)
        )
        if not all(value == NOT_USED or is_off(field, value) for value in (there, here)):
            found[field] = there, here
    return found


def _effective_fields(settings: Settings, phases: set[str]) -> dict[str, Any]:
    """Returns settings as a plain config, in which equal behaviour is written in the same way.

    Of the pretraining phases, it contains only those that `phases` names.
    """
    fields = dataclasses.asdict(settings)
    data, cv, plan = fields["data"], fields["cv"], plan_of(settings.data, settings.signal)
    data["cohorts"] = {}
    data["trim_wake_min"] = -1 if plan.trim_wake_min is None else plan.trim_wake_min
    if data["apnea_classes"] == "auto":
        data["apnea_classes"] = "subtypes"
    if cv["seed"] < 0:
        cv["seed"] = settings.seed
    fields["phases"] = ",".join(settings.phases_to_run())
    fields["pretrain"] = {name: each for name, each in fields["pretrain"].items() if name in phases}
    # A stored run lacks the sizes that were added later, and is built with their defaults.
    arguments = inspect.signature(MODELS[settings.model.name]).parameters.values()
    defaults = {each.name: each.default for each in arguments if each.default is not each.empty}
    fields["model"] = defaults | settings.model.fields()
    return to_plain(fields)


def _read_the_same_channels(paper: Settings, run: Settings, info: DatasetInfo) -> bool:
    """Returns whether the paper's config would read the channels that a run has read.

    For example, "eeg" and "Fpz-Cz" are the same channel in Sleep-EDF.
    """
    there, here = (plan_of(each.data, each.signal) for each in (paper, run))
    if not len(there.channels) == len(here.channels) == len(info.inputs):
        return False

    def is_same(asked_there: str, asked_here: str, derivation: str) -> bool:
        preferred_there, preferred_here = (
            [name for name in plan.prefer if role_of_name(name) == asked]
            for plan, asked in ((there, asked_there), (here, asked_here))
        )
        if (asked_there, preferred_there) == (asked_here, preferred_here):
            return True
        sites = sites_of([*preferred_there, asked_there][0])
        return bool(sites) and sites == sites_of(derivation)

    return all(map(is_same, there.channels, here.channels, (i.derivation for i in info.inputs)))
