"""ABIF, the Condorcet Election Format, Pabulib and JSON, by their specifications."""

import pytest

from tests.files.helpers import bars

CANDIDATES = "#/Candidates: a; b; c\n"


def budget(kind, *votes, meta=""):
    return (
        f"META\nkey;value\nvote_type;{kind}\n{meta}PROJECTS\nproject_id;cost;name\n"
        '1;9;a\n2;9;"b"\n3;9;c\nVOTES\nvoter_id;vote;points\n'
        + "".join(f"{voter};{vote}\n" for voter, vote in enumerate(votes))
    )


@pytest.mark.parametrize(
    ("text", "expected", "weights"),
    [
        ("4: a=c\n3: b\n2:\n", ["a,c|b", "b|a,c", "a,b,c"], [4, 3, 2]),
        ('2: "a"/1, [b #2]/10, c/9 # so\n', ["b #2|c|a"], [2]),
        ('1: a*1, b*4: {"box": 5}\n', ["b|a"], [1]),
        ("=x:[a]\n=NA:[b]\n=z:[c]\n5:NA>x ##VID:7\n", ["b|a|c"], [5]),
        (CANDIDATES + "c > a ^7 * 2\n/EMPTY/ * 3\n", ["c|a|b", "a,b,c"], [2, 3]),
        (CANDIDATES + "#/Weight allowed: true\nc ^7 * 2\n", ["c|a,b"], [14]),
        (CANDIDATES + "#/Implicit Ranking: false\nc > other > a\n", ["c|a"], [1]),
        ("x, y || b = a > c *4\n", ["a,b|c"], [4]),
        (budget("approval", "3,1;", ";"), ["a,c|b", "a,b,c"], [1, 1]),
        (budget("choose-1", "2;"), ["b|a,c"], [1]),
        (budget("ordinal", "3,1;"), ["c|a|b"], [1]),
        (budget("cumulative", "1,2;2,10", "3,1;1,0"), ["b|a|c", "c|a,b"], [1, 1]),
        (budget("scoring", "1,2;-1,0.5"), ["b|c|a"], [1]),
        (budget("scoring", "1,2;1,3", meta="default_score;3\n"), ["b,c|a"], [1]),
        ('[\n ["a", "b"],\n [["b", "a"], "c"],\n []\n]', ["a|b|c", "a,b|c", "a,b,c"], [1, 1, 1]),
        ('[{"count": 3, "order": ["b", ["a", "c"]]}]', ["b|a,c"], [3]),
        ('{"who": "x", "score": {"a": 1, "b": 7}}\n{"score": {"a": 3}}', ["b|a", "a|b"], [1, 1]),
        ('[["1st", "2nd"], ["a", "b"], ["b", "a"]]', ["a|b", "b|a"], [1, 1]),
        ('["a > b", "b > a"]', ["a|b", "b|a"], [1, 1]),
    ],
)
def test_ballots(read, text, expected, weights):
    data = read(text)
    assert (bars(data), data.weights.tolist()) == (expected, weights)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("{ballotcount: 9}\n1: a > b\n", "promises 9 voters"),
        ("=a:[Ann]\n1: a > b\n", "'b' is on ballots, but was not declared"),
        (CANDIDATES + "a > d\n", "'d' left out"),
        (CANDIDATES + "a ^2\n", "Weight Allowed"),
        (budget("ordinal", "1;", meta="num_votes;2\n"), "promises 2 voters"),
    ],
)
def test_oddities_are_pointed_out(read, text, warning):
    assert warning in read(text).notes[1]


def test_projects_go_by_their_ids_where_names_fail(read):
    text = budget("ordinal", "2,3;").replace('"b"', "").replace(";c\n", ";a\n")
    assert read(text).items == ("a", "2", "a (2)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("=a:[Ann]\n1: a\n3 * a\n", "line 3: .*not ABIF"),
        ("=a:[Ann]\n=a:[Al]\n", "line 2: .*declared twice"),
        ("1: a/1 > b/5\n", "line 1: .*contradict"),
        ("=a:[Ann]\n1: a >\n", "line 2: .*ends with no candidate"),
        (CANDIDATES + "a < b\n", "line 2: .*not a CEF vote"),
        (CANDIDATES + "a * 8 ^7\n", "line 2: .*not a CEF vote"),
        (CANDIDATES + "a > > b\n", "line 2: .*empty rank"),
        (CANDIDATES + "a\n#/Implicit Ranking: false\n", "line 3: .*before the votes"),
        (CANDIDATES + "#/Implicit Ranking: no\na\n", "line 2: .*true or false"),
        (budget("ordinal", "1;", "1,4;"), "line 12: '4' is not the id"),
        (budget("cumulative", "1,2;3"), "line 11: .*differ in length"),
        (budget("quadratic", "1;"), "vote_type is 'quadratic'"),
        (budget("ordinal").partition("VOTES")[0], "META, PROJECTS and VOTES"),
        ('["a", "b"]\n["b",\n', "line 2: it is not valid JSON"),
        ('[["a"], [3, ["a"]]]', "entry 2 of the JSON list, '3' is not a name"),
        ("[[1, 2, 3], [2, 1, 3]]", "JSON.*--layout rank-columns"),
        ('[{"town": "Ely"}, {"town": "Rye"}]', "JSON, found no rankings"),
        ('{"Sessions": []}', "JSON that holds a Dominion export"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a > b # early, by post\nb > a * 1 #late\n", ["a|b", "b|a"]),
        ("a > b#proxy\nb > a\n", ["a|b", "b|a"]),
        ("Team #1 > Team #2\nTeam #2 > Team #1\n", ["Team #1|Team #2", "Team #2|Team #1"]),
        ("C# > C\nC > C#\n", ["C#|C", "C|C#"]),
    ],
)
def test_a_comment_after_a_vote_is_no_part_of_a_name(read, text, expected):
    assert bars(read(text)) == expected
