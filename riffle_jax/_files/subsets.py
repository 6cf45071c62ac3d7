"""Whether the ballots show that each person saw only some of the items.

Ballots that each list 3 of 10 items may be everyone's top three, or rankings of three that a survey
chose. On top-k ballots, an item that does well where it is listed is also listed more often. Where
a survey chooses what to show, the two have nothing to do with each other. Blocs that list different
items can mimic that, but then some items are listed together unusually often.
"""

import re
from math import comb
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from riffle_jax._base.omissions import OMITTED
from riffle_jax._base.ranks import sample_of
from riffle_jax._base.tiers import distinct_rows
from riffle_jax._files.ballots import Ballots, is_placed
from riffle_jax._files.errors import Doubt, Remedy, option
from riffle_jax._files.evidence import DECISIVE, NEARLY_ALL
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report

_ELECTIONS = re.compile("BLT|abif|cef|pabulib")  # Formats whose voters see the whole list.
_MOST_CELLS, _MOST_ITEMS = 2**20, 2000
_FEWEST_BALLOTS, _FEWEST_TALLIED, _FEW_BALLOTS = 10, 30, 100
_IMBALANCE = 0.05**2  # A survey that means to show items equally often may be off by 5%.
_MOST_CLUMPING = 0.02  # A little may come from a design, or from two weak and opposed blocs.


class _Listings(NamedTuple):
    """How the success of items relates to how often they are listed.

    Attributes:
        log_ratio: The evidence that items differ in success by more than their numbers of
            appearances explain.
        unexplained: The share of the variance in success that those numbers do not explain.
        is_even: Whether items appear equally often, but for a few controls.
        clumping: How far some items come together more often than chance and noise explain.
    """

    log_ratio: float
    unexplained: float
    is_even: bool
    clumping: float


def settle_omissions(ballots: Ballots, options: ReadOptions, report: Report) -> None:
    """Read omitted items as not compared where the ballots show it, and in doubt ask."""
    is_stated = options.unranked or report.unranked == "unknown" or report.states_omissions
    if is_stated or _ELECTIONS.search(report.layout):
        return
    verdict = are_subsets(ballots.places, ballots.weights, _are_ratings(ballots.places, report))
    problem = "the ballots look as if people saw only the items that they list"
    if verdict == "surely":
        report.unranked = "unknown"
        report.remarks.append("the ballots show that each person saw only some items")
    elif verdict and "PrefLib" in report.layout:
        report.warnings.append(f"{problem}. If they did, use {option('unranked', 'unknown')}")
    elif verdict:
        raise Doubt(
            problem,
            Remedy({"unranked": "unknown"}, "they did"),
            Remedy({"unranked": "last"}, "they chose them from all"),
        )


def are_subsets(
    places: Int[np.ndarray, "rows items"], weights: Float[np.ndarray, " rows"], are_ratings: bool
) -> Literal["surely", "maybe", ""]:
    """Whether people saw only the items that their ballots do not omit."""
    step = 1 + places.size // _MOST_CELLS
    places, weights = places[::step], weights[::step]
    lengths = is_placed(places).sum(axis=1)
    rows = (lengths > 0) & (weights > 0)
    places, weights, lengths = places[rows], weights[rows], lengths[rows]
    if len(places) < _FEWEST_BALLOTS or places.shape[1] > _MOST_ITEMS:
        return ""
    share_omitting = np.average((places == OMITTED).any(axis=1), weights=weights)
    shares = np.bincount(lengths, weights, minlength=3) / weights.sum()
    if min(share_omitting, shares[2:].sum()) < NEARLY_ALL:
        return ""
    # Weights count people only if they are whole and no ballot has two rows. Any others are scaled
    # to add up to Kish's effective number of rows.
    if (weights % 1).any() or not _FEWEST_TALLIED <= len(places) == len(distinct_rows(places)[0]):
        weights = weights * weights.sum() / (weights @ weights)
    statistics = _listing_statistics(places[lengths > 1], weights[lengths > 1])
    # A survey mostly shows all people about as many. With other lengths, the signs are weaker.
    has_one_length = np.convolve(shares[2:], [1, 1]).max() >= NEARLY_ALL
    if statistics.log_ratio >= DECISIVE and statistics.clumping <= _MOST_CLUMPING:
        if statistics.is_even and statistics.unexplained > 0.5:
            # On few ballots, the items of a top k also appear about equally often.
            is_certain = weights.sum() > _FEW_BALLOTS or statistics.log_ratio >= 2 * DECISIVE
            return (
                "surely" if is_certain and has_one_length and not statistics.clumping else "maybe"
            )
        if has_one_length and statistics.unexplained > 0.85 and places.shape[1] > 5:
            return "maybe"
    return "maybe" if are_ratings and shares.max() >= NEARLY_ALL else ""


def _are_ratings(places: Int[np.ndarray, "rows items"], report: Report) -> bool:
    """Whether the scores are free ratings, and not points that are handed to a top k.

    Ratings go below zero, or ballots differ both in their best score and in their worst.
    """
    places = sample_of(places)
    if not report.has_scores or not (placed := is_placed(places)).any():
        return False
    rows = placed.any(axis=1)
    best, worst = np.where(placed, places, OMITTED).min(axis=1), (places * placed).max(axis=1)
    is_negative = any(category.startswith("-") for category in report.categories)
    return is_negative or bool(np.ptp(best[rows]) and np.ptp(worst[rows]) and worst.max() > 1)


def _listing_statistics(
    places: Int[np.ndarray, "rows items"], weights: Float[np.ndarray, " rows"]
) -> _Listings:
    """Regress each item's mean win margin on its number of appearances, and test what is left."""
    listed = is_placed(places)
    appearances = weights @ listed
    seen = appearances > 0
    listed, places, appearances = listed[:, seen], places[:, seen], appearances[seen]
    margins = _win_margins(places, listed)
    noise = weights @ (margins**2).sum(axis=1) / appearances.sum()
    if not noise:
        return _Listings(0.0, 0.0, False, 0.0)
    # A control is on most ballots by design, however it does, so it says nothing.
    median, n_ballots = np.median(appearances), weights.sum()
    is_regular = appearances < max(0.7 * n_ballots, min(1.5 * median, (median + 4 * n_ballots) / 5))
    is_regular |= not is_regular.any()
    rate = appearances[is_regular].mean() / n_ballots
    spread = appearances[is_regular].var() / max(n_ballots * rate * (1 - rate), 1e-9)
    is_even = rate < 0.85 and spread <= 1 + 3 * np.sqrt(2 / is_regular.sum()) + _IMBALANCE * median
    items = is_regular if is_even else np.ones(len(appearances), bool)
    counts, success = appearances[items], (weights @ margins / appearances)[items]
    success = success - np.average(success, weights=counts)
    trend = counts - np.average(counts, weights=counts)
    slope = max(0.0, counts @ (trend * success)) / max(counts @ trend**2, 1e-9)
    # On top-k ballots, a margin grows by about a quarter of the log-odds of being listed. Where
    # appearances hardly vary, noise could give any slope, so it is capped at twice that.
    slope = min(slope, 0.5 / max(n_ballots * rate * (1 - rate), 1e-9)) if is_even else slope
    total, residual = (counts @ errors**2 / noise for errors in (success, success - slope * trend))
    # The log-likelihood ratio of a chi-squared statistic whose scale is free, against scale 1.
    dof = len(counts) - 1
    log_ratio = (residual - dof * (1 + np.log(residual / dof))) / 2 if residual > dof > 0 else 0.0
    return _Listings(log_ratio, residual / max(total, 1e-9), is_even, _clumping(listed, weights))


def _win_margins(
    places: Int[np.ndarray, "rows items"], listed: Bool[np.ndarray, "rows items"]
) -> Float[np.ndarray, "rows items"]:
    """For each listed item, the share of the others on its ballot that it beats, less a half."""
    keys = np.where(listed, places, OMITTED) + (np.arange(len(places))[:, None] << 32)
    ordered = np.sort(keys, axis=1).ravel()
    starts = np.arange(len(places))[:, None] * places.shape[1]
    ahead = (np.searchsorted(ordered, keys) + np.searchsorted(ordered, keys, "right") - 1) / 2
    others = listed.sum(axis=1, keepdims=True) - 1
    return np.where(listed, 0.5 - (ahead - starts) / others, 0)


def _clumping(listed: Bool[np.ndarray, "rows items"], weights: Float[np.ndarray, " rows"]) -> float:
    """How much more often some pairs of items are listed together than independence predicts.

    The expected count of a pair is the product of a factor for each item, fitted to the items'
    totals. This is the chi-squared misfit beyond three standard deviations, per pair listed.
    """
    sets = np.unique(listed, axis=0)
    # A design may show each of a few sets to many people, who then count as one.
    if len(sets) < comb(listed.shape[1], int(listed.sum(axis=1).max())) / 20:
        listed, weights = sets, np.ones(len(sets))
    together = (listed.T * weights) @ listed
    np.fill_diagonal(together, 0)
    totals = together.sum(axis=1)
    factors = totals / np.sqrt(totals.sum())
    for _ in range(100):
        factors = np.sqrt(factors * totals / (factors.sum() - factors))
    pairs = np.triu_indices(len(totals), 1)
    expected = np.outer(factors, factors)[pairs]
    misfit = ((together[pairs] - expected) ** 2 / expected).sum()
    return max(0.0, misfit - len(expected) - 3 * np.sqrt(2 * len(expected))) / expected.sum()
