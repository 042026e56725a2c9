"""Random data augmentation, computed on the device as part of the training step.

All epochs of a sequence get the same shift, gain and tilt, as if one recorder had caused them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.registry import Registry, names_in
from sleepjax.core.settings import Augmentation, Phase
from sleepjax.layers.device.sharding import on_each_shard
from sleepjax.layers.noise import next_seed, seed_of, uniform

Sequences = Float[Array, "batch sequence samples channels"]
_STREAM = 2**31  # Folded into the step's key, so that these draws differ from those of dropout.


def _draw(key: Array, shape: tuple[int, ...], number: int = 0) -> Array:
    """Returns uniform random numbers. Each `number` gives other ones for the same key."""
    seed, first = jax.random.key_data(key)
    return uniform(next_seed(seed, first + number), shape)


def _draw_by_channel(key: Array, x: Sequences) -> Array:
    return _draw(key, (x.shape[0], 1, 1, x.shape[3]))


def _gains(key: Array, x: Sequences, deviation_db: Array | float) -> Array:
    normal = jax.scipy.special.ndtri(0.001 + 0.998 * _draw_by_channel(key, x))
    return 10 ** (deviation_db * normal / 20)


def _filtered(x: Sequences, gains: Array) -> Sequences:
    return jnp.fft.irfft(jnp.fft.rfft(x, axis=2) * gains, x.shape[2], axis=2)


def random_shift(x: Sequences, key: Array, *, shift_s: float = 5.0) -> Sequences:
    """Shifts each sequence in time, and wraps its ends around."""
    batch, sequence, samples, channels = x.shape
    reach = round(shift_s * (samples / EPOCH_S))
    joined = jnp.pad(x.reshape(batch, -1, channels), [(0, 0), (reach, reach), (0, 0)], "wrap")
    starts = (_draw(key, (batch,)) * (2 * reach + 1)).astype(int)
    cut = jax.vmap(lambda row, at: jax.lax.dynamic_slice_in_dim(row, at, sequence * samples))
    return cut(joined, starts).reshape(x.shape)


def random_tilt(x: Sequences, key: Array, *, tilt_db: float = 3.0) -> Sequences:
    """Tilts the spectrum around 4 Hz, which is near the middle of the EEG's power spectrum."""
    rate_hz = x.shape[2] / EPOCH_S
    decades = np.log10(np.maximum(np.fft.rfftfreq(x.shape[2], 1 / rate_hz), 0.3) / 4)
    return on_each_shard(_filtered, x, _gains(key, x, tilt_db * jnp.asarray(decades)[:, None]))


def random_noise(x: Sequences, key: Array, *, noise: float = 0.3) -> Sequences:
    """Adds white noise, whose amplitude is at most `noise` times that of the signal."""
    # Every hundredth sample is enough to estimate the amplitude.
    size = jnp.abs(x[:, :, ::100]).mean((1, 2), keepdims=True)
    level = noise * _draw_by_channel(key, x) ** 2 * size
    return x + level * 12**0.5 * (_draw(key, x.shape, 1) - 0.5)


def random_gain(x: Sequences, key: Array, *, gain_db: float = 3.0) -> Sequences:
    """Multiplies each channel by a gain with a log-normal distribution."""
    return x * _gains(key, x, gain_db)


def random_sign(x: Sequences, key: Array, *, sign: float = 0.5) -> Sequences:
    """Flips the polarity of each channel with the probability `sign`."""
    return x * jnp.where(_draw_by_channel(key, x) < sign, -1, 1)


def random_mask(x: Sequences, key: Array, *, mask_s: float = 8.0) -> Sequences:
    """Sets one stretch of each epoch to zero."""
    samples, each_epoch = x.shape[2], (*x.shape[:2], 1, 1)
    half = _draw(key, each_epoch) * mask_s * (samples / EPOCH_S) / 2
    centre = _draw(key, each_epoch, 1) * samples
    return x * (jnp.abs(jnp.arange(samples)[:, None] - centre) >= half)


def random_channels(x: Sequences, key: Array, *, channel_dropout: float = 0.1) -> Sequences:
    """Sets channels to zero, but always keeps one."""
    draws = _draw_by_channel(key, x)
    return x * ((draws >= channel_dropout) | (draws == draws.max(-1, keepdims=True)))


# For each field of `train.augment` in order: its function, and how often that function draws.
_BY_FIELD: dict[str, tuple[Callable[..., Sequences], int]] = {
    "shift_s": (random_shift, 1),
    "tilt_db": (random_tilt, 1),
    "noise": (random_noise, 2),
    "gain_db": (random_gain, 1),
    "sign": (random_sign, 1),
    "mask_s": (random_mask, 2),
    "channel_dropout": (random_channels, 1),
}
AUGMENTATIONS = Registry(
    "augmentation", {f.__name__: f for f, _ in _BY_FIELD.values()}, reserved=("none",)
)


def register_augmentation(name: str, augmentation: Callable[..., Sequences]) -> None:
    """Registers an augmentation, so that the `augmentations` field of any phase can name it.

    It runs on the device, inside the training step. Validation and testing never use it.

    Args:
        name: The name to use in a config. It must differ from those of the built-in augmentations.
        augmentation: A JAX function of (signals, key) that returns signals of the same shape,
            [batch, sequence, samples, channels]. Its keyword-only parameters become the config
            fields `augmentation_options.NAME`.

    Returns:
        None.

    Example:
        >>> def jitter(signals, key, *, size=0.1):
        ...     return signals + size * jax.random.normal(key, signals.shape)
        >>> sleepjax.register_augmentation("jitter", jitter)
    """
    AUGMENTATIONS.add(name, augmentation)


def augment(x: Sequences, key: Array, amounts: Augmentation) -> Sequences:
    """Applies the built-in augmentations whose amounts are not zero."""
    draws = 0
    for field, (function, count) in _BY_FIELD.items():
        if amount := getattr(amounts, field):
            own_key = jax.random.wrap_key_data(jnp.stack([seed_of(key), np.uint32(draws)]))
            x, draws = function(x, own_key, **{field: amount}), draws + count
    return x


def augment_for(phase: Phase, x: Sequences, key: Array) -> Sequences:
    """Applies the augmentations of a phase: those under `augment`, and then the named ones."""
    x, shape = augment(x, key, phase.augment), x.shape
    names = [name for name in names_in(phase.augmentations) if name != "none"]
    for number, name in enumerate(names):
        x = AUGMENTATIONS.bind(name, phase)(x, jax.random.fold_in(key, np.uint32(_STREAM + number)))
        if getattr(x, "shape", None) != shape:
            raise SleepjaxError(
                f'The augmentation "{name}" must return signals of the shape {shape}, which it '
                f"receives. It returns {getattr(x, 'shape', 'no array')}."
            )
    return x
