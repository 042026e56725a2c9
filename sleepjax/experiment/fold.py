"""One fold of a run: trains each phase in turn, then calibrates, tests and saves the model."""

import contextlib
import dataclasses
import functools
from typing import Any

from etils import epath

from sleepjax.core.errors import listing, warn
from sleepjax.core.files import locked, write_arrays, write_json
from sleepjax.core.labels import UNSCORED
from sleepjax.core.settings import CrossValidation
from sleepjax.datasets.dataset import Dataset, DatasetInfo, RecordingInfo
from sleepjax.datasets.folds import Split
from sleepjax.evaluation import calibration
from sleepjax.experiment import predictions, pretraining
from sleepjax.experiment.run import Run
from sleepjax.experiment.workdir import Workdir
from sleepjax.inference.card import SavedModel, TrainingSet
from sleepjax.inference.saved_model import write_model
from sleepjax.models.variables import Variables
from sleepjax.runtime import hosts
from sleepjax.runtime.device_errors import explaining_device_errors
from sleepjax.signal.digest import KnownSignals
from sleepjax.training.loop import Trained, train_phase
from sleepjax.training.phase import PhaseSetup


def train_fold(workdir: Workdir, run: Run, fold: int) -> None:
    """Trains and tests one fold, unless it is already finished.

    The fold is locked meanwhile, so that two processes never train it at once.
    """
    folder = workdir.fold_dir(fold)
    lock = locked(folder / ".lock", f"training fold {fold}")
    with lock if hosts.is_first_host() else contextlib.nullcontext():
        if hosts.on_any_host(workdir.is_finished(fold)):
            hosts.log_on_first_host(f"Fold {fold} is finished already.")
            return
        with explaining_device_errors():
            train_and_test(run, fold, folder)


def pretrain(workdir: Workdir, run: Run, fold: int) -> None:
    """Runs the pretraining that is the same for all folds, because it uses none of their subjects.

    The checkpoints of this pretraining are kept in the folder of the fold with the number `fold`.
    """
    folder, shared = workdir.fold_dir(fold), [phase for phase in run.phases if phase.is_shared]
    with locked(folder / ".lock", f"training fold {fold}"), explaining_device_errors():
        train_phases(shared, run.init_weights, fold, run.split(fold), folder)


def train_and_test(run: Run, fold: int, folder: epath.Path) -> None:
    """Trains a fold, calibrates it on its validation subjects, and scores its test subjects.

    The model, the predictions and `fold.json` are written to `folder`. `fold.json` is written last,
    and marks the fold as finished.
    """
    dataset, split = run.dataset, run.split(fold)
    subjects = split.subjects(dataset)
    split = without_rejected(split, dataset, run.settings.cv)
    learned_from = dataset.recordings_in(split.train | split.val)
    leaked = _leaked_subjects(run, fold, learned_from, dataset.recordings_in(split.test))

    variables, phase_records = train_phases(run.phases, run.init_weights, fold, split, folder)
    temperatures = _fit_temperatures(run.predict(variables, split.val))
    tested = run.predict(variables, split.test)
    for head in predictions.heads_of(tested):
        key = f"{head}_probabilities"
        tested[key] = calibration.apply_temperature(tested[key], temperatures.get(head))

    card = dataclasses.replace(
        run.card,
        classes=run.classes,
        temperatures=temperatures,
        trained_on=(*run.card.trained_on, *_training_sets(dataset.info, learned_from)),
    )
    write_model(folder / "model", SavedModel(card, variables))
    with hosts.independent_work():
        if hosts.is_first_host():
            write_arrays(folder / "predictions.npz", tested)
            record = {
                "fold": fold,
                **subjects,
                "metrics": predictions.pooled_scores(tested),
                "classes": run.classes,
                "temperatures": temperatures,
                "seen_before": leaked,
                "subjects_known": card.knows_its_subjects,
                "phases": phase_records,
                "parameters": run.parameters,
            }
            write_json(folder / "fold.json", record)


def without_rejected(split: Split, dataset: Dataset, cv: CrossValidation) -> Split:
    """Removes the epochs beyond `signal.limit_uv` from a split, if `cv.reject_in_test` is set."""
    if not cv.reject_in_test:
        return split
    return Split(*(mask & ~dataset.too_large for mask in split.parts().values()))


def train_phases(
    phases: list[PhaseSetup], start: Variables | None, fold: int, split: Split, folder: epath.Path
) -> tuple[Variables, list[dict[str, Any]]]:
    """Trains the phases in order, each starting from the weights that the earlier ones learned.

    Args:
        phases: The phases to train.
        start: The weights to start from, or None to start from scratch.
        fold: The number of the fold.
        split: The fold's training, validation and test epochs.
        folder: The fold's folder, for checkpoints and logs.

    Returns:
        The weights after the last phase, and a record of each phase for `fold.json`.
    """
    learned: Variables = start or {"params": {}, "batch_stats": {}}
    variables, records = learned, []

    def train(phase: PhaseSetup) -> Trained:
        """Trains one phase. Modules that no earlier phase has trained start from scratch."""
        initial = {
            kind: {module: learned[kind].get(module, tree) for module, tree in modules.items()}
            for kind, modules in phase.initial_variables().items()
        }
        return train_phase(phase, initial, fold, split, folder)

    for phase in phases:
        if phase.is_shared:
            variables, record = pretraining.load_or_train(
                folder.parent / "pretrained", phase.name, functools.partial(train, phase)
            )
            record = record | {"shared": True}
        else:
            variables, record = train(phase)
        learned = {kind: learned[kind] | variables[kind] for kind in variables}
        records.append(record)
    return variables, records


def _training_sets(info: DatasetInfo, learned_from: list[RecordingInfo]) -> list[TrainingSet]:
    """Returns, for each cohort, the subjects and the signal checksums that a model was trained on.

    A dataset that combines cohorts renames their subjects. The result uses the original names.
    """
    found = []
    for label, cohort in (info.cohorts or {"": info}).items():
        if recordings := [recording for recording in learned_from if recording.cohort == label]:
            subjects = sorted({recording.subject_in_cohort for recording in recordings})
            digests = sorted({digest for recording in recordings for digest in recording.digests})
            found.append(TrainingSet(cohort.name, subjects, digests))
    return found


def _leaked_subjects(
    run: Run, fold: int, learned_from: list[RecordingInfo], tested: list[RecordingInfo]
) -> list[str]:
    """Returns the test subjects of a fold that have leaked into its training, and warns of them.

    A subject leaks if the `init_from` model was trained on it, or if one of its signals also
    appears in the training data under another subject's name.
    """
    seen = run.init_model.has_seen(tested) if run.init_model else []
    if seen:
        warn(
            f"LEAK: {run.settings.init_from} was trained on {listing(seen)}, whom fold {fold} "
            "tests. The scores of this fold will be too high."
        )
    return sorted({*seen, *duplicated_subjects(fold, learned_from, tested)})


def duplicated_subjects(
    fold: int, learned_from: list[RecordingInfo], tested: list[RecordingInfo]
) -> list[str]:
    """Returns the test subjects whose signal is in the training data under another subject's name.

    It also warns about each of their recordings.
    """
    seen = []
    known = KnownSignals({d: each.subject for each in learned_from for d in each.digests})
    for each in tested:
        if others := known.owners_of(each.digests) - {each.subject}:
            warn(
                f"LEAK: fold {fold} tests {each.name}, and learns from the same signal under "
                f"the subject {listing(others)}. Remove one of the two."
            )
            seen.append(each.subject)
    return sorted(set(seen))


def _fit_temperatures(validated: predictions.Predictions) -> dict[str, float]:
    """Returns for each head the softmax temperature that calibrates its validation predictions."""
    temperatures = {}
    for head in predictions.heads_of(validated):
        known = validated[head] != UNSCORED
        probabilities = validated[f"{head}_probabilities"][known]
        temperatures[head] = calibration.fit_temperature(validated[head][known], probabilities)
    return temperatures
