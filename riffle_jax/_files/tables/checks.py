"""Checks on the columns that were chosen to be read, and on those that were left out."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import Doubt, Remedy, option, quoted
from riffle_jax._files.labels import number_of, spreadsheet_error
from riffle_jax._files.options import Options
from riffle_jax._files.plausible import check_not_orderings, check_one_question
from riffle_jax._files.report import Report
from riffle_jax._files.tables.item_blocks import kind_of
from riffle_jax._files.tables.rank_columns import rank_in
from riffle_jax._files.tables.table import Block, Column, Table, spans
from riffle_jax._files.tables.words import cell_value

_COUNTED = re.compile(r"[0-9]+\s*[:*\xd7]\s*(.*)")


def check_settled(block: Block, options: Options) -> None:
    """Stop where the same cells can be read in two ways."""
    if options.layout:
        return
    if block.doubt:
        raise block.doubt
    anonymous = all(not column.name or column.name.isdigit() for column in block.columns)
    numeric = all(kind_of(column, options) in ("number", "empty") for column in block.columns)
    exact = block.columns[0].question or options.best
    if block.layout == "item-columns" and anonymous and numeric and not exact:
        raise Doubt(
            "its columns have no names, so the numbers may be ranks or items",
            Remedy({"layout": "item-columns"}, "each column is an item"),
            Remedy({"layout": "rank-columns"}, "each is a rank"),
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


def check_nothing_dropped(table: Table, block: Block, ignored: Sequence[Column]) -> None:
    """Stop at a neighbour that holds more of the same marks: after a count, or with no heading."""
    if block.layout not in ("rank-columns", "item-columns"):
        return
    marks = {text for column in block.columns for text in column.values}
    numbers = [number for number in map(number_of, marks) if number is not None]
    places = [column.number for column in block.columns]

    def is_mark(text: str) -> bool:
        number = None if re.match("0[0-9]", text) else number_of(text)
        return text in marks or (
            number is not None and 0 <= number <= max(numbers, default=-1) + len(places)
        )

    for column in (
        c for c in ignored if c.values and c.number in (min(places) - 1, max(places) + 1)
    ):
        text = next(iter(column.values))
        line = table.line_of(table.texts.index(text), [column])[0]
        counted = [_COUNTED.fullmatch(text) for text in column.values]
        if (
            column.number == min(places) - 1
            and all(m and is_mark(m[1] or text) for m in counted)
            and not column.is_bookkeeping
        ):
            raise Doubt(
                f"{quoted(text)} under {quoted(column.title)} seems to be a count and then a mark",
                line=line,
                otherwise="give the counts a column of their own, headed 'count'",
            )
        is_unheaded = column.headings and not column.name and all(c.name for c in block.columns)
        if column.number == max(places) + 1 and is_unheaded and all(map(is_mark, column.values)):
            rest = [c for c in ignored if c.number > max(places) and not c.name and c.values]
            raise Doubt(
                f"{quoted(text)} has no heading above it, and would be dropped",
                Remedy({"columns": spans([*block.columns, *rest])}, "it is part of the ballot"),
                Remedy({"columns": spans(block.columns)}, "it is not"),
                line=line,
            )


def check_items(block: Block, ballots: Ballots, options: Options) -> None:
    """Stop where the names in the cells do not look like items."""
    columns = block.columns
    if block.layout not in ("rank-columns", "one-cell") or options.best or not ballots.items:
        return
    alone = [
        Remedy({"layout": "one-cell", "columns": spans([c])}, f"{quoted(c.title)} is meant")
        for c in columns
    ]
    check_not_orderings(ballots, options, alone if columns[1:] else [])
    are_marks = all(cell_value(name, {}) for name in ballots.items)
    is_headed = all(map(rank_in, columns)) and not are_marks
    if options.layout == "approval-cell" or (is_headed and options.layout and options.columns):
        return
    remedies = [Remedy({"layout": "item-columns"}, "each column is an item")] if are_marks else []
    homes = Counter(text for column in columns for text in column.values)
    shared = [column for column in columns if any(homes[text] > 1 for text in column.values)]
    if 1 < len(shared) < len(columns):
        remedies.append(Remedy({"columns": spans(shared)}, "those hold the ranks"))
    check_one_question(ballots, options, is_headed, remedies)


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
