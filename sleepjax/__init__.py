"""Sleep staging in JAX. The names in `__all__` and in `sleepjax.layers` are the public API."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sleepjax.core.config import load_config
    from sleepjax.experiment.crossvalidation import cross_validate
    from sleepjax.inference.stager import Stager
    from sleepjax.io.recordings import read_recording
    from sleepjax.io.scoring import read_hypnogram

__version__ = "0.1.0"
__all__ = ["Stager", "cross_validate", "load_config", "read_hypnogram", "read_recording"]

# Imported on first use, so that reading a file does not wait for JAX.
_HOMES = {
    "Stager": "inference.stager",
    "cross_validate": "experiment.crossvalidation",
    "load_config": "core.config",
    "read_hypnogram": "io.scoring",
    "read_recording": "io.recordings",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sleepjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sleepjax.{_HOMES[name]}"), name)
