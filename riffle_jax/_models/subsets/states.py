"""The states that walks through a node can be in, for many rows, side by side in one vector.

A state counts the compared items that each side has placed. A tier with a of them in side A and b
in side B allows a grid of (a + 1)(b + 1) states, whose last is the first of the next tier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from riffle_jax._core.arrays import AnyArray, at
from riffle_jax._models.subsets.walks import Nodes


class Shown(NamedTuple):
    """The items that rows compare, best first."""

    tiers: Int[Array, "rows items"]  # By position in the tree.
    tier: Int[Array, "rows shown"]
    position: Int[Array, "rows shown"]  # -1 past a row's last.
    better: Int[Array, "rows shown"]  # How many are in better tiers.

    @classmethod
    def of(
        cls, tiers: Int[Array, "rows items"], positions: Int[Array, " items"], most: int
    ) -> "Shown":
        # As unsigned, -1 is the worst tier.
        order = jnp.argsort(tiers.astype(jnp.uint32), axis=1)[:, :most]
        tier = jnp.take_along_axis(tiers, order, axis=1)
        unsigned = tier.astype(jnp.uint32)
        better = (unsigned[:, None] < unsigned[..., None]).sum(2, dtype=jnp.int32)
        position = jnp.where(tier < 0, -1, positions[order])
        return cls(tiers[:, positions.argsort()], tier, position, better)


class Grids(NamedTuple):
    """A node's grid for each tier, kept at that tier's last item. Other items have no states."""

    before: Int[Array, "2 rows shown"]  # By side: its items in better tiers.
    within: Int[Array, "2 rows shown"]
    ends: Int[Array, "rows shown"]  # The number of states up to here, over all rows.

    @classmethod
    def of(cls, shown: Shown, node: Nodes) -> "Grids":
        place = shown.position - node.start
        sides = jnp.stack([place < node.a_size, place >= node.a_size])
        sides &= ((place >= 0) & (place < node.size))[None]
        is_last = jnp.diff(shown.tier, axis=1, append=-2) != 0
        up_to = _running_sum(sides.astype(jnp.int32))
        before = jnp.take_along_axis(
            up_to - sides, shown.better[None], axis=2, mode="promise_in_bounds"
        )
        within = up_to - before
        states = is_last * ((within[0] + 1) * (within[1] + 1) - 1)
        # Nothing follows the last tier, so only its first item matters.
        is_bottom = shown.tier == shown.tier.max(1, keepdims=True)
        states = _running_sum(jnp.where(is_bottom, states > 0, states))
        return cls(before, within, states + (states[:, -1].cumsum() - states[:, -1])[:, None])


class States(NamedTuple):
    """The states of as many whole rows as fit, from a given state on. An axis of 2 is the sides."""

    stop: Int[Array, ""]  # The state after the last.
    overflows: Bool[Array, ""]  # Whether they are of one row, which does not fit.
    row: Int[Array, " states"]
    tier: Int[Array, " states"]
    placed: Int[Array, "2 states"]
    has_more: Bool[Array, "2 states"]
    may_go: Bool[Array, "2 states"]  # Whether the side's next compared item may come now.
    first: Int[Array, " states"]  # The first state of the same row.
    is_first: Bool[Array, " states"]
    is_last: Bool[Array, " states"]  # After one more compared item, any order will do.
    # The state after a compared item of A, and the reverse or -1. After one of B, and in a leaf or
    # with no ties, it is the next state, which is far cheaper to read.
    after: Int[Array, " states"] | None
    before: Int[Array, " states"] | None

    @classmethod
    def of(
        cls, shown: Shown, grids: Grids, start: Int[Array, ""], width: int, has_ties: bool
    ) -> "States":
        most, place = shown.tier.shape[1], jnp.arange(width, dtype=jnp.int32)
        row_ends, ends = grids.ends[:, -1], grids.ends.ravel()
        stop = jnp.where(row_ends <= start + width, row_ends, 0).max()
        overflows = stop <= start
        stop = jnp.where(overflows, jnp.where(row_ends > start, row_ends, ends[-1]).min(), stop)
        state, in_use = jnp.minimum(start + place, stop - 1), start + place < stop
        item = jnp.searchsorted(ends, state, side="right")
        row, begins = item // most, jnp.pad(ends, (1, 0))
        before, within = (at(counts.reshape(2, -1), (slice(None), item)) for counts in grids[:2])
        in_grid = jnp.stack(jnp.divmod(state - at(begins, item), within[1] + 1))
        may_go = (in_grid < within) & in_use[None]
        is_last, first = state + 1 == at(row_ends, row), at(begins, row * most) - start
        placed, total = (
            before + in_grid,
            at((grids.before + grids.within)[..., -1], (slice(None), row)),
        )
        is_last |= (total - placed).sum(0) == 1
        after = jnp.where(may_go[0] & ~is_last, place + within[1] + 1, width)
        before = jnp.full(width, -1, jnp.int32).at[after].set(place, mode="drop")
        return cls(
            stop,
            overflows,
            row,
            at(shown.tier.ravel(), item),
            placed,
            placed < total,
            may_go,
            first,
            place == first,
            is_last,
            after % width if has_ties else None,
            before if has_ties else None,
        )

    def from_after(self, values: Array, side: int | Int[Array, " width"], at_end: float) -> Array:
        """Values `[width, states]`, each from the state after a compared item of a side."""
        moved = _shifted(values, 1)
        if self.after is not None and not (isinstance(side, int) and side):
            moved = jnp.where(
                jnp.reshape(side, (-1, 1)), moved, at(values, (slice(None), self.after))
            )
        return jnp.where(self.is_last[None], at_end, moved)

    def from_before(self, values: Array, side: int, at_start: float) -> Array:
        if side or self.before is None:
            return jnp.where(self.is_first[None], at_start, _shifted(values, -1))
        return jnp.where(
            self.before[None] < 0, at_start, at(values, (slice(None), self.before.clip(0)))
        )


def _shifted(values: Array, by: int) -> Array:
    return jax.lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0), (-by, by, 0)])


def sizes_of(tiers: Int[AnyArray, "*lead items"]) -> tuple[Int[AnyArray, ""], ...]:
    """Over all rows, the most items compared, states at any node, and items in one upper tier.

    NumPy stays NumPy, and of rows on a device only these three numbers need leave it.
    """
    xp = tiers.__array_namespace__()
    tiers = tiers.reshape(-1, tiers.shape[-1])
    ascending, places = xp.sort(tiers, axis=1), xp.arange(tiers.shape[1])[None]
    opens_tier = xp.diff(ascending, axis=1, prepend=-2) != 0
    running_max = np.maximum.accumulate if xp is np else jax.lax.cummax
    in_tier = 1 + places - running_max(places * opens_tier, axis=1)
    in_tier *= (ascending >= 0) & (ascending < ascending[:, -1:])
    # A tier has the most states if the sides share it evenly, and each item adds so many.
    states = xp.where(in_tier > 0, in_tier // 2 + 1, 0).sum(1) + 1
    return (tiers >= 0).sum(1).max(initial=1), states.max(initial=1), in_tier.max(initial=0)


def _running_sum(counts: Int[Array, "*lead shown"]) -> Int[Array, "*lead shown"]:
    """As a product, which a CPU does several times faster than `cumsum`."""
    triangle = np.tri(counts.shape[-1], dtype=np.float32).T
    summed = jnp.tensordot(counts.astype(np.float32), triangle, 1, precision="highest")
    return summed.astype(jnp.int32)
