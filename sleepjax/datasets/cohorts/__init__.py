"""The cohorts that `data.name` can choose.

A cohort is a collection of nights, such as Sleep-EDF or a lab's own folder. A user adds one with
`register_cohort`. To add one to sleepjax:

1. Write a function that takes the data settings and returns a `Night` for each recording. It only
   lists files: each night has a function that reads them later.
2. Wrap that function in a `Cohort` (see `datasets/cohort.py`), with any defaults and downloads.
3. Add the cohort to `COHORTS` below.

`slpdb.py` is a short example. `physionet.py` contains the code that the cohorts from PhysioNet
share. A cohort of the National Sleep Research Resource (NSRR) is a row of the table in `nsrr.py`.
"""

from collections.abc import Callable
from typing import Any

from sleepjax.core.registry import Registry
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Night
from sleepjax.datasets.cohorts import (
    arrays,
    dod,
    folder,
    hmc,
    isruc,
    listed,
    nsrr,
    simulated,
    sleep_edf,
    slpdb,
    ucddb,
)

_BUILT_IN = {
    "sleep_edf_20": sleep_edf.SLEEP_EDF_20,
    "sleep_edf_78": sleep_edf.SLEEP_EDF_78,
    "sleep_edf_197": sleep_edf.SLEEP_EDF_197,
    **{name: nsrr.cohort(name) for name in nsrr.STUDIES},
    "isruc": isruc.ISRUC,
    "slpdb": slpdb.SLPDB,
    "hmc": hmc.HMC,
    "ucddb": ucddb.UCDDB,
    "dod_h": dod.DOD_H,
    "dod_o": dod.DOD_O,
    "folder": folder.FOLDER,
    "npz": arrays.NPZ,
    "npy": arrays.NPY,
    "simulated": simulated.SIMULATED,
}
COHORTS = Registry("cohort", _BUILT_IN, lambda cohort: cohort.find)


def register_cohort(name: str, function: Callable[..., Any]) -> None:
    """Registers a function that lists the nights of a cohort, as a value for `data.name`.

    The files are read and checked as those of `folder` are. On the command line, name the module
    that calls this function with `--import`.

    Args:
        name: The name of the cohort.
        function: Takes `data.source` as a string, and returns a dictionary for each night. The keys
            are "recording" and "hypnogram", which are paths, and "subject". A list of hypnograms
            has one for each scorer. The optional keys are "name", for the night, and "family", an
            id that keeps relatives in one fold. The function's keyword-only parameters become the
            config fields `data.cohort_options.NAME`.

    Example:
        >>> from pathlib import Path
        >>> def my_lab(source, *, pattern="*.edf"):
        ...     return [
        ...         {"recording": file, "hypnogram": file.with_suffix(".tsv"), "subject": file.stem}
        ...         for file in Path(source).glob(pattern)
        ...     ]
        >>> sleepjax.register_cohort("my_lab", my_lab)
        >>> cohort = {"data.name": "my_lab", "data.source": recording.parent}
        >>> sleepjax.load_dataset(sleepjax.load_config("kaleep", cohort)).summary["name"]
        'my_lab'
    """
    COHORTS.add(name, Cohort(function, reads=listed.FIELDS_READ))


def find_nights(data: DataSettings) -> list[Night]:
    """Lists the nights of the cohort that `data.name` names, with `data.cohort_options` applied."""
    find = COHORTS.bind(data.name, data)
    return listed.find_nights(find, data) if COHORTS.is_custom(data.name) else find(data)
