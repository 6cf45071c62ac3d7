"""Choosing a table's layout and columns by the evidence for them, and reading them."""

import re
from collections.abc import Sequence

import numpy as np

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import (
    Doubt,
    NoRankings,
    ReadError,
    Remedy,
    flag,
    option,
    shortened,
)
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.best_worst import find_best_worst, read_best_worst
from riffle_jax._files.tables.blt_table import is_blt_table, read_blt_table
from riffle_jax._files.tables.checks import (
    check_items,
    check_no_errors,
    check_nothing_dropped,
    check_settled,
    point_out_ignored,
)
from riffle_jax._files.tables.grid import Grid
from riffle_jax._files.tables.header import table_of
from riffle_jax._files.tables.item_blocks import find_item_columns, find_item_rows, kind_of
from riffle_jax._files.tables.item_columns import read_item_columns, read_item_rows
from riffle_jax._files.tables.long import find_long, read_long
from riffle_jax._files.tables.mark_grid import find_mark_grids, read_mark_grid
from riffle_jax._files.tables.one_cell import find_one_cell, read_one_cell
from riffle_jax._files.tables.pabulib import is_pabulib, read_pabulib, sections_of
from riffle_jax._files.tables.pairs import find_pairs, read_pairs
from riffle_jax._files.tables.people import Person
from riffle_jax._files.tables.rank_columns import (
    find_rank_columns,
    in_rank_order,
    lists_names,
    read_rank_columns,
)
from riffle_jax._files.tables.scales import check_scales, described
from riffle_jax._files.tables.table import Block, Column, Evidence, Table, spans
from riffle_jax._files.tables.weights import counts_beside, weight_column, weights_in

# How to find each layout's columns, and how to read them.
_LAYOUTS = {
    "mark-grid": (find_mark_grids, read_mark_grid),
    "best-worst": (find_best_worst, read_best_worst),
    "pairs": (find_pairs, read_pairs),
    "long": (find_long, read_long),
    "rank-columns": (find_rank_columns, read_rank_columns),
    "item-rows": (find_item_rows, read_item_rows),
    "item-columns": (find_item_columns, read_item_columns),
    "one-cell": (find_one_cell, read_one_cell),
    "approval-cell": (find_one_cell, read_one_cell),
}
_WITH_MARKS = ("item-columns", "item-rows", "long", "best-worst")
# The order in which a form showed its items is a perfect ranking, and nobody's preference.
# Nor is the rank at which a ballot went wrong an item's.
_NO_ANSWER = re.compile(
    r"^DO-|_DO(_[0-9]+)?$|(?i:display order"
    r"|^(has|is)?[ _]?((over|under)[ _]?voted?|duplicate|skipped)([ _]?(rank|at|count))?s?$)"
)


def read_table(grid: Grid, options: Options, report: Report) -> Ballots:
    """The ballots in a table of any layout."""
    if options.layout in (None, "blt") and is_blt_table(grid):
        if unused := [name for name in options.for_tables() if name not in ("sheet", "separator")]:
            raise ReadError(f"it is a BLT file. Leave out {' and '.join(unused)}")
        return read_blt_table(grid, options, report)
    if options.layout == "pabulib" or (options.layout is None and is_pabulib(grid)):
        return read_pabulib(grid, options, report)
    if options.layout is not None and options.layout not in _LAYOUTS:
        raise ReadError(f"it is a table, which the layout {options.layout} is not. Leave it out")
    table = table_of(grid, options, report)
    chosen, person = table.named(options.columns), Person.of(table, options, report)
    weight = weight_column(table, [*chosen, *person.columns], options)
    answers = [c for c in table.columns if not any(map(_NO_ANSWER.search, c.headings))]
    pool = [column for column in chosen or answers or table.columns if column is not weight]
    if person.columns and not chosen:
        pool = _without_person(pool, person, table, options)
    elif person.id and (options.layout == "long" or len(person.id_parts) > 1):
        rest = [column for column in pool if column not in person.id_parts]
        if len(rest) == 2 and (options.layout == "long" or find_long([person.id, *rest], options)):
            pool = [person.id, *rest]
    if not pool:
        raise NoRankings("found no rankings: it has only weights, ids and covariates")
    block = _given_block(pool, options) if chosen else _surest_block(table, pool, options, report)
    report.layout = options.layout or block.layout
    takes_scale = block.layout == "pairs" and not options.best
    takes_best = (
        block.layout == "one-cell" and not options.scale and options.layout != "approval-cell"
    )
    if (options.best or options.scale) and not (
        block.layout in _WITH_MARKS or takes_scale or takes_best
    ):
        raise Doubt(
            f"as {block.layout} it has no marks for best or scale to order",
            Remedy({"layout": "item-columns"}, "each column is an item"),
            otherwise="leave them out",
        )
    check_no_errors(table, block.columns)
    if weight is None and options.weight is None:
        weight = counts_beside(table, block, person.columns, options, report)
    table.account_for(block.columns, report, [weight, *person.columns])
    used = {*block.columns, weight}
    ignored = [column for column in pool if column not in used]
    check_nothing_dropped(table, block, ignored)
    point_out_ignored(block, ignored, options, report)
    if block.layout == "item-columns" and not table.is_as_written:
        first, last = block.columns[0].number, block.columns[-1].number
        check_scales(
            block.columns, options, report, [c for c in ignored if first < c.number < last]
        )
    weights = weights_in(table, weight, options, report)
    if block.layout == "item-rows" and person.columns:
        raise ReadError("each of its ballots is a column, so none has an id or covariates")
    ballots = _LAYOUTS[block.layout][1](table, block.columns, weights, options, report)
    check_items(block, ballots, options)
    return person.attached(ballots, table, options, report)


def read_people(grid: Grid, options: Options, report: Report) -> Ballots:
    """A ballot of no items for each row, with its id and covariates."""
    table = sections_of(grid, options)[-1] if is_pabulib(grid) else table_of(grid, options, report)
    rows = Ballots([], np.zeros((len(table.lines), 0), np.int32), np.ones(len(table.lines)))
    return Person.of(table, options, report).attached(rows, table, options, report)


def _without_person(
    pool: list[Column], person: Person, table: Table, options: Options
) -> list[Column]:
    """Ids and covariates hold no rankings, but a long table needs its column of voters."""
    rest = [column for column in pool if column not in person.columns]
    if options.layout in (None, "long") and not table.is_as_written:
        for column in [person.id] if person.id and person.id_parts[1:] else person.columns:
            widened = sorted([*rest, column], key=lambda each: each.number)
            if any(block.columns[0] is column for block in find_long(widened, options)):
                return widened
    return rest


def _found(columns: Sequence[Column], options: Options) -> list[Block]:
    """Every block among the columns, the surest first."""
    as_written = all(column.is_as_written for column in columns)
    if as_written and not options.layout and kind_of(columns[0], options) != "text":
        return [Block("item-columns", list(columns), Evidence.BOTH)]
    layouts = [options.layout] if options.layout else [*_LAYOUTS][:-1]
    blocks = [block for layout in layouts for block in _LAYOUTS[layout][0](columns, options)]
    return sorted(blocks, key=lambda block: -block.evidence)


def _given_block(columns: list[Column], options: Options) -> Block:
    """The layout of exactly these columns."""
    for block in _found(columns, options):
        if len(block.columns) == len(columns) and not (options.layout == "long" == block.layout):
            check_settled(block, options)
            return block
    layout = options.layout
    if layout is None and len(columns) == 1:
        layout = "one-cell"
    elif layout is None:
        textual = sum(kind_of(column, options) == "text" for column in columns) > len(columns) / 2
        layout = "rank-columns" if textual and lists_names(columns) else "item-columns"
    ordered = in_rank_order(columns) if layout == "rank-columns" else columns
    return Block(layout, ordered, Evidence.BOTH)


def _surest_block(table: Table, columns: list[Column], options: Options, report: Report) -> Block:
    blocks = _found(columns, options)
    if not blocks and options.layout:
        plain = [column for column in columns if not column.is_bookkeeping and column.codes.any()]
        takes_ids = options.layout in ("long", "item-rows")
        return _given_block(columns if takes_ids or not plain else plain, options)
    if not blocks:
        check_no_errors(table, columns)
        raise NoRankings(
            f"found no rankings under {listing([shortened(c.title, 30) for c in columns], 6)}. "
            f"Name their columns with {flag('columns')} and their layout with {flag('layout')}, "
            f"or a scale's words, best first, with {flag('scale')}"
        )
    best, *others = blocks
    if rivals := [block for block in others if block.evidence == best.evidence]:
        tied = [best, *rivals]
        overlap = all({*block.columns} & {*best.columns} for block in rivals)
        says_layout = overlap and rivals[0].layout != best.layout
        raise Doubt(
            "several sets of columns could hold the rankings: "
            + described([block.columns for block in tied]),
            *(
                Remedy({"layout": b.layout} if says_layout else {"columns": spans(b.columns)})
                for b in tied
            ),
        )
    check_settled(best, options)
    others = [
        block
        for block in others
        if block.evidence > Evidence.TICKS
        and not {*block.columns} & {*best.columns}
        and (
            block.evidence > Evidence.KEYS
            or block.columns[0].question
            or best.layout in ("item-columns", "one-cell")
        )
    ]
    if others:
        unread = described([block.columns for block in others])
        report.warnings.append(
            f"read columns {described([best.columns])}, and not {unread}. "
            f"Choose with {option('columns', spans(others[0].columns))}"
        )
    return best
