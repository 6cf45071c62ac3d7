"""A head's models against enumeration, and the three facts that define it."""

import itertools
import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import riffle_jax as rj
from riffle_jax._heads import scores
from riffle_jax._heads.outputs import DECISION_SCALE
from tests import oracle, simulate

TREE = simulate.tree_of((((0, 3), 5), ((1, 4), 2)))
LEAFY = simulate.tree_of(({0, 3, 5}, ((1, 4), 2)))
TRUTH = oracle.Enumerated(TREE, "lattice")
LOGITS = np.random.default_rng(0).normal(size=TRUTH.n_logits)
ROWS = simulate.mixed_observations(np.random.default_rng(1), 12, 6)
EVERY = oracle.rankings(6)


@cache
def base_model(name):
    if name == "lattices":
        return rj.RiffleModel.from_logits(LOGITS, simulate.hierarchy(TREE), "lattice")
    if name == "tables":
        return simulate.planted(1, LEAFY, "table")
    return rj.RiffleMixture.of([base_model("lattices"), base_model("tables")], [0.3, 0.7])


def enumerated(outputs):
    """Under the head of the lattices. Each side weighs the mean of all but its heaviest items."""
    utilities, by_decision = np.split(np.asarray(outputs, float), [6])
    shifts = []
    for a, b in oracle.nodes(TREE):
        left = [
            [
                logsumexp(np.sort(utilities[side])[: len(side) - i], b=1 / (len(side) - i))
                for i in range(len(side))
            ]
            for side in (a, b)
        ]
        shifts += itertools.product(*left)
    shifts = np.array(shifts)
    shifts[: len(by_decision), 0] += DECISION_SCALE * by_decision
    return TRUTH.probs(LOGITS + shifts.ravel())


def expected_scores(outputs, rows):
    pairs = zip(outputs, rows, strict=True)
    return np.log([enumerated(of_row)[oracle.agreeing(row)].sum() for of_row, row in pairs])


def loss_and_gradient(head, query="log_prob"):
    def total(outputs, rows):
        log_probs = getattr(head(outputs), query)(rows)
        return log_probs.sum(), log_probs

    return jax.jit(jax.grad(total, has_aux=True))


def check_against_enumeration(function, outputs, rows, tolerance):
    gradient, log_probs = function(outputs, rows)
    np.testing.assert_allclose(log_probs, expected_scores(outputs, rows), atol=tolerance)
    step = np.random.default_rng(3).normal(size=outputs.shape)
    above, below = (expected_scores(outputs + size * step, rows) for size in (1e-6, -1e-6))
    derivatives = (np.asarray(gradient) * step).sum(1)
    np.testing.assert_allclose(derivatives, (above - below) / 2e-6, atol=max(1e-7, 5 * tolerance))


@pytest.mark.parametrize(("size", "x64"), [(6, False), (21, False), (21, True)])
def test_scores_and_gradients_by_both_routes(size, x64, monkeypatch, request):
    if size == 6:
        request.getfixturevalue("accelerator")
    monkeypatch.setattr(scores, "_LEAST_SAVING", -np.inf)  # So few items would never be walked.
    rng = np.random.default_rng(2)
    outputs, full = rng.normal(0, 2, (13, size)), simulate.uniform_rankings(rng, 13, 6)
    function = loss_and_gradient(rj.Head(base_model("lattices")))
    with jax.enable_x64(x64):
        for kinds in (["top", "full"], ["top", "approval", "ratings"]):
            rows = simulate.censor_mixed(rng, full, kinds)
            check_against_enumeration(function, outputs, rows, 1e-10 if x64 else 2e-5)


def test_subsets_with_a_model_for_each_row():
    rng = np.random.default_rng(2)
    shown = simulate.uniform_rankings(rng, 12, 6) < np.resize([0, 2, 3, 6], (12, 1))
    function = loss_and_gradient(rj.Head(base_model("lattices")), "subset_log_prob")
    check_against_enumeration(function, rng.normal(size=(12, 21)), np.where(shown, ROWS, -1), 2e-5)


def test_every_query_of_a_batch():
    head, outputs = rj.Head(base_model("lattices")), np.random.default_rng(4).normal(size=(12, 21))

    @jax.jit
    def ask(batch):
        posterior = batch.condition(ROWS)
        return {
            "rank": batch.rank_marginals(),
            "posterior": posterior.pairwise_marginals(),
            "entropy": batch.entropy(),
            "kl": batch.kl_divergence(base_model("lattices")),
            "mode": batch.mode(),
            "draws": posterior.sample(jax.random.key(0), 2),
            "all rows": batch.log_prob(ROWS[None]),
            "one row": batch.log_prob(ROWS[0]),
        }

    batch = head(outputs)
    assert (len(batch), repr(batch[2:])) == (12, "10 x RiffleModel(6 items, 30 logits)")
    answers = jax.device_get(ask(batch))
    for index, (of_row, row) in enumerate(zip(outputs, ROWS, strict=True)):
        probs, given = enumerated(of_row), oracle.posterior(enumerated(of_row), row)
        expected = {
            "rank": oracle.rank_marginals(probs, 6),
            "posterior": oracle.pairwise_marginals(given, 6),
            "entropy": oracle.entropy(probs),
            "kl": oracle.kl_divergence(probs, TRUTH.probs(LOGITS)),
            "mode": EVERY[probs.argmax()],
            "all rows": oracle.log_prob(probs, ROWS),
            "one row": oracle.log_prob(probs, ROWS[:1])[0],
        }
        for name, value in expected.items():
            np.testing.assert_allclose(answers[name][index], value, atol=2e-5, err_msg=name)
        assert given[oracle.index_of(answers["draws"][index])].all()


@pytest.mark.parametrize("name", ["tables", "mixture"])
def test_zero_gives_the_base_model_and_the_loss_agrees_with_the_tables(name, tmp_path):
    model, head = base_model(name), rj.Head(base_model(name))
    outputs = np.random.default_rng(5).normal(size=(12, head.size)) * (np.arange(12) > 5)[:, None]
    batch = head(outputs)
    log_probs = batch.log_prob(ROWS)
    assert isinstance(batch, type(model))
    np.testing.assert_allclose(log_probs[:6], model.log_prob(ROWS)[:6], atol=1e-5)
    rj.save(batch[-1], tmp_path / "model.rj")
    np.testing.assert_allclose(
        log_probs[-1], rj.load(tmp_path / "model.rj").log_prob(ROWS)[-1], atol=1e-5
    )
    if name == "mixture":
        expected = softmax(np.log([0.3, 0.7]) + outputs[:, -2:], axis=1)
        np.testing.assert_allclose(batch.weights, expected, atol=1e-6)


@pytest.mark.parametrize("given", [6, simulate.hierarchy(TREE)], ids=["balanced", "lattices"])
def test_utilities_give_softmax_first_and_their_order_when_spread(given):
    head, rng = rj.Head(given), np.random.default_rng(6)
    utilities, function = rng.normal(0, 2, (6, 6)), loss_and_gradient(rj.Head(given))
    firsts = 1 - np.eye(6, dtype=np.int32)
    np.testing.assert_allclose(
        np.exp(function(utilities, firsts)[1]), softmax(utilities, 1).diagonal(), 1e-4
    )
    ranks = simulate.uniform_rankings(rng, 6, 6)
    assert function(100.0 - 40 * ranks, ranks)[1].min() > -1e-5
    gradient, log_probs = function(40.0 * ranks - 100, ranks)
    assert np.isfinite(gradient).all()
    assert (log_probs < -200).all() and np.isfinite(log_probs).all()
    # At zero, a first choice pulls as under a softmax, wherever the items are in the list.
    np.testing.assert_allclose(function(0 * utilities, firsts)[0], np.eye(6) - 1 / 6, atol=1e-6)
    assert pickle.loads(pickle.dumps(head)) == head


def test_equal_utilities_share_the_gradient_evenly():
    """It is the mean of the gradients beside the kink, over every way to break the ties."""
    function = loss_and_gradient(rj.Head(simulate.hierarchy(LEAFY)))
    row, level = np.array([1, 0, 4, 2, 5, 3], np.int32), np.array([0, 0, 0, 1, 1, 0.0])
    nearby = (level + 1e-4 * EVERY).reshape(-1, 6, 6)
    mean = np.mean([function(utilities, np.tile(row, (6, 1)))[0] for utilities in nearby], (0, 1))
    np.testing.assert_allclose(
        function(np.tile(level, (6, 1)), np.tile(row, (6, 1)))[0][0], mean, atol=1e-3
    )


def test_a_leaf_is_plackett_luce():
    utilities = np.random.default_rng(7).normal(size=4)
    head = rj.Head(simulate.hierarchy(frozenset(range(4))))
    strengths = np.exp(utilities)[oracle.rankings(4).argsort(1)]
    expected = (strengths / strengths[:, ::-1].cumsum(1)[:, ::-1]).prod(1)
    np.testing.assert_allclose(np.exp(head(utilities).log_prob(oracle.rankings(4))), expected, 1e-5)


def test_all_outputs_reach_any_model_of_the_tree():
    outputs = np.r_[np.zeros(6), LOGITS.reshape(-1, 2) @ [1, -1] / DECISION_SCALE]
    model = rj.Head(simulate.hierarchy(TREE))(outputs)
    np.testing.assert_allclose(np.exp(model.log_prob(EVERY)), TRUTH.probs(LOGITS), 1e-4)


def test_what_the_model_rules_out_stays_impossible_and_spoils_nothing():
    head = rj.Head(base_model("lattices").condition(np.array([0, 1, 1, 1, 1, 1])))
    rows = np.array([[0, 1, 2, 2, 2, 2], [1, 0, 1, 1, 1, 1]])
    gradient, log_probs = loss_and_gradient(head)(np.ones((2, head.size)), rows)
    assert np.isfinite(log_probs[0]) and log_probs[1] == -np.inf
    assert np.isfinite(gradient).all() and gradient[0].any() and not gradient[1].any()


@pytest.mark.parametrize("query", ["log_prob", "subset_log_prob"])
def test_a_utility_of_minus_infinity_is_the_limit_of_low_ones(query, monkeypatch):
    monkeypatch.setattr(scores, "_LEAST_SAVING", -np.inf)
    rng, head = np.random.default_rng(0), rj.Head(base_model("lattices"))
    outputs = rng.normal(size=(13, 21))
    is_sunk = np.c_[rng.random((13, 6)) < np.linspace(0, 1, 13)[:, None], np.zeros((13, 15), bool)]
    low, sunk = np.where(is_sunk, -200, outputs), np.where(is_sunk, -np.inf, outputs)
    possible = (rng.random((13, 6)) + is_sunk[:, :6]).argsort(1).argsort(1)
    function = loss_and_gradient(head, query)
    for rows in (possible.clip(max=3), possible // 2, 5 - possible):
        gradient, results = function(sunk, rows)
        expected = np.array([*map(log_prob_or_least, map(enumerated, low), rows)])
        np.testing.assert_allclose(results, np.where(expected < -100, -np.inf, expected), atol=3e-5)
        assert np.isfinite(gradient).all()
    if query == "log_prob":
        marginals = [oracle.rank_marginals(enumerated(row), 6) for row in low]
        np.testing.assert_allclose(head(sunk).rank_marginals(), marginals, atol=1e-5)


def log_prob_or_least(probs, row):
    return np.log(probs[oracle.agreeing(row)].sum() + 1e-300)


def test_any_outputs_of_minus_infinity_leave_a_distribution():
    head = rj.Head(base_model("mixture").condition(np.array([0, 0, 1, 1, 1, 1])))
    rng = np.random.default_rng(0)
    outputs = np.where(rng.random((8, head.size)) < 0.4, -np.inf, rng.normal(size=(8, head.size)))
    outputs[:, -1] = 0
    batch = head(outputs)
    np.testing.assert_allclose(np.exp(batch.log_prob(EVERY[None])).sum(1), 1, atol=1e-4)
    draws = np.asarray(batch.sample(jax.random.key(0)))
    gradient, results = loss_and_gradient(head)(outputs, draws)
    assert np.isfinite(results).all() and np.isfinite(gradient).all() and (draws[:, :2] < 2).all()
    entropies = jax.grad(lambda row: rj.Head(6)(row).entropy())(outputs[0, :6])
    assert np.isfinite(entropies).all()


def test_a_callers_vmap_second_derivatives_and_bfloat16():
    head = rj.Head(base_model("lattices"))
    outputs = np.random.default_rng(8).normal(size=(12, 6)).astype(jnp.bfloat16)
    step = np.random.default_rng(9).normal(size=(12, 6))

    def total(outputs):
        return jax.vmap(lambda of_row, row: head(of_row).log_prob(row))(outputs, ROWS).sum()

    def along(size):
        return total(outputs + size * step)

    log_likelihood = jax.jit(total)(outputs)
    values = [
        expected_scores(outputs.astype(float) + h * step, ROWS).sum() for h in (-1e-4, 0, 1e-4)
    ]
    assert log_likelihood.dtype == np.float32
    assert float(log_likelihood) == pytest.approx(values[1], abs=1e-4)
    curvature = jax.jit(jax.grad(jax.grad(along)))(0.0)
    assert float(curvature) == pytest.approx(np.diff(values, 2)[0] / 1e-8, rel=1e-3)


def test_no_rows_and_several_axes():
    head, rows = rj.Head(base_model("lattices")), ROWS.reshape(3, 4, 6)
    none, outputs = head(np.zeros((0, 6))), np.random.default_rng(10).normal(size=(12, 6))
    assert (
        none.log_prob(ROWS[:0]).shape == jax.eval_shape(rj.RiffleModel.entropy, none).shape == (0,)
    )
    log_probs = head(outputs.reshape(3, 4, 6)).log_prob(rows)
    np.testing.assert_allclose(log_probs.ravel(), expected_scores(outputs, ROWS), atol=2e-5)


def test_a_loss_builds_no_table_and_a_head_has_nothing_to_train(monkeypatch):
    monkeypatch.setattr("riffle_jax._heads.batch._tables_of", None)
    head, shapes = rj.Head(100), (jnp.zeros((64, 100)), jnp.zeros((64, 100), int))
    for query in ("log_prob", "subset_log_prob"):
        assert jax.eval_shape(loss_and_gradient(head, query), *shapes)[1].shape == (64,)
    assert (jax.tree.leaves(head), hash(head)) == ([], hash(rj.Head(100)))
    assert rj.Head(5).size == 5 + 1 + 5 + 2 * 3  # Leaves of two and three items, and their split.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rj.Head(4)(np.zeros((2, 5))), r"must hold 27 \(head.size\), or 4 for"),
        (lambda: rj.Head(4)(0.0), "must hold 27"),
        (lambda: rj.Head(4)(jnp.array([0, 1, np.nan, 0])), "must be finite"),
        (lambda: rj.Head(2)(np.zeros((3, 2))).log_prob([[0, 1]] * 2), "batch of 3 models"),
        (lambda: rj.Head(2)(np.zeros(2)).log_prob([0, -1]), "Use subset_log_prob"),
        (lambda: rj.Head(1), "at least 2 items"),
        (lambda: rj.Head(513), "limit of 512"),
        (lambda: rj.Head(["a", "a"]), "'a'"),
        (lambda: rj.Head("abc"), "list"),
        (lambda: rj.Head(2.5), "not float"),
        (lambda: rj.Head(rj.Head(2)(np.zeros((3, 2)))), "batch of models"),
        (lambda: jax.jit(rj.Head)(base_model("lattices")), "outside jit"),
        (
            lambda: rj.Head(base_model("lattices").condition(EVERY[0]).condition(EVERY[1])),
            "of zero",
        ),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
