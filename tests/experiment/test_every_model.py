"""What must hold for each config: no leak, scoring as in testing, explanations and accelerators."""

import json
import shutil

import jax
import numpy as np
import pytest

from sleepjax import Stager, cross_validate, read_recording
from sleepjax.core.config import to_plain
from sleepjax.core.recording import Channel, Recording
from sleepjax.models import Task, build_network
from sleepjax.training.devices import Devices
from sleepjax.training.step import Step, blueprint
from tests.support import files, runs


def config_for(name, folder):
    pretraining = {"phases": "simulated,train", "pretrain.simulated.simulation.subjects": 2}
    return runs.quick(name, runs.on_folder(folder) | (pretraining if name == "nightjar" else {}))


@pytest.fixture(scope="module", params=runs.MODELS)
def run(request, lab, tmp_path_factory):
    workdir = tmp_path_factory.mktemp(request.param)
    return (
        request.param,
        workdir,
        cross_validate(config_for(request.param, lab), workdir, [0])["folds"][0],
    )


def test_other_test_subjects_leave_the_weights_identical(run, lab, tmp_path):
    name, workdir, fold = run
    folder = shutil.copytree(lab, tmp_path / "lab")
    for i, subject in enumerate(fold["test"]):
        files.write_night(folder, subject, 50 + i, hours=0.5)
    other = cross_validate(config_for(name, folder), tmp_path / "run", [0])["folds"][0]
    assert other["metrics"] != fold["metrics"] and other["temperatures"] == fold["temperatures"]
    np.testing.assert_array_equal(runs.weights(tmp_path / "run"), runs.weights(workdir))


def test_scoring_a_test_night_gives_the_stored_probabilities(run, lab):
    _, workdir, fold = run
    night = Stager(workdir / "fold_00/model").score(lab / f"{fold['test'][0]}.edf")
    with np.load(workdir / "fold_00/predictions.npz") as table:
        rows = table["subjects"][table["recording"]] == fold["test"][0]
        for head, probabilities in night.probabilities.items():
            np.testing.assert_allclose(
                probabilities, table[f"{head}_probabilities"][rows], atol=1e-5
            )


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_dead_half_hour_is_flagged_and_moves_no_distant_stage(run, lab, value):
    def spoilt(channel):
        samples = channel.load()
        samples[round(300 * channel.rate_hz) : round(2100 * channel.rate_hz)] = value
        return Channel(channel.label, channel.rate_hz, channel.unit, samples.copy)

    stager, recording = Stager(run[1]), read_recording(lab / "p0.edf")
    clean = stager.score(recording)
    found = stager.score(
        Recording("spoilt", tuple(map(spoilt, recording.channels)), recording.segments)
    )
    assert set(found.flags[10:70]) == {"missing" if value else "flat"} and set(
        found.stages[10:70]
    ) == {-1}
    distant = np.r_[0:8, 72:84]
    assert np.isfinite(found.confidence[distant]).all()
    if stager._ensemble.network.sequence == 1:
        np.testing.assert_array_equal(found.stages[distant], clean.stages[distant])


def test_integrated_gradients_sum_to_the_logits_difference(run, lab, cli, tmp_path):
    code, out, error = cli(
        "explain", lab / "p0.edf", "--model", run[1], "--epoch", 40, "--out", tmp_path
    )
    assert code == 0 and "residual" in out, error
    found = json.loads((tmp_path / "p0.epoch40.stage.json").read_text())
    assert found["residual"] <= (0.02 if found["baseline"] == "zero" else 0.05)
    assert sum(found["bands"].values()) == pytest.approx(found["total"], abs=1e-3)
    assert bool(found["kan"]["curves"]) == (run[0] in ("kaleep", "ecg_sleepnet"))
    assert ("attention" in (tmp_path / "p0.epoch40.stage.csv").read_text()) == (run[0] == "vit")


@pytest.mark.parametrize("name", runs.MODELS)
def test_the_published_step_lowers_for_gpus_and_tpus_in_bfloat16(name, monkeypatch):
    from sleepjax import load_config

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    config = load_config(name)
    network = build_network(to_plain(config)["model"], Task(config.signal.rate_hz))
    shape, rows = (
        (30 * config.signal.rate_hz, len(config.data.channels.split(","))),
        (2, network.sequence),
    )
    step = Step(network, config.train, {"stage": 1.0}, "bfloat16", Devices())
    state = step.start(
        jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), blueprint(network, shape)[0])
    )
    batch = {"signals": np.zeros(rows + shape, "f4"), "valid": np.ones(rows, bool)}
    batch |= {"labels": {"stage": np.zeros(rows, "i4")}, "weights": {"stage": np.ones(rows, "f4")}}
    exported = jax.export.export(step.update, platforms=["cuda", "tpu"])(
        state, batch, step.settings(0, 0, 0, 0.1)
    )
    assert "bf16" in exported.mlir_module()
    assert {str(value.dtype) for value in exported.out_avals} <= {"float32", "int32"}
