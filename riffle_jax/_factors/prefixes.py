"""Top-k observations as bit masks, and the mass of every prefix of a table's outcomes.

An item that is ranked in tier t is the number 2^t. One matrix product then gives, for every node,
which tiers its items hold, with no sorting. That is exact in float32 below tier 24.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._factors.logspace import safe_log

MOST_ITEMS = 24
_matmul = partial(jnp.matmul, precision="highest")


class TopK(NamedTuple):
    """Observations that are taken to be top-k."""

    tiers: Int[Array, "rows items"]
    bits: Float[Array, "rows items"]  # 0 for the last tier, and NaN for a tier out of range.

    @classmethod
    def of(cls, tiers: Int[Array, "rows items"]) -> "TopK":
        in_range = (tiers >= 0) & (tiers < tiers.shape[1])
        bits = jnp.where(tiers < tiers.max(1, keepdims=True), 1 << tiers, 0).astype(jnp.float32)
        return cls(tiers, jnp.where(in_range, bits, jnp.nan))

    def is_valid(self) -> Bool[Array, ""]:
        """Whether no row has a tie above its last tier, nor anything else that is not read."""
        tiers, n_items = self.tiers.T, self.tiers.shape[1]
        if n_items > MOST_ITEMS:
            shared = (tiers[None] == tiers[:, None]).sum(0, dtype=jnp.int32) > 1
            return ~((shared & (tiers < tiers.max(0, keepdims=True))) | (tiers < 0)).any()
        # Two items in one tier would carry, and leave fewer bits than there are ranked items.
        held = _matmul(self.bits, jnp.ones(n_items, self.bits.dtype))
        count = jax.lax.population_count(held.astype(jnp.int32)).sum()
        return (count == (self.bits > 0).sum()) & jnp.isfinite(held).all()

    def codes(self, labels: Int[Array, "nodes items"], digit_bits: int) -> Int[Array, "nodes rows"]:
        """A 1, and then the label of each of a node's ranked items, best first. Others have -1."""
        marks = [labels >= 0, *((labels >= 0) & (labels >> b & 1 == 1) for b in range(digit_bits))]
        found = _matmul(jnp.concatenate(marks).astype(jnp.float32), self.bits.T)
        held, *planes = jnp.split(found.astype(jnp.int32), len(marks))
        codes = jnp.ones_like(held)
        for tier in range(self.tiers.shape[1] - 1):
            digit = sum((plane >> tier & 1) << bit for bit, plane in enumerate(planes))
            codes = codes << digit_bits * (held >> tier & 1) | digit
        return codes


def prefix_masses(
    table: Float[Array, "nodes entries"], digits: Int[Array, "nodes entries slots"], digit_bits: int
) -> Float[Array, "nodes codes"]:
    """The log-probability of each prefix, by its code, from each slot's label in its place."""
    width = digits.shape[-1]
    whole = digits.sum(-1, keepdims=True, dtype=jnp.int32) + (1 << digit_bits * width)
    codes = whole >> digit_bits * np.arange(width + 1, dtype=np.int32)[None, None]
    nodes = np.arange(len(table))[:, None, None]
    terms = jnp.broadcast_to(table[..., None], codes.shape)
    peaks = jnp.full((len(table), 2 << digit_bits * width), -jnp.inf, table.dtype)
    peaks = peaks.at[nodes, codes].max(jax.lax.stop_gradient(terms))
    peaks = jnp.where(peaks == -jnp.inf, 0, peaks)
    sums = jnp.zeros_like(peaks).at[nodes, codes].add(jnp.exp(terms - peaks[nodes, codes]))
    return safe_log(sums) + peaks
