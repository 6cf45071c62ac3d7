"""A model's log-probability of partial rankings.

    log P(row) = sum, over the nodes, of log mass(row)

That is Theorem 17 of Huang, Kapoor and Guestrin (2011). Tables are masked, a level at a time.
Lattices are looked up by their segments, or swept where the table of segments would be larger than
what the rows visit.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core import budget
from riffle_jax._core.graph import Graph, looked_up
from riffle_jax._core.lattice import Lattices
from riffle_jax._core.layout import Forest, Layout, sum_by_tree
from riffle_jax._core.level import Table
from riffle_jax._core.prefixes import TopK
from riffle_jax._core.segments import Segments
from riffle_jax._core.tables import TableLevel
from riffle_jax._core.windows import contexts_of


class WholeLattices(NamedTuple):
    """The lattices of all levels together. Their decisions are the levels' tables, end to end."""

    segments: Segments
    graph: Graph


def scorer_for_any_rows(
    forest: Forest, tables: Sequence[Table], lattices: WholeLattices | None, n_rows: int
) -> tuple[Callable[[Int[Array, "items rows"]], Float[Array, "trees rows"]], int]:
    """A function that scores a chunk of rows, and the length of a chunk, for `n_rows` in all."""
    # Segments and the graph vectorise over rows. For a single row, as under `vmap`, it is quicker
    # to treat lattices as tables are treated, a level at a time.
    log_options = _lattice_options(forest, tables) if lattices and n_rows > 1 else None
    masked = [
        (level, table, placement.tree)
        for level, table, placement in zip(forest.levels, tables, forest.placements, strict=True)
        if log_options is None or isinstance(level, TableLevel)
    ]
    cells = sum(level.mask_cells for level, _, _ in masked)
    chunk, log_masses = budget.rows_per_chunk(cells), None
    if lattices and log_options is not None:
        if lattices.segments.is_cheaper_than_sweep(n_rows):
            log_masses = lattices.segments.log_masses(log_options)
            chunk = min(chunk, lattices.segments.rows_per_chunk())
        else:
            chunk = budget.rows_per_chunk(cells + lattices.graph.cells_per_row)

    def score(tiers: Int[Array, "items rows"]) -> Float[Array, "trees rows"]:
        total = jnp.zeros((forest.n_trees, tiers.shape[1]), tables[0].dtype if tables else float)
        contexts = contexts_of(tiers)
        for level, table, tree in masked:
            masses = level.log_mass(table, level.observe(tiers, contexts))
            total += sum_by_tree(masses, tree, forest.n_trees)
        if not lattices or log_options is None:
            return total
        if log_masses is None:
            return total + lattices.graph.log_prob(looked_up(log_options[..., None]), contexts)
        return total + lattices.segments.log_prob(log_masses, contexts)

    return score, chunk


def scorer_for_top_k(
    forest: Forest, tables: Sequence[Table], lattices: WholeLattices
) -> tuple[Callable[[TopK], Float[Array, "trees rows"]], int]:
    """The same for top-k rows. They leave no choice open, so look-ups score them at every node."""
    scorers = [
        (level.top_k_scorer(table, forest.n_items), placement.tree)
        for level, table, placement in zip(forest.levels, tables, forest.placements, strict=True)
        if isinstance(level, TableLevel)
    ]
    steps, log_options = replace(lattices.segments, longest=1), _lattice_options(forest, tables)
    log_masses = None if log_options is None else steps.log_masses(log_options)

    def score(rows: TopK) -> Float[Array, "trees rows"]:
        total = jnp.zeros((forest.n_trees, len(rows.last)), tables[0].dtype if tables else float)
        for of_level, tree in scorers:
            total += sum_by_tree(of_level(rows), tree, forest.n_trees)
        if log_masses is None:
            return total
        return total + steps.log_prob(log_masses, contexts_of(rows.tiers))

    levels = (level for level in forest.levels if isinstance(level, TableLevel))
    cells = sum(level.items.size * level.a_width for level in levels) + len(steps.tree)
    return score, budget.rows_per_chunk(cells)


def _lattice_options(forest: Forest, tables: Sequence[Table]) -> Float[Array, "decisions 2"] | None:
    pairs = zip(forest.levels, tables, strict=True)
    flat = [table.reshape(-1, 2) for level, table in pairs if isinstance(level, Lattices)]
    return jnp.concatenate(flat) if flat else None


@budget.cached_by_device
def lattices_of(layout: Layout) -> WholeLattices:
    """A layout's lattices, with each decision numbered by its row in `_lattice_options`."""
    numbers = [np.zeros(size, np.int32) for size in np.diff(layout.first_decisions)]
    start = 0
    for level, members in zip(layout.forest.levels, layout.members, strict=True):
        if isinstance(level, Lattices):
            cells = start + np.arange(math.prod(level.table_shape[:-1]), dtype=np.int32)
            for index, grid in zip(members, cells.reshape(level.table_shape[:-1]), strict=False):
                numbers[index] = grid[*map(slice, layout.factors[index].shape)].ravel()
            start += len(cells)
    ends = np.cumsum([tree.first_decisions[-1] for tree in layout.trees])
    by_tree = np.split(np.concatenate([np.zeros(0, np.int32), *numbers]), ends[:-1])
    segments = Segments.of(layout, by_tree, longest=max(1, len(layout.items) - 1))
    return WholeLattices(segments, Graph.of(layout, ["lattice"], by_tree))
