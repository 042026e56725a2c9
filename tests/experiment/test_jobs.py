"""Folds side by side, as real processes."""

import json
import os
import re
import signal
import subprocess

import numpy as np
import pytest

import sleepjax
from sleepjax.core import machine
from sleepjax.experiment import jobs
from tests.support import runs

FIELDS = {"phases": "simulated,train", "pretrain.simulated.simulation.subjects": 2}
FIELDS |= {"train.passes": 3, "train.steps_per_pass": 100, "train.checkpoint_steps": 20}


def test_two_jobs_pretrain_once_stop_on_ctrl_c_and_end_as_one_job_does(lab, cli, tmp_path):
    fields, workdir = runs.on_folder(lab) | FIELDS, tmp_path / "run"
    alone = sleepjax.cross_validate(runs.quick("nightjar", fields), tmp_path / "alone", jobs=1)
    words = [*runs.quick_command("nightjar", fields), f"--workdir={workdir}", "--jobs=2"]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # Children inherit it.
    with (tmp_path / "log").open("w") as log:
        process = subprocess.Popen(words, stdout=log, stderr=log, start_new_session=True)
    signal.signal(signal.SIGINT, before)
    try:
        runs.wait_for(lambda: len(list(workdir.glob("*/checkpoints/train/*0"))) > 1, 300)
        os.killpg(process.pid, signal.SIGINT)  # As a terminal does.
        assert process.wait(120) == 130
    finally:
        process.kill()
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
    assert "A checkpoint is saved" in (tmp_path / "log").read_text()

    code, _, said = cli("train", f"--workdir={workdir}", "--jobs=2")
    assert code == 0 and sorted(re.findall(r"Fold (\d), train: resuming", said)) == ["0", "1"]
    assert len(list(workdir.glob("*/checkpoints/simulated"))) == 1
    assert json.loads((workdir / "results.json").read_text())["pooled"] == alone["pooled"]
    for fold in ("fold_00", "fold_01"):
        np.testing.assert_array_equal(
            *(runs.weights(w / fold) for w in (workdir, tmp_path / "alone"))
        )


@pytest.mark.parametrize(
    ("tasks", "gigabytes", "model", "count"),
    [
        (10, 1, "tasa", 8),
        (3, 1, "tasa", 3),
        (10, 9, "tasa", 3),
        (10, 40, "tasa", 1),
        (10, 1, "own", 1),
    ],
)
def test_the_default_is_a_job_for_each_core_as_far_as_memory_allows(
    monkeypatch, tasks, gigabytes, model, count
):
    monkeypatch.setattr(machine, "cores", lambda: list(range(8)))
    monkeypatch.setattr(machine, "memory_bytes", lambda: 52e9)
    assert jobs.count_jobs(None, tasks, gigabytes * 1e9, model, ()) == count


def test_jobs_that_cannot_be_had_are_refused():
    for asked, cause in ((0, "1 or more"), (2, "--import")):
        with pytest.raises(sleepjax.SleepjaxError, match=cause):
            jobs.check_jobs(asked, "own", ())
