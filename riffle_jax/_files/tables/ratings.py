"""Which columns of ratings share one scale.

Ratings may tie in any way, so no row test shows that they belong together. Their ranges often do,
and where those leave it open, a heading or the user decides.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from riffle_jax._base.ranks import Numbers
from riffle_jax._files.errors import Doubt, Remedy, quoted
from riffle_jax._files.evidence import NEARLY_ALL, evidence_of, share_with_one_total
from riffle_jax._files.tables.cell_values import TICK_KIND
from riffle_jax._files.tables.recipe import Recipe, listed_sets, titles
from riffle_jax._files.tables.table import Column, ranges_of, sampled_numbers

_ENOUGH_ROWS, _ENOUGH_MARKS = 5, 15
_LONGEST_SCALE = 10


def ratings_recipe(columns: Sequence[Column]) -> Recipe:
    """The items among columns that answer one question with one kind of mark.

    Columns with plain headings are items, less any strays at the ends. One that is headed as a
    trait, such as Age, joins them if its marks are like theirs. Where that is unclear, the recipe
    carries a doubt.
    """
    # Leave out ids and the like, unless they hold words of a scale, such as "Good".
    candidates = [
        c for c in columns if "label" not in c.hints or not (c.is_numeric or c.kind == TICK_KIND)
    ]
    plain = [column for column in candidates if not column.describes_rows]
    for members in (plain, candidates, [c for c in columns if not _is_row_number(c, len(columns))]):
        if _is_budget(members):
            return Recipe("item-columns", members)
    items = _without_strays(
        plain if plain[1:] else [c for c in candidates if _fits_scale(c, plain or candidates)]
    )
    if not items or (not items[1:] and "mark" in items[0].hints):
        return Recipe("item-columns", [])
    alike = [
        c
        for c in candidates
        if c not in plain and _fits_scale(c, items) and not _is_trait_code(c, items)
    ]
    first, last = items[0].number, items[-1].number
    alike = [c for c in alike if first <= c.number <= last or not _is_set_apart(c, items, alike)]
    unclear = [
        column
        for column in alike
        if not first <= column.number <= last
        and column.is_numeric
        and ("unlikely item" in column.hints or not _has_same_top(column, items))
    ]
    # A count of 1 on every row, or one wave of a survey, is no item that everybody rates alike.
    constant = [column for column in unclear if np.ptp(column.marks) == 0 and column.top_mark <= 1]
    kept = [c for c in columns if (c in items or c in alike) and c not in constant]
    recipe = Recipe("item-columns", kept)
    between = [c for c in columns if c not in kept and first < c.number < last and c.name]
    if unclear := [column for column in unclear if column not in constant]:
        recipe.columns_doubt = Doubt(
            f"{titles(unclear)} may be rated like the other columns, or describe each row",
            *column_remedies([kept, [column for column in kept if column not in unclear]]),
        )
    elif between:
        sides = [[c for c in kept if (c.number > between[0].number) == side] for side in (0, 1)]
        recipe.columns_doubt = Doubt(
            f"{quoted(between[0].title)} stands between columns {listed_sets(sides)}, so some of "
            "those may describe people and not items",
            *column_remedies(
                [max(sides, key=len), kept, [c for c in columns if c in kept + between]]
            ),
        )
    elif traits := [column for column in kept if column.describes_rows]:
        recipe.warnings = [
            f"read {titles(traits)} among the items, as the marks are alike. If that is wrong, "
            "list the items with --columns"
        ]
    ones = [column for column in candidates if column not in kept and {*column.marks} == {1}]
    if ones and max(item.top_mark for item in items) == 1:
        doubt = f"{titles(ones)} is 1 on every row, and was not taken for an item that all approve"
        recipe.warnings = [*recipe.warnings, f"{doubt}. If it is one, list it in --columns"]
    return recipe


def column_remedies(sets: Sequence[Sequence[Column]]) -> list[Remedy]:
    """For each set of several columns, the remedy of reading just those."""
    return [Remedy({"columns": ranges_of(s)}, f"the items are {titles(s)}") for s in sets if s[1:]]


def _is_budget(columns: Sequence[Column]) -> bool:
    """Whether each row shares out one total, which a favourite may take nearly all of."""
    if not columns[1:] or not all(c.kind in ("number", "percent") for c in columns):
        return False
    evidence = evidence_of(sampled_numbers(columns), share_with_one_total)
    is_strong = evidence.log_ratio > min(evidence.rows / 2, 5)
    return evidence.share >= NEARLY_ALL and is_strong and _vary_like_points(columns)


def _vary_like_points(columns: Sequence[Column]) -> bool:
    return max(c.top_mark for c in columns) > 1 and all(
        c.n_distinct > 1 or not c.top_mark for c in columns
    )


def _without_strays(columns: Sequence[Column]) -> list[Column]:
    """Leave out, at either end, what the numbers show to be no item."""
    items = [*columns]
    for end in (0, -1):
        while items[2:] and is_stray(items[end], [c for c in items if c is not items[end]]):
            items.pop(end)
    return items


def _is_row_number(column: Column, n_columns: int) -> bool:
    is_long = len(column.marks) > max(_ENOUGH_ROWS, n_columns) or "label" in column.hints
    return is_long and bool((np.diff(column.marks) >= 1).all())


def is_stray(column: Column, others: Sequence[Column]) -> bool:
    """Whether it numbers the rows, sums up the others, or lies far beyond their scale."""
    marks, rest = column.marks, sampled_numbers(others)
    if not column.is_numeric or not len(marks):
        return False
    if _is_row_number(column, len(others) + 1):
        return True
    sums = (~np.isnan(rest)).sum(axis=1), np.nansum(rest, axis=1)
    varies = len(rest) >= _ENOUGH_ROWS and column.n_distinct > 2
    if varies and any(np.allclose(column.numbers, row_totals) for row_totals in sums):
        return True
    top = np.median([np.abs(other.marks).max(initial=0) for other in others])
    # On a long scale, as of points or times, one item may well lead by far.
    reach = 2 * top if top <= _LONGEST_SCALE else 10 * top
    return bool(np.median(np.abs(marks)) > max(reach, len(others) + 1, _LONGEST_SCALE))


def _fits_scale(column: Column, items: Sequence[Column]) -> bool:
    """Whether its marks could be on the others' scale, of which they may not show the ends."""
    others = np.concatenate([np.zeros(0), *(item.marks for item in items if item is not column)])
    if not column.is_numeric or not len(column.marks) or not len(others):
        return True
    low, high = others.min(), others.max()
    slack = max(2.0, (high - low) / 2) if high > 1 else 0
    is_within = (min(0, low - slack) <= column.marks) & (column.marks <= high + slack)
    is_finer = (column.marks % 0.5).any() and not (others % 0.5).any()
    return bool(is_within.mean() >= NEARLY_ALL and not is_finer)


def _is_set_apart(column: Column, items: Sequence[Column], near: Sequence[Column]) -> bool:
    """Whether other columns part it from the items, or it alone is headed in lower case."""
    first, last = items[0].number, items[-1].number
    between = [*range(column.number + 1, first), *range(last + 1, column.number)]
    is_parted = not {other.number for other in near}.issuperset(between)
    return is_parted or (column.name.islower() and not any(c.name.islower() for c in items))


def _is_trait_code(column: Column, items: Sequence[Column]) -> bool:
    """Whether it is headed like Sex or Wave, and has too few values or rows to pass for an item."""
    # Compare it with the items' median top, since other coded traits may still be among them.
    is_short = column.top_mark < np.median([item.top_mark for item in items])
    is_off = is_short or not _has_same_top(column, items)
    has_few = column.n_distinct < 2 or (len(column.tally) <= 2 and column.top_mark <= 2 and is_off)
    return "unlikely item" in column.hints and (has_few or len(column.codes) < _ENOUGH_ROWS)


def _has_same_top(column: Column, items: Sequence[Column]) -> bool:
    """Whether it ends where the items do. Codes for people seldom have as many levels."""
    tops = [item.top_mark for item in items]
    # A column of counts may end there by chance.
    if "weight" in column.hints and column.top_mark > 1:
        return False
    is_constant = column.is_numeric and np.ptp(column.marks) == 0 and column.codes.all()
    return not column.is_numeric or (min(tops) <= column.top_mark <= max(tops) and not is_constant)


def are_off_scale(numbers: Numbers) -> Bool[np.ndarray, " items"]:
    """Which columns do not seem to be on the scale of the others.

    Those are measurements such as 1.73 among whole numbers, codes that end far below the usual top,
    flags of 0 and 1 among marks from 1, and columns that often go far above the usual top.
    """
    counts = (~np.isnan(numbers)).sum(axis=0)
    if share_with_one_total(numbers) > 0.8:
        return np.zeros(len(counts), bool)
    n_fractional = (np.nan_to_num(numbers) % 0.25 != 0).sum(axis=0)
    n_nonzero = (np.nan_to_num(numbers) != 0).sum(axis=0)
    is_whole = ~(np.nan_to_num(numbers) % 1).any(axis=0) & (n_nonzero >= 4)
    if n_nonzero[is_whole].sum() >= _ENOUGH_MARKS and (n_fractional > counts / 2).any():
        return n_fractional > counts / 2
    tops = np.nanmax(numbers, axis=0, initial=0)
    levels, uses = np.unique(tops, return_counts=True)
    top = levels[uses == uses.max()][-1]
    if uses.max() < max(2, len(tops) / 3) or counts[tops <= top].sum() < _ENOUGH_MARKS or not top:
        return np.zeros(len(counts), bool)
    # An unpopular item's marks thin out towards its highest, and a flag's or a code's do not.
    at_top = (numbers == tops).sum(axis=0) >= np.maximum(_ENOUGH_MARKS, counts / 4)
    is_short = (tops > np.nanmin(numbers)) & (tops <= top / 3) & at_top
    starts_at_one = np.nanmin(numbers[:, tops > 1], initial=np.inf) >= 1
    is_flag = (tops == 1) & (numbers == 0).any(axis=0) & starts_at_one & ((tops > 2).sum() > 2)
    are_ticks = top == 1 and np.nanmin(numbers) == 0
    is_over = (numbers > top).sum(axis=0) > np.maximum(2, counts / 4)
    is_long = is_over & (are_ticks | (tops >= max(2 * top, top + 3))) & (top not in (2, 3))
    return is_short | is_flag | (is_long & (counts > _ENOUGH_ROWS))
