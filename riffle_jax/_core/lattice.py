"""Interleavings as walks on a grid, with p * q parameters for sides of p and q items.

    P(interleaving) = product, over its steps, of P(the step's side | i, j)

At point (i, j), i items of side A and j of side B are placed. `table[node, i, j]` holds the
log-probabilities that the next comes from A and from B. Once a side has run out, the walk is
forced. Every query runs `sweep.py` over the level's padded grid, with all its nodes side by side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from riffle_jax._base.hierarchy import Node
from riffle_jax._core import sweep
from riffle_jax._core.arrays import at, largest
from riffle_jax._core.decisions import decisions_of
from riffle_jax._core.level import (
    Evidence,
    Level,
    Likeliest,
    SlotLimits,
    Table,
    shape_of,
    stack_items,
)
from riffle_jax._core.logspace import log_add, log_normalise
from riffle_jax._core.outcomes import Shape
from riffle_jax._core.padding import bucket, size_class
from riffle_jax._core.sweep import ByOption, Schedule
from riffle_jax._core.transforms import side_by_side, varying
from riffle_jax._core.windows import Contexts, pack_windows


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Lattices(Level):
    """A level of lattices. The table is `[nodes, a_width, b_width, 2]`."""

    @classmethod
    def stack(cls, nodes: Sequence[Node], n_items: int) -> Self:
        a_width, b_width = map(max, zip(*map(shape_of, nodes), strict=True))
        return cls(**stack_items(nodes, n_items, bucket(a_width), bucket(b_width)))

    @staticmethod
    def size_class(shape: Shape) -> tuple[int, ...]:
        return size_class(shape[0]), max(2, size_class(shape[1]))

    @staticmethod
    def entry_shape(shape: Shape) -> tuple[int, ...]:
        return (*shape, 2)

    @classmethod
    def uniform(cls, shape: Shape) -> Float[np.ndarray, "p q 2"]:
        left = np.array(shape) - np.moveaxis(np.indices(shape), 0, -1)  # Of each side, to place.
        return np.log(left / left.sum(-1, keepdims=True))

    @property
    def table_shape(self) -> tuple[int, ...]:
        return len(self.items), self.a_width, self.b_width, 2

    def normalise(self, table: Table) -> Table:
        return jnp.where(self._interior()[..., None], log_normalise(table), 0)

    def observe(self, tiers: Int[Array, "items rows"], contexts: Contexts) -> Evidence:
        return self.windows(contexts)

    def no_evidence(self) -> Evidence:
        return jnp.full((len(self.items), self.a_width, 1), pack_windows(0, self.b_width), np.int32)

    def has_mass(self, table: Table) -> Bool[Array, " nodes"]:
        return (table[:, 0, 0] > -jnp.inf).any(-1)

    def log_mass(self, table: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        return side_by_side(partial(sweep.log_mass, self._schedule), self._masked(table, evidence))

    def condition(self, table: Table, evidence: Evidence) -> Table:
        by_a, by_b = (
            self._on_grid(side)[:, :, :-1] for side in self._posterior(table, evidence)[1]
        )
        total = log_add(by_a, by_b)  # It is 0 but for rounding, or else log 0.
        given = jnp.concatenate([by_a, by_b], -1) - jnp.where(total == -jnp.inf, 0, total)
        return jnp.where(self._interior()[..., None], given, 0)

    def usage(self, table: Table) -> Table:
        flows = jnp.stack(self._flows(table), axis=-1)[:, :, :-1]
        return jnp.where(self._interior()[..., None], flows, 0)

    def marginals(self, table: Table) -> tuple[Float[Array, "nodes _ _"], ...]:
        to_a, to_b = self._flows(table)
        # Once A has run out, by column j or earlier, the walk is forced along row p.
        ran_out = jnp.pad(to_a.cumsum(-1), [(0, 0), (1, 0), (0, 0)])
        on_edge = np.arange(self.a_width + 1)[None, :, None] == self.sizes[:, :1, None]
        to_b = jnp.where(on_edge, ran_out, jnp.pad(to_b, [(0, 0), (0, 1), (0, 0)]))
        return to_a, to_b[..., :-1].mT

    def sample(
        self, table: Table, key: Key[Array, ""], nodes: Int[Array, " draws"]
    ) -> Int[Array, "draws width"]:
        draws = jax.random.uniform(key, (self.width, len(nodes)), table.dtype)
        chances = jnp.exp(self._with_edges(table)[0])
        return self._walk(chances, nodes, draws, self.sizes[nodes, :1])

    def draw(
        self, table: Table, key: Key[Array, ""], limits: SlotLimits
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        log_mass, (by_a, by_b) = self._posterior(table, self.windows_within(limits))
        chances = self._on_grid(jnp.where(by_a == -jnp.inf, 0, jax.nn.sigmoid(by_a - by_b)))[0]
        rows = jnp.arange(chances.shape[-1])
        draws = jax.random.uniform(key, (self.width, len(rows)), table.dtype)
        return log_mass[0, 0], self._walk(
            chances.transpose(2, 0, 1), rows, draws, self.sizes[:, :1]
        )

    def likeliest(self, table: Table, k: int) -> Likeliest:
        # The backward pass keeps the k best walks from each point. A choice below k steps to A, and
        # a choice modulo k says which of the next point's k best walks follows.
        def keep_best(by_a: Array, by_b: Array) -> tuple[Array, Array]:
            return largest(jnp.concatenate([by_a, by_b], axis=-1), k)

        one_way = np.where(np.arange(k) == 0, 0, -np.inf)
        k_best = partial(sweep.backward, self._schedule, combine=keep_best, at_end=one_way)
        values, choices = side_by_side(k_best, self._options(table))
        log_probs, choices = values[:, self._schedule.roots[0]], self._on_grid(choices)
        nodes = np.arange(len(table))[:, None]

        def step(walks: tuple[Array, Array], rank: Array) -> tuple[tuple[Array, Array], Array]:
            i, which = walks  # Each walk goes on as the `which`-th best from its point.
            j = jnp.minimum(rank - i, self.b_width)
            taken = choices[nodes, jnp.minimum(i, self.a_width - 1), j, which]
            i = i + ((taken < k) & (i < self.a_width))
            return (i, taken % k), i

        start = jnp.zeros_like(log_probs, np.int32)
        walks = start, start + np.arange(k, dtype=np.int32)[None]
        _, placed = jax.lax.scan(step, walks, jnp.arange(self.width, dtype=np.int32))
        ranks = self._ranks(placed.reshape(self.width, -1), jnp.repeat(self.sizes[:, :1], k, 0))
        return Likeliest(log_probs, ranks.reshape(len(table), k, self.width))

    def _interior(self) -> Bool[Array, "nodes a_width b_width"]:
        """The points at which both sides have items left, so that there is a decision."""
        real = self.real_slots
        return real[:, : self.a_width, None] & real[:, None, self.a_width :]

    @property
    def _schedule(self) -> Schedule:
        return _grid(self.a_width, self.b_width + 1)[0]

    def _with_edges(self, table: Table) -> list[Float[Array, "nodes a_width b_width+1"]]:
        """The log-probabilities of a step to A and to B, with a column where B has run out.

        Outside the interior a walk steps to A, through any padding, until it leaves the grid.
        """
        return [
            jnp.pad(
                jnp.where(self._interior(), table[..., side], forced),
                [(0, 0), (0, 0), (0, 1)],
                constant_values=forced,
            )
            for side, forced in enumerate((0.0, -jnp.inf))
        ]

    def _options(self, table: Table) -> ByOption:
        """`_with_edges`, in the order in which the sweep visits the cells."""
        flat = (side.reshape(len(table), -1) for side in self._with_edges(table))
        return tuple(at(side, (slice(None), self._schedule.decision))[..., None] for side in flat)

    def _on_grid(self, values: Array) -> Array:
        """From the order of the sweep back to `[nodes, a_width, b_width + 1, columns]`."""
        places = _grid(self.a_width, self.b_width + 1)[1]
        return at(values.reshape(len(values), -1, values.shape[-1]), (slice(None), places))

    def _masked(self, table: Table, evidence: Evidence) -> ByOption:
        return jax.vmap(partial(sweep.masked, self._schedule))(self._options(table), evidence)

    def _posterior(self, table: Table, evidence: Evidence) -> tuple[Array, ByOption]:
        return side_by_side(partial(sweep.posterior, self._schedule), self._masked(table, evidence))

    def _flows(self, table: Table) -> list[Float[Array, "nodes a_width b_width+1"]]:
        """The probability of stepping from each point to A and to B."""
        chances = tuple(map(jnp.exp, self._options(table)))
        flows = side_by_side(partial(sweep.flows, self._schedule), chances)
        return [self._on_grid(side)[..., 0] for side in flows]

    def _walk(
        self,
        chances: Float[Array, "grids a_width b_width+1"],
        grids: Int[Array, " draws"],
        draws: Float[Array, "width draws"],
        a_sizes: Int[Array, "#draws 1"],
    ) -> Int[Array, "draws width"]:
        """Step to A whenever the draw is below that step's chance, on each draw's own grid."""

        def step(i: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
            rank, draw = turn
            i += draw < chances.at[grids, i, rank - i].get(mode="fill", fill_value=0)
            return i, i

        start, ranks = varying(jnp.zeros_like(grids), chances, draws), jnp.arange(self.width)
        return self._ranks(
            jax.lax.scan(step, start, (ranks.astype(start.dtype), draws))[1], a_sizes
        )

    def _ranks(
        self, placed: Int[Array, "width walks"], a_sizes: Int[Array, "#walks 1"]
    ) -> Int[Array, "walks width"]:
        """The rank of each slot, from how many items of A are placed after each step."""
        # An item's rank is its place in its side, plus the items of the other side before it.
        i, j = np.arange(self.a_width)[None], np.arange(self.b_width)[None]
        a_ranks = (placed[..., None] <= i[None]).sum(0)
        b_before = jnp.where(i < a_sizes, a_ranks - i, self.b_width)
        b_ranks = j + (b_before[..., None] <= j[None]).sum(1)
        return jnp.concatenate([a_ranks, b_ranks], axis=1).astype(jnp.int32)


def skew(grid: Float[Array, "*lead rows columns"]) -> Float[Array, "*lead rows rows+columns-1"]:
    """Shift row i right by i places, filling with zeros."""
    *lead, rows, columns = grid.shape
    flat = jnp.pad(grid, [(0, 0)] * (grid.ndim - 1) + [(0, rows)]).reshape(*lead, -1)
    return flat[..., :-rows].reshape(*lead, rows, rows + columns - 1)


@lru_cache(maxsize=64)
def _grid(p: int, q: int) -> tuple[Schedule, Int[np.ndarray, "p q"]]:
    """The sweep of one lattice, a diagonal at a time, and where it holds each cell."""
    cells = decisions_of("lattice", (p, q))
    schedule = Schedule.of(cells.stage, cells.child, p, np.arange(p * q), *cells.rank.T)
    return schedule, (sweep.places_of(cells.stage, p) - p).reshape(p, q)
