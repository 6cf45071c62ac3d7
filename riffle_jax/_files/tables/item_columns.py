"""A column for each item, or a row for each, whose cells hold ranks, scores, ticks or words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from riffle_jax._base.ranks import ranking_share
from riffle_jax._files.ballots import Ballots, Weights
from riffle_jax._files.errors import Doubt, ReadError, Remedy, quoted
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.score import NEARLY_ALL, rank_score, score_of
from riffle_jax._files.tables.contests import contests_among
from riffle_jax._files.tables.direction import DIRECTIONS
from riffle_jax._files.tables.marks import marked_ballots
from riffle_jax._files.tables.recipe import Hinted, Recipe
from riffle_jax._files.tables.scales import is_stray, rated_columns
from riffle_jax._files.tables.table import Column, Table, numbers_under
from riffle_jax._files.tables.words import TICKS


def propose_item_columns(columns: Sequence[Column], options: Options) -> Iterator[Recipe]:
    """The columns whose numbers are rankings, and of the rest, those that answer one question."""
    ranked = [*_rankings([column for column in columns if column.is_numeric], options)]
    taken = {column for recipe in ranked for column in recipe.columns}
    shares = {column.question for column in columns if column.kind == "percent"}
    groups = defaultdict(list)
    for column in columns:
        kind = "number" if column.is_numeric else column.kind
        if [*column.values] == ["0"] and column.question in shares:  # A share of nothing.
            kind = "percent"
        if column not in taken and kind not in ("text", "empty"):
            groups[column.question, kind].append(column)
    rated = [rated_columns(members) for members in groups.values()]
    for recipe in rated:
        plain = [column for column in recipe.columns if not column.describes_rows]
        is_minor = any(column.kind in (TICKS, "percent") for column in plain)
        if is_minor or len(plain) < min(2, len(recipe.columns)):
            recipe.hinted = Hinted.AGAINST
    for recipe in ranked + rated:
        if recipe.columns and (members := _with_unmarked(recipe.columns, columns))[1:]:
            yield replace(recipe, columns=members, question=_question(members, columns, options))


def _rankings(numeric: Sequence[Column], options: Options) -> Iterator[Recipe]:
    """A ranking leaves other numbers out only if they are plainly no items, or it is decisive.

    Two columns never are: a flag and its opposite look the same. Nor are the user's scores.
    """
    contests = contests_among(numeric)
    taken = {column for contest in contests for column in contest.columns}
    for members, score in contests:
        if 2 * sum(c.describes_rows for c in members) >= len(members) and not score.is_decisive:
            continue
        asked = {column.question for column in members}
        rest = [c for c in numeric if c not in taken and c.question in asked and c.marks.any()]
        rest = [c for c in rest if not c.describes_rows and np.median(c.marks) <= 2 * len(members)]
        is_decisive = score.is_decisive and members[2:] and options.best != "high"
        if is_decisive or all(is_stray(column, members) for column in rest):
            yield Recipe("item-columns", members, score)


def _with_unmarked(members: list[Column], columns: Sequence[Column]) -> list[Column]:
    """Add the columns among and beside the members that nobody marked."""
    has_zeros = (numbers_under(members) == 0).any()
    unmarked = [
        column
        for column in columns
        if column.name
        and column.question == members[0].question
        and "label" not in column.hints
        and column.values.keys() <= {"0"}
    ]
    # Beside the items, an empty column of comments or a status of 0 is more likely.
    beside = {
        column.number
        for column in unmarked
        if "unlikely item" not in column.hints
        and (has_zeros or not column.values or not column.describes_rows)
    }
    first, last = members[0].number, members[-1].number
    while first - 1 in beside:
        first -= 1
    while last + 1 in beside:
        last += 1
    return [c for c in columns if c in members or (c in unmarked and first <= c.number <= last)]


def _question(
    members: Sequence[Column], columns: Sequence[Column], options: Options
) -> Doubt | None:
    """Where the same cells have another meaning."""
    if options.best or members[0].question:
        return None
    if all(c.kind in ("number", "empty") and (not c.name or c.name.isdigit()) for c in members):
        return Doubt(
            "its columns have no names, so the numbers may be ranks or items",
            Remedy({"layout": "item-columns"}, "each column is an item"),
            Remedy({"layout": "rank-columns"}, "each is a rank"),
        )
    is_square = {column.name for column in members} == columns[0].values.keys()
    if is_square and not rank_score(numbers_under(members)).passes:
        return Doubt(
            "its rows and columns have the same names, as in a matrix of pairwise counts",
            *(way._replace(when=f"each row is a ballot and {way.when}") for way in DIRECTIONS),
            otherwise="give the counts as rows of winner, loser and count",
        )
    return None


def propose_item_rows(columns: Sequence[Column], options: Options) -> Iterator[Recipe]:
    """A column of distinct names, beside columns that each rank the rows."""
    n_rows = len(columns[0].codes)
    unique = [c for c in columns if 2 < n_rows == c.n_distinct == len(c.sample)]
    names = next((column for column in unique if column.kind == "text"), None)
    ballots = [column for column in columns if column.is_numeric]
    # Ticks rank nothing, though many ballots may name only a favourite.
    n_graded = sum(column.top > 1 for column in ballots)
    if names is None or n_graded < max(2, len(ballots) / 4):
        return
    numbers = numbers_under(ballots)
    score, across = score_of(numbers.T, ranking_share), score_of(numbers, ranking_share)
    if not score.passes or (across.passes and across.share >= score.share):
        return
    question = Doubt(
        "most of its columns rank its rows",
        Remedy({"layout": "item-rows"}, "each row is an item"),
        Remedy({"layout": "item-columns"}, "each row is a ballot"),
    )
    if score.share >= NEARLY_ALL and names is columns[0] and not across.passes:
        yield Recipe("item-rows", [names, *ballots], score, Hinted.SOME)
    else:
        yield Recipe("item-rows", [names, *ballots], score, question=question)


def decode_item_columns(
    table: Table, columns: Sequence[Column], weights: Weights, options: Options, report: Report
) -> Ballots:
    """A ballot for each row."""
    codes = np.stack([column.codes for column in columns], axis=1)
    items = [column.title for column in columns]
    return marked_ballots(items, codes, weights, table, columns, options, report)


def decode_item_rows(
    table: Table, columns: Sequence[Column], weights: Weights, options: Options, report: Report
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
    return marked_ballots([*names.cells()], codes, ones, table, ballots, options, report)
