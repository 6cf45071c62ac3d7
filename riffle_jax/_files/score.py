"""The one score: how much likelier some rows are as rankings than by chance.

A test says which rows decode to a ballot. If the rows are rankings, a share p of at least nine in
ten pass it. By chance, each cell is dealt from its column regardless of the rest of its row, and
a share c pass. With s the share of the n rows that do pass, the log-likelihood ratio is

    n * (s * log(p / c) + (1 - s) * log((1 - p) / (1 - c))),    where p = max(s, 0.9).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from riffle_jax._base.ranks import CONVINCING, Numbers, ranking_share, sample_of

# Gives the share of the rows that decode to a ballot. In every test, 0 and NaN are no mark.
Test = Callable[[Shaped[np.ndarray, "rows columns"]], float]

NEARLY_ALL = 0.9
DECISIVE = 5.5  # In nats: chance reaches it less than once in 240 times.

_DEALT_ROWS, _FEW_ROWS = 2000, 6
_NATS_A_ROW = 0.4  # Reached if all rows pass, where by chance two in three would.


class Score(NamedTuple):
    """The log-likelihood ratio, and the share that pass of the rows that are not blank."""

    nats: float = 0.0
    share: float = 0.0
    rows: int = 0

    @property
    def passes(self) -> bool:
        """Whether the rows may be rankings."""
        return self.share >= CONVINCING

    @property
    def is_decisive(self) -> bool:
        """Whether they can hardly be anything else."""
        return self.passes and self.nats >= DECISIVE


def score_of(cells: Shaped[np.ndarray, "rows columns"], test: Test) -> Score:
    """The score of rows from all over a table."""
    cells = sample_of(cells)
    share, rows = test(cells), int(np.nan_to_num(cells).any(axis=1).sum())
    if share < CONVINCING:
        return Score(0.0, share, rows)
    random = np.random.default_rng(0)
    (n_rows, width), shape = cells.shape, (_DEALT_ROWS, cells.shape[1])
    # Add-one smoothing: a few cells come from other columns, or rows that all agree would score 0.
    strays = random.random(shape) < width / (n_rows + width)
    columns = np.where(strays, random.integers(width, size=shape), np.arange(width))
    chance = test(cells[random.integers(n_rows, size=shape), columns])
    return score_against(share, rows, max(chance, 1 / _DEALT_ROWS))


def score_against(share: float, rows: int, chance: float) -> Score:
    """The score of rows that each pass by chance with a known probability."""
    if share <= chance:
        return Score(0.0, share, rows)
    expected = max(share, NEARLY_ALL)
    failures = (1 - share) * np.log((1 - expected) / (1 - chance)) if share < 1 else 0.0
    return Score(float(rows * (share * np.log(expected / chance) + failures)), share, rows)


def no_repeats(names: Shaped[np.ndarray, "rows places"]) -> float:
    """A ballot names no item twice."""
    names = np.sort(names, axis=1)
    repeats = (np.diff(names, axis=1) == 0) & (names[:, 1:] != 0)
    return _share(repeats[names.any(axis=1)])


def one_total(numbers: Numbers) -> float:
    """A ballot shares out a budget of points, give or take rounding."""
    totals = np.nansum(numbers, axis=1, keepdims=True)
    totals = totals[totals[:, 0] != 0]
    if not len(totals):
        return 0.0
    # Beside one large number, such as a year, any marks would be within a fixed share of the total.
    rounding = min(0.02 * abs(np.median(totals)), np.nan_to_num(numbers).std(axis=0).mean() / 2)
    return _share(np.abs(totals - np.median(totals)) > rounding)


def strict_ranks(numbers: Numbers) -> float:
    """A ballot numbers its items 1, 2, 3."""
    return _share(np.abs(_steps(numbers) - 1) > 0)


def tied_ranks(numbers: Numbers) -> float:
    """As 1, 1, 3: a tie takes the first of the places that it covers."""
    steps = _steps(numbers)
    is_off = np.cumsum(steps, axis=1) != np.arange(1, numbers.shape[1] + 1)
    return _share((np.abs(steps) > 0) & is_off)


def dense_ranks(numbers: Numbers) -> float:
    """As 1, 1, 2: a tie takes one place."""
    return _share(np.abs((steps := _steps(numbers)) * (steps - 1)) > 0)


# `ranking_share` lets a tie take any of the places that it covers, as in 1.5, 1.5, 3 or 1, 4, 4, 4.
NUMBERINGS = (strict_ranks, tied_ranks, ranking_share, dense_ranks)


def rank_score(numbers: Numbers, numberings: tuple[Test, ...] = NUMBERINGS) -> Score:
    """The score of numbers as ranks, in the strictest numbering that they bear out.

    Ratings on a short scale often pass for ranks with ties, so ties need evidence from each row,
    or else decisive evidence and no exception.
    Dense ranks pass by chance most easily of all, so they also need it to be decisive.
    """
    # Ticks rank nothing, and beside one column of 2s they would pass for ranks.
    n_graded = (numbers > 1).any(axis=0).sum()
    if n_graded < min(2, max(1, numbers.shape[1] - 1)):
        numberings = (strict_ranks,) if n_graded and len(numbers) < _FEW_ROWS else ()
    for numbering in numberings:
        score = score_of(numbers, numbering)
        if numbering is strict_ranks and score.share >= NEARLY_ALL:
            return score
        is_telling = score.passes and score.nats >= _NATS_A_ROW * score.rows
        if numbering is dense_ranks:
            return score if is_telling and score.is_decisive else Score()
        if is_telling or (score.is_decisive and score.share == 1):
            return score
    return Score()


def _steps(numbers: Numbers) -> Numbers:
    """From 0 to the lowest mark of each row that has any, and from each mark to the next."""
    marks = np.sort(np.where(numbers == 0, np.nan, numbers), axis=1)
    return np.diff(marks[~np.isnan(marks[:, 0])], axis=1, prepend=0)


def _share(faults: Bool[np.ndarray, "rows places"]) -> float:
    return float((~faults.any(axis=1)).mean()) if len(faults) else 0.0
