"""What `prepare` does on the host, for rows or weights that are on the device or traced.

The kinds of such rows cannot be seen beforehand, so every scorer gets all of them, and weight for
those of its kind.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._base.ballots import weight_scale
from riffle_jax._base.tiers import NOT_COMPARED, compared_counts, distinct_rows, is_inexact
from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray, add_at, at
from riffle_jax._core.chunks import MOST_ROWS_ADDED, add_exactly, sum_chunks
from riffle_jax._core.decisions import END, decisions_of, outcome_paths
from riffle_jax._core.graph import Graph, numbered
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import stacked
from riffle_jax._core.segments import Segments
from riffle_jax._core.tables import TableLevel
from riffle_jax._core.windows import contexts_of
from riffle_jax._learning.problem import Part, Problem
from riffle_jax._learning.subsets import Subsets
from riffle_jax._learning.ties import Bins, Counted, Rows, Ties
from riffle_jax._learning.trees import Trees
from riffle_jax._models.sharding import as_more_rows
from riffle_jax._models.subsets.pairs import Pairs

_BLOCKS_PER_LENGTH = 2  # Padding then adds at most half to the rows of a chunk.


class MaskedLevel(NamedTuple):
    """A level of tables or leaves, for rows that cannot be merged. Each gets the paper's mask."""

    level: TableLevel
    # The flat options that make each outcome, and how many items are placed before each. Padding
    # has the option after the last.
    paths: Int[AnyArray, "nodes entries stages"]
    placed: Int[AnyArray, "nodes entries stages"]
    censored: Bool[AnyArray, ""] | None  # None if last tiers are filled in.

    def log_prob(
        self, log_options: Float[Array, "1 decisions 2"], tiers: Int[Array, "items rows"]
    ) -> Float[Array, "1 rows"]:
        level, terms = self.level, at(jnp.append(log_options, 0), self.paths)
        evidence = level.observe(tiers, contexts_of(tiers))

        if self.censored is None:
            return level.log_mass(terms.sum(-1), evidence).sum(0, keepdims=True)
        # A row with l items above its last tier is to give counts only to options before rank l. So
        # there is a copy of the table for each l, in which later options have no gradient.
        is_before = self.placed[None] < np.arange(level.width)[:, None, None, None]
        tables = jnp.where(is_before, terms[None], jax.lax.stop_gradient(terms)[None]).sum(-1)
        members = jnp.where(level.real_slots[..., None], at(tiers, level.items), -1)
        lengths = ((members >= 0) & (members < members.max(1, keepdims=True))).sum(1)
        # Rows of one length share their table, so each node sorts its rows into blocks of those.
        size = -(-tiers.shape[1] // (_BLOCKS_PER_LENGTH * level.width))
        place, length_of_block = jax.vmap(partial(_in_blocks, level.width, size))(lengths)
        nodes, blocks = np.arange(len(terms))[:, None], length_of_block.shape[1]
        spread = jnp.zeros((len(terms), blocks * size, evidence.shape[1]), evidence.dtype)
        spread = spread.at[nodes, place].set(evidence.mT, unique_indices=True)
        by_block = spread.reshape(len(terms), blocks, size, -1).transpose(1, 0, 3, 2)
        masses = jax.vmap(level.log_mass, out_axes=1)(tables[length_of_block.T, nodes.T], by_block)
        return masses.reshape(len(terms), -1)[nodes, place].sum(0, keepdims=True)


def _in_blocks(
    n_groups: int, size: int, group: Int[Array, " rows"]
) -> tuple[Int[Array, " rows"], Int[Array, " blocks"]]:
    """Each row's place if every group begins a new block of this size, and each block's group."""
    so_far = jax.nn.one_hot(group, n_groups, dtype=np.int32).cumsum(0)
    needed = -(-so_far[-1] // size)
    ends, blocks = needed.cumsum(), np.arange(len(group) // size + n_groups)
    place = size * (ends - needed)[group] + so_far[np.arange(len(group)), group] - 1
    return place, (ends[None, :-1] <= blocks[:, None]).sum(1)


class Scorers(NamedTuple):
    """Every scorer that one tree's rows may need."""

    segments: Segments
    graph: Graph
    levels: tuple[MaskedLevel, ...]
    censored: Bool[AnyArray, ""]
    pairs: Pairs | None = None
    subsets: Subsets | None = None

    @classmethod
    def of(cls, layout: Layout, room: int, censored: bool) -> "Scorers":
        numbers, levels = numbered(layout, room), []
        for level, members in zip(layout.forest.levels, layout.members, strict=True):
            if isinstance(level, TableLevel):
                paths, placed = [], []
                for index in members:
                    form = layout.factors[index].kind, layout.factors[index].shape
                    options, first = outcome_paths(*form), layout.first_decisions[index]
                    paths.append(np.where(options == END, 2 * room, 2 * first + options))
                    placed.append(decisions_of(*form).placed[options // 2])
                shape = *level.table_shape, max(options.shape[1] for options in paths)
                arrays = stacked(paths, shape, 2 * room), stacked(placed, shape)
                levels.append(MaskedLevel(level, *arrays, np.True_ if censored else None))
        segments = Segments.of(layout, numbers, max(1, len(layout.items) - censored))
        return cls(segments, Graph.of(layout, ["lattice"], numbers), (*levels,), np.bool_(censored))

    def for_subsets(self, layout: Layout, tiers: Int[AnyArray, "rows items"]) -> "Scorers":
        """With those that these rows, which hold -1, may need."""
        pairs = Pairs.of(layout) if Pairs.can_score(layout) else None
        is_seen = isinstance(tiers, np.ndarray)
        if pairs and is_seen and compared_counts(tiers[is_inexact(tiers)]).max() <= 2:
            return self._replace(pairs=pairs)
        return self._replace(pairs=pairs, subsets=Subsets.of(layout, tiers).in_logs())


class RowCopies(NamedTuple):
    """Which distinct row each row is.

    A long sum in float32 drifts. So the copies of a row are first added in bounded *groups*.
    """

    group: Int[AnyArray, " rows"]
    distinct: Int[AnyArray, " groups"]

    @classmethod
    def of(cls, distinct: Int[np.ndarray, " rows"]) -> "RowCopies":
        chunk = np.arange(len(distinct)) // MOST_ROWS_ADDED
        firsts, group = distinct_rows(np.column_stack([chunk, distinct]))
        return cls(group, distinct[firsts])


@jax.jit
def reweighted(problem: Problem, copies: RowCopies, weights: Float[Array, " rows"]) -> Problem:
    """A problem that has kept its rows, with these weights for them before they were merged."""
    weights = weights * weight_scale(weights)
    merged, counts = as_more_rows(_merged_and_counted, (problem, copies), weights[None])
    problem = replace(problem, ballots=weights.sum(), weights=merged[0])
    return _with_counts(problem, jax.tree.map(lambda array: array[0], counts))


def _merged_and_counted(
    given: tuple[Problem, RowCopies], weights: Float[Array, "fits rows"]
) -> tuple[Float[Array, "fits distinct"], Bins | None]:
    """For a batch of fits, whose axis goes last, where one scatter moves many weights at once."""
    (problem, copies), merged = given, weights.T
    assert problem.weights is not None
    for index, size in zip(copies, (len(copies.distinct), len(problem.weights)), strict=True):
        merged = add_at(jnp.zeros((size, len(weights)), weights.dtype), index, merged)
    return jax.tree.map(
        lambda array: jnp.moveaxis(array, -1, 0), (merged, _counts(problem, merged))
    )


@jax.jit
def prepare_on_device(
    trees: Trees,
    scorers: Scorers,
    tiers: Int[Array, "rows items"],
    weights: Float[Array, " rows"] | None,
) -> Problem:
    are_ones = weights is None
    # Without the barrier, XLA would fold a caller's constant rows at compile time, which is slow.
    tiers, weights = jax.lax.optimization_barrier(
        (tiers, jnp.ones(len(tiers)) if weights is None else weights)
    )
    weights = weights * weight_scale(weights)
    compared, is_last = tiers != NOT_COMPARED, tiers == tiers.max(1, keepdims=True)
    is_whole = compared.all(1)
    is_left = ~is_whole & (compared & ~is_last).any(1)  # A row that is one tie says nothing.

    def part(scorer: Any, most: int, rows: Array, wanted: Bool[Array, " rows"]) -> Part:
        """In chunks of one length. The last row comes again at the end, with no weight."""
        chunks = -(-len(rows) // min(most, MOST_ROWS_ADDED))
        length = -(-len(rows) // chunks)
        index = jnp.where(wanted, jnp.arange(len(rows), dtype=np.int32), -1)
        spare = chunks * length - len(rows)
        rows = jnp.pad(rows, [(0, spare), (0, 0)], mode="edge").reshape(chunks, length, -1)
        return Part(
            scorer, rows.mT, jnp.pad(index, (0, spare), constant_values=-1).reshape(chunks, -1)
        )

    parts = []
    lattices: Segments | Graph
    if len(scorers.segments.tree):
        if scorers.segments.is_cheaper_than_sweep(len(tiers)):
            lattices, most = scorers.segments, scorers.segments.rows_per_chunk()
        else:
            lattices, most = scorers.graph, budget.rows_per_chunk(scorers.graph.cells_per_row)
        ties = part(Ties(lattices, scorers.censored), most, tiers, is_whole)
        parts.append(ties._replace(rows=Rows(ties.rows)))
    for masked in scorers.levels:
        # Each block of a chunk lays its table out anew, which its rows must repay.
        cells, least = (
            masked.level.mask_cells,
            _BLOCKS_PER_LENGTH * masked.level.width * budget.LONG_BATCH,
        )
        most = max(budget.rows_per_chunk(cells), min(2 * least, budget.cells() // cells))
        parts.append(part(masked, most, tiers, is_whole))
    if scorers.pairs:
        is_pair = is_left & (compared.sum(1) == 2)
        closed_up = jnp.where(compared, is_last.astype(tiers.dtype), NOT_COMPARED)
        parts.append(part(scorers.pairs, len(tiers), closed_up, is_pair))
        is_left &= ~is_pair
    if scorers.subsets:
        rows = jnp.where(is_left[:, None], tiers, NOT_COMPARED)
        parts.append(part(scorers.subsets, scorers.subsets.chunk, rows, is_left))
        is_left = jnp.zeros_like(is_left)
    # A row that no scorer took must not be dropped silently, so it makes the result NaN.
    ballots = jnp.where((is_left & (weights > 0)).any(), jnp.nan, weights.sum())
    weights = jnp.append(weights + 0 * ballots, 0)
    problem = Problem(trees, ballots, None, (*parts,), weights)
    return _with_counts(problem, _counts(problem, weights, are_ones))


def _counts(
    problem: Problem, weights: Float[Array, "rows *fits"], are_ones: bool = False
) -> Bins | None:
    """Of the first part, if that is all segments and patterns. Ones add up exactly as they are."""
    scorer = problem.parts[0].scorer if problem.parts else None
    if not (isinstance(scorer, Ties) and isinstance(scorer.lattices, Segments)):
        return None

    def of_chunk(chunk: tuple[Rows, Array]) -> Bins:
        add_up, shares = partial(scorer.counts_of, chunk[0]), weights[chunk[1]]
        return add_up(shares) if are_ones else add_exactly(add_up, shares)

    return sum_chunks(of_chunk, (problem.parts[0].rows, problem.parts[0].index))


def _with_counts(problem: Problem, counts: Bins | None) -> Problem:
    if counts is None:
        return problem
    return replace(
        problem, counted=Counted(problem.parts[0].scorer, counts), parts=problem.parts[1:]
    )
