"""The order in which a sweep visits a tree's decisions, laid out on the host."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._core.backend import AnyArray
from riffle_jax._core.joined import TREES_KEPT, joined_decisions, joined_sets
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import padded
from riffle_jax._core.windows import Slots


class Schedule(NamedTuple):
    """Decisions in blocks. None depends on another in its block."""

    decision: Int[AnyArray, "blocks width"]
    slot: Int[AnyArray, "blocks width"]
    rivals: Int[AnyArray, "blocks width"]  # How many of the slot's rivals are placed.
    child: Int[AnyArray, "blocks 2 width"]  # Into `[blocks + 1, width]`, flat.
    # The options that lead here, in `[blocks + 1, 2, width]`. Of the extra block, roots follow the
    # first entry, and the second stands for no option.
    parent: Int[AnyArray, "blocks 2 width"]
    roots: Int[AnyArray, " items"]
    slots: Slots


class Selection(NamedTuple):
    """The decisions that a sweep is to visit."""

    tree: Layout
    kinds: tuple[str, ...]  # Of factors.
    depth: int  # Rows stop before so many of a factor's items are placed.

    @property
    def wanted(self) -> Bool[np.ndarray, " decisions"]:
        is_swept = np.array([kind in self.kinds for kind in self.tree.kinds[0]], bool)
        within = joined_decisions(self.tree).placed < self.depth
        return within & np.repeat(is_swept, np.diff(self.tree.first_decisions))


@lru_cache(maxsize=TREES_KEPT)
def places_of(selection: Selection, width: int) -> Int[np.ndarray, " wanted"]:
    """The flat place of each decision, if every stage begins a new block."""
    stage = joined_decisions(selection.tree).stage[selection.wanted]
    order, sizes = np.argsort(stage, kind="stable"), np.bincount(stage)
    gaps = -sizes % width
    return np.argsort(order) + (np.cumsum(gaps) - gaps)[stage]


@lru_cache(maxsize=TREES_KEPT)
def slots_of(selection: Selection) -> tuple[Slots, Int[np.ndarray, " wanted"]]:
    """The slots, and the one that each decision reads."""
    joined, wanted = joined_decisions(selection.tree), selection.wanted
    sets = joined_sets(selection.tree)
    pairs, pair = np.unique(joined.set[wanted] @ [len(sets), 1], return_inverse=True)
    own, rivals = (sets[index] for index in np.divmod(pairs, max(len(sets), 1)))
    sizes = own.sum(1)
    return Slots.of(own, rivals), (sizes.cumsum() - sizes)[pair] + joined.rank[wanted, 0]


@lru_cache(maxsize=TREES_KEPT)
def schedule_of(selection: Selection, blocks: int, width: int, n_slots: int) -> Schedule:
    tree, wanted, end = selection.tree, np.flatnonzero(selection.wanted), blocks * width
    joined, places = joined_decisions(tree), places_of(selection, width)
    place_of = np.full(len(joined.stage) + 1, end, np.int32)
    place_of[wanted] = places
    child, roots = place_of[joined.child[wanted]], place_of[tree.first_decisions[:-1]]
    parent = np.full((end + 1, 2), 2 * end + 1, np.int32)
    parent[child, [0, 1]] = (places + places // width * width)[:, None] + [0, width]
    parent[roots, 0] = 2 * end
    slots, slot = slots_of(selection)

    def laid_out(values: Int[np.ndarray, "wanted *options"], fill: int = 0) -> np.ndarray:
        spread = np.full((end, *values.shape[1:]), fill, np.int32)
        spread[places] = values
        return np.moveaxis(spread.reshape(blocks, width, *values.shape[1:]), 1, -1)

    return Schedule(
        laid_out(wanted),
        laid_out(slot),
        laid_out(joined.rank[wanted, 1]),
        laid_out(child, fill=end),
        laid_out(parent[places], fill=2 * end + 1),
        padded(roots, [len(tree.items)], fill=end),
        slots.padded(n_slots),
    )
