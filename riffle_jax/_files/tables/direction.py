"""Whether the numbers in a table are ranks or scores, as far as the table shows."""

import re

import numpy as np
from jaxtyping import Bool, Float

from riffle_jax._files.errors import ReadError, option
from riffle_jax._files.labels import Labels
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report

Numbers = Float[np.ndarray, "rows items"]

CONVINCING = 0.7

_SAMPLE_ROWS = 2000
# With this many items, marks from 1 to the number of items may just as well be a rating scale.
_USUAL_SCALES = (3, 4, 5, 6, 7, 10)
MISSING_CODES = (-999, -99, -98, -9, -8, 98, 99, 999, 9999)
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
        return approvals(numbers == 1, np.isnan(numbers), options)
    if (options.best or hint) == "low" and values[0] == -1 and not labels.given("-1"):
        raise _unexplained(-1)
    _check_codes(values, labels)
    sample = numbers[:: -(-len(numbers) // _SAMPLE_ROWS)]
    zero_is_blank = values[0] == 0 and not labels.given("0") and _zero_is_blank(sample)
    if (options.best or _shown(sample, values, zero_is_blank, hint, report)) == "high":
        report.remarks.append(f"numbers are scores, {values[-1]:g} is best")
        return -numbers
    if zero_is_blank:
        report.remarks.append("0 read as no mark")
        numbers, values = np.where(numbers == 0, np.nan, numbers), values[1:]
    report.remarks.append(f"numbers are ranks, {values[0]:g} is best")
    return numbers


def approvals(
    approved: Bool[np.ndarray, "rows items"],
    blank: Bool[np.ndarray, "rows items"],
    options: Options,
) -> Numbers:
    """Ranks for approvals. A blank ties with a "no", unless omissions are not compared."""
    omitted = blank if options.unranked == "unknown" else ~approved
    return np.where(omitted, np.nan, ~approved)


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


def _zero_is_blank(numbers: Numbers) -> bool:
    """Whether zeros pad rankings that start at 1, and are not themselves the first place."""
    if ((numbers == 0).sum(axis=1) == 1).all() or ranking_share(numbers) < CONVINCING:
        return False
    ascending = np.sort(numbers, axis=1)
    ties = (np.diff(ascending, axis=1) == 0) & (ascending[:, 1:] > 0)
    return not (_counts_from_zero(numbers) and ties.any(axis=1).mean() > 0.1)


def _counts_from_zero(numbers: Numbers) -> bool:
    """Whether every row runs 0, 1, 2, ... without a gap, as an array of tiers does."""
    ascending = np.sort(numbers, axis=1)
    return not (ascending[:, 0] > 0).any() and not (np.diff(ascending, axis=1) > 1).any()


def _shown(
    sample: Numbers, values: np.ndarray, zero_is_blank: bool, hint: str | None, report: Report
) -> str:
    """The direction that the numbers or the heading show."""
    ranked = zero_is_blank or (values[0] > 0 and looks_ranked(sample))
    if hint == "low" or (ranked and hint is None):
        return "low"
    # Marks from 0 to the number of items may be tied ranks, with 0 for the unranked.
    scale_from_zero = values[0] == 0 and not _counts_from_zero(sample)
    scale_from_zero &= values[-1] != sample.shape[1] or ranking_share(sample) < 0.4
    if not ranked and (hint == "high" or scale_from_zero):
        reason = "the heading speaks of rating" if hint else "they start at 0 and tie"
        report.warnings.append(
            f"high numbers were taken to be better, because {reason}. "
            f"If they are worse, use {option('best', 'low')}"
        )
        return "high"
    raise ReadError(
        f"its {sample.shape[1]} items are marked from {values[0]:g} to {values[-1]:g}, which does "
        f"not show whether low or high is better. Use {option('best', 'low')} for ranks, "
        f"or {option('best', 'high')} for scores"
    )


def _check_codes(values: np.ndarray, labels: Labels) -> None:
    """Stop at a 99 or a -9 that stands far from a short scale, as surveys code 'no answer'."""
    coded = np.isin(values, MISSING_CODES)
    scale = values[~coded]
    if len(scale) and scale[0] >= 0 and scale[-1] <= 20 and not (scale % 1).any():
        for code in values[coded].astype(int).tolist():
            if not labels.given(str(code)):
                raise _unexplained(code)


def _unexplained(code: int) -> ReadError:
    return ReadError(
        f"the mark {code} looks like a code for a missing answer. Say what it means with "
        f"{option('markers', {str(code): 'unknown'})}, or 'unranked', or 'literal' for a number"
    )
