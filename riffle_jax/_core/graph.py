"""Trees as the arrays that the kernel reads."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from riffle_jax._core import tiles
from riffle_jax._core.backend import AnyArray
from riffle_jax._core.decisions import END, outcome_paths
from riffle_jax._core.kinds import KINDS
from riffle_jax._core.lattice import Lattices
from riffle_jax._core.layout import Layout
from riffle_jax._core.level import Level
from riffle_jax._core.padding import at_least, bucket, padded, stacked
from riffle_jax._core.schedule import Schedule, Selection, places_of, schedule_of, slots_of

# What "auto" tabulates has at most 3,432 outcomes for 14 items, and smaller tables below it.
_COPIES_PER_ITEM = 270
_SPARE_PER_ITEM = 5  # A leaf of four items has 23 decisions, where splits would have 6.
_SPARE_SLOTS_PER_ITEM = 2  # And it has 11 slots, where splits would have 4.


class Tabulated(NamedTuple):
    """A level of tables or leaves. Masking their outcomes is far cheaper than sweeping them."""

    level: Level
    tree: Int[AnyArray, " nodes"]  # For padding, the one after the last.
    # The flat options that make each outcome, and then the one after the last.
    paths: Int[AnyArray, "nodes entries stages"] | None = None


class Graph(NamedTuple):
    """Each factor is either swept or tabulated. Every array of the schedules begins with a tree."""

    schedules: Schedule
    used: Int[AnyArray, ""] | None = None  # The blocks that are not padding, if that may vary.
    tabulated: tuple[Tabulated, ...] = ()

    @property
    def n_trees(self) -> int:
        return len(self.schedules.roots)

    @property
    def chunk(self) -> int:
        """How many rows to give the kernel at once."""
        masks = sum(part.level.mask_cells for part in self.tabulated)
        return tiles.rows_per_sweep(self.schedules.slot.size, masks)


def graph_of_model(layout: Layout) -> Graph:
    """For options that are the padded tables of a model's lattices, one after another."""
    return _graph_of_model(layout, tiles.is_wide())


def tailored_graph(layout: Layout, room: int) -> Graph:
    """The quickest to run, for `room` decisions in each tree. Its shapes depend on the trees."""
    trees = enumerate(layout.trees)
    starts = [first + room * index for index, tree in trees for first in tree.first_decisions[:-1]]
    end, tabulated = 2 * room * len(layout.trees), []
    for part, members in _tabulated(layout):
        own = (outcome_paths(layout.factors[i].kind, layout.factors[i].shape) for i in members)
        paths = [
            np.where(p == END, end, p + 2 * starts[i]) for i, p in zip(members, own, strict=True)
        ]
        shape = *part.level.table_shape, max(own.shape[1] for own in paths)
        tabulated.append(part._replace(paths=stacked(paths, shape, end).astype(np.int32)))
    places = np.arange(end // 2).reshape(-1, room)
    return Graph(tight_schedules(layout, ("lattice",), places), None, tuple(tabulated))


def general_graph(layout: Layout, with_tables: bool, room: int, depth: int) -> Graph:
    """One whose shapes depend on the items alone, for rows that stop within `depth` of them."""
    n_items, depth = len(layout.items), 1 << int(depth).bit_length()
    selections = [Selection(tree, (*KINDS,), depth) for tree in layout.trees]
    decisions = room_for(n_items, depth, with_tables, max(s.wanted.sum() for s in selections))
    width = tiles.block_width(n_items, decisions)
    used, n_slots = _needs(selections, width)
    blocks = at_least(decisions // width + min(depth, n_items) + 3, used)
    n_slots = at_least(int(n_items * (math.log2(n_items) / 2 + _SPARE_SLOTS_PER_ITEM)), n_slots)
    places = np.arange(room * len(selections)).reshape(-1, room)
    schedules = _stacked(selections, places, blocks, width, n_slots)
    return Graph(schedules, None if tiles.is_wide() else np.int32(used))


def tight_schedules(
    layout: Layout, kinds: tuple[str, ...], places: Iterable[Int[np.ndarray, " decisions"]]
) -> Schedule:
    """For the factors of these kinds. `places` has the row of options for each decision."""
    n_items = len(layout.items)
    selections = [Selection(tree, kinds, n_items) for tree in layout.trees]
    width = tiles.block_width(n_items, int(max(own.wanted.sum() for own in selections)))
    blocks, n_slots = (size and bucket(size, per_doubling=8) for size in _needs(selections, width))
    return _stacked(selections, places, blocks, width, n_slots)


def room_for(n_items: int, depth: int, with_tables: bool, needed: int) -> int:
    """Enough decisions for any tree that a search can find. Lattices have one for each pair."""
    cells = n_items * min(n_items // 2, depth) + _SPARE_PER_ITEM * n_items
    copies = min(2 ** min(n_items - 2, 30), _COPIES_PER_ITEM * n_items)
    return at_least(cells + with_tables * int(copies), int(needed))


@lru_cache(maxsize=16)
def _graph_of_model(layout: Layout, is_wide: bool) -> Graph:
    places = [np.zeros(size, np.int32) for size in np.diff(layout.first_decisions)]
    start = 0
    for level, members in zip(layout.forest.levels, layout.members, strict=True):
        if isinstance(level, Lattices):
            cells = start + np.arange(math.prod(level.table_shape[:-1]))
            for index, grid in zip(members, cells.reshape(level.table_shape[:-1]), strict=False):
                places[index] = grid[*map(slice, layout.factors[index].shape)].ravel()
            start += len(cells)
    ends = np.cumsum([tree.first_decisions[-1] for tree in layout.trees])
    by_tree = np.split(np.concatenate([np.zeros(0, np.int32), *places]), ends[:-1])
    tabulated = tuple(part for part, _ in _tabulated(layout))
    return Graph(tight_schedules(layout, ("lattice",), by_tree), None, tabulated)


def _tabulated(layout: Layout) -> list[tuple[Tabulated, list[int]]]:
    """Each level that is not of lattices, and its factors."""
    levels = zip(layout.forest.levels, layout.forest.placements, layout.members, strict=True)
    return [
        (Tabulated(level, placement.tree), members)
        for level, placement, members in levels
        if not isinstance(level, Lattices)
    ]


def _needs(selections: Sequence[Selection], width: int) -> tuple[int, int]:
    """The most blocks and slots that any tree fills."""
    blocks = max(int(places_of(own, width).max(initial=-1)) // width + 1 for own in selections)
    return blocks, max(len(slots_of(own)[0].item) for own in selections)


def _stacked(
    selections: Sequence[Selection],
    places: Iterable[Int[np.ndarray, " decisions"]],
    *sizes: int,
) -> Schedule:
    parts = []
    for selection, own in zip(selections, places, strict=True):
        schedule = schedule_of(selection, *sizes)
        decision = padded(own, [max(1, len(own))])[schedule.decision]
        parts.append(schedule._replace(decision=decision.astype(np.int32)))
    return jax.tree.map(lambda *same: np.stack(same), *parts)
