"""The table of cohorts: the values of `data.name`."""

from sleepjax.datasets.cohorts import (
    arrays,
    folder,
    isruc,
    mesa,
    shhs,
    simulated,
    sleep_edf,
    slpdb,
    ucddb,
)

COHORTS = {
    "sleep_edf_20": sleep_edf.SLEEP_EDF_20,
    "sleep_edf_78": sleep_edf.SLEEP_EDF_78,
    "sleep_edf_197": sleep_edf.SLEEP_EDF_197,
    "shhs": shhs.SHHS,
    "isruc": isruc.ISRUC,
    "slpdb": slpdb.SLPDB,
    "mesa": mesa.MESA,
    "ucddb": ucddb.UCDDB,
    "folder": folder.FOLDER,
    "npz": arrays.NPZ,
    "npy": arrays.NPY,
    "simulated": simulated.SIMULATED,
}
