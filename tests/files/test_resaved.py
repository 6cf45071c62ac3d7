"""A file gives the same rankings however a person or a spreadsheet saved it."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile

import openpyxl
import pytest

from tests.files.helpers import bars
from tests.files.samples import COMPARISONS, EXPECTED, SAMPLES, TABLES


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def delimited(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([int(cell) if cell.isdigit() else cell or None for cell in row])
    packed = io.BytesIO()
    book.save(packed)
    return packed.getvalue()


def rows_in(text):
    return list(csv.reader(io.StringIO(text)))


SAVES = {
    "as it is": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "old mac line ends": lambda text: text.replace("\n", "\r"),
    "windows line ends": lambda text: text.replace("\n", "\r\n"),
    "no last line end": lambda text: text.rstrip(),
    "empty lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "stray spaces": lambda text: text.replace("\n", "  \n "),
    "code fence": lambda text: f"```\n{text}```\n",
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": lambda text: zipped(ballots=text),
}
TABLE_SAVES = {
    "semicolons": lambda rows: delimited(rows, delimiter=";"),
    "tabs in utf-16": lambda rows: delimited(rows, delimiter="\t").encode("utf-16"),
    "pipes": lambda rows: delimited(rows, delimiter="|"),
    "declared separator": lambda rows: "sep=;\n" + delimited(rows, delimiter=";"),
    "all quoted": lambda rows: delimited(rows, quoting=csv.QUOTE_ALL),
    "spaces by quotes": lambda rows: delimited(rows, quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "padded cells": lambda rows: delimited([[f" {cell}\xa0" for cell in row] for row in rows]),
    "split accents": lambda rows: unicodedata.normalize("NFD", delimited(rows)),
    "entities": lambda rows: delimited([[c.replace("ë", "&euml;") for c in row] for row in rows]),
    "title": lambda rows: delimited([["Results, by ward"], [], *rows]),
    "title and semicolons": lambda rows: delimited([["Poll, final"], *rows], delimiter=";"),
    "export details": lambda rows: delimited([["Exported:", "May 1"], ["# By hand"], *rows]),
    "rows of separators": lambda rows: delimited([*rows[:2], [""] * 3, *rows[2:], [""] * 3]),
    "trailing separator": lambda rows: delimited([[*row, ""] for row in rows]),
    "workbook": lambda rows: workbook(Ballots=rows),
    "workbook with a title": lambda rows: workbook(Ballots=[["Results"], [], *rows]),
}


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("layout", SAMPLES)
def test_any_file(read, layout, save):
    data = read(SAVES[save](SAMPLES[layout]))
    assert bars(data) == EXPECTED
    assert f"as {layout}: 5 ballots over 4 items" in data.notes[0]


@pytest.mark.parametrize("save", TABLE_SAVES)
@pytest.mark.parametrize("layout", TABLES)
def test_any_table(read, layout, save):
    assert bars(read(TABLE_SAVES[save](rows_in(TABLES[layout])))) == EXPECTED


@pytest.mark.parametrize("layout", COMPARISONS)
def test_any_table_of_comparisons(read, layout):
    text, expected = COMPARISONS[layout]
    for name, save in TABLE_SAVES.items():
        assert bars(read(save(rows_in(text)))) == expected, name


@pytest.mark.parametrize("layout", ["rank-columns", "item-columns", "long", "one-cell"])
def test_rows_that_are_not_ballots(read, layout):
    header, *rows = rows_in(TABLES[layout])
    data = read(delimited([header, *rows[:2], header, *rows[2:], ["Total", "", "15"]]))
    assert bars(data) == EXPECTED
    assert "1 repeated header row skipped" in data.notes[0]
    assert "'Total', was skipped" in data.notes[1]


@pytest.mark.parametrize("layout", ["rank-columns", "item-columns", "long", "one-cell"])
def test_order_of_columns(read, layout):
    rows = [["checked", *reversed(row)] for row in rows_in(TABLES[layout])]
    rows[0][0] = "Remarks"
    assert bars(read(delimited(rows))) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["José Müller", "Seán Brien"]),
        ("cp1251", ["Иванов", "Петрова"]),
        ("cp932", ["さとう", "田中"]),
    ],
)
def test_a_code_page_is_guessed_aloud(read, encoding, names):
    data = read(f"rank1,rank2\n{','.join(names)}\n".encode(encoding))
    assert list(data.items) == names
    assert "--encoding" in data.notes[1]


def test_a_guess_shows_a_word_from_anywhere_in_the_file(read):
    data = read(("rank1,rank2\n" + "Ann,Bob\n" * 40_000 + "René,Bob\n").encode("cp1252"))
    assert data.items == ("Ann", "Bob", "René")
    assert "guessed as cp1252, giving 'René'" in data.notes[1]


@pytest.mark.parametrize("layout", SAMPLES)
def test_any_file_in_a_code_page(read, layout):
    text = SAMPLES[layout].replace("Zoë", "Zoé Müller")
    assert bars(read(text.encode("cp1252"))) == bars(read(text))


@pytest.mark.parametrize("opening", ["\ufeff1st,2nd\nAl,Bo\n", "1st,2nd\nZoë,Bo\n"])
def test_a_bad_byte_does_not_change_the_encoding(read, opening):
    with pytest.raises(ValueError, match="line 3: it is not valid utf-8"):
        read(opening.encode() + b"Ren\xe9,Bo\n")


def test_a_named_encoding_is_obeyed(read):
    content = "rank1,rank2\nZoë,Bob\n".encode("cp850")
    assert read(content, encoding="cp850").items == ("Zoë", "Bob")
    with pytest.raises(ValueError, match="line 2: it is not valid utf-8"):
        read(content, encoding="utf-8")
    with pytest.raises(ValueError, match="not an encoding"):
        read(content, encoding="klingon")


def test_other_sheets_are_pointed_out(read):
    content = workbook(Mayor=[["rank1", "rank2"], ["A", "B"]], Clerk=[["1st", "2nd"], ["C", "D"]])
    assert "--sheet Clerk" in read(content).notes[1]
    assert read(content, sheet="Clerk").items == ("C", "D")
    with pytest.raises(ValueError, match="Did you mean 'Clerk'"):
        read(content, sheet="Clerc")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b",,\n,,\n", "it is empty"),
        (b"rank1,rank2\n", "no rows below its header"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), "cannot read the workbook"),
        (gzip.compress(b"a|b\n" * 100)[:-9], "cannot unpack"),
        (zipped(one="a|b", two="b|a"), "give one file"),
        (zipped(**{"[Content_Types].xml": "<"}), "cannot read the workbook"),
        (b'rank1,rank2\nA,B\n"B,A\nA,B\n', "line 3: .*quote is not closed"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read(read, content, message):
    with pytest.raises(ValueError, match=f"ballots[:,] .*{message}"):
        read(content)


def test_full_width_brackets_and_stray_full_stops(read):
    grid = SAMPLES["mark-grid"].replace("(", "\uff08").replace(")", "\uff09")
    assert bars(read(grid)) == EXPECTED
    assert "'Bob' and 'Bob.'" in " ".join(read("1st,2nd\nBob,Al\nAl,Bob.\n").notes)
