"""Explains why a config field has no effect on what is trained.

Rules cover the fields that all models share. A model's own sizes, and the fields that a loss may
or may not read, are judged by tracing the code with two values.
"""

import copy
import functools
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any

from sleepjax.config.choices import is_off
from sleepjax.config.fields import ABSENT
from sleepjax.config.options import selection_of
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core.heads import HEADS, is_regression
from sleepjax.core.settings import Phase, phase_prefix
from sleepjax.datasets.folds import is_presplit
from sleepjax.datasets.unused_fields import RAW_ARRAYS, explain_data_fields, uses_raw_arrays
from sleepjax.experiment.checks.traced_network import TracedNetwork
from sleepjax.experiment.run import Run
from sleepjax.layers.context import CONTEXTS
from sleepjax.training.losses import LOSSES
from sleepjax.training.optimizers import OPTIMIZERS
from sleepjax.training.phase import lacks_branch, pretrained_branches
from sleepjax.training.schedule import SCHEDULES
from sleepjax.training.state import Learner

# These are meant to change no result. They only trade speed against memory.
_FOR_SPEED = ("attention_block",)
_OF_CONTEXT = (
    "model.sequence",
    "model.context_width",
    "model.context_layers",
    "model.context_dropout",
)
_OF_ENCODER = ("freeze_encoder", "encoder_rate", "slow_random_branches")
_PHASE_FIELD = re.compile(r"(?:train|pretrain\.([^.]+))\.(.+)")
_READ_BY_LOSS = re.compile(r"objective\..+|label_smoothing|uncertainty")
_NEED_VALIDATION = ("keep", "stop_after", "plateau_on", "patience")
_ON_PLATEAU = (("schedule", "plateau"), ("decay", "plateau"), ("min_learning_rate", "plateau"))
_NEED_LABELS = ("objective", "class_weights", "sampler", "label_fraction", *_NEED_VALIDATION)


class FieldEffects:
    """Explains why a field of a config has no effect on training, without loading any data."""

    def __init__(self, parsed: ParsedConfig) -> None:
        self._fields, self.values, self._settings = parsed.fields, parsed.values, parsed.settings
        self._data_field = explain_data_fields(parsed)

    @functools.cached_property
    def _traced(self) -> TracedNetwork:
        return TracedNetwork(self._settings)

    def __call__(self, field: str, other: Any) -> str:
        """Returns why a config field has no effect on training, or "" if it may have an effect.

        Args:
            field: The dotted name of the field, such as "train.passes".
            other: A second value for the field. For some fields, the network is traced with both
                values to see whether they differ. Pass `ABSENT` to skip this comparison.
        """
        if is_off(field, self.values[field]) and not self._is_weight_of_requested_head(field):
            return ""
        if reason := self._by_rule(field):
            return reason
        if not self._is_traced(field) or other in (ABSENT, self.values[field]):
            return ""
        changed = copy.deepcopy(self._fields)
        *groups, leaf = field.split(".")
        functools.reduce(dict.__getitem__, groups, changed)[leaf] = other
        try:
            return self._by_trace(field, FieldEffects(ParsedConfig.of(changed)))
        except Exception:  # The other value does not fit the rest of this config, so it matters.
            return ""

    def why_same_as(self, other: "FieldEffects") -> str:
        """Returns why this config and another would train identically, or "" if they may not."""
        fields = [key for key in self.values if self.values[key] != other.values.get(key)]
        reasons = []
        for field in sorted(fields, key=self._is_traced):
            reason = field in other.values and (
                self._by_rule(field)
                or other._by_rule(field)
                or self._by_equivalence(field, other)
                or (self._is_traced(field) and self._by_trace(field, other))
            )
            if not reason:
                return ""
            reasons.append(f"{field} has no effect: {reason}")
        return "; ".join(reasons)

    def _by_rule(self, field: str) -> str:
        settings = self._settings
        selection = selection_of(self._fields, field)
        if selection and (reason := selection.why_unused(field.rpartition(".")[2])):
            return reason
        if match := _PHASE_FIELD.fullmatch(field):
            return self._phase_field(match[1] or "train", match[2])
        match field:
            case "phases" if settings.init_from:
                return "init_from skips all pretraining"
            case _ if field in _OF_CONTEXT and settings.model.context == "none":
                return "model.context is none"
            case "model.context_layers" | "model.context_dropout" if not CONTEXTS.reads(
                settings.model.context, field.removeprefix("model.")
            ):
                return f'the context "{settings.model.context}" does not read it'
            case "signal.beat_intervals" if "beats" not in self._traced.network.encoder:
                return "model.keep_branches leaves out the branch beats"
            case "data.apnea_classes" if not self._traced.has_head("apnea"):
                return "the model has no apnea head"
        return self._data_field(field, ABSENT)

    def _phase_field(self, name: str, leaf: str) -> str:
        settings, prefix = self._settings, phase_prefix(name)
        if name != "train" and settings.init_from:
            return "init_from skips all pretraining"
        if name not in settings.phases_to_run():
            return f'phases does not include "{name}"'
        phase = settings.phases_to_run()[name]
        if lacks_branch(self._traced.network, phase):
            return f'model.keep_branches leaves out the branch "{phase.branch}"'
        group = leaf.partition(".")[0]
        if name != "train" and group in _NEED_LABELS and not LOSSES[phase.loss].needs_labels:
            return f'the loss "{phase.loss}" uses no labels'
        needs_validation = leaf in _NEED_VALIDATION or (leaf, phase.schedule) in _ON_PLATEAU
        if needs_validation and phase.data == "cohort" and not settings.cv.val_fraction:
            return "cv.val_fraction is 0, so no subject validates"
        return (
            _optimiser_field(leaf, phase, prefix)
            or self._sampling_field(name, leaf, phase)
            or self._network_field(leaf, phase)
            or _encoder_rate_field(leaf, self._learner(name), prefix)
        )

    def _learner(self, name: str) -> Learner:
        """Returns the learner of a phase, assuming that the data lets every earlier phase run."""
        network, phases = self._traced.network, self._settings.phases_to_run()
        earlier = [phases[each] for each in itertools.takewhile(lambda each: each != name, phases)]
        pretrained = pretrained_branches(network, self._settings, earlier)
        return Learner(network, phases[name], {}, pretrained=pretrained)

    def _sampling_field(self, name: str, leaf: str, phase: Phase) -> str:
        settings, prefix = self._settings, phase_prefix(name)
        sequence = 1 if phase.branch else self._traced.network.sequence
        match leaf.split("."):
            case ["simulation", _] if phase.data != "simulated" and not phase.replay:
                return f"{prefix}.data is not simulated, and {prefix}.replay is 0"
            case ["label_fraction" | "balance_cohorts"] if phase.data != "cohort":
                return f"{prefix}.data is not the cohort"
            case ["label_fraction"] if phase.label_fraction < self.values[f"{prefix}.{leaf}"]:
                return "train.label_fraction is smaller, and limits every phase"
            case ["balance_cohorts"] if len(settings.data.each) < 2:
                return "data.cohorts does not name several cohorts"
            case ["batch_unit"] if sequence == 1:
                return "without a context, a sequence is one epoch"
            case ["sampler"] if not LOSSES[phase.loss].needs_labels:
                return f'the loss "{phase.loss}" uses no labels'
            case ["sampler"] if phase.sampler not in ("shuffle", "balanced") and sequence > 1:
                return "it makes single epochs, and this model reads sequences"
            case ["sampler"] if phase.sampler == "n1" and settings.data.classes < 5:
                return "it needs data.classes=5"
            case ["augment", "channel_dropout"] if self._traced.shape[1] == 1:
                return "there is only one channel"
        return ""

    def _network_field(self, leaf: str, phase: Phase) -> str:
        needed = LOSSES[phase.loss].labels
        match leaf.split("."):
            case [field] if field in _OF_ENCODER and not self._traced.has_encoder_weights(phase):
                return (
                    f'the encoder of "{self._settings.model.name}" has no parameters, since the '
                    "model learns in its context"
                )
            case ["kan_l1" | "kan_entropy"] if not self._traced.trains_a_kan(phase):
                return "this phase trains no KAN"
            case ["refit_grids"] if not self._traced.has_movable_grid(phase):
                return "the model has no KAN whose grid can move"
            case ["class_weights"] if "stage" not in self._traced.objective(phase):
                return "this phase does not learn the stages"
            case ["label_smoothing"] if all(map(is_regression, self._traced.objective(phase))):
                return "this phase learns no classes"
            case ["objective", head] if needed and head not in needed:
                return f'the loss "{phase.loss}" was registered without the labels of {head}'
        return ""

    def _by_equivalence(self, field: str, other: "FieldEffects") -> str:
        """Returns why a field's values in this config and in `other` act alike, or else "".

        For example, the optimizers `adam` and `adamw` act alike if the weight decay is 0.
        """
        prefix, _, leaf = field.rpartition(".")
        values = {self.values[field], other.values[field]} if leaf == "optimizer" else set()
        if values == {"adam", "adamw"} and not self.values[f"{prefix}.weight_decay"]:
            return f"{prefix}.weight_decay is 0"
        both = self._settings, other._settings
        is_skipped = prefix == "signal" and leaf not in ("rate_hz", "beat_intervals")
        return RAW_ARRAYS if is_skipped and all(map(uses_raw_arrays, both)) else ""

    def _phase_of(self, field: str) -> tuple[str, Phase | None]:
        match = _PHASE_FIELD.fullmatch(field)
        name = (match[1] or "train") if match and _READ_BY_LOSS.fullmatch(match[2]) else ""
        return name, self._settings.phases_to_run().get(name)

    def _is_weight_of_requested_head(self, field: str) -> bool:
        """Returns whether a config field weights an output whose labels the loss function requires.

        An example is `train.objective.stage`, if the loss was registered as needing stage labels.
        Such a loss receives the labels even if the weight is 0, so 0 does not disable the output.
        """
        phase, head = self._phase_of(field)[1], field.rpartition(".")[2]
        return bool(phase and head in (LOSSES[phase.loss].labels or ()))

    def _is_traced(self, field: str) -> bool:
        if phase := self._phase_of(field)[1]:
            # Only the data shows whether a covariate is a number or an index.
            return phase.loss != "supervised" and not LOSSES[phase.loss].covariates
        size = field.removeprefix("model.")
        return field != size and size in self._settings.model.sizes and size not in _FOR_SPEED

    def _by_trace(self, field: str, other: "FieldEffects") -> str:
        name, phase = self._phase_of(field)
        if phase:
            try:
                is_same = self._traced.has_same_loss(other._traced, name)
            except (LookupError, ValueError):  # It may look for a cohort that only the data has.
                return ""
            return f'the loss "{phase.loss}" does not read it' if is_same else ""
        if self._traced.is_same_network(other._traced):
            return f"the network is the same with {other.values[field]}, given its other fields"
        return ""


def _optimiser_field(leaf: str, phase: Phase, prefix: str) -> str:
    stops_by_plateau_score = phase.stop_after and phase.keep == "last"
    counts_plateaus = SCHEDULES.reads(phase.schedule, "plateaus")
    sets_own_rate = phase.optimizer in ("rprop", "cocob") and not OPTIMIZERS.is_custom(
        phase.optimizer
    )
    match leaf:
        case "epsilon" if not OPTIMIZERS.reads(phase.optimizer, "epsilon"):
            has_own = "eps" in OPTIMIZERS.keywords(phase.optimizer)
            hint = f", which reads {prefix}.optimizer_options.eps" if has_own else ""
            return f"{prefix}.optimizer is {phase.optimizer}{hint}"
        case "schedule" | "warmup_steps" if sets_own_rate:
            return f"{phase.optimizer} reads the learning rate only before the first step"
        case "encoder_rate" | "slow_random_branches" if phase.freeze_encoder:
            return f"{prefix}.freeze_encoder is true"
        case "decay" if not SCHEDULES.reads(phase.schedule, "decay"):
            return f"{prefix}.schedule is {phase.schedule}"
        case "min_learning_rate" if phase.schedule == "constant":
            return f"{prefix}.schedule is constant"
        case "patience" if not counts_plateaus:
            return f"{prefix}.schedule is not plateau. For early stopping, set {prefix}.stop_after"
        case "plateau_on" if not counts_plateaus and not stops_by_plateau_score:
            return f"{prefix}.schedule is not plateau"
    return ""


def _encoder_rate_field(leaf: str, learner: Learner, prefix: str) -> str:
    """Returns why `encoder_rate` or `slow_random_branches` has no effect in a phase, or else ""."""
    phase = learner.phase
    branches = {phase.branch} if phase.branch else set(learner.network.encoder)
    slows_any = phase.slow_random_branches or branches & learner.pretrained
    has_random = branches - learner.pretrained
    match leaf:
        case "encoder_rate" if phase.encoder_rate != 1 and not slows_any:
            return (
                f"no branch starts from trained weights, and {prefix}.slow_random_branches is false"
            )
        case "slow_random_branches" if phase.encoder_rate == 1:
            return f"{prefix}.encoder_rate is 1"
        # False is accepted here, so that a config file can be ready for its ablations.
        case "slow_random_branches" if phase.slow_random_branches and not has_random:
            return "every branch starts from trained weights"
    return ""


def unused_on_this_data(
    fields: Iterable[str], values: Mapping[str, Any], run: Run
) -> dict[str, str]:
    """Returns the fields that have no effect on a run's loaded data, each with the reason.

    Args:
        fields: The dotted names of the fields to check.
        values: The value of every field in the config, by dotted name.
        run: The loaded run.
    """
    chosen = [field for field in fields if field in values and not is_off(field, values[field])]
    return {field: reason for field in chosen if (reason := _on_data(field, run))}


def _on_data(field: str, run: Run) -> str:
    dataset = run.dataset
    if field in ("cv.seed", "cv.split", "cv.order", "cv.test_fraction") and is_presplit(dataset):
        return "the data comes already split"
    if field == "cv.folds" and is_presplit(dataset) and run.settings.cv.folds > 1:
        return "the data comes already split"
    counts_microvolts = field in ("signal.limit_uv", "signal.epsilon_uv")
    has_unit = run.card.raw_arrays or any(each.has_unit for each in dataset.recordings)
    if counts_microvolts and not has_unit:
        return "no recording states its unit. Give it with data.unit"
    if field == "data.apnea_classes" and "apnea" not in dataset.labels:
        return "the data has no labels for apnea"
    if not (match := _PHASE_FIELD.fullmatch(field)):
        return ""
    name, leaf = match[1] or "train", match[2]
    if not (phase := next((each for each in run.phases if each.name == name), None)):
        config = run.settings.phases_to_run().get(name)
        is_skipped = config and not lacks_branch(run.phases[-1].learner.network, config)
        return "the phase is skipped, since the data has no labels for it" if is_skipped else ""
    head = {"sampler": "stage", "class_weights": "stage"}.get(leaf, leaf.removeprefix("objective."))
    if head in HEADS and head not in phase.dataset.labels:
        return f"the data has no labels for {head}"
    if (leaf, phase.config.loss) == ("loss", "soft_cross_entropy") and phase.dataset.shares is None:
        return "the data has no soft labels. With several scorers, set data.scorer=0"
    should_validate = leaf in _NEED_VALIDATION and run.settings.cv.val_fraction
    if should_validate and not phase.dataset_split(run.split(0)).val.any():
        return "there are too few subjects for any to validate"
    # The phase that would have pretrained a branch may have been skipped for lack of labels.
    return _encoder_rate_field(leaf, phase.learner, phase_prefix(name))
