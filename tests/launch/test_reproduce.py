"""`launch/reproduce.sh`: its arguments, its table, and all eight runs on small made-up cohorts."""

import csv
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from launch.reproduction import plan, running
from sleepjax.cli.arguments import parse
from sleepjax.config.fields import to_plain
from sleepjax.config.loading import load_config
from sleepjax.config.parsed import ParsedConfig
from sleepjax.datasets.dataset import DatasetInfo
from sleepjax.experiment.paper import paper_of
from tests.support import open_cohorts, runs, server

SCRIPT = runs.ROOT / "launch/reproduce.sh"
SPECS = [f"{paper}{variant}" for paper in plan.PAPERS for variant in (":paper", "")]
AWKWARD = "my runs/it's $(here)"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("my site")
    open_cohorts.write_sleep_edf(folder / "sleep-edfx")
    open_cohorts.write_slpdb(folder / "slpdb")
    return folder


class StandIn:
    """Takes the place of `sleepjax train`, and writes results with known scores."""

    def __init__(self):
        self.commands, self.failing = [], set()
        self.recordings = {"sleep_edf_20": 39, "sleep_edf_78": 153, "sleep_edf_197": 197}

    def __call__(self, command, capture):
        self.commands.append(asked := parse(["train", *command[3:]]))
        if asked.config in self.failing:
            return subprocess.CompletedProcess(command, 2, "")
        config = to_plain(load_config(asked.config, asked.overrides))
        recordings = self.recordings.get(config["data"]["name"], 18)
        if not (asked.check or asked.prepare_only):
            self.write(Path(asked.workdir), config, asked.folds, recordings)
        estimate = {"download_bytes": recordings * 10**7, "seconds": 3600}
        return subprocess.CompletedProcess(command, 0, json.dumps(estimate) if capture else None)

    def write(self, workdir, config, folds, recordings):
        count, scores = config["cv"]["folds"], {"accuracy": 0.7, "macro_f1": 0.6, "kappa": 0.5}
        sd = 0.02 if count > 1 else None
        across = {name: {"mean": value + 0.01, "std": sd} for name, value in scores.items()}
        info = DatasetInfo(config["data"]["name"], recordings=recordings)
        results = {
            "format": 1,
            "paper": paper_of(
                ParsedConfig.of(config).settings, info, len(folds or range(count)), count
            ),
            "pooled": {"stage": scores},
            "across_folds": {"stage": across},
            "leaky": config["cv"]["split"] != "subject",
            "complete": not folds,
            "folds": folds or list(range(count)),
            "protocol": {"folds": count},
            "data": info.to_json(),
        }
        workdir.mkdir(parents=True, exist_ok=True)
        (workdir / "results.json").write_text(json.dumps(results))
        (workdir / "config.json").write_text(json.dumps({"format": 1, **config}))


@pytest.fixture
def train(monkeypatch):
    monkeypatch.setattr(running, "run_command", stand_in := StandIn())
    return stand_in


@pytest.fixture
def reproduce(train, tmp_path, monkeypatch, capsys):
    """Runs the script's Python part with the stand-in, and returns (exit code, output, errors)."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: (running.main(list(map(str, words))), *capsys.readouterr())


def cells(text):
    """Returns the cells of each line of a printed table, without its header."""
    return [re.split(r"  +", line) for line in text.partition("\n\n")[0].splitlines()[1:]]


def csv_rows(folder):
    with (folder / "table.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_table_has_the_papers_figures_beside_ours(reproduce, tmp_path):
    code, out, _ = reproduce()
    over_folds = ["0.710 ± 0.020 (0.700)", "0.610 ± 0.020 (0.600)", "0.510 ± 0.020 (0.500)"]
    one_split, done = ["0.700", "0.600", "0.500"], ["complete", "shipped"]
    assert code == 0 and len(cells(out)) == 12 and "TRIAL" not in out
    assert cells(out)[:6] == [
        ["kaleep", "the paper", "sleep_edf_20", "39", "0.865", "0.768", "0.790"],
        ["kaleep", "our :paper", "sleep_edf_20", "39", *over_folds, "no", *done],
        ["kaleep", "our default", "sleep_edf_20", "39", *over_folds, "no", *done],
        ["tasa", "the paper", "sleep_edf_197", "197", "0.808", "n/a", "0.743"],
        ["tasa", "our :paper", "sleep_edf_197", "197", *one_split, "LEAKY", *done],
        ["tasa", "our default", "sleep_edf_78", "153", *over_folds, "no", *done],
    ]
    assert re.search("kaleep_default differs from kaleep:paper in .*signal.limit_uv", out)
    assert "_paper differs" not in out
    folder = tmp_path / "runs/reproduce"
    assert (folder / "table.txt").read_text(encoding="utf-8") == out
    row = csv_rows(folder)[1]
    assert (row["kappa"], row["kappa_mean"], row["kappa_sd"]) == ("0.5", "0.51", "0.02")


@pytest.mark.parametrize(
    ("flags", "recordings", "shown"),
    [
        (["--config.train.passes=1"], 39, "kaleep_paper_[0-9a-f]{8} changes train.passes=1"),
        (["--config.train.accumulate=2"], 39, "CHANGED"),
        (["--config.seed=1"], 39, "CHANGED"),
        (["--folds=0,1"], 39, "2 of 10 FOLDS"),
        ([], 6, "6 of 39"),
    ],
)
def test_a_trial_cannot_pass_for_a_reproduction(reproduce, train, flags, recordings, shown):
    train.recordings["sleep_edf_20"] = recordings
    _, out, _ = reproduce("--papers=kaleep", *flags)
    assert [row[1] for row in cells(out)[1:]] == ["our :paper, TRIAL", "our default, TRIAL"]
    assert re.search(shown, out) and "not a reproduction" in " ".join(out.split())


def test_flags_that_change_no_score_keep_the_folder_and_make_no_trial(reproduce, train, site):
    flags = ["--jobs=1", "--config.train.checkpoint_steps=5", "--config.train.passes=100"]
    _, out, _ = reproduce("--papers=kaleep", f"--sleep-edf={site}", *flags)
    assert "TRIAL" not in out and "CHANGED" not in out
    assert [Path(c.workdir).name for c in train.commands] == ["kaleep_paper", "kaleep_default"]


def test_a_failed_run_is_a_row_without_its_old_scores_and_the_others_run(
    reproduce, train, tmp_path
):
    _, first, _ = reproduce("--papers=fftcn,kaleep", "--workdir=out")
    train.failing = {"fftcn:paper"}
    code, out, said = reproduce("--papers=fftcn,kaleep", "--workdir=out")
    assert code == 1 and "fftcn:paper failed" in said and len(train.commands) == 8
    assert cells(out)[0] == ["fftcn", "the paper", "sleep_edf_78", "153", "0.826", "n/a", "n/a"]
    assert cells(out)[1] == ["fftcn", "our :paper", "sleep_edf_78", "FAILED", "shipped"]
    assert cells(out)[2:] == cells(first)[2:]
    assert csv_rows(tmp_path / "out")[1]["kappa"] == ""
    assert (tmp_path / "out/table.kept-1.txt").read_text(encoding="utf-8") == first


def test_other_flags_get_other_folders_and_keep_the_earlier_table(reproduce, train, tmp_path):
    _, first, _ = reproduce("--papers=kaleep")
    assert reproduce("--papers=kaleep")[1] == first and not list(tmp_path.rglob("*.kept-*"))
    train.commands.clear()
    for passes in (1, 2, "01"):
        reproduce("--papers=kaleep", "--for=kaleep:paper", f"--config.train.passes={passes}")
    one, default, two, _, one_again, _ = (Path(each.workdir).name for each in train.commands)
    assert default == "kaleep_default" and one == one_again and len({one, two, "kaleep_paper"}) == 3
    assert (tmp_path / "runs/reproduce/table.kept-1.txt").read_text(encoding="utf-8") == first


def test_the_figures_follow_the_cohort_that_the_user_chooses(reproduce, train, site):
    _, out, _ = reproduce("--papers=kaleep", "--sleep-edf", site, "--config.data.name=sleep_edf_78")
    assert cells(out)[0][2:] == ["sleep_edf_78", "153", "0.850", "0.770", "0.780"]
    assert train.commands[0].overrides["data.source"] == str(site)
    assert "changes data.name=sleep_edf_78." in out


def test_each_cohort_gets_its_own_mirror_or_folder(reproduce, train, site):
    reproduce("--sleep-edf=http://127.0.0.1:9/edf", f"--slpdb={site}", "--prepare-only")
    assert [each.config for each in train.commands] == SPECS
    mirror, source = {"data.mirror": "http://127.0.0.1:9/edf"}, {"data.source": str(site)}
    assert [each.overrides for each in train.commands] == 6 * [mirror] + 2 * [source]
    assert all(each.prepare_only for each in train.commands)


def test_check_counts_a_shared_download_once_and_writes_nothing(reproduce, train, tmp_path):
    code, out, _ = reproduce("--check")
    assert cells(out)[0] == ["kaleep:paper", "sleep_edf_20", "390.0 MB", "60 minutes"]
    assert code == 0 and cells(out)[-1] == ["total", "2.1 GB", "8.0 hours"]  # 197 + 18 recordings.
    assert not list(tmp_path.iterdir())
    train.failing = {"tasa"}
    code, out, _ = reproduce("--check")
    assert code == 1 and cells(out)[3][-1] == "FAILED" and cells(out)[-1] == ["total", "n/a", "n/a"]


NAMES = ["kaleep", "kaleep:paper", "kaleep:default", "tasa", "tasa:paper", "tasa:default"]


@settings(max_examples=50)
@given(st.lists(st.lists(st.sampled_from(NAMES), min_size=1), max_size=4))
def test_a_flag_reaches_exactly_the_runs_that_its_for_names(groups):
    words = ["--all"]
    for number, names in enumerate(groups):
        words += [f"--for={','.join(names)}", f"--flag{number}"]
    for (paper, variant), flags in plan._flags_by_run(words, ["kaleep", "tasa"]).items():
        wanted = [n for n, names in enumerate(groups) if {paper, f"{paper}:{variant}"} & {*names}]
        assert flags == ["--all", *(f"--flag{number}" for number in wanted)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--papers=kaleep,tassa", 'Did you mean "tasa"'),
        ("--papers=vit", "Choose from: kaleep, tasa, fftcn, ecg_sleepnet"),
        ("--paper=tasa", "unrecognized arguments: --paper=tasa"),
        ("tasa", "unrecognized arguments: tasa"),
        ("--workdir=", "--workdir is empty"),
        ("--workdir=file", "File exists"),
        ("--slpdb=absent", '--slpdb is "absent", which is not a folder'),
        ("--sleep-edf=", "not a folder"),
        ("--slpdb=.", "ecg_sleepnet:paper: .* contains no recordings"),
        ("--config=vit", "--config and --out cannot be passed on"),
        ("--config.train.pases=1", "train.passes"),
        ("--config.model.lstm_layers=1", "(?s)tasa:paper: .*put --for=NAME before it"),
        ("--config.precision=bf16", "bfloat16"),
        ("--config.data.name=slpd", 'Did you mean "slpdb"'),
        ("--for=tasa --config.train.patience=9", "tasa:paper: train.patience=9 has no effect"),
        ("--for=tasa --config.model.heads=5", "tasa:paper: .*heads"),
        ("--for tasa --jobs=1", "as in --for=tasa"),
        ("--for=tasa", "To choose papers, use --papers"),
        ("--papers=tasa --for=fftcn --jobs=1", 'cannot be "fftcn"'),
        ("--jobs=0", "Give 1 or more"),
        ("--folds=3", "tasa:paper: --folds has 3, but this run has 1 fold"),
        ("--import=absent.py", "there is no such module"),
    ],
)
def test_a_wrong_argument_fails_before_any_run(reproduce, train, tmp_path, words, message):
    (tmp_path / "file").touch()
    code, out, said = reproduce(*words.split())
    assert code == 2 and re.search(message, said), said
    assert not (out or train.commands) and os.listdir(tmp_path) == ["file"]


SAVES_ON_SIGTERM = """
import os, signal, sys, time
signal.signal(signal.SIGTERM, lambda *_: sys.exit(open(sys.argv[2], "w").close()))
os.kill(os.getppid(), int(sys.argv[1]))
time.sleep(60)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_script_once_the_run_has_saved(number, tmp_path):
    command = [sys.executable, "-c", SAVES_ON_SIGTERM, str(int(number)), str(tmp_path / "saved")]
    with pytest.raises(running.Stopped) as stop:
        running.run_command(command, capture=False)
    assert stop.value.args == (number,) and (tmp_path / "saved").exists()


def test_a_stopped_run_stops_the_script_but_a_killed_run_has_only_failed():
    with pytest.raises(running.Stopped):
        running.run_command(["sh", "-c", "exit 130"], capture=False)
    assert running.run_command(["sh", "-c", "kill -KILL $$"], capture=False).returncode == -9


def test_help_names_every_option():
    shown = subprocess.check_output([SCRIPT, "--papers=tasa", "--help"], text=True)
    options = re.findall(r'"(--[a-z-]+)"', Path(plan.__file__).read_text())
    assert {*options} - {"--json"} <= {*re.findall(r"--[a-z-]+", shown)} and "PYTHON" in shown


def test_the_script_works_from_any_folder_and_text_stays_text(site, tmp_path):
    (clone := tmp_path / "my clone").symlink_to(runs.ROOT)
    (tmp_path / "launch.py").write_text("raise SystemExit('The wrong module was imported.')")
    command = [f"{clone.name}/launch/reproduce.sh", "--dry-run", f"--workdir={AWKWARD}"]
    command += [f"--sleep-edf={site}", f"--slpdb={site}"]
    environment = os.environ | {"PYTHON": sys.executable, "BASH_COMPAT": "3.2", "PYTHONPATH": ""}
    printed = subprocess.check_output(command, text=True, env=environment, cwd=tmp_path)
    asked = [parse(["train", *shlex.split(line)[3:]]) for line in printed.splitlines()]
    assert [each.config for each in asked] == SPECS
    assert {Path(each.workdir).parent for each in asked} == {tmp_path / AWKWARD}
    assert {each.overrides["data.source"] for each in asked} == {str(site)}


def tiny_flags():
    """Returns flags that make all networks tiny, and keep the phases and the kinds of split."""

    def brief(*phases):
        fields = ("passes=1", "steps_per_pass=1", "batch_size=4")
        return [f"{phase}.{field}" for phase in phases for field in fields]

    def model(fields):
        return [f"model.{field}" for field in fields.split()]

    fields_by_runs = {
        ",".join(plan.PAPERS): brief("train"),
        "kaleep,tasa:default,fftcn:default,ecg_sleepnet:default": ["cv.folds=2"],
        "kaleep": model("fine_widths=2 coarse_widths=2 pools=10,15 lstm_width=2 lstm_layers=1"),
        "kaleep:default": ["train.steps_per_pass=3"],
        "tasa": model("width=4 strides=8,8 blocks=1 heads=1 window=4 hidden_width=4"),
        "fftcn": model("raw_width=2 map_columns=20 map_widths=2 sequence=2 context_width=2")
        + model("context_layers=1")
        + brief("pretrain.raw", "pretrain.wavelet"),
        "ecg_sleepnet": model("conv_widths=2 pools=300 recurrent_width=12 fft_size=16 hop=64")
        + model("map_widths=2 lstm_width=2")
        + brief("pretrain.moments", "pretrain.n1"),
    }
    words = ["--jobs=1", f"--import={runs.TINY.with_name('briefly.py')}"]
    for names, fields in fields_by_runs.items():
        words += [f"--for={names}", *(f"--config.{field}" for field in fields)]
    return [*words, "--for=kaleep:default", f"--import={runs.TINY.with_name('ctrl_c_once.py')}"]


@pytest.mark.slow
def test_all_eight_runs_download_once_resume_and_end_in_the_table(site, tmp_path):
    folder = tmp_path / AWKWARD
    environment = os.environ | {"PYTHON": sys.executable, "TFDS_DATA_DIR": str(tmp_path / "cache")}
    options = {"cwd": tmp_path, "env": environment, "start_new_session": True}
    options |= {"capture_output": True, "text": True}

    def trained_folds():
        return {file: file.stat().st_mtime_ns for file in folder.glob("*/fold_*/fold.json")}

    with server.serving(site) as served:
        places = [f"--sleep-edf={served.url}/sleep-edfx", f"--slpdb={served.url}/slpdb"]
        command = [SCRIPT, f"--workdir={AWKWARD}", *places, *tiny_flags()]
        stopped = subprocess.run(command, **options)
        assert (stopped.returncode, stopped.stdout) == (130, ""), stopped.stderr
        assert "Run 3 of 8" not in stopped.stderr and len(before_stop := trained_folds()) == 2

        resumed = subprocess.run(command, **options)
        assert resumed.returncode == 0, resumed.stderr
        assert (tmp_path / "steps.txt").read_text().split() == ["0", "1", "0", "1"]  # Two folds.
        finished = trained_folds()
        assert len(finished) == 13 and before_stop.items() <= finished.items()

        again = subprocess.run(command, **options)
        assert (again.returncode, again.stdout) == (0, resumed.stdout), again.stderr
        assert trained_folds() == finished
    on_site = {f"/{file.relative_to(site)}" for file in site.rglob("*.*")}
    assert served.requests == dict.fromkeys(on_site, 1)

    assert (folder / "table.txt").read_text(encoding="utf-8") == again.stdout
    ours = [row for row in csv_rows(folder) if row["scores_of"] != "the paper"]
    assert [row["recordings"] for row in ours] == list("55866655")
    # TASA's split tests one of a person's two nights. FFTCN's tests the last name, SC4201.
    assert [row["leaky"] for row in ours] == list("00100010")
    assert {(row["status"], row["trial"]) for row in ours} == {("complete", "1")}
    for row in ours:
        results = json.loads((folder / row["workdir"] / "results.json").read_text())
        confusion = np.array(results["pooled"]["stage"]["confusion"])
        assert float(row["accuracy"]) == pytest.approx(confusion.trace() / confusion.sum())
        if row["scores_of"] == "our :paper":  # The table agrees with the run's own report.
            changed = {change.partition("=")[0] for change in re.findall(r"\S+=", row["changes"])}
            assert {each["field"] for each in results["paper"]["differences"]} == {
                *changed,
                "recordings",
            }
        if len(by_fold := [f["metrics"]["stage"]["accuracy"] for f in results["folds"]]) > 1:
            assert float(row["accuracy_mean"]) == pytest.approx(np.mean(by_fold))
            assert float(row["accuracy_sd"]) == pytest.approx(np.std(by_fold))
