"""Sleep-EDF Expanded: the first 20 cassette subjects, all 78, or those and the telemetry nights."""

import functools
import re

from ml_collections import ConfigDict

from sleepjax.datasets.cohort import Cohort, Night, paired
from sleepjax.datasets.download import physionet_files


def _find(subjects: str, data: ConfigDict) -> list[Night]:
    names = re.compile(rf"({subjects})[12]\w\w-(PSG|Hypnogram)\.edf", re.I)
    files = physionet_files(data, "sleep-edfx", names.fullmatch)
    # SC4001E0-PSG goes with SC4001EC-Hypnogram: only the first six characters agree.
    scorings = {f.name[:6].upper(): f for f in files if "hypnogram" in f.name.lower()}
    recordings = {f.name[:6].upper(): f for f in files if "psg" in f.name.lower()}
    return [
        paired(
            night, night[:5], file, scorings.get(night, file.parent / f"{night}E?-Hypnogram.edf")
        )
        for night, file in sorted(recordings.items())
    ]


def _cohort(subjects: str) -> Cohort:
    credit = "Sleep-EDF Expanded (Kemp et al., 2000), from PhysioNet"
    return Cohort(functools.partial(_find, subjects), credit, trim_wake_min=30, prefer=("Fpz-Cz",))


SLEEP_EDF_20 = _cohort(r"SC4[01]\d")
SLEEP_EDF_78 = _cohort(r"SC4\d\d")
SLEEP_EDF_197 = _cohort(r"SC4\d\d|ST7\d\d")
