"""Makes PyTorch checkpoints like those that the authors' scripts save."""

import argparse
from pathlib import Path

import numpy as np
import pytest


def import_torch():
    return pytest.importorskip("torch", reason="PyTorch comes with the extra `benchmarks`.")


def as_module(state):
    """Returns nested modules whose `state_dict()` has these tensors."""
    torch = import_torch()
    root = torch.nn.Module()
    for name, tensor in state.items():
        *path, leaf = name.split(".")
        module = root
        for step in path:
            if not hasattr(module, step):
                module.add_module(step, torch.nn.Module())
            module = getattr(module, step)
        if leaf.startswith(("running", "num_batches")):
            module.register_buffer(leaf, tensor)
        else:
            module.register_parameter(leaf, torch.nn.Parameter(tensor))
    return root


def tasa(d_model=64, n_layers=4, channels=3):
    """Returns a state dict of seeded weights, with the names and shapes of the authors' TASA."""
    torch = import_torch()
    nn, half = torch.nn, d_model // 2
    torch.manual_seed(0)
    layers = {
        "backbone.embedding.0": nn.Conv1d(channels, half, 15),
        "backbone.embedding.1": nn.BatchNorm1d(half),
        "backbone.embedding.3": nn.Conv1d(half, d_model, 3),
        "backbone.embedding.4": nn.BatchNorm1d(d_model),
        "staging_head.fc.0": nn.Linear(d_model, 64),
        "staging_head.fc.2": nn.Linear(64, 5),
        "transition_head.fc.0": nn.Linear(d_model, 32),
        "transition_head.fc.2": nn.Linear(32, 1),
    }
    for i in range(n_layers):
        for name in ("query", "key", "value", "out_proj"):
            layers[f"backbone.layers.{i}.{name}"] = nn.Linear(d_model, d_model)
        layers[f"backbone.layer_norms.{i}"] = nn.LayerNorm(d_model)
        layers[f"backbone.ffns.{i}.0"] = nn.Linear(d_model, 4 * d_model)
        layers[f"backbone.ffns.{i}.2"] = nn.Linear(4 * d_model, d_model)
    return {f"{at}.{k}": v for at, layer in layers.items() for k, v in layer.state_dict().items()}


def save_as_tasas_script(state, file, n_heads=4, window_size=64, **options):
    """Saves the entries that the authors' training script does, after one optimiser step."""
    torch = import_torch()
    model, log_vars = as_module(state), torch.nn.Parameter(torch.zeros(2))
    optimizer = torch.optim.AdamW([*model.parameters(), log_vars], lr=0)
    sum(each.sum() for each in optimizer.param_groups[0]["params"]).backward()
    optimizer.step()
    arguments = argparse.Namespace(data_dir=Path("data"), n_heads=n_heads, window_size=window_size)
    saved = {
        "epoch": 3,
        "model_state_dict": model.state_dict(),
        "loss_wrapper_state_dict": {"log_vars": log_vars.detach()},
        "optimizer_state_dict": optimizer.state_dict(),
        "kappa": np.float64(0.5),
        "args": vars(arguments),
    }
    torch.save(saved, file, **options)


class Trap:
    """An object whose unpickling creates a file."""

    def __init__(self, file):
        self.file = file

    def __reduce__(self):
        return open, (str(self.file), "w")
