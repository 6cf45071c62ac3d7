"""Scores and expected counts against enumeration: swept, by segments and by patterns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._core import budget, segments
from riffle_jax._core.chunks import add_exactly, sum_chunks
from riffle_jax._core.decisions import END, log_options_of, outcome_paths
from riffle_jax._core.graph import Graph, looked_up, numbered
from riffle_jax._core.kinds import KINDS as EVERY_KIND
from riffle_jax._core.layout import Layout
from riffle_jax._core.windows import contexts_of, windows_of
from riffle_jax._heads.walk import leaves_no_choice, options_taken, walkers_of
from riffle_jax._learning.e_step import Parameters, expect_on_host, scores
from riffle_jax._learning.problem import prepare
from riffle_jax._learning.traced import Scorers, prepare_on_device
from riffle_jax._learning.trees import Trees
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
        for ranking, index_of_outcome in zip(taken, outcome, strict=True):
            if factor.kind == "lattice":
                for i, j, side in oracle.lattice_steps(listed[index_of_outcome], *factor.shape):
                    ranking[first + i * factor.shape[1] + j, side] = 1
            else:
                path = outcome_paths(factor.kind, factor.shape)[index_of_outcome]
                ranking.ravel()[2 * first + path[path != END]] = 1
    return taken


TAKEN = np.array([options_of_rankings(index) for index in range(2)])


def enumerated(log_options):
    """For `[rows, trees, decisions, 2]`: each row's scores, and its expected counts."""
    joint = np.exp(np.einsum("tpdo,rtdo->trp", TAKEN, log_options)) * ALLOWED
    counts = np.einsum("trp,tpdo->rtdo", joint / joint.sum(2, keepdims=True), TAKEN)
    return np.log(joint.sum(2)), counts


def swept(log_options, weights, censored):
    """For `[#rows, trees, decisions, 2]`: the scores, and the gradient of their weighted sum."""
    graph = Graph.of(LAYOUT, EVERY_KIND, numbered(LAYOUT, ROOM))

    @jax.jit
    def run(options):
        def score(options):
            return graph.log_prob(looked_up(options), contexts_of(jnp.array(ROWS.T)), censored)

        scores, pull_back = jax.vjp(score, options)
        return scores, pull_back(weights.astype(scores.dtype))[0]

    scores, gradient = run(log_options.reshape(len(log_options), -1, 2).transpose(1, 2, 0))
    return scores, np.asarray(gradient).transpose(2, 0, 1).reshape(log_options.shape)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("models", [1, len(ROWS)])
def test_the_sweeps_gradient_is_the_expected_counts(models, x64, shape):
    rng, tolerance = np.random.default_rng(1), 1e-10 if x64 else 1e-4
    log_options = log_options_of(rng.normal(0, 2, (models, 2, ROOM)))
    weights = rng.normal(size=(2, len(ROWS)))
    with jax.enable_x64(x64):
        scores, gradient = swept(log_options, weights, censored=False)
    expected, counts = enumerated(np.broadcast_to(log_options, (len(ROWS), 2, ROOM, 2)))
    counts *= weights.T[..., None, None]
    np.testing.assert_allclose(scores, expected, atol=tolerance)
    np.testing.assert_allclose(
        gradient, counts if models > 1 else counts.sum(0)[None], atol=tolerance
    )


def test_a_censored_row_counts_only_what_all_its_rankings_share():
    log_options = log_options_of(np.random.default_rng(2).normal(size=(len(ROWS), 2, ROOM)))
    scores, counts = swept(log_options, np.ones((2, len(ROWS))), censored=True)
    expected, filled = enumerated(log_options)
    np.testing.assert_allclose(scores, expected, atol=1e-5)
    gradients = [n - n.sum(-1, keepdims=True) * np.exp(log_options) for n in (counts, filled)]
    np.testing.assert_allclose(*gradients, atol=1e-5)
    top_k = np.array([len({*row[row < row.max()]}) == sum(row < row.max()) for row in ROWS])
    np.testing.assert_allclose(counts[top_k], filled[top_k] > 1 - 1e-9, atol=1e-5)
    for tree, of_tree in zip(LAYOUT.trees, counts.swapaxes(0, 1), strict=True):
        windows = windows_of(walkers_of(tree).slots, contexts_of(jnp.array(ROWS.T)), censored=True)
        known = np.asarray(leaves_no_choice(windows))
        assert known[top_k].all() and not known.all()
        taken = np.asarray(options_taken(walkers_of(tree), windows)).T[known]
        walked = (taken[..., None] == np.arange(2 * tree.first_decisions[-1])).sum(1)
        flat = of_tree.reshape(len(ROWS), -1)
        np.testing.assert_allclose(walked, flat[known, : walked.shape[1]], atol=1e-5)


@pytest.fixture(params=["segments", "swept"])
def lattices(request, monkeypatch):
    """Both ways, however few the rows."""
    uses_segments = request.param == "segments"
    monkeypatch.setattr(segments.Segments, "is_cheaper_than_sweep", lambda *_: uses_segments)
    with jax.default_matmul_precision(
        "highest" if uses_segments else "float32"
    ):  # To be traced anew.
        yield


@pytest.mark.parametrize(("censored", "x64"), [(True, False), (False, True)])
@pytest.mark.parametrize("tree", [0, 1])
def test_rows_have_the_same_counts_whether_tallied_merged_or_traced(tree, censored, x64, lattices):
    rng, layout, tolerance = np.random.default_rng(5), LAYOUT.trees[tree], 1e-9 if x64 else 1e-4
    trees, weights = Trees.of(layout, "auto"), rng.gamma(1, 3, len(ROWS))
    data, room = rj.Rankings(layout.items, ROWS, weights), trees.even.shape[1]
    parameters = Parameters(rng.normal(0, 2, (1, room)), np.zeros(1))
    log_options = log_options_of(parameters.log_odds[0, :ROOM])
    by_row = np.broadcast_to(log_options, (len(ROWS), 2, ROOM, 2))
    expected, counts = enumerated(by_row)
    if censored:  # The test above holds the sweep's to enumeration.
        counts = swept(by_row, np.ones((2, len(ROWS))), censored)[1]
    with jax.enable_x64(x64):
        merged = prepare(layout, "auto", data, censored=censored, keeps_rows=True)
        np.testing.assert_allclose(
            scores(merged, parameters, len(ROWS))[0, 0], expected[tree], atol=tolerance
        )
        traced = prepare_on_device(trees, Scorers.of(layout, room, censored), ROWS, weights)
        for problem in (prepare(layout, "auto", data, censored=censored), merged, traced):
            statistics = expect_on_host(problem, parameters)
            assert statistics.log_likelihood == pytest.approx(expected[tree] @ weights, tolerance)
            total = np.tensordot(weights, counts[:, tree], 1)
            np.testing.assert_allclose(statistics.options[0, :ROOM], total, tolerance, tolerance)


def test_a_models_scores_both_ways(lattices):
    truth, rng = oracle.Enumerated(TREES[0], "lattice"), np.random.default_rng(6)
    logits, rows = 3 * rng.normal(size=truth.n_logits), np.tile(ROWS, (8, 1))
    model = rj.RiffleModel.from_logits(logits, simulate.hierarchy(TREES[0]), "lattice")
    np.testing.assert_allclose(
        model.log_prob(rows), oracle.log_prob(truth.probs(logits), rows), 1e-5, 1e-5
    )


@pytest.mark.parametrize("n_items", [32, 33, 70])
def test_items_in_several_words_under_mallows(n_items, lattices):
    """Given the tiers, inversions between them are fixed, and each tier is a Mallows model."""
    rng, q = np.random.default_rng(7), np.exp(-0.1)
    rows = rng.integers(0, rng.integers(1, 2 * n_items, (256, 1)), (256, n_items))
    log_totals = np.r_[0, np.log(np.cumsum(q ** np.arange(n_items))).cumsum()]
    inversions = np.triu(rows[:, :, None] > rows[:, None]).sum((1, 2))
    within = [log_totals[np.bincount(row)].sum() for row in rows]
    expected = within + inversions * np.log(q) - log_totals[-1]
    model = rj.RiffleModel.mallows(simulate.names(n_items), 0.1)
    np.testing.assert_allclose(model.log_prob(rows), expected, 1e-5, 1e-4)


def test_sums_in_float32_go_on_past_two_to_the_24():
    terms = jnp.ones(1000).at[0].set(2**25)
    assert jax.jit(lambda: sum_chunks(lambda term: term, terms))() == 2**25 + 1000
    add_up = jax.jit(lambda parts: jax.ops.segment_sum(parts, jnp.zeros(1000, int), 1))
    assert add_up(terms) == 2**25  # What would happen without it.
    assert add_exactly(add_up, terms) == 2**25 + 1000


def test_running_out_of_memory_says_what_to_lower():
    with (
        pytest.raises(MemoryError, match=r"ran out of memory\. Lower it"),
        budget.if_out_of_memory("Lower it"),
    ):
        jnp.zeros((2**30, 2**20)).block_until_ready()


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
    counted_once, given = (em.step(em.init(*rows), *rows) for rows in ([], [jax.device_put(tiers)]))
    model = em.model(counted_once[0])
    expected = oracle.log_prob(truth.probs(model.logits()), tiers)
    np.testing.assert_allclose(model.log_prob(tiers), expected, atol=2e-5)
    np.testing.assert_allclose([counted_once[1][0], given[1][0]], expected.mean(), atol=2e-5)
