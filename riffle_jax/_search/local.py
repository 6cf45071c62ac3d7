"""Hill climbing on the score, by cutting off a subtree and grafting it elsewhere.

Effort is counted in operations and not in seconds, so that a seed always gives the same tree.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from riffle_jax._base.hierarchy import Node
from riffle_jax._search import trees
from riffle_jax._search.score import LARGEST_LEAF, ChoiceCounts
from riffle_jax._search.tree_score import TreeScore
from riffle_jax._search.trees import Split, Tree, split

_LEAST_GAIN = 1e-6  # Above the rounding of a score.
# To escape a local optimum, the best tree is changed by some random moves, and climbed from again.
_KICKS, _MOVES_IN_A_KICK = 12, 4
_MOVES_AT_ONCE = 2048  # Between two checks of the effort.
_MOST_ITEMS_WITH_LEAVES = 32  # Beyond this, leaves are only chosen once the tree is found.
_EFFORT = 1e9  # In the units of `TreeScore.effort`: some seconds. More predicts no better.
_EFFORT_OF_A_MOVE = 1500  # Python's own cost, in the same units.


class Move(NamedTuple):
    removed: tuple[int, ...]
    added: tuple[Split, ...]


def local_search(
    rng: np.random.Generator, choices: ChoiceCounts, start: Sequence[Node], effort: float
) -> list[Node]:
    """The best hierarchy found from several starting points."""
    tree_score, limit = _tree_score(choices), effort * _EFFORT
    starts = _informed_starts(choices) + ([trees.opened(start)] if start else [])
    # Short moves are cheap, and show which start deserves the rest of the effort.
    climbed = [
        _climb(tree_score, tree, tree_score.effort + limit / 8, farthest=2) for tree in starts
    ]
    climbed = [
        _climb(tree_score, tree, limit) for tree in sorted(climbed, key=tree_score.total)[::-1]
    ]
    best = max(climbed, key=tree_score.total)
    for _ in range(_KICKS):
        if tree_score.effort < limit / 8:
            best = max(
                best, _climb(tree_score, _kicked(rng, best), limit / 4), key=tree_score.total
            )
    return tree_score.nodes(best)


def refine(choices: ChoiceCounts, start: Sequence[Node]) -> list[Node]:
    """A quick climb from one tree."""
    tree_score = _tree_score(choices)
    return tree_score.nodes(_climb(tree_score, trees.opened(start), _EFFORT / 10, farthest=4))


def _tree_score(choices: ChoiceCounts) -> TreeScore:
    return TreeScore(choices, LARGEST_LEAF if choices.n_items <= _MOST_ITEMS_WITH_LEAVES else 1)


def _climb(tree_score: TreeScore, tree: Tree, limit: float, farthest: int = 32) -> Tree:
    """Make near moves while they help, then farther ones, until the effort reaches a limit."""
    tree, reach = dict(tree), 2
    while tree_score.effort < limit:
        if _improve(tree_score, tree, reach, limit):
            reach = max(2, reach // 2)
        elif reach >= min(farthest, len(tree)):
            break
        else:
            reach *= 2
    return tree


def _improve(tree_score: TreeScore, tree: Tree, reach: int, limit: float) -> bool:
    """Make the best moves that touch different nodes. Their gains add up."""
    tree_score.learn(tree.values())
    held = {mask: tree_score.values[sides] for mask, sides in tree.items()}
    gains, moves = [], _moves(tree, reach)
    while tree_score.effort < limit and (batch := list(itertools.islice(moves, _MOVES_AT_ONCE))):
        tree_score.effort += _EFFORT_OF_A_MOVE * len(batch)
        tree_score.learn(sides for move in batch for sides in move.added)
        for move in batch:
            gain = sum(map(tree_score.values.__getitem__, move.added))
            gain -= sum(map(held.__getitem__, move.removed))
            if gain > _LEAST_GAIN:
                gains.append((gain, move))
    touched: set[int] = set()
    for _, move in sorted(gains, reverse=True):
        if touched.isdisjoint(move.removed):
            touched.update(move.removed)
            _make(move, tree)
    return bool(gains)


def _kicked(rng: np.random.Generator, tree: Tree) -> Tree:
    tree = dict(tree)
    for _ in range(_MOVES_IN_A_KICK):
        if moves := [*_moves(tree, reach=4)]:
            _make(moves[rng.integers(len(moves))], tree)
    return tree


def _make(move: Move, tree: Tree) -> None:
    for mask in move.removed:
        del tree[mask]
    tree.update({a | b: (a, b) for a, b in move.added})


def _informed_starts(choices: ChoiceCounts) -> list[Tree]:
    """Two chains in order of popularity, and a tree that joins items often ranked together."""
    weighted = choices.gone * choices.counts.astype(np.float32)
    together = (weighted @ choices.gone.T).astype(np.float64)
    popularity = np.diag(together) + np.bincount(choices.item, choices.counts, choices.n_items)
    # The covariance of being gone, less what the mere number of items gone accounts for.
    with_count = together.sum(1)
    covariance = together - np.outer(with_count, with_count) / max(with_count.sum(), 1e-9)
    values, vectors = np.linalg.eigh(covariance)
    points = vectors * np.sqrt(values.clip(0))
    points /= np.linalg.norm(points, axis=1, keepdims=True).clip(1e-9)
    order = np.argsort(popularity, kind="stable")
    return [trees.chain(order), trees.chain(order[::-1]), trees.clustered(pdist(points), "ward")]


def _moves(tree: Tree, reach: int) -> Iterator[Move]:
    """Every way to regraft a subtree that changes at most `reach` nodes."""
    parents = {side: mask for mask, sides in tree.items() for side in sides}

    def below(cut: int, host: int, removed: tuple, added: tuple) -> Iterator[Move]:
        if host in tree and len(removed) < reach:
            for inner in tree[host]:
                changed = (*removed, host), (*added, split(inner | cut, host ^ inner))
                yield Move(changed[0], (*changed[1], split(inner, cut)))
                yield from below(cut, inner, *changed)

    for cut, top in parents.items():
        removed: tuple[int, ...] = (top,)
        added: tuple[Split, ...] = ()
        yield from below(cut, top ^ cut, removed, added)
        while top in parents and len(removed) < reach:
            rest, uncle, top = top ^ cut, parents[top] ^ top, parents[top]
            removed = (*removed, top)
            across = (*added, split(rest, uncle | cut))
            added = (*added, split(rest, uncle))
            if len(removed) > 2:  # The nearest of these repeat moves of the uncle.
                yield Move(removed, (*across, split(uncle, cut)))
                yield Move(removed, (*added, split(top ^ cut, cut)))
            yield from below(cut, uncle, removed, across)
