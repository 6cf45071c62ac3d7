"""What is written reads back the same, and a damaged file gives data or a clear error."""

import csv
import random
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from preflibtools.instances import get_parsed_instance, sanity

import riffle_jax as rj
from riffle_jax._base.tiers import without_gaps
from riffle_jax._files.errors import ReadError
from riffle_jax._files.lines.preflib import TYPES
from riffle_jax._files.options import LINE_LAYOUTS, TABLE_LAYOUTS
from riffle_jax._files.write import check_output, write
from tests.files.helpers import tally
from tests.files.samples import COMPARISONS, SAMPLES
from tests.files.test_resaved import rows_in, workbook
from tests.files.test_tables import EXPORTS

AWKWARD = ["=1+1", "weight", "ID", "rank1", "1st choice", "N/A", "&amp;", "a(1)", "a(2)", "1", "2"]
AWKWARD += ["a|b", "a;b", 'a,"b"', "[a]", "# a: b", "Total", "Response", "a\xa0b", "e\u0301"]
names = st.sampled_from(AWKWARD) | st.text(
    st.characters(exclude_categories=["Cc", "Cs", "Zl", "Zp"]), min_size=1, max_size=6
).filter(str.strip)
reusing_a_folder = settings(
    max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@st.composite
def rankings(draw, names, weights, lowest=-1, strict=False):
    items = draw(st.lists(names, min_size=1, max_size=6, unique=True))
    row = st.lists(st.integers(lowest, 5), min_size=len(items), max_size=len(items))
    if strict:  # Top-k ballots, and blank ones.
        depth = st.sampled_from([0, 1, 2, 9, 9, 9, 9])
        row = st.builds(np.minimum, st.permutations(range(len(items))), depth)
    tiers = draw(st.lists(row, min_size=1, max_size=8))
    return rj.Rankings(items, tiers, [draw(weights) for _ in tiers])


@reusing_a_folder
@given(rankings(names, st.floats(0, 1e9) | st.sampled_from([1.234, 1000.0])))
def test_csv_holds_anything(tmp_path, data):
    write(data, tmp_path / "out.csv")
    back = rj.read(tmp_path / "out.csv")
    assert back.items == data.items
    np.testing.assert_array_equal(back.tiers, without_gaps(data.tiers))
    np.testing.assert_array_equal(back.weights, data.weights)


def faults_by_preflibtools(path):
    theirs = get_parsed_instance(str(path))
    check = sanity.categories if path.suffix == ".cat" else sanity.orders
    return sanity.metadata(theirs) + check(theirs)


@pytest.mark.parametrize("kind", TYPES)
@reusing_a_folder
@given(st.data())
def test_preflib_holds_whole_counts_or_says_why_not(tmp_path, kind, draws):
    lowest = draws.draw(st.sampled_from([0, 0, -1]))
    data = draws.draw(rankings(names.map(str.strip), st.integers(1, 10**9), lowest, kind[0] == "s"))
    path = tmp_path / f"out.{kind}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            write(data, path)
        except ValueError as error:
            assert kind != "cat" and "cannot hold" in str(error)
            assert kind != "toi" or (data.tiers == -1).all()
            return
    back = rj.read(path)
    assert back.items == data.items
    assert tally(back) == tally(data)
    faults = faults_by_preflibtools(path)
    assert len(faults) == sum("narrowest type" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("soc", ["c|a|b|d", "a|b|c", "c|a|b|d"]),
        ("soi", ["c|a|b|d", "a|b|c"]),
        ("soi", ["c|a", "d|c|b|a", "c|a"]),
        ("toc", ["c|a", "a,b|d", ""]),
        ("toi", ["c|a", "a,b|d", ""]),
        ("toi", ["c|a", "d"]),
        ("cat", ["c|a", "a,b", ""]),
    ],
)
def test_preflibtools_reads_and_passes_what_is_written(tmp_path, kind, lines):
    data = rj.Rankings.parse(lines, ["a", "b", "c", "d"], np.arange(len(lines)) + 2)
    write(data, path := tmp_path / f"out.{kind}")
    theirs = get_parsed_instance(str(path))
    items = [theirs.alternatives_name[number] for number in (1, 2, 3, 4)]
    orders = [[[items[n - 1] for n in tie] for tie in order] for order in theirs.multiplicity]
    counts = list(theirs.multiplicity.values())
    assert tally(rj.Rankings.from_orderings(orders, items, counts)) == tally(data)
    assert not faults_by_preflibtools(path)
    assert [line[2:].partition(":")[0] for line in path.read_text().splitlines()[:11]] == [
        *("FILE NAME", "TITLE", "DESCRIPTION", "DATA TYPE", "MODIFICATION TYPE", "RELATES TO"),
        *("RELATED FILES", "PUBLICATION DATE", "MODIFICATION DATE", "NUMBER ALTERNATIVES"),
        "NUMBER VOTERS",
    ]


def test_a_blank_ballot_approves_of_nobody(tmp_path):
    data = rj.Rankings.parse(["a", ""], ["a", "b"])
    for kind, last_line in (("cat", "1: {},{1,2}"), ("csv", "1,,")):
        write(data, tmp_path / f"out.{kind}")
        assert (tmp_path / f"out.{kind}").read_text().splitlines()[-1] == last_line


def test_no_cell_of_a_csv_is_a_formula(tmp_path):
    write(rj.Rankings(["=1+1", "-2", "@x", "+y"], [[0, -1, 1, 1]]), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as stream:
        assert not [cell for row in csv.reader(stream) for cell in row if cell[0] in "=+-@"]


@pytest.mark.parametrize(
    ("name", "items", "tiers", "weight", "message"),
    [
        ("out.soc", "abc", [0, 1, 1], 1, "ties.*Use .toi"),
        ("out.soi", "abc", [0, 0, 1], 1, "ties.*Use .toi"),
        ("out.toc", "abc", [0, 1, -1], 1, "not compared.*Use .toi"),
        ("out.toi", "abc", [0, 1, 2], 0.5, "fractional.*Use .csv"),
        ("out.toi", [" a", "b"], [0, 1], 1, "spaces.*Use .csv"),
        ("out.csv", ["a\nb", "c"], [0, 1], 1, "control character"),
    ],
)
def test_a_refusal_leaves_the_old_file(tmp_path, name, items, tiers, weight, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=message):
        write(rj.Rankings(list(items), [tiers], [weight]), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_output_is_checked_before_any_work(tmp_path):
    with pytest.raises(ValueError, match="extension"):
        check_output(tmp_path / "out.xlsx")
    with pytest.raises(ValueError, match="does not exist"):
        check_output(tmp_path / "absent" / "out.csv")


PIECES = [*(bytes([byte]) for byte in b'\n\r\t ,;|:"#{}[]()=-019a\x00\xff'), b"9" * 30, b"1e99"]
OPTIONS = [{}] * 6 + [{"best": "low"}, {"best": "high"}, {"header": 0}, {"header": 2}]
OPTIONS += [{"columns": "2-3"}, {"columns": "1-3"}, {"columns": "2"}, {"stop_at": "skip"}]
OPTIONS += [{"scale": "a,b"}, {"weight": 1}, {"drop_blank": True}, {"separator": " "}]
OPTIONS += [{"id": 1}, {"covariates": "1,2"}]
OPTIONS += [{"layout": layout} for layout in LINE_LAYOUTS + TABLE_LAYOUTS]


def mutated(content, chance):
    for _ in range(chance.randint(1, 4)):
        start = chance.randrange(len(content) + 1)
        copied = content[chance.randrange(len(content) + 1) :][:20]
        inserted = chance.choice([b"", copied, chance.choice(PIECES), chance.choice(PIECES)])
        content = content[:start] + inserted + content[start + chance.choice([0, 1, 1, 5, 999]) :]
    return content


ORIGINALS = {name: text.encode() for name, text in (SAMPLES | EXPORTS).items()}
ORIGINALS |= {name: text.encode() for name, (text, _) in COMPARISONS.items()}
ORIGINALS["records"] = b'[{"id": 1, "order": ["a", "b"]}, {"id": 2, "order": ["b", ["a", "c"]]}]'
ORIGINALS["workbook"] = workbook(Ballots=rows_in(SAMPLES["rank-columns"]))


@pytest.mark.parametrize("original", ORIGINALS)
def test_a_mutated_file_gives_data_or_our_error(tmp_path, original):
    chance, path = random.Random(original), tmp_path / "ballots"
    for _ in range(60):
        path.write_bytes(mutated(ORIGINALS[original], chance))
        try:
            data = rj.read(path, **chance.choice(OPTIONS))
        except ValueError as error:
            assert isinstance(error.__context__, ReadError), path.read_bytes()
        else:
            assert data.notes[0].startswith(f"read {path} as "), path.read_bytes()


@pytest.mark.parametrize("name", ["a > b^2 c", "a||b>c", "/EMPTY/"])
def test_names_that_hold_the_marks_of_other_formats(name, tmp_path):
    rj.write(data := rj.Rankings([name, "z"], [[0, 1], [1, 0]]), tmp_path / "marks.csv")
    again = rj.read(tmp_path / "marks.csv")
    assert (again.items, again.tiers.tolist()) == (data.items, data.tiers.tolist())


@pytest.mark.parametrize(
    ("text", "kind", "word"),
    [
        ("a|b|c\nb|a\nc\n", "soi", "original"),
        ("a|b|c\nb|a\nc\n", "toc", "imbued"),
        ("a|b|c\nc|a\n", "soc", "imbued"),
        ("a|b|c\nc|a,b\n", "toc", "original"),
        ("a,b,c\n1,0,0\n0,1,1\n", "toc", "induced"),
        ("a,b,c\n1,0,0\n0,1,1\n", "cat", "original"),
        ('"weight","Rank [a]","Rank [b]"\n1.0,1,2\n', "soc", "original"),
    ],
)
def test_the_modification_type(command, tmp_path, text, kind, word):
    (source := tmp_path / "source").write_text(text)
    command("convert", source, tmp_path / f"out.{kind}")
    assert f"TYPE: {word}\n" in (tmp_path / f"out.{kind}").read_text()


def test_write_labels_padded_and_simulated_orders(tmp_path):
    path = tmp_path / "out.toc"
    write(rj.Rankings.parse(["a", "b|a"], ["a", "b", "c"]), path)
    assert "TYPE: imbued" in path.read_text()
    path.write_text(path.read_text().replace("imbued", "synthetic"))
    write(rj.read(path), path)
    assert "TYPE: synthetic" in path.read_text()
