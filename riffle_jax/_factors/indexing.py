"""Reads and writes that are known to be within bounds. Saying so halves a pass's time on a CPU."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int


def at(array: Array, indices: Int[Array, "..."] | tuple[slice | Array, ...]) -> Array:
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row(array: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, rows: Array, start: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)


def add_at(total: Array, indices: Int[Array, "..."], more: Array) -> Array:
    return total.at[indices].add(more, mode="promise_in_bounds", wrap_negative_indices=False)
