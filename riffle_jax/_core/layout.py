"""How the nodes of one or several hierarchies are arranged into levels.

The nodes of all trees of a mixture share the same levels, so components with different
hierarchies still run as one batch. A single model is the case of one tree.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._base.hierarchy import Hierarchy, Node, Side, nodes_of
from riffle_jax._core.arrays import AnyArray, fold
from riffle_jax._core.decisions import decisions_of
from riffle_jax._core.kinds import KINDS, check_table_sizes, choose_kinds
from riffle_jax._core.level import Level, Table, shape_of
from riffle_jax._core.outcomes import Shape
from riffle_jax._core.padding import bucket, padded, stacked


class Factor(NamedTuple):
    """A node of one tree, and the kind of distribution that it has."""

    tree: int
    node: Node
    kind: str

    @property
    def shape(self) -> Shape:
        return shape_of(self.node)

    @property
    def entry_shape(self) -> tuple[int, ...]:
        return KINDS[self.kind].entry_shape(self.shape)


class Placement(NamedTuple):
    """Where a level's nodes sit in their trees. Padding belongs to the tree after the last.

    A tree lines its items up so that those below a node have consecutive *positions*.
    """

    tree: Int[AnyArray, " nodes"]
    start: Int[AnyArray, " nodes"]  # The node's first position.
    height: Int[AnyArray, " nodes"]  # Nodes of one tree and height have no item in common.
    of_tree: Int[AnyArray, "trees most"]  # Each tree's nodes in this level, then -1.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Forest:
    """The hierarchies as arrays: the form in which they reach compiled code."""

    levels: tuple[Level, ...]
    placements: tuple[Placement, ...]
    positions: Int[AnyArray, "trees items"]
    # Each tree's nodes as (level, index), children first; padding names the level after the last.
    schedule: Int[AnyArray, "trees items 2"]
    heights: int = field(metadata={"static": True})

    @property
    def n_trees(self) -> int:
        return self.positions.shape[0]

    @property
    def n_items(self) -> int:
        return self.positions.shape[1]

    def sum_by_tree(
        self, per_node: Sequence[Float[Array, "nodes *rest"]], rest: tuple[int, ...] = ()
    ) -> Float[Array, "trees *rest"]:
        """Add up a quantity that is given for each node of each level."""
        total = jnp.zeros((self.n_trees, *rest), per_node[0].dtype if per_node else float)
        for values, placement in zip(per_node, self.placements, strict=True):
            total = total + sum_by_tree(values, placement.tree, self.n_trees)
        return total


@dataclass(frozen=True)
class Layout:
    """The static part of a model: its hierarchies, and the kind of factor at each node.

    A model's *entries* are its log-probabilities as one vector without padding: tree by tree,
    node by node. Logits and model files use that order.
    """

    hierarchies: tuple[Hierarchy, ...]
    kinds: tuple[tuple[str, ...], ...]

    def __post_init__(self) -> None:
        for hierarchy, kinds in zip(self.hierarchies, self.kinds, strict=True):
            check_table_sizes(nodes_of(hierarchy), kinds)

    def __repr__(self) -> str:
        return f"Layout({len(self.hierarchies)} x {len(self.items)} items)"

    @classmethod
    def of(cls, hierarchies: Sequence[Hierarchy], interleaving: str) -> "Layout":
        for hierarchy in hierarchies:
            if not isinstance(hierarchy, Hierarchy):
                raise ValueError(f"expected a Hierarchy(items, tree), not {hierarchy!r}")
        kinds = (choose_kinds(nodes_of(hierarchy), interleaving) for hierarchy in hierarchies)
        return cls(tuple(hierarchies), tuple(kinds))

    @classmethod
    def joined(cls, layouts: Sequence["Layout"]) -> "Layout":
        """The layout of all these layouts' trees, in order."""
        hierarchies = (hierarchy for layout in layouts for hierarchy in layout.hierarchies)
        kinds = (kinds for layout in layouts for kinds in layout.kinds)
        return cls(tuple(hierarchies), tuple(kinds))

    @property
    def items(self) -> tuple[str, ...]:
        return self.hierarchies[0].items

    @cached_property
    def trees(self) -> tuple["Layout", ...]:
        """The layout of each tree alone."""
        pairs = zip(self.hierarchies, self.kinds, strict=True)
        return tuple(Layout((hierarchy,), (kinds,)) for hierarchy, kinds in pairs)

    @cached_property
    def starts(self) -> tuple[dict[Side, int], ...]:
        """In each tree, the first position of each node and of each item."""
        return tuple(dict(_starts(hierarchy)) for hierarchy in self.hierarchies)

    @cached_property
    def positions(self) -> Int[np.ndarray, "trees items"]:
        """Each item's position in each tree."""
        items = range(len(self.items))
        return np.array([[starts[item,] for item in items] for starts in self.starts], np.int32)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(
            Factor(tree, node, kind)
            for tree, hierarchy in enumerate(self.hierarchies)
            for node, kind in zip(nodes_of(hierarchy), self.kinds[tree], strict=True)
        )

    @cached_property
    def offsets(self) -> Int[np.ndarray, " factors+1"]:
        """Where each factor's entries begin, and then how many there are in all."""
        return np.cumsum([0, *(math.prod(factor.entry_shape) for factor in self.factors)])

    @cached_property
    def first_decisions(self) -> Int[np.ndarray, " factors+1"]:
        """Where each factor's decisions begin, and then how many there are in all."""
        return np.cumsum([0, *(len(decisions_of(f.kind, f.shape).stage) for f in self.factors)])

    @cached_property
    def members(self) -> tuple[list[int], ...]:
        """The indices of the factors in each level."""
        levels = defaultdict(list)
        for index, factor in enumerate(self.factors):
            levels[factor.kind, KINDS[factor.kind].size_class(factor.shape)].append(index)
        return tuple(levels[key] for key in sorted(levels))

    @cached_property
    def forest(self) -> Forest:
        return _forest_of(self)

    def uniform_entries(self) -> Float[np.ndarray, " entries"]:
        """The entries of the uniform distribution."""
        tables = (KINDS[factor.kind].uniform(factor.shape).ravel() for factor in self.factors)
        return np.concatenate([np.zeros(0), *tables])

    def tables(self, entries: Float[AnyArray, " entries"]) -> tuple[Table, ...]:
        """Spread entries over padded tables, with 0 in the padding, in NumPy or in JAX."""
        xp = entries.__array_namespace__()
        with_padding = xp.concatenate([entries, xp.zeros(1, entries.dtype)])
        return tuple(with_padding[indices] for indices in self.entry_indices)

    def entries(self, tables: Sequence[Table]) -> Float[Array, " entries"]:
        """The inverse of `tables`."""
        if not tables:
            return jnp.zeros(0)
        xp = tables[0].__array_namespace__()
        return xp.concatenate([table.ravel() for table in tables])[self._places_of_entries]

    @cached_property
    def entry_indices(self) -> tuple[Int[np.ndarray, "nodes ..."], ...]:
        """The index of the entry in each place of each table. Padding has one past the last."""
        spans = np.split(np.arange(self.offsets[-1], dtype=np.int32), self.offsets[1:-1])
        return tuple(
            stacked(
                [spans[index].reshape(self.factors[index].entry_shape) for index in members],
                level.table_shape,
                fill=self.offsets[-1],
            )
            for level, members in zip(self.forest.levels, self.members, strict=True)
        )

    @cached_property
    def _places_of_entries(self) -> Int[np.ndarray, " entries"]:
        indices = np.concatenate([indices.ravel() for indices in self.entry_indices])
        return np.argsort(indices, kind="stable")[: self.offsets[-1]].astype(np.int32)


def sum_by_tree(
    values: Float[Array, "nodes *rest"], tree: Int[AnyArray, " nodes"], n_trees: int
) -> Float[Array, "trees *rest"]:
    """Add up one level's nodes within each tree. Padding belongs to the tree after the last."""
    if n_trees == 1:  # A masked sum is much faster than a scatter.
        real = (tree == 0).reshape(-1, *[1] * (values.ndim - 1))
        return fold(jnp.add, 0, values, real, term=_if_real)[None]
    return jax.ops.segment_sum(values, tree, n_trees)


def _if_real(values: Float[Array, "nodes *rest"], real: Array) -> Float[Array, "nodes *rest"]:
    return jnp.where(real, values, 0)


@lru_cache(maxsize=16)
def _forest_of(layout: Layout) -> Forest:
    factors, n_trees, n_items = layout.factors, len(layout.hierarchies), len(layout.items)
    starts = layout.starts
    heights = [height for hierarchy in layout.hierarchies for height in heights_of(hierarchy)]
    first_factors = np.cumsum([0, *map(len, layout.kinds)])
    schedule = np.full((n_trees, n_items, 2), (len(layout.members), 0), np.int32)
    levels: list[Level] = []
    placements = []
    for members in layout.members:
        level = KINDS[factors[members[0]].kind].stack(
            [factors[index].node for index in members], n_items
        )
        trees = np.array([factors[index].tree for index in members], np.int32)
        schedule[trees, members - first_factors[trees]] = [
            (len(levels), row) for row in range(len(members))
        ]
        start = [starts[factors[index].tree][factors[index].node.members] for index in members]
        of_tree = [np.flatnonzero(trees == tree).astype(np.int32) for tree in range(n_trees)]
        count = [len(level.items)]
        levels.append(level)
        placements.append(
            Placement(
                padded(trees, count, fill=n_trees),
                padded(np.array(start, np.int32), count),
                padded(np.array([heights[index] for index in members], np.int32), count),
                stacked(of_tree, (n_trees, bucket(max(map(len, of_tree)))), fill=-1),
            )
        )
    height = bucket(max(heights, default=0) + 1)
    return Forest(tuple(levels), tuple(placements), layout.positions, schedule, height)


def _starts(hierarchy: Hierarchy) -> Iterator[tuple[Side, int]]:
    starts = {tuple(range(len(hierarchy.items))): 0}
    for node in reversed(nodes_of(hierarchy)):
        position = starts[node.members]
        for side in node if node.b else zip(node.a):
            starts[side] = position
            position += len(side)
    yield from starts.items()


def heights_of(hierarchy: Hierarchy) -> Iterator[int]:
    """The height of each node, in the order of `nodes_of`. One with no node below it has 0."""
    heights: dict[Side, int] = {}
    for node in nodes_of(hierarchy):
        heights[node.members] = 1 + max(heights.get(side, -1) for side in node)
        yield heights[node.members]
