import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn import metrics as sk

from sleepjax.evaluation import bootstrap, calibration, metrics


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
