"""The permutation test of whether groups rank differently."""

import itertools
import json

import numpy as np
import pytest

import riffle_jax as rj

ITEMS = list("abcde")


def rankings(rng, people, lift=0.0):
    utilities = np.arange(5) / 2 + rng.gumbel(size=(people, 5))
    utilities[:, 0] += lift
    return (-utilities).argsort(1).argsort(1)


def hidden(rng, full, chance):
    return np.where(rng.random(full.shape) < chance[:, None], -1, full)


# From full rankings and each person's group, to ballots whose shape depends on the group.
SHAPES = {
    "alike": lambda rng, full, group: np.minimum(full, rng.integers(1, 5, (len(full), 1))),
    "top 1 against full": lambda rng, full, group: np.minimum(full, 1 + 3 * group[:, None]),
    "approvals": lambda rng, full, group: 1 * (full > rng.binomial(3, 0.2 + 0.4 * group)[:, None]),
    "subsets": lambda rng, full, group: hidden(rng, full, 0.1 + 0.3 * group),
}


def poll(seed, shape, lift=0.0, people=150):
    rng, group = np.random.default_rng(seed), 1 * (np.arange(people) % 3 == 0)
    tiers = SHAPES[shape](rng, rankings(rng, people, lift * group), group)
    return rj.Rankings(ITEMS, tiers, covariates={"g": np.array(["rest", "few"])[group]})


@pytest.mark.parametrize("shape", SHAPES)
def test_no_effect_is_seldom_found_and_length_is_told_apart(shape):
    comparisons = [rj.compare_groups(poll(seed, shape), "g", 99) for seed in range(200)]
    assert 0.015 <= np.mean([each.p_value <= 0.05 for each in comparisons]) <= 0.09
    by_length = np.mean([each.length_p_value <= 0.05 for each in comparisons])
    assert by_length < 0.09 if shape == "alike" else by_length > 0.95


@pytest.mark.parametrize("shape", SHAPES)
def test_an_effect_is_found_and_named(shape):
    comparison = rj.compare_groups(poll(0, shape, lift=2.0, people=900), "g")
    assert comparison.p_value < 0.01
    assert comparison.item_gaps[0][:3] == ("a", None, "few")
    assert comparison.pair_gaps[0].item == "a"


def test_shares_are_those_counted_by_hand():
    data = poll(0, "alike", lift=2.0, people=3000)
    data = rj.Rankings(
        ITEMS,
        rankings(np.random.default_rng(0), 3000, 2.0 * (data.covariates["g"] == "few")),
        covariates=data.covariates,
    )
    comparison, few = rj.compare_groups(data, "g"), data.covariates["g"] == "few"
    before = data.tiers[:, :, None] < data.tiers[:, None]
    of_few, rest = before[few].mean(0), before[~few].mean(0)
    np.testing.assert_allclose(comparison.wins, [of_few.sum(1) / 4, rest.sum(1) / 4], atol=1e-4)
    gap = comparison.pair_gaps[0]
    pair = ITEMS.index(gap.item), ITEMS.index(gap.over)
    assert gap[3:] == pytest.approx((of_few[pair], rest[pair]), abs=1e-4)
    assert comparison.size == pytest.approx(np.sqrt(((of_few - rest) ** 2).sum() / 20), abs=0.003)


def test_the_p_value_is_that_of_every_relabelling_of_people():
    data = rj.Rankings(["a", "b"], [[0, 1], [1, 0]] * 2, [5, 1, 2, 4], None, {"g": list("xxyy")})
    firsts = [1] * 7 + [0] * 5
    exact = np.mean([abs(sum(x) - 3.5) >= 1.5 for x in itertools.combinations(firsts, 6)])
    assert rj.compare_groups(data, "g", 19_999).p_value == pytest.approx(exact, abs=0.01)
    apart = data.select(np.repeat(np.arange(4), [5, 1, 2, 4]))
    apart = rj.Rankings(apart.items, apart.tiers, covariates=apart.covariates)
    assert rj.compare_groups(apart, "g").p_value == rj.compare_groups(data, "g").p_value


def test_numbers_are_cut_at_their_quartiles_and_missing_ones_left_out():
    ages = np.r_[np.arange(20, 60), np.nan]
    data = rj.Rankings(ITEMS, rankings(np.random.default_rng(0), 41), covariates={"age": ages})
    comparison = rj.compare_groups(data, "age", 9)
    assert comparison.groups == ("20 to 29", "30 to 39", "40 to 49", "50 to 59")
    assert comparison.ballots.tolist() == [10] * 4


def test_groups_with_nothing_alike_get_a_warning():
    data = rj.Rankings(ITEMS, [[0, 1, 1, 1, 1], [1, 0, 0, 0, 1]], [30, 30], None, {"g": ["x", "y"]})
    with pytest.warns(UserWarning, match="like shape"):
        comparison = rj.compare_groups(data, "g")
    assert (comparison.p_value, comparison.size) == (1, 0) and comparison.length_p_value < 0.01


def test_one_item_leaves_nothing_to_compare():
    with pytest.raises(ValueError, match="number of items"):
        rj.compare_groups(rj.Rankings(["a"], [[0], [0]], covariates={"g": ["x", "y"]}), "g")


@pytest.mark.parametrize(("by", "message"), [("gg", "no covariate 'gg'"), ("g", "from 2 to 50")])
def test_mistakes(by, message):
    with pytest.raises(ValueError, match=message):
        rj.compare_groups(rj.Rankings(["a"], [[0]], covariates={"g": ["x"]}), by)


@pytest.mark.parametrize("cause", ["weights", "clusters"])
def test_a_heavy_group_is_no_false_alarm_and_a_difference_is_still_found(cause):
    rng, is_first, outcomes = np.random.default_rng(0), np.arange(200) < 30, []
    people = np.arange(200).repeat(1 + 4 * is_first * (cause == "clusters"))
    weights = np.where(is_first, 2.5, 0.5)[people] if cause == "weights" else None
    for gap in [0] * 200 + [0.5] * 20:
        utilities = gap * np.outer(is_first, np.arange(4)) + rng.gumbel(size=(200, 4))
        tiers = utilities.argsort(1).argsort(1)[people]
        data = rj.Rankings([*"abcd"], tiers, weights, covariates={"by": is_first[people]})
        clusters = people if cause == "clusters" else None
        outcomes.append(rj.compare_groups(data, "by", 99, clusters=clusters).p_value <= 0.05)
    assert 0.015 <= np.mean(outcomes[:200]) <= 0.09 and np.mean(outcomes[200:]) > 0.8


def test_those_who_skipped_are_in_no_share():
    rows, towns = [[0, 1], [1, 0], [0, 0]] * 2, ["Ely"] * 3 + ["Rye"] * 3
    data = rj.Rankings(["a", "b"], rows, [30, 10, 60, 20, 30, 5], covariates={"town": towns})
    comparison = rj.compare_groups(data, "town")
    assert comparison.pair_gaps[0][2:] == ("Ely", pytest.approx(0.75), pytest.approx(0.4))
    np.testing.assert_allclose(comparison.lengths, 1)


def test_approval_rates_count_those_who_approve_of_all(command, tmp_path):
    rows = (
        ["Ely,1,1,0"] * 5
        + ["Ely,1,1,1"] * 3
        + ["Ely,1,0,0"] * 2
        + ["Ely,,,"]
        + ["Rye,0,1,1", "Rye,0,0,1"] * 5
    )
    text = "\n".join(["town,a,b,c", *rows])
    (tmp_path / "poll.csv").write_text(text.replace("1", "Yes").replace("0", "No"))
    text = command("compare", tmp_path / "poll.csv", "--by", "town", "--json")[1]
    ely, rye = json.loads(text)["groups"]
    assert ely["approval_rates"] == pytest.approx({"a": 1, "b": 0.8, "c": 0.3})
    assert (ely["length"], rye["length"]) == pytest.approx((2.1, 1.5))


def test_groups_that_all_skipped_do_not_differ():
    data = rj.Rankings(["a", "b"], [[0, 0]] * 2, [20, 20], covariates={"town": ["Ely", "Rye"]})
    assert rj.compare_groups(data, "town").p_value == 1
