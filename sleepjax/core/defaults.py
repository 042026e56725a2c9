"""The default config and the building blocks that config files import."""

import dataclasses
from typing import Any

from ml_collections import ConfigDict

from sleepjax.core.registry import REGISTRIES
from sleepjax.core.registry.locking import lock_config
from sleepjax.core.settings import Phase, default_fields


def base_config(model: str, **sizes: Any) -> ConfigDict:
    """Returns a config with every field at its default.

    The config is locked, so setting a mistyped field raises an error.

    Args:
        model: The name under which the model is registered.
        **sizes: The arguments of the model's `build` function. They become the fields `model.*`,
            as do its keyword-only parameters that have a default.

    Returns:
        A `ConfigDict` with the fields that `docs/config.md` lists.

    Example:
        >>> config = sleepjax.base_config("mine", width=8)
        >>> config.signal.scaling = "robust"
        >>> config.model.width
        8
    """
    fields = default_fields(model)
    options = REGISTRIES["model"].defaults(model) if "model" in REGISTRIES else {}
    fields["model"] = options | fields["model"] | sizes
    config = lock_config(ConfigDict(fields))
    # The config file chooses the keys of these three groups.
    config.pretrain.unlock()
    config.paper.unlock()
    config.data.cohorts.unlock()
    return config


def phase(**changes: Any) -> ConfigDict:
    """Returns the config of one training phase, for use in `config.pretrain`.

    Args:
        **changes: The fields that differ from their defaults. A phase has the fields of `train`.

    Returns:
        A locked `ConfigDict`.

    Example:
        >>> from sleepjax.core.defaults import phase
        >>> config = sleepjax.base_config("mine")
        >>> config.pretrain.simulated = phase(data="simulated", passes=5)
        >>> config.phases = "simulated,train"
    """
    fields = lock_config(ConfigDict(dataclasses.asdict(Phase())))
    fields.update(changes)
    return fields


def laptop_schedule(
    fields: ConfigDict, passes: int, steps_per_pass: int, batch_size: int, learning_rate: float
) -> None:
    """Changes a training config in place to a short schedule with a fixed number of steps.

    Training then takes `passes * steps_per_pass` steps, whatever the size of the dataset. The
    learning rate warms up for 20 steps and then follows a cosine. Early stopping is turned off.

    Args:
        fields: The section of the config to change: `config.train`, or one under `config.pretrain`.
        passes: The number of passes. A pass is a round of training steps followed by validation.
        steps_per_pass: The number of steps in each pass.
        batch_size: The batch size.
        learning_rate: The peak learning rate.

    Example:
        >>> from sleepjax.core.defaults import laptop_schedule
        >>> config = sleepjax.base_config("mine")
        >>> laptop_schedule(config.train, 4, 100, batch_size=32, learning_rate=1e-3)
        >>> config.train.schedule
        'cosine'
    """
    fields.update(passes=passes, steps_per_pass=steps_per_pass, batch_size=batch_size)
    fields.update(learning_rate=learning_rate, schedule="cosine", warmup_steps=20, stop_after=0)


def demo_data(config: ConfigDict) -> None:
    """Changes a config in place, so that it cross-validates on simulated nights in two folds.

    Args:
        config: The config to change.

    Example:
        >>> from sleepjax.core.defaults import demo_data
        >>> config = sleepjax.base_config("mine")
        >>> demo_data(config)
        >>> config.data.name, config.cv.folds
        ('simulated', 2)
    """
    config.data.name = "simulated"
    config.cv.update(folds=2, val_fraction=0.125)
