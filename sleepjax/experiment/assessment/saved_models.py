"""Tests saved models on a whole cohort, without any training."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing, plural, warn
from sleepjax.datasets.download import fetch
from sleepjax.datasets.folds import is_presplit
from sleepjax.datasets.selection import Selection, select
from sleepjax.experiment import predictions
from sleepjax.experiment.assessment.beside_scorers import beside_scorers
from sleepjax.experiment.provenance.environment import environment
from sleepjax.experiment.results import Results
from sleepjax.experiment.testing import Tester, agreement_on, data_settings
from sleepjax.inference import scoring
from sleepjax.inference.ensemble import Ensemble
from sleepjax.models.variables import count_parameters


def evaluate(ensembles: list[Ensemble], fields: Mapping[str, Any], live: bool) -> Results:
    """Predicts every labelled epoch of a cohort with saved models, and returns the results.

    If the cohort comes already split, only its test part counts.

    Args:
        ensembles: The models, whose predictions are averaged.
        fields: The `data.*` config fields that select the cohort.
        live: Whether to predict each epoch without any later sample, as live scoring does.
    """
    selection, channels = select_cohort(ensembles, fields)
    fetch(selection.downloads, selection.data.name)
    tester = Tester(ensembles, selection, channels, live, reads_lights=True)
    dataset, outputs, lights = tester.all_nights()
    offered = scoring.classes_of(ensembles)
    classes = {head: offered[head] for head in offered if head in dataset.labels}
    if not classes:
        raise SleepjaxError(
            f"The data has no labels for {listing(offered)}. Choose another cohort."
        )
    leaked = scoring.leaked_subjects(ensembles, dataset.recordings)
    warn_of_leak(leaked)

    tested = dataset.labelled(list(classes))
    if is_presplit(dataset):
        tested = tested & dataset.epochs_of(["test"])
    names, notes = scoring.names_of(ensembles), scoring.notes_of(ensembles)
    if live:
        lost = tested & np.isnan(next(iter(outputs.values()))[:, 0])
        tested = tested & ~lost
        notes.append("Scored LIVE: each epoch was predicted without any later sample.")
        if lost.any():
            notes.append(f"The scores leave out {plural(lost.sum(), 'epoch')} with no live stage.")
    table = predictions.tabulate(dataset, tested, {head: outputs[head][tested] for head in classes})
    agreement = None
    if "stage" in predictions.heads_of(table):
        caveats = scoring.caveats_of(ensembles, "")
        agreement = agreement_on(dataset, tested, outputs["stage"], lights, caveats)
    return Results(
        name=f"{' and '.join(names)} on {dataset.info.name}",
        dataset=dataset,
        predictions=table,
        classes=classes,
        parameters=sum(count_parameters(each.models[0].variables) for each in ensembles),
        protocol={"models": sum(len(each.models) for each in ensembles), **environment()},
        notes=notes,
        leaked_subjects=leaked,
        models=names,
        live=live,
        agreement=agreement,
        scorers=beside_scorers(dataset, table, selection.data, lights),
    )


def select_cohort(ensembles: list[Ensemble], fields: Mapping[str, Any]) -> tuple[Selection, str]:
    """Lists the recordings on which saved models are to be tested, and the channels to read.

    It also changes the models to merge their sleep stages into `data.classes` classes.

    Args:
        ensembles: The models to test.
        fields: The user's `data.*` config fields, such as `data.name`, which select the dataset.

    Returns:
        The recordings, and the value of `data.channels`, or "" if the user has not set that field.
    """
    data = data_settings(ensembles, fields)
    for ensemble in ensembles:
        ensemble.merge_stages(data.classes)
    channels = data.channels if "data.channels" in fields else ""
    return select(data, ensembles[0].card.signal), channels


def warn_of_leak(leaked: list[str]) -> None:
    """Warns that the model was trained on these test subjects, unless the list is empty."""
    if leaked:
        warn(f"LEAK: the model was trained on {listing(leaked)}. Its scores on them are too high.")
