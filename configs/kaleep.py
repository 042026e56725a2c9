"""KAleep-Net on one EEG channel of Sleep-EDF-20.

Paper: Akbar et al., "KAleep-Net: A Kolmogorov-Arnold Flash Attention Network for Sleep Stage
Classification Using Single-Channel EEG with Explainability", IEEE TNSRE, 2025.

    sleepjax train --config=kaleep          # With spline KAN layers, on all epochs
    sleepjax train --config=kaleep:paper    # As the authors' code; see docs/models/kaleep.md

What to expect:

- The paper reports accuracy 0.865 and κ 0.79. We have run neither recipe to its end.
- The full size needs an accelerator: two CPU cores train on about 7 epochs of EEG per second.
- `kaleep:small` reaches κ 0.65 on the two real nights on which it was tuned.
- `kaleep:demo` reaches κ 0.73 on simulated nights, within five minutes.
"""

from ml_collections import ConfigDict

from sleepjax.core.defaults import base_config, demo_data, laptop_schedule


def get_config(variant: str = "") -> ConfigDict:
    """Returns the KAleep-Net config. `variant` is "" (our recipe), "paper", "small" or "demo"."""
    config = base_config(
        "kaleep",
        fine_widths=(64, 128, 128),
        coarse_widths=(32, 64, 64),
        kernels=(3, 5),
        pools=(2, 2),
        basis="spline",
        grid_intervals=5,
        residual=True,
        lstm_width=128,
        lstm_layers=2,
        attention_block=125,
        conv_dropout=0.25,
        lstm_dropout=0.3,
        head_dropout=0.5,
        without="nothing",
    )
    # The report shows these published scores beside yours, if you train on one of these cohorts.
    note = "The authors' code has tanh edges, not splines, and does not test epochs over ±100 µV."
    scores = {
        "sleep_edf_20": {"recordings": 39, "accuracy": 0.865, "macro_f1": 0.768, "kappa": 0.79},
        "sleep_edf_78": {"recordings": 153, "accuracy": 0.850, "macro_f1": 0.770, "kappa": 0.78},
        "shhs": {"recordings": 329, "accuracy": 0.864, "macro_f1": 0.790, "kappa": 0.81},
    }
    config.paper = {cohort: published | {"note": note} for cohort, published in scores.items()}
    config.paper.sleep_edf_20.note += " Their abstract gives macro-F1 0.796 and κ 0.799."
    config.signal.update(filter="butterworth", band_hz=(0.5, 40.0), scaling="zscore")
    config.train.update(passes=100, batch_size=64, learning_rate=1e-4, weight_decay=1e-5)
    config.train.update(
        class_weights="log_count", schedule="plateau", keep="macro_f1", stop_after=10
    )

    if variant == "paper":
        config.data.cohort_options.shhs_visit = 1  # Published results use the first visit.
        config.model.basis = "tanh"
        # The authors discard every epoch beyond ±100 µV, which can be half of the deep sleep.
        config.signal.update(filter="causal", limit_uv=100.0)
        config.cv.update(order="balanced", reject_in_test=True)
    if variant in ("small", "demo"):
        config.model.update(fine_widths=(8, 16, 16), coarse_widths=(8, 8, 8), pools=(10, 15))
        config.model.update(kernels=(7, 25), lstm_width=24)
        config.model.update(sequence=3, context_width=48, context_layers=1, context_dropout=0.0)
        config.model.update(conv_dropout=0.0, lstm_dropout=0.1, head_dropout=0.1)
        # A few nights vary too little in polarity and timing, so augmentation varies both.
        config.train.augment.update(shift_s=5.0, sign=0.5)
        config.train.clip_norm = 1.0
        laptop_schedule(
            config.train, passes=6, steps_per_pass=100, batch_size=24, learning_rate=3e-3
        )
    if variant == "demo":
        demo_data(config)
        config.train.update(passes=3, steps_per_pass=200)
        # With so few steps, learning starts only if a batch contains many short sequences.
        config.model.sequence = 2
    return config
