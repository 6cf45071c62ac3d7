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


def ods(rows):
    def cell(text):
        error = ' calcext:value-type="error"' * (text == "#REF!")
        opening = f'<table:table-cell office:value-type="string"{error}>'
        return f"{opening}<text:p>{text}</text:p></table:table-cell>"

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
