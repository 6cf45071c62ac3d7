"""The score of a node: the log of its evidence, over that of the uniform model.

A hierarchy's score is the sum of its nodes'. A node's choices are grouped into *cells* by which
options are left. With u an option's uniform chance in a cell, n its count and N the cell's total:

1. The node's *bias* toward an option is the odds ratio w = W / L, where over the node's cells
   W = 1 + sum of v n (1 - u), L = 1 + sum of v (N - n) u, and v = 1 / (1 + N u (1 - u)).
2. With k options and s = 1 - 1 / k, each cell has a Dirichlet prior whose mean m is in proportion
   to u w^s, and whose total is 2 / (1 - sum of m^2).
3. The score is the log marginal likelihood of the counts, less that under the uniform model, less
   (s / 2) * sum over options of (log(w)^2 + log(W L) / 2) for having fitted the bias.

Dirichlet priors stand in for the Gaussian that EM uses, as they give the evidence in closed form.
Each is about as wide as a variance of 1 in log-odds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Integer
from scipy.special import gammaln

from riffle_jax._base.ballots import Picks
from riffle_jax._base.hierarchy import Side

LARGEST_LEAF = 4  # A leaf of 5 would have 119 parameters, and splits have 10.
_CHOICES_AT_ONCE = 2**20  # Over a batch of nodes. More would leave the cache.
_CHOICES_PER_BIN = 8  # Scoring a bin takes about the memory of counting so many.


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
    # Mantel and Haenszel's odds ratio. Each cell may depart from the bias, so the weight keeps a
    # cell of many ballots from counting as more than one observation of it.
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


@dataclass(frozen=True)
class ChoiceCounts:
    """All that a search needs of top-k ballots: how often each item follows each set of items."""

    gone: Float[np.ndarray, "items choices"]
    item: Int[np.ndarray, " choices"]  # In ascending order.
    counts: Float[np.ndarray, " choices"]

    @classmethod
    def of(
        cls, tiers: Int[np.ndarray, "rows items"], weights: Float[np.ndarray, " rows"]
    ) -> "ChoiceCounts":
        """Of top-k rows. Weights may be negative, and a cell whose count ends up so is empty."""
        picks, n_items = Picks.of(tiers), tiers.shape[1]
        # Sums of random 64-bit numbers tell sets apart, however many items there are.
        as_gone, as_next = np.random.default_rng(0).integers(2**64, size=(2, n_items), dtype="u8")
        keys = picks.sum_before(as_gone[picks.item]) + as_next[picks.item]
        _, first, choice = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(picks.item[first], kind="stable")
        row, item = picks.row[first[order]], picks.item[first[order]]
        gone = np.ascontiguousarray((tiers[row] < tiers[row, item, None]).T, np.float32)
        return cls(gone, item, np.bincount(choice, weights[picks.row], len(item))[order])

    @property
    def n_items(self) -> int:
        return len(self.gone)

    def score_splits(
        self, sides: Integer[np.ndarray, "splits items"]
    ) -> Float[np.ndarray, " splits"]:
        """Score splits that mark side A with 1, side B with 2, and other items with 0."""
        sizes = np.stack([(sides == 1).sum(1), (sides == 2).sum(1)])
        rows, columns = np.minimum(sizes, int(self.gone.sum(0).max(initial=0))) + 1
        scores = []
        for batch in self._batches(sides > 0, 2 * rows * columns):
            side, width, cells = sides[batch], columns[batch], rows[batch] * columns[batch]
            starts = np.cumsum(cells) - cells
            # Cell (i, j) is numbered i width + j, and has a bin for a choice from each side.
            strides = 2 * np.where(side == 1, width[:, None], side // 2)
            bins = 2 * starts[:, None] + side - 1
            counts = self._tally(side > 0, strides, bins, 2 * cells.sum()).reshape(-1, 2).T
            node = np.repeat(np.arange(len(side)), cells)
            placed = np.divmod(np.arange(len(node)) - starts[node], width[node])
            left = sizes[:, batch].take(node, axis=1) - placed
            scores.append(split_scores(counts, left, node, len(side)))
        return np.concatenate([np.zeros(0), *scores])

    def score_leaves(self, leaves: Sequence[Side]) -> Float[np.ndarray, " leaves"]:
        """Score leaves of one size. Their cells are the sets of their items already ranked."""
        members = np.array(leaves)
        size = members.shape[1]
        remaining = 1 - (np.arange(1 << size) >> np.arange(size)[:, None] & 1)
        options = np.full((len(members), self.n_items), size)
        np.put_along_axis(options, members, np.arange(size), axis=1)
        scores = []
        for batch in self._batches(options < size, np.full(len(members), size << size)):
            option, is_member = options[batch], options[batch] < size
            count = len(option)
            bins = (option * count + np.arange(count)[:, None]) << size
            counts = self._tally(is_member, is_member << option, bins, size * count << size)
            counts, left = counts.reshape(size, -1), np.tile(remaining, count)
            cells = np.flatnonzero(counts.any(0) & (left.sum(0) > 1))
            counts, uniform = counts[:, cells], left[:, cells] / left[:, cells].sum(0)
            scores.append(node_scores(counts, uniform, cells >> size, count))
        return np.concatenate(scores)

    @cached_property
    def _firsts(self) -> Int[np.ndarray, " items+1"]:
        """Where each item's choices begin."""
        return np.searchsorted(self.item, np.arange(self.n_items + 1))

    def _batches(
        self, is_member: Bool[np.ndarray, "nodes items"], bins: Int[np.ndarray, " nodes"]
    ) -> list[slice]:
        work = is_member @ np.diff(self._firsts) + _CHOICES_PER_BIN * bins
        ends = np.flatnonzero(np.diff(work.cumsum() // _CHOICES_AT_ONCE, append=-1)) + 1
        return [*map(slice, [0, *ends], ends)]

    def _tally(
        self,
        is_member: Bool[np.ndarray, "nodes items"],
        strides: Int[np.ndarray, "nodes items"],
        bins: Int[np.ndarray, "nodes items"],
        n_bins: int,
    ) -> Float[np.ndarray, " bins"]:
        """Count each choice of a node's members: in its item's bin, plus the strides of those gone.

        Most nodes hold few of the items, so going item by item skips most of the choices.
        """
        by_item = strides.astype(np.float32)
        index, counts = [], []
        for item in np.flatnonzero(is_member.any(0)):
            nodes, choices = np.flatnonzero(is_member[:, item]), slice(*self._firsts[item:][:2])
            cell = (by_item[nodes] @ self.gone[:, choices]).astype(np.intp)
            index.append((cell + bins[nodes, item, None]).ravel())
            counts.append(self.counts[None, choices].repeat(len(nodes), 0).ravel())
        return np.bincount(np.concatenate(index), np.concatenate(counts), n_bins).clip(0.0)
