"""Mallows models, biased riffles and censoring."""

import itertools

import jax
import numpy as np
import pytest

import riffle_jax as rj
from tests import oracle, simulate


def overtaken(rankings):
    """For each item, how many later items are ranked before it."""
    return np.triu(rankings[:, :, None] > rankings[:, None, :]).sum(2)


def test_mallows_at_100_items_matches_its_closed_form():
    n, dispersion = 100, 0.15
    model = rj.RiffleModel.mallows(simulate.names(n), dispersion)
    log_sums = np.log(np.cumsum(np.exp(-dispersion * np.arange(n))))
    rankings = np.asarray(model.sample(jax.random.key(0), 256))
    expected = -dispersion * overtaken(rankings).sum(1) - log_sums.sum()
    np.testing.assert_allclose(model.log_prob(rankings), expected, rtol=1e-5)
    approval = 1 * (rankings[:4] >= 30)
    crossed = overtaken(approval).sum(1)
    expected = -dispersion * crossed + log_sums[:30].sum() + log_sums[:70].sum() - log_sums.sum()
    np.testing.assert_allclose(model.log_prob(approval), expected, rtol=1e-5)
    assert model.mode().tolist() == list(range(n))
    mean_distance = np.tril(np.asarray(model.pairwise_marginals(), float)).sum()
    weights = np.tril(np.exp(-dispersion * np.arange(n)) * np.ones((n, 1)))
    assert mean_distance == pytest.approx((weights @ np.arange(n) / weights.sum(1)).sum(), rel=1e-4)


def test_a_sharp_mallows_model_scores_the_reverse_in_float32():
    def score(dispersion):
        return rj.RiffleModel.mallows(simulate.names(14), dispersion).log_prob(np.arange(14)[::-1])

    value, derivative = jax.value_and_grad(score)(20.0)
    assert value.dtype == np.float32
    assert value == pytest.approx(-1820, abs=1e-2)
    assert derivative == pytest.approx(-91, abs=1e-2)


def test_a_table_scores_what_float32_cannot_hold():
    model = rj.RiffleModel.from_logits([0, -300.0], rj.Hierarchy(["a", "b"], {"a", "b"}))
    for rows in (1, 256):
        np.testing.assert_allclose(model.log_prob(np.tile([1, 0], (rows, 1))), -300)


def test_generalised_mallows():
    dispersions, every = np.array([2.0, -0.5, 0.0, 1.0]), oracle.rankings(5)
    odds = np.exp(-overtaken(every)[:, :-1] @ dispersions)
    model = rj.RiffleModel.mallows(simulate.names(5), dispersions)
    np.testing.assert_allclose(np.exp(model.log_prob(every)), odds / odds.sum(), rtol=1e-4)


def test_a_biased_riffle():
    on = rj.Hierarchy(list("abcde"), ({"a", "b", "c"}, {"d", "e"}))
    model = rj.RiffleModel.biased_riffle(on, {("a", "b", "c"): 0.8})
    for ranking, probability in zip(
        oracle.rankings(5), np.exp(model.log_prob(oracle.rankings(5))), strict=True
    ):
        chance = 1 / 12
        for i, j, side in oracle.lattice_steps(
            oracle.interleaving(ranking, [0, 1, 2], [3, 4]), 3, 2
        ):
            odds = 0.8 * (3 - i), 0.2 * (2 - j)
            chance *= odds[side] / sum(odds)
        assert probability == pytest.approx(chance, rel=1e-4)


def test_divergence_between_kinds_and_to_a_posterior():
    tree = simulate.tree_of(({0, 3}, {1, 2}))
    models = [simulate.planted(0, tree, kind) for kind in ("table", "lattice")]
    probs = [np.exp(np.asarray(model.log_prob(oracle.rankings(4)), float)) for model in models]
    for i, j in itertools.permutations(range(2)):
        expected = oracle.kl_divergence(probs[i], probs[j])
        assert models[i].kl_divergence(models[j]) == pytest.approx(expected, abs=1e-5)
    assert models[0].kl_divergence(models[0].condition([0, 1, 1, 1])) == np.inf


def test_a_mixture_offers_estimates_where_it_has_no_exact_answer():
    blocs = [rj.RiffleModel.mallows(simulate.names(5), dispersion) for dispersion in (0.8, -2.0)]
    mixture, every = rj.RiffleMixture.of(blocs, [3, 1]), oracle.rankings(5)
    joint = np.exp([bloc.log_prob(every) for bloc in blocs]).T * [0.75, 0.25]
    np.testing.assert_allclose(mixture.membership(every), joint / joint.sum(1)[:, None], atol=1e-5)
    assert (
        oracle.index_of(np.asarray(mixture.estimate_mode(jax.random.key(0))))
        == joint.sum(1).argmax()
    )
    entropy, error = mixture.estimate_entropy(jax.random.key(0))
    assert abs(entropy - oracle.entropy(joint.sum(1))) < 4 * error < 0.2
    for query in (mixture.mode, mixture.entropy):
        with pytest.raises(ValueError, match="Use estimate_"):
            query()


def test_censoring_under_jit():
    rankings = simulate.uniform_rankings(np.random.default_rng(0), 20, 6)
    k = np.arange(20) % 7
    np.testing.assert_array_equal(
        jax.jit(rj.censor)(rankings, top=k), np.minimum(rankings, k[:, None])
    )
    np.testing.assert_array_equal(jax.jit(rj.censor)(rankings, approved=2), rankings >= 2)
    expected = np.array([0, 1, 1, 1, 2, 2])[rankings]
    np.testing.assert_array_equal(jax.jit(rj.censor)(rankings, np.array([1, 0, 3])), expected)
