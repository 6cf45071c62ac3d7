"""The public files give their true counts, and twins give the same ballots."""

import csv

import pytest

import riffle_jax as rj
from tests.files.helpers import tally

BROKEN = "preflib-legacy/00034-00000002.soi"
# Without these, the file is refused with a message that names them.
OPTIONS = {"published/game.csv": {"layout": "long", "columns": "6,3-4"}}
WITH_ONE_WITHDRAWN = ("SCw.blt", "SCwopt.blt", "4candidate.blt", "atwood_so.blt")


def test_every_file_gives_its_true_counts(real_data):
    with (real_data / "SOURCES.tsv").open(encoding="utf-8") as stream:
        sources = [row for row in csv.DictReader(stream, delimiter="\t") if row["items"]]
    expected, counts = {}, {}
    for source in sources:
        file = source["file"]
        if file != BROKEN:
            data = rj.read(real_data / file, **OPTIONS.get(file, {}))
            counts[file] = len(data.items), data.weights.sum()
            withdrawn = file.endswith(WITH_ONE_WITHDRAWN)
            expected[file] = int(source["items"]) - withdrawn, int(source["ballots"])
    assert counts
    assert counts == expected


def test_the_broken_file_is_refused_with_its_line(real_data):
    with pytest.raises(ValueError, match="line 32: id 30"):
        rj.read(real_data / BROKEN)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("preflib/irish/00001-00000003.soi", "preflib/irish/00001-00000003.toc"),
        ("preflib/burlington/00005-00000002.toi", "preflib/burlington/00005-00000002.toc"),
        ("preflib/burlington/00005-00000002.toi", "preflib-legacy/00005-00000002.toi"),
        ("preflib/irish/00001-00000002.soi", "preflib-legacy/00001-00000002.soi"),
        ("preflib/apa/00028-00000001.soi", "preflib-legacy/ED-00028-00000001.soi"),
        ("preflib/frenchapproval/00026-00000001.cat", "preflib/frenchapproval/00026-00000001.toc"),
        ("preflib/glasgow/00008-00000001.soi", "blt/droop/Anderston-City-2007.blt"),
        ("blt/scot-elex/eilean_siar_2012_ward3.blt", "blt/scot-elex/eilean_siar_2012_ward3.csv"),
        ("blt/droop/SCw.blt", "blt/droop/SCwopt.blt"),
    ],
)
def test_twins_are_equal(real_data, one, other):
    assert tally(rj.read(real_data / one)) == tally(rj.read(real_data / other))


def test_the_repairs_in_minneapolis(real_data):
    notes = rj.read(real_data / "cvr/mn_2013_cast_vote_record.csv").notes
    assert "repeats 1,742, skips 292, overvotes 189, blanks 639" in notes[0]


@pytest.mark.parametrize(
    ("file", "options", "first_row"),
    [
        ("survey/StarWars.csv", {}, [2, 1, 0, 3, 4, 5]),
        ("survey/StarWars.csv", {"columns": "16-29"}, [0] * 7 + [-1] * 2 + [0] * 5),
        ("survey/ims_election.txt.gz", {}, [2, 5, 0, 1, 5, 3, 5, 5, 4, 5]),
        ("ratings/starvote_ballots_presidential_poll_july_2020.csv", {}, [4, 0, 4, 0, 3, 2, 1]),
        (
            "ratings/food-world-cup-data.csv",
            {"keep": ["Algeria", "Argentina", "Australia"], "encoding": "mac-roman"},
            [-1, 1, 0],
        ),
    ],
)
def test_the_direction_of_a_survey(real_data, file, options, first_row):
    assert rj.read(real_data / file, **options).tiers[0].tolist() == first_row


def test_ranks_are_ordered_by_number(real_data):
    data = rj.read(real_data / "cvr/cambridge_2019_votes.csv")
    ranks = dict(zip(data.items, data.tiers[0].tolist(), strict=True))
    assert (ranks["Sumbul Siddiqui"], ranks["Jivan Sobrinho-Wheeler"]) == (1, 9)


@pytest.mark.parametrize("file", ["Poland_Warszawa_2018_Wola", "France_Toulouse_2019"])
def test_a_budget_gives_the_votes_that_it_publishes(real_data, file):
    lines = (real_data / f"pabulib/{file}.pb").read_text("utf-8").splitlines()
    projects = lines[lines.index("PROJECTS") + 1 : lines.index("VOTES")]
    published = [int(project["votes"]) for project in csv.DictReader(projects, delimiter=";")]
    tiers = rj.read(real_data / f"pabulib/{file}.pb", unranked="unknown").tiers
    assert (tiers >= 0).sum(axis=0).tolist() == published


def test_only_the_files_of_subsets_are_read_so(real_data):
    files = [*real_data.glob("preflib*/**/*.[st]oi"), *real_data.glob("cvr/*.csv")]
    files.append(real_data / "published/beans.csv")
    notes = {file: rj.read(file).notes[0] for file in files if file != real_data / BROKEN}
    subsets = {file.name for file, note in notes.items() if "saw only some" in note}
    assert subsets == {"beans.csv", "00034-00000001.soi"}
