import numpy as np

from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import Breathing, transition_labels

STAGES = np.array([0, 1, 2, 2], np.int8)


def test_an_epoch_takes_the_event_that_covers_most_of_it():
    events = (Event(26, 14, "", Breathing.HYPOPNEA), Event(45, 20, "", Breathing.CENTRAL))
    assert Hypnogram("h", STAGES, events=events).breathing(5).tolist() == [0, 3, 3, 0, -1]


def test_breathing_that_was_not_scored_is_not_normal():
    assert Hypnogram("h", STAGES).breathing(4).tolist() == [-1] * 4
    partly = Hypnogram("h", STAGES, events=(Event(0, 60, "", Breathing.NORMAL),))
    assert partly.breathing(4).tolist() == [0, 0, -1, -1]


def test_a_transition_is_undefined_across_a_gap():
    assert transition_labels(np.array([0, 0, 1, -1, 2, 2])).tolist() == [0, 1, -1, -1, 0, -1]
