"""The single splits and the orders of folds that the `:paper` variants use."""

import dataclasses
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold

from sleepjax import load_config
from sleepjax.config.fields import settings_of
from sleepjax.core.errors import SleepjaxError
from sleepjax.core.settings import CrossValidation
from sleepjax.datasets.dataset import Dataset, DatasetInfo, RecordingInfo
from sleepjax.datasets.folds import count_folds, leak_of, split_fold


def cohort(subjects, lengths=None):
    """`subjects` maps each recording's name to its subject."""
    bounds = np.cumsum([0, *(lengths or [2] * len(subjects))])
    zeros = np.zeros(bounds[-1], np.uint8)
    recordings = [RecordingInfo(name, subject) for name, subject in subjects.items()]
    return Dataset(
        None, (30, 1), {"stage": zeros}, zeros, zeros, bounds, recordings, DatasetInfo("")
    )


def two_nights_each(nights):
    return cohort({f"n{night:03d}": f"p{night // 2:03d}" for night in range(nights)})


def sleep_edf(real, pattern):
    """The real names of Sleep-EDF. The first five characters name the person."""
    names = re.findall(rf"({pattern}\w+)-PSG", (real / "sleep_edf/SHA256SUMS.txt").read_text())
    return cohort({name: name[:5] for name in reversed(names)})


def cv_of(spec, **changes):
    return dataclasses.replace(settings_of(load_config(spec)).cv, **changes)


def nights_of(dataset, split):
    parts = split.parts().values()
    return [sorted(night.name for night in dataset.recordings_in(part)) for part in parts]


def test_fftcns_split_is_the_authors_and_leaks_in_none_of_its_16_test_nights(real):
    dataset, cv = sleep_edf(real, "SC4"), cv_of("fftcn:paper")
    names = sorted(night.name for night in dataset.recordings)
    assert len(names) == 153 and count_folds(dataset, cv) == 1
    for seed in (0, 42):
        split = split_fold(dataset, cv, seed, 0)
        assert nights_of(dataset, split) == [names[:122], names[122:137], names[137:]]
    assert not {name[:5] for name in names[:137]} & {name[:5] for name in names[137:]}
    assert leak_of(dataset, cv, 42) == ""


def test_tasas_split_has_the_authors_nights_and_is_marked_as_leaky(real):
    """The authors shuffle the sorted names with NumPy's generator, seeded with 42."""
    dataset, cv = sleep_edf(real, "S[CT][47]"), cv_of("tasa:paper")
    names = sorted(night.name for night in dataset.recordings)
    np.random.default_rng(42).shuffle(names)
    train, val, test = nights_of(dataset, split_fold(dataset, cv, load_config("tasa").seed, 0))
    assert [train, val, test] == [sorted(names[:157]), sorted(names[157:176]), sorted(names[176:])]
    assert len({name[:5] for name in train} & {name[:5] for name in test}) > 10
    assert leak_of(dataset, cv, 42) == "recording"


def test_ecg_sleepnets_split_is_70_15_15_by_epoch_and_is_marked_as_leaky():
    dataset, cv = cohort({"a": "a", "b": "b"}, [600, 400]), cv_of("ecg_sleepnet:paper")
    split = split_fold(dataset, cv, 42, 0)
    assert [part.sum() for part in split.parts().values()] == [700, 150, 150]
    assert split.subjects(dataset)["test"] == ["a", "b"] and leak_of(dataset, cv, 42) == "epoch"


@pytest.mark.parametrize(("nights", "leak"), [(20, ""), (10, "recording"), (21, "recording")])
def test_a_sorted_split_is_leaky_only_if_a_cut_separates_a_test_subjects_nights(nights, leak):
    """Of ten nights, the last is tested and the same person's other night validates."""
    subjects = {f"n{night:03d}": f"p{(night + nights % 2) // 2}" for night in range(nights)}
    assert leak_of(cohort(subjects), cv_of("fftcn:paper"), 0) == leak


def test_a_leak_in_any_fold_counts():
    cv = CrossValidation(folds=3, val_fraction=0, split="recording", order="sorted")
    assert leak_of(two_nights_each(12), cv, 0) == ""
    assert leak_of(two_nights_each(10), cv, 0) == "recording"  # The blocks have 4, 3 and 3 nights.


def test_a_sorted_split_cuts_at_80_and_90_per_cent_rounded_down():
    cv = cv_of("fftcn:paper")
    for nights in range(6, 200):
        dataset = two_nights_each(nights)
        train, val, test = nights_of(dataset, split_fold(dataset, cv, 0, 0))
        assert train + val + test == [night.name for night in dataset.recordings]
        assert len(test) == nights - nights * 9 // 10
        assert len(val) == max(1, nights * 9 // 10 - nights * 8 // 10)


@given(st.lists(st.integers(1, 60), min_size=5, max_size=20, unique=True), st.integers(2, 5))
def test_balanced_folds_are_scikit_learns(lengths, folds):
    dataset = cohort({f"n{i:02d}": f"p{i:02d}" for i in range(len(lengths))}, lengths)
    cv, groups = CrossValidation(folds, 0.0, order="balanced"), dataset.recording_of
    for fold, (_, theirs) in enumerate(GroupKFold(folds).split(groups, groups=groups)):
        np.testing.assert_array_equal(np.flatnonzero(split_fold(dataset, cv, 0, fold).test), theirs)


@given(
    st.sampled_from(["shuffled", "sorted", "balanced"]),
    st.sampled_from([1, 2, 3, 6]),
    st.floats(0.01, 0.99),
    st.floats(0, 0.99),
    st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore:A fold has only one training subject")
def test_in_any_order_the_sets_are_disjoint_and_nobody_is_tested_twice(
    order, folds, test_fraction, val_fraction, seed
):
    dataset = two_nights_each(12)
    cv = CrossValidation(folds, val_fraction, test_fraction=test_fraction, order=order)
    splits = [split_fold(dataset, cv, seed, fold) for fold in range(folds)]
    times_tested = sum(split.test.astype(int) for split in splits)
    assert times_tested.max() == 1 and times_tested.min() == (folds > 1)
    for split in splits:
        assert split.train.any() and split.test.any()
        names = [name for part in split.subjects(dataset).values() for name in part]
        assert sorted(names) == dataset.subjects


@pytest.mark.parametrize(("subjects", "tested"), [(20, 2), (30, 3), (100, 10), (25, 3)])
def test_a_single_split_tests_its_fraction_of_the_subjects_rounded_up(subjects, tested):
    dataset, cv = two_nights_each(2 * subjects), CrossValidation(folds=1, test_fraction=0.1)
    assert len(split_fold(dataset, cv, 0, 0).subjects(dataset)["test"]) == tested


def test_a_single_split_of_one_subject_is_an_error():
    with pytest.raises(SleepjaxError, match=r"only 1 subject.*test_fraction=0"):
        count_folds(two_nights_each(2), cv_of("vit:paper"))


@given(
    families=st.lists(st.sampled_from(["", "p0", "a", "b", "c"]), min_size=8, max_size=20),
    order=st.sampled_from(["shuffled", "sorted", "balanced"]),
    single=st.booleans(),
)
def test_relatives_are_always_in_the_same_set(families, order, single):
    families = ["", "", "", *families]
    dataset = cohort({f"n{number}": f"p{number}" for number in range(len(families))})
    dataset.recordings[:] = [
        dataclasses.replace(night, family=family)
        for night, family in zip(dataset.recordings, families, strict=True)
    ]
    cv = CrossValidation(folds=1 if single else 3, test_fraction=0.3 * single, order=order)
    tested = []
    for fold in range(count_folds(dataset, cv)):
        split = split_fold(dataset, cv, 0, fold)
        parts = [dataset.recordings_in(mask) for mask in split.parts().values()]
        in_parts = [family for part in parts for family in {r.family for r in part} - {""}]
        assert all(parts) and len(in_parts) == len(set(in_parts))
        tested += [night.name for night in parts[2]]
    assert single or sorted(tested) == sorted(night.name for night in dataset.recordings)
