"""The parts of a run's computation, and the test of whether two records of a part agree."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Numbers = dict[str, list[float]]
# Relative tolerances. Rounding can flip a ReLU or a max-pool, which moves a gradient by percents.
_TOLERANCES = {"constants": 2e-5, "outputs": 2e-5, "gradients": 2e-2}
_NEGLIGIBLE_GRADIENT = 1e-4  # As a share of the largest. A gradient that is truly zero is noise.
NOT_FINITE = 1e38  # Stands for such a constant.
_COMMON_CONSTANTS = (0.0, 1.0, 2.0, 0.5, NOT_FINITE)


@dataclasses.dataclass(frozen=True)
class Part:
    """One part of what a run computes, such as its network or its learning-rate schedule.

    Attributes:
        structure: A digest of what must be exactly equal, such as the operations of a program.
        constants: Numbers that must be equal up to rounding, such as those written in a program.
        numbers: The results of a program for a seeded batch, which decide if it was rewritten.
            They are empty until they are measured, and None for a part that has none.
        software: The versions that the structure depends on. If a part has no numbers, its
            structure is compared only between equal versions.
        measure: Computes `numbers`. A stored part does not have it.
    """

    structure: str = ""
    constants: list[float] = dataclasses.field(default_factory=list)
    numbers: Numbers | None = None
    software: str = ""
    measure: Callable[[], Numbers] | None = dataclasses.field(default=None, compare=False)

    def to_json(self) -> dict[str, Any]:
        names = ("structure", "constants", "numbers", "software")
        return {name: getattr(self, name) for name in names}

    def measured(self) -> Numbers:
        """Returns `numbers`, and computes them first if necessary. That compiles a program."""
        return self.numbers or (self.measure() if self.measure else {})


Parts = Mapping[str, Part]  # By a name that an error message can show, such as "the network".


def changed_parts(stored: Parts, now: Parts) -> list[str]:
    """Returns the names of the parts that both records have, and that compute something else."""
    return [name for name in now if name in stored and not _agree(stored[name], now[name])]


def _agree(stored: Part, now: Part) -> bool:
    if stored.structure == now.structure:
        return _are_close(stored.constants, now.constants, "constants")
    if now.numbers is None:
        return stored.software != now.software
    if stored.software == now.software and _is_visibly_edited(stored, now):
        return False
    if not stored.numbers:
        return False
    numbers = now.measured()
    return all(_are_close(old, numbers.get(kind, []), kind) for kind, old in stored.numbers.items())


def _are_close(old: list[float], new: list[float], kind: str) -> bool:
    floor = _NEGLIGIBLE_GRADIENT * max(old, default=0) if kind == "gradients" else 0
    return len(old) == len(new) and np.allclose(new, old, rtol=_TOLERANCES[kind], atol=floor)


def _is_visibly_edited(stored: Part, now: Part) -> bool:
    """Finds edits that a small batch may not show, such as a new threshold or a tiny term.

    These are the same operations with other shapes or options, and an added or removed constant.
    """
    if stored.structure.partition(":")[0] == now.structure.partition(":")[0]:
        return True

    def has_another(ours: list[float], theirs: list[float]) -> bool:
        known = np.unique(np.abs([*theirs, *_COMMON_CONSTANTS]))
        alike = np.isclose(np.unique(np.abs(ours))[:, None], known, _TOLERANCES["constants"], 0)
        return not alike.any(axis=1).all()

    # If each has a constant that the other lacks, x / 4 may have become x * 0.25.
    old, new = stored.constants, now.constants
    return has_another(old, new) != has_another(new, old)
