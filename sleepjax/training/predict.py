"""A network's outputs for whole recordings. Validation, testing and scoring all come here."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from sleepjax.datasets.dataset import Dataset
from sleepjax.models.network import Network
from sleepjax.training.devices import Devices

CHUNK = 32  # Epochs or windows that one device holds at a time.
OVERLAP = 4  # About this many windows see each epoch.


def window_starts(epochs: int, sequence: int) -> np.ndarray:
    last = max(epochs - sequence, 0)
    return np.unique([*range(0, last, max(sequence // OVERLAP, 1)), last])


class Predictor:
    """Encodes each epoch once, then averages the probabilities of overlapping windows."""

    def __init__(self, network: Network, devices: Devices, branch: str = "") -> None:
        self._devices, self._sequence = devices, 1 if branch else network.sequence
        self._chunk = CHUNK * devices.count
        whole, split = devices.replicated, devices.split

        def encode(variables: Any, epochs: jax.Array) -> Any:
            return network.apply(variables, epochs, branch=branch, method="encode")

        def decide(variables: Any, windows: tuple[jax.Array, jax.Array]) -> dict[str, jax.Array]:
            outputs: Any = network.apply(variables, *windows, branch=branch, method="decide")
            return {
                head: x if head == "moments" else jax.nn.softmax(x) for head, x in outputs.items()
            }

        sharded = functools.partial(jax.jit, in_shardings=(whole, split), out_shardings=whole)
        self._encode, self._decide = sharded(encode), sharded(decide)

    def recording(
        self, variables: Any, read: Callable[[np.ndarray], np.ndarray], usable: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Each head's [epochs, classes], NaN where not usable. At least one epoch must be."""
        wanted = np.flatnonzero(usable)
        encoded = self._chunks(functools.partial(self._encode, variables), read, wanted)
        features = None
        for epochs, vectors in encoded:
            if features is None:
                features = np.zeros((len(usable) + self._sequence, vectors.shape[-1]), np.float32)
            features[epochs] = vectors
        assert features is not None
        valid, offsets = np.pad(usable, (0, self._sequence)), np.arange(self._sequence)
        starts = window_starts(len(usable), self._sequence)
        starts = starts[valid[starts[:, None] + offsets].any(axis=1)]

        def windows(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return features[starts[:, None] + offsets], valid[starts[:, None] + offsets]

        sums: dict[str, np.ndarray] = {}
        for some, outputs in self._chunks(
            functools.partial(self._decide, variables), windows, starts
        ):
            for head, values in outputs.items():
                if head not in sums:
                    sums[head] = np.zeros((len(valid), values.shape[-1]), np.float32)
                np.add.at(sums[head], some[:, None] + offsets, values)
        counts = np.bincount((starts[:, None] + offsets).ravel(), minlength=len(valid))
        views = np.where(valid, counts, np.nan).astype(np.float32)[:, None]
        return {head: (total / views)[: len(usable)] for head, total in sums.items()}

    def dataset(
        self, variables: Any, dataset: Dataset, wanted: np.ndarray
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
