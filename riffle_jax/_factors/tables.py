"""Factors that list the probability of every outcome, conditioned with bit masks.

An outcome's *code* has a bit for each pair of slots, set when the pair is in reverse order. An
observation fixes some of those bits, so it allows the outcomes with `code & care == want`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key, UInt32

from riffle_jax._base.hierarchy import Node
from riffle_jax._factors import prefixes
from riffle_jax._factors.level import (
    AnyArray,
    Evidence,
    Level,
    Scorer,
    Shape,
    SlotLimits,
    Table,
    limit_windows,
    merge_windows,
    shape_of,
    stack_items,
)
from riffle_jax._factors.logspace import log_normalise, log_sum, safe_log
from riffle_jax._factors.outcomes import count_outcomes, slot_ranks
from riffle_jax._factors.padding import bucket, padded, size_class, stacked

# Down to here, float32 holds a probability, its reciprocal and a large weight times that.
_LEAST_PLAIN_LOG = -60.0
_FEW_ENTRIES = 64
_LONGEST_PREFIX_CODE = 18  # In bits.


@dataclass(frozen=True, eq=False)
class TableLevel(Level):
    """What leaves and tabulated interleavings share. The table is `[nodes, entries]`."""

    codes: UInt32[AnyArray, "nodes words entries"]
    ranks: Int[AnyArray, "nodes entries width"]
    real_entries: Bool[AnyArray, "nodes entries"]

    @staticmethod
    @abstractmethod
    def pairs(a_width: int, b_width: int) -> tuple[Int[np.ndarray, " bits"], ...]:
        """The two slots that each bit of a code compares."""

    @classmethod
    def stack(cls, nodes: Sequence[Node], room: Shape = (1, 0)) -> Self:
        shapes = [shape_of(node) for node in nodes]
        a_width, b_width = map(max, zip(room, *shapes, strict=True))
        common = stack_items(nodes, a_width, b_width)
        count = len(common["items"])
        entries = bucket(max(map(count_outcomes, [room, *shapes])), per_doubling=8)
        listed = [_list_outcomes(cls, shape, a_width, b_width) for shape in shapes]
        codes, ranks = zip(*listed, strict=True)
        n_real = padded(np.array([len(table) for table in ranks]), [count], fill=1)
        return cls(
            **common,
            codes=stacked(codes, (count, len(codes[0]), entries)),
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
        return jnp.where(self.real_entries, log_normalise(self._real(table)), 0)

    def log_mass(self, table: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        def plain_sum(table: Table) -> Float[Array, "nodes rows"]:
            if table.shape[1] <= _FEW_ENTRIES:  # Then the rows make the better inner loop.
                allowed = self._allowed(evidence, rows_last=True)
                return safe_log(jnp.where(allowed, jnp.exp(table)[..., None], 0).sum(1))
            mask = self._allowed(evidence).astype(table.dtype)
            return safe_log(jnp.einsum("nre,ne->nr", mask, jnp.exp(table), precision="highest"))

        def log_space_sum(table: Table) -> Float[Array, "nodes rows"]:
            return log_sum(jnp.where(self._allowed(evidence), table[:, None], -jnp.inf))

        # The test looks at the table alone, so it stays a real branch under a vmap over rows.
        table = self._real(table)
        would_underflow = ((table < _LEAST_PLAIN_LOG) & (table > -jnp.inf)).any()
        return jax.lax.cond(would_underflow, log_space_sum, plain_sum, table)

    def top_k_scorer(self, table: Table, n_items: int) -> Scorer:
        slots = np.arange(self.width, dtype=np.int32)[None]
        labels = (slots >= self.a_width).astype(np.int32) if self.b_width else slots
        bits = int(labels.max()).bit_length()
        if n_items > prefixes.MOST_ITEMS or bits * self.width > _LONGEST_PREFIX_CODE:
            return super().top_k_scorer(table, n_items)
        places = bits * (self.width - 1 - self.ranks.astype(np.int32))
        digits = jnp.where(self.real_slots[:, None], labels[None] << places, 0)
        masses = prefixes.prefix_masses(self._real(table), digits, bits)
        holds = self.real_slots[..., None] & (
            self.items[..., None] == np.arange(n_items)[None, None]
        )
        by_item = jnp.where(holds, labels[..., None], -1).max(1)

        def score(rows: prefixes.TopK) -> Float[Array, "nodes rows"]:
            return jnp.take_along_axis(masses, rows.codes(by_item, bits), axis=1, mode="clip")

        return score

    def condition(self, table: Table, evidence: Evidence) -> Table:
        log_mass = self.log_mass(table, evidence)
        normalised = table - jnp.where(log_mass == -jnp.inf, 0, log_mass)
        posterior = jnp.where(self._allowed(evidence)[:, 0], normalised, -jnp.inf)
        return jnp.where(self.real_entries, posterior, 0)

    def usage(self, table: Table) -> Table:
        return jnp.exp(self._real(table))

    def sample(
        self, table: Table, key: Key[Array, ""], nodes: Int[Array, " draws"]
    ) -> Int[Array, "draws width"]:
        probs = self.usage(table)
        # A parallel cumsum rounds unevenly, which could give an impossible entry some width.
        cdf = jax.lax.cummax(jnp.where(probs > 0, probs.cumsum(-1), 0), axis=1)
        target = (1 - jax.random.uniform(key, nodes.shape, table.dtype)) * cdf[nodes, -1]

        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high) // 2
            beyond = cdf[nodes, middle] < target
            return jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)

        entries = table.shape[1]
        bounds = jnp.zeros_like(nodes), jnp.full_like(nodes, entries - 1)
        _, entry = jax.lax.fori_loop(0, entries.bit_length(), halve, bounds)
        return self.ranks[nodes, entry].astype(jnp.int32)

    def _draw_among(
        self, table: Table, key: Key[Array, ""], allowed: Bool[Array, "rows entries"]
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        kept = jnp.where(allowed, self._real(table), -jnp.inf)
        log_mass = log_sum(kept)
        probs = jnp.exp(kept - jnp.where(log_mass == -jnp.inf, 0, log_mass)[:, None])
        cdf = jnp.where(probs > 0, probs.cumsum(1), 0)
        target = (1 - jax.random.uniform(key, log_mass.shape, table.dtype)) * cdf.max(1)
        return log_mass, self.ranks[0, (cdf >= target[:, None]).argmax(1)].astype(jnp.int32)

    def mode(self, table: Table) -> Int[Array, "nodes width"]:
        best = self._real(table).argmax(-1)
        return self.ranks[np.arange(len(table)), best].astype(jnp.int32)

    def _real(self, table: Table) -> Table:
        return jnp.where(self.real_entries, table, -jnp.inf)

    def _allowed(self, evidence: Evidence, rows_last: bool = False) -> Bool[Array, "nodes _ _"]:
        """The mask, as `[nodes, rows, entries]` or with its last two axes exchanged."""
        codes = jnp.expand_dims(self.codes, -1 if rows_last else -2)
        care, want = jnp.unstack(jnp.expand_dims(evidence, -2 if rows_last else -1), axis=1)
        clashes = [
            (codes[:, word] & care[:, word]) ^ want[:, word] for word in range(codes.shape[1])
        ]
        return reduce(jnp.bitwise_or, clashes) == 0

    def _histograms(
        self, table: Table, values: Int[Array, "nodes entries columns"], bins: int
    ) -> Float[Array, "nodes columns bins"]:
        """The distribution of each column of a quantity that is listed for every outcome."""

        def histogram(column: Array, probs: Array) -> Array:
            return jax.ops.segment_sum(probs, column, bins)

        return jax.vmap(jax.vmap(histogram, (1, None)))(values, self.usage(table))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Leaves(TableLevel):
    """Distributions over the orders of a few items: the paper's relative rankings."""

    @staticmethod
    def pairs(a_width: int, b_width: int) -> tuple[Int[np.ndarray, " bits"], ...]:
        return np.triu_indices(a_width, 1)

    def observe(self, tiers: Int[Array, "items rows"]) -> Evidence:
        # Comparing all slots with all is much faster than gathering just the pairs that count.
        first, second = self.pairs(self.a_width, 0)
        bit = np.arange(len(first), dtype=np.uint32)
        values = np.zeros((1, 1, self.codes.shape[1], self.width, self.width, 1), np.uint32)
        values[0, 0, bit // 32, first, second, 0] = 1 << bit % 32
        real = jnp.where(self.real_slots[:, None, None, None, :, None], values, 0)
        one, other = (
            tiers[self.items][:, None, None, :, None],
            tiers[self.items][:, None, None, None],
        )
        words = [
            jnp.where(holds, real, 0).sum((3, 4), np.uint32)
            for holds in (one != other, one > other)
        ]
        return jnp.concatenate(words, axis=1)

    def draw(
        self, table: Table, key: Key[Array, ""], limits: SlotLimits
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        order = limits.order[self.pairs(self.a_width, 0)]
        allowed = self._allowed(_pack(jnp.stack([order != 0, order < 0]))[None])[0]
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

    @staticmethod
    def pairs(a_width: int, b_width: int) -> tuple[Int[np.ndarray, " bits"], ...]:
        i, j = np.divmod(np.arange(a_width * b_width), b_width)
        return i, a_width + j

    def observe(self, tiers: Int[Array, "items rows"]) -> Evidence:
        return self._encode(merge_windows(self, tiers))

    def draw(
        self, table: Table, key: Key[Array, ""], limits: SlotLimits
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        windows = limit_windows(self, limits)
        are_open = (windows[0, 0] <= windows[0, 1]).all(0)
        return self._draw_among(
            table, key, self._allowed(self._encode(windows))[0] & are_open[:, None]
        )

    def _encode(self, windows: Evidence) -> Evidence:
        j = np.arange(self.b_width, dtype=np.int32)[None, None, :, None]
        want = j < windows[:, 0, :, None]
        care = want | (j >= windows[:, 1, :, None])
        bits = jnp.stack([care, want], axis=1)
        return _pack(bits.reshape(len(bits), 2, self.a_width * self.b_width, windows.shape[-1]))

    def marginals(self, table: Table) -> tuple[Float[Array, "nodes _ _"], ...]:
        a, b = jnp.split(self.ranks, [self.a_width], axis=-1)
        return tuple(
            self._histograms(table, ranks - np.arange(ranks.shape[-1])[None, None], others + 1)
            for ranks, others in ((a, self.b_width), (b, self.a_width))
        )


def _pack(bits: Bool[Array, "*lead bits rows"]) -> UInt32[Array, "*lead words rows"]:
    xp = bits.__array_namespace__()
    words = []
    for start in range(0, bits.shape[-2], 32):
        word = bits[..., start : start + 32, :].astype(np.uint32)
        shifts = np.arange(word.shape[-2], dtype=np.uint32).reshape(*[1] * (word.ndim - 2), -1, 1)
        words.append((word << shifts).sum(-2, dtype=np.uint32))
    return xp.stack(words, axis=-2)


@lru_cache(maxsize=64)
def _list_outcomes(
    kind: type[TableLevel], shape: Shape, a_width: int, b_width: int
) -> tuple[UInt32[np.ndarray, "words entries"], Int[np.ndarray, "entries width"]]:
    """The codes and the ranks of one node's outcomes. Padding slots rank after all real ones."""
    p, q = shape
    width = a_width + b_width
    ranks = np.full((width, count_outcomes(shape)), width, np.int16)
    ranks[np.r_[:p, a_width : a_width + q]] = slot_ranks(shape).T
    first, second = kind.pairs(a_width, b_width)
    words = [
        _pack(ranks[first[start : start + 32]] > ranks[second[start : start + 32]])
        for start in range(0, len(first), 32)
    ]
    return np.concatenate(words), ranks.T
