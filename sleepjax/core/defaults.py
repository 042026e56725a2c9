"""Every config field with its default. A file in `configs/` changes what its system needs."""

from typing import Any

from ml_collections import ConfigDict


def base_config(model: str, **sizes: Any) -> ConfigDict:
    """A config for the model of that name; `sizes` are the arguments of its `build`."""
    config = ConfigDict()
    config.seed = 42
    config.init_from = ""  # A saved model to fine-tune. Pretraining phases are then skipped.
    config.precision = "float32"  # Or bfloat16, which still keeps the weights in float32.
    config.paper = {}  # Published scores by cohort, for the report.

    config.data = data = ConfigDict()
    data.name = "sleep_edf_20"
    data.source = ""  # The folder of raw files. Left empty, an open cohort is downloaded.
    data.mirror = ""  # Another address to download from.
    data.channels = "eeg"  # Roles, labels or derivations, joined by commas.
    data.prefer = ""  # Derivations that a role tries first.
    data.unit = ""  # Overrides the unit of EEG, EOG and ECG: uV, mV, V or a.u.
    data.trim_wake_min = None  # None follows the cohort; a negative number keeps all wake.
    data.stage_column = ""  # The column to read where a scoring table has several.
    data.stage_codes = ""  # What integer stages mean: rem4, rem5, ucddb or "0=W,1=N1,...".
    data.apnea_classes = "auto"  # Or subtypes, or binary.
    data.ids = ""  # A text file that lists the recordings to use.
    data.scorer = 1  # Where a cohort has two.
    data.skip_unreadable = False
    # `variety` is how much the EEG differs between people: 0.35 as in one lab, 1 as across many.
    data.simulation = {"subjects": 24, "hours": 2.5, "variety": 0.35, "population": 0}

    config.signal = signal = ConfigDict()
    signal.rate_hz = 100
    signal.filter = "none"  # Or butterworth, or fir; both have zero phase.
    signal.band_hz = (0.5, 40.0)
    signal.scaling = "none"  # Or zscore or minmax by epoch, or robust by recording.
    signal.epsilon_uv = 0.0  # Added to the deviation in a z-score.
    signal.clip = 0.0  # Limits the scaled signal to ± this.
    signal.limit_uv = 0.0  # Epochs beyond ± this are not trained on.
    signal.upright_ecg = False  # Turns an inverted ECG over.

    config.cv = cv = ConfigDict()
    cv.folds = 10  # 1 trains one model on everyone.
    cv.val_fraction = 0.111  # Of each fold's training subjects. With 0 the last weights are kept.
    cv.split = "subject"  # Or epoch, which leaks and is marked so.
    cv.reject_in_test = False  # Applies signal.limit_uv to validation and test epochs too.

    config.model = {
        "name": model,
        "context": "none",  # Or tcn, bilstm or attention.
        "sequence": 20,  # Epochs that a context sees together.
        "context_width": 128,
        "context_layers": 2,
        "context_dropout": 0.2,
        **sizes,
    }

    config.phases = "train"  # In order. Every name but "train" is a key of `pretrain`.
    config.pretrain = {}
    config.train = phase()
    return config


def phase(**changes: Any) -> ConfigDict:
    """One phase of training."""
    fields = ConfigDict()
    fields.data = "cohort"  # Or simulated nights, or the synthetic "shapes".
    fields.replay = 0.0  # The share of steps taken on simulated nights instead.
    fields.simulation = {"subjects": 64, "hours": 3.0, "variety": 1.0}  # Of those nights.
    fields.branch = ""  # Trains this branch of the encoder alone, under its own head.
    fields.objective = {"stage": 1.0, "transition": 0.0, "apnea": 0.0, "n1": 0.0, "moments": 0.0}
    fields.uncertainty = False  # Learns a weight for each head's loss.
    fields.class_weights = "none"  # Or log_count, log_fraction or mild.
    fields.label_smoothing = 0.0

    fields.sampler = "shuffle"  # Or balanced, shifted, n1, smote, adasyn or warp.
    fields.passes = 20
    fields.steps_per_pass = 0  # 0 makes a pass one trip through the training set.
    fields.batch_size = 64
    fields.batch_unit = "epochs"  # Or sequences. By epochs, adding context adds no work.
    fields.accumulate = 1  # Parts that a batch is computed in, to save memory.
    fields.augment = {
        "shift_s": 0.0,  # The largest shift in time.
        "gain_db": 0.0,  # The deviation of the gain.
        "sign": 0.0,  # The chance of a flip.
        "tilt_db": 0.0,  # The deviation of the spectral tilt, per decade.
        "mask_s": 0.0,  # The longest stretch that is zeroed in an epoch.
        "noise": 0.0,  # The largest noise, relative to the signal.
        "channel_dropout": 0.0,  # The chance that a channel is zeroed.
    }

    fields.optimizer = "adam"  # Or adamw, adamax or sgd.
    fields.learning_rate = 1e-3
    fields.encoder_rate = 1.0  # The encoder's learning rate, relative to the rest.
    fields.freeze_encoder = False
    fields.weight_decay = 0.0  # Decoupled for adamw, otherwise added to the gradient.
    fields.epsilon = 1e-8
    fields.clip_norm = 0.0
    fields.clip_value = 0.0
    fields.average = 0.0  # The decay of a running average of the weights, which is what is kept.

    fields.schedule = "constant"  # Or cosine, exponential or plateau.
    fields.warmup_steps = 0
    fields.decay = 0.5  # The factor per pass, or per plateau.
    fields.plateau_on = "loss"
    fields.patience = 3
    fields.min_learning_rate = 0.0
    fields.keep = "last"  # Or the pass with the best validation loss, accuracy, macro_f1 or kappa.
    fields.stop_after = 0  # Passes without a better `keep` score; 0 never stops early.
    fields.checkpoint_steps = 1000  # A checkpoint is also written after every pass.
    fields.lock()
    fields.update(changes)
    return fields


def laptop_schedule(
    fields: ConfigDict, passes: int, steps_per_pass: int, batch_size: int, learning_rate: float
) -> None:
    """Gives a phase a fixed number of steps and a cosine decay, whatever the cohort's size."""
    fields.update(passes=passes, steps_per_pass=steps_per_pass, batch_size=batch_size)
    fields.update(learning_rate=learning_rate, schedule="cosine", warmup_steps=20, stop_after=0)


def demo_data(config: ConfigDict) -> None:
    """Two folds of simulated nights."""
    config.data.name = "simulated"
    config.cv.update(folds=2, val_fraction=0.125)
