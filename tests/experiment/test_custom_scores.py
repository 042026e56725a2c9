"""Tests the user's metrics in results, pages and tables."""

import csv
import json

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import matthews_corrcoef

import sleepjax
from sleepjax.datasets.dataset import RecordingInfo
from sleepjax.evaluation.custom_metrics import call_metric, custom_names, register_metric
from sleepjax.evaluation.metrics import METRICS
from sleepjax.experiment.assessment.custom_scores import add_custom_metrics
from sleepjax.experiment.breakdowns import breakdowns
from tests.support import runs

NAME = "f1_<m&cc>"  # It looks like the F1 of a class, and needs escaping.


@pytest.fixture(autouse=True)
def _unregistered_afterwards():
    yield
    for name in custom_names():
        del METRICS[name]


def mcc(labels, probabilities):
    return matthews_corrcoef(labels, probabilities.argmax(1))


@pytest.fixture(scope="module")
def config():
    return runs.quick("tiny", {"cv.folds": 2})


def record(workdir, config, fold):
    """Records noisy predictions, and returns the results with the stored predictions."""
    data = sleepjax.load_dataset(config)
    stages = np.array([data[index]["stage"] for index in data.split(fold)["test"]])
    noise = np.random.default_rng(fold).dirichlet(np.ones(5), len(stages))
    results = sleepjax.record_fold(workdir, config, fold, 0.8 * noise + 0.2 * np.eye(5)[stages])
    return results, dict(np.load(workdir / f"fold_{fold:02d}/predictions.npz"))


def test_a_metric_is_given_for_every_set_of_epochs_and_survives_a_process_without_it(
    config, tmp_path
):
    register_metric(NAME, mcc)
    first, table = record(tmp_path, config, 0)
    expected = mcc(table["stage"], table["stage_probabilities"])
    assert first["pooled"]["stage"][NAME] == expected and 0 < expected < 1
    for subject, scores in first["subjects"].items():
        rows = table["subjects"][table["recording"]] == subject
        assert scores["stage"][NAME] == mcc(
            table["stage"][rows], table["stage_probabilities"][rows]
        )

    del METRICS[NAME]
    again, _ = record(tmp_path, config, 0)
    assert again["pooled"] == first["pooled"] and "stored values" in again["notes"][-1]
    grown, second = record(tmp_path, config, 1)
    assert grown["pooled"]["stage"][NAME] is None, "The stored value is of fewer epochs."
    assert [fold["metrics"]["stage"][NAME] for fold in grown["folds"]] == [expected, None]

    register_metric(NAME, mcc)
    whole, _ = record(tmp_path, config, 1)
    by_fold = [expected, mcc(second["stage"], second["stage_probabilities"])]
    assert [fold["metrics"]["stage"][NAME] for fold in whole["folds"]] == by_fold
    assert whole["across_folds"]["stage"][NAME]["mean"] == pytest.approx(np.mean(by_fold))
    page = (tmp_path / "report.html").read_text()
    assert f"f1_&lt;m&amp;cc&gt;<b>{whole['pooled']['stage'][NAME]:.3f}</b>" in page
    assert "stored values" not in page


def test_cohorts_and_groups_get_the_metric_of_their_own_labelled_epochs():
    register_metric("total", lambda labels, probabilities: labels.sum())
    recordings = [
        RecordingInfo(f"n{i}", f"p{i}", cohort="aab"[i], covariates={"sex": "fmf"[i]})
        for i in range(3)
    ]
    table = {
        "recordings": np.array(["n0", "n1", "n2"]),
        "subjects": np.array(["p0", "p1", "p2"]),
        "recording": np.array([2, 0, 1, 0]),
        "onset_s": np.array([0, 0, 0, 30]),
        "stage": np.array([4, 1, 2, -1]),
        "stage_probabilities": np.full((4, 5), 0.2),
    }
    results = {"pooled": {"stage": {}}, "folds": [], "subjects": {}, "notes": []}
    results |= breakdowns(table, recordings)
    add_custom_metrics(results, table, recordings, {}, {})
    parts = results["cohorts"] | results["groups"]["sex"] | {"all": results["pooled"]}
    totals = {name: heads["stage"]["total"] for name, heads in parts.items()}
    assert totals == {"a": 3, "b": 4, "f": 5, "m": 2, "all": 7}


def test_compare_shows_the_stored_value_unless_the_metric_is_registered(config, tmp_path):
    register_metric(NAME, lambda labels, probabilities: 0.125)
    record(tmp_path / "with", config, 0)
    del METRICS[NAME]
    record(tmp_path / "without", config, 0)

    def compared():
        sleepjax.compare_runs(sorted(tmp_path.glob("with*")), tmp_path, overwrite=True)
        rows = csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines())
        return [row[NAME] for row in rows]

    assert compared() == ["0.125", ""]
    lines = (tmp_path / "comparison.tex").read_text().splitlines()
    header, row = (line.split(" & ") for line in (lines[2], lines[4]))
    assert row[header.index(r"{f1\_\textless{}m\&cc\textgreater{}}")] == "0.125"
    assert len(header) == len(row) == 16
    page = (tmp_path / "comparison.html").read_text()
    assert page.count("&amp;cc&gt;</th>") == 1 and ">0.125</td>" in page
    register_metric(NAME, lambda labels, probabilities: 0.75)
    assert compared() == ["0.75", "0.75"]


def test_a_metric_that_fails_for_one_subject_is_undefined_there_with_a_note(config, tmp_path):
    def needs_many_epochs(labels, probabilities):
        labels[:], probabilities[:] = 0, 0  # It must not change what the others see.
        return 1 / (len(labels) > 60)

    register_metric("fragile", needs_many_epochs)
    register_metric("mcc", mcc)
    record(tmp_path, config, 0)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["pooled"]["stage"]["fragile"] == 1 and results["pooled"]["stage"]["mcc"] > 0
    assert [scores["stage"]["fragile"] for scores in results["subjects"].values()] == [None, None]
    assert "For subject" in results["notes"][-1] and "ZeroDivisionError" in results["notes"][-1]


@pytest.mark.parametrize(
    ("returned", "value", "is_fault"),
    [
        (lambda: jnp.float32(0.5), 0.5, False),
        (lambda: jnp.bfloat16(0.5), 0.5, False),
        (lambda: np.array([2]), 2.0, False),
        (lambda: np.nan, None, False),
        (lambda: -np.inf, None, False),
        (lambda: None, None, False),
        (lambda: np.ones(2), None, True),
        (lambda: (1.0, [2, 3]), None, True),
        (lambda: "0.5", None, True),
        (lambda: {"a": 1}, None, True),
    ],
)
def test_whatever_a_metric_returns_becomes_a_float_or_none(returned, value, is_fault):
    register_metric("own", lambda labels, probabilities: returned())
    found = call_metric("own", {}, np.zeros(1), np.ones((1, 5)))
    assert (json.dumps(found.value), bool(found.fault)) == (json.dumps(value), is_fault)


def test_no_key_of_the_results_or_column_of_the_tables_can_name_a_metric(trained, tmp_path):
    results = json.loads((trained / "results.json").read_text())
    rows = sleepjax.compare_runs([trained], tmp_path)["table"]
    columns = (tmp_path / "comparison.csv").read_text().splitlines()[0].split(",")
    for name in {*results["pooled"]["stage"], *rows[0], *columns, "loss", "auc"}:
        with pytest.raises(sleepjax.SleepjaxError, match="Choose another name"):
            register_metric(name.lstrip("\ufeff"), mcc)
