"""The parts of EM against plain NumPy, and what it compiles."""

import contextlib
import gc
import itertools
import weakref

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from scipy.stats import multivariate_normal

import riffle_jax as rj
from riffle_jax._core import budget as sizes
from riffle_jax._core import compiling
from riffle_jax._core.fitted import Fitted
from riffle_jax._core.layout import Layout
from riffle_jax._files.write import write
from riffle_jax._learning import em, structure
from riffle_jax._learning.e_step import Parameters, Statistics, scores
from riffle_jax._learning.prior import (
    Prior,
    Variances,
    draw_effects,
    log_prior,
    maximise,
    newton_step,
)
from riffle_jax._learning.problem import prepare
from riffle_jax._learning.runs import Run, optimise
from riffle_jax._learning.trees import Trees, fitted_of, model_of
from riffle_jax._search.impute import draw
from tests import oracle, simulate

TREES = [simulate.tree_of(t) for t in (({0, 3, 5}, ({1, 4}, 2)), (((0, 1), 2), (3, {4, 5})))]
HIERARCHIES = [simulate.hierarchy(tree) for tree in TREES]
TRUTH = simulate.planted(0, TREES[0], scale=2)
TIED = simulate.ballots(0, TRUTH, 200, ["top", "ratings"]).merged()


@contextlib.contextmanager
def compiles():
    compiled = []

    def listen(event, _, fun_name="", **others):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def approvals(n_items):
    rng = np.random.default_rng(0)
    near = np.abs(rng.random((327, 1)) - rng.random(n_items)) + rng.normal(0, 0.1, (327, n_items))
    return rj.Rankings(simulate.names(n_items), (near > 0.1).astype(int))


@pytest.mark.parametrize(
    ("n_items", "options", "most"), [(16, {}, 8), (17, {"components": "auto", "ensemble": 2}, 14)]
)
def test_a_fit_of_approvals_compiles_little(n_items, options, most):
    with compiles() as compiled:
        rj.fit(approvals(n_items), **options)
    assert 1 <= len(compiled) <= most, compiled


@pytest.mark.parametrize("interleaving", ["auto", "lattice"])
def test_a_new_tree_compiles_nothing(interleaving):
    rj.fit(TIED, HIERARCHIES[0], interleaving=interleaving)
    with compiles() as compiled:
        for tree in (TREES[1], simulate.tree_of((0, (1, (2, (3, (4, 5))))))):
            rj.fit(TIED, simulate.hierarchy(tree), interleaving=interleaving)
    assert not compiled


def test_the_m_step_finds_the_posterior_mode():
    rng, variances = np.random.default_rng(0), Variances(0.3, 0.5, 0.2, 0.7, 1.5)
    trees = Trees.of(Layout.of(HIERARCHIES[:1], "table"), "table")
    prior = Prior(variances, trees.even)
    counts = rng.poisson(3, trees.uniform.shape) * rng.integers(0, 20, (*prior.mean.shape, 1))
    same = [np.diag(trees.has_copies[0]), *(g[:, None] == g for g in trees.groups[0])]
    values, vectors = np.linalg.eigh(np.tensordot(variances, np.array(same, float), 1))
    root = vectors * np.sqrt(values.clip(0))

    def loss(white):
        odds, (first, second) = prior.mean[0] + root @ white, counts[0].T
        value = white @ white / 2 - first @ log_expit(odds) - second @ log_expit(-odds)
        return value, white - root.T @ (first * expit(-odds) - second * expit(odds))

    best = minimize(loss, np.zeros(len(root)), jac=True, tol=1e-10).x
    start, m_step = Parameters(prior.mean, np.zeros(1), 0 * prior.mean), jax.jit(maximise)
    statistics = Statistics.of(counts.astype(float), start)
    mode = m_step(trees, prior, statistics, m_step(trees, prior, statistics, start).parameters)
    parameters = mode.parameters
    np.testing.assert_allclose(parameters.log_odds[0], prior.mean[0] + root @ best, atol=1e-3)
    assert log_prior(trees, prior, mode) == pytest.approx(-best @ best / 2, rel=1e-3)
    first = expit(prior.mean[0] + root @ best)
    hessian = np.eye(len(root)) + root.T * (counts[0].sum(1) * first * (1 - first)) @ root
    expected = np.diag(root @ np.linalg.solve(hessian, root.T))
    np.testing.assert_allclose(parameters.variances[0], expected, atol=1e-3)
    draws = np.vstack([draw_effects(rng, trees, variances) for _ in range(4000)])
    np.testing.assert_allclose(np.cov(draws.T), root @ root.T, atol=0.35)


def test_the_evidence_is_that_of_a_gaussian():
    rng, variances = np.random.default_rng(0), Variances(0.3, 0.5, 0.2, 0.7, 1.5)
    trees = Trees.of(Layout.of(HIERARCHIES[:1], "table"), "table")
    counts, first = 1.0 + rng.poisson(5, trees.uniform.shape), expit(trees.even[0])
    precision = counts[0].sum(1) * first * (1 - first)
    seen = (counts[0, :, 0] - counts[0].sum(1) * first) / precision
    same = np.array([np.diag(trees.has_copies[0]), *(g[:, None] == g for g in trees.groups[0])])
    noise = np.diag(1 / precision)
    covariance = noise + np.tensordot(variances, same, 1)
    with jax.enable_x64(True):
        effects = newton_step(trees, Prior(variances, trees.even), counts, trees.even)[1]
    effects = jax.device_get(effects)
    with_effects, without = (multivariate_normal(cov=c).logpdf(seen) for c in (covariance, noise))
    assert effects.log_bayes_factor == pytest.approx(with_effects - without)
    determined = [
        v * np.trace(np.linalg.solve(covariance, shares_group))
        for v, shares_group in zip(variances, same, strict=True)
    ]
    np.testing.assert_allclose(effects.determined.sum(1), determined)


@pytest.mark.parametrize("interleaving", ["table", "lattice"])
def test_scores_and_draws_follow_the_enumerated_posterior(interleaving):
    rng, layout = np.random.default_rng(0), Layout.of(HIERARCHIES, interleaving)
    shape = Trees.of(layout, interleaving).even.shape
    fitted = Fitted(layout, rng.normal(size=shape), np.log([0.3, 0.7]))
    probs = [np.exp(part.log_prob(oracle.rankings(6))) for part in model_of(fitted).components]
    tiers = TIED.tiers[::20]
    joint = np.array(probs)[:, None] * np.array([oracle.allowed(row) for row in tiers])
    ranks, drawn = draw(rng, fitted, tiers, 4000)
    problem = prepare(layout, interleaving, rj.Rankings(TIED.items, tiers))
    read_back = Parameters(*fitted_of(model_of(fitted), shape[1])[1:])
    for actual in (drawn, scores(problem, read_back, len(tiers))[0]):
        np.testing.assert_allclose(actual, np.log(joint.sum(2) * [[0.3], [0.7]]), atol=1e-4)
    mean_ranks = joint / joint.sum(2, keepdims=True) @ oracle.rankings(6)
    np.testing.assert_allclose(ranks.mean(1), mean_ranks, atol=0.1)


def batch(count):
    """Mixtures that differ in their trees, their weights, their start and their prior."""
    rng, fits = np.random.default_rng(0), []
    for index, trees in zip(range(count), itertools.product(HIERARCHIES, repeat=2), strict=False):
        layout = Layout.of(trees, "lattice")
        problem = prepare(
            layout, "lattice", rj.Rankings(TIED.items, TIED.tiers, rng.gamma(TIED.weights))
        )
        run = Run.start(layout, Prior(Variances(cell=0.1 + index), problem.trees.even))
        fits.append((problem, run.again(log_odds=rng.normal(size=run.prior.mean.shape))))
    return [*zip(*fits, strict=True)]


def test_a_batch_of_fits_equals_the_same_fits_one_by_one(monkeypatch):
    budget = em.Budget(iterations=40, tolerance=1e-3)
    alone = optimise(*batch(3), budget)
    monkeypatch.setattr(sizes, "fits_per_call", lambda: 2)
    together = optimise(*batch(3), budget)
    assert len({len(run.log_likelihoods) for run in alone}) > 1
    for one, other in zip(alone, together, strict=True):
        np.testing.assert_allclose(one.log_likelihoods, other.log_likelihoods, atol=1e-4)


def test_momentum_reaches_plain_ems_optimum_sooner_and_the_objective_never_falls():
    (problem,), (start,) = batch(1)
    courses = []
    for momentum in (0.0, 1.0):
        run, objectives = start, []
        for iterations in range(1, 200):
            (run,) = optimise([problem], [run], em.Budget(iterations, 1e-6, momentum))
            objectives += [run.state.objective] * int(run.state.iteration == iterations)
        assert np.diff(objectives).min() > -1e-5
        courses.append(objectives)
    plain, quick = courses
    assert quick[-1] > plain[-1] - 1e-4
    assert len(quick) < 0.7 * len(plain)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.usefixtures("shape")
def test_the_batched_loop_lowers_for_every_kind_of_row(platform):
    pairs = np.where(np.random.default_rng(0).random((200, 6)).argsort(1) < 2, np.arange(6), -1)
    tiers = np.vstack([TIED.tiers, pairs, np.where(TIED.tiers[:9] == 1, -1, TIED.tiers[:9])])
    layout = Layout.of([simulate.hierarchy(simulate.chain_tree(6))] * 2, "lattice")
    problem = prepare(layout, "lattice", rj.Rankings(TIED.items, tiers).merged())
    assert len(problem.parts) == 3
    run = Run.start(layout, Prior(Variances(), problem.trees.even))
    run = run.again(variances=0 * run.prior.mean)
    states = jax.tree.map(lambda array: np.stack([array] * 2), run.state)
    loop = jax.jit(jax.vmap(lambda state: em.loop(em.Budget(9, 0.0), 9, problem, run.prior, state)))
    text = loop.trace(states).lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "callback" not in text
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_compiled_code_for_old_shapes_is_let_go():
    double = compiling.jit_recent(lambda values: 2 * values)
    first = weakref.ref(compiling._jitted(double.__wrapped__, "a shape"))
    with compiles() as compiled:
        for size in [*range(compiling._SHAPES_KEPT + 1), compiling._SHAPES_KEPT, 0]:
            assert double(np.ones(size)).shape == (size,)
    gc.collect()
    assert len(compiled) == compiling._SHAPES_KEPT + 2
    assert first() is None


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
        ({"tiers": TIED.tiers - 2}, "-2"),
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
    nudged = rj.Rankings(TIED.items, TIED.tiers, TIED.weights * (1 + 2**-23), weighting="counts")
    one, other = (rj.fit(data).model for data in (TIED, nudged))
    assert one.hierarchy == other.hierarchy
    assert one.kl_divergence(other) < 1e-4
