"""The columns of a table that describe the item on each row, or each side of a pair."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.item_covariates import Cells
from riffle_jax._base.names import listing
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import ReadError, flag, option, quoted
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.amounts import amounts_in
from riffle_jax._files.tables.cell_values import is_marked
from riffle_jax._files.tables.hints import SIDES, WINNER_AND_LOSER
from riffle_jax._files.tables.recipe import Recipe, titles
from riffle_jax._files.tables.sides import opposite_columns
from riffle_jax._files.tables.table import Column, InputTable
from riffle_jax._files.vocabulary import half_width, number_of, without_point_zero, words_of

WITH_ITEM_COVARIATES = ("long", "pairs")


def item_covariate_columns(table: InputTable, options: ReadOptions) -> dict[str, list[Column]]:
    """Each item covariate's column, or for pairs its two, such as length_a and length_b."""
    pairs = {
        shared: [first, second]
        for first, second, shared in opposite_columns(table.columns, SIDES | WINNER_AND_LOSER)
    }
    columns = {}
    for entry in table.split_entries(options.item_covariates):
        if words_of(entry) in pairs and not table.with_heading(entry):
            columns[entry] = pairs[words_of(entry)]
        else:
            columns |= {name: [column] for name, column in table.by_name([entry]).items()}
    return columns


def with_item_covariates(
    ballots: Ballots,
    table: InputTable,
    recipe: Recipe,
    covariates: Mapping[str, Sequence[Column]],
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """The ballots, with a number of each covariate for each item that their rows name."""
    row_of, ballot_of = ballots.row_of_ballot, ballots.ballot_of_row
    table_rows = np.arange(len(table.lines)) if row_of is None else row_of
    rows = np.arange(len(ballots.weights)) if ballot_of is None else ballot_of
    by_name = {}
    for name, columns in covariates.items():
        parts = []
        for column, shown in zip(columns, _item_columns_for(name, columns, recipe), strict=True):
            numbers = _covariate_numbers(column, table, options, report)[table_rows]
            items = _item_of_row(shown, ballots.items)[table_rows]
            given = (items >= 0) & ~np.isnan(numbers)
            parts.append([part[given] for part in (rows, items, numbers, table.lines[table_rows])])
        row, item, value, line = map(np.concatenate, zip(*parts, strict=True))
        by_name[name] = cells = Cells.of(ballots.places.shape, row, item, value)
        if (clashes := np.flatnonzero(cells.at(row, item) != value)).size:
            raise ReadError(
                f"this voter's rows give {quoted(ballots.items[item[clashes[0]]])} two values "
                f"under {titles(columns)}. Keep one",
                int(line[clashes[0]]),
            )
    report.remarks.append(f"item covariates {listing([*by_name])}")
    return replace(ballots, item_covariates=by_name)


def _item_columns_for(name: str, columns: Sequence[Column], recipe: Recipe) -> Sequence[Column]:
    """For each of a covariate's columns, the column that names the items which it describes."""
    if recipe.layout == "long":
        if columns[1:]:
            raise ReadError(f"a long table has one column for {quoted(name)}. Name one of them")
        return recipe.columns[1:2]
    for opposites in (SIDES, WINNER_AND_LOSER):
        sides = next(opposite_columns(recipe.columns[:2], opposites), None)
        if sides and any(opposite_columns(columns, opposites)):
            return sides[:2]
    raise ReadError(
        f"the headings do not show which of {titles(recipe.columns[:2])} is described under "
        f"{titles(columns)}. Give each side a column, as in item_a, item_b, length_a and length_b, "
        f"and use {option('item_covariates', 'length')}"
    )


def _item_of_row(shown: Column, items: Sequence[str]) -> Int[np.ndarray, " rows"]:
    """The item that each row names, or -1."""
    index_of = {name: index for index, name in enumerate(items)}
    indices = [
        index_of.get(without_point_zero(shown.texts[code]), -1) for code in shown.distinct.tolist()
    ]
    return shown.by_row(indices)


def _covariate_numbers(
    column: Column, table: InputTable, options: ReadOptions, report: Report
) -> Float[np.ndarray, " rows"]:
    """Each row's number, with 1 for yes, 0 for no and NaN where it is missing."""
    cells = table.first_lines(column)
    lines = {text: line for text, line in cells.items() if not column.vocabulary.is_missing(text)}
    # Workbooks and frames hold true numbers, whose marks are never thousands separators.
    plain = {text: n for text in lines if (n := number_of(half_width(text))) is not None}
    spelled = {text: line for text, line in lines.items() if report.separator or text not in plain}
    numbers = plain | amounts_in(spelled, options.markers)
    for text in sorted(lines.keys() - numbers.keys(), key=lines.__getitem__):
        if (is_yes := is_marked(text)) is None:
            raise ReadError(
                f"{quoted(text)} under {quoted(column.title)} is not a number, or yes or no, as "
                "an item covariate must be. Give each category but one a column of 0 and 1, or "
                f"if it means missing, say so with {flag('markers')}",
                lines[text],
            )
        numbers[text] = float(is_yes)
    values = [numbers.get(table.texts[code], np.nan) for code in column.distinct.tolist()]
    return column.by_row(values)
