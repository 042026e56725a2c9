"""The sleep staging models, and the table that maps `model.name` to the function that builds each.

Every model is a `Network`. Its file opens with the paper, a diagram and the tensor shapes.

    Model            Signals               Epochs   Main idea
    kaleep           EEG                    1       Convolutions with KAN layers, BiLSTM, attention
    tasa             two EEGs, EOG          1       Sliding-window attention, a transition head
    fftcn            EEG                   50       A raw and a wavelet branch, followed by a TCN
    vit              pulse, breathing       1       A transformer that also detects apnea
    ecg_sleepnet     ECG                    1       A liquid network, an N1 detector, a KAN head
    nightjar         EEG                   20       A learned filter bank, attention over epochs
    robustsleepnet   any channels          21       Attention over channels, BiGRUs
    seqsleepnet      EEG                   21       A filter bank and a BiLSTM, followed by a BiGRU
    attnsleep        EEG                    1       A CNN at two resolutions, attention
    tinysleepnet     EEG                   20       A small CNN, followed by an LSTM
    usleep           EEG, EOG              35       A U-Net on the raw signal

"Epochs" is the number of consecutive 30 s epochs that the default config reads together.

The names in `__all__` are public. docs/extend.md shows how to add a model of your own.
"""

from collections.abc import Callable, Mapping
from typing import Any

import flax.linen as nn

from sleepjax.core.errors import SleepjaxError, check_choice, warn
from sleepjax.core.registry import Registry, names_in
from sleepjax.core.settings import ModelSettings, Settings
from sleepjax.layers.context import CONTEXTS
from sleepjax.models import (
    attnsleep,
    ecg_sleepnet,
    fftcn,
    kaleep,
    nightjar,
    robustsleepnet,
    seqsleepnet,
    tasa,
    tinysleepnet,
    usleep,
    vit,
)
from sleepjax.models.beats import BeatBranch
from sleepjax.models.network import Network, StageHead, Task

__all__ = ["Network", "StageHead"]

_BUILT_IN: dict[str, Callable[..., Network]] = {
    "kaleep": kaleep.build,
    "tasa": tasa.build,
    "fftcn": fftcn.build,
    "vit": vit.build,
    "ecg_sleepnet": ecg_sleepnet.build,
    "nightjar": nightjar.build,
    "robustsleepnet": robustsleepnet.build,
    "seqsleepnet": seqsleepnet.build,
    "attnsleep": attnsleep.build,
    "tinysleepnet": tinysleepnet.build,
    "usleep": usleep.build,
}
MODELS = Registry("model", _BUILT_IN)
PRETRAINED = ("nightjar", "robustsleepnet", "seqsleepnet")  # The default model is their ensemble.


def register_model(name: str, build: Callable[..., Network]) -> None:
    """Registers a model of your own, so that `model.name` can select it in this process.

    A saved model records the name of the module that called this function. To use the model in
    another process, import that module first, or name it with `--import`.

    Args:
        name: The model's name. It must differ from the names of the shipped models. Registering a
            name again replaces the earlier model.
        build: A function that returns a `Network`. Its first argument is a task, with the
            attributes `rate_hz`, `stage_classes` and `apnea_classes`. The sizes that you passed to
            `base_config` follow as keyword arguments. A keyword-only parameter with a default
            becomes the config field `model.NAME` by itself.

    Raises:
        SleepjaxError: If a shipped model has this name, or `build` is not callable.

    Example:
        >>> class Encoder(nn.Module):
        ...     width: int
        ...     @nn.compact
        ...     def __call__(self, x, train):  # [epochs, samples, channels] to [epochs, features]
        ...         return abs(nn.Conv(self.width, (25,), strides=10)(x)).mean(axis=1)
        >>> def build(task, width):
        ...     return Network({"raw": Encoder(width)}, StageHead())
        >>> sleepjax.register_model("mine", build)
    """
    MODELS.add(name, build)


def is_custom(model: ModelSettings) -> bool:
    """Returns whether a network contains the user's code, as its model or as its context."""
    return MODELS.is_custom(model.name) or CONTEXTS.is_custom(model.context)


def registered_by(model: ModelSettings) -> str:
    """Returns the module that registered a user's model or context, or "" if there is none."""
    return MODELS.module_of(model.name) or CONTEXTS.module_of(model.context)


def source_of(model: ModelSettings) -> str:
    """Returns a digest of the source code of a user's model and context, or "" without them."""
    of_context = CONTEXTS.source_of(model.context) if model.context in CONTEXTS else ""
    return MODELS.source_of(model.name) + of_context


def check_known(model: ModelSettings, where: object = "", module: str = "") -> None:
    """Raises an error if the model or its context is not registered.

    Args:
        model: The `model` section of a config.
        where: The stored run or model that asks for them, if it is not the user's config.
        module: The module that had registered them, if known.
    """
    MODELS.check(model.name, where or "model.name", module)
    CONTEXTS.check(model.context, where or "model.context", module)


def had_other_initial_weights(model: Mapping[str, Any]) -> bool:
    """Returns whether the releases up to commit 07c0a34 drew other initial weights for a model.

    `model` is the `model` section of a stored config.
    """
    return model["name"] == "vit" or (model["name"] == "ecg_sleepnet" and model["head"] == "kan")


def build_network(model: ModelSettings, task: Task) -> Network:
    """Builds the network that the `model` section of a config describes.

    It calls the model's `build` function, and then applies the options that all models share:

    - An encoder branch for heartbeat intervals is added, if the input contains them.
    - Only the encoder branches that `model.keep_branches` lists are kept, if it lists any.
    - `model.context` selects a module that mixes the features of neighbouring epochs.
    - The number of sleep stage classes is set from `task`.
    """
    check_known(model)
    _check_sizes(model)
    network = MODELS[model.name](task, **model.sizes)
    if not isinstance(network, Network):
        raise SleepjaxError(
            f'The build function of "{model.name}" returned a {type(network).__name__}. It must '
            'return a sleepjax.models.Network, such as Network({"raw": encoder}, StageHead()).'
        )
    network = _with_branches(network, model.keep_branches, task.beat_intervals)
    network = network.clone(stage_classes=task.stage_classes)
    if model.context == "none":
        return network
    if network.context is not None:
        warn(f'model.context={model.context} replaces the built-in context of "{model.name}".')
    context = CONTEXTS.bind(model.context, model)(model.context_width)
    if not isinstance(context, nn.Module):
        raise SleepjaxError(
            f'The function of the context "{model.context}" returned a {type(context).__name__}. '
            "It must return a Flax module that takes (features, valid, train)."
        )
    return network.clone(context=context, sequence=model.sequence)


def network_of(settings: Settings) -> Network:
    """Builds the network for a run's settings, before any data has been loaded.

    An apnea head gets four classes here. The dataset may later turn out to have fewer.
    """
    signal, classes = settings.signal, settings.data.classes
    task = Task(signal.rate_hz, beat_intervals=signal.beat_intervals, stage_classes=classes)
    return build_network(settings.model, task)


def _with_branches(network: Network, keep: str, beat_intervals: bool) -> Network:
    """Returns the network with only the encoder branches that `keep` lists, separated by commas.

    An empty `keep` keeps all branches. If `beat_intervals` is set, the branch "beats" is added
    first.
    """
    if beat_intervals:
        encoder = {**network.encoder, "beats": BeatBranch()}
        network = network.clone(encoder=encoder, last_channel_for="beats")
    names = names_in(keep)
    if "beats" in names and "beats" not in network.encoder:
        raise SleepjaxError(
            'The branch "beats" needs signal.beat_intervals=true. Set that, or change '
            "model.keep_branches."
        )
    for name in names:
        check_choice("A name in model.keep_branches", name, network.encoder)
    if not names:
        return network
    return network.clone(encoder={name: network.encoder[name] for name in names})


def _check_sizes(model: ModelSettings) -> None:
    """Raises an error if a dropout rate is outside [0, 1), or a layer size is less than 1.

    The fields of a user-defined model are not checked, since only its author knows their valid
    values.
    """
    sizes = model.sizes if model.name in MODELS.built_in else {}
    for key, value in {**sizes, "context_dropout": model.context_dropout}.items():
        numbers = value if isinstance(value, tuple) else (value,)
        if "dropout" in key:
            if not 0 <= value < 1:
                raise SleepjaxError(f"model.{key} is {value}. It must be at least 0 and below 1.")
        elif any(type(number) is int and number < 1 for number in numbers):
            raise SleepjaxError(f"model.{key} is {value}. Sizes must be 1 or more.")
