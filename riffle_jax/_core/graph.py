"""Whole trees as graphs of decisions, swept row by row.

    log P(row) = sum, over the tree's factors, of v(the factor's first decision)

where v is the recursion of `sweep.py`. This serves any factor and any row, whether rows share their
log-odds or each has different ones. It visits every decision, so where rows do share them,
`segments.py` and `patterns.py` are usually cheaper.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core import budget, sweep
from riffle_jax._core.arrays import at
from riffle_jax._core.decisions import END, slots_of
from riffle_jax._core.joined import TREES_KEPT, joined_decisions
from riffle_jax._core.layout import Factor, Layout
from riffle_jax._core.padding import at_least, padded, stacked_alike
from riffle_jax._core.sweep import ByOption, Schedule
from riffle_jax._core.transforms import side_by_side
from riffle_jax._core.windows import Contexts, Slots, as_bits, windows_of

_NARROW = 32  # Up to this width, an accelerator's launches cost more than a block's padding.
_CELLS_PER_PLACE = 2  # A sweep holds two options, two chances, a value and a flow for each.


class Graph(NamedTuple):
    """What a sweep of each tree needs. The first axis of every array is the trees."""

    schedules: Schedule
    slots: Slots

    @classmethod
    def of(
        cls,
        layout: Layout,
        kinds: Iterable[str],
        numbers: Iterable[Int[np.ndarray, " decisions"]],
        picks: float = np.inf,
    ) -> "Graph":
        """The graph of the factors of these kinds.

        `numbers` says, for each tree, where the caller keeps each of its decisions. Rows with at
        most `picks` items above their last tier reach no later decision of a factor, so those are
        left out.
        """
        kinds, n_items = (*kinds,), len(layout.items)
        most = max(int(_is_wanted(tree, kinds, picks).sum()) for tree in layout.trees)
        # A block should hold about one stage. Lattices have about n / 2 decisions in a stage, and
        # under n^2 in all. Any beyond that are the copies of tables, whose stages are far wider.
        copies = most - n_items**2
        width = budget.block_width(
            max(4, -(-n_items // 4), min(copies // 64, 32), copies // 2048),
            max(-(-n_items // 2), -(-most // n_items), min(n_items, _NARROW)),
        )
        trees = []
        for tree, renumbered in zip(layout.trees, numbers, strict=True):
            schedule, slots = _graph_of_tree(tree, kinds, picks, width)
            decision = np.pad(renumbered, (0, 1)).astype(np.int32)[schedule.decision]
            trees.append(cls(schedule._replace(decision=decision), slots))
        return stacked_alike(trees)

    def with_room(self, n_items: int) -> "Graph":
        """Padded to shapes that hold any tree's lattices, so that a new tree compiles nothing."""
        (trees, blocks, width), n_slots = self.schedules.slot.shape, self.slots.item.shape[1]
        blocks = at_least(n_items**2 // (2 * width) + n_items, blocks)
        n_slots = at_least(n_items * n_items.bit_length() // 2, n_slots)
        *arrays, roots = self.schedules
        schedules = Schedule._make(
            [*(padded(array, [trees, blocks]) for array in arrays), padded(roots, [trees, n_items])]
        )
        return Graph(schedules, self.slots.padded(n_slots))

    @property
    def cells_per_row(self) -> int:
        return _CELLS_PER_PLACE * self.schedules.slot.size

    def log_prob(
        self,
        options_at: Callable[[Int[Array, "blocks width"]], ByOption],
        contexts: Contexts,
        censored: bool | Bool[Array, ""] = True,
    ) -> Float[Array, "trees rows"]:
        """Each tree's log-probability of each row, given the log-options at any decisions."""

        def of_tree(tree: Graph) -> Float[Array, " rows"]:
            schedule, windows = tree.schedules, windows_of(tree.slots, contexts, censored)
            options = sweep.masked(schedule, options_at(schedule.decision), windows)
            return sweep.log_mass(schedule, options)

        total = side_by_side(of_tree, self)
        # This stops the gradient: if one factor rules a row out, the others must get none from it.
        return jnp.where(total == -jnp.inf, -jnp.inf, total)


def looked_up(log_options: Float[Array, "decisions 2 #rows"]) -> Callable[[Array], ByOption]:
    """The `options_at` for `Graph.log_prob` that reads this array."""
    return lambda decision: (at(log_options[:, 0], decision), at(log_options[:, 1], decision))


def numbered(layout: Layout, room: int) -> Int[np.ndarray, "trees room"]:
    """Consecutive numbers for the decisions, where each tree has room for so many."""
    return np.arange(len(layout.trees) * room, dtype=np.int32).reshape(-1, room)


def slots_of_factors(factors: Sequence[Factor], n_items: int) -> Slots:
    """The slots of these factors, one factor after another."""
    items, sets = [np.zeros(0, np.int32)], [np.zeros((3, 0, n_items), bool)]
    for factor in factors:
        members = np.array(factor.node.a + factor.node.b, np.int32)
        position, by_position, _ = slots_of(factor.kind, factor.shape)
        items.append(members[position])
        sets.append(np.zeros((3, len(position), n_items), bool))
        sets[-1][..., members] = by_position
    return Slots(np.concatenate(items), *map(as_bits, np.concatenate(sets, axis=1)))


def slot_of_decisions(factors: Sequence[Factor]) -> Int[np.ndarray, " decisions"]:
    """Which of `slots_of_factors` each of their decisions reads."""
    by_factor = [slots_of(factor.kind, factor.shape) for factor in factors]
    starts = np.cumsum([0, *(len(position) for position, _, _ in by_factor)])
    slots = (start + slot for start, (_, _, slot) in zip(starts, by_factor, strict=False))
    return np.concatenate([np.zeros(0, np.int32), *slots])


def _is_of_kinds(tree: Layout, kinds: tuple[str, ...]) -> Bool[np.ndarray, " decisions"]:
    is_of_kind = np.array([kind in kinds for kind in tree.kinds[0]], bool)
    return np.repeat(is_of_kind, np.diff(tree.first_decisions))


def _is_wanted(
    tree: Layout, kinds: tuple[str, ...], picks: float
) -> Bool[np.ndarray, " decisions"]:
    return _is_of_kinds(tree, kinds) & (joined_decisions(tree).placed < picks)


@lru_cache(maxsize=TREES_KEPT)
def _graph_of_tree(tree: Layout, kinds: tuple[str, ...], picks: float, width: int) -> Graph:
    joined, is_wanted = joined_decisions(tree), _is_wanted(tree, kinds, picks)
    wanted, factors = np.flatnonzero(is_wanted), [f for f in tree.factors if f.kind in kinds]
    child = np.append(np.where(is_wanted, is_wanted.cumsum() - 1, END), END)[joined.child[wanted]]
    slot = slot_of_decisions(factors)[is_wanted[_is_of_kinds(tree, kinds)]]
    fields = wanted, slot, joined.rank[wanted, 1]
    schedule = Schedule.of(joined.stage[wanted], child, width, *fields)
    return Graph(schedule, slots_of_factors(factors, len(tree.items)))
