"""The states that walks through a node can be in, for many rows, side by side in one vector.

A state is a pair (a, b): how many compared items sides A and B have placed. A row places its tiers
in order, so a tier with p items in A and q in B allows a grid of (p + 1)(q + 1) states, whose last
is the first of the next tier. Without ties the states are a single line.

States are numbered row by row, tier by tier, and within a grid with b running fastest. A walk ends
as soon as any continuation obeys the row, so the row's last tier needs only its first state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from riffle_jax._core.arrays import AnyArray, at
from riffle_jax._models.subsets.walks import Nodes


class Compared(NamedTuple):
    """The items that rows compare, best first."""

    tier_at: Int[Array, "rows items"]  # The tier at each position of the tree, compared or not.
    tier: Int[Array, "rows compared"]
    position: Int[Array, "rows compared"]  # In the tree, or -1 past a row's last compared item.
    better: Int[Array, "rows compared"]  # How many compared items are in better tiers.

    @classmethod
    def of(
        cls, tiers: Int[Array, "rows items"], positions: Int[Array, " items"], most: int
    ) -> "Compared":
        # As an unsigned number, -1 sorts last.
        order = jnp.argsort(tiers.astype(jnp.uint32), axis=1)[:, :most]
        tier = jnp.take_along_axis(tiers, order, axis=1)
        unsigned = tier.astype(jnp.uint32)
        better = (unsigned[:, None] < unsigned[..., None]).sum(2, dtype=jnp.int32)
        position = jnp.where(tier < 0, -1, positions[order])
        return cls(tiers[:, positions.argsort()], tier, position, better)


class Grids(NamedTuple):
    """One node's grid for each tier, which is kept at that tier's last item."""

    before: Int[Array, "2 rows compared"]  # How many items each side has in better tiers.
    within: Int[Array, "2 rows compared"]  # And in this tier, up to this item.
    ends: Int[Array, "rows compared"]  # The number of states up to here, over all rows.

    @classmethod
    def of(cls, compared: Compared, node: Nodes) -> "Grids":
        place = compared.position - node.start
        sides = jnp.stack([place < node.a_size, place >= node.a_size])
        sides &= ((place >= 0) & (place < node.size))[None]
        closes_tier = jnp.diff(compared.tier, axis=1, append=-2) != 0
        up_to = _running_sum(sides.astype(jnp.int32))
        before = jnp.take_along_axis(
            up_to - sides, compared.better[None], axis=2, mode="promise_in_bounds"
        )
        within = up_to - before
        states = closes_tier * ((within[0] + 1) * (within[1] + 1) - 1)
        # Any order within the row's last tier will do, so it needs only its first state.
        in_last_tier = compared.tier == compared.tier.max(1, keepdims=True)
        states = _running_sum(jnp.where(in_last_tier, states > 0, states))
        return cls(before, within, states + (states[:, -1].cumsum() - states[:, -1])[:, None])


class States(NamedTuple):
    """The states of as many whole rows as fit, from a given state on. An axis of 2 is the sides."""

    stop: Int[Array, ""]  # The state after the last.
    overflows: Bool[Array, ""]  # Whether these are the states of one row that does not fit.
    row: Int[Array, " states"]
    tier: Int[Array, " states"]  # The tier that is being placed.
    placed: Int[Array, "2 states"]  # The pair (a, b).
    has_more: Bool[Array, "2 states"]  # Whether the side has compared items left to place.
    may_go: Bool[Array, "2 states"]  # Whether the side's next compared item may come now.
    first: Int[Array, " states"]  # The first state of the same row.
    is_first: Bool[Array, " states"]
    is_last: Bool[Array, " states"]  # Whether any order will do after one more compared item.
    # The state that a compared item of A leads to, and the one that it came from, or -1. Both are
    # None if no row has ties. Then, and for B always, these states are the neighbours in the
    # vector, and a shift is far cheaper than a look-up.
    next_by_a: Int[Array, " states"] | None
    previous_by_a: Int[Array, " states"] | None

    @classmethod
    def of(
        cls, compared: Compared, grids: Grids, start: Int[Array, ""], width: int, has_ties: bool
    ) -> "States":
        most, place = compared.tier.shape[1], jnp.arange(width, dtype=jnp.int32)
        row_ends, ends = grids.ends[:, -1], grids.ends.ravel()
        stop = jnp.where(row_ends <= start + width, row_ends, 0).max()
        overflows = stop <= start
        stop = jnp.where(overflows, jnp.where(row_ends > start, row_ends, ends[-1]).min(), stop)
        state, in_use = jnp.minimum(start + place, stop - 1), start + place < stop
        # Each state belongs to the grid that is kept at this compared item, counted over all rows.
        item = jnp.searchsorted(ends, state, side="right")
        row, begins = item // most, jnp.pad(ends, (1, 0))
        before, within = (at(counts.reshape(2, -1), (slice(None), item)) for counts in grids[:2])
        in_grid = jnp.stack(jnp.divmod(state - at(begins, item), within[1] + 1))
        may_go = (in_grid < within) & in_use[None]
        is_last, first = state + 1 == at(row_ends, row), at(begins, row * most) - start
        placed = before + in_grid
        total = at((grids.before + grids.within)[..., -1], (slice(None), row))
        is_last |= (total - placed).sum(0) == 1
        next_by_a = jnp.where(may_go[0] & ~is_last, place + within[1] + 1, width)
        previous_by_a = jnp.full(width, -1, jnp.int32).at[next_by_a].set(place, mode="drop")
        return cls(
            stop=stop,
            overflows=overflows,
            row=row,
            tier=at(compared.tier.ravel(), item),
            placed=placed,
            has_more=placed < total,
            may_go=may_go,
            first=first,
            is_first=place == first,
            is_last=is_last,
            next_by_a=next_by_a % width if has_ties else None,
            previous_by_a=previous_by_a if has_ties else None,
        )

    def from_next(self, values: Array, side: int | Int[Array, " width"], at_end: float) -> Array:
        """For each state, the values at the state that a compared item of this side leads to."""
        moved = _shift_states(values, 1)
        if self.next_by_a is not None and not (isinstance(side, int) and side):
            moved = jnp.where(
                jnp.reshape(side, (-1, 1)), moved, at(values, (slice(None), self.next_by_a))
            )
        return jnp.where(self.is_last[None], at_end, moved)

    def from_previous(self, values: Array, side: int, at_start: float) -> Array:
        """For each state, the values at the state from which a compared item of this side led."""
        if side or self.previous_by_a is None:
            return jnp.where(self.is_first[None], at_start, _shift_states(values, -1))
        return jnp.where(
            self.previous_by_a[None] < 0,
            at_start,
            at(values, (slice(None), self.previous_by_a.clip(0))),
        )


def _shift_states(values: Array, by: int) -> Array:
    return jax.lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0), (-by, by, 0)])


def sizes_of(tiers: Int[AnyArray, "*lead items"]) -> tuple[Int[AnyArray, ""], ...]:
    """Over all rows: the most compared items, states at a node, and ties above a last tier.

    NumPy arrays give NumPy numbers. Of rows on a device, only these three numbers need leave it.
    """
    xp = tiers.__array_namespace__()
    tiers = tiers.reshape(-1, tiers.shape[-1])
    ascending, places = xp.sort(tiers, axis=1), xp.arange(tiers.shape[1])[None]
    opens_tier = xp.diff(ascending, axis=1, prepend=-2) != 0
    running_max = np.maximum.accumulate if xp is np else jax.lax.cummax
    in_tier = 1 + places - running_max(places * opens_tier, axis=1)
    in_tier *= (ascending >= 0) & (ascending < ascending[:, -1:])
    # A tier has the most states if the sides share it evenly. Its n-th item then adds n // 2 + 1.
    states = xp.where(in_tier > 0, in_tier // 2 + 1, 0).sum(1) + 1
    return (tiers >= 0).sum(1).max(initial=1), states.max(initial=1), in_tier.max(initial=0)


def _running_sum(counts: Int[Array, "*lead compared"]) -> Int[Array, "*lead compared"]:
    """`cumsum`, as a product with a triangular matrix, which a CPU does several times faster."""
    triangle = np.tri(counts.shape[-1], dtype=np.float32).T
    summed = jnp.tensordot(counts.astype(np.float32), triangle, 1, precision="highest")
    return summed.astype(jnp.int32)
