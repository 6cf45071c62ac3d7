"""Merging rows on the host, for a fit that must keep them apart: a mixture, or a reweighting.

Rows that differ still share much. An item's segments depend only on its context, and a table sees
only its own pattern. So each distinct one is scored once, and a row is the sum of its parts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._base.tiers import distinct_rows
from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray, add_at, at
from riffle_jax._core.compiling import jit_recent
from riffle_jax._core.decisions import slots_of
from riffle_jax._core.graph import slots_of_factors
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import at_least, bucket, padded, stacked, stacked_alike
from riffle_jax._core.patterns import distinct_patterns, tables_of
from riffle_jax._core.segments import Segments
from riffle_jax._core.windows import Contexts, Slots, Windows, as_bits, contexts_of, windows_of

_MOST_PICKS = 2**17  # In a chunk. More would merge a little further, and leave the cache.
_WIDEST_BLOCK = 64  # Of contexts, on a CPU: enough to vectorise.
_SLOTS_PER_ITEM = 4  # Of tables and leaves, in most trees.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MergedRows:
    """A *pick* is one item of one row. Each item has its own list of contexts, in blocks."""

    contexts: Contexts  # Each is `[blocks, words, items, width]`.
    place: Int[AnyArray, "*chunks picks"]  # Of its context, in `[blocks, items, width]`.
    row: Int[AnyArray, "*chunks picks"]  # For padding, the one after the last.
    n_rows: int = field(metadata={"static": True})

    def log_prob(
        self, segments: Segments, log_masses: Float[Array, "..."], censored: Bool[Array, ""]
    ) -> Float[Array, "trees rows *fits"]:
        n_trees, (n_items, width) = segments.n_trees, self.contexts[0].shape[-2:]
        fits = log_masses.shape[3:]

        @jax.checkpoint  # Finding the segments again is cheaper than keeping them.
        def of_block(contexts: Contexts) -> Float[Array, "items width trees *fits"]:
            terms = segments.look_up(log_masses, contexts, censored)
            zeros = jnp.zeros((n_items * n_trees, width, *fits), terms.dtype)
            sums = add_at(zeros, segments.slots.item * n_trees + segments.tree, terms)
            return sums.reshape(n_items, n_trees, width, *fits).swapaxes(1, 2)

        by_context = jax.lax.map(of_block, self.contexts).reshape(-1, n_trees, *fits)
        zeros = jnp.zeros((self.n_rows + 1, n_trees, *fits), by_context.dtype)
        return add_at(zeros, self.row, at(by_context, self.place))[:-1].swapaxes(0, 1)


def merged_chunks(
    segments: Segments, tiers: Int[np.ndarray, "rows items"], censored: bool, devices: int
) -> tuple[MergedRows, Int[np.ndarray, "chunks length"]]:
    """Also gives the rows of each chunk, and then -1."""
    n_items, fits = tiers.shape[1], budget.fits_per_call()
    is_pick = (tiers < tiers.max(1, keepdims=True)) | (not censored)
    ends = is_pick.sum(1).clip(1).cumsum()
    most = min(_MOST_PICKS, budget.cells(fits) // segments.n_trees)
    count = devices * -(-ends[-1] // (devices * most))
    chunks = np.split(
        np.arange(len(tiers)), np.searchsorted(ends, np.arange(1, count) * ends[-1] / count)
    )
    merged = [_distinct_contexts(tiers[rows], is_pick[rows]) for rows in chunks]
    n_rows, n_picks, columns = (
        bucket(max(sizes), per_doubling=4)
        for sizes in (
            map(len, chunks),
            (len(row) for _, _, _, row in merged),
            (column.max(initial=0) + 1 for _, _, column, _ in merged),
        )
    )
    at_once = budget.rows_per_chunk(len(segments.tree), fits)
    width = min(columns, budget.block_width(_WIDEST_BLOCK, at_once))
    blocks = -(-columns // width)

    def laid_out(
        words: np.ndarray, item: np.ndarray, column: np.ndarray, row: np.ndarray
    ) -> MergedRows:
        block, offset = np.divmod(column, width)
        contexts = np.zeros((blocks, words.shape[1], n_items, width), np.uint32)
        contexts[block, :, item, offset] = words
        place = ((block * n_items + item) * width + offset).astype(np.int32)
        rows = padded(row.astype(np.int32), [n_picks], n_rows)
        return MergedRows((*np.split(contexts, 2, axis=1),), padded(place, [n_picks]), rows, n_rows)

    return stacked_alike([laid_out(*chunk) for chunk in merged]), stacked(
        chunks, (count, n_rows), -1
    )


def _distinct_contexts(
    tiers: Int[np.ndarray, "rows items"], is_pick: Bool[np.ndarray, "rows items"]
) -> tuple[np.ndarray, ...]:
    """For each pick: its context's words, its item, the context's number there, and its row."""
    row, item = np.nonzero(is_pick)
    others, tier = tiers[row], tiers[row, item, None]
    words = np.vstack([as_bits(others < tier), as_bits(others == tier)]).T
    copies, inverse = distinct_rows(np.column_stack([item.astype(np.uint32), words]))
    order = np.argsort(item[copies], kind="stable")
    sizes = np.bincount(item[copies], minlength=tiers.shape[1])
    column = np.argsort(order) - (sizes.cumsum() - sizes)[item[copies]]
    return words, item, column[inverse], row


def patterns_of(
    layout: Layout, tiers: Int[np.ndarray, "rows items"], censored: bool
) -> Iterator[tuple[Windows, Int[np.ndarray, " rows"]]]:
    """For each table and leaf: its distinct patterns, and which of them each row has."""
    for tree in (tree for tree in layout.trees if tables_of(tree, 0)):
        slots = table_slots(tree)
        length = chunk_length(len(tiers), budget.rows_per_chunk(len(slots.item)))
        chunks = np.split(tiers, range(length, len(tiers), length))
        parts = (_windows(slots, padded(chunk, [length]).T, censored) for chunk in chunks)
        yield from patterns_in(tree, np.hstack([*parts])[:, : len(tiers)])


def table_slots(tree: Layout) -> Slots:
    """Those of its tables and leaves, in a shape that most trees share."""
    slots = slots_of_factors([factor for factor, _ in tables_of(tree, 0)], len(tree.items))
    return slots.padded(at_least(_SLOTS_PER_ITEM * len(tree.items), len(slots.item)))


def patterns_in(
    tree: Layout, windows: Windows
) -> Iterator[tuple[Windows, Int[np.ndarray, " rows"]]]:
    """The same as `patterns_of`, from the windows of `table_slots`."""
    sizes = [len(slots_of(factor.kind, factor.shape)[0]) for factor, _ in tables_of(tree, 0)]
    return map(distinct_patterns, np.split(windows, np.cumsum(sizes, dtype=int))[:-1])


def chunk_length(n_rows: int, most: int) -> int:
    """For a kernel that runs once. A few lengths serve all data, and so it is seldom compiled."""
    return min(most, max(4096, bucket(n_rows, per_doubling=1)))


@jit_recent
def _windows(slots: Slots, tiers: Int[Array, "items rows"], censored: Bool[Array, ""]) -> Windows:
    return windows_of(slots, contexts_of(tiers), censored)
