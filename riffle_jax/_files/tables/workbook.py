"""The sheets of a workbook: .xlsx, .xls or .ods.

python-calamine reads the cells. But it gives a formula that has no saved value as an empty cell,
which would pass for no mark. In .ods it does the same with an error, and knows of no merged cells.
So we look for those in the sheet's XML.
"""

import io
import re
import zipfile
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple
from xml.parsers import expat

from riffle_jax._base.names import listing, suggestion
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.content import parsing, pieces_of
from riffle_jax._files.errors import Doubt, NoRankings, ReadError, Remedy, flag, option
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.grid import Grid, GridReader, grid_of, rows_of
from riffle_jax._files.vocabulary import UNCOMPUTED

Cell = tuple[int, int]  # A row and a column, from 0.

_BARE_FORMULA = re.compile(
    rb"""<(?:\w+:)?c\s(?![^>]*\bt=["']str)[^>]*?\br=["']([A-Z]+)([0-9]+)[^>]*>\s*"""
    rb"<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>)?\s*(?:<(?:\w+:)?v\s*(?:/>|></)|</(?:\w+:)?c>)"
)


class Sheet(NamedTuple):
    name: str
    is_listed: bool  # Whether it is visible, and holds anything.
    grid: Callable[[], Grid]


@parsing("workbook")
def sheets_in(content: bytes) -> list[Sheet]:
    """Every sheet. Its cells become a grid only when they are asked for."""
    import python_calamine as calamine

    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    @parsing("workbook")
    def grid(sheet: calamine.CalamineSheet) -> Grid:
        check_shape(sheet.total_height, sheet.total_width, "columns")
        markup = _markup_of(content, sheet.name)
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        for (row, column), text in markup.errors.items():
            check_shape(row + 1, column + 1, "columns")
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = text
        values = (
            [c.value if isinstance(c, calamine.CellError) else c for c in row] for row in rows
        )
        ranges = sheet.merged_cell_ranges if markup.merged is None else markup.merged
        merged = [(left + 1, top + 1, right + 1, end + 1) for (top, left), (end, right) in ranges]
        return replace(grid_of(rows_of(values)), merged=merged)

    def opened(metadata: calamine.SheetMetadata) -> Sheet:
        try:
            sheet = book.get_sheet_by_name(metadata.name, load_merged_cells=True)
        except calamine.MergedCellsNotSupported:
            sheet = book.get_sheet_by_name(metadata.name, load_merged_cells=False)
        is_listed = bool(sheet.height) and metadata.visible == calamine.SheetVisibleEnum.Visible
        return Sheet(metadata.name, is_listed, cache(partial(grid, sheet)))

    sheets = [opened(s) for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    if not sheets:
        raise ReadError("the workbook has no sheet. Check that it is the right file")
    return sheets


def read_workbook(
    sheets: list[Sheet], read_grid: GridReader, options: ReadOptions, report: Report
) -> Ballots:
    """The ballots on the chosen sheet, or else on the first visible one that has any."""
    chosen = _candidates(sheets, options.sheet)
    failures = []
    for sheet in chosen:
        attempt = deepcopy(report)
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


@dataclass
class _Markup:
    """The text to put in each cell that has no value, and in .ods the corners of merged ranges."""

    errors: dict[Cell, str] = field(default_factory=dict)
    merged: list[tuple[Cell, Cell]] | None = None


def _markup_of(content: bytes, sheet: str) -> _Markup:
    """What the sheet's XML adds to its cells. That is nothing for .xls, which is not XML."""
    if not content.startswith(b"PK"):
        return _Markup()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        is_ods = "content.xml" in archive.namelist()
        return _ods_markup(archive, sheet) if is_ods else _xlsx_markup(archive, sheet)


def _parse(
    archive: zipfile.ZipFile,
    part: str,
    on_element: Callable[[str, dict[str, str]], None],
    on_text: Callable[[str], None] | None = None,
) -> None:
    """Pass on the name and the attributes of each element, without their prefixes."""
    parser = expat.ParserCreate()
    parser.buffer_text, parser.CharacterDataHandler = True, on_text
    parser.StartElementHandler = lambda name, attributes: on_element(
        name.rpartition(":")[2], {key.rpartition(":")[2]: text for key, text in attributes.items()}
    )
    with archive.open(part) as stream:
        parser.ParseFile(stream)


def _xlsx_markup(archive: zipfile.ZipFile, sheet: str) -> _Markup:
    elements: list[dict[str, str]] = []
    for part in {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} & {*archive.namelist()}:
        _parse(archive, part, lambda _, attributes: elements.append(attributes))
    links = {
        element["id"] for element in elements if element.get("name") == sheet and "id" in element
    }
    markup, tail = _Markup(), b""
    for target in (element["Target"] for element in elements if element.get("Id") in links):
        with archive.open("xl/" + target.removeprefix("/").removeprefix("xl/")) as stream:
            for piece in pieces_of(stream):
                for letters, line in _BARE_FORMULA.findall(tail + piece):
                    column = sum(26**n * (c - ord("A") + 1) for n, c in enumerate(letters[::-1]))
                    markup.errors[int(line) - 1, column - 1] = UNCOMPUTED
                tail = piece[-(2**14) :]
    return markup


def _ods_markup(archive: zipfile.ZipFile, sheet: str) -> _Markup:
    errors: dict[Cell, str] = {}
    merged: list[tuple[Cell, Cell]] = []
    # One element stands for a block of equal cells, at these rows and columns.
    is_wanted, rows, columns = False, range(0), range(0)

    def cells() -> list[Cell]:
        check_shape(rows.stop, columns.stop, "columns")
        return [*product(rows, columns)]

    def on_element(name: str, attributes: dict[str, str]) -> None:
        nonlocal is_wanted, rows, columns

        def count(what: str) -> int:
            return int(attributes.get(f"number-{what}", 1))

        if name == "table":
            is_wanted, rows = attributes.get("name") == sheet, range(0)
        elif is_wanted and name == "table-row":
            rows, columns = range(rows.stop, rows.stop + count("rows-repeated")), range(0)
        elif is_wanted and name.endswith("table-cell"):
            columns = range(columns.stop, columns.stop + count("columns-repeated"))
            down, across = count("rows-spanned") - 1, count("columns-spanned") - 1
            if down or across:
                merged.extend(((r, c), (r + down, c + across)) for r, c in cells())
            if attributes.get("value-type") == "error":
                errors.update(dict.fromkeys(cells(), "#ERROR!"))
            elif "formula" in attributes and "value-type" not in attributes:
                errors.update(dict.fromkeys(cells(), UNCOMPUTED))
        elif is_wanted and name == "p" and errors.get((rows.start, columns.start)) == UNCOMPUTED:
            on_text("")  # A formula that gives empty text has no type, but it has a paragraph.

    def on_text(text: str) -> None:
        if is_wanted and (rows.start, columns.start) in errors and not text.isspace():
            errors.update(dict.fromkeys(cells(), text))

    _parse(archive, "content.xml", on_element, on_text)
    return _Markup(errors, merged)
