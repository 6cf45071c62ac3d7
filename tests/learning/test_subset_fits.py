"""Fitting rows that leave items not compared."""

import itertools
import json

import jax
import numpy as np
import pytest
from scipy.special import expit

import riffle_jax as rj
from riffle_jax._core.fitted import Fitted
from riffle_jax._core.layout import Layout
from riffle_jax._learning import data_set
from riffle_jax._learning.e_step import Parameters, expect_on_host
from riffle_jax._learning.em import Budget
from riffle_jax._learning.prior import Prior, Variances
from riffle_jax._learning.problem import prepare
from riffle_jax._learning.runs import Run, optimise
from riffle_jax._learning.trees import model_of
from riffle_jax._models.subsets.pairs import Pairs
from riffle_jax._search import plackett_luce
from tests import oracle, simulate

ITEMS, EVERY = simulate.names(6), oracle.rankings(6)
TREES = [simulate.tree_of(t) for t in ((({0, 4}, 3), ({1, 5}, 2)), ((0, (1, 2)), (3, {4, 5})))]
TRUTH = simulate.planted(3, TREES[0], scale=1.5)


def shown(rankings, count, seed=0):
    order = simulate.uniform_rankings(np.random.default_rng(seed), *rankings.shape)
    return np.where(order < count, rankings, -1)


def enumerated(probs, tiers):
    def agrees(row):
        pairs = [(i, j) for i, j in itertools.permutations(range(6), 2) if 0 <= row[i] < row[j]]
        return np.all([EVERY[:, 0] >= 0, *(EVERY[:, i] < EVERY[:, j] for i, j in pairs)], axis=0)

    return np.log(np.array([*map(agrees, tiers)]) @ probs)


def pairs_of(*orders, items):
    return rj.Rankings.from_orderings(
        [[set(tier.split(",")) for tier in order.split("|")] for order in orders],
        list(items),
        unranked="unknown",
    )


@pytest.mark.parametrize("sizes", [[2], [2, 3, 6]])
def test_the_statistics_give_the_enumerated_likelihood_and_its_gradient(sizes):
    rng, layout = np.random.default_rng(0), Layout.of([*map(simulate.hierarchy, TREES)], "lattice")
    rows = [shown(simulate.mixed_observations(rng, 24, 6), size) for size in sizes]
    data = rj.Rankings(ITEMS, np.vstack(rows), 1 + rng.random(24 * len(sizes))).merged()
    problem = prepare(layout, "lattice", data)
    assert any(isinstance(part.scorer, Pairs) for part in problem.parts)
    log_odds, direction = rng.normal(size=(2, *problem.trees.even.shape))
    log_weights = np.log([0.3, 0.7])

    def total(log_odds):
        model = model_of(Fitted(layout, log_odds, log_weights))
        return data.weights @ enumerated(np.exp(np.float64(model.log_prob(EVERY))), data.tiers)

    actual = expect_on_host(problem, Parameters(log_odds, log_weights))
    gradient = actual.options[..., 0] - actual.options.sum(-1) * expit(log_odds)
    slope = (total(log_odds + 0.01 * direction) - total(log_odds - 0.01 * direction)) / 0.02
    assert actual.log_likelihood == pytest.approx(total(log_odds), abs=1e-3)
    assert (gradient * direction).sum() == pytest.approx(slope, abs=0.01)
    assert actual.options.min() > -1e-4


@pytest.mark.parametrize(("size", "x64"), [(2, True), (3, False)])
def test_em_climbs_the_enumerated_likelihood_and_a_vmap_runs_many_fits(size, x64):
    rng, hierarchy = np.random.default_rng(0), simulate.hierarchy(TREES[1])
    tiers = shown(np.asarray(TRUTH.sample(jax.random.key(0), 120)), size).reshape(2, 60, 6)
    tiers[:, 0] = [0, 0, 1, 1, 2, 2]
    weights = rng.integers(1, 4, (2, 60)).astype(float)

    def run(em, **given):
        state, info = jax.lax.scan(lambda s, _: em.step(s, **given), em.init(**given), length=12)
        return em.model(state).log_prob(EVERY), info

    with jax.enable_x64(x64):
        em = rj.EM(rj.Rankings(ITEMS, tiers[1], weights[1]), hierarchy, "lattice")
        given = {"weights": weights} if x64 else {"weights": weights, "tiers": tiers}
        log_probs, infos = jax.jit(jax.vmap(lambda arguments: run(em, **arguments)))(given)
        alone = jax.jit(lambda: run(em))()[0]
    tolerance = 1e-9 if x64 else 2e-4
    np.testing.assert_allclose(log_probs[1], alone, atol=tolerance)
    for index in range(2):
        exact = enumerated(np.exp(np.float64(log_probs[index])), tiers[1 if x64 else index])
        expected = np.average(exact, weights=weights[index])
        assert infos.log_likelihood[index, -1] == pytest.approx(expected, abs=tolerance)
        assert (np.diff(infos.objective[index]) > 0).all()


def test_traced_gaps_that_em_was_not_made_for_give_nan():
    em = rj.EM(rj.Rankings(ITEMS, EVERY[:4]), TRUTH.hierarchy)
    step = jax.jit(lambda tiers: em.step(em.init(), tiers)[1].log_likelihood)
    assert np.isfinite(step(EVERY[:4]))
    assert np.isnan(step(shown(EVERY[:4], 3)))


def test_a_row_that_underflows_is_scored_in_logs():
    layout = Layout.of([simulate.hierarchy(TREES[1])], "lattice")
    data = rj.Rankings(ITEMS, [[4, 3, 2, 1, 0, -1]])
    problem = prepare(layout, "lattice", data)
    parameters = Parameters(np.full(problem.trees.even.shape, 80.0), np.zeros(1))
    log_probs = np.float64(model_of(Fitted(layout, *parameters[:2])).log_prob(EVERY))
    expected = enumerated(np.exp(log_probs), data.tiers)[0]
    assert expected < -186 * np.log(2)
    assert expect_on_host(problem, parameters).log_likelihood == pytest.approx(expected, rel=1e-3)
    run = Run.start(layout, Prior(Variances(), parameters.log_odds))
    assert np.isfinite(optimise([problem], [run], Budget(2, 0.0))[0].log_likelihoods).all()


def test_plackett_luce_is_fitted_to_ties_and_subsets():
    rng = np.random.default_rng(0)
    utilities = np.linspace(-1, 1, 6)
    is_shown = shown(np.zeros((4000, 6)), 4, seed=1) == 0
    times = np.where(is_shown, -utilities - rng.gumbel(size=is_shown.shape), np.inf)
    tiers = times.argsort(1).argsort(1) // rng.integers(1, 4, (4000, 1))
    data = rj.Rankings(ITEMS, np.where(is_shown, tiers, -1)).merged()
    np.testing.assert_allclose(plackett_luce.fit_utilities(data), utilities, atol=0.08)
    mixture = plackett_luce.fit_mixture(rng, data, 2)
    probs = np.exp(mixture.log_weights) @ np.exp([*map(oracle.plackett_luce_log_probs, mixture[0])])
    expected = np.average(enumerated(probs, data.tiers), weights=data.weights)
    assert mixture.score == pytest.approx(expected, abs=1e-5)
    truth = enumerated(np.exp(oracle.plackett_luce_log_probs(utilities)), data.tiers)
    assert mixture.score > np.average(truth, weights=data.weights) - 0.001


def test_a_chain_of_pairs_is_put_in_order():
    model = rj.fit(pairs_of("a|b", "b|c", "c|d", "d|e", "e|f", items="dbface")).model
    assert [model.items[item] for item in model.mode().argsort()] == list("abcdef")
    expected_ranks = np.asarray(model.rank_marginals()) @ np.arange(6)
    assert [model.items[item] for item in expected_ranks.argsort()] == list("abcdef")


def test_a_tied_pair_says_nothing():
    orders = ["a|b", "b|c", "a|c", "c|b"]
    without, with_ties = (
        rj.fit(pairs_of(*orders, *ties, items="abc")).model for ties in ([], ["a,c"] * 9)
    )
    np.testing.assert_allclose(without.rank_marginals(), with_ties.rank_marginals(), atol=1e-3)


def test_what_was_never_compared_is_named(command, tmp_path):
    with pytest.warns(UserWarning) as said:
        rj.fit(pairs_of("a|b", "c|d", "e,a", items="abcdef"))
    alone, apart = (str(warning.message) for warning in said)
    assert alone.endswith("guesses: 'e', 'f'")
    assert apart.endswith("('a', 'b'), ('c', 'd')")
    assert said[0].filename == __file__
    (tmp_path / "pairs.txt").write_text("a|b\nc|d\n")
    status, output, notes = command(
        "fit", tmp_path / "pairs.txt", "--layout", "bars", "--unranked", "unknown", "--json"
    )
    assert (status, json.loads(output)["estimated"]) == (0, False)
    assert "warning: the comparisons fall into 2 groups that never meet" in notes


@pytest.fixture(scope="module")
def subsets():
    return rj.Rankings(ITEMS, shown(np.asarray(TRUTH.sample(jax.random.key(0), 1024)), 4))


def test_a_planted_model_is_recovered_with_its_likelihood(subsets):
    result = rj.fit(subsets)
    assert simulate.subtrees(result.model.hierarchy, 3) == simulate.subtrees(TRUTH.hierarchy, 3)
    truth, actual = (np.float64(model.log_prob(EVERY)) for model in (TRUTH, result.model))
    assert np.exp(truth) @ (truth - actual) < 0.1
    assert result.converged
    exact = enumerated(np.exp(actual), subsets.tiers).mean()
    assert result.log_likelihoods[-1] == pytest.approx(exact, abs=0.002)


def test_a_stream_of_subsets_gives_the_fit_of_the_whole(subsets, monkeypatch):
    whole = rj.fit(subsets, TRUTH.hierarchy, smoothing=1.0)
    monkeypatch.setattr(data_set, "_MOST_TIERS_SAMPLED", 6 * 200)
    halves = rj.Stream(ITEMS, np.split(subsets.tiers, 2))
    assert rj.fit(halves, TRUTH.hierarchy, smoothing=1.0).model.kl_divergence(whole.model) < 0.01


def test_blocs_are_found_in_subsets(few_tries):
    blocs = [rj.RiffleModel.mallows(ITEMS, dispersion) for dispersion in (1.0, -1.0)]
    rankings = rj.RiffleMixture.of(blocs, [0.7, 0.3]).sample(jax.random.key(0), 1024)
    model = rj.fit(rj.Rankings(ITEMS, shown(np.asarray(rankings), 4)), components=2).model
    np.testing.assert_allclose(model.weights, [0.7, 0.3], atol=0.06)
    first_before_last = [bloc.pairwise_marginals()[0, 5] for bloc in model.components]
    np.testing.assert_allclose(first_before_last, [1, 0], atol=0.1)


def test_the_commands_say_when_a_score_is_not_exact(subsets, command, tmp_path):
    rj.save(TRUTH, tmp_path / "model.rj")
    orders = [np.argsort(row)[2:] for row in subsets.tiers[:50]]
    for length in (3, 4):
        lines = ("|".join(ITEMS[item] for item in order[:length]) for order in orders)
        (tmp_path / "some.txt").write_text("\n".join(lines))
        arguments = "score", tmp_path / "model.rj", tmp_path / "some.txt", "--unranked", "unknown"
        printed = json.loads(command(*arguments, "--json")[1])
        assert (printed["estimated"], printed["standard_error"]) == (length == 4, 0)
        assert ("approximate for 50" in command(*arguments)[1]) == (length == 4)
    exact = enumerated(np.exp(np.float64(TRUTH.log_prob(EVERY))), subsets.tiers[:50]).mean()
    assert printed["mean_log_likelihood"] == pytest.approx(exact, abs=0.01)


@pytest.mark.usefixtures("optimised")
def test_blocs_are_found_in_a_few_items_out_of_many():
    rng = np.random.default_rng(0)
    utilities = np.where(rng.random((800, 1)) < 0.7, -1, 1) * np.linspace(-3, 3, 12)
    rankings = np.argsort(-utilities - rng.gumbel(size=utilities.shape), axis=1).argsort(1)
    model = rj.fit(rj.Rankings(simulate.names(12), shown(rankings, 3)), components=2).model
    np.testing.assert_allclose(model.weights, [0.7, 0.3], atol=0.07)
    first_before_last = [bloc.pairwise_marginals()[0, 11] for bloc in model.components]
    np.testing.assert_allclose(first_before_last, [1, 0], atol=0.1)


@pytest.mark.parametrize("options", [{"ensemble": 2}, {"components": "auto"}])
def test_every_setting_learns_from_pairs(options):
    items = "abcdefgh"
    data = pairs_of(*map("|".join, [*itertools.combinations(items, 2)] * 3), items=items)
    model = rj.fit(data, **options).model
    assert (np.diff(np.asarray(model.rank_marginals()) @ np.arange(8)) > 0).all()


def test_the_bootstrap_takes_subsets(subsets):
    model = rj.fit(subsets, TRUTH.hierarchy).model
    low, high = rj.bootstrap(model, subsets, replicates=8).pairwise_marginals
    np.testing.assert_allclose((low + high) / 2, model.pairwise_marginals(), atol=0.03)
    assert 0.02 < (high - low).max() < 0.15
