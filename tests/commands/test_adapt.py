import json
import shutil

import numpy as np
import pytest
from scipy.special import log_softmax

import sleepjax
from sleepjax.core.caveats import NO_REM
from sleepjax.core.files import read_arrays
from sleepjax.inference.saved_model import load_one
from tests.support import files, runs
from tests.support.studies import contents_of

BRIEF = {"cv.folds": 2, "train.passes": 1, "train.steps_per_pass": 60, "train.batch_size": 32}


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Returns the folder of a barely trained model that has not seen the lab's subjects."""
    folder = tmp_path_factory.mktemp("start")
    runs.train(runs.quick("tiny"), folder)
    return folder / "fold_00/model"


def test_fine_tuning_that_helps_is_kept_and_measured_on_people_left_out(start, lab, tmp_path):
    # The order of the folds has no effect on the final fit, which must not be an error.
    fields = BRIEF | {"train.learning_rate": 0.03, "cv.order": "balanced"}
    found = sleepjax.adapt_model(lab, start, tmp_path / "out", fields)
    cohort = runs.on_folder(lab)
    before = sleepjax.evaluate_model(start, cohort, tmp_path / "before")["pooled"]["stage"]
    assert found["before"]["confusion"] == before["confusion"] and not found["leaky"]
    folds = json.loads(next(tmp_path.glob("out/training/*/*2_folds/results.json")).read_text())
    assert found["after"]["confusion"] == folds["pooled"]["stage"]["confusion"]
    assert found["helped"] and found["after"]["kappa"] > before["kappa"] + 0.1
    after = sleepjax.evaluate_model(tmp_path / "out", cohort, tmp_path / "after")
    assert after["leaky"] and after["pooled"]["stage"]["kappa"] > before["kappa"] + 0.1
    with pytest.raises(sleepjax.SleepjaxError, match="exists already"):
        sleepjax.adapt_model(lab, start, tmp_path / "out", fields)


def test_fine_tuning_that_does_not_help_is_said_so_and_only_calibrates(start, lab, tmp_path):
    fields = BRIEF | {"train.learning_rate": 0, "train.freeze_encoder": True}
    found = sleepjax.adapt_model(lab, start, tmp_path, fields | {"train.steps_per_pass": 1})
    assert not found["helped"] and "did not help" in (tmp_path / "adapt.html").read_text()
    np.testing.assert_array_equal(runs.weights(tmp_path), runs.weights(start))
    assert load_one(tmp_path).card.temperatures != load_one(start).card.temperatures


def test_overwrite_replaces_the_model_only_once_there_is_a_new_one(start, lab, tmp_path):
    sleepjax.adapt_model(lab, start, tmp_path, UNCHANGED)
    shutil.copytree(tmp_path / "model_0", tmp_path / "model_0_backup")
    before, backup = contents_of(tmp_path), contents_of(tmp_path / "model_0_backup")
    with pytest.raises(sleepjax.SleepjaxError, match="not a folder"):
        sleepjax.adapt_model(tmp_path / "mistyped", start, tmp_path, UNCHANGED, overwrite=True)
    assert contents_of(tmp_path) == before
    sleepjax.adapt_model(lab, start, tmp_path, UNCHANGED | {"data.classes": 3}, overwrite=True)
    assert contents_of(tmp_path / "model_0_backup") == backup
    folders = {each.name for each in tmp_path.iterdir() if each.is_dir()}
    assert folders == {"figures", "model_0", "model_0_backup", "training_2"}
    assert len(json.loads((tmp_path / "adapt.json").read_text())["after"]["confusion"]) == 3
    np.testing.assert_array_equal(runs.weights(tmp_path), runs.weights(start))


def test_one_person_and_the_models_own_folder_are_refused(start, cli, tmp_path):
    files.write_night(tmp_path / "one", "p", 0)
    code, _, said = cli("adapt", tmp_path / "one", "--model", start, "--out", tmp_path / "out")
    assert code == 2 and "two people or more" in said
    own = shutil.copytree(start, tmp_path / "out/model_0/model")
    assert (
        "contains a run or a model"
        in cli("adapt", tmp_path / "one", "--model", own, "--out", tmp_path / "out")[2]
    )


UNCHANGED = BRIEF | {
    "train.learning_rate": 0,
    "train.freeze_encoder": True,
    "train.steps_per_pass": 1,
}


def test_the_people_left_out_are_calibrated_by_the_others_alone(lab, tmp_path):
    start = tmp_path / "start"
    runs.train(
        runs.quick("tiny", {"train.steps_per_pass": 200, "train.learning_rate": 0.03}), start
    )
    found = sleepjax.adapt_model(lab, start / "fold_00", tmp_path / "out", UNCHANGED)
    sleepjax.evaluate_model(start / "fold_00", runs.on_folder(lab), tmp_path / "before")
    table = read_arrays(tmp_path / "before/predictions.npz")
    logits, truth = np.log(table["stage_probabilities"].astype(float)), table["stage"]
    folds = json.loads(next(tmp_path.glob("out/training/*/*2_folds/results.json")).read_text())

    def log_losses(temperature, rows):
        return -log_softmax(logits[rows] / temperature, axis=1)[np.arange(rows.sum()), truth[rows]]

    losses = []
    for fold in folds["folds"]:
        tested = np.isin(table["subjects"][table["recording"]], fold["test"])
        best = min(np.geomspace(0.25, 20, 2000), key=lambda t: log_losses(t, ~tested).mean())
        assert 0.25 < best < 20, "At a bound, any subjects would give the same temperature."
        losses += log_losses(best, tested).tolist()
    for name in ("calibrated", "fine_tuned"):
        assert found[name]["reliability"]["log_loss"] == pytest.approx(np.mean(losses), rel=2e-4)


def test_a_night_that_is_in_the_folder_twice_makes_the_result_leaky(start, lab, tmp_path):
    folder = shutil.copytree(lab, tmp_path / "lab")
    for suffix in (".edf", ".tsv"):
        shutil.copy(folder / f"p0{suffix}", folder / f"p1{suffix}")
    found = sleepjax.adapt_model(folder, start, tmp_path / "out", UNCHANGED | {"cv.folds": 4})
    assert found["leaky"] and any("LEAK" in note and "p0, p1" in note for note in found["notes"])


def test_an_adapted_model_keeps_the_caveats_of_its_source(lab, tmp_path):
    fields = {"cv.folds": 2, "train.passes": 1, "train.steps_per_pass": 1, "train.learning_rate": 0}
    found = sleepjax.adapt_model(lab, "nightjar", tmp_path, fields | {"train.batch_size": 20})
    assert not found["helped"] and NO_REM in found["notes"]
    assert NO_REM in sleepjax.Stager(tmp_path).score(lab / "p0.edf").notes


def test_fine_tuning_keeps_a_leaky_mark_and_a_head_that_the_lab_has_no_labels_for(lab, tmp_path):
    runs.train(runs.quick("vit", {"cv.split": "epoch", "train.learning_rate": 0}), tmp_path / "vit")
    folder = shutil.copytree(lab, tmp_path / "lab")
    for table in folder.glob("*.tsv"):
        files.write_table(table, sleepjax.read_hypnogram(table).stages)
    fields = BRIEF | {"train.learning_rate": 3e-3}
    found = sleepjax.adapt_model(folder, tmp_path / "vit/fold_00", tmp_path / "out", fields)
    night = sleepjax.Stager(tmp_path / "out").score(lab / "p0.edf")
    assert found["helped"] and night.classes == load_one(tmp_path / "vit").card.classes
    for notes in (found["notes"], night.notes):
        assert "LEAKY" in " ".join(notes) and "without labels for apnea" in " ".join(notes)
