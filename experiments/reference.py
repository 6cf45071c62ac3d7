"""Scores and expected counts in NumPy float64, against which the benchmark checks each kernel.

It reads a model through `hierarchy` and `logits()`, as docs/model-files.md lays those out.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

import riffle_jax as rj

Tiers = Int[np.ndarray, "rows items"]


class Factor(NamedTuple):
    a: list[int]
    b: list[int]  # Empty for a leaf.
    probs: Float[np.ndarray, "..."]  # `[p, q, 2]` for a lattice, and else one for each outcome.


def nodes_of(model: rj.RiffleModel) -> list[list[list[int]]]:
    nodes = []

    def members(tree: object) -> list[int]:
        if isinstance(tree, tuple):
            nodes.append(sorted(map(members, tree), key=lambda side: (len(side), side)))
            return sorted(nodes[-1][0] + nodes[-1][1])
        leaf = sorted(map(model.items.index, [tree] if isinstance(tree, str) else tree))
        nodes.extend([[leaf, []]] * (len(leaf) > 1))
        return leaf

    members(model.hierarchy.tree)
    return sorted(nodes, key=lambda node: (len(node[0] + node[1]), node))


def factors_of(model: rj.RiffleModel, kind: str) -> Iterator[Factor]:
    """For a model whose splits are all of one kind."""
    logits = np.asarray(model.logits(), np.float64)
    for a, b in nodes_of(model):
        shape = (len(a), len(b), 2) if b and kind == "lattice" else (len(_outcomes(a, b)),)
        of_node, logits = np.split(logits, [np.prod(shape)])
        left = np.array(shape[:2]) - np.moveaxis(np.indices(shape[:2]), 0, -1) if shape[1:] else 1
        yield Factor(a, b, softmax(of_node.reshape(shape) + np.log(left), axis=-1))


def infer(
    model: rj.RiffleModel,
    kind: str,
    tiers: Tiers,
    weights: Float[np.ndarray, " rows"] | None = None,
) -> tuple[Float[np.ndarray, " rows"], list[Float[np.ndarray, "..."]]]:
    """Each row's log-probability, and each factor's expected counts over all rows."""
    weights = np.ones(len(tiers)) if weights is None else weights
    by_factor = [
        (_lattice if factor.probs.ndim > 1 else _table)(factor, np.asarray(tiers), weights)
        for factor in factors_of(model, kind)
    ]
    return sum(np.log(mass) for mass, _ in by_factor), [counts for _, counts in by_factor]


def em_step(hierarchy: rj.Hierarchy, kind: str, tiers: Tiers) -> Float[np.ndarray, " entries"]:
    """The chances after one step of the paper's EM from the uniform model, with no smoothing."""
    _, counts = infer(rj.RiffleModel.uniform(hierarchy, kind), kind, tiers)
    return np.concatenate(
        [
            (of_factor / of_factor.sum(-1, keepdims=True).clip(1e-300)).ravel()
            for of_factor in counts
        ]
    )


def head_score(
    model: rj.RiffleModel, outputs: Float[np.ndarray, " outputs"], tiers: Int[np.ndarray, " items"]
) -> float:
    """Under a head over this model's tree, as docs/model.md defines it. Leaves read no output."""
    strengths, total = np.exp(outputs[: len(tiers)]), 0.0
    by_decision = np.pad(0.3 * outputs[len(tiers) :], (0, len(tiers) ** 2))
    for a, b in nodes_of(model):
        if not b:
            picked = strengths[a][_outcomes(a, b)]
            probs = (picked / picked[:, ::-1].cumsum(1)[:, ::-1]).prod(1)
            total += np.log(_table(Factor(a, b, probs), tiers[None], np.ones(1))[0][0])
            by_decision = by_decision[len(probs) - 1 :]
            continue
        cells, by_decision = np.split(by_decision, [len(a) * len(b)])
        left_a, left_b = (np.sort(strengths[side]).cumsum()[::-1] for side in (a, b))
        odds = left_a[:, None] / left_b * np.exp(cells.reshape(len(a), -1))
        probs = np.stack([odds / (1 + odds), 1 / (1 + odds)], axis=-1)
        total += np.log(_lattice(Factor(a, b, probs), tiers[None], np.ones(1))[0][0])
    return total


def pairwise(model: rj.RiffleModel) -> Float[np.ndarray, "items items"]:
    """The chance that one item precedes another under lattices, by listing each interleaving."""
    n_items = len(model.items)
    ranks, before = np.tile(np.eye(1, n_items), (n_items, 1)), np.zeros((n_items, n_items))
    for a, b, probs in factors_of(model, "lattice"):
        p, size, listed = len(a), len(a + b), _outcomes(a, b)
        side = 1 * (listed >= p)
        j = side.cumsum(1) - side
        padded = np.pad(probs, [(0, 1), (0, 1), (0, 0)], constant_values=1)
        chances, places = padded[np.arange(size) - j, j, side].prod(1), listed.argsort(1)
        precedes = np.tensordot(chances, places[:, :p, None] < places[:, None, p:], 1)
        placing = np.tensordot(chances, places[..., None] == np.arange(size), 1)
        in_a, in_b = ranks[a, :p], ranks[b, : len(b)]
        before[np.ix_(a, b)] = in_a @ precedes @ in_b.T
        before[np.ix_(b, a)] = 1 - before[np.ix_(a, b)].T
        ranks[a + b, :size] = np.vstack([in_a @ placing[:p], in_b @ placing[p:]])
    return before


def _outcomes(a: list[int], b: list[int]) -> Int[np.ndarray, "outcomes size"]:
    """The position that comes at each rank. A's come first, and then B's."""
    size = len(a + b)
    if not b:
        return np.array([*itertools.permutations(range(size))])
    chosen = itertools.combinations(range(size), len(a))
    return np.array(
        [[*first_side, *sorted({*range(size)} - {*first_side})] for first_side in chosen]
    ).argsort(1)


def _table(factor: Factor, tiers: Tiers, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b, probs = factor
    in_node = np.hstack([np.sort(tiers[:, a]), np.sort(tiers[:, b])]) if b else tiers[:, a]
    kept = probs * (np.diff(in_node[:, _outcomes(a, b)]) >= 0).all(2)
    return kept.sum(1), weights / kept.sum(1) @ kept


def _lattice(factor: Factor, tiers: Tiers, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (p, q, _), a, b = factor.probs.shape, np.sort(tiers[:, factor.a]), np.sort(tiers[:, factor.b])
    gaps = np.moveaxis(b[:, None] - a[..., None], 0, -1)
    steps = factor.probs[..., None] * np.stack([gaps >= 0, gaps <= 0], axis=2)
    after, before = np.ones((p + 1, q + 1, len(tiers))), np.zeros((p + 1, q + 1, len(tiers)))
    for i, j in reversed([*np.ndindex(p, q)]):
        after[i, j] = steps[i, j, 0] * after[i + 1, j] + steps[i, j, 1] * after[i, j + 1]
    before[0, 0] = weights / after[0, 0]
    for i, j in np.ndindex(p, q):
        before[i + 1, j] += before[i, j] * steps[i, j, 0]
        before[i, j + 1] += before[i, j] * steps[i, j, 1]
    ahead = np.stack([after[1:, :-1], after[:-1, 1:]], axis=2)
    return after[0, 0], (before[:-1, :-1, None] * steps * ahead).sum(-1)


def plackett_luce(scores: Float[np.ndarray, " items"], tiers: Int[np.ndarray, " items"]) -> float:
    """For each tier, the chance that its clocks all ring before any worse, on a fine grid."""
    log_times, spacing = np.linspace(-25, 10, 5000, retstep=True)
    total = 0.0
    for tier in np.unique(tiers)[:-1]:
        log_ratios = scores[tiers == tier] - np.logaddexp.reduce(scores[tiers > tier])
        rung = -np.expm1(-np.exp(log_ratios[:, None] + log_times))
        terms = log_times - np.exp(log_times) + np.log(rung).sum(0)
        total += np.logaddexp.reduce(terms) + np.log(spacing)
    return total
