"""Factors that list the probability of every outcome, conditioned with the masks of `codes`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key, UInt32

from riffle_jax._base.hierarchy import Node
from riffle_jax._core import codes, prefixes, tiles
from riffle_jax._core.backend import (
    AnyArray,
    added,
    fori_loop,
    if_any,
    is_long,
    is_on_host,
    largest,
    map_chunks,
    matmul,
    unfused,
    xp,
)
from riffle_jax._core.indexing import add_at, at
from riffle_jax._core.level import (
    Evidence,
    Level,
    Likeliest,
    Scorer,
    Shape,
    SlotLimits,
    Table,
    limit_windows,
    merge_windows,
    shape_of,
    stack_items,
)
from riffle_jax._core.logspace import log_normalise, log_sum, safe_log
from riffle_jax._core.outcomes import count_outcomes, slot_ranks
from riffle_jax._core.padding import bucket, padded, size_class, stacked

# Down to here, float32 holds a probability, its reciprocal and a large weight times that.
_LEAST_PLAIN_LOG = -60.0
_FEW_ENTRIES = 64
_LEAST_HALVED = 400  # Entries.
_LONGEST_PREFIX_CODE = 18  # In bits.


@dataclass(frozen=True, eq=False)
class TableLevel(Level):
    """What leaves and tabulated interleavings share. The table is `[nodes, entries]`."""

    codes: UInt32[AnyArray, "nodes words entries"]
    ranks: Int[AnyArray, "nodes entries width"]
    real_entries: Bool[AnyArray, "nodes entries"]

    @classmethod
    def stack(cls, nodes: Sequence[Node], room: Shape = (1, 0)) -> Self:
        shapes = [shape_of(node) for node in nodes]
        a_width, b_width = map(max, zip(room, *shapes, strict=True))
        common = stack_items(nodes, a_width, b_width)
        count = len(common["items"])
        entries = bucket(max(map(count_outcomes, [room, *shapes])), per_doubling=8)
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

    def normalise(self, table: Table) -> Table:
        return xp.where(self.real_entries, log_normalise(self._real(table)), 0)

    def log_mass(self, table: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        def in_log_space() -> Float[Array, "nodes rows"]:
            @jax.checkpoint  # Or a gradient would set aside whole masks, even where none is made.
            def of_rows(rows: Evidence) -> Float[Array, "rows nodes"]:
                allowed = self._allowed(xp.moveaxis(rows, 0, -1))
                return log_sum(xp.where(allowed, table[:, None], -xp.inf)).T

            chunk = tiles.rows_per_chunk(table.size)
            found = map_chunks(of_rows, xp.moveaxis(evidence, -1, 0), chunk).T
            return xp.where(is_lost, found, safe_log(xp.where(is_lost, 1, mass)))

        table = self._real(table)
        if is_on_host():
            return log_sum(xp.where(self._allowed(evidence), table[:, None], -xp.inf))
        evidence = unfused(evidence)
        mass = self._mass(xp.exp(table), evidence)
        has_tiny_entries = ((table < _LEAST_PLAIN_LOG) & (table > -xp.inf)).any(1, keepdims=True)
        is_lost = has_tiny_entries & (mass < math.exp(_LEAST_PLAIN_LOG))
        return if_any(is_lost, in_log_space, lambda: safe_log(mass))

    def top_k_scorer(self, table: Table, n_items: int) -> Scorer:
        labels = [1] * self.a_width + [0] * self.b_width if self.b_width else [*range(self.width)]
        bits = max(labels).bit_length()
        if n_items > prefixes.MOST_ITEMS or bits * self.width > _LONGEST_PREFIX_CODE:
            return super().top_k_scorer(table, n_items)
        digits = np.array([[labels]], np.int32) << bits * self.ranks.astype(np.int32)
        digits = xp.where(self.real_slots[:, None], digits, 0)
        masses = prefixes.prefix_masses(self._real(table), digits, bits)
        first_codes = masses.shape[1] * np.arange(len(masses), dtype=np.int32)[:, None]

        def score(rows: prefixes.TopK) -> Float[Array, "nodes rows"]:
            own = rows.codes(self.items, self.real_slots, labels)
            return at(masses.ravel(), unfused(first_codes + own))

        return score

    def condition(self, table: Table, evidence: Evidence) -> Table:
        log_mass = self.log_mass(table, evidence)
        normalised = table - xp.where(log_mass == -xp.inf, 0, log_mass)
        posterior = xp.where(self._allowed(evidence)[:, 0], normalised, -xp.inf)
        return xp.where(self.real_entries, posterior, 0)

    def usage(self, table: Table) -> Table:
        return xp.exp(self._real(table))

    def sample(
        self, table: Table, key: Key[Array, ""], nodes: Int[Array, " draws"]
    ) -> Int[Array, "draws width"]:
        probs = self.usage(table)
        # A parallel cumsum rounds unevenly, which could give an impossible entry some width.
        cdf = jax.lax.cummax(xp.where(probs > 0, probs.cumsum(-1), 0), axis=1)
        target = (1 - jax.random.uniform(key, nodes.shape, table.dtype)) * cdf[nodes, -1]

        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high) // 2
            beyond = cdf[nodes, middle] < target
            return xp.where(beyond, middle + 1, low), xp.where(beyond, high, middle)

        entries = table.shape[1]
        bounds = xp.zeros_like(nodes), xp.full_like(nodes, entries - 1)
        _, entry = fori_loop(0, entries.bit_length(), halve, bounds)
        return self.ranks[nodes, entry].astype(xp.int32)

    def _draw_among(
        self, table: Table, key: Key[Array, ""], allowed: Bool[Array, "rows entries"]
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        kept = xp.where(allowed, self._real(table), -xp.inf)
        log_mass = log_sum(kept)
        probs = xp.exp(kept - xp.where(log_mass == -xp.inf, 0, log_mass)[:, None])
        cdf = xp.where(probs > 0, probs.cumsum(1), 0)
        target = (1 - jax.random.uniform(key, log_mass.shape, table.dtype)) * cdf.max(1)
        return log_mass, self.ranks[0, (cdf >= target[:, None]).argmax(1)].astype(xp.int32)

    def likeliest(self, table: Table, k: int) -> Likeliest:
        entries = table.shape[1]
        padding = [(0, 0), (0, max(0, k - entries))]
        log_probs, best = largest(xp.pad(self._real(table), padding, constant_values=-xp.inf), k)
        ranks = self.ranks[np.arange(len(table))[:, None], xp.minimum(best, entries - 1)]
        return Likeliest(log_probs, ranks.astype(xp.int32))

    def _real(self, table: Table) -> Table:
        return xp.where(self.real_entries, table, -xp.inf)

    def _allowed(self, evidence: Evidence, rows_last: bool = False) -> Bool[Array, "nodes _ _"]:
        """The mask, as `[nodes, rows, entries]` or with its last two axes exchanged."""
        own = xp.expand_dims(self.codes, -1 if rows_last else -2)
        forbidden = xp.expand_dims(evidence, -2 if rows_last else -1)
        return codes.allows(own.swapaxes(0, 1), forbidden.swapaxes(0, 1))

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
        probs = xp.where(within == values, self.usage(table)[..., None], 0)
        return added(xp.zeros((nodes, columns, bins), table.dtype), places, probs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Leaves(TableLevel):
    """Distributions over the orders of a few items: the paper's relative rankings."""

    def observe(self, tiers: Int[Array, "items rows"]) -> Evidence:
        slots = at(tiers, self.items)
        is_worse = partial(xp.greater, slots[:, :, None])
        return codes.pack((self.width, 0), tiers.shape[1], is_worse, slots[:, None])

    def draw(
        self, table: Table, key: Key[Array, ""], limits: SlotLimits
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        forbidden = (limits.order < 0) | (limits.order > 0).swapaxes(0, 1)
        allowed = self._allowed(codes.pack((self.width, 0), 1, xp.asarray, forbidden[None]))[0]
        lowest, highest = limits.lowest.T[:, None], limits.highest.T[:, None]
        in_bounds = (lowest <= self.ranks) & (self.ranks <= highest) | ~self.real_slots[None]
        return self._draw_among(table, key, allowed & in_bounds.all(-1))

    def marginals(self, table: Table) -> tuple[Float[Array, "nodes _ _"], ...]:
        before = self.ranks[..., :, None] < self.ranks[..., None, :]
        pairwise = xp.where(before, self.usage(table)[..., None, None], 0).sum(1)
        return self._histograms(table, self.ranks, self.width), pairwise


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class InterleavingTables(TableLevel):
    """Distributions that give each interleaving of two sides its own probability."""

    def observe(self, tiers: Int[Array, "items rows"]) -> Evidence:
        return self._encode(merge_windows(self, tiers))

    def draw(
        self, table: Table, key: Key[Array, ""], limits: SlotLimits
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        allowed = self._allowed(self._encode(limit_windows(self, limits)))
        return self._draw_among(table, key, allowed[0])

    def _encode(self, windows: Evidence) -> Evidence:
        def is_outside(j: Int[Array, "1 1 j 1"]) -> Bool[Array, "nodes i j rows"]:
            return (j < windows[:, 0, :, None]) | (j > windows[:, 1, :, None])

        j = np.arange(self.b_width + 1, dtype=np.int32)[None, None, :, None]
        return codes.pack((self.a_width, self.b_width), windows.shape[-1], is_outside, j)

    @property
    def mask_cells(self) -> int:
        if not (halves := self._halves):
            return super().mask_cells
        return len(self.items) * (halves.heads[0].size + halves.tails[0].size)

    @property
    def _halves(self) -> codes.Halves | None:
        """Those of the level's own shape, unless that is far larger than any of its nodes."""
        shape, (_, words, entries) = (self.a_width, self.b_width), self.codes.shape
        is_worthwhile = words > 1 and _LEAST_HALVED <= count_outcomes(shape) <= 4 * entries
        return codes.halves_of(shape) if is_worthwhile else None

    def _mass(self, probs: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        if not (is_long(evidence.shape[-1]) and self._halves):
            return super()._mass(probs, evidence)
        nodes, (heads, tails, places) = len(probs), self._halves
        # A smaller node's outcomes are those in which its padding comes last.
        last = self.sizes[:, 1, None, None] + np.arange(self.a_width)[None, None]
        a = slice(self.a_width)
        a_ranks = xp.where(self.real_slots[:, None, a], self.ranks[..., a], last)
        size = tails[0].size * heads.shape[2]
        own = size * np.arange(nodes)[:, None] + at(places, codes.number_of(a_ranks, self.width))
        tiled = add_at(xp.zeros(nodes * size, probs.dtype), own, probs)
        forbidden = evidence.swapaxes(0, 1)[:, :, None, None]
        by_head = codes.allows(heads[:, None, ..., None], forbidden[: len(heads)])
        by_tail = codes.allows(tails[:, None, ..., None], forbidden[len(heads) :])
        masses = matmul(tiled.reshape(nodes, *tails.shape[1:], -1), by_head.astype(probs.dtype))
        kept = xp.where(by_tail, masses, 0).reshape(nodes, tails[0].size, -1)
        return matmul(xp.ones(tails[0].size, probs.dtype), kept)  # Quicker than a sum.

    def marginals(self, table: Table) -> tuple[Float[Array, "nodes _ _"], ...]:
        a, b = xp.split(self.ranks, [self.a_width], axis=-1)
        return tuple(
            self._histograms(table, ranks - np.arange(ranks.shape[-1])[None, None], others + 1)
            for ranks, others in ((a, self.b_width), (b, self.a_width))
        )


@lru_cache(maxsize=64)
def _list_outcomes(
    own: Shape, shape: Shape
) -> tuple[UInt32[np.ndarray, "words entries"], Int[np.ndarray, "entries width"]]:
    """The codes and the ranks of one node's outcomes. Padding slots rank after all real ones."""
    (p, q), real = own, slot_ranks(own)
    ranks = np.full((len(real), sum(shape)), sum(shape), np.int16)
    ranks[:, np.r_[:p, shape[0] : shape[0] + q]] = real
    return codes.codes_of(real, own, shape), ranks
