"""A stored run is continued only if the same things are still computed."""

import functools
import json
import shutil
import subprocess

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sleepjax
from sleepjax import SleepjaxError, models
from sleepjax.config.parsed import parse_config
from sleepjax.datasets import folds
from sleepjax.experiment.checks.before_training import check_run
from sleepjax.experiment.fold import train_fold
from sleepjax.experiment.parallel.runner import FoldRunner, PendingFold
from sleepjax.experiment.provenance import environment
from sleepjax.training import losses, objectives, progress, step
from sleepjax.training.data.in_memory import TrainingData
from sleepjax.training.data.sampling import Sampler
from sleepjax.training.losses import shipped
from sleepjax.training.schedule import Schedule
from tests.support import runs

# Like a notebook's cell, this has no file whose text could be compared.
METHOD = """
import functools
import flax.linen as nn
import jax, jax.numpy as jnp, optax
import sleepjax
from sleepjax.models import Network, StageHead

SCALE = 1.0


class Encoder(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        waves = nn.Dense(4, kernel_init=nn.initializers.lecun_normal())(x.reshape(len(x), 150, -1))
        power = nn.relu(waves).mean(axis=1) / 4
        return nn.Dropout(0.1, deterministic=not train)(power)


def make_loss(smoothing):
    def loss(model, batch, key, penalty):
        logits = SCALE * model(batch.signals, batch.valid)["stage"]
        targets = optax.smooth_labels(jax.nn.one_hot(batch.labels["stage"], 5), smoothing)
        each = optax.softmax_cross_entropy(logits, targets)
        hardest = jax.lax.top_k(each.ravel(), max(1, each.size // 8))[0]
        return (batch.weights["stage"] * each).sum() + penalty * hardest.mean()

    return loss


sleepjax.register_model("mine", lambda task: Network({"raw": Encoder()}, StageHead()))
# A plain number would become an option in the config, and be compared there.
loss = functools.partial(make_loss(0.1), penalty=jnp.float32(1e-7))
sleepjax.register_loss("mine", loss, labels=["stage"])
"""
NETWORK = "a change to the network"
LOSS = r"a change to the loss\."
EDITS = {
    "an activation": ("nn.relu", "nn.tanh", NETWORK),
    "prediction alone": ("(power)", "(power if train else power**2)", NETWORK + r"\."),
    "a threshold that no test batch reaches": ("(waves)", "(waves.clip(max=500))", NETWORK),
    "a dropout rate": ("Dropout(0.1", "Dropout(0.11", LOSS),
    "a closure": ("make_loss(0.1)", "make_loss(0.2)", LOSS),
    "a partial with a tiny effect": ("float32(1e-7)", "float32(2e-7)", LOSS),
    "a count that a small batch does not show": ("size // 8", "size // 4", LOSS),
    "a global constant": ("SCALE = 1.0", "SCALE = 1.01", LOSS),
    "a gradient alone": ("(power)", "(jax.lax.stop_gradient(power))", LOSS),
    "an initialiser": ("lecun_normal", "lecun_uniform", "a change to the initial weights"),
}
REWRITES = {
    "a comment": ("        power =", "        # A comment.\n        power ="),
    "another order": (
        'SCALE * model(batch.signals, batch.valid)["stage"]',
        'model(*batch[:2])["stage"] * SCALE',
    ),
    "a name": ("waves", "filtered"),
    "a debug print": (
        "        power =",
        "        jax.debug.print('{}', x.shape[0])\n        power =",
    ),
    "another formula": ("nn.relu(waves).mean(axis=1) / 4", "jnp.maximum(waves, 0).mean(1) * 0.25"),
}


def define(*edit):
    assert not edit or edit[0] in METHOD
    exec(METHOD.replace(*edit) if edit else METHOD, {"__name__": "cell"})


def own_config(lab, **fields):
    config = sleepjax.base_config("mine")
    config.data.update(name="folder", source=str(lab))
    config.cv.folds, config.signal.scaling = 2, "robust"
    config.train.update(passes=2, steps_per_pass=2, batch_size=8, loss="mine", keep="loss")
    config.train.update(class_weights="mild", schedule="cosine")
    config.update(fields)
    return config


@pytest.fixture(scope="module")
def original(lab, tmp_path_factory):
    """A run with one of its two folds finished."""
    define()
    workdir = tmp_path_factory.mktemp("original")
    sleepjax.cross_validate(own_config(lab), workdir, [0])
    yield workdir
    del models.MODELS["mine"], losses.LOSSES["mine"]


@pytest.fixture
def workdir(original, tmp_path, monkeypatch):
    define()
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(original, tmp_path / "run")


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_stops_a_named_run_and_is_named(workdir, lab, edit):
    old, new, message = EDITS[edit]
    define(old, new)
    with pytest.raises(SleepjaxError, match=message):
        sleepjax.cross_validate(own_config(lab), workdir)
    assert not (workdir / "fold_01").exists()


@pytest.mark.parametrize("rewrite", REWRITES)
def test_a_rewrite_that_computes_the_same_resumes(workdir, lab, rewrite, capsys):
    define(*REWRITES[rewrite])
    sleepjax.cross_validate(own_config(lab), workdir, [0])
    assert "Fold 0 is finished already" in capsys.readouterr().err


def test_after_an_upgrade_the_numbers_decide_and_later_edits_are_still_noticed(
    workdir, lab, monkeypatch
):
    upgraded = environment.versions() | {"jax": "99.0"}
    monkeypatch.setattr(environment, "versions", lambda: upgraded)
    define("nn.relu", "nn.gelu")
    with pytest.raises(SleepjaxError, match=NETWORK):
        sleepjax.cross_validate(own_config(lab), workdir)
    define("nn.relu(waves)", "(3.7 * nn.relu(waves) / 3.7)")
    results = sleepjax.cross_validate(own_config(lab), workdir)
    assert results["complete"] and results["protocol"]["versions"]["jax"] != "99.0"
    assert [each["versions"]["jax"] == "99.0" for each in results["environments"]] == [False, True]
    define("nn.relu(waves)", "(3.7 * nn.relu(waves) / 3.8)")
    with pytest.raises(SleepjaxError, match=NETWORK):
        sleepjax.cross_validate(own_config(lab), workdir)


def test_a_run_resumes_with_the_layers_of_another_device(lab, tmp_path, monkeypatch, capsys):
    config = runs.quick("tinysleepnet", runs.on_folder(lab))
    sleepjax.prepare_run(config, tmp_path)
    before = (tmp_path / "provenance.json").read_text()
    monkeypatch.setenv("SLEEPJAX_TUNE_FOR", "tpu")
    sleepjax.prepare_run(config, tmp_path)
    structures = [
        json.loads(text)["parts"]["the loss"]["structure"]
        for text in (before, (tmp_path / "provenance.json").read_text())
    ]
    assert structures[0] != structures[1]


def halved(function):
    return lambda *arguments: function(*arguments) / 2


@pytest.mark.parametrize(
    ("owner", "name", "change", "message"),
    [
        (optax, "adam", lambda f: functools.partial(f, nesterov=True), "the optimiser"),
        (step, "augment_for", halved, "the loss"),
        (Schedule, "learning_rate", halved, "the learning-rate schedule"),
        (objectives, "stage_weights", lambda f: lambda *given: f(*given) ** 2, "the batches"),
        (Sampler, "examples", lambda f: lambda self, at, n: f(self, at + 1, n), "the batches"),
        (progress, "_monitored", lambda f: lambda *given: -f(*given), "the choice of a checkpoint"),
        (folds, "_groups", lambda f: lambda *given: f(*given)[::-1], "the folds"),
    ],
)
def test_an_edit_to_the_trainer_is_named(workdir, lab, monkeypatch, owner, name, change, message):
    monkeypatch.setattr(owner, name, change(getattr(owner, name)))
    with pytest.raises(SleepjaxError, match=f"a change to {message}"):
        sleepjax.cross_validate(own_config(lab), workdir)


def test_without_a_workdir_an_edit_starts_a_new_run_and_undoing_it_finds_the_first(
    workdir, lab, tmp_path, capsys
):
    def train():
        results = sleepjax.cross_validate(own_config(lab), None, [0])
        return results["folds"][0]["phases"][0]["history"], capsys.readouterr().err

    first, _ = train()
    define("nn.relu", "nn.tanh")
    assert sleepjax.estimate_run(own_config(lab), folds=[0])["seconds"] > 0
    second, said = train()
    assert second != first and "finished already" not in said and NETWORK in said
    define()
    assert sleepjax.estimate_run(own_config(lab), folds=[0])["seconds"] == 0
    again, said = train()
    assert again == first and "finished already" in said
    assert len(list(tmp_path.glob("runs/*"))) == 2


def test_new_weights_at_init_from_stop_the_run_and_its_jobs(workdir, lab, tmp_path):
    config = own_config(lab, init_from=str(tmp_path / "start"))
    shutil.copytree(workdir / "fold_00/model", tmp_path / "start")
    sleepjax.prepare_run(config, tmp_path / "tuned")
    runs.train(own_config(lab), workdir, fold=1)
    shutil.rmtree(tmp_path / "start")
    shutil.copytree(workdir / "fold_01/model", tmp_path / "start")
    with pytest.raises(SleepjaxError, match="a change to the weights at init_from"):
        sleepjax.cross_validate(config, tmp_path / "tuned")
    with pytest.raises(SleepjaxError, match="a change to the weights at init_from"):
        pending = PendingFold(check_run(parse_config(config), tmp_path / "tuned"), 0)
        FoldRunner(TrainingData()).apply(train_fold, pending)


def test_a_job_that_imports_other_code_than_its_command_trains_nothing(workdir, lab, tmp_path):
    (tmp_path / "edited.py").write_text(METHOD.replace("nn.relu", "nn.tanh"))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SleepjaxError, match=NETWORK):
        patch.syspath_prepend(tmp_path)
        sleepjax.cross_validate(own_config(lab), "new", jobs=2, imports=["edited"])
    assert not list(tmp_path.glob("new/fold_*/checkpoints"))


def test_a_sweep_stops_after_an_edit(workdir, lab):
    vary = {"train.learning_rate": [0.1, 0.2]}
    sleepjax.sweep(own_config(lab), vary, "swept", prepare_only=True)
    define("make_loss(0.1)", "make_loss(0.2)")
    with pytest.raises(SleepjaxError, match=f"Nothing was trained.*{LOSS}"):
        sleepjax.sweep(own_config(lab), vary, "swept")


def test_compare_pools_seeds_only_if_they_computed_the_same(workdir, lab):
    sleepjax.cross_validate(own_config(lab, seed=1), "relu", [0])
    define("nn.relu", "nn.tanh")
    sleepjax.cross_validate(own_config(lab, seed=2), "tanh", [0])
    table = sleepjax.compare_runs([workdir, "relu", "tanh"], "compared")["table"]
    assert [(row["run"], row["seeds"]) for row in table] == [("r*", 2), ("tanh", 1)]


def test_a_run_records_the_commit_and_the_changes_of_the_project(workdir, lab, tmp_path):
    def git(*words):
        author = ["-c", "user.name=Test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", *author, *words], text=True).strip()

    (tmp_path / "method.py").write_text(METHOD)
    for words in (["init", "-q"], ["add", "method.py"], ["commit", "-qm", "A method"]):
        git(*words)
    commit = git("rev-parse", "HEAD")
    sleepjax.prepare_run(own_config(lab), "new")
    (tmp_path / "method.py").write_text(METHOD + "# A comment.")
    results = sleepjax.cross_validate(own_config(lab), "new", [0])
    states = [each["project"] for each in results["environments"]]
    assert states == [{"commit": commit, "modified": False}, {"commit": commit, "modified": True}]
    assert results["protocol"]["versions"]["numpy"] == np.__version__
    assert commit in (tmp_path / "new/report.html").read_text()


@pytest.mark.slow
def test_edits_to_a_clone_of_sleepjax(tmp_path):
    """Each command is a new process in the clone, as when a researcher edits and runs it again."""
    clone = runs.copy_of_the_package(tmp_path)

    def train(*flags, edit=None):
        if edit:
            file, old, new = clone / edit[0], *edit[1:]
            text = file.read_text()
            assert old in text
            file.write_text(text.replace(old, new))
        command = [*runs.quick_command("tasa"), "--folds=0", *flags]
        done = subprocess.run(command, cwd=clone, capture_output=True, text=True)
        subprocess.run(["git", "checkout", "-q", "sleepjax", "configs"], cwd=clone, check=True)
        return done.returncode, done.stderr

    assert train()[0] == 0
    (first,) = clone.glob("runs/*")
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=clone, text=True).strip()
    protocol = json.loads((first / "results.json").read_text())["protocol"]
    assert (protocol["commit"], protocol["modified"]) == (head, False)

    scaling, spread = "sleepjax/signal/scaling.py", "block.std(axis=1) + epsilon"
    code, said = train(edit=(scaling, spread, spread + "  # A comment."))
    assert code == 0 and "finished already" in said and "Building" not in said
    code, said = train(edit=(scaling, spread, "epsilon + np.sqrt(block.var(axis=1, dtype=float))"))
    assert code == 0 and "finished already" in said and "Building" in said
    for edit, message in (
        ((scaling, spread, spread + " * 1.1"), "a change to the preprocessed signals."),
        (("sleepjax/models/tasa.py", "nn.relu", "nn.tanh"), NETWORK),
        (("sleepjax/runtime/predict.py", "OVERLAP = 4", "OVERLAP = 2"), "to the predictions"),
        (("sleepjax/training/loop.py", "step, learning_rate)", "step, 0.0)"), "trains and tests"),
    ):
        code, said = train(f"--workdir={first}", edit=edit)
        assert code == 2 and message in said, said
    code, said = train("--prepare-only", edit=("configs/tasa.py", "= 5.0", "= 1.0"))
    assert code == 0 and len(list(clone.glob("runs/*"))) == 2


def test_an_edit_to_a_ramp_is_a_change_although_it_ends_at_the_same_value(lab, tmp_path):
    def register(shape):
        def ramped(model, batch, key):
            return shape(jnp.minimum(batch.step / 10, 1)) * shipped.supervised(model, batch, key)

        sleepjax.register_loss("ramped", ramped)

    config = runs.quick("tiny", runs.on_folder(lab) | {"train.loss": "ramped"})
    register(lambda ramp: ramp)
    sleepjax.cross_validate(config, tmp_path, [0])
    register(lambda ramp: ramp**2)
    with pytest.raises(SleepjaxError, match=LOSS):
        sleepjax.cross_validate(config, tmp_path)
