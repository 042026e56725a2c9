"""Every config field with its default and its description, as frozen dataclasses.

`config/parsed.py` converts a user's `ConfigDict` into `Settings` once, and each function then
receives the group that it needs. The comment above each field goes into `docs/config.md`.

A stored run lacks the fields that were added after it, so the default of a new field must reproduce
the previous behaviour.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Self

from sleepjax.core.errors import SleepjaxError, check_choice
from sleepjax.core.heads import HEADS
from sleepjax.core.labels import EPOCH_S, STAGE_SETS
from sleepjax.core.settings.parsing import options, parse, setting, with_tuples

SAMPLERS = ("shuffle", "balanced", "shifted", "n1", "smote", "adasyn", "warp")
_MOST_RATE_HZ = 10_000


@dataclasses.dataclass(frozen=True)
class Simulation:
    """The size and variety of a set of simulated nights."""

    #: The number of simulated subjects.
    subjects: int = setting(64, least=1)
    #: The length of each simulated night, in hours.
    hours: float = 3.0
    #: How much the subjects differ: 0.35 is typical of one lab, and 1 of many labs.
    variety: float = 1.0
    #: The simulator's version. Edition 2 adds excerpts, naps, frontal leads and active wakefulness.
    edition: int = setting(1, choices=(1, 2))


@dataclasses.dataclass(frozen=True)
class SimulatedCohort(Simulation):
    """The config fields under `data.simulation`, which describe the dataset named `simulated`."""

    #: Selects the simulated subjects. Each number draws different ones.
    population: int = setting(0, least=0)


@dataclasses.dataclass(frozen=True)
class DataSettings:
    """The config fields under `data`, which select the recordings, channels and labels."""

    #: The name of a published cohort, of a cohort that you have registered, or `folder`, `npz`,
    #: `npy` or `simulated`.
    name: str = "sleep_edf_20"
    #: The folder of raw files. If it is empty, an open cohort is downloaded.
    source: str = ""
    #: The options of the cohort's reader.
    cohort_options: Mapping[str, Any] = options()
    #: An alternative URL from which to download the cohort.
    mirror: str = ""
    #: The input channels, separated by commas. Each is a role such as `eeg`, a channel label or a
    #: derivation.
    channels: str = "eeg"
    #: The derivations to try first when a channel is chosen by its role.
    prefer: str = ""
    #: Overrides the unit of EEG, EOG and ECG channels: uV, mV, V or a.u.
    unit: str = ""
    #: Minutes of wake to keep before and after sleep. None uses the cohort's convention, and a
    #: negative value keeps all.
    trim_wake_min: float | None = None
    #: The column to read if a hypnogram table has several stage columns.
    stage_column: str = ""
    #: The meaning of integer stage codes: rem4, rem5, ucddb or 0=W,1=N1,...
    stage_codes: str = ""
    #: The duration of one label in a hypnogram that does not state it. 0 assumes 30 s.
    epoch_seconds: float = setting(0.0, least=0)
    #: The number of sleep stages: 4 is W, Light, Deep, REM; 3 is W, NREM, REM; 2 is W, Sleep.
    classes: int = setting(5, choices=tuple(STAGE_SETS))
    #: The classes that the apnea head predicts.
    apnea_classes: str = setting("auto", choices=("auto", "subtypes", "binary"))
    #: A text file that lists the recordings to use.
    ids: str = ""
    #: The number of the scorer whose hypnograms are used, if there are several. With 0, the labels
    #: are the scorers' consensus, and the soft labels are their shares.
    scorer: int = setting(1, least=0)
    #: Skips recordings that cannot be used, instead of raising an error.
    skip_unreadable: bool = False
    #: Raises an error for a recording that is probably misread, such as one with a shifted
    #: hypnogram. If false, and for the published cohorts, this is only a warning.
    strict: bool = True
    #: Includes a folder's recordings that have no hypnogram, for a loss that needs no labels.
    keep_unscored: bool = False
    #: Applies the preprocessing to `npz` arrays too. With `init_from`, the saved model decides
    #: this.
    preprocess_arrays: bool = False
    #: Trains on several cohorts. It maps a label for each cohort to the fields of `data` in which
    #: that cohort differs.
    cohorts: tuple[tuple[str, "DataSettings"], ...] = ()
    simulation: SimulatedCohort = SimulatedCohort(subjects=24, hours=2.5, variety=0.35)

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Self:
        """Validates the plain config values under `data`, and returns them as settings.

        To train on several datasets (cohorts), a config has a section `data.cohorts.KEY` for each.
        A cohort inherits every field under `data` that its own section does not set. The exception
        is the dataset's `name`, which defaults to KEY.
        """
        shared = {key: value for key, value in fields.items() if key != "cohorts"}
        data, changes_by_label = parse(cls, shared, "data."), fields.get("cohorts", {})
        listed = [name.strip() for name in data.name.split(",")] if "," in data.name else []
        cohorts = {}
        for label in sorted({*listed, *changes_by_label}):
            changes = changes_by_label.get(label, {})
            is_named = re.fullmatch(r"[\w-]+", label)
            if not (is_named and isinstance(changes, Mapping)) or "cohorts" in changes:
                raise SleepjaxError(
                    f'The cohort "{label}" needs a label of letters, digits, _ and -, and fields '
                    "of its own, as in data.cohorts.lab.name=folder."
                )
            if changes.get("classes", data.classes) != data.classes:
                raise SleepjaxError(
                    f'The cohort "{label}" has classes of its own. Set data.classes for all.'
                )
            groups = {
                group: {**shared.get(group, {}), **changes.get(group, {})}
                for group in ("simulation", "cohort_options")
            }
            # Arrays are preprocessed, so that they have the same scale as the other cohorts.
            whole = {**shared, "name": label, "preprocess_arrays": True, **changes}
            cohorts[label] = parse(cls, whole | groups, f"data.cohorts.{label}.")
        name = ",".join(cohorts) or data.name
        return dataclasses.replace(data, name=name, cohorts=tuple(cohorts.items()))

    @property
    def each(self) -> list["DataSettings"]:
        """Returns the settings of each cohort. Without `data.cohorts`, that is just this object."""
        return [cohort for _, cohort in self.cohorts] or [self]


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """The config fields under `signal`, which say how signals are resampled, filtered and scaled.

    They are part of a dataset's cache key, and are saved with a model so that scoring repeats them.
    """

    #: The sampling rate to which every channel is resampled.
    rate_hz: int = setting(100, least=1)
    #: The band-pass filter. `butterworth` and `fir` filter the whole night without a phase shift.
    #: So does `gentle`, a Butterworth filter of order 2, before resampling. `causal` is one forward
    #: pass of a Butterworth filter that restarts in each epoch, as in KAleep-Net's code.
    filter: str = setting("none", choices=("none", "butterworth", "fir", "gentle", "causal"))
    #: The pass band of the filter.
    band_hz: tuple[float, float] = (0.5, 40.0)
    #: How the signal is scaled. `zscore` and `minmax` scale each epoch, and the others scale the
    #: whole recording. `spectrum` also moves the recording's mean spectrum halfway to a standard
    #: spectrum.
    scaling: str = setting(
        "none", choices=("none", "zscore", "minmax", "robust", "quartiles", "spectrum")
    )
    #: Added to the standard deviation when the z-score is computed.
    epsilon_uv: float = 0.0
    #: Clips the scaled signal to ± this value; 0 is off.
    clip: float = 0.0
    #: Excludes from training the epochs whose amplitude exceeds ± this value; 0 is off.
    limit_uv: float = 0.0
    #: Flips an ECG that was recorded with inverted polarity.
    upright_ecg: bool = False
    #: Ignores artefacts when the scale of a whole recording is measured.
    skip_artefacts: bool = False
    #: Detects the heartbeats, and adds a branch named `beats` to the model, which reads their
    #: intervals.
    beat_intervals: bool = False

    def __post_init__(self) -> None:
        if self.rate_hz > _MOST_RATE_HZ:
            raise SleepjaxError(
                f"signal.rate_hz is {self.rate_hz:,}. Give at most {_MOST_RATE_HZ:,}; most "
                "models take 100."
            )
        if self.scaling == "spectrum" and self.rate_hz != 100:
            raise SleepjaxError(
                "signal.scaling=spectrum needs signal.rate_hz=100. Change one of them."
            )
        band = self.band_hz
        fits = len(band) == 2 and 0 < band[0] < band[1] <= self.rate_hz / 2
        if fits and self.filter != "gentle":
            fits = band[1] < self.rate_hz / 2
        if self.filter != "none" and not fits:
            raise SleepjaxError(
                f"signal.band_hz is {band}. Give two rising frequencies between 0 and half of "
                f"signal.rate_hz ({self.rate_hz})."
            )

    def skipped(self) -> "Preprocessing":
        """Returns a copy of these preprocessing settings with filtering and scaling turned off.

        It is used for signals that the user has already preprocessed.
        """
        return Preprocessing(self.rate_hz, beat_intervals=self.beat_intervals)

    @property
    def samples(self) -> int:
        """Returns the number of samples in a 30-second epoch."""
        return self.rate_hz * EPOCH_S

    @property
    def top_hz(self) -> float:
        """Returns the highest frequency that remains after resampling and filtering."""
        return self.rate_hz / 2 if self.filter == "none" else self.band_hz[1]

    def shape(self, inputs: int) -> tuple[int, int]:
        """Returns the shape `(samples, channels)` of one epoch that has `inputs` input signals.

        If `beat_intervals` is set, the intervals between heartbeats form one extra, last channel.
        """
        return self.samples, inputs + 1 if self.beat_intervals else inputs


@dataclasses.dataclass(frozen=True)
class CrossValidation:
    """The config fields under `cv`, which say how the subjects are split into folds."""

    #: The number of folds. With 1, one model is trained, and tested on `cv.test_fraction`.
    folds: int = setting(10, least=1)
    #: The fraction of a fold's training subjects that is held out for validation. With 0, the last
    #: weights are kept and the probabilities are not calibrated.
    val_fraction: float = setting(0.111, least=0)
    #: The unit by which the data is split. `cohort` leaves out one cohort in each fold, whatever
    #: `cv.folds` is. `epoch` leaks test subjects into training, and so does `recording` if a
    #: subject has two recordings. The results report such a leak.
    split: str = setting("subject", choices=("subject", "cohort", "recording", "epoch"))
    #: Applies `signal.limit_uv` to the validation and test epochs too.
    reject_in_test: bool = False
    #: The seed that assigns subjects to folds. If it is negative, the run's `seed` is used.
    seed: int = -1
    #: With `cv.folds=1`, the fraction of the subjects that is held out for testing. With 0, nobody
    #: is tested.
    test_fraction: float = setting(0.0, least=0)
    #: How subjects are assigned to folds. `shuffled` draws them at random. `sorted` cuts their
    #: sorted names into consecutive blocks. `balanced` gives the folds nearly equal numbers of
    #: epochs, as scikit-learn's `GroupKFold` does.
    order: str = setting("shuffled", choices=("shuffled", "sorted", "balanced"))

    def __post_init__(self) -> None:
        for name in ("val_fraction", "test_fraction"):
            if (fraction := getattr(self, name)) >= 1:
                raise SleepjaxError(f"cv.{name} is {fraction}. Give less than 1.")
        if self.order == "balanced" and self.split == "epoch":
            raise SleepjaxError(
                "cv.order=balanced needs whole recordings, but cv.split is epoch. Set "
                "cv.order=shuffled."
            )

    @property
    def is_single_split(self) -> bool:
        """Returns whether the data is split once into training, validation and test sets."""
        return self.folds == 1 and self.test_fraction > 0 and self.split != "cohort"


@dataclasses.dataclass(frozen=True)
class ModelSettings:
    """The config fields under `model`, which select the network and its sizes.

    The fields that are declared here apply to every model. All other fields are arguments of the
    model's `build` function, and are collected in `sizes`.
    """

    #: The name of a shipped model, or of a model that you have registered.
    name: str = ""
    #: The module that combines the features of neighbouring epochs: `none`, `tcn`, `bilstm`,
    #: `attention`, `causal` (attention over earlier epochs only), or one that you have registered.
    context: str = "none"
    #: The options of the context.
    context_options: Mapping[str, Any] = options()
    #: The number of consecutive epochs that the context reads together.
    sequence: int = setting(20, least=1)
    #: The number of features in the context.
    context_width: int = setting(128, least=1)
    #: The number of layers in the context.
    context_layers: int = setting(2, least=1)
    #: The dropout rate in the context.
    context_dropout: float = setting(0.2, least=0)
    #: The branches of the encoder to keep, separated by commas. If it is empty, all are kept.
    keep_branches: str = ""
    sizes: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Self:
        """Validates the plain config values under `model`, and returns them as settings."""
        shared = {field.name for field in dataclasses.fields(cls)} - {"sizes"}
        sizes = {name: with_tuples(value) for name, value in fields.items() if name not in shared}
        common = parse(cls, {name: fields[name] for name in shared & set(fields)}, "model.")
        return dataclasses.replace(common, sizes=sizes)

    def fields(self) -> dict[str, Any]:
        """Returns the values by field name as a config lists them, with `sizes` merged in."""
        shared = dataclasses.asdict(self)
        return shared | shared.pop("sizes")


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """The config fields under `train.augment`, which randomly perturb the training signals."""

    #: The largest random shift in time; 0 is off.
    shift_s: float = setting(0.0, least=0)
    #: The standard deviation of a random gain; 0 is off.
    gain_db: float = setting(0.0, least=0)
    #: The probability of flipping the polarity.
    sign: float = setting(0.0, least=0)
    #: The standard deviation of a random spectral tilt, per decade; 0 is off.
    tilt_db: float = setting(0.0, least=0)
    #: The longest stretch of signal that is masked; 0 is off.
    mask_s: float = setting(0.0, least=0)
    #: The largest amplitude of added noise, relative to the signal; 0 is off.
    noise: float = setting(0.0, least=0)
    #: The probability of dropping each channel.
    channel_dropout: float = setting(0.0, least=0)


@dataclasses.dataclass(frozen=True)
class Phase:
    """The settings of one training phase, which is the main training or a pretraining before it.

    They are the config fields under `train`, or under `pretrain.NAME`.
    """

    #: The data that the phase trains on. `shapes` are synthetic waveforms.
    data: str = setting("cohort", choices=("cohort", "simulated", "shapes"))
    #: The fraction of steps that train on simulated nights instead of the phase's data.
    replay: float = setting(0.0, least=0)
    simulation: Simulation = Simulation()
    #: Trains only this branch of the encoder, with a head of its own.
    branch: str = ""
    #: The loss: `supervised`, `focal`, `soft_cross_entropy`, `contrastive`, or one that you have
    #: registered.
    loss: str = "supervised"
    #: The options of the loss, such as `gamma` for `focal`.
    loss_options: Mapping[str, Any] = options()
    #: The fraction of the cohort's training subjects whose labels are used. The value in `train`
    #: also limits every pretraining phase.
    label_fraction: float = 1.0
    #: The weight of each head's loss.
    objective: Mapping[str, float] = setting(dict.fromkeys(HEADS, 0.0) | {"stage": 1.0})
    #: Learns the weights of the losses by uncertainty weighting.
    uncertainty: bool = False
    #: How the loss weights of the stages are computed from their counts.
    class_weights: str = setting("none", choices=("none", "log_count", "log_fraction", "mild"))
    #: The amount of label smoothing, from 0 to 1.
    label_smoothing: float = setting(0.0, least=0)

    #: The weight of the L1 penalty on the edges of a KAN.
    kan_l1: float = setting(0.0, least=0)
    #: The weight of the entropy penalty on the edges of a KAN.
    kan_entropy: float = setting(0.0, least=0)
    #: Fits the grids of each KAN to a training batch before the phase starts.
    refit_grids: bool = False
    #: How training examples are drawn or oversampled.
    sampler: str = setting("shuffle", choices=SAMPLERS)
    #: Draws examples equally often from each cohort in `data.cohorts`.
    balance_cohorts: bool = False
    #: The maximum number of passes through the training set.
    passes: int = setting(20, least=1)
    #: The number of steps in a pass. With 0, a pass covers the whole training set.
    steps_per_pass: int = setting(0, least=0)
    #: The batch size, summed over all devices.
    batch_size: int = setting(64, least=1)
    #: What `batch_size` counts. With `epochs`, adding a context does not increase the number of
    #: epochs in a batch.
    batch_unit: str = setting("epochs", choices=("epochs", "sequences"))
    #: The number of micro-batches into which a batch is split for gradient accumulation.
    accumulate: int = setting(1, least=1)
    augment: Augmentation = Augmentation()
    #: The names of registered augmentations, separated by commas. They are applied in this order,
    #: after those under `augment`. For a sweep, `none` is the same as no name.
    augmentations: str = ""
    #: The options of those augmentations.
    augmentation_options: Mapping[str, Any] = options()

    #: The optimizer: `adam`, `adamw`, `adamax`, `sgd`, any other in Optax such as `lion`, or one
    #: that you have registered.
    optimizer: str = "adam"
    #: The options of the optimizer, such as `b1` for `adam`, or `momentum` for `sgd`.
    optimizer_options: Mapping[str, Any] = options()
    #: The peak learning rate.
    learning_rate: float = setting(1e-3, least=0)
    #: The factor by which the learning rate is multiplied for the encoder.
    encoder_rate: float = setting(1.0, least=0)
    #: Applies `encoder_rate` to the whole encoder. If false, a branch that starts from random
    #: weights learns at the full rate, and only those from an earlier phase or `init_from` do not.
    slow_random_branches: bool = True
    #: Trains only the context and the heads.
    freeze_encoder: bool = False
    #: The weight decay. `adam`, `adamax` and `sgd` add it to the gradient. An optimizer from Optax
    #: that has its own receives it. For `adamw` and all others, it is decoupled.
    weight_decay: float = setting(0.0, least=0)
    #: The epsilon in the denominator of `adam`, `adamw` and `adamax`.
    epsilon: float = setting(1e-8, least=0)
    #: Clips the gradients to this global norm; 0 is off.
    clip_norm: float = setting(0.0, least=0)
    #: Clips each gradient to ± this value; 0 is off.
    clip_value: float = setting(0.0, least=0)
    #: The decay of an exponential moving average of the weights, which is saved in place of the
    #: weights; 0 is off.
    average: float = setting(0.0, least=0)

    #: The learning-rate schedule: `constant`, `cosine`, `exponential`, `plateau`, or one that you
    #: have registered.
    schedule: str = "constant"
    #: The options of the schedule.
    schedule_options: Mapping[str, Any] = options()
    #: The number of steps of linear warm-up.
    warmup_steps: int = setting(0, least=0)
    #: The factor by which the learning rate is multiplied after each pass (`exponential`) or each
    #: plateau (`plateau`).
    decay: float = setting(0.5, least=0)
    #: The validation score that the `plateau` schedule monitors: `loss`, or a metric as for `keep`.
    plateau_on: str = "loss"
    #: The number of passes without improvement that the `plateau` schedule allows before it lowers
    #: the learning rate.
    patience: int = setting(3, least=0)
    #: The lower limit of the decaying learning rate.
    min_learning_rate: float = setting(0.0, least=0)
    #: The validation score by which the best checkpoint is chosen: `loss`, `accuracy`,
    #: `balanced_accuracy`, `macro_f1`, `kappa`, or a metric that you have registered. `last` keeps
    #: the final weights.
    keep: str = "last"
    #: The options of the metrics that `keep` and `plateau_on` name.
    metric_options: Mapping[str, Any] = options()
    #: Stops after this many passes in which the score of `keep` has not improved; 0 is off. With
    #: `keep=last`, the score of `plateau_on` is monitored.
    stop_after: int = setting(0, least=0)
    #: The time between checkpoints, in minutes; 0 is off.
    checkpoint_minutes: float = setting(2.0, least=0)
    #: If above 0, a checkpoint is also saved at this interval of steps, and after every pass.
    checkpoint_steps: int = setting(0, least=0)
    #: The number of steps between TensorBoard's records of the loss, its terms, the learning rate
    #: and the gradient norm; 0 is off.
    log_steps: int = setting(50, least=0)


@dataclasses.dataclass(frozen=True)
class Settings:
    """A whole config, validated and typed."""

    #: The name of the run, which appears in reports and in the default workdir.
    name: str = ""
    #: The seed for all randomness in the run.
    seed: int = setting(42, least=0)
    #: A saved model to fine-tune. Pretraining is then skipped.
    init_from: str = ""
    #: The precision of training. `bfloat16` is mixed precision.
    precision: str = setting("float32", choices=("float32", "bfloat16"))
    #: Uses XLA's deterministic operations on a GPU, so that a resumed run is exactly reproducible.
    deterministic: bool = False
    #: The paper's scores for each cohort, which the report shows for comparison.
    paper: Mapping[str, Any] = setting({})
    data: DataSettings = DataSettings()
    signal: Preprocessing = Preprocessing()
    cv: CrossValidation = CrossValidation()
    model: ModelSettings = dataclasses.field(default_factory=ModelSettings)
    #: The training phases in order, separated by commas. Every name except `train` is a key of
    #: `pretrain`.
    phases: str = "train"
    #: The pretraining phases by name. Each has the same fields as `train`.
    pretrain: Mapping[str, Phase] = setting({})
    train: Phase = dataclasses.field(default_factory=Phase)

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Self:
        """Validates the nested dictionary of a whole config, and returns it as settings."""
        model = ModelSettings.of(fields["model"])
        pretrain = {
            name: parse(Phase, phase, f"pretrain.{name}.")
            for name, phase in fields["pretrain"].items()
        }
        parts: dict[str, Any] = {"model": model, "pretrain": pretrain}
        parts["data"] = DataSettings.of(fields.get("data", {}))
        rest = {key: value for key, value in fields.items() if key not in parts}
        settings = dataclasses.replace(parse(cls, {"name": model.name, **rest}), **parts)
        if settings.cv.split == "cohort" and len(settings.data.cohorts) < 2:
            raise SleepjaxError("cv.split=cohort needs two cohorts or more. Set data.cohorts.")
        if settings.seed >= 2**32:
            raise SleepjaxError(f"seed is {settings.seed}. Give a number from 0 to {2**32 - 1}.")
        for name, phase in settings.phases_to_run().items():
            prefix = phase_prefix(name)
            if phase.replay >= 1 or phase.average >= 1:
                raise SleepjaxError(f"{prefix}.replay and {prefix}.average must be below 1.")
            if not 0 < phase.label_fraction <= 1:
                raise SleepjaxError(
                    f"{prefix}.label_fraction is {phase.label_fraction}. Give a fraction above 0 "
                    "and up to 1."
                )
        return settings._with_labels_limited()

    def _with_labels_limited(self) -> Self:
        """Returns the settings with the `label_fraction` of pretraining capped at that of `train`.

        `label_fraction` is the fraction of training subjects whose labels are used. The cap does
        not apply to pretraining on simulated or synthetic data.
        """
        pretrain = dict(self.pretrain)
        for name, phase in pretrain.items():
            if phase.data == "cohort":
                fraction = min(phase.label_fraction, self.train.label_fraction)
                pretrain[name] = dataclasses.replace(phase, label_fraction=fraction)
        return dataclasses.replace(self, pretrain=pretrain)

    def phases_to_run(self) -> dict[str, Phase]:
        """Returns the settings of each pretraining phase and then of the main training, by name.

        If `init_from` names a trained model to start from, pretraining is skipped and only the main
        training ("train") is returned.
        """
        names = [name.strip() for name in self.phases.split(",")]
        if names[-1] != "train" or len(set(names)) < len(names):
            raise SleepjaxError(
                f'phases is "{self.phases}". Name each phase once, and "train" last.'
            )
        if self.init_from:
            return {"train": self.train}
        known = {**self.pretrain, "train": self.train}
        for name in names:
            check_choice("A name in phases", name, known)
        return {name: known[name] for name in names}


def default_fields(model: str) -> dict[str, Any]:
    """Returns the default of every config field as nested dictionaries, without model sizes."""
    fields = dataclasses.asdict(Settings(name=model))
    fields["data"]["cohorts"] = {}
    return fields | {"model": ModelSettings(model).fields()}


def phase_prefix(name: str) -> str:
    """Returns the config section of the training phase with this name.

    The section is "train" for the main training, and "pretrain.NAME" for a pretraining phase.
    """
    return "train" if name == "train" else f"pretrain.{name}"
