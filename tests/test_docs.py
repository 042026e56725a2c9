"""The commands in the docs run."""

import re
import shlex

import pytest

import sleepjax
from sleepjax.cli.arguments import parse
from sleepjax.core.config import to_plain
from sleepjax.datasets.dataset import DatasetInfo
from sleepjax.experiment.results import paper_scores
from tests.support import runs, slpdb


def commands_in(page):
    """As words. `python -m sleepjax.main` becomes `sleepjax train`."""
    text = (runs.ROOT / "docs" / page).read_text().replace("\\\n", " ")
    text = text.replace("python -m sleepjax.main", "sleepjax train")
    lines = re.findall(r"(?:^|`)((?:sleepjax \w+|python -m \S+) [^`\n]+)", text, re.M)
    return [shlex.split(line, comments=True) for line in lines]


REPRODUCING = commands_in("reproducing.md")
TRAINING = [words[1:] for words in REPRODUCING if words[0] == "sleepjax"]
ABLATION = [words[1:] for words in commands_in("models/nightjar.md") if words[1] == "sweep"]


@pytest.mark.slow
def test_the_commands_for_own_data_run_as_written(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Only the shipped config is shortened.
    shorter = "; ".join(
        f"{phase}.update(passes=1, steps_per_pass=3); {phase}.simulation.subjects = 2"
        for phase in ("simulated", "config.train")
    )
    runs.change_shipped_config(monkeypatch, tmp_path, "nightjar", shorter)
    commands = [words for words in commands_in("own-data.md") if words[0] == "sleepjax"]
    for words in commands:
        code, _, said = cli(*words[1:])
        assert code == 0, said
    assert len(commands) > 6 and (tmp_path / "study/index.html").exists()


def test_each_papers_command_is_the_one_that_shows_its_figure():
    shown = []
    for arguments in map(parse, TRAINING[:5]):
        config = sleepjax.load_config(arguments.config, arguments.overrides)
        nights = config.paper.get(config.data.name, {}).get("recordings")
        paper = paper_scores(to_plain(config), DatasetInfo(config.data.name, recordings=nights))
        shown.append(paper and paper["accuracy"])
    assert shown == [0.865, 0.808, 0.826, None, 0.808]


@pytest.mark.slow
@pytest.mark.parametrize("words", TRAINING + ABLATION, ids=lambda words: " ".join(words[:2]))
def test_a_command_for_a_paper_runs_at_a_tiny_size(words, lab, cli, tmp_path):
    """Its own flags stay, apart from the data, the passes and the seeds.

    Every point of a sweep is checked, and every fourth is trained.
    """
    asked = parse(words)
    name = re.search(r"(\w+)(\.py)?(:|$)", asked.config)[1]
    tiny = runs.quick_fields(name, {"data.prefer": ""}) | {"cv.folds": 2, "cv.val_fraction": 0}
    if name == "nightjar":
        del tiny["phases"], tiny["model.raw"]
        tiny |= {f"{phase}.simulation.subjects": 2 for phase in ("train", "pretrain.simulated")}
    tiny |= asked.overrides | runs.on_folder(lab) | {"train.passes": 1}
    flags = [f"--config={name}:demo", *(f"--config.{key}={value}" for key, value in tiny.items())]
    flags += ["--seeds=1", "--part=1/4"] if words[0] == "sweep" else []
    code, out, said = cli(*words, *flags, f"--workdir={tmp_path}", "--folds=0")
    assert code == 0 and re.search(r"(pooled|done) .* 0\.\d{3}", out), said


@pytest.mark.slow
def test_the_commands_for_the_semi_synthetic_ecg_run(real, tmp_path, capsys):
    from benchmarks import heart

    modules = [words[2] for words in REPRODUCING if words[0] == "python"]
    assert modules == [slpdb.__name__, heart.__name__]
    slpdb.rebuild(real / "slpdb/original", tmp_path, ["slp01a", "slp67x"])
    heart.main(str(tmp_path), "cv.folds=2", "train.passes=1", "train.steps_per_pass=2")
    assert len(re.findall(r"κ -?0\.\d+", capsys.readouterr().out)) == 9
