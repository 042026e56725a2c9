"""Tests the comparison of a model with the several scorers of its dataset."""

import json

import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

from sleepjax.core.labels import STAGES
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.dataset import Dataset, DatasetInfo, RecordingInfo
from sleepjax.experiment import predictions
from sleepjax.experiment.assessment.beside_scorers import beside_scorers
from sleepjax.experiment.results import Results
from sleepjax.report.run import run_report


def dataset_of(nights, scorers):
    """Each night is [epochs, scorers], and the labels are the first scorer's."""
    scorings = np.concatenate(nights).astype(np.int8)
    return Dataset(
        signals=None,
        shape=(1, 1),
        labels={"stage": scorings[:, 0]},
        flags=np.zeros(len(scorings), np.uint8),
        onsets_s=np.concatenate([600 + 30.0 * np.arange(len(night)) for night in nights]),
        bounds=np.cumsum([0, *map(len, nights)]),
        recordings=[RecordingInfo(f"n{i}", f"p{i}") for i in range(len(nights))],
        info=DatasetInfo("lab"),
        scorings=scorings,
        scorers=scorers,
    )


def table_of(dataset, predicted, wanted):
    return predictions.tabulate(dataset, wanted, {"stage": np.eye(5)[predicted[wanted]]})


def test_simplenet_and_the_five_scorers_of_dod_h_get_the_authors_scores(real):
    def read(name, night):
        words = (real / f"dod_h/{name}/night{night:02d}.txt").read_text().split()
        return [-1 if word == "?" else STAGES.index(word) for word in words]

    nights, numbers = range(1, 26), (1, 2, 3, 4, 5)
    panels = [np.transpose([read(f"scorer_{i}", night) for i in numbers]) for night in nights]
    dataset = dataset_of(panels, numbers)
    predicted = np.concatenate([read("SimpleNet", night) for night in nights])
    table = table_of(dataset, predicted, np.ones(len(dataset), bool))
    found = beside_scorers(dataset, table, DataSettings(scorer=0))
    assert found["labels"] == "the consensus of all scorers" and len(found["scorings"]) == 6
    answers = json.loads((real / "dod_h/answers.json").read_text())
    for name, own in found["scorings"].items():
        theirs = answers["SimpleNet" if name == "model" else name.replace(" ", "_")]
        assert {key: own["mean"][key] for key in theirs} == pytest.approx(theirs, abs=6e-5)


def test_only_tested_epochs_count_and_a_scorer_votes_only_in_the_nights_that_they_scored():
    rng = np.random.default_rng(0)
    nights = rng.integers(5, size=(4, 40, 3))
    nights[0, :, 1] = -1  # Scorers 2 and 7 remain.
    nights[1] = -1  # It has a single scorer.
    dataset, predicted = dataset_of(nights, (2, 3, 7)), rng.integers(5, size=160)
    wanted = (dataset.recording_of < 3) & (np.arange(160) % 4 > 0)
    table = table_of(dataset, predicted, wanted)
    shuffled = predictions.rows_of(table, rng.permutation(wanted.sum()))
    found = beside_scorers(dataset, shuffled, DataSettings(scorer=2))
    scorings = found["scorings"]
    assert {name: list(each["nights"]) for name, each in scorings.items()} == {
        "model": ["n0", "n2"],
        "scorer 2": ["n0", "n2"],
        "scorer 3": ["n2"],
        "scorer 7": ["n0", "n2"],
    }
    tested = wanted[:40]
    first, last, model = nights[0, tested, 0], nights[0, tested, 2], predicted[:40][tested]
    kappas = [scorings[name]["nights"]["n0"]["kappa"] for name in ("scorer 7", "model")]
    against_each = np.mean([cohen_kappa_score(stages, model) for stages in (first, last)])
    assert kappas == pytest.approx([cohen_kappa_score(first, last), against_each])

    lone = table_of(dataset, predicted, dataset.recording_of == 1)
    assert beside_scorers(dataset, lone, DataSettings()) is None

    results = Results(
        name="",
        dataset=dataset,
        predictions=table,
        classes={"stage": list(STAGES)},
        parameters=1,
        protocol={"versions": {}},
        notes=[],
        leaked_subjects=[],
        scorers=found,
    )
    page, figures = run_report(results.to_json())
    assert "The reference of these scores is scorer 2." in page and "<td>scorer 7</td>" in page
    assert len(figures) == page.count("<img") == 6
