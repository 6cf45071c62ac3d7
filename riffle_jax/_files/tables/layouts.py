"""Choosing a table's layout and columns, and reading them."""

from collections.abc import Sequence

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import ReadError, option, quoted, shortened
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.blt_table import is_blt_table, read_blt_table
from riffle_jax._files.tables.grid import EXACT_HEADING, Grid
from riffle_jax._files.tables.header import table_of
from riffle_jax._files.tables.item_blocks import find_item_columns, find_item_rows, kind_of
from riffle_jax._files.tables.item_columns import read_item_columns, read_item_rows
from riffle_jax._files.tables.long import find_long, read_long
from riffle_jax._files.tables.mark_grid import find_mark_grids, read_mark_grid
from riffle_jax._files.tables.one_cell import find_one_cell, read_one_cell
from riffle_jax._files.tables.rank_columns import (
    find_rank_columns,
    in_rank_order,
    lists_names,
    read_rank_columns,
)
from riffle_jax._files.tables.table import Block, Column, spans
from riffle_jax._files.tables.weights import weight_column, weights_in

# How to find each layout's columns, and how to read them.
_LAYOUTS = {
    "mark-grid": (find_mark_grids, read_mark_grid),
    "long": (find_long, read_long),
    "rank-columns": (find_rank_columns, read_rank_columns),
    "item-rows": (find_item_rows, read_item_rows),
    "item-columns": (find_item_columns, read_item_columns),
    "one-cell": (find_one_cell, read_one_cell),
    "approval-cell": (find_one_cell, read_one_cell),
}


def read_table(grid: Grid, options: Options, report: Report) -> Ballots:
    """The ballots in a table of any layout."""
    if options.layout in (None, "blt") and is_blt_table(grid):
        return read_blt_table(grid, options, report)
    if options.layout is not None and options.layout not in _LAYOUTS:
        raise ReadError(f"it is a table, which the layout {options.layout} is not. Leave it out")
    table = table_of(grid, options, report)
    chosen = table.named(options.columns)
    weight = weight_column(table, chosen, options)
    pool = [column for column in chosen or table.columns if column is not weight]
    if not pool:
        raise ReadError(f"it has only a column of weights. Try {option('weight', 'none')}")
    block = _given_block(pool, options) if chosen else _surest_block(pool, options, report)
    report.layout = options.layout or block.layout
    if (options.best or options.scale) and block.layout not in (
        "item-columns",
        "item-rows",
        "long",
    ):
        raise ReadError(
            f"as {block.layout} it has no marks for best or scale to order. Leave them out, "
            f"or use {option('layout', 'item-columns')}"
        )
    used = {*block.columns, weight}
    report.columns_used = [column.title for column in block.columns]
    report.columns_ignored = [
        column.title
        for column in table.columns
        if column not in used and (column.name or column.codes.any())
    ]
    if not chosen:
        _point_out_ignored(
            block, [column for column in pool if column not in used], options, report
        )
    weights = weights_in(table, weight, report)
    return _LAYOUTS[block.layout][1](table, block.columns, weights, options, report)


def _found(columns: Sequence[Column], options: Options) -> list[Block]:
    """Every block among the columns, the surest first."""
    as_written = all(column.headings == (f"{EXACT_HEADING}{column.name}]",) for column in columns)
    if as_written and not options.layout and kind_of(columns[0], options) != "text":
        return [Block("item-columns", list(columns), 5)]
    layouts = [options.layout] if options.layout else [*_LAYOUTS][:-1]
    blocks = [block for layout in layouts for block in _LAYOUTS[layout][0](columns, options)]
    return sorted(blocks, key=lambda block: -block.sureness)


def _given_block(columns: list[Column], options: Options) -> Block:
    """The layout of exactly these columns."""
    for block in _found(columns, options):
        if len(block.columns) == len(columns) and not (options.layout == "long" == block.layout):
            _check_settled(block, options)
            return block
    layout = options.layout
    if layout is None and len(columns) == 1:
        layout = "one-cell"
    elif layout is None:
        textual = sum(kind_of(column, options) == "text" for column in columns) > len(columns) / 2
        layout = "rank-columns" if textual and lists_names(columns) else "item-columns"
    return Block(layout, in_rank_order(columns) if layout == "rank-columns" else columns, 5)


def _surest_block(columns: list[Column], options: Options, report: Report) -> Block:
    blocks = _found(columns, options)
    if not blocks and options.layout:
        plain = [column for column in columns if not column.is_bookkeeping and column.codes.any()]
        takes_ids = options.layout in ("long", "item-rows")
        return _given_block(columns if takes_ids or not plain else plain, options)
    if not blocks:
        raise ReadError(
            f"found no rankings under {listing([shortened(c.title, 30) for c in columns], 6)}. "
            f"Name their columns with {option('columns', '2-5')} and their layout with "
            f"{option('layout', 'rank-columns')}, or a scale's words, best first, with "
            f"{option('scale', 'Good,Fair,Poor')}"
        )
    best, *others = blocks
    rivals = [block for block in others if block.sureness == best.sureness]
    if rivals:
        raise ReadError(
            f"several sets of columns could hold the rankings: {_described([best, *rivals])}. "
            f"Choose with {option('columns', spans(best.columns))}"
        )
    _check_settled(best, options)
    others = [
        block
        for block in others
        if block.sureness > 1
        and not {*block.columns} & {*best.columns}
        and (block.sureness > 2 or block.columns[0].question or best.layout == "item-columns")
    ]
    if others:
        report.warnings.append(
            f"read columns {_described([best])}, and not {_described(others)}. "
            f"Choose with {option('columns', spans(others[0].columns))}"
        )
    return best


def _check_settled(block: Block, options: Options) -> None:
    """Stop where the same cells can be read in two ways."""
    if options.layout:
        return
    if not block.sureness:
        raise ReadError(
            f"{quoted(block.columns[0].title)} always lists its names in one order, as tick boxes "
            f"do. Use {option('layout', 'approval-cell')} for approvals, "
            f"or {option('layout', 'one-cell')} for rankings"
        )
    anonymous = all(not column.name or column.name.isdigit() for column in block.columns)
    numeric = all(kind_of(column, options) in ("number", "empty") for column in block.columns)
    exact = block.columns[0].question or options.best
    if block.layout == "item-columns" and anonymous and numeric and not exact:
        raise ReadError(
            "its columns have no names, so the numbers may be ranks or items. Use "
            f"{option('layout', 'item-columns')} if each column is an item, "
            f"or {option('layout', 'rank-columns')} if each is a rank"
        )


def _point_out_ignored(
    block: Block, ignored: list[Column], options: Options, report: Report
) -> None:
    """Name the ignored columns that might have been items or weights."""
    if block.columns[0].question or block.layout in ("long", "mark-grid"):
        return
    first, last = block.columns[0].number, block.columns[-1].number
    doubtful = [
        column.title
        for column in ignored
        if column.values
        and not column.question
        and not column.is_bookkeeping
        and (
            kind_of(column, options) == "number"
            or (block.layout == "item-columns" and first < column.number < last)
        )
    ]
    if doubtful:
        report.warnings.append(
            f"ignored {listing(doubtful, 3)}. To read a column, list it in "
            f"{option('columns', spans(block.columns))}, or if it counts ballots, "
            f"use {option('weight', doubtful[0])}"
        )


def _described(blocks: Sequence[Block]) -> str:
    shown = [
        f"{spans(columns)} ({quoted(columns[0].question or columns[0].title, 40)})"
        for columns in (block.columns for block in blocks[:6])
    ]
    return ", ".join(shown) + (f" and {len(blocks) - 6} more" if len(blocks) > 6 else "")
