"""Support for subtrees, and intervals for the estimator that was used."""

import json

import jax
import numpy as np
import pytest

import riffle_jax as rj
from tests import simulate

TREE = simulate.tree_of((({0, 3}, 4), ({1, 5}, 2)))


def test_bootstrap_support_and_intervals():
    truth = simulate.planted(0, TREE)
    data = simulate.ballots(0, truth, 3000, ["top", "full"])
    model = rj.fit(data, truth.hierarchy).model
    spread = rj.bootstrap(model, data, replicates=40)
    assert spread.support[frozenset(["item 0", "item 3", "item 4"])] > 0.9
    for name in ("rank_marginals", "pairwise_marginals"):
        (low, high), true = getattr(spread, name), np.asarray(getattr(truth, name)())
        assert ((low <= true) & (true <= high)).mean() > 0.8
        assert 0.01 < (high - low).max() < 0.06
    noise = rj.Rankings(truth.items, simulate.uniform_rankings(np.random.default_rng(0), 300, 6))
    assert (
        rj.bootstrap(model, noise, replicates=20).support[frozenset(["item 0", "item 3", "item 4"])]
        < 0.5
    )


@pytest.mark.parametrize("smoothing", [1, 300])
def test_intervals_follow_the_smoothing_of_the_fit(smoothing):
    truth, rng = simulate.planted(0, TREE), np.random.default_rng(0)
    data = simulate.ballots(0, truth, 300, ["top", "full"])

    def fitted(weights):
        reweighted = rj.Rankings(data.items, data.tiers, weights)
        return rj.fit(reweighted, truth.hierarchy, smoothing=smoothing).model

    low, high = rj.bootstrap(fitted(data.weights), data).pairwise_marginals
    refits = [fitted(rng.multinomial(300, [1 / 300] * 300)).pairwise_marginals() for _ in range(40)]
    np.testing.assert_allclose((low + high) / 2, np.mean(refits, axis=0), atol=0.025)
    assert (high - low).mean() == pytest.approx(3.92 * np.std(refits, axis=0).mean(), rel=0.2)


def test_a_model_with_no_record_of_its_prior_gets_the_one_that_the_ballots_favour():
    truth = simulate.planted(0, TREE, scale=0.2)
    data = simulate.ballots(0, truth, 100, ["full"])
    chosen, heavy = (
        rj.fit(data, truth.hierarchy, smoothing=value).model for value in ("auto", 300)
    )
    recorded, narrow, chosen_anew = (
        np.diff(rj.bootstrap(model, data, replicates=200).pairwise_marginals, axis=0).mean()
        for model in (chosen, heavy, rj.RiffleModel.from_logits(heavy.logits(), truth.hierarchy))
    )
    assert chosen_anew == pytest.approx(recorded, rel=0.1)
    assert narrow < 0.5 * recorded


def test_only_a_searched_tree_widens_the_intervals(tmp_path):
    """Every tree is a little wrong for Plackett-Luce, and several are about as good."""
    rng = np.random.default_rng(0)
    raced = (np.arange(6) - rng.gumbel(size=(1000, 6))).argsort(1).argsort(1)
    data = rj.Rankings(simulate.names(6), raced)
    searched = rj.fit(data).model
    rj.save(rj.fit(data, searched.hierarchy).model, tmp_path / "given")
    wide, narrow = (
        np.diff(rj.bootstrap(model, data).pairwise_marginals, axis=0).mean()
        for model in (searched, rj.load(tmp_path / "given"))
    )
    assert 1.1 < wide / narrow < 2


def test_a_model_keeps_its_prior_and_its_ties_as_a_pytree():
    data = rj.Rankings.parse(["a|b", "b|a", "a,b"], ["a", "b"], weights=[30, 10, 40])
    model = rj.fit(data, smoothing=100, ties="half").model
    # A checkpointing library restores the leaves into a model that the user makes anew.
    template = jax.tree.structure(rj.RiffleModel.uniform(model.hierarchy))
    restored = template.unflatten(jax.device_get(jax.tree.leaves(model)))
    direct = rj.bootstrap(model, data).pairwise_marginals
    assert direct[:, 0, 1].mean() == pytest.approx((30 + 20 + 50) / 180, abs=0.015)
    for moved in jax.jit(lambda same: same)(model), jax.device_put(model), restored:
        np.testing.assert_array_equal(rj.bootstrap(moved, data).pairwise_marginals, direct)


def test_thirty_against_ten_has_about_the_binomial_interval():
    data = rj.Rankings.parse(["a|b", "b|a"], ["a", "b"], weights=[30, 10])
    low, high = rj.bootstrap(rj.fit(data).model, data, 400).pairwise_marginals[:, 0, 1]
    assert (low, high) == pytest.approx((0.59, 0.87), abs=0.035)


def test_an_even_split_is_not_taken_for_certain():
    data = rj.Rankings.parse(["a|b|c", "c|b|a"], ["a", "b", "c"], weights=[4, 4])
    low, high = rj.bootstrap(rj.fit(data).model, data).pairwise_marginals[:, 0, 2]
    assert low < 0.3 and high > 0.7


def test_the_replicates_are_a_batch_and_give_the_intervals():
    data = simulate.ballots(0, truth := simulate.planted(0, TREE), 300, ["top", "full"])
    spread = rj.bootstrap(rj.fit(data, truth.hierarchy).model, data, 39)
    each = np.asarray(spread.models.pairwise_marginals())
    assert len(spread.models) == 39 and spread.models[0].hierarchy == truth.hierarchy
    np.testing.assert_allclose([each.min(0), each.max(0)], spread.pairwise_marginals, atol=1e-5)


def widths(data, **options):
    spread = rj.bootstrap(rj.fit(data).model, data, 300, **options)
    return np.diff(spread.pairwise_marginals[:, 0, 1]).item()


@pytest.mark.parametrize(
    "labels", [int, str, lambda value: 2**60 + value], ids=["int", "text", "long"]
)
def test_a_cluster_or_a_weighted_person_is_one_observation(labels):
    tiers, people = np.array([[0, 1]] * 120 + [[1, 0]] * 80), np.arange(200).repeat(9)
    copied, expected = rj.Rankings(["a", "b"], tiers[people]), 3.92 * (0.24 / 200) ** 0.5
    assert widths(copied, clusters=[*map(labels, people)]) == pytest.approx(expected, rel=0.15)
    assert widths(copied) == pytest.approx(expected / 3, rel=0.15)
    weighted = rj.Rankings(["a", "b"], tiers, np.full(200, 9.5))
    assert widths(weighted) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        ([1], "each of the 2 rows"),
        ([1, None], "no cluster"),
        ([1, 1], "1 cluster, and intervals need at least 10"),
        ("x", "label"),
    ],
)
def test_mistaken_clusters(clusters, message):
    data = rj.Rankings(["a", "b"], [[0, 1], [1, 0]])
    with pytest.raises(ValueError, match=message):
        rj.bootstrap(rj.RiffleModel.mallows(data.items, 1.0), data, clusters=clusters)


def test_a_leaderboard_of_pairs(command, tmp_path, monkeypatch):
    rng, strengths = np.random.default_rng(0), {"<x>": 2, "p": 0, "q": 0, "z": -2}
    lines = ["judge,winner,loser"]
    for judge in range(150):
        pair = rng.choice([*strengths], 2, replace=False)
        pair = sorted(pair, key=lambda name: -strengths[name] - rng.gumbel())
        lines += [f"{judge},{pair[0]},{pair[1]}"] * 4
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pairs.csv").write_text("\n".join(lines))
    fit = "fit", "pairs.csv", "-o", "model", "--bootstrap", 60
    plain, grouped = (
        json.loads(command(*fit, "--json", *flags)[1])["bootstrap"]["leaderboard"]
        for flags in ([], ["--cluster", "judge"])
    )
    assert [standing["item"] for standing in grouped[::3]] == ["<x>", "z"]
    assert [standing["place_interval"] for standing in grouped] == [[1, 1], [2, 3], [2, 3], [4, 4]]
    assert sum(standing["expected_rank"] for standing in grouped) == pytest.approx(10)
    narrow, wide = (
        np.diff([o["expected_rank_interval"] for o in standing]) for standing in (plain, grouped)
    )
    assert wide.mean() / narrow.mean() == pytest.approx(2, rel=0.25)
    assert "A place is where" in command(*fit)[1]
    assert "needs --bootstrap" in command("fit", "pairs.csv", "--cluster", "judge")[2]
    assert not command("report", "model", "--data", "pairs.csv", "--bootstrap", 9, "-o", "x.html")[
        0
    ]
    page = (tmp_path / "x.html").read_text()
    assert 'id="leaderboard"' in page and "<x>" not in page
