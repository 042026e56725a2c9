"""Corrects the scaling by the spectrum for a recording's mix of stages.

That scaling moves a recording's mean spectrum towards that of whole nights. In a nap of N3 and REM
it therefore raises the fast activity, and REM is taken for wake. The predicted stages tell how much
of the difference comes from the mix, and the recording is scored again with that part restored.
"""

from collections.abc import Callable

import numpy as np

from sleepjax.runtime.predict import Reader
from sleepjax.signal import spectrum
from sleepjax.signal.preprocess import Epochs
from sleepjax.signal.quality import Flag

Outputs = dict[str, np.ndarray]
MOST_PASSES = 3
LEAST_CHANGE_DB = 0.5  # A smaller change of every gain is not worth another pass.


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
    # The mix is that of the epochs whose spectra the scaling has averaged.
    clean = epochs.usable & ((epochs.flags & (Flag.ARTEFACT | Flag.MARKED_BAD)) == 0)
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
