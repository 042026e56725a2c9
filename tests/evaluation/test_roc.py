import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from sleepjax.evaluation import roc
from sleepjax.experiment.predictions import auc_scores


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 4)), min_size=1, max_size=20))
def test_the_auc_is_the_share_of_pairs_in_the_right_order(examples):
    wins = [(np.sign(a - b) + 1) / 2 for yes, a in examples if yes for no, b in examples if not no]
    is_positive, score = map(np.array, zip(*examples, strict=True))
    expected = np.mean(wins) if wins else np.nan
    assert roc.roc_auc(is_positive, score) == pytest.approx(expected, nan_ok=True)


def test_two_classes_give_the_values_worked_out_by_hand_without_the_unscored_epoch():
    event = np.array([0.1, 0.4, 0.35, 0.8, 0.0])
    table = {"apnea": np.array([0, 0, 1, 1, -1]), "apnea_probabilities": np.c_[1 - event, event]}
    # Of the four pairs, only 0.35 against 0.4 is in the wrong order. Flattened, the true classes
    # have 0.9, 0.6, 0.35 and 0.8, which exceed 4, 3, 2 and 4 of 0.1, 0.4, 0.65 and 0.2.
    assert auc_scores(table, "apnea") == {"auc": 3 / 4, "micro_auc": 13 / 16}


def test_subtypes_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    truth = rng.choice(4, 300, p=(0.6, 0.2, 0.15, 0.05))
    probabilities = np.array([rng.dirichlet(1 + np.eye(4)[each]) for each in truth])
    found = auc_scores({"apnea": truth, "apnea_probabilities": probabilities}, "apnea")
    assert found["auc"] == pytest.approx(roc_auc_score(truth > 0, 1 - probabilities[:, 0]))
    for name, average in (("macro_auc", "macro"), ("micro_auc", "micro"), ("auc_by_class", None)):
        expected = roc_auc_score(truth, probabilities, multi_class="ovr", average=average)
        assert found[name] == pytest.approx(expected)


def test_an_absent_class_leaves_the_auc_undefined():
    table = {"apnea": np.array([0, 1, 2]), "apnea_probabilities": np.eye(4)[:3]}
    found = auc_scores(table, "apnea")
    assert (found["auc"], found["macro_auc"], found["auc_by_class"]) == (1, None, [1, 1, 1, None])
    found = auc_scores(table | {"apnea": np.zeros(3, int)}, "apnea")
    assert found["auc"] is found["macro_auc"] is found["micro_auc"] is None
