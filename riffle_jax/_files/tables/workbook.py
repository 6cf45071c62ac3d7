"""The sheets of a workbook: .xlsx, .xls or .ods."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

from riffle_jax._base.names import listing, suggestion
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.content import OLD_EXCEL, parsing, pieces_of
from riffle_jax._files.errors import Doubt, NoRankings, ReadError, Remedy, flag, option
from riffle_jax._files.labels import UNCOMPUTED
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.grid import Grid, GridReader, grid_of, rows_of

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)["']""")
# In .ods and Strict .xlsx: an error, or a formula without a value. calamine gives them as empty.
_NO_VALUE = re.compile(
    rb'value-type="error"|<c [^>]*t="e"|<c (?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|</c>)'
    rb"|<table:table-cell(?![^>]*value-type)[^>]*table:formula[^>]*/>"
)
_SPANNED = re.compile(rb'-spanned="(?!1")')


class Sheet(NamedTuple):
    name: str
    is_listed: bool  # Whether it is visible, and holds anything.
    grid: Callable[[], Grid]


def sheets_in(content: bytes, encoding: str | None) -> list[Sheet]:
    """Only openpyxl and xlrd tell an error from an empty cell, so they read all that they can."""
    with parsing("workbook"):
        if content.startswith(OLD_EXCEL):
            sheets = _by_xlrd(content, encoding)
        else:
            archive = zipfile.ZipFile(io.BytesIO(content))
            is_other = "mimetype" in archive.namelist() or b"purl.oclc" in archive.read(
                "_rels/.rels"
            )
            sheets = _by_calamine(content, archive) if is_other else _by_openpyxl(content)
    if not sheets:
        raise ReadError("the workbook has no sheet. Check that it is the right file")
    return [sheet._replace(grid=cache(parsing("workbook")(sheet.grid))) for sheet in sheets]


def read_workbook(
    sheets: list[Sheet], read_grid: GridReader, options: Options, report: Report
) -> Ballots:
    """The ballots on the chosen sheet, or else on the first visible one that has any."""
    chosen = _candidates(sheets, options.sheet)
    failures = []
    for sheet in chosen:
        attempt = Report(report.source, cluster=report.cluster)
        others = [other.name for other in chosen if other is not sheet]
        try:
            ballots = read_grid(sheet.grid(), options, attempt)
        except ReadError as error:
            if others:
                error.reworded(f"on the sheet {sheet.name!r}, {error}", error.line)
            if isinstance(error, NoRankings):
                failures.append(error)
                continue
            if isinstance(error, Doubt):
                error.remedies += tuple(Remedy({"sheet": n}, "that sheet is meant") for n in others)
            elif others:
                error.reworded(f"{error}. For another sheet, use {flag('sheet')}", error.line)
            raise
        vars(report).update(vars(attempt))
        report.details.insert(0, f"sheet {sheet.name!r}")
        if sheet.grid().hides_merged:
            report.warnings.append(
                "only the first of merged cells was read. If they hold marks, save it as .xlsx"
            )
        if others:
            report.warnings.append(
                f"only the sheet {sheet.name!r} was read, not {listing(others, 3)}. "
                f"Choose with {option('sheet', others[0])}"
            )
        return ballots
    raise failures[0]


def _candidates(sheets: list[Sheet], wanted: str | None) -> list[Sheet]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.is_listed] or sheets[:1]
    known = {str(n): sheet for n, sheet in enumerate(sheets, 1)} | {s.name: s for s in sheets}
    if wanted not in known:
        raise ReadError(
            f"it has no sheet {wanted!r}. {suggestion(wanted, [s.name for s in sheets])}"
        )
    return [known[wanted]]


def _by_xlrd(content: bytes, encoding: str | None) -> list[Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content,
        logfile=io.StringIO(),
        encoding_override=encoding,
        formatting_info=True,
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def grid(sheet: Any) -> Grid:
        merged = [(left + 1, top + 1, right, end) for top, end, left, right in sheet.merged_cells]
        return replace(grid_of(rows_of(map(value, row) for row in sheet)), merged=merged)

    return [Sheet(s.name, bool(s.nrows and not s.visibility), partial(grid, s)) for s in book]


def _by_calamine(content: bytes, archive: zipfile.ZipFile) -> list[Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    if any(_found(_NO_VALUE, archive, part) for part in archive.namelist()):
        raise ReadError(
            "a cell holds an error such as #REF!, or a formula with no value. Mend it, or save "
            "the workbook as an ordinary .xlsx file, in which such a cell can be found"
        )
    spans = "content.xml" in archive.namelist() and bool(_found(_SPANNED, archive, "content.xml"))
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def grid(sheet: Any) -> Grid:
        check_shape(sheet.total_height, sheet.total_width, "columns")
        merged = [
            (a[1] + 1, a[0] + 1, z[1] + 1, z[0] + 1) for a, z in sheet.merged_cell_ranges or ()
        ]
        rows = rows_of(sheet.to_python(skip_empty_area=False))
        return replace(grid_of(rows), merged=merged, hides_merged=spans)

    sheets = [(book.get_sheet_by_name(s.name), s.visible) for s in book.sheets_metadata]
    return [
        Sheet(
            sheet.name,
            bool(sheet.height) and shown == SheetVisibleEnum.Visible,
            partial(grid, sheet),
        )
        for sheet, shown in sheets
    ]


def _by_openpyxl(content: bytes) -> list[Sheet]:
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils import range_boundaries

    def opened(values: bool) -> Any:
        """A reader that gives a formula's last value, or else its text."""
        reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=values)
        reader.read()
        for sheet in reader.wb.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong size, which would cut it short.
        return reader

    def grid(sheet: Any) -> Grid:
        # The streaming reader reports no formulas or merged cells, so a glance at the XML does.
        part = next(link.target for s, link in book.parser.find_sheets() if s.name == sheet.title)
        has_formulas = _found(_FORMULA, book.archive, part)
        rows = _computed(sheet, opened(False).wb[sheet.title]) if has_formulas else sheet.values
        merged = [range_boundaries(cells.decode()) for cells in _found(_MERGED, book.archive, part)]
        return replace(grid_of(rows_of(rows)), merged=merged)

    book = opened(True)
    return [
        Sheet(s.title, s.sheet_state == "visible" and any(map(any, s.values)), partial(grid, s))
        for s in book.wb.worksheets
    ]


def _found(pattern: re.Pattern[bytes], archive: zipfile.ZipFile, part: str) -> set[bytes]:
    matches, tail = set(), b""
    with archive.open(part) as stream:
        for piece in pieces_of(stream):
            matches.update(pattern.findall(tail + piece))
            tail = piece[-1024:]
    return matches


def _computed(sheet: Any, formulas: Any) -> Iterator[list[Any]]:
    """The values, with `UNCOMPUTED` for a formula that has none. One may give empty text."""
    for cells, sources in zip(sheet.rows, formulas.rows, strict=True):
        yield [
            UNCOMPUTED if (source.data_type, c.data_type, c.value) == ("f", "n", None) else c.value
            for c, source in zip(cells, sources, strict=True)
        ]
