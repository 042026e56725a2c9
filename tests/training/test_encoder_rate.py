"""Without `slow_random_branches`, `encoder_rate` slows only the pretrained branches."""

import contextlib

import flax.linen as nn
import jax
import numpy as np
import pytest

import sleepjax
from sleepjax import SleepjaxError, models
from sleepjax.config.fields import settings_of
from sleepjax.config.parsed import parse_config
from sleepjax.core.defaults import demo_data, phase
from sleepjax.core.files import as_path
from sleepjax.datasets.prepare import prepare
from sleepjax.experiment import fold
from sleepjax.experiment.checks.before_training import check_run
from sleepjax.experiment.provenance.device_parts import device_parts
from sleepjax.experiment.provenance.parts import changed_parts
from sleepjax.experiment.run import Run
from sleepjax.models import Network, StageHead
from sleepjax.training.state import Learner
from tests.support import files, runs

RATE, FACTOR = 0.1, 0.01
ONE_STEP = {"passes": 1, "steps_per_pass": 1, "batch_size": 8, "learning_rate": RATE}
BOTH = {"left", "right"}


class Branch(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        return nn.Dense(3, use_bias=False)(x[:, :20, 0])


def build(task):
    pretext = {name: StageHead() for name in BOTH}
    return Network({name: Branch() for name in BOTH}, StageHead(), pretext)


@pytest.fixture(autouse=True)
def two_branches(monkeypatch):
    monkeypatch.setitem(models.MODELS, "two", build)


def config_with(fields):
    """Returns a config whose phases each take one step of Adam."""
    config = sleepjax.base_config("two")
    demo_data(config)
    config.data.simulation.update(subjects=4, hours=0.5)
    config.signal.scaling = "robust"
    config.train.update(ONE_STEP, encoder_rate=FACTOR, slow_random_branches=False)
    for name in ("left", "right", "whole"):
        config.pretrain[name] = phase(branch=name if name in BOTH else "", **ONE_STEP)
    config.update_from_flattened_dict(fields)
    return config


def learning_rates(config, folder, monkeypatch):
    """Trains a fold, and returns the largest change of a weight in each module in the last phase.

    Adam's first step moves each weight by the learning rate, whatever its gradient.
    """
    train_phase, moved = fold.train_phase, {}

    def measure(setup, before, *more):
        after, record = train_phase(setup, before, *more)
        change = jax.tree.map(lambda a, b: np.abs(a - b).max(), after["params"], before["params"])
        moved.update({name: max(jax.tree.leaves(tree)) for name, tree in change.items()})
        return after, record

    monkeypatch.setattr(fold, "train_phase", measure)
    run = Run(settings_of(config), prepare, None)
    run.load_init_weights()
    fold.train_phases(run.phases, run.init_weights, 0, run.split(0), as_path(folder) / "fold")
    return moved


@pytest.mark.parametrize(
    ("fields", "left", "right"),
    [
        ({"phases": "train"}, 1, 1),
        ({"phases": "left,train"}, FACTOR, 1),
        ({"phases": "whole,train"}, FACTOR, FACTOR),
        ({"phases": "left,right,train", "pretrain.left.freeze_encoder": True}, 1, FACTOR),
        ({"phases": "left,train", "pretrain.left.learning_rate": 0.0}, 1, 1),
        ({"phases": "left,train", "train.freeze_encoder": True}, 0, 0),
        ({"phases": "left,train", "train.slow_random_branches": True}, FACTOR, FACTOR),
    ],
    ids=str,
)
def test_only_a_pretrained_branch_is_slowed(fields, left, right, tmp_path, monkeypatch):
    moved = learning_rates(config_with(fields), tmp_path, monkeypatch)
    found = [moved[name] for name in ("encoder_left", "encoder_right", "heads")]
    assert found == pytest.approx([RATE * left, RATE * right, RATE], rel=1e-3)


@pytest.mark.slow
def test_init_from_slows_every_branch_and_must_have_them_all(tmp_path, monkeypatch):
    for name, kept in {"both": "", "one": "left"}.items():
        config = config_with({"model.keep_branches": kept})
        run = Run(settings_of(config), prepare, None)
        fold.train_and_test(run, 0, as_path(tmp_path) / name)
    config = config_with({"init_from": str(tmp_path / "both/model")})
    moved = learning_rates(config, tmp_path, monkeypatch)
    assert [moved[f"encoder_{name}"] for name in BOTH] == pytest.approx(2 * [RATE * FACTOR], 1e-3)
    config = config_with({"init_from": str(tmp_path / "one/model")})
    with pytest.raises(SleepjaxError, match=r"encoder_right.* is absent there"):
        learning_rates(config, tmp_path, monkeypatch)


@pytest.mark.slow
def test_a_random_branch_of_fftcn_learns_at_the_papers_full_rate(tmp_path, monkeypatch):
    config = sleepjax.load_config("fftcn:paper", {"phases": "raw,train", "data.name": "simulated"})
    config.model.update(raw_width=4, map_widths=(4,), sequence=4, context_layers=1)
    config.data.simulation.update(subjects=4, hours=0.5)
    for each in (config.pretrain.raw, config.train):
        each.update(passes=1, steps_per_pass=1, batch_size=8)
    moved = learning_rates(config, tmp_path, monkeypatch)
    # A step of 1e-7 is near the rounding of float32.
    assert moved["encoder_raw"] == pytest.approx(1e-7, rel=0.5)
    assert moved["encoder_wavelet"] == pytest.approx(1e-5, rel=0.02)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"phases": "train", "train.encoder_rate": 0.5}, "slow_random_branches is false"),
        ({"phases": "train", "train.encoder_rate": 0}, "no branch starts"),
        (
            {"pretrain.wavelet.encoder_rate": 0.5, "pretrain.wavelet.slow_random_branches": False},
            "no branch starts",
        ),
        (
            {"phases": "raw,train", "model.keep_branches": "wavelet", "train.encoder_rate": 0.5},
            "no branch starts",
        ),
        ({"train.slow_random_branches": True}, "every branch starts from trained weights"),
        ({"train.slow_random_branches": True, "train.encoder_rate": 1}, "encoder_rate is 1"),
        ({"phases": "train"}, None),
        ({"phases": "train", "train.encoder_rate": 1}, None),
        ({"phases": "raw,train", "train.encoder_rate": 0.5}, None),
        ({"phases": "train", "train.encoder_rate": 0.5, "train.slow_random_branches": True}, None),
    ],
    ids=str,
)
def test_a_rate_that_slows_no_branch_is_refused(fields, reason, tmp_path):
    parsed = parse_config(sleepjax.load_config("fftcn:demo", fields))
    refusal = pytest.raises(SleepjaxError, match=f"has no effect: .*{reason}")
    with refusal if reason else contextlib.nullcontext():
        check_run(parsed, tmp_path, with_network=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The phase .* is skipped")
def test_a_phase_that_is_skipped_for_lack_of_labels_pretrains_nothing(tmp_path):
    for person in range(2):
        files.write_night(tmp_path, f"p{person}", person, hours=0.2)
        files.write_table(tmp_path / f"p{person}.tsv", [0, 2] * 10)
    config = runs.quick("vit", runs.on_folder(tmp_path))
    config.pretrain.unlock()
    config.pretrain.first = phase()
    config.pretrain.first.objective.update(stage=0.0, apnea=1.0)
    config.phases = "first,train"
    config.train.update(encoder_rate=0.5, slow_random_branches=False)
    with pytest.raises(SleepjaxError, match=r"encoder_rate=0\.5 has no effect"):
        sleepjax.prepare_run(config, tmp_path / "run")


@pytest.mark.slow
def test_the_fingerprint_shows_whether_a_random_branch_is_slowed():
    def optimiser(phases, slow_random):
        fields = {"phases": phases, "train.slow_random_branches": slow_random}
        setups = Run(settings_of(config_with(fields)), prepare, None).phases[-1:]
        return {"the optimiser": device_parts(setups)["the optimiser"]}

    for phases, differs in {"train": True, "left,train": True, "whole,train": False}.items():
        assert bool(changed_parts(optimiser(phases, True), optimiser(phases, False))) == differs


@pytest.mark.parametrize("variant", ["", ":paper", ":small", ":demo"])
def test_no_variant_of_fftcn_slows_a_random_branch(variant):
    settings = settings_of(sleepjax.load_config(f"fftcn{variant}"))
    network = models.network_of(settings)
    learner = Learner(network, settings.train, {}, pretrained=frozenset({"raw"}))
    assert learner.rate_factor("encoder_raw") < learner.rate_factor("encoder_wavelet") == 1
