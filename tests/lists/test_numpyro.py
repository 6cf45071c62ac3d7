"""`Ranking` keeps NumPyro's order of axes, for every kind of distribution."""

import doctest
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive, log_likelihood

import riffle_jax as rj
from riffle_jax.numpyro import Ranking
from tests import oracle, simulate

RNG = np.random.default_rng(0)
SCORES, KEY = RNG.normal(size=(3, 2, 4)), jax.random.key(0)
TIERS = simulate.mixed_observations(RNG, 30, 4).reshape(5, 3, 2, 4)
KINDS = {"lists": rj.PlackettLuce, "head": rj.Head(4)}  # A head of one leaf is Plackett-Luce.


def enumerated(scores, tiers):
    return np.vectorize(oracle.plackett_luce_log_prob, signature="(n),(n)->()")(scores, tiers)


@pytest.mark.parametrize("kind", KINDS)
def test_axes_broadcast_from_the_right(kind):
    cases = (
        (SCORES, TIERS),
        (SCORES[:, :1], TIERS[:, :1]),
        (SCORES, TIERS[0, 0]),
        (SCORES[0, 0], TIERS),
    )
    for scores, tiers in cases:
        ranking = Ranking(KINDS[kind](scores))
        assert (ranking.batch_shape, ranking.event_shape) == (scores.shape[:-1], (4,))
        np.testing.assert_allclose(ranking.log_prob(tiers), enumerated(scores, tiers), atol=1e-5)
    draws = Ranking(KINDS[kind](1000 * SCORES)).sample(KEY, (7, 5))
    assert (
        draws.shape == (7, 5, 3, 2, 4)
        and (draws == (-SCORES).argsort().argsort()[None, None]).all()
    )


@pytest.mark.parametrize("kind", KINDS)
def test_plates_observations_and_predictions(kind):
    def model(tiers=None):
        with numpyro.plate("groups", 2):
            scores = numpyro.sample("scores", dist.Normal().expand([2, 4]).to_event(1))
            with numpyro.plate("people", 400):
                numpyro.sample("votes", Ranking(KINDS[kind](scores)), obs=tiers)

    votes = np.asarray(Predictive(model, {"scores": SCORES})(KEY)["votes"])
    assert votes.shape == (3, 400, 2, 4)
    np.testing.assert_allclose((votes == 0).mean(1), jax.nn.softmax(SCORES), atol=0.08)
    observed = np.where(votes[0] == 1, -1, votes[0].clip(max=2))
    scores = log_likelihood(model, {"scores": SCORES}, observed)["votes"]
    np.testing.assert_allclose(scores[:, :9], enumerated(SCORES[:, None], observed[:9]), atol=1e-5)


def test_models_and_mixtures_pass_through_jit():
    model = simulate.planted(0, simulate.tree_of(({0, 1}, (2, 3))))
    mixture, rows = rj.RiffleMixture.of([model, model.condition([0, 1, 1, 1])]), TIERS[:, 0, 0]
    for one in (model, mixture):
        ranking = Ranking(one, validate_args=True)
        scores = jax.jit(lambda ranking: ranking.log_prob(rows))(ranking)
        np.testing.assert_allclose(scores, one.log_prob(rows), atol=1e-5)
        assert ranking.support(ranking.sample(KEY, (3,))).all()
    posteriors = model.condition(rows)
    assert posteriors.batch_shape == (5,) and model.batch_shape == ()
    np.testing.assert_allclose(Ranking(posteriors).log_prob(jnp.asarray(rows)), 0, atol=1e-5)
    with pytest.raises(ValueError, match="PlackettLuce"):
        Ranking(SCORES)


def test_its_example_runs_and_nothing_else_imports_numpyro():
    assert doctest.testmod(rj.numpyro) == (0, 4)
    code = "import sys; from riffle_jax import *; sys.exit('numpyro' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
