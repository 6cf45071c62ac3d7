"""What `prepare` does on the host, for rows or weights that are on the device or traced.

Their kinds cannot be seen beforehand, so every scorer gets all rows, and weight for its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._base.ballots import weight_scale
from riffle_jax._base.tiers import NOT_COMPARED, compared_counts, is_inexact
from riffle_jax._core import windows
from riffle_jax._core.backend import AnyArray, if_any, scan
from riffle_jax._core.layout import Layout
from riffle_jax._core.pairs import Pairs
from riffle_jax._core.walk import Walk, observe, options_taken
from riffle_jax._learning.problem import Part, Problem, Ties, part_of
from riffle_jax._learning.subsets import Subsets
from riffle_jax._learning.trees import Trees


class Scorers(NamedTuple):
    ties: Ties
    walk: Walk | None  # It counts top-k rows.
    pairs: Pairs | None = None
    subsets: Subsets | None = None

    def for_subsets(self, layout: Layout, tiers: Int[AnyArray, "rows items"]) -> "Scorers":
        """With those that these rows, which hold -1, may need."""
        pairs = Pairs.of(layout) if Pairs.suit(layout) else None
        is_seen = isinstance(tiers, np.ndarray)
        if pairs and is_seen and compared_counts(tiers[is_inexact(tiers)]).max() <= 2:
            return self._replace(pairs=pairs)
        return self._replace(pairs=pairs, subsets=Subsets.of(layout, tiers).in_logs())


@jax.jit
def prepare_on_device(
    trees: Trees,
    scorers: Scorers,
    tiers: Int[Array, "distinct items"],
    row_of: Int[Array, " rows"] | None,
    weights: Float[Array, " rows"] | None,
) -> Problem:
    """`row_of` says which of the distinct rows each weight is for."""
    tiers = jax.lax.optimization_barrier(tiers)  # Or XLA works through a caller's constant, slowly.
    if weights is None:
        weights = jnp.ones(len(tiers if row_of is None else row_of))
    weights = weights * weight_scale(weights)
    if row_of is not None:
        weights = jax.ops.segment_sum(weights, row_of, len(tiers))
    compared, every = tiers != NOT_COMPARED, np.arange(len(tiers))
    is_whole, is_last = compared.all(1), tiers == tiers.max(1, keepdims=True)
    is_left = ~is_whole & (compared & ~is_last).any(1)  # A row that is one tie says nothing.

    def only(wanted: Bool[Array, " rows"], part: Part) -> Part:
        return part._replace(index=jnp.where(wanted[part.index], part.index, -1))

    ties = scorers.ties
    parts = [only(is_whole, part_of(ties, ties.graph.chunk, tiers, every))]
    if scorers.pairs:
        is_pair = is_left & (compared.sum(1) == 2)
        closed_up = jnp.where(compared, is_last.astype(tiers.dtype), NOT_COMPARED)
        parts.append(only(is_pair, part_of(scorers.pairs, len(tiers), closed_up, every)))
        is_left &= ~is_pair
    if scorers.subsets:
        own = jnp.where(is_left[:, None], tiers, NOT_COMPARED)
        parts.append(only(is_left, part_of(scorers.subsets, scorers.subsets.chunk, own, every)))
        is_left = jnp.zeros_like(is_left)
    ballots = jnp.where((is_left & (weights > 0)).any(), jnp.nan, weights.sum())
    weights, counted = jnp.append(weights + 0 * ballots, 0), jnp.zeros(trees.uniform.shape)
    if scorers.walk:
        counted, parts[0] = _count(scorers.walk, parts[0], weights, counted)
    return Problem(trees, ballots, counted, (*parts,), weights)


def _count(
    walk: Walk, part: Part, weights: Float[Array, " rows"], zeros: Float[Array, "1 decisions 2"]
) -> tuple[Float[Array, "1 decisions 2"], Part]:
    """The options that top-k rows take, and the part without those rows."""

    def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, Int[Array, " rows"]]:
        observed, index = observe(walk, chunk[0]), chunk[1]
        is_known = windows.is_top_k(observed)
        own = jnp.where(is_known, weights[index], 0)

        def with_known() -> Array:
            taken = options_taken(walk, observed)
            return total.at[taken].add(jnp.broadcast_to(own[None], taken.shape), mode="drop")

        return if_any(own != 0, with_known, lambda: total), jnp.where(is_known, -1, index)

    start = jnp.zeros(2 * (len(walk.slot) - 1), weights.dtype)
    counted, index = scan(add, start, (part.rows, part.index))
    counted = jnp.pad(counted, (0, zeros.size - len(counted))).reshape(zeros.shape)
    return counted, part._replace(index=index)
