"""Finding hierarchies."""

import itertools
import math
from collections import defaultdict
from functools import cache

import jax
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._base.tiers import uniform_log_prob
from riffle_jax._search.anchors import triplet_information
from tests import oracle, simulate


def plain_score(tiers, a, b):
    """A node's score as `_search/score.py` defines it, one ballot and one cell at a time."""
    options = [a, b] if b else [(item,) for item in a]
    cells = defaultdict(lambda: np.zeros(len(options)))
    for row in tiers:
        left = [len(option) for option in options]
        for item in np.argsort(row)[: row.max()]:
            for index, option in enumerate(options):
                if item in option and np.count_nonzero(left) > 1:
                    cells[tuple(left)][index] += 1
                    left[index] -= 1
    won, lost = np.ones((2, len(options)))
    for left, counts in cells.items():
        even = np.array(left) / sum(left)
        voice = 1 / (1 + counts.sum() * even * (1 - even))
        won += voice * counts * (1 - even)
        lost += voice * (counts.sum() - counts) * even
    share = 1 - 1 / len(options)
    score = -share / 2 * (np.log(won / lost) ** 2 + np.log(won * lost) / 2).sum()
    for left, counts in cells.items():
        mean = left * (won / lost) ** share / (left @ (won / lost) ** share)
        prior = 2 * mean / (1 - mean @ mean)
        score += math.lgamma(prior.sum()) - math.lgamma(prior.sum() + counts.sum())
        for count, weight, size in zip(counts, prior, left, strict=True):
            if count:
                score += math.lgamma(weight + count) - math.lgamma(weight)
                score -= count * math.log(size / sum(left))
    return score


def indices(tree):
    if isinstance(tree, tuple):
        return tuple(map(indices, tree))
    return frozenset(int(name.split()[1]) for name in ([tree] if isinstance(tree, str) else tree))


@pytest.mark.parametrize(("n", "seed"), [(3, 0), (4, 1), (5, 2), (6, 3), (6, 4), (6, 5)])
def test_exact_search_equals_brute_force(n, seed):
    rng = np.random.default_rng(seed)
    # Two blocs with unlike tastes, so that no hierarchy is plainly right.
    utilities = 1.5 * rng.normal(size=(2, n))[rng.integers(2, size=150)] + rng.gumbel(size=(150, n))
    tiers = np.minimum((-utilities).argsort(1).argsort(1), rng.integers(1, n, (150, 1)))
    node_score = cache(lambda a, b: plain_score(tiers, a, b))

    def score(tree):
        return sum(node_score(tuple(a), tuple(b)) for a, b in oracle.nodes(tree))

    best = max(map(score, oracle.all_trees(list(range(n)), largest_leaf=4)))
    for search in ("exact", "local"):
        learned = rj.fit(rj.Rankings(simulate.names(n), tiers), search=search).model.hierarchy
        assert score(indices(learned.tree)) == pytest.approx(best, abs=1e-8)


def test_triplet_information_is_mutual_information():
    every = oracle.rankings(4)
    probs = np.random.default_rng(0).dirichlet(np.ones(24))
    information = triplet_information(every, probs)
    for i, j, k in itertools.permutations(range(4), 3):
        cells = every[:, i], 1 * (every[:, j] < every[:, k])
        entropies = [
            oracle.entropy(np.bincount(c, probs)) for c in (*cells, 2 * cells[0] + cells[1])
        ]
        assert information[i, j, k] == pytest.approx(
            entropies[0] + entropies[1] - entropies[2], abs=1e-12
        )


PLANTED = {
    8: (({0, 5}, {2, 7}), ({1, 3, 6}, 4)),
    11: ((({0, 9}, {4, 6, 10}), 2), ({1, 8}, {3, 5, 7})),
    14: ((({0, 13, 4}, {7, 9}), {2, 11}), ({1, 5, 12}, ({3, 8}, {6, 10}))),
}


@pytest.mark.parametrize("search", ["auto", "anchors"])
@pytest.mark.parametrize("n", PLANTED)
@pytest.mark.usefixtures("optimised")
def test_planted_hierarchies_are_recovered(n, search):
    truth = simulate.planted(n, simulate.tree_of(PLANTED[n]))
    kinds = ("top", "approval", "ratings", *["full"] * (n == 11))
    data = simulate.ballots(n, truth, 8000, kinds)
    assert (data.tiers.max(1) == n - 1).any() or "full" not in kinds
    result = rj.fit(data, search=search, interleaving="lattice")
    assert simulate.subtrees(result.model.hierarchy, 4) == simulate.subtrees(truth.hierarchy, 4)
    assert result.converged
    assert len(result.hierarchies) == len(result.log_likelihoods) > 1
    assert result.hierarchies[-1] == result.model.hierarchy


@pytest.mark.usefixtures("optimised")
def test_the_local_search_finds_a_tree_of_40_items():
    truth = simulate.planted(
        0, simulate.balanced_tree(np.random.default_rng(0).permutation(40).tolist())
    )
    data = rj.Rankings(truth.items, truth.sample(jax.random.key(0), 400))
    learned = rj.fit(data, interleaving="lattice").model.hierarchy
    assert simulate.subtrees(learned, 10) == simulate.subtrees(truth.hierarchy, 10)


def test_subsets_are_smoothed_by_what_they_show():
    rng = np.random.default_rng(0)
    rankings, shown = (simulate.uniform_rankings(rng, 120, 6) for _ in range(2))
    uniform = rj.RiffleModel.uniform(simulate.hierarchy(simulate.chain_tree(6)))
    noise, agreement = (
        rj.fit(
            rj.Rankings(uniform.items, np.where(shown < 3, tiers, -1)),
            uniform.hierarchy,
            max_iterations=12,
        ).model
        for tiers in (rankings, np.arange(6))
    )
    assert uniform.kl_divergence(noise) < 0.05
    assert agreement.log_prob(np.arange(6)) > np.log(0.1)


@pytest.mark.parametrize(
    ("rows", "kinds"),
    [(30, ["full"]), (30, ["top"]), (1000, ["full"]), (200, ["approval", "ratings"])],
)
def test_noise_is_not_learned(rows, kinds):
    rng = np.random.default_rng(rows)
    tiers = simulate.censor_mixed(rng, simulate.uniform_rankings(rng, rows + 1024, 8), kinds)
    model = rj.fit(rj.Rankings(simulate.names(8), tiers[:rows])).model
    assert (model.log_prob(tiers[rows:]) - uniform_log_prob(tiers[rows:])).mean() > -0.05


@pytest.mark.filterwarnings("ignore:these items were never compared")
@pytest.mark.parametrize("n_items", [8, 30])
@pytest.mark.parametrize("kind", ["top-1", "top-3", "full", "approval", "subset"])
def test_more_of_the_same_ballot_never_weakens_its_favourite(kind, n_items):
    order = np.random.default_rng(0).permutation(n_items)
    ballot = {
        "top-1": order.clip(max=1),
        "top-3": order.clip(max=3),
        "full": order,
        "approval": (order > 2).astype(int),
        "subset": np.where(order < 4, order, -1),
    }[kind]
    chances = np.array([
        rj.fit(rj.Rankings(simulate.names(n_items), [ballot], [count])).model.rank_marginals()
        for count in (1, 3, 4, 5, 10, 30, 100)
    ])[:, ballot == 0, 0].sum(1)  # fmt: skip
    # The tree is searched anew for each count, which can cost a point or two.
    assert (chances > np.maximum.accumulate(chances) - 0.04).all() and chances[-1] > 0.95


def test_a_favourite_stands_out_of_ballots_that_are_otherwise_noise():
    others = 1 + simulate.uniform_rankings(np.random.default_rng(0), 10, 29)
    tiers = np.c_[np.zeros(10, int), others].clip(max=3)
    for count in 4, 5, 10:
        model = rj.fit(rj.Rankings(simulate.names(30), tiers[:count])).model
        assert model.rank_marginals()[0, 0] > 0.6


@pytest.mark.parametrize("options", [{}, {"components": "auto", "ensemble": 2}, {"components": 2}])
@pytest.mark.parametrize(
    ("items", "ballot", "count", "least"),
    [
        ("a", "a", 3, 1),
        ("ab", "b", 40, 0.9),
        ("abcd", "c|a|b|d", 1, 1 / 20),
        ("abcd", "c|a", 500, 0.9),
        ("abcd", "", 9, 1),
    ],
)
def test_degenerate_data_gives_a_sensible_model(items, ballot, count, least, options):
    data = rj.Rankings.parse([ballot], list(items), [count])
    model = rj.fit(data, **options).model
    assert np.isfinite(model.log_prob(oracle.rankings(len(items)))).all()
    assert np.exp(model.log_prob(data.tiers[0])) > least - 1e-5
