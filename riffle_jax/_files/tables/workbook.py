"""The cells of an Excel workbook."""

import io
import warnings
from contextlib import closing
from typing import Any

from riffle_jax._base.names import listing, suggestion
from riffle_jax._files.errors import ReadError, option
from riffle_jax._files.report import Report
from riffle_jax._files.tables.grid import Grid, grid_of, rows_of


def workbook_grid(content: bytes, sheet: str | None, report: Report) -> Grid:
    """The chosen sheet, or else the first that is visible and not empty."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            # Its warnings are about styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            with closing(book):
                return grid_of(rows_of(_values(_chosen(book.worksheets, sheet, report))))
    except (ReadError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in the zip and XML parsers.
        raise ReadError(f"cannot read the workbook ({error}). Save it again as .xlsx") from None


def _values(sheet: Any) -> Any:
    # Some programs record the wrong size for a sheet, which would cut it short.
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=True)


def _chosen(sheets: list[Any], wanted: str | None, report: Report) -> Any:
    by_name = {sheet.title: sheet for sheet in sheets}
    if wanted is not None:
        known = {str(number): sheet for number, sheet in enumerate(sheets, 1)} | by_name
        if wanted not in known:
            raise ReadError(f"it has no sheet {wanted!r}. {suggestion(wanted, by_name)}")
        chosen, others = known[wanted], []
    else:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        filled = [sheet for sheet in visible if any(any(row) for row in _values(sheet))]
        chosen, *others = filled or sheets[:1]
    report.details.append(f"sheet {chosen.title!r}")
    if others:
        report.warnings.append(
            f"only the sheet {chosen.title!r} was read, not "
            f"{listing([sheet.title for sheet in others], 3)}. "
            f"Choose with {option('sheet', others[0].title)}"
        )
    return chosen
