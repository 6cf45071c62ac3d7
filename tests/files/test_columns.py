"""Which columns are items, where that takes more than their headings."""

import numpy as np
import pytest

from tests.files.helpers import bars
from tests.files.test_resaved import delimited

TREES = ("Oak", "Elm", "Fir", "Yew")
RANKS = np.random.default_rng(0).random((60, 4)).argsort(1) + 1
RATINGS = np.random.default_rng(0).integers(0, 6, (60, 5))
SELDOM = np.arange(60) % 12 == 0


def table(header, *columns):
    return delimited([header, *np.column_stack(columns).tolist()])


def test_a_flag_that_is_seldom_set_is_no_item(read):
    assert read(table([*TREES, "vegan"], RANKS, SELDOM)).items == TREES


def test_an_item_that_few_rank_is_kept_whatever_its_heading(read):
    assert read(table([*TREES, "Record"], RANKS, 5 * SELDOM)).items == (*TREES, "Record")


def test_a_heading_does_not_make_ranks_of_ratings(read):
    with pytest.raises(ValueError, match="whether low or high is better"):
        read(table([f"Rank [{tree}]" for tree in TREES], 1 + RATINGS[:, :4] % 5))


def test_a_trait_that_ends_where_the_ratings_do_is_an_item(read):
    assert read(table([*TREES, "Income"], RATINGS)).items == (*TREES, "Income")


def test_numbers_that_rise_by_row_are_no_item(read):
    assert read(table(["Lfd", *TREES], np.arange(1, 10), RATINGS[:9, :4])).items == TREES


def test_numbers_that_rise_by_row_count_no_ballots(read):
    with pytest.raises(ValueError, match="'#' may count the ballots"):
        read("#,1st,2nd\n3,Oak,Elm\n40,Elm,Oak\n700,Fir,Oak\n")


def test_questions_above_the_items_part_them(read):
    text = ",Trees,,,Fruit,\n" + table(["id", *TREES[:3], "Fig", "Plum"], range(60), RATINGS)
    assert read(text, columns="Trees").items == TREES[:3]


def test_ticks_that_repeat_their_heading(read):
    data = read("Oak,Elm,Fir\nOak,,Fir\n,Elm,Fir\nOak,Elm,\n")
    assert data.tiers.tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 1]]


def test_a_column_after_bar_notation_is_no_item(read):
    assert read("ranking,ward\na|b|c,North\nb|c|a,North\nc|a|b,North\n").items == ("a", "b", "c")


def test_a_question_that_headings_share_is_no_part_of_a_name(read):
    assert read(table([f"Rank them: {tree}" for tree in TREES], RANKS)).items == TREES


def test_an_id_and_ranks_within_it_show_a_long_table(read):
    voters, trees = np.arange(60).repeat(4), np.tile(TREES, 60)
    data = read(table(["tree", "ch", "who"], trees, RANKS.ravel(), voters), id="who")
    np.testing.assert_array_equal(data.tiers, RANKS - 1)


def test_scores_lose_no_column_to_a_ranking_among_them(read):
    with pytest.raises(ValueError, match=r"--layout item-columns --columns 1-5.* all are scores"):
        read(table([*TREES, "Ash"], RANKS, 1 + RATINGS[:, 0] % 4), best="high")


def test_a_column_of_ones_beside_approvals_is_pointed_out(read):
    data = read(table([*TREES, "Vote"], RATINGS[:, :4] % 2, np.ones(60, int)))
    assert data.items == TREES
    assert "'Vote' is 1 on every row" in data.notes[1]


def test_shown_items_that_each_keep_to_a_column(read):
    rows = "Ash,Elm,Oak,Oak,Ash\nBay,Fir,Oak,Fir,Oak\nAsh,Fir,Oak,Ash,Fir\n" * 2
    assert bars(read(f"item_a,item_b,item_c,best,worst\n{rows}"))[0] == "Oak|Elm|Ash"


@pytest.mark.parametrize("name", ["1984", "Smith, Jo", "Pay > 9"])
@pytest.mark.parametrize("beside", [[], ["count"]])
def test_awkward_names_in_one_column(read, name, beside):
    names = np.array([name, "Elm", "Fir", "Lee, Al"])
    rows = [[";".join(order), *[2] * len(beside)] for order in names[RANKS[:, :3] - 1]]
    assert sorted(read(delimited([["Ranking", *beside], *rows])).items) == sorted(names)
