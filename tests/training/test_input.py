import os
import subprocess
import sys

import numpy as np

from sleepjax.core import machine
from sleepjax.core.settings import DataSettings, Preprocessing
from sleepjax.datasets.in_memory import InMemory, kept_if_it_fits
from sleepjax.datasets.prepare import prepare
from sleepjax.training import oversampling
from sleepjax.training.sampling import Sampler
from tests.support import runs

WITH_FFTS = ("fftcn", "ecg_sleepnet", "robustsleepnet")
# XLA splits the step anew for each count of devices, which is fixed when a process starts.
_COUNT_GATHERS = """
import sys, jax, numpy as np
from sleepjax.core.config import settings_of
from sleepjax.models import Task, build_network
from sleepjax.models.variables import blueprint
from sleepjax.runtime.devices import Devices
from sleepjax.training.step import Batch, Learner, sharded_step
from tests.support import runs

for name in sys.argv[1:]:
    settings = settings_of(runs.quick(name, {"train.augment.tilt_db": 1}))
    network = build_network(settings.model, Task(settings.signal.rate_hz))
    rows, shape = (8, network.sequence), (settings.signal.samples, 1)
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), blueprint(network, shape)[0])
    learner = Learner(network, settings.train, {"stage": 1.0})
    labels, weights = {"stage": np.zeros(rows, "i4")}, {"stage": np.ones(rows, "f4")}
    batch = Batch(np.zeros(rows + shape, "f4"), np.ones(rows, bool), labels, weights)
    step = sharded_step(learner, Devices())
    text = step.lower(learner.start(zeros), batch, learner.inputs(0, 0, 0, 1)).compile().as_text()
    print(name, "all-reduce" in text, "all-gather" in text)
"""


def test_a_step_on_four_devices_gathers_no_batch():
    said = subprocess.check_output(
        [sys.executable, "-c", _COUNT_GATHERS, *WITH_FFTS],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        cwd=runs.ROOT,
        text=True,
    )
    assert said.splitlines() == [f"{name} True False" for name in WITH_FFTS]


def test_signals_stay_in_memory_only_within_the_budget_and_read_as_from_disk(lab, monkeypatch):
    dataset = prepare(DataSettings("folder", str(lab)), Preprocessing())
    kept, rng = kept_if_it_fits(dataset), np.random.default_rng(0)
    assert isinstance(kept.signals, InMemory)
    for _ in range(5):
        epochs = rng.integers(len(dataset), size=(7, 20))
        one_by_one = [[dataset.read(epoch) for epoch in map(np.array, row)] for row in epochs]
        np.testing.assert_array_equal(found := kept.read(epochs), one_by_one)
        found[:] = 0  # A sampler changes what it has read.
    monkeypatch.setattr(machine, "memory_bytes", lambda: 7 * len(dataset) * 12_000)
    assert kept_if_it_fits(dataset) is dataset


def test_smote_keeps_to_its_budget_and_still_balances(lab, monkeypatch):
    dataset = prepare(DataSettings("folder", str(lab)), Preprocessing())
    counts = np.bincount(dataset.labels["stage"])
    monkeypatch.setattr(oversampling, "MOST_BYTES", 200 * 12_000)
    sampler = Sampler(dataset, dataset.usable, "smote", 1, [0])
    assert len(sampler._synthetic[0]) < 0.5 * np.sum(counts.max() - counts)
    stages = sampler.labels(sampler.examples(0, sampler.size), "stage")[0]
    np.testing.assert_allclose(np.bincount(stages.ravel()), counts.max(), rtol=0.05)
