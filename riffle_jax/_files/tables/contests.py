"""Which columns of numbers hold a ranking together, as opposed to flags or ages beside them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from riffle_jax._base.ranks import CONVINCING, Numbers, ranking_share
from riffle_jax._files.evidence import (
    NEARLY_ALL,
    NUMBERINGS,
    RankingEvidence,
    RowTest,
    dense_rank_share,
    rank_evidence,
    strict_rank_share,
)
from riffle_jax._files.tables.table import Column, sampled_numbers

_MOST_COLUMNS, _NEAR_AN_END, _QUICK_TEST_ROWS = 400, 20, 40
_NUMBERINGS_BUT_DENSE = NUMBERINGS[:-1]


class Contest(NamedTuple):
    columns: list[Column]
    evidence: RankingEvidence


def contests_among(columns: Sequence[Column]) -> list[Contest]:
    """The sets of columns whose rows are rankings, and which any other column would spoil."""
    remaining = [column for column in columns if _could_rank(column, len(columns))]
    contests = []
    while any(column.top_mark > 1 for column in remaining):
        if not (contest := _likeliest_contest(remaining)):
            break
        members = _with_continuing_columns(_without_rare_flags(contest.columns), remaining)
        if members != contest.columns:
            adjusted = _contest_of(members, NUMBERINGS)
            contest = adjusted if adjusted.evidence.passes else contest
        contests.append(contest)
        remaining = [column for column in remaining if column not in contest.columns]
    return sorted(contests, key=lambda contest: contest.columns[0].number)


def _could_rank(column: Column, n_columns: int) -> bool:
    """Whether nearly all its numbers could be ranks: whole or half, from 1 to `n_columns`."""
    marks = column.marks[column.marks != 0]
    is_odd = (marks % 0.5 != 0) | (marks < 1) | (marks > n_columns)
    return len(marks) > 0 and is_odd.sum() <= max(len(marks) / 10, len(marks) > 3)


def _likeliest_contest(columns: list[Column]) -> Contest | None:
    """The columns that most likely hold a ranking.

    First come the sets that the headings suggest: all columns, or one question's, with or without
    ids and traits. Then come runs of neighbours, the longest first. A flag beside the ranks 1, 2, 3
    makes the dense ranks 1, 1, 2, 3, so dense ranks are tried last.
    """
    questions = defaultdict(list)
    for column in columns:
        questions[column.question].append(column)
    headed_sets = [
        [c for c in group if not c.hints & set_aside]
        for group in (columns, *questions.values())
        for set_aside in ({"label"}, set(), {"label", "trait"})
    ]
    headed_sets = [[*members] for members in dict.fromkeys(map(tuple, headed_sets)) if members[1:]]
    for numberings in (_NUMBERINGS_BUT_DENSE, (dense_rank_share,)):
        contests = [_contest_of(members, numberings) for members in headed_sets]
        passing = [contest for contest in contests if contest.evidence.passes]
        passing.sort(
            key=lambda contest: strict_rank_share(sampled_numbers(contest.columns)) < NEARLY_ALL
        )
        # If a whole set passes as dense ranks, it means nothing that a run within it does.
        are_all_dense = dense_rank_share in numberings and any(
            dense_rank_share(sampled_numbers(members)) >= NEARLY_ALL for members in headed_sets
        )
        runs = () if are_all_dense else _promising_runs(columns, numberings[-1])
        for contest in chain(passing, (_contest_of(run, numberings) for run in runs)):
            is_credible = contest.evidence.rows > 1 or contest in passing
            if contest.evidence.share >= NEARLY_ALL and is_credible:
                return contest
        if passing:  # Most rows are rankings, and the others are spoiled ballots.
            return passing[0]
    return None


def _contest_of(columns: list[Column], numberings: tuple[RowTest, ...]) -> Contest:
    return Contest(columns, rank_evidence(sampled_numbers(columns), numberings))


def _promising_runs(columns: list[Column], test: RowTest) -> Iterator[list[Column]]:
    """Runs of neighbouring columns, longest first, that a few rows do not rule out as ranks."""
    # Flags may stand between the ranks.
    unflagged = [column for column in columns if column.top_mark > 1]
    for listed in dict.fromkeys([tuple(columns), tuple(unflagged)]):
        if not 2 < len(listed) + (len(listed) < len(columns)) <= _MOST_COLUMNS:
            continue
        numbers, tops = (sampled_numbers(listed), np.array([column.top_mark for column in listed]))
        few_rows = numbers[:: max(1, len(numbers) // _QUICK_TEST_ROWS)]
        for start, stop in sorted(
            combinations(range(len(listed) + 1), 2), key=lambda at: at[0] - at[1]
        ):
            before, after = start, len(listed) - stop
            if stop - start < 2 or (before * after and max(before, after) > _NEAR_AN_END):
                continue
            # Many columns of ratings on a short scale pass as dense ranks by chance. Columns of 0
            # and 1 are no ranks either.
            if tops[start:stop].max() <= max(1, (stop - start) / 3 * (test is dense_rank_share)):
                continue
            if test(part := few_rows[:, start:stop]) >= CONVINCING or np.isnan(part).all():
                yield [*listed[start:stop]]


def _without_rare_flags(members: list[Column]) -> list[Column]:
    """Leave out a column if the rows that mark it are rankings only without it."""
    numbers = sampled_numbers(members)
    for index, column in enumerate(members if members[2:] and ranking_share(numbers) < 1 else ()):
        marked = numbers[column.numbers > 0]
        is_faulty = 2 < len(marked) < len(numbers) and ranking_share(marked) <= 0.2
        if is_faulty and strict_rank_share(np.delete(marked, index, axis=1)) >= NEARLY_ALL:
            return _without_rare_flags([c for c in members if c is not column])
    return members


def _with_continuing_columns(members: list[Column], columns: Sequence[Column]) -> list[Column]:
    """Add every column whose numbers fit into the members' rankings, so that no item is lost."""
    members = [*members]
    for column in sorted(columns, key=lambda column: column.marks.mean()):
        if column not in members and _continues_ranking(column, sampled_numbers(members)):
            members.append(column)
    return sorted(members, key=lambda column: column.number)


def _continues_ranking(column: Column, numbers: Numbers) -> bool:
    rows = column.numbers > 0
    together = np.column_stack([numbers[rows], column.numbers[rows]])
    is_label = "label" in column.hints
    if not is_label and (not column.describes_rows or strict_rank_share(numbers) < 1):
        comes_last = (together[:, -1] > np.nanmax(numbers[rows], axis=1, initial=0)).mean()
        return (
            max(ranking_share(together), min(dense_rank_share(together), float(comes_last))) >= 0.8
        )
    # A column that is headed as an id or a trait must make strict ranks, since small codes often
    # pass for ties. An id must also vary: a constant 4 would continue any ranking of three.
    return strict_rank_share(together) >= 0.8 and not (is_label and len({*column.marks}) < 2)
