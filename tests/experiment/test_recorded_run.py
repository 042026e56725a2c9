"""`record_fold` makes a run of predictions from outside, which `compare` accepts."""

import json
import shutil
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import cohen_kappa_score

import sleepjax
from sleepjax import SleepjaxError, SleepjaxWarning, record_fold
from sleepjax.datasets.simulator import simulate_night
from tests.support import files, interface, runs


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    """Four nights of 30 epochs. In each, two are unscored, one is flat and one is very large."""
    folder = tmp_path_factory.mktemp("flawed")
    for person in range(4):
        recording, _ = simulate_night(person, 0.25, population=5)
        eeg = recording.channels[0]
        epochs = np.clip(eeg.load(), -150, 150).reshape(30, -1)
        epochs[10], epochs[20, 1000:1020] = 0, 400
        files.write_edf(folder / f"p{person}.edf", [(eeg.label, epochs.ravel(), eeg.rate_hz, "uV")])
        stages = np.arange(30) // 6
        stages[[3, 4]] = -1
        files.write_table(folder / f"p{person}.tsv", stages)
    return folder


def config_on(folder, **cv):
    config = sleepjax.base_config("forest")
    config.data.update(name="folder", source=str(folder))
    config.cv.update({"folds": 2, "seed": 0} | cv)
    return config


@pytest.fixture
def config(flawed):
    return config_on(flawed)


def column(config, fold, key, part="test"):
    data = sleepjax.load_dataset(config)
    return np.array([data[index][key] for index in data.split(fold)[part]])


def perfect(config, fold):
    """The true stages, with NaN for the epochs that are not valid."""
    rows = np.eye(5)[column(config, fold, "stage")]
    return np.where(column(config, fold, "valid")[:, None], rows, np.nan)


def guessed(config, fold, seed=0):
    return np.random.default_rng(seed).dirichlet(np.ones(5), len(column(config, fold, "stage")))


def record_all(folder, config, predict=perfect, **options):
    return [record_fold(folder, config, f, predict(config, f), **options) for f in (0, 1)][-1]


def contents(folder):
    found = (file for file in folder.rglob("*") if file.is_file() and file.name != ".lock")
    return {file: file.read_bytes() for file in found}


def test_perfect_predictions_give_kappa_1_and_folds_add_up(config, tmp_path):
    first = record_fold(tmp_path, config, np.int64(1), perfect(config, 1))
    assert (first["complete"], first["missing_folds"]) == (False, [0])
    both = record_fold(tmp_path, config, 0, perfect(config, 0))
    assert both["complete"] and both == json.loads((tmp_path / "results.json").read_text())
    assert (both["pooled"]["stage"]["kappa"], both["pooled"]["stage"]["epochs"]) == (1, 4 * 27)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, jnp.asarray, np.float16])
def test_the_score_is_scikit_learns_for_any_kind_of_array(config, tmp_path, convert):
    given, valid = convert(guessed(config, 0)), column(config, 0, "valid")
    expected = cohen_kappa_score(
        column(config, 0, "stage")[valid], np.array(given).argmax(1)[valid]
    )
    results = record_fold(tmp_path, config, 0, given)
    assert results["pooled"]["stage"]["kappa"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_pytorch_tensor_may_have_gradients_and_low_precision(config, tmp_path):
    torch = pytest.importorskip("torch", reason="PyTorch comes with the extra `benchmarks`.")
    logits = torch.tensor(3 * perfect(config, 0), dtype=torch.bfloat16, requires_grad=True)
    assert record_fold(tmp_path, config, 0, logits.softmax(1))["pooled"]["stage"]["kappa"] == 1


def test_the_scored_epochs_are_those_of_a_trained_run(flawed, tmp_path):
    limit = {"signal.limit_uv": 250.0, "cv.reject_in_test": True}
    config = runs.quick("tiny", runs.on_folder(flawed) | limit)
    trained = runs.train(config, tmp_path / "ours")
    given = perfect(config, 0)
    given[20::30] = np.nan  # These epochs are valid, but exceed the limit.
    recorded = record_fold(tmp_path / "theirs", config, 0, given)["folds"][0]
    ours, theirs = (
        np.load(tmp_path / run / "fold_00/predictions.npz") for run in ("ours", "theirs")
    )
    assert len(theirs["stage"]) == 2 * 26
    for key in ("recordings", "subjects", "recording", "onset_s", "stage"):
        np.testing.assert_array_equal(theirs[key], ours[key])
    assert all(recorded[part] == trained[part] for part in ("train", "val", "test"))


def test_a_scikit_learn_baseline_is_tested_against_a_trained_run(lab, trained, tmp_path):
    def regression(config, fold):
        def features(part):
            spectra = np.abs(np.fft.rfft(column(config, fold, "signal", part)[..., 0]))
            return np.log(spectra[:, :1500].reshape(len(spectra), 30, -1).mean(-1))

        stages = column(config, fold, "stage", "train")
        model = LogisticRegression(max_iter=1000).fit(features("train"), stages)
        return model.predict_proba(features("test")) @ np.eye(5)[model.classes_]

    config = interface.config_of_trained(lab)
    results = record_all(tmp_path / "linear", config, regression)
    compared = sleepjax.compare_runs([trained, tmp_path / "linear"], tmp_path / "out")
    ours, theirs = (row for row in compared["table"] if row["head"] == "stage")
    assert (theirs["run"], theirs["parameters"], theirs["training_s"]) == ("linear", None, None)
    assert theirs["shared_epochs"] == theirs["epochs"] == ours["epochs"] == 336
    assert theirs["kappa"] == pytest.approx(results["pooled"]["stage"]["kappa"])
    assert theirs["kappa_difference"] == pytest.approx(theirs["kappa"] - ours["kappa"])
    assert "linear: These predictions were made outside" in "\n".join(compared["notes"])


def test_nothing_is_reported_of_the_configs_model(flawed, tmp_path):
    config = sleepjax.load_config("kaleep:demo", runs.on_folder(flawed))
    with config.unlocked():
        config.paper.folder = config.paper.shhs.to_dict()
    results = record_all(tmp_path / "mine", config)
    assert (results["name"], results["paper"], results["parameters"]) == ("mine", None, None)
    page = (tmp_path / "mine/report.html").read_text()
    assert "could not check which subjects the method was trained on" in page
    for absent in ("kaleep", "the paper", "parameters", "training time", "uncalibrated"):
        assert absent not in page.lower()


def test_only_runs_of_one_given_name_are_averaged_as_seeds(config, tmp_path):
    names = {"a1": "Trees", "a2": "Trees", "b3": "Linear", "x/run": "", "y/run": ""}
    for config.seed, (folder, name) in enumerate(names.items()):
        record_fold(tmp_path / folder, config, 0, guessed(config, 0, config.seed), name=name)
    paths = [tmp_path / folder for folder in names]
    compared = sleepjax.compare_runs(paths, tmp_path / "out", baseline=str(paths[2]))
    seeds = {row["run"]: row["seeds"] for row in compared["table"]}
    assert seeds == {"Trees": 2, "Linear": 1, str(paths[3]): 1, str(paths[4]): 1}
    assert compared["baseline"] == "Linear"


def test_a_recorded_run_is_no_seed_of_the_trained_run_of_its_config(lab, trained, tmp_path):
    config = interface.config_of_trained(lab)
    config.seed += 1
    record_all(tmp_path / "mine", config, name=config.name)
    table = sleepjax.compare_runs([trained, tmp_path / "mine"], tmp_path / "out")["table"]
    assert [row["seeds"] for row in table if row["head"] == "stage"] == [1, 1]


def test_each_head_of_a_mapping_is_scored(lab, tmp_path):
    config = config_on(lab)
    classes = sleepjax.load_dataset(config).summary["apnea_classes"]
    given = {"apnea": np.eye(len(classes))[column(config, 0, "apnea")], "stage": guessed(config, 0)}
    results = record_fold(tmp_path, config, 0, given)
    assert results["classes"]["apnea"] == classes and results["pooled"]["apnea"]["accuracy"] == 1
    assert results["pooled"]["stage"]["accuracy"] < 0.5
    with pytest.raises(SleepjaxError, match="predictions for stage, apnea, not for stage"):
        record_fold(tmp_path, config, 1, guessed(config, 1))


MISTAKES = {
    "need 60: one for each.*\n.*only the valid epochs": lambda rows: rows[~np.isnan(rows[:, 0])],
    "have 32 rows, but need 60.*\n.*last batch": lambda rows: rows[:32],
    "5 columns, for W, N1, N2, N3, REM.\n.*model.classes_": lambda rows: rows[:, :4],
    "Transpose": np.transpose,
    "class numbers": lambda rows: rows.argmax(1),
    "Reshape": lambda rows: rows[None],
    r"row 0 is \[3, -1, -1, -1, -1\].\n.*softmax": lambda rows: 4 * rows - 1,
    r"row 0 is \[1.8, -0.2": lambda rows: 2 * rows - 0.2,
    "add up to 1": lambda rows: rows / 2,
    "NaN or infinite in 6 scored rows, first in row 5": lambda rows: rows + np.roll(0 * rows, 2, 0),
    "not an array of numbers": lambda rows: [rows[:32], rows[32:]],
    "keys of the probabilities are stages, but": lambda rows: {"stages": rows},
}


@pytest.mark.parametrize("message", MISTAKES, ids=range(len(MISTAKES)))
def test_wrong_probabilities_are_explained_and_nothing_is_written(config, tmp_path, message):
    with pytest.raises(SleepjaxError, match=message):
        record_fold(tmp_path / "run", config, 0, MISTAKES[message](perfect(config, 0)))
    assert not (tmp_path / "run").exists()


def test_a_fold_must_exist_and_have_test_subjects(config, flawed, tmp_path):
    for fold, message in {2: "folds are 0 to 1", -1: "no fold -1", "0": "Give an integer"}.items():
        with pytest.raises(SleepjaxError, match=message):
            record_fold(tmp_path, config, fold, perfect(config, 0))
    with pytest.raises(SleepjaxError, match="Fold 0 has no test subjects"):
        record_fold(tmp_path, config_on(flawed, folds=1), 0, np.zeros((0, 5)))


def test_other_predictions_never_mix_with_the_stored_ones_and_none_are_lost(config, tmp_path):
    old = record_all(tmp_path, config, guessed)
    assert record_fold(tmp_path, config, 0, guessed(config, 0) + 1e-7, overwrite=True) == old
    before = contents(tmp_path)
    with pytest.raises(SleepjaxError, match="other predictions for fold 0"):
        record_fold(tmp_path, config, 0, perfect(config, 0))
    assert contents(tmp_path) == before

    (notes := tmp_path / "fold_01/notes.txt").write_text("Mine")
    with pytest.warns(SleepjaxWarning, match="moved to .*replaced_1"):
        assert not record_fold(tmp_path, config, 0, perfect(config, 0), overwrite=True)["complete"]
    new = record_fold(tmp_path, config, 1, perfect(config, 1), overwrite=True)
    assert new["complete"] and notes.exists()
    table = sleepjax.compare_runs([tmp_path, tmp_path / "replaced_1"], tmp_path / "out")["table"]
    assert [row["kappa"] for row in table] == pytest.approx([1, old["pooled"]["stage"]["kappa"]])


def test_another_config_name_or_data_is_refused(flawed, tmp_path):
    data, run = shutil.copytree(flawed, tmp_path / "data"), tmp_path / "run"
    config = config_on(data)
    given = guessed(config, 0)
    record_fold(run, config, 0, given)
    before = contents(run)
    with pytest.raises(SleepjaxError, match=r"another config \(cv.seed was 0, is 1"):
        record_fold(run, config_on(data, seed=1), 1, given, overwrite=True)
    with pytest.raises(SleepjaxError, match='now name="Trees"'):
        record_fold(run, config, 1, given, name="Trees")
    files.write_table(data / "p0.tsv", np.arange(30) // 7)
    with pytest.raises(SleepjaxError, match="other recordings or labels"):
        record_fold(run, config, 1, given, overwrite=True)
    assert contents(run) == before


def test_a_fold_is_not_added_once_the_same_config_splits_differently(config, tmp_path, monkeypatch):
    from sleepjax.datasets import folds

    given, groups = guessed(config, 0), folds._test_groups
    record_fold(tmp_path, config, 0, given)
    monkeypatch.setattr(folds, "_test_groups", lambda *given: groups(*given[:-1], 1 - given[-1]))
    with pytest.raises(SleepjaxError, match="the test epochs of fold 0 have changed"):
        record_fold(tmp_path, config, 1, given)


def test_a_trained_run_and_a_users_own_results_are_never_overwritten(lab, trained, tmp_path):
    config = interface.config_of_trained(lab)
    (tmp_path / "results.json").write_text("[0.8]")
    for folder in (trained, tmp_path):
        before = contents(folder)
        with pytest.raises(SleepjaxError, match="contains a trained run or other results"):
            record_fold(folder, config, 0, perfect(config, 0), overwrite=True)
        assert contents(folder) == before


def test_a_recorded_run_is_neither_trained_nor_used_as_a_model(lab, cli, tmp_path):
    config, run = interface.config_of_trained(lab), tmp_path / "run"
    record_fold(run, config, 0, perfect(config, 0))
    before, out = contents(run), f"--out={tmp_path / 'out'}"
    with pytest.raises(SleepjaxError, match="predictions from record_fold"):
        sleepjax.cross_validate(config, run)
    fine_tuning = runs.quick_flags("tiny", runs.on_folder(lab) | {"init_from": run})
    for words in (
        ["train", f"--workdir={run}"],
        ["score", lab / "p0.edf", f"--model={run}", out],
        ["evaluate", f"--model={run}", "--data=folder", f"--source={lab}", out],
        ["train", *fine_tuning, f"--workdir={tmp_path / 'tuned'}"],
    ):
        code, _, said = cli(*words)
        assert code == 2 and "record_fold" in said, words
    assert contents(run) == before


def test_a_signal_in_both_training_and_test_is_reported_as_a_leak(flawed, tmp_path):
    data = shutil.copytree(flawed, tmp_path / "data")
    shutil.copy(data / "p3.edf", data / "p0.edf")
    config = config_on(data, order="sorted", seed=-1)
    with pytest.warns(SleepjaxWarning) as warned:
        results = record_fold(tmp_path / "run", config, 0, perfect(config, 0))
    assert results["leaky"] and any("fold 0 tests p0" in str(each.message) for each in warned)


@pytest.mark.slow
def test_folds_from_several_processes_add_up(config, tmp_path):
    record_fold(tmp_path / "first", config, 0, perfect(config, 0))
    script = (
        "import sys, numpy, sleepjax; config = sleepjax.load_config('first');"
        "sleepjax.record_fold('run', config, int(sys.argv[1]), numpy.full((60, 5), 0.2))"
    )
    jobs = [subprocess.Popen([sys.executable, "-c", script, fold], cwd=tmp_path) for fold in "01"]
    assert [job.wait() for job in jobs] == [0, 0]
    assert json.loads((tmp_path / "run/results.json").read_text())["complete"]


def test_a_dataframe_is_read_by_the_names_of_its_columns(config, tmp_path):
    named = pd.DataFrame(perfect(config, 0), columns=["W", "N1", "N2", "N3", "REM"])
    results = record_fold(tmp_path / "sorted", config, 0, named.sort_index(axis=1))
    assert results["pooled"]["stage"]["kappa"] == 1
    with pytest.raises(SleepjaxError, match="Name them W, N1, N2, N3, REM"):
        record_fold(tmp_path / "other", config, 0, named.rename(columns={"W": "Wake"}))
