"""Mixtures and ensembles."""

import jax
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._learning.blocs import agreement
from tests import simulate

pytestmark = pytest.mark.usefixtures("few_tries")
TREES = [simulate.random_tree(np.random.default_rng(seed), range(9)) for seed in range(3)]


@pytest.fixture(scope="module")
def truth():
    blocs = [simulate.planted(seed, t, scale=1.5) for seed, t in enumerate(TREES)]
    return rj.RiffleMixture.of(blocs, [0.5, 0.3, 0.2])


@pytest.fixture(scope="module")
def held_out(truth):
    return simulate.ballots(1, truth, 4096, ["full"])


@pytest.mark.parametrize("kinds", [("top", "full"), ("full", "ratings")])
def test_blocs_and_their_hierarchies_are_recovered(truth, held_out, kinds):
    data = simulate.ballots(0, truth, 4096, kinds)
    result = rj.fit(data, components=3)
    np.testing.assert_allclose(result.model.weights, [0.5, 0.3, 0.2], atol=0.05)
    assert simulate.mean_score(result.model, held_out) > simulate.mean_score(truth, held_out) - 0.05
    assert result.log_likelihoods[-1] == pytest.approx(
        simulate.mean_score(result.model, data), abs=1e-4
    )
    assert result.agreement > 0.9
    largest = result.model.components[0].hierarchy
    assert simulate.subtrees(largest, 3) == simulate.subtrees(truth.components[0].hierarchy, 3)


def test_auto_finds_blocs_only_where_there_are_some():
    trees = [simulate.random_tree(np.random.default_rng(seed), range(6)) for seed in range(2)]
    blocs = [simulate.planted(seed, tree, scale=2) for seed, tree in enumerate(trees)]
    two, one = (
        rj.fit(simulate.ballots(0, source, 1024, ["full"]), components="auto").model
        for source in (rj.RiffleMixture.of(blocs, [0.6, 0.4]), blocs[0])
    )
    assert 2 <= len(two.weights) <= 4
    assert isinstance(one, rj.RiffleModel)


@pytest.mark.parametrize("components", [1, 2])
def test_an_ensemble_is_a_mixture_that_the_seed_decides(truth, components):
    data = simulate.ballots(0, truth, 4096, ["top"])
    one, same, other = (rj.fit(data, components=components, ensemble=3, seed=s) for s in (1, 1, 2))
    assert len(one.model.weights) == 3 * components
    assert one.log_likelihoods[-1] == pytest.approx(simulate.mean_score(one.model, data), abs=1e-4)
    jax.tree.map(np.testing.assert_array_equal, one.model, same.model)
    assert components == 1 or one.log_likelihoods[-1] != other.log_likelihoods[-1]


def test_blocs_that_depend_on_the_seed_get_a_warning():
    noise = simulate.uniform_rankings(np.random.default_rng(0), 4096, 9)
    with pytest.warns(UserWarning, match=r"only [\d.]+% of ballots in the same blocs"):
        assert rj.fit(rj.Rankings(simulate.names(9), noise), components=3).agreement < 0.8


def test_agreement_matches_blocs_whatever_their_numbers_and_counts_weights():
    one, other = np.array([0, 0, 1, 2, 2]), np.array([1, 0, 0, 3, 3])
    assert agreement(one, other, np.array([4.0, 1, 2, 2, 1])) == pytest.approx(0.9)


def test_an_ensemble_predicts_a_small_sample_better_than_one_tree(truth, held_out):
    tiers = np.array(simulate.ballots(0, truth, 256, ["full", "top", "ratings"]).tiers)
    tiers[np.random.default_rng(0).random(tiers.shape) < 0.05] = -1
    data = rj.Rankings(truth.items, tiers)
    many, one = rj.fit(data, components="auto", ensemble=2), rj.fit(data)
    assert (many.agreement, len(many.log_likelihoods)) == (None, 2)
    assert np.sum(many.model.weights) == pytest.approx(1, abs=1e-5)
    scores = [simulate.mean_score(fit.model, held_out) for fit in (many, one)]
    assert scores[0] > scores[1] + 0.2


def test_an_ensemble_with_items_not_compared_is_fitted_to_all_ballots(monkeypatch):
    rows, weights = [[0, 1, 2], [1, 0, 2], [0, 1, -1], [1, 0, -1]], [7000, 2000, 700, 300]
    data = rj.Rankings(["a", "b", "c"], rows, weights)
    # The rounds read a sample, and this one is far from the whole.
    sample = rj.Rankings(data.items, rows, [20, 70, 3, 7])
    monkeypatch.setattr("riffle_jax._learning.ensembles.with_few_picks", lambda *_: sample)
    monkeypatch.setattr("riffle_jax._learning.ensembles.share_of_single", lambda *_: 0.0)
    model = rj.fit(data, components="auto", ensemble=2).model
    assert model.pairwise_marginals()[0, 1] == pytest.approx(0.77, abs=0.01)
