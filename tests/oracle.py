"""Enumeration in NumPy float64, from the paper's definitions. It shares no code with the library.

A tree is nested pairs with frozensets of item indices as leaves. A distribution is a vector of
probabilities over `rankings(n)`.
"""

import itertools
import math
from functools import cache

import numpy as np


@cache
def rankings(n):
    """Every full ranking, as each item's rank."""
    return np.array(list(itertools.permutations(range(n))))


def members(tree):
    return (
        sorted(tree) if isinstance(tree, frozenset) else sorted(members(tree[0]) + members(tree[1]))
    )


def relative_ranking(ranks, items):
    """Definition 1: the items, best first."""
    return tuple(sorted(items, key=lambda item: ranks[item]))


def interleaving(ranks, a, b):
    """Definition 2: which side holds each rank."""
    return "".join("A" if item in a else "B" for item in relative_ranking(ranks, [*a, *b]))


def nodes(tree):
    """(A, B) for each split and (items, []) for each leaf, in the documented order of logits."""

    def walk(part):
        if isinstance(part, frozenset):
            return [(sorted(part), [])] if len(part) > 1 else []
        sides = sorted(map(members, part), key=lambda side: (len(side), side))
        return [tuple(sides), *walk(part[0]), *walk(part[1])]

    return sorted(walk(tree), key=lambda node: (len(node[0]) + len(node[1]), node))


def outcome_indices(n, a, b):
    """A node's outcomes in lexicographic order, and which of them each ranking has."""
    seen = [interleaving(r, a, b) if b else relative_ranking(r, a) for r in rankings(n)]
    listed = sorted(set(seen))
    index = {outcome: place for place, outcome in enumerate(listed)}
    return listed, np.array([index[outcome] for outcome in seen])


def lattice_steps(outcome, p, q):
    """The (i, j, side) of each step that is not forced."""
    i = j = 0
    for side in outcome:
        if i < p and j < q:
            yield i, j, int(side == "B")
        i, j = i + (side == "A"), j + (side == "B")


class Enumerated:
    """The riffle model with given logits, written out in full."""

    def __init__(self, tree, interleaving_kind):
        self.n = len(members(tree))
        self.factors = []
        for a, b in nodes(tree):
            listed, index = outcome_indices(self.n, a, b)
            lattice = interleaving_kind == "lattice" or (
                interleaving_kind == "auto" and len(a) == 1
            )
            shape = (len(a), len(b), 2) if b and lattice else (len(listed),)
            self.factors.append((shape, listed, index))
        self.n_logits = sum(math.prod(shape) for shape, _, _ in self.factors)

    def probs(self, logits):
        joint = np.ones(math.factorial(self.n))
        start = 0
        for shape, listed, index in self.factors:
            odds = np.exp(np.asarray(logits, float)[start : start + math.prod(shape)]).reshape(
                shape
            )
            start += odds.size
            if len(shape) == 3:
                p, q, _ = shape
                odds *= [[[p - i, q - j] for j in range(q)] for i in range(p)]
                odds /= odds.sum(-1, keepdims=True)
                odds = np.array(
                    [np.prod([odds[s] for s in lattice_steps(o, p, q)]) for o in listed]
                )
            joint *= (odds / odds.sum())[index]
        return joint

    def counts(self, mass):
        """How much of a measure over rankings uses each entry."""
        counts = [np.zeros(0)]
        for shape, listed, index in self.factors:
            by_outcome = np.bincount(index, mass)
            if len(shape) == 3:
                grid = np.zeros(shape)
                for outcome, weight in zip(listed, by_outcome, strict=True):
                    for step in lattice_steps(outcome, *shape[:2]):
                        grid[step] += weight
                by_outcome = grid.ravel()
            counts.append(by_outcome)
        return np.concatenate(counts)


def allowed(tiers):
    """Definition 12: which rankings agree with an observation."""
    every = rankings(len(tiers))
    agrees = np.ones(len(every), bool)
    for i, j in itertools.permutations(range(len(tiers)), 2):
        if tiers[i] < tiers[j]:
            agrees &= every[:, i] < every[:, j]
    return agrees


def log_prob(probs, batch):
    with np.errstate(divide="ignore"):
        return np.log([probs[allowed(tiers)].sum() for tiers in batch])


def posterior(probs, tiers):
    kept = probs * allowed(tiers)
    return kept / kept.sum()


def rank_marginals(probs, n):
    return np.array([np.bincount(column, probs, n) for column in rankings(n).T])


def pairwise_marginals(probs, n):
    every = rankings(n)
    return np.einsum("r,rij->ij", probs, every[:, :, None] < every[:, None, :])


def next_choice(probs, tiers):
    last = np.flatnonzero(tiers == max(tiers))
    best = last[rankings(len(tiers))[:, last].argmin(1)]
    return np.bincount(best, posterior(probs, tiers), len(tiers))


def entropy(probs):
    return -sum(p * math.log(p) for p in probs if p)


def kl_divergence(probs, others):
    return sum(p * math.log(p / q) for p, q in zip(probs, others, strict=True) if p)


def index_of(samples):
    """Where each full ranking stands in `rankings(n)`."""
    n = samples.shape[-1]
    place_values = n ** np.arange(n)[::-1]
    assert (np.sort(samples, -1) == np.arange(n)).all()
    return np.searchsorted(rankings(n) @ place_values, samples @ place_values)


def all_trees(items, largest_leaf):
    """Every hierarchy over the items, once."""
    if len(items) <= largest_leaf:
        yield frozenset(items)
    first, *rest = items
    for size in range(len(rest)):
        for company in itertools.combinations(rest, size):
            others = [item for item in rest if item not in company]
            sides = (list(all_trees(side, largest_leaf)) for side in ([first, *company], others))
            yield from itertools.product(*sides)


def agreeing(tiers):
    """Which rankings one row allows, where -1 is an item that it does not compare."""
    every, compared = rankings(len(tiers)), np.flatnonzero(tiers >= 0)
    agrees = np.ones(len(every), bool)
    for i in compared:
        for j in compared[tiers[compared] > tiers[i]]:
            agrees &= every[:, i] < every[:, j]
    return agrees


def plackett_luce_log_probs(scores):
    """Each ranking's log-probability: a product of softmaxes over the items that are left."""
    best_first = np.asarray(scores, np.float64)[rankings(len(scores)).argsort(1)]
    return (best_first - np.logaddexp.accumulate(best_first[:, ::-1], axis=1)[:, ::-1]).sum(1)


def plackett_luce_log_prob(scores, tiers):
    return np.logaddexp.reduce(plackett_luce_log_probs(scores)[agreeing(np.asarray(tiers))])
