"""The usual summary of a night. What a night does not define is None."""

import numpy as np

from sleepjax.core.labels import EPOCH_S, UNSCORED, Stage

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
    "event_epoch_share": (
        "Epochs with a respiratory event",
        "Share of scored epochs. It counts epochs, not events an hour",
    ),
}


def sleep_statistics(
    stages: np.ndarray | None, apnea: np.ndarray | None
) -> dict[str, float | None]:
    found = {} if stages is None else _of_stages(stages)
    if apnea is not None:
        known = apnea[apnea != UNSCORED]
        found["event_epoch_share"] = float(np.mean(known > 0)) if len(known) else None
    return found


def _of_stages(stages: np.ndarray) -> dict[str, float | None]:
    minutes = EPOCH_S / 60
    asleep, scored = np.flatnonzero(stages > Stage.W), int(np.sum(stages != UNSCORED))
    period = stages[asleep[0] : asleep[-1] + 1] if len(asleep) else stages[:0]

    def latency(stage: Stage) -> float | None:
        return minutes * int(np.argmax(period == stage)) if stage in period else None

    return {
        "recording_min": minutes * len(stages),
        "unscored_min": minutes * (len(stages) - scored),
        "total_sleep_min": minutes * len(asleep),
        "efficiency": len(asleep) / scored if scored else None,
        "sleep_latency_min": minutes * int(asleep[0]) if len(asleep) else None,
        "n3_latency_min": latency(Stage.N3),
        "rem_latency_min": latency(Stage.REM),
        "sleep_period_min": minutes * len(period) if len(asleep) else None,
        "waso_min": minutes * int(np.sum(period == Stage.W)) if len(asleep) else None,
        **{
            f"{stage.name.lower()}_share": float(np.mean(stages[asleep] == stage))
            if len(asleep)
            else None
            for stage in list(Stage)[1:]
        },
    }
