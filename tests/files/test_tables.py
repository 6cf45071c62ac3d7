"""Finding the rankings in a table, and the options that override each guess."""

import shlex

import pytest

import riffle_jax as rj
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.read import read_with_report
from tests.files.helpers import bars

FAULTY = """\
rank1,rank2,rank3
a,a,b
b,undervote,c
c,overvote,a
a|b,c,
skipped,,
"""
STARS = "A,B,C,D,E\n5,5,3,1,3\n4,2,4,4,5\n3,3,3,2,1\n"

# Each table holds a ballot for b, then a, then c, and a ballot for c, then b, then a.
EXPORTS = {
    "ranks out of order": "rank1,rank10,rank2\nb,c,a\nc,a,b\n",
    "machine headings": "Cast Vote Record,For Mayor Choice 1 (45),For Mayor Choice 2 (50)\n"
    "1,b,a\n2,c,b\n",
    "choice of a total": "DEM Mayor Choice 1 of 5 (24),DEM Mayor Choice 2 of 5 (25)\nb,a\nc,b\n",
    "ordinals in words": "Your first choice?,Second choice (optional)\nb,a\nc,b\n",
    "ranks by number alone": "voter,1,2,3\nx,b,a,c\ny,c,b,a\n",
    "headings in another language": "Wahl 1,Wahl 2,Wahl 3\nb,a,c\nc,b,a\n",
    "a name beside the ranks": ",winner,rank_1,rank_2\n0,c,b,a\n1,c,c,b\n",
    "one heading over all": "Voter,Ranking,,\nx,b,a,c\ny,c,b,a\n",
    "no header": "b,a,c\nc,b\n",
    "no header, with ids": "x1,b,a,c\nx2,c,b,a\n",
    "google forms by item": "Timestamp,Age,Order [a],Order [b],Order [c]\n"
    "1/2/24,31,2nd choice,1st choice,3rd choice\n1/3/24,45,3rd choice,2nd choice,1st choice\n",
    "google forms by rank": "Timestamp,Vote [1st choice],Vote [2nd choice]\n1/2,b,a\n1/3,c,b\n",
    "qualtrics": "StartDate,Progress,Q1_1,Q1_2,Q1_3\n"
    "Start Date,Progress,Rank these - a,Rank these - b,Rank these - c\n"
    + ",".join(['"{""ImportId"":""x""}"'] * 5)
    + "\n2024-01-02,100,2,1,3\n2024-01-03,100,3,2,1\n",
    "surveymonkey": "Respondent ID,Do you vote?,Which do you like?,,\n,Response,a,b,c\n"
    "11,Yes,2,1,3\n12,No,3,2,1\n",
    "a question above the names": ",Which do you like?,,\nid,a,b,c\n1,2,1,3\n2,3,2,1\n",
    "a sentence for each item": ",".join(f"Please rate how much you like {x}." for x in "abc")
    + "\n4,5,1\n1,2,4\n",
    "one is best": ",".join(f"Rate these (1 = best) [{x}]" for x in "abc") + "\n2,1,5\n5,4,2\n",
    "agreement": "a,b,c\nAgree,Strongly agree,Neutral\nDisagree,Somewhat agree,agree\n",
    "grades": "a,b,c\nGood,Excellent,Poor\nPoor,Fair,Very good\n",
    "scores from zero": "a,b,c\n4,5,0\n0,3,5\n",
    "decimal commas": "Score [a];Score [b];Score [c]\n2,5;3;1,5\n1;1,25;4\n",
    "zero for unranked": "a,b,c\n2,1,0\n3,2,1\n",
    "floats from a data frame": ",a,b,c\n0,2.0,1.0,\n1,3.0,2.0,1.0\n",
    "spaces, from R": '"a" "b" "c"\n"1" 2 1 NA\n"2" 3 2 1\n',
    "long scores": "userId,movie,rating,timestamp\n1,a,3.5,9\n1,b,5,9\n1,c,1,9\n"
    "2,a,1,9\n2,b,2,9\n2,c,4,9\n",
    "long with other headings": "who,what,n-th\nx,b,1\nx,a,2\ny,c,1\ny,b,2\n",
    "bars in a cell": "id,ranking\n1,b|a|c\n2,c|b|a\n",
    "arrows in a cell": "id,ranking\n1,b > a > c\n2,c > b > a\n",
    "commas in a cell": 'id,ranking\n1,"b, a, c"\n2,"c, b, a"\n',
    "a list in a cell": "id,ranking\n1,\"['b', 'a']\"\n2,\"['c', 'b', 'a']\"\n",
    "spaces in a cell": "start,trees,_id\n9:00,b a c,1\n9:05,c b a,2\n",
    "percentages": "judge,a,b,c\nx,30%,69.5 %,0\ny,1%,9%,90%\n",
    "the rank of an overvote": "a,b,c,overvote_rank\n2,1,3,\n3,2,1,3\n",
    "one column": "Favourites\nb;a;c;\nc;b;a;\n",
    "clear ballot": "RowNumber,Status,"
    + ",".join(f"Choice_1_1:Mayor:{r}:Number of Winners 1:{x}:NON" for x in "abc" for r in (1, 2))
    + "\n1,0,0,1,1,0,0,0\n2,0,0,0,0,1,1,0\n",
    "dominion": "City Election,5.10\n,Mayor,Mayor,Mayor,Mayor,Mayor,Mayor\n"
    ",a(1),b(1),c(1),a(2),b(2),c(2)\nCvrNumber,,,,,,\n1,0,1,0,1,0,0\n2,0,0,1,0,1,0\n",
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports(read, export):
    assert bars(read(EXPORTS[export])) == ["b|a|c", "c|b|a"]


def test_faults_are_repaired_and_counted(read):
    data = read(FAULTY)
    assert bars(data) == ["a|b|c", "b|c|a", "c|a|b", "a,b|c", "a,b,c"]
    assert "repeats 1, skips 1, overvotes 2, blanks 1" in data.notes[0]


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("repeat", ["a|b,c", "b|c|a", "c|a|b", "a,b|c"]),
        ("skip", ["a|b|c", "b|a,c", "c|a|b", "a,b|c"]),
        ("overvote", ["a|b|c", "b|c|a", "c|a,b"]),
    ],
)
def test_a_fault_can_end_the_ballot(read, fault, expected):
    assert bars(read(FAULTY, stop_at=fault, drop_blank=True)) == expected


def test_a_marker_is_a_whole_cell(read):
    text = "rank1,rank2\nMcGovern,OVERVOTE\nNA,Blankenship\n"
    assert read(text).items == ("McGovern", "Blankenship")
    assert read(text, markers={"na": "literal"}).items == ("McGovern", "NA", "Blankenship")


def test_unknown_filler_is_asked_about(read):
    text = "rank1,rank2,rank3\na,XXX,XXX\nb,XXX,XXX\nb,a,XXX\n"
    with pytest.raises(ValueError, match="--markers XXX=unranked"):
        read(text)
    assert read(text, markers={"XXX": "literal"}).items == ("a", "XXX", "b")
    assert read(text, markers={"XXX": "unranked"}).items == ("a", "b")


def test_items_by_number_with_padding(read):
    data = read("rank1,rank2,rank3\n7,0,0\n9,7.0,8\n")
    assert bars(data) == ["7|8,9", "9|7|8"]
    assert "--layout item-columns" in data.notes[1]


def test_no_opinion_is_not_ranked_last(read):
    text = "a,b,c\n1,No opinion,\n2,1,N/A\n"
    assert read(text).tiers.tolist() == [[0, -1, 1], [1, 0, -1]]
    assert read(text, markers={"no opinion": "unranked"}).tiers.tolist() == [[0, 1, 1], [1, 0, -1]]


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c\n1,1,0\n0,,1\n",
        "a,b,c\nx,X,\n,,x\n",
        "a,b,c\nYes,yes,No\nNo,,Yes\n",
        "a,b,c\nTRUE,TRUE,FALSE\nFALSE,FALSE,TRUE\n",
        "id,a,b,c\n1,a,b,\n2,,,c\n",
    ],
)
def test_approvals(read, text):
    assert bars(read(text)) == ["a,b|c", "c|a,b"]


def test_an_item_that_nobody_ranked_is_kept(read):
    assert read("id,a,b,Write-in,Comments\n1,1,2,,\n2,2,1,,\n").items == ("a", "b", "Write-in")


def test_other_numbers_beside_the_ranks_are_left_out_aloud(read):
    data = read("Postcode,a,b,c,Children\n" + "4012,2,1,3,2\n9020,3,2,1,1\n1010,1,3,2,1\n" * 2)
    assert data.items == ("a", "b", "c")
    assert "ignored 'Postcode', 'Children'" in data.notes[1]


def test_a_candidate_named_like_a_place_is_kept(read):
    assert read("Precinct,Ward,Roy,Lee\n1,1,2,3\n1,3,1,2\n2,2,3,1\n").items == (
        "Ward",
        "Roy",
        "Lee",
    )


@pytest.mark.parametrize(
    ("text", "flag", "options", "first"),
    [
        (STARS, "--best low", {"best": "low"}, "D|C,E|A,B"),
        (STARS, "--best high", {"best": "high"}, "A,B|C,E|D"),
        ("a,b,c\n0,1,2\n2,0,1\n", "--best low", {"best": "low"}, "a|b|c"),
        ("2,3,1\n1,2,3\n", "--layout rank-columns", {"layout": "rank-columns"}, "2|3|1"),
        (
            "2,3,1\n1,2,3\n",
            "--layout item-columns",
            {"layout": "item-columns"},
            "column 3|column 1|column 2",
        ),
        ("a,b\nmeh,wow\nwow,wow\n", "--scale", {"scale": "wow,meh"}, "b|a"),
        ("a,b,c\n2,1,99\n1,2,3\n", "--markers 99=", {"markers": {99: "unknown"}}, "b|a"),
        (
            "a,b,c\n2,1,?\n1,2,3\n3,1,2\n",
            "line 2: .*--markers",
            {"markers": {"?": "unranked"}},
            "b|a|c",
        ),
        (
            "id,Likes\n1,a;b\n2,b;c\n3,a;b;c\n",
            "--layout approval-cell",
            {"layout": "approval-cell"},
            "a,b|c",
        ),
        (
            "Mayor Choice 1,Mayor Choice 2,Clerk Choice 1,Clerk Choice 2\na,b,d,c\n",
            "--columns 1-2",
            {"columns": "3-4"},
            "d|c",
        ),
        ("Q1 [a],Q1 [b],Q2 [a],Q2 [b]\n1,2,2,1\n", "--columns 1-2", {"columns": "Q2"}, "b|a"),
        ("count,weight,1st,2nd\n1,2,a,b\n", "--weight 1", {"weight": "count"}, "a|b"),
        (
            "contest,voter,item,rank\nM,1,a,1\nM,1,b,2\nC,2,a,1\n",
            "several contests",
            {"columns": ["voter", "item", "rank"]},
            "a|b",
        ),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(read, text, flag, options, first):
    with pytest.raises(ValueError, match=flag):
        read(text)
    assert bars(read(text, **options))[0] == first


def test_the_ranking_is_preferred_and_the_rating_pointed_out(read):
    text = "Order [a],Order [b],Rate [x],Rate [y]\n1,2,Good,Poor\n2,1,Fair,Good\n"
    data = read(text)
    assert data.items == ("a", "b")
    assert "--columns 3-4" in data.notes[1]
    assert bars(read(text, columns=[3, 4])) == ["x|y", "y|x"]


def test_weights(read):
    text = "1st Choice,2nd Choice,Count,Size\na,b,3,1.5\nb,a,0,2\n"
    assert read(text).weights.tolist() == [3, 0]
    assert read(text, weight="size").weights.tolist() == [1.5, 2]
    assert read(text, weight="none").weights.tolist() == [1, 1]


@pytest.mark.parametrize("weight", ['"1,200"', "", "-2", "many", "inf"])
def test_a_doubtful_weight_is_refused(read, weight):
    with pytest.raises(ValueError, match="line 3: "):
        read(f"rank1,rank2,count\na,b,1\nb,a,{weight}\n")


def test_a_long_table_with_an_item_twice(read):
    rows = "x,a,3\nx,b,2\nx,a,1\ny,a,2\ny,b,1\n"
    data = read("voter,item,rank\n" + rows)
    assert bars(data) == ["a|b", "b|a"]
    assert "repeats 1" in data.notes[0]
    with pytest.raises(ValueError, match=r"line 2: .*two different scores"):
        read("voter,item,score\n" + rows)


def test_the_header_can_be_named(read):
    text = "a,b\nb,a\n"
    assert len(read(text)) == 2
    assert bars(read(text, header=1, layout="rank-columns")) == ["b|a"]


def test_lookalike_names_are_pointed_out_and_can_be_joined(read):
    text = "rank1,rank2\nAl Roy,Bo\nBo,al  roy\n"
    assert "'Al Roy' and 'al  roy'" in read(text).notes[1]
    joined = read(text, rename={"al  roy": "Al Roy"})
    assert bars(joined) == ["Al Roy|Bo", "Bo|Al Roy"]
    assert len(joined.notes) == 1


def test_items_can_be_dropped_or_kept(read):
    text = "rank1,rank2,rank3\nUWI,b,a\na,UWI,\n"
    assert bars(read(text, drop="UWI")) == bars(read(text, keep=["a", "b"])) == ["b|a", "a|b"]
    with pytest.raises(ValueError, match="Did you mean 'UWI'"):
        read(text, drop="uwi")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "rank_columns"}, "Did you mean 'rank-columns'"),
        ({"columns": "rnak1"}, "Did you mean 'rank1'"),
        ({"columns": "2-9"}, "from 1 to 3"),
        ({"markers": {"x": "gone"}}, "meaning cannot be 'gone'"),
        ({"markers": ["x"]}, "must be a dictionary"),
        ({"separator": "ab"}, "one character"),
        ({"best": "high"}, "no marks"),
        ({"sheet": 2}, "not a workbook"),
    ],
)
def test_a_mistaken_option_is_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(FAULTY, **options)


def test_spaces_part_names_only_if_their_order_varies(read):
    assert read("id,vote\n1,Al Roy\n2,Bo Roy\n3,Al Roy\n", columns=2).items == ("Al Roy", "Bo Roy")
    ticked = read("id,likes\n1,a b\n2,b c\n3,a\n4,a c\n", layout="approval-cell")
    assert bars(ticked) == ["a,b|c", "b,c|a", "a|b,c", "a,c|b"]
    assert bars(read("b a c\nc b a\na b c\n")) == ["b|a|c", "c|b|a", "a|b|c"]


def test_a_line_of_sizes_is_no_ballot(read):
    data = read("4,3\n" + "1,2,3\n3,1,2\n" * 2, layout="item-columns")
    assert data.tiers.tolist() == [[0, 1, 2], [2, 0, 1]] * 2


RANKS = "3,2,4,1\n4,2,3,1\n3,4,1,2\n2,4,1,3\n3,1,4,2\n1,2,3,4\n"


@pytest.mark.parametrize("name", ["Weight", "Votes", "Location", "id", "Score"])
def test_no_heading_overrules_ranks(read, name):
    data = read(f"a,b,c,{name}\n{RANKS}")
    assert (data.items, data.weights.sum()) == (("a", "b", "c", name), 6)


def test_a_trait_on_the_scale_of_ratings(read):
    rows = "5,4,5,2\n3,5,1,1\n1,2,4,2\n4,4,2,3\n2,1,3,1\n"
    assert len(read("Oak,Age,Elm,Fir\n" + rows, best="high").items) == 4
    assert read("Oak,Elm,Fir,age\n" + rows, best="high").items == ("Oak", "Elm", "Fir")
    with pytest.raises(ValueError, match=r"'Age' may be rated.*--columns 1-4.*--columns 1-3"):
        read("Oak,Elm,Fir,Age\n" + rows, best="high")


def test_a_favourite_may_take_most_of_a_budget(read):
    rows = "80,5,10,5\n90,0,5,5\n75,10,10,5\n85,5,0,10\n70,10,10,10\n95,0,5,0\n"
    assert bars(read("a,b,c,d\n" + rows))[0] == "a|c|b,d"


@pytest.mark.parametrize("question", ["How would you rate these places?", "Rate your order"])
def test_what_is_rated_is_no_sign_of_ranks(read, question):
    assert bars(read(f"{question} [a],{question} [b]\n5,3\n4,4\n"))[0] == "a|b"


@pytest.mark.parametrize("mark", ["\n", ", ", ";"])
def test_two_names_at_one_rank_are_tied(read, mark):
    assert bars(read(f'1st,2nd\na,b\n"b{mark}c",a\nc,a\n'))[1] == "b,c|a"


def test_a_name_on_each_line_of_a_cell(read):
    assert bars(read('id,Order\n1,"Al Roy\nBo"\n2,"Bo\nAl Roy"\n')) == ["Al Roy|Bo", "Bo|Al Roy"]


def test_a_comma_in_a_name_that_moves_about_whole(read):
    text = 'id,Order\n1,"Tea, Bread, rye, Jam"\n2,"Bread, rye, Jam, Tea"\n'
    assert read(text).items == ("Tea", "Bread, rye", "Jam")


def test_ordinals_in_other_languages(read):
    assert bars(read("a,b,c\n2ª opción,1er choix,3. Wahl\n")) == ["b|a|c"]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("Contest,1st,2nd\n4,a,b\n4,b,a\n9,x,y\n", "several contests"),
        ("a,b,c,done\n" + "1,0,1,2\n0,1,0,2\n" * 4, "'done' .*one scale"),
        (
            "id,task,issue,value\n"
            + "".join(
                f"{n // 3},{n % 3},{name},{mark}\n"
                for n in range(12)
                for name, mark in zip("abcdab"[n % 4 :], (1, 0, -1), strict=False)
            ),
            "--id 1-2",
        ),
    ],
)
def test_rows_or_columns_that_do_not_belong_together(read, text, problem):
    with pytest.raises(ValueError, match=problem):
        read(text)


@pytest.mark.parametrize("export", EXPORTS)
def test_the_recipe_in_the_account_reads_the_same(tmp_path, export):
    (path := tmp_path / "ballots").write_text(EXPORTS[export])
    data, report = read_with_report(path, ReadOptions())
    flags = shlex.split(report.details[-1].removeprefix("recipe "))
    options = {flag[2:]: value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    assert options.keys() >= {"layout", "columns", "weight", "unranked"}
    assert bars(rj.read(path, **options)) == bars(data)


def test_a_code_of_two_levels_among_ratings_is_asked_about(read):
    rows = ["5,0,3,4,1,2,1", "1,5,5,0,2,1,3", "3,2,0,5,2,2,2", "0,4,1,2,1,1,3", "2,3,4,1,1,2,1"]
    with pytest.raises(ValueError, match=r"'Gender' stands between.*--columns 1-4"):
        read("\n".join(["Tea,Milk,Cola,Soda,Gender,Rur,Edu", *rows]))


@pytest.mark.parametrize(("last", "items"), [("Total,2,3,1,2", 3), ("Total,4,3,5,4", 2)])
def test_an_item_called_total_is_told_from_a_row_of_sums(read, last, items):
    text = f"Team,Al,Bo,Cy,Di\nOak,1,2,3,3\nElm,3,1,2,1\n{last}\n"
    assert len(read(text, layout="item-rows", best="low").items) == items


def test_a_last_ranking_may_start_with_total(read):
    assert len(read("Ranking,age\nOak;Total,31\nOak;Elm;Total,45\nTotal;Elm;Oak,52\n")) == 3


def test_a_lone_heading_over_lists_keeps_a_favourite_of_all(read):
    data = read("Ranking\nOak;Elm;Fir\nOak;Fir;Elm\nOak;Elm;Fir\n")
    assert bars(data) == ["Oak|Elm|Fir", "Oak|Fir|Elm", "Oak|Elm|Fir"]


def test_item_rows_in_which_most_judges_name_only_a_favourite(read):
    header = ",".join(["Team", *(f"Judge {n}" for n in range(6))])
    data = read(f"{header}\nOak,1,,,2,,1\nElm,,1,,1,,2\nFir,,,1,3,1,\n")
    assert bars(data)[:4] == ["Oak|Elm,Fir", "Elm|Fir,Oak", "Fir|Elm,Oak", "Elm|Oak|Fir"]


def test_a_rare_spelling_is_joined_to_the_usual_one(read):
    assert "--rename OAK=Oak " in read("1st,2nd\nOAK,Elm\nOak,Elm\nElm,Oak\n").notes[1]


def test_a_currency_in_a_row_of_units(read):
    text = "voter,item,rank,price\n,,-,$\np,a,1,2\np,b,2,3\nq,b,1,4\n"
    assert bars(read(text, item_covariates="price")) == ["a|b", "b|a"]


def test_leftover_numbers_on_different_scales_are_not_offered_as_a_question(read):
    ranks = ["1,2,3", "3,1,2", "2,3,1", "1,3,2"]

    def warning(plot_of):
        rows = [f"{plot_of(row)},{ranks[row % 4]},{18.5 + row % 7}" for row in range(40)]
        return read("\n".join(["plot,Tea,Jam,Rye,heat", *rows])).notes[1]

    assert "and not 1,5" in warning(lambda row: 15 + row % 9)
    assert warning(lambda row: 500 + row % 9).startswith("check: ignored 'plot', 'heat'")
