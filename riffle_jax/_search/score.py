"""The score of a node: the log of its evidence, over that of the uniform model.

A hierarchy's score is the sum of its nodes'. Choices are grouped by cell, and the node pays for
the bias that it is fitted with. Dirichlet priors stand in for the Gaussian that EM uses, as they
give the evidence in closed form. Each is about as wide as a variance of 1 in log-odds.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln


def node_scores(
    counts: Float[np.ndarray, "options cells"],
    uniform: Float[np.ndarray, "options cells"],
    node: Int[np.ndarray, " cells"],
    n_nodes: int,
) -> Float[np.ndarray, " nodes"]:
    """Score nodes from the cells that ballots reach. `uniform` is 0 for an option that is gone."""

    def by_node(values: Float[np.ndarray, "options cells"]) -> Float[np.ndarray, "options nodes"]:
        return np.stack([np.bincount(node, row, n_nodes) for row in values])

    total = counts.sum(0)
    # Mantel and Haenszel's odds ratio. However many ballots a cell has, it is one witness to it.
    weight = 1 / (1 + total * uniform * (1 - uniform))
    won = by_node(weight * counts * (1 - uniform)) + 1
    lost = by_node(weight * (total - counts) * uniform) + 1
    free_share = 1 - 1 / len(counts)
    log_odds = np.log(won / lost)
    # Laplace's approximation to the integral over the bias.
    cost = log_odds**2 + np.log(won * lost) / 2

    mean = uniform * np.exp(free_share * log_odds).take(node, axis=1)
    mean /= mean.sum(0)
    prior_total = 2 / np.maximum((mean * (1 - mean)).sum(0), 1e-4)
    evidence = gammaln(prior_total) - gammaln(prior_total + total)
    for count, share, chance in zip(counts, mean, uniform, strict=True):
        seen = np.flatnonzero(count)
        count, prior = count[seen], (prior_total * share)[seen]
        evidence[seen] += gammaln(prior + count) - gammaln(prior) - count * np.log(chance[seen])
    return np.bincount(node, evidence, n_nodes) - free_share / 2 * cost.sum(0)


def split_scores(
    counts: Float[np.ndarray, "2 cells"],
    left: Int[np.ndarray, "2 cells"],
    node: Int[np.ndarray, " cells"],
    n_nodes: int,
) -> Float[np.ndarray, " nodes"]:
    """Score splits from each lattice point's counts, and the items that each side has left."""
    chosen = np.flatnonzero(counts.any(0) & left.all(0))
    counts, left = counts.take(chosen, axis=1), left.take(chosen, axis=1)
    return node_scores(counts, left / left.sum(0), node[chosen], n_nodes)
