"""The table of models: the values of `model.name`."""

from collections.abc import Callable, Mapping
from typing import Any

from sleepjax.core.errors import SleepjaxError, check_choice
from sleepjax.layers.context import CONTEXTS
from sleepjax.models import ecg_sleepnet, fftcn, kaleep, nightjar, tasa, vit
from sleepjax.models.network import Network, Task

MODELS: dict[str, Callable[..., Network]] = {
    "kaleep": kaleep.build,
    "tasa": tasa.build,
    "fftcn": fftcn.build,
    "vit": vit.build,
    "ecg_sleepnet": ecg_sleepnet.build,
    "nightjar": nightjar.build,
}


def build_network(fields: Mapping[str, Any], task: Task) -> Network:
    """The network that the fields of `config.model` describe."""
    sizes: dict[str, Any] = {
        key: tuple(v) if isinstance(v, list) else v for key, v in fields.items()
    }
    for key, value in sizes.items():
        numbers = value if isinstance(value, tuple) else (value,)
        if any(type(number) is int and number < 1 for number in numbers):
            raise SleepjaxError(f"model.{key} is {value}. Sizes must be 1 or more.")
        if "dropout" in key and not 0 <= value < 1:
            raise SleepjaxError(f"model.{key} is {value}. Give a share from 0 to below 1.")
    name, context, sequence = (sizes.pop(key) for key in ("name", "context", "sequence"))
    context_sizes = [sizes.pop(f"context_{key}") for key in ("width", "layers", "dropout")]
    check_choice("model.name", name, MODELS)
    check_choice("model.context", context, ("none", *CONTEXTS))
    network = MODELS[name](task, **sizes)
    if context == "none":
        return network
    return network.clone(context=CONTEXTS[context](*context_sizes), sequence=sequence)
