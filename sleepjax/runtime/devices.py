"""The devices of one CPU or of a pod, as one mesh with a `data` axis."""

import os
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sleepjax.core import machine
from sleepjax.core.errors import warn
from sleepjax.runtime import accelerators

_WORTH_SENDING_AHEAD = 2**16  # Bytes. A smaller array costs less if it goes with the call.


def full_precision() -> Any:
    """A context. Outside it, float32 products are bfloat16 on a TPU and TF32 on recent GPUs."""
    return jax.default_matmul_precision("highest")


def describe_devices() -> str:
    count, backend, hosts = jax.device_count(), jax.default_backend(), jax.process_count()
    kind = jax.devices()[0].device_kind
    if backend == "cpu":
        cores = len(machine.cores())
        kind = "1 core" if cores == 1 else f"{cores} cores"
    text = f"{count} {backend.upper()} ({kind})"
    return text if hosts == 1 else f"{text} in {hosts} processes"


def warn_of_idle_accelerator() -> None:
    if jax.default_backend() != "cpu":
        return
    if accelerators.count_gpus():
        found, extra = "an NVIDIA GPU", "cuda"
    elif accelerators.has_tpu():
        found, extra = "a TPU", "tpu"
    else:
        return
    fix = f'Install the extra "{extra}", with a plugin of the version of jaxlib.'
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        fix = "Unset JAX_PLATFORMS to use it."
    warn(f"This machine has {found}, but JAX is on the CPU. {fix}")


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
        """This host's share of a batch, fit to be an argument that is `split`."""

        def place(x: np.ndarray) -> Any:
            if len(self._mine) < self.count:
                return jax.make_array_from_process_local_data(self.split, x)
            return x if x.nbytes < _WORTH_SENDING_AHEAD else jax.device_put(x, self.split)

        return jax.tree.map(place, share)

    def replicate(self, tree: Any) -> Any:
        """Fresh copies, which may be donated."""

        def place(x: Any) -> jax.Array:
            return jax.make_array_from_process_local_data(self.replicated, np.array(x))

        return jax.tree.map(place, tree)
