"""Observations that do not factor, against enumeration."""

import jax
import numpy as np
import pytest

import riffle_jax as rj
from tests import oracle, simulate
from tests.models.test_contract import CASES, case_named

KEY = jax.random.key(0)
ROWS = 40


def with_gaps(n, seed=0):
    rng = np.random.default_rng(seed)
    tiers = simulate.censor_mixed(rng, simulate.uniform_rankings(rng, ROWS, n), ("full", "ratings"))
    return np.where(simulate.uniform_rankings(rng, ROWS, n) < n // 2, -1, tiers)


@pytest.fixture(params=CASES)
def built(request):
    case = case_named(request.param)
    return jax.jit(case.build)(case.logits), case.probs(case.logits), case


@pytest.mark.usefixtures("optimised")
def test_estimates_are_close_and_their_errors_honest(built):
    model, probs, case = built
    tiers = with_gaps(case.n)
    truth = np.log([probs[oracle.agreeing(row)].sum() for row in tiers])
    estimates = [rj.estimate_log_prob(key, model, tiers, 4096) for key in jax.random.split(KEY, 5)]
    errors = np.array([np.abs(one.log_prob - truth) for one in estimates])
    spreads = np.array([one.standard_error for one in estimates])
    assert errors.mean() < 0.02
    noisy = spreads > 1e-4
    assert (errors[~noisy] < 1e-3).all()
    if noisy.any():
        assert 0.55 < (errors < spreads)[noisy].mean() < 0.81
        assert (errors < 2 * spreads)[noisy].mean() > 0.89

    exact = simulate.mixed_observations(np.random.default_rng(1), ROWS, case.n)
    estimate = rj.estimate_log_prob(KEY, model, exact, 4096)
    np.testing.assert_allclose(estimate.log_prob, oracle.log_prob(probs, exact), atol=1e-4)
    assert estimate.standard_error.max() < 1e-5


def test_preferences_and_places(built):
    model, probs, case = built
    every, (a, b, c, d, *_) = oracle.rankings(case.n), model.items
    observations = [
        ({"ranks": {a: 2}}, every[:, 0] == 2),
        (
            {"preferences": [(a, b), (d, c)]},
            (every[:, 0] < every[:, 1]) & (every[:, 3] < every[:, 2]),
        ),
        (
            {"preferences": [(b, c)], "ranks": {d: 1}},
            (every[:, 1] < every[:, 2]) & (every[:, 3] == 1),
        ),
        ({"ranks": {c: 0, a: 1}}, (every[:, 2] == 0) & (every[:, 0] == 1)),
    ]
    given = [rj.Constraints.of(model.items, **observation) for observation, _ in observations]
    draws = rj.estimate_posterior(KEY, model, given, 8192)
    for row, (_, agrees) in enumerate(observations):
        posterior = probs * agrees / (probs * agrees).sum()
        possible = np.asarray(draws.rankings[row])[draws.weights[row] > 0]
        assert agrees[oracle.index_of(possible)].all()
        slack = 2.5 / draws.effective_sample_size[row] ** 0.5
        assert slack < 0.1
        for name in ("rank_marginals", "pairwise_marginals"):
            expected = getattr(oracle, name)(posterior, case.n)
            np.testing.assert_allclose(getattr(draws, name)()[row], expected, atol=slack)


def test_a_known_top_is_exact_and_third_place_is_not():
    case = case_named("lattice")
    model, probs, every = case.build(case.logits), case.probs(case.logits), oracle.rankings(7)
    top = rj.Constraints.of(model.items, ranks={"item 2": 0, "item 0": 1})
    third = rj.Constraints.of(model.items, ranks={"item 0": 2})
    estimate = rj.estimate_log_prob(KEY, model, [top, third], 4096)
    truth = [probs[(every[:, 2] == 0) & (every[:, 0] == 1)].sum(), probs[every[:, 0] == 2].sum()]
    assert estimate.standard_error[0] < 1e-5 < estimate.standard_error[1]
    assert (abs(estimate.log_prob - np.log(truth)) < 1e-5 + 4 * estimate.standard_error).all()


@pytest.mark.usefixtures("optimised")
def test_the_gradient_estimates_the_true_one():
    case = case_named("mixture")
    tiers = with_gaps(case.n)[:4]

    def truth(logits):
        return np.log([case.probs(logits)[oracle.agreeing(row)].sum() for row in tiers]).sum()

    def estimate(logits):
        return rj.estimate_log_prob(KEY, case.build(logits), tiers, 30_000).log_prob.sum()

    gradient = np.asarray(jax.jit(jax.grad(estimate))(case.logits))
    for index in np.argsort(-abs(gradient))[:5]:
        step = 1e-5 * (np.arange(len(gradient)) == index)
        derivative = (truth(case.logits + step) - truth(case.logits - step)) / 2e-5
        assert gradient[index] == pytest.approx(derivative, abs=0.03)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"preferences": [("a", "b"), ("b", "c"), ("c", "a")]}, "'a' > 'b' > 'c' > 'a'"),
        ({"preferences": [("a", "a")]}, "'a' > 'a'"),
        ({"preferences": ["ab"]}, "pair of names"),
        ({"preferences": [("a", "z")]}, "unknown item 'z'"),
        ({"ranks": {"a": 4}}, "from 0 to 3"),
        ({"ranks": {"a": 1, "b": 1}}, "'b' cannot have rank 1"),
        ({"preferences": [("b", "a")], "ranks": {"a": 0}}, "'a' cannot have rank 0"),
    ],
)
def test_contradictions_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        rj.Constraints.of(list("abcd"), **given)


def test_a_component_that_outweighs_many_gets_its_share_of_the_draws():
    hierarchy = simulate.hierarchy(simulate.chain_tree(6))
    heavy = rj.RiffleModel.random(jax.random.key(0), hierarchy)
    light = [rj.RiffleModel.uniform(hierarchy)] * 31
    mixture = rj.RiffleMixture.of([heavy, *light], [3100] + [1] * 31)
    ballot, every = np.array([2, -1, 0, -1, -1, 1]), oracle.rankings(6)
    agrees = (every[:, 2] < every[:, 5]) & (every[:, 5] < every[:, 0])
    exact = np.log(np.exp(np.asarray(mixture.log_prob(every[agrees]), float)).sum())
    alone, among = (
        rj.estimate_log_prob(jax.random.key(1), model, np.tile(ballot, (200, 1)), 512).log_prob
        for model in (heavy, mixture)
    )
    assert among.mean() == pytest.approx(exact, abs=0.01)
    assert among.std() < 2.5 * alone.std()
