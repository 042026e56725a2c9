"""Finds the weights of a published system in a PyTorch checkpoint, wherever they were saved."""

import collections
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError, check_choice, listing, reading_as
from sleepjax.inference.published import SYSTEMS, fftcn
from sleepjax.io.inert_pickle import Call, TooLarge
from sleepjax.io.torch_state import TorchFile, check_limits, entries_of, is_tensor

# `DataParallel` and `torch.compile` add these parts to the names of the module that they wrap.
_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod)\.")
_WEIGHT_NORM = {"parametrizations.weight.original0": "weight_g"}
_WEIGHT_NORM |= {"parametrizations.weight.original1": "weight_v"}
_LONGEST_NAME = 500


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The weights of one network, and the settings that were saved with them.

    Attributes:
        system: The name of the system, as a key of `SYSTEMS`.
        tensors: The weights as float32, by the authors' names.
        settings: The integers and flags anywhere in the file, such as a script's arguments or a
            module's attributes, by name. A name that has several values is left out.
    """

    system: str
    tensors: dict[str, np.ndarray]
    settings: dict[str, int]


def read_checkpoint(file: Path, key: str = "") -> Checkpoint:
    """Reads the state dict or the whole module of a published system from a `torch.save` file.

    Args:
        file: The checkpoint.
        key: The place of the weights in the file, as the dictionary keys that lead there, joined by
            dots. It is needed only if the file contains several different sets of weights.
    """
    with reading_as(file, "a PyTorch checkpoint"):
        try:
            found = _candidates(file)
        except TooLarge as error:
            raise SleepjaxError(
                f"{file} is too large: {error}.\nSave only the model's state_dict() to a new file."
            ) from error
    if key:
        check_choice(f"For {file}, --key", key, found)
    first, *others = [found[key]] if key else found.values()
    if not all(_are_equal(first.tensors, other.tensors) for other in others):
        raise SleepjaxError(
            f"{file} contains {len(found)} state dicts that differ: {listing(found)}.\n"
            "Choose one with --key."
        )
    with np.errstate(over="ignore"):
        tensors = {name: _as_weights(file, name, each) for name, each in first.tensors.items()}
    return dataclasses.replace(first, tensors=tensors)


def _candidates(file: Path) -> dict[str, Checkpoint]:
    """Returns every set of weights of a known system in a file, by its place. There must be one."""
    check_limits(size=file.stat().st_size)
    content = TorchFile(file.read_bytes())
    states, settings = _search(content.saved)
    found = {}
    for place, state in states.items():
        for system, module in SYSTEMS.items():
            for prefix, weights in _by_prefix(state, module.FIRST_LAYER).items():
                key = f"{place}.{prefix}".strip(".") or "."
                found[key] = Checkpoint(system, content.tensors(weights), settings)
    if not found:
        raise _nothing_found(file, [name for state in states.values() for name in state])
    return found


def _by_prefix(state: dict[str, Any], first_layer: str) -> dict[str, dict[str, Any]]:
    """Returns the tensors of each network in a state dict that has this layer, by their prefix.

    The prefix is "" for a bare network. If the network is an attribute of another module, as in
    PyTorch Lightning, the prefix is like "model.", and is removed from the tensors' names.
    """
    ends = [name for name in state if f".{name}".endswith(f".{first_layer}")]
    return {
        prefix: {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        for prefix in (name.removesuffix(first_layer) for name in ends)
    }


def _search(saved: Any) -> tuple[dict[str, dict[str, Any]], dict[str, int]]:
    """Returns every state dict in a saved object by its place, and the unambiguous settings."""
    states, values = {}, collections.defaultdict(set)
    pending, seen, named = collections.deque([("", saved, False)]), set(), 0
    while pending:
        place, value, in_module = pending.popleft()
        if id(value) in seen:
            continue
        seen.add(id(value))
        entries, is_module = entries_of(value), "_modules" in entries_of(value)
        if not in_module:
            tensors = _module_tensors(value) if is_module else _own_tensors(value)
            if state := _with_plain_names(tensors):
                states[place or "."] = state
                named += len(state)
                check_limits(tensors=named)
        elements = [*value.elements, *value.arguments] if isinstance(value, Call) else value
        children = enumerate(elements) if isinstance(elements, list | tuple) else ()
        for name, child in (*entries.items(), *children):
            if isinstance(child, int) and isinstance(name, str) and abs(child) < 2**31:
                values[name].add(child)
            elif isinstance(child, dict | list | tuple | Call) and not is_tensor(child):
                step = name if isinstance(name, str | int) else "?"
                inner = f"{place}.{step}" if place else str(step)
                pending.append((inner[:_LONGEST_NAME], child, in_module or is_module))
    return states, {name: min(each) for name, each in values.items() if len(each) == 1}


def _own_tensors(value: Any, prefix: str = "") -> Iterator[tuple[str, Call]]:
    """Yields the tensors in a saved dictionary, with their names."""
    for name, entry in entries_of(value).items():
        if isinstance(name, str) and is_tensor(entry):
            yield prefix + name, entry


def _module_tensors(module: Any) -> Iterator[tuple[str, Call]]:
    """Yields the tensors of a saved `torch.nn.Module`, with the names of its `state_dict()`."""
    pending = [("", module)]
    # The list grows during the loop. A module that contains itself soon exceeds the limit.
    for prefix, each in pending:
        check_limits(tensors=len(pending))
        attributes = entries_of(each)
        yield from _own_tensors(attributes.get("_parameters"), prefix)
        yield from _own_tensors(attributes.get("_buffers"), prefix)
        for name, child in entries_of(attributes.get("_modules")).items():
            pending.append((f"{prefix}{name}."[:_LONGEST_NAME], child))


def _with_plain_names(tensors: Iterator[tuple[str, Call]]) -> dict[str, Call]:
    """Returns the tensors by the names that the authors' unwrapped network gives them."""
    renamed: dict[str, Call] = {}
    for stored, tensor in tensors:
        name = _WRAPPERS.sub("", stored)
        for new, old in _WEIGHT_NORM.items():
            name = name.replace(new, old)
        if name in renamed:
            raise ValueError(f"it has two tensors for {name!r}")
        renamed[name] = tensor
        check_limits(tensors=len(renamed))
    return renamed


def _nothing_found(file: Path, names: list[str]) -> SleepjaxError:
    """Returns the error for a file whose tensors, with these names, are of no known system."""
    if any(name.endswith(fftcn.BRANCH_LAYER) for name in names):
        return SleepjaxError(
            f"{file} contains only one branch of FFTCN, from its pretraining.\n"
            "Convert the network.pth or best_network.pth that models/merge/trainer.py wrote."
        )
    expected = listing([f"{each.FIRST_LAYER} ({each.TITLE})" for each in SYSTEMS.values()])
    contents = f"Its tensors are {listing(names, 3)}" if names else "It contains no tensors"
    return SleepjaxError(
        f"{file} does not contain the weights of a system that can be converted. {contents}.\n"
        f"Name a checkpoint of the authors' code, which has one of: {expected}."
    )


def _are_equal(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> bool:
    return first.keys() == second.keys() and all(
        np.array_equal(first[name], second[name], equal_nan=True) for name in first
    )


def _as_weights(file: Path, name: str, tensor: np.ndarray) -> np.ndarray:
    """Returns a tensor as float32, or raises an error unless all its values are finite and real."""
    if np.iscomplexobj(tensor) or not np.isfinite(weights := tensor.astype(np.float32)).all():
        raise SleepjaxError(
            f"In {file}, {listing([name])} has values that are not finite real numbers. Training "
            "has probably diverged. Convert an earlier checkpoint."
        )
    return weights
