"""Reads and writes that are known to be within bounds. Saying so halves a pass's time on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, Shaped

from riffle_jax._core.backend import AnyArray, is_on_host


def at(array: AnyArray, indices: Int[AnyArray, "..."] | tuple[slice | Array, ...]) -> Array:
    if is_on_host():
        return array[indices]
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def by_row_at(array: Array, places: Int[Array, "count rows"]) -> Array:
    """From `[places, rows]`, each row's own."""
    return at(array.ravel(), flat_places(places))


def flat_places(places: Int[Array, "count rows"]) -> Int[Array, "count rows"]:
    return places * places.shape[1] + jnp.arange(places.shape[1], dtype=places.dtype)[None]


def transposed(rows: Shaped[Array, "rows items"]) -> Shaped[Array, "items rows"]:
    """A real copy. XLA would make a plain transpose a view, and every loop over it would stride."""
    return at(rows.T, np.arange(rows.shape[1], dtype=np.int32))


def row(array: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, rows: Array, start: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)


def add_at(total: Array, indices: Int[Array, "..."], more: Array) -> Array:
    return total.at[indices].add(more, mode="promise_in_bounds", wrap_negative_indices=False)
