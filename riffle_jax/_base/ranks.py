"""Telling from a table of numbers whether its rows are rankings, and what a 0 in it means."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from riffle_jax._base.arguments import check_choice

Numbers = Float[np.ndarray, "rows items"]

CONVINCING = 0.7  # The share of rows that must look like rankings, for the table to be taken so.

_SAMPLE_ROWS = 2000
# So many rows that tie at 0, and nowhere else, are no coincidence.
_ENOUGH_PADDED_ROWS = 5


class Zero(NamedTuple):
    """Whether 0 more likely means "not ranked" than "first", and whether the numbers prove it."""

    is_unranked: bool
    is_shown: bool


def sample_of(rows: Shaped[np.ndarray, "rows *rest"]) -> Shaped[np.ndarray, "sample *rest"]:
    """Evenly spaced rows, at most `_SAMPLE_ROWS` of them."""
    return rows[:: max(1, -(-len(rows) // _SAMPLE_ROWS))]


def ranking_share(numbers: Numbers) -> float:
    """The share of rows that number their items from 1, as a ranking does. 0 is no mark."""
    n_items = numbers.shape[1]
    marks = np.sort(np.where(numbers == 0, np.nan, numbers), axis=1)
    given = ~np.isnan(marks)
    # A tie may take any of the places that it covers, and a tie for last may take the last.
    places = np.arange(1, n_items + 1)
    opens = np.diff(marks, axis=1, prepend=np.nan) != 0
    closes = np.diff(marks, axis=1, append=np.nan) != 0
    misplaced = (opens & (marks < places)) | (closes & (marks > places) & (marks != n_items))
    valid = ~misplaced.any(axis=1) & (marks[:, 0] < n_items)
    # A row that ties all of its marks says nothing either way.
    telling = (given.sum(axis=1) == 1) | ((opens & given).sum(axis=1) > 1)
    return float(valid[telling].mean()) if telling.any() else 0.0


def counts_from_zero(numbers: Numbers) -> bool:
    """Whether every row runs 0, 1, 2, ... without a gap, as an array of tiers does."""
    ascending = np.sort(numbers, axis=1)
    return not (ascending[:, 0] > 0).any() and not (np.diff(ascending, axis=1) > 1).any()


def zero_in(ranks: Numbers) -> Zero:
    """What 0 means among finite numbers of which smaller is better."""
    ranks = ranks[~np.isnan(ranks).all(axis=1)]
    zeros, others = (ranks == 0).sum(axis=1), (ranks > 0).sum(axis=1)
    if (zeros == 1).all():
        return Zero(False, True)
    ascending = np.sort(ranks, axis=1)
    tied = ((np.diff(ascending, axis=1) == 0) & (ascending[:, 1:] > 0)).any(axis=1)
    padded = (zeros > 1) & (others > 1)
    could_be_ranks = np.nanmax(ranks) <= ranks.shape[1] and not np.nansum(ranks % 1)
    only_zeros_tie = bool(could_be_ranks and 4 * tied.sum() < padded.sum())
    from_one = ranking_share(ranks) >= CONVINCING
    if counts_from_zero(ranks):
        is_shown = only_zeros_tie and padded.sum() >= _ENOUGH_PADDED_ROWS
        return Zero(from_one and (is_shown or tied.mean() <= 0.1), bool(is_shown))
    from_zero = ranking_share(ranks + 1)
    # Tied firsts may be followed by a third, as in 0, 0, 2.
    if from_zero == 1 and not (ascending[:, 0] > 0).any():
        return Zero(from_one, not from_one)
    is_unranked = from_one or (only_zeros_tie and from_zero < CONVINCING)
    return Zero(is_unranked, is_unranked or not could_be_ranks)


def without_blank_zeros(ranks: Numbers, zero: str | None) -> Numbers:
    """The ranks with NaN for each 0 that means "unranked". In doubt 0 is "first", and we warn."""
    if zero is not None:
        check_choice("zero", zero, ("first", "unranked"))
    elif (ranks == 0).any():
        meaning = zero_in(np.where(np.isinf(sample := sample_of(ranks)), np.nan, sample))
        zero = "unranked" if meaning.is_unranked and meaning.is_shown else "first"
        if not meaning.is_shown:
            warnings.warn(
                '0 was read as the best rank, but it may mean "not ranked". '
                'Say which with zero="first" or zero="unranked"',
                stacklevel=3,
            )
    return np.where(ranks == 0, np.nan, ranks) if zero == "unranked" else ranks
