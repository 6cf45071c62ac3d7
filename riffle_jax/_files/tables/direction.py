"""Whether the numbers in a table are ranks or scores, as far as the table shows."""

import re

import numpy as np
from jaxtyping import Bool

from riffle_jax._base.ranks import (
    CONVINCING,
    Numbers,
    Zero,
    counts_from_zero,
    ranking_share,
    sample_of,
    zero_in,
)
from riffle_jax._files.errors import Doubt, Remedy, option
from riffle_jax._files.labels import Labels
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report

# With this many items, marks from 1 to the number of items may just as well be a rating scale.
_USUAL_SCALES = (3, 4, 5, 6, 7, 10)
MISSING_CODES = (-999, -99, -98, -77, -9, -8, 97, 98, 99, 997, 998, 999, 9999)
DIRECTIONS = Remedy({"best": "low"}, "they are ranks"), Remedy({"best": "high"}, "they are scores")
_BEST = r"best|most|favou?rite|highest|top|first|excellent"
_WORST = r"worst|least|lowest|poor|last"
_ONE_IS = r"\b(?:1|one)\b\W*(?:(?:is|being|as|for|means|the|your)\W+)*"
_HINTS = (
    (re.compile(rf"{_ONE_IS}(?:{_WORST})", re.I), "high"),
    (re.compile(rf"{_ONE_IS}(?:{_BEST})", re.I), "low"),
    (re.compile(r"(?<![a-z])(rank|order|place|position)|^pref(erence)?$", re.I), "low"),
    (re.compile(r"(?<![a-z])(rate|rating|score|stars|points|how much)", re.I), "high"),
)


def ranks_of(numbers: Numbers, question: str, options: Options, report: Report) -> Numbers:
    """Numbers of which smaller is better, with NaN for an omission."""
    values = np.unique(numbers[~np.isnan(numbers)])
    if not len(values):
        return numbers
    labels = Labels(options.markers)
    hint = next((best for pattern, best in _HINTS if pattern.search(question)), None)
    if (options.best or hint) != "low" and np.isin(values, (0, 1)).all():
        report.remarks.append("1 is an approval")
        return approvals(numbers == 1, np.isnan(numbers), options, report)
    if (options.best or hint) == "low" and values[0] == -1 and not labels.given("-1"):
        raise _unexplained(-1)
    _check_codes(values, labels)
    sample = sample_of(numbers)
    zero = zero_in(sample) if values[0] == 0 and not labels.given("0") else Zero(False, True)
    zero_is_blank = zero.is_unranked
    report.best = options.best or _shown(sample, values, zero_is_blank, hint, report)
    if report.best == "high":
        report.remarks.append(f"numbers are scores, {values[-1]:g} is best")
        report.has_scores = True
        return -numbers
    if not zero.is_shown:
        other = option("markers", {"0": "literal" if zero_is_blank else "unranked"})
        report.warnings.append(f"0 may be the best rank or no mark. For the other, use {other}")
    if zero_is_blank:
        report.remarks.append("0 read as no mark")
        numbers, values = np.where(numbers == 0, np.nan, numbers), values[1:]
    report.remarks.append(f"numbers are ranks, {values[0]:g} is best")
    return numbers


def approvals(
    approved: Bool[np.ndarray, "rows items"],
    blank: Bool[np.ndarray, "rows items"],
    options: Options,
    report: Report,
) -> Numbers:
    """Ranks for approvals. A blank ties with a "no", unless omissions are not compared."""
    says_no = options.unranked == "unknown" and bool((~approved & ~blank).any())
    report.categories = ["Yes", "No"][: 1 + says_no] if approved.any() else []
    omitted = blank if options.unranked == "unknown" else ~approved
    return np.where(omitted, np.nan, ~approved)


def looks_ranked(numbers: Numbers) -> bool:
    """Whether the numbers alone show that they are ranks."""
    n_items = numbers.shape[1]
    if ranking_share(numbers) >= CONVINCING:
        return True
    values = np.unique(numbers[~np.isnan(numbers)])
    if not len(values) or values[0] != 1 or values[-1] > n_items or (values % 1).any():
        return False
    if values[-1] == n_items and n_items not in _USUAL_SCALES:
        return True
    # Ratings seldom use each of five or more marks exactly once.
    strict = (np.sort(numbers, axis=1) == np.arange(1, n_items + 1)).all(axis=1)
    return n_items >= 5 and strict.mean() >= 0.2 and strict.sum() >= 3


def _shown(
    sample: Numbers, values: np.ndarray, zero_is_blank: bool, hint: str | None, report: Report
) -> str:
    """The direction that the numbers or the heading show."""
    ranked = (
        ranking_share(sample) >= CONVINCING
        if zero_is_blank
        else values[0] > 0 and looks_ranked(sample)
    )
    if hint == "low" or (ranked and hint is None):
        return "low"
    if not ranked and (
        hint == "high" or (not zero_is_blank and _is_scale_from_zero(sample, values))
    ):
        reason = "the heading speaks of rating" if hint else "they start at 0 and tie"
        report.warnings.append(
            f"high numbers were taken to be better, because {reason}. "
            f"If they are worse, use {option('best', 'low')}"
        )
        return "high"
    raise Doubt(
        f"its {sample.shape[1]} items are marked from {values[0]:g} to {values[-1]:g}, which does "
        "not show whether low or high is better",
        *DIRECTIONS,
    )


def _is_scale_from_zero(sample: Numbers, values: np.ndarray) -> bool:
    """Whether the columns share one scale that starts at 0, or each row shares out one total."""
    if values[0] != 0 or counts_from_zero(sample):
        return False
    # Marks from 0 to the number of items may be tied ranks, with 0 for the unranked.
    if values[-1] == sample.shape[1] and ranking_share(sample) >= 0.4:
        return False
    tops, totals = np.nanmax(sample, axis=0, initial=0), np.nansum(sample, axis=1)
    reaching = (tops[tops > 0] >= values[-1] / 2).sum() >= 0.75 * (tops > 0).sum()
    return bool(reaching or len(sample) < 10 or (totals == totals.max()).mean() >= 0.5)


def _check_codes(values: np.ndarray, labels: Labels) -> None:
    """Stop at a 99 or a -9 that stands far from the other marks, as surveys code 'no answer'."""
    coded = np.isin(values, MISSING_CODES)
    scale = values[~coded]
    for code in values[coded].astype(int).tolist() if len(scale) else ():
        is_far = abs(code) > 2.5 * np.abs(scale).max() or code < 0 <= scale[0]
        if is_far and not labels.given(str(code)):
            raise _unexplained(code)


def _unexplained(code: int) -> Doubt:
    meanings = {
        "unknown": "it means no opinion",
        "unranked": "it means no mark",
        "literal": "it is a mark",
    }
    return Doubt(
        f"the mark {code} looks like a code for a missing answer",
        *(Remedy({"markers": {str(code): meaning}}, when) for meaning, when in meanings.items()),
    )
