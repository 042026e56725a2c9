"""Folds in parallel, as real processes."""

import contextlib
import json
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
import types
import warnings

import jax
import numpy as np
import psutil
import pytest

import sleepjax
from sleepjax.config.parsed import parse_config
from sleepjax.experiment.checks.before_training import check_run
from sleepjax.experiment.checks.parts import custom_code
from sleepjax.experiment.fold import train_fold
from sleepjax.experiment.parallel.jobs import Job, ProcessJob
from sleepjax.experiment.parallel.loop import run_folds, start_jobs
from sleepjax.experiment.parallel.request import JobRequest
from sleepjax.experiment.parallel.runner import FoldRunner, PendingFold
from sleepjax.experiment.planning.timing import Estimate, time_fold
from sleepjax.runtime import machine
from sleepjax.training.data.in_memory import TrainingData
from tests.support import runs

FIELDS = {"phases": "simulated,train", "train.passes": 3}
FIELDS |= {"train.steps_per_pass": 100, "train.checkpoint_steps": 20}


@pytest.mark.slow
@pytest.mark.cpu_only
def test_two_jobs_pretrain_once_stop_on_ctrl_c_and_end_as_one_job_does(lab, cli, tmp_path):
    fields, workdir = runs.on_folder(lab) | FIELDS, tmp_path / "run"
    alone = sleepjax.cross_validate(runs.quick("tiny", fields), tmp_path / "alone", jobs=1)
    words = [*runs.quick_command("tiny", fields), f"--workdir={workdir}", "--jobs=2", runs.SLOWLY]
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
    # Python's resource trackers end a moment after their parent. No worker may be left at all.
    assert all("resource_tracker" in command for command in commands_in_group(process.pid))
    runs.wait_for(lambda: not commands_in_group(process.pid), 10)
    printed = (tmp_path / "log").read_text()
    assert "A checkpoint is saved" in printed and "leaked semaphore" not in printed

    code, _, said = cli("train", f"--workdir={workdir}", "--jobs=2", f"--import={runs.TINY}")
    assert code == 0 and sorted(re.findall(r"Fold (\d), train: resuming", said)) == ["0", "1"]
    assert said.index("2 folds will take about") < said.index("resuming")
    assert len(list(workdir.glob("*/checkpoints/simulated"))) == 1
    assert json.loads((workdir / "results.json").read_text())["pooled"] == alone["pooled"]
    for fold in ("fold_00", "fold_01"):
        np.testing.assert_array_equal(
            *(runs.weights(w / fold) for w in (workdir, tmp_path / "alone"))
        )


@pytest.fixture
def tasks(lab, tmp_path):
    config = runs.quick("nightjar", runs.on_folder(lab))
    sleepjax.prepare_run(config, tmp_path)
    return [PendingFold(check_run(parse_config(config), tmp_path), fold) for fold in range(2)]


def workers():
    children = filter(is_alive, psutil.Process().children())
    return [child for child in children if "popen_loky_posix" in str(child.cmdline())]


def commands_in_group(group):
    found = []
    for process in psutil.process_iter(["cmdline"]):
        with contextlib.suppress(ProcessLookupError):
            if os.getpgid(process.pid) == group and process.info["cmdline"]:
                found.append(" ".join(process.info["cmdline"]))
    return found


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def kill_job_of_fold_0(workdir, run, fold):
    if fold == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    print("A line of a user's code.")
    warnings.warn("A warning of a user's code.", stacklevel=1)
    return fold


@pytest.mark.slow
@pytest.mark.cpu_only
def test_workers_make_way_for_one_job_if_the_compiled_step_is_too_large(tasks, monkeypatch):
    data_bytes, asked = 336 * 12_000, []

    def count_for(request, folds, job_bytes):
        asked.append((job_bytes, len(workers())))
        return 1 if job_bytes > data_bytes else 2

    monkeypatch.setattr(JobRequest, "count_for", count_for)
    with start_jobs(JobRequest(), tasks, FoldRunner(TrainingData()), data_bytes) as jobs:
        assert len(jobs) == 1 and not workers()
    assert asked[1][0] > data_bytes + 64 * 12_000 and asked[1][1] == 2


@pytest.mark.slow
@pytest.mark.cpu_only
def test_a_worker_that_is_killed_is_replaced_and_fails_only_its_own_fold(tasks, capsys):
    errors = {}

    def note(pending, error):
        errors[pending.fold] = error

    with start_jobs(JobRequest(2), tasks, FoldRunner(TrainingData()), data_bytes=0) as jobs:
        with pytest.warns(sleepjax.SleepjaxWarning, match="A warning of a user's code"):
            assert run_folds(jobs, kill_job_of_fold_0, tasks, note) == [1]
        assert errors[1] is None and "lower --jobs" in str(errors[0])
        assert "A line of a user's code." in capsys.readouterr().err

        workers()[0].kill()  # The other worker, while it waits.
        assert run_folds(jobs, time_fold, tasks[:1])[0].step_s > 0
        assert len(run_folds(jobs, train_fold, tasks)) == 2
    assert all(task.workdir.is_finished(task.fold) for task in tasks) and not workers()


KEPT = []


def keep_memory(workdir, run, fold):
    KEPT.append(np.ones(50_000_000))
    time.sleep(1.1)  # loky looks for leaks once a second.
    return os.getpid()


@pytest.mark.slow
@pytest.mark.cpu_only
def test_a_worker_that_keeps_its_data_in_memory_is_not_replaced(tasks):
    with start_jobs(JobRequest(2), tasks, FoldRunner(TrainingData()), data_bytes=0) as jobs:
        assert len(set(run_folds(jobs[:1], keep_memory, tasks))) == 1


@pytest.mark.slow
@pytest.mark.cpu_only
def test_workers_end_when_their_parent_is_killed(lab, tmp_path):
    words = runs.quick_command("tiny", runs.on_folder(lab) | FIELDS | {"phases": "train"})
    process = psutil.Popen([*words, f"--workdir={tmp_path}", "--jobs=2", runs.SLOWLY])
    try:
        runs.wait_for(lambda: len(list(tmp_path.glob("*/checkpoints/train/*0"))) > 1, 300)
        children = process.children(recursive=True)
    finally:
        process.kill()
    assert len(children) >= 2
    runs.wait_for(lambda: not any(map(is_alive, children)), 10)


def test_the_estimate_counts_rounds_of_folds():
    estimate = Estimate(shared_s=100, fold_s=10, step_s=1)
    assert [estimate.seconds(10, count) for count in (1, 4, 10)] == [200, 130, 110]


@pytest.mark.slow
@pytest.mark.cpu_only
def test_a_program_that_was_compiled_on_one_core_is_not_given_to_a_process_with_more(tmp_path):
    script = (
        "import sys, jax, sleepjax; from sleepjax.runtime import machine;"
        "machine.cores = lambda: range(int(sys.argv[1])); sleepjax.tune_process();"
        "print(jax.config.jax_compilation_cache_dir)"
    )
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    one, two = (subprocess.check_output([sys.executable, "-c", script, n], env=env) for n in "12")
    assert one != two


def test_processes_share_no_autotuning_folder():
    assert jax.config.values["jax_persistent_cache_enable_xla_caches"] == "none"


@pytest.mark.parametrize(
    ("folds", "gigabytes", "model", "count"),
    [
        (10, 1, "tasa", 8),
        (3, 1, "tasa", 3),
        (10, 9, "tasa", 3),
        (10, 40, "tasa", 1),
        (10, 1, "own", 1),
    ],
)
@pytest.mark.cpu_only
def test_the_default_is_a_job_for_each_core_as_far_as_memory_allows(
    monkeypatch, folds, gigabytes, model, count
):
    monkeypatch.setattr(machine, "cores", lambda: list(range(8)))
    monkeypatch.setattr(machine, "memory_bytes", lambda: 52e9)
    monkeypatch.setitem(sleepjax.models.MODELS, "own", print)
    request = JobRequest(custom_code=custom_code(parse_config(sleepjax.base_config(model))))
    assert request.count_for(folds, gigabytes * 1e9) == count


@pytest.mark.cpu_only
def test_jobs_that_cannot_be_had_are_refused():
    for asked, cause in ((0, "1 or more"), (2, "--import")):
        with pytest.raises(sleepjax.SleepjaxError, match=cause):
            JobRequest(asked, (), "own")


@pytest.mark.parametrize(
    ("count", "expected"),
    [(1, "start end start end start end"), (2, "start start start end end end")],
)
def test_only_a_job_in_the_main_thread_waits_while_results_are_gathered(count, expected):
    events = []
    runner = types.SimpleNamespace(apply=lambda *_: events.append("start"))
    folds = [PendingFold(types.SimpleNamespace(folder="run"), fold) for fold in range(3)]
    jobs = [Job(runner) for _ in range(count)]
    run_folds(jobs, train_fold, folds, on_end=lambda *_: events.append("end"))
    assert events == expected.split()


def cores_of_each_thread(workdir, run, fold):
    return [os.sched_getaffinity(thread.id) for thread in psutil.Process().threads()]


@pytest.mark.slow
@pytest.mark.cpu_only
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux restricts a process to cores.")
def test_every_thread_of_a_worker_keeps_to_the_cores_of_its_job(tasks):
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, range(os.cpu_count()))  # Tests otherwise run on one core.
    cores = machine.cores()
    try:
        with contextlib.closing(ProcessJob(cores[:1], ())) as job:
            (threads,) = run_folds([job], cores_of_each_thread, tasks[:1])
        assert machine.cores() == cores
    finally:
        os.sched_setaffinity(0, before)
    assert all(allowed == {cores[0]} for allowed in threads)


@pytest.mark.cpu_only
def test_a_worker_of_a_multiprocessing_pool_trains_its_folds_itself(monkeypatch):
    cores = 2 * machine.cores()
    monkeypatch.setattr(machine, "cores", lambda: cores)
    monkeypatch.setattr(machine, "memory_bytes", lambda: 52e9)
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    folds = [PendingFold(types.SimpleNamespace(folder="run"), fold) for fold in range(2)]
    with start_jobs(JobRequest(), folds, FoldRunner(TrainingData()), data_bytes=0) as jobs:
        assert len(jobs) == 1
