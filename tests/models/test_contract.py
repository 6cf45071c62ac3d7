"""Every query of every kind of model, against enumeration, before and after conditioning."""

from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import riffle_jax as rj
from tests import oracle, simulate

BUSHY = simulate.tree_of(((({5, 1}, 3), 6), ({0, 4}, 2)))
DEEP = simulate.tree_of((3, ({0, 5}, ({2, 4}, 1))))
CASES = {
    "leaf": [(frozenset(range(4)), "auto")],
    "table": [(BUSHY, "table")],
    "lattice": [(BUSHY, "lattice")],
    "mixture": [
        (DEEP, "auto"),
        (simulate.chain_tree(6), "lattice"),
        (simulate.tree_of(({0, 1, 5}, {2, 3, 4})), "table"),
    ],
}


@dataclass
class Case:
    """A family of models, built from one vector by the library and by enumeration."""

    parts: list

    def __post_init__(self):
        self.enumerated = [oracle.Enumerated(*part) for part in self.parts]
        self.n = self.enumerated[0].n
        self.cuts = np.cumsum([part.n_logits for part in self.enumerated])
        self.logits = np.random.default_rng(0).normal(size=self.cuts[-1] + len(self.parts))
        self.batch = simulate.mixed_observations(np.random.default_rng(1), 24, self.n)
        self.ratings = np.array([4, 0, 4, 9, 0, 4, 9], np.int32)[: self.n]

    def build(self, logits):
        *pieces, shares = jnp.split(jnp.asarray(logits), self.cuts)
        models = [
            rj.RiffleModel.from_logits(piece, simulate.hierarchy(tree), kind)
            for piece, (tree, kind) in zip(pieces, self.parts, strict=True)
        ]
        return models[0] if len(models) == 1 else rj.RiffleMixture.of(models, jnp.exp(shares))

    def probs(self, logits):
        *pieces, shares = np.split(logits, self.cuts)
        parts = [part.probs(piece) for part, piece in zip(self.enumerated, pieces, strict=True)]
        return np.exp(shares) @ np.array(parts) / np.exp(shares).sum()

    def answers(self, model, prior):
        """Every smooth query, from the library."""
        by_query = {
            "prob": jnp.exp(model.log_prob(self.batch)),
            "rank": model.rank_marginals(),
            "pairwise": model.pairwise_marginals(),
            "next": model.next_choice(np.zeros(self.n, int)),
        }
        if len(self.parts) == 1:
            by_query |= {"entropy": model.entropy(), "kl": model.kl_divergence(prior)}
        return by_query

    def truth(self, probs, prior):
        by_query = {
            "prob": np.exp(oracle.log_prob(probs, self.batch)),
            "rank": oracle.rank_marginals(probs, self.n),
            "pairwise": oracle.pairwise_marginals(probs, self.n),
            "next": oracle.next_choice(probs, np.zeros(self.n)),
        }
        if len(self.parts) == 1:
            by_query |= {"entropy": oracle.entropy(probs), "kl": oracle.kl_divergence(probs, prior)}
        return by_query


@cache
def case_named(name):
    return Case(CASES[name])


@pytest.fixture(params=CASES)
def case(request):
    return case_named(request.param)


@pytest.fixture(params=["float32", "float64"])
def tolerance(request):
    with jax.enable_x64(request.param == "float64"):
        yield {"float32": 2e-5, "float64": 1e-11}[request.param]


# Each precision is compiled anew. The mixture holds every kind of factor, so it stands for all.
mostly_float32 = pytest.mark.parametrize(
    ("case", "tolerance"),
    [*((name, "float32") for name in CASES), ("mixture", "float64")],
    indirect=True,
)


def assert_close(answers, expected, tolerance):
    for name, value in expected.items():
        np.testing.assert_allclose(answers[name], value, tolerance, tolerance, err_msg=name)


def test_queries_before_and_after_conditioning(case, tolerance):
    model, probs = jax.jit(case.build)(case.logits), case.probs(case.logits)
    expected = oracle.log_prob(probs, case.batch)
    assert model.log_prob(case.batch).dtype == jnp.result_type(float)
    np.testing.assert_allclose(model.log_prob(case.batch), expected, tolerance, tolerance)
    assert_close(case.answers(model, model), case.truth(probs, probs), tolerance)
    for tiers in case.batch[:8]:
        posterior, given = model.condition(tiers), oracle.posterior(probs, tiers)
        assert type(posterior) is type(model)
        assert_close(case.answers(posterior, model), case.truth(given, probs), tolerance)
        expected = oracle.next_choice(probs, tiers)
        np.testing.assert_allclose(model.next_choice(tiers), expected, atol=tolerance)
        if len(case.parts) == 1:
            assert oracle.index_of(np.asarray(posterior.mode())) == given.argmax()


@pytest.mark.parametrize("case", ["leaf", "table", "lattice"], indirect=True)
def test_the_most_probable_rankings(case):
    k = 60  # More than a leaf has, and more than the ratings allow.
    for logits in (case.logits, 0 * case.logits):
        model, probs = jax.jit(case.build)(logits), case.probs(logits)
        for tiers in (0 * case.ratings, case.ratings):
            given = oracle.posterior(probs, tiers)
            rankings, log_probs = map(np.asarray, model.condition(tiers).most_probable(k))
            best = np.sort(given[given > 0])[::-1][:k]
            places = oracle.index_of(rankings[: len(best)])
            assert len(set(places)) == len(best)
            np.testing.assert_allclose(given[places], best, rtol=1e-5)
            np.testing.assert_allclose(np.exp(log_probs), np.pad(best, (0, k - len(best))), 2e-5)
            assert rankings.shape == (k, case.n)
            assert (rankings[len(best) :] == -1).all()


@pytest.mark.parametrize("case", ["lattice", "mixture"], indirect=True)
def test_a_batch_of_posteriors(case):
    model, probs = jax.jit(case.build)(case.logits), case.probs(case.logits)
    batch = model.condition(case.batch[:3])
    given = [oracle.posterior(probs, tiers) for tiers in case.batch[:3]]
    assert len(batch) == len([*batch]) == 3
    assert len(batch[1:]) == 2
    assert model
    ranks = [oracle.rank_marginals(posterior, case.n) for posterior in given]
    np.testing.assert_allclose(batch.rank_marginals(), ranks, atol=2e-5)
    np.testing.assert_allclose(batch[-1].rank_marginals(), ranks[-1], atol=2e-5)
    scores = np.array([oracle.log_prob(posterior, case.batch) for posterior in given])
    np.testing.assert_allclose(batch.log_prob(case.batch[None]), scores, 2e-5, 2e-5)
    np.testing.assert_allclose(batch.log_prob(case.batch[:3]), scores.diagonal(), atol=2e-5)
    draws = np.asarray(batch.sample(jax.random.key(0), 4))
    assert all(
        posterior[oracle.index_of(drawn)].all()
        for posterior, drawn in zip(given, draws, strict=True)
    )
    if len(case.parts) == 1:
        expected = [oracle.kl_divergence(posterior, probs) for posterior in given]
        np.testing.assert_allclose(batch.kl_divergence(model), expected, 2e-5, 2e-5)
    with pytest.raises(ValueError, match=r"batch of 3 models.*tiers\[None\]"):
        batch.log_prob(case.batch)
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(TypeError, match="one model"):
        len(model)


@mostly_float32
def test_queries_under_jit_and_vmap(case, tolerance):
    def ask(logits, tiers):
        model = case.build(logits)
        posterior = model.condition(tiers)
        best = posterior.mode() if len(case.parts) == 1 else None
        return case.answers(posterior, model), best, posterior.sample(jax.random.key(0), 4)

    many = np.random.default_rng(2).normal(size=(3, len(case.logits)))
    batch = np.stack([np.zeros(case.n, np.int32), case.ratings, case.batch[0]])
    by_row = jax.jit(jax.vmap(ask))(many, batch)
    for row, (logits, tiers) in enumerate(zip(many, batch, strict=True)):
        answers, best, samples = jax.tree.map(lambda a, row=row: np.asarray(a)[row], by_row)
        given = oracle.posterior(case.probs(logits), tiers)
        assert_close(answers, case.truth(given, case.probs(logits)), tolerance)
        assert best is None or oracle.index_of(best) == given.argmax()
        assert (given[oracle.index_of(samples)] > 0).all()


@mostly_float32
def test_gradients_of_every_smooth_query(case, tolerance):
    def summary(answers):
        weights = np.random.default_rng(3)
        return sum((weights.normal(size=np.shape(a)) * a).sum() for _, a in sorted(answers.items()))

    def computed(logits, tiers):
        model = case.build(logits)
        return summary(case.answers(model.condition(tiers), model))

    def expected(logits, tiers):
        probs = case.probs(logits)
        truth = case.truth(oracle.posterior(probs, tiers), probs)
        return summary({name: np.asarray(value) for name, value in truth.items()})

    gradient = jax.jit(jax.grad(computed))
    step = 1e-5 * np.random.default_rng(4).normal(size=len(case.logits))
    for tiers in (np.zeros(case.n, np.int32), case.ratings):
        derivative = (
            expected(case.logits + step, tiers) - expected(case.logits - step, tiers)
        ) / 2e-5
        along = np.asarray(gradient(case.logits, tiers)) @ step / 1e-5
        assert along == pytest.approx(derivative, abs=max(1e-7, 10 * tolerance))


@mostly_float32
def test_conditioning_twice_in_a_scan_is_conditioning_on_the_intersection(case, tolerance):
    ranks = np.random.default_rng(5).permutation(case.n)
    steps = np.stack([ranks >= 1, ranks >= case.n - 2]).astype(np.int32)
    model, probs = jax.jit(case.build)(case.logits), case.probs(case.logits)

    def observe(belief, tiers):
        return belief.condition(tiers), (belief.log_prob(tiers), case.answers(belief, model))

    twice, (scores, answers) = jax.lax.scan(observe, model, steps)
    both = steps.sum(0)
    assert scores.sum() == pytest.approx(oracle.log_prob(probs, [both])[0], abs=tolerance)
    after_one = jax.tree.map(lambda answer: answer[1], answers)
    assert_close(after_one, case.truth(oracle.posterior(probs, steps[0]), probs), tolerance)
    every = oracle.rankings(case.n)
    for posterior in (twice, model.condition(both)):
        chances = np.exp(posterior.log_prob(every))
        np.testing.assert_allclose(chances, oracle.posterior(probs, both), atol=tolerance)


@mostly_float32
def test_samples_fit_the_distribution(case, tolerance):
    model, probs = jax.jit(case.build)(case.logits), case.probs(case.logits)
    posterior = model.condition(case.ratings), oracle.posterior(probs, case.ratings)
    for source, expected in ((model, probs), posterior):
        samples = np.asarray(source.sample(jax.random.key(0), (2, 30_000)))
        counts = np.bincount(oracle.index_of(samples).ravel(), minlength=len(probs))
        assert not counts[expected == 0].any()
        # Pool the rare rankings, for which the chi-squared law does not hold.
        order = np.argsort(expected)
        order = order[expected[order] > 0]
        cells = np.unique(expected[order].cumsum() * 60_000 // 20, return_inverse=True)[1]
        pooled = np.bincount(cells, counts[order]), np.bincount(cells, expected[order] * 60_000)
        assert stats.chisquare(*pooled).pvalue > 1e-3


@mostly_float32
def test_an_impossible_observation_spoils_nothing(case, tolerance):
    first = np.minimum(np.arange(case.n), 1).astype(np.int32)
    batch = np.stack([np.arange(case.n), first[::-1], first]).astype(np.int32)
    posterior = jax.jit(case.build)(case.logits).condition(first)

    def total(model, weights):
        return jnp.where(weights > 0, model.log_prob(batch), 0).sum()

    scores = posterior.log_prob(batch)
    assert scores[1] == -np.inf
    assert np.isfinite(scores[::2]).all()
    gradient = jax.jit(jax.grad(total))
    with_it, without = (gradient(posterior, np.array([1, weight, 1])) for weight in (1, 0))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(with_it))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=tolerance), with_it, without)

    nothing = posterior.condition(batch[1])
    assert (nothing.log_prob(batch) == -np.inf).all()
    assert not nothing.rank_marginals().any()
    assert (nothing.sample(jax.random.key(0)) == -1).all()
