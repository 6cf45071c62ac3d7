"""The column that says how many ballots each row stands for."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from riffle_jax._base.tiers import distinct_rows
from riffle_jax._files.errors import Doubt, ReadError, Remedy, option, quoted
from riffle_jax._files.lines.numbered import weight_of
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.checks import check_no_errors
from riffle_jax._files.tables.recipe import Recipe
from riffle_jax._files.tables.table import Column, InputTable
from riffle_jax._files.vocabulary import check_thousands, folded, number_of

_WHOLE = re.compile(r"[0-9]+([., ][0-9]{3})*(\.0)?")
_MOST_DISTINCT_COUNTS = 30
_UNWEIGHTED = Remedy({"weight": "none"}, "each row is one ballot")


def named_weight_column(table: InputTable, options: ReadOptions) -> Column | None:
    """The column that the user names. In a file that we wrote, by default, the first."""
    if options.weight in (None, "none"):
        return table.columns[0] if table.is_our_csv else None
    named = table.columns_for([options.weight])
    # Those count each side's wins, which `pairs.py` reads.
    if named[1:] and set(named) < set(table.columns_for(options.columns)):
        return None
    return _only_candidate(named)


def columns_headed_as_weights(
    table: InputTable, taken: Sequence[Column], options: ReadOptions
) -> list[Column]:
    """The columns of numbers that are headed as counts."""
    # "n" is a count, unless it is one of several items that are named by letters.
    lettered = sum(len(column.name) == 1 for column in table.columns) > 1
    return [
        column
        for column in (table.columns if options.weight is None else ())
        if column not in taken
        and ("weight" in column.hints or (column.headings in [("n",), ("N",)] and not lettered))
        and any(re.match(r"[\d.]", text) for text in column.tally)
        and not any(re.search("[|>;]", text) for text in column.tally)
    ]


def find_weight_column(
    table: InputTable,
    recipe: Recipe,
    set_aside: Sequence[Column],
    options: ReadOptions,
    report: Report,
) -> Column | None:
    """The column of weights, among those that the recipe leaves over."""
    if options.weight is not None or table.is_our_csv:
        return None if options.weight == "none" else named_weight_column(table, options)
    if headed := columns_headed_as_weights(table, [*recipe.columns, *set_aside], options):
        return _only_candidate(headed)
    return _likely_count_column(table, recipe, set_aside, options, report)


def _only_candidate(columns: Sequence[Column]) -> Column:
    if columns[1:]:
        raise Doubt(
            f"both {quoted(columns[0].title)} and {quoted(columns[1].title)} could be the weights",
            *(Remedy({"weight": c.number}, f"{quoted(c.title)} is") for c in columns[:3]),
            _UNWEIGHTED,
        )
    return columns[0]


def _likely_count_column(
    table: InputTable,
    recipe: Recipe,
    set_aside: Sequence[Column],
    options: ReadOptions,
    report: Report,
) -> Column | None:
    """A column under a vaguer heading, such as Qty or #, whose numbers may count ballots."""
    for column in table.columns if recipe.layout not in ("long", "item-rows") else ():
        is_count = "count" in column.hints
        may_be_count = is_count or "count or label" in column.hints
        if column in (*recipe.columns, *set_aside) or not may_be_count:
            continue
        if not column.tally or not all(map(_WHOLE.fullmatch, column.tally)):
            continue
        if not (is_count or _could_count(column, recipe)):
            continue
        if is_count or (column.name == "#" and _is_tallied(recipe) and not _is_row_number(column)):
            report.warnings.append(
                f"{quoted(column.title)} was taken to count ballots. If it does not, "
                f"use {option('weight', 'none')}"
            )
            return column
        doubt = f"{quoted(column.title)} may count the ballots on each row, or only label them"
        if not options.columns:
            raise Doubt(doubt, Remedy({"weight": column.number}, "it counts them"), _UNWEIGHTED)
        report.warnings.append(f"{doubt}. If it counts them, use {option('weight', column.number)}")
    return None


def weights_in(
    table: InputTable,
    column: Column | None,
    options: ReadOptions,
    report: Report,
    blank: int | None = None,
) -> Float[np.ndarray, " rows"]:
    """The weight of each row. `blank` is that of an empty cell, if it may be empty."""
    if column is None:
        return np.ones(len(table.lines))
    check_no_errors(table, [column])
    lines = table.first_lines(column)
    # Workbooks and frames hold true numbers, and `write` uses no thousands separator.
    may_have_thousands = report.separator and not table.is_our_csv
    check_thousands(
        {t: n for t, n in lines.items() if may_have_thousands or "," in t}, options.markers
    )
    weights = []
    for text, line in lines.items():
        number = number_of(text) if text else blank
        try:
            weights.append(weight_of(text if number is None or number < 0 else repr(number), line))
        except ReadError:
            problem = f"{quoted(text)} under {quoted(column.title)} is not a count of ballots"
            raise Doubt(
                problem, _UNWEIGHTED, line=line, otherwise="give a number from 0 up"
            ) from None
    report.remarks.append(f"weights from {quoted(column.title)}")
    return column.by_row(weights)


def _could_count(column: Column, recipe: Recipe) -> bool:
    """Whether the numbers could be counts, and not ids, row numbers or the sums of marks."""
    n_rows = len(column.codes)
    if not column.codes.all() or column.n_distinct == 1:
        return False
    widths = {*map(len, column.tally)}
    # Ids are long and of one length.
    if column.name != "#" and len(widths) == 1 and min(widths) > 2:
        return False
    if column.n_distinct < n_rows:
        is_sum = recipe.layout == "item-columns" and folded(column.name) == "total"
        return not is_sum and (column.name == "#" or _is_tallied(recipe))
    # All the numbers differ, which many counts would not. A first column with no heading is a data
    # frame's index.
    if n_rows > _MOST_DISTINCT_COUNTS or (
        column.headings and not column.name and column.number == 1
    ):
        return False
    numbers = column.numbers
    in_sequence = _rises(column) and np.ptp(numbers) < 2 * n_rows
    is_shuffled = column.name != "#" and np.ptp(numbers) < n_rows and numbers.min() <= 1
    return not (in_sequence or is_shuffled) and _is_tallied(recipe)


def _is_row_number(column: Column) -> bool:
    """Whether the numbers rise, or are 1 to the number of rows in some order."""
    is_run = column.n_distinct == len(column.codes) >= column.numbers.max()
    return _rises(column) or bool(is_run)


def _rises(column: Column) -> bool:
    return bool((np.diff(column.numbers) > 0).all())


def _is_tallied(recipe: Recipe) -> bool:
    """Whether no ballot is listed twice, as when each row has a count."""
    cells = np.stack([column.sample for column in recipe.columns], axis=1)
    return len(distinct_rows(cells)[0]) == len(cells)
