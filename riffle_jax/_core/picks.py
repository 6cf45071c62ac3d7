"""Top-k ballots under mixtures of lattices, where the options that they take need no inference.

A pick walks from the root to its item. At each node its cell counts the items that are gone from
each side, which is linear in the set that is gone. So a matrix product finds the cells, and a pick
costs its item's depth, where a sweep would cost every cell of the tree.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._base.ballots import Picks
from riffle_jax._base.tiers import distinct_rows
from riffle_jax._core.backend import AnyArray
from riffle_jax._core.indexing import add_at, at, row
from riffle_jax._core.joined import TREES_KEPT
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import bucket, padded, stacked

_MOST_PICKS_AT_ONCE = 2**16  # 32 MB for each array, with 128 components.
_LEAST_TILE, _WIDEST_BLOCK = 64, 256  # So that a tile fills the vector units, and fits a cache.


class Choices(NamedTuple):
    """Chunks of ballots. Picks of one item from one set are one *choice*. A block has one item."""

    gone: Bool[AnyArray, "chunks blocks items width"]
    item: Int[AnyArray, "chunks blocks"]  # For padding, the one after the last.
    choice: Int[AnyArray, "chunks picks"]  # Into `[blocks, width]`, flat.
    row: Int[AnyArray, "chunks picks"]  # For padding, the one after the last.
    room_for_rows: Int[AnyArray, "chunks rows 0"]  # Empty. It only gives a size.


class Ancestors(NamedTuple):
    """The nodes above each item in all trees, in tiles of one size.

    A node's *entries* are its options on a grid that also has the edges, where a walk is forced.
    """

    option: Int[AnyArray, " entries"]  # Flat. The one after the last, if it is forced.
    stride: Float[AnyArray, "nodes items"]  # How far an item that is gone moves the entry.
    above: Int[AnyArray, "items tiles 3 size"]  # The node, its first entry, and its tree.
    tiles: Int[AnyArray, " items+1"]  # Those in use.

    @classmethod
    def of(cls, layout: Layout, decisions: int) -> "Ancestors":
        """For so many decisions in each tree. No shape depends on the trees."""
        n_trees, n_items = len(layout.trees), len(layout.items)
        option, stride, first = map(np.stack, zip(*map(_grids, layout.trees), strict=True))
        trees = np.arange(n_trees)[:, None]
        entries = np.where(option < 0, 2 * n_trees * decisions, option + 2 * decisions * trees)
        stride = stride.reshape(-1, n_items)
        first = (first + option.shape[1] * trees[..., None]).reshape(-1, n_items)
        size = max(_LEAST_TILE, 2 * n_trees)
        tiles = -(-len(stride) // size)
        # Padding takes a node with no stride to the last entry, which is forced.
        padding = np.array([[len(stride)], [entries.size - 1], [0]], np.int32)
        above = np.tile(padding, (n_items, 1, tiles * size))
        for own, item in zip(above, range(n_items), strict=True):
            nodes = np.flatnonzero(stride[:, item])
            own[:, : len(nodes)] = nodes, first[nodes, item], nodes // (n_items - 1)
        return cls(
            entries.ravel(),
            padded(stride, [len(stride) + 1]),
            above.reshape(n_items, 3, tiles, size).swapaxes(1, 2),
            np.r_[-(-(stride > 0).sum(0) // size), 0],
        )

    @staticmethod
    def suit(layout: Layout) -> bool:
        return len(layout.kinds) > 1 and set().union(*layout.kinds) == {"lattice"}

    def log_prob(
        self, log_options: Float[Array, "trees decisions 2"], chunk: Choices
    ) -> Float[Array, "trees rows"]:
        return _sums(log_options.shape, self, chunk, log_options)


def choices_of(
    tiers: Int[np.ndarray, "rows items"], devices: int
) -> tuple[Choices, Int[np.ndarray, "chunks length"]]:
    """Also gives the rows of each chunk, and then -1. Shapes depend on the rows' lengths alone."""
    lengths, n_items = tiers.max(1), tiers.shape[1]
    chunks = devices * -(-max(1, lengths.sum()) // (devices * _MOST_PICKS_AT_ONCE))
    starts = np.searchsorted(lengths.cumsum(), np.arange(1, chunks) * lengths.sum() / chunks)
    parts = np.split(np.arange(len(tiers)), starts)
    n_rows = bucket(max(map(len, parts)), per_doubling=4)
    n_picks = bucket(max(lengths[part].sum() for part in parts), per_doubling=4)
    width = int(np.clip(bucket(n_picks // (8 * n_items), per_doubling=1), 16, _WIDEST_BLOCK))
    blocks = n_picks // width + n_items

    def chunk(rows: Int[np.ndarray, "rows items"]) -> Choices:
        picks = Picks.of(rows)
        before = np.sign(rows[picks.row] - rows[picks.row, picks.item, None]).astype(np.int8)
        first, choice = distinct_rows(before)
        item = picks.item[first]
        order, sizes = np.argsort(item, kind="stable"), np.bincount(item, minlength=n_items)
        gaps = -sizes % width
        place = np.argsort(order) + (gaps.cumsum() - gaps)[item]
        gone = np.zeros((blocks * width, n_items), bool)
        gone[place] = before[first] < 0
        return Choices(
            gone.reshape(blocks, width, n_items).swapaxes(1, 2),
            padded(np.repeat(np.arange(n_items), -(-sizes // width)), [blocks], n_items),
            padded(place[choice], [n_picks]),
            padded(picks.row, [n_picks], n_rows),
            np.zeros((n_rows, 0), np.int32),
        )

    found = Choices._make(map(np.stack, zip(*(chunk(tiers[own]) for own in parts), strict=True)))
    return found, stacked(parts, (chunks, n_rows), -1)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _sums(
    shape: tuple[int, ...],
    trees: Ancestors,
    chunk: Choices,
    log_options: Float[Array, "trees decisions 2"],
) -> Float[Array, "trees rows"]:
    """Over the options that each ballot takes."""
    table = at(jnp.append(log_options, 0), trees.option)
    zeros = jnp.zeros((shape[0], chunk.gone.shape[-1]), table.dtype)

    def add(sums: Array, entry: Array, tree: Array) -> Array:
        return add_at(sums, tree, at(table, entry))

    by_choice = jax.lax.map(lambda own: _over_tiles(trees, own[0], own[1], add, zeros).T, chunk[:2])
    start = jnp.zeros((len(chunk.room_for_rows) + 1, shape[0]), table.dtype)
    return add_at(start, chunk.row, at(by_choice.reshape(-1, shape[0]), chunk.choice))[:-1].T


def _counts(
    shape: tuple[int, ...], given: tuple[Ancestors, Choices], weights: Float[Array, "trees rows"]
) -> tuple[None, None, Float[Array, "trees decisions 2"]]:
    """The weight that takes each option: the transpose of `_sums`."""
    trees, chunk = given
    (blocks, _, width), n_trees = chunk.gone.shape, len(weights)
    by_pick = at(jnp.pad(weights.T, [(0, 1), (0, 0)]), chunk.row)
    by_choice = add_at(jnp.zeros((blocks * width, n_trees), weights.dtype), chunk.choice, by_pick)

    def add_block(total: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        gone, item, own = block

        def add(total: Array, entry: Array, tree: Array) -> Array:
            return add_at(total, entry, at(own, tree))

        return _over_tiles(trees, gone, item, add, total), None

    inputs = chunk.gone, chunk.item, by_choice.reshape(blocks, width, n_trees).mT
    by_entry = jax.lax.scan(add_block, jnp.zeros(len(trees.option), weights.dtype), inputs)[0]
    options = add_at(jnp.zeros(np.prod(shape) + 1, weights.dtype), trees.option, by_entry)
    return None, None, options[:-1].reshape(shape)


_sums.defvjp(lambda *given: (_sums(*given), given[1:3]), _counts)


def _over_tiles(
    trees: Ancestors,
    gone: Bool[Array, "items width"],
    item: Int[Array, ""],
    add: Callable[[Any, Int[Array, "size width"], Int[Array, " size"]], Any],
    start: Any,
) -> Any:
    """Fold `add` over the entries that a block of choices takes, and over their trees."""
    columns = gone.astype(jnp.float32)

    def visit(tile: Int[Array, ""], total: Any) -> Any:
        node, first, tree = row(row(trees.above, item), tile)
        moved = jnp.matmul(at(trees.stride, node), columns, precision="highest")
        return add(total, first[:, None] + moved.astype(first.dtype), tree)

    return jax.lax.fori_loop(0, at(trees.tiles, item), visit, start)


@lru_cache(maxsize=TREES_KEPT)
def _grids(
    tree: Layout,
) -> tuple[Int[np.ndarray, " entries"], Float[np.ndarray, "nodes items"], np.ndarray]:
    """Each entry's option or -1, the strides, and the first entry for each node and item."""
    n_items, start, decision = len(tree.items), 0, 0
    option = np.full(2 * n_items * (n_items + 2), -1, np.int32)  # A chain needs the most.
    stride, first = np.zeros((2, n_items - 1, n_items), np.int32)
    for node, (a, b) in enumerate(factor.node for factor in tree.factors):
        p, q = len(a), len(b)
        grid = option[start : start + 2 * (p + 1) * (q + 1)].reshape(p + 1, q + 1, 2)
        grid[:p, :q] = np.arange(2 * decision, 2 * (decision + p * q)).reshape(p, q, 2)
        stride[node, a], stride[node, b] = 2 * (q + 1), 2
        first[node, a], first[node, b] = start, start + 1
        start, decision = start + grid.size, decision + p * q
    return option, stride.astype(np.float32), first
