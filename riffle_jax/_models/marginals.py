"""Exact rank and pairwise marginals, passed up from the leaves.

A split's interleaving is independent of the orders within its sides (Huang, Kapoor and Guestrin,
2011, Definition 4). Let R_A[x, i] be the chance that item x is the i-th best of side A, and D[i, m]
the chance that m items of B precede that i-th best. Then, for x in A and y in B,

    P(x has rank r in the node) = sum over i of R_A[x, i] D[i, r - i]
    P(x precedes y)             = sum over i, j of R_A[x, i] (D[i, 0] + ... + D[i, j]) R_B[y, j]

and the same with the sides exchanged. The order of a pair is settled at the lowest node that holds
both items. A leaf's marginals are sums over its table.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import matmul
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.lattice import skew
from riffle_jax._core.level import Level
from riffle_jax._core.transforms import side_by_side, varying
from riffle_jax._models.inference import Packed, possible_trees


class Marginals(NamedTuple):
    rank: Float[Array, "items items"]
    pairwise: Float[Array, "items items"]


@jax.jit
def marginals(model: Packed) -> Marginals:
    """Both kinds of marginal, averaged over the trees."""
    forest, n_items = model.forest, model.forest.n_items
    branches: list[Callable[..., Marginals]] = [
        _visitor_of_level(level, placement.start, *level.marginals(table))
        for level, placement, table in zip(
            forest.levels, forest.placements, model.tables, strict=True
        )
    ]
    branches.append(lambda node, so_far: so_far)
    # Rows are positions in the tree, with room for a padded node that starts at the last one.
    size = n_items + max((level.width for level in forest.levels), default=0)
    zeros = jnp.zeros((size, size), model.log_weights.dtype)

    def visit(so_far: Marginals, node: Int[Array, " 2"]) -> tuple[Marginals, None]:
        return jax.lax.switch(node[0], branches, node[1], so_far), None

    def of_tree(tree: tuple[Array, Array]) -> Marginals:
        schedule, positions = tree
        start = varying(Marginals(zeros.at[:, 0].set(1), zeros), model)
        rank, pairwise = jax.lax.scan(visit, start, schedule)[0]
        return Marginals(rank[positions, :n_items], pairwise[positions][:, positions])

    chunk = budget.rows_per_chunk(size**2 * len(branches))
    by_tree = map_chunks(partial(side_by_side, of_tree), (forest.schedule, forest.positions), chunk)
    weights = jnp.exp(model.log_weights) * possible_trees(model)
    return Marginals._make((weights[:, None, None] * array).sum(0) for array in by_tree)


def _visitor_of_level(
    level: Level, starts: Int[Array, " nodes"], one: Array, other: Array
) -> Callable[..., Marginals]:
    """A function that adds one node of this level to the marginals so far.

    `one` and `other` are from `Level.marginals`. What needs no lower node is worked out here, for
    the whole level at once.
    """
    if not level.b_width:
        return partial(_order_leaf, level, starts, one, other)
    moves = skew(one), skew(other)
    return partial(_join_sides, level, starts, moves, [d[..., :-1].cumsum(2) for d in (one, other)])


def _order_leaf(
    level: Level,
    starts: Int[Array, " nodes"],
    ranks: Float[Array, "nodes width width"],
    pairwise: Float[Array, "nodes width width"],
    node: Int[Array, ""],
    so_far: Marginals,
) -> Marginals:
    start, size = starts[node], level.sizes[node, 0]
    return Marginals(
        _write_block(so_far.rank, ranks[node], (start, 0 * start), (size, size)),
        _write_block(so_far.pairwise, pairwise[node], (start, start), (size, size)),
    )


def _join_sides(
    level: Level,
    starts: Int[Array, " nodes"],
    moves: Sequence[Float[Array, "nodes _ _"]],  # For each side, D[i, r - i] at `[i, r]`.
    precedes: Sequence[Float[Array, "nodes _ _"]],  # And D[i, 0] + ... + D[i, j] at `[i, j]`.
    node: Int[Array, ""],
    so_far: Marginals,
) -> Marginals:
    (p, q), a_start = level.sizes[node], starts[node]
    b_start, zero = a_start + p, jnp.zeros_like(a_start)
    a = jax.lax.dynamic_slice(so_far.rank, (a_start, zero), (level.a_width, level.a_width))
    b = jax.lax.dynamic_slice(so_far.rank, (b_start, zero), (level.b_width, level.b_width))
    rank = _write_block(so_far.rank, matmul(a, moves[0][node]), (a_start, zero), (p, p + q))
    rank = _write_block(rank, matmul(b, moves[1][node]), (b_start, zero), (q, p + q))
    a_first = matmul(matmul(a, precedes[0][node]), b.T)
    b_first = matmul(b, matmul(precedes[1][node], a.T))
    pairwise = _write_block(so_far.pairwise, a_first, (a_start, b_start), (p, q))
    return Marginals(rank, _write_block(pairwise, b_first, (b_start, a_start), (q, p)))


def _write_block(
    matrix: Float[Array, "size size"],
    block: Float[Array, "rows columns"],
    corner: tuple[Array, Array],
    extent: tuple[Array, Array],
) -> Float[Array, "size size"]:
    """Copy the part of a padded block that lies within `extent`."""
    rows, columns = jnp.indices(block.shape, sparse=True)
    real = (rows < extent[0]) & (columns < extent[1])
    merged = jnp.where(real, block, jax.lax.dynamic_slice(matrix, corner, block.shape))
    return jax.lax.dynamic_update_slice(matrix, merged, corner)
