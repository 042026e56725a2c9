"""RobustSleepNet (Guillot and Thorey, IEEE TNSRE 2021), fine-tuned from its published weights.

    sleepjax train --config=robustsleepnet:small --config.data.name=folder --config.data.source=DIR

The weights never saw Sleep-EDF. For another of the authors' files, set `init_from` to its path.
"""

from ml_collections import ConfigDict

from sleepjax.core.defaults import base_config, demo_data, laptop_schedule


def get_config(variant: str = "") -> ConfigDict:
    config = base_config("robustsleepnet", window=21, dropout=0.1)
    config.init_from = "robustsleepnet"
    config.signal.update(rate_hz=60, filter="gentle", band_hz=(0.2, 30.0), scaling="quartiles")
    config.signal.skip_artefacts = True
    config.train.update(batch_unit="sequences", clip_norm=1.0, keep="loss")
    config.train.augment.channel_dropout = 0.3
    laptop_schedule(config.train, passes=10, steps_per_pass=0, batch_size=16, learning_rate=3e-4)

    if variant:
        # The weights fix the size. A few nights should move them only a little.
        config.train.update(passes=2, steps_per_pass=30, batch_size=8, learning_rate=1e-4)
    if variant == "demo":
        demo_data(config)
        config.init_from = ""  # A demo needs no network.
        config.train.update(passes=3, steps_per_pass=80, learning_rate=3e-3)
    return config
