"""Copies our weights into a baseline, and checks that the two are one network."""

from typing import Any

import jax
import numpy as np
import torch
from torch import nn

from benchmarks import baselines, peers
from benchmarks.cases import Case
from benchmarks.peers import Pairs, in_order, linear, of_type
from sleepjax.config.fields import settings_of
from sleepjax.models import network_of
from sleepjax.models.variables import abstract_variables
from sleepjax.runtime.devices import full_precision


def _attention(module: nn.Module, params: dict[str, Any]) -> Pairs:
    for name in ("query", "key", "value", "output"):
        yield from linear(getattr(module, name), params[name])


def _dense(root: nn.Module, params: dict[str, Any]) -> Pairs:
    for i, layer in enumerate(of_type(root, nn.Linear)):
        yield from linear(layer, params[f"Dense_{i}"])


def _kaleep(model: Any, params: dict[str, Any], stats: dict[str, Any]) -> Pairs:
    encoder = params["encoder_raw"]
    yield from (
        *in_order(model, encoder, {}, "Conv"),
        *_attention(model, encoder),
        *_dense(model.head, params["heads"]),
    )
    for i, kan in enumerate(of_type(model, baselines.ResidualKAN)):
        ours = encoder[f"TanhKAN_{i}"]
        yield from (
            (kan.slope, ours["slope"].T),
            (kan.offset, ours["offset"].T),
            (kan.mix.weight, ours["mix"].T),
        )
    for i, kan in enumerate(of_type(model, baselines.SplineKAN)):
        ours = encoder[f"KAN_{i}"]
        yield from ((kan.centre, ours["centre"]), (kan.log_width, ours["log_width"]))
        yield kan.base.weight, ours["base"].T
        yield kan.mix.weight, np.moveaxis(ours["spline"], -1, 0)
    for name, tensor in model.lstm.named_parameters():
        ours = encoder[f"BiLSTM_{name.partition('_l')[2][0]}"]
        way = "backward" if name.endswith("reverse") else "forward"
        part = {"weight_ih": "kernel", "weight_hh": "recurrent", "bias_ih": "bias"}.get(
            name.partition("_l")[0]
        )
        yield tensor, ours[f"{way}_{part}"].T if part else np.zeros(tensor.shape)


def _tasa(model: Any, params: dict[str, Any], stats: dict[str, Any]) -> Pairs:
    yield from in_order(model.embed, params["encoder_raw"], stats["encoder_raw"], "Conv")
    yield from _dense(nn.Sequential(model.stage, model.transition), params["heads"])
    for i, block in enumerate(model.blocks):
        ours = params["encoder_raw"][f"Block_{i}"]
        yield from (*_attention(block, ours), *_dense(block.feed, ours))
        yield from (
            (block.norm.weight, ours["LayerNorm_0"]["scale"]),
            (block.norm.bias, ours["LayerNorm_0"]["bias"]),
        )


def _fftcn(model: Any, params: dict[str, Any], stats: dict[str, Any]) -> Pairs:
    for branch in ("raw", "wavelet"):
        yield from in_order(
            getattr(model, branch), params[f"encoder_{branch}"], stats[f"encoder_{branch}"], "Conv"
        )
    yield from (
        *linear(model.tcn[0].skip, params["context"]["Dense_0"]),
        *_dense(model.head, params["heads"]),
    )
    for i, conv in enumerate(
        conv for block in model.tcn for conv in of_type(block.main, nn.Conv1d)
    ):
        ours, weight = params["context"][f"_NormedConv_{i}"], conv.parametrizations.weight
        yield from ((weight.original0, ours["gain"]), (conv.bias, ours["bias"]))
        yield weight.original1, ours["direction"].reshape(3, -1, 128).T


def largest_difference(case: Case, side: str = "torch") -> float:
    """Between the two networks' logits under random weights, relative to the logits' spread."""
    rng, signals, config = np.random.default_rng(0), case.signals(2), case.config()
    network = network_of(settings_of(config))

    def draw(path: Any, leaf: Any) -> np.ndarray:
        if path[-1].key in ("var", "scale", "gain"):
            return rng.uniform(0.7, 1.3, leaf.shape).astype(np.float32)
        spread = np.prod(leaf.shape[:-1]) ** -0.5 if leaf.ndim > 1 else 0.1
        return rng.normal(0, spread, leaf.shape).astype(np.float32)

    variables = jax.tree.map_with_path(draw, abstract_variables(network, signals.shape[2:])[0])
    model = baselines.build(case.name, side).eval()
    copy = {
        "kaleep": _kaleep,
        "tasa": _tasa,
        "fftcn": _fftcn,
        "attnsleep": peers.attnsleep,
        "usleep": peers.usleep,
    }[case.name]
    with torch.no_grad():
        for tensor, values in copy(model, variables["params"], variables["batch_stats"]):
            tensor.copy_(torch.tensor(values.copy()).reshape(tensor.shape))
        theirs = model(torch.tensor(signals).transpose(2, 3))
    with full_precision():
        ours = jax.jit(network.apply)(variables, signals, np.ones(signals.shape[:2], bool))
    return max(float(np.abs(ours[h] - theirs[h].numpy()).max() / theirs[h].std()) for h in theirs)
