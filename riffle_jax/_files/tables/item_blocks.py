"""Finding which columns of a table are items, among ids, ages and other questions."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from riffle_jax._base.ranks import CONVINCING, Numbers, ranking_share
from riffle_jax._files.errors import Doubt, Remedy
from riffle_jax._files.labels import number_of
from riffle_jax._files.options import Options
from riffle_jax._files.tables.direction import DIRECTIONS, MISSING_CODES, looks_ranked
from riffle_jax._files.tables.table import Block, Column, Evidence
from riffle_jax._files.tables.words import TICK, cell_value, ladder_of, scale_of

_ENOUGH_ROWS = 5
_TICKS = f"word {ladder_of(TICK)}"


def kind_of(column: Column, options: Options) -> str:
    """What most cells hold: a kind of `cell_value`, "word N" for one scale, "text" or "empty"."""
    if options.scale not in column.kinds:
        column.kinds[options.scale] = _kind_of(column, options)
    return column.kinds[options.scale]


def _kind_of(column: Column, options: Options) -> str:
    if [*column.values] == [column.name]:
        return _TICKS
    scale = scale_of(options.scale)
    tally: Counter[str] = Counter()
    for text, count in column.values.items():
        kind, value = cell_value(text, scale) or ("text", 0)
        tally[f"word {ladder_of(value)}" if kind == "word" else kind] += count
    if "percent" in tally and all(number_of(text) in (None, 0) for text in column.values):
        tally["percent"] += tally.pop("number", 0)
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
    for (question, kind), members in [*groups.items()]:
        if kind == "number" and (question, "percent") in groups:  # A share of nothing is often 0.
            groups[question, "percent"] += [c for c in members if [*c.values] == ["0"]]
            groups[question, "percent"].sort(key=lambda column: column.number)
    numeric = [column for column in columns if kinds[column] in ("number", "ordinal")]
    # Names such as "Ann [Green]" can pass for questions, and split one ranking into several.
    if len({column.question for column in numeric}) > 1:
        together = _items_among(numeric)
        if len(together) > 1 and ranking_share(numbers_under(together)) >= 0.9:
            groups = defaultdict(list, {k: v for k, v in groups.items() if k[1] != "number"})
            groups["", "number"] = together
    blocks = []
    for (question, kind), members in groups.items():
        if kind == "number":
            members = _items_among(members)
        elif not question:
            members = [column for column in members if not column.is_bookkeeping]
        members = _with_unmarked(members, kinds) if members else []
        if len(members) < 2:
            continue
        if kind != "number":
            evidence = {_TICKS: Evidence.TICKS, "percent": Evidence.LISTS}.get(kind, Evidence.MARKS)
            blocks.append(Block("item-columns", members, evidence))
        elif contests := _contests(members):
            blocks += [Block("item-columns", contest, Evidence.CELLS) for contest in contests]
        else:
            doubt = None if options.best else _doubt_about_matrix(members, columns)
            blocks.append(Block("item-columns", members, Evidence.MARKS, doubt))
    return blocks


def find_item_rows(columns: Sequence[Column], options: Options) -> list[Block]:
    """A column of distinct names, beside columns that each rank the rows."""
    n_rows = len(columns[0].codes)
    unique = [c for c in columns if 2 < n_rows == c.n_distinct == len(c.sample)]
    names = next((column for column in unique if kind_of(column, options) == "text"), None)
    ballots = [column for column in columns if kind_of(column, options) in ("number", "ordinal")]
    if names is None or len(ballots) < 2:
        return []
    numbers = numbers_under(ballots)
    are_ticks = np.median(np.nanmax(numbers, axis=0, initial=0)) <= 1
    share = ranking_share(numbers.T)
    if are_ticks or share < CONVINCING or ranking_share(numbers) >= CONVINCING:
        return []
    if share >= 0.9 and names is columns[0]:
        return [Block("item-rows", [names, *ballots], Evidence.HEADINGS)]
    doubt = Doubt(
        "most of its columns rank its rows",
        Remedy({"layout": "item-rows"}, "each row is an item"),
        Remedy({"layout": "item-columns"}, "each row is a ballot"),
    )
    return [Block("item-rows", [names, *ballots], Evidence.KEYS, doubt)]


def _contests(columns: list[Column]) -> list[list[Column]]:
    """The runs of columns that each hold a ranking, if these are nothing but such runs."""
    numbers = numbers_under(columns)
    if ranking_share(numbers) >= CONVINCING:
        return [columns]
    firsts, marked = np.cumsum(numbers == 1, axis=1), np.cumsum(numbers > 0, axis=1)
    has_one_first = ((firsts == 1) | (marked == 0)).mean(axis=0) >= 0.9
    has_one_first &= np.logical_or.accumulate((numbers > 1).any(axis=0))
    cuts = [cut for cut in range(len(columns) - 2, 1, -1) if has_one_first[cut - 1]]
    for cut in cuts[:3] if len(numbers) >= _ENOUGH_ROWS - 1 else ():
        if ranking_share(numbers[:, :cut]) >= 0.9 and (rest := _contests(columns[cut:])):
            return [columns[:cut], *rest]
    return [columns] if looks_ranked(numbers) else []


def _doubt_about_matrix(members: Sequence[Column], columns: Sequence[Column]) -> Doubt | None:
    if {column.name for column in members} != columns[0].values.keys():
        return None
    return Doubt(
        "its rows and columns have the same names, as in a matrix of pairwise counts",
        *(remedy._replace(when=f"each row is a ballot and {remedy.when}") for remedy in DIRECTIONS),
        otherwise="give the counts as rows of winner, loser and count",
    )


def numbers_under(columns: Sequence[Column]) -> Numbers:
    return np.stack([numbers_in(column) for column in columns], axis=1)


def numbers_in(column: Column, rows: np.ndarray | None = None) -> Float[np.ndarray, " rows"]:
    """The numbers on these rows, or on the column's sample, with NaN for anything else."""
    codes, inverse = np.unique(
        column.sample if rows is None else column.codes[rows], return_inverse=True
    )
    texts = [column.texts[code] for code in codes]
    values = [None if column.labels.meaning(text) else cell_value(text, {}) for text in texts]
    numbers = np.array([value[1] if value else np.nan for value in values], float)
    return np.where(np.isin(numbers, MISSING_CODES), np.nan, numbers)[inverse]


def _items_among(columns: list[Column]) -> list[Column]:
    """Leave out the columns of numbers that do not belong with the rest."""
    if all(column.question for column in columns):
        return columns
    numbers = {column: numbers_in(column) for column in columns}
    tops = {column: np.nanmax(np.abs(values), initial=0) for column, values in numbers.items()}
    plain = [column for column in columns if not column.is_bookkeeping]
    if len(plain) < 2:
        return plain
    reach = max(len(columns), 2 * np.median([tops[column] for column in plain]))

    def is_stray(column: Column) -> bool:
        values = numbers[column][~np.isnan(numbers[column])]
        counts_rows = len(values) > max(5, len(columns)) and _counts_rows(values)
        is_far = len(values) and np.median(np.abs(values)) > reach
        return bool(counts_rows or is_far or sums_up(column))

    def sums_up(column: Column) -> bool:
        """Whether it holds the count or the sum of the other marks on each row."""
        rest = np.stack([numbers[other] for other in plain if other is not column], axis=1)
        sums = (~np.isnan(rest)).sum(axis=1), np.nansum(rest, axis=1)
        varies = len(rest) >= _ENOUGH_ROWS and column.n_distinct > 2
        return varies and any(np.allclose(numbers[column], each) for each in sums)

    def share(members: Sequence[Column]) -> float:
        if len(members) < 2:
            return 0.0
        marks = np.stack([numbers[column] for column in members], axis=1)
        return ranking_share(marks) if (marks > 1).any() else 0.0  # Ticks rank nothing.

    # Only a column at either end may be a stray: one in the middle is an item with odd marks.
    items = list(plain)
    for end in (0, -1):
        while items and is_stray(items[end]):
            items.pop(end)
    # A candidate may be called Ward, and a column of 1s and 2s may be no candidate.
    are_ticks = len(items) > 2 and all(tops[column] <= 1 for column in items)
    for column in (
        []
        if are_ticks
        else [c for c in columns if c.is_bookkeeping and not _counts_rows(numbers[c])]
    ):
        if share([*items, column]) > max(share(items), 0.85):
            items.append(column)
    items.sort(key=lambda column: column.number)
    if len(columns[0].codes) < _ENOUGH_ROWS or share(items) >= CONVINCING:
        return items
    fewer = max((items[1:], items[:-1], items[1:-1], items[2:], items[:-2]), key=share)
    return fewer if share(fewer) >= 0.9 else items


def _counts_rows(numbers: Float[np.ndarray, " rows"]) -> bool:
    return len(numbers) > 2 and bool((np.diff(numbers) > 0).all())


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
