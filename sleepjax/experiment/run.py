"""What the folds of a run share, and one fold from its split to its files."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from etils import epath

from sleepjax import models
from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.files import write_arrays, write_json
from sleepjax.core.heads import HEADS
from sleepjax.core.labels import UNSCORED
from sleepjax.core.settings import DataSettings, Preprocessing, Settings
from sleepjax.datasets.dataset import Dataset, RecordingInfo
from sleepjax.datasets.folds import Split, count_folds, leak_of, split_fold
from sleepjax.datasets.in_memory import for_training
from sleepjax.datasets.selection import plan_of
from sleepjax.evaluation import calibration
from sleepjax.experiment import finetune, predictions
from sleepjax.experiment.workdir import Identity
from sleepjax.inference.card import Card, Lesson, SavedModel
from sleepjax.inference.saved_model import load_one, save_model
from sleepjax.models.variables import Variables, blueprint, count_parameters, shapes_by_name
from sleepjax.runtime import hosts
from sleepjax.runtime.devices import Devices
from sleepjax.training.phase_data import load_phase_data
from sleepjax.training.phases import Trainer, heads_lacking

Loader = Callable[[DataSettings, Preprocessing], Dataset]


def check_model(settings: Settings, begun: bool) -> None:
    """Refuses what is wrong with the network or its objectives, before any data is touched."""
    shape = plan_of(settings.data, settings.signal).shape
    task = models.Task(settings.signal.rate_hz, beat_intervals=settings.signal.beat_intervals)
    network = models.build_network(settings.model, task)
    try:
        lacking = heads_lacking(network, shape, settings.phases_to_run())
    except (TypeError, ValueError, ZeroDivisionError, IndexError) as error:
        if settings.model.name not in models.SHIPPED:
            raise  # Its author needs the traceback.
        raise SleepjaxError(
            f"The sizes under config.model do not fit each other, or epochs of {shape[0]} samples: "
            f"{str(error).splitlines()[0][:200]}\nChange the sizes or signal.rate_hz."
        ) from error
    if lacking and not begun:
        raise SleepjaxError(f"{lacking}\nSet that weight to 0, or give the model the head.")
    if lacking:
        warn(f"{lacking} The run goes on without that loss, as it began.")


class Run:
    """`load` gives the real datasets or, to time a run that has none yet, their outlines.

    It trains on `devices`, or else on all.
    """

    def __init__(
        self,
        settings: Settings,
        load: Loader,
        folds: Sequence[int] | None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        self._cv, self._seed, self._init_from = settings.cv, settings.seed, settings.init_from
        self._start = load_one(settings.init_from) if settings.init_from else None
        self._starting_weights: Variables | None = None

        def load_for_training(data: DataSettings) -> Dataset:
            return for_training(load(data, settings.signal))

        self.dataset = dataset = load_for_training(settings.data)
        self.fold_count = count_folds(dataset, settings.cv)
        self.folds = _wanted(folds, self.fold_count)
        self.card = self._first_card(settings)
        network, phases = self.card.network(), settings.phases_to_run()
        self._shapes = blueprint(network, dataset.shape)[0]
        population = settings.data.simulation.population
        data = load_phase_data(phases, dataset, population, load_for_training)
        placed = Devices(devices, settings.deterministic)
        self.trainer = Trainer(network, phases, data, settings.seed, settings.precision, placed)
        self._classes = {
            head: list(HEADS[head].outputs or dataset.info.apnea_classes)
            for head in self.trainer.phases[-1].heads
        }

    @property
    def parameters(self) -> int:
        return count_parameters(self._shapes)

    @property
    def identity(self) -> Identity:
        shapes = shapes_by_name(self._shapes)
        return Identity(
            self.dataset.info.fingerprint, shapes, self.card.source, self.card.registered_by
        )

    def load_start(self) -> None:
        """Takes over the weights of `init_from`, if they fit the channels of the built dataset."""
        if self._start:
            fitting = (self._init_from, self._start, self.card, self._shapes)
            self._starting_weights = finetune.check_fit(*fitting)

    def split(self, fold: int) -> Split:
        return split_fold(self.dataset, self._cv, self._seed, fold)

    def pretrain(self, fold: int, folder: epath.Path) -> None:
        """Only the phases that all folds share."""
        self.trainer.train(fold, self.split(fold), folder, self._starting_weights, shared_only=True)

    def fold(self, fold: int, folder: epath.Path) -> None:
        dataset, split = self.dataset, self.split(fold)
        members = split.subjects(dataset)
        if self._cv.reject_in_test:
            split = Split(*(mask & ~dataset.too_large for mask in split.parts().values()))
        learned_from = dataset.recordings_in(split.train | split.val)
        seen = self._seen_before(fold, learned_from, dataset.recordings_in(split.test))
        variables, phases = self.trainer.train(fold, split, folder, self._starting_weights)
        temperatures = _temperatures(self._predict(variables, split.val))
        tested = self._predict(variables, split.test)
        for head in predictions.heads_of(tested):
            key = f"{head}_probabilities"
            tested[key] = calibration.temper(tested[key], temperatures.get(head))

        digests = sorted({digest for recording in learned_from for digest in recording.digests})
        lesson = Lesson(dataset.info.name, sorted({*members["train"], *members["val"]}), digests)
        card = dataclasses.replace(
            self.card,
            classes=self._classes,
            temperatures=temperatures,
            trained_on=(*self.card.trained_on, lesson),
        )
        save_model(folder / "model", SavedModel(card, variables))
        with hosts.at_own_pace():
            if hosts.is_first_host():
                write_arrays(folder / "predictions.npz", tested)
                record = {
                    "fold": fold,
                    **members,
                    "metrics": predictions.pooled_scores(tested),
                    "classes": self._classes,
                    "temperatures": temperatures,
                    "seen_before": seen,
                    "phases": phases,
                    "parameters": self.parameters,
                }
                write_json(folder / "fold.json", record)

    def _seen_before(
        self, fold: int, learned_from: list[RecordingInfo], tested: list[RecordingInfo]
    ) -> list[str]:
        """The test subjects that the model will know all the same."""
        seen = self._start.has_seen(tested) if self._start else []
        if seen:
            warn(
                f"LEAK: {self._init_from} was trained on {listing(seen)}, whom fold {fold} "
                "tests. Its scores will be too high."
            )
        owners = {digest: each.subject for each in learned_from for digest in each.digests}
        for each in tested:
            if others := {owners[d] for d in each.digests if d in owners} - {each.subject}:
                warn(
                    f"LEAK: fold {fold} tests {each.name}, and learns from the same signal under "
                    f"the subject {listing(others)}. Remove one of the two."
                )
                seen.append(each.subject)
        return sorted(set(seen))

    def _first_card(self, settings: Settings) -> Card:
        """Each fold adds what it has learned."""
        info, start, name = self.dataset.info, self._start, settings.model.name
        return Card(
            model=settings.model,
            signal=settings.signal,
            inputs=info.inputs,
            classes={},
            apnea_outputs=len(info.apnea_classes),
            temperatures={},
            trained_on=start.card.trained_on if start else (),
            simulated=info.simulated and (not start or start.card.simulated),
            leaky=bool(leak_of(self.dataset, settings.cv)),
            registered_by=models.REGISTERED_BY.get(name, ""),
            source=models.source_of(name),
        )

    def _predict(self, variables: Variables, part: np.ndarray) -> predictions.Predictions:
        wanted, outputs = part & self.dataset.labelled(list(self._classes)), {}
        if wanted.any():
            last = self.trainer.phases[-1]
            outputs = last.predictor.dataset(
                last.devices.replicate(variables), self.dataset, wanted
            )
        trained = {head: outputs[head] for head in self._classes if head in outputs}
        return predictions.tabulate(self.dataset, wanted, trained)


def _wanted(folds: Sequence[int] | None, count: int) -> list[int]:
    wanted = list(dict.fromkeys(range(count) if folds is None else folds))
    if not wanted or not set(wanted) <= set(range(count)):
        raise SleepjaxError(f"--folds is {listing(wanted)}, but the folds are 0 to {count - 1}.")
    return wanted


def _temperatures(validated: predictions.Predictions) -> dict[str, float]:
    temperatures = {}
    for head in predictions.heads_of(validated):
        known = validated[head] != UNSCORED
        probabilities = validated[f"{head}_probabilities"][known]
        temperatures[head] = calibration.fit_temperature(validated[head][known], probabilities)
    return temperatures
