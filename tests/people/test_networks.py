"""The predictor: networks with heads, blended with the ensemble that knows no covariates."""

from functools import partial

import jax
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._core import budget
from riffle_jax._core.entries import room_of
from riffle_jax._core.layout import Layout
from riffle_jax._heads.blend import blended
from riffle_jax._learning import networks
from riffle_jax._learning.headed import headed_scorers
from riffle_jax._learning.people import People
from tests import oracle, simulate

ITEMS, EVERY = simulate.names(4), oracle.rankings(4)
OPTIONS = {"components": "auto", "ensemble": 2}


def people(seed, rows=600):
    """The order turns at both ends of x, which no regression can say."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, rows))
    utilities = 2 * np.outer(np.sign(abs(x) - 0.7), np.arange(4))
    rankings = (-utilities - rng.gumbel(size=(rows, 4))).argsort(1).argsort(1)
    tiers = simulate.censor_mixed(rng, rankings, ["top", "full"])
    return rj.Rankings(ITEMS, tiers, covariates={"x": x, "noise": noise})


def test_a_turn_is_predicted_and_saved(tmp_path, optimised):
    result, test = rj.fit(people(0), covariates=["x", "noise"], **OPTIONS), people(1)
    scores = result.model.given(test.covariates).log_prob(test.tiers)
    assert scores.mean() > result.model.log_prob(test.tiers).mean() + 0.5
    rj.save(result, tmp_path / "model")
    jax.tree.map(np.testing.assert_array_equal, rj.load(tmp_path / "model"), result.model)
    with pytest.raises(ValueError, match="networks are not refitted"):
        rj.bootstrap(result.model, people(0))


def test_pairs_teach_the_networks(optimised):
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    rankings = np.where(x[:, None] > 0, np.arange(4), np.arange(4)[::-1])
    pairs = np.where(rng.random((600, 4)).argsort(1) < 2, rankings, -1)
    model = rj.fit(rj.Rankings(ITEMS, pairs, covariates={"x": x}), covariates="x", **OPTIONS).model
    against, in_favour = model.given({"x": [-1, 1]}).pairwise_marginals()[:, 0, 3]
    assert against < 0.1 and in_favour > 0.9


def test_an_accelerator_trains_the_same_networks_as_one_batch(monkeypatch, optimised):
    """Five members in batches of three, with rows of two kinds."""
    monkeypatch.setattr(networks, "_CHECKS", 2)
    monkeypatch.setattr(networks, "_STEPS_PER_CHECK", 5)
    data = people(0, rows=100)
    tiers = np.where(np.arange(100)[:, None] % 8 == np.arange(4), -1, data.tiers)
    asked = People.of(rj.Rankings(ITEMS, tiers, covariates=data.covariates), data.covariates)
    layout = Layout.of([rj.Hierarchy(ITEMS, (set(ITEMS[:2]), set(ITEMS[2:])))] * 5, "lattice")
    kinds, log_odds = headed_scorers(layout, asked.rows.tiers), np.zeros((5, room_of(layout)))
    in_turn = networks.train_members(np.random.default_rng(0), asked, kinds, log_odds, 1)
    monkeypatch.setattr(budget, "fits_per_call", lambda: 3)
    batched = networks.train_members(np.random.default_rng(0), asked, kinds, log_odds, 1)
    assert len(kinds) == 2 and abs(in_turn[0][-1]).max() > 0.01
    jax.tree.map(partial(np.testing.assert_allclose, atol=2e-3), batched, in_turn)


def test_noise_gives_the_ensemble_without_it(optimised):
    with pytest.warns(UserWarning, match="did not help"):
        model = rj.fit(data := people(0), covariates=["noise"], **OPTIONS).model
    expected = rj.fit(data, **OPTIONS).model.log_prob(data.tiers)
    np.testing.assert_allclose(model.given(data.covariates).log_prob(data.tiers), expected, 1e-5)


def test_a_blend_answers_as_the_mixture_that_it_is():
    rng, tree = np.random.default_rng(0), simulate.chain_tree(4)
    shared, head = simulate.planted(0, tree), rj.Head(ITEMS)
    personal = head(rng.normal(size=(3, 4)))
    blend, tiers = blended(shared, personal, 0.7), simulate.mixed_observations(rng, 3, 4)
    of_shared = oracle.Enumerated(tree, "lattice").probs(shared.logits())
    probs = 0.3 * of_shared + 0.7 * np.exp(personal.log_prob(EVERY[None]))
    np.testing.assert_allclose(np.exp(blend.log_prob(EVERY[None])), probs, rtol=1e-4)
    np.testing.assert_allclose(blend.weights, [[0.3, 0.7]] * 3, rtol=1e-5)
    scores, posteriors = blend.log_prob(tiers), blend.condition(tiers).rank_marginals()
    for row, expected in enumerate(probs):
        assert scores[row] == pytest.approx(oracle.log_prob(expected, tiers)[row], abs=1e-5)
        after = oracle.rank_marginals(oracle.posterior(expected, tiers[row]), 4)
        np.testing.assert_allclose(posteriors[row], after, atol=1e-5)
    pairwise = [oracle.pairwise_marginals(personal, 4) for personal in probs]
    np.testing.assert_allclose(blend.pairwise_marginals(), pairwise, atol=1e-5)
