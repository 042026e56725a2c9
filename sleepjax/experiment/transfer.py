"""Tests a saved model on another cohort."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sleepjax.core import progress
from sleepjax.core.config import override, settings_of
from sleepjax.core.defaults import base_config
from sleepjax.core.errors import SleepjaxError, collect_warnings, listing, warn
from sleepjax.core.files import FORMAT, PathLike, as_path, write_arrays
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.download import fetch
from sleepjax.datasets.epoching import open_night
from sleepjax.datasets.folds import is_presplit
from sleepjax.datasets.prepare import prepare
from sleepjax.datasets.selection import select
from sleepjax.experiment import predictions, results
from sleepjax.experiment.breakdowns import breakdowns
from sleepjax.experiment.outputs import check_free
from sleepjax.inference.card import Card
from sleepjax.inference.ensemble import Ensemble
from sleepjax.inference.panel import Models, Panel, mean_where_known
from sleepjax.models.variables import count_parameters

Outputs = dict[str, np.ndarray]


def _joined(channels: Any) -> str:
    return channels if isinstance(channels, str) else ",".join(channels)


def _data_settings(panel: Panel, fields: Mapping[str, Any]) -> DataSettings:
    """For the dataset that gives the labels, and the first model's signals."""
    card, config = panel.members[0].card, base_config("")
    config.data.channels = ",".join(given.wanted for given in card.inputs) or "eeg"
    config.data.prefer = ",".join(given.derivation for given in card.inputs)
    config.data.apnea_classes = "subtypes" if len(panel.classes.get("apnea", ())) > 2 else "binary"
    for key, value in fields.items():
        if not key.startswith("data."):
            raise SleepjaxError(f"{key} is fixed by the saved model. Change only data fields.")
        override(config, key, value)
    config.data.channels = panel.channels_for(panel.members[0], config.data.channels)
    if card.inputs and len(config.data.channels.split(",")) != len(card.inputs):
        raise SleepjaxError(
            f"The model has {len(card.inputs)} inputs. Name as many with --channels."
        )
    return settings_of(config).data


def _from_dataset(member: Ensemble, dataset: Dataset) -> Iterator[Outputs]:
    for span in map(dataset.span, range(len(dataset.recordings))):
        yield member.predict(dataset.reader(span), dataset.usable[span])


def _from_files(
    member: Ensemble, dataset: Dataset, data: DataSettings, first: Card, channels: str
) -> Iterator[Outputs]:
    """For a model with other channels or preprocessing, on the dataset's own epochs."""
    selection = select(data, first.signal)
    fetch(selection.downloads, data.name)
    nights = {night.name: night for night in selection.nights}
    for number, stored in enumerate(dataset.recordings):
        with collect_warnings():  # The build has given them.
            recording, hypnogram, _ = open_night(nights[stored.name], selection.plan)
            picks = member.pick(recording, channels)
            epochs = member.preprocess(recording, picks, selection.plan.unit, hypnogram.offset_s)
        outputs = member.predict(epochs.signals.__getitem__, epochs.usable)
        kept = np.round((dataset.onsets_s[dataset.span(number)] - hypnogram.offset_s) / EPOCH_S)
        yield {head: values[kept.astype(int)] for head, values in outputs.items()}


def evaluate_model(
    model: Models, fields: Mapping[str, Any], out: PathLike, *, overwrite: bool = False
) -> dict[str, Any]:
    """Tests a saved model on a whole cohort, and returns what its `results.json` holds.

    Args:
        model: What `Stager` takes; None for the pretrained default.
        fields: The `data.*` fields that name the cohort.
        out: The folder for the results, the report and the predictions.
        overwrite: Replaces earlier results there.

    Example:
        >>> cohort = {"data.name": "folder", "data.source": recording.parent}
        >>> sleepjax.evaluate_model(workdir, cohort, "evaluated")["leaky"]
        True
    """
    if (as_path(out) / "config.json").exists():
        raise SleepjaxError(f"{out} is the workdir of a run. Choose another --out.")
    check_free(out, ("results.json", "report.html", "predictions.npz"), overwrite)
    panel = Panel(model)
    first = panel.members[0]
    data = _data_settings(panel, fields)
    dataset = prepare(data, first.card.signal)
    classes = {head: names for head, names in panel.classes.items() if head in dataset.labels}
    if not classes:
        raise SleepjaxError(
            f"The data has no labels for {listing(panel.classes)}. Choose another cohort."
        )
    if seen := panel.has_seen(dataset.recordings):
        warn(f"LEAK: the model was trained on {listing(seen)}. Its scores on them are too high.")

    wanted = dataset.labelled(list(classes))
    if is_presplit(dataset):
        wanted = wanted & dataset.epochs_of(["test"])
    outputs = []
    for member in panel.members:
        nights = _from_dataset(member, dataset)
        if member is not first or not member.card.inputs:
            channels = panel.channels_for(member, _joined(fields.get("data.channels", "")))
            nights = _from_files(member, dataset, data, first.card, channels)
        parts = list(progress.bar(nights, "Scoring", "nights", total=len(dataset.recordings)))
        outputs.append({head: np.concatenate([p[head] for p in parts]) for head in parts[0]})
    means = {
        h: mean_where_known([each[h][wanted] for each in outputs if h in each]) for h in classes
    }
    table = predictions.tabulate(dataset, wanted, means)
    subjects = predictions.subject_scores(table)
    found = {
        "format": FORMAT,
        "name": f"{' and '.join(panel.names)} on {dataset.info.name}",
        "simulated": dataset.info.simulated,
        "leaky": bool(seen),
        "models": panel.names,
        "complete": True,
        "notes": results.caveats(dataset.info, len(subjects), "", seen) + panel.notes,
        "classes": classes,
        "pooled": predictions.pooled_scores(table),
        "subjects": subjects,
        **breakdowns(table, dataset.recordings),
        "folds": [],
        "parameters": sum(count_parameters(m.models[0].variables) for m in panel.members),
        "training_s": None,
        "paper": None,
        "data": dataset.info.to_json(),
        "protocol": {
            "models": sum(len(member.models) for member in panel.members),
            "versions": results.versions(),
        },
    }
    write_arrays(as_path(out) / "predictions.npz", table)
    results.publish(as_path(out), found)
    return results.Results(found)
