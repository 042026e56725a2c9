import json
import shutil

import edfio
import mne
import numpy as np
import pandas
import pytest
from scipy.signal import resample_poly

from sleepjax import (
    Stager,
    cross_validate,
    read_hypnogram,
    read_recording,
    score_recordings,
)
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from sleepjax.inference.saved_model import load_models
from sleepjax.training import checkpoints
from sleepjax.training.schedule import Schedule
from tests.support import files, runs


@pytest.fixture
def train(cli, lab, tmp_path):
    def run(*flags, **fields):
        return cli(
            "train",
            *runs.quick_flags("tiny", runs.on_folder(lab) | fields),
            f"--workdir={tmp_path}/run",
            *flags,
        )

    return run


def test_folds_add_up_and_finished_ones_are_left_alone(train, tmp_path):
    code, out, _ = train("--folds=1")
    partial = json.loads((tmp_path / "run/results.json").read_text())
    assert (code, partial["complete"], partial["missing_folds"]) == (
        0,
        False,
        [0],
    ) and "Incomplete" in out
    written = (tmp_path / "run/fold_01/model/model.json").stat().st_mtime_ns
    _, out, _ = train()
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert results["complete"] and results["pooled"]["stage"]["epochs"] == 4 * 84
    assert all(word in out for word in ("fold 0", "mean ± sd", "pooled", "F1 REM", "base rate"))
    assert (tmp_path / "run/fold_01/model/model.json").stat().st_mtime_ns == written
    assert list(tmp_path.glob("run/fold_00/logs/train/events.*"))
    code, _, error = train("--config.seed=1")
    assert code == 2 and "seed was 42, is 1" in error


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.data.source=/no/such/folder", "not a folder"),
        ("--config.data.name=npz", "contains no recordings"),
        ("--config.data.channels=BP", "Its channels are: EEG Fpz-Cz"),
        ("--config.cv.folds=5", "only 4 subjects"),
        ("--config.cv.fold=2", '"cv.folds"'),
        ("--config.model.context=lstm", '"bilstm"'),
        ("--config.model.context_width=0", "1 or more"),
        ("--config.train.accumulate=3", "batch_size=9"),
        ("--config.train.objective.apnea=1", "the model has no such head"),
        ("--folds=2", "0 to 1"),
        ("--config.model.width=2000000000", "parameters. Training it needs"),
        ("--config.signal.rate_hz=100000000", "at most 10,000"),
    ],
)
def test_a_mistake_gives_exit_code_2_and_leaves_no_claim_on_the_workdir(
    train, tmp_path, flag, message
):
    code, out, error = train(flag)
    assert (code, out) == (2, "") and message in error
    assert not (tmp_path / "run/config.json").exists()


def test_a_non_finite_loss_stops_the_run_and_keeps_the_last_good_checkpoint(
    train, tmp_path, monkeypatch
):
    monkeypatch.setattr(Schedule, "learning_rate", lambda _, step, __: 1e-3 if step < 3 else np.inf)
    code, _, error = train(**{"train.passes": 2, "train.checkpoint_steps": 3})
    assert code == 2 and "not finite" in error
    assert [path.name for path in tmp_path.glob("run/fold_00/checkpoints/train/*")] == ["3"]


def test_accumulating_gives_the_weights_of_the_whole_batch(lab, tmp_path):
    fields = runs.on_folder(lab) | {
        "model.blocks": 2,
        "model.last_survival": 1,
        "train.optimizer": "sgd",
        "train.augment.shift_s": 0,
    }
    for parts in (1, 2):
        runs.train(runs.quick("vit", fields | {"train.accumulate": parts}), tmp_path / str(parts))
    np.testing.assert_allclose(
        runs.weights(tmp_path / "1"), runs.weights(tmp_path / "2"), atol=1e-6
    )


def test_a_run_resumes_inside_any_phase(lab, tmp_path, monkeypatch, capsys):
    config = runs.quick("tiny", runs.on_folder(lab) | {"phases": "simulated,branch,train"})
    for phase in (config.pretrain.simulated, config.pretrain.branch, config.train):
        phase.checkpoint_steps = 2
    runs.train(config, tmp_path / "whole")
    save = checkpoints.Checkpoints.save

    def save_and_die(self, snapshot):
        save(self, snapshot)
        if snapshot.progress.step == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints.Checkpoints, "save", save_and_die)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            runs.train(config, tmp_path / "broken")
    runs.train(config, tmp_path / "broken")
    assert capsys.readouterr().err.count("resuming from step 2") == 3
    np.testing.assert_array_equal(
        runs.weights(tmp_path / "whole"), runs.weights(tmp_path / "broken")
    )


def test_fine_tuning_keeps_a_frozen_encoder_and_reports_a_leak(lab, trained, tmp_path):
    fields = runs.on_folder(lab) | {
        "init_from": str(trained / "fold_01/model"),
        "train.freeze_encoder": True,
    }
    with pytest.warns(SleepjaxWarning, match="LEAK"):
        results = cross_validate(runs.quick("nightjar", fields), tmp_path, [0])
    assert any("LEAK" in note for note in results["notes"])
    before, after = (load_models(folder)[0] for folder in (trained / "fold_01", tmp_path))
    np.testing.assert_allclose(
        *(m.variables["params"]["encoder_spectrum"]["Dense_0"]["kernel"] for m in (before, after))
    )
    assert not np.allclose(
        *(m.variables["params"]["heads"]["Dense_0"]["kernel"] for m in (before, after))
    )
    assert after.knows(["p0", "p1", "p2", "p3", "new"]) == ["p0", "p1", "p2", "p3"]


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [("data.channels", "eeg,eog", "'eeg', 'eog'"), ("model.width", 16, "model.width is")],
)
def test_a_start_that_does_not_fit_is_refused_with_the_difference(
    lab, trained, tmp_path, field, value, message
):
    fields = runs.on_folder(lab) | {"init_from": str(trained / "fold_01/model"), field: value}
    with pytest.raises(SleepjaxError, match=message):
        cross_validate(runs.quick("nightjar", fields), tmp_path)


def test_a_split_by_epoch_is_marked_leaky_in_every_output(train, lab, tmp_path):
    out = train("--config.cv.split=epoch", "--folds=0")[1]
    assert "LEAKY" in out and "LEAKY" in (tmp_path / "run/report.html").read_text()
    assert json.loads((tmp_path / "run/results.json").read_text())["leaky"]
    assert "LEAKY" in " ".join(Stager(tmp_path / "run/fold_00").score(lab / "p0.edf").notes)

    night = shutil.copy(lab / "p0.edf", tmp_path / "simulated-1-000.edf")
    score_recordings(night, tmp_path / "run/fold_00", tmp_path / "out")
    table, edf = (tmp_path / f"out/simulated-1-000.stages.{kind}" for kind in ("csv", "edf"))
    assert set(pandas.read_csv(table)["caveat"]) == {"SIMULATED_night+LEAKY"}
    assert edfio.read_edf(edf).recording.additional == ("SIMULATED_night", "LEAKY")
    assert all(text.startswith("Sleep stage") for text in mne.read_annotations(edf).description)
    np.testing.assert_array_equal(read_hypnogram(table).stages, read_hypnogram(edf).stages)


def test_a_head_without_labels_is_masked_and_no_labels_at_all_are_refused(lab, tmp_path):
    folder = shutil.copytree(lab, tmp_path / "lab")
    for table in folder.glob("*.tsv"):
        files.write_table(table, [0, 2] * 10)
    with pytest.warns(SleepjaxWarning, match="no labels for apnea"):
        results = cross_validate(runs.quick("vit", runs.on_folder(folder)), tmp_path / "run", [0])
    assert list(results["pooled"]) == ["stage"]
    for table in folder.glob("*.tsv"):
        files.write_table(table, [-1] * 20)
    with pytest.raises(SleepjaxError, match="no label"):
        cross_validate(runs.quick("vit", runs.on_folder(folder)), tmp_path / "other")


def test_a_backslash_in_a_workdir_is_refused_before_anything_is_written(lab, trained, tmp_path):
    with pytest.raises(SleepjaxError, match="backslash"):
        cross_validate(runs.quick("tiny", runs.on_folder(lab)), tmp_path / "runs\\mine")
    assert not list(tmp_path.iterdir())
    with pytest.raises(SleepjaxError, match="backslash"):
        Stager(shutil.copytree(trained / "fold_00/model", tmp_path / "my\\model"))


def test_a_resampled_copy_under_another_name_is_a_leak(lab, tmp_path):
    folder = shutil.copytree(lab, tmp_path / "lab")
    config = runs.quick("tiny", runs.on_folder(folder) | {"cv.folds": 4, "cv.val_fraction": 0})
    eeg = read_recording(lab / "p0.edf").channels[0].load()
    files.write_edf(folder / "p1.edf", [("EEG", 3 * resample_poly(eeg, 32, 25), 128, "uV")])
    seen = [runs.train(config, tmp_path / "run", fold)["seen_before"] for fold in range(4)]
    assert sorted(seen) == [[], [], ["p0"], ["p1"]]


def test_a_host_that_sees_finished_folds_late_gathers_as_often_as_the_first(
    lab, tmp_path, monkeypatch
):
    """Gathering waits for every host, so a host that gathers once more would wait for ever."""
    gathered = []
    monkeypatch.setattr("sleepjax.experiment.crossvalidation.train_fold", lambda *_: None)
    monkeypatch.setattr("sleepjax.experiment.results.gather", lambda *_, **__: gathered.append(1))
    cross_validate(runs.quick("tiny", runs.on_folder(lab)), tmp_path, jobs=1)
    assert len(gathered) == 2
