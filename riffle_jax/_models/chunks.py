"""Running a kernel over a long batch in bounded memory."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core import tiles
from riffle_jax._core.backend import if_any, map_chunks, xp
from riffle_jax._core.indexing import at
from riffle_jax._core.level import Level
from riffle_jax._core.padding import bucket
from riffle_jax._models.sharding import whole


def table_cells(levels: Iterable[Level]) -> int:
    """The work of one observation, in table entries."""
    return sum(math.prod(level.table_shape) for level in levels)


def pair_cells(levels: Iterable[Level]) -> int:
    """The work of one top-k observation, in pairs of slots."""
    return sum(len(level.items) * level.width * level.a_width for level in levels)


def map_batches(kernel: Callable[[Any], jax.Array], rows: Any) -> jax.Array:
    """Call a compiled kernel from the host, on batches whose lengths come from a few buckets."""
    most = bucket(tiles.rows_per_call(rows.shape[1]))
    results: list[jax.Array] = []
    for start in range(0, max(len(rows), 1), most):
        jax.block_until_ready(results[-1:])  # Or waiting batches would pile up on the device.
        batch = rows[start : start + most]
        missing = (most if start else bucket(len(batch), per_doubling=8)) - len(batch)
        if missing:
            padded = batch.__array_namespace__().pad(batch, [(0, missing), (0, 0)])
            results.append(whole(kernel(padded))[: len(batch)])
        else:
            results.append(whole(kernel(batch)))
    return results[0] if len(results) == 1 else xp.concatenate(results)


def amended(
    results: Float[Array, "rows *rest"],
    kernel: Callable[[Array], Array],
    rows: Int[Array, "rows items"],
    wanted: Bool[Array, " rows"],
    chunk: int,
) -> Float[Array, "rows *rest"]:
    """The results, with the kernel's for the wanted rows. It is given those alone."""
    n_rows, chunk = len(rows), min(chunk, len(rows))
    places = xp.cumsum(wanted, dtype=np.int32) - 1
    order = xp.full(n_rows + -n_rows % chunk, n_rows, np.int32)
    numbers = xp.arange(n_rows, dtype=np.int32)
    order = order.at[xp.where(wanted, places, len(order))].set(numbers, mode="drop")

    def of_chunk(own: Int[Array, " chunk"]) -> Float[Array, "chunk *rest"]:
        def run() -> Array:
            return kernel(at(rows, xp.minimum(own, n_rows - 1)))

        return if_any(own[0] < n_rows, run, lambda: xp.zeros_like(results[:chunk]))

    found = at(map_chunks(of_chunk, order, chunk), xp.maximum(places, 0))
    return xp.where(wanted.reshape(-1, *[1] * (results.ndim - 1)), found, results)
