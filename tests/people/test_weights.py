"""Who counts as a person, what a weight means, and what becomes of draws and of approving none."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._base.ballots import split_people
from tests import simulate

ITEMS = [*"abc"]
TREE = rj.Hierarchy(ITEMS, {*ITEMS})
ROWS = simulate.uniform_rankings(np.random.default_rng(0), 60, 3)
# The wins of a over b, its losses and their draws, and then even records against c.
PAIRS = rj.Rankings(
    ITEMS, [[0, 1, -1], [1, 0, -1], [0, 0, -1], [0, -1, 1], [1, -1, 0]], [30, 10, 960, 5, 5]
)


@pytest.mark.parametrize(
    ("weights", "ids", "expected"),
    [
        ([2, 3, 3], None, "counts"),
        ([2, 3, 3.5], None, "survey"),
        ([900, 1100, 1100], "xyy", "survey"),
        ([2, 3, 4], "xyy", "counts"),
    ],
)
def test_what_weights_are_taken_for(weights, ids, expected):
    data = rj.Rankings(ITEMS, ROWS[:3], weights, ids and [*ids])
    assert data.weighting == data.select([0]).weighting == data.keep("a").weighting == expected
    other = {"counts": "survey", "survey": "counts"}[expected]
    assert replace(data, weighting=other).weighting == other


def test_survey_weights_have_no_scale_in_memory_or_in_a_stream():
    weights = 1 + np.arange(60) % 4 / 2
    sources = [
        kind(ITEMS, ROWS, unit * weights, weighting="survey")
        for kind in (rj.Rankings, rj.Stream)
        for unit in (0.001, 1000)
    ]
    first, *others = (rj.fit(data, TREE, smoothing=20).model.rank_marginals() for data in sources)
    np.testing.assert_allclose(others, [first] * 3, atol=1e-5)
    as_counts = rj.fit(rj.Rankings(ITEMS, ROWS, 1000 * weights), TREE, smoothing=20).model
    assert abs(as_counts.rank_marginals() - first).max() > 0.01


@pytest.mark.parametrize("unit", [0.001, 1000])
def test_a_merged_survey_has_as_many_people_as_before(unit, tmp_path):
    data = rj.Rankings(ITEMS, ROWS, unit * (1 + np.arange(60) % 4), weighting="survey")
    merged = data.merged().merged().keep(ITEMS).select(np.arange(6)[::-1])
    assert merged.weights.sum() == pytest.approx(data.weights.sum())
    model, *others = (
        rj.fit(source, TREE, smoothing=20).model
        for source in (data, merged, rj.Stream(ITEMS, [merged]))
    )
    for other in others:
        np.testing.assert_allclose(other.rank_marginals(), model.rank_marginals(), atol=1e-5)
    errors = [[row.standard_error for row in rj.regress(d).worths] for d in (data, merged)]
    np.testing.assert_allclose(*errors, rtol=0.02)
    widths = [
        np.diff(rj.bootstrap(model, d, 200).rank_marginals, axis=0).mean() for d in (data, merged)
    ]
    assert widths[1] / widths[0] == pytest.approx(1, abs=0.15)
    with pytest.warns(UserWarning, match="each merged row for one person"):
        rj.write(merged, tmp_path / "merged.csv")


@pytest.mark.parametrize("ids", [None, np.arange(60) // 4])
def test_a_person_is_in_one_fold(ids):
    data = rj.Rankings(ITEMS, ROWS, np.full(60, 20.5), ids)
    is_in = split_people(np.random.default_rng(0), data, np.ones(5)) > 0
    assert (is_in.sum(0) == 1).all() and is_in.any(1).sum() > 3
    assert (np.ptp(is_in.argmax(0).reshape(15, 4), axis=1) == 0).all() == (ids is not None)


def test_intervals_and_tests_take_a_persons_rows_together():
    once = rj.Rankings(
        ITEMS, ROWS, ids=range(60), covariates={"side": ROWS[:, 0] + np.arange(60) % 5 > 2}
    )
    often, model = once.select(np.arange(600) // 10), rj.fit(once, TREE, smoothing=0).model
    widths = [
        np.diff(rj.bootstrap(model, d, 100).rank_marginals, axis=0).mean() for d in (once, often)
    ]
    assert widths[1] / widths[0] == pytest.approx(1, abs=0.15)
    sure, fair = (rj.compare_groups(d, "side").p_value for d in (replace(often, ids=None), often))
    assert sure < 0.001 < fair


def test_whole_survey_weights_are_not_people():
    rng = np.random.default_rng(1)
    weights, people = rng.uniform(500, 1500, 60), {"coin": rng.integers(2, size=60)}
    exact, rounded = (
        rj.compare_groups(rj.Rankings(ITEMS, ROWS, each, range(60), people), "coin").p_value
        for each in (weights, weights.round())
    )
    assert exact == pytest.approx(rounded, abs=0.02) and exact > 0.05


@pytest.mark.parametrize("kind", [rj.Rankings, rj.Stream])
def test_draws_count_half_on_request(kind):
    data = kind(ITEMS, PAIRS.tiers, PAIRS.weights)
    decisive, halved = (rj.fit(data, ties=ties).model for ties in ("unknown", "half"))
    assert decisive.pairwise_marginals()[0, 1] == pytest.approx(0.72, abs=0.05)
    assert halved.pairwise_marginals()[0, 1] == pytest.approx(0.51, abs=0.01)


def test_a_stored_model_is_resampled_with_its_draws(tmp_path):
    result = rj.fit(PAIRS, ties="half")
    assert result.notes == ("960 tied pairs counted as half a win each way",)
    rj.save(result, tmp_path / "model")
    spread = rj.bootstrap(rj.load(tmp_path / "model"), PAIRS, 40)
    low, high = spread.pairwise_marginals[:, 0, 1]
    assert 0.47 < low < 0.51 < high < 0.55  # Without the draws, it would be around 0.73.
    assert sorted(line.place for line in spread.leaderboard) == [1, 2, 3]
    ranks = result.model.rank_marginals() @ np.arange(1, 4)
    assert {line.item: line.expected_rank for line in spread.leaderboard} == pytest.approx(
        dict(zip(ITEMS, ranks.tolist(), strict=True)), abs=1e-5
    )


@pytest.mark.parametrize(("ties", "wins"), [("unknown", "35 of 50"), ("half", "515 of 1,010")])
def test_the_report_counts_draws_as_its_model_does(ties, wins, tmp_path):
    rj.report(rj.fit(PAIRS, ties=ties), PAIRS, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert f"won {wins})" in page and "960 tied pairs" in page and "†" not in page


def test_fit_says_who_leads_and_how_many_comparisons_were_decisive(command, tmp_path):
    rj.write(PAIRS, file := tmp_path / "pairs.csv")
    printed = command("fit", file)[1]
    assert "the figures are of the 50 decisive ballots only" in printed
    assert "1,010 ballots, of which 960 are tied pairs" in printed
    assert printed.split("chance of first  item\n")[1].split()[2] == "a"
    halved = json.loads(command("fit", file, "--ties", "half", "--json")[1])
    assert halved["tied_pairs"] == 960 and "half a win" in halved["notes"][0]
    assert sum(leader["chance_of_first"] for leader in halved["leaders"]) == pytest.approx(1)


def test_clusters_reach_the_effects(command, tmp_path):
    people = {"coin": np.arange(600) // 10 % 2, "school": np.arange(600) // 10}
    data = rj.Rankings(ITEMS, ROWS.repeat(10, axis=0), covariates=people)
    rj.write(data, file := tmp_path / "poll.csv")
    fitted = command("fit", file, "--covariates", "coin", "--cluster", "school", "--json")[1]
    errors = [effect["standard_error"] for effect in json.loads(fitted)["effects"]]
    table = rj.regress(data, "coin", clusters=people["school"])
    np.testing.assert_allclose(errors, [effect.standard_error for effect in table.effects], 1e-4)
    assert errors[0] > 2.5 * rj.regress(data, "coin").effects[0].standard_error
    with pytest.raises(ValueError, match="need covariates"):
        rj.fit(data, clusters=people["school"])


def test_no_to_every_item_is_an_answer():
    yes, no, skip = [1, 1, 0], [0, 0, 0], [np.nan] * 3
    marks = (
        [yes] * 15
        + [no] * 80
        + [[0, 1, 1]] * 5
        + [yes] * 50
        + [[1, 1, 1]] * 25
        + [no] * 25
        + [skip] * 9
    )
    data = rj.Rankings.from_scores(marks, ITEMS)
    data = replace(data, covariates={"town": ["Ely"] * 100 + ["Rye"] * 109})
    np.testing.assert_allclose(rj.compare_groups(data, "town").approval_rates[:, 0], [0.15, 0.75])
    assert sorted(data.merged().n_approved) == [-1, 0, 2, 2, 3]
    assert data.keep(["c"]).n_approved[[0, 15, 95, 150, -1]].tolist() == [0, 0, 1, 1, -1]
    with pytest.raises(ValueError, match="row 0 cannot approve of 1 items"):
        replace(data, n_approved=np.ones(len(data), int))
    plain = rj.Rankings(ITEMS, data.tiers)
    jax.tree.map(np.testing.assert_array_equal, *(rj.fit(d, TREE).model for d in (data, plain)))
