"""Stores the test predictions of a method that was trained outside sleepjax, as a run's folds."""

import itertools
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from sleepjax.config.loading import stored_config
from sleepjax.config.parsed import parse_config
from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.files import (
    PathLike,
    as_path,
    check_bucket,
    locked,
    read_arrays,
    write_arrays,
    write_bytes,
    write_json,
)
from sleepjax.core.logs import logger
from sleepjax.core.settings import Settings
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.folds import count_folds, split_fold
from sleepjax.datasets.loading import EpochDataset
from sleepjax.datasets.pooling import load_pooled
from sleepjax.datasets.prepare import prepare
from sleepjax.datasets.unused_fields import explain_data_fields
from sleepjax.experiment import predictions, results, resuming
from sleepjax.experiment.assessment.probabilities import checked_probabilities
from sleepjax.experiment.fold import duplicated_subjects, without_rejected
from sleepjax.experiment.predictions import Predictions
from sleepjax.experiment.workdir import Identity, Workdir

_DESCRIPTION_FILES = ("config.json", "run.json", "provenance.json")
_RESULT_FILES = ("results.json", "report.html")
_FOLD_FILES = ("fold.json", "predictions.npz")
_ROUNDING = 1e-5  # Probabilities that differ by less count as the same.


def record_fold(
    workdir: PathLike,
    config: ConfigDict,
    fold: int,
    probabilities: Any,
    *,
    name: str = "",
    overwrite: bool = False,
) -> dict[str, Any]:
    """Scores one fold's test predictions from any loop or framework, and stores them as a run.

    The same epochs are scored as in `cross_validate`, so `compare_runs` can test your method
    against a model of sleepjax. Calls for different folds add up to one run, also from several
    processes. No model is built or saved, so `config.model.name` does not have to be registered.

    Args:
        workdir: A folder for this method, on a disk or in a bucket.
        config: The config that you passed to `load_dataset`.
        fold: The number of the fold, from 0.
        probabilities: A NumPy, JAX or PyTorch array, or nested lists. It has a row for each index
            in `load_dataset(config).split(fold)["test"]`, and a column for each sleep stage. The
            columns of a pandas DataFrame may be named after the stages, in any order. The
            rows of epochs that are not `valid` are ignored, and may be NaN. To score respiratory
            events too, pass a dictionary with the keys "stage" and "apnea".
        name: The name of the method in reports and tables, by default that of the folder. Runs
            that are given the same name, and differ only in their seed, are averaged in a table.
        overwrite: Whether to begin the run again if this fold is stored with other predictions.
            All stored folds then move to the subfolder `replaced_N`, so that the folds of two
            versions of a method are not mixed. By default, other predictions raise an error.

    Returns:
        The contents of `results.json`, as from `cross_validate`. They cover the folds that have
        been recorded so far, and `complete` tells whether these are all.

    Example:
        >>> data = sleepjax.load_dataset(config)
        >>> stages = [data[index]["stage"] for index in data.split(0)["test"]]
        >>> results = sleepjax.record_fold("perfect", config, 0, np.eye(5)[stages])
        >>> results["pooled"]["stage"]["kappa"], results["complete"]
        (1.0, False)
    """
    if not isinstance(fold, int | np.integer):
        raise SleepjaxError(f"fold is of type {type(fold).__name__}. Give an integer, from 0.")
    fold, parsed = int(fold), parse_config(config)
    parsed.reject_unused(parsed.unused_fields(explain_data_fields))
    check_bucket(workdir)
    settings, run = parsed.settings, Workdir(as_path(workdir), parsed)
    dataset = load_pooled(prepare, settings.data, settings.signal)
    table, record = _score_fold(dataset, settings, fold, probabilities)
    count = count_folds(dataset, settings.cv)
    if run.folder.exists() and not run.folder.is_dir():
        raise SleepjaxError(f"{run.folder} is a file. Name a folder as the workdir.")

    with locked(run.folder / ".lock"):
        identity = _identity(dataset, str(name))
        _check_folder(run, identity)
        stored = _stored_tables(run, dataset, count)
        if conflict := _conflict(stored, fold, table):
            if not overwrite:
                raise SleepjaxError(
                    f"{run.folder} contains {conflict}.\nChoose a new workdir, or pass "
                    "overwrite=True and record all folds again. That keeps the stored folds in a "
                    "subfolder."
                )
            _set_aside(run, sorted(stored, key=lambda number: number == fold))
        run.write(identity, adjustments=[], will_train=True)
        if not run.is_finished(fold):
            write_arrays(run.fold_dir(fold) / "predictions.npz", table)
            write_json(run.fold_dir(fold) / "fold.json", record)
    gathered = results.gather(run, dataset, count, write=True)
    logger.info(f"Fold {fold} is recorded in {run.folder}; open report.html.")
    return gathered


def _score_fold(
    dataset: Dataset, settings: Settings, fold: int, given: Any
) -> tuple[Predictions, dict[str, Any]]:
    """Returns the contents of a fold's `predictions.npz` and `fold.json`."""
    test = EpochDataset(dataset, settings).split(fold)["test"]
    if not len(test):
        raise SleepjaxError(
            f"Fold {fold} has no test subjects, so there is nothing to score. Set cv.folds to 2 or "
            "more, or set cv.test_fraction."
        )
    whole = split_fold(dataset, settings.cv, settings.seed, fold)
    split = without_rejected(whole, dataset, settings.cv)
    by_head = checked_probabilities(given, dataset, fold, test, split.test)
    wanted = split.test & dataset.labelled(list(by_head))
    scored = {head: values[wanted[test]] for head, values in by_head.items()}
    table = predictions.tabulate(dataset, wanted, scored)
    offered, tested = map(dataset.recordings_in, (split.train | split.val, split.test))
    return table, {
        "fold": fold,
        **whole.subjects(dataset),
        "metrics": predictions.pooled_scores(table),
        "classes": {head: dataset.info.classes_of(head) for head in by_head},
        "temperatures": {},
        "seen_before": duplicated_subjects(fold, offered, tested),
        "phases": [],
        "parameters": None,
    }


def _identity(dataset: Dataset, method: str) -> Identity:
    """Returns the checksums of a run that has data, but no network and no training code."""
    return Identity(
        fingerprint=dataset.info.fingerprint,
        signals={each.name: each.checksum for each in dataset.recordings},
        shapes={},
        registered_by="",
        parts={},
        source="",
        losses={},
        method=method,
    )


def _check_folder(run: Workdir, identity: Identity) -> None:
    """Raises an error unless a folder is unused, or is of the same method, config and data."""
    folder, method = run.folder, run.method()
    if method is None:
        in_use = [folder / name for name in (*_DESCRIPTION_FILES, *_RESULT_FILES, "model.json")]
        in_use += [file for name in _FOLD_FILES for file in folder.glob(f"fold_*/{name}")]
        if any(file.exists() for file in in_use):
            raise SleepjaxError(
                f"{folder} contains a trained run or other results, which record_fold never "
                "changes. Choose a new workdir."
            )
        return
    if method != identity.method:
        raise SleepjaxError(
            f'{folder} was recorded with name="{method}", but now name="{identity.method}". Pass '
            "the same name, or choose a new workdir for another method."
        )
    if changes := resuming.compare(stored_config(folder), run.config).refused:
        raise _cannot_add(run, f"it has another config ({listing(resuming.in_words(changes), 4)})")
    if difference := run.difference(identity):
        raise _cannot_add(run, difference)


def _cannot_add(run: Workdir, difference: str) -> SleepjaxError:
    return SleepjaxError(
        f"The fold cannot be added to the run in {run.folder}: {difference}.\n"
        "Choose a new workdir, or undo the change."
    )


def _stored_tables(run: Workdir, dataset: Dataset, count: int) -> dict[int, Predictions]:
    """Reads the predictions of each stored fold, and checks that the folds have not changed."""
    settings, tables = run.settings, {}
    for fold in filter(run.is_finished, range(count)):
        table = tables[fold] = read_arrays(run.fold_dir(fold) / "predictions.npz")
        split = split_fold(dataset, settings.cv, settings.seed, fold)
        wanted = without_rejected(split, dataset, settings.cv).test
        now = predictions.tabulate(dataset, wanted & dataset.labelled(_heads(table)), {})
        if not all(np.array_equal(table[key], now[key]) for key in ("recording", "onset_s")):
            raise _cannot_add(run, f"the test epochs of fold {fold} have changed")
    return tables


def _heads(table: Predictions) -> list[str]:
    return [key for key in table if f"{key}_probabilities" in table]


def _conflict(stored: dict[int, Predictions], fold: int, table: Predictions) -> str:
    """Returns a phrase for what is stored that contradicts a fold's predictions, or else ""."""
    for other in stored.values():
        if _heads(other) != _heads(table):
            return f"predictions for {listing(_heads(other))}, not for {listing(_heads(table))}"
    for key in (f"{head}_probabilities" for head in _heads(table)):
        if fold in stored and not np.allclose(stored[fold][key], table[key], 0, _ROUNDING):
            return f"other predictions for fold {fold}"
    return ""


def _set_aside(run: Workdir, folds: list[int]) -> None:
    """Moves the stored folds and results to a new subfolder, which is a workdir of its own.

    The folds are removed in the given order. The fold in conflict should be the last, so that the
    conflict is found again if the process is killed meanwhile.
    """
    subfolders = (run.folder / f"replaced_{number}" for number in itertools.count(1))
    target = next(folder for folder in subfolders if not folder.exists())
    moved = [name for name in _RESULT_FILES if (run.folder / name).exists()]
    moved += [f"{run.fold_dir(fold).name}/{name}" for fold in folds for name in _FOLD_FILES]
    moved += _DESCRIPTION_FILES
    for name in moved:  # A bucket cannot rename a folder.
        write_bytes(target / name, (run.folder / name).read_bytes())
    for name in moved:
        (run.folder / name).unlink()
    warn(f"The earlier predictions were moved to {target}. Record all other folds again too.")
