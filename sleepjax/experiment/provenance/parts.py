"""Defines the fingerprint of one part of a run, and decides whether two fingerprints agree."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Numbers = dict[str, list[float]]
# Relative tolerances. Rounding can flip a ReLU or a max-pool, which moves a gradient by percents.
_TOLERANCES = {"constants": 2e-5, "outputs": 2e-5, "gradients": 2e-2}
_NEGLIGIBLE_GRADIENT = 1e-4  # Relative to the largest gradient. Smaller ones are rounding noise.
NOT_FINITE = 1e38  # Stored in place of an infinite or NaN constant.
_COMMON_CONSTANTS = (0.0, 1.0, 2.0, 0.5, NOT_FINITE)


@dataclasses.dataclass(frozen=True)
class Part:
    """A summary of one component of a training run, such as its network, loss or data.

    A run stores these summaries ("fingerprints") when it begins. Before the run is resumed, they
    are computed again and compared, to detect a change that would affect the results.

    Attributes:
        structure: A hash of what must be exactly equal, such as the operations of a JAX function.
        constants: Numbers that must be equal up to rounding, such as the literals in the function.
        numbers: The function's results for a fixed batch, which are compared if `structure` has
            changed. They are empty until computed, and None if there is no function to run.
        software: The software versions that `structure` depends on. If `numbers` is None,
            `structure` is compared only between equal versions.
        measure: Computes `numbers`. It is None for a summary that was read from a file.
        is_strict: Whether `numbers` covers too few cases to excuse a change of `structure`, as for
            a loss that depends on the step. They are then compared only after a change of software.
    """

    structure: str = ""
    constants: list[float] = dataclasses.field(default_factory=list)
    numbers: Numbers | None = None
    software: str = ""
    measure: Callable[[], Numbers] | None = dataclasses.field(default=None, compare=False)
    is_strict: bool = False

    def to_json(self) -> dict[str, Any]:
        names = ("structure", "constants", "numbers", "software")
        return {name: getattr(self, name) for name in names}

    def measured(self) -> Numbers:
        """Returns the results on a fixed batch of the function that this object summarises.

        The function is run unless its results are stored. The result is {} if it cannot be run.
        """
        return self.numbers or (self.measure() if self.measure else {})


Parts = Mapping[str, Part]  # By a name that an error message can show, such as "the network".


def changed_parts(stored: Parts, now: Parts) -> list[str]:
    """Returns the names of the components of a run, such as "the network", that have changed.

    `stored` has a summary of each component from when the run began, and `now` has the current
    summaries. A component that is missing from either dictionary is ignored.
    """
    return [name for name in now if name in stored and not _agree(stored[name], now[name])]


def _agree(stored: Part, now: Part) -> bool:
    """Returns whether a component of a run, such as its network, is unchanged up to rounding.

    `stored` and `now` are the earlier and the current summary of that component.
    """
    if stored.structure == now.structure:
        return _are_close(stored.constants, now.constants, "constants")
    if now.numbers is None:
        return stored.software != now.software
    if stored.software == now.software and (now.is_strict or _is_visibly_edited(stored, now)):
        return False
    if not stored.numbers:
        return False
    numbers = now.measured()
    return all(_are_close(old, numbers.get(kind, []), kind) for kind, old in stored.numbers.items())


def _are_close(old: list[float], new: list[float], kind: str) -> bool:
    """Returns whether two lists of numbers are equal within a tolerance that depends on `kind`.

    `kind` is "constants", "outputs" or "gradients". Gradients have the widest tolerance.
    """
    floor = _NEGLIGIBLE_GRADIENT * max(old, default=0) if kind == "gradients" else 0
    return len(old) == len(new) and np.allclose(new, old, rtol=_TOLERANCES[kind], atol=floor)


def _is_visibly_edited(stored: Part, now: Part) -> bool:
    """Returns whether a JAX function was clearly edited, judging by its traced operations alone.

    `stored` and `now` summarise two versions of the function, whose operations are known to differ.
    An edit is clear if the same operations have other shapes or options, or if a constant was only
    added or only removed. This finds edits that the results for a small batch could miss, such as a
    new threshold or a tiny extra term.
    """
    if stored.structure.partition(":")[0] == now.structure.partition(":")[0]:
        return True

    def has_extra(values: list[float], others: list[float]) -> bool:
        known = np.unique(np.abs([*others, *_COMMON_CONSTANTS]))
        alike = np.isclose(np.unique(np.abs(values))[:, None], known, _TOLERANCES["constants"], 0)
        return not alike.any(axis=1).all()

    # If each has a constant that the other lacks, x / 4 may have become x * 0.25.
    old, new = stored.constants, now.constants
    return has_extra(old, new) != has_extra(new, old)
