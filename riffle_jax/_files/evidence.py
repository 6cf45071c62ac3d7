"""The evidence that some columns hold rankings: how much likelier that is than chance.

A row test says whether a row is a valid ballot, as by naming no item twice. If the rows are
rankings, a share p of at least nine in ten pass it. If each column were shuffled by itself, a
share c would pass by chance. With s the share of the n rows that do, the log-likelihood ratio is

    n * (s * log(p / c) + (1 - s) * log((1 - p) / (1 - c))),    where p = max(s, 0.9).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from riffle_jax._base.ranks import CONVINCING, Numbers, ranking_share, sample_of

# Returns the share of rows that are valid ballots. In every test, 0 and NaN are empty cells.
RowTest = Callable[[Shaped[np.ndarray, "rows columns"]], float]

NEARLY_ALL = 0.9
DECISIVE = 5.5  # A log-likelihood ratio that chance reaches less than once in 240 times.

_SHUFFLED_ROWS, _FEW_ROWS = 2000, 6
_LOG_RATIO_PER_ROW = 0.4  # About log(3 / 2): all rows pass, where by chance two in three would.


class RankingEvidence(NamedTuple):
    """How well some rows pass a row test.

    Attributes:
        log_ratio: The log-likelihood ratio of rankings against chance.
        share: The share of the rows that pass, among those that are not blank.
        rows: How many are not blank.
    """

    log_ratio: float = 0.0
    share: float = 0.0
    rows: int = 0

    @property
    def passes(self) -> bool:
        """Whether the rows may be rankings."""
        return self.share >= CONVINCING

    @property
    def is_decisive(self) -> bool:
        """Whether they can hardly be anything else."""
        return self.passes and self.log_ratio >= DECISIVE


def evidence_of(cells: Shaped[np.ndarray, "rows columns"], test: RowTest) -> RankingEvidence:
    """The evidence from a sample of the rows, with chance estimated by shuffling the columns."""
    cells = sample_of(cells)
    share, rows = test(cells), int(np.nan_to_num(cells).any(axis=1).sum())
    if share < CONVINCING:
        return RankingEvidence(0.0, share, rows)
    random = np.random.default_rng(0)
    (n_rows, width), shape = cells.shape, (_SHUFFLED_ROWS, cells.shape[1])
    # If all rows were equal, shuffling would change nothing and give no evidence. So a few cells
    # are drawn from other columns, which is add-one smoothing.
    is_borrowed = random.random(shape) < width / (n_rows + width)
    columns = np.where(is_borrowed, random.integers(width, size=shape), np.arange(width))
    chance = test(cells[random.integers(n_rows, size=shape), columns])
    return evidence_against_chance(share, rows, max(chance, 1 / _SHUFFLED_ROWS))


def evidence_against_chance(share: float, rows: int, chance: float) -> RankingEvidence:
    """The evidence from rows that each pass by chance with a known probability."""
    if share <= chance:
        return RankingEvidence(0.0, share, rows)
    expected = max(share, NEARLY_ALL)
    failures = (1 - share) * np.log((1 - expected) / (1 - chance)) if share < 1 else 0.0
    return RankingEvidence(
        float(rows * (share * np.log(expected / chance) + failures)), share, rows
    )


def share_without_repeats(names: Shaped[np.ndarray, "rows places"]) -> float:
    """The share of rows that name no item twice."""
    names = np.sort(names, axis=1)
    repeats = (np.diff(names, axis=1) == 0) & (names[:, 1:] != 0)
    return _faultless_share(repeats[names.any(axis=1)])


def share_with_one_total(numbers: Numbers) -> float:
    """The share of rows whose points add up to the usual total, give or take rounding."""
    totals = np.nansum(numbers, axis=1, keepdims=True)
    totals = totals[totals[:, 0] != 0]
    if not len(totals):
        return 0.0
    # The tolerance is 2% of the total, but less than the cells vary. Otherwise a column of years
    # would give every row nearly the same total.
    rounding = min(0.02 * abs(np.median(totals)), np.nan_to_num(numbers).std(axis=0).mean() / 2)
    return _faultless_share(np.abs(totals - np.median(totals)) > rounding)


def strict_rank_share(numbers: Numbers) -> float:
    """The share of rows numbered as 1, 2, 3, with no tie or gap."""
    return _faultless_share(np.abs(_steps(numbers) - 1) > 0)


def competition_rank_share(numbers: Numbers) -> float:
    """The share of rows numbered as 1, 1, 3: a tie takes the first of the places that it covers."""
    steps = _steps(numbers)
    is_off = np.cumsum(steps, axis=1) != np.arange(1, numbers.shape[1] + 1)
    return _faultless_share((np.abs(steps) > 0) & is_off)


def dense_rank_share(numbers: Numbers) -> float:
    """The share of rows numbered as 1, 1, 2: a tie takes one place."""
    return _faultless_share(np.abs((steps := _steps(numbers)) * (steps - 1)) > 0)


# The ways to number ranks, strictest first. `ranking_share` lets a tie take any of the places that
# it covers, as in 1.5, 1.5, 3 or 1, 4, 4, 4.
NUMBERINGS = (strict_rank_share, competition_rank_share, ranking_share, dense_rank_share)


def rank_evidence(
    numbers: Numbers, numberings: tuple[RowTest, ...] = NUMBERINGS
) -> RankingEvidence:
    """The evidence that numbers are ranks, under the strictest numbering that they pass.

    Ratings on a short scale often pass for ranks with ties. So a numbering with ties counts only if
    its evidence is strong per row, or is decisive with no row failing. Dense ranks pass by chance
    most easily of all, so their evidence must be both strong per row and decisive.
    """
    # Columns of 0 and 1 beside one column of 2s would pass for ranks, so two columns must go above
    # 1. In a tiny table one will do, if the ranks are strict.
    n_above_one = (numbers > 1).any(axis=0).sum()
    if n_above_one < min(2, max(1, numbers.shape[1] - 1)):
        numberings = (strict_rank_share,) if n_above_one and len(numbers) < _FEW_ROWS else ()
    for numbering in numberings:
        evidence = evidence_of(numbers, numbering)
        if numbering is strict_rank_share and evidence.share >= NEARLY_ALL:
            return evidence
        is_strong_per_row = (
            evidence.passes and evidence.log_ratio >= _LOG_RATIO_PER_ROW * evidence.rows
        )
        if numbering is dense_rank_share:
            return evidence if is_strong_per_row and evidence.is_decisive else RankingEvidence()
        if is_strong_per_row or (evidence.is_decisive and evidence.share == 1):
            return evidence
    return RankingEvidence()


def _steps(numbers: Numbers) -> Numbers:
    """The differences between each row's sorted numbers, from 0: 1, 0, 2 for the row 3, 1, 1."""
    marks = np.sort(np.where(numbers == 0, np.nan, numbers), axis=1)
    return np.diff(marks[~np.isnan(marks[:, 0])], axis=1, prepend=0)


def _faultless_share(faults: Bool[np.ndarray, "rows places"]) -> float:
    return float((~faults.any(axis=1)).mean()) if len(faults) else 0.0
