"""What sleepjax reads from one file."""

import collections
import contextlib
from typing import Any

from sleepjax.core.errors import SleepjaxError, collect_warnings, warn
from sleepjax.core.files import PathLike
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import STAGES, stage_names
from sleepjax.core.recording import Recording
from sleepjax.io.recordings import existing_file, is_recording, read_recording
from sleepjax.io.scoring import read_hypnogram
from sleepjax.signal.channels import ROLES, find_channel, microvolts_per, role_of


def inspect_file(
    path: PathLike, *, stage_column: str = "", stage_codes: str = ""
) -> dict[str, Any]:
    """What is read from a recording or a scoring file, as `sleepjax inspect --json` prints it.

    It takes the arguments of `read_hypnogram`.

    Example:
        >>> sleepjax.inspect_file(recording)["roles"]["eeg"]
        'EEG Fpz-Cz'
    """
    file = existing_file(path)
    found: dict[str, Any] = {"file": str(file), "channels": [], "roles": {}, "gaps": []}
    found |= {"counts": dict.fromkeys((*STAGES, "unscored"), 0), "stages": [], "events": {}}
    with collect_warnings() as warnings:
        if file.suffix.lower() != ".hea":
            options = {"stage_column": stage_column, "stage_codes": stage_codes}
            found |= _of_scoring(read_hypnogram(file, **options))
        if is_recording(file):
            found |= _of_recording(read_recording(file))
    return found | {"warnings": warnings}


def _of_scoring(hypnogram: Hypnogram) -> dict[str, Any]:
    return {
        "duration_s": hypnogram.duration_s,
        "start": hypnogram.start and str(hypnogram.start),
        "first_onset_s": hypnogram.offset_s,
        "counts": hypnogram.counts,
        "stages": stage_names(hypnogram.stages),
        "events": dict(collections.Counter(event.name for event in hypnogram.events).most_common()),
    }


def _of_recording(recording: Recording) -> dict[str, Any]:
    channels = [
        {"label": c.label, "rate_hz": c.rate_hz, "unit": c.unit, "role": role_of(c)}
        for c in recording.channels
    ]
    roles = {}
    for role in (role for role in ROLES if any(channel["role"] == role for channel in channels)):
        with contextlib.suppress(SleepjaxError):
            pick = find_channel(recording, role)
            roles[role] = pick.label
            unit = pick.channel.unit
            if role in ("eeg", "eog") and microvolts_per(unit) is None:
                warn(f'{pick.label} has the unit "{unit}", so amplitude rules are skipped.')
        if role not in roles:
            warn(f'Several channels fit "{role}" equally. Name one with --channels.')
    for label, count in collections.Counter(c.label for c in recording.channels).items():
        if count > 1:
            warn(f'{count} channels have the label "{label}". The second is "{label}#2".')
    return {
        "channels": channels,
        "roles": roles,
        "duration_s": recording.duration_s,
        "start": recording.start and str(recording.start),
        "gaps": [list(gap) for gap in recording.gaps],
    }
