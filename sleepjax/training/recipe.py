"""A config's phases, run in order on one fold. Each starts from what the earlier ones learned."""

import dataclasses
from typing import Any

import numpy as np
from etils import epath
from ml_collections import ConfigDict

from sleepjax.core.errors import SleepjaxError, check_choice, listing, warn
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.prepare import prepare
from sleepjax.datasets.shapes import shapes_dataset
from sleepjax.models.network import Network
from sleepjax.signal.preprocess import Recipe
from sleepjax.training.devices import Devices
from sleepjax.training.folds import Split, split_fold
from sleepjax.training.loop import Job, PhaseTrainer
from sleepjax.training.objectives import CLASS_WEIGHTS
from sleepjax.training.optimizers import OPTIMIZERS, SCHEDULES
from sleepjax.training.progress import MONITORS
from sleepjax.training.sampling import SAMPLERS
from sleepjax.training.step import Tree, blueprint, fresh_variables

_CHOICES = {
    "data": ("cohort", "simulated", "shapes"),
    "sampler": SAMPLERS,
    "class_weights": tuple(CLASS_WEIGHTS),
    "batch_unit": ("epochs", "sequences"),
    "optimizer": OPTIMIZERS,
    "schedule": SCHEDULES,
    "plateau_on": MONITORS,
    "keep": ("last", *MONITORS),
}
_COUNTS = ("passes", "batch_size", "accumulate", "checkpoint_steps")


def phases_of(config: ConfigDict) -> dict[str, ConfigDict]:
    """The phases to run, checked."""
    names = [name.strip() for name in config.phases.split(",")]
    check_choice("precision", config.precision, ("float32", "bfloat16"))
    if names[-1] != "train" or len(set(names)) < len(names):
        raise SleepjaxError(f'phases is "{config.phases}". Name each phase once, and "train" last.')
    if not 0 <= config.seed < 2**32:
        raise SleepjaxError(f"seed is {config.seed}. Give a number from 0 to {2**32 - 1}.")
    phases = {}
    for name in names[-1:] if config.init_from else names:
        check_choice("A name in phases", name, [*config.pretrain, "train"])
        phases[name] = phase = config.train if name == "train" else config.pretrain[name]
        prefix = "train" if name == "train" else f"pretrain.{name}"
        for field, choices in _CHOICES.items():
            check_choice(f"{prefix}.{field}", phase[field], choices)
        for field, value in phase.items():
            least = 1 if field in _COUNTS else 0
            if isinstance(value, int | float) and value < least:
                raise SleepjaxError(f"{prefix}.{field} is {value}. Give {least} or more.")
        if phase.replay >= 1 or phase.average >= 1:
            raise SleepjaxError(f"{prefix}.replay and {prefix}.average must be below 1.")
    return phases


class Trainer:
    def __init__(
        self, config: ConfigDict, network: Network, dataset: Dataset, devices: Devices
    ) -> None:
        self._config, self._network, self._dataset = config, network, dataset
        self._data: dict[str, Dataset] = {}
        self._replay: dict[str, Dataset] = {}
        self._fresh: dict[str, Tree] = {}
        # What the phases before the first on the cohort gave; it is the same in every fold.
        self.shared: dict[str, tuple[Tree, dict[str, Any]]] = {}
        self.phases: list[PhaseTrainer] = []
        for name, phase in phases_of(config).items():
            check_choice(f"The branch of {name}", phase.branch, ["", *network.pretext])
            data = self._data[name] = self._phase_data(phase)
            if phase.replay:
                self._replay[name] = self._simulated(phase)
            heads = blueprint(network, dataset.shape, phase.branch)[1]
            wanted = [h for h in ("stage", "apnea", *phase.objective) if phase.objective.get(h)]
            objective = {h: phase.objective[h] for h in wanted if h in heads and h in data.labels}
            if objective:
                self.phases.append(
                    PhaseTrainer(name, phase, network, objective, config.precision, devices)
                )
            elif name == "train":
                learns = listing([head for head in dict.fromkeys(wanted) if head in heads])
                raise SleepjaxError(
                    f"{config.data.source or config.data.name} has labels for "
                    f"{listing(data.labels)}, but this model learns {learns}.\n"
                    "Add that scoring, or choose another model."
                )
            else:
                warn(f'The phase "{name}" is skipped: the data has no labels for it.')

    def train(
        self, fold: int, split: Split, folder: epath.Path, start: Tree | None, repeats: int
    ) -> tuple[Tree, list[dict[str, Any]]]:
        """The last phase's variables, and a record of each phase."""
        learned: Tree = start or {"params": {}, "batch_stats": {}}
        records, same_in_every_fold = [], True
        for trainer in self.phases:
            name, phase, seed = trainer.name, trainer.phase, self._config.seed
            if phase.branch not in self._fresh:
                shape = self._dataset.shape
                self._fresh[phase.branch] = fresh_variables(
                    self._network, shape, seed, phase.branch
                )
            variables = {
                kind: {module: learned[kind].get(module, tree) for module, tree in modules.items()}
                for kind, modules in self._fresh[phase.branch].items()
            }
            job = Job(
                self._data[name],
                split,
                (seed, fold),
                folder,
                f"Fold {fold}, {name}",
                repeats,
                self._replay.get(name),
            )
            same_in_every_fold &= phase.data != "cohort"
            if phase.data != "cohort":
                cv = ConfigDict({"split": "subject", "folds": 1, "val_fraction": 0.03})
                own = split_fold(job.dataset, cv, 0, 0)
                job = dataclasses.replace(job, split=own, seed=(seed,), repeats=1)
            variables, record = self.shared.get(name) or trainer.run(variables, job)
            if same_in_every_fold:
                self.shared[name] = variables, record
            learned = {kind: learned[kind] | variables[kind] for kind in variables}
            records.append(record)
        return variables, records

    def _phase_data(self, phase: ConfigDict) -> Dataset:
        if phase.data == "cohort":
            return self._dataset
        if phase.data == "shapes":
            return shapes_dataset(*self._dataset.shape)
        return self._simulated(phase)

    def _simulated(self, phase: ConfigDict) -> Dataset:
        """Nights with channels of the same roles as the cohort's."""
        data = ConfigDict(self._config.data.to_dict())
        roles = [given["role"] or "eeg" for given in self._dataset.about["inputs"]]
        if np.any([roles.count(role) > 1 + (role == "eeg") for role in roles]):
            raise SleepjaxError(
                "The simulator has two EEG channels and one of each other role, too few for "
                f"{data.channels}.\nTrain without pretraining: --config.phases=train "
                "--config.train.replay=0."
            )
        data.update(
            name="simulated", channels=",".join(roles), prefer="", unit="", ids="", source=""
        )
        data.update(stage_column="", stage_codes="", skip_unreadable=False, trim_wake_min=None)
        binary = len(self._dataset.about["apnea_classes"]) == 2
        data.apnea_classes = "binary" if binary else "subtypes"
        # Other people than the cohort's, should that be simulated too.
        data.simulation.update(phase.simulation, population=data.simulation.population + 1000)
        return prepare(data, Recipe.of(self._config.signal.to_dict()))
