import csv
import gc
import json
import subprocess
import sys
import weakref

import numpy as np
import pytest

import sleepjax
from sleepjax.cli.arguments import parse
from sleepjax.experiment.sweep.grid import points_of
from tests.support import runs

FIELDS = {"train.steps_per_pass": 20, "train.passes": 2, "train.clip_norm": 0}
FIELDS |= {"train.checkpoint_steps": 20}
GRID = ["--vary=train.learning_rate=3e-3,1e-5,1e30", "--seeds=2"]


def words(lab, workdir, *more):
    flags = runs.quick_flags("tiny", runs.on_folder(lab) | FIELDS)
    return ["sweep", *flags, f"--workdir={workdir}", *more]


@pytest.fixture(scope="module")
def swept(lab, tmp_path_factory):
    from sleepjax.cli import main

    folder = tmp_path_factory.mktemp("swept")
    assert main(words(lab, folder, *GRID)) == 0
    return folder


def test_the_table_follows_from_the_runs_and_a_diverged_point_is_a_row(swept):
    rows = csv.DictReader((swept / "sweep.csv").read_text().splitlines())
    first, second, third = (row for row in rows if row["head"] != "transition")
    kappas, tested = {}, []
    for rate in ("3e-3", "1e-5"):
        files = sorted(swept.glob(f"train.learning_rate={rate}/seed_4[23]/results.json"))
        results = [json.loads(file.read_text()) for file in files]
        kappas[rate] = np.array([each["pooled"]["stage"]["kappa"] for each in results])
        tested += [[fold["test"] for fold in each["folds"]] for each in results]
    assert tested == tested[:1] * 4
    assert float(first["kappa"]) == pytest.approx(kappas["3e-3"].mean())
    assert float(first["kappa_sd"]) == pytest.approx(kappas["3e-3"].std(ddof=1)) != 0
    change = np.mean(kappas["1e-5"] - kappas["3e-3"])
    assert float(second["kappa_difference"]) == pytest.approx(change)
    assert second["kappa_difference_low"] == "", "Four subjects are too few for an interval."
    assert (third["status"], third["kappa"]) == ("diverged", "")
    assert r"learning\_rate=1e30 (diverged)" in (swept / "sweep.tex").read_text()
    page = (swept / "sweep.html").read_text()
    assert "the loss is not finite" in page and "Validation curves" in page
    names = ("kappa_against_train_learning_rate", "stage_scores", "transition_scores", "validation")
    assert sorted(swept.glob("figures/*")) == [swept / f"figures/sweep_{n}.pdf" for n in names]


def test_with_enough_subjects_a_difference_has_an_interval(swept, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("sleepjax.evaluation.bootstrap.FEWEST_SUBJECTS", 4)
    assert cli("compare", *sorted(swept.glob("*e-[35]/seed_4[23]")), "--out", tmp_path)[0] == 0
    rows = csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines())
    row = [row for row in rows if row["head"] == "stage"][-1]
    low, change, high = (float(row[f"kappa_difference{end}"]) for end in ("_low", "", "_high"))
    assert low < change < high


@pytest.mark.slow
def test_a_sweep_that_is_killed_ends_with_the_table_of_an_undisturbed_one(swept, lab, tmp_path):
    command = [sys.executable, "-m", "sleepjax.main", *words(lab, tmp_path, *GRID, "--jobs=2")]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True)
    try:
        runs.wait_for(lambda: list(tmp_path.glob("*/*/fold_01/checkpoints/train/20")), 300)
    finally:
        process.kill()
        process.wait()

    def workers_have_ended():
        listed = subprocess.run(["ps", "-o", "stat=", "-s", str(process.pid)], capture_output=True)
        return all(state.startswith(b"Z") for state in listed.stdout.split())

    runs.wait_for(workers_have_ended, 30)
    assert not (tmp_path / "sweep.csv").exists()
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    for name in ("sweep.csv", "sweep.tex"):
        assert (tmp_path / name).read_text() == (swept / name).read_text()


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ("model.contxt=none,tcn", 'Did you mean "model.context"'),
        ("model.sequence=8,0", "At model.sequence=0"),
        ("data.channels=eeg,BP", "At data.channels=BP"),
        ("cv.folds=2,9", "only 4 subjects"),
        ("model.width=8,8", "different values"),
    ],
)
def test_every_point_is_checked_before_any_is_trained(cli, lab, tmp_path, vary, cause):
    code, _, said = cli(*words(lab, tmp_path, f"--vary={vary}"))
    assert code == 2 and cause in said and not list(tmp_path.iterdir())


def test_other_results_are_not_replaced(cli, lab, tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    assert cli(*words(lab, tmp_path, *GRID))[0] == 2
    assert (tmp_path / "sweep.csv").read_text() == "mine"


def test_values_with_commas_joined_fields_and_one_change_at_a_time():
    flags = ["--vary=phases=(n1,train),train", "--vary=a.x+b.x=../A,../a"]
    vary = parse(["sweep", "--config=tasa", "--workdir=w", *flags]).vary
    assert vary == {"phases": ["n1,train", "train"], "a.x+b.x": ["../A", "../a"]}
    grid = points_of(vary, one_at_a_time=False)
    assert grid[1].fields == {"phases": "n1,train", "a.x": "../a", "b.x": "../a"}
    assert len({point.folder.lower() for point in grid}) == 4
    assert not any("/" in point.folder for point in grid)
    single = [len(point.values) for point in points_of(vary, one_at_a_time=True)]
    assert single == [0, 1, 1, 1, 1]
    with pytest.raises(sleepjax.SleepjaxError, match="once"):
        points_of({"a+b": [1], "b": [2]}, one_at_a_time=False)


def test_a_billion_seeds_are_refused(cli, lab, tmp_path):
    code, _, said = cli(*words(lab, tmp_path, GRID[0], "--seeds=1000000000"))
    assert code == 2 and "at most 1000" in said


def test_a_run_that_fails_is_freed_before_the_next_one_trains(cli, lab, tmp_path, monkeypatch):
    earlier, alive = weakref.WeakSet(), []

    def run_out_of_memory(run, fold, folder):
        gc.collect()
        alive.append(len(earlier))
        earlier.add(run)
        raise sleepjax.SleepjaxError("Training ran out of memory.")

    monkeypatch.setattr("sleepjax.experiment.fold.train_and_test", run_out_of_memory)
    code, _, said = cli(*words(lab, tmp_path, "--vary=train.learning_rate=0.1,0.2", "--jobs=1"))
    assert code == 2 and "ran out of memory" in said and alive == [0, 0]
