"""A reading that is not one set of rankings is refused, with advice that gives the right one."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.files.helpers import bars
from tests.files.test_resaved import delimited, workbook
from tests.files.test_round_trips import reusing_a_folder

ITEMS = ("Oak", "Elm", "Fir", "Yew")
RANDOM = np.random.default_rng(0)
RANKS = RANDOM.permuted(np.tile([1, 2, 3, 4], (20, 1)), axis=1)
ORDERS = [[ITEMS[item] for item in row.argsort()] for row in RANKS]
RIGHT = ["|".join(order) for order in ORDERS]
BESIDE = {
    "a flag": RANDOM.random((20, 1)) < 0.25,
    "hours": RANDOM.integers(0, 9, (20, 3)),
    "features": RANDOM.normal(size=(20, 3)).round(2),
    "another contest": RANDOM.permuted(np.tile([1, 2, 3], (20, 1)), axis=1),
}


def table(header, rows):
    return delimited(
        [header, *([f"{c:g}" if isinstance(c, float) else c for c in r] for r in rows)]
    )


def advice(read, text, problem, **options):
    """The options that the refusal offers, as Python would take them."""
    with pytest.raises(ValueError, match=problem) as refusal:
        read(text, **options)
    calls = re.findall(r"\(Python: (\w+=[^)].*?)\)(?= if |, or |\. |$)", str(refusal.value))
    return [options | eval(f"dict({call})") for call in calls]


@pytest.mark.parametrize("kind", BESIDE)
@pytest.mark.parametrize("options", [{"best": "low"}, {"layout": "item-columns"}])
def test_other_numbers_among_ranks(read, kind, options):
    extra = BESIDE[kind].astype(float)
    text = table([*ITEMS, *"pqr"[: extra.shape[1]]], np.hstack([RANKS, extra]))
    everything = {"columns": f"1-{4 + extra.shape[1]}"}
    offers = advice(read, text, "--columns 1-4", **options | everything)
    assert bars(read(text, **offers[0])) == RIGHT
    assert len(offers) == 1 + (kind == "another contest")


@pytest.mark.parametrize(
    "extra", [BESIDE["a flag"], BESIDE["features"], BESIDE["hours"][:, :1] * 2]
)
def test_other_numbers_among_ratings(read, extra):
    ratings = np.random.default_rng(1).integers(1, 6, (20, 4))
    text = table([*"pqr"[: extra.shape[1]], *ITEMS], np.hstack([extra, ratings]).astype(float))
    offers = advice(read, text, "one scale")
    assert {read(text, **offer).items for offer in offers} == {ITEMS}
    assert {offer["best"] for offer in offers} == {"low", "high"}
    assert "one scale" in read(text, best="high", columns=f"1-{4 + extra.shape[1]}").notes[1]


@reusing_a_folder
@given(st.integers(0, 10**6), st.integers(3, 9), st.sampled_from([5, 12, 60]), st.booleans())
def test_true_rankings_pass(read, seed, n_items, n_rows, is_cut):
    random = np.random.default_rng(seed)
    utilities = 2 * random.normal(size=n_items) + random.gumbel(size=(n_rows, n_items))
    ranks = utilities.argsort().argsort() + 1
    kept = ranks <= (random.integers(1, n_items + 1, (n_rows, 1)) if is_cut else n_items)
    text = table([f"item {chr(97 + n)}" for n in range(n_items)], np.where(kept, ranks, ""))
    expected = np.where(kept, ranks - 1, kept.sum(axis=1, keepdims=True))
    np.testing.assert_array_equal(read(text).tiers, expected)


ANSWERS = [["Ely" if n % 2 else "Rye", ["cook", "vet", "cop"][n % 3]] for n in range(8)]
LONG = [[n // 5, n % 5, name, k] for n, o in enumerate(ORDERS) for k, name in enumerate(o, 1)]
FAULTS = {
    "an id in the first choice": (
        table(
            ["1st", "2nd", "3rd"], [[f"{a} (40{ITEMS.index(a)})", b, c] for a, b, c, _ in ORDERS]
        ),
        "only by an id",
    ),
    "orderings under ranks": (
        table(["Ranking 1", "Ranking 2"], [[";".join(o), ";".join(o[::-1])] for o in ORDERS]),
        "whole orderings",
    ),
    "a row longer than the header": (table(["1st", "2nd"], [o[:3] for o in ORDERS]), "no heading"),
    "a voter in two columns": (table(["Batch", "Paper", "Candidate", "Rank"], LONG), "--id 1-2"),
    "two scored races": (
        table([f"A!!{n}" for n in ITEMS] + ["B!!p", "B!!q"], [[*(8 - 2 * r), 5, 0] for r in RANKS]),
        "several contests",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_every_offer_reads_and_the_first_is_right(read, fault):
    text, problem = FAULTS[fault]
    readings = [read(text, **offer) for offer in advice(read, text, problem)]
    assert [row.replace("A!!", "") for row in bars(readings[0])] == RIGHT


@pytest.mark.parametrize(
    ("text", "options", "problem"),
    [
        (table(["id", "order"], enumerate(map("-".join, ORDERS))), {"columns": 2}, "orderings"),
        ("order\nABC\nCAB\nBCA\nCAB\n", {"layout": "one-cell"}, "orderings"),
        (table(["town", "job"], ANSWERS), {"layout": "rank-columns"}, "only ever come in place 2"),
        ("p,q,r\n" + "wow,meh,wow\nmeh,meh,yuk\n" * 2, {"layout": "rank-columns"}, "repeat"),
        (table(["id", "note"], [[n, f"n{n}"] for n in range(12)]), {"columns": 2}, "twice"),
        ("a vs b,a vs c,b vs c\n0,2,1\n2,0,0\n1,0,2\n", {"best": "low"}, "outcome of a pair"),
        ("a,b,c\n9:1,2,3\n4:3,1,2\n2:2,3,1\n4:3,2,1\n", {}, "line 3: '4:3' .* a count"),
        ("p,q\nYes,Often\nNo,Never\n", {"columns": "1-2"}, "several scales"),
    ],
)
def test_no_option_is_offered_where_none_would_do(read, text, options, problem):
    assert not advice(read, text, problem, **options)


def test_columns_that_no_ballot_crosses(read):
    text = "a,b,c,d\n" + "1,2,,\n2,1,,\n,,1,2\n,,2,1\n" * 2
    assert [offer["columns"] for offer in advice(read, text, "several sets")] == ["1-2", "3-4"]


def test_names_with_numbers_may_be_different_items(read):
    assert len(read("1st,2nd\n" + "Dune (1984),Dune (2021)\n" * 3).items) == 2


def test_an_option_that_fails_is_not_offered(read):
    text = "count,weight,1st,2nd\n1,2,a,b\n3,-4,b,a\n"
    assert [offer["weight"] for offer in advice(read, text, "could be")] == [1, "none"]


def test_another_sheet_is_offered_only_if_it_reads(read):
    unclear = [["a", "b", "c"], ["5", "5", "3"], ["4", "2", "4"]]
    book = workbook(Marks=unclear, About=[["Our poll"]], Votes=[["1st", "2nd"], ["a", "b"]])
    assert [offer.get("sheet") for offer in advice(read, book, "'Marks'")] == [None, None, "Votes"]


@pytest.mark.parametrize("separator", ",; ")
def test_numbers_in_one_cell_are_ranks_or_items(read, separator):
    text = table(["id", "Preferences"], [[1, "2,3,1"], [2, "3,1,2"], [3, "1,2,3"]])
    text = (
        text.replace(",3", f"{separator}3")
        .replace(",1", f"{separator}1")
        .replace(",2", f"{separator}2")
    )
    offers = advice(read, text, "a mark for each box")
    assert [bars(read(text, **offer))[0] for offer in offers] == ["3|1|2", "2|1|3", "2|3|1"]


def test_gaps_in_one_cell_show_a_rank_for_each_box(read):
    text = 'id,Preferences\n1,",/,2,"\n2,"2,,3,1"\n3,"1,,,2"\n'
    offers = advice(read, text, "Preferences", layout="one-cell")
    assert bars(read(text, **offers[0])) == ["2|3|1,4", "4|1|3|2", "1|4|2,3"]


def test_single_votes_do_not_show_twins(read):
    text = "1st,2nd\n" + "Dune (1984),\nDune (2021),\n" * 10 + "Up,Heat\nHeat,Up\n"
    assert len(read(text).items) == 4


def test_advice_that_clashes_with_a_given_option_says_so(read):
    with pytest.raises(ValueError, match=r"MaxDiff.*leave out best"):
        read("id,a,b,c,d\n1,1,0,-1,\n2,,-1,0,1\n", best="high")
