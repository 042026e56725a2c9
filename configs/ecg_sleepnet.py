"""ECG-SleepNet on the ECG of the MIT-BIH Polysomnographic Database (slpdb).

Paper: Aghaomidi and Wang, "ECG-SleepNet: Deep Learning-Based Comprehensive Sleep Stage
Classification Using ECG Signals", arXiv:2412.01929, 2024.

    sleepjax train --config=ecg_sleepnet          # The paper's layers, in folds by subject
    sleepjax train --config=ecg_sleepnet:paper    # The authors' code, split by epoch

What to expect:

- The paper reports accuracy 0.808. Its split is by epoch, so its test subjects are also in its
  training set. The default splits by subject, and you should expect a much lower score: a narrow
  copy of the recipe reached κ -0.07 on semi-synthetic ECG.
- `ecg_sleepnet:small` is a different model, which reads only the intervals between heartbeats. It
  reaches κ 0.16 on the same data, on which it was tuned.
- `ecg_sleepnet:demo` is the paper's network with narrow layers. It reaches κ 0.76 on simulated
  nights, within five minutes.
"""

from ml_collections import ConfigDict

from sleepjax.core.defaults import base_config, demo_data, laptop_schedule, phase


def get_config(variant: str = "") -> ConfigDict:
    """Returns the ECG-SleepNet config. `variant` is "" (our recipe), "paper", "small" or "demo"."""
    config = base_config(
        "ecg_sleepnet",
        conv_widths=(16, 32, 64, 128, 256),
        pools=(2, 2, 2, 2, 2),
        recurrent="ltc",
        recurrent_width=128,
        transform="sst",
        fft_size=512,
        hop=1,
        map_widths=(32, 64, 128, 256),
        lstm_width=64,
        head="kan",
        norm_momentum=0.99,
        dropout=0.2,
        moments_dense=True,
    )
    config.data.update(name="slpdb", channels="ecg")
    # The report shows these published scores beside yours, if you train on this cohort.
    note = (
        "The authors split by epoch, and their code also trains on the test epochs. No variant "
        "here trains on a test epoch."
    )
    scores = {"recordings": 18, "accuracy": 0.808, "macro_f1": 0.80, "kappa": 0.73}
    config.paper.slpdb = scores | {"note": note}
    config.signal.upright_ecg = True
    config.cv.folds = 8
    shared = {
        "batch_size": 8,
        "epsilon": 1e-7,
        "schedule": "plateau",
        "decay": 0.8,
        "min_learning_rate": 1e-4,
    }
    config.phases = "moments,n1,train"
    # Phase 1: one branch learns the skewness and the kurtosis of synthetic signals.
    config.pretrain.moments = moments = phase(
        branch="moments", data="shapes", keep="loss", **shared
    )
    moments.objective.update(stage=0.0, moments=1.0)
    # Phase 2: the other branch learns to tell N1 from the other stages.
    config.pretrain.n1 = n1 = phase(branch="n1", sampler="n1", passes=100, patience=5, **shared)
    n1.objective.update(stage=0.0, n1=1.0)
    n1.update(optimizer="sgd", learning_rate=1e-2, keep="balanced_accuracy")
    # Phase 3: the whole network learns the five stages, which SMOTE oversamples.
    config.train.update(sampler="smote", optimizer="adamax", clip_value=0.5, passes=100, **shared)
    config.train.update(patience=5, keep="loss", stop_after=15)

    if variant == "paper":
        config.data.cohort_options.shhs_visit = 1  # Published results use the first visit.
        config.model.update(recurrent="gru", transform="stft", head="mlp")
        config.signal.upright_ecg = False
        config.cv.update(split="epoch", folds=1, test_fraction=0.15, val_fraction=15 / 85)
        # Keras lowers the learning rate one pass sooner, so these match the authors' 3, 5 and 5.
        moments.patience, n1.patience, config.train.patience = 2, 4, 4
        n1.plateau_on = "balanced_accuracy"
        config.train.stop_after = 0
    if variant in ("small", "demo"):
        config.model.update(
            conv_widths=(8, 16, 16, 32, 32), pools=(4, 4, 4, 3, 3), recurrent_width=24
        )
        config.model.update(fft_size=32, hop=16, map_widths=(8, 8, 16), lstm_width=16)
        config.model.update(
            norm_momentum=0.9, dropout=0.05, context_width=48, context_layers=1, sequence=4
        )
        n1.optimizer = "adam"
        laptop_schedule(moments, passes=4, steps_per_pass=300, batch_size=32, learning_rate=5e-3)
        laptop_schedule(n1, passes=2, steps_per_pass=75, batch_size=32, learning_rate=3e-3)
        laptop_schedule(
            config.train, passes=5, steps_per_pass=100, batch_size=32, learning_rate=5e-3
        )
    if variant == "small":
        # With few subjects, the paper's branches learn to identify the subject, and SMOTE's blends
        # of two ECGs contain extra beats. So this variant reads beat intervals, without SMOTE.
        config.signal.beat_intervals = True
        config.model.update(keep_branches="beats", head="mlp", context="attention", sequence=20)
        config.model.update(context_width=32, context_layers=1, context_dropout=0.2)
        config.phases = "train"
        config.train.update(sampler="shuffle", class_weights="mild", batch_unit="sequences")
        config.train.update(optimizer="adamw", weight_decay=0.1, keep="last", average=0.98)
        laptop_schedule(
            config.train, passes=3, steps_per_pass=100, batch_size=16, learning_rate=3e-3
        )
    if variant == "demo":
        demo_data(config)
        moments.passes, n1.passes, config.train.passes = 1, 1, 3
    return config
