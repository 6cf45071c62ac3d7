"""The kernel's scores and expected counts against enumeration, in a CPU's shapes and wide ones."""

from unittest import mock

import jax
import numpy as np
import pytest
from riffle_jax._core.walk import observe, options_taken, walk_of

import riffle_jax as rj
from riffle_jax._core import kernel
from riffle_jax._core.decisions import END, log_options_of, outcome_paths
from riffle_jax._core.graph import general_graph, tailored_graph
from riffle_jax._core.layout import Layout
from riffle_jax._core.windows import is_top_k
from riffle_jax._learning import problem
from tests import oracle, simulate

TREES = [simulate.tree_of(t) for t in (({0, 3, 5}, ({1, 4}, 2)), (((0, 1), 2), (3, (4, 5))))]
KINDS = ["table", "lattice"]
LAYOUT = Layout.joined(
    [Layout.of([simulate.hierarchy(t)], kind) for t, kind in zip(TREES, KINDS, strict=True)]
)
ROOM = 32
ROWS = np.vstack([simulate.mixed_observations(np.random.default_rng(0), 39, 6), [[7] * 6]])
ROWS = ROWS.astype(np.int32)
ALLOWED = np.array([oracle.allowed(row) for row in ROWS])


def options_of_rankings(index):
    """Whether each full ranking takes each option of one tree."""
    tree, taken = LAYOUT.trees[index], np.zeros((720, ROOM, 2))
    enumerated = oracle.Enumerated(TREES[index], KINDS[index]).factors
    for factor, first, (_, listed, outcome) in zip(
        tree.factors, tree.first_decisions, enumerated, strict=False
    ):
        for ranking, own in zip(taken, outcome, strict=True):
            if factor.kind == "lattice":
                for i, j, side in oracle.lattice_steps(listed[own], *factor.shape):
                    ranking[first + i * factor.shape[1] + j, side] = 1
            else:
                path = outcome_paths(factor.kind, factor.shape)[own]
                ranking.ravel()[2 * first + path[path != END]] = 1
    return taken


TAKEN = np.array([options_of_rankings(index) for index in range(2)])


def enumerated(log_options):
    """For `[rows, trees, decisions, 2]`: each row's scores, and its expected counts."""
    joint = np.exp(np.einsum("tpdo,rtdo->trp", TAKEN, log_options)) * ALLOWED
    counts = np.einsum("trp,tpdo->rtdo", joint / joint.sum(2, keepdims=True), TAKEN)
    return np.log(joint.sum(2)), counts


def scores_and_gradient(graph, log_options, weights, stops=None):
    @jax.jit
    def run(graph, own):
        scores, pull_back = jax.vjp(lambda x: kernel.log_prob(graph, x, ROWS.T, stops), own)
        return scores, pull_back(weights.astype(scores.dtype))[0]

    scores, gradient = run(graph, log_options.reshape(len(log_options), -1, 2).transpose(1, 2, 0))
    return scores, np.asarray(gradient).transpose(2, 0, 1).reshape(log_options.shape)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("form", ["swept", "masked", "by row"])
def test_the_gradient_is_the_expected_counts(form, x64, shape):
    rng, tolerance = np.random.default_rng(1), 1e-10 if x64 else 1e-4
    log_options = log_options_of(rng.normal(0, 2, (len(ROWS) if form == "by row" else 1, 2, ROOM)))
    weights = rng.normal(size=(2, len(ROWS)))
    graph = (
        tailored_graph(LAYOUT, ROOM) if form == "masked" else general_graph(LAYOUT, True, ROOM, 6)
    )
    with jax.enable_x64(x64):
        scores, gradient = scores_and_gradient(graph, log_options, weights)
    expected, counts = enumerated(np.broadcast_to(log_options, (len(ROWS), 2, ROOM, 2)))
    counts *= weights.T[..., None, None]
    np.testing.assert_allclose(scores, expected, atol=tolerance)
    np.testing.assert_allclose(
        gradient, counts if form == "by row" else counts.sum(0)[None], atol=tolerance
    )


def test_a_row_that_stops_counts_only_what_all_its_rankings_share():
    log_options = log_options_of(np.random.default_rng(2).normal(size=(len(ROWS), 2, ROOM)))
    graph, stops = general_graph(LAYOUT, True, ROOM, 6), np.ones(len(ROWS), bool)
    scores, counts = scores_and_gradient(graph, log_options, np.ones((2, len(ROWS))), stops)
    expected, filled = enumerated(log_options)
    np.testing.assert_allclose(scores, expected, atol=1e-5)
    slopes = [own - own.sum(-1, keepdims=True) * np.exp(log_options) for own in (counts, filled)]
    np.testing.assert_allclose(*slopes, atol=1e-5)
    known = np.array([len({*row[row < row.max()]}) == sum(row < row.max()) for row in ROWS])
    np.testing.assert_allclose(counts[known], filled[known] > 1 - 1e-9, atol=1e-5)
    for tree, own in zip(LAYOUT.trees, counts.swapaxes(0, 1), strict=True):
        windows = observe(walk_of(tree), ROWS.T)
        np.testing.assert_array_equal(is_top_k(windows), known)
        taken = np.asarray(options_taken(walk_of(tree), windows)).T[known]
        walked = (taken[..., None] == np.arange(2 * tree.first_decisions[-1])).sum(1)
        np.testing.assert_allclose(
            walked, own.reshape(len(ROWS), -1)[known, : walked.shape[1]], atol=1e-5
        )


def test_second_derivatives_at_the_uniform_model():
    """Every pair of options is then level, where a careless maximum has no curvature."""
    hierarchy, truth = simulate.hierarchy(TREES[1]), oracle.Enumerated(TREES[1], "lattice")
    direction = np.random.default_rng(3).normal(size=truth.n_logits)

    def total(step):
        return (
            rj.RiffleModel.from_logits(step * direction, hierarchy, "lattice").log_prob(ROWS).sum()
        )

    values = [np.log(ALLOWED @ truth.probs(step * direction)).sum() for step in (-1e-3, 0, 1e-3)]
    assert jax.jit(jax.hessian(total))(0.0) == pytest.approx(np.diff(values, 2)[0] / 1e-6, rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_em_on_a_long_batch(kind, shape):
    rng, truth = np.random.default_rng(4), oracle.Enumerated(TREES[0], kind)
    tiers = np.unique(rng.integers(0, 4, (700, 6)), axis=0)
    em = rj.EM(rj.Rankings(simulate.names(6), tiers), simulate.hierarchy(TREES[0]), kind)
    own, given = (em.step(em.init(*rows), *rows) for rows in ([], [jax.device_put(tiers)]))
    model = em.model(own[0])
    expected = oracle.log_prob(truth.probs(model.logits()), tiers)
    np.testing.assert_allclose(model.log_prob(tiers), expected, atol=2e-5)
    np.testing.assert_allclose([own[1][0], given[1][0]], expected.mean(), atol=2e-5)


def test_a_fit_of_many_rows_masks_its_tables_to_the_same_end(monkeypatch):
    data = simulate.ballots(0, simulate.planted(0, TREES[0], "table"), 300, ["ratings"])
    options = {"hierarchy": simulate.hierarchy(TREES[0]), "smoothing": 1.0, "tolerance": 1e-6}
    swept = rj.fit(data, **options).model
    monkeypatch.setattr(problem, "_LEAST_MASKED", 1)
    monkeypatch.setattr(problem, "tailored_graph", spy := mock.Mock(wraps=tailored_graph))
    assert rj.fit(data, **options).model.kl_divergence(swept) < 1e-4
    assert spy.called
