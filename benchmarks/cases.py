"""What is timed: each model's config, batch and data."""

from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from sleepjax import load_config
from sleepjax.config.fields import settings_of

# Their `model.window` is the sequence. Asking the network would load JAX into PyTorch's process.
_WITH_OWN_CONTEXT = ("robustsleepnet", "seqsleepnet", "tinysleepnet", "usleep")


class Case(NamedTuple):
    name: str
    fields: dict[str, object]
    batch: int
    baselines: tuple[str, ...] = ()

    def config(self) -> ConfigDict:
        return load_config(self.name, self.fields)

    def signals(self, batch: int | None = None) -> np.ndarray:
        """Seeded noise, as [batch, sequence, samples, channels]."""
        settings = settings_of(self.config())
        model, inputs = settings.model, len(settings.data.channels.split(","))
        own = model.sizes["window"] if model.name in _WITH_OWN_CONTEXT else 1
        sequence = own if model.context == "none" else model.sequence
        return np.random.default_rng(0).standard_normal(
            (batch or self.batch, sequence, *settings.signal.shape(inputs)), np.float32
        )


_RELEASED_FFTCN = {
    "model.raw_kernel": 8,
    "model.map_columns": 60,
    "model.map_widths": (32, 48, 64, 72),
}
CASES = {
    "kaleep": Case("kaleep", {}, 16, ("torch", "torch_splines")),
    "kaleep_tanh": Case("kaleep", {"model.basis": "tanh"}, 16, ("torch",)),
    "tasa": Case("tasa", {}, 16, ("torch", "torch_banded")),
    "fftcn": Case("fftcn", _RELEASED_FFTCN, 4, ("torch", "torch_precomputed")),
    "vit": Case("vit", {}, 16),
    "ecg_sleepnet": Case("ecg_sleepnet", {}, 2),
    "nightjar": Case("nightjar", {}, 16),
    "attnsleep": Case("attnsleep", {}, 32, ("torch",)),
    "usleep": Case("usleep", {}, 2, ("torch",)),
}
# The baselines that `torch.compile` has made faster.
COMPILED = {("tasa", "torch_banded"), ("kaleep", "torch_splines")}
