"""Reads the files that `torch.save` writes, in the zip or the legacy format, without PyTorch.

Such a file has a pickle that describes the saved object, and the raw numbers of each tensor's
storage. The pickle is only parsed, by `inert_pickle`, so nothing in the file is ever run.
"""

import dataclasses
import io
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from sleepjax.io.inert_pickle import Call, Name, TooLarge, parse_pickle

MOST_BYTES = 2**30  # In a file, in its unpacked contents, and in the tensors that are loaded.
MOST_TENSORS = 10_000  # Counts the storages in a file, and the tensors that are loaded.
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
# NumPy's type for each kind of storage. A bfloat16 is the upper half of a float32.
_TYPES = {"Float": "f4", "Double": "f8", "Half": "f2", "BFloat16": "u2", "Bool": "?"}
_TYPES |= {"Long": "i8", "Int": "i4", "Short": "i2", "Char": "i1", "Byte": "u1", "Untyped": "u1"}
_TYPES |= {"ComplexFloat": "c8", "ComplexDouble": "c16"}
_TYPES |= {"QUInt8": "u1", "QInt8": "i1", "QInt32": "i4"}
_REBUILD = "torch._utils._rebuild_"


@dataclasses.dataclass(frozen=True)
class _Storage:
    """Refers to the flat array that contains a tensor's numbers. `kind` is a key of `_TYPES`."""

    key: str
    kind: str


class TorchFile:
    """The contents of a file from `torch.save`.

    A damaged or foreign file raises an exception of an unspecified type, so read it inside
    `reading_as`.

    Attributes:
        saved: The saved object as plain data, with a `Call` in place of each tensor or other
            object.
    """

    def __init__(self, content: bytes) -> None:
        self._storages: dict[str, _Storage] = {}
        self._bytes: dict[str, bytes] = {}
        self._byte_order = "<"
        self._loaded_tensors = self._loaded_bytes = 0
        read = self._read_zip if content.startswith(b"PK") else self._read_legacy
        self.saved = read(io.BytesIO(content))

    def _read_zip(self, stream: io.BytesIO) -> Any:
        try:
            archive = zipfile.ZipFile(stream)
        except zipfile.BadZipFile as error:
            raise ValueError("it is a truncated or damaged zip archive") from error
        members = {member.filename.partition("/")[2]: member for member in archive.infolist()}
        if "data.pkl" not in members:
            raise ValueError("it is a zip archive that torch.save did not write")
        if "constants.pkl" in members:
            raise ValueError("it is a TorchScript program. Save the model's state_dict() instead")
        check_limits(size=sum(member.file_size for member in members.values()))

        def read(name: str) -> bytes:
            with archive.open(members[name]) as file:
                return file.read(members[name].file_size)

        if "byteorder" in members and read("byteorder") == b"big":
            self._byte_order = ">"
        saved = parse_pickle(io.BytesIO(read("data.pkl")), self._resolve)
        self._bytes = {key: read(f"data/{key}") for key in self._storages}
        return saved

    def _read_legacy(self, stream: io.BytesIO) -> Any:
        """Reads three pickles of headers, the object, the keys of its storages, and their data."""
        if not stream.getvalue().startswith(b"\x80") or parse_pickle(stream) != _LEGACY_MAGIC:
            raise ValueError("torch.save did not write it, or used a pickle protocol before 2")
        *_, saved, keys = (parse_pickle(stream, self._resolve) for _ in range(4))
        for key in map(_text, keys):
            count = int.from_bytes(_read_exactly(stream, 8), "little")
            size = count * np.dtype(_TYPES[self._storages[key].kind]).itemsize
            self._bytes[key] = _read_exactly(stream, size)
        return saved

    def _resolve(self, reference: tuple[Any, ...]) -> Any:
        """Returns the storage that a persistent ID refers to. Its device does not matter."""
        if reference[0] == "module":  # The legacy format stores a module's class with its source.
            return reference[1]
        kind = reference[1].text.rpartition(".")[2].removesuffix("Storage")
        storage = _Storage(_text(reference[2]), kind)
        self._storages.setdefault(storage.key, storage)
        check_limits(tensors=len(self._storages))
        return storage

    def tensors(self, values: Mapping[Any, Any]) -> dict[str, np.ndarray]:
        """Returns the tensors among the values of a saved dictionary, as arrays by name.

        Each array has its tensor's type, except that bfloat16 becomes float32.
        """
        return {_text(k): self._array(_text(k), v) for k, v in values.items() if is_tensor(v)}

    def _array(self, name: str, tensor: Call) -> np.ndarray:
        function, arguments = _unwrapped(tensor)
        # The seventh argument flags a negated or conjugated view.
        if function != f"{_REBUILD}tensor_v2" or any(arguments[6:]):
            raise ValueError(f"{name!r} is not a dense tensor of an ordinary type")
        storage, offset, shape, strides = arguments[:4]
        numbers = (offset, *shape, *strides)
        if len(shape) > 32 or not all(type(n) is int and 0 <= n < 2**63 for n in numbers):
            raise ValueError(f"{name!r} has an invalid shape")
        dtype = np.dtype(self._byte_order + _TYPES[storage.kind])
        self._loaded_tensors += 1
        self._loaded_bytes += math.prod(shape) * max(dtype.itemsize, 4)
        check_limits(self._loaded_tensors, self._loaded_bytes)
        flat = np.frombuffer(self._bytes[storage.key], dtype)
        last = offset + sum((size - 1) * step for size, step in zip(shape, strides, strict=True))
        if 0 in shape:
            array = np.empty(shape, dtype)
        elif last < len(flat):
            steps = [step * dtype.itemsize for step in strides]
            array = np.lib.stride_tricks.as_strided(flat[offset:], shape, steps, writeable=False)
        else:
            raise ValueError(f"{name!r} extends beyond its stored numbers")
        if storage.kind == "BFloat16":
            return np.asarray(array.astype(np.uint32) << 16).view(np.float32)
        return array.astype(dtype.newbyteorder("="), order="C")


def check_limits(tensors: int = 0, size: int = 0) -> None:
    """Raises an error if a number of tensors, or a size in bytes, is more than a file may have."""
    if tensors > MOST_TENSORS:
        raise TooLarge(f"it exceeds the limit of {MOST_TENSORS:,} tensors")
    if size > MOST_BYTES:
        raise TooLarge(f"it needs {size:,} bytes, which exceeds the limit of {MOST_BYTES:,}")


def is_tensor(value: Any) -> bool:
    """Returns whether a part of a saved object is a tensor or a parameter of any kind."""
    return isinstance(value, Call) and value.name.startswith((_REBUILD, "torch._tensor._rebuild_"))


def entries_of(value: Any) -> dict[Any, Any]:
    """Returns the items of a saved dictionary of any class, or the attributes of another object."""
    if isinstance(value, Call):
        value = value.entries or value.state
    return value if isinstance(value, dict) else {}


def _unwrapped(tensor: Call) -> tuple[str, tuple[Any, ...]]:
    """Returns the function and the arguments that rebuild the plain tensor inside a parameter."""
    if tensor.name.startswith(f"{_REBUILD}parameter"):
        tensor = tensor.arguments[0]
    if tensor.name == "torch._tensor._rebuild_from_type_v2":  # A tensor that has attributes.
        function, _, arguments, _ = tensor.arguments
        return function.text if isinstance(function, Name) else "", arguments
    return tensor.name, tensor.arguments


def _read_exactly(stream: io.BytesIO, size: int) -> bytes:
    check_limits(size=size)
    if len(data := stream.read(size)) < size:
        raise ValueError("it is truncated")
    return data


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("a tensor or a storage has a name that is not text")
    return value
