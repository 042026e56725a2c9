"""The Sleep Heart Health Study, visit 1."""

from sleepjax.datasets.cohort import Cohort
from sleepjax.datasets.cohorts import nsrr

_SECOND_EEG = ("EEG(sec)", "EEG (sec)", "EEG sec", "EEG2", "EEG 2")

SHHS = Cohort(
    lambda data: nsrr.find_nights(data.source, "shhs", r"shhs1-\d+"),
    credit="Sleep Heart Health Study, from the National Sleep Research Resource",
    trim_wake_min=30,
    # A file may hold both flow sensors; the newer is the one that was in use.
    prefer=("NEW AIR", "new A/F"),
    labels={"EEG": "C4-A1", "AUX": "Thermistor"} | dict.fromkeys(_SECOND_EEG, "C3-A2"),
)
