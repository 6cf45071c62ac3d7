"""Finding which columns of a table are items, among ids, ages and other questions."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from riffle_jax._files.options import Options
from riffle_jax._files.tables.direction import (
    CONVINCING,
    MISSING_CODES,
    Numbers,
    looks_ranked,
    ranking_share,
)
from riffle_jax._files.tables.table import Block, Column
from riffle_jax._files.tables.words import TICK, cell_value, ladder_of, scale_of

_ENOUGH_ROWS = 5
_TICKS = f"word {ladder_of(TICK)}"


def kind_of(column: Column, options: Options) -> str:
    """What most cells hold: "number", "ordinal", "word N" for one scale, "text" or "empty"."""
    if [*column.values] == [column.name]:
        return _TICKS
    scale = scale_of(options.scale)
    tally: Counter[str] = Counter()
    for text, count in column.values.items():
        kind, value = cell_value(text, scale) or ("text", 0)
        tally[f"word {ladder_of(value)}" if kind == "word" else kind] += count
    if tally.pop("text", 0) > tally.total():
        return "text"
    return tally.most_common(1)[0][0] if tally else "empty"


def find_item_columns(columns: Sequence[Column], options: Options) -> list[Block]:
    """The groups of columns that answer one question in one way."""
    kinds = {column: kind_of(column, options) for column in columns}
    groups = defaultdict(list)
    for column, kind in kinds.items():
        if kind not in ("text", "empty"):
            groups[column.question, "number" if kind == "ordinal" else kind].append(column)
    numeric = [column for column in columns if kinds[column] in ("number", "ordinal")]
    # Names such as "Ann [Green]" can pass for questions, and split one ranking into several.
    if len({column.question for column in numeric}) > 1:
        together = _items_among(numeric)
        if len(together) > 1 and ranking_share(_sample(together)) >= 0.9:
            groups = defaultdict(list, {k: v for k, v in groups.items() if k[1] != "number"})
            groups["", "number"] = together
    blocks = []
    for (question, kind), members in groups.items():
        if kind == "number":
            members = _items_among(members)
        elif not question:
            members = [column for column in members if not column.is_bookkeeping]
        members = _with_unmarked(members, kinds) if members else []
        if len(members) > 1:
            ranked = kind == "number" and looks_ranked(_sample(members))
            blocks.append(Block("item-columns", members, 3 if ranked else 2 - (kind == _TICKS)))
    return blocks


def find_item_rows(columns: Sequence[Column], options: Options) -> list[Block]:
    """A column of distinct names, beside columns that each rank the rows."""
    names, *others = columns
    n_rows = len(names.codes)
    if not 2 < n_rows == names.n_distinct == len(names.sample) or kind_of(names, options) != "text":
        return []
    ballots = [column for column in others if kind_of(column, options) in ("number", "ordinal")]
    if len(ballots) < 2:
        return []
    numbers = _sample(ballots)
    if ranking_share(numbers.T) < 0.9 or ranking_share(numbers) >= CONVINCING:
        return []
    return [Block("item-rows", [names, *ballots], 4)]


def _sample(columns: Sequence[Column]) -> Numbers:
    return np.stack([_numbers(column) for column in columns], axis=1)


def _numbers(column: Column) -> np.ndarray:
    codes, inverse = np.unique(column.sample, return_inverse=True)
    texts = [column.texts[code] for code in codes]
    values = [None if column.labels.meaning(text) else cell_value(text, {}) for text in texts]
    numbers = np.array([value[1] if value else np.nan for value in values], float)
    return np.where(np.isin(numbers, MISSING_CODES), np.nan, numbers)[inverse]


def _items_among(columns: list[Column]) -> list[Column]:
    """Leave out the columns of numbers that do not belong with the rest."""
    if all(column.question for column in columns):
        return columns
    numbers = {column: _numbers(column) for column in columns}
    tops = {column: np.nanmax(np.abs(values), initial=0) for column, values in numbers.items()}
    plain = [column for column in columns if not column.is_bookkeeping]
    if len(plain) < 2:
        return plain
    reach = max(len(columns), 2 * np.median([tops[column] for column in plain]))

    def is_stray(column: Column) -> bool:
        values = numbers[column][~np.isnan(numbers[column])]
        counts_rows = len(values) > max(5, len(columns)) and (np.diff(values) > 0).all()
        return bool(counts_rows or (len(values) and np.median(np.abs(values)) > reach))

    def share(members: Sequence[Column]) -> float:
        if len(members) < 2:
            return 0.0
        return ranking_share(np.stack([numbers[column] for column in members], axis=1))

    # Only a column at either end may be a stray: one in the middle is an item with odd marks.
    items = list(plain)
    for end in (0, -1):
        while items and is_stray(items[end]):
            items.pop(end)
    # A candidate may be called Ward, and a column of 1s and 2s may be no candidate.
    for column in columns:
        if column.is_bookkeeping and share([*items, column]) > max(share(items), CONVINCING):
            items.append(column)
    items.sort(key=lambda column: column.number)
    if len(columns[0].codes) < _ENOUGH_ROWS or share(items) >= CONVINCING:
        return items
    fewer = max((items[1:], items[:-1], items[1:-1], items[2:], items[:-2]), key=share)
    return fewer if share(fewer) >= 0.9 else items


def _with_unmarked(members: list[Column], kinds: dict[Column, str]) -> list[Column]:
    """Add the columns among and beside the members that nobody marked."""
    by_number = {column.number: column for column in kinds}
    question = members[0].question

    def is_unmarked(number: int) -> bool:
        column = by_number.get(number)
        if column is None or column.question != question or not column.name:
            return False
        return kinds[column] == "empty" and (bool(question) or not column.is_bookkeeping)

    first, last = members[0].number, members[-1].number
    while is_unmarked(first - 1):
        first -= 1
    while is_unmarked(last + 1):
        last += 1
    chosen = set(members)
    return [
        column
        for column in kinds
        if column in chosen or (first <= column.number <= last and is_unmarked(column.number))
    ]
