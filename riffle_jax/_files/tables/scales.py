"""Whether columns that are to be read as items hold the marks of one contest, on one scale."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Bool

from riffle_jax._base.names import listing
from riffle_jax._base.ranks import CONVINCING, Numbers, ranking_share
from riffle_jax._files.errors import Doubt, Remedy, flag, quoted, shortened
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.item_blocks import kind_of, numbers_under
from riffle_jax._files.tables.table import Column, spans
from riffle_jax._files.tables.words import cell_value, ladder_of

Rows = Bool[np.ndarray, " rows"]

# How a ranking may number its items, given each mark's step from the one before, and its place.
_NUMBERINGS: tuple[Callable[[Numbers, np.ndarray], np.ndarray], ...] = (
    lambda steps, places: steps == 1,  # 1, 2, 3
    lambda steps, places: (steps == 0) | (np.cumsum(steps, axis=1) == places),  # 1, 1, 3
    lambda steps, places: (steps == 0) | (steps == 1),  # 1, 1, 2
)
_LEAST_EVIDENCE = 5.5  # In nats, against columns that are marked independently.
_ENOUGH_MARKS = 15
_MOST_COLUMNS, _NEAR_AN_END = 400, 20
_VERSUS = re.compile(r"\s*(?:[_ .](?:vs?|versus|or|over)[_ .]+|[-_>:/]\s*)", re.I)


def check_scales(
    columns: Sequence[Column], options: Options, report: Report, between: Sequence[Column] = ()
) -> None:
    """Refuse what cannot be one contest. What only seems not to be, the user may insist on."""
    _check_not_pairs(columns, options)
    kinds = {kind_of(column, options) for column in columns} - {"empty"}
    if not kinds <= {"number", "ordinal", "percent"}:
        _check_one_ladder(columns, options)
        return
    numbers = numbers_under(columns)
    are_scores = options.layout and options.columns and options.best == "high"
    if not are_scores and (runs := _rankings_within(numbers)):
        sets = [[columns[index] for index in run] for run in runs]
        rest = [column for column in columns if not any(column in own for own in sets)]
        problem = (
            f"its columns hold several contests: {described(sets)}"
            if sets[1:]
            else f"columns {described(sets)} hold a ranking, but not together with {_titles(rest)}"
        )
        raise Doubt(problem, *_choices(sets))
    if suspicion := next(_suspicions(columns, numbers, between, options), None):
        if not options.columns:
            problem, sets = suspicion
            otherwise = f"if all are items of one contest, list them with {flag('columns')}"
            raise Doubt(problem, *_choices(sets), otherwise=otherwise)
        report.warnings.append(suspicion[0])


def described(sets: Sequence[Sequence[Column]]) -> str:
    shown = [f"{spans(own)} ({quoted(own[0].question or own[0].title, 40)})" for own in sets[:6]]
    return ", ".join(shown) + (f" and {len(sets) - 6} more" if len(sets) > 6 else "")


def _titles(columns: Sequence[Column]) -> str:
    return listing([shortened(column.title, 30) for column in columns], 4)


def _choices(sets: Sequence[Sequence[Column]]) -> list[Remedy]:
    return [
        Remedy({"columns": spans(own)}, f"the items are {_titles(own)}") for own in sets if own[1:]
    ]


def _check_not_pairs(columns: Sequence[Column], options: Options) -> None:
    """A column such as 'Oak vs Elm' codes who won, and is no item."""
    sides = [_VERSUS.split(column.name) for column in columns]
    if any(len(own) != 2 for own in sides) or any(len(c.values) > 3 for c in columns):
        return
    firsts, seconds = map(set, zip(*sides, strict=True))
    is_insisted = options.layout and options.columns
    if firsts & seconds and len(firsts | seconds) <= len(columns) and not is_insisted:
        raise Doubt(
            f"each of {_titles(columns)} seems to hold the outcome of a pair, and to be no item",
            otherwise="give a row for each comparison, under the headings winner and loser",
        )


def _check_one_ladder(columns: Sequence[Column], options: Options) -> None:
    """Words from different built-in scales, such as 'Yes' and 'Often', have no order."""
    groups = defaultdict(list)
    for column in () if options.scale else columns:
        values = [value for text in column.values if (value := cell_value(text, {}))]
        ladders = {ladder_of(value) for kind, value in values if kind == "word" and value}
        if len(ladders) == 1:
            groups[ladders.pop()].append(column)
    if len(sets := [*groups.values()]) > 1:
        raise Doubt(f"its columns are on several scales: {described(sets)}", *_choices(sets))


def _are_rankings(numbers: Numbers, numbering: Callable[..., np.ndarray]) -> tuple[Rows, Rows]:
    """Which rows number their marks in this way, and which have any. 0 is no mark."""
    marks = np.sort(np.where(numbers == 0, np.nan, numbers), axis=1)
    fits = numbering(np.diff(marks, axis=1, prepend=0), np.arange(1, marks.shape[1] + 1))
    return (fits | np.isnan(marks)).all(axis=1) & (marks[:, 0] == 1), ~np.isnan(marks[:, 0])


def _rankings_within(numbers: Numbers) -> list[list[int]]:
    """Runs of columns that hold a ranking by themselves, which the other columns' marks spoil."""
    marked = np.nan_to_num(numbers) != 0
    tops = np.nanmax(numbers, axis=0, initial=0)
    is_odd = (np.nan_to_num(numbers) % 1 != 0) | (numbers < 0) | (numbers > numbers.shape[1])
    whole = np.flatnonzero(is_odd.mean(axis=0) < 0.05)
    # Flags may stand between the ranks.
    lists = dict.fromkeys([tuple(whole.tolist()), tuple(whole[tops[whole] != 1].tolist())])
    found = []
    for numbering in _NUMBERINGS if len(whole) <= _MOST_COLUMNS else ():
        is_ranking, has_marks = _are_rankings(numbers, numbering)
        if (has_marks & ~is_ranking).sum() < 2:
            continue
        for run in (run for columns in lists for run in _runs(columns)):
            if tops[run].max() < 2 or len(run) == len(tops):
                continue
            fits, has_marks = _are_rankings(numbers[:40, run], numbering)
            if fits.sum() < 0.7 * has_marks.sum():  # A glance rules out nearly all.
                continue
            inside = marked[:, run].sum(axis=1)
            both = (inside > 0) & (inside < marked.sum(axis=1))
            if both.sum() < 2 or is_ranking[both].mean() > 0.2:
                continue
            fits, has_marks = _are_rankings(numbers[:, run], numbering)
            if min(fits[both].mean(), fits[has_marks].mean()) >= 0.9:
                found.append((_evidence(numbers[:, run], fits[has_marks], numbering), run))
        if max(found, default=[0])[0] >= _LEAST_EVIDENCE:
            break
    runs: list[list[int]] = []
    for evidence, run in sorted(found, key=lambda each: (-len(each[1]), -each[0])):
        if evidence >= _LEAST_EVIDENCE and not any({*run} & {*other} for other in runs):
            runs.append(run)
    return sorted(runs)


def _runs(columns: Sequence[int]) -> Iterator[list[int]]:
    """Every run of two or more, or among very many, those that start or stop near the ends."""
    for start, stop in combinations(range(len(columns) + 1), 2):
        before, after = start, len(columns) - stop
        if stop - start > 1 and (not before * after or max(before, after) <= _NEAR_AN_END):
            yield [*columns[start:stop]]


def _evidence(numbers: Numbers, fits: Rows, numbering: Callable[..., np.ndarray]) -> float:
    """The log of how much likelier these rankings are than if each column were shuffled."""
    rows = np.random.default_rng(0).integers(len(numbers), size=(2000, numbers.shape[1]))
    by_chance, has_marks = _are_rankings(np.take_along_axis(numbers, rows, axis=0), numbering)
    chance, share = (by_chance.sum() + 1) / (has_marks.sum() + 2), fits.mean()
    ratios = np.log(np.where(fits, share / chance, (1 - share) / (1 - chance)))
    return float(ratios.sum()) if share > 1.8 * chance and len(fits) > 3 else 0.0


def _suspicions(
    columns: Sequence[Column], numbers: Numbers, between: Sequence[Column], options: Options
) -> Iterator[tuple[str, list[list[Column]]]]:
    """Signs that the columns do not belong together, each with the sets that might."""
    races = defaultdict(list)
    for column in columns:
        races[column.question, column.name.rpartition("!!")[0]].append(column)
    dense, has_marks = _are_rankings(numbers, _NUMBERINGS[2])
    is_dense = (dense == has_marks).all() and (numbers > 1).any() and not (numbers == 0).any()
    is_ranked = is_dense or ranking_share(numbers) >= CONVINCING
    if len(sets := [*races.values()]) > 1 and not is_ranked:
        yield f"its columns seem to hold several contests: {described(sets)}", sets
    if len(sets := _never_together(columns)) > 1:
        yield f"no row marks more than one of several sets of columns: {described(sets)}", sets
    if not is_ranked and (odd := _off_scale(numbers)).any():
        sets = [[c for c, is_odd in zip(columns, odd, strict=True) if is_odd == s] for s in (0, 1)]
        yield (
            f"{_titles(sets[1])} and {_titles(sets[0])} do not seem to be on one scale",
            [max(sets, key=len)],
        )
    fits, has_marks = _are_rankings(numbers, _NUMBERINGS[1])
    for column in between if fits.sum() < CONVINCING * has_marks.sum() else ():
        if column.is_bookkeeping and column.name and kind_of(column, options) == "number":
            sets = [[c for c in columns if (c.number > column.number) == s] for s in (0, 1)]
            place = f"{quoted(column.title)} stands between columns {described(sets)}"
            yield (
                f"{place}, so some of those may describe people and not items",
                [max(sets, key=len)],
            )


def _never_together(columns: Sequence[Column]) -> list[list[Column]]:
    """The two sides of a place that no ballot crosses, though many mark several on each side."""
    codes = np.unique(np.concatenate([column.distinct for column in columns]))
    texts, labels = columns[0].texts, columns[0].labels
    blanks = [code for code in codes.tolist() if texts[code] == "0" or labels.meaning(texts[code])]
    marked = ~np.isin(np.stack([column.codes for column in columns], axis=1), blanks)
    marked = marked[marked.sum(axis=1) > 1]
    firsts, lasts = marked.argmax(axis=1), len(columns) - 1 - marked[:, ::-1].argmax(axis=1)
    ended, begun = (np.bincount(at, minlength=len(columns)).cumsum() for at in (lasts, firsts))
    cuts = np.flatnonzero((ended == begun) & (np.minimum(ended, len(marked) - ended) >= 4)) + 1
    return [[*columns[: cuts[0]]], [*columns[cuts[0] :]]] if len(cuts) else []


def _off_scale(numbers: Numbers) -> Bool[np.ndarray, " items"]:
    """The columns that are measured and not counted, or that end far from the usual top."""
    counts = (~np.isnan(numbers)).sum(axis=0)
    totals = np.nansum(numbers, axis=1)
    if (np.isclose(totals, np.median(totals), rtol=0.02)).mean() > 0.8:  # Shares of one budget.
        return np.zeros(len(counts), bool)
    fine = (np.nan_to_num(numbers) % 0.25 != 0).sum(axis=0)
    marks = (np.nan_to_num(numbers) != 0).sum(axis=0)
    is_counted = ~(np.nan_to_num(numbers) % 1).any(axis=0) & (marks >= 4)
    if marks[is_counted].sum() >= _ENOUGH_MARKS and (fine > counts / 2).any():
        return fine > counts / 2
    tops = np.nanmax(numbers, axis=0, initial=0)
    at_top = (numbers == tops).sum(axis=0)
    levels, uses = np.unique(tops, return_counts=True)
    top = levels[uses == uses.max()][-1]
    if uses.max() < max(2, len(tops) / 3) or counts[tops <= top].sum() < _ENOUGH_MARKS or not top:
        return np.zeros(len(counts), bool)
    # An unpopular item's marks thin out towards its highest, and a flag's or a code's do not.
    is_short = (
        (tops > np.nanmin(numbers))
        & (tops <= top / 2)
        & (at_top >= np.maximum(_ENOUGH_MARKS, counts / 4))
    )
    starts_at_one = np.nanmin(numbers[:, tops > 1], initial=np.inf) >= 1
    is_flag = (tops == 1) & (numbers == 0).any(axis=0) & starts_at_one & ((tops > 2).sum() > 2)
    is_long = (tops >= max(2 * top, top + 3)) & (
        (numbers > top).sum(axis=0) > np.maximum(2, counts / 4)
    )
    return is_short | is_flag | (is_long & (top not in (2, 3)) & (counts > 5))
