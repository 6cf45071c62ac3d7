"""Checks on a recipe: on the columns that it reads and leaves out, and on its ballots."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import Ballots, is_placed
from riffle_jax._files.errors import Doubt, Remedy, flag, option, quoted
from riffle_jax._files.evidence import dense_rank_share, rank_evidence
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.plausible import check_not_orderings, check_one_question
from riffle_jax._files.report import Report
from riffle_jax._files.tables.cell_values import cell_value, scale_number
from riffle_jax._files.tables.contests import contests_among
from riffle_jax._files.tables.rank_columns import heading_rank
from riffle_jax._files.tables.ratings import are_off_scale, column_remedies
from riffle_jax._files.tables.recipe import Recipe, listed_sets, titles
from riffle_jax._files.tables.table import Column, InputTable, ranges_of, sampled_numbers
from riffle_jax._files.vocabulary import number_of, number_unless_code, spreadsheet_error

_COUNTED = re.compile(r"[0-9]+\s*[:*\xd7]\s*(.*)")
_VERSUS = re.compile(r"\s*(?:[_ .](?:vs?|versus|or|over)[_ .]+|[-_>:/]\s*)", re.I)
_SIMPLE_LAYOUTS = ("rank-columns", "item-columns", "item-rows", "one-cell", "approval-cell")
_SUSPICIOUS = 3.0  # The log-likelihood ratio from which a few of the columns count as a ranking.


def check_columns(
    table: InputTable,
    recipe: Recipe,
    ignored: Sequence[Column],
    options: ReadOptions,
    report: Report,
) -> None:
    """Before decoding: the columns belong together, and no neighbour belongs with them."""
    _check_nothing_dropped(table, recipe, ignored)
    _point_out_ignored(recipe, ignored, report)
    if recipe.layout == "item-columns" and not table.is_our_csv:
        check_scales(recipe.columns, options, report)


def check_ballots(
    table: InputTable, recipe: Recipe, ballots: Ballots, options: ReadOptions
) -> None:
    """After decoding: the ballots are those of one contest, over items."""
    if not options.columns:
        _check_one_contest(table, recipe, ballots, options)
    _check_items(recipe, ballots, options)


def check_no_errors(table: InputTable, columns: Sequence[Column]) -> None:
    """Stop at a cell such as #REF!, which would pass for a name or for no mark."""
    for column in columns:
        if column.name[:1] == "#" and column.vocabulary.meaning(column.name) == "error":
            raise spreadsheet_error(column.name)
        for code in column.distinct.tolist():
            text = table.texts[code]
            if text[:1] in "#E" and column.vocabulary.meaning(text) == "error":
                raise spreadsheet_error(text, table.line_of(code, [column])[0])


def _check_nothing_dropped(table: InputTable, recipe: Recipe, ignored: Sequence[Column]) -> None:
    """Refuse to ignore a neighbouring column that holds more of the same marks.

    On the left that is a cell such as `12:3`, a count and a first mark. On the right it is a column
    with no heading, as when rows are longer than the header.
    """
    if recipe.layout not in ("rank-columns", "item-columns"):
        return
    marks = {text for column in recipe.columns for text in column.tally}
    numbers = [number for number in map(number_of, marks) if number is not None]
    read_at = [column.number for column in recipe.columns]

    def is_mark(text: str) -> bool:
        number = number_unless_code(text)
        return text in marks or (
            number is not None and 0 <= number <= max(numbers, default=-1) + len(read_at)
        )

    for column in (
        c for c in ignored if c.tally and c.number in (min(read_at) - 1, max(read_at) + 1)
    ):
        text = next(iter(column.tally))
        line = table.line_of(table.texts.index(text), [column])[0]
        counted = [_COUNTED.fullmatch(text) for text in column.tally]
        if (
            column.number == min(read_at) - 1
            and all(m and is_mark(m[1] or text) for m in counted)
            and not column.describes_rows
        ):
            raise Doubt(
                f"{quoted(text)} under {quoted(column.title)} seems to be a count and then a mark",
                line=line,
                otherwise="give the counts a column of their own, headed 'count'",
            )
        is_unheaded = column.headings and not column.name and all(c.name for c in recipe.columns)
        if column.number == max(read_at) + 1 and is_unheaded and all(map(is_mark, column.tally)):
            rest = [c for c in ignored if c.number > max(read_at) and not c.name and c.tally]
            raise Doubt(
                f"{quoted(text)} has no heading above it, and would be dropped",
                Remedy(
                    {"columns": ranges_of([*recipe.columns, *rest])}, "it is part of the ballot"
                ),
                Remedy({"columns": ranges_of(recipe.columns)}, "it is not"),
                line=line,
            )


def _check_items(recipe: Recipe, ballots: Ballots, options: ReadOptions) -> None:
    """Stop where the names in the cells do not look like items."""
    columns = recipe.columns
    if recipe.layout not in ("rank-columns", "one-cell") or options.best or not ballots.items:
        return
    one_cell_remedies = [
        Remedy({"layout": "one-cell", "columns": ranges_of([c])}, f"{quoted(c.title)} is meant")
        for c in columns
    ]
    check_not_orderings(ballots, options, one_cell_remedies if columns[1:] else [])
    are_marks = all(cell_value(name, {}) for name in ballots.items)
    is_headed = all(map(heading_rank, columns)) and not are_marks
    if options.layout == "approval-cell" or (is_headed and options.layout and options.columns):
        return
    remedies = [Remedy({"layout": "item-columns"}, "each column is an item")] if are_marks else []
    n_columns_with = Counter(text for column in columns for text in column.tally)
    shared = [
        column for column in columns if any(n_columns_with[text] > 1 for text in column.tally)
    ]
    if 1 < len(shared) < len(columns):
        remedies.append(Remedy({"columns": ranges_of(shared)}, "those hold the ranks"))
    check_one_question(ballots, options, is_headed, remedies)


def _point_out_ignored(recipe: Recipe, ignored: Sequence[Column], report: Report) -> None:
    """Name the ignored columns that might have been items, ranks or weights."""
    if recipe.columns[0].question or recipe.layout not in _SIMPLE_LAYOUTS:
        return
    first, last = recipe.columns[0].number, recipe.columns[-1].number
    names = np.concatenate([column.distinct for column in recipe.columns])

    def is_doubtful(column: Column) -> bool:
        if recipe.layout == "rank-columns" and column.kind == "text":
            return bool(np.isin(column.distinct, names).all())
        between = recipe.layout == "item-columns" and first < column.number < last
        return not column.describes_rows and (between or column.kind == "number")

    if doubtful := [c.title for c in ignored if c.tally and not c.question and is_doubtful(c)]:
        report.warnings.append(
            f"ignored {listing(doubtful, 3)}. To read a column, list it in "
            f"{option('columns', ranges_of(recipe.columns))}, or if it counts ballots, "
            f"use {option('weight', doubtful[0])}"
        )


def _check_one_contest(
    table: InputTable, recipe: Recipe, ballots: Ballots, options: ReadOptions
) -> None:
    """Refuse a column such as Contest that varies, unless the contests share their items."""
    for column in table.columns:
        if column in recipe.columns or "contest" not in column.hints or column.n_distinct < 2:
            continue
        if recipe.layout in ("rank-columns", "one-cell", "mark-grid") and not options.unranked:
            placed = is_placed(ballots.places)
            is_first = column.codes == column.codes[0]
            is_shared = placed[is_first].any(axis=0) & placed[~is_first].any(axis=0)
            if placed[:, is_shared].sum() > placed.sum() / 4:
                continue
        elif recipe.layout != "long":
            continue
        raise Doubt(
            f"{quoted(column.title)} shows several contests",
            Remedy({"columns": ranges_of(recipe.columns)}, "they are to be read as one"),
            otherwise="keep the rows of one",
        )


def check_scales(columns: Sequence[Column], options: ReadOptions, report: Report) -> None:
    """Refuse item columns that are not those of one contest.

    What is only a suspicion becomes a warning if the user listed the columns.
    """
    user_insists = bool(options.layout and options.columns)
    if not {column.kind for column in columns} <= {"number", "ordinal", "percent", "empty"}:
        _check_not_pairs(columns, user_insists)
        _check_one_word_scale(columns, options)
        return
    is_ranked = rank_evidence(sampled_numbers(columns)).passes
    _check_not_pairs(columns, user_insists or is_ranked)
    if not (user_insists and options.best == "high"):
        _check_no_ranking_within(columns, options)
    for problem, sets in _suspicions(columns, is_ranked):
        if not options.columns:
            otherwise = f"if all are items of one contest, list them with {flag('columns')}"
            raise Doubt(problem, *column_remedies(sets), otherwise=otherwise)
        report.warnings.append(problem)


def _check_no_ranking_within(columns: Sequence[Column], options: ReadOptions) -> None:
    """Refuse columns of which only some hold a ranking, or that hold several rankings."""
    marked = [column for column in columns if column.marks.any()]
    sets = [c.columns for c in contests_among(columns) if c.evidence.log_ratio >= _SUSPICIOUS]
    rest = [column for column in marked if not any(column in members for members in sets)]
    if sets[1:]:
        raise Doubt(
            f"its columns hold several contests: {listed_sets(sets)}", *column_remedies(sets)
        )
    if sets and rest:
        problem = (
            f"columns {listed_sets(sets)} hold a ranking, but not together with {titles(rest)}"
        )
        if options.best == "high":
            every = Remedy(
                {"layout": "item-columns", "columns": ranges_of(columns)}, "all are scores"
            )
            raise Doubt(problem, *column_remedies(sets), every)
        otherwise = (
            f"if all are scores, give {flag('layout')}, {flag('columns')} and {flag('best')}"
        )
        raise Doubt(problem, *column_remedies(sets), otherwise=otherwise)


def _check_not_pairs(columns: Sequence[Column], are_items: bool) -> None:
    """Refuse columns such as 'Oak vs Elm', which say who won and are no items."""
    sides = [_VERSUS.split(column.name) for column in columns]
    if are_items or any(len(two) != 2 for two in sides) or any(len(c.tally) > 3 for c in columns):
        return
    firsts, seconds = map(set, zip(*sides, strict=True))
    if firsts & seconds and len(firsts | seconds) <= len(columns):
        raise Doubt(
            f"each of {titles(columns)} seems to hold the outcome of a pair, and to be no item",
            otherwise="give a row for each comparison, under the headings winner and loser",
        )


def _check_one_word_scale(columns: Sequence[Column], options: ReadOptions) -> None:
    """Words from different built-in scales, such as 'Yes' and 'Often', have no order."""
    groups = defaultdict(list)
    for column in () if options.scale else columns:
        values = [value for text in column.tally if (value := cell_value(text, {}))]
        scales = {scale_number(value) for kind, value in values if kind == "word" and value}
        if len(scales) == 1:
            groups[scales.pop()].append(column)
    if len(sets := [*groups.values()]) > 1:
        raise Doubt(
            f"its columns are on several scales: {listed_sets(sets)}", *column_remedies(sets)
        )


def _suspicions(
    columns: Sequence[Column], is_ranked: bool
) -> Iterator[tuple[str, list[list[Column]]]]:
    """Signs that the columns do not belong together, each with the sets that might."""
    numbers, races = sampled_numbers(columns), defaultdict(list)
    for column in columns:
        races[column.question, column.name.rpartition("!!")[0]].append(column)
    is_ranked |= bool(
        dense_rank_share(numbers) == 1 and (numbers > 1).any() and (numbers != 0).all()
    )
    if len(sets := [*races.values()]) > 1 and not is_ranked:
        yield f"its columns seem to hold several contests: {listed_sets(sets)}", sets
    elif len(sets := _sets_never_marked_together(columns)) > 1:
        yield f"no row marks more than one of several sets of columns: {listed_sets(sets)}", sets
    elif not is_ranked and (odd := are_off_scale(numbers)).any():
        sets = [[c for c, is_odd in zip(columns, odd, strict=True) if is_odd == s] for s in (0, 1)]
        problem = f"{titles(sets[1])} and {titles(sets[0])} do not seem to be on one scale"
        yield problem, [max(sets, key=len)]


def _sets_never_marked_together(columns: Sequence[Column]) -> list[list[Column]]:
    """The columns to the left and to the right of a cut, if each ballot marks only one side.

    At least four ballots on each side must have several marks. Empty if there is no such cut.
    """
    codes = np.unique(np.concatenate([column.distinct for column in columns]))
    texts, vocabulary = columns[0].texts, columns[0].vocabulary
    blanks = [
        code for code in codes.tolist() if texts[code] == "0" or vocabulary.meaning(texts[code])
    ]
    cells = np.stack([column.codes for column in columns], axis=1)
    marked = ~np.isin(cells, blanks)
    # A ballot with two first ranks was filled in for both contests, so it does not link them. But
    # where many have two, 1 is a tick or a rating.
    n_firsts = np.isin(cells, [code for code in codes.tolist() if texts[code] == "1"]).sum(axis=1)
    marked = marked[(marked.sum(axis=1) > 1) & ((n_firsts < 2) | ((n_firsts > 1).mean() > 0.3))]
    firsts, lasts = marked.argmax(axis=1), len(columns) - 1 - marked[:, ::-1].argmax(axis=1)
    ended, begun = (np.bincount(at, minlength=len(columns)).cumsum() for at in (lasts, firsts))
    cuts = np.flatnonzero((ended == begun) & (np.minimum(ended, len(marked) - ended) >= 4)) + 1
    return [[*columns[: cuts[0]]], [*columns[cuts[0] :]]] if len(cuts) else []
