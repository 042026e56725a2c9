"""Converts the weights of the authors' FFTCN (bjm-123/FFTCN, commit b5c6f6a).

Their `models/merge/trainer.py` saves the whole module, as `network.pth` and `best_network.pth`. The
trainers of the two branches write files of the same names, which contain one branch each.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sleepjax.core.labels import STAGES
from sleepjax.core.settings import ModelSettings
from sleepjax.inference.published.tensors import Mismatch, Tensors
from sleepjax.models.variables import Tree, Variables

TITLE = "FFTCN"
FIRST_LAYER = "raw_feature_net.model.0.model.0.weight"
ONLY_FOR_TRAINING = ("raw_feature_net.classifier.", "wave_feature_net.classifier.")
HIDDEN_FIELDS = {"map_columns": (), "sequence": ()}
BRANCH_LAYER = "model.0.model.0.weight"  # The end of the name of either branch's first layer.
_RAW, _WAVELET = "raw_feature_net.model.{}", "wave_feature_net.model.{}"
_WEIGHT = ".model.0.weight"
_MAP_ROWS, _MAP_COLUMNS = 30, 60


def model_fields(
    tensors: Tensors, saved: Mapping[str, Any], model: ModelSettings
) -> dict[str, Any]:
    """Returns the values that the fields of `config.model` must have for a checkpoint."""
    if saved.get("causal"):
        raise Mismatch("its TCN is causal, and the released network's is centred")
    raw_width, _, kernel = tensors.shape(_RAW.format(3) + _WEIGHT)
    blocks = max(1, tensors.count(_WAVELET + _WEIGHT, step=3))
    widths = tuple(tensors.shape(_WAVELET.format(3 * i) + _WEIGHT)[0] for i in range(blocks))
    context_width, features, _ = tensors.shape("sleep_net.network.0.conv1.weight_v")
    # The pooling rounds down, so a range of map sizes gives the same number of features.
    positions = (features - raw_width * _raw_steps(kernel)) // widths[-1]
    smallest = positions // _map_positions(2**blocks, blocks) * 2**blocks
    sizes = (model.sizes["map_columns"], _MAP_COLUMNS)
    fitting = (columns for columns in sizes if _map_positions(columns, blocks) == positions)
    return {
        "raw_width": raw_width,
        "raw_kernel": kernel,
        "map_widths": widths,
        "map_columns": next(fitting, smallest),
        "context": "tcn",
        "context_width": context_width,
        "context_layers": tensors.count("sleep_net.network.{}.conv1.weight_v"),
    }


def convert(tensors: Tensors, model: ModelSettings) -> Variables:
    """Returns the Flax variables of FFTCN, given the tensors of the authors' merged network."""
    sizes, channels = model.sizes, tensors.shape(FIRST_LAYER)[1]
    raw_width, kernel, widths = sizes["raw_width"], sizes["raw_kernel"], sizes["map_widths"]
    # The authors' pooling and dropout layers take up the numbers in between.
    raw = [_layer(_RAW.format(0), raw_width, channels, 50)]
    raw += [_layer(_RAW.format(i), raw_width, raw_width, kernel) for i in (3, 4, 5)]
    wavelet = []
    for i, (inputs, width) in enumerate(zip((channels, *widths), widths, strict=False)):
        wavelet.append(_layer(_WAVELET.format(3 * i), width, inputs, 3, 3))
        wavelet.append(_layer(_WAVELET.format(3 * i + 1), width, width, 3, 3))
    params, stats = {}, {}
    for branch, layers in (("encoder_raw", raw), ("encoder_wavelet", wavelet)):
        params[branch], stats[branch] = tensors.normed_convs(layers)

    raw_order = _by_position(raw_width, _raw_steps(kernel))
    wavelet_order = _by_position(widths[-1], _map_positions(sizes["map_columns"], len(widths)))
    order = np.concatenate([raw_order, len(raw_order) + wavelet_order])
    params["context"] = _tcn(tensors, order, model.context_width, model.context_layers)
    params["heads"] = {"Dense_0": tensors.dense("classifier", len(STAGES), model.context_width)}
    return {"params": params, "batch_stats": stats}


def _layer(name: str, *shape: int) -> tuple[str, str, tuple[int, ...]]:
    """Describes a convolution with its batch norm, as `Tensors.normed_convs` needs it."""
    return f"{name}.model.0", f"{name}.model.1", shape


def _raw_steps(kernel: int) -> int:
    """Returns the number of time steps in the output of the raw branch."""
    # Three convolutions with a padding of 3 act on 14 steps, before a pooling of 4.
    return (14 + 3 * (7 - kernel)) // 4


def _map_positions(columns: int, blocks: int) -> int:
    """Returns the number of pixels in the output of the wavelet branch."""
    return max(1, _MAP_ROWS // 2**blocks) * (columns // 2**blocks)


def _by_position(channels: int, positions: int) -> np.ndarray:
    """Returns the authors' index of each of our features of a branch.

    The authors flatten a branch's output channel by channel, and we position by position.
    """
    return np.arange(channels * positions).reshape(channels, positions).T.ravel()


def _tcn(tensors: Tensors, order: np.ndarray, width: int, blocks: int) -> Tree:
    """Converts the TCN. `order` is the authors' index of each of our input features."""
    params = {}
    for block in range(blocks):
        prefix = f"sleep_net.network.{block}"
        inputs = order if block == 0 else np.arange(width)
        for i in range(2):
            params[f"_NormedConv_{2 * block + i}"] = _weight_normed(
                tensors, f"{prefix}.conv{i + 1}", f"{prefix}.net.{3 * i}", width, inputs
            )
            inputs = np.arange(width)
    if len(order) != width:
        skip = tensors.conv("sleep_net.network.0.downsample", width, len(order), 1)
        params["Dense_0"] = skip | {"kernel": skip["kernel"][0, order]}
    elif (order != np.arange(width)).any():
        raise Mismatch("its TCN has as many channels as inputs, so it has no skip layer to reorder")
    return params


def _weight_normed(tensors: Tensors, name: str, alias: str, width: int, inputs: np.ndarray) -> Tree:
    """Converts a convolution with weight normalisation, which the authors store under two names."""
    shapes = {"weight_v": (width, len(inputs), 3), "weight_g": (width, 1, 1), "bias": (width,)}
    found = {part: tensors.take(f"{name}.{part}", *shape) for part, shape in shapes.items()}
    for part, tensor in found.items():
        copy = f"{alias}.{part}"
        if copy in tensors and not np.array_equal(tensors.take(copy), tensor):
            raise Mismatch(f"{copy} differs from {name}.{part}, although they are one tensor")
    direction = found["weight_v"].T[:, inputs].reshape(-1, width)
    return {"direction": direction, "gain": found["weight_g"].ravel(), "bias": found["bias"]}
