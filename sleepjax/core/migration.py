"""Upgrades the models, runs and results that earlier releases stored to today's form.

Each function takes plain data as it was read from a file. The three releases are:

- Commit d326055 (version 0.1.0) wrote no `run.json`.
- Commit 244d5e2 (version 0.2.0) wrote `run.json`, but without checksums of the signals.
- Commit 07c0a34 (version 0.2.0) added the checksums, but no record of what the code computes.

A config field that a stored run lacks needs no upgrade, because the default of a new field is the
old behaviour. The following code also serves earlier releases, but needs more than plain data:

- `experiment/provenance/earlier_releases.py` runs a stored model to check its predictions.
- `check_complete` in `inference/saved_model.py` accepts an earlier run with one finished fold.
- `datasets/finding/outputs.py` recognises the files of an output folder that has no record.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from sleepjax.core.registry import names_in
from sleepjax.core.settings import Phase, Settings

FAILURE_TEXT_FILE = "failure.txt"  # Version 0.2.0 kept only the message of a sweep's failed fold.


def upgrade_model_card(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the metadata of a saved model (`model.json`), adding `raw_arrays` if it is missing.

    `raw_arrays` states whether the model was trained on NumPy arrays without preprocessing them.
    Version 0.2.0 did not store this key, and never preprocessed a dataset of `.npz` files.
    """
    raw_arrays = any(dataset["data"] == "npz" for dataset in stored["trained_on"][-1:])
    return {"raw_arrays": raw_arrays, **stored}


def upgrade_run_record(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the contents of a `run.json` with a default for every key that a release lacked.

    Args:
        stored: The contents of the file, or an empty mapping if the run has no such file.
    """
    return {
        "earlier_release": True,
        "environments": [],
        "adjustments": [],
        "registered_by": "",
        "signals": {},
        "shapes": None,
        # Only earlier releases stored these digests of the code of a custom model and its losses.
        "source": "",
        "losses": {},
        **stored,
    }


def upgrade_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a run's stored config, with only visit 1 of SHHS if an earlier release ran it.

    Releases without `data.cohort_options` never read the second visit.
    """
    data = stored["data"]
    names = names_in(data["name"])
    names += [fields.get("name", label) for label, fields in data.get("cohorts", {}).items()]
    if "cohort_options" in data or "shhs" not in names:
        return dict(stored)
    return {**stored, "data": {**data, "cohort_options": {"shhs_visit": 1}}}


def prediction_tolerance(record: Mapping[str, Any]) -> float:
    """Returns the tolerance for comparing recomputed probabilities with those of a stored run.

    `record` is the contents of the training run's `run.json`. The tolerance is larger if that file
    has no checksums of the signals. Such a run comes from one of the first two releases of
    sleepjax, which predicted in lower precision.
    """
    return 0.002 if record.get("signals") else 0.02


def upgrade_settings(
    config: Mapping[str, Any], heads_by_loss: Mapping[str, Sequence[str] | None]
) -> Settings:
    """Returns settings that reproduce how earlier sleepjax releases trained with a stored config.

    A cross-validation run that an earlier release began is resumed with these settings, so that all
    its folds are trained alike. The earlier releases differed in three ways:

    - `train.label_fraction` did not limit the labels that pretraining used.
    - Early stopping (`stop_after`) was ignored if the last weights were kept (`keep=last`).
    - An output head with a loss weight of 0 got the weight 1 if the loss needed its labels.

    Args:
        config: The stored config of the run.
        heads_by_loss: For each loss name, the output heads (such as "stage") whose labels the loss
            needs, or None if it names no heads.
    """

    def upgrade(phase: Phase, stored: Mapping[str, Any]) -> Phase:
        heads = heads_by_loss.get(phase.loss) or ()
        weights = {head: phase.objective.get(head) or 1.0 for head in heads}
        return dataclasses.replace(
            phase,
            label_fraction=stored["label_fraction"],
            objective={**phase.objective, **weights},
            stop_after=0 if phase.keep == "last" else phase.stop_after,
        )

    settings = Settings.of(config)
    pretrain = {
        name: upgrade(phase, config["pretrain"][name]) for name, phase in settings.pretrain.items()
    }
    train = upgrade(settings.train, config["train"])
    return dataclasses.replace(settings, pretrain=pretrain, train=train)


def upgrade_failure(message: str) -> dict[str, Any]:
    """Converts the error message of a failed cross-validation fold to the current file format.

    `message` is the text of the `failure.txt` that earlier releases wrote. The result has the
    fields of today's `failure.json`: the message, and whether training diverged.
    """
    return {"message": message, "diverged": "the loss is not finite" in message}


def parameter_count(results: Mapping[str, Any]) -> int | None:
    """Returns the model's number of parameters from the contents of a `results.json`, if known.

    The first release stored the number only with each fold.
    """
    folds = results.get("folds")
    return (folds[0] if folds else results).get("parameters")


def package_versions(results: Mapping[str, Any], today: dict[str, str]) -> dict[str, str]:
    """Returns the package versions with which an earlier sleepjax release began a training run.

    Earlier releases stored these versions only in the run's `results.json`.

    Args:
        results: The contents of `results.json`, or an empty mapping if that file does not exist.
        today: The installed versions, which are returned if `results` is empty.
    """
    return results["protocol"]["versions"] if results else today


def knows_its_subjects(fold: Mapping[str, Any]) -> bool:
    """Returns whether it is known on which subjects a cross-validation fold's model was trained.

    `fold` is the contents of the fold's `fold.json`. Earlier releases did not store the answer in
    that file, and the result is then True.
    """
    return fold.get("subjects_known", True)


def phase_seconds(phase: Mapping[str, Any]) -> float:
    """Returns how many seconds a training phase took, or 0 if that is unknown.

    A phase is either a pretraining or the main training. `phase` is the dictionary that describes
    it in `fold.json`, the result file of a cross-validation fold. If an earlier release stored no
    total time, the result counts only the time since training was last resumed.
    """
    return phase.get("seconds") or phase["timing"].get("total_s", 0)


def has_true_lights(summary: Mapping[str, Any]) -> bool:
    """Returns whether the lights-off and lights-on times in a stored sleep summary are reliable.

    `summary` is the summary that was saved when a recording was scored. Earlier releases stored a
    guess for an unknown time, whereas the current release stores None. A summary from an earlier
    release is recognised by its missing key "night", and is trusted only if it sets "lights_known".
    """
    return bool(summary.get("lights_known")) or "night" in summary
