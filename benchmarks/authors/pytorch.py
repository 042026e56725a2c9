"""Our outputs for the weights and inputs of the three systems that were released in PyTorch.

Each function takes a loaded `.npz` file, and returns our value of every output array in that file.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sleepjax import load_config
from sleepjax.config.fields import settings_of
from sleepjax.core.settings import Settings
from sleepjax.inference import published
from sleepjax.inference.published.tensors import Tensors
from sleepjax.models import network_of
from sleepjax.models.fftcn import wavelet_map
from sleepjax.models.variables import Variables
from sleepjax.training.losses import LOSSES
from sleepjax.training.losses.model import Batch, Model
from sleepjax.training.objectives import head_loss, stage_weights
from sleepjax.training.optimizers import UNCERTAINTY

Arrays = Mapping[str, np.ndarray]
# How the network in each file differs from the config `NAME:paper`.
FIELDS: dict[str, dict[str, Any]] = {
    "kaleep": {"model.lstm_width": 4},
    "tasa": {"model.blocks": 2, "model.window": 5},
    "fftcn": {"model.raw_width": 6, "model.map_widths": (3, 4, 5, 7), "model.context_width": 8},
}


class _Evaluated(Model):
    """The model as a training loss receives it, but in evaluation mode, as the authors' ran."""

    def __init__(self, settings: Settings, outputs: Arrays, log_variances: Arrays) -> None:
        phase, params = settings.train, {UNCERTAINTY: log_variances}
        network, key = network_of(settings), jax.random.key(0)
        super().__init__(network, phase, phase.objective, None, params, {}, key)
        self._outputs = outputs

    def __call__(self, signals: Any, valid: Any) -> Any:
        return self._outputs


def state_dict(file: Arrays) -> dict[str, np.ndarray]:
    """Returns the weights in a file as float32, by the authors' names."""
    names = [name for name in file if name.startswith("weights/")]
    return {name.removeprefix("weights/"): file[name].astype(np.float32) for name in names}


def _convert(name: str, file: Arrays) -> tuple[Settings, Variables]:
    system, tensors = published.SYSTEMS[name], Tensors(state_dict(file))
    settings = settings_of(load_config(f"{name}:paper", FIELDS[name]))
    variables = system.convert(tensors, settings.model)
    tensors.discard(*system.ONLY_FOR_TRAINING)
    tensors.check_all_taken()
    return settings, variables


def _apply(settings: Settings, variables: Variables, x: np.ndarray, branch: str = "") -> Arrays:
    apply = jax.jit(network_of(settings).apply, static_argnames="branch")
    return apply(variables, x.astype(np.float32), np.ones(x.shape[:2], bool), branch=branch)


def _batch(settings: Settings, x: np.ndarray, labels: Arrays, stages: np.ndarray) -> Batch:
    """Returns a training batch. The class weights are those of a training set with `stages`."""
    labels = {head: each.astype(int).reshape(x.shape[:2]) for head, each in labels.items()}
    weights = {head: np.ones(x.shape[:2]) for head in labels}
    weights["stage"] = stage_weights(settings.train.class_weights, stages)[labels["stage"]]
    weights = {head: each / each.sum() for head, each in weights.items()}
    return Batch(x, np.ones(x.shape[:2], bool), labels, weights)


def _loss(settings: Settings, outputs: Arrays, batch: Batch, **log_variances: Any) -> Any:
    model = _Evaluated(settings, outputs, log_variances if settings.train.uncertainty else {})
    return LOSSES[settings.train.loss].function(model, batch, jax.random.key(0))


def kaleep(file: Arrays) -> dict[str, Any]:
    """Returns KAleep-Net's logits and its class-weighted loss."""
    settings, variables = _convert("kaleep", file)
    x = file["input"][:, None]
    outputs = _apply(settings, variables, x)
    stages = np.repeat(np.arange(5), file["class_counts"])
    batch = _batch(settings, x, {"stage": file["labels"]}, stages)
    return {"logits": outputs["stage"][:, 0], "loss": _loss(settings, outputs, batch)}


def tasa(file: Arrays) -> dict[str, Any]:
    """Returns the logits and the loss of each of TASA's two heads, and its joint loss."""
    settings, variables = _convert("tasa", file)
    x = file["input"].swapaxes(1, 2)[:, None]
    outputs = _apply(settings, variables, x)
    labels = {"stage": file["labels"], "transition": file["transitions"]}
    batch = _batch(settings, x, labels, file["labels"])
    smoothing = settings.train.label_smoothing
    losses = {
        f"{head}_loss": head_loss(head, outputs[head], truth, batch.weights[head], smoothing)
        for head, truth in batch.labels.items()
    }
    stage, transition = file["log_vars"]
    return losses | {
        "stage_logits": outputs["stage"][:, 0],
        "transition_logits": np.diff(outputs["transition"][:, 0]),  # We have two logits for one.
        "loss": _loss(settings, outputs, batch, stage=stage, transition=transition),
    }


def fftcn(file: Arrays) -> dict[str, Any]:
    """Returns FFTCN's wavelet maps, logits and loss, and the outputs of its pretraining heads."""
    settings, variables = _convert("fftcn", file)
    x = file["input"].swapaxes(2, 3).astype(np.float32)
    outputs = _apply(settings, variables, x)
    batch = _batch(settings, x, {"stage": file["labels"]}, file["labels"])
    maps = wavelet_map(x[0], settings.signal.rate_hz, settings.model.sizes["map_columns"])
    found = {
        "maps": np.moveaxis(maps, -1, 1)[None],
        "logits": outputs["stage"][0],
        "loss": _loss(settings, outputs, batch),
    }
    # A saved model has no pretraining heads, so they are converted only here.
    tensors = Tensors(state_dict(file))
    for branch, theirs in (("raw", "raw_feature_net"), ("wavelet", "wave_feature_net")):
        conv, norm = (f"{theirs}.classifier.0.model.{i}" for i in range(2))
        params, stats = tensors.normed_convs([(conv, norm, tensors.shape(f"{conv}.weight"))])
        dense = params.pop("Conv_0")
        params["Dense_0"] = dense | {"kernel": dense["kernel"].reshape(-1, 5)}
        variables["params"][f"pretext_{branch}"] = params
        variables["batch_stats"][f"pretext_{branch}"] = stats
        found[f"{branch}_head"] = _apply(settings, variables, x, branch)["stage"][0]
    return found
