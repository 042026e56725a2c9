"""RobustSleepNet (Guillot and Thorey, 2021), which reads any number of channels in any order.

An epoch's spectrogram is standardised within its window of epochs, so the encoder ends at the
spectrogram, and all that is learned lies in a context of the model's own.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sleepjax.core.errors import SleepjaxError
from sleepjax.layers.basic import dense, torch_init
from sleepjax.layers.noise import Dropout
from sleepjax.layers.sharding import on_each_shard
from sleepjax.models.network import Network, Signals, StageHead, Task, Vectors

RATE_HZ, FRAME_SAMPLES, FRAMES, BINS = 60, 128, 28, 65  # Frames start a second apart.
LIMIT = 20  # In interquartile ranges.
LEAST_POWER = 1e-20
SILENT_LOG_POWER = -12  # No bin of a frame reaches this if its channel is flat or missing there.
CHANNEL_POOLS = 4


class Spectrogram(nn.Module):
    """Log power, flattened from [frames, channels, bins]."""

    def __call__(self, x: Signals, train: bool) -> Vectors:
        at = RATE_HZ * np.arange(FRAMES)[:, None] + np.arange(FRAME_SAMPLES)
        frames = (x.clip(-LIMIT, LIMIT) / LIMIT)[:, at].swapaxes(2, 3)
        window = np.hanning(FRAME_SAMPLES)
        spectra = on_each_shard(jnp.fft.rfft, frames * (window / window.sum()).astype(np.float32))
        power = jnp.maximum(spectra.real**2 + spectra.imag**2, LEAST_POWER)
        return jnp.log10(power).reshape(len(x), -1)


class Pool(nn.Module):
    """Attention over the last axis but one, among the vectors that are `present`."""

    width: int

    @nn.compact
    def __call__(self, x: Float[Array, "*any n features"], present: Array | bool = True) -> Array:
        hidden = jnp.tanh(dense(x, self.width, name="matrix"))
        scores = dense(hidden, 1, use_bias=False, name="vector")[..., 0]
        weights = nn.softmax(jnp.where(present, scores, -1e9))
        return (weights[..., None] * x).sum(-2)


class GRU(nn.Module):
    """PyTorch's, in one direction. It carries its state across the steps that are not `valid`."""

    features: int
    reverse: bool

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch time inputs"], valid: Bool[Array, "batch time"] | None
    ) -> Float[Array, "batch time features"]:
        size, start = self.features, torch_init(self.features)
        steps = dense(x, 3 * size, name="input").swapaxes(0, 1), None if valid is None else valid.T
        kernel = self.param("kernel", start, (size, 3 * size))
        bias = self.param("bias", start, (3 * size,))

        def step(state: Array, inputs: tuple[Array, Array | None]) -> tuple[Array, Array]:
            new, old = (jnp.split(y, 3, axis=-1) for y in (inputs[0], state @ kernel + bias))
            reset, keep = nn.sigmoid(new[0] + old[0]), nn.sigmoid(new[1] + old[1])
            moved = keep * state + (1 - keep) * jnp.tanh(new[2] + reset * old[2])
            state = moved if inputs[1] is None else jnp.where(inputs[1][:, None], moved, state)
            return state, state

        zeros = jnp.zeros((len(x), size), steps[0].dtype)
        return jax.lax.scan(step, zeros, steps, reverse=self.reverse)[1].swapaxes(0, 1)


class BiGRU(nn.Module):
    features: int

    @nn.compact
    def __call__(self, x: Float[Array, "batch time inputs"], valid: Array | None = None) -> Array:
        forward = GRU(self.features, reverse=False, name="forward")(x, valid)
        backward = GRU(self.features, reverse=True, name="backward")(x, valid)
        return jnp.concatenate([forward, backward], axis=-1)


def standardise(x: Float[Array, "batch sequence frames channels bins"], present: Array) -> Array:
    """Each channel and bin within its window, by the frames that are `present`; others are zero."""
    weight = present[..., None].astype(x.dtype)
    count = weight.sum((1, 2), keepdims=True)
    centred = weight * (x - (weight * x).sum((1, 2), keepdims=True) / jnp.maximum(count, 1))
    variance = (centred**2).sum((1, 2), keepdims=True) / jnp.maximum(count - 1, 1)
    return centred * jax.lax.rsqrt(jnp.maximum(variance, 1e-12))


class WindowContext(nn.Module):
    dropout: float

    @nn.compact
    def __call__(self, features: Array, valid: Bool[Array, "batch sequence"], train: bool) -> Array:
        drop = Dropout(self.dropout)
        x = features.reshape(*valid.shape, FRAMES, -1, BINS)
        present = valid[:, :, None, None] & (x.max(-1) > SILENT_LOG_POWER)
        x = dense(standardise(x, present), 32, name="filters")
        if x.shape[-2] > 1 or self.is_initializing():
            pools = [Pool(30, name=f"channels_{i}")(x, present) for i in range(CHANNEL_POOLS)]
            x = jnp.concatenate(pools, axis=-1)
        else:
            x = jnp.tile(x[..., 0, :], CHANNEL_POOLS)  # A pool of one gives it back.
        x = BiGRU(64, name="frames")(x.reshape(valid.size, FRAMES, -1))
        x = Pool(25, name="summary")(dense(drop(x, train), 50, name="reduction"))
        x = x.reshape(*valid.shape, -1)
        for i in range(2):
            x = (dense(x, 100, name=f"skip_{i}") + BiGRU(50, name=f"epochs_{i}")(x, valid)) / 2
            x = drop(x, train)
        return x


def build(task: Task, window: int, dropout: float) -> Network:
    """The network for these fields of `config.model`.

    Args:
        window: The epochs that are standardised and read together.
        dropout: After each recurrent layer.
    """
    if task.rate_hz != RATE_HZ:
        raise SleepjaxError(f"RobustSleepNet needs signal.rate_hz={RATE_HZ}. Set it so.")
    encoder, context = {"spectrogram": Spectrogram()}, WindowContext(dropout)
    return Network(encoder, StageHead(), baseline="noise", context=context, sequence=window)
