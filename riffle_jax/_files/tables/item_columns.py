"""A column for each item, or a row for each, whose cells hold ranks, scores, ticks or words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from riffle_jax._base.ranks import ranking_share
from riffle_jax._files.ballots import Ballots, Weights
from riffle_jax._files.errors import Doubt, ReadError, Remedy, quoted
from riffle_jax._files.evidence import NEARLY_ALL, evidence_of, rank_evidence
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.cell_values import TICK_KIND
from riffle_jax._files.tables.contests import contests_among
from riffle_jax._files.tables.direction import DIRECTION_REMEDIES
from riffle_jax._files.tables.marked_cells import ballots_from_marks
from riffle_jax._files.tables.ratings import is_stray, ratings_recipe
from riffle_jax._files.tables.recipe import HeadingFit, Recipe
from riffle_jax._files.tables.table import Column, InputTable, sampled_numbers


def propose_item_columns(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    """A recipe for each set of columns that hold ranks, and for each question of ratings."""
    ranked = [*_ranking_recipes([column for column in columns if column.is_numeric], options)]
    taken = {column for recipe in ranked for column in recipe.columns}
    percent_questions = {column.question for column in columns if column.kind == "percent"}
    groups = defaultdict(list)
    for column in columns:
        kind = "number" if column.is_numeric else column.kind
        # A bare 0 among percentages is 0%.
        if [*column.tally] == ["0"] and column.question in percent_questions:
            kind = "percent"
        if column not in taken and kind not in ("text", "empty"):
            groups[column.question, kind].append(column)
    rated = [ratings_recipe(members) for members in groups.values()]
    for recipe in rated:
        plain = [column for column in recipe.columns if not column.describes_rows]
        is_side_question = any(column.kind in (TICK_KIND, "percent") for column in plain)
        if is_side_question or len(plain) < min(2, len(recipe.columns)):
            recipe.heading_fit = HeadingFit.AGAINST
    for recipe in ranked + rated:
        if recipe.columns and (members := _with_unmarked(recipe.columns, columns))[1:]:
            yield replace(
                recipe, columns=members, layout_doubt=_layout_doubt(members, columns, options)
            )


def _ranking_recipes(numeric: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    """A recipe for each ranking, if the numbers that it leaves out can be left out safely.

    They can if they are plainly no items, or if the evidence for the ranking is decisive. That of
    two columns never is, since a flag and its opposite look the same. Nor is it if the user says
    that the numbers are scores.
    """
    contests = contests_among(numeric)
    taken = {column for contest in contests for column in contest.columns}
    for members, evidence in contests:
        if 2 * sum(c.describes_rows for c in members) >= len(members) and not evidence.is_decisive:
            continue
        questions = {column.question for column in members}
        rest = [c for c in numeric if c not in taken and c.question in questions and c.marks.any()]
        rest = [c for c in rest if not c.describes_rows and np.median(c.marks) <= 2 * len(members)]
        is_decisive = evidence.is_decisive and members[2:] and options.best != "high"
        if is_decisive or all(is_stray(column, members) for column in rest):
            yield Recipe("item-columns", members, evidence)


def _with_unmarked(members: list[Column], columns: Sequence[Column]) -> list[Column]:
    """Add the columns among and beside the members that nobody marked."""
    has_zeros = (sampled_numbers(members) == 0).any()
    unmarked = [
        column
        for column in columns
        if column.name
        and column.question == members[0].question
        and "label" not in column.hints
        and column.tally.keys() <= {"0"}
    ]
    # Beside the items, an empty column of comments or a status of 0 is more likely.
    beside = {
        column.number
        for column in unmarked
        if "unlikely item" not in column.hints
        and (has_zeros or not column.tally or not column.describes_rows)
    }
    first, last = members[0].number, members[-1].number
    while first - 1 in beside:
        first -= 1
    while last + 1 in beside:
        last += 1
    return [c for c in columns if c in members or (c in unmarked and first <= c.number <= last)]


def _layout_doubt(
    members: Sequence[Column], columns: Sequence[Column], options: ReadOptions
) -> Doubt | None:
    """A doubt if the cells may be the numbers of items, or a matrix of pairwise counts."""
    if options.best or members[0].question:
        return None
    if all(c.kind in ("number", "empty") and (not c.name or c.name.isdigit()) for c in members):
        return Doubt(
            "its columns have no names, so the numbers may be ranks or items",
            Remedy({"layout": "item-columns"}, "each column is an item"),
            Remedy({"layout": "rank-columns"}, "each is a rank"),
        )
    is_square = {column.name for column in members} == columns[0].tally.keys()
    if is_square and not rank_evidence(sampled_numbers(members)).passes:
        return Doubt(
            "its rows and columns have the same names, as in a matrix of pairwise counts",
            *(
                remedy._replace(when=f"each row is a ballot and {remedy.when}")
                for remedy in DIRECTION_REMEDIES
            ),
            otherwise="give the counts as rows of winner, loser and count",
        )
    return None


def propose_item_rows(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    """A column of distinct names, beside columns that each rank the rows."""
    n_rows = len(columns[0].codes)
    unique = [c for c in columns if 2 < n_rows == c.n_distinct == len(c.sample)]
    names = next((column for column in unique if column.kind == "text"), None)
    ballots = [column for column in columns if column.is_numeric]
    # Columns of 0 and 1 alone are no ballots, though many ballots may mark only a favourite.
    n_graded = sum(column.top_mark > 1 for column in ballots)
    if names is None or n_graded < max(2, len(ballots) / 4):
        return
    numbers = sampled_numbers(ballots)
    evidence, across = evidence_of(numbers.T, ranking_share), evidence_of(numbers, ranking_share)
    if not evidence.passes or (across.passes and across.share >= evidence.share):
        return
    doubt = Doubt(
        "most of its columns rank its rows",
        Remedy({"layout": "item-rows"}, "each row is an item"),
        Remedy({"layout": "item-columns"}, "each row is a ballot"),
    )
    if evidence.share >= NEARLY_ALL and names is columns[0] and not across.passes:
        yield Recipe("item-rows", [names, *ballots], evidence, HeadingFit.SOME)
    else:
        yield Recipe("item-rows", [names, *ballots], evidence, layout_doubt=doubt)


def decode_item_columns(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for each row."""
    codes = np.stack([column.codes for column in columns], axis=1)
    items = [column.title for column in columns]
    return ballots_from_marks(items, codes, weights, table, columns, options, report)


def decode_item_rows(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for each column. The first of the columns names the items."""
    names, *ballots = columns
    if not ballots:
        raise ReadError("item-rows needs a column of names, and then a column for each ballot")
    if options.weight not in (None, "none"):
        raise ReadError("each of its ballots is a column, so none has a weight. Leave it out")
    if not names.codes.all():
        line = int(table.lines[np.argmin(names.codes)])
        raise ReadError(f"the item has no name in {quoted(names.title)}. Give it one", line)
    codes, ones = np.stack([column.codes for column in ballots]), np.ones(len(ballots))
    return ballots_from_marks([*names.cells()], codes, ones, table, ballots, options, report)
