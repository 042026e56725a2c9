"""Converts the weights of the authors' KAleep-Net (zobi-logs/kaleep-net, version 2).

Their `main.py` saves a bare state dict for each fold, as `kaleep_fold1.pth` and so on.
"""

from collections.abc import Mapping
from typing import Any

from sleepjax.core.labels import STAGES
from sleepjax.core.settings import ModelSettings
from sleepjax.inference.published.tensors import Tensors
from sleepjax.models.variables import Tree, Variables

TITLE = "KAleep-Net"
FIRST_LAYER = "fsf_conv1.weight"
ONLY_FOR_TRAINING = ()
HIDDEN_FIELDS: dict[str, tuple[str, ...]] = {}
_BRANCHES = {"fsf": "fine_widths", "csf": "coarse_widths"}
_ATTENTION = {"query": "q_proj", "key": "k_proj", "value": "v_proj", "output": "out_proj"}
_BASES = 16


def model_fields(
    tensors: Tensors, saved: Mapping[str, Any], model: ModelSettings
) -> dict[str, Any]:
    """Returns the values that the fields of `config.model` must have for a checkpoint."""
    fields: dict[str, Any] = {"basis": "tanh", "residual": True, "pools": (2, 2)}
    fields |= {"without": "nothing", "context": "none"}
    for branch, field in _BRANCHES.items():
        units = range(1, 1 + tensors.count(branch + "_conv{}.weight", start=1))
        fields[field] = tuple(tensors.shape(f"{branch}_conv{unit}.weight")[0] for unit in units)
    fields["kernels"] = tuple(tensors.shape(f"{branch}_conv1.weight")[-1] for branch in _BRANCHES)
    fields["lstm_width"] = tensors.shape("bilstm.weight_hh_l0")[-1]
    fields["lstm_layers"] = tensors.count("bilstm.weight_hh_l{}")
    return fields


def convert(tensors: Tensors, model: ModelSettings) -> Variables:
    """Returns the Flax variables of KAleep-Net, given the tensors of the authors' network."""
    sizes, channels = model.sizes, tensors.shape(FIRST_LAYER)[1]
    encoder, number, features = {}, 0, 0
    for (branch, field), kernel in zip(_BRANCHES.items(), sizes["kernels"], strict=True):
        inputs = channels
        for unit, width in enumerate(sizes[field], 1):
            encoder[f"Conv_{number}"] = tensors.conv(f"{branch}_conv{unit}", width, inputs, kernel)
            if sizes["basis"] == "tanh":
                encoder[f"TanhKAN_{number}"] = _kan(tensors, f"{branch}_kan{unit}", width)
            inputs, number = width, number + 1
        features += inputs
    for layer in range(sizes["lstm_layers"]):
        encoder[f"BiLSTM_{layer}"] = tensors.lstm("bilstm", features, sizes["lstm_width"], layer)
        features = 2 * sizes["lstm_width"]
    for ours, theirs in _ATTENTION.items():
        encoder[ours] = tensors.dense(f"flash.{theirs}", features, features)
    heads = {"Dense_0": tensors.dense("fc", len(STAGES), features)}
    return {"params": {"encoder_raw": encoder, "heads": heads}, "batch_stats": {}}


def _kan(tensors: Tensors, prefix: str, width: int) -> Tree:
    """Converts a tanh KAN layer. The authors put the input axis first, and we the basis axis."""
    return {
        "slope": tensors.take(f"{prefix}.h", width, _BASES).T,
        "offset": tensors.take(f"{prefix}.b", width, _BASES).T,
        "mix": tensors.take(f"{prefix}.w", width, _BASES, width).swapaxes(0, 1),
    }
