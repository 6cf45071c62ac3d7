"""Seeded random hierarchies and observations for tests."""

import numpy as np

import riffle_jax as rj


def names(n):
    return [f"item {index}" for index in range(n)]


def random_tree(rng, items, largest_leaf=3):
    items = [int(item) for item in rng.permutation(items)]
    if len(items) <= rng.integers(1, largest_leaf + 1):
        return frozenset(items)
    cut = rng.integers(1, len(items))
    return tuple(random_tree(rng, side, largest_leaf) for side in (items[:cut], items[cut:]))


def tree_of(nested):
    """A tree of frozensets from pairs, sets and bare indices."""
    if isinstance(nested, tuple):
        return tuple(map(tree_of, nested))
    return frozenset([nested] if isinstance(nested, int) else nested)


def chain_tree(n):
    tree = frozenset([n - 1])
    for item in reversed(range(n - 1)):
        tree = frozenset([item]), tree
    return tree


def balanced_tree(items):
    half = len(items) // 2
    return (balanced_tree(items[:half]), balanced_tree(items[half:])) if half else frozenset(items)


def hierarchy(tree):
    seen = []

    def named(part):
        if isinstance(part, tuple):
            return named(part[0]), named(part[1])
        seen.extend(part)
        return {f"item {index}" for index in part}

    nested = named(tree)
    return rj.Hierarchy(names(len(seen)), nested)


def censor_mixed(rng, rankings, kinds=("full", "top", "approval", "ratings")):
    """Cut each ranking in one of the given ways, chosen without looking at it."""
    rankings = np.asarray(rankings)
    rows, n = rankings.shape
    cut = rng.integers(1, max(2, n - 1), (rows, 1))
    by_kind = {
        "full": rankings,
        "top": np.minimum(rankings, cut),
        "approval": 1 * (rankings >= cut),
        "ratings": 3 * (rankings[..., None] >= rng.integers(0, n, (rows, 1, 3))).sum(-1),
    }
    choice = rng.integers(len(kinds), size=rows)
    return np.stack([by_kind[kind] for kind in kinds])[choice, np.arange(rows)].astype(np.int32)


def uniform_rankings(rng, rows, n):
    return rng.random((rows, n)).argsort(1).astype(np.int32)


def mixed_observations(rng, rows, n):
    return censor_mixed(rng, uniform_rankings(rng, rows, n))
