"""Array operations in the forms that XLA runs quickest.

Kernels keep rows on the last axis, which is the one that a CPU vectorises.
"""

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
    """`array[indices]`, for indices that are within bounds and not negative.

    The promise spares XLA its checks, which on a CPU take as long as the rest of a sweep.
    """
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Array, indices: Int[Array, "..."], more: Array) -> Array:
    """`total.at[indices].add(more)`, with the same promise as `at`."""
    return total.at[indices].add(more, mode="promise_in_bounds", wrap_negative_indices=False)


def take_by_row(array: Shaped[Array, "places rows"], places: Int[Array, "count rows"]) -> Array:
    """`array[places[i, r], r]`: `take_along_axis` on the first axis, as one flat look-up."""
    return at(array.ravel(), flat_places(places))


def flat_places(places: Int[Array, "count rows"]) -> Int[Array, "count rows"]:
    """Where `array[places[i, r], r]` lies in `array.ravel()`."""
    return places * places.shape[1] + jnp.arange(places.shape[1], dtype=places.dtype)[None]


def transposed(rows: Shaped[Array, "rows items"]) -> Shaped[Array, "items rows"]:
    """`rows.T` as a copy. XLA would make a transpose a view, and loops over it would stride."""
    columns = jnp.asarray(rows).T.at[np.arange(rows.shape[1], dtype=np.int32)]
    return columns.get(mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True)


def dynamic_index(array: Array, index: Int[Array, ""]) -> Array:
    """`array[index]` as a slice, for a traced index that is not negative."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def dynamic_update(array: Array, rows: Array, start: Int[Array, ""]) -> Array:
    """The array with `rows` written along its first axis, from a traced `start` on."""
    return jax.lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)


def matmul(one: Float[AnyArray, "..."], other: Float[AnyArray, "..."]) -> Float[Array, "..."]:
    """A matrix product in full precision, which is not an accelerator's default."""
    return jnp.matmul(one, other, precision="highest")


def largest(
    values: Float[Array, "*lead options"], k: int
) -> tuple[Float[Array, "*lead k"], Int[Array, "*lead k"]]:
    """The k largest values and their indices. For k = 1, a maximum is far faster than `top_k`."""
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
    where a CPU's reduction takes up to ten times as long. `rows` is the length of the batch, if
    that is not the last axis of the first part.
    """
    length, before = parts[0].shape[axis], (slice(None),) * axis
    if (rows or parts[0].shape[-1]) >= LONG_BATCH and length <= _MOST_UNROLLED:
        slices = ([part[*before, i : i + 1] for part in parts] for i in range(length))
        return reduce(combine, (term(*pieces) for pieces in slices)).squeeze(axis)
    terms = term(*parts)
    return cast(Any, combine).reduce(terms, axis).astype(terms.dtype)


def materialised(numbers: Integer[AnyArray, "*lead rows"]) -> Integer[Array, "*lead rows"]:
    """The same numbers, which XLA must compute and store before anything reads them.

    That is what `optimization_barrier` is for, but a CPU's compiler drops it. It then repeats the
    numbers' arithmetic in each reader, or fuses it with a look-up, which is not vectorised. So on a
    CPU the barrier is a branch, whose condition is always true but not visibly so.
    """
    if numbers.size < _LEAST_MATERIALISED:
        return numbers

    def behind_a_branch(numbers: Array) -> Array:
        always = numbers[(0,) * numbers.ndim] | 1 != 0
        return if_any(always, lambda: numbers, lambda: jnp.zeros_like(numbers))

    return jax.lax.platform_dependent(
        numbers, cpu=behind_a_branch, default=jax.lax.optimization_barrier
    )
