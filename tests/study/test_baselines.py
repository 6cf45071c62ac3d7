"""The baselines, against enumeration and against choix."""

import choix
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._baselines import choice, mallows, network
from riffle_jax._baselines.baseline import Uniform, mean_score
from tests import oracle, simulate

N = 5
EVERY, ITEMS = oracle.rankings(N), simulate.names(N)
MIXED = simulate.mixed_observations(np.random.default_rng(0), 40, N)
TOP_K = simulate.censor_mixed(np.random.default_rng(0), EVERY, ["top", "full"])
SUBSET = np.array([[1, -1, 0, 2, -1]])
IN_SUBSET = (EVERY[:, 2] < EVERY[:, 0]) & (EVERY[:, 0] < EVERY[:, 3])


def kernels(dispersion):
    """At [centre, ranking], the Mallows probability."""
    before = (EVERY[:, :, None] < EVERY[:, None]).reshape(len(EVERY), -1).astype(float)
    odds = np.exp(-dispersion * before @ (1 - before).T)
    return odds / odds.sum(1, keepdims=True)


def by_choices(logits, utilities, context):
    probs = np.ones((len(EVERY), len(logits)))
    for row, order in enumerate(EVERY.argsort(1)):
        for place in range(N):
            odds = np.exp(utilities + context[order[:place]].sum(0))
            probs[row] *= odds[order[place]] / odds[order[place:]].sum(0)
    return probs @ np.exp(logits) / np.exp(logits).sum()


def drawn(probs, rows):
    rng = np.random.default_rng(1)
    rankings = EVERY[rng.choice(len(EVERY), rows, p=probs)]
    return rj.Rankings(ITEMS, simulate.censor_mixed(rng, rankings, ["top", "full"])).merged()


def test_uniform():
    expected = [*oracle.log_prob(np.full(120, 1 / 120), MIXED), np.log(IN_SUBSET.mean())]
    np.testing.assert_allclose(
        Uniform(N).log_prob(np.vstack([MIXED, SUBSET])), expected, atol=1e-12
    )


@pytest.mark.parametrize("dispersion", [0.0, 1.0, 10.0])
def test_lebanon_mao_for_any_partial_ranking(dispersion):
    centres = rj.Rankings(ITEMS, MIXED[:12], np.arange(1, 13))
    spread = np.array([oracle.allowed(row) / oracle.allowed(row).sum() for row in centres.tiers])
    probs = centres.weights @ spread @ kernels(dispersion) / centres.weights.sum()
    log_probs = mallows.KernelAverage("", centres, dispersion).log_prob(MIXED)
    np.testing.assert_allclose(log_probs, oracle.log_prob(probs, MIXED), atol=1e-4)


def test_mallows_recovers_its_centre_and_dispersion():
    model = mallows.fit_mallows(drawn(kernels(0.7)[77], 4000))
    np.testing.assert_array_equal(model.centres.tiers[0], EVERY[77])
    assert model.dispersion == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize(
    ("components", "has_context"), [(1, False), (3, False), (1, True), (2, True)]
)
def test_choice_models(components, has_context):
    rng = np.random.default_rng(components)
    logits, utilities = rng.normal(size=components), rng.normal(size=(N, components))
    context = rng.normal(size=(N, N, components)) * has_context
    truth = choice.ChoiceModel(
        choice.ChoiceParameters(logits, utilities, context if has_context else None)
    )
    probs = by_choices(logits, utilities, context)
    np.testing.assert_allclose(truth.log_prob(TOP_K), oracle.log_prob(probs, TOP_K), atol=1e-4)
    if not has_context:
        rows = np.vstack([MIXED, np.where(np.arange(N) == 1, -1, MIXED), SUBSET])
        expected = np.log([probs[oracle.agreeing(row)].sum() for row in rows])
        np.testing.assert_allclose(truth.log_prob(rows), expected, atol=2e-3)
    data = drawn(probs, 4000)
    fitted = choice.fit_choice_model(rng, data, components, has_context)
    assert mean_score(fitted, data) > mean_score(truth, data) - 0.005


def test_an_average_of_plackett_luce_mixtures_learns_blocs_from_ties():
    utilities = np.arange(N)[:, None] * [1, -1]
    probs = by_choices(np.zeros(2), utilities, np.zeros((N, N, 2)))
    rng = np.random.default_rng(0)
    tiers = simulate.censor_mixed(rng, EVERY[rng.choice(120, 600, p=probs)], ["approval"])
    fitted = choice.fit_choice_model(rng, rj.Rankings(ITEMS, tiers).merged(), 2, False, ensemble=2)
    log_probs = fitted.log_prob(EVERY)
    assert np.exp(log_probs).sum() == pytest.approx(1, abs=1e-4)
    assert (len(fitted.parameters.logits), probs @ (np.log(probs) - log_probs) < 0.05) == (4, True)


def test_the_network_learns_what_follows_the_last_choice(optimised):
    steps = np.diff(EVERY.argsort(1), axis=1) % N == 1
    probs = 6.0 ** steps.sum(1) / (6.0 ** steps.sum(1)).sum()
    fitted = network.fit_choice_networks(np.random.default_rng(0), drawn(probs, 1500), 2)
    log_probs = fitted.log_prob(EVERY)
    assert np.exp(log_probs).sum() == pytest.approx(1, abs=1e-4)
    assert probs @ (np.log(probs) - log_probs) < 0.1
    expected = oracle.log_prob(np.exp(log_probs), TOP_K)
    np.testing.assert_allclose(fitted.log_prob(TOP_K), expected, atol=1e-4)
    for row, cause in (([0, 0, 1, 1, 1], "ties above"), (SUBSET[0], "not compared")):
        with pytest.raises(ValueError, match=cause):
            fitted.log_prob([row])


def test_plackett_luce_agrees_with_choix():
    data = drawn(by_choices(np.zeros(1), np.arange(N)[:, None] / 2, np.zeros((N, N, 1))), 3000)
    choices = [
        (row.argsort()[k], row.argsort()[k + 1 :].tolist())
        for row in np.repeat(data.tiers, data.weights.astype(int), axis=0)
        for k in range(row.max())
    ]
    ours = np.asarray(
        choice.fit_choice_model(np.random.default_rng(0), data, 1, False).parameters.utilities
    )
    np.testing.assert_allclose(ours[:, 0] - ours.mean(), choix.ilsr_top1(N, choices), atol=2e-3)


def test_a_baseline_says_what_it_cannot_score():
    crs = choice.ChoiceModel(
        choice.ChoiceParameters(np.zeros(1), np.zeros((N, 1)), np.zeros((N, N, 1)))
    )
    with pytest.raises(ValueError, match="CRS cannot score ballots with ties"):
        crs.log_prob([[0, 0, 1, 1, 1]])
    for model in (crs, mallows.KernelAverage("Mallows", rj.Rankings(ITEMS, EVERY[:1]), 1.0)):
        with pytest.raises(ValueError, match="not compared"):
            model.log_prob(SUBSET)
