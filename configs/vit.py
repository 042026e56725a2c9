"""The multitask ViT on MESA: sleep stages and apnea from pulse and breathing, without EEG.

Paper: Kazemi et al., "Multimodal Sleep Stage and Sleep Apnea Classification Using Vision
Transformer: A Multitask Explainable Learning Approach", EMBC 2025.

    sleepjax train --config=vit --config.data.source=mesa/polysomnography

`vit:paper` follows the authors' code as far as it is published (see docs/models/vit.md).
MESA needs a data use agreement, so you must download it yourself (see docs/cohorts.md).

What to expect:

- The paper reports F1 0.79 and κ 0.66 for stages, and F1 0.74 and κ 0.58 for apnea. Its cohort is
  not public, so scores on MESA are not comparable. We have not trained on MESA.
- `vit:small` reaches κ 0.90 for apnea on the eight real nights on which it was tuned.
- `vit:demo` reaches κ 0.74 for stages on simulated nights, within five minutes.
"""

from ml_collections import ConfigDict

from sleepjax.core.defaults import base_config, demo_data, laptop_schedule


def get_config(variant: str = "") -> ConfigDict:
    """Returns the ViT config. `variant` is "" (our recipe), "paper", "small" or "demo"."""
    config = base_config(
        "vit",
        patch=20,
        width=256,
        blocks=6,
        heads=6,
        hidden_width=128,
        last_survival=0.7,
        shared_width=128,
    )
    config.data.update(name="mesa", channels="ppg,airflow,chest,abdomen")
    # The report shows these published scores beside yours, as those of another cohort.
    config.paper.mesa = {
        "stand_in": True,
        "accuracy": 0.78,
        "f1": 0.79,
        "kappa": 0.66,
        "apnea": {"accuracy": 0.74, "f1": 0.74, "kappa": 0.58},
        "note": "The paper's 123 subjects are not public, and it does not say how F1 is averaged.",
    }
    config.signal.update(rate_hz=64, scaling="zscore")
    config.train.objective.apnea = 2.0  # The apnea loss has twice the weight of the stage loss.
    config.train.update(passes=35, batch_size=64, keep="loss")
    config.train.update(optimizer="adamw", learning_rate=1e-4, weight_decay=0.004, epsilon=1e-7)

    if variant == "paper":
        config.data.cohort_options.shhs_visit = 1  # Published results use the first visit.
        config.signal.scaling = "minmax"
        # The authors' script means to keep the best accuracy on its test set. This variant uses
        # validation subjects. The sizes of the authors' sets are not published.
        config.train.keep = "accuracy"
        config.cv.update(folds=1, test_fraction=0.15, val_fraction=15 / 85)
    if variant in ("small", "demo"):
        config.model.update(patch=64, width=48, blocks=2, heads=4, hidden_width=96, shared_width=48)
        config.model.update(last_survival=0.9, context_width=48, context_layers=1, sequence=4)
        laptop_schedule(
            config.train, passes=4, steps_per_pass=250, batch_size=64, learning_rate=2e-3
        )
        config.train.augment.update(shift_s=5.0)
    if variant == "demo":
        demo_data(config)
    return config
