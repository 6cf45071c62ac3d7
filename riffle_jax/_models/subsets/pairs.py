"""Pairs under trees of lattices: one matrix of pairwise marginals scores any number of them.

A tree lines its items up so that a node's sides hold consecutive positions. Cell (i, j) of a
lattice sets position a, the i-th of side A, against position b, the j-th of side B. So the cells of
all lattices tile the upper half of one matrix, which is swept an anti-diagonal at a time:

    reach(i, j)     = [it is the first cell] + next_A(i - 1, j) + next_B(i, j - 1)
    next_A(i, j)    = reach(i, j) P(A at (i, j))
    P(a precedes b) = next_A(i, 0) + ... + next_A(i, j)

and the same for B. The nodes are then merged a height at a time, from the leaves up. With R[x, a]
the chance that item x holds position a, and moves[a, a'] that a node takes a to a',

    pairwise += R precedes R',   and then   R = R moves

Every chance is a sum of products of options, so its gradient gives true expected counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.arrays import AnyArray, at, matmul
from riffle_jax._core.layout import Layout, heights_of
from riffle_jax._core.logspace import safe_log
from riffle_jax._core.padding import at_least
from riffle_jax._core.transforms import side_by_side, varying

_MOST_MERGED = 2**24  # Entries of one tree's matrices. A chain of 200 items has about so many.
_NEVER, _ALWAYS = 0, 1  # Two constant chances, which are stored before those of the cells.
# A cell has four chances: next_A and next_B, and then that a precedes b and that b precedes a.
_NEXT, _PRECEDES = 0, 2


class Pairs(NamedTuple):
    positions: Int[AnyArray, "trees items"]
    # For each anti-diagonal and row of the matrix, four fields of the cell there: its decision,
    # whether it is its lattice's first, whether i > 0, and whether j > 0.
    cells: Int[AnyArray, "trees diagonals 4 items"]
    # For the nodes of each height, `precedes` and `moves`, as indices into the stored chances.
    merges: Int[AnyArray, "trees heights 2 items items"]

    @classmethod
    def of(cls, layout: Layout) -> "Pairs":
        n_items, most = len(layout.items), max(max(_heights(tree)) for tree in layout.trees) + 1
        heights = at_least(min(n_items - 1, 2 * n_items.bit_length()), most)
        laid_out = (_laid_out(tree, heights) for tree in layout.trees)
        return cls(layout.positions, *map(np.stack, zip(*laid_out, strict=True)))

    @staticmethod
    def can_score(layout: Layout) -> bool:
        """Whether all factors are lattices, as a leaf of two is, and the matrices fit in memory."""
        if not all(factor.kind == "lattice" or factor.node.size == 2 for factor in layout.factors):
            return False
        most = max(max(_heights(tree), default=0) for tree in layout.trees)
        return 2 * most * len(layout.items) ** 2 <= _MOST_MERGED

    def log_prob(
        self, log_options: Float[Array, "trees decisions 2"], tiers: Int[Array, "items rows"]
    ) -> Float[Array, "trees rows"]:
        """Each tree's score of rows that put one item in tier 0 and one in tier 1."""
        items = jnp.arange(len(tiers), dtype=tiers.dtype)[:, None]
        pair = (items * jnp.where(tiers == 0, len(tiers), tiers == 1)).sum(0)
        pairwise = side_by_side(lambda tree: _pairwise(*tree), (self, jnp.exp(log_options)))
        return safe_log(
            at(
                pairwise.reshape(len(pairwise), -1),
                (slice(None), pair.clip(0, len(tiers) ** 2 - 1)),
            )
        )


def _pairwise(tree: Pairs, chances: Float[Array, "decisions 2"]) -> Float[Array, "items items"]:
    """The chance that one item precedes another."""

    def visit(previous: Array, diagonal: tuple[Array, Array]) -> tuple[Array, Array]:
        (is_first, after_a, after_b), options = diagonal
        above, left = (
            after_a[None] * jnp.pad(previous[:, :-1], [(0, 0), (1, 0)]),
            after_b[None] * previous,
        )
        flows = (is_first + above[_NEXT] + left[_NEXT + 1])[None] * options.T
        earlier = jnp.stack([left[_PRECEDES], above[_PRECEDES + 1]])
        current = jnp.concatenate([flows, flows + earlier])
        return current, current

    def merge(carry: tuple[Array, Array], of_height: Array) -> tuple[tuple[Array, Array], None]:
        (places, pairwise), (precedes, moves) = carry, of_height
        pairwise += matmul(matmul(places, precedes), places.T)
        return (matmul(places, moves), pairwise), None

    # This is R. Before any node is merged, each item holds the position that the tree gives it.
    places = jax.nn.one_hot(tree.positions, len(tree.positions), dtype=chances.dtype)
    places = varying(places, chances)
    diagonals = tree.cells[:, 1:].astype(chances.dtype), at(chances, tree.cells[:, 0])
    of_cells = jax.lax.scan(visit, jnp.zeros_like(places, shape=(4, len(places))), diagonals)[1]
    by_height = at(jnp.append(jnp.array([_NEVER, _ALWAYS], chances.dtype), of_cells), tree.merges)
    return jax.lax.scan(merge, (places, jnp.zeros_like(places)), by_height)[0][1]


def _heights(tree: Layout) -> list[int]:
    return [*heights_of(tree.hierarchies[0])]


def _laid_out(
    tree: Layout, heights: int
) -> tuple[Int[np.ndarray, "diagonals 4 items"], Int[np.ndarray, "heights 2 items items"]]:
    """One tree's `cells` and `merges`."""
    n = len(tree.items)
    cells, merges = np.zeros((2 * n, 4, n), np.int32), np.full((heights, 2, n, n), _NEVER, np.int32)
    merges[:, 1, range(n), range(n)] = _ALWAYS
    for factor, first, height in zip(
        tree.factors, tree.first_decisions, _heights(tree), strict=False
    ):
        p, q = factor.shape if factor.node.b else (1, 1)
        start, (i, j) = tree.starts[0][factor.node.members], np.indices((p, q))
        a, b = start + i, start + p + j
        cells[a + b, :, a] = np.stack([first + i * q + j, i + j == 0, i > 0, j > 0], axis=-1)
        stored = 2 + (4 * (a + b) + np.arange(4)[:, None, None]) * n + a
        precedes, moves = merges[height]
        precedes[a, b], precedes[b, a] = stored[_PRECEDES:]
        moves[start : start + p + q] = _NEVER
        moves[a, a + j], moves[b, a + j] = stored[:_PRECEDES]
        # An item that follows all of the other side is placed by no decision.
        moves[a[:, -1], a[:, -1] + q] = stored[_PRECEDES + 1, :, -1]
        moves[b[-1], b[-1]] = stored[_PRECEDES, -1]
    return cells, merges
