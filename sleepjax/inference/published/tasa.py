"""Converts the weights of the authors' TASA (cgarduno1garduno/TASA, commit f3fa67b).

Their `scripts/train.py` saves `best_model.pt`, a dictionary with the state dicts of the model, the
loss and the optimiser, the validation κ, and the script's arguments.
"""

from collections.abc import Mapping
from typing import Any

from sleepjax.core.labels import STAGES
from sleepjax.core.settings import ModelSettings
from sleepjax.inference.published.tensors import Tensors
from sleepjax.models.tasa import RELEASED_HEAD_WIDTH
from sleepjax.models.variables import Tree, Variables

TITLE = "TASA"
FIRST_LAYER = "backbone.embedding.0.weight"
ONLY_FOR_TRAINING = ("log_vars", "loss_wrapper.log_vars")
HIDDEN_FIELDS = {"heads": ("n_heads", "num_heads"), "window": ("window_size",)}
_ATTENTION = {"query": "query", "key": "key", "value": "value", "output": "out_proj"}


def model_fields(
    tensors: Tensors, saved: Mapping[str, Any], model: ModelSettings
) -> dict[str, Any]:
    """Returns the values that the fields of `config.model` must have for a checkpoint."""
    fields: dict[str, Any] = {"strides": (2, 2), "context": "none"}
    fields["width"] = tensors.shape("backbone.embedding.3.weight")[0]
    fields["blocks"] = tensors.count("backbone.layers.{}.query.weight")
    fields["hidden_width"] = tensors.shape("backbone.ffns.0.0.weight")[0]
    if fields["width"] != RELEASED_HEAD_WIDTH:
        fields["fixed_heads"] = tensors.shape("staging_head.fc.0.weight")[0] != fields["width"]
    return fields


def convert(tensors: Tensors, model: ModelSettings) -> Variables:
    """Returns the Flax variables of TASA, given the tensors of the authors' network."""
    sizes, channels = model.sizes, tensors.shape(FIRST_LAYER)[1]
    width = sizes["width"]
    encoder, stats = tensors.normed_convs(
        [
            ("backbone.embedding.0", "backbone.embedding.1", (width // 2, channels, 15)),
            ("backbone.embedding.3", "backbone.embedding.4", (width, width // 2, 3)),
        ]
    )
    for block in range(sizes["blocks"]):
        encoder[f"Block_{block}"] = _block(tensors, block, width, sizes["hidden_width"])
    head_width = RELEASED_HEAD_WIDTH if sizes.get("fixed_heads") else width
    heads = {
        "Dense_0": tensors.dense("staging_head.fc.0", head_width, width),
        "Dense_1": tensors.dense("staging_head.fc.2", len(STAGES), head_width),
        "Dense_2": tensors.dense("transition_head.fc.0", head_width // 2, width),
        "Dense_3": tensors.dense("transition_head.fc.2", 1, head_width // 2),
    }
    params = {"encoder_raw": encoder, "heads": heads}
    return {"params": params, "batch_stats": {"encoder_raw": stats}}


def _block(tensors: Tensors, number: int, width: int, hidden_width: int) -> Tree:
    """Converts one transformer block."""
    attention = {
        ours: tensors.dense(f"backbone.layers.{number}.{theirs}", width, width)
        for ours, theirs in _ATTENTION.items()
    }
    return attention | {
        "LayerNorm_0": tensors.norm(f"backbone.layer_norms.{number}", width),
        "Dense_0": tensors.dense(f"backbone.ffns.{number}.0", hidden_width, width),
        "Dense_1": tensors.dense(f"backbone.ffns.{number}.2", width, hidden_width),
    }
