"""Running a kernel over many rows in bounded memory: as a map, and as a sum."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.transforms import varying

Total = TypeVar("Total")

# A scatter adds its rows one after another, so its rounding error grows with their number.
MOST_ROWS_ADDED = 2**16


def map_chunks(kernel: Callable[[Any], Any], rows: Any, chunk: int) -> Any:
    """Apply a kernel that maps rows to rows, `chunk` of them at a time.

    The last chunk overlaps the one before, since padding would copy all rows. A gradient
    recomputes each chunk instead of keeping its intermediates, so its memory is bounded too.
    """
    n_rows = len(jax.tree.leaves(rows)[0])
    if n_rows <= chunk:
        return kernel(rows)
    recomputed = jax.checkpoint(kernel, prevent_cse=False)

    def of_chunk(start: Int[Array, ""]) -> Any:
        def part(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, start, chunk, allow_negative_indices=False)

        return recomputed(jax.tree.map(part, rows))

    def joined(chunks: Array) -> Array:
        earlier = chunks[:-1].reshape(-1, *chunks.shape[2:])
        return jnp.concatenate([earlier, chunks[-1, -n_rows % chunk :]])

    starts = np.minimum(np.arange(0, n_rows, chunk, dtype=np.int32), n_rows - chunk)
    return jax.tree.map(joined, jax.lax.map(of_chunk, starts))


def sum_chunks(term: Callable[[Any], Total], chunks: Any) -> Total:
    """The sum of a term over the first axis, by Kahan's (1965) compensated summation.

    A plain sum in float32 stops counting at 2^24.
    """
    first = jax.tree.map(lambda array: array[0], chunks)
    if len(jax.tree.leaves(chunks)[0]) == 1:
        return term(first)

    def add(carry: tuple[Total, Total], chunk: Any) -> tuple[tuple[Total, Total], None]:
        total, excess = carry
        more = jax.tree.map(jnp.subtract, term(chunk), excess)
        new = jax.tree.map(jnp.add, total, more)
        return (new, jax.tree.map(rounding, total, more, new)), None

    def rounding(total: Array, more: Array, new: Array) -> Array:
        return jax.lax.stop_gradient(jnp.where(jnp.isfinite(new), new - total - more, 0))

    term = jax.jit(term)  # So that it is traced once, for its type and for the loop.
    zeros = jax.tree.map(jnp.zeros_like, term(first))
    return jax.lax.scan(add, varying((zeros, zeros), chunks), chunks)[0][0]


def add_exactly(add_up: Callable[[Array], Total], weights: Float[Array, "rows *fits"]) -> Total:
    """`add_up(weights)`, a sum into bins, in which no large weight swallows small ones.

    Each weight is cut in two (Rump, Ogita and Oishi, 2008), along a last axis that `add_up` keeps.
    The coarse parts are multiples of the total's last binary digit, so any sum of them is exact.
    The remainders are too small for their rounding to matter.
    """
    total = jax.lax.stop_gradient(weights).sum(0, keepdims=True)
    digit = jnp.ldexp(jnp.full_like(total, jnp.finfo(total.dtype).eps), jnp.frexp(total)[1])
    coarse = jnp.floor(weights / digit) * digit
    sums = add_up(jnp.stack([coarse, weights - coarse], axis=-1))
    return jax.tree.map(lambda parts: parts[..., 0] + parts[..., 1], sums)
