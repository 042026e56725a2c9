"""Trains the Nightjar that ships, and writes it into the package.

python docs/make_weights.py NIGHTS WORKDIR

NIGHTS is a folder with the two whole nights that docs/models.md lists, and their scoring. Do not
add recordings that have only some stages. The model would learn that in a recording with much N3,
all other epochs are wake.
"""

import sys

import sleepjax
from sleepjax.core.files import as_path
from sleepjax.inference.saved_model import PACKAGED, load_one, save_packaged

if __name__ == "__main__":
    nights, workdir = sys.argv[1:]
    fields = {"data.name": "folder", "data.source": nights, "cv.folds": 1, "cv.val_fraction": 0}
    sleepjax.tune_process()
    sleepjax.cross_validate(sleepjax.load_config("nightjar:small", fields), workdir)
    save_packaged(as_path(PACKAGED / "nightjar"), load_one(workdir))
