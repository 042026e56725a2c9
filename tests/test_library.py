"""Tests sleepjax as a library: datasets, weights, embeddings and unchanged process settings."""

import json
import os
import pickle
import subprocess
import sys

import grain
import jax
import numpy as np
import pytest

import sleepjax
from sleepjax.evaluation.calibration import apply_temperature
from tests.support import runs


@pytest.fixture
def config(lab):
    """Returns the config of the run `trained`."""
    return runs.quick("nightjar", runs.on_folder(lab) | {"train.steps_per_pass": 40})


def test_the_dataset_gives_the_epochs_and_the_folds_that_training_used(config, trained, lab):
    data = pickle.loads(pickle.dumps(sleepjax.load_dataset(config)))
    fold = json.loads((trained / "results.json").read_text())["folds"][0]
    for part, indices in data.split(0).items():
        assert sorted({data[i]["subject"] for i in indices}) == fold[part]
    assert sorted(np.concatenate(list(data.split(1).values()))) == list(range(len(data)))
    stages = sleepjax.read_hypnogram(lab / "p1.tsv").stages
    assert [data[84 + i]["stage"] for i in range(84)] == stages.tolist()
    assert (data[-1]["recording"], data[-1]["onset_s"], data[-1]["valid"]) == ("p3", 83 * 30, True)
    assert len(pickle.dumps(data)) < 50_000, "It carries no signal."
    batch = next(iter(grain.MapDataset.source(data).batch(4)))
    np.testing.assert_array_equal(batch["signal"][2], data[2]["signal"])
    with pytest.raises(IndexError):
        data[len(data)]


@pytest.mark.slow
def test_pytorchs_loader_takes_it_with_workers(config):
    torch = pytest.importorskip("torch", reason="PyTorch comes with the extra `benchmarks`.")
    data = sleepjax.load_dataset(config)
    loader = torch.utils.data.DataLoader(data, 16, num_workers=1, multiprocessing_context="spawn")
    np.testing.assert_array_equal(next(iter(loader))["signal"][5], data[5]["signal"])


def test_the_loaded_network_and_the_embeddings_give_the_stagers_probabilities(config, trained, lab):
    network, variables = sleepjax.load_model(trained / "fold_00/model")
    data = sleepjax.load_dataset(config)
    epochs, valid = np.stack([data[i]["signal"] for i in range(8)]), np.ones((1, 8), bool)
    features = sleepjax.Stager(trained).embed(lab / "p0.edf")
    np.testing.assert_allclose(
        features[:8], network.apply(variables, epochs, method="encode"), atol=1e-4
    )
    # Only one window contains a recording's first epoch.
    logits = network.apply(variables, epochs[None], valid)["stage"][0, :1]
    temperature = json.loads((trained / "fold_00/fold.json").read_text())["temperatures"]["stage"]
    night = sleepjax.Stager(trained / "fold_00").score(lab / "p0.edf")
    np.testing.assert_allclose(
        apply_temperature(np.asarray(jax.nn.softmax(logits)), temperature),
        night.probabilities["stage"][:1],
        atol=1e-4,
    )
    with pytest.raises(sleepjax.SleepjaxError, match="contains 2 models"):
        sleepjax.load_model(trained)


def test_a_night_with_gaps_prints_plots_and_goes_to_yasa(real, trained):
    from matplotlib import pyplot

    stager, file = sleepjax.Stager(trained), real / "ucddb/nights/ucddb022.edf"
    night = stager.score(file)
    assert (np.isnan(stager.embed(file)).all(axis=1) == (night.stages < 0)).all()
    hypnogram = night.to_yasa()
    assert hypnogram.as_int().tolist() == np.where(night.stages < 0, -2, night.stages).tolist()
    assert hypnogram.sleep_statistics()["TST"] == np.sum(night.stages > 0) / 2
    figure = night.plot()
    labels = [axes.get_ylabel() for axes in figure.axes]
    assert labels == ["Model", "Transition", "Probability", ""]
    pyplot.close(figure)
    read = (sleepjax.read_recording(file), sleepjax.read_hypnogram(file.with_suffix(".tsv")))
    assert all(len(repr(thing)) < 250 for thing in (night, stager, *read))


def test_results_print_short_and_stay_a_dictionary(config, trained):
    results = sleepjax.cross_validate(config, trained)
    assert len(repr(results)) < 400 and "κ" in repr(results)
    assert json.loads(json.dumps(results)) == json.loads((trained / "results.json").read_text())


def test_options_without_effect_are_reported(config, trained, lab, cli, tmp_path):
    with pytest.warns(sleepjax.SleepjaxWarning, match="rate_hz is for an array"):
        sleepjax.Stager(trained).score(lab / "p0.edf", rate_hz=256)
    config.data.scorer = 2
    with pytest.raises(sleepjax.SleepjaxError, match=r"data\.scorer=2 has no effect"):
        sleepjax.load_dataset(config)
    words = ("score", lab / "p0.edf", "--model", trained, "--out", tmp_path, "--stage-codes=rem4")
    assert "no effect without --hypnogram" in cli(*words)[2]


LEFT_ALONE = """
import ctypes, json, logging, os, signal, sys
import jax, absl.logging
import sleepjax

sleepjax.layers.KAN, sleepjax.models.Network
looked_up, look_up = [], ctypes.CDLL.__getattr__
ctypes.CDLL.__getattr__ = lambda self, name: looked_up.append(name) or look_up(self, name)

def settings():
    levels = [logging.getLogger(name).level for name in ("", "absl", "jax", "pooch")]
    ours = [os.environ.get(name) for name in ("EPATH_USE_TF", "FSSPEC_GCS")]
    stops = signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    return dict(jax.config.values), levels, ours, stops, "mallopt" in looked_up

before = settings()
config = sleepjax.load_config("nightjar:demo", json.loads(sys.argv[1]))
sleepjax.cross_validate(config, "run", [0])
sleepjax.load_model("run")
sleepjax.Stager("run/fold_00").score(sys.argv[2])
after = settings()
assert {key: after[0][key] for key in before[0]} == before[0] and after[1:] == before[1:]
assert "tensorflow" not in sys.modules and "torch" not in sys.modules
sleepjax.tune_process()
assert settings()[0]["jax_compilation_cache_dir"] and settings()[-1]
"""


@pytest.mark.slow
def test_library_calls_leave_the_process_alone_and_need_no_tensorflow(lab, tmp_path):
    fields = json.dumps(runs.quick_fields("nightjar", runs.on_folder(lab)))
    fresh = {k: v for k, v in os.environ.items() if k not in ("EPATH_USE_TF", "FSSPEC_GCS")}
    done = subprocess.run(
        [sys.executable, "-c", LEFT_ALONE, fields, lab / "p0.edf"],
        cwd=tmp_path,
        env=fresh | {"TFDS_DATA_DIR": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "WARNING" not in done.stderr, done.stderr


def test_the_page_of_config_fields_is_what_the_code_says():
    written = subprocess.check_output([sys.executable, runs.ROOT / "docs/make_config_table.py"])
    assert written == (runs.ROOT / "docs/config.md").read_bytes(), "Run that script again."
