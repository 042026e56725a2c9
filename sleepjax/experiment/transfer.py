"""Tests a saved model on another cohort."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sleepjax.core import progress
from sleepjax.core.config import override, settings_of
from sleepjax.core.defaults import base_config
from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.files import FORMAT, PathLike, as_path, write_arrays
from sleepjax.datasets.folds import is_presplit
from sleepjax.datasets.prepare import prepare
from sleepjax.experiment import predictions, results
from sleepjax.experiment.outputs import check_free
from sleepjax.inference.ensemble import Ensemble


def evaluate_model(
    model: PathLike, fields: Mapping[str, Any], out: PathLike, *, overwrite: bool = False
) -> dict[str, Any]:
    """Tests a saved model on a whole cohort, and returns what its `results.json` holds.

    Args:
        model: What `Stager` takes.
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
    ensemble = Ensemble(model)
    card, config = ensemble.card, base_config("")
    config.data.channels = ",".join(given.wanted for given in card.inputs)
    config.data.prefer = ",".join(given.derivation for given in card.inputs)
    config.data.apnea_classes = "binary" if card.apnea_outputs == 2 else "subtypes"
    for key, value in fields.items():
        if not key.startswith("data."):
            raise SleepjaxError(f"{key} is fixed by the saved model. Change only data fields.")
        override(config, key, value)
    if len(config.data.channels.split(",")) != len(card.inputs):
        raise SleepjaxError(
            f"The model has {len(card.inputs)} inputs. Name as many with --channels."
        )
    dataset = prepare(settings_of(config).data, card.signal)
    classes = {head: names for head, names in card.classes.items() if head in dataset.labels}
    if not classes:
        raise SleepjaxError(
            f"The data has no labels for {listing(card.classes)}. Choose another cohort."
        )
    if seen := sorted({s for saved in ensemble.models for s in saved.knows(dataset.subjects)}):
        warn(f"LEAK: the model was trained on {listing(seen)}. Its scores on them are too high.")

    wanted, parts = dataset.labelled(list(classes)), []
    if is_presplit(dataset):
        wanted = wanted & dataset.epochs_of(["test"])
    for number in progress.bar(range(len(dataset.recordings)), "Scoring", "nights"):
        span = dataset.span(number)
        outputs = ensemble.predict(dataset.reader(span), dataset.usable[span])
        parts.append({head: outputs[head][wanted[span]] for head in classes})
    table = predictions.tabulate(
        dataset, wanted, {h: np.concatenate([p[h] for p in parts]) for h in classes}
    )
    subjects = predictions.subject_scores(table)
    found = {
        "format": FORMAT,
        "name": f"{card.model.name} on {dataset.info.name}",
        "simulated": dataset.info.simulated,
        "leaky": bool(seen),
        "complete": True,
        "notes": results.caveats(dataset.info, len(subjects), False, seen) + ensemble.notes,
        "classes": classes,
        "pooled": predictions.pooled_scores(table),
        "subjects": subjects,
        "folds": [],
        "paper": None,
        "data": dataset.info.to_json(),
        "protocol": {"models": len(ensemble.models), "versions": results.versions()},
    }
    write_arrays(as_path(out) / "predictions.npz", table)
    results.publish(as_path(out), found)
    return results.Results(found)
