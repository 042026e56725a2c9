"""A network's outputs for whole recordings. Validation, testing and scoring all come here."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from sleepjax.core.heads import is_regression
from sleepjax.datasets.dataset import Dataset
from sleepjax.models.network import Network
from sleepjax.models.variables import Variables
from sleepjax.runtime.devices import Devices, full_precision
from sleepjax.runtime.mesh import DeviceMesh

Reader = Callable[[np.ndarray], np.ndarray]  # From epochs' numbers to their signals.
Outputs = dict[str, np.ndarray]  # By head, as [epochs, classes].
CHUNK = 32  # Epochs or windows that one device holds at a time.
OVERLAP = 4  # About this many windows see each epoch.


def window_starts(epochs: int, sequence: int, overlap: int) -> np.ndarray:
    last = max(epochs - sequence, 0)
    return np.unique([*range(0, last, max(sequence // overlap, 1)), last])


def prediction_programs(network: Network, devices: DeviceMesh, branch: str = "") -> tuple[Any, Any]:
    """Jitted: from (variables, epochs) to features, and from (variables, windows) to outputs."""

    def encode(variables: Variables, epochs: jax.Array) -> Any:
        with full_precision():
            return network.apply(variables, epochs, branch=branch, method="encode")

    def classify(variables: Variables, windows: tuple[jax.Array, jax.Array]) -> Any:
        with full_precision():
            outputs: Any = network.apply(variables, *windows, branch=branch, method="classify")
        return {
            head: values if is_regression(head) else jax.nn.softmax(values)
            for head, values in outputs.items()
        }

    shardings = devices.replicated, devices.split
    return devices.jit(encode, *shardings), devices.jit(classify, *shardings)


def newest_program(network: Network, devices: DeviceMesh) -> Any:
    """Jitted: from (variables, one window, its mask) to the probabilities of its last epoch."""

    def newest(variables: Variables, window: jax.Array, valid: jax.Array) -> Any:
        with full_precision():
            outputs: Any = network.apply(variables, window[None], valid[None])
        return {head: jax.nn.softmax(logits[:, -1]) for head, logits in outputs.items()}

    return devices.jit(newest, *[devices.replicated] * 3)


class Predictor:
    """Encodes each epoch once, then averages the probabilities of overlapping windows."""

    def __init__(
        self, network: Network, devices: Devices, branch: str = "", overlap: int = OVERLAP
    ) -> None:
        self._devices, self._sequence = devices, 1 if branch else network.sequence
        self._chunk, self._overlap = CHUNK * devices.shards, overlap
        self._encode, self._classify = prediction_programs(network, devices, branch)

    def features(self, variables: Variables, read: Reader, usable: np.ndarray) -> np.ndarray:
        """The encoder's [epochs, features], zero where not usable."""
        # Even a recording without a usable epoch needs one call, to learn the width.
        wanted = np.flatnonzero(usable) if usable.any() else np.zeros(1, int)
        features = np.zeros(0)
        for epochs, found in self._chunks(functools.partial(self._encode, variables), read, wanted):
            if not features.size:
                features = np.zeros((len(usable), found.shape[-1]), np.float32)
            features[epochs] = found
        features[~usable] = 0
        return features

    def recording(
        self, variables: Variables, read: Reader, usable: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Each head's [epochs, classes], NaN where not usable. At least one epoch must be."""
        valid = np.pad(usable, (0, self._sequence))  # The last window may reach past the end.
        features = self.features(variables, read, valid)
        starts = window_starts(len(usable), self._sequence, self._overlap)
        windows = starts[:, None] + np.arange(self._sequence)
        windows = windows[valid[windows].any(axis=1)]

        def load(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return features[windows[numbers]], valid[windows[numbers]]

        sums: dict[str, np.ndarray] = {}
        classify = functools.partial(self._classify, variables)
        for numbers, outputs in self._chunks(classify, load, np.arange(len(windows))):
            for head, values in outputs.items():
                if head not in sums:
                    sums[head] = np.zeros((len(valid), values.shape[-1]), np.float32)
                np.add.at(sums[head], windows[numbers], values)
        counts = np.bincount(windows.ravel(), minlength=len(valid))
        views = np.where(valid, counts, np.nan).astype(np.float32)[:, None]
        return {head: (total / views)[: len(usable)] for head, total in sums.items()}

    def dataset(
        self, variables: Variables, dataset: Dataset, wanted: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The outputs for the wanted epochs, in order. They must be usable."""
        parts = []
        for recording in np.unique(dataset.recording_of[wanted]):
            span = dataset.span(recording)
            needed = wanted[span] if self._sequence == 1 else dataset.usable[span]
            outputs = self.recording(variables, dataset.reader(span), needed)
            parts.append({head: values[wanted[span]] for head, values in outputs.items()})
        return jax.tree.map(lambda *values: np.concatenate(values), *parts)

    def _chunks(
        self, compute: Callable[[Any], Any], load: Callable[[np.ndarray], Any], items: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Every item exactly once. The last chunk is filled up, and the filling dropped."""

        def finish(some: np.ndarray, result: Any) -> tuple[np.ndarray, Any]:
            return some, jax.tree.map(lambda x: np.asarray(x)[: len(some)], result)

        running = None
        for first in range(0, len(items), self._chunk):
            some = items[first : first + self._chunk]
            mine = np.resize(some, self._chunk)[self._devices.share(self._chunk)]
            started = some, compute(self._devices.shard(load(mine)))
            if running:
                yield finish(*running)
            running = started
        if running:
            yield finish(*running)
