"""Interleavings as walks on a grid, with p * q parameters for sides of p and q items.

At point (i, j), i items of side A and j of side B are placed. `table[node, i, j]` holds the
log-probabilities that the next comes from A and from B. On the grid's edges the walk is forced.
Recursions run along anti-diagonals, whose points do not depend on each other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from riffle_jax._base.hierarchy import Node
from riffle_jax._core.backend import largest, scan, xp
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
from riffle_jax._core.logspace import log_add, log_normalise
from riffle_jax._core.padding import bucket, size_class
from riffle_jax._core.prefixes import TopK

_CERTAIN = np.zeros(1)


def _add_steps(by_a: Array, by_b: Array) -> tuple[Array, tuple[Array, Array]]:
    return log_add(by_a, by_b), (by_a, by_b)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Lattices(Level):
    """A level of lattices. The table is `[nodes, a_width, b_width, 2]`."""

    @classmethod
    def stack(cls, nodes: Sequence[Node], room: Shape = (1, 0)) -> Self:
        a_width, b_width = map(max, zip(room, *map(shape_of, nodes), strict=True))
        return cls(**stack_items(nodes, bucket(a_width), bucket(b_width)))

    @staticmethod
    def size_class(shape: Shape) -> tuple[int, ...]:
        return size_class(shape[0]), max(2, size_class(shape[1]))

    @staticmethod
    def entry_shape(shape: Shape) -> tuple[int, ...]:
        return (*shape, 2)

    @classmethod
    def uniform(cls, shape: Shape) -> Float[np.ndarray, "p q 2"]:
        left = items_left(shape)
        return np.log(left / left.sum(-1, keepdims=True))

    @property
    def table_shape(self) -> tuple[int, ...]:
        return len(self.items), self.a_width, self.b_width, 2

    def normalise(self, table: Table) -> Table:
        return xp.where(self._interior()[..., None], log_normalise(table), 0)

    def observe(self, tiers: Int[Array, "items rows"]) -> Evidence:
        return merge_windows(self, tiers)

    def log_mass(self, table: Table, evidence: Evidence) -> Float[Array, "nodes rows"]:
        return self._sweep_back(table, evidence)[0]

    def top_k_scorer(self, table: Table, n_items: int) -> Scorer:
        # A top-k observation fixes the walk until it stops, and what may follow has a mass of 1.
        table = xp.where(self._interior()[..., None], table, 0)[:, :, :, None]
        no_mass = xp.where((table[:, 0, 0] == -xp.inf).all(-1), -xp.inf, 0)
        j = np.arange(self.b_width, dtype=np.int32)[None, None, :, None]

        def score(rows: TopK) -> Float[Array, "nodes rows"]:
            fewest, most = xp.unstack(merge_windows(self, rows.tiers)[:, :, :, None], axis=1)
            entered = xp.pad(fewest[:, :-1], [(0, 0), (1, 0), (0, 0), (0, 0)])
            to_a = xp.where((j == fewest) & (j == most), table[..., 0], 0)
            steps = xp.where((entered <= j) & (j < fewest), table[..., 1], to_a)
            return steps.sum((1, 2)) + no_mass

        return score

    def condition(self, table: Table, evidence: Evidence) -> Table:
        _, by_step = self._sweep_back(table, evidence)
        grids = [_unskew(xp.moveaxis(side[..., 0], 0, -1)) for side in by_step]
        return self.normalise(xp.stack(grids, axis=-1)[:, :, :-1])

    def usage(self, table: Table) -> Table:
        flows = xp.stack(self._flows(table), axis=-1)[:, :, :-1]
        return xp.where(self._interior()[..., None], flows, 0)

    def marginals(self, table: Table) -> tuple[Float[Array, "nodes _ _"], ...]:
        to_a, to_b = self._flows(table)
        # Once A has run out, by column j or earlier, the walk is forced along row p.
        ran_out = xp.pad(to_a.cumsum(-1), [(0, 0), (1, 0), (0, 0)])
        on_edge = np.arange(self.a_width + 1)[None, :, None] == self.sizes[:, :1, None]
        to_b = xp.where(on_edge, ran_out, xp.pad(to_b, [(0, 0), (0, 1), (0, 0)]))
        return to_a, to_b[..., :-1].mT

    def sample(
        self, table: Table, key: Key[Array, ""], nodes: Int[Array, " draws"]
    ) -> Int[Array, "draws width"]:
        draws = jax.random.uniform(key, (self.width, len(nodes)), table.dtype)
        return self._walk(xp.exp(self._diagonals(table)[0]), nodes, draws, self.sizes[nodes, :1])

    def draw(
        self, table: Table, key: Key[Array, ""], limits: SlotLimits
    ) -> tuple[Float[Array, " rows"], Int[Array, "rows width"]]:
        log_mass, (by_a, by_b) = self._sweep_back(table, limit_windows(self, limits))
        chances = xp.where(by_a == -xp.inf, 0, jax.nn.sigmoid(by_a - by_b))[:, 0].mT
        draws = jax.random.uniform(key, chances.shape[:2], table.dtype)
        return log_mass[0], self._walk(
            chances, xp.arange(chances.shape[1]), draws, self.sizes[:, :1]
        )

    def likeliest(self, table: Table, k: int) -> Likeliest:
        def keep_best(by_a: Array, by_b: Array) -> tuple[Array, Array]:
            return largest(xp.concatenate([by_a, by_b], axis=-1), k)

        one_way = np.where(np.arange(k) == 0, 0, -np.inf)
        log_probs, choices = self._sweep_back(table, self.no_evidence(), keep_best, one_way)
        nodes = np.arange(len(table))[:, None]

        def step(walks: tuple[Array, Array], choice: Array) -> tuple[tuple[Array, Array], Array]:
            i, which = walks  # Each walk goes on as the `which`-th best from its point.
            taken = choice[nodes, xp.minimum(i, self.a_width - 1), which]
            i = i + ((taken < k) & (i < self.a_width))
            return (i, taken % k), i

        start = xp.zeros(log_probs.shape, xp.int32)
        _, placed = scan(step, (start, start + np.arange(k, dtype=np.int32)[None]), choices)
        ranks = self._ranks(placed.reshape(self.width, -1), xp.repeat(self.sizes[:, :1], k, 0))
        return Likeliest(log_probs, ranks.reshape(len(table), k, self.width))

    def _interior(self) -> Bool[Array, "nodes a_width b_width"]:
        real = self.real_slots
        return real[:, : self.a_width, None] & real[:, None, self.a_width :]

    def _diagonals(self, table: Table) -> list[Float[Array, "width nodes a_width"]]:
        """The log-probabilities of a step to A and to B, at `[i + j, node, i]`.

        Outside the interior a walk steps to A, through any padding, until it leaves the grid.
        """
        diagonals = []
        for side, forced in enumerate((0.0, -xp.inf)):
            grid = xp.where(self._interior(), table[..., side], forced)
            grid = xp.pad(grid, [(0, 0), (0, 0), (0, 1)], constant_values=forced)
            diagonals.append(xp.moveaxis(skew(grid), -1, 0))
        return diagonals

    def _sweep_back(
        self,
        table: Table,
        evidence: Evidence,
        combine: Callable[[Array, Array], tuple[Array, Any]] = _add_steps,
        at_finish: Float[np.ndarray, " #columns"] = _CERTAIN,
    ) -> tuple[Float[Array, "nodes columns"], Any]:
        """The value of all allowed walks, and what `combine` noted at `[i + j, node, i, column]`.

        A column is a row of evidence; or for one row, a place among the k best walks.
        """
        i = np.arange(self.a_width, dtype=np.int32)[None, :, None]
        first, last = evidence[:, 0] + i, evidence[:, 1] + i
        at_finish = at_finish.astype(table.dtype)[None, None]
        finish = xp.zeros_like(first, table.dtype) + at_finish
        off_the_grid = np.where(i == self.a_width - 1, at_finish, 0)

        def step(ahead: Array, diagonal: tuple[Array, ...]) -> tuple[Array, Any]:
            rank, to_a, to_b = diagonal
            next_row = xp.pad(ahead[:, 1:], [(0, 0), (0, 1), (0, 0)]) + off_the_grid
            by_a = xp.where((first <= rank) & (rank <= last), to_a[..., None] + next_row, -xp.inf)
            by_b = to_b[..., None] + ahead
            return combine(by_a, by_b)

        diagonals = xp.arange(self.width, dtype=xp.int32), *self._diagonals(table)
        start, noted = scan(step, finish, diagonals, reverse=True)
        return start[:, 0], noted

    def _flows(self, table: Table) -> list[Float[Array, "nodes a_width b_width+1"]]:
        """The probability of stepping from each point to A and to B."""

        def step(here: Array, diagonal: list[Array]) -> tuple[Array, list[Array]]:
            to_a, to_b = (here * xp.exp(side) for side in diagonal)
            return xp.pad(to_a[:, :-1], [(0, 0), (1, 0)]) + to_b, [to_a, to_b]

        start = xp.tile(xp.eye(1, self.a_width, dtype=table.dtype), (len(table), 1))
        _, flows = scan(step, start, self._diagonals(table))
        return [_unskew(xp.moveaxis(side, 0, -1)) for side in flows]

    def _walk(
        self,
        chances: Float[Array, "width grids a_width"],
        grids: Int[Array, " draws"],
        draws: Float[Array, "width draws"],
        a_sizes: Int[Array, "#draws 1"],
    ) -> Int[Array, "draws width"]:
        """Step to A whenever the draw is below that step's chance, on each draw's own grid."""

        def step(i: Array, diagonal: tuple[Array, Array]) -> tuple[Array, Array]:
            chance, draw = diagonal
            i += draw < chance.at[grids, i].get(mode="fill", fill_value=0)
            return i, i

        return self._ranks(scan(step, xp.zeros_like(grids), (chances, draws))[1], a_sizes)

    def _ranks(
        self, placed: Int[Array, "width walks"], a_sizes: Int[Array, "#walks 1"]
    ) -> Int[Array, "walks width"]:
        """The rank of each slot, from how many items of A are placed after each step."""
        i, j = np.arange(self.a_width)[None], np.arange(self.b_width)[None]
        a_ranks = (placed[..., None] <= i[None]).sum(0)
        delays = xp.where(i < a_sizes, a_ranks - i, self.b_width)
        b_ranks = j + (delays[..., None] <= j[None]).sum(1)
        return xp.concatenate([a_ranks, b_ranks], axis=1).astype(xp.int32)


def items_left(shape: Shape) -> Int[np.ndarray, "p q 2"]:
    """How many items of each side are still to be placed at each interior point."""
    return np.array(shape) - np.moveaxis(np.indices(shape), 0, -1)


def skew(grid: Float[Array, "*lead rows columns"]) -> Float[Array, "*lead rows rows+columns-1"]:
    """Shift row i right by i places, filling with zeros."""
    *lead, rows, columns = grid.shape
    flat = xp.pad(grid, [(0, 0)] * (grid.ndim - 1) + [(0, rows)]).reshape(*lead, -1)
    return flat[..., :-rows].reshape(*lead, rows, rows + columns - 1)


def _unskew(grid: Float[Array, "nodes rows columns"]) -> Float[Array, "nodes rows columns-rows+1"]:
    nodes, rows, columns = grid.shape
    flat = xp.pad(grid.reshape(nodes, -1), [(0, 0), (0, rows)])
    return flat.reshape(nodes, rows, columns + 1)[..., : columns - rows + 1]
