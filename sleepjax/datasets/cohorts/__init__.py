"""The cohorts that `data.name` can choose.

A cohort is a collection of nights, such as Sleep-EDF or a lab's own folder. To add one:

1. Write a function that takes the data settings and returns a `Night` for each recording. It only
   lists files: each night has a function that reads them later.
2. Wrap that function in a `Cohort` (see `datasets/cohort.py`), with any defaults and downloads.
3. Add the cohort to `COHORTS` below.

`slpdb.py` is a short example. `physionet.py` and `nsrr.py` contain the code that the cohorts from
PhysioNet and from the National Sleep Research Resource (NSRR) share.
"""

from sleepjax.core.registry import Registry
from sleepjax.datasets.cohorts import (
    arrays,
    dod,
    folder,
    isruc,
    mesa,
    shhs,
    simulated,
    sleep_edf,
    slpdb,
    ucddb,
)

_BUILT_IN = {
    "sleep_edf_20": sleep_edf.SLEEP_EDF_20,
    "sleep_edf_78": sleep_edf.SLEEP_EDF_78,
    "sleep_edf_197": sleep_edf.SLEEP_EDF_197,
    "shhs": shhs.SHHS,
    "isruc": isruc.ISRUC,
    "slpdb": slpdb.SLPDB,
    "mesa": mesa.MESA,
    "ucddb": ucddb.UCDDB,
    "dod_h": dod.DOD_H,
    "dod_o": dod.DOD_O,
    "folder": folder.FOLDER,
    "npz": arrays.NPZ,
    "npy": arrays.NPY,
    "simulated": simulated.SIMULATED,
}
COHORTS = Registry("cohort", _BUILT_IN, lambda cohort: cohort.find)
