"""The parts of EM against plain NumPy, and what it compiles."""

import contextlib
import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import riffle_jax as rj
from riffle_jax._factors import tiles
from riffle_jax._factors.layout import Layout
from riffle_jax._files.write import write
from riffle_jax._learning import em, solve, structure
from riffle_jax._learning.e_step import Statistics
from riffle_jax._learning.impute import draw
from riffle_jax._learning.m_step import Variances, draw_effects, maximise
from riffle_jax._learning.problem import joint_scores, pose
from riffle_jax._learning.solve import Run
from riffle_jax._learning.trees import Fitted, Parameters, model_of
from tests import oracle, simulate

TREES = [simulate.tree_of(t) for t in (({0, 3, 5}, ({1, 4}, 2)), (((0, 1), 2), (3, {4, 5})))]
HIERARCHIES = [simulate.hierarchy(tree) for tree in TREES]
TRUTH = simulate.planted(0, TREES[0], scale=2)
TIED = simulate.ballots(0, TRUTH, 200, ["top", "ratings"]).merged()


@contextlib.contextmanager
def compiles():
    found = []

    def listen(event, _, fun_name="", **others):
        if event.endswith("backend_compile_duration"):
            found.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def approvals(n_items):
    rng = np.random.default_rng(0)
    near = np.abs(rng.random((327, 1)) - rng.random(n_items)) + rng.normal(0, 0.1, (327, n_items))
    return rj.Rankings(simulate.names(n_items), (near > 0.1).astype(int))


@pytest.mark.parametrize(
    ("n_items", "options", "most"), [(16, {}, 3), (17, {"components": "auto", "ensemble": 2}, 5)]
)
def test_a_fit_of_approvals_compiles_little(n_items, options, most):
    with compiles() as found:
        rj.fit(approvals(n_items), **options)
    assert 1 <= len(found) <= most, found


@pytest.mark.parametrize("interleaving", ["auto", "lattice"])
def test_a_new_tree_compiles_nothing(interleaving):
    rj.fit(TIED, HIERARCHIES[0], interleaving=interleaving)
    with compiles() as found:
        for tree in (TREES[1], simulate.tree_of((0, (1, (2, (3, (4, 5))))))):
            rj.fit(TIED, simulate.hierarchy(tree), interleaving=interleaving)
    assert not found


def test_the_m_step_finds_the_posterior_mode():
    rng, variances = np.random.default_rng(0), Variances(0.3, 0.5, 0.2, 0.7, 1.5)
    problem = pose(Layout.of(HIERARCHIES[:1], "table"), TIED.tiers, TIED.weights, True)
    trees, (prior, state, _) = problem.inputs.trees, Run.start(problem, variances)
    counts = rng.poisson(3, trees.uniform.shape) * rng.integers(0, 20, (*prior.mean.shape, 1))
    same = [np.diag(trees.has_copies[0]), *(g[:, None] == g for g in trees.groups[0])]
    values, vectors = np.linalg.eigh(np.tensordot(variances, np.array(same, float), 1))
    root = vectors * np.sqrt(values.clip(0))

    def loss(white):
        odds, (first, second) = prior.mean[0] + root @ white, counts[0].T
        value = white @ white / 2 - first @ log_expit(odds) - second @ log_expit(-odds)
        return value, white - root.T @ (first * expit(-odds) - second * expit(odds))

    best = minimize(loss, np.zeros(len(root)), jac=True, tol=1e-10).x
    statistics = Statistics(np.zeros(()), counts.astype(float), np.zeros(1))
    start = state.parameters._replace(variances=0 * prior.mean)
    parameters, _ = maximise(trees, prior, statistics, start)
    parameters, log_prior = maximise(trees, prior, statistics, parameters)
    np.testing.assert_allclose(parameters.log_odds[0], prior.mean[0] + root @ best, atol=1e-3)
    assert log_prior == pytest.approx(-best @ best / 2, rel=1e-3)
    first = expit(prior.mean[0] + root @ best)
    hessian = np.eye(len(root)) + root.T * (counts[0].sum(1) * first * (1 - first)) @ root
    expected = np.diag(root @ np.linalg.solve(hessian, root.T))
    np.testing.assert_allclose(parameters.variances[0], expected, atol=1e-3)
    draws = np.vstack([draw_effects(rng, trees, variances) for _ in range(4000)])
    np.testing.assert_allclose(np.cov(draws.T), root @ root.T, atol=0.35)


@pytest.mark.parametrize("interleaving", ["table", "lattice"])
def test_scores_and_draws_follow_the_enumerated_posterior(interleaving):
    rng, layout = np.random.default_rng(0), Layout.of(HIERARCHIES, interleaving)
    shape = pose(layout, TIED.tiers, TIED.weights, interleaving == "table").inputs.counted.shape
    fitted = Fitted(layout, Parameters(rng.normal(size=shape[:2]), np.log([0.3, 0.7])))
    probs = [np.exp(part.log_prob(oracle.rankings(6))) for part in model_of(fitted).components]
    tiers = TIED.tiers[::20]
    joint = np.array(probs)[:, None] * np.array([oracle.allowed(row) for row in tiers])
    ranks, scores = draw(rng, fitted, tiers, 4000)
    for found in (scores, joint_scores(fitted, tiers)):
        np.testing.assert_allclose(found, np.log(joint.sum(2) * [[0.3], [0.7]]), atol=1e-4)
    mean_ranks = joint / joint.sum(2, keepdims=True) @ oracle.rankings(6)
    np.testing.assert_allclose(ranks.mean(1), mean_ranks, atol=0.1)


def batch(count):
    """Mixtures that differ in their trees, their weights, their start and their prior."""
    rng, fits = np.random.default_rng(0), []
    for index, trees in zip(range(count), itertools.product(HIERARCHIES, repeat=2), strict=False):
        given = rng.dirichlet([1, 1], len(TIED)).T
        problem = pose(
            Layout.of(trees, "lattice"), TIED.tiers, rng.gamma(TIED.weights), given=given
        )
        fits.append((problem, Run.start(problem, Variances(cell=0.1 + index))))
    return [*zip(*fits, strict=True)]


def test_a_batch_of_fits_equals_the_same_fits_one_by_one(monkeypatch):
    budget = em.Budget(iterations=40, tolerance=1e-3)
    alone = solve.solve(*batch(3), budget)
    monkeypatch.setattr(tiles, "fits_per_call", lambda: 2)
    together = solve.solve(*batch(3), budget)
    assert len({len(run.log_likelihoods) for run in alone}) > 1
    for one, other in zip(alone, together, strict=True):
        np.testing.assert_allclose(one.log_likelihoods, other.log_likelihoods, atol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_batched_loop_lowers(platform):
    fits = [(problem.inputs, *run[:2]) for problem, run in zip(*batch(2), strict=True)]
    text = em.loop.trace(fits, em.Budget(9, 0.0), 9).lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.parametrize("kinds", [["top"], ["top", "ratings"]])
def test_fits_under_vmap_equal_the_same_fits_one_by_one(kinds):
    sets = [simulate.ballots(seed, TRUTH, 60, kinds) for seed in range(3)]
    tiers = np.stack([data.tiers for data in sets])
    weights = np.random.default_rng(0).integers(0, 4, (3, 60)).astype(float)

    def run(em, **given):
        state, info = jax.lax.scan(lambda s, _: em.step(s, **given), em.init(**given), length=4)
        return em.model(state).log_prob(tiers[0]), info.objective

    first = rj.EM(sets[0], HIERARCHIES[0])
    by_tiers = jax.vmap(lambda t, w: run(first, tiers=t, weights=w))(tiers, weights)
    by_weights = jax.vmap(lambda w: run(first, weights=w))(weights)
    for index in range(3):
        for rows, together in ((tiers[index], by_tiers), (tiers[0], by_weights)):
            alone = run(rj.EM(rj.Rankings(TRUTH.items, rows, weights[index]), HIERARCHIES[0]))
            for one, other in zip(alone, together, strict=True):
                np.testing.assert_allclose(one, other[index], atol=2e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"weights": [1, 2]}, "but there are"),
        ({"weights": 0 * TIED.weights}, "all zero"),
        ({"tiers": TIED.tiers[None]}, "use jax.vmap"),
        ({"tiers": TIED.tiers - 1}, "-1"),
    ],
)
def test_mistaken_rows_for_em(given, message):
    with pytest.raises(ValueError, match=message):
        rj.EM(TIED, HIERARCHIES[0]).init(**given)


def test_a_cap_on_rounds_is_not_convergence(command, monkeypatch, tmp_path):
    assert rj.fit(TIED).stop_reason == "the hierarchy settled"
    monkeypatch.setattr(structure, "_MOST_ROUNDS", 1)
    assert not rj.fit(TIED).converged
    write(TIED, tmp_path / "tied.toc")
    assert "reached its limit of rounds" in command("fit", tmp_path / "tied.toc")[2]


def test_a_last_bit_changes_no_draw():
    nudged = rj.Rankings(TIED.items, TIED.tiers, TIED.weights * (1 + 2**-23))
    one, other = (rj.fit(data).model for data in (TIED, nudged))
    assert one.hierarchy == other.hierarchy
    assert one.kl_divergence(other) < 1e-4
