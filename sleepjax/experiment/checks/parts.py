"""Checks the parts that a config selects by name, such as its loss and its optimiser."""

from collections.abc import Iterator

from sleepjax.config.options import Selection, selections
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core.errors import SleepjaxError
from sleepjax.core.settings import phase_prefix


def _parts_in_use(parsed: ParsedConfig) -> Iterator[tuple[Selection, str]]:
    """Yields the name of each part that a run uses, with the selection that contains it."""
    phases = set(map(phase_prefix, parsed.settings.phases_to_run()))
    for selection in selections(parsed.fields):
        if not selection.prefix.startswith("pretrain.") or selection.prefix in phases:
            yield from ((selection, name) for name in selection.names)


def check_parts(parsed: ParsedConfig) -> None:
    """Raises an error if a config names a part that is not registered in this process."""
    for selection, name in _parts_in_use(parsed):
        selection.registry.check(name, selection.names[name])
    for name, phase in parsed.settings.phases_to_run().items():
        if phase.plateau_on == "last":
            raise SleepjaxError(
                f'{phase_prefix(name)}.plateau_on is "last". Name a metric or "loss".'
            )


def custom_code(parsed: ParsedConfig) -> str:
    """Returns a phrase that names one of the user's own parts in a run, or "" if it has none."""
    for selection, name in _parts_in_use(parsed):
        if selection.registry.is_custom(name):
            return f'the {selection.kind} "{name}"'
    return ""
