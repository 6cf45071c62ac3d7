"""One contest in several files, and a voter named by several columns."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riffle_jax as rj
from riffle_jax._files.options import Options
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
    found = rj.read([tmp_path / f"{number}.csv" for number in range(len(parts))])
    whole = rj.read(tmp_path / "whole.csv")
    assert (bars(found), [*found.ids]) == (bars(whole), [*whole.ids])
    np.testing.assert_array_equal(found.weights, whole.weights)
    np.testing.assert_array_equal(found.covariates["age"], whole.covariates["age"])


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
    paths = files(PAPERS, PAPERS.replace(",1,1\n", ",7,1\n"))
    flags = ["--id", "Batch", "--id", "Paper"]
    assert json.loads(command("inspect", *paths, *flags, "--json")[1])["ballots"] == 8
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
    data, report = read_with_report(files(text), Options(), cluster="judge")
    assert (report.clusters.tolist(), data.covariates) == (["01", "1", "X", "x"], {})


@pytest.mark.parametrize(
    ("text", "message"), [("a|b\n", "no column 'j'"), ("j,1st,2nd\nx,a,b\n,b,a\n", "line 3")]
)
def test_every_ballot_needs_a_cluster(files, text, message):
    with pytest.raises(ValueError, match=message):
        read_with_report(files(text), Options(), cluster="j")
