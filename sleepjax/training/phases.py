"""A config's phases, run in order on one fold. Each starts from what the earlier ones learned."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

from etils import epath

from sleepjax.core.errors import SleepjaxError, check_choice, listing, warn
from sleepjax.core.heads import HEADS
from sleepjax.core.settings import CrossValidation, Phase, phase_prefix
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.folds import Split, split_fold
from sleepjax.datasets.in_memory import kept_bytes
from sleepjax.models.network import Network
from sleepjax.models.variables import Variables, blueprint, fresh_variables
from sleepjax.runtime.devices import Devices
from sleepjax.training import pretrained
from sleepjax.training.loop import Job, PhaseTrainer
from sleepjax.training.phase_data import PhaseData
from sleepjax.training.step import Learner

# Data other than the cohort is not tested, and a little of it validates.
_OWN_SPLIT = CrossValidation(folds=1, val_fraction=0.03)


def _lacks_branch(network: Network, phase: Phase) -> bool:
    return bool(phase.branch) and phase.branch not in network.encoder


def heads_lacking(network: Network, shape: tuple[int, int], phases: Mapping[str, Phase]) -> str:
    """Says which loss is asked of a head that the network does not have. Empty if none is."""
    for name, phase in phases.items():
        check_choice(f"{phase_prefix(name)}.branch", phase.branch, ["", *network.pretext])
        if _lacks_branch(network, phase):
            continue
        heads = [head for head in blueprint(network, shape, phase.branch)[1] if head in HEADS]
        for head, weight in phase.objective.items():
            if weight and head not in heads:
                return (
                    f"{phase_prefix(name)}.objective.{head} is {weight}, but the model has no such "
                    f"head to train; it has {listing(heads) or 'none'}."
                )
    return ""


def _objective(name: str, phase: Phase, heads: Collection[str], data: Dataset) -> dict[str, float]:
    """The weights of the heads that the data has labels for."""
    wanted = [head for head in HEADS if phase.objective.get(head) and head in heads]
    objective = {head: phase.objective[head] for head in wanted if head in data.labels}
    if not objective and name == "train":
        raise SleepjaxError(
            f'The dataset "{data.info.name}" has labels for {listing(data.labels)}, but this model '
            f"learns {listing(wanted) or 'nothing'}.\nAdd that scoring, or choose another model."
        )
    if not objective:
        warn(f'The phase "{name}" is skipped: the data has no labels for it.')
    elif unlabelled := [head for head in wanted if head not in objective]:
        warn(f"The data has no labels for {listing(unlabelled)}, so that head is not trained.")
    return objective


class Trainer:
    def __init__(
        self,
        network: Network,
        phases: Mapping[str, Phase],
        data: Mapping[str, PhaseData],
        seed: int,
        precision: str,
        devices: Devices,
    ) -> None:
        self._network, self._data, self._seed = network, data, seed
        self._shape = data["train"].dataset.shape
        self._fresh: dict[str, Variables] = {}
        self.phases: list[PhaseTrainer] = []
        for name, phase in phases.items():
            if _lacks_branch(network, phase) and name != "train":
                warn(f'The phase "{name}" is skipped: model.keep_branches leaves its branch out.')
                continue
            heads = blueprint(network, self._shape, phase.branch)[1]
            if objective := _objective(name, phase, heads, data[name].dataset):
                learner = Learner(network, phase, objective, precision)
                self.phases.append(PhaseTrainer(name, learner, devices))

    def train(
        self,
        fold: int,
        split: Split,
        folder: epath.Path,
        start: Variables | None = None,
        shared_only: bool = False,
    ) -> tuple[Variables, list[dict[str, Any]]]:
        """The last phase's variables, and a record of each phase. `folder` lies in a workdir."""
        learned: Variables = start or {"params": {}, "batch_stats": {}}
        variables, records = learned, []
        for trainer in self.phases:
            job = self.job(trainer, fold, split, folder)
            run = functools.partial(self._run, trainer, learned, job)
            if self.is_shared(trainer):
                variables, record = pretrained.once(folder.parent / "pretrained", trainer.name, run)
                record = record | {"shared": True}
            elif shared_only:
                break
            else:
                variables, record = run()
            learned = {kind: learned[kind] | variables[kind] for kind in variables}
            records.append(record)
        return variables, records

    def _run(self, trainer: PhaseTrainer, learned: Variables, job: Job) -> pretrained.Trained:
        variables = {
            kind: {module: learned[kind].get(module, tree) for module, tree in modules.items()}
            for kind, modules in self.fresh(trainer).items()
        }
        return trainer.run(variables, job)

    @property
    def host_bytes(self) -> int:
        """About what training a fold needs, once the steps have been compiled."""
        datasets = {d for data in self._data.values() for d in (data.dataset, data.replay) if d}
        step_bytes = max(trainer.train_step.host_bytes for trainer in self.phases)
        return step_bytes + sum(map(kept_bytes, datasets))

    def is_shared(self, trainer: PhaseTrainer) -> bool:
        """Until the cohort comes in, every fold would learn the same."""
        so_far = self.phases[: self.phases.index(trainer) + 1]
        return all(earlier.phase.data != "cohort" for earlier in so_far)

    def fresh(self, trainer: PhaseTrainer) -> Variables:
        branch = trainer.phase.branch
        if branch not in self._fresh:
            self._fresh[branch] = fresh_variables(self._network, self._shape, self._seed, branch)
        return self._fresh[branch]

    def job(self, trainer: PhaseTrainer, fold: int, split: Split, folder: epath.Path) -> Job:
        data, title = self._data[trainer.name], f"Fold {fold}, {trainer.name}"
        if trainer.phase.data == "cohort":
            return Job(data.dataset, split, (self._seed, fold), folder, title, data.replay)
        own_split = split_fold(data.dataset, _OWN_SPLIT, seed=0, fold=0)
        return Job(data.dataset, own_split, (self._seed,), folder, title, data.replay)
