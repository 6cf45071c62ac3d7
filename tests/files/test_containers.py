"""Workbooks, and the files of statistics packages."""

import io
import sys
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt

import riffle_jax as rj
from tests.files.helpers import bars
from tests.files.samples import EXPECTED, TABLES
from tests.files.test_resaved import rows_in, workbook, zipped

STRICT = {
    b"schemas.openxmlformats.org/spreadsheetml/2006": b"purl.oclc.org/ooxml/spreadsheetml",
    b"schemas.openxmlformats.org/officeDocument/2006": b"purl.oclc.org/ooxml/officeDocument",
}


def xls(rows, merged=None):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Ballots", cell_overwrite_ok=True)
    for line, row in enumerate(rows):
        for column, cell in enumerate(row):
            if cell == "#REF!":
                sheet.row(line).set_cell_error(column, cell)
            elif cell:
                sheet.write(line, column, int(cell) if cell.isdigit() else cell)
    if merged:
        sheet.merge(*merged)
    book.save(packed := io.BytesIO())
    return packed.getvalue()


ODS_CELLS = {
    "#REF!": '<table:table-cell office:value-type="string" calcext:value-type="error">',
    "tied": '<table:table-cell office:value-type="string" table:number-columns-spanned="2">',
    "=A2": '<table:table-cell table:formula="of:=A2" table:style-name="plain"/>',
    None: "<table:covered-table-cell/>",
}


def ods(rows):
    def cell(text):
        opening = ODS_CELLS.get(text, '<table:table-cell office:value-type="string">')
        shown = "1" if text == "tied" else text
        return opening + f"<text:p>{shown}</text:p></table:table-cell>" * (opening[-2] != "/")

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<table:table table:name="Ballots">{body}</table:table>',
    }
    return zipped(**parts)


def strict(rows):
    with zipfile.ZipFile(io.BytesIO(workbook(Ballots=rows))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for old, new in STRICT.items():
        parts = {name: part.replace(old, new) for name, part in parts.items()}
    return zipped(**parts)


@pytest.mark.parametrize("save", [xls, ods, strict])
@pytest.mark.parametrize("layout", TABLES)
def test_any_workbook(read, save, layout):
    assert bars(read(save(rows_in(TABLES[layout])))) == EXPECTED


@pytest.mark.parametrize("save", [xls, ods, strict])
def test_an_error_is_never_an_empty_cell(read, save):
    with pytest.raises(ValueError, match="#REF!"):
        read(save([["1st", "2nd"], ["a", "#REF!"], ["b", "a"]]))


def test_merged_cells_in_an_old_workbook(read):
    rows = [["a", "b", "c"], ["1", "", "3"], ["3", "2", "1"]]
    assert bars(read(xls(rows, merged=(1, 1, 0, 1)))) == ["a,b|c", "c|b|a"]


def test_merged_cells_in_an_open_document(read):
    rows = [["id", "a", "b", "c"], ["x", "3", "2", "1"], ["y", "tied", None, "3"]]
    assert bars(read(ods(rows))) == ["c|b|a", "a,b|c"]


@pytest.mark.parametrize("save", [ods, strict])
def test_a_formula_without_a_value_is_never_an_empty_cell(read, save):
    with pytest.raises(ValueError, match="line 3: a formula has no value"):
        read(save([["1st", "2nd"], ["b", "a"], ["a", "=A2"]]))


def test_styles_hold_no_ballots(read):
    with zipfile.ZipFile(io.BytesIO(workbook(Ballots=[["1st", "2nd"], ["b", "a"]]))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    odd = parts["xl/styles.xml"].replace(b"gray125", b"tartan").replace(b"<font>", b'<font x="1">')
    assert b"tartan" in odd
    assert bars(read(zipped(**parts | {"xl/styles.xml": odd}))) == ["b|a"]


@pytest.mark.parametrize(
    "table",
    [
        {"order": [["b", "a", "c"], ["a", "c"]]},
        {"order": [[b"b", b"a", b"c"], [b"a", b"c"]]},
        {"1st": [b"b", b"a"], "2nd": [b"a", b"c"]},
        {"rank": pa.array([{"b": 1, "a": 2}, {"a": 1, "c": 2}], pa.map_(pa.string(), pa.int8()))},
    ],
)
def test_parquet_with_lists_maps_and_bytes(read, table):
    pq.write_table(pa.table(table), packed := io.BytesIO())
    assert bars(read(packed.getvalue())) == ["b|a|c", "a|c|b"]


def test_arrays_in_a_frame_are_lists():
    frame = pa.table({"order": [["b", "a", "c"], ["a", "c"]]}).to_pandas()
    assert bars(rj.read(frame)) == ["b|a|c", "a|c|b"]


def test_parquet_with_lists_and_categories(read):
    table = {
        "town": pa.array(["Ely", None]).dictionary_encode(),
        "order": [["b", "a"], ["a", "c", "b"]],
    }
    pq.write_table(pa.table(table), packed := io.BytesIO())
    data = read(packed.getvalue(), covariates="town")
    assert (bars(data), data.covariates["town"].tolist()) == (["b|a|c", "a|c|b"], ["Ely", None])


@pytest.fixture(params=["sav", "dta"])
def labelled(request, tmp_path):
    def read_saved(columns, labels, titles=None, **options):
        write = getattr(pyreadstat, f"write_{request.param}")
        frame, path = pd.DataFrame(columns), tmp_path / "survey"
        write(frame, str(path), variable_value_labels=labels, column_labels=titles)
        return rj.read(path, **options)

    return read_saved


def test_value_labels_name_items_and_categories(labelled):
    trees = {1: "Oak", 2: "Elm", 3: "Fir"}
    labels = {"rank1": trees, "rank2": trees, "sex": {1: "F", 2: "M"}}
    data = labelled({"rank1": [2, 3], "rank2": [1, 2], "sex": [2, 1]}, labels, covariates="sex")
    assert (bars(data), [*data.covariates["sex"]]) == (["Elm|Oak|Fir", "Fir|Elm|Oak"], ["M", "F"])


def test_labels_on_the_ends_of_a_scale_leave_its_numbers(labelled):
    ends = {1: "Dearest", 3: "Least dear", 8: "Don't know"}
    columns = {"Q1_1": [1, 3, 8], "Q1_2": [2, 1, 1], "Q1_3": [3, 2, 2]}
    titles = [f"Rank these - {name}" for name in "abc"]
    assert bars(labelled(columns, dict.fromkeys(columns, ends), titles)) == [
        "a|b|c",
        "b|c|a",
        "b|c",
    ]


@pytest.mark.parametrize(
    ("ends", "first"),
    [
        (("Worst", "Best"), "c|b|a"),
        (("Not at all important", "Very important"), "c|b|a"),
        (("Strongly agree", "Strongly disagree"), "a|b|c"),
        (("Most liked", "Least liked"), "a|b|c"),
    ],
)
def test_labels_on_the_ends_of_a_scale_say_which_is_best(labelled, ends, first):
    columns = {"a": [1, 3, 2], "b": [2, 1, 1], "c": [3, 2, 3]}
    labels = {name: dict(zip((1, 3), ends, strict=True)) for name in columns}
    assert bars(labelled(columns, labels))[0] == first


def test_best_orders_the_codes_behind_unknown_words(labelled):
    words = {name: {1: "yuk", 2: "meh", 3: "wow"} for name in "ab"}
    assert bars(labelled({"a": [1, 3], "b": [2, 2]}, words, best="high")) == ["b|a", "a|b"]


def test_a_declared_missing_code_is_no_mark(tmp_path):
    frame, path = pd.DataFrame({"a": [1, 0.5], "b": [2, 1], "c": [3, 2]}), tmp_path / "survey"
    pyreadstat.write_sav(frame, str(path), missing_ranges={"a": [0.5]})
    assert bars(rj.read(path)) == ["a|b|c", "b|c|a"]


@pytest.mark.parametrize("opening", [b"PAR1\x15", b"$FL2", b"<stata_dta>"])
def test_a_damaged_file_and_a_missing_extra(read, monkeypatch, opening):
    with pytest.raises(ValueError, match="cannot read the"):
        read(opening + bytes(40))
    for name in ("pyarrow.parquet", "pyreadstat"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ValueError, match=r"riffle-jax\[formats\]"):
        read(opening)
