"""Hierarchies as graphs that place every item, in arrays whose shapes hardly depend on the tree.

A factor's decisions stop once the rest is forced, but `kernel.py` needs a flag for every rank. So a
node's graph goes on: its *points* are its decisions and then the forced steps, and its *edges* are
the decisions' options and one certain edge for each forced step. The edges are stored twice: by
point, for the sweeps, and grouped by rank and by position, for the sums over them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from riffle_jax._base.hierarchy import Side
from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.decisions import END, decisions_of
from riffle_jax._core.layout import Layout
from riffle_jax._core.outcomes import Shape
from riffle_jax._core.padding import at_least, in_blocks, stacked

NOWHERE, START = (
    0,
    1,
)  # The only points of the first block: one with no mass, and the walks' source.
ALWAYS, NEVER = 0, 1  # The options of a forced step and of padding. Those of decisions follow.
_CPU_WIDTH = 4  # A CPU does not vectorise a block of fewer points.


class Edges(NamedTuple):
    tail: Int[AnyArray, " *shape"]  # The point that the edge leaves.
    head: Int[AnyArray, " *shape"]  # The point that it enters.
    option: Int[AnyArray, " *shape"]
    side: Int[AnyArray, " *shape"]
    position: Int[AnyArray, " *shape"]  # What the edge places; if nothing, the node's size.
    rank: Int[AnyArray, " *shape"]  # Where it places that; if nothing, the node's size.


class Nodes(NamedTuple):
    """Children come first. Padding has no items."""

    start: Int[AnyArray, " nodes"]  # The first of its positions in the tree.
    a_size: Int[AnyArray, " nodes"]  # All of a leaf is side A.
    size: Int[AnyArray, " nodes"]
    first_block: Int[AnyArray, " nodes"]  # In `Walks.by_point`.
    blocks: Int[AnyArray, " nodes"]
    first_rank: Int[AnyArray, " nodes"]  # Where its message begins, among the ranks of all nodes.
    first_ranks_of_sides: Int[AnyArray, "nodes 2"]  # -1 in a leaf, and for a lone item.
    # Where the edges of each rank, and of each position, begin among the blocks of `Walks.grouped`.
    groups: Int[AnyArray, "nodes 2 items+2"]


class Walks(NamedTuple):
    """The graphs of all nodes. The first axis of every array is the trees."""

    positions: Int[AnyArray, "trees items"]
    nodes: Nodes
    # The `Edges` into and out of each point. No point depends on another in its block.
    by_point: Int[AnyArray, "trees blocks 2 fields sides width"]
    grouped: Int[AnyArray, "trees blocks fields width"]  # `Edges` by rank, and by position.
    # These two are empty. Their shapes tell compiled code how long to make its working arrays.
    room_for_points: Int[AnyArray, "trees points_of_a_node 0"]
    room_for_ranks: Int[AnyArray, "trees ranks 0"]

    @property
    def width(self) -> int:
        """How many points or edges a block has. It is also the number of a node's first point."""
        return self.grouped.shape[-1]


@budget.cached_by_device
def walks_of(layout: Layout) -> Walks:
    n_trees, n = len(layout.trees), len(layout.items)
    forms = {(factor.kind, factor.shape) for factor in layout.factors}
    widest = max((np.bincount(_graph_of_node(*form)[1]).max() for form in forms), default=0)
    width = budget.block_width(_CPU_WIDTH, at_least(n // 2 + 2, widest))
    parts = (_lay_out_tree(*tree, width) for tree in zip(layout.trees, layout.starts, strict=True))
    nodes, by_point, grouped = zip(*parts, strict=True)
    # These sizes hold any tree of lattices. A chain has the most ranks, and a balanced tree has the
    # node with the most points.
    ranks, points = n * (n + 1) // 2 + 4 * n, (n // 2 + 1) ** 2 + width * (n + 10)

    def joined(parts: tuple[np.ndarray, ...], usual: int) -> np.ndarray:
        return stacked(parts, (n_trees, at_least(usual, max(map(len, parts))), *parts[0].shape[1:]))

    def room(usual: int, needed: list[int]) -> np.ndarray:
        # Spare room costs a vector of states per place. With many items, a compile costs less.
        return np.zeros((n_trees, at_least(min(usual, 1024), max(needed)), 0), np.int32)

    return Walks(
        layout.positions,
        Nodes._make(joined(field, max(1, n - 1)) for field in zip(*nodes, strict=True)),
        joined(by_point, 2 * ranks),
        joined(grouped, 4 * ranks),
        room(points, [width * (of_tree.blocks.max() + 1) for of_tree in nodes]),
        room(ranks, [of_tree.size.sum() for of_tree in nodes]),
    )


def _lay_out_tree(
    tree: Layout, starts: dict[Side, int], width: int
) -> tuple[Nodes, np.ndarray, np.ndarray]:
    """One tree's `nodes`, `by_point` and `grouped`."""
    n_items, first_ranks = len(tree.items), {}
    nodes, by_point, grouped = [], [], []
    first_block = first_group = first_rank = 0
    for factor, first in zip(tree.factors, tree.first_decisions, strict=False):
        node, (points, edges, groups) = factor.node, _lay_out_node(factor.kind, factor.shape, width)
        by_point.append(_with_options_from(first, points, axis=2))
        grouped.append(_with_options_from(first, edges, axis=1))
        first_ranks[node.members] = first_rank
        sides = [first_ranks.get(side, -1) for side in node] if node.b else [-1, -1]
        groups = np.hstack([first_group + groups, np.zeros((2, n_items - node.size))])
        sizes = starts[node.members], len(node.a), node.size
        nodes.append((*sizes, first_block, len(points), first_rank, sides, groups))
        first_block += len(points)
        first_group += len(edges)
        first_rank += node.size
    if not nodes:  # A tree of one item gets a node of padding, so that no array is empty.
        nodes = [(0, 0, 0, 0, 0, 0, [-1, -1], np.zeros((2, 3)))]
        by_point, grouped = ([array] for array in _lay_out_node("lattice", (1, 1), width)[:2])
    fields = (np.array(field, np.int32) for field in zip(*nodes, strict=True))
    return Nodes._make(fields), np.concatenate(by_point), np.concatenate(grouped)


def _with_options_from(first_decision: int, edges: np.ndarray, axis: int) -> np.ndarray:
    """A node's edges, with their options numbered among those of the whole tree."""
    edges = edges.copy()
    option = Edges._make(np.moveaxis(edges, axis, 0)).option
    option[option > NEVER] += 2 * first_decision
    return edges


@lru_cache(maxsize=1024)
def _lay_out_node(kind: str, shape: Shape, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One node's `by_point`, `grouped` and `groups`."""
    edges, stage = _graph_of_node(kind, shape)
    size, (place, firsts) = sum(shape), in_blocks(stage, width)
    point = np.r_[width + place, START, NOWHERE]  # END is -1, and so is read as NOWHERE.
    table = np.array(edges._replace(tail=point[edges.tail], head=point[edges.head])).T
    no_edge = Edges(NOWHERE, NOWHERE, NEVER, 0, size, size)
    by_point = np.full((2, width * (firsts[-1] + 1), 2, len(no_edge)), no_edge, np.int32)
    by_point[0, point[edges.head], edges.side] = table
    by_point[1, point[edges.tail], edges.side] = table
    by_point = by_point.reshape(2, -1, width, 2, len(no_edge))[:, 1:].transpose(1, 0, 4, 3, 2)
    place, firsts = in_blocks(np.r_[edges.rank, size + 1 + edges.position], width, 2 * size + 2)
    grouped = np.full((width * firsts[-1], len(no_edge)), no_edge, np.int32)
    grouped[place] = np.vstack([table, table])
    groups = np.stack([firsts[: size + 2], firsts[size + 1 :]])
    return by_point, grouped.reshape(-1, width, len(no_edge)).swapaxes(1, 2), groups


@lru_cache(maxsize=1024)
def _graph_of_node(kind: str, shape: Shape) -> tuple[Edges, Int[np.ndarray, " points"]]:
    """A node's edges, of which at most one on each side enters a point, and the points' stages."""
    decisions, (p, q) = decisions_of(kind, shape), shape
    count, size = len(decisions.child), p + q
    tail, side = np.divmod(np.arange(2 * count), 2)
    head, position = decisions.child.flatten(), decisions.winner.ravel()
    rank = np.where(position < size, decisions.placed[tail], size)
    # After an option that ends the decisions, the other option's item is forced, and then the rest
    # of its side. A lattice shares one forced point for each position. In a table or a leaf, each
    # ending gets a run of them, so that no two edges of one side enter a point.
    ends = np.flatnonzero(head == END)
    first = position[ends ^ 1]
    if kind == "lattice":
        forced, head[ends] = np.arange(size), count + first
    else:
        lengths = np.where(first < p, p, size) - first if q else np.ones_like(first)
        head[ends] = count + lengths.cumsum() - lengths
        forced = np.arange(lengths.sum()) + np.repeat(first + count - head[ends], lengths)
    points = count + np.arange(len(forced))
    is_last = np.isin(forced + 1, [p, size]) | (not q)
    forced_rank = np.where(forced < p, forced + q, forced) if q else np.full_like(forced, p - 1)
    edges = Edges(
        np.r_[tail, points, END - 1],  # The last edge leads from START to the first decision.
        np.r_[head, np.where(is_last, END, points + 1), 0],
        np.r_[2 + np.arange(2 * count), np.full(len(forced) + 1, ALWAYS)],
        np.r_[side, forced >= p, 0],
        np.r_[position, forced, size],
        np.r_[rank, forced_rank, size],
    )
    forced_stage = forced_rank if q else np.full_like(forced, decisions.stage.max() + 1)
    return edges, np.r_[decisions.stage, forced_stage]
