"""Sets a model beside the human scorers of a dataset, on the epochs that it was tested on."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import UNSCORED
from sleepjax.core.scorers.training_labels import CONSENSUS
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.dataset import Dataset
from sleepjax.evaluation.agreement import ComparedNight, PanelNight, agreement_of
from sleepjax.evaluation.panel import against_references
from sleepjax.evaluation.statistics import InBed
from sleepjax.experiment.predictions import Predictions

_MODEL = "model"


def beside_scorers(
    dataset: Dataset, table: Predictions, data: DataSettings, lights: Sequence[InBed] = ()
) -> dict[str, Any] | None:
    """Compares the model and each scorer with the consensus of the scorers, as `agreement` does.

    Epochs that were not tested count as unscored for everyone. A night is left out unless at least
    two scorers have labelled some of its test epochs.

    Args:
        dataset: The dataset, with each scorer's stages.
        table: The test predictions.
        data: The settings that chose the dataset's labels.
        lights: The times of lights off and on for each recording, if they are known.

    Returns:
        None if no tested night has several scorers. Otherwise, `labels` names the reference of all
        other scores, and `scorings` has the output of `agreement_of` for "model", "scorer 1" and
        so on.
    """
    if dataset.scorings is None or "stage" not in table:
        return None
    names = [f"scorer {number}" for number in dataset.scorers]
    nights: dict[str, dict[str, ComparedNight | PanelNight]] = {n: {} for n in (_MODEL, *names)}
    for number, model, scorers in _tested_nights(dataset, dataset.scorings, table):
        recording, panel = dataset.recordings[number], list(scorers.values())
        in_bed_s = lights[number] if lights else None
        judged: dict[str, tuple[Hypnogram, int | None]] = {_MODEL: (model, None)}
        judged |= {names[column]: (scorers[column], i) for i, column in enumerate(scorers)}
        for name, (test, index) in judged.items():
            try:
                night = against_references(recording.subject, panel, test, index, in_bed_s)
            except SleepjaxError:  # The consensus has no stage where this hypnogram has one.
                continue
            nights[name][recording.name] = night
    if not nights[_MODEL]:
        return None
    scorings = {name: agreement_of(compared) for name, compared in nights.items() if compared}
    return {"labels": _describe_labels(dataset, data), "scorings": scorings}


def _tested_nights(
    dataset: Dataset, scorings: np.ndarray, table: Predictions
) -> Iterator[tuple[int, Hypnogram, dict[int, Hypnogram]]]:
    """Yields the index and the hypnograms of each tested recording that has several scorers.

    The model's hypnogram comes first. The scorers' hypnograms are keyed by their column.
    """
    for number in np.unique(table["recording"]):
        span, rows = dataset.span(number), table["recording"] == number
        onsets_s = dataset.onsets_s[span]
        tested = np.searchsorted(onsets_s, table["onset_s"][rows])
        stages = np.full((1 + scorings.shape[1], len(onsets_s)), UNSCORED, np.int8)
        stages[0, tested] = table["stage_probabilities"][rows].argmax(axis=1)
        stages[1:, tested] = scorings[span][tested].T
        name, classes = dataset.recordings[number].name, dataset.info.classes
        model, *others = (Hypnogram(name, s, float(onsets_s[0]), classes=classes) for s in stages)
        scorers = {i: each for i, each in enumerate(others) if np.any(each.stages != UNSCORED)}
        if len(scorers) > 1:
            yield int(number), model, scorers


def _describe_labels(dataset: Dataset, data: DataSettings) -> str:
    """Returns whose labels a dataset has, such as "scorer 2" or "the consensus of all scorers"."""

    def whose(scorer: int) -> str:
        return "the consensus of all scorers" if scorer == CONSENSUS else f"scorer {scorer}"

    if not data.cohorts:
        return whose(data.scorer)
    assert dataset.scorings is not None
    with_panel = dataset.recordings_in(np.any(dataset.scorings != UNSCORED, axis=1))
    labels = {recording.cohort for recording in with_panel}
    return " and ".join(
        f'{whose(c.scorer)} in the cohort "{name}"' for name, c in data.cohorts if name in labels
    )
