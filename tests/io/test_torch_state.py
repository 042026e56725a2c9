"""Compares the reader of `torch.save` files with PyTorch, and its pickle parser with Python."""

import argparse
import collections
import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sleepjax.io import inert_pickle, torch_state
from sleepjax.io.inert_pickle import TooLarge, parse_pickle
from sleepjax.io.torch_state import TorchFile, entries_of
from tests.support.checkpoints import Trap, import_torch

TYPES = ["float32", "float64", "float16", "bfloat16", "int64", "int32", "int16", "int8", "uint8"]
PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: (
        st.lists(inner)
        | st.lists(inner).map(tuple)
        | st.dictionaries(st.text() | st.integers(), inner)
    ),
    max_leaves=12,
)
both_formats = pytest.mark.parametrize("zipped", [True, False], ids=["zip", "legacy"])


def saved(value, zipped=True, protocol=2):
    options = {"_use_new_zipfile_serialization": zipped, "pickle_protocol": protocol}
    import_torch().save(value, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def tensors_in(content):
    file = TorchFile(content)
    return file.tensors(entries_of(file.saved))


def rezipped(content, change):
    """Returns a zip archive whose members have passed through `change(name, data)`."""
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        members = {name: change(name, old.read(name)) for name in old.namelist()}
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in members.items():
            new.writestr(name, data)
    return buffer.getvalue()


@given(PLAIN, st.integers(2, 5))
def test_plain_data_is_parsed_as_python_unpickles_it(value, protocol):
    twice = [value, value]  # The second is a reference to the first.
    assert repr(parse_pickle(io.BytesIO(pickle.dumps(twice, protocol)))) == repr(twice)


def random_view(base, rng):
    """Returns a tensor that shares the storage of `base`, with any shape, offset and strides."""
    shape = rng.integers(0, 5, rng.integers(0, 4)).tolist()
    return base.as_strided(shape, rng.integers(0, 9, len(shape)).tolist(), int(rng.integers(20)))


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.booleans(), st.integers(2, 5))
def test_tensors_are_read_as_pytorch_loads_them(seed, zipped, protocol):
    torch, rng = import_torch(), np.random.default_rng(seed)
    state = collections.OrderedDict()
    for kind in rng.choice([*TYPES, "bool"], 3):
        base = torch.tensor(rng.normal(0, 40, 100)).to(getattr(torch, kind))
        state |= {f"{kind}.{i}": random_view(base, rng) for i in range(3)}
    state["parameter"] = torch.nn.Parameter(torch.tensor(rng.normal(size=(2, 3))).T)
    state["noted"], state["noted_parameter"] = torch.ones(2), torch.nn.Parameter(torch.ones(3))
    state["noted"].note = state["noted_parameter"].note = "An attribute changes how it is saved."
    others = [np.float32(1), np.ones((2, 2)), Path("a"), argparse.Namespace(a=1), {1, (2, 3)}]
    others += [frozenset("a"), b"bytes", bytearray(3), {(1, 2): 0.5}, torch.eye(2).to_sparse()]
    others += [torch.nn.Linear(2, 2), torch.device("cpu"), torch.float16, collections.deque([1])]
    content = saved({"others": others, **state}, zipped, protocol)

    ours, theirs = tensors_in(content), torch.load(io.BytesIO(content), weights_only=False)
    assert list(ours) == list(state)
    for name, array in ours.items():
        tensor = theirs[name].detach()
        expected = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
        np.testing.assert_array_equal(array, expected, strict=True)


@both_formats
def test_a_tensor_from_a_gpu_is_read(zipped, monkeypatch):
    torch = import_torch()
    monkeypatch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:1")
    content = saved({"w": torch.arange(3.0)}, zipped)
    assert b"cuda:1" in content and tensors_in(content)["w"].tolist() == [0, 1, 2]


def test_a_file_from_a_big_endian_machine_is_read():
    def swap(name, data):
        if name.endswith("/data/0"):
            return np.frombuffer(data, "<f4").byteswap().tobytes()
        return b"big" if name.endswith("/byteorder") else data

    content = rezipped(saved({"w": import_torch().arange(3.0)}), swap)
    assert tensors_in(content)["w"].tolist() == [0, 1, 2]


@both_formats
def test_nothing_that_a_file_names_is_called(zipped, tmp_path):
    torch, sprung = import_torch(), tmp_path / "sprung"
    content = saved({"w": torch.ones(1), "trap": Trap(sprung)}, zipped)
    assert list(tensors_in(content)) == ["w"] and not sprung.exists()
    torch.load(io.BytesIO(content), weights_only=False)["trap"].close()
    assert sprung.exists(), "The trap does not work."


@both_formats
def test_every_truncated_file_is_an_error(zipped):
    content = saved({"w": import_torch().ones(5)}, zipped)
    for length in range(len(content)):
        with pytest.raises(ValueError):
            tensors_in(content[:length])


def test_a_tensor_cannot_reach_beyond_its_storage():
    content = saved({"w": import_torch().ones(5)})
    shortened = rezipped(content, lambda name, data: data[:-4] if "/data/" in name else data)
    with pytest.raises(ValueError, match="'w' extends beyond"):
        tensors_in(shortened)


def test_a_tensor_that_is_not_stored_as_plain_numbers_is_an_error():
    torch = import_torch()
    for tensor in (
        torch.eye(2).to_sparse(),
        torch.ones(2, device="meta"),
        torch.ones(2)._neg_view(),
    ):
        with pytest.raises(ValueError, match="'w' is not a dense tensor"):
            tensors_in(saved({"w": tensor}))


def test_a_small_file_cannot_ask_for_much_memory(monkeypatch):
    torch = import_torch()
    with pytest.raises(TooLarge, match="4,000,000,000,000 bytes"):
        tensors_in(saved({"w": torch.ones(1).expand(10**6, 10**6)}))
    packed = rezipped(saved({"w": torch.zeros(10**5)}), lambda name, data: data)
    monkeypatch.setattr(torch_state, "MOST_BYTES", 10 * len(packed))
    with pytest.raises(TooLarge, match="bytes"):
        TorchFile(packed)
    monkeypatch.setattr(torch_state, "MOST_TENSORS", 2)
    with pytest.raises(TooLarge, match="2 tensors"):
        TorchFile(saved([torch.ones(1) for _ in range(3)]))
    monkeypatch.setattr(inert_pickle, "MOST_OPCODES", 50)
    with pytest.raises(TooLarge, match="50 instructions"):
        TorchFile(saved(list(range(99))))
