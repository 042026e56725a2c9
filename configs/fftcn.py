"""FFTCN on one EEG channel of Sleep-EDF-78. Each branch is pretrained before the whole model.

Paper: Bao et al., "A Feature Fusion Model Based on Temporal Convolutional Network for Automatic
Sleep Staging Using Single-Channel EEG", IEEE JBHI, 2024.

    sleepjax train --config=fftcn         # The paper's sizes, our schedule, ten folds of subjects.
    sleepjax train --config=fftcn:paper   # The sizes, schedule and split of the authors' code.

What to expect:

- According to a secondary source, the paper reports accuracy 0.826. We have not trained either
  recipe on Sleep-EDF.
- The authors' learning rate is low and decays quickly, so `fftcn:paper` needs a large cohort.
  Trained on one real night and tested on another, their network reaches κ 0.27 with their schedule
  and κ 0.62 with ours, which was chosen on those two nights.
- A batch of the last phase is split among at most 8 devices. For more, raise `train.batch_size`.
- `fftcn:small` reaches κ 0.71 on the two real nights on which it was tuned.
- `fftcn:demo` reaches κ 0.89 on simulated nights, within five minutes.
"""

from ml_collections import ConfigDict

from sleepjax.core.defaults import base_config, demo_data, laptop_schedule, phase


def get_config(variant: str = "") -> ConfigDict:
    """Returns the FFTCN config. `variant` is "" (our recipe), "paper", "small" or "demo"."""
    config = base_config(
        "fftcn",
        raw_width=128,
        raw_kernel=7,
        raw_dropout=0.5,
        map_columns=200,
        map_widths=(32, 48, 64, 72, 72),
    )
    config.model.update(context="tcn", sequence=50, context_width=128, context_layers=4)
    config.data.update(name="sleep_edf_78", prefer="Fpz-Cz,C3-A2")
    # The report shows this published score beside yours, if you train on this cohort.
    note = "We know this figure, which is from ten folds, only from a secondary source."
    config.paper.sleep_edf_78 = {"recordings": 153, "accuracy": 0.826, "note": note}
    config.phases = "raw,wavelet,train"
    for branch in ("raw", "wavelet"):
        config.pretrain[branch] = phase(branch=branch, sampler="shifted", passes=20, batch_size=128)
    config.train.update(passes=50, batch_unit="sequences", keep="loss")
    # Without this, an ablation that skips a pretraining would leave that branch nearly random.
    config.train.slow_random_branches = False

    raw, wavelet, train = config.pretrain.raw, config.pretrain.wavelet, config.train
    if not variant:
        for each in (raw, wavelet, train):
            each.update(learning_rate=1e-3, schedule="cosine", warmup_steps=10)
        # With the authors' batch of 32 sequences, one night gets only 50 steps, which are too few
        # for the running statistics of batch norm to settle.
        train.update(batch_size=8, encoder_rate=0.1)
    else:
        # This is the authors' schedule. "small" and "demo" replace most of it below.
        for each in (raw, wavelet, train):
            each.update(learning_rate=1e-5, schedule="exponential", decay=0.95)
        train.update(batch_size=32, encoder_rate=0.01)

    if variant == "paper":
        config.data.cohort_options.shhs_visit = 1  # Published results use the first visit.
        config.model.update(raw_kernel=8, map_columns=60, map_widths=(32, 48, 64, 72))
        # The sorted file names are cut at 80 % and 90 %, which keeps most people's nights together.
        config.cv.update(split="recording", order="sorted")
        config.cv.update(folds=1, test_fraction=0.1, val_fraction=1 / 9)
    if variant in ("small", "demo"):
        config.model.update(
            raw_width=32, raw_dropout=0.2, map_columns=60, map_widths=(8, 16, 16, 24)
        )
        config.model.update(sequence=16, context_width=32, context_layers=2)
        # Filtering and scaling remove the recorder's gain and offset, which the network has no
        # time to learn in a short schedule.
        config.signal.update(filter="butterworth", band_hz=(0.3, 45.0), scaling="robust", clip=20.0)
        laptop_schedule(raw, passes=2, steps_per_pass=200, batch_size=64, learning_rate=3e-3)
        laptop_schedule(wavelet, passes=2, steps_per_pass=60, batch_size=32, learning_rate=3e-3)
        laptop_schedule(train, passes=2, steps_per_pass=30, batch_size=8, learning_rate=2e-3)
    if variant == "demo":
        demo_data(config)
    return config
