"""The MIT-BIH Polysomnographic Database."""

import dataclasses
import re

from ml_collections import ConfigDict

from sleepjax.datasets.cohort import Cohort, Night, paired
from sleepjax.datasets.download import physionet_files


def _find(data: ConfigDict) -> list[Night]:
    files = physionet_files(data, "slpdb", re.compile(r"slp\d\d[abx]?\.(hea|dat|st)").fullmatch)
    # slp01a and slp01b are one man, and so are slp02a and slp02b.
    nights = (
        paired(f.stem, f.stem[:5], f, f.with_suffix(".st")) for f in files if f.suffix == ".hea"
    )
    return [
        dataclasses.replace(night, files=(*night.files, night.files[0].with_suffix(".dat")))
        for night in nights
    ]


SLPDB = Cohort(
    _find, credit="MIT-BIH Polysomnographic Database (Ichimaru and Moody, 1999), from PhysioNet"
)
