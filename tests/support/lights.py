"""The time in bed of recordings whose stages do not matter to a test."""

import numpy as np

from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, Stage
from sleepjax.evaluation.lights import time_in_bed


def in_bed(recording, off, on):
    """Returns lights off and lights on for a person who sleeps throughout the recording."""
    asleep = np.full(int(recording.duration_s // EPOCH_S), Stage.N2)
    return time_in_bed(recording, off, on, Hypnogram(recording.name, asleep))
