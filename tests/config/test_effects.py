"""A setting has its effect, or it is an error."""

import dataclasses
import functools
import json
import shutil
import zlib

import jax
import numpy as np
import optax
import pytest

import sleepjax
from sleepjax import SleepjaxError
from sleepjax.config.choices import Choices
from sleepjax.config.fields import flatten, settings_of
from sleepjax.config.parsed import parse_config
from sleepjax.core.files import read_arrays
from sleepjax.core.settings import Phase
from sleepjax.datasets.prepare import prepare
from sleepjax.experiment.checks.before_training import check_run
from sleepjax.experiment.checks.networks import network_and_shape
from sleepjax.experiment.run import Run
from sleepjax.inference.saved_model import checksum, read_model
from sleepjax.models.variables import abstract_variables
from sleepjax.training import losses
from sleepjax.training.progress import ProgressState
from tests.support import files, runs

# These rightly change no result.
WITHOUT_EFFECT = {
    "name": "a label",
    "deterministic": "it chooses among a GPU's kernels",
    "data.ids": "a path; test_cohorts.py checks what it selects",
    "data.skip_unreadable": "it only turns an error into a note",
    "data.strict": "it only turns an error into a warning",
    "model.attention_block": "speed and memory",
    "checkpoint_minutes": "when a run is saved",
    "checkpoint_steps": "when a run is saved",
    "log_steps": "when TensorBoard gets a record",
}
CONTEXT, TWO_CHANNELS = {"model.context": "tcn"}, {"data.channels": "eeg,eog"}
PLATEAU = {"{}.schedule": "plateau", "{}.patience": 0, "{}.passes": 8, "{}.learning_rate": 1.0}
ERRATIC = {"{}.passes": 8, "{}.learning_rate": 1.0}
COHORTS = {"data.name": "simulated,folder", "data.cohorts.folder.source": "{lab}"}
# By field, another value, and then what must be switched on for it to matter.
OTHER = {
    "seed": (1,),
    "init_from": ("{start}",),
    "precision": ("bfloat16",),
    "phases": ("branch,train",),
    "data.name": ("folder", {"data.source": "{lab}"}),
    "data.source": ("{lab}",),
    "data.mirror": ("http://127.0.0.1/",),
    "data.channels": ("eog",),
    "data.prefer": ("Pz-Oz",),
    "data.unit": ("a.u.", {"signal.scaling": "zscore", "signal.epsilon_uv": 5.0}),
    "data.trim_wake_min": (0,),
    "data.stage_column": ("second",),
    "data.stage_codes": ("rem4",),
    "data.epoch_seconds": (20,),
    "data.classes": (3,),
    "data.apnea_classes": ("binary",),
    "data.scorer": (2,),
    "data.keep_unscored": (True,),
    "data.preprocess_arrays": (True,),
    "data.simulation.subjects": (5,),
    "data.simulation.hours": (0.4,),
    "data.simulation.variety": (1.0,),
    "data.simulation.edition": (2,),
    "data.simulation.population": (1,),
    "signal.rate_hz": (50,),
    "signal.filter": ("fir",),
    "signal.band_hz": ((1.0, 20.0), {"signal.filter": "butterworth"}),
    "signal.scaling": ("minmax",),
    "signal.epsilon_uv": (5.0, {"signal.scaling": "zscore"}),
    "signal.clip": (1.0,),
    "signal.limit_uv": (100.0,),
    "signal.upright_ecg": (True,),
    "signal.skip_artefacts": (True, {"data.name": "folder", "data.source": "{noisy}"}),
    "signal.beat_intervals": (True, {"data.channels": "ecg"}),
    "cv.folds": (4,),
    "cv.val_fraction": (0.0,),
    "cv.split": ("epoch",),
    "cv.reject_in_test": (True, {"signal.limit_uv": 100}),
    "cv.seed": (5,),
    "cv.test_fraction": (0.5, {"cv.folds": 1, "cv.test_fraction": 0.25}),
    "cv.order": ("sorted",),
    "model.name": ("tasa",),
    "model.width": (6,),
    "model.context": ("tcn",),
    "model.sequence": (4, CONTEXT),
    "model.context_width": (8, CONTEXT),
    "model.context_layers": (1, CONTEXT),
    "model.context_dropout": (0.5, CONTEXT),
    "model.keep_branches": ("beats", {"data.channels": "ecg", "signal.beat_intervals": True}),
}
OTHER_IN_A_PHASE = {
    "data": ("simulated", {"{}.replay": 0.4, "{}.simulation.subjects": 2}),
    "replay": (0.5, {"{}.replay": 0.4, "{}.simulation.subjects": 2}),
    **{
        f"simulation.{field}": (value, {"{}.replay": 0.5, "{}.simulation.subjects": 2})
        for field, value in {"subjects": 3, "hours": 0.2, "variety": 0.1, "edition": 2}.items()
    },
    "loss": ("focal",),
    "label_fraction": (0.5, {"cv.val_fraction": 0}),
    "objective.stage": (0.1, {"{}.optimizer": "sgd"}),
    "objective.transition": (2.0,),
    **{f"objective.{head}": (1.0,) for head in ("apnea", "moments", "n1")},
    "uncertainty": (True,),
    "class_weights": ("log_fraction",),
    "label_smoothing": (0.2,),
    "kan_l1": (0.1,),
    "kan_entropy": (0.1,),
    "refit_grids": (True,),
    "sampler": ("balanced",),
    "balance_cohorts": (True, COHORTS),
    "passes": (2,),
    "steps_per_pass": (4,),
    "batch_size": (4,),
    "batch_unit": ("sequences", CONTEXT),
    "accumulate": (2,),
    **{f"augment.{field}": (0.5,) for field in ("shift_s", "gain_db", "tilt_db", "noise")},
    # The tiny encoder squares its input.
    "augment.sign": (0.5, {"data.channels": "ecg", "signal.beat_intervals": True}),
    "augment.mask_s": (5.0,),
    "augment.channel_dropout": (0.5, TWO_CHANNELS),
    "augmentations": ("random_gain",),
    "optimizer": ("sgd",),
    "learning_rate": (0.1,),
    "encoder_rate": (0.5,),
    "slow_random_branches": (False,),  # test_encoder_rate.py measures its effect.
    "freeze_encoder": (True,),
    "weight_decay": (0.5,),
    "epsilon": (0.1,),
    "clip_norm": (1e-6,),
    "clip_value": (1e-3,),
    "average": (0.9,),
    "schedule": ("cosine",),
    "warmup_steps": (3,),
    "decay": (0.1, {"{}.schedule": "exponential", "{}.passes": 2}),
    "plateau_on": ("accuracy", PLATEAU),
    "patience": (2, PLATEAU),
    "min_learning_rate": (0.9, PLATEAU),
    "keep": ("loss", ERRATIC),
    "stop_after": (1, ERRATIC),
}
OTHER_IN_A_PHASE["branch"] = ("raw", {"{}.objective.transition": 0})
PHASE = "pretrain.branch"
FIELDS = [
    pytest.param(field, marks=pytest.mark.slow if field.startswith(PHASE) else ())
    for field in flatten(runs.quick("tiny").to_dict())
    if not field.startswith("pretrain.simulated")  # It has the same fields as the other phase.
    and field not in WITHOUT_EFFECT
    and field.rpartition(".")[2] not in WITHOUT_EFFECT
]


@pytest.fixture(scope="module")
def outcome(lab, tmp_path_factory):
    """Returns a function that trains a fold, and gives checksums of what it produced."""
    start = tmp_path_factory.mktemp("start")
    runs.train(runs.quick("tiny", runs.on_folder(lab)), start)
    noisy = tmp_path_factory.mktemp("noisy")
    for person in range(4):
        samples = sleepjax.read_recording(lab / f"p{person}.edf").channels[0].load().copy()
        samples[:60_000] = np.random.default_rng(0).normal(0, 300, 60_000)
        files.write_edf(noisy / f"p{person}.edf", [("EEG", samples, 100, "uV")])
        shutil.copy(lab / f"p{person}.tsv", noisy)

    @functools.cache
    def train(text):
        for name, folder in {"lab": lab, "start": start, "noisy": noisy}.items():
            text = text.replace(f"{{{name}}}", str(folder))
        fields = json.loads(text)
        workdir = tmp_path_factory.mktemp("run")
        runs.train(runs.quick("tiny", fields), workdir, checks=True)
        model = read_model(workdir / "fold_00/model")
        tested = read_arrays(workdir / "fold_00/predictions.npz")
        return checksum(model), zlib.crc32(tested["stage_probabilities"].tobytes())

    return lambda fields: train(json.dumps(fields, sort_keys=True))


@pytest.mark.filterwarnings("ignore::sleepjax.SleepjaxWarning")
@pytest.mark.parametrize("field", FIELDS)
def test_every_field_changes_the_result_or_is_refused(field, outcome):
    prefix = next((each for each in ("train", PHASE) if field.startswith(f"{each}.")), "")
    value, *needs = OTHER_IN_A_PHASE[field[len(prefix) + 1 :]] if prefix else OTHER[field]
    needs = {key.format(prefix): each for key, each in (needs[0] if needs else {}).items()}
    base = {"phases": "branch,train"} if prefix == PHASE else {}
    if field == f"{PHASE}.branch":
        value = ""
    if field in (f"{PHASE}.batch_unit", f"{PHASE}.augment.sign"):
        base[f"{PHASE}.branch"] = ""
    if field == "data.name":
        assert outcome({field: value} | needs) != outcome({})
    elif needs:
        assert outcome(base | needs | {field: value}) != outcome(base | needs)
        # Without what it needs, the field must not be accepted and ignored.
        try:
            check_run(parse_config(runs.quick("tiny", base | {field: value})), "unused")
        except SleepjaxError as error:
            assert any(name.rpartition(".")[2] in str(error) for name in (field, *needs))
        else:
            assert field.endswith(HONOURED_ANYWAY)
    else:
        try:
            assert outcome(base | {field: value}) != outcome(base)
        except SleepjaxError as error:
            assert field in str(error)


# These always apply. What they need above only makes a run of three steps show it.
HONOURED_ANYWAY = (
    *(".data", ".replay", ".label_fraction", ".objective.stage", ".keep", ".stop_after"),
    *(".branch", ".unit", ".skip_artefacts", ".beat_intervals", ".sign"),
)


def traced(config):
    """Returns a checksum of the text of a training call, as JAX itself prints it."""
    settings = settings_of(config)
    network, shape = network_and_shape(settings)
    epochs = (2, network.sequence)
    inputs = np.zeros((*epochs, *shape), np.float32), np.ones(epochs, bool)
    texts = []
    for branch in {phase.branch for phase in settings.phases_to_run().values()}:
        options = {"branch": branch, "rngs": {"dropout": jax.random.key(0)}, "mutable": True}
        apply = functools.partial(network.apply, train=True, **options)
        texts.append(jax.jit(apply).lower(abstract_variables(network, shape, branch)[0], *inputs))
    return sorted(zlib.crc32(lowered.as_text().encode()) for lowered in texts)


def another(field, value):
    choices = {"basis": "tanh", "without": "attention", "recurrent": "gru", "transform": "stft"}
    if isinstance(value, bool):
        return not value
    if isinstance(value, tuple):
        return (*value[:-1], 2 * value[-1])
    if isinstance(value, str):
        return (choices | {"head": "mlp"})[field]
    if isinstance(value, float):
        return value / 2 + 0.01
    return value // 2 if field in ("top_hz", "raw_kernel") else 2 * value


@pytest.mark.slow
@pytest.mark.parametrize("name", runs.MODELS)
def test_every_size_of_a_shipped_model_changes_its_program_or_is_refused(name, monkeypatch):
    monkeypatch.setenv("SLEEPJAX_TUNE_FOR", "gpu")  # One form of each layer is quicker to trace.
    base = runs.quick(name)
    before = traced(base)
    for size, value in settings_of(base).model.sizes.items():
        if f"model.{size}" in WITHOUT_EFFECT:
            continue
        config = runs.quick(name, {f"model.{size}": another(size, value)})
        try:
            choices = Choices({f"model.{size}": value})
            check_run(dataclasses.replace(parse_config(config), choices=choices), "unused", False)
        except SleepjaxError as error:
            assert "has no effect" in str(error) and traced(config) == before, size
        else:
            assert traced(config) != before, size


@pytest.mark.parametrize(
    ("spec", "fields", "reason"),
    [
        ("robustsleepnet:demo", {"train.freeze_encoder": True}, "has no parameters"),
        ("tinysleepnet:demo", {"model.sequence": 5}, "model.context is none"),
        ("kaleep:demo", {"data.channels": "C4-M1", "data.prefer": "C3-M2"}, "names no role"),
        ("tasa:demo", {"model.context_layers": 2}, "model.context is none"),
        ("nightjar:demo", {"model.context": "none", "model.context_width": 8}, "context is none"),
        ("nightjar:demo", {"phases": "train", "pretrain.simulated.passes": 2}, "does not include"),
        ("kaleep:demo", {"model.without": "kan", "train.kan_l1": 0.1}, "trains no KAN"),
        ("kaleep:demo", {"model.without": "lstm", "model.lstm_width": 8}, "network is the same"),
        ("kaleep:demo", {"cv.val_fraction": 0, "train.keep": "kappa"}, "no subject validates"),
        ("tasa:demo", {"model.context": "tcn", "train.sampler": "smote"}, "single epochs"),
        ("tasa:demo", {"train.loss": "focal", "train.label_smoothing": 0.1}, "does not read it"),
        ("tasa", {"data.name": "shhs", "data.cohorts.lab.name": "folder"}, "data.name=shhs,lab"),
        ("kaleep", {"data.name": "sleep_edf_20", "data.cohorts.a.name": "folder"}, "replaces"),
    ],
)
def test_a_field_without_an_effect_is_refused_with_the_reason(spec, fields, reason, tmp_path):
    with pytest.raises(SleepjaxError, match=f"has no effect: .*{reason}"):
        check_run(parse_config(sleepjax.load_config(spec, fields)), tmp_path, with_network=False)


def test_loading_a_dataset_does_not_drop_a_named_cohort_either(lab):
    cohorts = {"data.cohorts.lab.name": "folder", "data.cohorts.lab.source": lab}
    with pytest.raises(SleepjaxError, match=r"data\.name=shhs,lab"):
        sleepjax.load_dataset(sleepjax.load_config("tasa", {"data.name": "shhs"} | cohorts))


@pytest.mark.parametrize(
    ("spec", "fields"),
    [
        ("nightjar:demo", {"model.context": "none", "phases": "train"}),
        ("nightjar:demo", {"train.augment.channel_dropout": 0, "cv.val_fraction": 0}),
        ("fftcn:demo", {"model.keep_branches": "raw"}),
        ("kaleep:demo", {"model.without": "lstm", "train.schedule": "constant"}),
        ("tasa:demo", {"signal.filter": "none", "signal.scaling": "robust"}),
    ],
)
def test_an_ablation_may_leave_the_shipped_sizes_of_a_part_behind(spec, fields, tmp_path):
    workdir = check_run(
        parse_config(sleepjax.load_config(spec, fields)), tmp_path, with_network=False
    )
    assert fields.items() <= flatten(workdir.config).items()


def test_a_users_file_is_checked_but_an_override_may_switch_its_parts_off(tmp_path):
    def check(line, fields=None):
        text = (runs.ROOT / "configs/tasa.py").read_text()
        (tmp_path / "mine.py").write_text(text.replace("return config", f"{line}; return config"))
        config = sleepjax.load_config(f"{tmp_path}/mine.py:demo", fields)
        return check_run(parse_config(config), tmp_path / "run", with_network=False).settings.model

    with pytest.raises(SleepjaxError, match="context_width=7 has no effect"):
        check("config.model.context_width = 7")
    line = "config.model.update(context='tcn', context_width=7)"
    assert check(line, {"model.context": "none"}).context_width == 7
    config = sleepjax.load_config("tasa:demo")
    config.train.kan_l1 = 0.1
    with pytest.raises(SleepjaxError, match=r"kan_l1=0\.1 has no effect"):
        sleepjax.cross_validate(config, tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "vary", "reason"),
    [
        ("tinysleepnet", {"model.sequence": [20, 10]}, "model.context is none"),
        ("nightjar", {"train.augment.channel_dropout": [0, 0.1]}, "only one channel"),
        ("tiny", {"train.optimizer": ["adam", "adamw"]}, "weight_decay is 0"),
        ("vit", {"model.last_survival": [0.9, 0.5]}, "network is the same"),
        ("tiny", {"model.context": ["none", "tcn"], "model.sequence": [4]}, "context is none"),
    ],
)
def test_a_sweep_whose_rows_would_be_identical_is_refused(name, vary, reason, tmp_path):
    with pytest.raises(SleepjaxError, match=f"Nothing was trained.*{reason}"):
        sleepjax.sweep(runs.quick(name), vary, tmp_path)
    assert not list(tmp_path.glob("*/seed_*"))


def test_a_sweeps_shared_field_needs_an_effect_in_one_point(tmp_path):
    config = runs.quick("tiny", {"model.context_width": 4})
    with pytest.raises(SleepjaxError, match="context_width=4 has no effect"):
        sleepjax.sweep(config, {"model.width": [2, 4]}, tmp_path, prepare_only=True)
    found = sleepjax.sweep(config, {"model.context": ["none", "tcn"]}, tmp_path, prepare_only=True)
    assert {row["status"] for row in found["rows"]} == {"not finished"}


def test_a_weight_for_labels_that_the_data_lacks_is_refused(tmp_path):
    for person in range(2):
        files.write_night(tmp_path, f"p{person}", person, hours=0.2)
        files.write_table(tmp_path / f"p{person}.tsv", [0, 2] * 10)
    config = runs.quick("vit", runs.on_folder(tmp_path) | {"train.objective.apnea": 3})
    with pytest.raises(SleepjaxError, match="no effect: the data has no labels for apnea"):
        sleepjax.cross_validate(config, tmp_path / "run")


def test_a_limit_in_microvolts_is_refused_for_recordings_without_a_unit(tmp_path):
    for person in range(2):
        ((label, samples, rate_hz, _),) = files.noise(["EEG"], 3, seed=person)
        files.write_edf(tmp_path / f"p{person}.edf", [(label, samples, rate_hz, "")])
        files.write_table(tmp_path / f"p{person}.tsv", [0, 2, 2])
    config = runs.quick("tiny", runs.on_folder(tmp_path) | {"signal.limit_uv": 100})
    with pytest.raises(SleepjaxError, match="no effect: no recording states its unit"):
        sleepjax.prepare_run(config, tmp_path / "run")


def test_early_stopping_with_the_last_weights_monitors_the_validation_loss():
    state, phase, kept = ProgressState(), Phase(stop_after=2), []
    for loss in (3.0, 1.0, 2.0, 0.5, 0.6, 0.7, 0.1):
        state.history.append({"val_loss": loss})
        kept.append(state.judge_pass({"loss": loss}, phase))
        if state.done:
            break
    assert kept == [True] * 6 and state.best_pass == 6


def test_few_labels_limit_every_phase_that_reads_the_cohort():
    fields = {"data.simulation.subjects": 12, "cv.folds": 6, "train.label_fraction": 0.2}
    run, seen = Run(settings_of(runs.quick("fftcn", fields)), prepare, None), []
    for phase in run.phases:
        sampler = phase.batches(0, run.split(0)).sampler
        examples = sampler.examples(0, sampler.size)
        labelled = sampler.epochs(examples)[sampler.labels(examples, "stage")[1]]
        seen.append(set(run.dataset.recording_of[labelled]))
    assert len(seen) == 3 and len(seen[0]) == 2 and seen[0] == seen[1] == seen[2]


@pytest.mark.parametrize("reads_weights", [True, False])
def test_a_weight_of_zero_reaches_a_users_loss_or_is_refused(reads_weights, tmp_path, monkeypatch):
    def loss(model, batch, key):
        outputs, total = model(batch.signals, batch.valid), 0
        for head, labels in batch.labels.items():
            each = optax.softmax_cross_entropy_with_integer_labels(outputs[head], labels)
            weight = model.objective[head] if reads_weights else 1
            total += weight * (batch.weights[head] * each).sum()
        return total

    monkeypatch.setitem(losses.LOSSES, "mine", losses.Loss(loss, ("stage", "transition")))
    ablation = {"train.objective.transition": 0}
    own = runs.quick("tiny", ablation | {"train.loss": "mine"})
    if not reads_weights:
        with pytest.raises(SleepjaxError, match='the loss "mine" does not read it'):
            runs.train(own, tmp_path)
        return
    runs.train(own, tmp_path / "own")
    runs.train(runs.quick("tiny", ablation), tmp_path / "shipped")
    np.testing.assert_allclose(*map(runs.weights, tmp_path.glob("*")), atol=1e-6)


def test_the_main_config_keeps_large_epochs_and_a_limit_reports_what_it_removes(cli, tmp_path):
    assert sleepjax.load_config("kaleep").signal.limit_uv == 0
    for person in range(2):
        ((label, samples, *rest),) = files.noise(["EEG"], 6, seed=person)
        samples[[100, 3100, 9100]] = 150  # In the epochs 0, 1 and 3.
        files.write_edf(tmp_path / f"lab/p{person}.edf", [(label, samples, *rest)])
        files.write_table(tmp_path / f"lab/p{person}.tsv", [3, 3, 3, 0, 0, 0])
    fields = runs.on_folder(tmp_path / "lab") | {"signal.limit_uv": 100, "cv.val_fraction": 0}
    code, out, said = cli("train", *runs.quick_flags("tiny", fields), f"--workdir={tmp_path}/run")
    note = "removes 6 of 12 epochs from training: W 2 of 6, N1 0 of 0, N2 0 of 0, N3 4 of 6"
    assert code == 0 and note in out and note in (tmp_path / "run/report.html").read_text()
    assert said.index(note) < said.index("pass 1/1")
    assert json.loads((tmp_path / "run/results.json").read_text())["limit_uv"]["removed"]["N3"] == 4
