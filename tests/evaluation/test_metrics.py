import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn import metrics as sk

from sleepjax import read_hypnogram
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.evaluation import bootstrap, calibration, metrics
from sleepjax.evaluation.statistics import night_statistics


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=1, max_size=40))
def test_scores_equal_scikit_learns(pairs):
    truth, predicted = np.transpose(pairs)
    ours = metrics.rates(metrics.confusion_matrix(truth, predicted, 5))
    assert ours["accuracy"] == pytest.approx(sk.accuracy_score(truth, predicted))
    assert ours["macro_f1"] == pytest.approx(sk.f1_score(truth, predicted, average="macro"))
    assert ours["kappa"] == pytest.approx(sk.cohen_kappa_score(truth, predicted), nan_ok=True)
    theirs = sk.precision_recall_fscore_support(
        truth, predicted, labels=range(5), zero_division=np.nan
    )
    np.testing.assert_allclose([ours["precision"], ours["recall"]], theirs[:2])


def test_intervals_resample_subjects_and_pair_them():
    hits = np.random.default_rng(0).integers(500, 900, 60)
    confusions = np.array([[[hit, 1000 - hit], [0, 0]] for hit in hits])
    low, high = bootstrap.intervals(confusions)["accuracy"]
    assert high - low == pytest.approx(2 * 1.96 * np.std(hits / 1000) / 60**0.5, rel=0.1)
    better = confusions + np.array([[10, -10], [0, 0]])
    assert bootstrap.intervals(better, confusions)["accuracy"] == pytest.approx([0.01, 0.01])
    assert bootstrap.intervals(confusions[:1])["accuracy"] is None


def test_the_temperature_that_was_taken_out_is_found():
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 2, (20_000, 5))
    truth, sharpened = (logits + rng.gumbel(size=logits.shape)).argmax(-1), softmax(3 * logits, -1)
    temperature = calibration.fit_temperature(truth, sharpened)
    assert temperature == pytest.approx(3, rel=0.05)
    assert (
        calibration.reliability(truth, calibration.apply_temperature(sharpened, temperature))[
            "error"
        ]
        < 0.02
    )
    assert calibration.reliability(truth, sharpened)["error"] > 0.15


def test_what_a_night_does_not_define_is_none():
    assert night_statistics(Hypnogram("night", np.array([0, 2, 2, 0])))["rem_latency_min"] is None
    awake = night_statistics(Hypnogram("night", np.zeros(4, int)))
    assert (awake["efficiency"], awake["sleep_latency_min"], awake["n2_share"]) == (0, None, None)


@pytest.mark.filterwarnings("ignore")
def test_statistics_equal_yasas_on_real_hypnograms(real):
    yasa = pytest.importorskip("yasa")

    for file in sorted((real / "sleep_edf/hypnograms").glob("*.edf")):
        stages = read_hypnogram(file).stages
        stages = stages[stages >= 0]  # YASA counts unscored epochs as time in bed.
        ours = night_statistics(Hypnogram("night", stages))
        theirs = yasa.Hypnogram(np.array(["W", "N1", "N2", "N3", "REM"])[stages]).sleep_statistics()
        same = {
            "total_sleep_min": "TST",
            "sleep_period_min": "SPT",
            "waso_min": "WASO",
            "sleep_latency_min": "SOL",
        }
        assert [ours[name] for name in same] == [theirs[name] for name in same.values()]
        assert ours["rem_latency_min"] == theirs["Lat_REM"] - theirs["SOL"]
        shares = {
            "efficiency": "SE",
            "n1_share": "%N1",
            "n2_share": "%N2",
            "n3_share": "%N3",
            "rem_share": "%REM",
        }
        assert [100 * ours[name] for name in shares] == pytest.approx(
            [theirs[name] for name in shares.values()], abs=0.01
        )
