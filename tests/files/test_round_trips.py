"""What is written reads back the same, and a damaged file gives data or a clear error."""

import csv
import random

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from preflibtools.instances import get_parsed_instance

import riffle_jax as rj
from riffle_jax._base.tiers import without_gaps
from riffle_jax._files.errors import ReadError
from riffle_jax._files.options import LINE_LAYOUTS, TABLE_LAYOUTS
from riffle_jax._files.write import check_output, write
from tests.files.helpers import tally
from tests.files.samples import SAMPLES
from tests.files.test_resaved import rows_in, workbook
from tests.files.test_tables import EXPORTS

AWKWARD = ["=1+1", "weight", "ID", "rank1", "1st choice", "N/A", "&amp;", "a(1)", "a(2)", "1", "2"]
AWKWARD += ["a|b", "a;b", 'a,"b"', "[a]", "# a: b", "Total", "Response", "a\xa0b", "e\u0301"]
names = st.sampled_from(AWKWARD) | st.text(
    st.characters(exclude_categories=["Cc", "Cs", "Zl", "Zp"]), min_size=1, max_size=6
).filter(str.strip)
reusing_a_folder = settings(
    max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@st.composite
def rankings(draw, names, weights, lowest=-1):
    items = draw(st.lists(names, min_size=1, max_size=6, unique=True))
    row = st.lists(st.integers(lowest, 5), min_size=len(items), max_size=len(items))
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


@reusing_a_folder
@given(rankings(names.map(str.strip), st.integers(1, 10**9)), st.sampled_from(["toi", "cat"]))
def test_preflib_holds_whole_counts(tmp_path, data, kind):
    write(data, tmp_path / f"out.{kind}")
    back = rj.read(tmp_path / f"out.{kind}")
    assert back.items == data.items
    assert tally(back) == tally(data)


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("soc", ["c|a|b|d", "a|b|c", "c|a|b|d"]),
        ("soi", ["c|a", "", "d|c|b|a", "c|a"]),
        ("toc", ["c|a", "a,b|d", ""]),
        ("toi", ["c|a", "a,b|d", ""]),
        ("cat", ["c|a", "a,b", ""]),
    ],
)
def test_preflibtools_reads_what_is_written(tmp_path, kind, lines):
    data = rj.Rankings.parse(lines, ["a", "b", "c", "d"], np.arange(len(lines)) + 2)
    write(data, tmp_path / f"out.{kind}")
    theirs = get_parsed_instance(str(tmp_path / f"out.{kind}"))
    items = [theirs.alternatives_name[number] for number in (1, 2, 3, 4)]
    orders = [[[items[n - 1] for n in tie] for tie in order] for order in theirs.multiplicity]
    counts = list(theirs.multiplicity.values())
    assert theirs.num_voters == data.weights.sum()
    assert tally(rj.Rankings.from_orderings(orders, items, counts)) == tally(data)
    assert tally(rj.read(tmp_path / f"out.{kind}")) == tally(data)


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
OPTIONS += [{"layout": layout} for layout in LINE_LAYOUTS + TABLE_LAYOUTS]


def mutated(content, chance):
    for _ in range(chance.randint(1, 4)):
        start = chance.randrange(len(content) + 1)
        copied = content[chance.randrange(len(content) + 1) :][:20]
        inserted = chance.choice([b"", copied, chance.choice(PIECES), chance.choice(PIECES)])
        content = content[:start] + inserted + content[start + chance.choice([0, 1, 1, 5, 999]) :]
    return content


ORIGINALS = {name: text.encode() for name, text in (SAMPLES | EXPORTS).items()}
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
