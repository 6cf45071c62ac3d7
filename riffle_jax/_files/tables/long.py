"""Long tables: a row for each voter and item, with a rank or a score."""

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np
from jaxtyping import Int

from riffle_jax._files.ballots import OVERVOTE, Ballots
from riffle_jax._files.errors import ReadError, option, quoted
from riffle_jax._files.labels import Labels, canonical
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.item_blocks import kind_of
from riffle_jax._files.tables.item_columns import cell_values, places_in
from riffle_jax._files.tables.table import Block, Column, Table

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
            sureness = 5 if _RANK.search(value.name) else 4 if values else 2
            blocks.append(Block("long", [*best, value], sureness))
    return blocks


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
    if len(conflicts) and options.best != "low" and (options.best or not _RANK.search(value.name)):
        raise ReadError(
            "this voter gives this item two different scores. Keep one of the rows",
            int(table.lines[conflicts[0]]),
        )
    voters = np.arange(len(first_rows))
    faults = {
        "repeat": np.isin(voters, rows[again]),
        "overvote": np.isin(voters, rows[choices == OVERVOTE]),
    }
    places = places_in(codes, values, value.name, options, report)
    return Ballots(labels.items, places, weights[first_rows], faults)


def _evidence(voter: Column, item: Column, options: Options) -> float:
    """How much two columns look like voters and items, in that order."""
    named = 2 * bool(_VOTER.search(voter.name)) + 2 * bool(_ITEM.search(item.name))
    textual = kind_of(item, options) == "text"
    if not named and not (textual and voter.number < item.number):
        return 0
    return named + 0.5 * textual + 0.25 * (voter.number < item.number)


def _are_keys(voter: Column, item: Column) -> bool:
    """Whether a voter and an item seldom come together twice."""
    pairs = voter.codes.astype(np.int64) * len(voter.texts) + item.codes
    enough = 0.5 if _VOTER.search(voter.name) and _ITEM.search(item.name) else 0.9
    return item.n_distinct > 1 and len(np.unique(pairs)) >= enough * len(pairs)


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
