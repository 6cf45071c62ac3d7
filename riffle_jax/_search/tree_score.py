"""Scores for the heuristic searches, each worked out once."""

from collections.abc import Iterable

import numpy as np

from riffle_jax._base.hierarchy import Node
from riffle_jax._search.score import LARGEST_LEAF, ChoiceCounts
from riffle_jax._search.trees import Split, Tree, marked, members

# Effort is in units of scoring one split on one choice, which takes some nanoseconds.
_EFFORT_OF_A_CELL = 30


class TreeScore:
    """Gives each split a value, so that the values of a tree's splits add up to its score.

    Sets of at most `settled` items count with their best structure, leaves included, whatever
    the tree does inside them.
    """

    def __init__(self, choices: ChoiceCounts, settled: int) -> None:
        self.values: dict[Split, float] = {}
        self.effort = 0.0
        self._choices, self._settled = choices, settled
        self._longest = int(choices.gone.sum(0).max(initial=0)) + 1
        self._best: dict[int, tuple[float, Split | None]] = {}

    def learn(self, splits: Iterable[Split]) -> None:
        """Make sure that these splits are in `values`."""
        new = [sides for sides in dict.fromkeys(splits) if sides not in self.values]
        self.values.update(dict.fromkeys(new, 0.0))
        large = [(a, b) for a, b in new if (a | b).bit_count() > self._settled]
        small = {side for sides in large for side in sides if side.bit_count() <= self._settled}
        self._settle(small)
        for sides, score in zip(large, self._split_scores(large), strict=True):
            self.values[sides] = score + sum(self._best[s][0] for s in sides if s in small)

    def total(self, tree: Tree) -> float:
        self.learn(tree.values())
        return sum(self.values[sides] for sides in tree.values())

    def nodes(self, tree: Tree) -> list[Node]:
        """The tree's nodes, with the best structure for each set that could be a leaf."""
        self._settle({mask for mask in tree if mask.bit_count() <= LARGEST_LEAF})
        nodes, pending = [], [(1 << self._choices.n_items) - 1]
        while pending:
            mask = pending.pop()
            if mask.bit_count() > 1:
                sides = self._best[mask][1] if mask in self._best else tree[mask]
                nodes.append(Node.split(*map(members, sides)) if sides else Node(members(mask)))
                pending += sides or ()
        return nodes

    def _settle(self, masks: set[int]) -> None:
        ways = {mask: _splits_of(mask) for mask in sorted(masks) if mask not in self._best}
        if not ways:
            return
        splits = [sides for of_mask in ways.values() for sides in of_mask]
        self._settle({side for sides in splits for side in sides})
        scores = dict(zip(splits, self._split_scores(splits), strict=True))
        self._best.update({mask: (0.0, None) for mask in ways if mask.bit_count() == 1})
        for size in range(2, LARGEST_LEAF + 1):
            leaves = [mask for mask in ways if mask.bit_count() == size]
            if not leaves:
                continue
            as_leaves = self._choices.score_leaves([*map(members, leaves)])
            self.effort += len(leaves) * len(self._choices.item)
            for mask, as_leaf in zip(leaves, as_leaves, strict=True):
                score, sides = max(
                    (scores[a, b] + self._best[a][0] + self._best[b][0], (a, b))
                    for a, b in ways[mask]
                )
                # A pair is the same model either way, and reads better as a leaf.
                self._best[mask] = (
                    (as_leaf, None) if as_leaf > score or size == 2 else (score, sides)
                )

    def _split_scores(self, splits: list[Split]) -> list[float]:
        if not splits:
            return []
        n_items, n_choices = self._choices.gone.shape
        sizes = np.minimum([(a.bit_count(), b.bit_count()) for a, b in splits], self._longest)
        self.effort += len(splits) * (n_choices * (1 + n_items / 200) + 4 * n_items)
        self.effort += _EFFORT_OF_A_CELL * sizes.prod(1).sum()
        return self._choices.score_splits(marked(splits, n_items)).tolist()


def _splits_of(mask: int) -> list[Split]:
    splits, side = [], mask
    while side := (side - 1) & mask:
        if side < mask ^ side:
            splits.append((side, mask ^ side))
    return splits
