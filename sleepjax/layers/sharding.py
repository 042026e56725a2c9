"""Keeps an operation on its shard of the batch, where XLA would gather the whole batch for it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import jax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

_MESH: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)


@contextlib.contextmanager
def batch_split_over(mesh: Mesh) -> Iterator[None]:
    """For the body of a jitted function whose batch is split along the mesh's one axis."""
    token = _MESH.set(mesh)
    try:
        yield
    finally:
        _MESH.reset(token)


def on_each_shard(function: Callable[..., Array], *batches: Array) -> Array:
    """`function` of each device's rows, joined again. XLA cannot split an FFT or a loop itself."""
    mesh = _MESH.get()
    if mesh is None or mesh.size == 1:
        return function(*batches)
    rows = PartitionSpec(*mesh.axis_names)
    mapped = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return mapped(*batches)
