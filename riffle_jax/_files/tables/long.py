"""Long tables: a row for each voter and item, with a rank or a score."""

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np
from jaxtyping import Int

from riffle_jax._base.ranks import ranking_share
from riffle_jax._files.ballots import OVERVOTE, Ballots
from riffle_jax._files.errors import ReadError, option, quoted
from riffle_jax._files.labels import Labels, canonical
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.item_blocks import kind_of, numbers_in
from riffle_jax._files.tables.item_columns import cell_values, places_in
from riffle_jax._files.tables.table import Block, Column, Evidence, Table, spans

_VOTER = re.compile(
    r"voter|ballot|user|respondent|response|judge|rater|ranker|reviewer|assessor|person|subject"
    r"|participant|student|customer|session|race|event|cvr|^id$",
    re.I,
)
_ITEM = re.compile(
    r"item|candidate|alternative|option|choice|object|product|movie|film|song|book|driver|team",
    re.I,
)
_RANK = re.compile(r"rank|position|place|preference|order", re.I)
_VALUE = re.compile(rf"{_RANK.pattern}|score|rating|points|stars|value|grade", re.I)
_CONTEST = re.compile(r"(contest|office|question|election)[ _]?(id|name)?", re.I)
_MOST_VALUES, _SAMPLE_VOTERS = 6, 200


def find_long(columns: Sequence[Column], options: Options) -> list[Block]:
    """The voter, item and value columns, by their headings or, among three, by their cells."""
    if len(columns) < 3:
        return []
    marked = [c for c in columns if kind_of(c, options) not in ("text", "empty")]
    values = [c for c in marked if _VALUE.search(c.name) and len(c.name) < 25 and not c.question]
    repeating = [c for c in columns if c.n_distinct < len(c.codes) and c not in values]
    if len(values) > 2 or len(repeating) > 30:
        return []
    blocks = []
    for value in values or [column for column in marked[-1:] if len(columns) == 3]:
        others = [column for column in repeating if column is not value]
        evidence = {(a, b): _evidence(a, b, options) for a, b in permutations(others, 2)}
        pairs = sorted(filter(evidence.get, evidence), key=evidence.__getitem__, reverse=True)
        best = next((pair for pair in pairs if _are_keys(*pair)), None)
        if best and (evidence[best] > 2 or len(columns) == 3):
            headed = Evidence.BOTH if _RANK.search(value.name) else Evidence.HEADINGS
            blocks.append(Block("long", [*best, value], headed if values else Evidence.MARKS))
    unasked = [column for column in marked if not column.question]
    return blocks or _by_cells(columns, unasked if len(unasked) <= _MOST_VALUES else [], options)


def _by_cells(columns: Sequence[Column], marked: Sequence[Column], options: Options) -> list[Block]:
    """Under any headings: two columns that recur but never together, and marks that vary."""
    recurring = [
        c for c in columns if marked and not c.question and 1 < c.n_distinct <= len(c.codes) / 2
    ]
    found = [
        (_ranks_within(voter, value), -voter.number, [voter, item, value])
        for item in recurring
        if kind_of(item, options) == "text"
        for voter in recurring
        if voter is not item and voter.n_distinct > 2 and _distinct_share(voter, item, 2000) == 1
        for value in marked
        if _varies(value, voter) and _varies(value, item)
    ]
    if not found:
        return []
    ranked, _, three = max(found, key=lambda each: each[:2])
    if ranked and _RANK.search(three[2].name):
        return [Block("long", three, Evidence.HEADINGS)]
    voter, item, value = (quoted(column.title) for column in three)
    doubt = (
        f"it seems to have a row for each {voter} and {item}, marked under {value}. If so, use "
        f"{option('layout', 'long')} and {option('columns', spans(three))}. If each row is a "
        f"ballot, use {option('layout', 'item-columns')}"
    )
    return [Block("long", three, Evidence.KEYS, doubt)]


def _varies(value: Column, within: Column) -> bool:
    return _distinct_share(within, value) > within.n_distinct / len(within.codes)


def _ranks_within(voter: Column, value: Column) -> bool:
    """Whether each voter's rows are numbered from 1."""
    rows = np.flatnonzero(np.isin(voter.codes, voter.codes[:_SAMPLE_VOTERS]))[:100_000]
    rows = rows[np.argsort(voter.codes[rows], kind="stable")]
    _, starts, voters = np.unique(voter.codes[rows], return_index=True, return_inverse=True)
    nth = np.arange(len(rows)) - starts[voters]
    numbers = np.full((len(starts), nth.max() + 1), np.nan)
    numbers[voters, nth] = numbers_in(value, rows)
    return ranking_share(numbers) >= 0.9


def read_long(
    table: Table, columns: Sequence[Column], weights: np.ndarray, options: Options, report: Report
) -> Ballots:
    """A ballot for each voter, in order of first appearance."""
    if len(columns) != 3:
        raise ReadError(
            "a long table has three columns: voter, item and rank or score. "
            f"Give them in that order, as in {option('columns', '1,2,3')}"
        )
    voter, item, value = columns
    if not options.columns:
        _check_one_contest(table, columns)
    if not voter.codes.all():
        line = int(table.lines[np.argmin(voter.codes)])
        raise ReadError(f"{quoted(voter.title)} is empty. Name the voter on every row", line)
    first_rows, rows = _in_order_of_use(voter.codes)
    if (differs := weights != weights[first_rows][rows]).any():
        raise ReadError(
            f"this voter's rows differ in weight. Mend them, or use {option('weight', 'none')}",
            int(table.lines[np.argmax(differs)]),
        )
    labels = Labels(options.markers)
    first_uses, uses = _in_order_of_use(item.codes)
    names = [canonical(table.texts[code]) for code in item.codes[first_uses]]
    choices = np.array([labels.choice(name) for name in names])[uses]
    labels.describe(report)
    check_shape(len(first_rows), len(labels.items))
    if not labels.items:
        raise ReadError(f"{quoted(item.title)} names no item. Check the choice of columns")

    values = cell_values(table, [value], options, report)
    # Sorted by value, so that an item that a voter ranked twice keeps its better rank.
    order = np.argsort(values.numbers[value.codes], kind="stable")
    order = order[choices[order] >= 0]
    cells = rows * len(labels.items) + choices
    kept = order[np.unique(cells[order], return_index=True)[1]]
    codes = np.zeros((len(first_rows), len(labels.items)), np.int32)
    codes.flat[cells[kept]] = value.codes[kept]
    again = np.setdiff1d(order, kept)
    conflicts = again[codes.flat[cells[again]] != value.codes[again]]
    remedy = "scores. Keep one of the rows"
    if options.best == "low" or (not options.best and _RANK.search(value.name)):
        at_zero = values.numbers[codes.flat[cells[conflicts]]] == 0
        conflicts = conflicts[at_zero & (labels.given("0") is None)]
        remedy = (
            f"ranks. If 0 is no rank, use {option('markers', {'0': 'unranked'})}, or else 'literal'"
        )
    if len(conflicts):
        who, what = (quoted(table.texts[column.codes[conflicts[0]]]) for column in (voter, item))
        raise ReadError(
            f"{who} gives {what} two different {remedy}", int(table.lines[conflicts[0]])
        )
    voters = np.arange(len(first_rows))
    faults = {
        "repeat": np.isin(voters, rows[again]),
        "overvote": np.isin(voters, rows[choices == OVERVOTE]),
    }
    places = places_in(codes, values, value.name, options, report)
    named = [table.texts[code] for code in voter.codes[first_rows].tolist()]
    return Ballots(labels.items, places, weights[first_rows], faults, rows, voters=named)


def _evidence(voter: Column, item: Column, options: Options) -> float:
    """How much two columns look like voters and items, in that order."""
    named = 2 * bool(_VOTER.search(voter.name)) + 2 * bool(_ITEM.search(item.name))
    textual = kind_of(item, options) == "text"
    if not named and not (textual and voter.number < item.number):
        return 0
    return named + 0.5 * textual + 0.25 * (voter.number < item.number)


def _are_keys(voter: Column, item: Column) -> bool:
    """Whether a voter and an item seldom come together twice."""
    enough = 0.5 if _VOTER.search(voter.name) and _ITEM.search(item.name) else 0.9
    return item.n_distinct > 1 and _distinct_share(voter, item) >= enough


def _distinct_share(one: Column, other: Column, rows: int | None = None) -> float:
    pairs = one.codes[:rows].astype(np.int64) * len(one.texts) + other.codes[:rows]
    return len(np.unique(pairs)) / len(pairs)


def _check_one_contest(table: Table, used: Sequence[Column]) -> None:
    for column in table.columns:
        if column not in used and _CONTEST.fullmatch(column.name) and column.n_distinct > 1:
            numbers = ",".join(str(each.number) for each in used)
            raise ReadError(
                f"{quoted(column.title)} shows several contests. Keep the rows of one, "
                f"or read them as one with {option('columns', numbers)}"
            )


def _in_order_of_use(
    codes: Int[np.ndarray, " rows"],
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"]]:
    """The first row of each distinct code, in order, and which of those each row has."""
    _, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[inverse]
