"""Loads the samples of a chosen channel in µV, either as they were recorded or repaired."""

import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.recording import Channel, Recording, microvolts_per
from sleepjax.signal import dropouts, quality
from sleepjax.signal.channels import Pick
from sleepjax.signal.damage import examination

_VOLTAGES = ("eeg", "eog", "ecg")


def examine_pick(
    recording: Recording, pick: Pick, unit: str, count: int, offset_s: float = 0
) -> tuple[examination.Examined, bool]:
    """Loads, flags and repairs `count` epochs of a channel. Also returns whether they are in µV."""
    rate_hz, first = pick.channel.rate_hz, round(offset_s * pick.channel.rate_hz)
    parts, in_microvolts, outages = _load_parts(recording, pick, unit)
    parts = [part[first:] for part in parts]
    if not len(parts[0]):
        raise SleepjaxError(
            f"{recording.name}: {pick.label} has less than one sample an epoch. "
            "Name another channel."
        )
    shown = "µV" if in_microvolts else pick.channel.unit or "a.u."
    found = examination.examine(parts, outages - first, rate_hz, count, pick.role, shown)
    return found, in_microvolts


def load_pick(recording: Recording, pick: Pick, unit: str) -> tuple[np.ndarray, bool]:
    """Returns a channel without any repairs, and whether it is in µV."""
    parts, in_microvolts, _ = _load_parts(recording, pick, unit)
    with np.errstate(all="ignore"):
        return parts[0] - parts[1] if pick.reference else parts[0], in_microvolts


def in_own_unit(recording: Recording, pick: Pick, unit: str = "") -> tuple[np.ndarray, str]:
    """A channel as it was recorded, and its unit."""
    samples, in_microvolts = load_pick(recording, pick, unit)
    return samples, "µV" if in_microvolts else pick.channel.unit or "a.u."


def _load_parts(
    recording: Recording, pick: Pick, unit: str
) -> tuple[list[np.ndarray], bool, np.ndarray]:
    """Returns the samples of a channel and of any reference, whether they are in µV, and outages.

    Lost packets become NaN. An outage is a run of zeros that is long enough to count as flat.
    The samples may be the user's own array: days of signal leave no room for a needless copy.
    """
    is_voltage = pick.role in (*_VOLTAGES, None)
    factors = [microvolts_per(unit or c.unit) if is_voltage else None for c in pick.channels]
    outages = [np.zeros((0, 2), int)]

    def load(channel: Channel, factor: float | None) -> np.ndarray:
        samples = recording.samples(channel)
        if channel is pick.channel and pick.hides_a_flat_electrode:
            samples = quality.without_flat_epochs(samples, channel.rate_hz)
        if pick.role in _VOLTAGES and len(runs := dropouts.zero_runs(samples)):
            is_long = runs[:, 1] - runs[:, 0] >= EPOCH_S / 2 * channel.rate_hz
            outages.append(runs[is_long])
            samples = np.where(dropouts.inside(runs[~is_long], len(samples)), np.nan, samples)
        return samples if factor in (None, 1) else samples * factor

    with np.errstate(all="ignore"):
        parts = [load(*each) for each in zip(pick.channels, factors, strict=True)]
    return parts, all(factors), np.concatenate(outages)
