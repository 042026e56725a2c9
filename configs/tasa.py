"""TASA on two EEG channels and the EOG of Sleep-EDF-78.

Source: "TASA: Transition-Aware Sparse Attention for Parameter-Efficient Sleep Stage
Classification", 2025. The released code does not name its authors.

    sleepjax train --config=tasa          # In ten folds by subject
    sleepjax train --config=tasa:paper    # As the authors' code; see docs/models/tasa.md

What to expect:

- The authors report accuracy 0.808 and κ 0.73 to 0.74. They split by night, so a subject can be in
  both the training and the test set. We have run neither recipe to its end.
- `tasa:small` reaches κ 0.68 on the two real nights on which it was tuned.
- `tasa:demo` reaches κ 0.77 on simulated nights, within five minutes.
"""

from ml_collections import ConfigDict

from sleepjax.core.defaults import base_config, demo_data, laptop_schedule


def get_config(variant: str = "") -> ConfigDict:
    """Returns the TASA config. `variant` is "" (our recipe), "paper", "small" or "demo"."""
    config = base_config(
        "tasa",
        width=64,
        strides=(2, 2),
        blocks=4,
        heads=4,
        window=64,
        hidden_width=256,
        dropout=0.1,
        fixed_heads=False,
    )
    config.data.update(name="sleep_edf_78", channels="Fpz-Cz,Pz-Oz,eog")
    # The report shows these published scores beside yours, if you train on one of these cohorts.
    scores = {"recordings": 197, "accuracy": 0.808, "kappa": 0.743, "n1_recall": 0.648}
    note = (
        "The authors tested one split by night, which leaks. Their code reads all 197 nights of "
        "Sleep-EDF, but they do not state which they used. Their abstract gives κ 0.731."
    )
    config.paper = {name: scores | {"note": note} for name in ("sleep_edf_78", "sleep_edf_197")}
    config.signal.update(
        filter="fir", band_hz=(0.5, 35.0), scaling="zscore", epsilon_uv=1.0, clip=20.0
    )
    config.train.objective.transition = 5.0  # The authors call this loss weight α.
    config.train.update(
        uncertainty=True, sampler="balanced", passes=50, batch_size=64, keep="kappa"
    )
    config.train.update(optimizer="adamw", weight_decay=1e-4, clip_norm=1.0, schedule="cosine")

    if variant == "paper":
        config.data.cohort_options.shhs_visit = 1  # Published results use the first visit.
        # The authors' code keeps all wake, but their scores only fit nights with trimmed wake. So
        # this variant keeps the cohort's convention of 30 minutes on either side of sleep.
        config.data.name = "sleep_edf_197"
        config.cv.update(split="recording", folds=1, test_fraction=0.1, val_fraction=1 / 9)
    if variant in ("small", "demo"):
        config.model.update(width=32, strides=(4, 4), blocks=2, heads=2, window=16, hidden_width=64)
        config.model.update(context_width=48, context_layers=1, sequence=4)
        # A few nights vary too little in polarity and timing, so augmentation varies both.
        config.train.augment.update(shift_s=5.0, sign=0.5)
        config.train.sampler = "shuffle"
        laptop_schedule(
            config.train, passes=5, steps_per_pass=100, batch_size=32, learning_rate=3e-3
        )
    if variant == "demo":
        demo_data(config)
        config.train.update(passes=3, steps_per_pass=300)
    return config
