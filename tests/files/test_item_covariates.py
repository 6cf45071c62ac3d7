"""Numbers that describe the items, from long tables and from pairs."""

import numpy as np
import pandas as pd
import pytest

import riffle_jax as rj

NAN = np.nan
LONG = """person,age,item,price,rank,mine
p,30,Tea,2.5,1,yes
p,30,Juice,$3,2,no
p,30,Milk,1,3,no
q,41,Juice,4,1,TRUE
q,41,Tea,NA,2,false
r,52,Milk,1.5,,
"""
PRICES = [[2.5, 3, 1], [NAN, 4, NAN], [NAN, NAN, 1.5]]


def test_a_long_table_gives_a_number_for_each_row_and_item(read):
    data = read(LONG, id="person", covariates="age", item_covariates=["price", "mine"])
    assert data.items == ("Tea", "Juice", "Milk")
    assert data.tiers.tolist() == [[0, 1, 2], [1, 0, 2], [0, 0, 0]]
    np.testing.assert_array_equal(data.item_covariates["price"], PRICES)
    np.testing.assert_array_equal(data.item_covariates["mine"], [[1, 0, 0], [0, 1, NAN], [NAN] * 3])
    assert "item covariates 'price', 'mine'" in data.notes[0]


@pytest.mark.parametrize(
    ("options", "prices"),
    [
        ({"drop": "Juice"}, [[2.5, 1], [NAN, NAN], [NAN, 1.5]]),
        ({"keep": ["Juice"]}, [[3], [4], [NAN]]),
        ({"drop_blank": True}, PRICES[:2]),
        ({"rename": {"Tea": "Chai"}}, PRICES),
    ],
)
def test_they_follow_the_items_and_the_rows(read, options, prices):
    data = read(LONG, item_covariates="price", **options)
    np.testing.assert_array_equal(data.item_covariates["price"], prices)


def test_joined_items_must_agree(read):
    text = "voter,item,rank,price\n1,Tea,1,2\n1,Milk,2,3\n2,Chai,2,5\n2,Milk,1,3\n"
    data = read(text, item_covariates="price", rename={"Chai": "Tea"})
    assert data.item_covariates["price"].tolist() == [[2, 3], [5, 3]]
    with pytest.raises(ValueError, match="joined as 'Tea' differ in 'price'"):
        read(text, item_covariates="price", rename={"Milk": "Tea"})


def test_several_files_and_frames(tmp_path):
    (tmp_path / "one.csv").write_text(LONG)
    other = pd.DataFrame(
        {"voter": [*"sst"], "item": ["Cola", "Tea", "Tea"], "rank": [1, 2, 1], "price": 1.234}
    )
    data = rj.read([tmp_path / "one.csv", other], item_covariates="price")
    expected = [*([*row, NAN] for row in PRICES), [1.234, NAN, NAN, 1.234], [1.234, NAN, NAN, NAN]]
    np.testing.assert_array_equal(data.item_covariates["price"], expected)


def test_no_heading_is_needed_and_a_covariate_is_never_the_mark(read):
    random = np.random.default_rng(0)
    ranks, decoys = (random.random((20, 4)).argsort(1) + 1 for _ in range(2))
    rows = [
        f"{name},{ranks[n, i]},{decoys[n, i]},{n}"
        for n in range(20)
        for i, name in enumerate(["Oak", "Elm", "Ash", "Fir"])
    ]
    data = read("\n".join(["tree,ch,rank,who", *rows]), id="who", item_covariates="rank")
    np.testing.assert_array_equal(data.tiers, ranks - 1)
    np.testing.assert_array_equal(data.item_covariates["rank"], decoys)


@pytest.mark.parametrize(
    ("header", "outcomes", "options"),
    [
        ("model_a,model_b,length_a,length_b,winner", ["model_a", "model_b"], {}),
        ("left,right,length1,length2,winner", ["left", "right"], {}),
        ("left,right,length1,length2,winner", ["left", "right"], {"columns": "2,1,5"}),
        ("winner,loser,winner_length,loser_length,note", ["", ""], {}),
        ("team1,team2,length1,length2,wins1,wins2", ["3,0", "0,2"], {}),
    ],
)
def test_pairs_have_a_column_for_each_side(read, header, outcomes, options):
    text = f"{header}\nOak,Elm,10,20,{outcomes[0]}\nElm,Ash,30,,{outcomes[1]}\n"
    data = read(text, item_covariates="length", **options).keep(["Oak", "Elm", "Ash"])
    assert data.tiers[0].tolist() == [0, 1, -1]
    np.testing.assert_array_equal(data.item_covariates["length"], [[10, 20, NAN], [NAN, 30, NAN]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG.replace("$3", "cheap"), {}, "line 3: 'cheap' under 'price' is not a number"),
        (LONG + "p,30,Tea,9,1,yes\n", {}, "give 'Tea' two values under 'price'"),
        (LONG, {"columns": "person,item,price"}, "cannot be an item covariate and also"),
        ("a,b,c,price\n1,2,3,9\n3,1,2,8\n", {}, "as item-columns it has no item covariates"),
        ("winner,loser,price\na,b,1\nb,c,2\n", {}, "Give each side a column"),
        ("# NUMBER ALTERNATIVES: 2\n1: 1,2\n", {}, "not a table. Leave out item_covariates"),
    ],
)
def test_what_cannot_be_read_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, item_covariates="price", **options)


def test_writing_names_them_as_lost(tmp_path):
    (tmp_path / "long.csv").write_text(LONG)
    data = rj.read(tmp_path / "long.csv", item_covariates="price")
    with pytest.warns(UserWarning, match="no place for the item covariates 'price'"):
        rj.write(data, tmp_path / "out.csv")


def test_a_files_values_follow_rows_and_items_as_an_array_does(read):
    text = "person,item,rank,price\np,Tea,1,2\np,Ale,2,3\nq,Ale,1,4\nq,Rum,2,5\nr,Rum,1,6"
    data = read(text, id="person", item_covariates="price")
    moved = data.select([2, 0, 0, -2]).keep(["Rum", "Tea"]).item_covariates["price"]
    np.testing.assert_array_equal(moved, [[6, np.nan], [np.nan, 2], [np.nan, 2], [5, np.nan]])
