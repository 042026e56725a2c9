"""FFTCN (Bao et al., IEEE JBHI 2024) on Sleep-EDF-78: each branch alone, then the whole.

    sleepjax train --config=fftcn

For the sizes of the released code, add:

    --config.model.raw_kernel=8 --config.model.map_columns=60 --config.model.map_widths=32,48,64,72
"""

from ml_collections import ConfigDict

from sleepjax.core.defaults import base_config, demo_data, laptop_schedule, phase


def get_config(variant: str = "") -> ConfigDict:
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
    config.paper.sleep_edf_78 = {
        "recordings": 153,
        "accuracy": 0.826,
        "note": "We know FFTCN's figure at second hand only.",
        "recipe": "train.passes=100 cv.split=recording",
    }
    slowly = {"learning_rate": 1e-5, "schedule": "exponential", "decay": 0.95}
    config.phases = "raw,wavelet,train"
    for branch in ("raw", "wavelet"):
        config.pretrain[branch] = phase(
            branch=branch, sampler="shifted", passes=20, batch_size=128, **slowly
        )
    config.train.update(
        passes=50, batch_size=32, batch_unit="sequences", encoder_rate=0.01, keep="loss", **slowly
    )

    if variant:
        config.model.update(
            raw_width=32, raw_dropout=0.2, map_columns=60, map_widths=(8, 16, 16, 24)
        )
        config.model.update(sequence=16, context_width=32, context_layers=2)
        # A short schedule has no time to learn a recorder's gain and offset.
        config.signal.update(filter="butterworth", band_hz=(0.3, 45.0), scaling="robust", clip=20.0)
        raw, wavelet = config.pretrain.raw, config.pretrain.wavelet
        laptop_schedule(raw, passes=2, steps_per_pass=200, batch_size=64, learning_rate=3e-3)
        laptop_schedule(wavelet, passes=2, steps_per_pass=60, batch_size=32, learning_rate=3e-3)
        laptop_schedule(config.train, passes=2, steps_per_pass=30, batch_size=8, learning_rate=2e-3)
    if variant == "demo":
        demo_data(config)
    return config
