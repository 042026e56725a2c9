"""The classes that models predict, and the epoch that they are predicted for."""

import enum
from collections.abc import Sequence

import numpy as np

EPOCH_S = 30
UNSCORED = -1


class Stage(enum.IntEnum):
    W = 0
    N1 = 1
    N2 = 2
    N3 = 3
    REM = 4


class Breathing(enum.IntEnum):
    NORMAL = 0
    HYPOPNEA = 1
    OBSTRUCTIVE = 2
    CENTRAL = 3
    APNEA = 4  # Its type was not scored.


STAGES = tuple(stage.name for stage in Stage)
STAGE_SETS = {
    5: STAGES,
    4: ("W", "Light", "Deep", "REM"),
    3: ("W", "NREM", "REM"),
    2: ("W", "Sleep"),
}
# For each set, the class of each of the five stages.
_CLASS_OF = {5: (0, 1, 2, 3, 4), 4: (0, 1, 1, 2, 3), 3: (0, 1, 1, 1, 2), 2: (0, 1, 1, 1, 1)}
APNEA_SUBTYPES = ("none", "hypopnea", "obstructive", "central")
APNEA_BINARY = ("none", "event")


def stage_names(stages: np.ndarray, classes: Sequence[str] = STAGES) -> list[str]:
    return [classes[stage] if stage != UNSCORED else "?" for stage in stages]


def stage_numbers(names: Sequence[str], classes: Sequence[str]) -> np.ndarray:
    """Reverses `stage_names`. A name that is not among the classes is unscored."""
    numbers = {name: number for number, name in enumerate(classes)}
    return np.array([numbers.get(name, UNSCORED) for name in names], np.int8)


def stage_counts(stages: np.ndarray, classes: Sequence[str] = STAGES) -> dict[str, int]:
    return {name: int(np.sum(stages == number)) for number, name in enumerate(classes)}


def merging(finer: int, coarser: int) -> np.ndarray:
    """The matrix [finer, coarser] that sums the probabilities of one set into another's."""
    matrix = np.zeros((finer, coarser), np.float32)
    matrix[_CLASS_OF[finer], _CLASS_OF[coarser]] = 1
    return matrix


def merged_stages(stages: np.ndarray, finer: int, coarser: int) -> np.ndarray:
    return np.append(merging(finer, coarser).argmax(axis=1), UNSCORED).astype(np.int8)[stages]


def apnea_labels(breathing: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
    """`Breathing` codes as indices into `classes`. An untyped apnea has no subtype."""
    if classes == APNEA_BINARY:
        return np.minimum(breathing, 1)
    return np.where(breathing == Breathing.APNEA, UNSCORED, breathing).astype(breathing.dtype)


def transition_labels(stages: np.ndarray) -> np.ndarray:
    """Whether the stage changes after each epoch of one recording."""
    following = np.append(stages[1:], np.int8(UNSCORED))
    # Across a gap the next scored epoch may be minutes away.
    known = (stages != UNSCORED) & (following != UNSCORED)
    return np.where(known, stages != following, UNSCORED).astype(np.int8)
