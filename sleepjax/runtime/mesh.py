"""How a program is laid out over devices, which need not be here."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from sleepjax.layers.device.sharding import BATCH_AXIS, AnyMesh, batch_split_over
from sleepjax.layers.device.tuning import tuned_for

REPLICA_AXIS = "replica"
AXES = (BATCH_AXIS, REPLICA_AXIS)
DETERMINISTIC_GPU = {"xla_gpu_deterministic_ops": True}


def mesh_shape(rows: int, devices: int, several_hosts: bool) -> tuple[int, int]:
    """The shards of a batch, and the devices that compute each shard.

    The batch is never changed to suit the devices, and padding would skew batch normalisation. So
    one host leaves some devices idle. On several, every process must take part in a step, so the
    spare devices repeat the others' work.
    """
    if several_hosts:
        shards = math.gcd(rows, devices)
        return shards, devices // shards
    return max(count for count in range(1, devices + 1) if rows % count == 0), 1


class DeviceMesh:
    """Weights are replicated over the mesh, and batches split along their first axis."""

    def __init__(self, mesh: AnyMesh, platform: str, deterministic: bool = False) -> None:
        self.mesh, self.platform, self.deterministic = mesh, platform, deterministic
        self.shards, self.replicas = (mesh.shape[axis] for axis in AXES)
        self.replicated = NamedSharding(mesh, PartitionSpec())
        self.split = NamedSharding(mesh, PartitionSpec(BATCH_AXIS))

    @classmethod
    def abstract(cls, shape: tuple[int, int], platform: str) -> Self:
        # From JAX 0.11 on, the axes of an abstract mesh are explicit by default.
        return cls(AbstractMesh(shape, AXES, (AxisType.Auto,) * len(AXES)), platform)

    def jit(self, function: Callable[..., Any], *shardings: NamedSharding, **options: Any) -> Any:
        """With a sharding for each argument, replicated results, and layers tuned for the mesh."""

        @functools.wraps(function)
        def on_this_mesh(*arguments: Any) -> Any:
            with batch_split_over(self.mesh), tuned_for(self.platform):
                return function(*arguments)

        if self.deterministic and self.platform == "gpu":
            options["compiler_options"] = DETERMINISTIC_GPU
        whole = self.replicated
        return jax.jit(on_this_mesh, in_shardings=shardings, out_shardings=whole, **options)

    def same_on_replicas(self, tree: Any) -> Any:
        """GPUs round the same work differently, so replicas would drift apart step by step."""
        if self.replicas == 1:
            return tree
        largest, whole = functools.partial(jax.lax.pmax, axis_name=REPLICA_AXIS), PartitionSpec()
        specs: dict[str, Any] = {"in_specs": whole, "out_specs": whole, "check_vma": False}
        return jax.shard_map(largest, mesh=self.mesh, **specs)(tree)
