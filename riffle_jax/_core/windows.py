"""What a partial ranking allows at each decision.

A decision is between the i-th best item of one set and the j-th best of a rival set: the two sides
of a split, or in a leaf one item and those after it. Each item of the first set has a *window*: the
fewest and the most rivals that may precede it. A *slot* holds the window of a set's i-th best item.
The first set is the smaller side, so no tree of n items has more than n log2(n) / 2 slots at its
splits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from riffle_jax._core import tiles
from riffle_jax._core.backend import AnyArray, scan
from riffle_jax._core.indexing import at, flat_places

# Three counts of items share one integer, since none passes 511.
_BITS = 10
_FEWEST, _MOST, _RANK = (1 << _BITS * place for place in range(3))
_COUNT = (1 << _BITS) - 1
_OPEN = _COUNT  # As the most rivals: the item is in a last tier that is not filled in.
_IS_RIVAL, _IS_FELLOW, _IS_EARLIER = 1, 2, 4  # The last is a fellow that wins a tie with it.


class Slots(NamedTuple):
    """Each member of each set, in the order of the items. Sorting gives the slots."""

    item: Int[AnyArray, " slots"]
    first: Int[AnyArray, " slots"]  # Of its set. Padding is a set of its own.
    roles: Int[AnyArray, "items slots"]  # What each item is to the member, as bits.

    @classmethod
    def of(
        cls, sets: Bool[np.ndarray, "sets items"], rivals: Bool[np.ndarray, "sets items"]
    ) -> "Slots":
        own, item = np.nonzero(sets)
        is_earlier = np.arange(sets.shape[1])[:, None] < item
        roles = _IS_RIVAL * rivals[own].T + sets[own].T * (_IS_FELLOW + _IS_EARLIER * is_earlier)
        first = np.searchsorted(own, own)
        return cls(item.astype(np.int32), first.astype(np.int32), roles.astype(np.int8))

    def padded(self, size: int) -> "Slots":
        spare = np.arange(len(self.item), size, dtype=np.int32)
        roles = np.pad(self.roles, [(0, 0), (0, len(spare))])
        return Slots(np.r_[self.item, 0 * spare], np.r_[self.first, spare], roles)


def windows_of(
    slots: Slots, tiers: Int[Array, "items rows"], stops: Bool[Array, " rows"] | None
) -> Int[Array, "slots rows"]:
    """Packed for `options_at`. A row that `stops` makes no decision within its last tier."""
    counts = _tally(slots, tiers)
    windows = counts & _RANK - 1
    if stops is not None:
        is_last = at(tiers, slots.item) == tiers.max(0, keepdims=True)
        windows |= jnp.where(is_last & stops[None], np.int32(_MOST * _OPEN), 0)
    return in_order(windows, slots.first[:, None] + (counts >> 2 * _BITS))


def options_at(
    windows: Int[Array, "*shape rows"], rivals: Int[Array, "*shape #rows"]
) -> tuple[Bool[Array, "*shape rows"], Bool[Array, "*shape rows"], Bool[Array, "*shape rows"]]:
    """Once so many rivals are placed: may the slot come next, may a rival, and is the row over?"""
    fewest, most = windows & _COUNT, windows >> _BITS
    may_come = fewest <= rivals
    return may_come, rivals < most, may_come & (most == _OPEN)


def is_top_k(windows: Int[Array, "slots rows"]) -> Bool[Array, " rows"]:
    """For rows that stop: whether a whole tree's windows show no tie above the last tier."""
    most = windows >> _BITS
    return ((most == windows & _COUNT) | (most == _OPEN)).all(0)


def standings(slots: Slots, keys: AnyArray) -> tuple[Int[Array, "slots rows"], ...]:
    """For each member: the rivals with a less key, those with no greater one, and its own rank."""
    counts = _tally(slots, keys)
    return counts & _COUNT, counts >> _BITS & _COUNT, counts >> 2 * _BITS


def _tally(slots: Slots, keys: AnyArray) -> Int[Array, "slots rows"]:
    """Each member's three counts, from the items whose key is less than its own or the same."""
    own, roles = at(keys, slots.item), jnp.asarray(slots.roles, np.int32)
    rival, fellow, earlier = (
        (roles & bit > 0).astype(np.int32) for bit in (_IS_RIVAL, _IS_FELLOW, _IS_EARLIER)
    )
    if_less = (_FEWEST + _MOST) * rival + _RANK * fellow
    added = jnp.stack([if_less, _MOST * rival + _RANK * earlier], axis=1)

    def term(key: Array, counts: Int[Array, "2 slots"]) -> Int[Array, "slots rows"]:
        if_tied = jnp.where(key[None] == own, counts[1, :, None], 0)
        return jnp.where(key[None] < own, counts[0, :, None], if_tied)

    if tiles.is_wide():
        return jax.vmap(term)(keys, added).sum(0, dtype=np.int32)
    # A CPU's own reduction is up to ten times slower.
    start = jnp.zeros_like(own, np.int32)
    return scan(lambda total, item: (total + term(*item), None), start, (keys, added))[0]


def in_order(values: Array, places: Int[Array, "slots rows"]) -> Array:
    """Each row's values, moved to their places, which are a permutation."""
    empty = jnp.zeros_like(values.ravel()).at[flat_places(places)]
    moved = empty.set(values, mode="promise_in_bounds", wrap_negative_indices=False)
    return moved.reshape(values.shape)
