"""The E-step of a mixture of lattices, and its leave-one-out memberships, against enumeration."""

import jax
import numpy as np
import pytest
from scipy.special import expit, softmax

import riffle_jax as rj
from riffle_jax._learning import merging
from riffle_jax._learning.e_step import Parameters, expect_on_host, scores
from riffle_jax._learning.problem import prepare
from riffle_jax._learning.trees import fitted_of
from tests import oracle, simulate

TREES = [simulate.tree_of(((0, 3), ((1, 5), (4, 2)))), simulate.chain_tree(6)]
ORACLES = [oracle.Enumerated(tree, "lattice") for tree in TREES]
LOGITS, SHARES = np.random.default_rng(0).normal(size=(2, 30)), np.array([0.3, 0.7])
PROBS = np.array(
    [enumerated.probs(logits) for enumerated, logits in zip(ORACLES, LOGITS, strict=True)]
)


def fitted():
    parts = zip(LOGITS, map(simulate.hierarchy, TREES), strict=True)
    model = rj.RiffleMixture.of([rj.RiffleModel.from_logits(*p, "lattice") for p in parts], SHARES)
    layout, *parameters = fitted_of(model, 48)
    return layout, Parameters(*parameters)


def ballots(kinds):
    rng = np.random.default_rng(1)
    tiers = simulate.censor_mixed(rng, simulate.uniform_rankings(rng, 60, 6), kinds)
    return rj.Rankings(simulate.names(6), np.vstack([tiers, [0] * 6]), 1 + rng.random(61)).merged()


@pytest.mark.parametrize("is_double", [False, True])
def test_statistics_of_mixed_ballots_in_several_chunks(is_double, monkeypatch):
    monkeypatch.setattr(merging, "_MOST_PICKS", 64)
    data, tolerance = ballots(["top", "full", "ratings"]), 1e-9 if is_double else 1e-4
    allowed = np.array([oracle.allowed(row) for row in data.tiers])
    joint = SHARES[:, None] * (PROBS @ allowed.T)
    with jax.enable_x64(is_double):
        layout, parameters = fitted()
        problem = prepare(layout, "lattice", data)
        statistics, actual = (
            expect_on_host(problem, parameters),
            scores(problem, parameters, len(data)),
        )
    assert len(problem.parts[0].index) > 1
    np.testing.assert_allclose(actual[0], np.log(joint), atol=tolerance)
    np.testing.assert_allclose(
        statistics.components, joint / joint.sum(0) @ data.weights, tolerance
    )
    for enumerated, probs, share, options in zip(
        ORACLES, PROBS, SHARES, statistics.options, strict=True
    ):
        # What a ballot leaves unranked is not counted, so only the gradient is the same.
        counts = enumerated.counts(share * probs * (data.weights / joint.sum(0) @ allowed)).reshape(
            -1, 2
        )
        chances = enumerated.counts(probs).reshape(-1, 2)
        chances /= chances.sum(1, keepdims=True)
        ours, theirs = (a - a.sum(1, keepdims=True) * chances for a in (options[:15], counts))
        np.testing.assert_allclose(ours, theirs, atol=10 * tolerance)


def test_a_ballot_loses_its_own_pull_on_its_component():
    layout, parameters = fitted()
    variances = np.random.default_rng(2).random((2, 48)) * [[0.4], [0.0]]
    rows = oracle.rankings(6)[::37]
    joint = np.log(SHARES[:, None] * PROBS[:, ::37])
    first = expit(parameters.log_odds[0, :15])
    raised = (variances[0, :15, None] * np.c_[1 - first, first] ** 2).ravel()
    penalty_gradient = np.array(
        [[ORACLES[0].counts(row) @ raised for row in np.eye(720)[::37]], [0] * 20]
    )
    problem = prepare(layout, "lattice", rj.Rankings(simulate.names(6), rows))
    actual = softmax(scores(problem, parameters._replace(variances=variances), 20)[1], axis=0)
    np.testing.assert_allclose(
        actual, softmax(joint - 2.5 * actual * penalty_gradient, axis=0), atol=0.03
    )
    assert (softmax(joint, axis=0)[0] - actual[0]).max() > 0.1  # Far more than the tolerance.
