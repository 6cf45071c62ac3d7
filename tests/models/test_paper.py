"""The paper's examples and theorems."""

import itertools

import jax
import numpy as np
import pytest

import riffle_jax as rj
from tests import oracle, simulate

FOODS = ["Artichoke", "Broccoli", "Cherry", "Date"]
KITCHEN = rj.Hierarchy(FOODS, ({"Artichoke", "Broccoli"}, {"Cherry", "Date"}))
VEGETABLES = np.array([0.7, 0.3])  # Artichoke|Broccoli, and the reverse.
FRUITS = np.array([0.2, 0.8])  # Cherry|Date, and the reverse.
SHUFFLES = np.array([1, 2, 3, 4, 5, 6]) / 21  # AABB, ABAB, ABBA, BAAB, BABA, BBAA.


def kitchen(vegetables=VEGETABLES, shuffles=SHUFFLES):
    with np.errstate(divide="ignore"):
        logits = np.log(np.concatenate([vegetables, FRUITS, shuffles]))
    return rj.RiffleModel.from_logits(logits, KITCHEN, "table")


def test_example_3_a_ranking_is_two_orders_and_an_interleaving():
    ranking = rj.Rankings.parse(["Artichoke|Date|Broccoli|Cherry"], FOODS).tiers[0]
    assert oracle.interleaving(ranking, [0, 1], [2, 3]) == "ABAB"
    assert np.exp(kitchen().log_prob(ranking)) == pytest.approx(0.7 * 0.8 * 2 / 21, rel=1e-5)


def test_example_7_first_place_masks_two_factors_and_third_place_does_not_factor():
    every = oracle.rankings(4)
    posterior = kitchen().condition(rj.Rankings.parse(["Artichoke"], FOODS).tiers[0])
    masked = kitchen(VEGETABLES * [1, 0], SHUFFLES * [1, 1, 1, 0, 0, 0])
    np.testing.assert_allclose(posterior.log_prob(every), masked.log_prob(every), atol=1e-5)
    assert decomposes((every[:, 0] == 0)[None], 4, [0, 1])[0]
    assert not decomposes((every[:, 0] == 2)[None], 4, [0, 1])[0]


def parts(n, a):
    """Which interleaving, which order of A and which order of B each ranking has."""
    b = [item for item in range(n) if item not in a]
    return [oracle.outcome_indices(n, *node)[1] for node in ((a, b), (a, []), (b, []))]


def decomposes(subsets, n, a):
    """Whether each set of rankings is the product of its three projections."""
    sizes = [(subsets @ np.eye(part.max() + 1)[part] > 0).sum(1) for part in parts(n, a)]
    return np.prod(sizes, axis=0) == subsets.sum(1)


@pytest.mark.parametrize(("n", "ordered_partitions"), [(3, 13), (4, 75)])
def test_theorems_17_and_18_exactly_the_partial_rankings_always_decompose(n, ordered_partitions):
    # Whatever decomposes everywhere is a product at one split, so those are all the candidates.
    projections = [
        np.array(list(itertools.product([False, True], repeat=part.max() + 1)))[1:, part]
        for part in parts(n, list(range(n // 2)))
    ]
    subsets = np.array([a & b & c for a, b, c in itertools.product(*projections)])
    for size in range(1, n):
        for a in itertools.combinations(range(n), size):
            subsets = subsets[decomposes(subsets, n, list(a))]
    partial = {tuple(oracle.allowed(tiers)) for tiers in itertools.product(range(n), repeat=n)}
    assert len(partial) == ordered_partitions
    assert {tuple(subset) for subset in subsets} == partial


@pytest.mark.parametrize("seed", range(6))
def test_random_hierarchies_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    n, kind = (7, 7, 6, 5, 2, 1)[seed], ("table", "lattice", "auto")[seed % 3]
    tree = simulate.random_tree(rng, range(n), largest_leaf=4)
    enumerated = oracle.Enumerated(tree, kind)
    logits = rng.normal(size=enumerated.n_logits)
    model, probs = (
        rj.RiffleModel.from_logits(logits, simulate.hierarchy(tree), kind),
        enumerated.probs(logits),
    )
    rankings = simulate.uniform_rankings(rng, 256, n)
    top_k = np.minimum(rankings, rng.integers(0, n, (256, 1)))
    # This many rows take the shortcut for top-k ballots, unless a tie or a wide gap rules it out.
    for batch in (top_k, 40 * top_k, simulate.censor_mixed(rng, rankings)):
        np.testing.assert_allclose(model.log_prob(batch), oracle.log_prob(probs, batch), atol=2e-5)
    given = simulate.censor_mixed(rng, rankings[:1], ["ratings"])[0]
    expected = oracle.log_prob(oracle.posterior(probs, given), top_k)
    np.testing.assert_allclose(model.condition(given).log_prob(top_k), expected, atol=2e-5)


def test_the_route_for_top_k_gives_the_same_gradient():
    tree = simulate.tree_of((({0, 3, 4}, {1, 2}), 5))
    rankings = simulate.uniform_rankings(np.random.default_rng(0), 256, 6)
    batch = np.minimum(rankings, np.arange(256)[:, None] % 6)
    enumerated = oracle.Enumerated(tree, "auto")
    logits, step = np.random.default_rng(1).normal(size=(2, enumerated.n_logits))

    def total(logits):
        return rj.RiffleModel.from_logits(logits, simulate.hierarchy(tree)).log_prob(batch).sum()

    ends = [
        oracle.log_prob(enumerated.probs(logits + h * step), batch).sum() for h in (1e-5, -1e-5)
    ]
    assert jax.jit(jax.grad(total))(logits) @ step == pytest.approx(
        (ends[0] - ends[1]) / 2e-5, rel=1e-4
    )
