"""Compares our networks, layers and losses with the outputs of the authors' own code.

    python -m benchmarks.authors FOLDER

Each `.npz` file in the folder has seeded random weights, named "weights/...", an input, and what
the authors' classes computed from them in evaluation mode.
"""

import dataclasses
import fnmatch
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.authors import keras, pytorch

TOLERANCE = 1e-4
# Besides the weights, these arrays went into the authors' code. Every other array came out of it.
INPUTS = ("input", "labels", "transitions", "class_counts", "log_vars", "*adjacency")


@dataclasses.dataclass(frozen=True)
class Case:
    """How to compare one file.

    Attributes:
        system: The name of the network or layer.
        source: The authors' repository and commit.
        run: Takes the file's weights and inputs, and returns our value for each of its outputs.
        unused: For each pattern of weights that `run` does not read, the reason.
    """

    system: str
    source: str
    run: Callable[[Mapping[str, np.ndarray]], dict[str, Any]]
    unused: Mapping[str, str] = dataclasses.field(default_factory=dict)


_KAN_LNN = "PooryaAghaomidi/KAN-LNN, a30029b"
_VIT = "Multitask-Explainabl-Sleep-Stage-and-Sleep-Apnea-Classification-Using-Vision-Transformer"
CASES = {
    "kaleep": Case("KAleep-Net", "zobi-logs/kaleep-net, version 2", pytorch.kaleep),
    "tasa": Case("TASA", "cgarduno1garduno/TASA, f3fa67b", pytorch.tasa),
    "fftcn": Case("FFTCN", "bjm-123/FFTCN, b5c6f6a", pytorch.fftcn),
    "vit": Case("The ViT's trunk", f"kazemikianoosh/{_VIT}, af1fab4", keras.vit),
    "ecg_sleepnet": Case(
        "ECG-SleepNet",
        _KAN_LNN,
        keras.ecg_sleepnet,
        {"weights/dense_1[234]/*": "The file has no output of the head that pretrains on N1."},
    ),
    "ecg_kan": Case(
        "The KAN layer",
        _KAN_LNN,
        keras.ecg_kan,
        {"weights/spline_grid": "The knots are evenly spaced, so our layer does not store them."},
    ),
    "ecg_ltc": Case("The liquid layer, with the authors' wiring", _KAN_LNN, keras.ecg_ltc),
}


class _Watched(Mapping[str, np.ndarray]):
    """A dictionary of arrays that notes which of them have not been read."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays, self.unread = arrays, set(arrays)

    def __getitem__(self, name: str) -> np.ndarray:
        self.unread.discard(name)
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


def _matches(name: str, *patterns: str) -> bool:
    return any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


def _drawn_weights(names: np.ndarray, shapes: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Draws the weights of a file that stores only their shapes, as they were drawn to make it."""
    rng = np.random.RandomState(0)
    for name, padded in zip(names, shapes, strict=True):
        shape = padded[padded > 0]
        noise = rng.uniform(-1, 1, shape)
        if len(shape) > 1:
            values = noise * np.sqrt(6 / shape[:-1].prod())
        elif "gamma" in name or "variance" in name:
            values = 1 + noise / 4
        else:
            values = noise / 8
        yield f"weights/{name}", values.astype(np.float32)


def load(file: Path) -> dict[str, np.ndarray]:
    """Reads the weights, the inputs and the outputs in a file."""
    with np.load(file, allow_pickle=False) as stored:
        arrays = dict(stored)
    if "shapes" in arrays:
        arrays.update(_drawn_weights(arrays.pop("names"), arrays.pop("shapes")))
    return arrays


def differences(case: Case, arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Returns the largest absolute difference between ours and each of the authors' outputs.

    Our code never sees those outputs.

    Raises:
        ValueError: If an output is not compared, or if a weight or an input is not read and
            `case.unused` gives no reason.
    """
    theirs = {name: arrays[name] for name in arrays if not _matches(name, "weights/*", *INPUTS)}
    given = _Watched({name: arrays[name] for name in arrays if name not in theirs})
    with jax.default_matmul_precision("highest"):  # An accelerator would round to fewer digits.
        ours = case.run(given)
    if unused := sorted(name for name in given.unread if not _matches(name, *case.unused)):
        raise ValueError(f"{case.system} does not use {', '.join(unused)}.")
    shapes = [{name: np.shape(array) for name, array in each.items()} for each in (ours, theirs)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"{case.system} has the outputs {shapes[0]}, but its file {shapes[1]}.")
    return {name: float(np.abs(np.asarray(ours[name]) - theirs[name]).max()) for name in theirs}
