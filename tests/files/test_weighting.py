"""Whether weights are counts or survey weights, as files say it and keep it."""

import pytest

import riffle_jax as rj
from tests.files.helpers import run

SURVEY = "person,weight,a,b,c\np,900,1,2,3\nq,1100,3,1,2\n"


@pytest.mark.parametrize(
    ("text", "options", "weighting"),
    [
        (SURVEY, {"id": "person"}, "survey"),
        (SURVEY, {}, "counts"),
        (SURVEY, {"weighting": "survey"}, "survey"),
        (SURVEY, {"id": "person", "weighting": "counts"}, "counts"),
        (SURVEY.replace("900", "0.9"), {}, "survey"),
        ("judge,team1,team2,wins1,wins2\nj,a,b,3,3\nk,b,c,2,0\n", {"id": "judge"}, "counts"),
        ('2 1\n1.5 1 2 0\n2 2 0\n0\n"a"\n"b"\n"Title"\n', {}, "counts"),
        ("# NUMBER ALTERNATIVES: 2\n3: 1,2\n", {"weighting": "survey"}, "survey"),
    ],
)
def test_the_first_note_says_which_and_names_the_other(read, text, options, weighting):
    data = read(text, **options)
    assert data.weighting == weighting
    assert f"the weights are taken for {weighting}" in data.notes[0]
    assert f"--weighting {'counts' if weighting == 'survey' else 'survey'}" in data.notes[0]


def test_weights_of_one_need_no_note(read):
    assert "taken for" not in read("a,b,c\n1,2,3\n3,1,2\n").notes[0]


@pytest.mark.parametrize(
    ("weights", "ids", "weighting", "heading"),
    [
        ([2, 3], None, "counts", "weight"),
        ([2, 3], ["p", "q"], "survey", "weight"),
        ([2, 3], None, "survey", "weight (survey)"),
        ([2, 3], ["p", "q"], "counts", "weight (counts)"),
        ([0.5, 3], None, "counts", "weight (counts)"),
    ],
)
def test_csv_says_it_only_where_the_default_differs(tmp_path, weights, ids, weighting, heading):
    data = rj.Rankings(["a", "b"], [[0, 1], [1, 0]], weights, ids, weighting=weighting)
    rj.write(data, path := tmp_path / "out.csv")
    assert path.read_text().startswith(f'"{heading}",')
    back = rj.read(path)
    assert (back.weighting, back.weights.tolist()) == (weighting, weights)


def test_preflib_warns_that_it_holds_counts(tmp_path):
    data = rj.Rankings(["a", "b"], [[0, 1], [1, 0]], [2, 3], weighting="survey")
    with pytest.warns(UserWarning, match="takes the survey weights for counts"):
        rj.write(data, tmp_path / "out.soc")


def test_counts_stay_counts_beside_a_file_with_ids(tmp_path):
    (tmp_path / "one.soc").write_text("# NUMBER ALTERNATIVES: 2\n3: 1,2\n")
    rj.write(rj.Rankings(["1", "2"], [[1, 0]], ids=["p"]), tmp_path / "two.csv")
    assert rj.read([tmp_path / "one.soc", tmp_path / "two.csv"]).weighting == "counts"


def test_the_flags(tmp_path):
    (path := tmp_path / "long.csv").write_text(
        "voter,item,rank,n,price\n1,a,1,2,5\n1,b,2,2,6\n2,b,1,3,6\n"
    )
    flags = ["--weight", "n", "--weighting", "survey", "--item-covariates", "price"]
    said = run("convert", path, tmp_path / "out.csv", *flags).stderr
    assert "no place for the item covariates 'price'" in said
    assert rj.read(tmp_path / "out.csv").weighting == "survey"
