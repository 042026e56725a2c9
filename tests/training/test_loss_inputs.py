"""What a loss receives besides signals and labels, and the terms that it returns."""

import json
import shutil

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax
from tensorboardX.proto.event_pb2 import Event

import sleepjax
from sleepjax.config.fields import settings_of
from sleepjax.core.settings import Phase
from sleepjax.datasets.placeholder import placeholder_dataset
from sleepjax.experiment.run import Run
from sleepjax.models import Network
from sleepjax.training import tensorboard
from sleepjax.training.data.covariates import Levels
from sleepjax.training.data.in_memory import TrainingData
from sleepjax.training.losses import shipped
from sleepjax.training.losses.model import Batch, Model
from tests.support import runs

TABLE = (
    "recording;subject;Age;site\np0;dan;40,5;Oslo\np1;cy;;bern\np2;bo;n/a;Unknown\np3;al;71;oslo\n"
)
EXPECTED = {"dan": (40.5, 1), "cy": (np.nan, 0), "bo": (np.nan, -1), "al": (71, 1)}


@pytest.fixture
def folder(lab, tmp_path):
    shutil.copytree(lab, tmp_path / "lab")
    (tmp_path / "lab/subjects.csv").write_text(TABLE)
    return tmp_path / "lab"


def phase_and_batches(folder, fields):
    fields = runs.on_folder(folder) | {"cv.folds": 1, "cv.val_fraction": 0} | fields
    run = Run(settings_of(runs.quick("tiny", fields)), TrainingData(), None)
    return run.phases[-1], run.phases[-1].batches(0, run.split(0))


def logged(folder):
    """Parses the event files by their framing: a length, its checksum, the data, its checksum."""
    found = {}
    for file in sorted(folder.glob("events.*")):
        data = file.read_bytes()
        while data:
            size = int.from_bytes(data[:8], "little")
            event, data = Event.FromString(data[12 : 12 + size]), data[16 + size :]
            for value in event.summary.value:
                found.setdefault(value.tag, {})[event.step] = value.simple_value
    return found


def test_each_row_of_a_batch_has_the_subject_and_the_covariates_of_its_signal(folder):
    sleepjax.register_loss("mine", shipped.supervised, ["stage"], covariates=["age", "site"])
    phase, batches = phase_and_batches(folder, {"train.loss": "mine", "train.accumulate": 2})
    levels, data = phase.learner.levels, phase.dataset
    assert levels == Levels(("al", "bo", "cy", "dan"), ("folder",), {"site": ("bern", "Oslo")})
    signals, seen = data.read(np.arange(len(data))), set()
    for batch in (each for step in range(4) for each in batches.load(step)):
        for row, signal in enumerate(np.asarray(batch.signals)[:, 0]):
            epoch = np.flatnonzero((signals == signal).all(axis=(1, 2)))[0]
            seen.add(subject := data.recordings[data.recording_of[epoch]].subject)
            assert levels.subject[batch.subject[row, 0]] == subject and batch.cohort[row, 0] == 0
            found = [batch.covariates[name][row, 0] for name in ("age", "site")]
            np.testing.assert_array_equal(found, EXPECTED[subject])
        np.testing.assert_array_equal(batch.soft_labels["stage"], np.eye(5)[batch.labels["stage"]])
    assert len(seen) == 4 and batch.covariates["age"].dtype == np.float32


def test_a_built_in_loss_gets_only_what_it_reads(folder):
    batch = phase_and_batches(folder, {})[1].load(0)[0]
    assert (batch.subject, batch.cohort, batch.covariates, batch.soft_labels) == (
        None,
        None,
        {},
        {},
    )


@pytest.mark.parametrize("fields", [{"train.sampler": "smote"}, {"train.replay": 0.5}], ids=str)
def test_an_epoch_that_no_subject_slept_has_no_subject_or_covariate(folder, fields):
    sleepjax.register_loss("mine", shipped.supervised, ["stage"], covariates=["age"])
    small = {"train.simulation.subjects": 1, "train.simulation.hours": 0.5}
    batches = phase_and_batches(folder, fields | small | {"train.loss": "mine"})[1]
    loaded = jax.tree.map(lambda *x: np.concatenate(x), *(batches.load(i)[0] for i in range(4)))
    made_up = loaded.subject == -1
    assert 0 < made_up.mean() < 1 and np.isnan(loaded.covariates["age"][made_up]).all()
    np.testing.assert_array_equal(loaded.cohort == -1, made_up)
    np.testing.assert_array_equal(loaded.soft_labels["stage"].argmax(-1), loaded.labels["stage"])


@pytest.mark.parametrize(
    ("column", "table", "words"),
    [
        ("sex", TABLE, r'needs the covariate "sex".*columns are Age, site'),
        ("age", TABLE.replace("n/a", "6o"), "numbers, but has 6o"),
        ("age", TABLE.replace("n/a", "old").replace(";;", ";young;"), "but has old, young"),
        ("age", TABLE.replace("40,5", "40 y").replace("71", "71y"), "but has 40 y, 71y"),
    ],
)
def test_a_missing_or_mistyped_covariate_is_an_error(folder, column, table, words):
    (folder / "subjects.csv").write_text(table)
    sleepjax.register_loss("mine", shipped.supervised, covariates=[column])
    config = runs.quick("tiny", runs.on_folder(folder) | {"train.loss": "mine"})
    with pytest.raises(sleepjax.SleepjaxError, match=words):
        sleepjax.cross_validate(config, folder.parent / "run")


def test_a_check_before_the_data_is_built_knows_which_covariates_are_text(folder, monkeypatch):
    def loss(model, batch, key):
        by_site = jnp.ones(len(model.levels.covariates["site"]))[batch.covariates["site"]]
        return shipped.supervised(model, batch, key) * by_site.mean()

    monkeypatch.setenv("TFDS_DATA_DIR", str(folder.parent / "empty"))
    sleepjax.register_loss("mine", loss, covariates=["site"])
    config = runs.quick("tiny", runs.on_folder(folder) | {"train.loss": "mine"})
    run = Run(settings_of(config), placeholder_dataset, None)
    assert run.phases[0].learner.levels.covariates == {"site": ("bern", "Oslo")}
    assert not list(folder.parent.glob("empty/**/*.array_record*"))


def test_terms_reach_the_history_and_tensorboard_and_an_edited_covariate_stops_the_run(
    folder, tmp_path
):
    def loss(model, batch, key):
        value = shipped.supervised(model, batch, key)
        at_times = jnp.where(batch.step % 2, batch.step, jnp.nan)
        return value, {"same": value, "step": batch.step, "at_times": at_times}

    sleepjax.register_loss("mine", loss, ["stage"], covariates=["age"])
    fields = {"train.loss": "mine", "train.passes": 2, "train.steps_per_pass": 4}
    fields |= {"train.log_steps": 3, "train.accumulate": 2, "train.objective.transition": 0}
    config = runs.quick("tiny", runs.on_folder(folder) | fields)
    history = runs.train(config, tmp_path / "run")["phases"][0]["history"]
    for entry, step, odd in zip(history, (1.5, 5.5), (2, 6), strict=True):
        assert entry["terms"] == pytest.approx(
            {"same": entry["loss"], "step": step, "at_times": odd}
        )
    json.dumps(history, allow_nan=False)
    log = logged(tmp_path / "run/fold_00/logs/train")
    assert log["terms/step"] == {4: 1.5, 8: 5.5} and log["step/terms/step"] == {3: 2, 6: 5}
    assert log["step/loss"] == log["step/terms/same"]
    assert log["step/rate"] == pytest.approx({3: 3e-3, 6: 3e-3})
    assert list(log["step/gradient_norm"]) == [3, 6] and log["step/gradient_norm"][3] > 0

    (folder / "subjects.csv").write_text(TABLE.replace("71", "72"))
    with pytest.raises(sleepjax.SleepjaxError, match=r"a change to the covariates\."):
        runs.train(config, tmp_path / "run", fold=1)


@pytest.mark.parametrize("terms", [[1.0], {"each": jnp.zeros(3)}, {"name": "text"}, {1: 1.0}])
def test_terms_that_are_not_named_numbers_are_an_error(folder, terms):
    sleepjax.register_loss("mine", lambda *inputs: (shipped.supervised(*inputs), terms))
    with pytest.raises(sleepjax.SleepjaxError, match=r'loss "mine".* must be'):
        phase_and_batches(folder, {"train.loss": "mine"})


def test_the_soft_loss_is_the_cross_entropy_with_the_shares():
    rng = np.random.default_rng(0)
    logits, shares = rng.normal(size=(4, 3, 5)), rng.dirichlet(np.ones(5), (4, 3))
    weights = rng.dirichlet(np.ones(12)).reshape(4, 3)

    def model(signals, valid):
        return {"stage": logits}

    model.phase, model.objective, model.log_variances = Phase(), {"stage": 2.0}, {}
    labels = {"stage": shares.argmax(-1)}
    batch = Batch(None, None, labels, {"stage": weights}, soft_labels={"stage": shares})
    expected = -2 * np.sum(weights[..., None] * shares * log_softmax(logits, axis=-1))
    assert shipped.soft_cross_entropy(model, batch, None) == pytest.approx(expected, rel=1e-5)


def test_embed_and_classify_give_the_outputs_and_the_penalty_of_one_call():
    class Penalised(nn.Module):
        head: str = ""

        @nn.compact
        def __call__(self, x, train):
            x = nn.Dense(5)(x)
            self.sow("penalties", "size", jnp.mean(x**2))
            return {self.head: x} if self.head else x.mean(axis=1)

    network, key = Network({"raw": Penalised()}, Penalised("stage")), jax.random.key(0)
    signals, valid = jax.random.normal(key, (2, 3, 4, 1)), np.ones((2, 3), bool)
    params = network.init(key, signals, valid)["params"]
    whole, parts = (Model(network, Phase(), {}, None, params, {}, key, Levels()) for _ in range(2))
    outputs = parts.classify(parts.embed(signals), valid)["stage"]
    np.testing.assert_array_equal(outputs, whole(signals, valid)["stage"])
    assert parts.penalty == pytest.approx(whole.penalty) and whole.penalty > 0


def test_a_long_log_continues_in_new_files_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard, "_MOST_BYTES", 300)
    log = tensorboard.EventLog(tmp_path, 0)
    for step in range(1, 41):
        log.scalars({"loss": step}, step)
        if step % 4 == 0:
            log.flush()
    assert logged(tmp_path) == {"loss": {step: step for step in range(1, 41)}}
    assert len(list(tmp_path.iterdir())) > 2


def test_a_sweep_accepts_a_loss_that_looks_up_a_subject(folder, tmp_path):
    def loss(model, batch, key):
        is_al = batch.subject == model.levels.subject.index("al")
        return shipped.supervised(model, batch, key) * (1 + is_al.mean())

    sleepjax.register_loss("mine", loss)
    config = runs.quick("tiny", runs.on_folder(folder) | {"train.loss": "mine"})
    vary = {"train.objective.transition": [0.1, 0.9]}
    assert len(sleepjax.sweep(config, vary, tmp_path / "swept", prepare_only=True)["rows"]) >= 2


def test_the_soft_loss_is_refused_without_soft_labels(folder, tmp_path):
    config = runs.quick("tiny", runs.on_folder(folder) | {"train.loss": "soft_cross_entropy"})
    with pytest.raises(sleepjax.SleepjaxError, match=r"no effect.*set data\.scorer=0"):
        sleepjax.cross_validate(config, tmp_path / "run")
