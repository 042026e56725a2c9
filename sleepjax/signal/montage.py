"""Every channel that shows sleep, for a model that reads any number of them."""

import re

from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.recording import Channel, Recording
from sleepjax.signal.channels import Pick, role_of, sites_of

_LEAST_RATE_HZ = 50
_CHIN = re.compile(
    r"(emg[ _:-]*)?(chin|submental|mental|menton|kinn)\w*([ _:-]*\w*)?|emg ?\d?(-emg ?\d)?"
)
_NOT_A_SIGNAL = re.compile(r"imp|off|qual|ohm")


def _is_chin(channel: Channel) -> bool:
    label = channel.label.casefold().strip()
    return bool(_CHIN.fullmatch(label)) and not _NOT_A_SIGNAL.search(
        label + channel.unit.casefold()
    )


def sleep_channels(recording: Recording) -> list[Pick]:
    """EEG first, then EOG and chin EMG. A bare electrode is set against the opposite mastoid."""
    fast = [channel for channel in recording.channels if channel.rate_hz >= _LEAST_RATE_HZ]
    heads = [channel for role in ("eeg", "eog") for channel in fast if role_of(channel) == role]
    sites = {channel: sites_of(channel.label) for channel in fast}
    mastoids = {sites[c][0]: c for c in fast if sites[c] in (("m1",), ("m2",))}
    referenced = {sites[channel][0] for channel in heads if len(sites[channel]) == 2}
    picks = []
    for channel in heads:
        if len(sites[channel]) != 1:
            picks.append(Pick(channel))
        elif (site := sites[channel][0]) not in referenced:
            mastoid = mastoids.get("m2" if site[-1] in "13579" else "m1")
            fits = mastoid and mastoid.rate_hz == channel.rate_hz
            picks.append(Pick(channel, mastoid if fits else None))
    if not picks:
        holds = listing([channel.label for channel in recording.channels], most=100)
        raise SleepjaxError(
            f"{recording.name} has no EEG or EOG channel of {_LEAST_RATE_HZ} Hz or more. It holds: "
            f"{holds}.\nName one with --channels, or use a model trained on these signals."
        )
    return picks + [Pick(channel) for channel in fast if _is_chin(channel)]
