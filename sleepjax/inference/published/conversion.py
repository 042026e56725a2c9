"""Turns a checkpoint of the authors' code into a saved model, or explains why it does not fit."""

import dataclasses
from pathlib import Path
from typing import Any

from sleepjax.config.fields import differences, flatten, settings_of
from sleepjax.config.loading import load_config
from sleepjax.core.errors import SleepjaxError, listing, plural, warn
from sleepjax.core.settings import Settings
from sleepjax.inference.card import UNKNOWN_SUBJECTS, Card, SavedModel, TrainingSet
from sleepjax.inference.custom_training import card_of, check_variables
from sleepjax.inference.published import SYSTEMS
from sleepjax.inference.published.checkpoints import Checkpoint
from sleepjax.inference.published.tensors import Mismatch, Tensors
from sleepjax.models.variables import Variables

# All three systems read 3,000 samples an epoch with their whole encoder, and nothing else.
_SHARED_FIELDS = {"model.keep_branches": "", "signal.rate_hz": 100, "signal.beat_intervals": False}
_EDITED = "The network differs from the released code in a way that no config field describes."


def convert_checkpoint(
    file: Path, checkpoint: Checkpoint, settings: Settings
) -> tuple[SavedModel, list[str]]:
    """Returns the model in a checkpoint, and notes on what the checkpoint does not determine.

    Args:
        file: The path of the checkpoint, for messages.
        checkpoint: The contents of that file.
        settings: The config, which must describe the checkpoint's network.
    """
    name, system = checkpoint.system, SYSTEMS[checkpoint.system]
    if settings.model.name != name:
        raise SleepjaxError(
            f"{file} is a checkpoint of {system.TITLE}, but the config is for "
            f"{settings.model.name}. Use --config={name}:paper."
        )
    unknown = TrainingSet("unknown", [], subjects_known=False)
    card = dataclasses.replace(card_of(settings, None), trained_on=(unknown,), simulated=False)
    tensors = Tensors(checkpoint.tensors)
    unused = tensors.discard(*system.ONLY_FOR_TRAINING)
    variables = _variables(file, checkpoint, tensors, card)
    check_variables(card, variables)
    _warn_of_other_input(card, card_of(settings_of(load_config(f"{name}:paper")), None))

    notes = [
        f"Channels: {listing([given.derivation for given in card.inputs])}. If you trained on "
        "others, set --config.data.channels."
    ]
    if hidden := [field for field in system.HIDDEN_FIELDS if field not in _stated(checkpoint)]:
        flags = _flags({f"model.{field}": card.model.fields()[field] for field in hidden})
        notes.append(f"The checkpoint does not confirm {flags}. Check this against your training.")
    if unused:
        notes.append(f"Left out, since only training uses them: {listing(unused, 2)}.")
    notes += [UNKNOWN_SUBJECTS, "Its probabilities are not calibrated."]
    return SavedModel(card, variables), notes


def _stated(checkpoint: Checkpoint) -> dict[str, int]:
    """Returns the fields of `config.model` that no shape reveals, but the checkpoint states."""
    return {
        field: checkpoint.settings[name]
        for field, names in SYSTEMS[checkpoint.system].HIDDEN_FIELDS.items()
        for name in names
        if name in checkpoint.settings
    }


def _variables(file: Path, checkpoint: Checkpoint, tensors: Tensors, card: Card) -> Variables:
    """Converts every tensor, or raises an error that lists the flags with which they would fit."""
    system = SYSTEMS[checkpoint.system]
    try:
        fields = system.model_fields(tensors, checkpoint.settings, card.model)
        first = tensors.shape(system.FIRST_LAYER)
        channels = first[1]
    except (ValueError, LookupError, ArithmeticError) as error:
        cause = error if isinstance(error, Mismatch) else "a tensor has an impossible shape"
        raise SleepjaxError(f"{file} cannot be converted: {cause}.\n{_EDITED}") from error
    needed = flatten({"model": fields | _stated(checkpoint)}) | _SHARED_FIELDS
    given = flatten({"model": card.model.fields(), "signal": dataclasses.asdict(card.signal)})
    changes = {key: value for key, value in needed.items() if _text(given.get(key)) != _text(value)}
    fix = f"Add {_flags(changes)}" if changes else _EDITED
    if not changes.keys() <= given.keys():  # The config is that of a run of an earlier release.
        fix = f"Use --config={checkpoint.system}:paper."

    try:
        variables = system.convert(tensors, card.model)
        tensors.check_all_taken()
    except Mismatch as error:
        raise SleepjaxError(f"{file} does not fit the config: {error}.\n{fix}") from error
    except ValueError:  # An impossible size, such as one kernel for two branches.
        if not changes:
            raise
    if changes:
        causes = [f"{key} is {given.get(key)}, not {value}" for key, value in changes.items()]
        raise SleepjaxError(
            f"The config contradicts {file} or the authors' code: {'; '.join(causes)}. A network "
            f"that was edited in this way cannot be converted.\n{fix}"
        )
    if channels != len(card.inputs):
        raise SleepjaxError(
            f"{file} does not fit the config: {system.FIRST_LAYER} is {first} in the checkpoint "
            f"and {(first[0], len(card.inputs), *first[2:])} in the network.\nSet "
            f"--config.data.channels to the {plural(channels, 'channel')} that it was trained on, "
            "in the same order and separated by commas."
        )
    return variables


def _warn_of_other_input(card: Card, authors: Card) -> None:
    """Warns if a model's preprocessing, or the order of its channels, is not the authors'."""
    changed = differences(*({"signal": dataclasses.asdict(c.signal)} for c in (authors, card)))
    changed.pop("signal.limit_uv", None)  # It selects epochs, and does not change their samples.
    theirs = {key: values[0] for key, values in changed.items()}
    ours, usual = ([given.derivation for given in c.inputs] for c in (card, authors))
    if ours != usual and sorted(ours) == sorted(usual):
        theirs["data.channels"] = tuple(usual)
    if theirs:
        warn(
            "The config prepares the signal differently from the authors' code. Unless you trained "
            f"it that way, convert it again with {_flags(theirs)}"
        )


def _flags(fields: dict[str, Any]) -> str:
    return " ".join(f"--config.{key}={_text(value)}" for key, value in fields.items())


def _text(value: Any) -> str:
    """Returns a config value as it is written on the command line."""
    if isinstance(value, tuple | list):
        return ",".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
