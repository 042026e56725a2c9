"""Converts the tensors of PyTorch layers to the parameters of the matching sleepjax layers."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from sleepjax.core.errors import listing
from sleepjax.models.variables import Tree

_DIRECTIONS = {"forward": "", "backward": "_reverse"}


class Mismatch(ValueError):
    """Raised if a tensor is missing, is left over, or has another shape than the network needs."""


class Tensors:
    """The tensors of a PyTorch state dict, to be converted to Flax parameters layer by layer.

    Each tensor is removed when it is used, so that `check_all_taken` can detect a missing layer.
    A method's `shape` is the shape that the layer's weight must have, in PyTorch's layout. If it is
    left out, any shape is accepted.
    """

    def __init__(self, by_name: Mapping[str, np.ndarray]) -> None:
        self._left = dict(by_name)

    def __contains__(self, name: str) -> bool:
        return name in self._left

    def shape(self, name: str) -> tuple[int, ...]:
        """Returns the shape of the tensor with this name, without removing the tensor."""
        if name not in self:
            raise Mismatch(f"{name} is absent from the checkpoint")
        return self._left[name].shape

    def count(self, pattern: str, start: int = 0, step: int = 1) -> int:
        """Counts numbered layers, given a tensor's name with `{}` in place of the number."""
        names = map(pattern.format, itertools.count(start, step))
        return len(list(itertools.takewhile(self.__contains__, names)))

    def take(self, name: str, *shape: int) -> np.ndarray:
        """Removes the tensor with this name and returns it."""
        found = self.shape(name) if name in self else "absent"
        if name not in self or (shape and found != shape):
            raise Mismatch(f"{name} is {found} in the checkpoint and {shape} in the network")
        return self._left.pop(name)

    def dense(self, prefix: str, *shape: int, suffix: str = "") -> Tree:
        """Converts a linear layer, whose weight has the shape [outputs, inputs]."""
        weight = self.take(f"{prefix}.weight{suffix}", *shape)
        return {"kernel": weight.T, "bias": self.take(f"{prefix}.bias{suffix}", *shape[:1])}

    def conv(self, prefix: str, *shape: int) -> Tree:
        """Converts a convolution, whose weight has the shape [outputs, inputs, *kernel]."""
        kernel = np.moveaxis(self.take(f"{prefix}.weight", *shape), (1, 0), (-2, -1))
        return {"kernel": kernel, "bias": self.take(f"{prefix}.bias", shape[0])}

    def norm(self, prefix: str, width: int) -> Tree:
        """Converts the scale and the bias of a layer norm or a batch norm."""
        scale, bias = (self.take(f"{prefix}.{part}", width) for part in ("weight", "bias"))
        return {"scale": scale, "bias": bias}

    def normed_convs(self, layers: Sequence[tuple[str, str, tuple[int, ...]]]) -> tuple[Tree, Tree]:
        """Converts convolutions that are each followed by batch norm.

        Args:
            layers: For each convolution, its name, the name of its batch norm, and its shape.

        Returns:
            The parameters and the batch statistics, under the names that Flax gives such layers.
        """
        params, stats = {}, {}
        for i, (conv, norm, shape) in enumerate(layers):
            params[f"Conv_{i}"] = self.conv(conv, *shape)
            params[f"BatchNorm_{i}"] = self.norm(norm, shape[0])
            stats[f"BatchNorm_{i}"] = {
                name: self.take(f"{norm}.running_{name}", shape[0]) for name in ("mean", "var")
            }
            self._left.pop(f"{norm}.num_batches_tracked", None)  # It is a counter, not a weight.
        return params, stats

    def gru(self, prefix: str) -> Tree:
        """Converts a bidirectional GRU."""
        return {
            way: {
                "input": self.dense(prefix, suffix=f"_ih_l0{end}"),
                **self.dense(prefix, suffix=f"_hh_l0{end}"),
            }
            for way, end in _DIRECTIONS.items()
        }

    def lstm(self, prefix: str, inputs: int, width: int, layer: int = 0) -> Tree:
        """Converts one layer of a bidirectional LSTM. PyTorch's two biases are added together."""
        found = {}
        for way, end in _DIRECTIONS.items():
            outer = self.dense(prefix, 4 * width, inputs, suffix=f"_ih_l{layer}{end}")
            inner = self.dense(prefix, 4 * width, width, suffix=f"_hh_l{layer}{end}")
            found[f"{way}_kernel"], found[f"{way}_recurrent"] = outer["kernel"], inner["kernel"]
            found[f"{way}_bias"] = outer["bias"] + inner["bias"]
        return found

    def discard(self, *prefixes: str) -> list[str]:
        """Removes the tensors whose names start with any of the prefixes, and returns the names."""
        names = [name for name in self._left if name.startswith(prefixes)]
        for name in names:
            del self._left[name]
        return names

    def check_all_taken(self) -> None:
        """Raises an error if any tensor has not been converted."""
        for name, tensor in self._left.items():
            shown = listing([name])
            raise Mismatch(f"{shown} is {tensor.shape} in the checkpoint and absent in the network")
