"""Corrects the scaling by the spectrum for a recording's mix of stages.

That scaling moves a recording's mean spectrum towards that of whole nights. In a nap of N3 and REM
it therefore raises the fast activity, and REM is taken for wake. The predicted stages tell how much
of the difference comes from the mix, and the recording is scored again with that part restored.
"""

import collections
from collections.abc import Callable

import numpy as np

from sleepjax.runtime.predict import Outputs, Reader
from sleepjax.signal import spectrum
from sleepjax.signal.live import SCALE_EPOCHS
from sleepjax.signal.preprocess import Epochs
from sleepjax.signal.quality import UNUSABLE, Flag

MOST_PASSES = 3
LEAST_CHANGE_DB = 0.5  # A smaller change of every gain is not worth another pass.
# The mix is that of the epochs whose spectra the scaling has averaged.
_NOT_IN_SCALE = UNUSABLE | Flag.ARTEFACT | Flag.MARKED_BAD


def predict_with_own_mix(
    predict: Callable[[Reader], Outputs], epochs: Epochs
) -> tuple[Outputs, Reader]:
    """Returns the outputs after the correction, and a reader of the epochs that gave them.

    Args:
        predict: Returns the probabilities of the five stages, under the key `stage`, for the
            epochs that a reader returns.
        epochs: A whole recording, scaled by its spectrum.
    """
    read: Reader = epochs.signals.__getitem__
    clean = (epochs.flags & _NOT_IN_SCALE) == 0
    outputs, gains = predict(read), np.ones(len(spectrum.HERTZ))
    for _ in range(MOST_PASSES - 1 if clean.any() else 0):
        earlier, gains = gains, spectrum.gains_for_mix(outputs["stage"][clean].mean(axis=0))
        if np.abs(20 * np.log10(gains / earlier)).max() < LEAST_CHANGE_DB:
            break
        read = _equalising(epochs.signals, gains)
        outputs = predict(read)
    return outputs, read


def _equalising(signals: np.ndarray, gains: np.ndarray) -> Reader:
    """Returns a reader that filters a few epochs at a time, to avoid a copy of the recording."""
    return lambda numbers: spectrum.equalised(signals[numbers], gains)


class LiveMix:
    """The stages that have been predicted so far, for as many epochs as the live scale covers."""

    def __init__(self) -> None:
        self._stages: collections.deque[np.ndarray] = collections.deque(maxlen=SCALE_EPOCHS)

    def add(self, probabilities: np.ndarray, flags: int) -> None:
        if not flags & _NOT_IN_SCALE:
            self._stages.append(probabilities)

    def corrected(self, window: np.ndarray) -> np.ndarray:
        """Returns the epochs of a window with their scaling corrected for the mix so far."""
        if not self._stages:
            return window
        return spectrum.equalised(window, spectrum.gains_for_mix(np.mean(self._stages, axis=0)))
