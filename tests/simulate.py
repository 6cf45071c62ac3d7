"""Seeded random hierarchies and observations for tests."""

import jax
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


def planted(seed, tree, interleaving="lattice", scale=1.0):
    """A model with random logits."""
    on = hierarchy(tree)
    size = len(rj.RiffleModel.uniform(on, interleaving).logits())
    logits = scale * np.random.default_rng(seed).normal(size=size)
    return rj.RiffleModel.from_logits(logits, on, interleaving)


def ballots(seed, model, rows, kinds=("full", "top", "approval", "ratings")):
    rankings = model.sample(jax.random.key(seed), rows)
    return rj.Rankings(model.items, censor_mixed(np.random.default_rng(seed), rankings, kinds))


def mean_score(model, data):
    return np.average(np.asarray(model.log_prob(data.tiers), float), weights=data.weights)


def subtrees(on, least=2):
    """The sets of at least `least` items that a hierarchy keeps together."""
    groups, pending = set(), [on.tree]
    while pending:
        part = pending.pop()
        groups.add(frozenset(_leaves(part)))
        pending += part if isinstance(part, tuple) else []
    return {names for names in groups if len(names) >= least}


def _leaves(part):
    if isinstance(part, tuple):
        return [*_leaves(part[0]), *_leaves(part[1])]
    return [part] if isinstance(part, str) else [*part]
