"""On lattices, a partial ranking is a bag of segments.

A row pins a lattice's walk at the end of each tier: if the tiers so far hold i items of side A and
j of side B, the walk passes through cell (i, j). That is Definition 15 of Huang, Kapoor and
Guestrin (2011). Between two pins the walk is free, and it has no memory. So

    log P(row) = sum, over the row's segments, of log M[l, c, a]

where a *segment* starts at cell c and takes l steps, a of them to side A, and M is the total
probability of all such walks. M does not depend on the row. Scoring is therefore look-ups, and the
counts of segments are sufficient statistics. A top-k row's segments are single decisions. A node's
last tier runs to the corner, has a mass of 1, and drops out.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray, at, materialised
from riffle_jax._core.decisions import END
from riffle_jax._core.joined import TREES_KEPT
from riffle_jax._core.layout import Layout
from riffle_jax._core.logspace import log_add
from riffle_jax._core.padding import at_least, padded
from riffle_jax._core.transforms import varying
from riffle_jax._core.windows import Contexts, Slots, as_bits, overlap, size_of

_SMALL_TABLE = 2**18  # A table of so many segments takes about a millisecond to build.
# A gradient passes over the whole table once for each chunk of rows. To repay that, a chunk should
# make at least so many look-ups for each segment of the table.
_LOOK_UPS_PER_SEGMENT = 1 / 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Segments:
    """The lattices of some trees, and their segments of up to `longest` steps."""

    decision: Int[AnyArray, "*fits cells"]  # Each cell's number among the caller's decisions.
    child: Int[AnyArray, "*fits 2 cells"]  # The cell after a step to A and to B, or END.
    slots: Slots  # One for each item at each lattice above it.
    first_cell: Int[AnyArray, "*fits slots"]  # Of the slot's lattice.
    tree: Int[AnyArray, "*fits slots"]
    n_trees: int = field(metadata={"static": True})
    widest: int = field(metadata={"static": True})  # The most items on any side A.
    longest: int = field(metadata={"static": True})

    @classmethod
    def of(
        cls, layout: Layout, numbers: Iterable[Int[np.ndarray, " decisions"]], longest: int
    ) -> "Segments":
        """`numbers` says, for each tree, where the caller keeps each of its decisions."""
        trees, start = [], 0
        for index, (tree, renumbered) in enumerate(zip(layout.trees, numbers, strict=True)):
            decision, child, slots, first_cell = _lattices_of(tree)
            child, first_cell = np.where(child == END, END, start + child), start + first_cell
            trees.append((renumbered[decision], child, slots, first_cell, 0 * first_cell + index))
            start += len(decision)
        decision, child, slots, first_cell, tree = jax.tree.map(
            lambda *parts: np.concatenate(parts, axis=-1), *trees
        )
        widest = max((len(f.node.a) for f in layout.factors if f.kind == "lattice"), default=1)
        return cls(decision, child, slots, first_cell, tree, len(trees), widest, longest)

    def with_room(self, n_items: int) -> "Segments":
        """Padded to shapes that hold most trees, so that a new tree seldom compiles anything."""
        cells = max(1, self.n_trees * n_items * (n_items - 1) // 2)
        depth = min((n_items + 1) / 2, np.log2(n_items) + 2)
        n_slots = at_least(int(self.n_trees * n_items * depth), len(self.tree))
        return replace(
            self,
            decision=padded(self.decision, [cells]),
            child=padded(self.child, [2, cells], END),
            slots=self.slots.padded(n_slots),
            first_cell=padded(self.first_cell, [n_slots]),
            tree=padded(self.tree, [n_slots]),
            widest=max(1, n_items // 2),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of M: by length from 1, by first cell, and by steps to side A from 0."""
        return self.longest, self.decision.shape[-1], min(self.longest, self.widest) + 1

    def is_cheaper_than_sweep(self, n_rows: int, fits: int = 1) -> bool:
        """Whether M fits in memory, and is smaller than what a sweep of the rows would visit."""
        size = math.prod(self.shape)
        return size <= min(budget.cells(fits), max(_SMALL_TABLE, n_rows * self.shape[1]))

    def rows_per_chunk(self, fits: int = 1) -> int:
        n_slots = max(1, self.tree.shape[-1])
        enough = int(_LOOK_UPS_PER_SEGMENT * math.prod(self.shape)) // n_slots
        return max(budget.rows_per_chunk(n_slots, fits), 1 << enough.bit_length() >> 1)

    def log_masses(
        self, log_options: Float[Array, "decisions 2"]
    ) -> Float[Array, "lengths cells steps"]:
        """log M, by a recursion on the length that starts from M[0, c, 0] = 1.

            M[l, c, a] = P(A at c) M[l - 1, c after A, a - 1] + P(B at c) M[l - 1, c after B, a]

        What follows a lattice's last decision is forced, and has a mass of 1.
        """
        to_a, to_b = at(log_options, self.decision).T[..., None]
        steps = np.arange(self.shape[2], dtype=np.int32)[None]

        def lengthen(shorter: Array, length: Int[Array, ""]) -> tuple[Array, Array]:
            after_a, after_b = (
                jnp.where(child[:, None] == END, 0, at(shorter, child.clip(0)))
                for child in self.child
            )
            by_a = jnp.pad(to_a + after_a[:, :-1], [(0, 0), (1, 0)], constant_values=-jnp.inf)
            longer = log_add(by_a, jnp.where(steps < length, to_b + after_b, -jnp.inf))
            return longer, longer

        empty = varying(jnp.zeros(self.shape[1:], log_options.dtype), log_options, self)
        return jax.lax.scan(lengthen, empty, jnp.arange(1, self.longest + 1, dtype=np.int32))[1]

    def look_up(
        self,
        log_masses: Float[Array, "lengths cells steps *fits"],
        contexts: Contexts,
        censored: bool | Bool[Array, ""] = True,
    ) -> Float[Array, "slots rows *fits"]:
        """The log-mass of each tier's segment, in the slot of its first item. Other slots get 0.

        With `censored`, a row makes no decision within its last tier at a node, so that segment is
        left out. Without it, the segment adds log 1 to the score, but gets expected counts.
        """
        (better, tied), slots = contexts, self.slots
        item, side_a, side_b, node = slots
        # The item's tier starts at cell (i, j), and takes `length` steps, `a` of them to side A.
        i, j = overlap(better, item, side_a), overlap(better, item, side_b)
        a, length = overlap(tied, item, side_a), overlap(tied, item, node)
        p, q = size_of(side_a), size_of(side_b)
        is_first = (overlap(tied, item, node & slots.earlier) == 0) & (length > 0)
        has_decisions = (i < p) & (j < q) & ~((i + j + length == p + q) & censored)
        lengths, cells, steps = self.shape
        index = ((length - 1) * cells + self.first_cell[:, None] + i * q + j) * steps + a
        flat = log_masses.reshape(-1, *log_masses.shape[3:])
        index = materialised(
            jnp.where(is_first & has_decisions & (length <= lengths), index, len(flat))
        )
        return flat.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def log_prob(
        self,
        log_masses: Float[Array, "lengths cells steps *fits"],
        contexts: Contexts,
        censored: bool | Bool[Array, ""] = True,
    ) -> Float[Array, "trees rows *fits"]:
        """Each tree's score of rows whose tiers, but for a censored last one, fit `longest`."""
        terms = self.look_up(log_masses, contexts, censored)
        if self.n_trees == 1:  # A sum is much faster than a scatter.
            return terms.sum(0, keepdims=True)
        return jax.ops.segment_sum(terms, self.tree, self.n_trees)


@lru_cache(maxsize=TREES_KEPT)
def _lattices_of(tree: Layout) -> tuple[np.ndarray, np.ndarray, Slots, np.ndarray]:
    """One tree's `decision`, `child`, `slots` and `first_cell`, as `Segments` holds them."""
    chosen = [index for index, factor in enumerate(tree.factors) if factor.kind == "lattice"]
    sides = np.zeros((2, len(chosen), len(tree.items)), bool)
    for row, index in enumerate(chosen):
        node = tree.factors[index].node
        sides[0, row, node.a] = sides[1, row, node.b] = True
    p, q = sides.sum(2)
    first_cell, lattice = np.cumsum(p * q) - p * q, np.repeat(np.arange(len(p)), p * q)
    cell = np.arange(len(lattice))
    i, j = np.divmod(cell - first_cell[lattice], q[lattice])
    child = np.where([i + 1 < p[lattice], j + 1 < q[lattice]], [cell + q[lattice], cell + 1], END)
    decision = cell + (tree.first_decisions[chosen] - first_cell)[lattice]
    above, item = np.nonzero(sides.any(0))
    masks = (as_bits(members)[:, above] for members in (*sides, sides[0] | sides[1]))
    slots = Slots(item.astype(np.int32), *masks)
    return decision, child.astype(np.int32), slots, first_cell[above].astype(np.int32)
