"""One contest in several files, and a voter named by several columns."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riffle_jax as rj
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.read import read_with_report
from tests.files.helpers import bars
from tests.files.test_round_trips import rankings, reusing_a_folder

PAPERS = "Candidate,Preference,Batch,Paper\n" + "".join(
    f"{name},{rank},{batch},{paper}\n"
    for batch, paper, order in [(1, 1, "ab"), (1, 2, "bca"), (2, 1, "ca"), (2, 2, "ba")]
    for rank, name in enumerate(order, 1)
)


@pytest.fixture
def files(tmp_path):
    def saved(*texts):
        paths = [tmp_path / f"part{number}" for number in range(1, len(texts) + 1)]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return paths

    return saved


def test_files_may_differ_in_layout_and_in_items(files):
    paths = files("1st,2nd\na,b\nb,b\n", "c,a,b\n1,2,3\n", "winner,loser\nb,c\nc,b\n")
    data = rj.read(paths)
    assert bars(data) == ["a|b|c", "b|a,c", "c|a|b", "b|c", "c|b"]
    assert "repeats 1" in data.notes[0]
    assert "part1 lacks 'c'" in data.notes[1]


@reusing_a_folder
@given(rankings(st.sampled_from("abcdef"), st.integers(0, 9)), st.integers(1, 7))
def test_the_parts_read_as_the_whole(tmp_path, data, cut):
    rows = np.arange(len(data))
    data = rj.Rankings(data.items, data.tiers, data.weights, rows, {"age": rows / 2})
    parts = [part for part in (rows[:cut], rows[cut:]) if len(part)]
    for name, part in zip(["whole", "0", "1"], [rows, *parts], strict=False):
        rj.write(data.select(part), tmp_path / f"{name}.csv")
    joined = rj.read([tmp_path / f"{number}.csv" for number in range(len(parts))])
    whole = rj.read(tmp_path / "whole.csv")
    assert (bars(joined), [*joined.ids]) == (bars(whole), [*whole.ids])
    np.testing.assert_array_equal(joined.weights, whole.weights)
    np.testing.assert_array_equal(joined.covariates["age"], whole.covariates["age"])


def test_a_covariate_is_of_one_kind_in_all_the_frames():
    frames = [pd.DataFrame({"zip": [code], "1st": ["a"], "2nd": ["b"]}) for code in ("70", "04")]
    assert rj.read(frames, covariates="zip").covariates["zip"].tolist() == ["70", "04"]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["a|b\n", "c|d\n"], "part2 shares no item with .*part1"),
        (["a|b\n", "1st,2nd\na,#REF!\n"], "part2, line 2"),
        (["a,b,c\n1,2,3\n", "a,b,c\n4,5,0\n0,3,5\n"], "ranks in .*part1 and scores in"),
        (
            ["voter,item,rank\nx,a,1\nx,b,2\ny,a,1\n", "voter,item,rank\ny,b,2\nz,b,1\nz,a,2\n"],
            "the voter 'y' has rows in both",
        ),
    ],
)
def test_files_that_do_not_belong_together(files, texts, message):
    with pytest.raises(ValueError, match=message):
        rj.read(files(*texts))


def test_a_list_of_anything_else_is_refused(files):
    with pytest.raises(ValueError, match="given twice"):
        rj.read(files("a|b\n") * 2)
    for source in ([], [["a", "b"]]):
        with pytest.raises(ValueError, match="from_orderings"):
            rj.read(source)


@pytest.mark.parametrize(
    "options", [{}, {"columns": "1-2"}, {"columns": "3,4,1,2", "layout": "long"}]
)
def test_a_voter_named_by_two_columns(read, options):
    data = read(PAPERS, id=["Batch", "Paper"], **options)
    assert bars(data) == ["a|b|c", "b|c|a", "c|a|b", "b|a|c"]
    assert data.ids.tolist() == ["1|1", "1|2", "2|1", "2|2"]


def test_joined_ids_stay_distinct(read):
    assert len(set(read("x,y,1st,2nd\np|q,r,a,b\np,q|r,b,a\n", id="x,y").ids)) == 2


def test_the_commands_take_several_files(files, command, tmp_path):
    paths = files(PAPERS, PAPERS.replace(",1,1\n", ",7,1\n"))  # Three papers are in both.
    flags = ["--id", "Batch", "--id", "Paper"]
    assert json.loads(command("inspect", *paths, *flags, "--json")[1])["ballots"] == 5
    assert not command("convert", *paths, tmp_path / "all.csv", *flags)[0]
    assert rj.read(tmp_path / "all.csv").ids[[0, 4]].tolist() == ["1|1", "7|1"]
    assert "being read" in command("fit", *paths, "-o", paths[1], "--force")[2]


@pytest.mark.parametrize(
    "text",
    [
        "judge,winner,loser\n01,a,b\n1,b,c\nX,c,a\nx,a,c\n",
        "judge,a,b\n01,1,2\n1,2,1\n,,\nX,1,2\nx,2,1\n",
        "judge,item,rank\n01,a,1\n01,b,2\n1,b,1\nX,a,1\nx,b,1\nx,a,2\n",
    ],
)
def test_the_labels_of_clusters_are_kept_to_the_letter(files, text):
    data, report = read_with_report(files(text), ReadOptions(), cluster="judge")
    assert (report.clusters.tolist(), data.covariates) == (["01", "1", "X", "x"], {})


@pytest.mark.parametrize(
    ("text", "message"), [("a|b\n", "no column 'j'"), ("j,1st,2nd\nx,a,b\n,b,a\n", "line 3")]
)
def test_every_ballot_needs_a_cluster(files, text, message):
    with pytest.raises(ValueError, match=message):
        read_with_report(files(text), ReadOptions(), cluster="j")


PADDED = "a,b,c,d\n" + "1,2,0,0\n0,1,0,2\n0,0,1,0\n" * 3


@pytest.mark.parametrize("header", ["a,b,c,d", "d,c,b,a"])
def test_zero_means_the_same_in_every_file(files, header):
    small = f"{header}\n1,2,3,0\n"
    names = header.split(",")
    assert bars(rj.read(files(small), best="low"))[0][0] == names[3]
    assert bars(rj.read(files(small, PADDED)))[0] == "|".join(names)


def test_files_whose_ranks_start_at_different_numbers(files):
    with pytest.raises(ValueError, match=r"start at 0 in .*part1, and at 1 .*--markers 0="):
        rj.read(files("a,b,c,d\n" + "0,1,2,3\n3,1,0,2\n" * 3, "a,b,c,d\n" + "1,2,3,4\n" * 6))


def test_a_small_file_follows_the_recipe_of_a_large_one(files):
    header = "a,b,c,kids\n"
    data = rj.read(files(header + "1,2,3,4\n", header + "2,1,3,1\n3,2,1,1\n1,3,2,2\n" * 3))
    assert (data.items, bars(data)[0]) == (("a", "b", "c"), "a|b|c")


def test_a_file_with_only_a_header_adds_nothing(files):
    data = rj.read(files("1st,2nd\n", "1st,2nd\na,b\n"))
    assert bars(data) == ["a|b"]
    assert "no ballots in" in data.notes[1]
    with pytest.raises(ValueError, match="no rows below its header"):
        rj.read(files("1st,2nd\n", "1st,2nd\n"))


def export(ids, orders):
    return "Response ID,1st,2nd\n" + "".join(
        f"{name},{first},{second}\n" for name, (first, second) in zip(ids, orders, strict=True)
    )


@pytest.mark.parametrize("options", [{}, {"id": "Response ID"}])
def test_exports_that_overlap_count_a_ballot_once(files, options):
    paths = files(export(["R7", "R2"], ["ab", "bc"]), export(["R2", "R9"], ["bc", "ca"]))
    data = rj.read(paths, **options)
    assert bars(data) == ["a|b|c", "b|c|a", "c|a|b"]
    assert "counted once" in data.notes[1]


@pytest.mark.parametrize("second", [["ab", "bc"], ["ab", "ca"]])
def test_files_that_each_number_their_rows_lose_nothing(files, second):
    assert len(rj.read(files(export("12", ["ab", "bc"]), export("12", second)))) == 4
