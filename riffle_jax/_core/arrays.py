"""Array operations in the forms that XLA runs quickest. Kernels keep rows on the last axis."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Integer, Shaped

from riffle_jax._core.budget import LONG_BATCH
from riffle_jax._core.transforms import if_any

# Structure is built in NumPy and reaches kernels as JAX arrays, so the same field holds either.
AnyArray: TypeAlias = Any

_MOST_UNROLLED = 32
_LEAST_MATERIALISED = 4096  # Fewer numbers do not repay the compile of a branch.


def at(array: AnyArray, indices: Int[AnyArray, "..."] | tuple[slice | Array, ...]) -> Array:
    """`array[indices]`, known to be within bounds. Saying so halves a pass's time on a CPU."""
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Array, indices: Int[Array, "..."], more: Array) -> Array:
    return total.at[indices].add(more, mode="promise_in_bounds", wrap_negative_indices=False)


def by_row_at(array: Shaped[Array, "places rows"], places: Int[Array, "count rows"]) -> Array:
    """`take_along_axis` on the first axis."""
    return at(array.ravel(), flat_places(places))


def flat_places(places: Int[Array, "count rows"]) -> Int[Array, "count rows"]:
    return places * places.shape[1] + jnp.arange(places.shape[1], dtype=places.dtype)[None]


def transposed(rows: Shaped[Array, "rows items"]) -> Shaped[Array, "items rows"]:
    """A real copy. XLA would make a plain transpose a view, and every loop over it would stride."""
    columns = jnp.asarray(rows).T.at[np.arange(rows.shape[1], dtype=np.int32)]
    return columns.get(mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True)


def row(array: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, rows: Array, start: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)


def matmul(one: Float[AnyArray, "..."], other: Float[AnyArray, "..."]) -> Float[Array, "..."]:
    """In full precision, which is not an accelerator's default."""
    return jnp.matmul(one, other, precision="highest")


def largest(
    values: Float[Array, "*lead options"], k: int
) -> tuple[Float[Array, "*lead k"], Int[Array, "*lead k"]]:
    """`top_k`, which for one is far slower than a maximum."""
    if k == 1:
        return values.max(-1, keepdims=True), values.argmax(-1, keepdims=True).astype(np.int32)
    return cast(tuple[Array, Array], tuple(jax.lax.top_k(values, k)))


def fold(
    combine: Callable[[Array, Array], Array],
    axis: int,
    *parts: Shaped[AnyArray, "..."],
    term: Callable[..., Array] = lambda part: part,
    rows: int | None = None,
) -> Shaped[Array, "..."]:
    """Reduce `term(*parts)` along a short axis, which all parts have, with a ufunc of `jnp`.

    For many rows the terms are written out one by one. They then fuse into one vectorised loop,
    where a CPU's reduction takes up to ten times as long.
    """
    length, before = parts[0].shape[axis], (slice(None),) * axis
    if (rows or parts[0].shape[-1]) >= LONG_BATCH and length <= _MOST_UNROLLED:
        slices = ([part[*before, i : i + 1] for part in parts] for i in range(length))
        return reduce(combine, (term(*pieces) for pieces in slices)).squeeze(axis)
    terms = term(*parts)
    return cast(Any, combine).reduce(terms, axis).astype(terms.dtype)


def materialised(numbers: Integer[AnyArray, "*lead rows"]) -> Integer[Array, "*lead rows"]:
    """The same numbers, written out before they are read: `optimization_barrier`.

    A CPU's compiler drops that barrier, and then repeats their arithmetic in each reader, or fuses
    it with a look-up, which is not vectorised. A branch is a barrier that it keeps.
    """
    if numbers.size < _LEAST_MATERIALISED:
        return numbers

    def behind_a_branch(numbers: Array) -> Array:
        always = numbers[(0,) * numbers.ndim] | 1 != 0
        return if_any(always, lambda: numbers, lambda: jnp.zeros_like(numbers))

    return jax.lax.platform_dependent(
        numbers, cpu=behind_a_branch, default=jax.lax.optimization_barrier
    )
