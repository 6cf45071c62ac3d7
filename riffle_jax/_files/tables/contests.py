"""Which columns of numbers hold a ranking together. The numbers alone decide that."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from riffle_jax._base.ranks import CONVINCING, Numbers, ranking_share
from riffle_jax._files.score import (
    NEARLY_ALL,
    NUMBERINGS,
    Score,
    Test,
    dense_ranks,
    rank_score,
    strict_ranks,
)
from riffle_jax._files.tables.table import Column, numbers_under

_MOST_COLUMNS, _NEAR_AN_END, _GLANCE = 400, 20, 40
_TIES_TAKE_PLACES = NUMBERINGS[:-1]


class Contest(NamedTuple):
    columns: list[Column]
    score: Score


def contests_among(columns: Sequence[Column]) -> list[Contest]:
    """The sets of columns whose rows are rankings, and which any other column would spoil."""
    left = [column for column in columns if _could_rank(column, len(columns))]
    contests = []
    while any(column.top > 1 for column in left) and (contest := _likeliest(left)):
        members = _with_belonging(_without_spoilers(contest.columns), left)
        if members != contest.columns and (whole := _scored(members, NUMBERINGS)).score.passes:
            contest = whole
        contests.append(contest)
        left = [column for column in left if column not in contest.columns]
    return sorted(contests, key=lambda contest: contest.columns[0].number)


def _could_rank(column: Column, n_columns: int) -> bool:
    marks = column.marks[column.marks != 0]
    is_odd = (marks % 0.5 != 0) | (marks < 1) | (marks > n_columns)
    return len(marks) > 0 and is_odd.sum() <= max(len(marks) / 10, len(marks) > 3)


def _likeliest(columns: list[Column]) -> Contest | None:
    """A set that the headings suggest if it is a ranking, or else the longest run that is.

    A flag beside strict ranks makes dense ones, so those are tried last.
    """
    questions = defaultdict(list)
    for column in columns:
        questions[column.question].append(column)
    wholes = [
        [c for c in group if not c.hints & set_aside]
        for group in (columns, *questions.values())
        for set_aside in ({"label"}, set(), {"label", "trait"})
    ]
    wholes = [[*whole] for whole in dict.fromkeys(map(tuple, wholes)) if whole[1:]]
    for numberings in (_TIES_TAKE_PLACES, (dense_ranks,)):
        scored = [_scored(whole, numberings) for whole in wholes]
        passing = [contest for contest in scored if contest.score.passes]
        passing.sort(key=lambda contest: strict_ranks(numbers_under(contest.columns)) < NEARLY_ALL)
        # Where all the columns are dense, it shows nothing that some of them are.
        is_moot = dense_ranks in numberings and any(
            dense_ranks(numbers_under(whole)) >= NEARLY_ALL for whole in wholes
        )
        runs = () if is_moot else _promising_runs(columns, numberings[-1])
        for contest in chain(passing, (_scored(run, numberings) for run in runs)):
            if contest.score.share >= NEARLY_ALL and (contest.score.rows > 1 or contest in passing):
                return contest
        if passing:  # Some ballots are spoiled.
            return passing[0]
    return None


def _scored(columns: list[Column], numberings: tuple[Test, ...]) -> Contest:
    return Contest(columns, rank_score(numbers_under(columns), numberings))


def _promising_runs(columns: list[Column], test: Test) -> Iterator[list[Column]]:
    """Runs, longest first, that a glance at a few rows does not rule out."""
    # Flags may stand between the ranks.
    unflagged = [column for column in columns if column.top > 1]
    for listed in dict.fromkeys([tuple(columns), tuple(unflagged)]):
        if not 2 < len(listed) + (len(listed) < len(columns)) <= _MOST_COLUMNS:
            continue
        numbers, tops = numbers_under(listed), np.array([column.top for column in listed])
        glance = numbers[:: max(1, len(numbers) // _GLANCE)]
        for start, stop in sorted(
            combinations(range(len(listed) + 1), 2), key=lambda at: at[0] - at[1]
        ):
            before, after = start, len(listed) - stop
            if stop - start < 2 or (before * after and max(before, after) > _NEAR_AN_END):
                continue
            # A long run on a short scale is dense by chance, and ticks rank nothing.
            if tops[start:stop].max() <= max(1, (stop - start) / 3 * (test is dense_ranks)):
                continue
            if test(part := glance[:, start:stop]) >= CONVINCING or np.isnan(part).all():
                yield [*listed[start:stop]]


def _without_spoilers(members: list[Column]) -> list[Column]:
    """Leave out a flag that is seldom set: just the rows that set it are no rankings."""
    numbers = numbers_under(members)
    for index, column in enumerate(members if members[2:] and ranking_share(numbers) < 1 else ()):
        marked = numbers[column.numbers > 0]
        is_faulty = 2 < len(marked) < len(numbers) and ranking_share(marked) <= 0.2
        if is_faulty and strict_ranks(np.delete(marked, index, axis=1)) >= NEARLY_ALL:
            return _without_spoilers([c for c in members if c is not column])
    return members


def _with_belonging(members: list[Column], columns: Sequence[Column]) -> list[Column]:
    """Add every column whose marks carry on the ranking, so that none is dropped to make it fit."""
    members = [*members]
    for column in sorted(columns, key=lambda column: column.marks.mean()):
        if column not in members and _carries_on(column, numbers_under(members)):
            members.append(column)
    return sorted(members, key=lambda column: column.number)


def _carries_on(column: Column, numbers: Numbers) -> bool:
    rows = column.numbers > 0
    together = np.column_stack([numbers[rows], column.numbers[rows]])
    is_label = "label" in column.hints
    if not is_label and (not column.describes_rows or strict_ranks(numbers) < 1):
        comes_last = (together[:, -1] > np.nanmax(numbers[rows], axis=1, initial=0)).mean()
        return max(ranking_share(together), min(dense_ranks(together), float(comes_last))) >= 0.8
    # Small codes often pass for ties, and a column of 4s carries on any ranking of three.
    return strict_ranks(together) >= 0.8 and not (is_label and len({*column.marks}) < 2)
