"""Scoring top-k rows at a table by one look-up.

A top-k row fixes the first few ranks of a node and leaves the rest free. So

    mass(row) = sum of P(outcome) over the outcomes that begin with the row's prefix

and that sum is tabulated for every prefix. A prefix is indexed by its *code*. Each slot has a
label: its number in a leaf, and in a split 1 for side A and 0 for B. The code's digits are the
labels of the ranked slots, with the best as the lowest digit, and then a 1 to mark the end.

No row is sorted. An item in tier t is given the bit 2^t, and its rank within a node is the number
of the node's bits that lie below that one.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import population_count
from jaxtyping import Bool, Float, Int, UInt32

from riffle_jax._core.arrays import at, fold
from riffle_jax._core.logspace import log_sum_by
from riffle_jax._core.windows import contexts_of

MOST_ITEMS = 32


class TopK(NamedTuple):
    """Rows as the look-up reads them. Only those that are `is_valid` get a true score from it."""

    tiers: Int[Array, "items rows"]
    last: Int[Array, " rows"]  # The last tier.
    # False for a tie above the last tier, for a -1, and for a tier too large to have a bit.
    is_valid: Bool[Array, " rows"]

    @classmethod
    def of(cls, tiers: Int[Array, "items rows"]) -> "TopK":
        last = fold(jnp.maximum, 0, tiers)
        if len(tiers) > MOST_ITEMS:
            shared = reduce(jnp.add, population_count(contexts_of(tiers)[1])) > 1
            return cls(tiers, last, ~((shared & (tiers < last[None])) | (tiers < 0)).any(0))
        # Two items in one tier, or one with no bit, leave fewer bits than there are ranked items.
        held = fold(jnp.bitwise_or, 0, tiers, term=_bit)
        ranked = fold(jnp.add, 0, tiers, term=lambda tier: (tier < last[None]).astype(np.uint32))
        return cls(tiers, last, population_count(held) == ranked + 1)

    def codes(
        self, items: Int[Array, "nodes width"], real: Bool[Array, "nodes width"], labels: list[int]
    ) -> Int[Array, "nodes rows"]:
        """The code of each row's prefix at each node."""
        last, digit_bits = self.last[None], np.uint32(max(labels).bit_length())
        slots = zip(
            jnp.unstack(real, axis=1), jnp.unstack(at(self.tiers, items), axis=1), strict=True
        )
        bits = [_bit(jnp.where(is_real[:, None], tiers, last)) for is_real, tiers in slots]
        held = reduce(jnp.bitwise_or, bits) & _bit(last) - 1
        digits = [
            np.uint32(label) << digit_bits * population_count(held & bit - 1)
            for label, bit in zip(labels, bits, strict=True)
            if label
        ]
        end = np.uint32(1) << digit_bits * population_count(held)
        return (reduce(jnp.bitwise_or, digits) & end - 1 | end).astype(np.int32)


def prefix_masses(
    table: Float[Array, "nodes entries"], digits: Int[Array, "nodes entries slots"], digit_bits: int
) -> Float[Array, "nodes codes"]:
    """The log-probability of each prefix, indexed by its code.

    `digits` holds each slot's label, shifted to the digit of its rank in each outcome. Their sum is
    the outcome's code, and its low digits are those of its prefixes.
    """
    width = digits.shape[-1]
    ends = 1 << digit_bits * np.arange(width + 1, dtype=np.int32)[None, None]
    codes = digits.sum(-1, keepdims=True, dtype=jnp.int32) & ends - 1 | ends
    size = 2 << digit_bits * width
    places = (codes + size * np.arange(len(table), dtype=np.int32)[:, None, None]).ravel()
    terms = jnp.broadcast_to(table[..., None], codes.shape).ravel()
    return log_sum_by(terms, places, len(table) * size).reshape(len(table), size)


def _bit(tiers: Int[Array, " *shape"]) -> UInt32[Array, " *shape"]:
    """2^tier, or 0 for a tier that is negative or too large, as XLA defines such shifts."""
    return (jnp.ones_like(tiers, shape=()) << tiers).astype(np.uint32)
