"""The E-step for pairs: one sum over pairwise marginals, however many pairs there are.

It takes milliseconds in NumPy, and its gradient some twenty seconds to compile.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from riffle_jax._decisions.joined import joined_decisions
from riffle_jax._factors.decisions import decisions_of, log_options_of
from riffle_jax._factors.layout import Layout
from riffle_jax._learning.e_step import Statistics
from riffle_jax._learning.trees import Fitted, visits_of

_LEAST_CHANCE = 1e-14  # Less is lost in 1 - chance.


def has_only_splits(layout: Layout) -> bool:
    """A leaf of two items is a split too."""
    return all(factor.node.b or factor.node.size == 2 for factor in layout.factors)


def pair_statistics(fitted: Fitted, wins: Float[np.ndarray, "items items"]) -> Statistics:
    """Counts are right up to a multiple of the chances, which changes no gradient."""
    log_odds, log_weights = (np.asarray(array, np.float64) for array in fitted.parameters[:2])
    pairwise, pull_backs = zip(*map(_pairwise, fitted.layout.trees, log_odds), strict=True)
    joint = np.exp(log_weights)[:, None, None] * np.clip(pairwise, _LEAST_CHANCE, 1)
    slope = wins / joint.sum(0)
    counts = [pull(np.exp(own) * slope) for pull, own in zip(pull_backs, log_weights, strict=True)]
    total = (wins * np.log(joint.sum(0))).sum()
    return Statistics(total, np.array(counts), (joint * slope).sum((1, 2)))


def _pairwise(
    tree: Layout, log_odds: Float[np.ndarray, " decisions"]
) -> tuple[Float[np.ndarray, "items items"], Callable[[np.ndarray], np.ndarray]]:
    """The chance that one item precedes another, and the map from its slopes to counts."""
    chances = np.exp(log_options_of(log_odds))
    flows = visits_of(tree, log_odds)[:, None] * chances
    pairwise, ranks = np.zeros((2, len(tree.items), len(tree.items)))
    ranks[:, 0], tape = 1, []
    for factor, start in zip(tree.factors, tree.first_decisions, strict=False):
        a, b = map(list, factor.node if factor.node.b else zip(factor.node.a))
        p, q = len(a), len(b)
        cells = decisions_of(factor.kind, factor.shape).rank @ [q, 1]
        own = slice(start, start + len(cells))
        of_a, of_b = (np.bincount(cells, flow, p * q).reshape(p, q) for flow in flows[own].T)
        # The chance that each position gets each rank. What no option places comes last.
        (i, j), placing = np.ogrid[:p, :q], np.zeros((p + q, p + q))
        placing[i, i + j], placing[i, i + q] = of_a, 1 - of_a.sum(1, keepdims=True)
        placing[p + j, i + j], placing[p + j, p + j] = of_b, 1 - of_b.sum(0)
        in_a, in_b, precedes = ranks[a, :p], ranks[b, :q], of_a.cumsum(1)
        ranks[a + b, : p + q] = np.vstack([in_a @ placing[:p], in_b @ placing[p:]])
        first = in_a @ precedes @ in_b.T
        pairwise[np.ix_(a, b)], pairwise[np.ix_(b, a)] = first, 1 - first.T
        tape.append((a, b, own, cells, placing, in_a, in_b, precedes))

    def pull_back(slope: Float[np.ndarray, "items items"]) -> Float[np.ndarray, "decisions 2"]:
        by_rank, worth = np.zeros_like(ranks), np.zeros_like(flows)
        for a, b, own, cells, placing, in_a, in_b, precedes in reversed(tape):
            p, q = len(a), len(b)
            (i, j), by_first = np.ogrid[:p, :q], (slope[np.ix_(a, b)] - slope[np.ix_(b, a)].T)
            by_a, by_b = by_rank[a, : p + q], by_rank[b, : p + q]
            by_place = np.vstack([in_a.T @ by_a, in_b.T @ by_b])
            direct = (in_a.T @ by_first @ in_b)[:, ::-1].cumsum(1)[:, ::-1]
            worth[own, 0] = (by_place[i, i + j] - by_place[i, i + q] + direct).take(cells)
            worth[own, 1] = (by_place[p + j, i + j] - by_place[p + j, p + j]).take(cells)
            by_rank[a, :p] = by_a @ placing[:p].T + by_first @ in_b @ precedes.T
            by_rank[b, :q] = by_b @ placing[p:].T + by_first.T @ in_a @ precedes
        decisions, ahead = joined_decisions(tree), np.zeros(len(flows) + 1)
        for stage in range(decisions.stage.max(initial=0), -1, -1):
            here = np.flatnonzero(decisions.stage == stage)
            worth[here] += ahead[decisions.child[here]]
            ahead[here] = (chances[here] * worth[here]).sum(1)
        return flows * worth

    return pairwise, pull_back
