"""Sets up each phase of a config for training, with its data, devices, step and predictor."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import jax
import numpy as np

from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.heads import HEADS
from sleepjax.core.settings import CrossValidation, Phase, Settings, phase_prefix
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.folds import Split, split_fold
from sleepjax.models.network import Network
from sleepjax.models.variables import Tree, Variables, abstract_variables, init_variables, shapes_of
from sleepjax.runtime.devices import Devices
from sleepjax.runtime.predict import Predictor
from sleepjax.training import objectives
from sleepjax.training.data import covariates
from sleepjax.training.data.batches import Batches, examples_per_batch
from sleepjax.training.data.sampling import Sampler
from sleepjax.training.data.sources import PhaseData
from sleepjax.training.losses import LOSSES
from sleepjax.training.state import Learner, abstract_batch
from sleepjax.training.step import CompiledStep, loss_of

# Simulated and synthetic data need no test set, and only a small validation set.
_SYNTHETIC_SPLIT = CrossValidation(folds=1, val_fraction=0.03)


@dataclasses.dataclass(frozen=True, eq=False)
class PhaseSetup:
    """Everything needed to run one training phase, which is a pretraining or the main training.

    All cross-validation folds share this object, so the training step is compiled only once.

    Attributes:
        name: "train", or the key of the phase under `pretrain`.
        learner: The network and the training settings.
        dataset: The dataset that the phase trains on.
        replay: Simulated recordings from which a fraction of the batches is drawn, if any.
        is_shared: Whether all folds get the same result, because this phase and all earlier phases
            train only on simulated or synthetic data.
        seed: The seed of the run.
        batch_size: The number of sequences in a batch, over all devices.
        devices: The devices that the phase uses.
        offered_devices: The number of available devices, which may be more than are used.
        train_step: The compiled training step.
        predictor: Predicts the validation epochs.
        initial_variables: Returns the network's randomly initialised variables.
        shapes: The shapes of the network's variables and of its outputs.
        scored_heads: The output heads, such as "stage", that the main training trains.
    """

    name: str
    learner: Learner
    dataset: Dataset
    replay: Dataset | None
    is_shared: bool
    seed: int
    batch_size: int
    devices: Devices
    offered_devices: int
    train_step: CompiledStep
    predictor: Predictor
    initial_variables: Callable[[], Variables]
    shapes: tuple[Variables, Tree]
    scored_heads: Sequence[str] = ()

    @property
    def config(self) -> Phase:
        return self.learner.phase

    @property
    def heads(self) -> list[str]:
        """The names of the network's output heads, such as "stage", whose labels training uses."""
        return list(self.learner.objective)

    def dataset_split(self, cohort_split: Split) -> Split:
        """Returns the training, validation and test epochs of the dataset that is trained on.

        When training on the main dataset, the result is `cohort_split`, the split of the current
        cross-validation fold. When training on simulated or synthetic data, the result is a fixed
        split of that data, which is the same in every fold.
        """
        if self.config.data == "cohort":
            return cohort_split
        return split_fold(self.dataset, _SYNTHETIC_SPLIT, seed=0, fold=0)

    def seed_in(self, fold: int) -> tuple[int, ...]:
        """Returns the random seed for training in a cross-validation fold, as a tuple of integers.

        Training on the main dataset gets a different seed in each fold. Training on simulated or
        synthetic data gets the same seed in all folds.
        """
        return (self.seed, fold) if self.config.data == "cohort" else (self.seed,)

    def labelled_subjects(self, fold: int, split: Split) -> list[str] | None:
        """Returns the training subjects whose labels may be used, or None if there is no limit.

        The config field `label_fraction` sets the fraction of subjects, which are chosen at random.
        Pretraining and the main training use the same random order, so the subjects of a smaller
        fraction are a subset of those of a larger fraction.
        """
        if self.config.data != "cohort" or self.config.label_fraction == 1 or not self.heads:
            return None
        scored = self.dataset.recordings_in(split.train & self.dataset.labelled(self.scored_heads))
        subjects = sorted({recording.subject for recording in scored})
        order = np.random.default_rng([self.seed, 2, fold]).permutation(len(subjects))
        count = max(1, round(self.config.label_fraction * len(subjects)))
        return sorted(subjects[number] for number in order[:count])

    def batches(self, fold: int, split: Split) -> Batches:
        """Returns the loader of training batches for one cross-validation fold.

        The batches contain only the epochs in `split.train`. The class weights of the loss are also
        computed from those epochs alone.
        """
        dataset, config, sequence = self.dataset, self.config, self.learner.sequence
        if (labelled := self.labelled_subjects(fold, split)) is not None:
            dataset = dataset.with_labels_of(labelled)
        loss = LOSSES[config.loss]
        allowed = split.train & ~dataset.too_large
        allowed &= dataset.labelled(self.heads) if loss.needs_labels else dataset.usable
        if not allowed.any():
            raise SleepjaxError(
                f"Fold {fold}, {self.name} has no epoch to train on: each is unscored, flat or "
                "beyond signal.limit_uv.\nCheck the hypnograms and the unit, or set "
                "signal.limit_uv=0."
            )
        seed = (*self.seed_in(fold), zlib.crc32(self.name.encode()))
        stages = dataset.labels["stage"][allowed] if "stage" in self.heads else np.zeros(0, int)
        kind = config.sampler if loss.needs_labels else "shuffle"
        replay = None
        if self.replay:
            replay = Sampler(
                self.replay, self.replay.usable, "shuffle", sequence, self.seed_in(fold)
            )
        sampler = Sampler(dataset, allowed, kind, sequence, seed, config.balance_cohorts)
        return self.loader(sampler, objectives.stage_weights(config.class_weights, stages), replay)

    def loader(
        self, sampler: Sampler, stage_weights: np.ndarray, replay: Sampler | None = None
    ) -> Batches:
        """Returns a loader of the examples that `sampler` draws, with all that the loss reads."""
        dataset, loss = sampler.dataset, LOSSES[self.config.loss]
        described = covariates.by_recording(dataset, loss.covariates, self.learner.levels)
        soft_labels = abstract_batch(self.learner, 1, dataset.shape, self.shapes[1]).soft_labels
        return Batches(
            sampler=sampler,
            size=self.batch_size,
            micro_batches=self.config.accumulate,
            heads=self.heads,
            stage_weights=stage_weights,
            devices=self.devices,
            by_recording={field: described[field] for field in loss.reads if field in described},
            soft_classes={head: array.shape[-1] for head, array in soft_labels.items()},
            replay=replay,
            replay_share=self.config.replay,
        )


def set_up_phases(
    network: Network, settings: Settings, data: Mapping[str, PhaseData], devices: Devices
) -> list[PhaseSetup]:
    """Prepares each pretraining phase and then the main training, and returns them in that order.

    Nothing is compiled yet. A pretraining phase is skipped with a warning if the network lacks the
    encoder branch that the phase would train, or if the data lacks the labels that the phase needs.

    Args:
        network: The network that all phases train.
        settings: The parsed config.
        data: The datasets of each phase, by the phase's name.
        devices: The available devices.
    """
    shape, is_shared = data["train"].dataset.shape, True
    phases: list[PhaseSetup] = []
    initial = functools.cache(functools.partial(init_variables, network, shape, settings.seed))
    for name, config in settings.phases_to_run().items():
        if lacks_branch(network, config) and name != "train":
            warn(f'The phase "{name}" is skipped: model.keep_branches leaves its branch out.')
            continue
        variables, heads = abstract_variables(network, shape, config.branch)
        objective = {}
        if LOSSES[config.loss].needs_labels or name == "train":
            objective = _objective(name, config, heads, data[name].dataset)
            if not objective:
                continue
        _check_widths(objective, heads, data[name].dataset)
        projection = initial_projection(network, config, shape, settings.seed)
        pretrained = pretrained_branches(network, settings, [each.config for each in phases])
        columns = LOSSES[config.loss].covariates
        covariates.check_covariates(data[name].dataset, columns, config.loss)
        levels = covariates.levels_of(data[name].dataset, columns)
        learner = Learner(
            network, config, objective, settings.precision, projection, pretrained, levels
        )
        batch_size = examples_per_batch(name, config, learner.sequence)
        if config.loss != "supervised" or config.augmentations:
            _try_loss(learner, batch_size // config.accumulate, shape)
        phase_devices = devices.for_batch(batch_size // config.accumulate)
        is_shared = is_shared and config.data != "cohort"
        phases.append(
            PhaseSetup(
                name=name,
                learner=learner,
                dataset=data[name].dataset,
                replay=data[name].replay,
                is_shared=is_shared,
                seed=settings.seed,
                batch_size=batch_size,
                devices=phase_devices,
                offered_devices=devices.count,
                train_step=CompiledStep(learner, phase_devices),
                predictor=Predictor(network, phase_devices, config.branch),
                initial_variables=functools.partial(initial, config.branch),
                shapes=(variables, heads),
            )
        )
    return [dataclasses.replace(phase, scored_heads=phases[-1].heads) for phase in phases]


def lacks_branch(network: Network, phase: Phase) -> bool:
    """Returns whether the training settings `phase` name an encoder branch that `network` lacks."""
    return bool(phase.branch) and phase.branch not in network.encoder


def pretrained_branches(
    network: Network, settings: Settings, earlier: Iterable[Phase]
) -> frozenset[str]:
    """Returns the names of the encoder's branches that have been trained before a phase starts.

    Args:
        network: The network that all phases train.
        settings: The parsed config. A model in `init_from` supplies every branch, since a model
            that lacks one is rejected.
        earlier: The settings of the phases that run before that phase.
    """
    branches = frozenset(network.encoder)
    trained = {each.branch for each in earlier if each.learning_rate and not each.freeze_encoder}
    # A phase that names no branch trains all of them.
    return branches if settings.init_from or "" in trained else branches & trained


def _objective(name: str, phase: Phase, heads: Collection[str], data: Dataset) -> dict[str, float]:
    """Returns the loss weight of each output head, such as "stage", that will be trained.

    A head is trained if the network has it, the training settings or the loss ask for it, and the
    dataset has labels for it.

    Args:
        name: The name of the training phase: "train", or the name of a pretraining phase.
        phase: The settings of the phase.
        heads: The names of the network's output heads.
        data: The dataset of the phase.
    """
    weights = phase.objective
    wanted = [head for head in HEADS if weights.get(head) and head in heads]
    if needed := LOSSES[phase.loss].labels:
        if lacking := [head for head in needed if head not in heads or head not in data.labels]:
            raise SleepjaxError(
                f'The loss "{phase.loss}" needs {listing(lacking)}, but the model has no such head '
                f'or the dataset "{data.info.name}" has no labels for it. Add what is missing, or '
                "choose another loss."
            )
        if not set(needed) & set(wanted):
            raise SleepjaxError(
                f'Every head that the loss "{phase.loss}" reads has a weight of 0. Set '
                f"{phase_prefix(name)}.objective.{needed[0]} to 1."
            )
        # The loss gets the labels that it asked for, also of a head whose weight is 0.
        wanted = [head for head in HEADS if head in needed]
    objective = {head: weights.get(head, 0.0) for head in wanted if head in data.labels}
    if not objective and name == "train":
        raise SleepjaxError(
            f'The dataset "{data.info.name}" has labels for {listing(data.labels)}, but this model '
            f"learns {listing(wanted) or 'nothing'}.\nAdd those labels, or choose another model."
        )
    if not objective:
        warn(f'The phase "{name}" is skipped: the data has no labels for it.')
    elif unlabelled := [head for head in wanted if head not in objective]:
        warn(f"The data has no labels for {listing(unlabelled)}, so that head is not trained.")
    return objective


def _check_widths(objective: Collection[str], outputs: Tree, data: Dataset) -> None:
    """Raises an error if the number of outputs of a head does not match its number of classes.

    Otherwise a label beyond the last output would silently be trained as that last output.
    """
    for head in objective:
        names, width = data.info.classes_of(head), outputs[head].shape[-1]
        if width < len(names) or (width > len(names) and head != "apnea"):
            raise SleepjaxError(
                f'The model\'s head "{head}" has {width} outputs, but needs {len(names)}: '
                f"{listing(names)}. Give the head one output for each."
            )


def initial_projection(network: Network, phase: Phase, shape: tuple[int, int], seed: int) -> Tree:
    """Returns the initial weights of the loss's projection head, or `{}` if the loss has none."""
    if (projection := LOSSES[phase.loss].projection) is None:
        return {}
    variables = abstract_variables(network, shape, phase.branch)[0]
    encode = functools.partial(network.apply, branch=phase.branch, method="encode")
    vectors = shapes_of(encode, variables, np.zeros((1, *shape), np.float32))
    initial = jax.jit(projection.init)(jax.random.key(seed), np.zeros(vectors.shape, np.float32))
    if set(initial) != {"params"}:
        raise SleepjaxError(
            f'The projection of "{phase.loss}" must have parameters, and no other variables. '
            "Use LayerNorm in place of BatchNorm."
        )
    return jax.device_get(initial["params"])


def _try_loss(learner: Learner, rows: int, shape: tuple[int, int]) -> None:
    """Traces the loss function, so that an error in it appears before any phase is trained."""
    variables, outputs = abstract_variables(learner.network, shape, learner.phase.branch)
    state, batch = learner.init_state(variables), abstract_batch(learner, rows, shape, outputs)
    try:
        shapes_of(functools.partial(loss_of, learner, {}), state, batch, jax.random.key(0))
    except KeyError as error:
        error.add_note("A batch has only the labels and the covariates that register_loss names.")
        raise
