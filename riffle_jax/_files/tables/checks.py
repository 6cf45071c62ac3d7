"""Checks on the columns that were chosen to be read, and on those that were left out."""

from collections.abc import Sequence

import numpy as np

from riffle_jax._base.names import listing
from riffle_jax._files.errors import ReadError, option
from riffle_jax._files.labels import spreadsheet_error
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.item_blocks import kind_of
from riffle_jax._files.tables.table import Block, Column, Table, spans


def check_settled(block: Block, options: Options) -> None:
    """Stop where the same cells can be read in two ways."""
    if options.layout:
        return
    if block.doubt:
        raise ReadError(block.doubt)
    anonymous = all(not column.name or column.name.isdigit() for column in block.columns)
    numeric = all(kind_of(column, options) in ("number", "empty") for column in block.columns)
    exact = block.columns[0].question or options.best
    if block.layout == "item-columns" and anonymous and numeric and not exact:
        raise ReadError(
            "its columns have no names, so the numbers may be ranks or items. Use "
            f"{option('layout', 'item-columns')} if each column is an item, "
            f"or {option('layout', 'rank-columns')} if each is a rank"
        )


def check_no_errors(table: Table, columns: Sequence[Column]) -> None:
    """Stop at a cell such as #REF!, which would pass for a name or for no mark."""
    for column in columns:
        if column.name[:1] == "#" and column.labels.meaning(column.name) == "error":
            raise spreadsheet_error(column.name)
        for code in column.distinct.tolist():
            text = table.texts[code]
            if text[:1] in "#E" and column.labels.meaning(text) == "error":
                raise spreadsheet_error(text, table.line_of(code, [column])[0])


def point_out_ignored(
    block: Block, ignored: Sequence[Column], options: Options, report: Report
) -> None:
    """Name the ignored columns that might have been items, ranks or weights."""
    if block.columns[0].question or block.layout in ("long", "mark-grid", "pairs", "best-worst"):
        return
    first, last = block.columns[0].number, block.columns[-1].number
    names = np.concatenate([column.distinct for column in block.columns])

    def is_doubtful(column: Column) -> bool:
        if block.layout == "rank-columns" and kind_of(column, options) == "text":
            return bool(np.isin(column.distinct, names).all())
        between = block.layout == "item-columns" and first < column.number < last
        return not column.is_bookkeeping and (between or kind_of(column, options) == "number")

    if doubtful := [c.title for c in ignored if c.values and not c.question and is_doubtful(c)]:
        report.warnings.append(
            f"ignored {listing(doubtful, 3)}. To read a column, list it in "
            f"{option('columns', spans(block.columns))}, or if it counts ballots, "
            f"use {option('weight', doubtful[0])}"
        )
