"""Tests the pretrained models, and how their weights are found and loaded."""

import csv
import json
import pickle
import shutil

import edfio
import jax
import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

import sleepjax
from sleepjax import SleepjaxError, Stager
from sleepjax.inference import published
from sleepjax.inference.ensemble import Ensemble
from sleepjax.inference.saved_model import PACKAGED
from sleepjax.models import PRETRAINED
from sleepjax.runtime.devices import Devices
from sleepjax.runtime.predict import Predictor
from sleepjax.signal.preprocess import preprocess
from tests.inference.test_uncertainty import in_place_of_eeg
from tests.support import files, runs, server

NIGHTS = ("ucddb018", "ucddb022")


@pytest.fixture(scope="module")
def reference(real):
    with np.load(real / "robustsleepnet/reference_outputs.npz") as arrays:
        return dict(arrays)


@pytest.fixture
def tar(real):
    return real / "robustsleepnet/without_sleep_edf.tar"


def test_the_network_gives_the_authors_logits(tar, reference):
    network, variables = sleepjax.load_model(tar)
    assert sum(leaf.size for leaf in jax.tree.leaves(variables)) == 180_343
    window, valid = reference["window"][None], np.ones((1, 21), bool)

    def logits(window):
        return jax.jit(network.apply)(variables, window, valid)["stage"][0]

    one = reference["logits_first_channel"]
    np.testing.assert_allclose(logits(window), reference["logits_three_channels"], atol=1e-3)
    np.testing.assert_allclose(logits(window[..., :1]), one, atol=1e-3)
    # A dead channel is left out, where the authors' code would read its zeros.
    np.testing.assert_allclose(logits(window * np.float32([1, 0, 0])), one, atol=1e-3)


def test_a_whole_night_gives_the_authors_probabilities(real, tar, reference):
    model, night = Ensemble(tar), sleepjax.read_recording(real / "ucddb/nights/ucddb018.edf")
    epochs = preprocess(night, model.pick(night), model.card.signal)
    np.testing.assert_allclose(
        epochs.signals[300:321, :, 0], reference["window"][..., 0], atol=1e-4
    )
    every_window = Predictor(model.network, Devices(), overlap=21)
    found = every_window.recording(
        model.models[0].variables, epochs.signals.__getitem__, epochs.usable
    )
    np.testing.assert_allclose(found["stage"], reference["ucddb018_probabilities"], atol=1e-3)


def test_a_gap_is_as_if_its_epochs_were_not_there(tar, reference):
    network, variables = sleepjax.load_model(tar)
    window, valid = reference["window"][None], np.arange(21)[None] % 5 > 0
    apply = jax.jit(network.apply)
    masked = apply(variables, window * valid[..., None, None], valid)["stage"][valid]
    closed_up = apply(variables, window[valid][None], valid[valid][None])["stage"][0]
    np.testing.assert_allclose(masked, closed_up, atol=1e-4)


def test_it_stages_two_real_nights_that_it_never_saw(real, tar):
    stager, pairs = Stager(tar), []
    for file in (real / f"ucddb/nights/{name}.edf" for name in NIGHTS):
        truth = sleepjax.read_hypnogram(file.with_suffix(".tsv")).stages
        pairs.append(np.stack([truth, stager.score(file).stages])[:, truth >= 0])
    assert cohen_kappa_score(*np.hstack(pairs)) >= 0.80


def test_every_eeg_eog_and_chin_channel_is_read(real, tar, tmp_path):
    labels = ["ECG", "Chin", "E1", "C3", "C4", "C4-M1", "M1", "M2", "Leg EMG", "Flow"]
    file = files.write_edf(tmp_path / "night.edf", files.noise(labels, 3))
    assert Stager(tar).score(file).channels == ["C3-M2", "C4-M1", "E1-M2", "Chin"]
    nox = Stager(tar).score(real / "formats/nox_a1_export.edf").channels
    assert "C4-M1" in nox and not [label for label in nox if "imp" in label.lower()]


def test_the_default_is_the_mean_of_the_three_and_is_downloaded_once(
    real, tar, lab, cli, tmp_path, monkeypatch
):
    monkeypatch.setenv("SLEEPJAX_WEIGHTS", str(tmp_path / "weights"))
    with server.serving(real) as served:
        for source, file in zip(
            published.SOURCES.values(), (tar, real / "seqsleepnet/eeg.ckpt"), strict=True
        ):
            monkeypatch.setattr(source, "URL", f"{served.url}/{file.relative_to(real)}")
        both = Stager().score(lab / "p0.edf")
        each = [Stager(name).score(lab / "p0.edf") for name in PRETRAINED]
    assert sum(served.requests.values()) == 2
    mean = np.mean([night.probabilities["stage"] for night in each], axis=0)
    np.testing.assert_allclose(both.probabilities["stage"], mean, atol=1e-6)
    assert both.channels == ["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"]

    code, out, _ = cli("evaluate", "--data=folder", "--source", lab, "--out", tmp_path / "out")
    with np.load(tmp_path / "out/predictions.npz") as table:
        np.testing.assert_allclose(table["stage_probabilities"][:84], mean, atol=1e-5)
    assert (
        code == 0
        and "Scored by nightjar and robustsleepnet (without Sleep-EDF) and seqsleepnet" in out
    )


def test_without_the_published_weights_the_default_stops(lab, cli, tmp_path):
    code, _, said = cli("score", lab, "--out", tmp_path / "out")
    assert code == 2 and not list(tmp_path.glob("out/*.csv"))
    for words in ("without_sleep_edf.tar", "seqsleepnet_eeg.ckpt", "--model=nightjar"):
        assert words in said
    with pytest.raises(SleepjaxError, match="SLEEPJAX_WEIGHTS"):
        Stager()


def test_a_workdir_with_an_unfinished_fold_is_no_ensemble(trained, tmp_path):
    workdir = shutil.copytree(trained, tmp_path / "run")
    shutil.rmtree(workdir / "fold_01")
    for _ in ("with results", "without"):
        with pytest.raises(
            SleepjaxError, match=r"(?s)fold 1 is not.*train --workdir.*fold_00/model"
        ):
            Stager(workdir)
        (workdir / "results.json").unlink(missing_ok=True)
    assert len(Ensemble(workdir / "fold_00").models) == 1


def test_score_and_evaluate_agree_after_five_minutes_of_artefact(lab, tmp_path):
    eeg = sleepjax.read_recording(lab / "p0.edf").channels[0].load()
    asleep = eeg.reshape(-1, 3000)[sleepjax.read_hypnogram(lab / "p0.tsv").stages >= 2]
    drift = asleep.std() * in_place_of_eeg("drift", 10 * 3000, 100)
    samples = np.concatenate([drift, asleep.ravel()])
    file = files.write_edf(tmp_path / "lab/night.edf", [("EEG", samples, 100, "uV")])
    files.write_table(file.with_suffix(".tsv"), np.full(10 + len(asleep), 2))
    scored = Stager("nightjar").score(file)
    assert (scored.stages[:10] > 0).any() and scored.statistics["aasm_sleep_latency_min"] == 5
    cohort = {"data.name": "folder", "data.source": file.parent}
    results = sleepjax.evaluate_model("nightjar", cohort, tmp_path / "out")
    assert results["agreement"]["nights"]["night"]["test"] == scored.statistics


def test_with_nightjar_alone_every_output_says_so(lab, cli, tmp_path):
    assert cli("score", lab, "--model=nightjar", "--out", tmp_path)[0] == 0
    for row in csv.DictReader((tmp_path / "study.csv").read_text().splitlines()):
        assert row["aasm_tst_min"] and row["N2_to_N2"]
        assert {row[key] for key in row if "rem" in key.lower()} == {""}
    assert json.loads((tmp_path / "p0.statistics.json").read_text())["models"] == ["nightjar"]
    for table in ("p0.stages.csv", "study.csv"):
        rows = csv.DictReader((tmp_path / table).read_text().splitlines())
        assert {row["models"] for row in rows} == {"nightjar"}
    assert edfio.read_edf(tmp_path / "p0.stages.edf").patient.additional == ("scored_by_nightjar",)
    assert "Scored by nightjar," in (tmp_path / "p0.report.html").read_text()
    code, _, said = cli("score", lab, "--model=robustsleepnet", "--out", tmp_path / "other")
    assert code == 2 and "put it here as" in said


class Trap:
    def __init__(self, file):
        self.file = file

    def __reduce__(self):
        return open, (str(self.file), "w")


@pytest.mark.parametrize("fault", ["cut", "altered", "pickle"])
def test_another_file_is_refused_by_name_and_never_run(tar, tmp_path, fault):
    whole, trap = tar.read_bytes(), pickle.dumps(Trap(tmp_path / "sprung"), 2)
    contents = {
        "cut": whole[:-20_000],
        "altered": whole.replace(b"\x3e", b"\x3f", 1),
        "pickle": trap,
    }
    (tmp_path / "weights.tar").write_bytes(contents[fault])
    with pytest.raises(SleepjaxError, match=r"weights\.tar is not one of"):
        Stager(tmp_path / "weights.tar")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.slow
def test_a_cohort_that_the_weights_saw_is_marked_as_a_leak(real, sleep_edf, tmp_path):
    cohort = {"data.name": "sleep_edf_20", "data.source": sleep_edf}
    for name, leaks in (("without_sleep_edf", False), ("without_shhs", True)):
        weights = real / f"robustsleepnet/{name}.tar"
        assert sleepjax.evaluate_model(weights, cohort, tmp_path / name)["leaky"] == leaks
    config = runs.quick("robustsleepnet", cohort | {"init_from": weights, "cv.val_fraction": 0})
    results = sleepjax.cross_validate(config, tmp_path / "tuned", [0])
    assert results["leaky"] and "LEAK" in " ".join(results["notes"])
    # Three small steps leave the weights near those that it started from.
    assert np.abs(runs.weights(tmp_path / "tuned") - runs.weights(weights)).max() < 0.02


def test_the_shipped_nightjar_is_small_has_learned_its_people_and_says_so(real, tmp_path):
    assert sum(file.stat().st_size for file in PACKAGED.rglob("*") if file.is_file()) < 2e6
    assert Ensemble("nightjar").models[0].knows([*NIGHTS, "ucddb002"]) == list(NIGHTS)
    own = {"data.name": "folder", "data.source": real / "ucddb/nights"}
    results = sleepjax.evaluate_model("nightjar", own, tmp_path)
    assert results["leaky"] and results["pooled"]["stage"]["kappa"] > 0.8


def test_nightjar_does_not_call_the_sleep_beside_much_n3_wake(real):
    night = sleepjax.read_recording(real / "ucddb/nights/ucddb022.edf")
    eeg = night.samples(night.channels[0]).reshape(-1, 3840)
    truth = sleepjax.read_hypnogram(real / "ucddb/nights/ucddb022.tsv").stages
    chosen = np.concatenate([np.flatnonzero(truth == 3)[-60:], np.flatnonzero(truth == 4)[:40]])
    stages = Stager("nightjar").score(eeg[chosen].ravel(), rate_hz=128, unit="a.u.").stages
    assert np.mean(stages[60:] == 0) < 0.25


def test_a_folder_of_that_name_wins(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(trained, "nightjar")
    assert len(Ensemble("nightjar").models) == 2


def test_the_default_weights_are_marked_only_on_the_people_that_their_authors_list(tar):
    people = ["mesa-sleep-0002", "shhs2-205555", "shhs1-205555", "mros-visit2-aa0214"]
    strangers = ["mesa-sleep-0001", "shhs1-200001", "shhs2-200077", "01-02-0001", "SC400"]
    model = Ensemble(tar).models[0]
    assert model.knows(people + strangers) == people
    assert len(model.knows([f"mesa-sleep-{number:04}" for number in range(7000)])) == 250


def test_the_file_for_cap_is_not_called_the_one_without_sleep_edf(tar, monkeypatch):
    monkeypatch.setattr(published, "sha256_of", lambda file: published.robustsleepnet._FOR_CAP)
    model = published.read_published(tar)
    assert "MASS" in model.title and model.knows(["01-03-0044", "SC400"]) == ["01-03-0044"]


@pytest.mark.slow
def test_the_default_is_explained_by_its_mean_logit(downloaded, lab, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "sleepjax.inference.explain.attribution._ORDERS", 2
    )  # The attributions sum exactly with any number of orders.

    def explained(*models):
        return sleepjax.explain_epoch(
            lab / "p0.edf", models, 40, tmp_path, target="N2", overwrite=True
        )

    each, together = [explained(name) for name in PRETRAINED], explained()
    assert together["difference"] == pytest.approx(np.mean([own["difference"] for own in each]))
    assert together["residual"] < 0.05 and together["channels"] == each[1]["channels"]
