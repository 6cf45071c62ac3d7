"""The NumPy queries for one ballot, against enumeration."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._models import one_ballot
from tests import oracle, simulate

BUSHY = simulate.tree_of(((({5, 1}, 3), 6), ({0, 4}, 2)))
CASES = {
    "one item": [(frozenset([0]), "auto")],
    "leaf": [(frozenset(range(5)), "auto")],
    "table": [(BUSHY, "table")],
    "lattice": [(BUSHY, "lattice")],
    "mixture": [
        (simulate.tree_of((3, ({0, 5}, ({2, 4}, 1)))), "auto"),
        (simulate.chain_tree(6), "lattice"),
        (simulate.tree_of(({0, 1, 5}, {2, 3, 4})), "table"),
    ],
}
# A fresh process, since a program that another test has compiled would go unheard.
COUNTING_COMPILES = """
import atexit, jax
from riffle_jax._cli.app import main
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
atexit.register(lambda: print(sum("/compile/" in event for event in events)))
main()
"""


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A model, and the joint probability of each of its trees and each ranking."""
    rng, models, probs = np.random.default_rng(0), [], []
    for tree, kind in CASES[request.param]:
        enumerated = oracle.Enumerated(tree, kind)
        logits = rng.normal(size=enumerated.n_logits)
        models.append(rj.RiffleModel.from_logits(logits, simulate.hierarchy(tree), kind))
        probs.append(enumerated.probs(logits))
    weights = rng.dirichlet(np.ones(len(models)))
    model = rj.RiffleMixture.of(models, weights) if len(models) > 1 else models[0]
    return model, weights[:, None] * probs


def ballots(n):
    return [np.zeros(n, int), *simulate.mixed_observations(np.random.default_rng(1), 12, n)]


def assert_close(actual, expected):
    """The model is in float32. With no absolute tolerance, what is impossible must be exactly 0."""
    np.testing.assert_allclose(actual, expected, rtol=1e-5)


def assert_agrees(trees, joint, tiers):
    probs, n = joint.sum(0), len(tiers)
    posterior, log_prob = one_ballot.condition(trees, tiers)
    given, (rank, pairwise) = oracle.posterior(probs, tiers), one_ballot.marginals(posterior)
    by_tree = joint @ oracle.allowed(tiers)
    assert_close(math.exp(log_prob), by_tree.sum())
    assert_close(np.exp(posterior.log_weights), by_tree / by_tree.sum())
    assert_close(rank, oracle.rank_marginals(given, n))
    assert_close(pairwise, oracle.pairwise_marginals(given, n))
    assert_close(one_ballot.next_choice(rank, tiers), oracle.next_choice(probs, tiers))
    for k in (1, 20, 10_000):
        rankings, log_probs = one_ballot.likeliest(posterior, k)
        assert len(np.unique(rankings, axis=0)) == len(rankings)
        assert_close(np.exp(log_probs), given[oracle.index_of(rankings)])
        assert_close(np.exp(log_probs), np.sort(given[given > 0])[::-1][:k])


def test_every_query_of_a_posterior(case):
    model, joint = case
    for tiers in ballots(len(model.items)):
        assert_agrees(one_ballot.host_model_of(model), joint, 40_000 * tiers)


def test_each_tree_has_its_marginals(case):
    model, joint = case
    expected = [oracle.rank_marginals(probs / probs.sum(), len(model.items)) for probs in joint]
    assert_close(one_ballot.tree_marginals(one_ballot.host_model_of(model)).rank, expected)


def test_the_best_of_given_rankings(case):
    model, joint = case
    trees = one_ballot.host_model_of(model)
    drawn = simulate.uniform_rankings(np.random.default_rng(2), 200, len(model.items))
    rankings, log_probs = one_ballot.best_of(trees, np.vstack([drawn, drawn]), 30)
    expected = np.sort(joint.sum(0)[np.unique(oracle.index_of(drawn))])[::-1][:30]
    assert_close(np.exp(log_probs), expected)
    assert_close(joint.sum(0)[oracle.index_of(rankings)], expected)
    assert one_ballot.best_of(trees, drawn[:0], 30).rankings.shape == (0, len(model.items))


@pytest.mark.parametrize("case", [*CASES][1:], indirect=True)
def test_a_model_that_rules_rankings_out(case):
    model, joint = case
    n = len(model.items)
    known = 1 * (np.arange(n) % 3 > 0)
    trees, joint = one_ballot.host_model_of(model.condition(known)), joint * oracle.allowed(known)
    assert_agrees(trees, joint / joint.sum(), np.zeros(n, int))
    assert_agrees(trees, joint / joint.sum(), 1 * (np.arange(n) != 3))
    posterior, log_prob = one_ballot.condition(trees, 1 - known)
    assert log_prob == -np.inf
    without_mass = one_ballot.host_model_of(model.condition(known).condition(1 - known))
    for nothing in (posterior, without_mass):
        assert not np.any(one_ballot.marginals(nothing))
        assert one_ballot.likeliest(nothing, 3).rankings.shape == (0, n)


def test_a_ballot_that_rules_out_one_component():
    base = rj.RiffleModel.mallows(simulate.names(4), 0.5)
    mixture = rj.RiffleMixture.of([base.condition([0, 1, 1, 1]), base])
    probs = np.exp(np.asarray(base.log_prob(oracle.rankings(4)), float))
    joint = np.array([oracle.posterior(probs, [0, 1, 1, 1]), probs]) / 2
    assert_agrees(one_ballot.host_model_of(mixture), joint, np.array([1, 0, 1, 1]))


@pytest.mark.parametrize("case", ["mixture"], indirect=True)
def test_components_that_propose_nothing_still_count(case, monkeypatch):
    monkeypatch.setattr(one_ballot, "_PROPOSERS", 1)
    model, joint = case
    rankings, log_probs = one_ballot.likeliest(one_ballot.host_model_of(model), 5)
    assert len(rankings) == 5
    assert_close(np.exp(log_probs), joint.sum(0)[oracle.index_of(rankings)])


@pytest.mark.parametrize(("n", "interleaving"), [(512, "lattice"), (16, "table")])
def test_large_uniform_models(n, interleaving):
    hierarchy = simulate.hierarchy(simulate.balanced_tree(range(n)))
    trees = one_ballot.host_model_of(rj.RiffleModel.uniform(hierarchy, interleaving))
    tiers = np.minimum(np.random.default_rng(3).permutation(n), 2)
    posterior, log_prob = one_ballot.condition(trees, tiers)
    assert log_prob == pytest.approx(-math.log(n * (n - 1)), abs=1e-4)
    shares = (tiers[:, None] == np.sort(tiers)) / np.bincount(tiers)[tiers, None]
    assert_close(one_ballot.marginals(posterior).rank, shares)
    rankings, log_probs = one_ballot.likeliest(posterior, 3)
    assert (np.minimum(rankings, 2) == tiers).all()
    assert log_probs == pytest.approx([-math.lgamma(n - 1)] * 3, abs=1e-3)


@pytest.mark.parametrize("case", ["one item", "table", "mixture"], indirect=True)
def test_predict_compiles_nothing(case, tmp_path):
    model, joint = case
    rj.save(model, tmp_path / "model.rj")
    arguments = ["predict", tmp_path / "model.rj", "item 0", "--top", "3", "--json"]
    output = subprocess.check_output(
        [sys.executable, "-c", COUNTING_COMPILES, *arguments], text=True
    )
    text, compiles = output.rsplit(maxsplit=1)
    assert compiles == "0"
    expected = joint.sum(0)[oracle.rankings(len(model.items))[:, 0] == 0].sum()
    assert_close(math.exp(json.loads(text)["log_prob"]), expected)
