"""The interface that every kind of factor offers.

A *factor* is the distribution at one node: over the orders of a leaf's items, or over the ways to
interleave a split's two sides. A partial ranking restricts each factor separately (Huang, Kapoor
and Guestrin, 2011, Proposition 16 and Algorithm 1). So each has to compute only

    mass(row)          = sum of P(outcome) over the outcomes that the row allows
    P(outcome | row)   = P(outcome) / mass(row) if the row allows it, and otherwise 0

A *level* stacks nodes of one kind and similar size, whatever their depth. Their log-probabilities
form one padded array, its *table*, and one kernel serves them all.

Each node has `width` *slots*. In a leaf, a slot is an item. In a split, slot `i` is the i-th best
item of side A, and slot `a_width + j` is the j-th best of side B.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Integer, Key, UInt32

from riffle_jax._base.hierarchy import Node
from riffle_jax._core.arrays import AnyArray, materialised
from riffle_jax._core.outcomes import Shape
from riffle_jax._core.padding import bucket, stacked
from riffle_jax._core.windows import (
    Contexts,
    Slots,
    Windows,
    as_bits,
    pack_windows,
    windows_of,
)

Table: TypeAlias = Float[Array, "nodes ..."]
# What a batch of observations says at each node. Rows are last, where a CPU vectorises best.
Evidence: TypeAlias = Integer[Array, "nodes ... rows"]


class SlotLimits(NamedTuple):
    """What an observation that need not be a partial ranking demands of one node's slots."""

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

    items: Int[AnyArray, "nodes width"]  # Those of side A, and from `a_width` on those of B.
    sizes: Int[AnyArray, "nodes 2"]  # Of the two sides. A leaf is all side A.
    sides: UInt32[AnyArray, "nodes 2 words"]  # Each side's items, as bits.
    a_width: int = field(metadata={"static": True})

    @classmethod
    @abstractmethod
    def stack(cls, nodes: Sequence[Node], n_items: int) -> Self:
        """The level that holds these nodes."""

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
    def observe(self, tiers: Int[Array, "items rows"], contexts: Contexts) -> Evidence:
        """Restrict observations to each node."""

    @abstractmethod
    def log_mass(self, table: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        """The log of the total probability of the outcomes that each observation allows.

        Its gradient with respect to the table is the expected count of each entry.
        """

    @abstractmethod
    def no_evidence(self) -> Evidence:
        """One row of evidence that allows every outcome."""

    @abstractmethod
    def has_mass(self, table: Table) -> Bool[Array, " nodes"]:
        """False for a node that was conditioned on something impossible."""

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
        """The cells of memory that `log_mass` takes for each row of a long batch."""
        return math.prod(self.table_shape)

    @property
    def real_slots(self) -> Bool[Array, "nodes width"]:
        """Which slots are not padding."""
        slots = np.arange(self.width)[None]
        in_a = slots < self.sizes[:, :1]
        return in_a | ((slots >= self.a_width) & (slots < self.a_width + self.sizes[:, 1:]))

    def windows(self, contexts: Contexts) -> Windows:
        """For a level of splits, the window of each side A's i-th best: `[nodes, a_width, rows]`.

        A padding slot gets the window that allows everything.
        """
        is_real = self.real_slots[:, : self.a_width]
        a, b = jnp.where(is_real[None, None], self.sides.transpose(1, 2, 0)[..., None], 0).reshape(
            2, -1, is_real.size
        )
        slots = Slots(self.items[:, : self.a_width].ravel(), a, b, a | b)
        windows = windows_of(slots, contexts).reshape(*is_real.shape, -1)
        return jnp.where(is_real[..., None], windows, pack_windows(0, self.b_width))

    def windows_within(self, limits: SlotLimits) -> Windows:
        """For a level of one split, the windows that keep its interleaving within the limits.

        If m items of B precede the i-th of A, its rank is i + m. So a bound on its rank is a bound
        on m. The j-th of B has a rank of at most i + j if it precedes that item, and otherwise one
        above i + j. So a bound on that rank can force the order of the two.
        """
        real, q = self.real_slots[0, :, None], self.sizes[0, 1]
        real_a, real_b = real[: self.a_width], real[None, self.a_width :]
        i = np.arange(self.a_width, dtype=np.int32)[:, None]
        j = np.arange(self.b_width, dtype=np.int32)[None, :, None]
        a_low, b_low = jnp.split(limits.lowest, [self.a_width])
        a_high, b_high = jnp.split(limits.highest, [self.a_width])
        precedes = real_b & ((limits.order > 0) | (i[:, None] + j < b_low[None]))
        follows = real_b & ((limits.order < 0) | (i[:, None] + j >= b_high[None]))
        fewest = jnp.maximum(jnp.where(follows, j + 1, 0).max(1), a_low - i)
        most = jnp.minimum(jnp.where(precedes, j, q).min(1), a_high - i)
        # No more of B can precede an item than precede the next.
        most = jax.lax.cummin(jnp.where(real_a, most, q), reverse=True)
        # An empty window is made to ask for more items of B than there are, which no walk can do.
        windows = jnp.where(
            fewest <= most, pack_windows(fewest, most), pack_windows(self.b_width + 1, 0)
        )
        return materialised(jnp.where(real_a, windows, pack_windows(0, self.b_width)))[None]


def stack_items(nodes: Sequence[Node], n_items: int, a_width: int, b_width: int) -> dict[str, Any]:
    """The fields that all levels have."""
    count = bucket(len(nodes))
    sides = [
        stacked([np.array(node[side], np.int32) for node in nodes], (count, width))
        for side, width in enumerate((a_width, b_width))
    ]
    sizes = stacked([np.array(shape_of(node), np.int32) for node in nodes], (count, 2))
    members = np.zeros((count, 2, n_items), bool)
    for flags, node in zip(members, nodes, strict=False):
        flags[0, node.a] = flags[1, node.b] = True
    bits = as_bits(members.reshape(-1, n_items)).T.reshape(count, 2, -1)
    return {"items": np.hstack(sides), "sizes": sizes, "sides": bits, "a_width": a_width}
