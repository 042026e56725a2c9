import numpy as np
import pytest
import wfdb

import sleepjax
from sleepjax.core.errors import SleepjaxError
from sleepjax.signal.beats import find_beats, log_intervals
from tests.support import runs


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ["slp01a", "slp01b", "slp02a", "slp03", "slp04"])
def test_the_beats_of_a_real_ecg_are_the_annotated_ones_at_either_polarity(real, name, sign):
    ecg = sleepjax.read_recording(real / f"slpdb/first_minute/{name}.edf").channels[0]
    notes = wfdb.rdann(str(real / "slpdb/original" / name), "ecg")
    true_s = notes.sample[np.isin(notes.symbol, list("NVSAFaJ"))] / 250
    found_s = find_beats(sign * ecg.load(), ecg.rate_hz)
    apart_s = np.abs(true_s[:, None] - found_s)
    inside = [(times_s > 1) & (times_s < 59) for times_s in (true_s, found_s)]
    assert inside[0].sum() > 50
    missed = np.sum(apart_s[inside[0]].min(axis=1) > 0.15)
    made_up = np.sum(apart_s[:, inside[1]].min(axis=0) > 0.15)
    print(f"{name}: of {inside[0].sum()} beats, {missed} missed and {made_up} made up")
    assert max(missed, made_up) <= 0.02 * inside[0].sum()


def test_intervals_follow_the_rhythm_whatever_the_rate_and_skip_a_missed_beat():
    swing = 0.05 * np.sin(np.arange(300) / 5)
    for mean_s in (0.6, 1.1):
        beats_s = np.cumsum(mean_s * np.exp(swing))
        series = log_intervals(np.delete(beats_s, 40), 5, 120, "night").ravel()
        np.testing.assert_allclose(
            series, np.interp(np.arange(600) / 4, beats_s, swing), atol=0.012
        )


def test_a_signal_without_beats_is_an_error():
    with pytest.raises(SleepjaxError, match=r"(?s)hardly any heartbeats.*--channels"):
        log_intervals(find_beats(np.ones(9000), 100), 3, 120, "night")


def test_the_small_ecg_model_trains_scores_one_ecg_and_explains_by_its_intervals(lab, tmp_path):
    fields = {"cv.folds": 2, "train.passes": 1, "train.steps_per_pass": 3, "model.sequence": 4}
    config = sleepjax.load_config("ecg_sleepnet:small", runs.on_folder(lab) | fields)
    tested = sleepjax.cross_validate(config, tmp_path, [0])["folds"][0]["test"][0]
    stager, file = sleepjax.Stager(tmp_path / "fold_00"), lab / f"{tested}.edf"
    ecg = next(c for c in sleepjax.read_recording(file).channels if c.label == "ECG")
    night = stager.score(-3 * ecg.load(), rate_hz=ecg.rate_hz, unit="mV")
    with np.load(tmp_path / "fold_00/predictions.npz") as table:
        stored = table["stage_probabilities"][table["subjects"][table["recording"]] == tested]
    np.testing.assert_allclose(night.probabilities["stage"], stored, atol=0.01)
    found = sleepjax.explain_epoch(file, tmp_path / "fold_00", 40, tmp_path / "why")
    assert found["channels"] == ["ECG", "beat intervals"] and found["residual"] < 0.05
