"""PrefLib, BLT and bar notation, with the oddities that real files have."""

import pytest

from tests.files.helpers import bars

HEADER = "# NUMBER ALTERNATIVES: 3\n" + "".join(
    f"# ALTERNATIVE NAME {number}: {name}\n" for number, name in enumerate("abc", 1)
)
NAMES = '0\n"a"\n"b"\n"c"\n"Title"\n'


def test_preflib_keeps_rows_as_they_are(read):
    data = read(HEADER + "2: 3,1\n0: 2\n7: 3,1\n1:\n")
    assert bars(data) == ["c|a|b", "b|a,c", "c|a|b", "a,b,c"]
    assert data.weights.tolist() == [2, 0, 7, 1]


def test_preflib_categories_may_be_empty(read):
    data = read(HEADER + "1: {},2,{1,3}\n1: {1, 2},{},{}\n1: {},{},{}\n")
    assert bars(data) == ["b|a,c", "a,b|c", "a,b,c"]
    assert "skips" not in data.notes[0]


def test_omissions_can_mean_not_compared(read):
    data = read(HEADER + "1: 3,1\n1:\n", unranked="unknown")
    assert data.tiers.tolist() == [[1, -1, 0], [0, 0, 0]]
    assert "omitted items are not compared" in data.notes[0]


def test_preflib_names(read):
    names = ['Alien: "Cut"', "Left", "Left", "Left (2)"]
    header = "".join(f"# ALTERNATIVE NAME {n}: {name}\n" for n, name in enumerate(names, 1))
    assert read(header + "1: 1\n").items == ('Alien: "Cut"', "Left", "Left (3)", "Left (2)")


def test_a_preflib_file_that_was_cut_short_is_pointed_out(read):
    assert "promises 9 voters" in read(f"# NUMBER VOTERS: 9\n{HEADER}4: 1\n").notes[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1: 1\n1: 2,4\n", "line 6: 4 is not the id"),
        (HEADER + "1: 1,,2\n", "line 5: "),
        (HEADER + "1: 1 2\n", "line 5: "),
        (HEADER + "1: 1,{2,3\n", "line 5: "),
        (HEADER + "1: 1,{2,{3}}\n", "line 5: "),
        (HEADER + "1: 1,2}\n", "line 5: "),
        (HEADER + "1: 1{2,3}\n", "line 5: "),
        (HEADER + "1: 1:2\n", "line 5: "),
        (HEADER + "-1: 1\n", "line 5: '-1: 1' is not a count"),
        (HEADER + "nan: 1\n", "line 5: 'nan: 1' is not a count"),
        (HEADER + "1,2,3\n", "line 5: .* is not a count and an order"),
        (HEADER + "# ALTERNATIVE NAME 2: d\n", "line 5: .*defined twice"),
        (HEADER.replace("3", "4", 1), "line 1: .*promises 4 items"),
        (HEADER, "holds no rankings"),
        ("# DATA TYPE: wmd\n" + HEADER + "1,2,1.0\n", "line 1: .*graph"),
        ("2\n1,a\n1,b\n1,1,1\n1,1\n", "line 3: id 1 is given to both"),
        ("3 1\n1 1 4 0\n" + NAMES, "line 2: '4' is not a candidate"),
        ("3 1\n1 1 2\n1 2 0\n" + NAMES, "line 2: .* is not a ballot"),
        ("3 1\n1 1 2 0\n1 2 0\n", "line 3: .*lone 0"),
        ('3 1\n1 1 2 0\n0\n"a"\n"b"\n', "line 5: .*promises 3 candidates"),
        ('2,1\n1,1\n"Candidate 1",a\nWard\n', "line 1: .*promises 2 candidates"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("ballots", "expected"),
    [
        ("1 3=2 1 0\n1 0\n", ["b,c|a", "a,b,c"]),
        ("1 3 - 1 0\n1 2 0 3 0\n", ["c|a|b", "b|c|a"]),
        ("# note\n1 3 0 /* a\n */\n1 2 0 # last\n", ["c|a,b", "b|a,c"]),
        ("[nick x y z] [tie z y x]\n1 z x=y 0\n", ["c|a,b"]),
        ("-2\n1 2 3 0\n", ["c|a"]),
        ("[withdrawn 1 2]\n1 2 3 0\n", ["c"]),
        ("(p 1) 1 3 1 0\n(p 2) 1 2 0\n", ["c|a|b", "b|a,c"]),
        ("(p 1) 3 1 0\n(p 2) 2 0\n", ["c|a|b", "b|a,c"]),
    ],
)
def test_blt_ballots(read, ballots, expected):
    assert bars(read(f"3 1\n{ballots}{NAMES}")) == expected


def test_blt_weights(read):
    assert read(f"3 1\n0 1 0\n2.5 1 0\n1/4 2 0\n{NAMES}").weights.tolist() == [0, 2.5, 0.25]


@pytest.mark.parametrize(
    "names",
    [
        'Al ROY\nBo LEE\n"Ward 1, North"',
        '"Al ROY" "Red"\n"Bo LEE" ""\n"Ward"',
        '"Al ROY ""Red"""\n"Bo LEE ""Blue"""\nWard',
        '"""Al ROY"" ""Red"""\n"""Bo LEE"" ""Blue"""\nWard',
        '""Al ROY""\n""Bo LEE""\nWard',
        '"Al ROY" "Bo LEE" "Ward"',
        '"Al ROY" # first\n# second:\n"Bo LEE"\n"Ward"\n"Source"',
    ],
)
def test_blt_names(read, names):
    assert read(f"2 1\n1 2 0\n0\n{names}").items == ("Al ROY", "Bo LEE")


def test_blt_from_a_spreadsheet(read):
    assert read("2 1,\n1 2 0,\n0,\nAl ROY,\nBo,LEE\nWard,").items == ("Al ROY", "Bo LEE")


def test_blt_names_keep_their_punctuation(read):
    names = '"Al ""Red"" Roy"\n"No. #2"\n"a /* b */"\n"Ward"'
    assert read(f"3 1\n1 2 0\n0\n{names}").items == ('Al "Red" Roy', "No. #2", "a /* b */")


def test_bars_with_counts_and_arrows(read):
    data = read("# A comment\n3: a > b = c\nc > a * 2\nb\n")
    assert bars(data) == ["a|b,c", "c|a|b", "b|a,c"]
    assert data.weights.tolist() == [3, 2, 1]


def test_bars_may_open_with_one_name_or_a_heading(read):
    assert bars(read("z\na|b\nb|a\n")) == ["z|a,b", "a|b|z", "b|a|z"]
    data = read("Ranking\na|b\nb|a\n")
    assert bars(data) == ["a|b", "b|a"]
    assert "skipped as a heading" in data.notes[1]


def test_bars_with_commas_in_names(read):
    assert read("Roy, Al|Lee, Bo\nLee, Bo|Roy, Al\n").items == ("Roy, Al", "Lee, Bo")
    assert read("a, b|c\na, b|c\nb|a|c\n").items == ("a", "b", "c")


def test_an_option_for_tables_is_not_ignored(read):
    with pytest.raises(ValueError, match="Leave out best"):
        read(HEADER + "1: 1\n", best="high")
