"""Spreading rows over the devices of a mesh."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from riffle_jax._models.arguments import is_traced

AXIS = "rows"
BY_ROW, WHOLE = PartitionSpec(AXIS), PartitionSpec()


def local_mesh(mesh: Mesh) -> Mesh:
    """This process's devices of the mesh, along one axis. Each process works on its own rows."""
    if not isinstance(mesh, Mesh):
        raise ValueError(
            f"mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), 'rows'), not {mesh!r}"
        )
    if not mesh.local_devices:
        raise ValueError("the mesh has no device of this process. Give one of jax.local_devices()")
    return Mesh(np.array(mesh.local_devices), (AXIS,))


def sharded(kernel: Callable[..., Any], mesh: Mesh, in_specs: Any, out_specs: Any) -> Any:
    # Without `check_vma`, JAX does not sum a gradient inside the kernel over the devices. The
    # kernel does that itself, where it needs to.
    return jax.shard_map(kernel, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def map_rows(
    kernel: Callable[[Any, Any], Any], shared: Any, rows: Any, mesh: Mesh | None = None
) -> Any:
    """Apply a kernel that maps rows to rows, with a part on each device, however many there are.

    Without a mesh, rows that are sharded over explicit axes stay where they are.
    """
    if mesh is not None:
        local, ambient = local_mesh(mesh), jax.sharding.get_abstract_mesh()
        if ambient.empty:
            return _map_shards(kernel, local, AXIS, shared, rows)
        if not ambient.manual_axes:  # JAX allows no other mesh inside this one.
            return _map_shards(kernel, ambient, ambient.axis_names, shared, rows)
    for leaf in filter(is_sharded, jax.tree.leaves(rows)):
        return _map_shards(kernel, _mesh_of(leaf), jax.typeof(leaf).sharding.spec[0], shared, rows)
    return kernel(shared, rows)


def by_row(
    kernel: Callable[[Any, Any], Any], shared: Any, tiers: Any, mesh: Mesh | None = None
) -> Any:
    """`map_rows` for tiers with any leading axes, which the results get too."""
    if tiers.ndim == 2:
        return map_rows(kernel, shared, tiers, mesh)
    if is_sharded(tiers) and any(jax.typeof(tiers).sharding.spec[1:]):
        tiers = unsharded(tiers)
    lead = tiers.shape[:-1]
    if is_sharded(tiers):
        return map_rows(_for_any_axes(kernel), shared, tiers)
    results = map_rows(kernel, shared, tiers.reshape(-1, tiers.shape[-1]), mesh)
    return jax.tree.map(lambda array: unsharded(array).reshape(lead + array.shape[1:]), results)


def as_more_rows(kernel: Callable[[Any, Any], Any], shared: Any, rows: Any) -> Any:
    """Call a kernel that maps rows to rows, so that a caller's `vmap` only gives it more of them.

    Kernels keep rows on the last axis, which a CPU vectorises, whereas `vmap` would add a first
    axis. What is `shared` has neither a batch axis nor a derivative.
    """

    @jax.custom_jvp
    def call(shared: Any, rows: Any) -> Any:
        return batchable(shared, rows)

    @call.defjvp
    def call_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        return jax.jvp(partial(kernel, primals[0]), primals[1:], tangents[1:])

    batchable = jax.custom_batching.custom_vmap(kernel)

    @batchable.def_vmap
    def call_batch(size: int, batched: list[Any], shared: Any, rows: Any) -> tuple[Any, Any]:
        def spread(has_axis: bool, array: Array) -> Array:
            return array if has_axis else jnp.broadcast_to(array, (size, *array.shape))

        results = map_rows(_over_two_axes(kernel), shared, jax.tree.map(spread, batched[1], rows))
        return results, jax.tree.map(lambda _: True, results)

    return call(shared, rows)


def unsharded(array: Any) -> Any:
    """The same array, no longer split over explicit axes."""
    if not is_sharded(array):
        return array
    return jax.sharding.reshard(array, NamedSharding(_mesh_of(array), WHOLE))


def is_sharded(array: Any) -> bool:
    """Whether an array's type says that it is split over a mesh's explicit axes."""
    return isinstance(array, Array) and any(jax.typeof(array).sharding.spec)


@partial(jax.jit, static_argnames=("kernel", "mesh", "axes"))
def _map_shards(
    kernel: Callable[[Any, Any], Any], mesh: Any, axes: Any, shared: Any, rows: Any
) -> Any:
    """The kernel under `shard_map`, with the rows padded to divide evenly among the devices."""
    names = axes if isinstance(axes, tuple) else [axes] * (axes is not None)
    n_rows, by_row = len(jax.tree.leaves(rows)[0]), PartitionSpec(axes)
    missing = -n_rows % math.prod(mesh.shape[name] for name in names)

    def laid_out(array: Array, spec: PartitionSpec) -> Array:
        if not mesh.explicit_axes:
            return array
        return jax.sharding.reshard(array, NamedSharding(mesh, spec))

    def padded(array: Array) -> Array:
        padding = [(0, missing)] + [(0, 0)] * (array.ndim - 1)
        return laid_out(jnp.pad(laid_out(array, WHOLE), padding) if missing else array, by_row)

    shared = jax.tree.map(partial(laid_out, spec=WHOLE), shared)
    results = sharded(kernel, mesh, (WHOLE, by_row), by_row)(shared, jax.tree.map(padded, rows))
    return jax.tree.map(
        lambda array: laid_out(array, WHOLE)[:n_rows] if missing else array, results
    )


def _mesh_of(array: Array) -> Any:
    return (jax.typeof(array) if is_traced(array) else cast(Any, array)).sharding.mesh


@lru_cache(maxsize=32)
def _over_two_axes(kernel: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The kernel for rows that have two leading axes, which it flattens into one."""

    def call(static: Any, batch: Any) -> Any:
        lead = jax.tree.leaves(batch)[0].shape[:2]
        if not lead[0]:  # Kernels need a row, and a `vmap` over no models has none.
            return jax.vmap(partial(kernel, static))(batch)
        rows = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), batch)
        by_flat_row = as_more_rows(kernel, static, rows)
        return jax.tree.map(lambda array: array.reshape(*lead, *array.shape[1:]), by_flat_row)

    return call


@lru_cache(maxsize=32)  # The same function each time, so that it is compiled once.
def _for_any_axes(kernel: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return partial(by_row, kernel)
