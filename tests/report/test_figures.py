"""What the papers' figures draw: transitions, task weights, validation curves and the AUC."""

import json
import math
import struct

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score

from sleepjax.core.labels import STAGES
from sleepjax.core.settings import Phase
from sleepjax.experiment.table import Entry
from sleepjax.inference.prediction import NightPrediction
from sleepjax.report import charts, night_plot
from sleepjax.training.progress import Progress, ProgressState
from sleepjax.training.schedule import Schedule
from tests.support import runs


@pytest.fixture
def figures(monkeypatch):
    """The charts return their Matplotlib figures instead of pixels."""
    monkeypatch.setattr(charts, "Chart", lambda drawn: drawn)


def points(axes):
    return [(line.get_linestyle(), line.get_xydata().tolist()) for line in axes.lines]


def test_a_transition_of_one_epoch_is_drawn_under_the_hypnogram_of_a_long_night():
    change = np.zeros(4000)
    change[[7, 2401]] = np.nan, 0.9
    probabilities = {"stage": np.full((4000, 5), 0.2), "transition": np.c_[1 - change, change]}
    classes = {"stage": list(STAGES), "transition": ["no", "yes"]}
    night = NightPrediction(
        30.0 * np.arange(4000), probabilities, classes, [], [], np.zeros(4000, int)
    )
    night_plot._draw_night(drawn := Figure(), night, None, None, [])
    assert [axes.get_ylabel() for axes in drawn.axes[:2]] == ["Model", "Transition"]
    corners = np.concatenate([path.vertices for path in drawn.axes[1].collections[0].get_paths()])
    peak = np.unique(corners[corners[:, 1] > 0], axis=0)
    np.testing.assert_allclose(peak, [[2401 / 120, 0.9], [2402 / 120, 0.9]])


def test_task_weights_are_logged_and_drawn_after_passes_that_lack_them(tmp_path, figures):
    state = ProgressState(history=[{"pass": 1, "step": 1, "loss": 2.0, "val_loss": 2.0}])
    progress = Progress("train", 0, Schedule(Phase(), 1), state, tmp_path)
    assert list(charts.learning_charts("train", [state.history])) == ["Loss by pass: train"]
    progress.end_pass(0.1, {"loss": 1.0, "accuracy": 0.75}, {"stage": np.float32(math.log(4))})

    loss, accuracy, weights = charts.learning_charts("train", [state.history]).values()
    assert loss.axes[0].get_legend().get_texts()[1].get_text() == "Validation, fixed weights"
    assert points(accuracy.axes[0]) == [("-", [[2, 0.75]])]
    assert points(weights.axes[0]) == [("-", [[2, pytest.approx(0.25)]])]
    (log,) = tmp_path.glob("events.*")
    # In the protocol buffer, the tag is followed by field 2, a 32-bit float.
    assert b"task_weight_stage\x15" + struct.pack("<f", 0.25) in log.read_bytes()


def test_each_named_term_of_a_loss_is_a_line_even_if_it_is_named_like_a_score(figures):
    history = [{"pass": 1, "loss": 9.0}, {"pass": 2, "loss": 3.0, "terms": {"loss": 1, "_b": 2}}]
    loss, terms = charts.learning_charts("train", [history, history]).values()
    assert points(loss.axes[0]) == [("-", [[1, 9], [2, 3]])] * 2
    assert points(terms.axes[0]) == [("-", [[2, 1]])] * 2 + [("-", [[2, 2]])] * 2
    assert [text.get_text() for text in terms.axes[0].get_legend().texts] == ["loss", "_b"]


def validated(*accuracies):
    """Returns the record of a fold with a pretraining phase, and κ undefined in the first pass."""
    history = [{"val_loss": 1.0, "val_accuracy": value} for value in accuracies]
    for entry in history[1:]:
        entry["val_kappa"] = 0.5
    return {"phases": [{"history": [{"val_loss": 1.0, "val_accuracy": 1.0}]}, {"history": history}]}


def test_a_curve_averages_the_folds_and_seeds_that_reached_each_pass():
    unvalidated = {"phases": [{"history": [{"loss": 1.0}]}]}
    seeds = [[validated(0.25, 0.5), unvalidated], [validated(0.75, 1.0, 0.125)]]
    entry = Entry("run", {seed: ({"folds": folds}, {}) for seed, folds in enumerate(seeds)})
    assert entry.curve("accuracy") == [0.5, 0.75, 0.125]
    assert entry.curve("kappa") == [None, 0.5, 0.5]


def test_a_line_is_dotted_once_a_fold_has_stopped_and_a_run_without_validation_has_none(figures):
    curves = {"_pretrained": [0.5, 0.75, 0.125], "unvalidated": []}
    drawn = charts.validation_chart(curves, curves, {"_pretrained": 2, "unvalidated": 0})
    assert points(drawn.axes[1]) == [("-", [[1, 0.5], [2, 0.75]]), (":", [[2, 0.75], [3, 0.125]])]
    assert [text.get_text() for text in drawn.legends[0].texts] == ["_pretrained"]
    assert charts.validation_chart({"a": []}, {"a": []}, {"a": 0}) is None


def test_of_many_runs_the_best_twelve_get_styles_of_their_own(figures):
    curves = {f"run {number}": [number / 40] for number in range(40)}
    (legend,) = charts.validation_chart(curves, curves, dict.fromkeys(curves, 1)).legends
    *names, others = (text.get_text() for text in legend.texts)
    assert names == list(curves)[-12:] and others.startswith("28 more")
    assert (
        len(
            {(int(key.get_color()[1:]) % 6, key.get_marker()) for key in legend.legend_handles[:12]}
        )
        == 12
    )


@pytest.mark.slow
def test_a_run_and_an_evaluation_report_the_apnea_auc(cli, lab, tmp_path):
    fields = runs.on_folder(lab) | {"cv.folds": 2, "train.uncertainty": True}
    run = tmp_path / "run"
    train = ["train", *runs.quick_flags("vit", fields), f"--workdir={run}"]
    assert cli(*train, "--folds=0")[0] == 0
    record = json.loads((run / "fold_00/fold.json").read_text())
    # Three steps of Adam move a log variance by at most three times the learning rate.
    assert 0 < abs(math.log(record["phases"][0]["history"][0]["task_weight_apnea"])) < 0.01
    for scores in record["metrics"].values():  # As an earlier release stored it.
        for name in [name for name in scores if "auc" in name]:
            del scores[name]
    (run / "fold_00/fold.json").write_text(json.dumps(record))

    def expected(*files):
        truth, probabilities = (
            np.concatenate([np.load(file)[key] for file in files])
            for key in ("apnea", "apnea_probabilities")
        )
        return roc_auc_score(truth[truth >= 0] > 0, 1 - probabilities[truth >= 0, 0])

    def reported(folder, *command):
        code, out, said = cli(*command)
        assert code == 0, said
        results = json.loads((folder / "results.json").read_text())
        auc = results["pooled"]["apnea"]["auc"]
        assert auc == pytest.approx(expected(*folder.rglob("predictions.npz")), abs=1e-3)
        assert "AUC, any event" in out and f"{auc:.3f}" in out
        assert f"AUC, any event<b>{auc:.3f}</b>" in (folder / "report.html").read_text()
        return results

    spread = reported(run, *train)["across_folds"]["apnea"]["auc"]
    by_fold = [expected(file) for file in run.glob("fold_*/predictions.npz")]
    wanted = {"mean": np.mean(by_fold), "std": np.std(by_fold), "folds": 2}
    assert spread == pytest.approx(wanted, abs=1e-3)
    assert "Learned task weight" in (run / "report.html").read_text()
    out = tmp_path / "out"
    reported(out, "evaluate", f"--model={run}", "--data=folder", f"--source={lab}", f"--out={out}")
