"""EM on a given hierarchy, and gradient fitting."""

import jax
import numpy as np
import optax
import pytest

import riffle_jax as rj
from tests import oracle, simulate

TREE = simulate.tree_of((({5, 1, 3}, 6), ({0, 4}, 2)))
SMALL = simulate.tree_of(({0, 3}, ({1, 4}, 2)))


def maximised(enumerated, counts):
    """The logits whose every factor is proportional to its counts."""
    logits, start = [], 0
    for shape, _, _ in enumerated.factors:
        table = counts[start : start + np.prod(shape)].reshape(shape)
        start += table.size
        left = (
            np.array(shape[:2]) - np.moveaxis(np.indices(shape[:2]), 0, -1)
            if len(shape) == 3
            else 1
        )
        logits.append(np.log(table / left).ravel())
    return np.concatenate(logits)


@pytest.mark.parametrize(("kind", "x64"), [("table", True), ("lattice", True), ("auto", False)])
def test_each_iteration_uses_the_enumerated_expected_counts(kind, x64):
    rng = np.random.default_rng(0)
    tiers = np.vstack([simulate.mixed_observations(rng, 60, 7), np.zeros((1, 7), int)])
    data = rj.Rankings(simulate.names(7), tiers, 1 + rng.random(61))
    enumerated, agrees = oracle.Enumerated(TREE, kind), np.array([oracle.allowed(t) for t in tiers])
    probs, tolerance = np.full(5040, 1 / 5040), 1e-9 if x64 else 1e-4
    with jax.enable_x64(x64):
        em = rj.EM(data, simulate.hierarchy(TREE), kind, smoothing=0, closed_form=False)
        state = em.init()
        for _ in range(3):
            counts = enumerated.counts(probs * ((data.weights / (agrees @ probs)) @ agrees))
            probs = enumerated.probs(maximised(enumerated, counts))
            state, info = em.step(state)
            assert info.log_likelihood == pytest.approx(
                np.average(np.log(agrees @ probs), weights=data.weights), abs=tolerance
            )
        actual = np.exp(em.model(state).log_prob(oracle.rankings(7)))
    np.testing.assert_allclose(actual, probs, rtol=tolerance)


@pytest.mark.parametrize("smoothing", [0, 3.0])
def test_the_objective_never_falls_and_counting_reaches_the_same_maximum(smoothing):
    data = simulate.ballots(0, simulate.planted(0, SMALL), 400)
    ends = []
    with jax.enable_x64(True):
        for closed_form in (True, False):
            em = rj.EM(
                data, simulate.hierarchy(SMALL), smoothing=smoothing, closed_form=closed_form
            )
            _, info = jax.lax.scan(lambda state, _, em=em: em.step(state), em.init(), length=300)
            objectives = np.asarray(info.objective)
            assert np.diff(objectives).min() > -1e-12
            assert objectives[-1] > objectives[0] + 1e-3
            ends.append(objectives[-1])
    assert ends[0] == pytest.approx(ends[1], abs=1e-5)


@pytest.fixture(scope="module")
def problem():
    truth = simulate.planted(1, SMALL, "auto")
    return truth, simulate.ballots(1, truth, 4000)


def test_fit_recovers_the_model_and_says_why_it_stopped(problem):
    truth, data = problem
    result = rj.fit(data, truth.hierarchy)
    assert truth.kl_divergence(result.model) < 0.01
    assert (result.converged, result.stop_reason) == (True, "the likelihood settled")
    assert np.diff(result.log_likelihoods).min() > -1e-4
    assert result.log_likelihoods[-1] == pytest.approx(
        simulate.mean_score(result.model, data), abs=1e-5
    )
    cut_short = rj.fit(data, truth.hierarchy, max_iterations=2)
    assert (cut_short.converged, len(cut_short.log_likelihoods)) == (False, 2)


def test_weights_count_as_copies_and_shares_as_rows(problem):
    truth, data = problem
    copies = rj.fit(data, truth.hierarchy)
    for same in (data.merged(), rj.Rankings(data.items, data.tiers, np.full(len(data), 1 / 4096))):
        assert rj.fit(same, truth.hierarchy).model.kl_divergence(copies.model) < 1e-5


@pytest.mark.parametrize(("optimizer", "batch_size"), [(None, 256), (optax.lbfgs(), 4000)])
def test_gradients_reach_the_likelihood_of_em(problem, optimizer, batch_size):
    truth, data = problem
    by_gradient = rj.fit_by_gradient(
        data, truth.hierarchy, optimizer, batch_size=batch_size, epochs=30
    )
    by_em = rj.fit(data, truth.hierarchy, smoothing=0)
    assert by_gradient.log_likelihoods[-1] == pytest.approx(by_em.log_likelihoods[-1], abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"search": "exakt"}, "Did you mean 'exact'"),
        ({"components": 0}, "at least 1"),
        ({"components": "many"}, "auto"),
        ({"ensemble": 1.5}, "whole number"),
        ({"smoothing": -1}, "from 0 up"),
        ({"search": "anchors", "components": 2}, "one model"),
        ({"checkpoint": "folder"}, r"Checkpoint\(folder\)"),
        ({"hierarchy": rj.Hierarchy(["a", "bb"], {"a", "bb"})}, "hierarchy lacks: 'b'"),
        ({"data": [[0, 1]]}, "expected Rankings"),
        ({"data": rj.Rankings(["a", "b"], [[0, 1]], [0])}, "no ballots"),
        ({"data": rj.Rankings(simulate.names(17), [[0] * 17]), "search": "exact"}, "at most 16"),
        ({"data": rj.Rankings(simulate.names(513), [[0] * 513])}, "limit of 512"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        rj.fit(**{"data": rj.Rankings(["a", "b"], [[0, 1]]), **arguments})
