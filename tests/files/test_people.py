"""Ids and covariates, from tables to `Rankings` and back."""

import csv

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riffle_jax as rj
from riffle_jax._files.errors import NoRankings
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.read import read_covariates, read_with_report
from tests.files.helpers import bars
from tests.files.samples import SAMPLES
from tests.files.test_round_trips import AWKWARD, reusing_a_folder

SURVEY = "who,kids,town,zip,a,b,c\n007,1,Ely,0412,1,2,3\n010,NA,,0413,,,\n=x,3,Rye,7000,3,1,2\n"


def people(data):
    columns = {"ids": data.ids, **data.covariates}
    return {
        name: [None if v != v else v for v in column.tolist()] for name, column in columns.items()
    }


def test_a_table_gives_text_numbers_and_categories(read):
    data = read(SURVEY, id="who", covariates="kids,town,zip")
    assert data.items == ("a", "b", "c")
    assert people(data) == {
        "ids": ["007", "010", "=x"],
        "kids": [1, None, 3],
        "town": ["Ely", None, "Rye"],
        "zip": ["0412", "0413", "7000"],
    }
    assert "'NA' under 'kids' read as missing" in data.notes[0]
    assert (read(SURVEY, columns="5-7").ids, read(SURVEY, columns="5-7").covariates) == (None, {})


def test_they_follow_their_rows(read):
    options = {"id": "who", "covariates": ["kids", "zip"]}
    data = read(SURVEY, **options)
    for kept in (
        read(SURVEY, **options, drop_blank=True, drop="b"),
        data.select([0, 2]).keep(["a", "c"]),
        data.drop("b").select(data.covariates["kids"] > 0),
    ):
        assert people(kept) == {"ids": ["007", "=x"], "kids": [1, 3], "zip": ["0412", "7000"]}
        assert bars(kept) == ["a|c", "c|a"]
    assert (data.merged().ids, data.merged().covariates) == (None, {})


@pytest.mark.parametrize(
    ("text", "name", "ids", "ages"),
    [
        (SAMPLES["pabulib"], "voter_id", list("12345"), [31, None, 58, 19, 44]),
        ("voter,age,item,rank\nx,,a,1\ny,7,a,2\nx,5,b,2\ny,7,b,1\n", "voter", ["x", "y"], [5, 7]),
        ("j,age,winner,loser\nx,5,a,b\nx,5,c,a\n", "j", ["x", "x"], [5, 5]),
        ('[{"n": "01", "age": 5, "order": ["a", "b"]}]', "n", ["01"], [5]),
    ],
)
def test_every_kind_of_table(read, text, name, ids, ages):
    assert people(read(text, id=name, covariates="age")) == {"ids": ids, "age": ages}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames(frame):
    table = frame(
        {"n": ["01", "02"], "age": [5, None], "sex": [None, "F"], "a": [1, 2], "b": [2, 1]}
    )
    expected = {"ids": ["01", "02"], "age": [5, None], "sex": [None, "F"]}
    assert people(rj.read(table, id="n", covariates=["age", "sex"])) == expected
    direct = rj.Rankings(["ab"], [[0], [0]], None, table["n"], table[["age", "sex"]])
    assert people(direct) == expected


def column_of(cells):
    return "x,1st,2nd\n" + "".join(f"{cell},a,b\n" for cell in cells)


@pytest.mark.parametrize("slip", ["about 34", "inf"])
@pytest.mark.parametrize("numbers", [range(20, 26), [0, 1] * 3])
def test_one_word_among_numbers_is_refused(read, slip, numbers):
    text = column_of([*numbers, slip])
    with pytest.raises(ValueError, match=f"ballots, line 8: '{slip}' under 'x' .*--markers"):
        read(text, covariates="x")
    missing, kept = (read(text, covariates="x", markers={slip: m}) for m in ("unknown", "literal"))
    np.testing.assert_array_equal(missing.covariates["x"], [*numbers, np.nan])
    assert kept.covariates["x"][-1] == slip


def test_a_few_levels_with_a_word_are_categories(read):
    data = read(column_of(["0", "1", "2", "3+"] * 3), covariates="x")
    assert data.covariates["x"][:4].tolist() == ["0", "1", "2", "3+"]
    assert "'3+' under 'x', on line 5" in data.notes[1]


def test_case_does_not_part_categories(read):
    text = column_of(["north", "North", "South", "North"])
    data = read(text, covariates="x")
    assert data.covariates["x"].tolist() == ["North", "North", "South", "North"]
    assert "'north' as 'North'" in data.notes[1]
    assert read(text, covariates="x", markers={"north": "literal"}).covariates["x"][0] == "north"


def test_a_range_of_covariates(read):
    assert [*read(SURVEY, covariates="2-4").covariates] == ["kids", "town", "zip"]


def test_none_is_missing_in_a_budget(read):
    text = SAMPLES["pabulib"].replace(",58", ",None")
    np.testing.assert_array_equal(
        read(text, covariates="age").covariates["age"], [31, np.nan, np.nan, 19, 44]
    )


@pytest.mark.parametrize(
    "text",
    [
        "who,age,town\n01,30,Ely\n02,,ely\n",
        '{"who":"01","age":30,"town":"Ely"}\n{"who":"02","town":"Ely"}',
    ],
)
def test_covariates_without_rankings(tmp_path, text):
    (path := tmp_path / "people").write_text(text)
    options = ReadOptions(id="who", covariates="2-3")
    with pytest.raises(NoRankings):
        read_with_report(path, options)
    voters = read_covariates([path], options)
    assert people(voters) == {"ids": ["01", "02"], "age": [30, None], "town": ["Ely", "Ely"]}
    with pytest.raises(ValueError, match="Leave out best"):
        read_covariates(path, ReadOptions(covariates="age", best="low"))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda read: read(SURVEY, covariates="twon"), "Did you mean 'town'"),
        (lambda read: read(SAMPLES["PrefLib"], id="x"), "Leave out id"),
        (lambda read: read(SAMPLES["item-rows"], id="Judge A", layout="item-rows"), "is a column"),
        (
            lambda read: read("voter,age,item,rank\nx,1,a,1\nx,2,b,2\ny,1,a,1\n", covariates="age"),
            "line 3",
        ),
        (lambda _: rj.Rankings(["a"], [[0]], ids=["x", "y"]), "one value for each of the 1 rows"),
        (lambda _: rj.Rankings(["a"], [[0]], covariates={"x": [np.inf]}), "infinite"),
        (lambda _: rj.Rankings(["a"], [[0]]).select([1]), "no row 1"),
        (lambda _: rj.Rankings(["a"], [[0]]).select([True, False]), "mask of 1"),
    ],
)
def test_mistakes(read, build, message):
    with pytest.raises(ValueError, match=message):
        build(read)


words = st.sampled_from(
    [*AWKWARD, "'", "-", "07", "id", "#REF!", " a", "a", "A", "a\rb", '\'"a"', '"a"', "_x000D_"]
) | st.text(st.characters(), min_size=1, max_size=4).filter(str.strip)
numbers = st.sampled_from([1.234, -5.0, 1e-300, 2e21, np.nan])


@reusing_a_folder
@given(st.data(), st.lists(words, unique=True, max_size=3), st.booleans())
def test_a_csv_file_keeps_them_as_text(tmp_path, draws, names, has_ids):
    def column(cells):
        return draws.draw(st.lists(cells, min_size=3, max_size=3))

    covariates = {n: column(draws.draw(st.sampled_from([numbers, words]))) for n in names}
    ids = column(words) if has_ids else None
    data = rj.Rankings(["a", "b"], [[0, 1], [1, 0], [0, 0]], [1, 2.5, 3], ids, covariates)
    rj.write(data, tmp_path / "out.csv")
    back = rj.read(tmp_path / "out.csv")
    assert (back.ids is None or back.ids.tolist() == ids) and (back.ids is None) != has_ids
    assert [*back.covariates] == names
    for name in names:
        np.testing.assert_array_equal(back.covariates[name], data.covariates[name])
    assert (bars(back), back.weights.tolist()) == (bars(data), [1, 2.5, 3])
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as stream:
        cells = {cell for row in csv.reader(stream) for cell in row}
    assert {cell for cell in cells if cell.startswith(("=", "-", "+", "@"))} <= {"-5"}


def test_preflib_cannot_keep_them(tmp_path):
    with pytest.warns(UserWarning, match="no place for ids"):
        rj.write(rj.Rankings(["a", "b"], [[0, 1]], ids=["x"]), tmp_path / "out.soc")


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (['"56,500.00"', "900"], [56500, 900]),
        (['"2.150,5"', '"0,5"'], [2150.5, 0.5]),
        (["$56500", '"-$1,200.50"', '"($3.25)"'], [56500, -1200.5, -3.25]),
        (['"1 200,5 €"', "7 €"], [1200.5, 7]),
        (['"1,234,567"', '"12,000"'], [1234567, 12000]),
        (["12.5%", "1e2"], [12.5, 100]),
    ],
)
def test_amounts_are_numbers(read, cells, numbers):
    assert read(column_of(cells), covariates="x").covariates["x"].tolist() == numbers


@pytest.mark.parametrize(
    "cells",
    [["04/03/2024", "25/03/2024"], ["3/4/24", "3/25/24"], ["4 Mar 2024", "25 Mar 2024"]],
)
def test_dates_have_one_spelling(read, cells):
    data = read(column_of(cells), covariates="x")
    assert data.covariates["x"].tolist() == ["2024-03-04", "2024-03-25"]
    assert "each date under 'x' is a category" in data.notes[1]


@pytest.mark.parametrize(
    ("cell", "problem"), [("04/03/2024", "day or its month"), ("$1.500", "decimal mark")]
)
def test_a_covariate_with_two_readings_is_asked_about(read, cell, problem):
    with pytest.raises(ValueError, match=f"line 2: .*{problem}.*--markers"):
        read(column_of([cell]), covariates="x")


def test_a_models_covariates_are_headings_and_never_places(tmp_path):
    (path := tmp_path / "poll.csv").write_text(
        "1st choice,2nd choice,1\nFig,Kale,30\nKale,Fig,70\nFig,Plum,50\n"
    )
    data, _ = read_with_report(path, ReadOptions(header=1), model_covariates=("1",))
    assert data.tiers.tolist() == [[0, 1, 2], [1, 0, 2], [0, 2, 1]]
    assert {name: [*values] for name, values in data.covariates.items()} == {"1": [30, 70, 50]}


def full_width(text):
    return "".join(chr(ord(character) + 0xFEE0) for character in text)


def test_full_width_numbers_read_as_others_do(read, tmp_path):
    def covariate(*cells):
        return read(column_of(map(full_width, cells)), covariates="x").covariates["x"].tolist()

    assert covariate("34.5", "-3", "1,200,000", "20") == [34.5, -3, 1_200_000, 20]
    assert covariate("12%", "7%") == [12, 7]
    assert covariate("0412", "7000", "7001") == [*map(full_width, ["0412", "7000", "7001"])]

    offers = f"person,item,rank,price\np,Tea,1,{full_width('2.5')}\np,Jam,2,3\nq,Jam,1,2\n"
    prices = read(offers, id="person", item_covariates="price").item_covariates["price"]
    assert prices[0].tolist() == [2.5, 3]

    category = [full_width("2.5")]
    rj.write(rj.Rankings(["a", "b"], [[0, 1]], covariates={"x": category}), tmp_path / "out.csv")
    assert rj.read(tmp_path / "out.csv").covariates["x"].tolist() == category
