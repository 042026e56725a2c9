"""Custom losses, training on unscored nights, and training with few labels."""

import dataclasses
import doctest
import functools
import importlib
import inspect
import json
import shutil
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import log_softmax

import sleepjax
from sleepjax.config.fields import settings_of
from sleepjax.config.parsed import parse_config
from sleepjax.core.settings import Phase
from sleepjax.datasets.prepare import prepare
from sleepjax.experiment.checks.parts import custom_code
from sleepjax.experiment.run import Run
from sleepjax.inference.saved_model import load_one
from sleepjax.models import Network
from sleepjax.models.variables import abstract_variables
from sleepjax.training import losses
from sleepjax.training.losses import shipped
from sleepjax.training.losses.model import Batch, Model
from sleepjax.training.phase import initial_projection
from sleepjax.training.state import Learner, abstract_batch
from sleepjax.training.step import loss_of
from tests.support import files, runs

CONTRASTIVE = {
    "phases": "branch,train",
    "pretrain.branch.branch": "",
    "pretrain.branch.loss": "contrastive",
    "data.keep_unscored": True,
}
FOCAL = """
import jax, jax.numpy as jnp, sleepjax

def focal(model, batch, key):
    log_p = jax.nn.log_softmax(model(batch.signals, batch.valid)["stage"])
    log_p = jnp.take_along_axis(log_p, batch.labels["stage"][..., None], -1)[..., 0]
    return -(batch.weights["stage"] * (1 - jnp.exp(log_p)) ** 2 * log_p).sum()

sleepjax.register_loss("my_focal", focal, labels=["stage"])
"""


def tiny(folder, more=None):
    return runs.quick("tiny", runs.on_folder(folder) | (more or {}))


@pytest.mark.parametrize(
    "documented", [Batch, Model, Model.__call__, Model.embed, Model.classify, Model.project]
)
def test_the_loss_in_a_docstring_gives_a_number(documented):
    names = {"jax": jax, "jnp": jnp}
    exec(doctest.script_from_examples(inspect.getdoc(documented)), names)
    sleepjax.register_loss("example", names["loss"], projection=nn.Dense(1))
    network, shape = sleepjax.build_model(runs.quick("tiny"))[0], (3000, 1)
    phase = Phase(loss="example")
    learner = Learner(network, phase, {"stage": 1.0})
    learner = dataclasses.replace(learner, projection=initial_projection(network, phase, shape, 0))
    variables, outputs = abstract_variables(network, shape)
    inputs = learner.init_state(variables), abstract_batch(learner, 2, shape, outputs)
    value, _ = jax.eval_shape(functools.partial(loss_of, learner, {}), *inputs, jax.random.key(0))
    assert value.shape == ()


def test_plain_cross_entropy_gives_the_weights_of_supervised(lab, tmp_path):
    def plain(model, batch, key):
        logits = model(batch.signals, batch.valid)["stage"]
        each = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels["stage"])
        return (batch.weights["stage"] * each).sum()

    sleepjax.register_loss("plain", plain, labels=["stage"])
    shared = {"train.objective.transition": 0, "train.augment.gain_db": 3, "train.accumulate": 2}
    shared |= {"train.class_weights": "mild", "train.optimizer": "sgd", "train.learning_rate": 0.1}
    for loss in ("plain", "supervised", "focal"):
        runs.train(tiny(lab, shared | {"train.loss": loss}), tmp_path / loss)
    own, supervised, focal = (runs.weights(tmp_path / n) for n in ("plain", "supervised", "focal"))
    np.testing.assert_allclose(own, supervised, atol=1e-6)
    assert np.abs(focal - supervised).max() > 1e-3


def test_a_loss_from_a_file_is_recorded_needed_by_other_jobs_and_watched(
    lab, tmp_path, monkeypatch, cli
):
    (tmp_path / "own_focal.py").write_text(FOCAL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    module = importlib.import_module("own_focal")
    config = tiny(lab, {"train.loss": "my_focal"})
    sleepjax.cross_validate(config, tmp_path / "run", [0])
    assert json.loads((tmp_path / "run/config.json").read_text())["train"]["loss"] == "my_focal"
    assert load_one(tmp_path / "run").card.losses == {"train": "my_focal"}
    shipped_model = runs.quick("vit", {"train.loss": "my_focal"})
    assert custom_code(parse_config(shipped_model)) == 'the loss "my_focal"'

    (tmp_path / "own_focal.py").write_text(FOCAL.replace("** 2", "** 2.5"))
    importlib.reload(module)
    with pytest.raises(sleepjax.SleepjaxError, match="a change to the loss"):
        sleepjax.cross_validate(config, tmp_path / "run")
    del losses.LOSSES["my_focal"], sys.modules["own_focal"]
    code, _, said = cli("train", f"--workdir={tmp_path}/run")
    assert code == 2 and "my_focal" in said and "--import" in said
    assert len(sleepjax.Stager(tmp_path / "run/fold_00").score(lab / "p0.edf").stages) == 84


@pytest.mark.parametrize(
    ("loss", "error", "words"),
    [
        (lambda model, batch, key: batch.weights["stage"], sleepjax.SleepjaxError, "one number"),
        (lambda model, batch, key: None, sleepjax.SleepjaxError, "one number"),
        (lambda model, batch, key: model.project(batch.signals), sleepjax.SleepjaxError, "projec"),
        (lambda model, batch, key: batch.labels["stage"].shape[5], IndexError, "out of range"),
    ],
)
def test_a_faulty_loss_shows_before_any_phase_trains(lab, tmp_path, loss, error, words):
    sleepjax.register_loss("faulty", loss)
    with pytest.raises(error, match=words):
        sleepjax.cross_validate(
            tiny(lab, {"phases": "branch,train", "train.loss": "faulty"}), tmp_path / "run"
        )
    assert not (tmp_path / "run").exists()


def test_a_head_of_four_outputs_is_refused_and_an_unknown_head_serves_a_loss(lab, tmp_path):
    from tests.support.tiny import Encoder

    class Heads(nn.Module):
        stages: int

        @nn.compact
        def __call__(self, x, train):
            return {"stage": nn.Dense(self.stages)(x), "power": nn.Dense(1, name="power")(x)}

    def with_power(model, batch, key):
        outputs = model(batch.signals, batch.valid)
        return jnp.mean((outputs["power"][..., 0] - batch.signals.std((2, 3))) ** 2)

    sleepjax.register_model("two", lambda task, stages: Network({"raw": Encoder(4)}, Heads(stages)))
    sleepjax.register_loss("with_power", with_power)
    config = sleepjax.base_config("two", stages=4)
    config.data.update(name="folder", source=str(lab))
    config.cv.folds, config.signal.scaling = 2, "robust"
    config.train.update(passes=1, steps_per_pass=2, loss="with_power")
    with pytest.raises(sleepjax.SleepjaxError, match="has 4 outputs, but needs 5"):
        runs.train(config, tmp_path / "four")
    config.model.stages = 5
    assert list(runs.train(config, tmp_path / "five")["metrics"]) == ["stage"]
    assert load_one(tmp_path / "five").variables["params"]["heads"]["power"]["bias"] != 0
    assert len(sleepjax.Stager(tmp_path / "five/fold_00").score(lab / "p0.edf").stages) == 84
    del sleepjax.models.MODELS["two"]


@dataclasses.dataclass
class Given:
    """A model whose outputs are known."""

    outputs: list
    objective: dict

    def __call__(self, *_):
        return self.outputs.pop(0)

    embed = __call__

    def project(self, vectors):
        return vectors


def test_focal_is_its_formula():
    rng = np.random.default_rng(0)
    logits, labels, weights = (
        rng.normal(size=(6, 2, 5)),
        rng.integers(5, size=(6, 2)),
        rng.random(2),
    )
    log_p = np.take_along_axis(log_softmax(logits, -1), labels[..., None], -1)[..., 0]
    batch = Batch(None, None, {"stage": labels}, {"stage": weights})
    found = shipped.focal(Given([{"stage": jnp.asarray(logits)}], {"stage": 0.5}), batch, None)
    assert found == pytest.approx(-0.5 * (weights * (1 - np.exp(log_p)) ** 2 * log_p).sum(), 1e-5)


def test_contrastive_is_nt_xent_over_the_valid_epochs():
    views, valid = np.random.default_rng(0).normal(size=(2, 3, 2, 7)), np.ones((3, 2), bool)
    valid[1, 0] = False
    batch = Batch(jnp.zeros((3, 2, 300, 1)), valid, {}, {})
    found = shipped.contrastive(Given(list(views), {}), batch, jax.random.key(0))
    points = [point / np.linalg.norm(point) for view in views for point in view[valid]]
    terms = []
    for i, point in enumerate(points):
        others = sum(np.exp(point @ other / 0.2) for j, other in enumerate(points) if j != i)
        terms.append(-np.log(np.exp(point @ points[(i + 5) % 10] / 0.2) / others))
    assert found == pytest.approx(np.mean(terms), 1e-5)


def test_the_two_contrastive_views_differ_from_each_other_and_from_the_epoch():
    seen, signals = [], np.random.default_rng(0).normal(size=(4, 1, 300, 1)).astype(np.float32)
    model = Given([], {})
    model.embed = lambda view: seen.append(np.asarray(view)) or view[..., :7, 0]
    shipped.contrastive(model, Batch(signals, np.ones((4, 1), bool), {}, {}), jax.random.key(0))
    first, second = seen
    for one, other in ((first, second), (first, signals), (second, signals)):
        assert np.all(np.abs(one - other).mean(axis=(1, 2, 3)) > 0.1)


@pytest.fixture
def partly_scored(lab, tmp_path):
    """Each scored person has an unscored night too, and a fifth person has only that."""
    folder, rows = shutil.copytree(lab, tmp_path / "lab"), ["recording,subject"]
    for person in range(5):
        files.write_night(folder, f"more{person}", 20 + person, hours=0.5)
        (folder / f"more{person}.tsv").unlink()
        rows += [f"more{person},p{person}", f"p{person},p{person}"][: 1 if person == 4 else 2]
    (folder / "subjects.csv").write_text("\n".join(rows))
    return folder


def test_pretraining_reads_the_unscored_nights_of_training_subjects_alone(
    lab, partly_scored, tmp_path
):
    def fold(name, changed=()):
        for i, person in enumerate(changed):
            files.write_night(partly_scored, f"more{person[1]}", 60 + i, hours=0.5)
            (partly_scored / f"more{person[1]}.tsv").unlink()
        fields = CONTRASTIVE | {"pretrain.branch.steps_per_pass": 0}
        return runs.train(tiny(partly_scored, fields), tmp_path / name)

    first, plain = fold("first"), runs.train(tiny(lab), tmp_path / "plain")
    assert (first["test"], first["val"]) == (plain["test"], plain["val"])
    assert first["train"] == [*plain["train"], "p4"]
    assert [phase["epochs"] for phase in first["phases"]] == [84 + 2 * 60, 84]
    assert "projection" not in load_one(tmp_path / "first").variables["params"]
    fold("held_out", first["test"] + first["val"])
    fold("trained_on", ["p4"])
    weights = runs.weights(tmp_path / "first")
    np.testing.assert_array_equal(runs.weights(tmp_path / "held_out"), weights)
    assert not np.array_equal(runs.weights(tmp_path / "trained_on"), weights)
    with pytest.raises(sleepjax.SleepjaxError, match="has no hypnogram"):
        sleepjax.load_dataset(tiny(partly_scored))


def test_fewer_labels_are_some_of_the_same_subjects():
    fields, seen = {"data.simulation.subjects": 12, "cv.folds": 6}, []
    for fraction in (0.01, 0.25, 0.5, 1):
        config = runs.quick("tiny", fields | {"train.label_fraction": fraction})
        run = Run(settings_of(config), prepare, None)
        sampler = run.phases[-1].batches(0, run.split(0)).sampler
        anchors = sampler.examples(0, sampler.size)["anchor"]
        seen.append({run.dataset.recordings[r].subject for r in run.dataset.recording_of[anchors]})
    assert [len(subjects) for subjects in seen] == [1, 2, 4, 9]
    assert seen[0] < seen[1] < seen[2] < seen[3] == set(run.split(0).subjects(run.dataset)["train"])


def test_a_loss_without_labels_gets_none_beyond_the_fraction(lab):
    sleepjax.register_loss("semi", shipped.supervised, labels=[])
    fields = {
        "train.loss": "semi",
        "train.label_fraction": 0.3,
        "cv.folds": 4,
        "cv.val_fraction": 0,
    }
    run = Run(settings_of(tiny(lab, fields)), prepare, None)
    sampler = run.phases[-1].batches(0, run.split(0)).sampler
    known = sampler.labels(sampler.examples(0, sampler.size), "stage")[1]
    assert (known.size, known.sum()) == (3 * 84, 84)
