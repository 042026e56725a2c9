"""The devices of one CPU or of a pod, as one mesh with a `data` axis."""

import contextlib
import ctypes
import functools
import itertools
import os
import platform
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax._src import distributed
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sleepjax.layers.basic import on_cpu

_WEEK_MS = 7 * 86_400_000
_barriers = itertools.count()


def tune_process() -> None:
    _use_compilation_cache()
    if on_cpu() and platform.libc_ver()[0] == "glibc":
        # XLA frees its buffers after every step, and glibc would hand them back to the kernel,
        # which then has to zero them again page by page.
        trim_threshold, top_pad, mmap_max = -1, -2, -4
        for option, value in ((trim_threshold, 2**31 - 1), (top_pad, 2**26), (mmap_max, 0)):
            ctypes.CDLL(None).mallopt(option, value)


def _use_compilation_cache() -> None:
    """Keeps compiled programs between runs, unless the user has set JAX's cache up already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.path.join(root, "sleepjax", "compiled")
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def is_first_host() -> bool:
    return jax.process_index() == 0


def wait_for_hosts(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


@contextlib.contextmanager
def first_host_first(name: str) -> Iterator[None]:
    """The other hosts enter the block when the first has left it, and find its work done."""
    if jax.process_count() == 1:
        yield
        return
    # A collective would time out during a long build; the coordinator's barrier need not.
    client = distributed.global_state.client
    assert client is not None
    barrier = functools.partial(client.wait_at_barrier, f"{name}-{next(_barriers)}", _WEEK_MS)
    if not is_first_host():
        barrier()
    yield
    if is_first_host():
        barrier()


def on_any_host(flag: bool) -> bool:
    if jax.process_count() == 1:
        return flag
    return bool(multihost_utils.process_allgather(np.array(flag)).any())


class Devices:
    """Weights are replicated over the mesh, and batches split along their first axis."""

    def __init__(self, devices: list[Any] | None = None) -> None:
        ordered = sorted(devices or jax.devices(), key=lambda d: (d.process_index, d.id))
        self.count = len(ordered)
        self.mesh = Mesh(np.array(ordered), ("data",))
        self.replicated = NamedSharding(self.mesh, PartitionSpec())
        self.split = NamedSharding(self.mesh, PartitionSpec("data"))
        self._mine = [i for i, d in enumerate(ordered) if d.process_index == jax.process_index()]

    def share(self, rows: int) -> slice:
        """The rows of a batch that this host loads."""
        each = rows // self.count
        return slice(self._mine[0] * each, (self._mine[-1] + 1) * each)

    def shard(self, share: Any) -> Any:
        """This host's share of a batch as its part of the global arrays."""
        return jax.tree.map(lambda x: jax.make_array_from_process_local_data(self.split, x), share)

    def replicate(self, tree: Any) -> Any:
        """Fresh copies, which may be donated."""

        def place(x: Any) -> jax.Array:
            return jax.make_array_from_process_local_data(self.replicated, np.array(x))

        return jax.tree.map(place, tree)
