"""Judges and repairs the samples of one channel. Offline and live scoring both call `examine`."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sleepjax.core.errors import listing
from sleepjax.core.labels import EPOCH_S
from sleepjax.signal import dropouts, filters, quality
from sleepjax.signal.damage import epochwise, heartbeat, resolution, slow_signals, wrapping
from sleepjax.signal.quality import UNUSABLE, Flag

ROLES = ("eeg", "eog")
_LEAST_RATE_HZ = 4  # An epoch of a slower channel has too few samples to judge.
_MOST_GAP_EPOCHS = 2
_CHECK_CHANNEL = "Check the electrodes and the order of the channels, or name another channel."
_WIDEN_RANGE = "Export the recording with a wider physical range."
_NARROW_RANGE = "Export the recording with a narrower physical range, or as BDF."


@dataclasses.dataclass(frozen=True)
class Finding:
    """A fault of a channel.

    Attributes:
        kind: A name by which live scoring reports each fault only once.
        epochs: A mask of the epochs that have the fault.
        fault: What is wrong. It continues a sentence that begins with the channel's name.
        remedy: What was done if the fault was repaired, and otherwise what the user can do.
        is_repaired: If not, the epochs are left out.
    """

    kind: str
    epochs: np.ndarray
    fault: str
    remedy: str
    is_repaired: bool = False

    def describe(self, when: str) -> str:
        outcome = "" if self.is_repaired else " The channel is not used there."
        return f"{self.fault}, {when}.{outcome} {self.remedy}"

    def stretches(self, offset_s: float) -> str:
        """Returns the number and the times of the epochs, in words."""
        times = [
            " to ".join(elapsed(offset_s + EPOCH_S * number) for number in run)
            for run in epochwise.runs(self.epochs)
        ]
        return f"in {self.epochs.sum()} of {len(self.epochs)} epochs ({listing(times, most=3)})"


@dataclasses.dataclass(frozen=True)
class Examined:
    """The repaired samples, each epoch's flags, the samples that were bridged, and the faults."""

    samples: np.ndarray
    flags: np.ndarray
    bad: np.ndarray
    findings: list[Finding]


def elapsed(seconds: float) -> str:
    """Returns a time since the start of the recording as h:mm:ss."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def examine(
    parts: Sequence[np.ndarray],
    outages: np.ndarray,
    rate_hz: float,
    count: int,
    role: str | None,
    unit: str,
) -> Examined:
    """Flags the epochs of a channel, repairs its damage, and bridges what cannot be used.

    A channel without damage keeps its samples exactly. The arguments are never changed.

    Args:
        parts: The samples of the channel, and of its reference if that must be subtracted.
        outages: The runs of samples that the recorder lost, as [runs, (first, end)].
        rate_hz: The sampling rate.
        count: The number of epochs.
        role: Only an EEG or EOG is searched for damage.
        unit: Of the samples, for messages.
    """
    findings: list[Finding] = []
    is_searched = role in ROLES and rate_hz >= _LEAST_RATE_HZ and len(parts[0]) >= rate_hz * 15
    if is_searched:
        # Each channel of a derivation wraps on its own.
        parts = [_unwrapped(part, rate_hz, count, unit, findings) for part in parts]
    with np.errstate(all="ignore"):
        samples = parts[0] - parts[1] if len(parts) > 1 else parts[0]
    flags, bad = quality.assess(samples, rate_hz, count)
    if len(outages):
        bad |= dropouts.inside(outages.clip(0), len(bad))
    bridged = filters.bridged(samples, bad)

    def left(without: int) -> np.ndarray:
        rejected = [finding.epochs for finding in findings if not finding.is_repaired]
        return ~np.any([(flags & without) > 0, *rejected], axis=0)

    # Very coarse steps make an epoch look flat, so flat epochs are included here.
    if is_searched and left(Flag.MISSING).any():
        bridged = _refined(bridged, parts, rate_hz, left(Flag.MISSING), unit, findings)
    if is_searched and role and left(UNUSABLE).any():
        bridged = _without_other_signals(bridged, rate_hz, left(UNUSABLE), role, findings)

    if (rejected := ~left(0)).any():
        flags[rejected] |= np.uint8(Flag.IMPLAUSIBLE)
        for first, end in epochwise.runs(rejected):
            bad[epochwise.span(first, end, rate_hz)] = True
        bridged = filters.bridged(bridged, bad)
    # An epoch that is left out after all does not count as repaired.
    findings = [
        dataclasses.replace(each, epochs=each.epochs & ~rejected) if each.is_repaired else each
        for each in findings
    ]
    return Examined(bridged, flags, bad, [each for each in findings if each.epochs.any()])


def _unwrapped(
    samples: np.ndarray, rate_hz: float, count: int, unit: str, findings: list[Finding]
) -> np.ndarray:
    if not (found := wrapping.unwrap(samples, rate_hz, count)):
        return samples
    low, high = found.limits
    fault = (
        f"has samples that wrapped around at its physical range of {low:.3g} to {high:.3g} {unit}"
    )
    too_often = f"{fault}, too fast to be unwrapped"
    findings.append(Finding("wrapped", found.repaired, fault, "They were unwrapped.", True))
    findings.append(Finding("still wrapped", found.uncertain, too_often, _WIDEN_RANGE))
    return found.samples


def _refined(
    samples: np.ndarray,
    parts: Sequence[np.ndarray],
    rate_hz: float,
    among: np.ndarray,
    unit: str,
    findings: list[Finding],
) -> np.ndarray:
    if not (found := resolution.refine(samples, parts, rate_hz, among)):
        return samples
    fault = f"has a coarse resolution, with digital steps of {found.step:.3g} {unit}"
    remedy = f"The rounding noise was filtered out, but the scores are less sure. {_NARROW_RANGE}"
    too_coarse = f"{fault} that hide the signal"
    findings.append(Finding("coarse", found.repaired, fault, remedy, True))
    findings.append(Finding("too coarse", found.hopeless, too_coarse, _NARROW_RANGE))
    return found.samples


def _without_other_signals(
    samples: np.ndarray, rate_hz: float, among: np.ndarray, role: str, findings: list[Finding]
) -> np.ndarray:
    """Removes a heartbeat, and finds the stretches that are an ECG, a pulse wave or breathing."""
    unlike = f"does not look like an {role.upper()}, but like"
    slow = _closed(slow_signals.find(samples, rate_hz, among, role)) & among
    findings.append(Finding("slow", slow, f"{unlike} a pulse, breathing or drift", _CHECK_CHANNEL))
    # The steps of a coarse signal are sharp peaks too.
    coarse = [finding.epochs for finding in findings if finding.kind == "coarse"]
    among = among & ~np.any([slow, *coarse], axis=0)
    if rate_hz < heartbeat.LEAST_RATE_HZ or not among.any():
        return samples
    if not (found := heartbeat.remove(samples, rate_hz, among)):
        return samples
    ecg = found.only_ecg.copy()
    # Where most of a stretch is nothing but an ECG, the rest of it is an ECG with noise.
    for first, end in epochwise.runs(_closed(found.repaired | found.remaining)):
        ecg[first:end] |= found.only_ecg[first:end].mean() > 0.5
    ecg = _closed(ecg) & among
    peaks = "has sharp peaks, like a heartbeat, that cannot be removed"
    findings += [
        Finding("heartbeat", found.repaired, "contains a heartbeat", "It was subtracted.", True),
        Finding("ecg", ecg, f"{unlike} an ECG", _CHECK_CHANNEL),
        Finding("peaks", found.remaining & ~ecg, peaks, _CHECK_CHANNEL),
    ]
    return found.samples


def _closed(mask: np.ndarray) -> np.ndarray:
    """Fills the short gaps between stretches, in which movement has hidden the fault."""
    closed = mask.copy()
    for first, end in epochwise.runs(~mask):
        closed[first:end] = first > 0 and end < len(mask) and end - first <= _MOST_GAP_EPOCHS
    return closed
