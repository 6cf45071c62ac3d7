"""Hierarchies as arrays of decisions, whose shapes depend on the items and not on the tree."""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from riffle_jax._factors.backend import AnyArray
from riffle_jax._factors.decisions import (
    END,
    Decisions,
    decisions_of,
    log_options_of,
    outcome_paths,
    sets_of,
    walk,
)
from riffle_jax._factors.padding import at_least, padded, stacked
from riffle_jax._learning.ballots import Picks
from riffle_jax._models.layout import Layout
from riffle_jax._models.mixture import RiffleMixture, assembled
from riffle_jax._models.riffle import RiffleModel

# What "auto" tabulates has at most 3,432 outcomes for 14 items, and smaller tables below it.
_COPIES_PER_ITEM = 270
TREES_KEPT = 2048  # A round of a default ensemble.
_SPARE_PER_ITEM = 5  # A leaf of four items has 23 decisions, where splits would have 6.


class Parameters(NamedTuple):
    log_odds: Float[AnyArray, "components decisions"]  # Of the first option.
    log_weights: Float[AnyArray, " components"]
    # Of the log-odds' posterior. With these, a ballot's memberships leave its own influence out.
    variances: Float[AnyArray, "components decisions"] | None = None


class Fitted(NamedTuple):
    layout: Layout
    parameters: Parameters

    def component(self, index: int) -> "Fitted":
        own = Parameters(self.parameters.log_odds[index, None], np.zeros(1))
        return Fitted(self.layout.trees[index], own)


class Trees(NamedTuple):
    """What the M-step needs of each component's decisions. No ballot reaches the padding."""

    uniform: Float[AnyArray, "components decisions 2"]
    groups: Int[AnyArray, "components 4 decisions"]
    has_copies: Bool[AnyArray, "components decisions"]


class Schedule(NamedTuple):
    """The decisions that ballots can reach, in blocks. None depends on another in its block.

    A *slot* is an item that options stand for: the one with a given rank within a set.
    """

    decision: Int[AnyArray, "components blocks width"]
    slot: Int[AnyArray, "components blocks 2 width"]
    child: Int[AnyArray, "components blocks 2 width"]  # Into `[blocks + 1, width]`, flat.
    # The options that lead here, in `[blocks + 1, 2, width]`. Of the extra block, roots follow the
    # first entry, and the second stands for no option.
    parent: Int[AnyArray, "components blocks 2 width"]
    roots: Int[AnyArray, "components items"]
    sets: Bool[AnyArray, "components sets items"]
    slot_set: Int[AnyArray, "components slots"]
    slot_rank: Int[AnyArray, "components slots"]


def trees_of(layout: Layout, with_tables: bool) -> Trees:
    joined = [joined_decisions(tree) for tree in layout.trees]
    n_items = len(layout.items)
    size = _room(n_items, n_items, with_tables, max(len(tree.stage) for tree in joined))
    groups = np.tile(np.arange(size, dtype=np.int32), (len(joined), 4, 1))
    for own, tree in zip(groups, joined, strict=True):
        own[:, : len(tree.groups)] = tree.groups.T
    has_copies = np.stack([np.bincount(cell)[cell] > 1 for cell in groups[:, 0]])
    uniform = stacked([tree.uniform for tree in joined], (len(joined), size, 2), fill=0.5)
    return Trees(uniform, groups, has_copies)


def schedule_of(layout: Layout, with_tables: bool, depth: int) -> tuple[Schedule, int]:
    """For ballots that stop within `depth` items. Also gives the number of blocks in use."""
    n_items, depth = len(layout.items), 1 << int(depth).bit_length()
    needed = max((joined_decisions(tree).placed < depth).sum() for tree in layout.trees)
    room = _room(n_items, depth, with_tables, int(needed))
    # A stage of lattices has some n / 2 decisions, so this wastes little. Tables have far more.
    width = max(4, -(-n_items // 4), with_tables * min(room // 64, 32), room // 2048)
    used = max(int(_lanes(t, depth, width).max(initial=0)) // width + 1 for t in layout.trees)
    blocks = at_least(room // width + min(depth, n_items) + 3, used)
    parts = [_schedule(tree, depth, blocks, width) for tree in layout.trees]
    *laid_out, own_sets, slot_set, slot_rank = zip(*parts, strict=True)
    n_sets = at_least(3 * n_items, max(map(len, own_sets)))
    n_slots = at_least(n_items * (min(depth, n_items // 2) + 3), max(map(len, slot_set)))
    sets = stacked(own_sets, (len(parts), n_sets, n_items))
    slots = (stacked(own, (len(parts), n_slots)) for own in (slot_set, slot_rank))
    return Schedule._make([*map(np.stack, laid_out), sets, *slots]), used


def count(
    options: Float[np.ndarray, "decisions 2"],
    tree: Layout,
    tiers: Int[np.ndarray, "rows items"],
    weights: Float[np.ndarray, " rows"],
) -> None:
    """Add the options that top-k ballots take, which need no inference."""
    picks, counts = Picks.of(tiers), options.reshape(-1)
    for factor, start in zip(tree.factors, tree.first_decisions, strict=False):
        (a, b), decisions = factor.node, decisions_of(factor.kind, factor.shape)
        option_of = np.full(len(tree.items), -1)
        option_of[list(a)], option_of[list(b)] = 0 if b else np.arange(len(a)), 1
        here = picks.among((option_of >= 0)[picks.item])
        starts = np.flatnonzero(np.diff(here.row, prepend=-1))
        lengths, positions = np.diff(starts, append=len(here.row)), option_of[here.item]
        if b:
            of_a, of_b = here.sum_before(1 - positions), here.sum_before(positions)
            positions = np.where(positions, len(a) + of_b, of_a)
        own = weights[here.row[starts]]
        for walks, taken in walk(decisions, positions, starts, lengths):
            np.add.at(counts, 2 * start + taken, own[walks])


def model_of(fitted: Fitted, layout: Layout | None = None) -> RiffleModel | RiffleMixture:
    """The model that was fitted, or the same in a `layout` that has tables for some lattices."""
    layout, parameters = layout or fitted.layout, fitted.parameters
    if not isinstance(parameters.log_odds, jax.core.Tracer):
        parameters = jax.device_get(parameters)  # On the host, nothing has to be compiled.
    xp = parameters.log_odds.__array_namespace__()
    entries = [xp.zeros(0, parameters.log_odds.dtype)]
    trees = zip(fitted.layout.trees, layout.trees, log_options_of(parameters.log_odds), strict=True)
    for tree, wanted, log_options in trees:
        starts = tree.first_decisions
        for index, (factor, kind) in enumerate(zip(tree.factors, wanted.kinds[0], strict=True)):
            own = log_options[starts[index] : starts[index + 1]].ravel()
            if kind != "lattice":
                own = xp.pad(own, (0, 1))[outcome_paths(factor.kind, factor.shape)].sum(1)
            entries.append(own)
    return assembled(layout, xp.concatenate(entries), parameters.log_weights)


def visits_of(
    tree: Layout, log_odds: Float[np.ndarray, " decisions"]
) -> Float[np.ndarray, " decisions"]:
    """The chance that a full ranking meets each decision."""
    joined, chances = joined_decisions(tree), np.exp(log_options_of(log_odds))
    visits = np.zeros(len(log_odds) + 1)
    visits[tree.first_decisions[:-1]] = 1
    for stage in range(joined.stage.max(initial=0)):
        here = np.flatnonzero(joined.stage == stage)
        np.add.at(visits, joined.child[here], visits[here, None] * chances[here])
    return visits[:-1]


def _room(n_items: int, depth: int, with_tables: bool, needed: int) -> int:
    """Enough decisions for any tree that a search can find. Lattices have one for each pair."""
    cells = n_items * min(n_items // 2, depth) + _SPARE_PER_ITEM * n_items
    copies = min(2 ** min(n_items - 2, 30), _COPIES_PER_ITEM * n_items)
    return at_least(cells + with_tables * int(copies), needed)


@lru_cache(maxsize=TREES_KEPT)
def joined_decisions(tree: Layout) -> Decisions:
    """The decisions of all factors, with indices into the whole."""
    parts = [decisions_of(factor.kind, factor.shape) for factor in tree.factors]
    if not parts:
        return Decisions._make(array[:0] for array in decisions_of("leaf", (2, 0)))
    joined = Decisions._make(map(np.concatenate, zip(*parts, strict=True)))
    starts = tree.first_decisions
    first_sets = np.cumsum([0, *(len(sets_of(factor.shape)) for factor in tree.factors)])
    start, first_set = (np.repeat(at[:-1], np.diff(starts))[:, None] for at in (starts, first_sets))
    return joined._replace(
        child=np.where(joined.child == END, END, start + joined.child),
        set=first_set + joined.set,
        groups=start + joined.groups,
    )


def _lanes(tree: Layout, depth: int, width: int) -> Int[np.ndarray, " reached"]:
    """The flat place of each decision that is reached, if every stage begins a new block."""
    joined = joined_decisions(tree)
    stage = joined.stage[joined.placed < depth]
    order, sizes = np.argsort(stage, kind="stable"), np.bincount(stage)
    gaps = -sizes % width
    return np.argsort(order) + (np.cumsum(gaps) - gaps)[stage]


@lru_cache(maxsize=TREES_KEPT)
def _schedule(tree: Layout, depth: int, blocks: int, width: int) -> Schedule:
    joined, lanes = joined_decisions(tree), _lanes(tree, depth, width)
    reached = np.flatnonzero(joined.placed < depth)
    n_items, end = len(tree.items), blocks * width
    lane_of = np.full(len(joined.stage) + 1, end, np.int32)
    lane_of[reached] = lanes
    child, roots = lane_of[joined.child[reached]], lane_of[tree.first_decisions[:-1]]
    parent = np.full((end + 1, 2), 2 * end + 1, np.int32)
    parent[child, [0, 1]] = (lanes + lanes // width * width)[:, None] + [0, width]
    parent[roots, 0] = 2 * end
    keys = (joined.set * n_items + joined.rank)[reached]
    slots, slot = np.unique(keys, return_inverse=True)
    used_sets, slot_set = np.unique(slots // n_items, return_inverse=True)
    items = np.eye(n_items, dtype=bool)
    sets = [items[:0], *(sets_of(f.shape) @ items[[*f.node.a, *f.node.b]] for f in tree.factors)]

    def laid_out(values: Int[np.ndarray, "reached options"]) -> Int[np.ndarray, "blocks _ width"]:
        spread = np.zeros((end, values.shape[1]), np.int32)
        spread[lanes] = values
        return spread.reshape(blocks, width, -1).swapaxes(1, 2)

    return Schedule(
        laid_out(reached[:, None])[:, 0],
        laid_out(slot.reshape(-1, 2)),
        laid_out(child),
        parent[:-1].reshape(blocks, width, 2).swapaxes(1, 2),
        padded(roots, [n_items], fill=end),
        np.concatenate(sets)[used_sets],
        slot_set.astype(np.int32),
        (slots % n_items).astype(np.int32),
    )
