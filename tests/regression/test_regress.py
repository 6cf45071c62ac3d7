"""The rank-ordered logit, against enumeration and against tables that are in print."""

import csv
import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._regression import likelihood
from tests import oracle, simulate

ITEMS = ["=a", "b", "c", "d"]
PEOPLE = 120


def poll(seed=0):
    """Full rankings, top-k, ties and subsets, with two rows from each person."""
    rng, rows = np.random.default_rng(seed), 2 * PEOPLE
    age, town = rng.normal(40, 10, PEOPLE), rng.choice(["Ely", "Ely", "Rye"], PEOPLE)
    age, town, price = age.repeat(2), town.repeat(2), rng.normal(size=(rows, 4))
    liking = np.outer(age - 40, [0.05, 0, 0, -0.05]) - 0.5 * price + rng.gumbel(size=(rows, 4))
    tiers = simulate.censor_mixed(rng, (-liking).argsort(1).argsort(1))
    tiers[rng.random((rows, 4)) < 0.15] = -1
    people, ids = {"age": age, "town": town}, np.arange(rows) // 2
    return rj.Rankings(ITEMS, tiers, None, ids, people, item_covariates={"price": price})


def numbers(table):
    rows = [*table.worths, *table.effects]
    return np.array([(row.estimate, row.standard_error) for row in rows]).T


def by_enumeration(data):
    """Estimates against the first item, the log-likelihood, its Hessian, and rows' gradients."""
    people, allowed = data.covariates, np.array([*map(oracle.agreeing, data.tiers)])
    design = np.c_[np.ones(len(data)), people["age"] / 10, people["town"] == "Rye"]

    def log_probs(flat):
        scores = design @ np.c_[np.zeros(3), flat[:9].reshape(3, 3)]
        strengths = np.exp(scores + flat[9] * data.item_covariates["price"])
        in_order = strengths[:, oracle.rankings(4).argsort(1)]
        chances = (in_order / in_order[..., ::-1].cumsum(2)[..., ::-1]).prod(2)
        return np.log((chances * allowed).sum(1))

    def derivative(function, flat):
        return np.array([function(flat + h) - function(flat - h) for h in 1e-4 * np.eye(10)]) / 2e-4

    flat = np.zeros(10)
    for _ in range(6):
        hessian = derivative(lambda point: derivative(log_probs, point).sum(1), flat)
        flat -= np.linalg.solve(hessian, derivative(log_probs, flat).sum(1))
    units = np.r_[1, 1, 1, 10, 10, 10, 1, 1, 1, 1]
    gradients = derivative(log_probs, flat).T * units
    return flat / units, log_probs(flat).sum(), hessian * units * units[:, None], gradients


@pytest.fixture(scope="module")
def exact():
    return by_enumeration(poll())


@pytest.mark.parametrize("x64", [False, True])
def test_the_models_table_is_that_of_enumeration(exact, x64):
    with jax.enable_x64(x64):
        table = rj.regress(poll(), ["age", "town"], "price", reference="=a", errors="model")
    np.testing.assert_allclose(numbers(table)[0], exact[0], atol=2e-4)
    assert table.log_likelihood == pytest.approx(exact[1], abs=1e-3)
    np.testing.assert_allclose(table.covariance, np.linalg.inv(-exact[2]), rtol=2e-3, atol=1e-6)
    assert [(*e[:3], e.reference) for e in table.effects[2::2]] == [
        ("age", None, "d", None),
        ("town", "Rye", "c", "Ely"),
        ("price", None, None, None),
    ]


@pytest.mark.parametrize("dense", [0, 1])
@pytest.mark.parametrize("picks", [1, 2])
def test_long_last_tiers_have_the_covariance_of_enumeration(picks, dense, monkeypatch):
    monkeypatch.setattr(likelihood, "_DENSE", dense)
    rng, data = np.random.default_rng(1), poll()
    tiers = np.minimum(rng.random(data.tiers.shape).argsort(1), picks)
    tiers[::5] = np.where(tiers[::5] == picks, [-1, picks, picks, picks], tiers[::5])
    data = replace(data, tiers=tiers)
    estimates, _, hessian, gradients = by_enumeration(data)
    table = rj.regress(data, ["age", "town"], "price", reference="=a", errors="model")
    np.testing.assert_allclose(numbers(table)[0], estimates, atol=2e-4)
    np.testing.assert_allclose(table.covariance, np.linalg.inv(-hessian), rtol=2e-3, atol=1e-6)
    moves = gradients.reshape(PEOPLE, 2, 10).sum(1) @ np.linalg.inv(hessian)
    robust = rj.regress(data, ["age", "town"], "price", reference="=a")
    ratios = numbers(robust)[1] / np.sqrt(np.square(moves).sum(0))
    assert (ratios > 1.01).all() and (ratios < 1.15).all()


def test_robust_errors_are_a_little_above_the_plain_sandwich_over_people(exact):
    moves = exact[3].reshape(PEOPLE, 2, 10).sum(1) @ np.linalg.inv(exact[2])
    table = rj.regress(poll(), ["age", "town"], "price", reference="=a")
    ratios = numbers(table)[1] / np.sqrt(np.square(moves).sum(0))
    assert (ratios > 1.01).all() and (ratios < 1.15).all()
    assert table.test("age") < 1e-4 and table.test("price") < 1e-4 and table.test("town") > 0.01


def test_the_reference_changes_no_test_and_no_prediction():
    tables = [rj.regress(poll(), "age", "price", reference=r, errors="model") for r in (None, "c")]
    assert sum(effect.estimate for effect in tables[0].effects[:4]) == pytest.approx(0, abs=1e-9)
    assert tables[0].test("age") == pytest.approx(tables[1].test("age"), rel=1e-4)
    data = poll()
    for table in tables:
        lists = table.given({"age": data.covariates["age"]}, data.item_covariates)
        total = lists.subset_log_prob(data.tiers).sum()
        assert total == pytest.approx(table.log_likelihood, abs=1e-2)


def test_a_persons_repeated_rows_add_no_certainty():
    data = poll()
    once, twice = (rj.regress(d, "age") for d in (data, data.select(np.arange(2 * len(data)) // 2)))
    np.testing.assert_allclose(numbers(twice), numbers(once), rtol=2e-3, atol=1e-4)
    by_label = rj.regress(replace(data, ids=None), "age", clusters=data.ids)
    np.testing.assert_allclose(numbers(by_label), numbers(once), rtol=2e-3, atol=1e-4)


def test_counts_are_people_and_survey_weights_have_no_scale():
    data, counts = replace(poll(), ids=None), 1 + np.arange(2 * PEOPLE) % 3
    counted = rj.regress(replace(data, weights=counts, weighting=None), "age")
    spelled_out = rj.regress(data.select(np.arange(len(data)).repeat(counts)), "age")
    np.testing.assert_allclose(numbers(counted), numbers(spelled_out), rtol=2e-3, atol=1e-4)
    small, large = (
        numbers(rj.regress(replace(data, weights=unit * counts, weighting="survey"), "age"))
        for unit in (0.001, 1000)
    )
    np.testing.assert_allclose(small, large, rtol=1e-6)
    assert (small[1] > 1.3 * numbers(counted)[1]).all()


def test_draws_are_left_out_or_halved():
    data = rj.Rankings([*"abc"], [[0, 1, -1], [1, 0, -1], [0, 0, -1], [0, -1, 1], [1, -1, 0]])
    data = replace(data, weights=[30, 10, 960, 5, 5])
    decisive, halved = (rj.regress(data, reference="b", ties=ties) for ties in ("unknown", "half"))
    assert decisive.worths[0].estimate == pytest.approx(np.log(30 / 10), abs=1e-3)
    assert halved.worths[0].estimate == pytest.approx(np.log(510 / 490), abs=1e-3)
    assert "960 tied pairs left out, so the figures are of the 50 decisive" in str(decisive)


@pytest.mark.parametrize("count", [15, 300, 10**7])
@pytest.mark.parametrize(
    "rows",
    [[[0, 1, 2], [0, 2, 1]], [[0, 1, 2]] * 2, [[0, 0, 1], [0, 1, 1]]],
    ids=["first", "all", "tied"],
)
def test_separation_gives_a_finite_estimate_and_a_note(rows, count):
    with pytest.warns(UserWarning, match="no limit to .*'the worth: a'"):
        table = rj.regress(rj.Rankings([*"abc"], rows, weights=[count, count]))
    _, estimate, error = table.worths[0]
    assert 1.96 * error < estimate < 2 * np.log(count) and "no limit" in str(table)


def test_a_large_minority_is_data():
    rng = np.random.default_rng(0)
    hours = np.where(rng.random(1500) < 0.08, rng.uniform(40, 80, 1500), rng.random(1500))
    wins = 0.02 * hours + rng.logistic(size=1500) > 0
    data = rj.Rankings([*"ab"], np.c_[~wins, wins] * 1, covariates={"hours": hours})
    (effect,) = rj.regress(data, "hours", reference="b").effects
    assert effect.estimate == pytest.approx(0.02, abs=0.008)


def test_one_persons_mistaken_age_does_not_hide_the_effect():
    data = poll().select(np.r_[np.zeros(10, int), : 2 * PEOPLE])
    mistaken = replace(
        data, covariates={"age": np.where(data.ids == "0", 999999, data.covariates["age"])}
    )
    with pytest.warns(UserWarning, match="'age' is far from the others"):
        assert rj.regress(mistaken, "age").test("age") < 0.01


def test_the_notes_count_what_was_used():
    data = poll()
    data = data.select([len({*row} - {-1}) > 1 for row in data.tiers.tolist()])
    age = np.where(np.isin(data.ids, ["0", "1"]), np.nan, data.covariates["age"])
    notes, gaps = (
        rj.regress(replace(data, covariates={"age": age}), "age").notes,
        np.isnan(age).sum(),
    )
    assert notes[0] == f"{len({*data.ids}) - 2} people in {len(data) - gaps} rows"
    assert notes[1] == f"{gaps} ballots left out, with no value of 'age'"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": ["age", "town", "born"]}, "'age'.* 'born' are collinear"),
        ({"covariates": "one"}, "'one' is the same for everyone"),
        ({"item_covariates": ["price", "tax"]}, "'price'.* 'tax' are collinear"),
        ({"item_covariates": "size"}, "'size' cannot be told from the items' own worths"),
        ({"item_covariates": "income"}, "'income' never differs"),
        ({"covariates": "agee"}, "no covariate 'agee'"),
        ({"reference": "z"}, "'z'"),
        ({"errors": "hc3"}, "errors"),
        ({"ties": "third"}, "ties"),
        ({"clusters": np.arange(2 * PEOPLE) % 3}, "only 3 people or clusters"),
        ({"clusters": np.arange(2 * PEOPLE), "errors": "model"}, "ask for robust"),
    ],
)
def test_mistakes(arguments, message):
    data = poll()
    age, price = data.covariates["age"], data.item_covariates["price"]
    people = data.covariates | {"born": 2020 - age, "one": 1 + 0 * age}
    by_item = {
        "price": price,
        "tax": price / 5,
        "size": [1, 2, 3, 5],
        "income": age[:, None] + 0 * price,
    }
    with pytest.raises(ValueError, match=message):
        rj.regress(replace(data, covariates=people, item_covariates=by_item), **arguments)


def test_game_as_mlogit_prints_it(real_data):
    people = ["hours", "age"]
    data = rj.read(
        real_data / "published/game.csv", id="chid", covariates=people, item_covariates="own"
    )
    table = rj.regress(data, people, "own", reference="PC", errors="model")
    effects = {effect[:3:2]: effect[3:5] for effect in table.effects}
    assert table.log_likelihood == pytest.approx(-516.552, abs=1e-3)
    assert effects["own", None] == pytest.approx((0.96337, 0.19040), abs=5e-4)
    assert effects["hours", "Xbox"] == pytest.approx((-0.17301, 0.04570), abs=5e-4)
    assert table.worths[0][1:] == pytest.approx((1.57038, 1.60025), abs=5e-4)


def test_salad_as_the_package_plackettluce_prints_it(real_data):
    data = rj.read(real_data / "published/salad.csv")
    worths = numbers(rj.regress(data, reference="A", errors="model"))
    np.testing.assert_allclose(
        worths, [[2.7299, 1.5615, 1.0268], [0.4481, 0.3965, 0.3771]], atol=5e-4
    )
    acids = {"acetic": [0.5, 0.5, 1, 0], "gluconic": [0, 10, 0, 10]}
    table = rj.regress(
        replace(data, item_covariates=acids), None, [*acids], worths=False, errors="model"
    )
    np.testing.assert_allclose(numbers(table), [[3.27431, 0.27392], [0.5765, 0.04505]], atol=5e-4)


def test_the_command(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, lines = np.random.default_rng(0), ["person,age,item,rank,price"]
    price, age = rng.integers(1, 9, (60, 4)), rng.integers(18, 80, 60)
    ranks = (price + 3 * rng.normal(size=price.shape)).argsort(1).argsort(1)
    for person, item in np.ndindex(60, 4):
        cells = person, age[person], ITEMS[item], 1 + ranks[person, item], price[person, item]
        lines.append(",".join(map(str, cells)))
    (tmp_path / "long.csv").write_text("\n".join(lines))
    data = rj.Rankings(ITEMS, ranks, covariates={"age": age}, item_covariates={"price": price})
    table = rj.regress(data, "age", "price")
    asked = (
        "regress",
        "long.csv",
        "--id",
        "person",
        "--covariates",
        "age",
        "--item-covariates",
        "price",
    )
    for name in ("table.csv", "table.json") * 2:  # Each may replace its own kind.
        status, printed, notes = command(*asked, "-o", name)
        assert not status and printed.strip() == str(table).strip(), notes
    rows = [*csv.DictReader((tmp_path / "table.csv").read_text().splitlines())]
    np.testing.assert_allclose([float(row["estimate"]) for row in rows], numbers(table)[0])
    assert rows[0]["item"] == "'=a" and rows[-1]["covariate"] == "price"
    stored = json.loads((tmp_path / "table.json").read_text())
    assert stored == json.loads(command(*asked, "--json")[1])
    assert stored["effects"] == [effect._asdict() for effect in table.effects]
    (tmp_path / "other.csv").write_text("1st,2nd\na,b\n")
    assert "--force" in command(*asked, "-o", "other.csv")[2]
