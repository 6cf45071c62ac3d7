"""`inspect` and `convert`, run as a user runs them."""

import dataclasses
import inspect
import json
import subprocess
import sys

import pytest

import riffle_jax as rj
from riffle_jax._cli.inspect import ballot_types
from riffle_jax._cli.reading import with_reading_options
from riffle_jax._files.options import ReadOptions
from tests.files.helpers import bars, run

RECORD = "id,rank1,rank2,rank3,count\n1,a,a,b,2\n2,c,XX,UWI,3\n3,,,,1\n"


@pytest.fixture
def record(tmp_path):
    (tmp_path / "record.csv").write_text(RECORD)
    return tmp_path / "record.csv"


def test_inspect_as_json(record):
    result = json.loads(run("inspect", record, "--json", "--markers", "XX=overvote").stdout)
    assert result["items"] == ["a", "b", "c", "UWI"]
    assert result["ballots"] == 6
    assert result["layout"] == "rank-columns"
    assert result["columns_used"] == ["rank1", "rank2", "rank3"]
    assert result["columns_ignored"] == ["id"]
    assert result["repairs"] == {"repeats": 2, "skips": 0, "overvotes": 3, "blanks": 1}
    assert result["ballot_types"] == {"all tied": 1, "top 2": 5}


def test_inspect_as_text(record):
    shown = " ".join(run("inspect", record, "--unranked", "unknown").stdout.split())
    assert "omitted items not compared" in shown
    assert "some not compared 5 83.3% ####" in shown


def test_ballot_types():
    tiers = [[0, 0, 0, 0], [0, 1, 1, 1], [0, 1, 2, 2], [3, 2, 1, 0], [0, 0, 1, 1], [0, 0, 1, 2]]
    data = rj.Rankings(list("abcd"), [*tiers, [0, 1, 2, -1]], range(1, 8))
    names = ["all tied", "top 1", "top 2", "full ranking", "two tiers", "ties", "some not compared"]
    assert ballot_types(data) == dict(zip(names, range(1, 8), strict=True))


def test_convert_says_how_it_read(record, tmp_path):
    result = run("convert", record, tmp_path / "out.soi", "--drop", "UWI", "--drop", "XX")
    assert (result.returncode, result.stdout) == (0, "")
    assert "6 ballots over 3 items" in result.stderr
    assert "warning: " in result.stderr and "counts the blank ballots" in result.stderr
    assert bars(rj.read(tmp_path / "out.soi")) == ["a|b|c", "c|a,b", "a,b,c"]


@pytest.mark.parametrize(
    ("text", "names", "orders"),
    [
        (
            "# DATA TYPE: cat\n# CATEGORY NAME 1: Good\n# CATEGORY NAME 2: Fair\n"
            "# CATEGORY NAME 3: Bad\n# NUMBER ALTERNATIVES: 2\n3: {},{},{1,2}\n2: {1,2},{},{}\n"
            "1: 2,{},1\n1: {},1,{}\n",
            ["Good", "Fair", "Bad"],
            ["3: {},{},{1,2}", "2: {1,2},{},{}", "1: 2,{},1", "1: {},1,{}"],
        ),
        ("a,b\n1,1\n0,0\n0,1\n", ["Yes", "No"], ["1: {1,2},{}", "1: {},{1,2}", "1: 2,1"]),
        (
            "a,b\nPoor,Poor\nGood,N/A\nGood,\n",
            ["Good", "Poor", "Not marked"],
            ["1: {},{1,2},{}", "1: 1,{},{}", "1: 1,{},2"],
        ),
    ],
)
def test_convert_keeps_categories_or_says_that_it_cannot(command, tmp_path, text, names, orders):
    (source := tmp_path / "source").write_text(text)
    assert "warning" not in command("convert", source, tmp_path / "out.cat")[2]
    lines = (tmp_path / "out.cat").read_text().splitlines()
    assert [line.split(": ")[1] for line in lines if "CATEGORY NAME" in line] == names
    assert [line for line in lines if line[0] != "#"] == orders
    assert ".cat" in command("convert", source, tmp_path / "out.toi")[2].partition("warning")[2]


def test_csv_tells_approving_of_all_from_approving_of_none(command, tmp_path):
    (source := tmp_path / "source").write_text("a,b\n1,1\n0,0\n0,1\n")
    assert not command("convert", source, tmp_path / "out.csv")[0]
    assert (tmp_path / "out.csv").read_text().splitlines()[1:] == ["1,1,1", "1,0,0", "1,0,1"]


def test_convert_replaces_only_the_same_and_never_its_input(command, record, tmp_path):
    assert "being read" in command("convert", record, record, "--force")[2]
    (other := tmp_path / "other.csv").write_text(RECORD)
    assert "--force" in command("convert", record, other)[2]
    assert record.read_text() == other.read_text() == RECORD
    (empty := tmp_path / "empty.csv").touch()
    for arguments in ([other, "--force"], [other], [empty]):
        assert command("convert", record, *arguments)[0] == 0
    assert other.read_text() == empty.read_text() != RECORD


def test_a_missing_file_gives_a_message(tmp_path):
    result = run("inspect", tmp_path / "absent.csv")
    assert result.returncode == 1
    assert result.stderr.startswith(f"error: {tmp_path / 'absent.csv'}: cannot open it")


def test_python_and_the_command_have_the_same_options():
    options = {field.name for field in dataclasses.fields(ReadOptions)}
    assert set(inspect.signature(rj.read).parameters) == {"source", *options}
    assert set(inspect.signature(with_reading_options(lambda read: None)).parameters) == options


def test_reading_loads_no_heavy_library(record):
    script = "import sys, riffle_jax; riffle_jax.read(sys.argv[1]); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script, record], text=True)
    heavy = {"jax", "scipy", "pandas", "python_calamine", "chardet", "pyarrow", "typer"}
    assert not heavy & set(output.split())
