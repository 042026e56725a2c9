"""Converts `torch.save` files that contain the authors' weights, and uses the resulting models."""

import argparse
import dataclasses
import json
import pickle
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import sleepjax
from benchmarks.authors.pytorch import FIELDS
from sleepjax import SleepjaxError, SleepjaxWarning, load_config
from sleepjax.config.fields import settings_of
from sleepjax.experiment.finetune import check_fit
from sleepjax.inference.card import UNKNOWN_SUBJECTS
from sleepjax.inference.saved_model import checksum, load_one
from tests.support import checkpoints, runs

TINY = {"model.width": 8, "model.blocks": 1, "model.hidden_width": 32, "model.fixed_heads": True}


@pytest.fixture(scope="module")
def torch():
    return checkpoints.import_torch()


@pytest.fixture
def authors(real, torch):
    """Returns a function from a system's name to its arrays, and to its weights as tensors."""

    def load(name):
        arrays = dict(np.load(real / f"authors/{name}.npz"))
        state = {k[8:]: torch.tensor(v) for k, v in arrays.items() if k.startswith("weights/")}
        return arrays, {k: v.float() if v.is_floating_point() else v for k, v in state.items()}

    return load


@pytest.fixture
def convert(torch, tmp_path):
    """Returns a function that saves an object, converts it, and returns the weights' checksum."""

    def run(saved, spec="tasa:paper", fields=TINY, **options):
        torch.save(saved, tmp_path / "saved.pt")
        config, out = sleepjax.load_config(spec, fields), tmp_path / "out"
        sleepjax.convert(tmp_path / "saved.pt", config, out, overwrite=True, **options)
        return checksum(load_one(out))

    return run


@pytest.fixture
def tiny():
    return checkpoints.tasa(d_model=8, n_layers=1)


def flags(fields):
    return [f"--config.{key}={value}" for key, value in fields.items()]


def save_as_the_authors(name, state, file):
    torch = checkpoints.import_torch()
    if name == "tasa":
        checkpoints.save_as_tasas_script(state, file, window_size=5)
    else:
        torch.save(checkpoints.as_module(state) if name == "fftcn" else state, file)


def logits_of(model, x):
    network, variables = sleepjax.load_model(model)
    return jax.jit(network.apply)(variables, x.astype("f4"), np.ones(x.shape[:2], bool))


@pytest.mark.parametrize("name", FIELDS)
def test_the_flags_in_the_error_give_a_model_with_the_authors_logits(name, authors, cli, tmp_path):
    arrays, state = authors(name)
    save_as_the_authors(name, state, tmp_path / "saved.pth")
    command = ["convert", tmp_path / "saved.pth", f"--config={name}:paper", f"--out={tmp_path}/m"]
    code, _, said = cli(*command)
    tensor = {
        "kaleep": "bilstm.weight_ih_l0 is (16, 192) in the checkpoint and (512, 192) in",
        "tasa": "layers.2.query.weight is absent in the checkpoint and (64, 64) in",
        "fftcn": "model.0.weight is (6, 1, 50) in the checkpoint and (128, 1, 50) in",
    }
    assert code == 2 and tensor[name] in said and not (tmp_path / "m").exists()
    suggested = re.findall(r"--config\.\S+", said)
    assert len(suggested) == len(FIELDS[name])
    assert cli(*command, *suggested)[0] == 0

    x = arrays["input"] if name == "kaleep" else arrays["input"].swapaxes(-1, -2)
    ours = logits_of(tmp_path / "m", x if name == "fftcn" else x[:, None])
    theirs = arrays["stage_logits" if name == "tasa" else "logits"]
    np.testing.assert_allclose(ours["stage"].reshape(-1, 5), theirs, atol=1e-4, rtol=0)
    if name == "tasa":
        ours = np.diff(ours["transition"][:, 0])
        np.testing.assert_allclose(ours, arrays["transition_logits"], atol=1e-4, rtol=0)


def test_a_tasa_of_another_width_has_the_logits_of_pytorchs_layers(torch, tiny, convert, tmp_path):
    convert(tiny, fields=TINY | {"model.heads": 2, "model.window": 3})
    nn, x = torch.nn.functional, torch.randn(1, 3, 3000)

    def layer(name):
        return tiny[f"{name}.weight"], tiny[f"{name}.bias"]

    y = x
    for i, padding in ((0, 7), (3, 1)):  # The batch norms have their initial values.
        y = nn.conv1d(y, *layer(f"backbone.embedding.{i}"), 2, padding).relu() / (1 + 1e-5) ** 0.5
    y, time = y[0].T, torch.arange(750)
    q, k, v = (
        nn.linear(y, *layer(f"backbone.layers.0.{name}")).reshape(750, 2, 4).transpose(0, 1)
        for name in ("query", "key", "value")
    )
    mixed = nn.scaled_dot_product_attention(q, k, v, abs(time - time[:, None]) <= 3)
    mixed = nn.linear(mixed.transpose(0, 1).flatten(1), *layer("backbone.layers.0.out_proj"))
    y = nn.layer_norm(y + mixed, (8,))
    hidden = nn.linear(y, *layer("backbone.ffns.0.0")).relu()
    y = nn.layer_norm(y + nn.linear(hidden, *layer("backbone.ffns.0.2")), (8,)).mean(0)
    y = nn.linear(nn.linear(y, *layer("staging_head.fc.0")).relu(), *layer("staging_head.fc.2"))
    ours = logits_of(tmp_path / "out", x.numpy().swapaxes(1, 2)[None])["stage"]
    np.testing.assert_allclose(ours[0, 0], y, atol=1e-5)


def test_the_same_weights_are_found_however_they_were_saved(torch, tiny, convert, tmp_path):
    state = {k: v.bfloat16().half().float() for k, v in tiny.items()}  # Exact in all three types.
    module, trap = checkpoints.as_module(state), checkpoints.Trap(tmp_path / "sprung")
    others = {"kappa": np.float64(0.7), "path": tmp_path, "seen": {1, 2}, "trap": trap}
    ways = [
        module,
        torch.nn.DataParallel(module),
        module.state_dict(keep_vars=True),
        {"run": [{"net": state, "copy": dict(state)}], **others},
        state | others | {"log_vars": torch.zeros(2)},
        {f"module._orig_mod.{k}": v for k, v in state.items()},
        {k.replace("backbone.", "backbone._orig_mod."): v for k, v in state.items()},
        *(
            {k: v.to(t) for k, v in state.items()}
            for t in (torch.half, torch.bfloat16, torch.double)
        ),
    ]
    assert {convert(way) for way in ways} == {convert(state)}
    assert not (tmp_path / "sprung").exists()


def test_fftcn_converts_with_either_weight_norm_and_without_its_heads(torch, authors, convert):
    state = authors("fftcn")[1]
    layer = torch.nn.utils.parametrizations.weight_norm(torch.nn.Conv1d(1, 1, 3))
    _, gain, direction = layer.state_dict()
    ways = [
        state,
        {k.replace("weight_g", gain).replace("weight_v", direction): v for k, v in state.items()},
        {k: v for k, v in state.items() if ".classifier." not in k and ".net." not in k},
    ]
    assert len({convert(way, "fftcn:paper", FIELDS["fftcn"]) for way in ways}) == 1


def test_what_is_not_the_released_fftcn_is_an_error(authors, convert):
    state = authors("fftcn")[1]
    causal = checkpoints.as_module(state)
    causal.sleep_net.causal = True
    alias = "sleep_net.network.1.net.3.bias"
    faults = [
        (causal, "TCN is causal"),
        (state | {alias: state[alias] + 1}, f"{alias} differs"),
        ({k[4:]: v for k, v in state.items() if k.startswith("raw_")}, "only one branch"),
        ({k: v for k, v in state.items() if k.startswith("wave_")}, "only one branch"),
        ({k: v for k, v in state.items() if k.startswith("raw_")}, "wave_feature_net.* is absent"),
    ]
    for saved, message in faults:
        with pytest.raises(SleepjaxError, match=message):
            convert(saved, "fftcn:paper", FIELDS["fftcn"])
    with pytest.raises(SleepjaxError, match=r"\(8, 33, 3\).*\(8, 96, 3\).*\n.*map_columns=60$"):
        convert(state, "fftcn:paper", FIELDS["fftcn"] | {"model.map_columns": 200})


def test_a_spline_basis_is_a_mismatch_and_another_filter_a_warning(authors, convert):
    state = authors("kaleep")[1]
    with pytest.raises(SleepjaxError, match=r"fsf_kan1.h is \(64, 16\).*\n.*model.basis=tanh$"):
        convert(state, "kaleep", FIELDS["kaleep"])
    with pytest.raises(SleepjaxError, match=r"Add --config.model.kernels=3,5$"):
        convert(state, "kaleep:paper", FIELDS["kaleep"] | {"model.kernels": 3})
    with pytest.warns(SleepjaxWarning, match="--config.signal.filter=causal$"):
        convert(state, "kaleep", FIELDS["kaleep"] | {"model.basis": "tanh"})


@pytest.mark.parametrize(
    ("spec", "fields", "message"),
    [
        ("tasa:paper", {"model.blocks": 2}, r"layers.1.query.weight is absent.*\n.*blocks=1$"),
        ("tasa:paper", {"model.strides": (4, 4)}, r"Add --config.model.strides=2,2$"),
        ("tasa:paper", {"model.context": "tcn"}, r"Add --config.model.context=none$"),
        ("tasa:paper", {"data.channels": "eeg"}, r"\(4, 3, 15\).*\(4, 1, 15\).*\n.*data.channels"),
        ("tasa:paper", {"train.passes": 3}, "train.passes has no effect"),
        ("tasa", {"model.fixed_heads": False}, r"fc.0.weight is \(64, 8\).*\n.*fixed_heads=true$"),
        ("kaleep:paper", None, "a checkpoint of TASA.*--config=tasa:paper"),
        ("vit:paper", None, "vit cannot be converted.*kaleep:paper, tasa:paper, fftcn:paper"),
    ],
)
def test_a_config_that_does_not_fit_is_an_error(spec, fields, message, tiny, convert):
    with pytest.raises(SleepjaxError, match=message):
        convert(tiny, spec, None if fields is None else TINY | fields)


def test_a_checkpoint_that_cannot_be_converted_is_an_error(torch, tiny, convert):
    bias, circular = "staging_head.fc.2.bias", torch.nn.Module()
    circular.inner = circular
    faults = [
        (checkpoints.tasa(8, n_layers=2), r"layers.1.query.weight is \(8, 8\).*\n.*blocks=2$"),
        (tiny | {"extra.weight": torch.ones(2)}, r"extra.weight is \(2,\).*\n.*no config field"),
        (tiny | {bias: torch.ones(4)}, r"is \(4,\) in the checkpoint and \(5,\)"),
        (tiny | {"backbone.embedding.3.weight": torch.ones(())}, "impossible shape"),
        (tiny | {bias: torch.full((5,), torch.nan)}, f"{bias} has values that are not finite"),
        (tiny | {bias: torch.ones(5).double() * 1e300}, "not finite"),
        (tiny | {f"module.{bias}": torch.ones(5)}, "two tensors"),
        (tiny | {bias: torch.ones(1).expand(10**10)}, "too large.*limit of 1,073,741,824"),
        (circular, "too large.*limit of 10,000 tensors"),
        (torch.nn.Linear(2, 2), "Its tensors are weight, bias"),
        ({"epoch": 1}, "no tensors"),
    ]
    for saved, message in faults:
        with pytest.raises(SleepjaxError, match=message):
            convert(saved)


def test_a_truncated_or_foreign_file_is_an_error(torch, tiny, tmp_path):
    torch.save(tiny, file := tmp_path / "saved.pt")
    np.savez(tmp_path / "arrays.npz", x=np.ones(2))
    faults = {
        file.read_bytes()[:-100]: "truncated",
        (tmp_path / "arrays.npz").read_bytes(): "torch.save did not write",
        b"version https://git-lfs": "torch.save did not write",
        pickle.dumps(checkpoints.Trap(tmp_path / "sprung")): "torch.save did not write",
    }
    for content, message in faults.items():
        file.write_bytes(content)
        with pytest.raises(SleepjaxError, match=f"saved.pt cannot be read.*{message}"):
            sleepjax.convert(file, "tasa:paper", tmp_path / "out")
    assert not (tmp_path / "sprung").exists() and not (tmp_path / "out").exists()


def test_the_key_chooses_between_state_dicts_that_differ(tiny, convert):
    averaged = {k: v * 2 for k, v in tiny.items()}
    saved = {"model": tiny, "ema": {"weights": averaged}}
    with pytest.raises(SleepjaxError, match=r"differ: model, ema.weights.\nChoose one with --key"):
        convert(saved)
    with pytest.raises(SleepjaxError, match=r'Did you mean "ema.weights"'):
        convert(saved, key="ema.weight")
    assert convert(saved, key="ema.weights") == convert(averaged) != convert(saved, key="model")


def test_a_network_inside_another_module_is_found_by_its_prefix(torch, tiny, convert):
    averaged = {k: v * 2 for k, v in tiny.items()}
    wrapped = {f"model.{k}": v for k, v in tiny.items()} | {"criterion.weight": torch.ones(5)}
    assert convert({"state_dict": wrapped}) == convert(tiny)
    wrapped |= {f"ema.{k}": v for k, v in averaged.items()}
    with pytest.raises(SleepjaxError, match=r"differ: state_dict.model, state_dict.ema"):
        convert({"state_dict": wrapped})
    assert convert({"state_dict": wrapped}, key="state_dict.ema") == convert(averaged)


def test_tasas_heads_and_window_are_checked_or_else_stated(torch, tiny, cli, tmp_path):
    file, module = tmp_path / "saved.pt", checkpoints.as_module(tiny)
    module.backbone.num_heads, module.backbone.window_size = 2, 9
    command = ["convert", file, "--config=tasa:paper", *flags(TINY), f"--out={tmp_path}"]
    for saved in (module, {"net": tiny, "args": argparse.Namespace(n_heads=2, window_size=9)}):
        torch.save(saved, file)
        assert "Add --config.model.heads=2 --config.model.window=9" in cli(*command)[2]
    code, out, _ = cli(*command, "--config.model.heads=2", "--config.model.window=9")
    assert code == 0 and "does not confirm" not in out and "Fpz-Cz, Pz-Oz, eog" in out
    torch.save(tiny, file)
    out = cli(*command, "--overwrite")[1]
    assert "does not confirm --config.model.heads=4 --config.model.window=64" in out


def test_no_file_in_the_output_folder_is_lost(torch, tiny, tmp_path):
    torch.save(tiny, file := tmp_path / "best_model.pt")
    config = sleepjax.load_config("tasa:paper", TINY)
    users = {"results.json": b"{}", "arrays.npz": b"mine", "best_model.pt": file.read_bytes()}
    for name, content in users.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(SleepjaxError, match=r"arrays.npz exists already"):
        sleepjax.convert(file, config, tmp_path)
    sleepjax.convert(file, config, tmp_path, overwrite=True)
    with pytest.raises(SleepjaxError, match="--overwrite"):
        sleepjax.convert(file, config, tmp_path)
    (tmp_path / "model.json").write_text("edited")
    sleepjax.convert(file, config, tmp_path, overwrite=True)
    users |= {"arrays.kept-1.npz": users.pop("arrays.npz"), "model.kept-1.json": b"edited"}
    assert {name: (tmp_path / name).read_bytes() for name in users} == users

    variables = jax.tree.map(np.ones_like, sleepjax.load_model(tmp_path)[1])
    sleepjax.save_model(tmp_path, config, variables, overwrite=True)
    with pytest.raises(SleepjaxError, match="contains another model"):
        sleepjax.convert(file, config, tmp_path, overwrite=True)
    assert (runs.weights(tmp_path) == 1).all()


def test_the_card_claims_nothing_that_the_checkpoint_does_not_state(tiny, convert, tmp_path):
    convert(tiny)
    card = load_one(tmp_path / "out").card
    assert not (card.knows_its_subjects or card.temperatures or card.simulated)
    assert [each.data for each in card.trained_on] == ["unknown"]
    assert card.classes["stage"] == ["W", "N1", "N2", "N3", "REM"] and "transition" in card.classes
    convert(tiny, fields=TINY | {"data.name": "npz"})
    assert load_one(tmp_path / "out").card.raw_arrays and not card.raw_arrays
    with pytest.warns(SleepjaxWarning, match="--config.data.channels=Fpz-Cz,Pz-Oz,eog$"):
        convert(tiny, fields=TINY | {"data.channels": "eog,Fpz-Cz,Pz-Oz"})


@pytest.mark.slow
def test_it_works_without_pytorch(tiny, tmp_path):
    checkpoints.save_as_tasas_script(tiny, tmp_path / "best_model.pt")
    script = "import sys; sys.modules['torch'] = None; from sleepjax.cli import main; exit(main())"
    words = ["convert", "best_model.pt", "--config=tasa:paper", *flags(TINY), "--out=model"]
    subprocess.run([sys.executable, "-c", script, *words], cwd=tmp_path, check=True)
    assert load_one(tmp_path / "model").card.model.name == "tasa"


@pytest.mark.slow
def test_a_converted_model_works_in_the_other_commands(tiny, convert, lab, cli, tmp_path):
    convert(tiny)
    model, night = f"--model={tmp_path / 'out'}", lab / "p0.edf"
    for words in (
        ["score", night, model, "--no-reports"],
        ["explain", night, model, "--epoch=3"],
        ["evaluate", model, "--data=folder", f"--source={lab}"],
        ["export", model, "--format=stablehlo"],
    ):
        code, _, said = cli(*words, f"--out={tmp_path / words[0]}")
        assert code == 0, said
    notes = json.loads((tmp_path / "evaluate/results.json").read_text())["notes"]
    assert UNKNOWN_SUBJECTS in notes and "uncalibrated" in " ".join(notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tasa", "fftcn"])
def test_the_paper_config_fine_tunes_a_converted_model(name, authors, tiny, convert, lab, tmp_path):
    state, sizes = (tiny, TINY) if name == "tasa" else (authors(name)[1], FIELDS[name])
    convert(state, f"{name}:paper", sizes)
    fields = sizes | runs.on_folder(lab) | {"init_from": tmp_path / "out"}
    fields |= {"train.passes": 1, "train.steps_per_pass": 1, "train.batch_size": 1}
    fields |= {"train.learning_rate": 1e-5, "cv.test_fraction": 0.25, "cv.val_fraction": 0}
    fold = runs.train(sleepjax.load_config(f"{name}:paper", fields), tmp_path / "run")
    before, after = (sleepjax.load_model(tmp_path / at)[1]["params"] for at in ("out", "run"))
    moved = max(jax.tree.leaves(jax.tree.map(lambda a, b: abs(a - b).max(), before, after)))
    assert 0 < moved < 1e-4 and not fold["subjects_known"]


def test_a_run_may_not_hide_its_models_behind_a_converted_one(tiny, convert, tmp_path):
    convert(tiny)
    with pytest.raises(SleepjaxError, match="out contains other results"):
        sleepjax.cross_validate(sleepjax.load_config("tasa:demo"), tmp_path / "out")


def test_fine_tuning_with_another_window_warns_although_the_shapes_fit(tiny, convert, tmp_path):
    convert(tiny, fields=TINY | {"model.window": 5, "model.dropout": 0.3})
    saved = load_one(tmp_path / "out")
    run = dataclasses.replace(saved.card, model=settings_of(load_config("tasa:paper", TINY)).model)
    with pytest.warns(SleepjaxWarning, match=r"sizes: model.window is 5 there and 64 here\. "):
        check_fit("out", saved, run, saved.variables)
