"""Pairs, and the best and worst of a few items."""

import pytest

from tests.files.helpers import bars

# In each table Tea beats Jam, Rye beats Tea, and Jam ties with Rye.
PAIRS = {
    "sides by heading": "model_a,model_b,winner\nTea,Jam,model_a\nTea,Rye,model_b\n"
    "Jam,Rye,tie (bothbad)\n",
    "sides by letter": "Item A,Item B,Choice\nTea,Jam,A\nTea,Rye,b\nJam,Rye,equal\n",
    "sides by number": "p1,p2,result\nJam,Tea,2\nRye,Tea,1\nJam,Rye,draw\n",
    "names": "holder,rival,winner\nJam,Tea,Tea\nTea,Rye,Rye\nRye,Jam,tie\n",
    "names under any heading": "left,right,sieger\nJam,Tea,Tea\nTea,Rye,Rye\nRye,Jam,tie\n",
    "names beside their ids": "x_id,y_id,winner,left,right\n1,2,left,Tea,Jam\n3,1,left,Rye,Tea\n"
    "2,3,tie,Jam,Rye\n",
    "initials": "HomeTeam,AwayTeam,FTR\nTea,Jam,H\nTea,Rye,A\nJam,Rye,D\n",
    "chess": "white,black,result\nTea,Jam,1-0\nTea,Rye,0-1\nJam,Rye,1/2-1/2\n",
    "scores": "home,away,home_score,away_score\nTea,Jam,2,0\nTea,Rye,9,10\nJam,Rye,1,1\n",
    "a flag for ties": "Loser,Winner,draw\nJam,Tea,0\nTea,Rye,0\nJam,Rye,1\n",
    "records": '{"left": "Tea", "right": "Jam", "winner": "left", "turns": [{"a": "b, c"}]}\n'
    '{"left": "Tea", "right": "Rye", "winner": "right"}\n'
    '{"left": "Jam", "right": "Rye", "winner": "tie"}\n',
}
CODED = "id,Tea,Jam,Rye,Fig\n1,1,0,-1,\n2,,-1,0,1\n"
WORDS = "id,Q [Tea],Q [Jam],Q [Rye]\n1,Least,,Most\n2,,Most,Least\n"
ASKED = ",".join(f"Which is best and which is worst? - {x}" for x in "abc") + "\n2,,1\n,2,1\n"


@pytest.mark.parametrize("form", PAIRS)
def test_pairs(read, form):
    data = read(PAIRS[form])
    assert bars(data) == ["Tea|Jam", "Rye|Tea", "Jam,Rye"]
    assert "not compared" in data.notes[0]


def test_counted_pairs_of_numbered_items(read):
    data = read("bottom_item,top_item,count\n1,2,5\n3,1,2\n2,3,1\n")
    assert (bars(data), data.weights.tolist()) == (["2|1", "1|3", "3|2"], [5, 2, 1])


def test_a_pair_with_no_outcome_is_blank(read):
    assert "blanks 1" in read("left,right,winner\nTea,Jam,left\nJam,Rye,\n").notes[0]


@pytest.mark.parametrize("best, worst", ["CA", "31", ("Rye", "Tea"), ("v_c", "v_a")])
def test_the_best_and_the_worst(read, best, worst):
    data = read(f"worst,best,v_a,v_b,v_c\n{worst},{best},Tea,Jam,Rye\n,{best},Fig,Tea,Rye\n")
    assert bars(data) == ["Rye|Jam|Tea", "Rye|Fig,Tea"]


def test_an_item_that_is_both_best_and_worst_is_counted(read):
    data = read("v1,v2,v3,v4,best,worst\nTea,Jam,Rye,Fig,2,2\nTea,Jam,Rye,Fig,2,1\n")
    assert bars(data) == ["Fig,Jam,Rye,Tea", "Jam|Fig,Rye|Tea"]
    assert "overvotes 1" in data.notes[0]


@pytest.mark.parametrize(
    ("text", "question", "options", "expected"),
    [
        (
            "a_name,b_name,label\nTea,Jam,1\nTea,Rye,0\n",
            "line 3: '0' .*--scale",
            {"scale": "1,0"},
            ["Tea|Jam", "Rye|Tea"],
        ),
        (
            "left,right\nTea,Jam\nRye,Tea\n",
            "--layout pairs",
            {"layout": "pairs"},
            ["Tea|Jam", "Rye|Tea"],
        ),
        (
            "most,least\nTea,Jam\nRye,Tea\n",
            "which items were shown",
            {"layout": "pairs"},
            ["Tea|Jam", "Rye|Tea"],
        ),
        (
            "v_a,v_b,v_c,taste_pos,taste_neg,size_pos,size_neg\nTea,Jam,Rye,A,B,C,A\n",
            "several .*--columns 1-5",
            {"columns": "1-3,6-7"},
            ["Rye|Jam|Tea"],
        ),
        (
            CODED,
            "best-worst",
            {"layout": "best-worst", "scale": "1,0,-1"},
            ["Tea|Jam|Rye", "Fig|Rye|Jam"],
        ),
        (
            WORDS,
            "best-worst",
            {"layout": "best-worst", "scale": "Most,,Least"},
            ["Rye|Jam|Tea", "Jam|Tea|Rye"],
        ),
        (ASKED, "best-worst", {"layout": "best-worst", "scale": "2,1"}, ["a|c", "b|c"]),
    ],
)
def test_doubt_names_the_option_that_settles_it(read, text, question, options, expected):
    with pytest.raises(ValueError, match=question):
        read(text)
    assert bars(read(text, **options)) == expected


def test_a_winner_beside_ranks_makes_no_pairs(read):
    assert bars(read("Red,White,Black,winner\n1,3,2,Red\n3,1,2,White\n")) == [
        "Red|Black|White",
        "White|Black|Red",
    ]


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("p1,p2,wins1,wins2,ties", {}),
        ("home.team,away.team,home.wins,away.wins,draws", {}),
        ("player,opponent,won,lost,drawn", {}),
        ("p,q,r,s,t", {"layout": "pairs", "columns": "1-5", "weight": "3-4"}),
    ],
)
def test_counts_of_wins(read, header, options):
    rows = "Tea,Jam,7,3,0,x\nJam,Rye,0,2,1,y\nRye,Tea,4,,0,z\n"
    data = read(f"{header},judge\n{rows}", id="judge", **options)
    assert bars(data) == ["Tea|Jam", "Jam|Tea", "Rye|Jam", "Jam,Rye", "Rye|Tea"]
    assert (data.weights.tolist(), "".join(data.ids)) == ([7, 3, 2, 1, 4], "xxyyz")


@pytest.mark.parametrize(
    ("header", "outcomes"),
    [
        ("model_a,model_b,winner", ["model_a", "model_b", "tie"]),
        ("generator_1,generator_2,preference", ["1", "2", "tie"]),
        ("baseline,model,winner", ["Tea", "Rye", "tie"]),
    ],
)
def test_pairs_against_one_baseline(read, header, outcomes):
    rows = "Tea,Jam,{}\nTea,Rye,{}\nTea,Fig,{}\n".format(*outcomes)
    assert bars(read(f"{header}\n{rows * 2}")) == ["Tea|Jam", "Rye|Tea", "Fig,Tea"] * 2


def test_grades_of_a_win(read):
    text = "model_a,model_b,verdict\nTea,Jam,A>B\nTea,Rye,B>A\nJam,Rye,A=B\nJam,Tea,B>>A\n"
    data = read(text, scale="A>>B,A>B,A=B,B>A,B>>A")
    assert bars(data) == ["Tea|Jam", "Rye|Tea", "Jam,Rye", "Tea|Jam"]


def test_picks_that_only_late_rows_make(read):
    text = "v_a,v_b,v_c,best,worst\n" + "Tea,Jam,Rye,,\nRye,Tea,Jam,,\n" * 80 + "Jam,Rye,Tea,C,A\n"
    assert bars(read(text))[-1] == "Tea|Rye|Jam"


@pytest.mark.parametrize(
    ("text", "empty"),
    [
        ("winner,loser\n,Tea\n,Jam\n,Rye\n", "winner"),
        ("winner,loser\nTea,NA\nJam,NA\nRye,\n", "loser"),
        ("left,right,winner\nTea,Jam,\nJam,Rye,\nRye,Tea,\n", "winner"),
    ],
)
def test_pairs_with_an_empty_column_are_refused(read, text, empty):
    with pytest.raises(ValueError, match=f"'{empty}' is empty on every row"):
        read(text)
