"""Checks on a recipe: on the columns that it reads and leaves out, and on its ballots."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import Ballots, is_placed
from riffle_jax._files.errors import Doubt, Remedy, flag, option, quoted
from riffle_jax._files.labels import number_of, spreadsheet_error
from riffle_jax._files.options import Options
from riffle_jax._files.plausible import check_not_orderings, check_one_question
from riffle_jax._files.report import Report
from riffle_jax._files.score import dense_ranks, rank_score
from riffle_jax._files.tables.contests import contests_among
from riffle_jax._files.tables.rank_columns import rank_in
from riffle_jax._files.tables.recipe import Recipe, described, titles
from riffle_jax._files.tables.scales import choices, off_scale
from riffle_jax._files.tables.table import Column, Table, numbers_under, spans
from riffle_jax._files.tables.words import cell_value, ladder_of

_COUNTED = re.compile(r"[0-9]+\s*[:*\xd7]\s*(.*)")
_VERSUS = re.compile(r"\s*(?:[_ .](?:vs?|versus|or|over)[_ .]+|[-_>:/]\s*)", re.I)
_PLAIN_LAYOUTS = ("rank-columns", "item-columns", "item-rows", "one-cell", "approval-cell")
_SUSPICIOUS = 3.0  # In nats.


def check_columns(
    table: Table, recipe: Recipe, ignored: Sequence[Column], options: Options, report: Report
) -> None:
    """Before decoding: the columns belong together, and no neighbour belongs with them."""
    _check_nothing_dropped(table, recipe, ignored)
    _point_out_ignored(recipe, ignored, report)
    if recipe.layout == "item-columns" and not table.is_as_written:
        check_scales(recipe.columns, options, report)


def check_ballots(table: Table, recipe: Recipe, ballots: Ballots, options: Options) -> None:
    """After decoding: the ballots are those of one contest, over items."""
    if not options.columns:
        _check_one_contest(table, recipe, ballots, options)
    _check_items(recipe, ballots, options)


def check_no_errors(table: Table, columns: Sequence[Column]) -> None:
    """Stop at a cell such as #REF!, which would pass for a name or for no mark."""
    for column in columns:
        if column.name[:1] == "#" and column.labels.meaning(column.name) == "error":
            raise spreadsheet_error(column.name)
        for code in column.distinct.tolist():
            text = table.texts[code]
            if text[:1] in "#E" and column.labels.meaning(text) == "error":
                raise spreadsheet_error(text, table.line_of(code, [column])[0])


def _check_nothing_dropped(table: Table, recipe: Recipe, ignored: Sequence[Column]) -> None:
    """Stop at a neighbour that holds more of the same marks: after a count, or with no heading."""
    if recipe.layout not in ("rank-columns", "item-columns"):
        return
    marks = {text for column in recipe.columns for text in column.values}
    numbers = [number for number in map(number_of, marks) if number is not None]
    places = [column.number for column in recipe.columns]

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
            and not column.describes_rows
        ):
            raise Doubt(
                f"{quoted(text)} under {quoted(column.title)} seems to be a count and then a mark",
                line=line,
                otherwise="give the counts a column of their own, headed 'count'",
            )
        is_unheaded = column.headings and not column.name and all(c.name for c in recipe.columns)
        if column.number == max(places) + 1 and is_unheaded and all(map(is_mark, column.values)):
            rest = [c for c in ignored if c.number > max(places) and not c.name and c.values]
            raise Doubt(
                f"{quoted(text)} has no heading above it, and would be dropped",
                Remedy({"columns": spans([*recipe.columns, *rest])}, "it is part of the ballot"),
                Remedy({"columns": spans(recipe.columns)}, "it is not"),
                line=line,
            )


def _check_items(recipe: Recipe, ballots: Ballots, options: Options) -> None:
    """Stop where the names in the cells do not look like items."""
    columns = recipe.columns
    if recipe.layout not in ("rank-columns", "one-cell") or options.best or not ballots.items:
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


def _point_out_ignored(recipe: Recipe, ignored: Sequence[Column], report: Report) -> None:
    """Name the ignored columns that might have been items, ranks or weights."""
    if recipe.columns[0].question or recipe.layout not in _PLAIN_LAYOUTS:
        return
    first, last = recipe.columns[0].number, recipe.columns[-1].number
    names = np.concatenate([column.distinct for column in recipe.columns])

    def is_doubtful(column: Column) -> bool:
        if recipe.layout == "rank-columns" and column.kind == "text":
            return bool(np.isin(column.distinct, names).all())
        between = recipe.layout == "item-columns" and first < column.number < last
        return not column.describes_rows and (between or column.kind == "number")

    if doubtful := [c.title for c in ignored if c.values and not c.question and is_doubtful(c)]:
        report.warnings.append(
            f"ignored {listing(doubtful, 3)}. To read a column, list it in "
            f"{option('columns', spans(recipe.columns))}, or if it counts ballots, "
            f"use {option('weight', doubtful[0])}"
        )


def _check_one_contest(table: Table, recipe: Recipe, ballots: Ballots, options: Options) -> None:
    """Stop at a column of contests, unless its ballots show that they are over the same items."""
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
            Remedy({"columns": spans(recipe.columns)}, "they are to be read as one"),
            otherwise="keep the rows of one",
        )


def check_scales(columns: Sequence[Column], options: Options, report: Report) -> None:
    """Refuse what cannot be one contest. What only seems not to be, the user may insist on."""
    is_insisted = bool(options.layout and options.columns)
    if not {column.kind for column in columns} <= {"number", "ordinal", "percent", "empty"}:
        _check_not_pairs(columns, is_insisted)
        _check_one_ladder(columns, options)
        return
    is_ranked = rank_score(numbers_under(columns)).passes
    _check_not_pairs(columns, is_insisted or is_ranked)
    if not (is_insisted and options.best == "high"):
        _check_no_ranking_within(columns, options)
    for problem, sets in _suspicions(columns, is_ranked):
        if not options.columns:
            otherwise = f"if all are items of one contest, list them with {flag('columns')}"
            raise Doubt(problem, *choices(sets), otherwise=otherwise)
        report.warnings.append(problem)


def _check_no_ranking_within(columns: Sequence[Column], options: Options) -> None:
    marked = [column for column in columns if column.marks.any()]
    sets = [c.columns for c in contests_among(columns) if c.score.nats >= _SUSPICIOUS]
    rest = [column for column in marked if not any(column in members for members in sets)]
    if sets[1:]:
        raise Doubt(f"its columns hold several contests: {described(sets)}", *choices(sets))
    if sets and rest:
        problem = f"columns {described(sets)} hold a ranking, but not together with {titles(rest)}"
        if options.best == "high":
            every = Remedy({"layout": "item-columns", "columns": spans(columns)}, "all are scores")
            raise Doubt(problem, *choices(sets), every)
        otherwise = (
            f"if all are scores, give {flag('layout')}, {flag('columns')} and {flag('best')}"
        )
        raise Doubt(problem, *choices(sets), otherwise=otherwise)


def _check_not_pairs(columns: Sequence[Column], are_items: bool) -> None:
    """A column such as 'Oak vs Elm' codes who won, and is no item."""
    sides = [_VERSUS.split(column.name) for column in columns]
    if are_items or any(len(two) != 2 for two in sides) or any(len(c.values) > 3 for c in columns):
        return
    firsts, seconds = map(set, zip(*sides, strict=True))
    if firsts & seconds and len(firsts | seconds) <= len(columns):
        raise Doubt(
            f"each of {titles(columns)} seems to hold the outcome of a pair, and to be no item",
            otherwise="give a row for each comparison, under the headings winner and loser",
        )


def _check_one_ladder(columns: Sequence[Column], options: Options) -> None:
    """Words from different built-in scales, such as 'Yes' and 'Often', have no order."""
    groups = defaultdict(list)
    for column in () if options.scale else columns:
        values = [value for text in column.values if (value := cell_value(text, {}))]
        ladders = {ladder_of(value) for kind, value in values if kind == "word" and value}
        if len(ladders) == 1:
            groups[ladders.pop()].append(column)
    if len(sets := [*groups.values()]) > 1:
        raise Doubt(f"its columns are on several scales: {described(sets)}", *choices(sets))


def _suspicions(
    columns: Sequence[Column], is_ranked: bool
) -> Iterator[tuple[str, list[list[Column]]]]:
    """Signs that the columns do not belong together, each with the sets that might."""
    numbers, races = numbers_under(columns), defaultdict(list)
    for column in columns:
        races[column.question, column.name.rpartition("!!")[0]].append(column)
    is_ranked |= bool(dense_ranks(numbers) == 1 and (numbers > 1).any() and (numbers != 0).all())
    if len(sets := [*races.values()]) > 1 and not is_ranked:
        yield f"its columns seem to hold several contests: {described(sets)}", sets
    elif len(sets := _never_together(columns)) > 1:
        yield f"no row marks more than one of several sets of columns: {described(sets)}", sets
    elif not is_ranked and (odd := off_scale(numbers)).any():
        sets = [[c for c, is_odd in zip(columns, odd, strict=True) if is_odd == s] for s in (0, 1)]
        problem = f"{titles(sets[1])} and {titles(sets[0])} do not seem to be on one scale"
        yield problem, [max(sets, key=len)]


def _never_together(columns: Sequence[Column]) -> list[list[Column]]:
    """The two sides of a place that no ballot crosses, though many mark several on each side."""
    codes = np.unique(np.concatenate([column.distinct for column in columns]))
    texts, labels = columns[0].texts, columns[0].labels
    blanks = [code for code in codes.tolist() if texts[code] == "0" or labels.meaning(texts[code])]
    cells = np.stack([column.codes for column in columns], axis=1)
    marked = ~np.isin(cells, blanks)
    # A ballot with two firsts has been filled in on both sides, and joins nothing.
    n_firsts = np.isin(cells, [code for code in codes.tolist() if texts[code] == "1"]).sum(axis=1)
    marked = marked[(marked.sum(axis=1) > 1) & ((n_firsts < 2) | ((n_firsts > 1).mean() > 0.3))]
    firsts, lasts = marked.argmax(axis=1), len(columns) - 1 - marked[:, ::-1].argmax(axis=1)
    ended, begun = (np.bincount(at, minlength=len(columns)).cumsum() for at in (lasts, firsts))
    cuts = np.flatnonzero((ended == begun) & (np.minimum(ended, len(marked) - ended) >= 4)) + 1
    return [[*columns[: cuts[0]]], [*columns[cuts[0] :]]] if len(cuts) else []
