"""Factors that list the probability of every outcome: leaves, and tables of interleavings.

    mass(row) = sum over the outcomes of P(outcome) [the row allows it]

This is the mask and the normaliser in Algorithm 1 of Huang, Kapoor and Guestrin (2011). The mask
comes from the bits of `codes.py`, and the sum is a matrix product of plain probabilities. Only
where that could underflow is it taken again in logs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key, UInt32

from riffle_jax._base.hierarchy import Node
from riffle_jax._core import budget, codes, prefixes
from riffle_jax._core.arrays import AnyArray, add_at, at, largest, materialised, matmul
from riffle_jax._core.budget import LONG_BATCH
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.level import (
    Evidence,
    Level,
    Likeliest,
    SlotLimits,
    Table,
    shape_of,
    stack_items,
)
from riffle_jax._core.logspace import log_normalise, log_sum, safe_log
from riffle_jax._core.outcomes import Shape, count_outcomes, slot_ranks
from riffle_jax._core.padding import bucket, padded, size_class, stacked
from riffle_jax._core.transforms import if_any, varying
from riffle_jax._core.windows import Contexts, contexts_of, unpack_windows

# Down to here, float32 holds a probability, its reciprocal and a large weight times that.
_LEAST_PLAIN_LOG = -60.0
_FEW_ENTRIES = 64
_LEAST_ENTRIES_TO_HALVE = 400
_MOST_PREFIX_BITS = 18


@dataclass(frozen=True, eq=False)
class TableLevel(Level):
    """What leaves and tabulated interleavings share. The table is `[nodes, entries]`."""

    codes: UInt32[AnyArray, "nodes words entries"]
    ranks: Int[AnyArray, "nodes entries width"]  # Of each slot, in each outcome.
    real_entries: Bool[AnyArray, "nodes entries"]  # False in the padding.

    @classmethod
    def stack(cls, nodes: Sequence[Node], n_items: int) -> Self:
        shapes = [shape_of(node) for node in nodes]
        a_width, b_width = map(max, zip(*shapes, strict=True))
        common = stack_items(nodes, n_items, a_width, b_width)
        count = len(common["items"])
        entries = bucket(max(map(count_outcomes, shapes)), per_doubling=8)
        listed = [_list_outcomes(shape, (a_width, b_width)) for shape in shapes]
        coded, ranks = zip(*listed, strict=True)
        n_real = padded(np.array([len(table) for table in ranks]), [count], fill=1)
        return cls(
            **common,
            codes=stacked(coded, (count, len(coded[0]), entries)),
            ranks=stacked(ranks, (count, entries, a_width + b_width)),
            real_entries=np.arange(entries) < n_real[:, None],
        )

    @staticmethod
    def size_class(shape: Shape) -> tuple[int, ...]:
        # Tables of a few dozen entries cost less to pad than to compile separately.
        return max(3, size_class(count_outcomes(shape))), max(2, size_class(sum(shape)))

    @staticmethod
    def entry_shape(shape: Shape) -> tuple[int, ...]:
        return (count_outcomes(shape),)

    @classmethod
    def uniform(cls, shape: Shape) -> Float[np.ndarray, " entries"]:
        return np.full(count_outcomes(shape), -np.log(count_outcomes(shape)))

    @property
    def table_shape(self) -> tuple[int, ...]:
        return self.real_entries.shape

    def no_evidence(self) -> Evidence:
        return jnp.zeros((*self.codes.shape[:2], 1), np.uint32)

    def has_mass(self, table: Table) -> Bool[Array, " nodes"]:
        return (self._without_padding(table) > -jnp.inf).any(1)

    def normalise(self, table: Table) -> Table:
        return jnp.where(self.real_entries, log_normalise(self._without_padding(table)), 0)

    def log_mass(self, table: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        def in_log_space() -> Float[Array, "nodes rows"]:
            # Without this, a gradient would reserve memory for whole masks, even if this branch is
            # never taken.
            @jax.checkpoint
            def of_rows(rows: Evidence) -> Float[Array, "rows nodes"]:
                allowed = self._allowed(jnp.moveaxis(rows, 0, -1))
                return log_sum(jnp.where(allowed, table[:, None], -jnp.inf)).T

            chunk = budget.rows_per_chunk(table.size)
            exact = map_chunks(of_rows, jnp.moveaxis(evidence, -1, 0), chunk).T
            return jnp.where(may_underflow, exact, safe_log(jnp.where(may_underflow, 1, mass)))

        table = self._without_padding(table)
        evidence = materialised(evidence)
        mass = self._mass(jnp.exp(table), evidence)
        has_tiny_entries = ((table < _LEAST_PLAIN_LOG) & (table > -jnp.inf)).any(1, keepdims=True)
        may_underflow = has_tiny_entries & (mass < math.exp(_LEAST_PLAIN_LOG))
        return if_any(may_underflow, in_log_space, lambda: safe_log(mass))

    def top_k_scorer(
        self, table: Table, n_items: int
    ) -> Callable[[prefixes.TopK], Float[Array, "nodes rows"]]:
        """A function from top-k rows to their `log_mass`: one look-up, where codes are short."""
        labels = [1] * self.a_width + [0] * self.b_width if self.b_width else [*range(self.width)]
        bits = max(labels).bit_length()
        if n_items > prefixes.MOST_ITEMS or bits * self.width > _MOST_PREFIX_BITS:
            return lambda rows: self.log_mass(
                table, self.observe(rows.tiers, contexts_of(rows.tiers))
            )
        digits = np.array([[labels]], np.int32) << bits * self.ranks.astype(np.int32)
        digits = jnp.where(self.real_slots[:, None], digits, 0)
        masses = prefixes.prefix_masses(self._without_padding(table), digits, bits)
        first_codes = masses.shape[1] * np.arange(len(masses), dtype=np.int32)[:, None]

        def score(rows: prefixes.TopK) -> Float[Array, "nodes rows"]:
            return at(
                masses.ravel(),
                materialised(first_codes + rows.codes(self.items, self.real_slots, labels)),
            )

        return score

    def condition(self, table: Table, evidence: Evidence) -> Table:
        log_mass = self.log_mass(table, evidence)
        normalised = table - jnp.where(log_mass == -jnp.inf, 0, log_mass)
        posterior = jnp.where(self._allowed(evidence)[:, 0], normalised, -jnp.inf)
        return jnp.where(self.real_entries, posterior, 0)

    def usage(self, table: Table) -> Table:
        return jnp.exp(self._without_padding(table))

    def sample(
        self, table: Table, key: Key[Array, ""], nodes: Int[Array, " draws"]
    ) -> Int[Array, "draws width"]:
        probs = self.usage(table)
        # A parallel cumsum rounds unevenly, which could give an impossible entry some width.
        cdf = jax.lax.cummax(jnp.where(probs > 0, probs.cumsum(-1), 0), axis=1)
        target = (1 - jax.random.uniform(key, nodes.shape, table.dtype)) * cdf[nodes, -1]

        # A binary search for the first entry at which the cdf reaches the target.
        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high) // 2
            beyond = cdf[nodes, middle] < target
            return jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)

        entries = table.shape[1]
        bounds = varying((jnp.zeros_like(nodes), jnp.full_like(nodes, entries - 1)), target)
        _, entry = jax.lax.fori_loop(0, entries.bit_length(), halve, bounds)
        return self.ranks[nodes, entry].astype(jnp.int32)

    def _draw_among(
        self, table: Table, key: Key[Array, ""], allowed: Bool[Array, "rows entries"]
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        """For a level of one node: each row's log-mass of its allowed outcomes, and one of them."""
        kept = jnp.where(allowed, self._without_padding(table), -jnp.inf)
        log_mass = log_sum(kept)
        probs = jnp.exp(kept - jnp.where(log_mass == -jnp.inf, 0, log_mass)[:, None])
        cdf = jnp.where(probs > 0, probs.cumsum(1), 0)
        target = (1 - jax.random.uniform(key, log_mass.shape, table.dtype)) * cdf.max(1)
        return log_mass, self.ranks[0, (cdf >= target[:, None]).argmax(1)].astype(jnp.int32)

    def likeliest(self, table: Table, k: int) -> Likeliest:
        entries = table.shape[1]
        padding = [(0, 0), (0, max(0, k - entries))]
        log_probs, best = largest(
            jnp.pad(self._without_padding(table), padding, constant_values=-jnp.inf), k
        )
        ranks = self.ranks[np.arange(len(table))[:, None], jnp.minimum(best, entries - 1)]
        return Likeliest(log_probs, ranks.astype(jnp.int32))

    def _without_padding(self, table: Table) -> Table:
        """The table with log 0 in its padding."""
        return jnp.where(self.real_entries, table, -jnp.inf)

    def _allowed(self, evidence: Evidence, rows_last: bool = False) -> Bool[Array, "nodes _ _"]:
        """The mask, as `[nodes, rows, entries]` or with its last two axes exchanged."""
        outcomes = jnp.expand_dims(self.codes, -1 if rows_last else -2)
        forbidden = jnp.expand_dims(evidence, -2 if rows_last else -1)
        return codes.allows(outcomes.swapaxes(0, 1), forbidden.swapaxes(0, 1))

    def _mass(self, probs: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        if probs.shape[1] <= _FEW_ENTRIES:  # Then the rows make the better inner loop.
            allowed = self._allowed(evidence, rows_last=True)
            return matmul(probs[:, None], allowed.astype(probs.dtype))[:, 0]
        return matmul(self._allowed(evidence).astype(probs.dtype), probs[..., None])[..., 0]

    def _histograms(
        self, table: Table, values: Int[Array, "nodes entries columns"], bins: int
    ) -> Float[Array, "nodes columns bins"]:
        """The distribution of each column of a quantity that is listed for every outcome."""
        nodes, _, columns = values.shape
        within = values.clip(0, bins - 1)  # Padding slots may fall outside.
        places = np.arange(nodes)[:, None, None], np.arange(columns)[None, None], within
        probs = jnp.where(within == values, self.usage(table)[..., None], 0)
        return jnp.zeros((nodes, columns, bins), table.dtype).at[places].add(probs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Leaves(TableLevel):
    """Distributions over the orders of a few items: the paper's relative rankings."""

    def observe(self, tiers: Int[Array, "items rows"], contexts: Contexts) -> Evidence:
        slots = at(tiers, self.items)
        is_worse = partial(jnp.greater, slots[:, :, None])
        return codes.forbidden_bits((self.width, 0), tiers.shape[1], is_worse, slots[:, None])

    def draw(
        self, table: Table, key: Key[Array, ""], limits: SlotLimits
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        forbidden = (limits.order < 0) | (limits.order > 0).swapaxes(0, 1)
        allowed = self._allowed(
            codes.forbidden_bits((self.width, 0), 1, jnp.asarray, forbidden[None])
        )[0]
        lowest, highest = limits.lowest.T[:, None], limits.highest.T[:, None]
        in_bounds = (lowest <= self.ranks) & (self.ranks <= highest) | ~self.real_slots[None]
        return self._draw_among(table, key, allowed & in_bounds.all(-1))

    def marginals(self, table: Table) -> tuple[Float[Array, "nodes _ _"], ...]:
        before = self.ranks[..., :, None] < self.ranks[..., None, :]
        pairwise = jnp.where(before, self.usage(table)[..., None, None], 0).sum(1)
        return self._histograms(table, self.ranks, self.width), pairwise


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class InterleavingTables(TableLevel):
    """Distributions that give each interleaving of two sides its own probability."""

    def observe(self, tiers: Int[Array, "items rows"], contexts: Contexts) -> Evidence:
        return self._encode(self.windows(contexts))

    def draw(
        self, table: Table, key: Key[Array, ""], limits: SlotLimits
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        allowed = self._allowed(self._encode(self.windows_within(limits)))
        return self._draw_among(table, key, allowed[0])

    def _encode(self, windows: Evidence) -> Evidence:
        """The bits that these windows forbid: `[i, j]` for each j outside the i-th window."""

        def is_outside(j: Int[Array, "1 1 j 1"]) -> Bool[Array, "nodes i j rows"]:
            return (j < fewest) | (j > most)

        fewest, most, _ = unpack_windows(windows[:, :, None])
        j = np.arange(self.b_width + 1, dtype=np.int32)[None, None, :, None]
        return codes.forbidden_bits((self.a_width, self.b_width), windows.shape[-1], is_outside, j)

    @property
    def mask_cells(self) -> int:
        if not (halves := self._halves):
            return super().mask_cells
        return len(self.items) * (halves.firsts[0].size + halves.seconds[0].size)

    @property
    def _halves(self) -> codes.Halves | None:
        """The halves of the level's padded shape, unless that is small or far exceeds its nodes."""
        shape, (_, words, entries) = (self.a_width, self.b_width), self.codes.shape
        is_worthwhile = (
            words > 1 and _LEAST_ENTRIES_TO_HALVE <= count_outcomes(shape) <= 4 * entries
        )
        return codes.halves_of(shape) if is_worthwhile else None

    def _mass(self, probs: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        """For a long batch, the sum over tiles of (allowed seconds)' P (allowed firsts)."""
        if not (evidence.shape[-1] >= LONG_BATCH and self._halves):
            return super()._mass(probs, evidence)
        nodes, (firsts, seconds, places) = len(probs), self._halves
        # A smaller node's outcomes are those in which its padding comes last.
        last = self.sizes[:, 1, None, None] + np.arange(self.a_width)[None, None]
        a = slice(self.a_width)
        a_ranks = jnp.where(self.real_slots[:, None, a], self.ranks[..., a], last)
        size = seconds[0].size * firsts.shape[2]
        in_tiles = size * np.arange(nodes)[:, None] + at(
            places, codes.number_of(a_ranks, self.width)
        )
        tiled = add_at(jnp.zeros(nodes * size, probs.dtype), in_tiles, probs)
        forbidden = evidence.swapaxes(0, 1)[:, :, None, None]
        first_is_allowed = codes.allows(firsts[:, None, ..., None], forbidden[: len(firsts)])
        second_is_allowed = codes.allows(seconds[:, None, ..., None], forbidden[len(firsts) :])
        masses = matmul(
            tiled.reshape(nodes, *seconds.shape[1:], -1), first_is_allowed.astype(probs.dtype)
        )
        kept = jnp.where(second_is_allowed, masses, 0).reshape(nodes, seconds[0].size, -1)
        return matmul(jnp.ones(seconds[0].size, probs.dtype), kept)  # Quicker than a sum.

    def marginals(self, table: Table) -> tuple[Float[Array, "nodes _ _"], ...]:
        a, b = jnp.split(self.ranks, [self.a_width], axis=-1)
        return tuple(
            self._histograms(table, ranks - np.arange(ranks.shape[-1])[None, None], others + 1)
            for ranks, others in ((a, self.b_width), (b, self.a_width))
        )


@lru_cache(maxsize=64)
def _list_outcomes(
    node: Shape, shape: Shape
) -> tuple[UInt32[np.ndarray, "words entries"], Int[np.ndarray, "entries width"]]:
    """The codes and the ranks of one node's outcomes. Padding slots rank after all real ones."""
    (p, q), real = node, slot_ranks(node)
    ranks = np.full((len(real), sum(shape)), sum(shape), np.int16)
    ranks[:, np.r_[:p, shape[0] : shape[0] + q]] = real
    return codes.codes_of(real, node, shape), ranks
