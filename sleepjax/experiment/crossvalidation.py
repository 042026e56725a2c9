"""Runs a config's folds into a workdir."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from etils import epath
from ml_collections import ConfigDict

from sleepjax.core.config import to_plain
from sleepjax.core.errors import SleepjaxError, listing, say, warn
from sleepjax.core.files import PathLike, as_path, locked, write_arrays, write_json
from sleepjax.core.labels import STAGES, UNSCORED
from sleepjax.datasets.cohorts import COHORTS
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.prepare import prepare
from sleepjax.evaluation import calibration
from sleepjax.experiment import finetune, predictions, results
from sleepjax.experiment import workdir as layout
from sleepjax.inference.saved_model import Card, SavedModel, save_model
from sleepjax.signal.preprocess import Recipe
from sleepjax.training import devices
from sleepjax.training.folds import Split, count_folds, split_fold
from sleepjax.training.recipe import Trainer, phases_of
from sleepjax.training.step import blueprint, count_parameters


def cross_validate(
    config: ConfigDict, workdir: PathLike | None = None, folds: Sequence[int] | None = None
) -> dict[str, Any]:
    """Trains and tests the folds, all by default, and returns what `results.json` holds.

    Calling it again resumes. Finished folds are left alone, and calls for different folds add up.
    """
    devices.tune_process()
    plain = to_plain(config)
    folder = as_path(workdir) if workdir else layout.default_workdir(plain)
    layout.check(folder, plain)
    phases_of(config)
    start = finetune.load_start(config.init_from) if config.init_from else None
    with devices.first_host_first("dataset"):
        dataset = prepare(config.data, Recipe.of(plain["signal"]))
        count = count_folds(dataset, config.cv)
        wanted = list(dict.fromkeys(range(count) if folds is None else folds))
        if not wanted or not set(wanted) <= set(range(count)):
            raise SleepjaxError(
                f"--folds is {listing(wanted)}, but the folds are 0 to {count - 1}."
            )
        run = _Run(config, dataset, start)
        layout.claim(folder, plain, dataset.about["fingerprint"])
    run.introduce(folder)
    for position, fold in enumerate(wanted):
        guard = locked(layout.fold_dir(folder, fold) / ".lock", f"training fold {fold}")
        with guard if devices.is_first_host() else contextlib.nullcontext():
            if devices.on_any_host(layout.is_finished(folder, fold)):
                say(f"Fold {fold} is finished already.")
                continue
            with _explaining_device_errors():
                run.fold(fold, layout.fold_dir(folder, fold), len(wanted) - position)
        if position + 1 < len(wanted) and devices.is_first_host():
            results.gather(folder, plain, dataset.about, count, write=True)
    found = results.gather(folder, plain, dataset.about, count, write=devices.is_first_host())
    if devices.is_first_host():
        say(f"Results are in {folder}; open report.html.")
    return found


@contextlib.contextmanager
def _explaining_device_errors() -> Iterator[None]:
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0][:200]
        if isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|Out of memory", cause):
            raise SleepjaxError(
                f"Training ran out of memory ({cause}).\nRaise train.accumulate, which computes "
                "the same batch in parts, or lower train.batch_size."
            ) from error
        if jax.process_count() > 1 and ("Gloo" in str(error) or not isinstance(error, ValueError)):
            raise SleepjaxError(
                f"Another host has stopped answering ({cause}).\nStart all processes again to "
                "resume from the last checkpoint. If the host was only slow, raise --timeout."
            ) from error
        raise


class _Run:
    """What the folds of a run share."""

    def __init__(self, config: ConfigDict, dataset: Dataset, start: SavedModel | None) -> None:
        plain, about = to_plain(config), dataset.about
        self._config, self._dataset, self._start = config, dataset, start
        self._card = Card(
            model=plain["model"],
            signal=plain["signal"],
            inputs=about["inputs"],
            classes={},
            apnea_outputs=len(about["apnea_classes"]),
            temperatures={},
            trained_on=start.card.trained_on if start else [],
            simulated=about["simulated"] and (not start or start.card.simulated),
            leaky=config.cv.split == "epoch",
        )
        network = self._card.network()
        self._shapes = blueprint(network, dataset.shape)[0]
        self._weights = None
        if start:
            self._weights = finetune.check_fit(config.init_from, start, self._card, self._shapes)
        self._devices = devices.Devices()
        self._trainer = Trainer(config, network, dataset, self._devices)
        self._last = self._trainer.phases[-1]
        names = {"stage": STAGES, "apnea": about["apnea_classes"]}
        self._classes = {
            head: list(names.get(head, ("no", "yes"))) for head in self._last.objective
        }
        if COHORTS[about["name"]].preprocessed:
            warn("The arrays are used as they are. Scoring will preprocess by config.signal.")

    def introduce(self, folder: epath.Path) -> None:
        about, kind = self._dataset.about, jax.default_backend().upper()
        if devices.is_first_host():
            say(
                f"{about['name']}: {about['recordings']} recordings of {about['subjects']} "
                f"subjects (from {about['subjects_from']}), channels "
                f"{listing([given['derivation'] for given in about['inputs']])}.\n"
                f"{self._card.model['name']}: {count_parameters(self._shapes):,} parameters, on "
                f"{self._devices.count} {kind} device(s), into {folder}"
            )

    def fold(self, fold: int, folder: epath.Path, repeats: int) -> None:
        dataset, cv = self._dataset, self._config.cv
        split = split_fold(dataset, cv, self._config.seed, fold)
        members = split.subjects(dataset)
        if cv.reject_in_test:
            split = Split(*(mask & ~dataset.too_large for mask in dataclasses.astuple(split)))
        if seen := self._start.knows(members["test"]) if self._start else []:
            warn(
                f"LEAK: {self._config.init_from} was trained on {listing(seen)}, whom fold {fold} "
                "tests. Its scores will be too high."
            )
        variables, phases = self._trainer.train(fold, split, folder, self._weights, repeats)
        placed = self._devices.replicate(variables)

        validated = self._predict(placed, split.val)
        temperatures = {
            head: calibration.fit_temperature(
                validated[head][known], validated[f"{head}_probabilities"][known]
            )
            for head in predictions.heads_of(validated)
            for known in [validated[head] != UNSCORED]
        }
        tested = self._predict(placed, split.test)
        for head in predictions.heads_of(tested):
            key = f"{head}_probabilities"
            tested[key] = calibration.temper(tested[key], temperatures.get(head))

        learned_from = {
            "data": dataset.about["name"],
            "subjects": sorted({*members["train"], *members["val"]}),
        }
        card = dataclasses.replace(
            self._card,
            classes=self._classes,
            temperatures=temperatures,
            trained_on=[*self._card.trained_on, learned_from],
        )
        save_model(folder / "model", SavedModel(card, variables))
        if devices.is_first_host():
            write_arrays(folder / "predictions.npz", tested)
            record = {
                "fold": fold,
                **members,
                "metrics": predictions.pooled_scores(tested),
                "classes": self._classes,
            }
            record |= {"temperatures": temperatures, "seen_before": seen, "phases": phases}
            write_json(folder / "fold.json", record | {"parameters": count_parameters(variables)})
        devices.wait_for_hosts(f"fold {fold}")

    def _predict(self, variables: Any, part: np.ndarray) -> predictions.Predictions:
        wanted = part & self._dataset.labelled(list(self._classes))
        outputs = (
            self._last.predictor.dataset(variables, self._dataset, wanted) if wanted.any() else {}
        )
        trained = {head: outputs[head] for head in self._classes if head in outputs}
        return predictions.tabulate(self._dataset, wanted, trained)
