"""Spreading rows over the devices of a mesh."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

AXIS = "rows"
BY_ROW, WHOLE = PartitionSpec(AXIS), PartitionSpec()


def local_mesh(mesh: Mesh) -> Mesh:
    """This process's devices of the mesh, along one axis. Each process works on its own rows."""
    if not isinstance(mesh, Mesh):
        raise ValueError(
            f"mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), 'rows'), not {mesh!r}"
        )
    return Mesh(np.array(mesh.local_devices), (AXIS,))


def sharded(kernel: Callable[..., Any], mesh: Mesh, in_specs: Any, out_specs: Any) -> Any:
    # Unchecked, a gradient inside the kernel stays per device, and is summed only where we say.
    return jax.shard_map(kernel, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


@partial(jax.jit, static_argnames=("kernel", "mesh"))
def map_rows(kernel: Callable[[Any, Array], Any], mesh: Mesh, shared: Any, rows: Array) -> Any:
    """Apply a kernel that maps rows to rows, with a part on each device, however many there are."""
    padded = jnp.pad(rows, [(0, -len(rows) % mesh.size), (0, 0)])
    results = sharded(kernel, mesh, (WHOLE, BY_ROW), BY_ROW)(shared, padded)
    return jax.tree.map(lambda array: array[: len(rows)], results)
