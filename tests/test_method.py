"""The examples of docs/method.md, run as a user would run them. Only the config is shortened."""

import ast
import json
import os
import subprocess
import sys

import pytest

import sleepjax
from sleepjax.inference.saved_model import read_model
from tests.support import runs
from tests.test_docs import blocks_in, commands_in

PAGE = "docs/method.md"
EXAMPLE, PARTS = blocks_in(PAGE, "python")
SHORTER = (
    "config.train.update(passes=2, steps_per_pass=3); config.model.blocks = 1; "
    "config.data.simulation.update(subjects=3, hours=0.5)"
)


def definitions(code):
    found = [node for node in ast.parse(code).body if hasattr(node, "name")]
    return {node.name: node for node in found}


def test_the_examples_are_short_and_the_notebook_has_the_same_loss():
    assert len(EXAMPLE.splitlines()) <= 40
    # One more line registers each part.
    assert all(node.end_lineno - node.lineno + 2 < 15 for node in definitions(PARTS).values())
    cells = json.loads((runs.ROOT / "notebooks/3_your_own_data.ipynb").read_bytes())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    ours, theirs = (ast.dump(definitions(each)["adversarial"]) for each in (EXAMPLE, code))
    assert ours == theirs


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Returns a function that runs a command of the page in the folder `run.folder`."""
    package = runs.copy_of_the_package(tmp_path_factory.mktemp("package"), tasa=SHORTER)

    def run(program, *words, code=0):
        words = words if program == "python" else ["-m", "sleepjax.main", *words]
        options = {"env": os.environ | {"PYTHONPATH": str(package)}, "capture_output": True}
        done = subprocess.run([sys.executable, *words], cwd=run.folder, text=True, **options)
        assert done.returncode == code, done.stderr
        return done.stderr

    run.folder = tmp_path_factory.mktemp("method")
    return run


@pytest.fixture(scope="module")
def swept(run):
    (run.folder / "adversarial.py").write_text(EXAMPLE)
    run(*commands_in(PAGE)[0])
    return run.folder / "runs/adversarial"


@pytest.mark.slow
def test_the_worked_example_ends_in_a_latex_table_and_a_pdf_figure(swept):
    assert (swept / "sweep.tex").read_text().count("\n{train.loss\\_options.weight=") == 2
    figures = list(swept.glob("figures/*.pdf"))
    assert figures and all(file.read_bytes().startswith(b"%PDF") for file in figures)
    workdirs = sorted(swept.glob("*/seed_*"))
    options = [sleepjax.load_config(each).train.loss_options.weight for each in workdirs]
    assert options == [0, 0, 0.3, 0.3]
    assert len({runs.weights(each / "fold_00").tobytes() for each in workdirs}) == 4
    entry = json.loads((workdirs[0] / "fold_00/fold.json").read_text())["phases"][0]["history"][0]
    assert entry["terms"]["stage"] + entry["terms"]["domain"] == pytest.approx(entry["loss"])


@pytest.mark.slow
def test_the_logs_reach_weights_and_biases(swept, other_tools, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    workdir = min(swept.glob("*/seed_*"))
    script = blocks_in(PAGE, "py")[0] + "        print(run.summary['terms/domain'])\n"
    history = json.loads((workdir / "fold_01/fold.json").read_text())["phases"][0]["history"]
    found = float(other_tools(script, cwd=workdir))
    assert found == pytest.approx(history[-1]["terms"]["domain"], rel=1e-6)
    assert len(list(workdir.glob("wandb/offline-run-*"))) == 2


@pytest.mark.slow
def test_six_own_parts_train_in_two_jobs_and_an_edit_to_any_is_noticed(run, cli, monkeypatch):
    (run.folder / "parts.py").write_text(PARTS)
    simulate, train, score = commands_in(PAGE)[1:]
    assert "--jobs=2" in train
    for command in (simulate, train, score):
        run(*command)
    workdir = run.folder / "runs/parts"
    results, config = (
        json.loads((workdir / f"{n}.json").read_text()) for n in ("results", "config")
    )
    assert results["complete"] and -1 <= results["pooled"]["stage"]["mcc"] <= 1
    assert "val_mcc" in results["folds"][0]["phases"][0]["history"][0]
    assert "ssm (states=8)" in (workdir / "report.html").read_text()
    assert config["model"]["context_options"] == {"states": 8}
    assert config["train"]["schedule_options"] == {"floor": 0.1}
    params = read_model(workdir / "fold_00/model").variables["params"]
    assert params["context"]["decay"].shape == (8,)

    monkeypatch.chdir(run.folder)
    assert "mcc" in cli("compare", workdir, workdir, "--out=compared")[1].splitlines()[0]
    code, _, said = cli(*[word for word in score[1:] if word != "--import=parts"])
    assert code == 2 and 'context "ssm"' in said and "--import=parts" in said
    for old, new, words in [
        ("", "", None),
        ("decay * h + u", "decay * h - u", "the network"),
        ("optax.lion(rate, b1)", "optax.lion(rate, b1, 0.9)", "the optimiser"),
        ("(1, floor, steps)", "(1, floor, 2 * steps)", "the learning-rate schedule"),
        ("signals + size *", "signals + 2 * size *", "the loss or the augmentations"),
        ("p.argmax(axis=1)", "p.argmin(axis=1)", "the choice of a checkpoint"),
        ('"subject": f.stem', '"subject": f.stem[::-1]', "other recordings"),
    ]:
        exec(PARTS.replace(old, new), {"__name__": __name__})
        code, _, said = cli("train", f"--workdir={workdir}")
        assert (code == 2 and words in said) if words else code == 0, said
