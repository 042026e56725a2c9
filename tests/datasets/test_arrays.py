"""Folders of .npz files."""

import json

import numpy as np
import pytest

import sleepjax
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from tests.support import runs

X = np.random.default_rng(0).normal(size=(6, 3000)).astype("f4")


def test_subjects_csv_says_whose_arrays_they_are(build, tmp_path):
    for name in "abc":
        np.savez(tmp_path / f"{name}.npz", x=X, y=np.arange(6) % 5)
    (tmp_path / "subjects.csv").write_text("recording,subject\na.npz,ann\nb,ann\nc,bob\n")
    assert build("npz", tmp_path).subjects == ["ann", "bob"]


@pytest.mark.parametrize(
    "about", [{"fs": 150}, {"epoch_duration": 20}, {"fs": 150.0, "epoch_duration": 20}]
)
def test_epochs_of_20_s_are_cut_anew_and_not_stretched(build, tmp_path, about):
    np.savez(tmp_path / "a.npz", x=X, y=[0, 1, 2, 3, 4, 0], **about)
    with pytest.warns(SleepjaxWarning, match="epochs of 20 s"):
        dataset = build("npz", tmp_path, signal={"rate_hz": 150})
    assert dataset.labels["stage"].tolist() == [0, 2, 3, 0]  # At 15, 45, 75 and 105 s.
    np.testing.assert_array_equal(dataset.read(np.arange(4)).ravel(), X.ravel())


def test_a_rate_that_contradicts_the_duration_is_refused(build, tmp_path):
    np.savez(tmp_path / "a.npz", x=X, y=np.zeros(6), fs=128, epoch_duration=30)
    with pytest.raises(SleepjaxError, match="3000 samples per epoch, but fs = 128"):
        build("npz", tmp_path)


def test_only_an_eeg_is_assumed_to_be_the_first_of_several_channels(build, tmp_path):
    np.savez(tmp_path / "a.npz", x=np.stack([X, -X], axis=-1), y=np.zeros(6))
    with pytest.raises(SleepjaxError, match="does not say which of them are eog"):
        build("npz", tmp_path, channels="eog")
    with pytest.warns(SleepjaxWarning, match="the first is read as eeg"):
        np.testing.assert_array_equal(build("npz", tmp_path).read(np.arange(6))[..., 0], X)


def test_soft_labels_are_kept_and_a_tie_has_a_label_only_with_scorer_0(build, tmp_path):
    y, epochs = np.eye(5)[[1, 2, 3, 4, 0, 0]], np.arange(6)
    y[0], y[4], y[5] = [0.25, 0.75, 0, 0, 0], [0, 0.5, 0.5, 0, 0], 0
    (source := tmp_path / "nights").mkdir()
    np.savez(source / "a.npz", x=X, y=y)
    with pytest.warns(SleepjaxWarning, match="no single most probable stage in 1 of 6"):
        dataset = build("npz", source)
    assert dataset.labels["stage"].tolist() == [1, 2, 3, 4, -1, -1]
    assert dataset.soft_stages(epochs).tolist() == [*y[:4].tolist(), [0] * 5, [0] * 5]
    assert dataset.info.fingerprint == "1dc33d172ecddb82", "An earlier release's run must resume."
    dataset = build("npz", source, scorer=0)
    assert dataset.labels["stage"].tolist() == [1, 2, 3, 4, 1, -1]
    np.testing.assert_array_equal(dataset.soft_stages(epochs), y)
    assert build("npz", source, classes=2).soft_stages(epochs[:1]).tolist() == [[0.25, 0.75]]


@pytest.mark.parametrize("row", [[1, 3, 0, 0, 0], [-0.5, 1.5, 0, 0, 0], [0.1, 0.2, 0, 0, 0]])
def test_rows_that_are_not_distributions_are_never_soft_labels(build, tmp_path, row):
    y = np.eye(5)[[1, 2, 3, 4, 0, 0]]
    y[2] = row
    (source := tmp_path / "nights").mkdir()
    np.savez(source / "a.npz", x=X, y=y)
    with pytest.warns(SleepjaxWarning, match="Row 2 of the labels"):
        dataset = build("npz", source)
    np.testing.assert_array_equal(dataset.soft_stages(np.arange(6)), np.eye(5)[[1, 2, 1, 4, 0, 0]])
    with pytest.raises(SleepjaxError, match="Row 2 of the labels"):
        build("npz", source, scorer=0)


def test_the_soft_labels_of_npy_files_follow_their_pieces(build, tmp_path, monkeypatch):
    monkeypatch.setattr("sleepjax.datasets.cohorts.arrays._EPOCHS_PER_PIECE", 4)
    monkeypatch.setattr("joblib.externals.loky.cpu_count", lambda: 1)
    y = np.random.default_rng(0).dirichlet(np.ones(5), 12)
    for part, rows in (("train", y[:6]), ("test", y[6:])):
        for kind, array in {"data": X, "label": rows, "apnea_label": np.zeros(6)}.items():
            np.save(tmp_path / f"{part}_{kind}.npy", array)
    np.testing.assert_allclose(build("npy", tmp_path).soft_stages(np.arange(12)), y, atol=1e-6)


@pytest.fixture(scope="module")
def arrays(lab, tmp_path_factory):
    """The lab's first channel, unscaled."""
    folder = tmp_path_factory.mktemp("arrays")
    for file in lab.glob("*.edf"):
        x = sleepjax.read_recording(file).channels[0].load().reshape(-1, 3000)
        stages = sleepjax.read_hypnogram(file.with_suffix(".tsv")).stages
        np.savez(folder / f"{file.stem}.npz", x=x, y=stages)
    return {"data.name": "npz", "data.source": str(folder)}


def probabilities(folder):
    with np.load(folder / "predictions.npz") as table:
        return table["stage_probabilities"]


def test_a_model_preprocesses_arrays_as_it_does_recordings(arrays, lab, trained, tmp_path):
    sleepjax.evaluate_model(trained, arrays, tmp_path / "a")
    sleepjax.evaluate_model(trained, runs.on_folder(lab), tmp_path / "b")
    np.testing.assert_allclose(*(probabilities(tmp_path / name) for name in "ab"), atol=1e-4)


@pytest.mark.parametrize("fine_tuned", [False, True])
def test_arrays_stay_as_they_are_only_for_a_model_that_began_on_them(
    arrays, lab, tmp_path, fine_tuned
):
    start = {}
    if fine_tuned:
        runs.train(runs.quick("tiny", runs.on_folder(lab)), tmp_path / "start")
        start = {"init_from": str(tmp_path / "start")}
    tested = runs.train(runs.quick("tiny", arrays | start), tmp_path / "run")["test"]
    card = json.loads((tmp_path / "run/fold_00/model/model.json").read_text())
    assert card["raw_arrays"] != fine_tuned
    (tmp_path / "ids.txt").write_text("\n".join(tested))
    ids = {"data.ids": str(tmp_path / "ids.txt")}
    sleepjax.evaluate_model(tmp_path / "run/fold_00", arrays | ids, tmp_path / "out")
    both = (probabilities(tmp_path / name) for name in ("out", "run/fold_00"))
    np.testing.assert_allclose(*both, atol=1e-5)
