"""The sheets of a workbook: .xlsx, .xls or .ods."""

import io
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

from riffle_jax._base.names import listing, suggestion
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.content import parsing
from riffle_jax._files.errors import Doubt, NoRankings, ReadError, Remedy, flag, option
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.grid import Grid, GridReader, grid_of, rows_of
from riffle_jax._files.tables.sheet_markup import markup_of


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
        markup = markup_of(content, sheet.name)
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        for (row, column), text in markup.faults.items():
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

    def opened(about: calamine.SheetMetadata) -> Sheet:
        try:
            sheet = book.get_sheet_by_name(about.name, load_merged_cells=True)
        except calamine.MergedCellsNotSupported:
            sheet = book.get_sheet_by_name(about.name, load_merged_cells=False)
        is_listed = bool(sheet.height) and about.visible == calamine.SheetVisibleEnum.Visible
        return Sheet(about.name, is_listed, cache(partial(grid, sheet)))

    sheets = [opened(s) for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    if not sheets:
        raise ReadError("the workbook has no sheet. Check that it is the right file")
    return sheets


def read_workbook(
    sheets: list[Sheet], read_grid: GridReader, options: Options, report: Report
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
