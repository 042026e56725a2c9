"""The arguments of `python -m sleepjax.main` that train one fold on a few nights."""

from pathlib import Path
from typing import Any

CONFIGS = Path(__file__).parents[2] / "configs"


def one_fold(variant: str, nights: str, fields: dict[str, Any]) -> list[str]:
    """Trains KAleep-Net on half of the nights in a folder, or else on one simulated night."""
    simulated = {"data.name": "simulated", "data.simulation.subjects": 2}
    data = {"data.name": "folder", "data.source": nights} if nights else simulated
    fields = data | {"cv.folds": 2, "cv.val_fraction": 0} | fields
    flags = [f"--config.{key}={value}" for key, value in fields.items()]
    return [f"--config={CONFIGS / 'kaleep.py'}{variant}", "--folds=0", *flags]
