"""A factor as a graph of binary decisions, which is the form in which it is learned.

    P(outcome) = product, over the decisions on its path, of P(the option that it takes there)

A factor fills its ranks from the best down. A split decides which side comes next, and a leaf
whether the next is a given item or one of those listed after it. A lattice has a decision for each
*cell*, or count of items placed from each side. A table or a leaf has a *copy* of the cell's
decision for each way to get there, so it can be any distribution.

A node's *positions* are a leaf's items, or the items of side A, best first, and then those of B.
Option k of decision d has the *flat* number 2 d + k.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.outcomes import Shape, slot_ranks

END = -1


class Decisions(NamedTuple):
    """One factor's decisions, of which the first is the root. An axis of 2 is the options."""

    child: Int[np.ndarray, "decisions 2"]  # The next decision, or END if the rest is forced.
    # The position that the option places, or the node's size if it only passes over a leaf's item.
    winner: Int[np.ndarray, "decisions 2"]
    placed: Int[np.ndarray, " decisions"]  # How many positions are placed before the decision.
    stage: Int[np.ndarray, " decisions"]  # How many decisions come before it.
    uniform: Float[np.ndarray, "decisions 2"]  # The option's chance under the uniform model.
    # An option stands for the `rank`-th best item of one of `sets_of`. A ballot allows the option
    # unless it prefers the other option's item.
    set: Int[np.ndarray, "decisions 2"]
    rank: Int[np.ndarray, "decisions 2"]
    # Four ever larger groups of similar decisions, from the cell up, which share terms of the
    # prior. Each group is named by its first decision.
    groups: Int[np.ndarray, "decisions 4"]


@lru_cache(maxsize=1024)
def decisions_of(kind: str, shape: Shape) -> Decisions:
    decisions = _split_cells(*shape) if shape[1] else _leaf_cells(shape[0])
    if kind != "lattice":
        decisions = _copied(decisions)
    names = []
    for labels in decisions.groups.T:
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        names.append(first[inverse])
    return decisions._replace(groups=np.stack(names, axis=1))


@lru_cache(maxsize=1024)
def sets_of(shape: Shape) -> Bool[np.ndarray, "sets positions"]:
    """The two sides of a split, or every subset of a leaf."""
    p, q = shape
    if q:
        return np.repeat(np.eye(2, dtype=bool), shape, axis=1)
    return (np.arange(1 << p)[:, None] >> np.arange(p) & 1).astype(bool)


@lru_cache(maxsize=1024)
def slots_of(
    kind: str, shape: Shape
) -> tuple[Int[np.ndarray, " slots"], Bool[np.ndarray, "3 slots _"], Int[np.ndarray, " decisions"]]:
    """A factor's `Slots` with positions in place of items, and the slot that each decision reads.

    The three arrays are each slot's position, its three sets as masks, and each decision's slot. A
    split has a slot for each item of side A, which is the smaller side. So no tree of n items has
    more than n log2(n) / 2 slots at its splits.
    """
    decisions, sets = decisions_of(kind, shape), sets_of(shape)
    pairs, pair = np.unique(decisions.set @ [len(sets), 1], return_inverse=True)
    first, rivals = (sets[index] for index in np.divmod(pairs, len(sets)))
    (owner, position), sizes = np.nonzero(first), first.sum(1)
    masks = np.stack([first, rivals, np.ones_like(first)])[:, owner]
    return position, masks, (sizes.cumsum() - sizes)[pair] + decisions.rank[:, 0]


def log_options_of(log_odds: Float[AnyArray, "..."], axis: int = -1) -> Float[AnyArray, "..."]:
    """log sigmoid(x) and log sigmoid(-x), along a new axis. NumPy arrays give a NumPy array."""
    xp = log_odds.__array_namespace__()
    return -xp.logaddexp(0, xp.stack([-log_odds, log_odds], axis=axis))


@lru_cache(maxsize=256)
def outcome_paths(kind: str, shape: Shape) -> Int[np.ndarray, "outcomes stages"]:
    """The flat options that make each outcome of a table or a leaf, and then END."""
    decisions, positions = decisions_of(kind, shape), slot_ranks(shape).argsort(1)
    paths = np.full((len(positions), decisions.stage.max() + 1), END, np.int32)
    walking, at = np.arange(len(positions)), np.zeros(len(positions), np.intp)
    for stage in paths.T:
        is_second = decisions.winner[at, 0] != positions[walking, decisions.placed[at]]
        stage[walking] = 2 * at + is_second
        at = decisions.child.take(stage[walking])
        walking, at = walking[at != END], at[at != END]
    return paths


def _split_cells(p: int, q: int) -> Decisions:
    """Cell (i, j), numbered i q + j, decides between the i-th item of A and the j-th of B."""
    cell = np.arange(p * q)
    i, j = np.divmod(cell, q)
    rank = np.stack([i, j], axis=1)
    left = np.array([p, q]) - rank
    # Ballots mostly stop early, and a side's first items are the least like the rest. So a block
    # holds counts of one bit length: 0, 1, 2 and 3, 4 to 7, and so on.
    block, begun = np.frexp(rank)[1] @ [64, 1], (rank > 0) @ [2, 1]
    return Decisions(
        child=np.where(left > 1, cell[:, None] + [q, 1], END),
        winner=rank + np.array([0, p]),
        placed=i + j,
        stage=i + j,
        uniform=left / left.sum(1, keepdims=True),
        set=np.tile([0, 1], (p * q, 1)),
        rank=rank,
        groups=np.stack([cell, block, begun, 0 * cell], axis=1),
    )


def _leaf_cells(size: int) -> Decisions:
    """A leaf's cell is the set of items that are left, as bits, and the one that is asked about."""
    sets = sets_of((size, 0))
    members = {left: np.flatnonzero(sets[left]).tolist() for left in reversed(range(1 << size))}
    cells = [(left, item) for left, items in members.items() for item in items[:-1]]
    index = {cell: number for number, cell in enumerate(cells)}

    def cell_after(left: int, winner: int) -> int:
        rest = left ^ 1 << winner
        return index.get((rest, members[rest][0]), END)

    records = []
    for number, (left, item) in enumerate(cells):
        later, placed = left >> item + 1 << item + 1, size - left.bit_count()
        other, is_last = members[later][0], later.bit_count() == 1
        if_passed_over = cell_after(left, other) if is_last else index[left, other]
        records.append(
            (
                (cell_after(left, item), if_passed_over),  # child
                (item, other if is_last else size),  # winner
                placed,
                0,  # stage, which `_copied` fills in
                (1 / left.bit_count(), later.bit_count() / left.bit_count()),  # uniform
                (1 << item, later),  # set
                (0, 0),  # rank
                (number, item * size + placed, 2 * item + (placed > 0), item),  # groups
            )
        )
    return Decisions._make(map(np.array, zip(*records, strict=True)))


def _copied(cells: Decisions) -> Decisions:
    """The cells unfolded into a tree, with a decision for each path to a cell, stage by stage."""
    stages = [np.zeros(1, np.intp)]
    while len(stages[-1]):
        following = cells.child[stages[-1]]
        stages.append(following[following != END])
    cell = np.concatenate(stages)
    copies = Decisions._make(array[cell] for array in cells)
    goes_on = copies.child != END
    return copies._replace(
        child=np.where(goes_on, goes_on.cumsum().reshape(-1, 2), END),
        stage=np.repeat(np.arange(len(stages)), [*map(len, stages)]),
    )
