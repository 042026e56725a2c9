"""Sleep staging in JAX. Public are the names in `__all__` here, in `layers` and in `models`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sleepjax import layers as layers
    from sleepjax import models as models
    from sleepjax.core.config import load_config
    from sleepjax.core.defaults import base_config
    from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
    from sleepjax.datasets.loading import load_dataset
    from sleepjax.experiment.comparison import compare_runs
    from sleepjax.experiment.crossvalidation import cross_validate, prepare_run
    from sleepjax.experiment.explaining import explain_epoch
    from sleepjax.experiment.forecast import estimate_run
    from sleepjax.experiment.inspection import inspect_file
    from sleepjax.experiment.scoring import score_recordings
    from sleepjax.experiment.simulating import simulate_nights
    from sleepjax.experiment.sweeping import sweep
    from sleepjax.experiment.transfer import evaluate_model
    from sleepjax.inference.saved_model import load_model
    from sleepjax.inference.stager import Stager
    from sleepjax.io.recordings import read_recording
    from sleepjax.io.scoring import read_hypnogram
    from sleepjax.models import register_model
    from sleepjax.runtime.hosts import join_hosts
    from sleepjax.runtime.process import tune_process

__version__ = "0.2.0"
__all__ = [
    "SleepjaxError",
    "SleepjaxWarning",
    "Stager",
    "base_config",
    "compare_runs",
    "cross_validate",
    "estimate_run",
    "evaluate_model",
    "explain_epoch",
    "inspect_file",
    "join_hosts",
    "load_config",
    "load_dataset",
    "load_model",
    "prepare_run",
    "read_hypnogram",
    "read_recording",
    "register_model",
    "score_recordings",
    "simulate_nights",
    "sweep",
    "tune_process",
]

# Imported on first use, so that reading a file does not wait for JAX.
_PACKAGES = ("layers", "models")
_HOMES = {
    "SleepjaxError": "core.errors",
    "SleepjaxWarning": "core.errors",
    "Stager": "inference.stager",
    "base_config": "core.defaults",
    "compare_runs": "experiment.comparison",
    "cross_validate": "experiment.crossvalidation",
    "estimate_run": "experiment.forecast",
    "evaluate_model": "experiment.transfer",
    "explain_epoch": "experiment.explaining",
    "inspect_file": "experiment.inspection",
    "join_hosts": "runtime.hosts",
    "load_config": "core.config",
    "load_dataset": "datasets.loading",
    "load_model": "inference.saved_model",
    "prepare_run": "experiment.crossvalidation",
    "read_hypnogram": "io.scoring",
    "read_recording": "io.recordings",
    "register_model": "models",
    "score_recordings": "experiment.scoring",
    "simulate_nights": "experiment.simulating",
    "sweep": "experiment.sweeping",
    "tune_process": "runtime.process",
}


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"sleepjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'sleepjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sleepjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES, "__version__"]
