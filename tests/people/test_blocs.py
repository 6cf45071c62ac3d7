"""Covariates, whole files and realistic ballots, against enumeration."""

import csv
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._report import blocs
from tests import oracle

ITEMS = ["=a", "b", "c", "d"]
EVERY = oracle.rankings(4)
STORED = Path(__file__).parents[1] / "models" / "stored" / "covariates-v2.rj"
# What that file holds: Mallows blocs of dispersion 1 and -1, with weights of 0.6 and 0.4.
DISTANCES = np.triu(EVERY[:, :, None] > EVERY[:, None]).sum((1, 2))
BLOCS = np.exp(np.outer([-1, 1], DISTANCES))
BLOCS /= BLOCS.sum(1, keepdims=True)
BALLOTS = np.array([[0, 1, 1, 1], [1, 1, 0, 0], [3, 2, 1, 0], [0, 0, 0, 0], [1, -1, 0, -1]])


def weights_for(age=None, sex=None):
    """By the format's own description, from the numbers that the stored file was given."""
    by_age = 0 if age is None else 0.5 * (np.clip(age, 20, 80) - 40) / 10
    by_sex = {"F": 0.75 * 1 - 0.75 * -1, "M": -0.25 * 1 + 0.25 * -1}.get(sex, 0)
    is_known = age is not None or sex in ("F", "M")
    odds = 1.5 * np.exp(0.2 * is_known + by_age + by_sex)
    return np.array([odds, 1]) / (odds + 1)


def agreeing(tiers):
    before = (tiers[:, None] < tiers) & (tiers[:, None] >= 0)
    return ((EVERY[:, :, None] < EVERY[:, None]) | ~before).all((1, 2))


@pytest.mark.filterwarnings("ignore:.*never saw.*'X'")
@pytest.mark.parametrize(
    "person",
    [{"age": 55, "sex": "F"}, {"age": 200}, {"age": None, "sex": "M"}, {"sex": "X"}, {}],
    ids=str,
)
def test_a_stored_model_gives_each_person_their_weights(person):
    model, expected = rj.load(STORED), weights_for(**person)
    np.testing.assert_allclose(model.given(person).weights, expected, rtol=1e-5)
    np.testing.assert_allclose(np.exp(model.given(person).log_prob(EVERY)), expected @ BLOCS, 1e-4)
    after = expected * (BLOCS @ agreeing(BALLOTS[0]))
    posterior = model.condition(BALLOTS[0]).given(person)
    np.testing.assert_allclose(posterior.weights, after / after.sum(), rtol=1e-4)


def test_only_covariates_need_the_second_format(tmp_path):
    for model, version in ((rj.load(STORED), 2), (rj.load(STORED).given({"age": 30}), 1)):
        rj.save(model, tmp_path / "model")
        with zipfile.ZipFile(tmp_path / "model") as archive:
            assert json.loads(archive.read("model.json"))["version"] == version
        jax.tree.map(np.testing.assert_array_equal, model, rj.load(tmp_path / "model"))


@pytest.mark.parametrize(
    ("person", "message"), [({"agee": 1}, "Did you mean 'age'"), ({"age": "old"}, "is a number")]
)
def test_a_mistaken_person(person, message):
    with pytest.raises(ValueError, match=message):
        rj.load(STORED).given(person)


@pytest.mark.parametrize("flags", [["--covariates", "age,sex"], []], ids=["named", "by default"])
def test_every_ballot_is_completed_and_scored(command, tmp_path, flags):
    ids, ages, sexes = (
        ["007", "=1", "x", "y", "z"],
        [25, 70, None, 30, 41],
        ["F", "M", "X", None, "M"],
    )
    data = rj.Rankings(ITEMS, BALLOTS, [1, 2, 1, 1, 1], ids, {"age": ages, "sex": sexes})
    rj.write(data.keep(ITEMS[::-1]), file := tmp_path / "poll.csv")
    assert not command("predict", STORED, "--data", file, "-o", tmp_path / "out.csv", *flags)[0]
    with (tmp_path / "out.csv").open(newline="") as stream:
        rows = [*csv.DictReader(stream)]
    assert [row["id"] for row in rows] == ["007", "'=1", "x", "y", "z"]
    for row, tiers, *person in zip(rows, BALLOTS, ages, sexes, strict=True):
        joint = weights_for(*person)[:, None] * BLOCS * agreeing(tiers)
        assert float(row["log_prob"]) == pytest.approx(np.log(joint.sum()), abs=1e-4)
        assert float(row["membership_1"]) == pytest.approx(joint[0].sum() / joint.sum(), abs=1e-4)
        assert int(row["bloc"]) == 1 + joint.sum(1).argmax()
        order = [*map(ITEMS.index, row["completion"].removeprefix("'").split("|"))]
        chance = joint.sum(0)[(np.argsort(order) == EVERY).all(1)]
        assert chance == pytest.approx(joint.sum(0).max(), rel=1e-4)
        assert not row["completion"].startswith("=")
    score = json.loads(command("score", STORED, file, "--json", *flags)[1])["mean_log_likelihood"]
    assert score == pytest.approx(np.average([float(r["log_prob"]) for r in rows], 0, data.weights))


def test_the_report_says_who_is_in_each_bloc():
    sexes, ages = ["F", "M", "<b>", None, "M"], [25, 70, 50, 30, 41]
    data = rj.Rankings(ITEMS, BALLOTS, [9] * 5, covariates={"age": ages, "sex": sexes})
    with pytest.warns(UserWarning, match="in 1 of 5 rows, 'sex' is a category"):
        page = "".join(blocs.people_section(rj.load(STORED), data))
    people = zip(BALLOTS, ages, sexes, strict=True)
    joint = np.array([weights_for(*person) * (BLOCS @ agreeing(t)) for t, *person in people])
    shares = joint / joint.sum(1, keepdims=True)
    one, other = ages @ shares / shares.sum(0)
    assert f"age, on average</bdi></th><td>{one:.3g}</td><td>{other:.3g}</td>" in page
    assert f"sex F</bdi></th><td>{weights_for(sex='F')[0]:.0%}</td>" in page
    assert "sex &lt;b&gt;" in page


def test_compare_as_json_and_as_a_plot(command, tmp_path):
    (file := tmp_path / "poll.csv").write_text(
        "town,1st,2nd\n" + "Ely,a,b\nRye,b,a\n" * 20 + ",a,b"
    )
    for _ in range(2):
        _, text, notes = command(
            "compare", file, "--by", "town", "--json", "-o", tmp_path / "x.png"
        )
        printed = json.loads(text)
        assert (printed["p_value"], printed["length_p_value"]) == (0.0005, 1)
        assert [*printed["pair_gaps"][0].values()] == ["a", "b", "Ely", 1, 0]
        assert "left out 1 ballot" in notes
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


def test_one_hierarchy_completes_exactly_and_numbers_its_rows(command, tmp_path):
    rj.save(rj.load(STORED).components[0].condition([0, 0, 0, 1]), tmp_path / "model")
    (tmp_path / "poll.csv").write_text("id,1st,2nd\nx,c,\ny,,\nz,d,b\n")
    _, text, notes = command(
        "predict", tmp_path / "model", "--data", tmp_path / "poll.csv", "--drop-blank"
    )
    first, last = csv.DictReader(text.splitlines())
    assert [*first.values()][2:] == ["False", "c|=a|b|d", "False"]
    assert (first["id"], last["id"], last["log_prob"], last["completion"]) == ("1", "3", "-inf", "")
    assert "probability of zero" in notes


def test_subsets_of_many_items_are_completed_by_the_least_change(command, tmp_path):
    """Under Mallows, the likeliest completion has the fewest pairs out of order."""
    items = [f"i{number}" for number in range(40)]
    rj.save(rj.RiffleModel.mallows(items, 1.0), tmp_path / "model")
    pairs = [(n, (n + step) % 40) for n in range(40) for step in (3, 31)]
    lines = ["winner,loser", *(f"i{winner},i{loser}" for winner, loser in pairs)]
    (tmp_path / "pairs.csv").write_text("\n".join(lines))
    text = command("predict", tmp_path / "model", "--data", tmp_path / "pairs.csv")[1]
    for (winner, loser), row in zip(pairs, csv.DictReader(text.splitlines()), strict=True):
        order = np.array([*map(items.index, row["completion"].split("|"))])
        assert order.argsort()[winner] < order.argsort()[loser]
        assert np.triu(order[:, None] > order).sum() == max(0, winner - loser)


@pytest.mark.parametrize("kind", ["top", "mixed"])
def test_a_planted_poll_is_recovered(kind, few_tries, tmp_path):
    rng, people = np.random.default_rng(0), 1200
    group, coin = rng.integers(2, size=(2, people))
    reverses = rng.random(people) < np.where(group, 0.85, 0.15)
    utilities = np.where(reverses, 2, -2)[:, None] * np.arange(4) + rng.gumbel(size=(people, 4))
    tiers = np.minimum((-utilities).argsort(1).argsort(1), rng.integers(1, 4, (people, 1)))
    if kind == "mixed":
        tiers[::3], tiers[1::7, 1] = 1 * (tiers[::3] > 1), -1
    covariates = {"side": np.array(["x", "y"])[group], "coin": coin}
    data = rj.Rankings(ITEMS, tiers, covariates=covariates)
    options = {
        "components": 2,
        "covariates": ["side", "coin"],
        "checkpoint": rj.Checkpoint(tmp_path),
    }
    result = rj.fit(data, **options)
    reversing = np.argmax(result.model.membership([3, 2, 1, 0]))
    for side, share in (("x", 0.15), ("y", 0.85)):
        chances = [result.model.given({"side": side, "coin": c}).weights[reversing] for c in (0, 1)]
        assert chances == pytest.approx([share] * 2, abs=0.05)
    assert result.model.weights[reversing] == pytest.approx(reverses.mean(), abs=0.03)
    assert result.converged and (np.diff(result.log_likelihoods) > -1e-4).all()
    scores = [
        result.model.given({"side": side, "coin": c}).subset_log_prob(tiers)[
            (group == g) & (coin == c)
        ]
        for g, side in enumerate("xy")
        for c in (0, 1)
    ]
    assert result.log_likelihoods[-1] == pytest.approx(np.concatenate(scores).mean(), abs=1e-4)
    jax.tree.map(np.testing.assert_array_equal, rj.fit(data, **options).model, result.model)
    with pytest.raises(ValueError, match="other data or settings"):
        rj.fit(data, **options | {"covariates": ["side"]})
    if kind == "top":
        shares = rj.bootstrap(result.model, data, 20).models.given({"side": "y"}).weights
        assert shares[:, reversing].mean() == pytest.approx(0.85, abs=0.05)
        assert 0.008 < shares[:, reversing].std() < 0.03
    assert rj.compare_groups(data, "side").p_value < 0.01 < rj.compare_groups(data, "coin").p_value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["sx"], "components": 2}, "Did you mean 'sex'"),
        ({"covariates": ["age"], "components": 2}, "missing on every ballot"),
    ],
)
def test_a_mistaken_fit(options, message):
    data = rj.Rankings(ITEMS, BALLOTS[:1], covariates={"sex": ["F"], "age": [None]})
    with pytest.raises(ValueError, match=message):
        rj.fit(data, **options)


def test_simulated_ballots_have_real_shapes_and_the_models_preferences():
    like = rj.Rankings(ITEMS, BALLOTS, [4, 3, 1, 1, 1])
    drawn = rj.simulate(jax.random.key(0), rj.load(STORED), 20_000, like=like.keep(ITEMS[::-1]))
    merged, probs = drawn.merged(), weights_for() @ BLOCS
    for tiers, count in zip(merged.tiers, merged.weights, strict=True):
        (shape,) = np.flatnonzero((np.sort(BALLOTS) == np.sort(tiers)).all(1))
        assert ((tiers < 0) == (BALLOTS[shape] < 0)).all()
        expected = 20_000 * like.weights[shape] / 10 * probs @ agreeing(tiers)
        assert abs(count - expected) < 4 * expected**0.5


@pytest.mark.parametrize("cause", ["first choice", "bloc"])
def test_length_follows_what_predicts_it(cause):
    rng, model = np.random.default_rng(0), rj.load(STORED)
    bloc = 1 * (rng.random(20_000) < 0.4)
    full = EVERY[np.where(bloc, *(rng.choice(24, 20_000, p=probs) for probs in BLOCS[::-1]))]
    is_long = bloc == 1 if cause == "bloc" else full[:, 1] == 0
    like = rj.Rankings(ITEMS, np.minimum(full, 2 + is_long[:, None]))
    drawn = rj.simulate(jax.random.key(0), model, 20_000, like=like)

    def long_by_first_two(tiers):
        cells = 4 * tiers.argmin(1) + (tiers == 1).argmax(1)
        return np.bincount(cells, tiers.max(1) == 3, 16) / len(tiers)

    gap = np.abs(long_by_first_two(drawn.tiers) - long_by_first_two(like.tiers)).sum()
    assert gap < (0.12 if cause == "bloc" else 0.03)


def test_columns_give_a_batch():
    people = {"age": [55, 200, None], "sex": ["F", None, "M"]}
    expected = [weights_for(*person) for person in zip(*people.values(), strict=True)]
    batch = rj.load(STORED).given(people)
    np.testing.assert_allclose(batch.weights, expected, rtol=1e-5)
    np.testing.assert_allclose(np.exp(batch.log_prob(EVERY[None])), expected @ BLOCS, rtol=1e-4)


def test_a_models_covariates_are_found_in_any_table(command, tmp_path):
    first, second = ITEMS[:2]
    (file := tmp_path / "poll.csv").write_text(
        f"Age,shoe,1st choice,2nd choice\n25,39,{first},{second}\n70,44,{second},{first}\n"
    )
    status, printed, notes = command("predict", STORED, "--data", file)
    assert not status and "no column was read for 'sex'" in notes
    ballots = rj.Rankings.parse([f"{first}|{second}", f"{second}|{first}"], ITEMS).tiers
    chances = [
        (weights_for(age)[:, None] * BLOCS * agreeing(tiers)).sum()
        for age, tiers in zip([25, 70], ballots, strict=True)
    ]
    scores = [float(row["log_prob"]) for row in csv.DictReader(printed.splitlines())]
    np.testing.assert_allclose(scores, np.log(chances), atol=1e-4)


@pytest.mark.parametrize(
    "text, ages",
    [
        ("age,sex\n,\n25,\n,\n70,\n,\n", [None, 25, None, 70, None]),
        ("age,sex\n25,\n\n70,\n\n", [25, 70]),
        ('age\n25\n\n70\n""\n\n', [25, None, 70, None]),
    ],
    ids=["empty cells", "blank lines", "one column"],
)
def test_people_of_whom_nothing_is_known_keep_their_rows(command, tmp_path, text, ages):
    (file := tmp_path / "people.csv").write_text(text)
    _, *rows = csv.reader(command("predict", STORED, "--data", file)[1].splitlines())
    assert [int(row[0]) for row in rows] == [*range(1, len(ages) + 1)]
    for row, age in zip(rows, ages, strict=True):
        ranks = weights_for(age) @ BLOCS @ (EVERY + 1)
        np.testing.assert_allclose([*map(float, row[2:])], ranks, atol=1e-3)
