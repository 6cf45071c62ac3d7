"""Tables whose cells give both the item and its mark: a row for each, or a few on every row."""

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
from riffle_jax._files.labels import Labels, canonical
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.score import NEARLY_ALL, Score, rank_score, score_against
from riffle_jax._files.tables.marks import marked_ballots
from riffle_jax._files.tables.rank_columns import lists_names, rank_in
from riffle_jax._files.tables.recipe import Hinted, Recipe, names_score, titles
from riffle_jax._files.tables.sides import numbered_runs
from riffle_jax._files.tables.table import Column, Table, numbers_under, spans

Codes = Int[np.ndarray, " entries"]

_MOST_MARKED, _MOST_KEYS, _MOST_RECURRING = 6, 8, 30
_SAMPLED_VOTERS, _DEALT_ROWS = 200, 2000


def propose_long(columns: Sequence[Column], options: Options) -> list[Recipe]:
    """A voter and an item that seldom come together twice, and a column of marks."""
    marked = [column for column in columns if column.kind not in ("text", "empty")]
    headed = [column for column in marked if "mark" in column.hints]
    recurring = [c for c in columns if c.n_distinct < len(c.codes) and c not in headed]
    if len(columns) < 3 or len(headed) > 2 or len(recurring) > _MOST_RECURRING:
        return []
    recipes = []
    for value in headed or (marked[-1:] if len(columns) == 3 else []):
        pairs = permutations([column for column in recurring if column is not value], 2)
        for voter, item in sorted(pairs, key=lambda pair: -_likeness(*pair)):
            if _likeness(voter, item) <= (0 if len(columns) == 3 else 2):
                break
            # Under such headings, the rows that clash deserve a message of their own.
            enough = 0.5 if _likeness(voter, item) >= 4 else NEARLY_ALL
            if item.n_distinct > 1 and _distinct_share(voter.codes, item.codes) >= enough:
                hinted = Hinted(bool(headed) + ("rank" in value.hints))
                score = _score(voter.codes, item.codes)
                # Any two columns of marks seldom repeat together, so numbers need more to be items.
                is_named = "voter" in voter.hints and ("item" in item.hints or not columns[3:])
                if item.kind != "text" and not (is_named or score.is_decisive):
                    continue
                score = score if headed or score.is_decisive else Score()
                recipes.append(Recipe("long", [voter, item, value], score, hinted))
                break
    marked, recurring = ([c for c in each if not c.question] for each in (marked, recurring))
    return recipes or _unheaded(recurring, headed if marked[_MOST_MARKED:] else marked, options)


def _likeness(voter: Column, item: Column) -> float:
    """How much two columns look like voters and items, in that order."""
    named = 2 * ("voter" in voter.hints) + 2 * ("item" in item.hints)
    is_text, is_in_order = item.kind == "text", voter.number < item.number
    return named + 0.5 * is_text + 0.25 * is_in_order if named or (is_text and is_in_order) else 0


def _unheaded(
    columns: Sequence[Column], values: Sequence[Column], options: Options
) -> list[Recipe]:
    """Under any headings: items that come once for each voter, and marks that vary."""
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
        candidates, key=lambda c: (_ranks_within(c[1], c[3]), "mark" in c[3].hints, -c[0][0].number)
    )
    three, score = [keys[0], item, value], _score(voters, item.codes)
    as_ballots = Remedy({"layout": "item-columns"}, "each row is a ballot")
    if keys[1:]:
        is_headed = "mark" in value.hints and "item" in item.hints
        question = Doubt(
            f"it seems to have a row for each voter and {quoted(item.title)}, but no one column "
            "names the voter",
            Remedy({"id": spans(keys)}, f"{titles(keys)} do so together"),
            as_ballots,
        )
        recipe = Recipe("long", three, score, Hinted(is_headed), question)
        return [recipe] if score.is_decisive or is_headed else []
    # To name item covariates is to say that each row is about one item.
    is_said = bool(options.item_covariates) and all(c[2:] == (item, value) for c in candidates)
    if is_said or (("rank" in value.hints or options.id) and _ranks_within(voters, value)):
        return [Recipe("long", three, score, Hinted.SOME)]
    voter, named, marked = (quoted(column.title) for column in three)
    question = Doubt(
        f"it seems to have a row for each {voter} and {named}, marked under {marked}",
        Remedy({"layout": "long", "columns": spans(three)}, "that is so"),
        as_ballots,
    )
    is_likely = item.kind == "text" or score.is_decisive
    return [Recipe("long", three, score, question=question)] if is_likely else []


def _voter_keys(
    item: Column, columns: Sequence[Column], n_keys: int
) -> Iterator[tuple[list[Column], Codes]]:
    """Columns that together part the rows into ballots with each item once, and those ballots."""
    others = [column for column in columns if column is not item]
    # Where a voter's rows stand together, runs of rows from all over show a repeat cheaply.
    rows = np.flatnonzero(np.arange(len(item.codes)) % max(200, len(item.codes) // 10) < 200)
    for keys in combinations(others[: _MOST_KEYS if n_keys > 1 else None], n_keys):
        if _distinct_share(_joined(keys, rows), item.codes[rows]) >= 0.98:
            voters = _joined(keys)
            if 2 <= voters.max() < len(voters) / 2 and _distinct_share(voters, item.codes) >= 0.98:
                yield [*keys], voters


def _joined(keys: Sequence[Column], rows: Codes | slice = slice(None)) -> Codes:
    """A number from 0 up for each combination of the keys' cells."""
    numbers = np.zeros(1, np.int64)
    for key in keys:
        numbers = np.unique(numbers * len(key.texts) + key.codes[rows], return_inverse=True)[1]
    return numbers


def _distinct_share(one: Codes, other: Codes) -> float:
    pairs = np.sort(one.astype(np.int64) * (int(other.max()) + 1) + other)
    return (1 + np.count_nonzero(np.diff(pairs))) / len(pairs)


def _varies(value: Column, within: Codes) -> bool:
    return _distinct_share(within, value.codes) > _distinct_share(within, within)


def _score(voters: Codes, items: Codes) -> Score:
    """A row passes if its item is new to its voter. By chance, the items are dealt to the rows."""
    random = np.random.default_rng(0)
    deals = (random.permutation(items) for _ in range(1 + _DEALT_ROWS // len(items)))
    chance = float(np.mean([_distinct_share(voters, dealt) for dealt in deals]))
    return score_against(_distinct_share(voters, items), len(items), chance)


def _ranks_within(voters: Codes, value: Column) -> bool:
    """Whether each voter's rows are numbered from 1."""
    rows = np.flatnonzero(voters % (1 + voters.max() // _SAMPLED_VOTERS) == 0)
    rows = rows[np.argsort(voters[rows], kind="stable")]
    _, starts, ballots = np.unique(voters[rows], return_index=True, return_inverse=True)
    nth = np.arange(len(rows)) - starts[ballots]
    numbers = np.full((len(starts), nth.max() + 1), np.nan)
    numbers[ballots, nth] = value.numbers_of(value.codes[rows])
    return ranking_share(numbers) >= NEARLY_ALL


def propose_shown_items(columns: Sequence[Column], options: Options) -> Iterator[Recipe]:
    """Columns such as item1, item2, item3, and beside them rank1, rank2, rank3."""
    runs = numbered_runs(columns)
    for shown, marks in permutations([run for run in runs if len(run) > 1][:_MOST_RECURRING], 2):
        names, values = [*shown.values()], [*marks.values()]
        are_names = "shown" in names[0].hints or any(column.kind == "text" for column in names)
        if shown.keys() != marks.keys() or not are_names or not values[0].is_numeric:
            continue
        hints, are_choices = values[0].hints, rank_in(names[0]) is not None
        could_rank = rank_score(numbers_under(values)).passes
        are_ranks, are_marks = "rank" in hints and could_rank, "mark" in hints or could_rank
        if (are_ranks or (are_marks and names[2:] and not are_choices)) and lists_names(names):
            hinted = Hinted.ALL if are_ranks and not are_choices else Hinted.SOME
            yield Recipe("shown-items", names + values, names_score(names), hinted)


class _Tabulated(NamedTuple):
    """Entries of a ballot, an item and a mark, as a table.

    Attributes:
        codes: The lowest of the marks that each ballot gives each item.
        kept: For each entry, the mark that its ballot and item have in `codes`.
        repeats: The entries whose ballot and item have an earlier or lower one.
    """

    items: list[str]
    codes: Int[np.ndarray, "ballots items"]
    kept: Codes
    repeats: Bool[np.ndarray, " entries"]
    overvotes: Bool[np.ndarray, " entries"]


def _tabulated(
    ballots: Codes, names: Codes, marks: Codes, column: Column, options: Options, report: Report
) -> _Tabulated:
    labels = Labels(options.markers)
    first_uses, uses = _in_order_of_use(names)
    choices = np.array([labels.choice(canonical(column.texts[c])) for c in names[first_uses]])[uses]
    labels.describe(report)
    if not labels.items:
        raise ReadError(f"{quoted(column.title)} names no item. Check the choice of columns")
    check_shape(*(shape := (int(ballots.max()) + 1, len(labels.items))))
    order = np.argsort(column.numbers_of(marks), kind="stable")
    order = order[choices[order] >= 0]
    cells = ballots * len(labels.items) + np.maximum(choices, 0)
    firsts = order[np.unique(cells[order], return_index=True)[1]]
    codes, repeats = np.zeros(shape, np.int32), choices >= 0
    codes.flat[cells[firsts]], repeats[firsts] = marks[firsts], False
    return _Tabulated(labels.items, codes, codes.ravel()[cells], repeats, choices == OVERVOTE)


def _with_faults(ballots: Ballots, owners: Codes, entries: _Tabulated) -> Ballots:
    rows = np.arange(len(ballots.weights))
    ballots.faults["repeat"] = np.isin(rows, owners[entries.repeats])
    ballots.faults["overvote"] |= np.isin(rows, owners[entries.overvotes])
    return ballots


def decode_shown_items(
    table: Table, columns: Sequence[Column], weights: Weights, options: Options, report: Report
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
    entries = _tabulated(rows, names, marks, shown[0], options, report)
    if (clashes := entries.repeats & (entries.kept != marks)).any():
        line = int(table.lines[rows[clashes.argmax()]])
        raise ReadError("one item is shown twice, with two marks. Keep one", line)
    ballots = marked_ballots(entries.items, entries.codes, weights, table, marked, options, report)
    return _with_faults(ballots, rows, entries)


def decode_long(
    table: Table, columns: Sequence[Column], weights: Weights, options: Options, report: Report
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
    entries = _tabulated(rows, item.codes, value.codes, item, options, report)
    ballots = marked_ballots(
        entries.items, entries.codes, weights[first_rows], table, [value], options, report
    )
    _check_clashes(table, columns, entries, options)
    voters = np.array(table.texts, object)[voter.codes[first_rows]]
    return replace(_with_faults(ballots, rows, entries), owners=rows, voters=voters)


def _check_clashes(
    table: Table, columns: Sequence[Column], entries: _Tabulated, options: Options
) -> None:
    """A few voters rank an item twice. If many seem to, one name stands for several voters."""
    voter, item, value = columns
    clashes = np.flatnonzero(entries.repeats & (entries.kept != value.codes))
    if not len(clashes):
        return
    remedies = _wider_keys(table, columns, options)
    are_ranks = options.best == "low" or (not options.best and "rank" in value.hints)
    if are_ranks and (len(clashes) < 3 or not (remedies or entries.repeats.mean() > 1 / 3)):
        at_zero = value.numbers_of(entries.kept[clashes]) == 0
        clashes = clashes[at_zero & (value.labels.given("0") is None)]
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


def _wider_keys(table: Table, columns: Sequence[Column], options: Options) -> list[Remedy]:
    """Columns that, beside the voter's, part the rows into ballots that hold each item once."""
    voter, item, _ = columns
    named = [voter] if voter in table.columns else table.named(options.id)
    return [
        Remedy(
            {"layout": "long", "columns": spans(columns[1:]), "id": spans(keys)},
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
