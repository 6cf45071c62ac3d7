"""The likelihood of subsets, against enumeration."""

import itertools

import jax
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._models.scoring import memberships_of
from riffle_jax._models.subsets import likelihood
from tests import oracle, simulate
from tests.models.test_contract import CASES, Case, case_named

ROWS = 96
EIGHT = Case([(simulate.random_tree(np.random.default_rng(3), range(8)), "lattice")])


def subsets(n, seed=0):
    """Rows of every kind, which compare from none of the items to all."""
    rng = np.random.default_rng(seed)
    shown = simulate.uniform_rankings(rng, ROWS, n) < np.arange(ROWS)[:, None] % (n + 1)
    return np.where(shown, simulate.mixed_observations(rng, ROWS, n), -1)


def enumerated(probs, tiers):
    with np.errstate(divide="ignore"):
        return np.log([probs[oracle.agreeing(row)].sum() for row in tiers])


@pytest.mark.parametrize("name", [*CASES, "eight", "eight in float64"])
def test_scores_are_exact_or_close(name):
    case = case_named(name) if name in CASES else EIGHT
    tiers, tolerance = subsets(case.n), 1e-10 if "64" in name else 2e-5
    with jax.enable_x64("64" in name):
        log_probs = np.asarray(case.build(case.logits).subset_log_prob(tiers))
    errors = abs(log_probs - enumerated(case.probs(case.logits), tiers))
    is_exact = np.isin((tiers >= 0).sum(1), [0, 1, 2, 3, case.n])
    assert errors[is_exact].max() < tolerance
    assert errors[~is_exact].sum() <= 0.002 * (~is_exact).sum()


def test_the_orders_of_a_subset_add_up_to_one():
    model = EIGHT.build(3 * EIGHT.logits)
    orders = np.array([*itertools.permutations(range(5))])
    for kept in (orders, np.unique(orders // 2, axis=0)):
        tiers = np.insert(kept, [0, 2, 2], -1, axis=1)
        assert np.exp(model.subset_log_prob(tiers)).sum() == pytest.approx(1, abs=1e-5)


def test_the_gradient_matches_finite_differences():
    case = case_named("mixture")
    tiers, rng = subsets(case.n), np.random.default_rng(0)
    weights = rng.normal(size=ROWS)
    with jax.enable_x64(True):
        total = jax.jit(
            jax.value_and_grad(lambda x: weights @ case.build(x).subset_log_prob(tiers))
        )
        gradient = total(case.logits)[1]
        for step in 1e-6 * rng.normal(size=(5, len(gradient))):
            change = total(case.logits + step)[0] - total(case.logits - step)[0]
            assert 2 * gradient @ step == pytest.approx(float(change), rel=1e-5)


def test_traced_rows_and_batches_of_models():
    case = case_named("lattice")
    tiers, logits = subsets(case.n), np.stack([case.logits, -case.logits])
    expected = [case.build(of_model).subset_log_prob(tiers) for of_model in logits]

    def score(logits, row):
        return case.build(logits).subset_log_prob(row)

    by_row = jax.vmap(jax.value_and_grad(score), (None, 0))
    log_probs, gradients = jax.jit(jax.vmap(by_row, (0, None)))(logits, tiers)
    np.testing.assert_allclose(log_probs, expected, atol=1e-5)
    step = 1e-5 * np.random.default_rng(0).normal(size=len(case.logits))
    pairs = (tiers >= 0).sum(1) == 2
    above, below = (enumerated(case.probs(case.logits + s), tiers[pairs]) for s in (step, -step))
    np.testing.assert_allclose(gradients[0, pairs] @ step / 1e-5, (above - below) / 2e-5, atol=1e-4)


def test_what_is_impossible_scores_minus_infinity_and_spoils_no_gradient():
    case = case_named("lattice")
    tiers, probs = subsets(case.n), case.probs(case.logits) * oracle.agreeing(case.ratings)
    expected = enumerated(probs / probs.sum(), tiers)

    def total(logits):
        scores = case.build(logits).condition(case.ratings).subset_log_prob(tiers)
        return scores.sum(), scores

    gradient, log_probs = jax.jit(jax.grad(total, has_aux=True))(case.logits)
    assert 10 < np.isinf(expected).sum() < ROWS - 10
    np.testing.assert_allclose(log_probs, expected, atol=0.02)
    assert np.isfinite(gradient).all()


def test_one_item_and_no_rows():
    alone = rj.RiffleModel.uniform(rj.Hierarchy(["a"], "a"))
    assert alone.subset_log_prob([[-1], [0]]).tolist() == [0, 0]
    assert alone.subset_log_prob(np.zeros((0, 1), int)).shape == (0,)


def test_a_row_beyond_the_memory_is_refused_or_nan(monkeypatch):
    monkeypatch.setattr(likelihood.budget, "cells", lambda fits=1: 250)
    model = rj.RiffleModel.uniform(simulate.hierarchy(simulate.balanced_tree(range(8))))
    tiers = np.array([[0, 0, 0, 1, 0, 0, 0, -1], [0, 1, 2, -1, -1, -1, -1, -1]])
    with pytest.raises(ValueError, match="ties too many"):
        model.subset_log_prob(tiers)
    np.testing.assert_allclose(jax.jit(model.subset_log_prob)(tiers), [np.nan, -np.log(6)], 1e-5)


def test_a_row_beyond_the_memory_gets_its_memberships_from_draws(monkeypatch):
    monkeypatch.setattr(likelihood.budget, "cells", lambda fits=1: 250)
    hierarchy = simulate.hierarchy(simulate.balanced_tree(range(8)))
    side = tuple(simulate.names(4))
    blocs = [rj.RiffleModel.biased_riffle(hierarchy, {side: bias}) for bias in (0.7, 0.3)]
    mixture, tiers = rj.RiffleMixture.of(blocs), np.array([[0, 0, 0, 1, 0, 0, 0, -1]])
    with pytest.raises(ValueError, match="ties too many"):
        mixture.subset_log_prob(tiers)
    # The omitted item comes after item 3, or else it joins the tie before it.
    completions = [[0, 0, 0, 1, 0, 0, 0, 2], [0, 0, 0, 1, 0, 0, 0, 0]]
    joint = np.exp(mixture.log_prob(completions)) @ np.asarray(mixture.membership(completions))
    np.testing.assert_allclose(memberships_of(mixture, tiers)[0], joint / joint.sum(), atol=0.05)
