import numpy as np
import pytest
from scipy import stats

from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import STAGES
from sleepjax.evaluation import bootstrap
from sleepjax.evaluation.agreement import ComparedNight, agreement_of
from sleepjax.evaluation.bland_altman import bland_altman
from sleepjax.report import agreement as report
from sleepjax.report.page import render


def test_repeated_nights_give_the_limits_of_an_analysis_of_variance():
    by_subject = [[1.0, 3.0], [4.0, 5.0, 9.0], [-2.0], [0.0, 2.0], [6.0, 8.0]]
    differences = np.concatenate(by_subject)
    subjects = [str(number) for number, own in enumerate(by_subject) for _ in own]
    found = bland_altman(np.zeros(10), differences, subjects)
    within = (2 + 14 + 2 + 2) / 5
    between = stats.f_oneway(*by_subject).statistic * within
    sd = np.sqrt((between - within) / ((100 - 22) / (4 * 10)) + within)
    assert [found["lower"], found["upper"]] == pytest.approx([3.6 - 1.96 * sd, 3.6 + 1.96 * sd])
    assert (found["nights"], found["subjects"]) == (10, 5)


def test_single_nights_give_students_interval_and_nearly_the_exact_one_of_a_limit():
    differences = np.random.default_rng(0).normal(5, 20, 14)
    found = bland_altman(np.zeros(14), differences)
    theirs = stats.ttest_1samp(differences, 0).confidence_interval()
    assert found["bias_interval"] == pytest.approx(list(theirs))
    factors = stats.nct.ppf([0.025, 0.975], 13, 1.96 * 14**0.5) / 14**0.5
    ours = (np.array(found["upper_interval"]) - differences.mean()) / differences.std(ddof=1)
    assert ours == pytest.approx(factors, rel=0.05)


def test_intervals_cover_the_truth_with_unequal_numbers_of_correlated_nights():
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(8), [1, 1, 2, 2, 3, 4, 5, 6])
    truth = {"bias": 0, "lower": -1.96 * 5, "upper": 1.96 * 5}
    hits, lines = [], []
    for _ in range(400):
        reference, differences = rng.normal(0, 4, (2, 8))[:, subjects] + rng.normal(0, 3, (2, 24))
        found = bland_altman(reference, reference + differences, subjects.tolist())
        ends = np.array([found[f"{name}_interval"] for name in truth])
        hits.append((ends[:, 0] < list(truth.values())) & (list(truth.values()) < ends[:, 1]))
        lines.append(found["bias_line"] is not None)
    assert np.mean(hits, axis=0) == pytest.approx([0.95] * 3, abs=0.035)
    assert np.mean(lines) < 0.09


def test_the_bootstrap_is_about_as_wide_as_students_interval_for_few_subjects():
    values = np.random.default_rng(0).normal(size=10)
    low, high = bootstrap.interval_95(bootstrap.resampled_means(values, range(10)), 10)
    theirs = stats.ttest_1samp(values, 0).confidence_interval()
    assert high - low == pytest.approx(theirs.high - theirs.low, rel=0.08)


def study(subjects):
    """Returns the agreement on one random night for each subject. Only the first night has REM."""
    rng, nights = np.random.default_rng(0), {}
    for number, subject in enumerate(subjects):
        stages = rng.integers(4 if number else 5, size=(2, 40), dtype=np.int8)
        nights[str(number)] = ComparedNight(subject, *(Hypnogram("", own) for own in stages))
    return agreement_of(nights)


def test_it_takes_five_people_and_not_five_nights_to_get_an_interval():
    few, enough = study("aabbccdd"), study("abcde")
    limits = few["statistics"]["aasm_tst_min"]
    assert "intervals" not in few["pooled"] and few["subjects"] == 4 and limits["bias"] is not None
    assert {limits[key] for key in ("lower", "upper", "bias_interval", "bias_line")} == {None}
    assert enough["statistics"]["aasm_tst_min"]["upper_interval"]
    for scores in (enough["pooled"], enough["mean"]):
        by_class = scores["intervals"]["classes"]
        assert None not in by_class["W"]["sensitivity"]
        assert by_class["REM"]["sensitivity"] == [None, None]
    assert bootstrap.intervals(np.ones((4, 2, 2)))["accuracy"] is None


@pytest.mark.parametrize("subjects", ["abcde", "aabba"])
def test_the_page_shows_limits_of_agreement_only_for_five_people(subjects, monkeypatch):
    monkeypatch.setattr("sleepjax.report.charts.png", lambda _: b"")
    sections = {"model": report.agreement_section(study(subjects), STAGES)}
    page = render(
        "agreement.html", title="", notes=[], sections=sections, classes=STAGES, references=["lab"]
    )
    assert f"5 nights of {len(set(subjects))} subjects" in page
    upper = study("abcde")["statistics"]["aasm_tst_min"]["upper"]
    assert (f"{upper:.1f}\N{NO-BREAK SPACE}min" in page) == (subjects == "abcde")
