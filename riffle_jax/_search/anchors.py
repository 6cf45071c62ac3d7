"""The paper's search, on full rankings (after Huang and Guestrin, 2010).

I(i; j, k) is the mutual information between the rank of i and whether j precedes k. It is zero
when a split has i on one side, and j and k on the other.
"""

from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import xlogy

from riffle_jax._base.rankings import Rankings
from riffle_jax._search import trees
from riffle_jax._search.score import LARGEST_LEAF
from riffle_jax._search.tree_score import TreeScore
from riffle_jax._search.trees import Tree

MOST_ITEMS = 64  # Its time grows with the cube.
_ROWS_AT_ONCE = 2048  # Bounds the memory, and changes no result.
_FINALISTS = 4  # Cuts of a set, among which the score decides.
_EFFORT = 2e4  # Sets tried times items squared. Past it, only the best cut is followed.


def anchors_search(rankings: Rankings, tree_score: TreeScore) -> Tree:
    """Split recursively, down to sets that could be leaves. The score decides between finalists."""

    @cache
    def best(mask: int) -> Tree:
        items = np.array(trees.members(mask))
        if len(items) <= LARGEST_LEAF:
            return trees.chain(items)
        relative = rankings.tiers[:, items].argsort(1).argsort(1)
        cuts = _finalists(triplet_information(relative, rankings.weights))
        has_time = best.cache_info().misses * len(items) ** 2 < _EFFORT
        sides = [trees.mask_of(items[in_a]) for in_a in cuts[: _FINALISTS if has_time else 1]]
        candidates = [{mask: trees.split(a, mask ^ a)} | best(a) | best(mask ^ a) for a in sides]
        return max(candidates, key=tree_score.total)

    return best((1 << len(rankings.items)) - 1)


def triplet_information(
    ranks: Int[np.ndarray, "rows items"], weights: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "items items items"]:
    """I(i; j, k) for distinct items, and 0 elsewhere."""
    n = ranks.shape[1]
    weights = weights / weights.sum()
    at_rank, and_before = np.zeros((n * n, 1)), np.zeros((n * n, n * n))
    for start in range(0, len(ranks), _ROWS_AT_ONCE):
        part, share = (array[start : start + _ROWS_AT_ONCE] for array in (ranks, weights))
        placed = (part[:, :, None] == np.arange(n)).reshape(len(part), -1) * share[:, None]
        at_rank += placed.sum(0)[:, None]
        and_before += placed.T @ (part[:, :, None] < part[:, None]).reshape(len(part), -1)
    information = -_plogp(at_rank).reshape(n, n, 1).sum(1)
    for joint in (and_before.reshape(n, n, -1), (at_rank - and_before).reshape(n, n, -1)):
        information = information + _plogp(joint).sum(1) - _plogp(joint.sum(1))
    i, j, k = np.indices((n, n, n), sparse=True)
    return np.where((i != j) & (i != k) & (j != k), information.reshape(n, n, n).clip(1e-15), 0)


def _plogp(probs: Float[np.ndarray, " *shape"]) -> Float[np.ndarray, " *shape"]:
    return xlogy(probs.clip(0), probs.clip(0))


def _finalists(
    information: Float[np.ndarray, "items items items"],
) -> Bool[np.ndarray, "cuts items"]:
    """The two best cuts of each size, in order of the information per crossing triplet.

    Normalised cuts of different sizes do not compare, as a side of one or two items has no
    triplet inside it.
    """
    n = len(information)
    in_a = _proposals(information)
    sides = np.stack([in_a, ~in_a]).astype(float)
    with_pairs = np.einsum("ijk,scj,sck->sci", information, sides, sides, optimize=True)
    inside, cross = (with_pairs * sides).sum(-1), (with_pairs * sides[::-1]).sum(-1)[::-1]
    cut = (cross / (cross + inside).clip(1e-300)).sum(0)
    p = sides[0].sum(1)
    per_triplet = cross.sum(0) / (p * (n - p) * (n - 2))
    size = np.minimum(p, n - p)
    ranked = np.lexsort([np.where(size < 3, per_triplet, cut), size])
    place = np.arange(len(ranked)) - np.searchsorted(size[ranked], size[ranked])
    finalists = ranked[place < 2]
    return in_a[finalists[per_triplet[finalists].argsort()]]


def _proposals(
    information: Float[np.ndarray, "items items items"],
) -> Bool[np.ndarray, "cuts items"]:
    """Anchor the first item and each other: those that say least about the pair are far from it."""
    n = len(information)
    cuts = [np.eye(n, dtype=bool)]
    for partner in range(1, n):
        closeness = information[:, 0, partner].copy()
        closeness[[0, partner]] = np.inf
        cuts.append(closeness.argsort().argsort() < np.arange(1, n - 1)[:, None])
    sides = np.concatenate(cuts)
    return np.unique(sides ^ sides[:, :1], axis=0)
