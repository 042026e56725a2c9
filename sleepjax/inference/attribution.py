"""Why a model gave an epoch its class: integrated gradients, attention, and a KAN's curves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from sleepjax.inference.ensemble import Ensemble
from sleepjax.layers import KAN, TanhKAN
from sleepjax.runtime.devices import full_precision
from sleepjax.signal.preprocess import Epochs

BANDS_HZ = {
    "slow": 0.5,
    "delta": 4,
    "theta": 8,
    "alpha": 12,
    "sigma": 16,
    "beta": 30,
    "gamma": np.inf,
}
_POINTS_AT_ONCE = 16
_MOST_POINTS = 4096
_GOOD_RESIDUAL = 0.005


@dataclasses.dataclass(frozen=True)
class Attribution:
    """`values` has the shape of the epoch, and should sum to `difference`."""

    values: np.ndarray
    by_band: dict[str, float]
    difference: float
    points: int

    @property
    def residual(self) -> float:
        return abs(float(self.values.sum()) - self.difference) / max(abs(self.difference), 1e-12)


def baseline_for(epoch: np.ndarray, kind: str) -> np.ndarray:
    """Zeros, or white noise with each channel's mean and deviation: as loud, but featureless."""
    if kind == "zero":
        return np.zeros_like(epoch)
    noise = np.random.default_rng(0).standard_normal(epoch.shape, np.float32)
    return epoch.mean(0) + epoch.std(0) * noise


def integrate(
    logits: Callable[[jax.Array], tuple[Any, Any]],
    epoch: np.ndarray,
    baseline: np.ndarray,
    rate_hz: float,
) -> Attribution:
    """Integrated gradients by the midpoint rule, refining where the path is least well resolved.

    `logits` maps a batch of epochs to each one's logit and its gradient.
    """
    change = epoch - baseline

    def at(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.resize(places, -(-len(places) // _POINTS_AT_ONCE) * _POINTS_AT_ONCE)
        batches = padded.astype(np.float32).reshape(-1, _POINTS_AT_ONCE, 1, 1)
        parts = [jax.device_get(logits(baseline + batch * change)) for batch in batches]
        values, gradients = (
            np.concatenate(part)[: len(places)] for part in zip(*parts, strict=True)
        )
        return values, gradients

    # A stretch of the path is (start, length, logit at start, middle and end, gradient at middle).
    values, gradients = at(np.arange(63) / 62)
    stretches = [
        (i / 31, 1 / 31, *values[2 * i : 2 * i + 3], gradients[2 * i + 1]) for i in range(31)
    ]
    difference, points = float(values[-1] - values[0]), 63
    while True:
        errors = np.array(
            [
                length * np.vdot(g, change) - (end - start)
                for _, length, start, _, end, g in stretches
            ]
        )
        settled = np.abs(errors).sum() <= 4 * _GOOD_RESIDUAL * abs(difference)
        if points >= _MOST_POINTS or (
            settled and abs(errors.sum()) <= _GOOD_RESIDUAL * abs(difference)
        ):
            break
        worst = sorted(np.argsort(-np.abs(errors))[: _POINTS_AT_ONCE // 2], reverse=True)
        split = [stretches.pop(i) for i in worst]
        halves = [
            (a + k * n / 2, n / 2, *ends[k : k + 2]) for a, n, *ends, _ in split for k in (0, 1)
        ]
        values, gradients = at(np.array([a + n / 2 for a, n, *_ in halves]))
        stretches += [
            (a, n, low, v, high, g)
            for (a, n, low, high), v, g in zip(halves, values, gradients, strict=True)
        ]
        points += len(halves)
    mean_gradient = np.sum([length * g for _, length, *_, g in stretches], axis=0)
    return Attribution(
        mean_gradient * change, _by_band(mean_gradient, change, rate_hz), difference, points
    )


def _by_band(gradient: np.ndarray, change: np.ndarray, rate_hz: float) -> dict[str, float]:
    """The same sum split by frequency: the change is the sum of its bands."""
    spectrum, hertz = np.fft.rfft(change, axis=0), np.fft.rfftfreq(len(change), 1 / rate_hz)
    band_of = np.searchsorted(list(BANDS_HZ.values()), hertz, "right")
    parts = (
        np.fft.irfft(spectrum * (band_of == i)[:, None], len(change), axis=0)
        for i in range(len(BANDS_HZ))
    )
    return {
        name: float(np.vdot(gradient, part)) for name, part in zip(BANDS_HZ, parts, strict=True)
    }


def attribute(
    ensemble: Ensemble, epochs: Epochs, index: int, head: str, target: int
) -> Attribution:
    """For the models' mean logit. A context sees the epoch among its true neighbours."""
    network, epoch = ensemble.network, epochs.signals[index]
    first = max(0, min(index - network.sequence // 2, len(epochs.flags) - network.sequence))
    window, valid = (x[first : first + network.sequence] for x in (epochs.signals, epochs.usable))
    models = [model.variables for model in ensemble.models]
    encode = jax.jit(lambda variables, x: network.apply(variables, x, method="encode"))
    with full_precision():
        neighbours = [encode(variables, window) for variables in models]

    @jax.jit
    def one_model(
        variables: Any, around: jax.Array, batch: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        def logit(batch: jax.Array) -> jax.Array:
            features = (
                jnp.repeat(around[None], len(batch), 0)
                .at[:, index - first]
                .set(encode(variables, batch))
            )
            outputs: Any = network.apply(
                variables, features, jnp.tile(valid, (len(batch), 1)), method="classify"
            )
            return outputs[head][:, index - first, target]

        values, pull = jax.vjp(logit, batch)
        return values, pull(jnp.ones_like(values))[0]

    def logits(batch: jax.Array) -> tuple[Any, Any]:
        with full_precision():
            each = [
                one_model(v, around, batch) for v, around in zip(models, neighbours, strict=True)
            ]
        return jax.tree.map(lambda *terms: np.mean(terms, axis=0), *each)

    return integrate(
        logits, epoch, baseline_for(epoch, network.baseline), ensemble.card.signal.rate_hz
    )


def attention_map(ensemble: Ensemble, epoch: np.ndarray) -> np.ndarray | None:
    """If the encoder sows "attention": the class token's, in the last block, for each sample."""
    maps = []
    for model in ensemble.models:
        _, sown = ensemble.network.apply(
            model.variables, epoch[None], method="encode", mutable="intermediates"
        )
        found = [
            v[0] for path, v in traverse_util.flatten_dict(sown).items() if path[-1] == "attention"
        ]
        if not found:
            return None
        maps.append(np.asarray(found[-1])[0, :, 0, 1:].mean(axis=0))
    spread = np.repeat(np.mean(maps, axis=0), len(epoch) // len(maps[0]))
    return np.pad(spread, (0, len(epoch) - len(spread)))


def kan_curves(variables: dict[str, Any], x: np.ndarray, edges: int = 6) -> dict[str, np.ndarray]:
    """For each KAN layer, its most curved edges as [edges, len(x)]."""
    flat, curves = traverse_util.flatten_dict(variables["params"]), {}
    for path in sorted(path[:-1] for path in flat if path[-1] in ("spline", "mix")):
        params = {
            key[-1]: value for key, value in flat.items() if key[:-1] == path and key[-1] != "bias"
        }
        weights = params["spline"] if "spline" in params else params["mix"]
        bases, inputs, outputs = weights.shape
        layer = (
            KAN(outputs, bases - 3, "centre" in params)
            if "spline" in params
            else TanhKAN(outputs, bases)
        )
        strongest = np.unravel_index(np.argsort(-weights.std(0).ravel())[:edges], (inputs, outputs))
        # One input moves while the others rest at zero; each curve is drawn relative to that rest.
        probes = np.eye(inputs, dtype=np.float32)[strongest[0]][:, None] * np.append(x, 0)[:, None]
        y = np.asarray(jax.jit(layer.apply)({"params": params}, probes))[
            np.arange(len(probes)), :, strongest[1]
        ]
        curves["/".join(path)] = y[:, :-1] - y[:, -1:]
    return curves
