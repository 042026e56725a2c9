"""Several cohorts in one run."""

import json
import shutil

import numpy as np
import pytest

import sleepjax
from sleepjax.config.fields import settings_of
from sleepjax.datasets.prepare import prepare
from sleepjax.experiment.run import Run
from sleepjax.inference.saved_model import load_one
from tests.support import files, runs


def folder_as(label, folder):
    return {f"data.cohorts.{label}.name": "folder", f"data.cohorts.{label}.source": str(folder)}


@pytest.fixture
def both(lab):
    return folder_as("lab", lab) | {"data.cohorts.simulated.simulation.subjects": 3}


def test_each_epoch_is_its_own_cohorts(both, lab):
    pooled = sleepjax.load_dataset(runs.quick("tiny", both))
    first = sleepjax.load_dataset(runs.quick("tiny", runs.on_folder(lab)))
    second = sleepjax.load_dataset(runs.quick("tiny", {"data.simulation.subjects": 3}))
    assert len(pooled) == len(first) + len(second)
    for label, own, start in (("lab", first, 0), ("simulated", second, len(first))):
        assert pooled.summary["cohorts"][label] == own.summary
        for epoch in (0, 100, len(own) - 1):
            ours, theirs = pooled[start + epoch], own[epoch]
            np.testing.assert_array_equal(ours["signal"], theirs["signal"])
            assert ours["stage"] == theirs["stage"]
            assert ours["subject"] == f"{label}/{theirs['subject']}"


def test_a_cohort_without_scored_breathing_has_no_apnea_labels(both, lab, tmp_path):
    shutil.copy(lab / "p0.edf", tmp_path)
    files.write_table(tmp_path / "p0.tsv", [0, 2] * 42)
    pooled = sleepjax.load_dataset(runs.quick("tiny", both | folder_as("lab", tmp_path)))
    apnea = np.array([pooled[epoch]["apnea"] for epoch in range(len(pooled))])
    assert set(apnea[:84]) == {-1} and apnea[84:].min() == 0


def test_each_cohort_is_left_out_in_turn_and_reaches_nothing(both, lab, cli, tmp_path):
    fields = both | {"cv.split": "cohort", "train.keep": "loss", "train.passes": 2}
    flags = runs.quick_flags("tiny", fields)
    code, _, said = cli("train", *flags, f"--workdir={tmp_path}/run", "--jobs=1")
    assert code == 0, said
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert results["complete"] and not results["leaky"]
    labels = ["lab", "simulated"]
    for fold, label, other in zip(results["folds"], labels, labels[::-1], strict=True):
        assert {subject.split("/")[0] for subject in fold["test"]} == {label}
        assert {subject.split("/")[0] for subject in fold["train"] + fold["val"]} == {other}
        scores = results["cohorts"][label]["stage"]
        assert scores["confusion"] == fold["metrics"]["stage"]["confusion"] and fold["val"]
    assert "Channels of lab" in (tmp_path / "run/report.html").read_text()
    assert "is finished already" in cli("train", f"--workdir={tmp_path}/run")[2]

    for person in range(2):
        files.write_night(tmp_path / "other", f"q{person}", 70 + person, hours=0.5)
    runs.train(
        runs.quick("tiny", fields | folder_as("lab", tmp_path / "other")), tmp_path / "again"
    )
    ours, theirs = (tmp_path / run / "fold_00" for run in ("run", "again"))
    np.testing.assert_array_equal(runs.weights(ours), runs.weights(theirs))
    assert load_one(ours).card.temperatures == load_one(theirs).card.temperatures
    assert load_one(tmp_path / "run/fold_01").knows(["p0", "q0"]) == ["p0"]


@pytest.mark.parametrize(("balanced", "share"), [(False, 336 / 516), (True, 0.5)])
def test_cohorts_are_drawn_by_size_or_equally(both, balanced, share):
    fields = both | {"cv.folds": 1, "cv.val_fraction": 0, "train.balance_cohorts": balanced}
    run = Run(settings_of(runs.quick("tiny", fields)), prepare, None)
    sampler = run.phases[-1].batches(0, run.split(0)).sampler
    assert np.mean(sampler.examples(0, sampler.size)["anchor"] < 336) == pytest.approx(share)


def test_names_alone_are_short_for_cohorts(lab):
    config = runs.quick(
        "tiny", {"data.name": "simulated,folder", "data.cohorts.folder.source": lab}
    )
    assert list(sleepjax.load_dataset(config).summary["cohorts"]) == ["folder", "simulated"]
    config = sleepjax.base_config("tiny", width=4)
    config.data.cohorts.mine = {"name": "folder", "source": str(lab)}
    assert sleepjax.load_dataset(config)[0]["subject"] == "mine/p0"


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"data.cohorts.lab.chanels": "eeg"}, 'Did you mean "data.cohorts.lab.channels"'),
        ({"data.cohorts.lab.channels": "eog"}, "same roles from every cohort"),
        ({"data.cohorts.lab.channels": "O1-M2"}, '(?s)cohort "lab".*no channel for "O1-M2"'),
        ({"data.cohorts.twin.name": "simulated"}, "twin/simulated.* is the same night as"),
        ({"data.cohorts.nowhere.unit": "uV"}, "nowhere"),
    ],
)
def test_a_bad_cohort_is_refused_before_training(both, tmp_path, fields, words):
    with pytest.raises(sleepjax.SleepjaxError, match=words):
        sleepjax.cross_validate(runs.quick("tiny", both | fields), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_night_in_two_folders_is_refused_under_any_name(both, lab, tmp_path):
    for suffix in (".edf", ".tsv"):
        shutil.copy(lab / f"p2{suffix}", tmp_path / f"renamed{suffix}")
    with pytest.raises(sleepjax.SleepjaxError, match="more/renamed is the same night as lab/p2"):
        sleepjax.load_dataset(runs.quick("tiny", both | folder_as("more", tmp_path)))


@pytest.mark.slow
def test_a_model_of_any_channels_trains_on_cohorts_with_different_ones(both, lab, tmp_path):
    fields = {"data.channels": "eeg", "data.cohorts.simulated.channels": "eeg,eog"}
    config = runs.quick("robustsleepnet", both | fields | {"cv.folds": 1})
    runs.train(config, tmp_path)
    assert load_one(tmp_path).card.inputs == ()
    network, variables = sleepjax.load_model(tmp_path)
    data = sleepjax.load_dataset(config)
    padded, valid = np.stack([data[i]["signal"] for i in range(4)])[None], np.ones((1, 4), bool)
    with_flat, without = (network.apply(variables, x, valid) for x in (padded, padded[..., :1]))
    np.testing.assert_allclose(with_flat["stage"], without["stage"], atol=1e-4)
    assert len(sleepjax.Stager(tmp_path).score(lab / "p0.edf").stages) == 84
