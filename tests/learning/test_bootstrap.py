"""Support for subtrees, and intervals for the estimator that was used."""

import jax
import numpy as np
import pytest

import riffle_jax as rj
from tests import simulate

TREE = simulate.tree_of((({0, 3}, 4), ({1, 5}, 2)))


def test_bootstrap_support_and_intervals():
    truth = simulate.planted(0, TREE)
    data = simulate.ballots(0, truth, 3000, ["top", "full"])
    model = rj.fit(data, truth.hierarchy).model
    found = rj.bootstrap(model, data, replicates=40)
    assert found.support[frozenset(["item 0", "item 3", "item 4"])] > 0.9
    for name in ("rank_marginals", "pairwise_marginals"):
        (low, high), true = getattr(found, name), np.asarray(getattr(truth, name)())
        assert ((low <= true) & (true <= high)).mean() > 0.8
        assert 0.01 < (high - low).max() < 0.06
    noise = rj.Rankings(truth.items, simulate.uniform_rankings(np.random.default_rng(0), 300, 6))
    assert (
        rj.bootstrap(model, noise, replicates=20).support[frozenset(["item 0", "item 3", "item 4"])]
        < 0.5
    )


@pytest.mark.parametrize("smoothing", [1, 300])
def test_intervals_follow_the_smoothing_of_the_fit(smoothing):
    truth, rng = simulate.planted(0, TREE), np.random.default_rng(0)
    data = simulate.ballots(0, truth, 300, ["top", "full"])

    def fitted(weights):
        reweighted = rj.Rankings(data.items, data.tiers, weights)
        return rj.fit(reweighted, truth.hierarchy, smoothing=smoothing).model

    low, high = rj.bootstrap(fitted(data.weights), data).pairwise_marginals
    refits = [fitted(rng.multinomial(300, [1 / 300] * 300)).pairwise_marginals() for _ in range(40)]
    np.testing.assert_allclose((low + high) / 2, np.mean(refits, axis=0), atol=0.025)
    assert (high - low).mean() == pytest.approx(3.92 * np.std(refits, axis=0).mean(), rel=0.2)


def test_a_model_with_no_record_of_its_prior_gets_the_one_that_the_ballots_favour():
    truth = simulate.planted(0, TREE, scale=0.2)
    data = simulate.ballots(0, truth, 100, ["full"])
    chosen, heavy = (rj.fit(data, truth.hierarchy, smoothing=own).model for own in ("auto", 300))
    recorded, narrow, chosen_anew = (
        np.diff(rj.bootstrap(model, data, replicates=200).pairwise_marginals, axis=0).mean()
        for model in (chosen, heavy, jax.device_get(heavy))
    )
    assert chosen_anew == pytest.approx(recorded, rel=0.1)
    assert narrow < 0.5 * recorded
