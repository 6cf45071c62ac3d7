"""Plackett-Luce against enumeration and a fine grid, and what must not change its answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, gammaln, logsumexp

import riffle_jax as rj
from riffle_jax._lists import fitting
from tests import oracle, simulate

N, ROWS = 6, 48
TIERS = simulate.mixed_observations(np.random.default_rng(0), ROWS, N)
# Each row spreads by from 0.1 to 30.
SCORES = np.random.default_rng(1).random((ROWS, N)) * np.geomspace(0.1, 30, ROWS)[:, None]
SCORES = SCORES.astype(np.float32).astype(np.float64)


@jax.jit
def with_gradient(scores, tiers, where=None):
    def total(scores):
        each = rj.PlackettLuce(scores, where=where).subset_log_prob(tiers)
        return each.sum(), each

    return jax.grad(total, has_aux=True)(scores)[::-1]


def enumerated(scores, tiers):
    return np.array([*map(oracle.plackett_luce_log_prob, scores, tiers)])


def on_a_fine_grid(scores, tiers):
    """The race's integral for each tier, and the gradient for the first, by 20,000 points."""
    log_times, spacing = np.linspace(-25, 10, 20_000, retstep=True)
    total, gradients = 0.0, []
    for tier in np.unique(tiers)[:-1]:
        values, which, counts = np.unique(
            scores[tiers == tier], return_inverse=True, return_counts=True
        )
        log_ratios = values - logsumexp(scores[tiers > tier])
        exposure = np.exp((log_ratios[:, None] + log_times).clip(max=6))
        terms = log_times - np.exp(log_times) + counts @ np.log(-np.expm1(-exposure))
        total += logsumexp(terms) + np.log(spacing)
        posterior = np.exp(terms - logsumexp(terms))
        gradients.append(((exposure / np.expm1(exposure)) @ posterior)[which])
    return total, gradients[0]


@pytest.mark.parametrize("x64", [False, True])
def test_scores_and_gradients_agree_with_enumeration(x64, request):
    if x64:
        request.getfixturevalue("accelerator")
    rng = np.random.default_rng(2)
    step = rng.normal(size=SCORES.shape)
    for tiers in (TIERS, np.where(rng.random(TIERS.shape) < 0.3, -1, TIERS)):
        with jax.enable_x64(x64):
            scores, gradient = map(np.asarray, with_gradient(SCORES, tiers))
        np.testing.assert_allclose(scores, enumerated(SCORES, tiers), atol=5e-6 if x64 else 4e-5)
        above, below = (enumerated(SCORES + length * step, tiers) for length in (1e-5, -1e-5))
        np.testing.assert_allclose((gradient * step).sum(1), (above - below) / 2e-5, atol=1e-4)


def test_long_lists_agree_with_a_fine_grid():
    """A large tie far above the rest has a cliff in its integrand, and one far below a spike."""
    rng, n = np.random.default_rng(0), 2000
    cases = []
    for spread in (0, 3, 30):
        for lead in (-20, 0, 5, 9, 14):
            for shares in ([0.5, 0.5], [0.99, 0.01], [0.005, 0.05, 0.245, 0.3, 0.4]):
                tiers = rng.choice(len(shares), n, p=shares)
                cases.append((rng.integers(9, size=n) * spread / 8 - lead * tiers, tiers))
    expected = [on_a_fine_grid(*case) for case in cases]
    for x64, tolerances in ((False, (1e-5, 1e-4)), (True, (1e-9, 1e-5))):
        with jax.enable_x64(x64):
            results = with_gradient(*map(np.array, zip(*cases, strict=True)))
        scores, gradients = map(np.asarray, results)
        np.testing.assert_allclose(scores, [score for score, _ in expected], *tolerances)
        for (_, tiers), gradient, (_, of_first) in zip(cases, gradients, expected, strict=True):
            np.testing.assert_allclose(gradient[tiers == 0], of_first, atol=1e-4)


def test_equal_scores_count_the_orders_that_agree_at_any_length():
    sizes = np.array([3, 20_000, 1, 9_996])
    score = rj.PlackettLuce(np.full(30_000, 1e4)).log_prob(np.repeat(np.arange(4), sizes))
    assert score == pytest.approx(gammaln(sizes + 1).sum() - gammaln(30_001), rel=1e-5)


def test_scores_may_be_any_distance_apart():
    scores = np.array([[0, -1e4, -2e4, 1e4, -1e30, 3]] * 2)
    tiers = np.array([[1, 2, 2, 0, 3, 1], [1, 0, 0, 1, 2, 1]])
    results, gradient = with_gradient(scores, tiers)
    np.testing.assert_allclose(results, enumerated(scores, tiers), rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(gradient[1], [0, 1, 1, -2, 0, 0], atol=1e-4)


def test_second_derivatives_and_a_callers_vmap(shape):
    scores, tiers = SCORES[20:24], np.array([[0, 0, 1, 1, 1, 2]] * 4)

    @jax.vmap
    @jax.hessian
    def hessians(scores, tiers):
        padded = jnp.pad(scores, (1, 2), constant_values=-jnp.inf)
        return rj.PlackettLuce(padded).log_prob(jnp.pad(tiers, (1, 2)))

    step = np.random.default_rng(0).normal(size=scores.shape)
    below, here, above = (enumerated(scores + length * step, tiers) for length in (-1e-3, 0, 1e-3))
    curvatures = np.einsum("ri,rij,rj->r", step, jax.jit(hessians)(scores, tiers), step)
    np.testing.assert_allclose(curvatures, (above - 2 * here + below) / 1e-6, atol=2e-4)


def test_order_padding_and_what_a_mask_hides_change_nothing():
    rng = np.random.default_rng(3)
    expected, gradient = with_gradient(SCORES, TIERS)
    order = rng.random((ROWS, N + 5)).argsort(1)

    def padded(array, fill):
        hidden = np.broadcast_to(fill, (ROWS, 5))
        return np.take_along_axis(np.hstack([array, hidden]), order, 1)

    where, tiers = order < N, padded(TIERS, [0, 1, -1, -100, 2**31 - 1])
    junk = padded(SCORES, [np.nan, np.inf, -np.inf, 1e30, 0])
    for scores, mask in ((junk, where), (padded(SCORES, -np.inf), None)):
        results = with_gradient(scores, tiers, mask)
        np.testing.assert_allclose(results[0], expected, atol=3e-5)
        np.testing.assert_allclose(results[1], padded(gradient, 0), atol=3e-5)
        assert not np.asarray(results[1])[~where].any()
    lists = rj.PlackettLuce(junk, where=where)
    for observed in (tiers, jnp.asarray(tiers), padded(TIERS, [np.nan, 0.5, -1, np.inf, 7])):
        np.testing.assert_allclose(lists.log_prob(observed), expected, atol=3e-5)
    alone = rj.PlackettLuce(SCORES)
    np.testing.assert_array_equal(lists.mode(), padded(alone.mode(), -1))
    marginals = np.asarray(lists.rank_marginals(top=8))
    assert not marginals[~where].any() and not marginals[..., N:].any()
    listed = np.take_along_axis(marginals, order.argsort(1)[:, :N, None], 1)
    np.testing.assert_allclose(listed, alone.rank_marginals(top=8), atol=1e-5)


def test_lists_with_nothing_to_say_score_zero():
    where = np.arange(N) < np.resize([0, 1, N], (ROWS, 1))
    scores, gradient = with_gradient(SCORES, np.full_like(TIERS, 3), where)
    assert not scores.any() and not gradient.any()
    empty = rj.PlackettLuce(SCORES[:2], where=False)
    assert not empty.rank_marginals(2).any() and not empty.pairwise_marginals().any()
    assert (empty.sample(jax.random.key(0)) == -1).all()
    no_items = rj.PlackettLuce(np.zeros((2, 0)))
    assert no_items.log_prob(np.zeros((2, 0), int)).tolist() == [0, 0]
    assert (no_items.rank_marginals(3).shape, no_items.mode().shape) == ((2, 0, 3), (2, 0))


def test_marginals_and_draws_agree_with_enumeration(shape):
    scores = np.vstack([SCORES, [0, -100, -101, -5000, -5000, -5002]])
    probs = [np.exp(oracle.plackett_luce_log_probs(row)) for row in scores]
    lists = rj.PlackettLuce(scores)
    ranks = np.array([oracle.rank_marginals(row, N) for row in probs])
    np.testing.assert_allclose(lists.rank_marginals()[:-1], ranks[:-1], atol=1e-5)
    np.testing.assert_allclose(lists.rank_marginals()[-1], ranks[-1], atol=2e-4)
    np.testing.assert_allclose(lists.rank_marginals(top=1)[..., 0], ranks[..., 0], atol=1e-5)
    pairwise = [oracle.pairwise_marginals(row, N) for row in probs]
    np.testing.assert_allclose(lists.pairwise_marginals(), pairwise, atol=1e-5)
    likeliest = oracle.rankings(N)[np.argmax(probs[:-1], axis=1)]
    np.testing.assert_array_equal(lists.mode()[:-1], likeliest)
    draws = np.asarray(lists.sample(jax.random.key(0), 4000))
    np.testing.assert_allclose((draws[..., None] == np.arange(N)).mean(1), ranks, atol=0.035)


def test_expected_gain_has_the_gradient_of_enumeration():
    rng = np.random.default_rng(0)
    gains, step = rng.normal(size=(N, 3)), rng.normal(size=(ROWS, N))

    def expected(scores):
        probs = (np.exp(oracle.plackett_luce_log_probs(row)) for row in scores)
        return np.array([(oracle.rank_marginals(row, N)[:, :3] * gains).sum() for row in probs])

    def total(scores):
        lists = rj.PlackettLuce(scores, where=np.arange(N + 1) < N)
        return (lists.rank_marginals(top=3)[:, :N] * gains[None]).sum()

    gradient = np.asarray(jax.jit(jax.grad(total))(np.c_[SCORES, np.full(ROWS, np.nan)]))
    derivatives = (expected(SCORES + 1e-5 * step) - expected(SCORES - 1e-5 * step)) / 2e-5
    np.testing.assert_allclose((gradient[:, :N] * step).sum(1), derivatives, atol=5e-5)
    assert not gradient[:, N].any()


def test_one_strong_item_in_a_long_list(optimised):
    """Until it is taken, it is picked with the chance of its share of what is left."""
    n, top, strength = 3000, 30, 200.0
    chances = rj.PlackettLuce(np.log(np.r_[strength, np.ones(n)])).rank_marginals(top)
    picked = strength / (strength + n - np.arange(top))
    expected = picked * np.r_[1, np.cumprod(1 - picked)[:-1]]
    np.testing.assert_allclose(chances[0], expected, rtol=1e-4)
    np.testing.assert_allclose(chances[-1], (1 - expected) / n, rtol=1e-4)


def test_a_batch_pairs_with_tiers_as_a_heads_does():
    scores, tiers = SCORES[:6, :4].reshape(2, 3, 4), TIERS[:30, :4].reshape(2, 3, 5, 4)
    lists, leaf = rj.PlackettLuce(scores), rj.Head(4)(scores)  # One leaf is Plackett-Luce.
    assert lists.batch_shape == leaf.batch_shape == (2, 3) and lists[1][2].batch_shape == ()
    assert (len(lists), repr(lists)) == (2, "2 x 3 x PlackettLuce(4 items)")
    for rows in (tiers, tiers[:, 0, 0], tiers[0, 0, 0], tiers[:1, :1]):
        np.testing.assert_allclose(lists.log_prob(rows), leaf.log_prob(rows), atol=1e-5)
    assert lists.sample(jax.random.key(0), (5, 1)).shape == (2, 3, 5, 1, 4)
    passed = jax.jit(jax.vmap(lambda part: part))(lists)
    np.testing.assert_array_equal(passed.scores, scores.astype(np.float32))
    assert rj.PlackettLuce(jnp.asarray(scores, jnp.bfloat16)).scores.dtype == np.float32


def test_under_jit_a_bad_row_is_nan_and_spoils_no_other():
    scores, tiers = SCORES[:3].copy(), np.array([[0, 0, 1, 1, 2, 2]] * 3)
    scores[0, 1], tiers[1, 1] = np.nan, -1
    results = jax.jit(lambda s, t: rj.PlackettLuce(s).log_prob(t))(scores, tiers)
    assert np.isnan(results[:2]).all()
    assert results[2] == pytest.approx(enumerated(scores[2:], tiers[2:])[0], abs=1e-5)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: rj.PlackettLuce([0, np.nan]), "finite or -inf"),
        (lambda: rj.PlackettLuce([0, np.inf], where=[False, True]), "finite or -inf"),
        (lambda: rj.PlackettLuce(1.0), "last axis"),
        (lambda: rj.PlackettLuce(["a", "b"]), "numeric"),
        (lambda: rj.PlackettLuce([0, 1], where=[True] * 3), "one shape"),
        (lambda: rj.PlackettLuce([0, 1], where=[0, -np.inf]), "booleans"),
        (lambda: rj.PlackettLuce([0, 1]).log_prob([0, -1]), "Only subset_log_prob"),
        (lambda: rj.PlackettLuce([0, 1]).subset_log_prob([0, -2]), "whole numbers"),
        (lambda: rj.PlackettLuce([0, 1]).log_prob([0, 0.5]), "whole numbers"),
        (lambda: rj.PlackettLuce([0, 1]).log_prob([True, False]), "booleans"),
        (lambda: rj.PlackettLuce([0, 1]).log_prob([0, 1, 2]), "2 items"),
        (lambda: rj.PlackettLuce([0, 1]).log_prob([[0, 1], [0]]), "2 entries"),
        (lambda: rj.PlackettLuce([0, 1]).log_prob("a|b"), "array of tiers"),
        (lambda: rj.PlackettLuce(np.eye(2)).log_prob(np.zeros((3, 2), int)), "tiers.None"),
        (lambda: rj.PlackettLuce([0, 1]).rank_marginals(top=0), "top"),
        (lambda: rj.PlackettLuce([0, 1]).sample(jax.random.key(0), -1), "shape"),
        (lambda: rj.listwise_loss([0, 1], [0, np.nan]), "label is NaN"),
        (lambda: rj.listwise_loss([0, 1], [0, 1, 2]), "shape"),
        (lambda: rj.listwise_loss([0, 1], ["good", "bad"]), "numbers"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()


def test_a_higher_label_is_better_in_any_type():
    expected, grades = -enumerated(SCORES, TIERS), TIERS.max() - TIERS.astype(np.int64)
    on_host = grades, grades / 7 - 3, grades + 2**40, 1 + grades * 1e-12, grades.tolist()
    on_device = (jnp.asarray(grades, kind) for kind in (jnp.uint8, jnp.bfloat16))
    for labels in (*on_host, *on_device, jnp.asarray(grades - 2**31)):
        losses = rj.listwise_loss(SCORES, labels, reduce_fn=None)
        np.testing.assert_allclose(losses, expected, atol=4e-5)
    clicks = jax.jit(rj.listwise_loss)(SCORES, TIERS == 0)
    assert clicks == pytest.approx(-enumerated(SCORES, 1 * (TIERS > 0)).mean(), abs=1e-5)


def test_the_mean_loss_leaves_out_empty_lists():
    where = np.arange(N) < np.resize([0, 4], (ROWS, 1))
    scores, labels = np.where(where, SCORES, np.nan), np.where(where, -TIERS, np.nan)
    expected = -enumerated(SCORES[1::2, :4], TIERS[1::2, :4])
    loss = jax.jit(jax.value_and_grad(rj.listwise_loss))
    value, gradient = loss(scores, labels, where)
    assert value == pytest.approx(expected.mean(), abs=1e-5)
    assert gradient[1::2].any() and not np.asarray(gradient)[~where].any()
    for reduce_fn in (jnp.sum, lambda losses: losses.sum(), lambda a, where: a @ where):
        total = rj.listwise_loss(scores, labels, where=where, reduce_fn=reduce_fn)
        assert total == pytest.approx(expected.sum(), rel=1e-5)
    value, gradient = loss(scores, labels, where & False)
    assert value == 0 and not gradient.any()
    assert np.isnan(loss(SCORES, labels, where | True)[0])


def test_a_fits_short_lists_score_as_the_whole_rows_do(monkeypatch):
    monkeypatch.setattr(fitting, "_WORTH_A_COMPILE", 1)
    rng = np.random.default_rng(0)
    shown = simulate.uniform_rankings(rng, ROWS, N) < np.resize([0, 1, 2, 4, 6], (ROWS, 1))
    for rows in (TIERS, simulate.uniform_rankings(rng, ROWS, N).clip(max=3)):
        tiers = rj.Rankings(simulate.names(N), np.where(shown, rows, -1)).merged().tiers
        groups = fitting.lists_of(tiers)
        assert len(groups) > 1 and bool(groups[-1].tied_places) == (rows is TIERS)
        scores = jax.jit(fitting.log_prob_of_rows, static_argnums=1)(
            groups, len(tiers), SCORES[30:32]
        )
        expected = [enumerated([row] * len(tiers), tiers) for row in SCORES[30:32]]
        np.testing.assert_allclose(scores.T, expected, atol=2e-5)


def test_the_optimiser_finds_the_floor_of_a_bent_valley():
    def loss(point):
        x, y = point
        value = 1 + (1 - x) ** 2 + 100 * (y - x**2) ** 2
        return value, np.array([2 * (x - 1) - 400 * x * (y - x**2), 200 * (y - x**2)])

    best = fitting.minimise(loss, np.array([-1.2, 1]), np.ones(2), 1e-10)
    np.testing.assert_allclose(best, 1, atol=1e-3)


def test_a_pair_is_bradley_terry():
    scores = SCORES[:, :2]
    chances = np.exp(rj.PlackettLuce(scores).log_prob([0, 1]))
    np.testing.assert_allclose(chances, expit(scores @ [1, -1]), atol=1e-6)
