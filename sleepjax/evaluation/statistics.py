"""Sleep statistics: the AASM's report, then others. What a night does not define is None."""

import itertools
from collections.abc import Sequence

import numpy as np

from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, UNSCORED, Stage

Statistics = dict[str, float | None]
_MINUTES = EPOCH_S / 60
_PERSISTENT_EPOCHS = 20
_ASLEEP = ("N1", "N2", "Light", "N3", "Deep", "NREM", "REM")

# For each statistic: its name in a report, and its definition.
AASM = {
    "aasm_trt_min": ("Total recording time (TRT)", "From lights out to lights on"),
    "aasm_tst_min": ("Total sleep time (TST)", "All sleep between lights out and on"),
    "aasm_sleep_latency_min": ("Sleep latency (SL)", "From lights out to the first sleep"),
    "aasm_rem_latency_min": ("REM latency", "From the first sleep to the first REM"),
    "aasm_waso_min": ("WASO", "Wake after sleep onset, until lights on"),
    "aasm_efficiency_percent": ("Sleep efficiency", "TST over TRT, unscored time included"),
    "aasm_w_min": ("W", "Between lights out and on"),
    **{
        f"aasm_{name.lower()}_{unit}": (name, meaning)
        for name in _ASLEEP
        for unit, meaning in (("min", "Between lights out and on"), ("percent", "Of TST"))
    },
    "aasm_unscored_min": ("Unscored", "Gaps, and flat or missing epochs, within TRT"),
    "awakenings": ("Awakenings", "Runs of wake between the first sleep and the last"),
    "persistent_sleep_latency_min": (
        "Latency to persistent sleep (LPS)",
        "From lights out to the first 10 minutes of unbroken sleep",
    ),
}
OTHERS = {
    "recording_min": ("Length of the file", "From the first epoch to the last, gaps included"),
    "unscored_min": ("Unscored in the file", "Gaps, and flat or missing epochs"),
    "total_sleep_min": ("Sleep in the file", "Whatever the lights"),
    "efficiency": ("Sleep over scored time", "In the file, whatever the lights"),
    "sleep_latency_min": ("File's start to sleep", "To the first sleep, whatever the lights"),
    "n3_latency_min": ("First sleep to N3", "Whatever the lights"),
    "rem_latency_min": ("First sleep to REM", "Whatever the lights"),
    "sleep_period_min": ("Sleep period time (SPT)", "From the first sleep to the end of the last"),
    "waso_min": ("Wake within SPT", "It leaves out the wake after the last sleep"),
    **{f"{name.lower()}_share": (f"{name} in the file", "Share of its sleep") for name in _ASLEEP},
    "artefact_min": ("Artefact", "Noise, hum or drift. These epochs count, but set no latency"),
    "artefact_share": ("Artefact", "Share of the recording"),
    "event_epoch_share": (
        "Epochs with a respiratory event",
        "Share of scored epochs. It counts epochs, not events an hour",
    ),
}
# Where the lights are known, these keys repeat the AASM's under earlier names.
_REPEATED = {
    "time_in_bed_min": "aasm_trt_min",
    "in_bed_sleep_min": "aasm_tst_min",
    "in_bed_sleep_latency_min": "aasm_sleep_latency_min",
    "in_bed_rem_latency_min": "aasm_rem_latency_min",
    "in_bed_waso_min": "aasm_waso_min",
}
OTHERS["in_bed_efficiency"] = ("Sleep over scored time in bed", "It leaves out unscored time")
KEYS = (*AASM, *OTHERS, *_REPEATED)


def night_statistics(
    hypnogram: Hypnogram, in_bed_s: tuple[float, float] | None = None
) -> Statistics:
    """Without lights, the whole hypnogram counts as the time in bed. Artefacts set no latency."""
    stages, classes, inside = hypnogram.stages, hypnogram.classes, in_bed(hypnogram, in_bed_s)
    trusted = np.where(hypnogram.artefacts, UNSCORED, stages)
    found = _aasm(stages[inside], trusted[inside], classes) | _of_file(stages, trusted, classes)
    if in_bed_s:
        found |= {key: found[same] for key, same in _REPEATED.items() if same in found}
        found["in_bed_efficiency"] = _of_file(stages[inside], trusted[inside], classes)[
            "efficiency"
        ]
    return found


def in_bed(hypnogram: Hypnogram, in_bed_s: tuple[float, float] | None) -> np.ndarray:
    """An epoch is in bed if its middle is."""
    off_s, on_s = in_bed_s or (-np.inf, np.inf)
    middles_s = hypnogram.onsets_s + EPOCH_S / 2
    return (off_s <= middles_s) & (middles_s < on_s)


def transitions(hypnogram: Hypnogram, in_bed_s: tuple[float, float] | None) -> dict[str, int]:
    """How often each class follows each, from one scored epoch in bed to the very next."""
    stages, classes = hypnogram.stages[in_bed(hypnogram, in_bed_s)], hypnogram.classes
    return {
        f"{before}_to_{after}": int(np.sum((stages[:-1] == i) & (stages[1:] == j)))
        for (i, before), (j, after) in itertools.product(enumerate(classes), repeat=2)
    }


def event_share(apnea: np.ndarray) -> Statistics:
    known = apnea[apnea != UNSCORED]
    return {"event_epoch_share": float(np.mean(known > 0)) if len(known) else None}


def _minutes_until(mask: np.ndarray) -> float | None:
    return _MINUTES * int(mask.argmax()) if mask.any() else None


def _sleep_period(trusted: np.ndarray) -> slice:
    sleep = np.flatnonzero(trusted > Stage.W)
    return slice(int(sleep[0]), int(sleep[-1]) + 1) if len(sleep) else slice(0, 0)


def _minutes_in(stages: np.ndarray, classes: Sequence[str]) -> dict[str, float]:
    return {name: _MINUTES * int(np.sum(stages == i)) for i, name in enumerate(classes)}


def _latency(trusted: np.ndarray, classes: Sequence[str], name: str) -> float | None:
    return _minutes_until(trusted[_sleep_period(trusted)] == classes.index(name))


def _aasm(stages: np.ndarray, trusted: np.ndarray, classes: Sequence[str]) -> Statistics:
    minutes, period = _minutes_in(stages, classes), _sleep_period(trusted)
    total_min, asleep_min = _MINUTES * len(stages), sum(minutes.values()) - minutes["W"]
    is_wake, sleeps = stages == Stage.W, period.stop > 0
    found: Statistics = {
        "aasm_trt_min": total_min,
        "aasm_tst_min": asleep_min,
        "aasm_sleep_latency_min": _minutes_until(trusted > Stage.W),
    }
    if "REM" in classes:
        found["aasm_rem_latency_min"] = _latency(trusted, classes, "REM")
    found["aasm_waso_min"] = _MINUTES * int(is_wake[period.start :].sum()) if sleeps else None
    found["aasm_efficiency_percent"] = 100 * asleep_min / total_min if total_min else None
    found["aasm_w_min"] = minutes["W"]
    for name in (name for name in classes if name in _ASLEEP):
        found[f"aasm_{name.lower()}_min"] = minutes[name]
        share = 100 * minutes[name] / asleep_min if asleep_min else None
        found[f"aasm_{name.lower()}_percent"] = share
    found["aasm_unscored_min"] = total_min - sum(minutes.values())
    # An unscored epoch does not cut one awakening into two.
    awake = is_wake[period][stages[period] != UNSCORED]
    found["awakenings"] = int(np.sum(awake[1:] & ~awake[:-1])) if sleeps else None
    slept = np.append(0, np.cumsum(trusted > Stage.W))
    unbroken = slept[_PERSISTENT_EPOCHS:] - slept[:-_PERSISTENT_EPOCHS] == _PERSISTENT_EPOCHS
    return found | {"persistent_sleep_latency_min": _minutes_until(unbroken)}


def _of_file(stages: np.ndarray, trusted: np.ndarray, classes: Sequence[str]) -> Statistics:
    minutes, period = _minutes_in(stages, classes), _sleep_period(trusted)
    scored_min, sleeps = sum(minutes.values()), period.stop > 0
    asleep_min = scored_min - minutes["W"]
    found: Statistics = {
        "recording_min": _MINUTES * len(stages),
        "unscored_min": _MINUTES * len(stages) - scored_min,
        "total_sleep_min": asleep_min,
        "efficiency": asleep_min / scored_min if scored_min else None,
        "sleep_latency_min": _minutes_until(trusted > Stage.W),
    }
    for key, name in (("n3", "N3"), ("n3", "Deep"), ("rem", "REM")):
        if name in classes:
            found[f"{key}_latency_min"] = _latency(trusted, classes, name)
    found["sleep_period_min"] = _MINUTES * len(stages[period]) if sleeps else None
    found["waso_min"] = _MINUTES * int(np.sum(stages[period] == Stage.W)) if sleeps else None
    for name in (name for name in classes if name in _ASLEEP):
        found[f"{name.lower()}_share"] = minutes[name] / asleep_min if asleep_min else None
    return found
