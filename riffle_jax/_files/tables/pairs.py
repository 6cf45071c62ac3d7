"""Comparisons of two items: a winner and a loser, or two sides and an outcome or their scores."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from riffle_jax._base.weighting import COUNTS
from riffle_jax._files.ballots import Ballots, Weights
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, option, quoted
from riffle_jax._files.name_lists import Ranking, ballots_from_names, ranking_by_score
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.cell_values import is_marked, scale_values
from riffle_jax._files.tables.hints import (
    NAMING_WORDS,
    NUMBERED_SIDES,
    SIDES,
    THIRD_SIDES,
    WINNER_AND_LOSER,
    WINS_AND_LOSSES,
    hints_in,
)
from riffle_jax._files.tables.rank_columns import heading_rank, hold_name_lists
from riffle_jax._files.tables.recipe import HeadingFit, Recipe, name_list_evidence
from riffle_jax._files.tables.sides import TIE, PickReader, hold_item_names, opposite_columns
from riffle_jax._files.tables.table import Column, InputTable, ranges_of
from riffle_jax._files.tables.weights import weights_in
from riffle_jax._files.vocabulary import number_of, without_point_zero, words_of

_MOST_COLUMNS = 12


def propose_pairs(columns: Sequence[Column], options: ReadOptions) -> list[Recipe]:
    """The recipes of the first form of pairs that fits. Of those, names are preferred to ids."""
    for propose in (_propose_counts, _propose_winners, _propose_outcome, _propose_scores):
        if recipes := [*propose(columns, options)]:
            best = max(_preference(recipe.columns) for recipe in recipes)
            return [recipe for recipe in recipes if _preference(recipe.columns) == best]
    return []


def _recipe(
    *columns: Column, fit: HeadingFit = HeadingFit.ALL, doubt: Doubt | None = None
) -> Recipe:
    return Recipe("pairs", [*columns], name_list_evidence(columns[:2]), fit, doubt)


def decode_pairs(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for each row, or for each count of wins, on which no other item is compared."""
    report.unranked = "unknown"
    shown, rest = columns[:2], columns[2:]
    for side in shown:
        if not side.tally:
            raise _empty_column(side)
    named = [] if options.weight in (None, "none") else table.columns_for([options.weight])
    if len(rest) in (2, 3) and not options.scale and (named[1:] or _are_counts(rest[:2])):
        return _decode_win_counts(table, columns, weights, options, report)
    if len(columns) not in (2, 3, 4):
        raise ReadError(
            "pairs have a winner and a loser, or two items and then an outcome, their scores or "
            f"their counts of wins. List the columns in that order with {flag('columns')}"
        )
    has_outcome = len(rest) == 1 and "tie" not in rest[0].hints
    if options.scale and not has_outcome:
        raise ReadError("these pairs have no outcome for scale to explain. Leave it out")
    picks = PickReader(shown, rest[:has_outcome], [*scale_values(options.scale)])
    if has_outcome and all(map(picks.is_blank, table.first_lines(rest[0]))):
        raise _empty_column(rest[0])

    def ranking_in(cells: tuple[str, ...]) -> Ranking:
        names, marks = [*map(without_point_zero, cells[:2])], cells[2:]
        if len(marks) == 2:
            return _ranking_of_match(names, marks, picks)
        if not has_outcome:
            side = TIE if marks and _is_flagged_tie(marks[0], rest[0]) else 0
        elif picks.is_blank(marks[0]) and marks[0] not in names:
            return []
        elif (picked := picks.side(marks[0], names)) is not None:
            side = picked
        else:
            raise ReadError(
                f"{quoted(marks[0])} under {quoted(rest[0].title)} names no side, item or tie. "
                f"Correct it, or list the codes for a win of {quoted(shown[0].title)}, a tie and "
                f"a win of {quoted(shown[1].title)} with {flag('scale')}"
            )
        return [names] if side == TIE else [[names[side]], [names[1 - side]]]

    report.has_scores = len(rest) == 2
    if report.has_scores and not any("scores" in c.hints for c in rest):
        report.warnings.append(
            f"each row is one match, with its scores under {quoted(rest[0].title)} and "
            f"{quoted(rest[1].title)}. If those count wins, "
            f"use {option('weight', ranges_of(rest))}"
        )
    if not has_outcome:
        rule = "the higher score wins" if report.has_scores else f"{quoted(shown[0].title)} wins"
        report.remarks.append(rule)
    return ballots_from_names(table.rows(columns), ranking_in, weights, options, report)


def _empty_column(column: Column) -> ReadError:
    return ReadError(
        f"{quoted(column.title)} is empty on every row, so no pair has a result. "
        "Check that the export includes it"
    )


def _are_counts(marks: Sequence[Column]) -> bool:
    """Whether two columns count each side's wins, and do not score or flag one match."""
    is_headed = all("wins" in column.hints for column in marks)
    return is_headed and any(number_of(t) not in (0, 1) for column in marks for t in column.tally)


def _decode_win_counts(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for the first item's wins, one for the second's, and one for their ties."""
    counts = np.stack([weights_in(table, c, options, report, blank=0) for c in columns[2:]], axis=1)
    report.weighting = None if (weights % 1).any() else COUNTS
    rows, outcomes = np.nonzero(counts)
    pairs = [*table.rows(columns[:2])]

    def ranking_in(entry: tuple[tuple[str, ...], int]) -> Ranking:
        names, outcome = entry
        first, second = map(without_point_zero, names)
        return ([[first], [second]], [[second], [first]], [[first, second]])[outcome]

    entries = (
        (line, (names, outcome))
        for (line, names), outcome in zip((pairs[r] for r in rows), outcomes.tolist(), strict=True)
    )
    ballots = ballots_from_names(
        entries, ranking_in, (counts * weights[:, None])[rows, outcomes], options, report
    )
    return replace(ballots, row_of_ballot=rows)


def _ranking_of_match(names: list[str], marks: Sequence[str], picks: PickReader) -> Ranking:
    if all(map(picks.is_blank, marks)):
        return []
    scores = [
        score for score in map(number_of, (m.rstrip("% ") for m in marks)) if score is not None
    ]
    if len(scores) < 2:
        raise ReadError(f"{quoted(marks[0])} and {quoted(marks[1])} are not two scores. Mend them")
    return ranking_by_score(zip(names, scores, strict=True))


def _is_flagged_tie(cell: str, column: Column) -> bool:
    mark = True if "tie" in hints_in(cell) else is_marked(cell)
    if mark is None and not column.vocabulary.meaning(cell):
        raise ReadError(f"{quoted(cell)} under {quoted(column.title)} is not 1 or 0. Correct it")
    return bool(mark)


def _propose_counts(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    numeric = [column for column in columns if column.kind == "number"]
    ties = [column for column in numeric if "ties" in column.hints][:1]
    counts = [pair for *pair, _ in opposite_columns(numeric, WINS_AND_LOSSES) if _are_counts(pair)]
    # Beside the result of one match, counts of wins are each side's record so far.
    has_result = any(
        c.hints & {"scores", "outcome"} for c in columns if not any(c in pair for pair in counts)
    )
    for first, second, _ in _side_columns(columns, options) if counts and not has_result else ():
        if not heading_rank(first):
            yield from (_recipe(first, second, *p, *ties) for p in counts)


def _propose_winners(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    flags = [column for column in columns if "tie" in column.hints]
    for winner, loser, shared in opposite_columns(columns, WINNER_AND_LOSER):
        named = winner.kind != "number" and hold_name_lists([winner, loser])
        # Numbers need clearer headings to be items: a league table has counts under "won" and
        # "lost", and "top" may be the name of an item.
        is_item = "winner" in words_of(winner.name) or (shared and hold_name_lists([winner, loser]))
        if named or (is_item and NAMING_WORDS.issuperset(shared)):
            yield _recipe(winner, loser, *flags[:1])


def _propose_outcome(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    headed = [column for column in columns if "outcome" in column.hints]
    named_sides = [[first, second] for first, second, _ in _side_columns(columns, options)]
    named = [c for c in columns if c not in headed and c.kind == "text"]
    del named[_MOST_COLUMNS:]
    sides = named_sides or [[*pair] for pair in combinations(named if headed else [], 2)]
    for shown, outcome in product(sides, headed or named):
        # A cast vote record may name the election's one winner on every row.
        names_one = (
            outcome.n_distinct == 1 < len(outcome.codes) and outcome.codes[0] in shown[0].codes
        )
        if outcome in shown or (names_one and not options.layout):
            continue
        picks = PickReader(shown, [outcome], [*scale_values(options.scale)])
        is_ranked = heading_rank(shown[0])
        # Beside columns of ranks, a column of A and B may name groups, and not the winning side.
        is_sure = picks.are_explicit and (headed or (not is_ranked and outcome.n_distinct > 1))
        if picks.share >= 0.9 and (is_sure or (headed and named_sides and not is_ranked)):
            are_sides = any(opposite_columns(shown, SIDES)) and not is_ranked
            if (
                named_sides
                or are_sides
                or _has_baseline(shown)
                or _share_names_alone(shown, columns)
            ):
                yield _recipe(*shown, outcome)
        elif headed and named_sides and not is_ranked and shown[0].kind == "text":
            yield _recipe(*shown, outcome, fit=HeadingFit.SOME)


def _propose_scores(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    named_sides = [*_side_columns(columns, options)]
    marks = [
        (first, second, shared)
        for first, second, shared in opposite_columns(columns, SIDES)
        if first.kind == "number" and not NAMING_WORDS.issuperset(shared)
    ]
    for first, second, _ in named_sides:
        if first.kind != "text" or heading_rank(first):
            continue
        may_be_ranks = not marks and not NUMBERED_SIDES.keys().isdisjoint(words_of(first.name))
        if scores := [pair for *pair, _ in marks if "scores" in pair[0].hints]:
            yield from (_recipe(first, second, *pair) for pair in scores)
        elif not may_be_ranks and hold_name_lists([first, second]):
            doubt = _doubt_about_winner(first, second, marks[0][:2] if marks else ())
            yield _recipe(first, second, fit=HeadingFit(bool(marks)), doubt=doubt)


def _doubt_about_winner(first: Column, second: Column, numbers: Sequence[Column]) -> Doubt:
    """Two sides with no outcome. `numbers` are two more columns, which may be scores or wins."""
    as_pairs = {"layout": "pairs", "columns": ranges_of([first, second, *numbers])}
    if numbers:
        remedies = [
            Remedy(as_pairs, f"{quoted(numbers[0].title)} is the first one's score"),
            Remedy(as_pairs | {"weight": ranges_of(numbers)}, "it counts the first one's wins"),
        ]
    else:
        remedies = [Remedy(as_pairs, "the first one did")]
    return Doubt(
        f"{quoted(first.title)} and {quoted(second.title)} seem to hold pairs, but no "
        "column says who won",
        *remedies,
        otherwise=f"list the two and then the outcome's column with {flag('columns')}",
    )


def _side_columns(
    columns: Sequence[Column], options: ReadOptions
) -> Iterator[tuple[Column, Column, tuple[str, ...]]]:
    """Two columns of items, such as home and away, with the words that their headings share."""
    in_threes = {first for first, _, _ in opposite_columns(columns, THIRD_SIDES)}
    sides = [*opposite_columns(columns, SIDES)]
    seconds = {second for _, second, _ in sides}
    for first, second, shared in sides:
        if second in in_threes or first in seconds:
            continue
        is_plain = first.kind == "text" or NAMING_WORDS.issuperset(shared)
        if is_plain and (
            hold_item_names([first, second], options) or _has_baseline([first, second])
        ):
            yield first, second, shared


def _has_baseline(shown: Sequence[Column]) -> bool:
    """Whether one side is always the same item, and the other side varies."""
    fewest, most = sorted(column.n_distinct for column in shown)
    return fewest == 1 < most and all(column.kind == "text" for column in shown)


def _share_names_alone(shown: Sequence[Column], columns: Sequence[Column]) -> bool:
    """Whether two columns share their names with each other, and at most with the outcome."""
    sharing = [column for column in columns if column.tally.keys() & shown[0].tally.keys()]
    return hold_name_lists(shown) and len(sharing) <= 3


def _preference(columns: Sequence[Column]) -> tuple[bool, bool, bool]:
    """The key for choosing among recipes: a readable outcome, plain headings, names over ids."""
    first, second, *rest = columns
    understood = len(rest) != 1 or PickReader([first, second], rest).share >= 0.9
    shared = set(words_of(first.name)) & set(words_of(second.name))
    return understood, NAMING_WORDS.issuperset(shared), first.kind == "text"
