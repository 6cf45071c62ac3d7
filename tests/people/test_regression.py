"""Effects, and the model of each person under a regression."""

import csv
import json

import jax
import numpy as np
import pytest

import riffle_jax as rj
from tests import oracle, simulate

ITEMS = ["=a", "<b>", "c", "d"]
LEAF = rj.Hierarchy(ITEMS, set(ITEMS))  # A head over one leaf is exactly Plackett-Luce.
BY_AGE, BY_TOWN = np.array([0.03, 0, 0, -0.03]), np.array([0, 0.6, -0.6, 0])
NAMES = ["age", "town", "coin"]


def poll(seed, rows=1500):
    rng = np.random.default_rng(seed)
    age, is_rye = rng.integers(18, 80, rows), rng.random(rows) < 0.3
    utilities = np.outer(age - 50, BY_AGE) + np.outer(is_rye, BY_TOWN) + [0.5, 0, 0, 0]
    rankings = (-utilities - rng.gumbel(size=(rows, 4))).argsort(1).argsort(1)
    people = {"age": age, "town": np.where(is_rye, "Rye", "Ely"), "coin": rng.normal(size=rows)}
    return rj.Rankings(ITEMS, simulate.censor_mixed(rng, rankings), covariates=people)


def plackett_luce(utilities):
    """The chance of every ranking, for each row."""
    strengths = np.exp(utilities)[:, oracle.rankings(4).argsort(1)]
    return (strengths / strengths[..., ::-1].cumsum(2)[..., ::-1]).prod(2)


@pytest.fixture(scope="module")
def result():
    return rj.fit(poll(0), LEAF, covariates=NAMES)


def test_effects_are_those_of_regress(result):
    assert result.effects == rj.regress(poll(0), NAMES).effects


def test_each_person_gets_their_model_and_noise_changes_nobody(result):
    people = {"age": [20, 75, 75], "town": ["Ely", "Rye", "Rye"], "coin": [0, -2, 2]}
    batch = result.model.given(people)
    probs = np.exp(batch.log_prob(oracle.rankings(4)[None]))
    utilities = np.outer([-30, 25], BY_AGE) + np.outer([0, 1], BY_TOWN) + [0.5, 0, 0, 0]
    assert (abs(probs[:2] - plackett_luce(utilities)).sum(1) < 0.2).all()
    np.testing.assert_allclose(probs[1], probs[2], rtol=1e-5)
    one = result.model.given({"age": 75, "town": "Rye"})
    np.testing.assert_allclose(one.rank_marginals(), oracle.rank_marginals(probs[1], 4), atol=1e-5)
    data = poll(0)
    mean_score = result.model.given(data.covariates).log_prob(data.tiers).mean()
    assert result.log_likelihoods[-1] == pytest.approx(float(mean_score), abs=1e-4)
    assert result.converged
    with pytest.warns(UserWarning, match="never saw.*'Ryee'"):
        result.model.given({"town": "Ryee"})
    with pytest.raises(ValueError, match="call `given` first"):
        result.model.condition([0, 1, 1, 1]).given(people)


def test_noise_leaves_the_pooled_model():
    data = poll(1)
    pooled, model = (rj.fit(data, LEAF, covariates=given).model for given in (None, ["coin"]))
    given = model.given({"coin": [3.0]}).log_prob(oracle.rankings(4)[None])
    np.testing.assert_allclose(given[0], pooled.log_prob(oracle.rankings(4)), atol=0.01)


@pytest.mark.parametrize("unit", [1, 1e200, 1e-200])
def test_an_outlier_or_a_unit_does_not_remove_an_effect(result, unit, tmp_path):
    data = poll(0)
    ages = np.r_[999999, data.covariates["age"][1:]] * unit
    data = rj.Rankings(ITEMS, data.tiers, covariates=data.covariates | {"age": ages})
    with pytest.warns(UserWarning, match="in 1 of 1,493 rows, 'age' is far from the others"):
        refitted = rj.fit(data, LEAF, covariates=NAMES)
    assert refitted.effects[0].estimate * unit == pytest.approx(
        result.effects[0].estimate, rel=0.02
    )
    rj.save(refitted, tmp_path / "model")
    jax.tree.map(np.testing.assert_array_equal, rj.load(tmp_path / "model"), refitted.model)


def test_survey_weights_do_not_count_as_more_people(result):
    data = poll(0)
    heavy = rj.Rankings(ITEMS, data.tiers, np.full(1500, 100.5), covariates=data.covariates)
    error = rj.fit(heavy, LEAF, covariates=NAMES).effects[-1].standard_error
    assert error == pytest.approx(result.effects[-1].standard_error, rel=0.05)


def test_pairs_and_triples():
    data, rng = poll(2, 4000), np.random.default_rng(0)
    is_shown = simulate.uniform_rankings(rng, 4000, 4) < rng.integers(2, 4, (4000, 1))
    data = rj.Rankings(ITEMS, np.where(is_shown, data.tiers, -1), covariates=data.covariates)
    effects = rj.fit(data, LEAF, covariates=NAMES[:2]).effects
    estimates, errors = np.array([effect[3:5] for effect in effects]).T
    assert (abs(estimates - np.r_[BY_AGE, BY_TOWN]) < 3 * errors).all()
    assert (errors < np.repeat([0.004, 0.12], 4)).all()


def test_strong_effects_on_many_rare_items_are_fitted_to_the_end():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    utilities = rng.normal(size=24) + np.outer(x, rng.normal(0, 1.5, 24))
    ranks = (-utilities - rng.gumbel(size=utilities.shape)).argsort(1).argsort(1)
    data = rj.Rankings(simulate.names(24), np.minimum(ranks, 2), covariates={"x": x})
    result = rj.fit(data, covariates="x", max_iterations=60)
    score = float(result.model.given({"x": x}).log_prob(data.tiers).mean())
    assert result.converged and result.log_likelihoods[-1] == pytest.approx(score, abs=1e-4)
    assert score > rj.PlackettLuce(utilities).log_prob(data.tiers).mean() - 0.05


def test_with_no_smoothing_an_item_may_be_last_for_everyone():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    liking = np.outer(x, [1, 0, -1, 0]) + rng.gumbel(size=(300, 4)) + [0, 0, 0, -99]
    data = rj.Rankings([*"abcd"], (-liking).argsort(1).argsort(1), covariates={"x": x})
    chain = rj.Hierarchy(data.items, ((("a", "b"), "c"), "d"))
    with pytest.warns(UserWarning, match="no limit"):
        result = rj.fit(data, chain, covariates="x", smoothing=0)
    personal = result.model.given({"x": x}).log_prob(data.tiers).mean()
    assert result.converged and personal > result.model.log_prob(data.tiers).mean() + 0.3


def test_replicates_keep_the_covariates(result):
    spread = rj.bootstrap(result.model, poll(0), 60)
    towns = {"age": 50, "town": ["Ely", "Rye"], "coin": 0}
    first = np.asarray(spread.models.given(towns).log_prob([[[[1, 0, 1, 1], [1, 1, 0, 1]]]]))
    gaps = np.diff(first[..., 0] - first[..., 1], axis=1)
    # The effects are Plackett-Luce's, and a leaf's fit differs from that by under a standard error.
    assert gaps.mean() == pytest.approx(result.effects[5][3] - result.effects[6][3], abs=0.1)
    assert gaps.std() == pytest.approx(np.hypot(*(o[4] for o in result.effects[5:7])) * 1.15, 0.25)


def test_blocs_that_the_ballots_do_not_show_leave_a_regression():
    rng = np.random.default_rng(0)
    age = rng.normal(size=300)
    liking = np.outer(age, [0.5, 0, -0.5]) + rng.gumbel(size=(300, 3))
    data = rj.Rankings(ITEMS[:3], (-liking).argsort().argsort(), covariates={"age": age})
    chosen = rj.fit(data, components="auto", covariates=["age"])
    assert isinstance(chosen.model, rj.RiffleModel)
    assert chosen.effects == rj.fit(data, covariates=["age"]).effects


def test_the_commands(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rj.write(data := poll(0), "poll.csv")
    flags = "--covariates", "age,town"
    fitted = json.loads(command("fit", "poll.csv", *flags, "-o", "model", "--json")[1])
    assert len(fitted["effects"]) == 8 and fitted["effects"][5]["reference"] == "Ely"
    printed = " ".join(command("fit", "poll.csv", *flags)[1].split())
    assert "town Rye, against Ely: <b>" in printed and "Where age is higher by 10," in printed
    score = json.loads(command("score", "model", "poll.csv", *flags, "--json")[1])
    assert score["mean_log_likelihood"] == pytest.approx(fitted["mean_log_likelihood"], abs=1e-4)

    batch = rj.load("model").given(data.covariates)
    rows = [*csv.DictReader(command("predict", "model", "--data", "poll.csv", *flags)[1].split())]
    scores = [float(row["log_prob"]) for row in rows]
    np.testing.assert_allclose(scores, batch.log_prob(data.tiers), atol=1e-4)
    probs = np.exp(batch[:20].log_prob(oracle.rankings(4)[None]))
    for number in range(20):
        order = oracle.rankings(4)[(probs[number] * oracle.agreeing(data.tiers[number])).argmax()]
        order = order.argsort()
        assert rows[number]["completion"].lstrip("'") == "|".join(np.array(ITEMS)[order])

    (tmp_path / "new.csv").write_text("name,Age,town\nx,79,Ely\ny,18,Rye\nz,50,Hove\n")
    for _ in range(2):
        status, _, notes = command("predict", "model", "--data", "new.csv", "-o", "out.csv")
        assert not status and "in 1 of 3 rows, 'town' is a category" in notes
    old, young, _ = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert old["ranking"].startswith("'=a|") and young["ranking"].endswith("|c")
    assert sum(map(float, [*old.values()][2:])) == pytest.approx(10, abs=1e-3)

    assert not command("report", "model", "-o", "page.html")[0]
    page = (tmp_path / "page.html").read_text()
    assert page.count('class="interval"') == 8 and "the odds that" in page and "<b></" not in page
