"""Long tables: a row for each voter and item, with a rank or a score."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations, islice, permutations

import numpy as np
from jaxtyping import Int

from riffle_jax._base.ranks import ranking_share
from riffle_jax._base.tiers import distinct_rows
from riffle_jax._files.ballots import OVERVOTE, Ballots
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, quoted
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
        elif not best and values and not options.id:
            blocks += islice(_with_two_keys(others, value), 1)
    unasked = [column for column in marked if not column.question]
    return blocks or _by_cells(columns, unasked if len(unasked) <= _MOST_VALUES else [], options)


def _with_two_keys(others: Sequence[Column], value: Column) -> Iterator[Block]:
    """A column of items that come once for each pair of values in two others."""
    for item in (
        column for column in others if _ITEM.search(column.name) and column.n_distinct > 1
    ):
        for keys in combinations([column for column in others[:8] if column is not item], 2):
            cells = np.stack([column.codes[:100_000] for column in (*keys, item)], axis=1)
            n_voters, n_distinct = (len(distinct_rows(own)[0]) for own in (cells[:, :2], cells))
            if n_voters <= len(cells) / 2 and n_distinct >= 0.98 * len(cells):
                names = " and ".join(quoted(column.title) for column in keys)
                doubt = Doubt(
                    f"it seems to have a row for each voter and {quoted(item.title)}, but no one "
                    "column names the voter",
                    Remedy({"id": spans(keys)}, f"{names} do so together"),
                )
                yield Block("long", [keys[0], item, value], Evidence.HEADINGS, doubt)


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
    doubt = Doubt(
        f"it seems to have a row for each {voter} and {item}, marked under {value}",
        Remedy({"layout": "long", "columns": spans(three)}, "that is so"),
        Remedy({"layout": "item-columns"}, "each row is a ballot"),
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
            f"List them in that order with {flag('columns')}"
        )
    voter, item, value = columns
    if not options.columns:
        _check_one_contest(table, columns)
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
    remedies = _wider_keys(table, columns, options) if len(conflicts) else []
    are_ranks = options.best == "low" or (not options.best and _RANK.search(value.name))
    # A few voters rank an item twice. If many seem to, one name stands for several voters.
    if are_ranks and (len(conflicts) < 3 or not (remedies or len(again) > len(order) / 3)):
        at_zero = values.numbers[codes.flat[cells[conflicts]]] == 0
        conflicts = conflicts[at_zero & (labels.given("0") is None)]
        remedies = [
            Remedy({"markers": {"0": "unranked"}}, "0 is no rank"),
            Remedy({"markers": {"0": "literal"}}, "it is the best"),
        ]
    if len(conflicts):
        who, what = (quoted(table.texts[column.codes[conflicts[0]]]) for column in (voter, item))
        raise Doubt(
            f"{who} gives {what} two different {'ranks' if are_ranks else 'scores'}",
            *remedies,
            line=int(table.lines[conflicts[0]]),
            otherwise="keep one of the rows",
        )
    voters = np.arange(len(first_rows))
    faults = {
        "repeat": np.isin(voters, rows[again]),
        "overvote": np.isin(voters, rows[choices == OVERVOTE]),
    }
    places = places_in(codes, values, value.name, options, report)
    named = [table.texts[code] for code in voter.codes[first_rows].tolist()]
    return Ballots(labels.items, places, weights[first_rows], faults, rows, voters=named)


def _wider_keys(table: Table, columns: Sequence[Column], options: Options) -> list[Remedy]:
    """Columns that, beside the voter's, part the rows into ballots that hold each item once."""
    voter, item, _ = columns
    named = [voter] if voter in table.columns else table.named(options.id)
    remedies = []
    for other in table.columns:
        if other in (*columns, *named) or not 1 < other.n_distinct <= len(other.codes) / 2:
            continue
        keys = sorted([*named, other], key=lambda column: column.number)
        both = table.combined(keys)
        if both and both.n_distinct <= len(both.codes) / 2 and _distinct_share(both, item) == 1:
            where = {"layout": "long", "columns": ",".join(str(c.number) for c in columns[1:])}
            when = f"{quoted(other.title)} also tells voters apart"
            remedies.append(Remedy(where | {"id": spans(keys)}, when))
    return remedies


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
            raise Doubt(
                f"{quoted(column.title)} shows several contests",
                Remedy({"columns": numbers}, "they are to be read as one"),
                otherwise="keep the rows of one",
            )


def _in_order_of_use(
    codes: Int[np.ndarray, " rows"],
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"]]:
    """The first row of each distinct code, in order, and which of those each row has."""
    _, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[inverse]
