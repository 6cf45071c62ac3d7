"""The interface that every kind of factor offers.

A factor is the distribution at one node: over the orders of a leaf's items, or over the ways to
interleave a split's two sides. A *level* stacks nodes of one kind and similar size, so that
their log-probabilities form one padded array, its *table*, and one kernel serves them all.

Each node has `width` *slots*. In a leaf, a slot is an item. In a split, slot `i` is the i-th best
item of side A, and slot `a_width + j` is the j-th best of side B.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Integer, Key

from riffle_jax._base.hierarchy import Node
from riffle_jax._core.backend import AnyArray, fold, unfused, xp
from riffle_jax._core.indexing import at
from riffle_jax._core.padding import bucket, stacked
from riffle_jax._core.prefixes import TopK

Table: TypeAlias = Float[Array, "nodes ..."]
# What a batch of observations says at each node. Rows are last, where a CPU vectorises best.
Evidence: TypeAlias = Integer[Array, "nodes ... rows"]
Scorer: TypeAlias = Callable[[TopK], Float[Array, "nodes rows"]]
Shape: TypeAlias = tuple[int, int]  # The sizes of sides A and B.


class SlotLimits(NamedTuple):
    """What is asked of one node's slots, when that need not be a partial ranking."""

    # 1 where a slot of A must precede a slot of B (in a leaf, another slot), and -1 to follow it.
    order: Int[Array, "a_width others rows"]
    lowest: Int[Array, "width rows"]  # Bounds on each slot's rank within the node.
    highest: Int[Array, "width rows"]


class Likeliest(NamedTuple):
    log_probs: Float[Array, "nodes k"]
    ranks: Int[Array, "nodes k width"]  # Of each slot.


def shape_of(node: Node) -> Shape:
    return len(node.a), len(node.b)


@dataclass(frozen=True, eq=False)
class Level(ABC):
    """The structure of a stack of nodes. Padding nodes have no items and a mass of 1."""

    items: Int[AnyArray, "nodes width"]
    sizes: Int[AnyArray, "nodes 2"]
    a_width: int = field(metadata={"static": True})

    @classmethod
    @abstractmethod
    def stack(cls, nodes: Sequence[Node], room: Shape = (1, 0)) -> Self:
        """The level that holds these nodes, and could hold one of shape `room`."""

    @staticmethod
    @abstractmethod
    def size_class(shape: Shape) -> tuple[int, ...]:
        """Nodes of one kind share a level when this is equal."""

    @staticmethod
    @abstractmethod
    def entry_shape(shape: Shape) -> tuple[int, ...]:
        """The shape of one node's log-probabilities, without padding."""

    @classmethod
    @abstractmethod
    def uniform(cls, shape: Shape) -> Float[np.ndarray, "..."]:
        """One node's log-probabilities when every outcome is equally likely."""

    @property
    @abstractmethod
    def table_shape(self) -> tuple[int, ...]:
        """The shape of the level's table."""

    @abstractmethod
    def normalise(self, table: Table) -> Table:
        """Log-probabilities from logits."""

    @abstractmethod
    def observe(self, tiers: Int[Array, "items rows"]) -> Evidence:
        """Restrict observations to each node."""

    @abstractmethod
    def log_mass(self, table: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        """The log of the total probability of the outcomes that each observation allows.

        Its gradient with respect to the table is the expected count of each entry.
        """

    def top_k_scorer(self, table: Table, n_items: int) -> Scorer:
        """From top-k observations to their `log_mass`, by a faster way where a kind has one."""
        return lambda rows: self.log_mass(table, self.observe(rows.tiers))

    @abstractmethod
    def condition(self, table: Table, evidence: Evidence) -> Table:
        """The posterior given one row of evidence, or log 0 throughout if that is impossible."""

    @abstractmethod
    def usage(self, table: Table) -> Table:
        """The probability that a draw uses each entry; 0 in the padding."""

    @abstractmethod
    def marginals(self, table: Table) -> tuple[Float[Array, "nodes _ _"], ...]:
        """Two arrays for each node.

        For a split: the chance that j items of B precede the i-th of A, at `[i, j]`, and the
        same with the sides exchanged. For a leaf: its rank and its pairwise marginals.
        """

    @abstractmethod
    def sample(
        self, table: Table, key: Key[Array, ""], nodes: Int[Array, " draws"]
    ) -> Int[Array, "draws width"]:
        """An independent draw from each listed node, as the rank of each slot."""

    @abstractmethod
    def draw(
        self, table: Table, key: Key[Array, ""], limits: SlotLimits
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        """For a level of one node: the log-mass within each row's limits, and a draw from it."""

    @abstractmethod
    def likeliest(self, table: Table, k: int) -> Likeliest:
        """The k likeliest outcomes of each node, in order. Past their number they have log 0."""

    @property
    def width(self) -> int:
        return self.items.shape[1]

    @property
    def b_width(self) -> int:
        return self.width - self.a_width

    @property
    def mask_cells(self) -> int:
        """What `log_mass` holds for each row of a long batch."""
        return math.prod(self.table_shape)

    @property
    def real_slots(self) -> Bool[Array, "nodes width"]:
        """Which slots are not padding."""
        slots = np.arange(self.width)[None]
        in_a = slots < self.sizes[:, :1]
        return in_a | ((slots >= self.a_width) & (slots < self.a_width + self.sizes[:, 1:]))

    def no_evidence(self) -> Evidence:
        """One row of evidence that allows every outcome."""
        at_one_item = replace(self, items=xp.zeros_like(self.items))
        return at_one_item.observe(xp.zeros((1, 1), xp.int32))


def stack_items(nodes: Sequence[Node], a_width: int, b_width: int) -> dict[str, Any]:
    """The fields that all levels have."""
    count = bucket(len(nodes))
    sides = [
        stacked([np.array(node[side], np.int32) for node in nodes], (count, width))
        for side, width in enumerate((a_width, b_width))
    ]
    sizes = stacked([np.array(shape_of(node), np.int32) for node in nodes], (count, 2))
    return {"items": np.concatenate(sides, axis=1), "sizes": sizes, "a_width": a_width}


def merge_windows(level: Level, tiers: Int[Array, "items rows"]) -> Evidence:
    """The fewest and the most items of B that may precede the i-th best item of A.

    An interleaving agrees with an observation exactly when it keeps within these windows. Only
    the smaller side is sorted, and by counting, so a whole tree costs O(n^2) comparisons.
    """
    real = level.real_slots[..., None]
    slots = unfused(xp.where(real, at(tiers, level.items), np.iinfo(tiers.dtype).max))
    a, b = slots[:, : level.a_width], slots[:, level.a_width :]
    if level.a_width > 1:
        place = np.arange(level.a_width, dtype=np.int32)[None, :, None, None]

        def if_by_its_place(own: Array, better: Array) -> Array:
            return xp.where(better <= place, own, -1)

        better = unfused(_count(xp.less, a, a))
        a = unfused(fold(xp.maximum, 2, a[:, None], better[:, None], term=if_by_its_place))
    fewest = _count(xp.less, b, a)
    most = xp.minimum(_count(xp.less_equal, b, a), level.sizes[:, 1, None, None])
    # Padding is below everything, so it would have to follow all of B.
    p = level.sizes[:, :1, None]
    is_padding = (np.arange(level.a_width, dtype=np.int32)[None, :, None] >= p).astype(np.int32)
    windows = fewest * (1 - is_padding), xp.maximum(most, is_padding * level.b_width)
    return xp.stack([*map(unfused, windows)], axis=1)


def limit_windows(level: Level, limits: SlotLimits) -> Evidence:
    """The windows of `merge_windows` that keep a level of one split within its limits."""
    real, q = level.real_slots[0, :, None], level.sizes[0, 1]
    real_a, real_b = real[: level.a_width], real[None, level.a_width :]
    i = np.arange(level.a_width, dtype=np.int32)[:, None]
    j = np.arange(level.b_width, dtype=np.int32)[None, :, None]
    a_low, b_low = xp.split(limits.lowest, [level.a_width])
    a_high, b_high = xp.split(limits.highest, [level.a_width])
    precedes = real_b & ((limits.order > 0) | (i[:, None] + j < b_low[None]))
    follows = real_b & ((limits.order < 0) | (i[:, None] + j >= b_high[None]))
    fewest = xp.maximum(xp.where(follows, j + 1, 0).max(1), a_low - i)
    most = xp.minimum(xp.where(precedes, j, q).min(1), a_high - i)
    return xp.stack([xp.where(real_a, fewest, 0), xp.where(real_a, most, level.b_width)])[None]


def _count(
    compare: Callable[[Array, Array], Array],
    others: Int[Array, "nodes others rows"],
    slots: Int[Array, "nodes slots rows"],
) -> Int[Array, "nodes slots rows"]:
    def term(other: Array) -> Array:
        return compare(other, slots[:, :, None]).astype(np.int32)

    return fold(xp.add, 2, others[:, None], term=term)
