"""Scoring from Python."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError, check_choice, warn
from sleepjax.core.recording import Channel, Recording
from sleepjax.inference.lights import Moment, time_in_bed
from sleepjax.inference.panel import Models, Panel
from sleepjax.inference.scored import ScoredNight
from sleepjax.io.mne_files import from_raw
from sleepjax.io.recordings import read_recording
from sleepjax.signal.channels import microvolts_per


def _joined(channels: str | Sequence[str]) -> str:
    return channels if isinstance(channels, str) else ",".join(channels)


class Stager:
    """Scores recordings with one model or the mean of several, each with its own preprocessing.

    Args:
        model: A `model/` folder; a workdir, for the ensemble of its folds; "nightjar" or
            "robustsleepnet"; one of RobustSleepNet's published files; or a list of these. By
            default the two pretrained models together.

    Example:
        >>> stager = sleepjax.Stager("nightjar")
        >>> stager.score(recording).probabilities["stage"].shape
        (84, 5)
        >>> len(stager.embed(recording))
        84
    """

    def __init__(self, model: Models = None) -> None:
        self._panel = Panel(model)
        self._ensemble = self._panel.members[0]

    def __repr__(self) -> str:
        return f"<Stager: {' and '.join(self._panel.names)}>"

    def score(
        self,
        recording: Any,
        *,
        channels: str | Sequence[str] = "",
        rate_hz: float | None = None,
        unit: str = "",
        lights_off: Moment | None = None,
        lights_on: Moment | None = None,
    ) -> ScoredNight:
        """Scores every 30 s of a recording.

        Args:
            recording: A path, the result of `read_recording`, an `mne.io.Raw`, or an array shaped
                [samples] or [channels, samples] with the model's inputs in order.
            channels: Roles, labels or derivations, one for each input. By default the model's own.
            rate_hz: An array's sampling rate.
            unit: "uV", "mV", "V" or "a.u.". An array needs it; for a file it overrides the header.
            lights_off: A clock time such as "23:10", or seconds from the start. By default the
                recording's own marker. With it, there are statistics for the time in bed.
            lights_on: Likewise.
        """
        opened = self._open(recording, rate_hz, unit)
        in_bed_s = time_in_bed(opened, lights_off, lights_on)
        return self._panel.score(opened, _joined(channels), unit, in_bed_s=in_bed_s)[0]

    def embed(
        self,
        recording: Any,
        *,
        channels: str | Sequence[str] = "",
        rate_hz: float | None = None,
        unit: str = "",
    ) -> np.ndarray:
        """The encoder's vector for every 30 s, as [epochs, features]; NaN where unscorable.

        It takes the arguments of `score`. The vectors come before any context and, for a
        workdir, from its first fold. Of several models, the first gives them.
        """
        opened = self._open(recording, rate_hz, unit)
        return self._ensemble.embed(
            opened, self._panel.channels_for(self._ensemble, _joined(channels)), unit
        )

    def _open(self, recording: Any, rate_hz: float | None, unit: str) -> Recording:
        if isinstance(recording, str | os.PathLike):
            recording = read_recording(recording)
        elif hasattr(recording, "info") and hasattr(recording, "get_data"):
            recording = from_raw(recording, "The Raw object")
        elif not isinstance(recording, Recording):
            return self._from_array(np.asarray(recording), rate_hz, unit)
        if rate_hz:
            warn(f"rate_hz is for an array. {recording.name} is read at its own rates.")
        return recording

    def _from_array(self, array: np.ndarray, rate_hz: float | None, unit: str) -> Recording:
        if not (rate_hz and rate_hz > 0 and unit):
            raise SleepjaxError(
                'An array needs its rate and its unit, as in rate_hz=100, unit="uV".'
            )
        if microvolts_per(unit) is None:
            check_choice("The unit", unit, ("uV", "mV", "V", "a.u."))
        inputs = [member.card.inputs for member in self._panel.members]
        labels = [given.derivation for given in max(inputs, key=len)]
        rows = np.atleast_2d(array)
        if not all(inputs):  # One model reads any number of channels.
            labels = labels or ["EEG"]
            labels += [f"EEG {number + 1}" for number in range(len(labels), min(rows.shape))]
        rows = rows.T if rows.ndim == 2 and rows.shape[1] == len(labels) else rows
        if rows.ndim != 2 or len(rows) != len(labels) or rows.dtype.kind not in "fiu":
            raise SleepjaxError(
                f"The array has the shape {array.shape}, but the model reads {', '.join(labels)}. "
                f"Give numbers shaped ({len(labels)}, samples)."
            )
        channels = (
            Channel(name, rate_hz, unit, row.copy) for name, row in zip(labels, rows, strict=True)
        )
        return Recording("The array", tuple(channels), ((0.0, rows.shape[1] / rate_hz),))
