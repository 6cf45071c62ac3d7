"""What a partial ranking allows at each decision, by counting bits.

A decision is between the i-th best item of a *first* set and the best that is left of its *rivals*.
In a split these sets are the two sides. In a leaf they are one item and those listed after it. A
row gives that i-th best item a *window*, the fewest and the most rivals that may precede it:

    fewest = rivals in better tiers,   most = fewest + rivals in the same tier

With j rivals placed, the item may come next if fewest <= j, and a rival may if j < most.

An item's *context* is two sets, as bits: the items in better tiers, and those in the same tier. A
*slot* is an item with its first set and its rivals, also as bits. So each count above is the
population count of a context and a slot's set.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import population_count
from jaxtyping import Bool, Int, Shaped, UInt32

from riffle_jax._core.arrays import AnyArray, at, flat_places, fold, materialised
from riffle_jax._core.padding import padded

Contexts: TypeAlias = tuple[UInt32[AnyArray, "words items rows"], ...]  # Better, and tied.
Windows: TypeAlias = Int[AnyArray, "*slots rows"]  # Each holds three fields: `unpack_windows`.

WORD = 32
_FIELD = 10  # The bits of a window's field, which holds a count of up to 512.


class Slots(NamedTuple):
    """The slots of one first set are neighbours, in the order of their items. Padding is zeros."""

    item: Int[AnyArray, " slots"]
    first: UInt32[AnyArray, "words slots"]
    rivals: UInt32[AnyArray, "words slots"]
    node: UInt32[AnyArray, "words slots"]  # All the items of the slot's node.

    def padded(self, size: int) -> "Slots":
        return Slots._make(padded(array, [*array.shape[:-1], size]) for array in self)

    @property
    def earlier(self) -> UInt32[Array, "words slots"]:
        """The items that are listed before the slot's. They win ties with it."""
        bits = self.item[None] - WORD * jnp.arange(len(self.first), dtype=np.int32)[:, None]
        return jnp.where(bits >= WORD, -1, (1 << bits.clip(0)) - 1).astype(np.uint32)


def as_bits(sets: Bool[np.ndarray, "sets items"]) -> UInt32[np.ndarray, "words sets"]:
    whole_words = np.pad(sets, [(0, 0), (0, -sets.shape[1] % WORD)])
    return np.ascontiguousarray(np.packbits(whole_words, axis=1, bitorder="little")).view("<u4").T


def contexts_of(keys: Shaped[Array, "items rows"]) -> Contexts:
    """Each item's context in each row, from keys such as tiers, of which the least is the best."""
    n_items, n_rows = keys.shape
    width = min(n_items, WORD)
    others = jnp.pad(keys, [(0, -n_items % width), (0, 0)]).reshape(-1, width, 1, n_rows)
    item = np.arange(len(others) * width).reshape(-1, width, 1, 1)
    bits = ((item < n_items) << item % WORD).astype(np.uint32)

    def where(compare: Callable[..., Array]) -> UInt32[Array, "words items rows"]:
        def term(other: Array, bit: Array) -> Array:
            return jnp.where(compare(other, keys[None, None]), bit, np.uint32(0))

        return materialised(fold(jnp.add, 1, others, bits, term=term))

    return where(jnp.less), where(jnp.equal)


def overlap(
    sets: UInt32[Array, "words items rows"],
    item: Int[Array, " slots"],
    mask: UInt32[Array, "words slots"],
) -> Int[Array, "slots rows"]:
    """For each slot, the size of `sets[item] & mask`."""
    counts = (
        population_count(at(word, item) & bits[:, None])
        for word, bits in zip(sets, mask, strict=True)
    )
    return reduce(jnp.add, counts).astype(np.int32)


def size_of(mask: UInt32[Array, "words slots"]) -> Int[Array, "slots 1"]:
    return population_count(mask).sum(0, dtype=np.int32)[:, None]


def windows_of(
    slots: Slots, contexts: Contexts, censored: bool | Bool[Array, ""] = False
) -> Windows:
    """In each first set's slots, the windows of its best item, of its second best, and so on.

    With `censored`, a row makes no decision within its last tier at a node. That changes no score,
    but leaves out the expected counts that would only repeat the model.
    """
    (better, tied), item = contexts, slots.item
    fewest = overlap(better, item, slots.rivals)
    most = fewest + overlap(tied, item, slots.rivals)
    is_last = overlap(better | tied, item, slots.node) == size_of(slots.node)
    windows = pack_windows(fewest, most) | (is_last & censored).astype(np.int32) << 2 * _FIELD
    return best_first(slots, contexts, materialised(windows))


def best_first(
    slots: Slots, contexts: Contexts, values: Shaped[Array, "slots rows"]
) -> Shaped[Array, "slots rows"]:
    """The values, sorted within each first set by their items' keys.

    An item's rank in its set is a count of bits, so one scatter does the sorting.
    """
    (better, tied), earlier = contexts, slots.first & slots.earlier
    rank = overlap(better, slots.item, slots.first) + overlap(tied, slots.item, earlier)
    places = jnp.arange(len(rank), dtype=np.int32)[:, None] - size_of(earlier) + rank
    empty = jnp.zeros_like(values.ravel()).at[materialised(flat_places(places))]
    moved = empty.set(
        values, mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True
    )
    return moved.reshape(values.shape)


def pack_windows(fewest: AnyArray, most: AnyArray) -> Windows:
    return fewest | most << _FIELD


def unpack_windows(windows: Windows) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The fewest rivals, the most, and whether the item is in a censored last tier.

    NumPy arrays give NumPy arrays.
    """
    field = (1 << _FIELD) - 1
    return windows & field, windows >> _FIELD & field, windows >> 2 * _FIELD > 0


def allowed_options(
    windows: Windows, rivals: Int[AnyArray, "*slots #rows"]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """With so many rivals placed: whether the slot's item may come next, and whether a rival may.

    The third result is whether the row has reached its censored last tier, and so decides nothing.
    """
    fewest, most, censored = unpack_windows(windows)
    may_come = fewest <= rivals
    return may_come, rivals < most, may_come & censored
