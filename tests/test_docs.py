"""The commands and the Python examples in the manual run."""

import csv
import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest

import sleepjax
from sleepjax.cli.arguments import parse
from sleepjax.config.parsed import parse_config
from sleepjax.experiment.checks.before_training import check_run
from tests.support import runs, slpdb


def blocks_in(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (runs.ROOT / page).read_text(), re.S)


def commands_in(page):
    """Returns the words of each shell command on a page."""
    lines = "".join(blocks_in(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


MANUAL = sorted(str(file.relative_to(runs.ROOT)) for file in runs.ROOT.glob("docs/**/*.md"))
PAGES = ["README.md", "CONTRIBUTING.md", *MANUAL]
GUIDES = ["score", "train", "study", "live", "several_cohorts", "classes", "pretraining", "kan"]
MODEL_PAGES = [page for page in MANUAL if page.startswith("docs/models/")]
PAPERS = [words[1:] for page in MODEL_PAGES for words in commands_in(page)]
TRAININGS = [words for words in PAPERS if words[0] == "train"]
RESULTS = commands_in("docs/results.md")
ABLATIONS = [words for words in PAPERS + [each[1:] for each in RESULTS] if words[:1] == ["sweep"]]


@pytest.mark.parametrize("page", sorted(PAGES))
def test_a_pages_links_lead_somewhere_and_its_commands_parse(page):
    file = runs.ROOT / page
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", file.read_text()):
        target = file.parent / path if path else file
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
    for words in commands_in(page):
        if words[0] == "sleepjax":
            parse(words[1:])


def test_no_page_has_a_python_example_that_is_never_run():
    """Every example in a guide is run. Each of the others has a test of its own in this file."""
    guides = {"README.md", *(f"docs/{name}.md" for name in GUIDES)}
    counts = {page: len(blocks_in(page, "python")) for page in set(PAGES) - guides}
    with_own_tests = {
        "docs/extend.md": 2,
        "docs/losses.md": 1,
        "docs/method.md": 2,
        "docs/own_loop.md": 2,
    }
    assert {page: count for page, count in counts.items() if count} == with_own_tests


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in GUIDES)])
def test_a_guides_commands_run_as_written_and_make_what_it_names(
    page, cli, downloaded, tmp_path, monkeypatch
):
    """Only the shipped configs are shortened."""
    shorten_shipped_configs(monkeypatch, tmp_path)
    monkeypatch.setattr("sleepjax.experiment.assessment.fine_tuning._PASSES", 1)
    scripts = blocks_in(page, "python")
    if page == "docs/pretraining.md":
        script = re.sub(
            r"passes=2, steps_per_pass=\d+", "passes=1, steps_per_pass=3", scripts.pop()
        )
        (tmp_path / "few_labels.py").write_text(script)
    if page == "docs/live.md":
        exec(scripts.pop(), {})
    for words in commands_in(page):
        if words[0] == "sleepjax":
            code, _, said = cli(*words[1:])
            assert code == 0, said
    for block in scripts:
        exec(block, {})
    named = re.findall(r"[\w/]+/[\w.-]+\.(?:html|edges\.png)", (runs.ROOT / page).read_text())
    assert named and all((tmp_path / name).exists() for name in named)


def shorten_shipped_configs(monkeypatch, folder):
    monkeypatch.chdir(folder)
    brief = "{0}.update(passes=1, steps_per_pass=3); {0}.simulation.subjects = 2"
    train = f"{brief.format('config.train')}; config.data.simulation.update(subjects=4, hours=1)"
    for name, line in {
        "nightjar": f"{brief.format('simulated')}; {train}",
        "tasa": f"{train}; config.model.blocks = 1",
        "kaleep": f"{train}; config.model.update(fine_widths=(4,), coarse_widths=(4,))",
    }.items():
        runs.change_shipped_config(monkeypatch, folder, name, line)


@pytest.mark.slow
def test_the_own_loss_runs_as_written(tmp_path, monkeypatch):
    from sleepjax.training.losses import LOSSES

    shorten_shipped_configs(monkeypatch, tmp_path)
    exec(blocks_in("docs/losses.md", "python")[0], {})
    del LOSSES["brier"]
    results = json.loads((tmp_path / "runs/brier/results.json").read_text())
    assert results["complete"] and results["folds"][0]["phases"][0]["loss"] == "brier"


@pytest.mark.slow
def test_the_onnx_file_scores_a_night_as_we_do_without_jax(cli, other_tools, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert all(cli(*words[1:])[0] == 0 for words in commands_in("docs/export.md"))
    night = sleepjax.read_recording("lab/simulated-99-000.edf")
    np.save("eeg.npy", night.channels[0].load())
    no_jax = "import importlib.util\nassert not importlib.util.find_spec('jax')\n"
    stages = other_tools(no_jax + blocks_in("docs/export.md", "py")[0]).split()
    ours = sleepjax.Stager("nightjar").score(night, channels=night.channels[0].label)
    assert stages == ours.to_pandas()["stage"].tolist() and len(set(stages)) > 2


@pytest.mark.slow
def test_the_own_model_runs_as_written_in_processes_of_its_own(tmp_path):
    model = blocks_in("docs/extend.md", "python")[0]
    assert len(model.splitlines()) <= 25
    (tmp_path / "wren.py").write_text(model)
    for program, *words in commands_in("docs/extend.md"):
        words = words if program == "python" else ["-m", "sleepjax.main", *words]
        done = subprocess.run(
            [sys.executable, *words], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
    assert "SIMULATED" in next(tmp_path.glob("scored/*.report.html")).read_text()
    results = json.loads((tmp_path / "runs/wren/results.json").read_text())
    assert results["pooled"]["stage"]["kappa"] > 0.3


@pytest.mark.slow
def test_the_probe_and_the_own_loop_run_as_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for block in (
        blocks_in("docs/extend.md", "python")[1],
        blocks_in("docs/own_loop.md", "python")[1],
    ):
        exec(block, {"__name__": "page"})
    accuracies = re.findall(r"accuracy (\S+)", capsys.readouterr().out)
    assert len(accuracies) == 2 and min(map(float, accuracies)) > 0.5  # N2 alone gives less.


@pytest.mark.slow
def test_the_forest_appears_in_one_table_with_kaleep(tmp_path, monkeypatch):
    shorten_shipped_configs(monkeypatch, tmp_path)
    exec(blocks_in("docs/own_loop.md", "python")[0], {})
    with open("compared/comparison.csv", newline="") as file:
        kaleep, forest = csv.DictReader(file)
    assert (kaleep["run"], forest["run"]) == ("kaleep", "forest")
    assert forest["shared_epochs"] == kaleep["epochs"] and float(forest["kappa"]) > 0.3


@pytest.mark.parametrize("words", TRAININGS, ids=" ".join)
def test_a_training_command_on_a_models_page_passes_the_checks_before_training(words, tmp_path):
    """tests/experiment/test_paper_variants.py trains these configs."""
    asked = parse(words)
    config = sleepjax.load_config(asked.config, asked.overrides)
    workdir = check_run(parse_config(config), tmp_path, with_network=False)
    assert workdir.settings.name == words[1].removeprefix("--config=")


@pytest.mark.slow
@pytest.mark.parametrize("words", ABLATIONS, ids=lambda words: words[1])
def test_a_command_for_a_papers_ablations_runs_at_a_tiny_size(
    words, lab, cli, tmp_path, monkeypatch
):
    """Its own flags stay, apart from the data and the passes. It trains every point."""
    asked = parse(words)
    name = re.search(r"(\w+)(\.py)?(:|$)", words[1])[1]
    fields = {"data.prefer": "", "cv.folds": 2, "cv.val_fraction": 0}
    if name == "nightjar":
        fields |= {"phases": "simulated,train", "train.replay": 0.5}
        fields |= {f"{phase}.simulation.subjects": 2 for phase in ("train", "pretrain.simulated")}
    tiny = runs.quick_fields(name, fields | asked.overrides | runs.on_folder(lab))
    tiny |= {"train.passes": 1}
    flags = [f"--config={name}:demo", *(f"--config.{key}={value}" for key, value in tiny.items())]
    monkeypatch.setattr("sleepjax.datasets.shapes.PARTS", {"train": 64, "val": 32, "test": 32})
    flags += ["--seeds=1", f"--workdir={tmp_path}", "--folds=0"]
    code, _, said = cli("sweep", *words[2:], *flags)
    assert code == 0, said
    rows = json.loads((tmp_path / "sweep.json").read_text())["rows"]
    assert len({row["point"] for row in rows}) > len(asked.vary)
    assert {row["status"] for row in rows} == {"done"}, "A point has diverged."


@pytest.mark.slow
def test_the_commands_for_the_semi_synthetic_ecg_run(real, tmp_path, capsys):
    from benchmarks import heart

    modules = [words[2] for words in RESULTS if words[0] == "python"]
    assert modules == [slpdb.__name__, heart.__name__, "benchmarks.device", "benchmarks.device"]
    slpdb.rebuild(real / "slpdb/original", tmp_path, ["slp01a", "slp67x"])
    heart.main(str(tmp_path), "cv.folds=2", "train.passes=1", "train.steps_per_pass=2")
    assert len(re.findall(r"κ -?0\.\d+", capsys.readouterr().out)) == 9
