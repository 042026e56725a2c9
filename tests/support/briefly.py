"""Imported into a run, it skips the slow work that tests of whole scripts do not look at."""

import gc

from sleepjax.datasets import shapes
from sleepjax.experiment import run
from sleepjax.experiment.planning import forecast
from sleepjax.experiment.workdir import Workdir
from sleepjax.report import charts

gc.set_threshold(100_000)
shapes.PARTS = {"train": 16, "val": 8, "test": 8}
charts.png = charts.pdf = lambda *_: b"not rendered"
Workdir.store_numbers = lambda *_: None
run.device_parts = lambda phases: {}
forecast._log_time_on_placeholder = lambda *_: {}
