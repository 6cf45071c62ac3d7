"""To approve of all, to approve of none and to skip the question stay apart."""

import pandas as pd
import pytest
from preflibtools.instances import get_parsed_instance

import riffle_jax as rj

GRID = "id,a,b,c\n1,Yes,No,No\n2,No,No,No\n3,Yes,Yes,Yes\n4,,,\n"
CAT = "# DATA TYPE: cat\n# NUMBER ALTERNATIVES: 3\n# CATEGORY NAME 1: In\n# CATEGORY NAME 2: Out\n"
PABULIB = (
    "META\nkey;value\nvote_type;approval\nPROJECTS\nproject_id\n1\n2\n3\nVOTES\nvoter_id;vote\n"
)
LONG = "voter,item,value\n" + "".join(
    f"{voter},{item},{mark}\n"
    for voter, *marks in (line.split(",") for line in GRID.splitlines()[1:])
    for item, mark in zip("abc", marks, strict=True)
)
FILES = {
    "words": (GRID, {}, [1, 0, 3, -1]),
    "numbers": (GRID.replace("Yes", "1").replace("No", "0"), {}, [1, 0, 3, -1]),
    "unknown": (GRID + "5,No,,No\n6,,Yes,Yes\n", {"unranked": "unknown"}, [1, 0, 3, -1, 0, 2]),
    "no opinion": (GRID + "5,No,N/A,No\n6,N/A,Yes,Yes\n7,,N/A,\n", {}, [1, 0, 3, -1, 0, 2, -1]),
    "only no": ("a,b,c\nNo,No,No\nNo,No,No\n", {}, [0, 0]),
    "ticks": (GRID.replace("Yes", "x").replace("No", ""), {}, [1, -1, 3, -1]),
    "dropped": (GRID, {"drop": "a"}, [0, 0, 2, -1]),
    "long": (LONG, {}, [1, 0, 3, -1]),
    "cell": ("id,likes\n1,a\n2,a;b;c\n3,\n4,b;c\n", {"layout": "approval-cell"}, [1, 3, -1, 2]),
    "cat": (CAT + "1: 1,{2,3}\n1: {},{1,2,3}\n1: {1,2,3},{}\n1: {},{}\n", {}, [1, 0, 3, -1]),
    "pabulib": (PABULIB + "p;1\nq;1,2,3\nr;\n", {}, [1, 3, -1]),
}


@pytest.mark.parametrize("name", FILES)
def test_every_kind_of_file_counts_them(read, name):
    text, options, counts = FILES[name]
    assert read(text, **options).n_approved.tolist() == counts


def test_a_frame_of_booleans():
    frame = pd.DataFrame({"a": [True, False, True], "b": [False, False, True]})
    assert rj.read(frame).n_approved.tolist() == [1, 0, 2]


def test_rankings_and_ratings_have_none(read):
    assert read("a,b,c\n1,2,3\n3,1,2\n").n_approved is None
    assert read("a,b,c\nYes,Maybe,No\nNo,No,Yes\n").n_approved is None


def test_no_to_all_is_no_blank(read):
    data = read(GRID, drop_blank=True)
    assert data.n_approved.tolist() == [1, 0, 3]
    assert "blanks 1" in data.notes[0]


def test_an_item_that_one_file_lacks_is_not_approved_there(tmp_path):
    (tmp_path / "one.csv").write_text("a,b\n1,1\n0,0\n")
    (tmp_path / "two.csv").write_text("a,b,c\n0,0,0\n0,0,0\n")
    data = rj.read([tmp_path / "one.csv", tmp_path / "two.csv"])
    assert data.n_approved.tolist() == [2, 0, 0, 0]


def test_no_to_a_shown_item_is_a_comparison(read):
    text = "item1,item2,item3,score1,score2,score3\na,b,c,1,0,0\nb,c,d,0,0,0\nd,a,b,1,1,0\n"
    data = read(text, layout="shown-items")
    assert data.tiers.tolist() == [[0, 1, 1, -1], [-1, 0, 0, 0], [0, 1, -1, 0]]
    assert data.n_approved.tolist() == [1, 0, 2]


@pytest.mark.parametrize("kind", ["csv", "cat"])
@pytest.mark.parametrize("name", FILES)
def test_they_are_written_and_read_back(read, tmp_path, name, kind):
    text, options, counts = FILES[name]
    data, path = read(text, **options), tmp_path / f"out.{kind}"
    rj.write(data, path)
    back = rj.read(path)
    assert sorted(back.n_approved.repeat(back.weights.astype(int))) == sorted(counts)
    if kind == "csv":
        assert back.tiers.tolist() == data.tiers.tolist()
    else:
        assert get_parsed_instance(str(path)).num_voters == len(counts)


@pytest.mark.parametrize("kind", ["csv", "cat"])
def test_convert_keeps_them(command, tmp_path, kind):
    (tmp_path / "grid.csv").write_text(GRID)
    command("convert", tmp_path / "grid.csv", tmp_path / f"out.{kind}")
    assert rj.read(tmp_path / f"out.{kind}").n_approved.tolist() == [1, 0, 3, -1]


def test_other_types_warn(read, tmp_path):
    with pytest.warns(UserWarning, match="approving of all and of none"):
        rj.write(read(GRID), tmp_path / "out.toc")


def test_a_covariate_may_be_headed_like_an_approval(tmp_path):
    data = rj.Rankings(["a", "b"], [[0, 1], [1, 0]], covariates={"Approves [tax]": [1, 0]})
    rj.write(data, tmp_path / "out.csv")
    back = rj.read(tmp_path / "out.csv")
    assert (back.items, [*back.covariates]) == (("a", "b"), ["Approves [tax]"])
