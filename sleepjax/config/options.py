"""Finds the parts that a config selects, such as its loss, and the config fields of their options.

A user's `ConfigDict` contains only the options that were set. The defaults are added when it is
parsed, so the defaults of one part never reach another part that is selected later.
"""

import copy
import dataclasses
import difflib
from collections.abc import Iterator, Mapping
from typing import Any

from sleepjax.core.errors import listing
from sleepjax.core.registry import KINDS, REQUIRED, Registry, names_in, registry_of


@dataclasses.dataclass(frozen=True)
class Selection:
    """The parts of one kind that one section of a config selects.

    Attributes:
        kind: The kind of part, such as "loss".
        prefix: The dotted name of the section, such as "train" or "pretrain.simulated".
        section: The fields of the section, as a dictionary that is part of the whole config.
        names: The name of each selected part, with the dotted name of the field that selects it.
    """

    kind: str
    prefix: str
    section: dict[str, Any]
    names: dict[str, str]

    @property
    def registry(self) -> Registry[Any]:
        return registry_of(self.kind)

    @property
    def group(self) -> str:
        """The dotted name of the group that contains the options."""
        return self.prefix if self.kind == "model" else f"{self.prefix}.{self.kind}_options"

    @property
    def values(self) -> dict[str, Any]:
        """The fields of that group, as a dictionary that is part of the whole config."""
        if self.kind == "model":
            return self.section
        return self.section.setdefault(f"{self.kind}_options", {})

    def options_of(self, name: str) -> dict[str, Any]:
        """Returns the options of a part, each with its default or with `REQUIRED`."""
        keywords = self.registry.keywords(name).items()
        return {k: v for k, v in keywords if v is not REQUIRED or k not in self.section}

    @property
    def options(self) -> dict[str, Any]:
        """The options of the selected parts, each with its default or with `REQUIRED`."""
        return {key: value for name in self.names for key, value in self.options_of(name).items()}

    @property
    def defaults(self) -> dict[str, Any]:
        """The defaults of the options, except where two selected parts have different ones."""
        each = [self.options_of(name) for name in self.names]
        return {
            key: value
            for key, value in self.options.items()
            if value is not REQUIRED and all(other.get(key, value) == value for other in each)
        }

    def why_unused(self, option: str) -> str:
        """Returns why an option has no effect, or "" if a selected part has it."""
        if option in self.options:
            return ""
        if not (names := [name for name in self.names if name in self.registry]):
            return f"{self.prefix}.{KINDS[self.kind].fields[0]} names no {self.kind}"
        reason = f'the {self.kind} "{listing(names)}" has no such option'
        if option in self.section:
            return f"{reason}. Set {self.prefix}.{option}"
        if any(option in self.registry.parameters(name) for name in names):
            return (
                f"{reason}. To make that parameter one, put it after a * in the signature, and "
                "give it a number, a text or a tuple as its default"
            )
        if near := difflib.get_close_matches(option, self.options, 1):
            return f'{reason}, but it has "{near[0]}"'
        return f"{reason}, only {listing(self.options)}" if self.options else reason


def selections(config: Mapping[str, Any]) -> Iterator[Selection]:
    """Yields what each section of a plain config selects, for every kind of part."""
    phases = {f"pretrain.{name}": phase for name, phase in config.get("pretrain", {}).items()}
    for kind, about in KINDS.items():
        sections = {about.section: config.get(about.section, {})}
        if kind == "cohort":
            yield from _cohort_selections(sections["data"])
            continue
        if about.section == "train":
            sections |= phases
        for prefix, section in sections.items():
            names: dict[str, str] = {}
            for field in about.fields:
                text = str(section.get(field, ""))
                listed = names_in(text) if kind == "augmentation" else [text]
                names |= dict.fromkeys(listed, f"{prefix}.{field}")
            yield Selection(kind, prefix, section, names)


def _cohort_selections(data: dict[str, Any]) -> Iterator[Selection]:
    """Yields the cohorts of a `data` section. Its own options apply to every cohort."""
    cohorts = {k: v for k, v in data.get("cohorts", {}).items() if isinstance(v, dict)}
    listed = names_in(data.get("name", ""))
    if cohorts and len(listed) < 2:  # The sections then replace `data.name`.
        listed = []
    names = {name: "data.name" for name in listed if name not in cohorts}
    for label, fields in cohorts.items():
        own = {fields.get("name", label): f"data.cohorts.{label}.name"}
        names |= own
        yield Selection("cohort", f"data.cohorts.{label}", data | fields, own)
    yield Selection("cohort", "data", data, names)


def selection_of(config: Mapping[str, Any], field: str) -> Selection | None:
    """Returns the selection that a field such as "train.loss_options.gamma" is an option of."""
    group = field.rpartition(".")[0]
    if not group.endswith("_options"):
        return None
    return next((each for each in selections(config) if each.group == group), None)


def with_option_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """Returns a plain config in which the options of every selected part have a value.

    The options of a part that is not registered in this process stay as they are.
    """
    config = copy.deepcopy(config)
    for selection in _of_whole_sections(config):
        for key, default in selection.defaults.items():
            selection.values.setdefault(key, _as_json(default))
    return config


def without_option_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """Returns a plain config without the entries of `KIND_options` that equal their defaults."""
    config = copy.deepcopy(config)
    for selection in _of_whole_sections(config):
        for key, default in selection.defaults.items():
            if selection.kind != "model" and selection.values.get(key) == _as_json(default):
                selection.values.pop(key, None)
    return config


def _of_whole_sections(config: Mapping[str, Any]) -> list[Selection]:
    """Returns all selections but those under `data.cohorts`, which list only what differs."""
    return [each for each in selections(config) if not each.prefix.startswith("data.cohorts.")]


def _as_json(value: Any) -> Any:
    return [_as_json(item) for item in value] if isinstance(value, tuple) else value
