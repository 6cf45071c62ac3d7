"""Tables whose cells give both the item and its mark.

In `long`, a row is a voter, an item and a mark. In `shown-items`, a row is a ballot such as
`item1,item2,item3,rank1,rank2,rank3`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, permutations
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._base.ranks import ranking_share
from riffle_jax._files.ballots import OVERVOTE, Ballots, Weights
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, quoted
from riffle_jax._files.evidence import (
    NEARLY_ALL,
    RankingEvidence,
    evidence_against_chance,
    rank_evidence,
)
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.marked_cells import ballots_from_marks
from riffle_jax._files.tables.rank_columns import heading_rank, hold_name_lists
from riffle_jax._files.tables.recipe import HeadingFit, Recipe, name_list_evidence, titles
from riffle_jax._files.tables.sides import numbered_runs
from riffle_jax._files.tables.table import Column, InputTable, ranges_of, sampled_numbers
from riffle_jax._files.vocabulary import Vocabulary, without_point_zero

Codes = Int[np.ndarray, " entries"]

_MOST_MARKED, _MOST_KEYS, _MOST_RECURRING = 6, 8, 30
_SAMPLED_VOTERS, _SHUFFLED_ROWS = 200, 2000


def propose_long(columns: Sequence[Column], options: ReadOptions) -> list[Recipe]:
    """Columns of voters and of items whose pairs seldom repeat, and a column of marks."""
    marked = [column for column in columns if column.kind not in ("text", "empty")]
    headed = [column for column in marked if "mark" in column.hints]
    recurring = [c for c in columns if c.n_distinct < len(c.codes) and c not in headed]
    if len(columns) < 3 or len(headed) > 2 or len(recurring) > _MOST_RECURRING:
        return []
    recipes = []
    for value in headed or (marked[-1:] if len(columns) == 3 else []):
        pairs = permutations([column for column in recurring if column is not value], 2)
        for voter, item in sorted(pairs, key=lambda pair: -_voter_item_likeness(*pair)):
            if _voter_item_likeness(voter, item) <= (0 if len(columns) == 3 else 2):
                break
            # If the headings name both, accept many repeats, so that `_check_clashes` can explain
            # them.
            enough = 0.5 if _voter_item_likeness(voter, item) >= 4 else NEARLY_ALL
            if item.n_distinct > 1 and _distinct_share(voter.codes, item.codes) >= enough:
                fit = HeadingFit(bool(headed) + ("rank" in value.hints))
                evidence = _evidence(voter.codes, item.codes)
                # Two columns of ratings also form few repeated pairs. So numbers are items only
                # under clear headings, or on decisive evidence.
                is_named = "voter" in voter.hints and ("item" in item.hints or not columns[3:])
                if item.kind != "text" and not (is_named or evidence.is_decisive):
                    continue
                evidence = evidence if headed or evidence.is_decisive else RankingEvidence()
                recipes.append(Recipe("long", [voter, item, value], evidence, fit))
                break
    marked, recurring = ([c for c in group if not c.question] for group in (marked, recurring))
    return recipes or _propose_from_cells(
        recurring, headed if marked[_MOST_MARKED:] else marked, options
    )


def _voter_item_likeness(voter: Column, item: Column) -> float:
    """2 for each heading that fits, and a little if the items are text and come second."""
    named = 2 * ("voter" in voter.hints) + 2 * ("item" in item.hints)
    is_text, is_in_order = item.kind == "text", voter.number < item.number
    return named + 0.5 * is_text + 0.25 * is_in_order if named or (is_text and is_in_order) else 0


def _propose_from_cells(
    columns: Sequence[Column], values: Sequence[Column], options: ReadOptions
) -> list[Recipe]:
    """Where the headings do not help: items that come once for each voter, and marks that vary."""
    recurring = [c for c in columns if values and 1 < c.n_distinct <= len(c.codes) / 2]
    items = [column for column in recurring if column.kind == "text" or "item" in column.hints]

    def with_keys(n_keys: int) -> list[tuple[list[Column], Codes, Column, Column]]:
        return [
            (keys, voters, item, value)
            for item in items
            for keys, voters in _voter_keys(item, recurring, n_keys)
            for value in values
            if value not in (*keys, item) and _varies(value, voters) and _varies(value, item.codes)
        ]

    if not (candidates := with_keys(1) or ([] if options.id else with_keys(2))):
        return []
    keys, voters, item, value = max(
        candidates,
        key=lambda c: (_is_ranked_per_voter(c[1], c[3]), "mark" in c[3].hints, -c[0][0].number),
    )
    recipe_columns, evidence = [keys[0], item, value], _evidence(voters, item.codes)
    as_ballots = Remedy({"layout": "item-columns"}, "each row is a ballot")
    if keys[1:]:
        is_headed = "mark" in value.hints and "item" in item.hints
        doubt = Doubt(
            f"it seems to have a row for each voter and {quoted(item.title)}, but no one column "
            "names the voter",
            Remedy({"id": ranges_of(keys)}, f"{titles(keys)} do so together"),
            as_ballots,
        )
        recipe = Recipe("long", recipe_columns, evidence, HeadingFit(is_headed), doubt)
        return [recipe] if evidence.is_decisive or is_headed else []
    # To name item covariates is to say that each row is about one item.
    is_implied = bool(options.item_covariates) and all(c[2:] == (item, value) for c in candidates)
    if is_implied or (
        ("rank" in value.hints or options.id) and _is_ranked_per_voter(voters, value)
    ):
        return [Recipe("long", recipe_columns, evidence, HeadingFit.SOME)]
    voter, named, marked = (quoted(column.title) for column in recipe_columns)
    doubt = Doubt(
        f"it seems to have a row for each {voter} and {named}, marked under {marked}",
        Remedy({"layout": "long", "columns": ranges_of(recipe_columns)}, "that is so"),
        as_ballots,
    )
    is_likely = item.kind == "text" or evidence.is_decisive
    return [Recipe("long", recipe_columns, evidence, layout_doubt=doubt)] if is_likely else []


def _voter_keys(
    item: Column, columns: Sequence[Column], n_keys: int
) -> Iterator[tuple[list[Column], Codes]]:
    """Each set of `n_keys` columns that could name the voter, with the voter of each row.

    It could if hardly any voter then has an item twice.
    """
    others = [column for column in columns if column is not item]
    # A voter's rows are mostly adjacent, so first try some runs of 200 rows, which is cheap.
    rows = np.flatnonzero(np.arange(len(item.codes)) % max(200, len(item.codes) // 10) < 200)
    for keys in combinations(others[: _MOST_KEYS if n_keys > 1 else None], n_keys):
        if _distinct_share(_combined_codes(keys, rows), item.codes[rows]) >= 0.98:
            voters = _combined_codes(keys)
            if 2 <= voters.max() < len(voters) / 2 and _distinct_share(voters, item.codes) >= 0.98:
                yield [*keys], voters


def _combined_codes(keys: Sequence[Column], rows: Codes | slice = slice(None)) -> Codes:
    """A number from 0 up for each combination of the keys' cells."""
    numbers = np.zeros(1, np.int64)
    for key in keys:
        numbers = np.unique(numbers * len(key.texts) + key.codes[rows], return_inverse=True)[1]
    return numbers


def _distinct_share(one: Codes, other: Codes) -> float:
    """The number of distinct pairs of codes, as a share of the rows."""
    pairs = np.sort(one.astype(np.int64) * (int(other.max()) + 1) + other)
    return (1 + np.count_nonzero(np.diff(pairs))) / len(pairs)


def _varies(value: Column, within: Codes) -> bool:
    """Whether `value` differs between some rows that have the same code in `within`."""
    return _distinct_share(within, value.codes) > _distinct_share(within, within)


def _evidence(voters: Codes, items: Codes) -> RankingEvidence:
    """A row passes if its voter has its item only once. Chance shuffles the column of items."""
    random = np.random.default_rng(0)
    shuffles = (random.permutation(items) for _ in range(1 + _SHUFFLED_ROWS // len(items)))
    chance = float(np.mean([_distinct_share(voters, shuffled) for shuffled in shuffles]))
    return evidence_against_chance(_distinct_share(voters, items), len(items), chance)


def _is_ranked_per_voter(voters: Codes, value: Column) -> bool:
    """Whether each voter's rows are numbered from 1."""
    rows = np.flatnonzero(voters % (1 + voters.max() // _SAMPLED_VOTERS) == 0)
    rows = rows[np.argsort(voters[rows], kind="stable")]
    _, starts, ballots = np.unique(voters[rows], return_index=True, return_inverse=True)
    nth = np.arange(len(rows)) - starts[ballots]
    numbers = np.full((len(starts), nth.max() + 1), np.nan)
    numbers[ballots, nth] = value.numbers_of(value.codes[rows])
    return ranking_share(numbers) >= NEARLY_ALL


def propose_shown_items(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    """Columns such as item1, item2, item3, and beside them rank1, rank2, rank3."""
    runs = numbered_runs(columns)
    for shown, marks in permutations([run for run in runs if len(run) > 1][:_MOST_RECURRING], 2):
        names, values = [*shown.values()], [*marks.values()]
        are_names = "shown" in names[0].hints or any(column.kind == "text" for column in names)
        if shown.keys() != marks.keys() or not are_names or not values[0].is_numeric:
            continue
        hints, are_choices = values[0].hints, heading_rank(names[0]) is not None
        could_rank = rank_evidence(sampled_numbers(values)).passes
        are_ranks, are_marks = "rank" in hints and could_rank, "mark" in hints or could_rank
        if (are_ranks or (are_marks and names[2:] and not are_choices)) and hold_name_lists(names):
            fit = HeadingFit.ALL if are_ranks and not are_choices else HeadingFit.SOME
            yield Recipe("shown-items", names + values, name_list_evidence(names), fit)


class _Pivoted(NamedTuple):
    """Entries, each of a ballot, an item and a mark, pivoted to a row for each ballot.

    Attributes:
        codes: The mark that each ballot gives each item. Of several, the lowest is kept.
        kept: For each entry, the mark that was kept for its ballot and item.
        repeats: The entries that were passed over for another of the same ballot and item.
        overvotes: The entries that name an overvote in place of an item.
    """

    items: list[str]
    codes: Int[np.ndarray, "ballots items"]
    kept: Codes
    repeats: Bool[np.ndarray, " entries"]
    overvotes: Bool[np.ndarray, " entries"]


def _pivoted(
    ballots: Codes, names: Codes, marks: Codes, column: Column, options: ReadOptions, report: Report
) -> _Pivoted:
    vocabulary = Vocabulary(options.markers)
    first_uses, uses = _in_order_of_use(names)
    texts = [without_point_zero(column.texts[code]) for code in names[first_uses]]
    choices = np.array([*map(vocabulary.choice, texts)])[uses]
    vocabulary.report_markers(report)
    if not vocabulary.items:
        raise ReadError(f"{quoted(column.title)} names no item. Check the choice of columns")
    check_shape(*(shape := (int(ballots.max()) + 1, len(vocabulary.items))))
    order = np.argsort(column.numbers_of(marks), kind="stable")
    order = order[choices[order] >= 0]
    cells = ballots * len(vocabulary.items) + np.maximum(choices, 0)
    firsts = order[np.unique(cells[order], return_index=True)[1]]
    codes, repeats = np.zeros(shape, np.int32), choices >= 0
    codes.flat[cells[firsts]], repeats[firsts] = marks[firsts], False
    return _Pivoted(vocabulary.items, codes, codes.ravel()[cells], repeats, choices == OVERVOTE)


def _with_faults(ballots: Ballots, ballot_of_row: Codes, entries: _Pivoted) -> Ballots:
    rows = np.arange(len(ballots.weights))
    ballots.faults["repeat"] = np.isin(rows, ballot_of_row[entries.repeats])
    ballots.faults["overvote"] |= np.isin(rows, ballot_of_row[entries.overvotes])
    return ballots


def decode_shown_items(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for each row, on which the items that were not shown are not compared."""
    if len(columns) % 2:
        raise ReadError(
            "shown-items has the items shown, and then a mark for each. "
            f"List the columns in that order with {flag('columns')}"
        )
    report.unranked = "unknown"
    shown, marked = columns[: len(columns) // 2], columns[len(columns) // 2 :]
    names, marks = (np.stack([c.codes for c in part], axis=1).ravel() for part in (shown, marked))
    rows = np.repeat(np.arange(len(weights)), len(shown))
    entries = _pivoted(rows, names, marks, shown[0], options, report)
    if (clashes := entries.repeats & (entries.kept != marks)).any():
        line = int(table.lines[rows[clashes.argmax()]])
        raise ReadError("one item is shown twice, with two marks. Keep one", line)
    ballots = ballots_from_marks(
        entries.items, entries.codes, weights, table, marked, options, report
    )
    return _with_faults(ballots, rows, entries)


def decode_long(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for each voter, in order of first appearance."""
    if len(columns) != 3:
        raise ReadError(
            "a long table has three columns: voter, item and rank or score. "
            f"List them in that order with {flag('columns')}"
        )
    voter, item, value = columns
    if not voter.codes.all():
        line = int(table.lines[np.argmin(voter.codes)])
        raise ReadError(f"{quoted(voter.title)} is empty. Name the voter on every row", line)
    first_rows, rows = _in_order_of_use(voter.codes)
    if (differs := weights != weights[first_rows][rows]).any():
        raise Doubt(
            "this voter's rows differ in weight",
            Remedy({"weight": "none"}, "each voter counts once"),
            line=int(table.lines[np.argmax(differs)]),
        )
    entries = _pivoted(rows, item.codes, value.codes, item, options, report)
    ballots = ballots_from_marks(
        entries.items, entries.codes, weights[first_rows], table, [value], options, report
    )
    _check_clashes(table, columns, entries, options)
    voters = np.array(table.texts, object)[voter.codes[first_rows]]
    return replace(_with_faults(ballots, rows, entries), ballot_of_row=rows, voters=voters)


def _check_clashes(
    table: InputTable, columns: Sequence[Column], entries: _Pivoted, options: ReadOptions
) -> None:
    """Refuse a voter who gives one item two different marks.

    A few such clashes among ranks are repeats, and are repaired, unless the kept rank is a 0 that
    may mean no rank. Many suggest that one id stands for several voters.
    """
    voter, item, value = columns
    clashes = np.flatnonzero(entries.repeats & (entries.kept != value.codes))
    if not len(clashes):
        return
    remedies = _remedies_with_wider_id(table, columns, options)
    are_ranks = options.best == "low" or (not options.best and "rank" in value.hints)
    if are_ranks and (len(clashes) < 3 or not (remedies or entries.repeats.mean() > 1 / 3)):
        at_zero = value.numbers_of(entries.kept[clashes]) == 0
        clashes = clashes[at_zero & (value.vocabulary.user_meaning("0") is None)]
        remedies = [
            Remedy({"markers": {"0": "unranked"}}, "0 is no rank"),
            Remedy({"markers": {"0": "literal"}}, "it is the best"),
        ]
    if len(clashes):
        who, what = (quoted(table.texts[column.codes[clashes[0]]]) for column in (voter, item))
        raise Doubt(
            f"{who} gives {what} two different {'ranks' if are_ranks else 'scores'}",
            *remedies,
            line=int(table.lines[clashes[0]]),
            otherwise="keep one of the rows",
        )


def _remedies_with_wider_id(
    table: InputTable, columns: Sequence[Column], options: ReadOptions
) -> list[Remedy]:
    """Columns that, beside the voter's, part the rows into ballots that hold each item once."""
    voter, item, _ = columns
    named = [voter] if voter in table.columns else table.columns_for(options.id)
    return [
        Remedy(
            {"layout": "long", "columns": ranges_of(columns[1:]), "id": ranges_of(keys)},
            f"{quoted(other.title)} also tells voters apart",
        )
        for other in table.columns
        if other not in (*columns, *named) and 1 < other.n_distinct <= len(other.codes) / 2
        for keys, _ in _voter_keys(
            item, sorted([*named, other], key=attrgetter("number")), len(named) + 1
        )
    ]


def _in_order_of_use(codes: Codes) -> tuple[Int[np.ndarray, " distinct"], Codes]:
    """The first row of each distinct code, in order, and which of those each row has."""
    _, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[inverse]
