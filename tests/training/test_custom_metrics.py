"""Tests how a user's metric chooses the checkpoint."""

import json

import numpy as np
import pytest

import sleepjax
from sleepjax.core.settings import Phase
from sleepjax.training.progress import ProgressState
from tests.support import runs


def test_a_pass_in_which_the_metric_is_undefined_is_never_the_best():
    sleepjax.register_metric("own", lambda labels, probabilities: 0)
    state, phase, best = ProgressState(), Phase(keep="own", plateau_on="own", passes=9), []
    for value in (None, None, -50.0, None, -60.0, -40.0):
        state.history.append({})
        state.judge_pass({"loss": 0.1, "own": value}, phase)
        best.append(state.best_pass)
        json.dumps(vars(state), allow_nan=False)
    assert best == [1, 2, 3, 3, 3, 6] and state.plateau_best == -40


def test_the_metric_and_its_option_choose_the_checkpoint(tmp_path):
    def log_loss(labels, probabilities, *, sign=-1.0):
        return sign * -np.log(probabilities[np.arange(len(labels)), labels]).mean()

    sleepjax.register_metric("own", log_loss)
    sleepjax.register_metric("unmonitored", log_loss)
    fields = {"train.keep": "own", "train.metric_options.sign": 1.0, "train.passes": 3}
    config = runs.quick("tiny", fields | {"train.learning_rate": 0.03})
    results = sleepjax.cross_validate(config, tmp_path, folds=[0], jobs=1)
    (phase,) = results["folds"][0]["phases"]
    values = [entry["val_own"] for entry in phase["history"]]
    assert min(values) > 0 and phase["best_pass"] == 1 + np.argmax(values) < 3
    assert results["pooled"]["stage"]["own"] == -results["pooled"]["stage"]["unmonitored"] > 0


@pytest.mark.parametrize(
    ("metric", "cause"),
    [(lambda y, p: y == p.argmax(1), "several values"), (lambda y: 0, "raised TypeError")],
)
def test_a_faulty_metric_stops_a_run_before_it_trains(tmp_path, metric, cause):
    sleepjax.register_metric("own", metric)
    with pytest.raises(sleepjax.SleepjaxError, match=f'train.keep is "own", .*{cause}'):
        sleepjax.cross_validate(runs.quick("tiny", {"train.keep": "own"}), tmp_path)
    assert not list(tmp_path.iterdir())
