"""The paper's scores beside a run's, and the settings in which the run differs."""

import html
import json
import re
import statistics

import numpy as np
import pytest

from sleepjax import load_config
from sleepjax.cli import printing
from sleepjax.config.fields import to_plain
from sleepjax.config.parsed import ParsedConfig
from sleepjax.datasets.dataset import DatasetInfo
from sleepjax.experiment.paper import paper_of
from sleepjax.report.paper import paper_section
from sleepjax.report.run import run_report
from sleepjax.signal.channels import Input
from tests.support import files


def compared(config, recordings=39, channel="Fpz-Cz", finished=10):
    settings = ParsedConfig.of(config).settings
    info = DatasetInfo(settings.data.name, recordings=recordings, inputs=(Input("eeg", channel),))
    return paper_of(settings, info, finished, 10)


def listed(paper):
    return {each["field"]: (each["paper"], each["here"]) for each in paper["differences"]}


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, {}),
        ({"name": "mine", "data.source": "here", "train.checkpoint_steps": 5}, {}),
        ({"data.trim_wake_min": 30, "data.channels": "EEG Fpz-Cz", "cv.seed": 42}, {}),
        ({"model.context_width": 8, "signal.skip_artefacts": True, "data.scorer": 2}, {}),
        ({"data.trim_wake_min": -5}, {"data.trim_wake_min": (30, -1)}),
        ({"seed": 1}, {"seed": (42, 1)}),
        ({"cv.seed": 1}, {"cv.seed": (42, 1)}),
        ({"data.classes": 3}, {"data.classes": (5, 3)}),
        ({"init_from": "saved"}, {"init_from": ("", "saved")}),
        ({"model.pools": (4, 2)}, {"model.pools": ([2, 2], [4, 2])}),
        (
            {"model.context": "tcn", "model.context_width": 8},
            {"model.context": ("none", "tcn"), "model.context_width": ("not used", 8)},
        ),
    ],
)
def test_only_settings_that_can_change_a_score_are_listed(fields, expected):
    paper = compared(load_config("kaleep:paper", fields))
    assert paper["accuracy"] == 0.865 and listed(paper) == expected


def test_the_default_differs_in_the_basis_the_filter_the_amplitude_rule_and_the_folds():
    assert listed(compared(load_config("kaleep"))) == {
        "model.basis": ("tanh", "spline"),
        "signal.filter": ("causal", "butterworth"),
        "signal.limit_uv": (100, 0),
        "cv.reject_in_test": (True, False),
        "cv.order": ("balanced", "shuffled"),
    }


def test_a_part_of_the_cohort_unfinished_folds_and_another_channel_are_listed():
    config = load_config("kaleep:paper", {"data.name": "sleep_edf_78", "data.prefer": "Pz-Oz"})
    paper = compared(config, recordings=6, channel="Pz-Oz", finished=2)
    assert paper["accuracy"] == 0.85
    assert listed(paper) == {
        "recordings": (153, 6),
        "finished folds": ("all", "2 of 10"),
        "data.prefer": ("", "Pz-Oz"),
    }


def test_tasas_default_cohort_gets_the_figure_and_is_listed_as_a_difference():
    paper = compared(load_config("tasa"), recordings=153)
    assert paper["accuracy"] == 0.808
    assert listed(paper)["data.name"] == ("sleep_edf_197", "sleep_edf_78")


def test_a_missing_or_added_phase_is_listed_without_its_fields():
    config = to_plain(load_config("fftcn:paper", {"phases": "raw, train"}))
    config["pretrain"]["wavelet"]["passes"] = 1
    assert listed(compared(config, 153)) == {"phases": ("raw,wavelet,train", "raw,train")}
    config["pretrain"]["mine"] = config["pretrain"]["raw"]
    config["phases"] = "mine,raw,train"
    assert listed(compared(config, 153)) == {"phases": ("raw,wavelet,train", "mine,raw,train")}


def test_a_stored_config_gets_todays_figures_and_the_defaults_of_sizes_that_it_lacks():
    stored = to_plain(load_config("ecg_sleepnet:paper"))
    stored["paper"] = {"slpdb": {"accuracy": 0.999, "recipe": "cv.split=epoch"}}
    del stored["model"]["moments_dense"], stored["cv"]["order"]
    paper = compared(stored, 18)
    assert paper["accuracy"] == 0.808 and "recipe" not in paper
    assert not paper["differences"]


@pytest.mark.parametrize(
    ("spec", "fields"),
    [
        ("kaleep:demo", {}),
        ("kaleep:paper", {"data.name": "folder"}),
        ("kaleep:paper", {"data.name": "sleep_edf_20,shhs"}),
        ("kaleep:paper", {"data.cohorts.sleep_edf_20.name": "simulated"}),
        ("fftcn:paper", {"data.name": "slpdb"}),
        ("nightjar", {"data.name": "sleep_edf_20"}),
    ],
)
def test_other_data_and_other_models_get_no_figure(spec, fields):
    assert compared(load_config(spec, fields)) is None


def test_the_vits_figures_are_shown_as_those_of_another_cohort():
    scores = {"accuracy": 0.1, "macro_f1": 0.2, "kappa": 0.3}
    spreads = {name: {"mean": value, "std": None, "folds": 1} for name, value in scores.items()}
    results = {"classes": {}, "pooled": {"apnea": scores}, "across_folds": {"apnea": spreads}}
    section = paper_section(results | {"paper": compared(load_config("vit:paper"))})
    assert "not comparable" in section.about and "another cohort" in section.scores[0][1]
    assert ["Apnea κ", "0.58", "0.300", "0.300 (1 fold)"] in section.scores
    assert ["Stage κ", "0.66", "n/a", "n/a"] in section.scores
    assert section.verdict.endswith("no setting.") and not section.differences


def test_scores_in_fewer_classes_are_marked_as_not_comparable():
    paper = compared(load_config("kaleep:paper", {"data.classes": 3}))
    section = paper_section({"classes": {}, "pooled": {}, "paper": paper})
    assert "not comparable" in section.about and "five stages" in section.scores[0][1]


def test_a_users_config_shows_the_figure_in_the_summary_the_page_and_the_json(cli, tmp_path):
    stages = np.random.default_rng(0).choice(list("W123R"), (3, 20))
    for number, night in enumerate(["SC4001", "SC4011", "SC4021"]):
        signals = files.noise(["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"], 20, seed=number)
        files.write_edf(tmp_path / f"edf/{night}E0-PSG.edf", signals)
        spans = [(30 * i, 30, f"Sleep stage {name}") for i, name in enumerate(stages[number])]
        files.write_annotations(tmp_path / f"edf/{night}EC-Hypnogram.edf", spans)
    fields = {"data.source": str(tmp_path / "edf"), "cv.folds": 3, "model.blocks": 1}
    fields |= {"train.passes": 1, "train.steps_per_pass": 2, "train.batch_size": 8}
    (tmp_path / "mine.py").write_text(
        f"import sleepjax\nget_config = lambda _: sleepjax.load_config('tasa:small', {fields})"
    )
    train = ["train", f"--config={tmp_path}/mine.py", f"--workdir={tmp_path}/run"]

    code, out, said = cli(*train, "--folds=0")
    assert code == 0, said
    assert re.search(r"Stage accuracy +0\.808 +(\S+) +\1 \(1 fold\)", out)
    assert re.search(r"finished folds +all +1 of 3", out)

    out = cli(*train)[1]
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert "finished folds" not in out and listed(results["paper"])["recordings"] == (197, 3)
    page = (tmp_path / "run/report.html").read_text()
    for title, published, score in (
        ("Stage accuracy", 0.808, lambda scores: scores["stage"]["accuracy"]),
        ("Stage N1 recall", 0.648, lambda scores: scores["stage"]["recall"][1]),
    ):
        by_fold = [score(fold["metrics"]) for fold in results["folds"]]
        mean, sd = statistics.mean(by_fold), statistics.pstdev(by_fold)
        row = f"{title} {published} {score(results['pooled']):.3f} {mean:.3f} ± {sd:.3f} (3 folds)"
        assert row in text_of(page) and row in text_of(out)
    count = len(results["paper"]["differences"])
    assert f"<details><summary>This run differs from tasa:paper in {count} settings" in page
    assert "model.strides 2,2 4,4" in text_of(page) and f"list {count - 10} more" in out

    results["paper"]["differences"] = [{"field": "init_from", "paper": "", "here": "<b>x"}]
    page = run_report(results).html
    assert "<details open><summary>This run differs" in page and "<b>x" not in page
    assert 'init_from "" <b>x' in " ".join(printing.results(results).split())
