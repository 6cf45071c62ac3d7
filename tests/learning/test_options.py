"""Every option of `fit` does what it says, and odd ballots get a right answer or a clear error."""

import jax
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._models.distribution import smoothing_of
from tests import oracle, simulate
from tests.learning.test_core import HIERARCHIES, TIED

EVERY = oracle.rankings(6)
ENSEMBLE = {"components": "auto", "ensemble": 2}


def two_items(for_a, for_b):
    return rj.Rankings(["a", "b"], [[0, 1], [1, 0]], [for_a, for_b])


def chance_of_a(data, **options):
    return float(np.exp(rj.fit(data, **options).model.log_prob(np.array([0, 1]))))


def test_weak_evidence_is_shrunk_and_not_thrown_away():
    assert 0.62 < chance_of_a(two_items(30, 10)) < 0.75
    chances = [chance_of_a(two_items(20 + lead, 20 - lead)) for lead in range(0, 20, 2)]
    assert chances[0] == pytest.approx(0.5)
    assert np.diff(chances).min() > 0.02
    assert np.diff(chances).max() < 0.06


def test_an_ensemble_with_a_hierarchy_averages_different_fits_of_it():
    result, one = (rj.fit(TIED, HIERARCHIES[0], ensemble=size) for size in (3, 1))
    members = result.model.components
    assert [member.hierarchy for member in members] == HIERARCHIES[:1] * 3
    assert len(result.log_likelihoods) == 3
    assert members[0].kl_divergence(members[1]) > 0.02
    assert result.log_likelihoods[-1] == pytest.approx(one.log_likelihoods[-1], abs=0.02)


@pytest.mark.parametrize("components", [2, "auto"])
def test_an_ensemble_keeps_to_its_tolerance_and_its_limit(components):
    options = {"components": components, "ensemble": 2}
    rough, fine = (rj.fit(TIED, **options, tolerance=tolerance) for tolerance in (1e-2, 1e-4))
    assert rough.converged and fine.converged
    assert abs(fine.log_likelihoods[-1] - rough.log_likelihoods[-1]) > 1e-4
    assert not rj.fit(TIED, **options, tolerance=1e-4, max_iterations=3).converged


def test_a_search_beside_a_hierarchy_is_named():
    with pytest.warns(UserWarning, match="the search 'exact' is not used"):
        rj.fit(TIED, HIERARCHIES[0], "exact")


def test_one_row_with_a_gap_changes_neither_smoothing_nor_tolerance():
    rows, hierarchy = [[0, 1, 2], [0, 2, 1]], rj.Hierarchy(["a", "b", "c"], ("a", ("b", "c")))
    data = rj.Rankings(hierarchy.items, [*rows, [-1, 0, 1]], [60, 39, 1])
    result = rj.fit(data, hierarchy, "auto", "lattice", smoothing=0, tolerance=1e-7)
    chances = np.exp(result.model.log_prob(np.array([*rows, [1, 0, 2]])))
    # A gain of 1e-7 nats is a step of 3e-4 in these chances.
    assert chances[:2] == pytest.approx([0.61, 0.39], abs=3e-4) and chances[2] < 1e-6


def test_an_ensemble_is_not_behind_the_single_tree_that_made_its_ballots(optimised):
    truth = simulate.planted(0, simulate.random_tree(np.random.default_rng(0), range(6)), "table")
    data, probs = simulate.ballots(0, truth, 300, ["full"]), np.exp(truth.log_prob(EVERY))
    many, one = (rj.fit(data, **options) for options in (ENSEMBLE, {}))
    assert probs @ many.model.log_prob(EVERY) > probs @ one.model.log_prob(EVERY) - 0.02
    assert many.log_likelihoods[-1] == pytest.approx(
        simulate.mean_score(many.model, data), abs=1e-4
    )


@pytest.mark.filterwarnings("ignore:these items were never", "ignore:the mixture's starts")
@pytest.mark.parametrize("options", [{}, {"components": 2}, {"ensemble": 2}, ENSEMBLE])
def test_rows_that_compare_nothing_give_about_the_uniform_model(options):
    result = rj.fit(rj.Rankings(["a", "b", "c"], [[-1, -1, -1]] * 9), **options)
    assert result.log_likelihoods[-1] == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(result.model.pairwise_marginals()[0, 1:], 0.5, atol=0.02)


@pytest.mark.parametrize("scale", [1e-300, 1e12, 1e29])
def test_weights_of_any_size_give_their_shares(scale):
    assert chance_of_a(two_items(3 * scale, scale), smoothing=0) == pytest.approx(0.75)
    assert 0.5 < chance_of_a(two_items(3 * scale, scale)) < 0.7501


@pytest.mark.parametrize("source", [lambda same: same, lambda data: rj.Stream(data.items, [data])])
def test_weights_too_large_to_add_up_are_refused(source):
    with pytest.raises(ValueError, match=r"the largest is 1e\+300.*divide"):
        rj.fit(source(two_items(1e300, 1)))


def test_the_posterior_of_something_impossible_has_no_entropy():
    model = rj.fit(two_items(5, 0), smoothing=0).model
    posteriors = model.condition(np.array([[0, 1], [1, 0]]))
    np.testing.assert_array_equal(posteriors.entropy(), [0, np.nan])
    assert np.isnan(posteriors[1].kl_divergence(model))


@pytest.mark.parametrize("smoothing", ["auto", 3.0])
def test_a_fit_records_its_prior_and_stays_the_same_pytree(smoothing, tmp_path):
    model = rj.fit(TIED, HIERARCHIES[0], smoothing=smoothing).model
    rj.save(model, tmp_path / "model.rj")
    assert smoothing_of(rj.load(tmp_path / "model.rj")) == smoothing_of(model)
    assert len(smoothing_of(model)) == 5 if smoothing == "auto" else smoothing_of(model) == (3.0,)
    assert jax.tree.structure(model) == jax.tree.structure(rj.RiffleModel.uniform(HIERARCHIES[0]))
    assert jax.tree.structure(model.condition(TIED.tiers[0])) == jax.tree.structure(model)
