"""Nightjar: a learned filter bank on a log spectrogram, and a light branch on the raw signal."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sleepjax.core.labels import STAGES
from sleepjax.layers import KAN
from sleepjax.layers.basic import conv, dense, largest
from sleepjax.layers.noise import Dropout
from sleepjax.layers.timefrequency import power_spectrogram
from sleepjax.models.network import Network, Outputs, Signals, Task, Vectors, yes_or_no


def _summarise(frames: Array, width: int, layers: int) -> Vectors:
    """Residual layers over three frames at a time, then how much of each feature there is."""
    x = nn.relu(dense(frames, width))
    for _ in range(layers):
        x += nn.relu(conv(nn.LayerNorm()(x), width, (3,)))
    return nn.LayerNorm()(jnp.concatenate([x.mean(axis=1), largest(x, 1)[:, 0]], axis=-1))


class SpectralBranch(nn.Module):
    """Windows of 2 s, a second apart. The filters start narrow at low frequencies."""

    rate_hz: int
    top_hz: int
    filters: int
    width: int
    layers: int

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        bins = min(2 * self.top_hz, self.rate_hz)
        power = power_spectrogram(x.swapaxes(1, 2), self.rate_hz, bins)
        place = np.log1p(np.arange(bins) / 12) / np.log1p((bins - 1) / 12) * (self.filters - 1)
        start = -np.minimum(2 * (place[:, None] - np.arange(self.filters)) ** 2, 20)
        bank = self.param("bank", lambda _: jnp.asarray(start, jnp.float32)).astype(jnp.float32)
        bands = (jnp.log(power @ nn.softmax(bank, axis=0) + 1e-4) + 2) / 2
        return _summarise(
            bands.swapaxes(1, 2).reshape(len(x), bands.shape[2], -1), self.width, self.layers
        )


class RawBranch(nn.Module):
    """The shapes of waves, which a spectrum loses. Magnitudes make it blind to polarity."""

    rate_hz: int
    width: int

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        quarters = x[:, : x.shape[1] // 120 * 120].reshape(len(x), 120, -1)
        waves = conv(quarters[:, :-1], self.width // 2, (4,), padding="VALID", use_bias=False)
        sizes = jnp.log(1 + 4 * jnp.abs(waves))
        return _summarise(sizes.reshape(len(x), 29, -1), self.width, 0)


class Heads(nn.Module):
    kan: bool
    dropout: float

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Outputs:
        x = Dropout(self.dropout)(nn.LayerNorm()(x), train)
        stage = KAN(len(STAGES), use_bias=True)(x) if self.kan else dense(x, len(STAGES))
        return {"stage": stage, "transition": yes_or_no(dense(x, 1))}


def build(
    task: Task,
    top_hz: int,
    filters: int,
    width: int,
    layers: int,
    raw: bool,
    kan: bool,
    dropout: float,
) -> Network:
    encoder: dict[str, nn.Module] = {
        "spectrum": SpectralBranch(task.rate_hz, top_hz, filters, width, layers)
    }
    if raw:
        encoder["raw"] = RawBranch(task.rate_hz, width // 2)
    return Network(encoder, Heads(kan, dropout), baseline="noise")
