"""Finds the nights of the Haaglanden Medisch Centrum (HMC) sleep staging database."""

from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Extent, Night, paired
from sleepjax.datasets.cohorts.physionet import PhysioNet

_PROJECT = PhysioNet(
    "hmc-sleep-staging", r"SN\d{3}(_sleepscoring)?\.edf", in_open_bucket=True, version="1.1"
)


def _find(data: DataSettings) -> list[Night]:
    return [
        paired(file.stem, file.stem, file, file.with_stem(f"{file.stem}_sleepscoring"))
        for file in _PROJECT.files(data)
        if "_" not in file.name
    ]


HMC = Cohort(
    _find,
    credit="HMC sleep staging database (Alvarez-Estevez and Rijsman, 2022), from PhysioNet",
    downloads=_PROJECT.downloads,
    extent=Extent(nights=151, subjects=151, epochs=137_000, gigabytes=16),
)
