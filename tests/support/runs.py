"""Configs that train in seconds."""

import sys
from pathlib import Path

import numpy as np

from sleepjax import load_config
from sleepjax.core.config import flatten
from sleepjax.inference.saved_model import load_models

ROOT = Path(__file__).parents[2]
MODELS = ("kaleep", "tasa", "fftcn", "vit", "ecg_sleepnet", "nightjar")
_TINY = {
    "kaleep": {"model.fine_widths": (4,), "model.coarse_widths": (4,), "model.lstm_layers": 1},
    "tasa": {"model.blocks": 1},
    "fftcn": {"model.map_widths": (4, 4), "model.context_layers": 1, "model.sequence": 4},
    "vit": {"model.blocks": 1},
    "ecg_sleepnet": {
        "model.map_widths": (4,),
        "model.conv_widths": (4, 4),
        "model.pools": (20, 30),
    },
    "nightjar": {
        "model.raw": False,
        "model.context_layers": 1,
        "model.sequence": 8,
        "phases": "train",
    },
}


def quick_fields(name, more=None):
    fields = {"data.simulation.subjects": 4, "data.simulation.hours": 0.5, **_TINY.get(name, {})}
    for key in flatten(load_config(f"{name}:demo").to_dict()):
        for end, value in {
            "passes": 1,
            "steps_per_pass": 3,
            "batch_size": 8,
            "warmup_steps": 0,
        }.items():
            if key.endswith(f".{end}"):
                fields[key] = value
    return fields | {"train.learning_rate": 3e-3} | (more or {})


def quick(name, more=None):
    return load_config(f"{name}:demo", quick_fields(name, more))


def quick_flags(name, more=None):
    return [
        f"--config={name}:demo",
        *(f"--config.{k}={v}" for k, v in quick_fields(name, more).items()),
    ]


def quick_command(name, more=None):
    return [sys.executable, "-m", "sleepjax.main", *quick_flags(name, more)]


def on_folder(folder):
    return {"data.name": "folder", "data.source": str(folder)}


def weights(folder):
    """A saved model's variables as one vector."""
    flat = flatten(load_models(folder)[0].variables)
    return np.concatenate([flat[name].ravel() for name in sorted(flat)])
