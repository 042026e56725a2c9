"""Converts a user's `ConfigDict` into typed settings, once, at the entry of a public function."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from ml_collections import ConfigDict

from sleepjax.config.choices import Choices, choices_in
from sleepjax.config.fields import Plain, flatten, to_plain
from sleepjax.config.loading import with_defaults
from sleepjax.config.options import with_option_defaults
from sleepjax.core.errors import SleepjaxError
from sleepjax.core.settings import Settings

# Takes a field and another value that it could have. Returns why the two values give the same
# result, or "" if the field has an effect.
WhyUnused = Callable[[str, Any], str]
_MOST_SHOWN = 6


@dataclasses.dataclass(frozen=True)
class ParsedConfig:
    """A validated config, both as typed settings and as plain dictionaries.

    Attributes:
        settings: The config as dataclasses, which the code for loading, training and testing reads.
        fields: The config as nested dictionaries, with defaults for the fields that were missing.
            This form is used to store, compare and report the config, and to find fields that have
            no effect.
        choices: The config fields that the user has set.
    """

    settings: Settings
    fields: Plain
    choices: Choices = dataclasses.field(default_factory=Choices)

    @classmethod
    def of(cls, config: ConfigDict | Plain) -> "ParsedConfig":
        """Fills in a config's missing fields and validates it. No field counts as set by a user."""
        fields = with_option_defaults(with_defaults(to_plain(config)))
        return cls(Settings.of(fields), fields)

    @functools.cached_property
    def values(self) -> dict[str, Any]:
        """Returns the value of every field by its dotted name, such as "train.passes"."""
        return flatten(self.fields)

    def unused_fields(
        self, explain: Callable[["ParsedConfig"], WhyUnused], choices: Choices | None = None
    ) -> dict[str, str]:
        """Returns each config field that the user has set but that has no effect, with the reason.

        A field from the user's config file is not reported if it has an effect in that file, and
        loses the effect only because another field was overridden, such as on the command line.

        Args:
            explain: Takes a config, and returns a function that tells why a field has no effect.
            choices: The fields to check. By default, all that the user has set.
        """
        choices, why_unused = choices or self.choices, explain(self)
        chosen = {field: old for field, old in choices.replaced.items() if field in self.values}
        reasons = {field: why for field, old in chosen.items() if (why := why_unused(field, old))}
        if reasons and choices.file and (in_file := flatten(choices.file)) != self.values:
            with contextlib.suppress(SleepjaxError):  # The file alone may be incomplete.
                why_unused = explain(ParsedConfig.of(choices.file))
                for field in [name for name in reasons if in_file.get(name) == self.values[name]]:
                    # Adding a cohort must not silently drop the dataset that the file names.
                    if field != "data.name" and not why_unused(field, chosen[field]):
                        del reasons[field]
        return reasons

    def reject_unused(self, reasons: Mapping[str, str]) -> None:
        """Raises an error that lists these unused fields with their reasons, if there are any."""
        if not reasons:
            return
        lines = [f"{key}={self.values[key]} has no effect: {why}." for key, why in reasons.items()]
        if len(lines) > _MOST_SHOWN:
            lines[_MOST_SHOWN:] = [f"{len(lines) - _MOST_SHOWN} more fields have no effect."]
        these = "this setting" if len(reasons) == 1 else "these settings"
        raise SleepjaxError("\n".join([*lines, f"Remove {these}, or change what is named above."]))


def parse_config(config: ConfigDict) -> ParsedConfig:
    """Validates a user's config, and returns its typed settings and the fields that were set."""
    return dataclasses.replace(ParsedConfig.of(config), choices=choices_in(config))
