"""The `:paper` variants have the authors' networks, train, and never learn from a test epoch."""

import dataclasses

import numpy as np
import pytest

from sleepjax import SleepjaxError, load_config
from sleepjax.config.fields import settings_of, to_plain
from sleepjax.config.loading import with_defaults
from sleepjax.config.parsed import parse_config
from sleepjax.datasets.prepare import prepare
from sleepjax.experiment import resuming
from sleepjax.experiment.checks.before_training import check_run
from sleepjax.experiment.run import Run
from tests.support import files, runs
from tests.training.test_leaks import a_pass

PAPERS = ("kaleep", "tasa", "fftcn", "vit", "ecg_sleepnet")


def briefly(name, folder, batch_size):
    """The published network and recipe, for two steps of each phase on a folder."""
    fields = runs.on_folder(folder)
    if name == "kaleep":
        fields["cv.folds"] = 3
    for phase in load_config(f"{name}:paper").phases.split(","):
        prefix = "train" if phase == "train" else f"pretrain.{phase}"
        brief = {"passes": 1, "steps_per_pass": 2, "batch_size": batch_size}
        fields |= {f"{prefix}.{field}": value for field, value in brief.items()}
    return load_config(f"{name}:paper", fields)


@pytest.fixture(autouse=True)
def _few_synthetic_signals(monkeypatch):
    monkeypatch.setattr("sleepjax.datasets.shapes.PARTS", {"train": 8, "val": 4, "test": 4})


def test_a_config_without_a_paper_names_the_variants_that_it_has():
    with pytest.raises(SleepjaxError, match=r'nightjar cannot be "paper".*: small, demo'):
        load_config("nightjar:paper")


@pytest.mark.parametrize("name", PAPERS)
def test_no_test_or_validation_epoch_reaches_a_training_batch(lab, name):
    """This holds for ECG-SleepNet too, whose split puts every night into all three sets."""
    run = Run(settings_of(briefly(name, lab, batch_size=8)), prepare, None)
    cohort, split = run.dataset, run.split(0)
    assert split.val.any() and split.test.any()

    def with_noise_in(epochs):
        signals, rng = cohort.read(np.arange(len(cohort))), np.random.default_rng(0)
        signals[epochs] = rng.normal(size=signals[epochs].shape)
        labels = {head: np.where(epochs, 0, values) for head, values in cohort.labels.items()}
        return dataclasses.replace(cohort, signals=signals, labels=labels)

    for phase in (phase for phase in run.phases if phase.dataset is cohort):
        plain = a_pass(phase, cohort, split)
        np.testing.assert_array_equal(a_pass(phase, with_noise_in(~split.train), split), plain)
        assert not np.array_equal(a_pass(phase, with_noise_in(split.train), split), plain)
    assert run.phases[-1].dataset is cohort


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_the_variant_trains_at_its_published_size(name, tmp_path, monkeypatch):
    """Only the batches and the number of steps are smaller than in the recipe."""
    monkeypatch.setattr("sleepjax.runtime.predict.CHUNK", 2)
    for person in range(3):
        files.write_night(tmp_path / "nights", f"p{person}", person, hours=0.1)
        files.write_table(tmp_path / f"nights/p{person}.tsv", np.arange(12) % 3)
    fold = runs.train(briefly(name, tmp_path / "nights", batch_size=2), tmp_path / "run")
    assert [phase["name"] for phase in fold["phases"]] == load_config(name).phases.split(",")
    for phase in fold["phases"]:
        assert np.isfinite([phase["history"][0]["loss"], phase["history"][0]["val_loss"]]).all()
    assert fold["metrics"]["stage"]["epochs"] > 0


def test_prepare_counts_the_epochs_that_kaleeps_rule_removes(cli, tmp_path):
    """An offset makes the causal filter ring, so the rule removes the four N2 epochs with one."""
    ((label, eeg, rate_hz, unit),) = files.noise(["Fpz-Cz"], epochs=20)
    eeg[16 * 3000 :] += 300
    files.write_edf(tmp_path / "ann.edf", [(label, eeg, rate_hz, unit)])
    files.write_table(tmp_path / "ann.tsv", [0] * 10 + [2] * 10)
    flags = [f"--config.{field}={value}" for field, value in runs.on_folder(tmp_path).items()]
    code, out, _ = cli("prepare", "--config=kaleep:paper", *flags)
    assert code == 0 and "removes 4 of 20 epochs" in out and "N2 4 of 10" in out
    assert "removes" not in cli("prepare", "--config=kaleep", *flags)[1]


@pytest.mark.parametrize(
    ("name", "line"),
    [("kaleep", "config.cv.reject_in_test = True"), ("tasa", "config.cv.test_fraction = 0.1")],
)
def test_a_value_of_the_paper_variant_must_have_an_effect_in_a_users_file(name, line, tmp_path):
    shipped = (runs.ROOT / f"configs/{name}.py").read_text()
    (file := tmp_path / "mine.py").write_text(shipped)
    check_run(parse_config(load_config(f"{file}:paper")), tmp_path / "run", with_network=False)
    file.write_text(shipped.replace("    return config", f"    {line}\n    return config"))
    with pytest.raises(SleepjaxError, match="has no effect"):
        check_run(parse_config(load_config(file)), tmp_path / "run", with_network=False)


@pytest.mark.parametrize(("phases", "resumes"), [("raw,wavelet,train", True), ("raw,train", False)])
def test_a_stored_fftcn_run_resumes_unless_it_slowed_a_random_branch(phases, resumes):
    asked = to_plain(load_config("fftcn:demo", {"phases": phases}))
    stored = to_plain(asked)
    del stored["train"]["slow_random_branches"]
    assert (not resuming.compare(with_defaults(stored), asked).refused) == resumes
