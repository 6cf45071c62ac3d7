"""Exact rank and pairwise marginals, passed up from the leaves.

A split maps each side's rank marginals through the chance that its j-th item lands at rank r.
The order of a pair is settled where the two items first share a node.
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
        _branch(level, placement.start, *level.marginals(table))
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
    return Marginals._make((weights[:, None, None] * each).sum(0) for each in by_tree)


def _branch(
    level: Level, starts: Int[Array, " nodes"], one: Array, other: Array
) -> Callable[..., Marginals]:
    """What needs no lower node is worked out for the whole level at once."""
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
        _write(so_far.rank, ranks[node], (start, 0 * start), (size, size)),
        _write(so_far.pairwise, pairwise[node], (start, start), (size, size)),
    )


def _join_sides(
    level: Level,
    starts: Int[Array, " nodes"],
    moves: Sequence[Float[Array, "nodes _ _"]],  # By side: from its own ranks to the node's.
    precedes: Sequence[Float[Array, "nodes _ _"]],  # And that one of its ranks beats the other's.
    node: Int[Array, ""],
    so_far: Marginals,
) -> Marginals:
    (p, q), a_start = level.sizes[node], starts[node]
    b_start, zero = a_start + p, jnp.zeros_like(a_start)
    a = jax.lax.dynamic_slice(so_far.rank, (a_start, zero), (level.a_width, level.a_width))
    b = jax.lax.dynamic_slice(so_far.rank, (b_start, zero), (level.b_width, level.b_width))
    rank = _write(so_far.rank, matmul(a, moves[0][node]), (a_start, zero), (p, p + q))
    rank = _write(rank, matmul(b, moves[1][node]), (b_start, zero), (q, p + q))
    a_first = matmul(matmul(a, precedes[0][node]), b.T)
    b_first = matmul(b, matmul(precedes[1][node], a.T))
    pairwise = _write(so_far.pairwise, a_first, (a_start, b_start), (p, q))
    return Marginals(rank, _write(pairwise, b_first, (b_start, a_start), (q, p)))


def _write(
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
