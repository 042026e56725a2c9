"""The classes that models predict, and the epoch that they are predicted for."""

import enum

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
APNEA_SUBTYPES = ("none", "hypopnea", "obstructive", "central")
APNEA_BINARY = ("none", "event")


def stage_names(stages: np.ndarray) -> list[str]:
    return [STAGES[stage] if stage != UNSCORED else "?" for stage in stages]


def stage_counts(stages: np.ndarray) -> dict[str, int]:
    return {stage.name: int(np.sum(stages == stage)) for stage in Stage}


def apnea_labels(breathing: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
    """`Breathing` codes as indices into `classes`. An untyped apnea has no subtype."""
    if classes == APNEA_BINARY:
        return np.minimum(breathing, 1)
    return np.where(breathing == Breathing.APNEA, UNSCORED, breathing).astype(breathing.dtype)


def transition_labels(stages: np.ndarray) -> np.ndarray:
    """Whether the stage changes after each epoch of one recording."""
    following = np.append(stages[1:], UNSCORED)
    # Across a gap the next scored epoch may be minutes away.
    known = (stages != UNSCORED) & (following != UNSCORED)
    return np.where(known, stages != following, UNSCORED).astype(np.int8)
