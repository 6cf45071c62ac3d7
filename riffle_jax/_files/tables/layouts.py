"""Reading a table: propose recipes, choose one, decode its columns, and check the ballots.

Each layout has a `propose_` function, which offers recipes for some of the columns, and a `decode_`
function, which turns the chosen columns into ballots.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from riffle_jax._base.weighting import COUNTS
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import Doubt, NoRankings, ReadError, Remedy, counted, flag, option
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.best_worst import decode_best_worst, propose_best_worst
from riffle_jax._files.tables.blt_table import is_blt_table, read_blt_table
from riffle_jax._files.tables.checks import check_ballots, check_columns, check_no_errors
from riffle_jax._files.tables.grid import Grid
from riffle_jax._files.tables.header import table_of
from riffle_jax._files.tables.item_columns import (
    decode_item_columns,
    decode_item_rows,
    propose_item_columns,
    propose_item_rows,
)
from riffle_jax._files.tables.item_covariates import (
    WITH_ITEM_COVARIATES,
    item_covariate_columns,
    with_item_covariates,
)
from riffle_jax._files.tables.long import (
    decode_long,
    decode_shown_items,
    propose_long,
    propose_shown_items,
)
from riffle_jax._files.tables.mark_grid import decode_mark_grid, propose_mark_grids
from riffle_jax._files.tables.one_cell import decode_one_cell, propose_one_cell
from riffle_jax._files.tables.pabulib import is_pabulib, read_pabulib, sections_of
from riffle_jax._files.tables.pairs import decode_pairs, propose_pairs
from riffle_jax._files.tables.rank_columns import (
    decode_rank_columns,
    hold_name_lists,
    in_rank_order,
    propose_rank_columns,
)
from riffle_jax._files.tables.ratings import is_stray
from riffle_jax._files.tables.recipe import HeadingFit, Recipe, listed_sets, titles
from riffle_jax._files.tables.table import Column, InputTable, ranges_of
from riffle_jax._files.tables.voters import VoterColumns, with_empty_records
from riffle_jax._files.tables.weights import (
    columns_headed_as_weights,
    find_weight_column,
    named_weight_column,
    weights_in,
)

_LAYOUTS = {
    "mark-grid": (propose_mark_grids, decode_mark_grid),
    "best-worst": (propose_best_worst, decode_best_worst),
    "pairs": (propose_pairs, decode_pairs),
    "long": (propose_long, decode_long),
    "shown-items": (propose_shown_items, decode_shown_items),
    "rank-columns": (propose_rank_columns, decode_rank_columns),
    "item-rows": (propose_item_rows, decode_item_rows),
    "item-columns": (propose_item_columns, decode_item_columns),
    "one-cell": (propose_one_cell, decode_one_cell),
    "approval-cell": (propose_one_cell, decode_one_cell),
}
_WITH_BEST = ("item-columns", "item-rows", "long", "shown-items", "best-worst", "one-cell")
_WITH_SCALE = (*_WITH_BEST[:-1], "pairs")

# The options that a table was read with, by its headings, for the other files of its contest.
RecipesByHeader = dict[tuple[tuple[str, ...], ...], dict[str, str]]


def read_table(
    recipes: RecipesByHeader, grid: Grid, options: ReadOptions, report: Report
) -> Ballots:
    """The ballots in a table of any layout."""
    if options.layout in (None, "blt") and is_blt_table(grid):
        if unused := [name for name in options.for_tables() if name not in ("sheet", "separator")]:
            raise ReadError(f"it is a BLT file. Leave out {' and '.join(unused)}")
        report.weighting = COUNTS
        return read_blt_table(grid, options, report)
    if options.layout == "pabulib" or (options.layout is None and is_pabulib(grid)):
        return read_pabulib(grid, options, report)
    if options.layout is not None and options.layout not in _LAYOUTS:
        raise ReadError(f"it is a table, which the layout {options.layout} is not. Leave it out")

    table = table_of(grid, options, report)
    if empty := ((grid.empty_lines > table.lines[0]) & (grid.empty_lines < table.lines[-1])).sum():
        report.remarks.append(f"{counted(empty, 'empty row')} skipped")
    headings = tuple(column.headings for column in table.columns)
    voters = VoterColumns.of(table, options, report)
    # A larger file with the same header may have settled the recipe already.
    shared_options = replace(options, **recipes.get(headings, {}))  # type: ignore[arg-type]
    item_covariates = item_covariate_columns(table, options)
    about_items = [column for columns in item_covariates.values() for column in columns]
    set_aside = [*voters.columns, *about_items]

    recipe = _choose_recipe(table, voters, about_items, shared_options, report)
    report.layout = options.layout or recipe.layout
    _check_options(recipe, options)
    check_no_errors(table, [*recipe.columns, *about_items])
    weight = find_weight_column(table, recipe, set_aside, shared_options, report)
    table.report_columns(recipe.columns, report, [weight, *set_aside])
    used = [*recipe.columns, weight, *set_aside]
    ignored = [] if options.columns else _other_columns(table, used)
    check_columns(table, recipe, ignored, options, report)
    if recipe.layout == "item-rows" and voters.columns:
        raise ReadError("each of its ballots is a column, so none has an id or covariates")

    weights = weights_in(table, weight, options, report)
    _, decode = _LAYOUTS[recipe.layout]
    ballots = decode(table, recipe.columns, weights, options, report)
    check_ballots(table, recipe, ballots, options)
    if item_covariates:
        ballots = with_item_covariates(ballots, table, recipe, item_covariates, options, report)
    report.recipe = {
        "layout": report.layout,
        "columns": ranges_of([column for column in recipe.columns if column in table.columns]),
        "weight": options.weight or (str(weight.number) if weight else "none"),
    }
    if any(headings):
        recipes[headings] = report.recipe
    return voters.attached(ballots, table, options, report)


def read_voters(
    recipes: RecipesByHeader, grid: Grid, options: ReadOptions, report: Report
) -> Ballots:
    """A ballot of no items for each row, with its id and covariates."""
    table = sections_of(grid, options)[-1] if is_pabulib(grid) else table_of(grid, options, report)
    if not (options.id or is_pabulib(grid)):
        table = with_empty_records(table, grid)
    rows = Ballots([], np.zeros((len(table.lines), 0), np.int32), np.ones(len(table.lines)))
    return VoterColumns.of(table, options, report).attached(rows, table, options, report)


def _other_columns(table: InputTable, taken: Sequence[Column | None]) -> list[Column]:
    """The columns that are not taken and may hold answers, unlike a form's display order."""
    answers = [column for column in table.columns if "no answer" not in column.hints]
    return [column for column in answers or table.columns if column not in taken]


def _choose_recipe(
    table: InputTable,
    voters: VoterColumns,
    about_items: Sequence[Column],
    options: ReadOptions,
    report: Report,
) -> Recipe:
    """The recipe for the columns that the user lists, or else the best for any of them."""
    listed, weight = table.columns_for(options.columns), named_weight_column(table, options)
    if twice := [column for column in about_items if column in (*listed, *voters.id_parts)]:
        raise ReadError(f"{titles(twice)} cannot be an item covariate and also in columns or id")
    set_aside = [*voters.columns, *about_items]
    columns = [c for c in listed if c is not weight] or _other_columns(table, [weight, *set_aside])
    if not columns:
        raise NoRankings("found no rankings: it has only weights, ids and covariates")
    if listed:
        rest = [column for column in columns if column not in voters.id_parts]
        may_be_long = len(rest) == 2 and (options.layout == "long" or voters.id_parts[1:])
        widened = _with_voter_column(rest, voters, options) if voters.id and may_be_long else rest
        return _recipe_for_columns(columns if widened is rest else widened, options)
    if table.is_our_csv and not options.layout:
        items = {*table.written_items}
        return Recipe("item-columns", [column for column in columns if column in items])
    columns = _with_voter_column(columns, voters, options)
    counts = columns_headed_as_weights(table, set_aside, options)
    if recipes := _proposed_recipes(columns, counts, options):
        return _best_recipe(recipes, options, report)
    columns = [column for column in columns if column not in counts] or columns
    if options.layout:
        plain = [column for column in columns if not column.describes_rows and column.codes.any()]
        takes_ids = options.layout in ("long", "item-rows")
        return _recipe_for_columns(columns if takes_ids or not plain else plain, options)
    check_no_errors(table, columns)
    raise NoRankings(
        f"found no rankings under {titles(columns, 6)}. Name their columns with {flag('columns')} "
        f"and their layout with {flag('layout')}, or a scale's words, best first, with "
        f"{flag('scale')}"
    )


def _with_voter_column(
    columns: list[Column], voters: VoterColumns, options: ReadOptions
) -> list[Column]:
    """Put an id or a covariate back among the columns, if it names the voters of a long table."""
    if options.layout not in (None, "long"):
        return columns
    for voter in [voters.id] if voters.id and voters.id_parts[1:] else voters.columns:
        widened = [voter, *columns]
        in_order = sorted(widened, key=lambda column: column.number)
        if options.columns and options.layout and voter is voters.id:
            return widened
        if any(recipe.columns[0] is voter for recipe in propose_long(in_order, options)):
            return in_order
    return columns


def _proposed_recipes(
    columns: Sequence[Column], counts: Sequence[Column], options: ReadOptions
) -> list[Recipe]:
    """Every recipe for some of the columns, the best first.

    `counts` are headed as weights. Only item-columns is offered those, as an item may be called
    Weight.
    """
    uncounted = [column for column in columns if column not in counts]
    recipes: list[Recipe] = []
    for layout, (propose, _) in _LAYOUTS.items():
        # A list of approvals looks like a ranking in one cell, so only the user can name it.
        is_tried = layout == options.layout if options.layout else layout != "approval-cell"
        if is_tried and (offered := columns if layout == "item-columns" else uncounted):
            recipes += propose(offered, options)
    if options.item_covariates:
        recipes = [recipe for recipe in recipes if recipe.layout in WITH_ITEM_COVARIATES] or recipes
    # If the numbers prove some columns to be one ranking, drop the recipes that use only a few.
    proven = [r.columns for r in recipes if r.layout == "item-columns" and r.evidence.is_decisive]
    for whole in proven:
        recipes = [
            recipe
            for recipe in recipes
            if len(recipe.columns) >= len(whole) or {*whole}.isdisjoint(recipe.columns)
        ]
    return sorted(recipes, key=lambda recipe: recipe.standing, reverse=True)


def _recipe_for_columns(columns: list[Column], options: ReadOptions) -> Recipe:
    """The recipe that reads exactly these columns."""
    layout = options.layout
    takes_any_columns = layout in ("long", "item-columns")
    for recipe in [] if takes_any_columns else _proposed_recipes(columns, [], options):
        if len(recipe.columns) == len(columns):
            if recipe.layout_doubt and not layout:
                raise recipe.layout_doubt
            return recipe
    if layout is None:
        are_names = sum(c.kind == "text" for c in columns) > len(columns) / 2
        layout = "rank-columns" if are_names and hold_name_lists(columns) else "item-columns"
        layout = layout if columns[1:] else "one-cell"
    return Recipe(layout, in_rank_order(columns) if layout == "rank-columns" else columns)


def _best_recipe(recipes: Sequence[Recipe], options: ReadOptions, report: Report) -> Recipe:
    """The first recipe, with a warning of others. Ask if one stands as high, or it has a doubt."""
    best, *others = recipes
    if rivals := [recipe for recipe in others if recipe.standing == best.standing]:
        tied = [best, *rivals]
        overlap = all({*recipe.columns} & {*best.columns} for recipe in rivals)
        says_layout = overlap and rivals[0].layout != best.layout
        raise Doubt(
            "several sets of columns could hold the rankings: "
            + listed_sets([recipe.columns for recipe in tied]),
            *(
                Remedy({"layout": r.layout} if says_layout else {"columns": ranges_of(r.columns)})
                for r in tied
            ),
        )
    if doubt := (None if options.layout else best.layout_doubt) or best.columns_doubt:
        raise doubt
    report.warnings += best.warnings
    unread = [recipe.columns for recipe in others if _may_be_another_question(recipe, best)]
    if unread:
        report.warnings.append(
            f"read columns {listed_sets([best.columns])}, and not {listed_sets(unread)}. "
            f"Choose with {option('columns', ranges_of(unread[0]))}"
        )
    return best


def _may_be_another_question(other: Recipe, best: Recipe) -> bool:
    """Whether a recipe that was not chosen is worth a warning."""
    passes, is_opposed = other.evidence.passes, other.heading_fit == HeadingFit.AGAINST
    if {*other.columns} & {*best.columns} or (is_opposed and not passes):
        return False
    if other.columns[0].question or (passes and not other.layout_doubt and not is_opposed):
        return True
    # Two leftover columns of numbers make a recipe even if one is far off the other's scale.
    if other.layout == "item-columns" and len(other.columns) == 2:
        first, second = other.columns
        if is_stray(first, [second]) or is_stray(second, [first]):
            return False
    return best.layout in ("item-columns", "one-cell")


def _check_options(recipe: Recipe, options: ReadOptions) -> None:
    layout = options.layout or recipe.layout
    if options.item_covariates and layout not in WITH_ITEM_COVARIATES:
        raise ReadError(
            f"as {layout} it has no item covariates. They need a long table, with a row for each "
            f"voter and item, or one of pairs. Leave out {flag('item_covariates')}"
        )
    if (options.best and layout not in _WITH_BEST) or (options.scale and layout not in _WITH_SCALE):
        raise Doubt(
            f"as {recipe.layout} it has no marks for best or scale to order",
            Remedy({"layout": "item-columns"}, "each column is an item"),
            otherwise="leave them out",
        )
