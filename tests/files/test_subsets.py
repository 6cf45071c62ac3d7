"""Ballots of people who saw only some items, and top-k ballots that look like them."""

import numpy as np
import pytest

import riffle_jax as rj
from tests.files.test_resaved import delimited

NAMES = np.array(["Oak", "Elm", "Fir", "Yew", "Ash", "Bay", "Box", "Lime"])
WORTHS = np.linspace(1.5, -1.5, 8)
N_ROWS = 400


def top_three(appeal):
    return delimited([["1st", "2nd", "3rd"], *NAMES[np.argsort(-appeal)[:, :3]].tolist()])


def shown(odds, seed=0):
    """Simulated rankings of three items, which are drawn with these log-odds."""
    random = np.random.default_rng(seed)
    is_shown = (-odds - random.gumbel(size=(N_ROWS, 8))).argsort().argsort() < 3
    return top_three(np.where(is_shown, WORTHS + random.gumbel(size=(N_ROWS, 8)), -np.inf))


@pytest.mark.parametrize("control", [None, 0, 3, 7])
def test_items_shown_at_random_or_beside_a_control(read, control):
    text = shown(99.0 * (np.arange(8) == control))
    assert ((read(text).tiers == -1).sum(axis=1) == 5).all()
    assert read(text, unranked="last").tiers.min() == 0


def test_items_shown_unevenly_are_asked_about(read, tmp_path):
    text = shown(np.array([0, 1, 0, 1, 1, 0, 1, 0.0]))
    with pytest.raises(ValueError, match=r"--unranked unknown.*--unranked last"):
        read(text)
    rj.write(read(text, unranked="last"), path := tmp_path / "out.soi")
    unlabelled = path.read_text().replace("# OMITTED ALTERNATIVES: last\n", "")
    assert "--unranked unknown" in read(unlabelled).notes[1]


@pytest.mark.parametrize("are_subsets", [False, True])
def test_subsets_of_several_sizes_are_asked_about(read, are_subsets):
    random = np.random.default_rng(0)
    appeal, lengths = WORTHS + random.gumbel(size=(N_ROWS, 8)), random.integers(2, 7, (N_ROWS, 1))
    if are_subsets:
        appeal[random.random(appeal.shape).argsort() >= lengths] = -np.inf
    names = np.where(np.arange(6) < lengths, NAMES[np.argsort(-appeal)[:, :6]], "")
    text = delimited([["1st", "2nd", "3rd", "4th", "5th", "6th"], *names.tolist()])
    if are_subsets:
        with pytest.raises(ValueError, match=r"--unranked unknown.*--unranked last"):
            read(text)
    else:
        assert read(text).tiers.min() == 0


@pytest.mark.parametrize("spread", [0, 0.3, 1, 3])
@pytest.mark.parametrize("n_blocs", [1, 2])
def test_a_top_three_stays_one(read, spread, n_blocs):
    random = np.random.default_rng(1)
    worths = spread * WORTHS * (-1) ** random.integers(n_blocs, size=(N_ROWS, 1))
    assert read(top_three(worths + random.gumbel(size=(N_ROWS, 8)))).tiers.min() == 0


def test_a_top_three_that_we_wrote_stays_one(read, tmp_path):
    rj.write(read(shown(np.zeros(8)), unranked="last"), path := tmp_path / "out.soi")
    assert rj.read(path).tiers.min() == 0


def test_gaps_between_ranks_are_where_omitted_items_may_stand(read):
    data = read("a,b,c,d,e\n" + "1,,5,,\n,5,,1,3\n5,1,,,\n" * 2, best="low")
    assert data.tiers[0].tolist() == [0, -1, 1, -1, -1]


def test_ratings_of_equally_many_items_are_asked_about(read):
    with pytest.raises(ValueError, match="--unranked unknown"):
        read("a,b,c,d\n" + "5,3,,\n,1,2,\n,,4,4\n2,,,5\n" * 3, best="high")


def test_weak_evidence_from_few_ballots_is_a_question(read):
    lines = shown(np.zeros(8)).splitlines()
    outcomes = set()
    for n_rows in range(10, 100, 3):
        try:
            outcomes.add(int(read("\n".join(lines[:n_rows])).tiers.min()))
        except ValueError as error:
            assert "--unranked unknown" in str(error)
            outcomes.add("asked")
    assert outcomes == {0, "asked", -1}
