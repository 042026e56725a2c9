"""The float32 tensors in a file of PyTorch's old format, read without unpickling.

The file is five pickles and then the numbers. Their opcodes are only listed, never run.
"""

import io
import math
import pickletools
from collections.abc import Iterator
from typing import Any

import numpy as np

_INTEGERS = ("BININT", "BININT1", "BININT2")


def read_tensors(content: bytes) -> dict[str, np.ndarray]:
    """Raises `ValueError`, `KeyError` or `IndexError` on anything else."""
    stream = io.BytesIO(content)
    pickles = [[(op.name, value) for op, value, _ in pickletools.genops(stream)] for _ in range(5)]
    storages = {}
    for key in (value for name, value in pickles[4] if name == "BINUNICODE"):
        count = int.from_bytes(stream.read(8), "little")
        storages[key] = np.frombuffer(stream.read(4 * count), "<f4", count)
    return {
        name: storages[key][offset : offset + math.prod(shape)].reshape(shape)
        for name, key, offset, shape in _entries(pickles[3])
    }


def _entries(opcodes: list[tuple[str, Any]]) -> Iterator[tuple[str, str, int, list[int]]]:
    """Each tensor's name, storage, offset and shape. Its strides are taken to be row-major."""
    name = key = ""
    numbers: list[int] | None = None
    for opcode, value in opcodes:
        if opcode == "BINUNICODE" and value.isdecimal():
            key = value
        elif opcode == "BINUNICODE" and "." in value:
            name = value
        elif opcode == "BINPERSID":
            numbers = []
        elif opcode in _INTEGERS and numbers is not None:
            numbers.append(value)
        elif opcode == "NEWFALSE" and numbers is not None:
            offset, *sizes_and_strides = numbers
            yield name, key, offset, sizes_and_strides[: len(sizes_and_strides) // 2]
            numbers = None
