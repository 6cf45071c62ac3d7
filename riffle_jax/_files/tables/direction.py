"""Whether a contest's numbers are ranks or scores, and what 0 means: one answer for all files."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from riffle_jax._base.omissions import OMITTED, places_of
from riffle_jax._base.ranks import (
    Numbers,
    Zero,
    counts_from_zero,
    ranking_share,
    sample_of,
    zero_in,
)
from riffle_jax._files.ballots import Ballots, RawNumbers, is_placed
from riffle_jax._files.errors import Doubt, Remedy, option
from riffle_jax._files.evidence import (
    NEARLY_ALL,
    NUMBERINGS,
    dense_rank_share,
    rank_evidence,
    share_without_repeats,
    strict_rank_share,
)
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.cell_values import MISSING_CODES
from riffle_jax._files.vocabulary import Vocabulary

Distinct = Float[np.ndarray, " places"]  # Numbers in ascending order.

DIRECTION_REMEDIES = (
    Remedy({"best": "low"}, "they are ranks"),
    Remedy({"best": "high"}, "they are scores"),
)

# With this many items, marks from 1 to the number of items may just as well be a rating scale.
_USUAL_SCALES = (3, 4, 5, 6, 7, 10)
_MOST_CATEGORIES, _ENOUGH_ROWS = 21, 5


class _NumberedFile(NamedTuple):
    """A file whose numbers have no direction yet. `sample` has those of some of its ballots."""

    ballots: Ballots
    report: Report
    raw_numbers: RawNumbers
    sample: Numbers


class _Direction(NamedTuple):
    """How a contest's numbers are meant.

    Attributes:
        best: "low" or "high", or None for ticks of 1 and 0.
        zero: Among ranks, whether 0 means no mark, and whether the numbers prove it.
        guess: Why high was taken to be best, if that is only likely.
    """

    best: str | None
    zero: Zero = Zero(False, True)
    guess: str = ""


def settle_direction(parts: Sequence[tuple[Ballots, Report]], options: ReadOptions) -> None:
    """Decide which end of the files' numbers is best, and reorder their places, in place."""
    files = [
        _NumberedFile(ballots, report, raw, _numbers_at(sample_of(ballots.places), raw.numbers))
        for ballots, report in parts
        if (raw := ballots.raw_numbers) is not None
    ]
    if not files:
        return
    if files[1:]:
        _check_one_direction(files, options)
    best, zero, guess = _infer_direction(files, options)
    if zero.is_unranked and best == "low":
        _check_one_start(files)
    for file in files:
        numbers, report = file.raw_numbers.numbers, file.report
        report.best, file.ballots.raw_numbers = best, None
        if best is None:
            report.remarks.append("1 is an approval")
            settle_approvals(file.ballots, numbers == 1, options, report)
            continue
        if best == "high":
            report.remarks.append(f"numbers are scores, {_distinct_numbers(files)[-1]:g} is best")
            ranks = ranks_of_scores(numbers, file.raw_numbers.texts, report)
        else:
            ranks = np.where((numbers == 0) & zero.is_unranked, np.nan, numbers)
            _describe_ranks(files, zero, report)
        if guess:
            report.warnings.append(
                f"high numbers were taken to be better, because {guess}. "
                f"If they are worse, use {option('best', 'low')}"
            )
        reorder(file.ballots.places, ranks)
    if best == "low" and not options.unranked and _ranks_leave_gaps(_pooled_sample(files)):
        for file in files:
            file.report.unranked = "unknown"
            file.report.remarks.append("the ranks have gaps, in which omitted items may stand")


def reorder(places: Int[np.ndarray, "rows items"], ranks: Float[np.ndarray, " places"]) -> None:
    """Put places in the order of their ranks, and omit those whose rank is NaN."""
    placed = is_placed(places)
    places[placed] = places_of(ranks)[places[placed]]


def settle_approvals(
    ballots: Ballots, is_yes: Bool[np.ndarray, " places"], options: ReadOptions, report: Report
) -> None:
    """Put yes in place 0. A "no" ties with a blank, unless omissions are not compared."""
    is_no = np.isin(ballots.places, np.flatnonzero(~is_yes))
    is_apart = (options.unranked or report.unranked) == "unknown" and not is_yes.all()
    ballots.places[is_placed(ballots.places)] = 0
    ballots.places[is_no] = 1 if is_apart else OMITTED
    ballots.says_no = np.any(is_no, axis=1)
    report.categories = ["Yes", "No"] if is_apart else ["Yes"]


def ranks_of_scores(
    numbers: Float[np.ndarray, " places"], texts: Sequence[str], report: Report
) -> Float[np.ndarray, " places"]:
    """Ranks for scores in ascending order. The report keeps a few scores as categories."""
    report.has_scores = True
    report.categories = [*reversed(texts)] if len(texts) <= _MOST_CATEGORIES else []
    return -numbers


def _describe_ranks(files: Sequence[_NumberedFile], zero: Zero, report: Report) -> None:
    if not zero.is_shown:
        other = option("markers", {"0": "literal" if zero.is_unranked else "unranked"})
        report.warnings.append(f"0 may be the best rank or no mark. For the other, use {other}")
    if zero.is_unranked:
        report.remarks.append("0 read as no mark")
    for first in _distinct_numbers(files)[int(zero.is_unranked) :][:1]:
        report.remarks.append(f"numbers are ranks, {first:g} is best")


def _numbers_at(places: Int[np.ndarray, "rows items"], numbers: Distinct) -> Numbers:
    return np.append(numbers, np.nan)[np.where(is_placed(places), places, -1)]


def _distinct_numbers(files: Sequence[_NumberedFile]) -> Distinct:
    return np.unique(np.concatenate([file.raw_numbers.numbers for file in files]))


def _pooled_sample(files: Sequence[_NumberedFile]) -> Numbers:
    width = max(file.sample.shape[1] for file in files)
    padded = [
        np.pad(file.sample, ((0, 0), (0, width - file.sample.shape[1])), constant_values=np.nan)
        for file in files
    ]
    return sample_of(np.concatenate(padded))


def _check_one_direction(files: Sequence[_NumberedFile], options: ReadOptions) -> None:
    """Refuse files of which one, by itself, holds ranks and another scores. Skip tiny files."""
    enough = min(sum(len(file.sample) for file in files) / 4, 4 * _ENOUGH_ROWS)
    source_of = {}
    for file in (file for file in files if len(file.sample) >= enough):
        with suppress(Doubt):
            source_of[_infer_direction([file], options).best] = file.report.source
    if "low" in source_of and "high" in source_of:
        raise Doubt(
            f"the numbers seem to be ranks in {source_of['low']} and scores in {source_of['high']}",
            *(remedy._replace(when=f"{remedy.when} in all") for remedy in DIRECTION_REMEDIES),
            otherwise="convert one first",
        )


def _check_one_start(files: Sequence[_NumberedFile]) -> None:
    """Stop where 0 would be no mark only because other files, which have no 0, start at 1."""
    with_zeros = [file for file in files if file.raw_numbers.numbers[0] == 0]
    if zero_in(_pooled_sample(with_zeros)) == Zero(False, True) and len(with_zeros) < len(files):
        raise Doubt(
            f"the ranks may start at 0 in {with_zeros[0].report.source}, and at 1 in other files",
            Remedy({"markers": {"0": "unranked"}}, "0 is no mark"),
            Remedy({"markers": {"0": "literal"}}, "it is the best rank"),
        )


def _infer_direction(files: Sequence[_NumberedFile], options: ReadOptions) -> _Direction:
    """Go by the user's or the file's statement, or else by the numbers, or else by a heading."""
    values, sample, vocabulary = (
        _distinct_numbers(files),
        _pooled_sample(files),
        Vocabulary(options.markers),
    )
    stated = options.best or _agreed([file.raw_numbers.stated for file in files])
    suggested = stated or _agreed([file.raw_numbers.suggested for file in files])
    if suggested != "low" and np.isin(values, (0, 1)).all():
        return _Direction(None)
    _check_no_missing_codes(values, vocabulary, suggested)
    is_zero_open = values[0] == 0 and not vocabulary.user_meaning("0")
    zero = zero_in(sample) if is_zero_open else Zero(False, True)
    if stated:
        return _Direction(stated, zero)
    are_ranks = (zero.is_unranked or values[0] > 0) and _are_ranks(sample, values)
    if suggested != "high" and (
        are_ranks or (suggested == "low" and not _are_ratings(sample, values))
    ):
        return _Direction("low", zero)
    if suggested == "high" and not are_ranks:
        return _Direction("high", guess="the heading speaks of rating")
    if not suggested and not zero.is_unranked and _is_scale_from_zero(sample, values):
        return _Direction("high", guess="they start at 0 and tie")
    raise Doubt(
        f"its {sample.shape[1]} items are marked from {values[0]:g} to {values[-1]:g}, which does "
        "not show whether low or high is better",
        *DIRECTION_REMEDIES,
    )


def _agreed(directions: Sequence[str | None]) -> str | None:
    said = {*directions} - {None}
    return said.pop() if len(said) == 1 else None


def _are_ranks(sample: Numbers, values: Distinct) -> bool:
    """Whether the numbers alone show that they are ranks."""
    n_items = sample.shape[1]
    # Ratings also pass as dense ranks if everyone uses the whole scale. But then most rows reach
    # the same top, which dense ranks do not.
    tops = np.nanmax(sample, axis=1, initial=0)
    has_one_top = (tops[tops > 0] == values[-1]).mean() >= 0.5 if tops.any() else True
    if rank_evidence(sample, NUMBERINGS[:-1] if has_one_top else NUMBERINGS).passes:
        return True
    if values[0] != 1 or values[-1] > n_items or (values % 1).any():
        return False
    if values[-1] == n_items and n_items not in _USUAL_SCALES:
        return True
    # Ratings seldom use each of five or more marks exactly once.
    strict = (np.sort(sample, axis=1) == np.arange(1, n_items + 1)).all(axis=1)
    return bool(n_items >= 5 and strict.mean() >= 0.2 and strict.sum() >= 3)


def _are_ratings(sample: Numbers, values: Distinct) -> bool:
    """Whether most rows tie as no ranking would, so that a heading cannot make them ranks."""
    has_ties = share_without_repeats(np.nan_to_num(sample)) < 0.5
    from_one = sample + (values[0] == 0 and counts_from_zero(sample))
    is_numbered = max(ranking_share(from_one), dense_rank_share(from_one)) >= NEARLY_ALL
    return bool(len(sample) >= _ENOUGH_ROWS and has_ties and not is_numbered)


def _is_scale_from_zero(sample: Numbers, values: Distinct) -> bool:
    """Whether the columns share one scale that starts at 0, or each row shares out one total."""
    if values[0] != 0 or counts_from_zero(sample):
        return False
    # Marks from 0 to the number of items may be tied ranks, with 0 for the unranked.
    if values[-1] == sample.shape[1] and ranking_share(sample) >= 0.4:
        return False
    tops, totals = np.nanmax(sample, axis=0, initial=0), np.nansum(sample, axis=1)
    reaching = (tops[tops > 0] >= values[-1] / 2).sum() >= 0.75 * (tops > 0).sum()
    return bool(reaching or len(sample) < 10 or (totals == totals.max()).mean() >= 0.5)


def _ranks_leave_gaps(ranks: Numbers) -> bool:
    """Whether most ballots that omit items skip ranks, up to the last, as in 1 and 6 of six."""
    partial = ranks[(np.isnan(ranks) | (ranks == 0)).any(axis=1) & (ranks > 0).any(axis=1)]
    if len(partial) < _ENOUGH_ROWS or np.nanmax(partial) != ranks.shape[1]:
        return False
    has_no_ties = share_without_repeats(np.nan_to_num(partial)) >= NEARLY_ALL
    return has_no_ties and strict_rank_share(partial) < 0.5


def _check_no_missing_codes(values: Distinct, vocabulary: Vocabulary, best: str | None) -> None:
    """Stop at a 99 or a -9 that stands far from the other marks, as surveys code 'no answer'."""
    coded = np.isin(values, MISSING_CODES) | ((values == -1) & (best == "low") & (values[0] == -1))
    scale = values[~coded]
    for code in values[coded].astype(int).tolist() if len(scale) else ():
        is_far = abs(code) > 2.5 * np.abs(scale).max() or code < 0 <= scale[0]
        if is_far and not vocabulary.user_meaning(str(code)):
            meanings = {"unknown": "means no opinion", "unranked": "means no mark"}
            raise Doubt(
                f"the mark {code} looks like a code for a missing answer",
                *(
                    Remedy({"markers": {str(code): meaning}}, f"it {when}")
                    for meaning, when in (meanings | {"literal": "is a mark"}).items()
                ),
            )
