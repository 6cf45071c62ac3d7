"""Running a kernel over a long batch in bounded memory."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import at
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.level import Level
from riffle_jax._core.padding import bucket
from riffle_jax._core.transforms import if_any
from riffle_jax._models.sharding import unsharded

_CELLS_PER_TIER = 8  # A batch is charged so much, to leave most of the budget to its kernel.


def table_cells(levels: Iterable[Level]) -> int:
    """The work of one observation, in table entries."""
    return sum(math.prod(level.table_shape) for level in levels)


@budget.if_out_of_memory("Give fewer rows in each call, or use a mixture of fewer components")
def map_batches(kernel: Callable[[Any], jax.Array], rows: Any) -> jax.Array:
    """Call a compiled kernel from the host, on batches whose lengths come from a few buckets."""
    most = bucket(budget.cells() // (_CELLS_PER_TIER * rows.shape[1]))
    results: list[jax.Array] = []
    for start in range(0, max(len(rows), 1), most):
        jax.block_until_ready(results[-1:])  # Queued batches would fill the device.
        batch = rows[start : start + most]
        missing = (most if start else bucket(len(batch), per_doubling=8)) - len(batch)
        if missing:
            padded = batch.__array_namespace__().pad(batch, [(0, missing), (0, 0)])
            results.append(unsharded(kernel(padded))[: len(batch)])
        else:
            results.append(unsharded(kernel(batch)))
    return results[0] if len(results) == 1 else jnp.concatenate(results)


def rescored(
    results: Float[Array, "rows *rest"],
    rows: Int[Array, "rows items"],
    wanted: Bool[Array, " rows"],
    kernel: Callable[[Array], Array],
    chunk: int,
) -> Float[Array, "rows *rest"]:
    """The results, with those of the wanted rows replaced by the kernel's.

    The wanted rows are gathered at the front, and a chunk that holds none of them is skipped.
    """
    n_rows, chunk = len(rows), min(chunk, len(rows))
    places = jnp.cumsum(wanted, dtype=np.int32) - 1
    order = jnp.full(n_rows + -n_rows % chunk, n_rows, np.int32)
    numbers = jnp.arange(n_rows, dtype=np.int32)
    order = order.at[jnp.where(wanted, places, len(order))].set(numbers, mode="drop")

    def of_chunk(chosen: Int[Array, " chunk"]) -> Float[Array, "chunk *rest"]:
        def run() -> Array:
            return kernel(at(rows, jnp.minimum(chosen, n_rows - 1)))

        return if_any(chosen[0] < n_rows, run, lambda: jnp.zeros_like(results[:chunk]))

    new = at(map_chunks(of_chunk, order, chunk), jnp.maximum(places, 0))
    return jnp.where(wanted.reshape(-1, *[1] * (results.ndim - 1)), new, results)
