"""The usual summary of a night. What a night does not define is None."""

import numpy as np

from sleepjax.core.labels import EPOCH_S, UNSCORED, Stage

_MINUTES = EPOCH_S / 60
# For each statistic: its name in a report, and its definition.
DEFINITIONS = {
    "recording_min": ("Recording", "From the first epoch to the last, gaps included"),
    "unscored_min": ("Unscored", "Gaps, and flat or missing epochs"),
    "total_sleep_min": ("Total sleep time", "Time in N1, N2, N3 and REM"),
    "efficiency": ("Sleep efficiency", "Total sleep time over scored time"),
    "sleep_latency_min": ("Sleep latency", "From the start of the recording to the first sleep"),
    "n3_latency_min": ("N3 latency", "From the first sleep to the first N3"),
    "rem_latency_min": ("REM latency", "From the first sleep to the first REM"),
    "sleep_period_min": ("Sleep period", "From the first sleep to the end of the last"),
    "waso_min": ("Wake after sleep onset", "Wake within the sleep period"),
    "n1_share": ("N1", "Share of total sleep time"),
    "n2_share": ("N2", "Share of total sleep time"),
    "n3_share": ("N3", "Share of total sleep time"),
    "rem_share": ("REM", "Share of total sleep time"),
    "time_in_bed_min": ("Time in bed", "From lights off to lights on"),
    "in_bed_sleep_min": ("Sleep in bed", "Total sleep time between lights off and on"),
    "in_bed_efficiency": ("Efficiency in bed", "Sleep in bed over the scored time in bed"),
    "in_bed_sleep_latency_min": ("Latency in bed", "From lights off to the first sleep"),
    "in_bed_rem_latency_min": ("REM latency in bed", "From that sleep to the first REM"),
    "in_bed_waso_min": ("Wake in bed", "Wake from that sleep to lights on"),
    "artefact_min": ("Artefact", "Noise, hum or drift. These epochs count, but set no latency"),
    "artefact_share": ("Artefact", "Share of the recording"),
    "event_epoch_share": (
        "Epochs with a respiratory event",
        "Share of scored epochs. It counts epochs, not events an hour",
    ),
}


def sleep_statistics(
    stages: np.ndarray | None, apnea: np.ndarray | None, artefacts: np.ndarray | bool = False
) -> dict[str, float | None]:
    found = {} if stages is None else _of_stages(stages, artefacts)
    if apnea is not None:
        known = apnea[apnea != UNSCORED]
        found["event_epoch_share"] = float(np.mean(known > 0)) if len(known) else None
    return found


def in_bed_statistics(
    stages: np.ndarray, artefacts: np.ndarray, onsets_s: np.ndarray, span_s: tuple[float, float]
) -> dict[str, float | None]:
    """An epoch is in bed if its middle is."""
    inside = (span_s[0] <= onsets_s + EPOCH_S / 2) & (onsets_s + EPOCH_S / 2 < span_s[1])
    stages = stages[inside]
    found = _of_stages(stages, artefacts[inside])
    latency_min, wake_min = found["sleep_latency_min"], None
    if latency_min is not None:
        wake_min = _MINUTES * int(np.sum(stages[round(latency_min / _MINUTES) :] == Stage.W))
    return {
        "time_in_bed_min": found["recording_min"],
        "in_bed_sleep_min": found["total_sleep_min"],
        "in_bed_efficiency": found["efficiency"],
        "in_bed_sleep_latency_min": latency_min,
        "in_bed_rem_latency_min": found["rem_latency_min"],
        "in_bed_waso_min": wake_min,
    }


def _of_stages(stages: np.ndarray, artefacts: np.ndarray | bool) -> dict[str, float | None]:
    counts = np.bincount(stages[stages != UNSCORED], minlength=len(Stage)).tolist()
    scored, asleep = sum(counts), sum(counts[1:])
    trusted = np.where(artefacts, UNSCORED, stages)
    sleep = np.flatnonzero(trusted > Stage.W)
    period = slice(sleep[0], sleep[-1] + 1) if len(sleep) else slice(0)

    def latency(stage: Stage) -> float | None:
        found = np.flatnonzero(trusted[period] == stage)
        return _MINUTES * int(found[0]) if len(found) else None

    shares = {
        f"{stage.name.lower()}_share": counts[stage] / asleep if asleep else None
        for stage in list(Stage)[1:]
    }
    return {
        "recording_min": _MINUTES * len(stages),
        "unscored_min": _MINUTES * (len(stages) - scored),
        "total_sleep_min": _MINUTES * asleep,
        "efficiency": asleep / scored if scored else None,
        "sleep_latency_min": _MINUTES * int(sleep[0]) if len(sleep) else None,
        "n3_latency_min": latency(Stage.N3),
        "rem_latency_min": latency(Stage.REM),
        "sleep_period_min": _MINUTES * len(stages[period]) if len(sleep) else None,
        "waso_min": _MINUTES * int(np.sum(stages[period] == Stage.W)) if len(sleep) else None,
        **shares,
    }
