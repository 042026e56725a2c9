"""Several scorers of one night: the label, the soft labels, and each scorer's stages."""

import collections
import functools
import pickle

import grain
import numpy as np
import pytest

import sleepjax
from sleepjax.config.fields import settings_of
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import Breathing
from sleepjax.core.scorers.training_labels import read_scorers
from sleepjax.datasets.pooling import load_pooled
from sleepjax.datasets.prepare import prepare
from tests.support import files

FIRST, SECOND = [0, 1, 2, 3, 4, 4], [0, 2, 2, 2, 4]


def combined(*hypnograms, scorer=0, classes=5):
    readers = {number: lambda each=each: each for number, each in enumerate(hypnograms, 1)}
    return read_scorers("night", readers, scorer, classes)


def scored(stages, **fields):
    return Hypnogram("scoring", np.array(stages, np.int8), **fields)


def write_isruc(root, number, *scorings):
    signals = files.noise(["C4-A1"], len(FIRST), seed=number)
    files.write_edf(root / f"{number}/{number}.rec", signals)
    for scorer, stages in enumerate(scorings, 1):
        lines = [str(5 if stage == 4 else stage) for stage in stages]
        (root / f"{number}/{number}_{scorer}.txt").write_text("\n".join(lines))


@pytest.fixture
def isruc(build, tmp_path):
    write_isruc(tmp_path / "isruc", 1, FIRST, SECOND)
    return functools.partial(build, "isruc", tmp_path / "isruc")


def config_with(**fields):
    config = sleepjax.base_config("")
    config.data.update(fields)
    return config


@pytest.mark.parametrize("seed", range(10))
def test_the_consensus_follows_the_published_rule(seed):
    rng = np.random.default_rng(seed)
    scorings = rng.integers(-1, 5, (rng.integers(3, 7), 300)).tolist()

    def soft_agreement(scorer):
        others = zip(*(each for each in scorings if each is not scorer), strict=True)
        votes = map(collections.Counter, others)
        return sum(v[stage] / max(v.values()) for v, stage in zip(votes, scorer, strict=True))

    labels, best = combined(*map(scored, scorings)), max(scorings, key=soft_agreement)
    for epoch, given in enumerate(zip(*scorings, strict=True)):
        (winner, most), *rest = collections.Counter(given).most_common()
        assert labels.stages[epoch] == (best[epoch] if rest and rest[0][1] == most else winner)
        staged = max(1, len(given) - given.count(-1))
        assert labels.shares[epoch] == pytest.approx([given.count(s) / staged for s in range(5)])


def test_scorers_vote_after_their_stages_are_merged():
    scorings = [scored([stage]) for stage in (0, 0, 1, 2, 3)]
    assert combined(*scorings).stages.tolist() == [0]
    merged = combined(*scorings, classes=3)
    assert merged.stages.tolist() == [1] and merged.shares[0] == pytest.approx([0.4, 0.6, 0])


def test_hypnograms_that_start_and_end_at_other_times_vote_on_the_same_epochs():
    with pytest.warns(SleepjaxWarning, match="start at other times"):
        labels = combined(scored([0, 1]), scored([1, 2, 3], offset_s=20))
    assert labels.stages.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(labels.shares, np.eye(5)[:4])


def test_the_consensus_takes_its_events_from_the_first_scorer_who_scored_breathing():
    apnea = Event(35, 20, "apnea", Breathing.OBSTRUCTIVE)
    hypnograms = scored([2, 2]), scored([2, 2], events=(apnea,))
    assert combined(*hypnograms).breathing(2).tolist() == [0, 2]
    assert combined(*hypnograms, scorer=1).breathing(2).tolist() == [-1, -1]


def test_a_night_without_the_chosen_scorer_is_an_error():
    with pytest.raises(SleepjaxError, match="no hypnogram by scorer 3, only by scorer 1, 2"):
        combined(scored([0]), scored([0]), scorer=3)


def test_any_choice_of_labels_keeps_both_scorers(isruc):
    epochs, fingerprints = np.arange(6), set()
    for scorer, stages in {0: FIRST, 1: FIRST, 2: [*SECOND, -1]}.items():
        dataset = isruc(scorer=scorer)
        assert dataset.labels["stage"].tolist() == stages and dataset.scorers == (1, 2)
        assert dataset.scorings.T.tolist() == [FIRST, [*SECOND, -1]]
        expected = np.eye(6)[stages, :5]
        if scorer == 0:
            expected[1], expected[3] = [0, 0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5, 0]
        np.testing.assert_array_equal(dataset.soft_stages(epochs), expected)
        fingerprints.add(dataset.info.fingerprint)
    assert len(fingerprints) == 3
    assert dataset.soft_stages(epochs.reshape(2, 3)).shape == (2, 3, 5)


def test_a_run_with_either_scorer_from_an_earlier_release_can_resume(isruc):
    """The fingerprints are those of the release that read only the chosen scorer."""
    fingerprints = [isruc(scorer=scorer).info.fingerprint for scorer in (1, 2)]
    assert fingerprints == ["33c0691a20fcdf9e", "2546b9fa3dbdf4bf"]


def test_fewer_classes_and_trimmed_wake_apply_to_every_scorer(isruc):
    dataset = isruc(scorer=0, classes=4, trim_wake_min=0)
    assert dataset.scorings.T.tolist() == [[1, 1, 2, 3, 3], [1, 1, 1, 3, -1]]
    assert dataset.soft_stages(np.arange(3)).tolist() == [[0, 1, 0, 0]] * 2 + [[0, 0.5, 0.5, 0]]
    assert isruc(scorer=0, trim_wake_min=0).shares[0].tolist() == [0, 0.5, 0.5, 0, 0]
    assert isruc(classes=2).scorings.T.tolist() == [[0, 1, 1, 1, 1, 1], [0, 1, 1, 1, 1, -1]]


def test_an_edit_by_the_other_scorer_changes_only_what_depends_on_it(isruc, tmp_path):
    before = [isruc(scorer=scorer).info.fingerprint for scorer in (0, 1)]
    write_isruc(tmp_path / "isruc", 1, FIRST, [1, *SECOND[1:]])
    consensus, first = isruc(scorer=0), isruc(scorer=1)
    assert consensus.labels["stage"].tolist() == FIRST
    assert consensus.info.fingerprint != before[0] and first.info.fingerprint == before[1]
    assert first.scorings[0].tolist() == [0, 1]


def test_a_damaged_or_missing_second_scorer_stops_only_the_consensus(isruc, tmp_path):
    fingerprint, second = isruc().info.fingerprint, tmp_path / "isruc/1/1_2.txt"
    second.write_bytes(bytes(range(256)))
    with pytest.warns(SleepjaxWarning, match="Scorer 2 is left out"):
        assert isruc().info.fingerprint == fingerprint
    second.unlink()
    dataset = isruc()
    assert (dataset.info.fingerprint, dataset.scorings, dataset.shares) == (fingerprint, None, None)
    with pytest.raises(SleepjaxError, match=r"Put 1_2\.txt beside it"):
        isruc(scorer=0)


def test_hiding_a_subjects_labels_hides_its_soft_labels_and_scorers(isruc, tmp_path):
    write_isruc(tmp_path / "isruc", 2, SECOND, FIRST)
    dataset = isruc(scorer=0).with_labels_of(["2"])
    assert dataset.soft_stages(np.arange(12)).sum(axis=1).tolist() == [0] * 6 + [1] * 6
    assert dataset.scorings[:, 1].tolist() == [-1] * 6 + FIRST


def test_a_cohort_with_one_scorer_is_pooled_with_one_hot_labels(isruc, tmp_path):
    cohorts = {
        "one": {"name": "simulated", "simulation": {"subjects": 1, "hours": 0.1}},
        "two": {"name": "isruc", "source": str(tmp_path / "isruc")},
    }
    settings = settings_of(config_with(scorer=0, cohorts=cohorts))
    dataset, alone = load_pooled(prepare, settings.data, settings.signal), isruc(scorer=0)
    soft = dataset.soft_stages(np.arange(len(dataset)))
    np.testing.assert_array_equal(soft[:-6], np.eye(5)[dataset.labels["stage"][:-6]])
    np.testing.assert_array_equal(soft[-6:], alone.soft_stages(np.arange(6)))
    assert dataset.scorings.tolist() == [[-1, -1]] * (len(dataset) - 6) + alone.scorings.tolist()


@pytest.mark.parametrize("name", ["folder", "simulated"])
@pytest.mark.parametrize("scorer", [0, 2])
def test_choosing_among_the_scorers_of_nights_that_have_one_is_an_error(lab, name, scorer):
    fields = {"data.name": name, "data.scorer": scorer}
    if name == "folder":
        fields["data.source"] = str(lab)
    with pytest.raises(SleepjaxError, match=f"data.scorer={scorer} has no effect"):
        sleepjax.load_dataset(sleepjax.load_config("tasa", fields))


def test_grain_batches_the_soft_labels_of_a_pickled_dataset(isruc, tmp_path):
    data = sleepjax.load_dataset(
        config_with(name="isruc", source=str(tmp_path / "isruc"), scorer=0)
    )
    batch = next(iter(grain.MapDataset.source(pickle.loads(pickle.dumps(data))).batch(2)))
    assert batch["soft_labels"].dtype == np.float32
    assert batch["soft_labels"].tolist() == [[1, 0, 0, 0, 0], [0, 0.5, 0.5, 0, 0]]
