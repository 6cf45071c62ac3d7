"""The cells of an Excel workbook."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any

from riffle_jax._base.names import listing, suggestion
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.content import pieces_of
from riffle_jax._files.errors import NoRankings, ReadError, option
from riffle_jax._files.labels import UNCOMPUTED
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.grid import Grid, grid_of, rows_of
from riffle_jax._files.tables.layouts import read_table

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)["']""")


def read_workbook(content: bytes, options: Options, report: Report) -> Ballots:
    """The ballots on the chosen sheet, or else on the first visible one that has any."""
    with _parsing():
        book = _opened(content, values=True)
        names = _candidates(book.wb.worksheets, options.sheet)
    failures = []
    for name in names:
        with _parsing():
            grid = _grid(book, name, content)
        attempt, others = deepcopy(report), [other for other in names if other != name]
        choose = f"Choose with {option('sheet', others[0])}" if others else ""
        try:
            ballots = read_table(grid, options, attempt)
        except ReadError as error:
            where = f". That is the sheet {name!r}. {choose}" if others else ""
            failures.append(ReadError(f"{error}{where}", error.line))
            if isinstance(error, NoRankings):
                continue
            raise failures[-1] from None
        vars(report).update(vars(attempt))
        report.details.insert(0, f"sheet {name!r}")
        if others:
            unread = listing(others, 3)
            report.warnings.append(f"only the sheet {name!r} was read, not {unread}. {choose}")
        return ballots
    raise failures[0]


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # Its warnings are about styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (ReadError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in the zip and XML parsers.
        raise ReadError(f"cannot read the workbook ({error}). Save it again as .xlsx") from None


def _opened(content: bytes, values: bool) -> Any:
    """openpyxl's reader, which gives a formula's last value or else its text."""
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=values)
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut it short.
    return reader


def _candidates(sheets: list[Any], wanted: str | None) -> list[str]:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        return [sheet.title for sheet in visible if any(map(any, sheet.values))] or [titles[0]]
    known = {str(number): title for number, title in enumerate(titles, 1)}
    if wanted not in titles and wanted not in known:
        raise ReadError(f"it has no sheet {wanted!r}. {suggestion(wanted, titles)}")
    return [wanted if wanted in titles else known[wanted]]


def _grid(book: Any, name: str, content: bytes) -> Grid:
    from openpyxl.utils import range_boundaries

    # openpyxl's streaming reader reports neither of these, so a glance at the XML does.
    has_formulas, merged, tail = False, set(), b""
    part = next(link.target for sheet, link in book.parser.find_sheets() if sheet.name == name)
    with book.archive.open(part) as stream:
        for piece in pieces_of(stream):
            has_formulas |= bool(_FORMULA.search(tail + piece))
            merged.update(_MERGED.findall(tail + piece))
            tail = piece[-64:]
    sheet = book.wb[name]
    rows = _computed(sheet, _opened(content, False).wb[name]) if has_formulas else sheet.values
    return replace(grid_of(rows_of(rows)), merged=[range_boundaries(m.decode()) for m in merged])


def _computed(sheet: Any, formulas: Any) -> Iterator[list[Any]]:
    """The values, with `UNCOMPUTED` for a formula that has none. One may give empty text."""
    for cells, sources in zip(sheet.rows, formulas.rows, strict=True):
        yield [
            UNCOMPUTED if (source.data_type, c.data_type, c.value) == ("f", "n", None) else c.value
            for c, source in zip(cells, sources, strict=True)
        ]
