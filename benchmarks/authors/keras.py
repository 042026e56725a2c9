"""Runs our networks and layers with the weights of the two systems that were written in Keras.

Each public function takes the arrays of one file, and returns our value for each of its outputs.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from sleepjax import load_config
from sleepjax.config.fields import settings_of
from sleepjax.layers import KAN, LTC
from sleepjax.layers.liquid.wiring import block_places
from sleepjax.models import network_of
from sleepjax.models.ecg_sleepnet import TRANSFORMS, window_maps
from sleepjax.models.variables import Tree, first_difference, shapes_by_name
from sleepjax.training.losses import LOSSES
from sleepjax.training.losses.model import Batch, Model

File = Mapping[str, np.ndarray]
KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Layers:
    """Reads the weights of Keras layers from a file, in the layouts of our layers."""

    file: File
    prefix: str = ""

    def weight(self, name: str) -> np.ndarray:
        return self.file[f"weights/{self.prefix}{name}:0"].astype(np.float32)

    def linear(self, name: str) -> Tree:
        """Returns a dense layer or a convolution, whose layouts are the same in Flax."""
        return {part: self.weight(f"{name}/{part}") for part in ("kernel", "bias")}

    def norm(self, name: str) -> Tree:
        return {"scale": self.weight(f"{name}/gamma"), "bias": self.weight(f"{name}/beta")}

    def statistics(self, name: str) -> Tree:
        mean, variance = (self.weight(f"{name}/moving_{part}") for part in ("mean", "variance"))
        return {"mean": mean, "var": variance}


def _keras_names(kind: str, first: int, count: int) -> list[str]:
    """Returns the names of consecutive layers, which Keras calls "dense", "dense_1" and so on."""
    return [f"{kind}_{number}" if number else kind for number in range(first, first + count)]


def _flax_names(kind: str, layers: Any) -> Tree:
    """Returns consecutive layers by their names in Flax, such as "Dense_0" and "Dense_1"."""
    return {f"{kind}_{number}": layer for number, layer in enumerate(layers)}


def _check_fit(variables: Tree, module: nn.Module, *inputs: Any, **options: Any) -> None:
    """Raises an error unless these are exactly a module's variables. Flax ignores surplus ones."""
    ours = jax.eval_shape(lambda: module.init(KEY, *inputs, **options))
    ours = {kind: ours[kind] for kind in ("params", "batch_stats") if kind in ours}
    if difference := first_difference(shapes_by_name(variables), shapes_by_name(ours)):
        raise ValueError(f"The authors' weights do not fit our network: {difference}.")


def _vit_block(layers: Layers, number: int) -> Tree:
    (block,), (attention,), (mlp,) = (
        _keras_names(kind, number, 1) for kind in ("block", "multi_head_attention", "mlp")
    )
    *into_heads, out_of_heads = (
        layers.weight(f"{block}/{attention}/{name}/kernel")
        for name in ("query", "key", "value", "attention_output")
    )
    width = out_of_heads.shape[-1]
    dense = [{"kernel": kernel.reshape(width, -1)} for kernel in into_heads]
    dense.append({"kernel": out_of_heads.reshape(-1, width)})
    for name in _keras_names("dense", 2 * number + 1, 2):
        dense.append(layers.linear(f"{block}/{mlp}/{name}"))
    names = _keras_names("layer_normalization", 2 * number, 2)
    norms = [layers.norm(f"{block}/{name}") for name in names]
    return _flax_names("Dense", dense) | _flax_names("LayerNorm", norms)


def vit(file: File) -> dict[str, Any]:
    """Runs the ViT's trunk. The authors' single head, which we lack, is applied to its output."""
    sizes = {"model.width": 14, "model.blocks": 2, "model.heads": 3, "model.hidden_width": 8}
    trunk = network_of(settings_of(load_config("vit", sizes))).encoder["patches"]
    layers, x = Layers(file, "vision_transformer/"), file["input"].astype(np.float32)
    patches = layers.linear("vi_t_embeddings/conv1d")
    params = {
        "Dense_0": patches | {"kernel": patches["kernel"].reshape(-1, 14)},
        "class_token": layers.weight("vi_t_embeddings/cls_token")[0],
        "positions": layers.weight("vi_t_embeddings/position_embeddings")[0],
        **_flax_names("Block", [_vit_block(layers, number) for number in range(2)]),
        "LayerNorm_0": layers.norm("layer_normalization_4"),
    }
    _check_fit({"params": params}, trunk, x, train=False)
    apply = jax.jit(lambda p: trunk.apply({"params": p}, x, train=False, mutable="intermediates"))
    token, stored = apply(params)
    (attention,) = stored["intermediates"]["Block_1"]["attention"]
    head = layers.linear("dense")
    return {
        "class_token": token,
        "class_token_attention": attention[:, :, 0],
        "probabilities": nn.softmax(token @ head["kernel"] + head["bias"]),
    }


def _convolutions(layers: Layers, convs: list[str], norms: list[str]) -> tuple[Tree, Tree]:
    """Returns the parameters and the batch statistics of these convolutions and normalisations."""
    params = _flax_names("Conv", map(layers.linear, convs))
    params |= _flax_names("BatchNorm", map(layers.norm, norms))
    return params, _flax_names("BatchNorm", map(layers.statistics, norms))


def _imitator(layers: Layers) -> tuple[Tree, Tree]:
    """Returns the parameters and the batch statistics of ECG-SleepNet's branch "moments"."""
    params, statistics = _convolutions(
        layers, _keras_names("conv1d", 0, 5), _keras_names("batch_normalization", 0, 5)
    )
    gru = layers.linear("gru/gru_cell")
    params["GRU_0"] = {
        "Dense_0": {"kernel": gru["kernel"], "bias": gru["bias"][0]},
        "recurrent": layers.weight("gru/gru_cell/recurrent_kernel"),
        "recurrent_bias": gru["bias"][1],
    }
    params["Dense_0"] = layers.linear("dense")
    return params, statistics


def _detector(layers: Layers) -> tuple[Tree, Tree]:
    """Returns the parameters and the batch statistics of ECG-SleepNet's branch "n1"."""
    images, statistics = _convolutions(
        layers, _keras_names("conv2d", 0, 17), _keras_names("batch_normalization", 5, 15)
    )
    gates = [{"kernel": layers.weight(f"{name}/kernel")} for name in _keras_names("dense", 4, 8)]
    images |= _flax_names("Dense", gates)
    parts = {"kernel": "kernel", "recurrent": "recurrent_kernel", "bias": "bias"}
    lstm = {
        f"{way}_{ours}": layers.weight(f"bidirectional/{way}_lstm/lstm_cell/{theirs}")
        for way in ("forward", "backward")
        for ours, theirs in parts.items()
    }
    return {"ResUNetEncoder_0": images, "BiLSTM_0": lstm}, {"ResUNetEncoder_0": statistics}


def ecg_sleepnet(file: File) -> dict[str, Any]:
    """Runs ECG-SleepNet at its released size, with its transforms and its training loss."""
    # Keras computed the loss in evaluation mode. So our training loss must drop no unit, and must
    # normalise with the running statistics, as it does for a frozen encoder.
    fields = {"model.dropout": 0.0, "train.freeze_encoder": True}
    settings = settings_of(load_config("ecg_sleepnet:paper", fields))
    network, layers = network_of(settings), Layers(file)
    x, labels = file["input"][:, None, :, None], file["labels"][:, None]
    valid = np.ones(labels.shape, bool)

    (imitator, imitator_stats), (detector, detector_stats) = _imitator(layers), _detector(layers)
    heads = _flax_names("Dense", map(layers.linear, _keras_names("dense", 15, 3)))
    whole = {
        "params": {"encoder_moments": imitator, "encoder_n1": detector, "heads": heads},
        "batch_stats": {"encoder_moments": imitator_stats, "encoder_n1": detector_stats},
    }
    names = ("dense_1", "dense_2", "skew_output", "dense_3", "kurt_output")
    moment_heads = _flax_names("Dense", map(layers.linear, names))
    branch = {
        "params": {"encoder_moments": imitator, "pretext_moments": moment_heads},
        "batch_stats": {"encoder_moments": imitator_stats},
    }
    _check_fit(whole, network, x, valid)
    _check_fit(branch, network, x, valid, branch="moments")

    @jax.jit
    def outputs(whole: Tree, branch: Tree, x: jax.Array) -> dict[str, Any]:
        batch = Batch(x, valid, {"stage": labels}, {"stage": valid / valid.size})
        phase, params, statistics = settings.train, whole["params"], whole["batch_stats"]
        model = Model(network, phase, phase.objective, None, params, statistics, KEY)
        sizes = settings.model.sizes["fft_size"], settings.model.sizes["hop"]
        return {
            "probabilities": nn.softmax(network.apply(whole, x, valid)["stage"][:, 0]),
            "moments": network.apply(branch, x, valid, branch="moments")["moments"][:, 0],
            # The file's loss excludes the L2 penalty, which both trainers add to it afterwards.
            "loss": LOSSES[phase.loss].function(model, batch, KEY),
            **{name: window_maps(x[0], name, *sizes)[0, ::4, ::4, 0] for name in TRANSFORMS},
        }

    return outputs(whole, branch, x)


def _apply_layer(layer: nn.Module, params: Tree, x: np.ndarray) -> dict[str, Any]:
    _check_fit({"params": params}, layer, x)
    return {"output": jax.jit(layer.apply)({"params": params}, x)}


def ecg_kan(file: File) -> dict[str, Any]:
    """Runs our KAN layer in place of `DenseKAN`, in which one factor scales a whole edge."""
    factor = file["weights/scale_factor"]
    spline = factor * file["weights/spline_kernel"].swapaxes(0, 1)
    params = {"base": factor, "spline": spline, "bias": file["weights/bias"]}
    return _apply_layer(KAN(3, learn_grid=False, use_bias=True), params, file["input"])


def ecg_ltc(file: File) -> dict[str, Any]:
    """Runs our liquid layer with the authors' wiring, in place of `LTCCell`."""
    names = {"leak": "gleak", "rest": "vleak", "capacitance": "cm"}
    names |= {"input_scale": "input_w", "input_shift": "input_b"}
    names |= {"output_scale": "output_w", "output_shift": "output_b"}
    params = {ours: file[f"weights/{theirs}"] for ours, theirs in names.items()}
    parts = {"weight": "w", "steepness": "sigma", "threshold": "mu", "reversal": "erev"}
    for block, place in block_places(motor=4, command=4).items():
        prefix = "weights/sensory_" if block == "sensory" else "weights/"
        params |= {
            f"{block}_{ours}": file[prefix + theirs][place] for ours, theirs in parts.items()
        }
    layer = LTC(16, 4, adjacency=file["adjacency"], sensory_adjacency=file["sensory_adjacency"])
    return _apply_layer(layer, params, file["input"])
