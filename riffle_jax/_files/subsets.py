"""Whether the ballots show that each person saw only some of the items.

On top-k ballots, an item that does well where it is listed is also listed more often. Where a
survey chooses what to show, the two have nothing to do with each other. Blocs that list different
items can mimic that, but they give themselves away by which items come together.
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
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.score import DECISIVE, NEARLY_ALL

_ELECTIONS = re.compile("BLT|abif|cef|pabulib")  # Formats whose voters see the whole list.
_MOST_CELLS, _MOST_ITEMS = 2**20, 2000
_FEWEST_BALLOTS, _FEWEST_TALLIED, _FEW_BALLOTS = 10, 30, 100
_SLACK = 0.05**2  # Designs are seldom filled exactly.
_MOST_CLUMPING = 0.02  # A little may come from a design, or from two weak and opposed blocs.


class _Signs(NamedTuple):
    """What ballots of nearly one length show.

    Attributes:
        nats: The evidence that items do better or worse than their appearances would have them.
        unexplained: The share of the differences between items that appearances leave.
        is_even: Whether items appear equally often, but for a few controls.
        clumping: How far some items come together more often than chance and noise explain.
    """

    nats: float
    unexplained: float
    is_even: bool
    clumping: float


def settle_omissions(ballots: Ballots, options: Options, report: Report) -> None:
    """Read omitted items as not compared where the ballots show it, and in doubt ask."""
    is_said = options.unranked or report.unranked == "unknown" or report.states_omissions
    if is_said or _ELECTIONS.search(report.layout):
        return
    verdict = are_subsets(ballots.places, ballots.weights, _are_ratings(ballots.places, report))
    problem = "the ballots have nearly one length, and look as if people saw only those items"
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
    omitting = np.average((places == OMITTED).any(axis=1), weights=weights)
    shares = np.bincount(lengths, weights, minlength=3) / weights.sum()
    if min(omitting, np.convolve(shares[2:], [1, 1]).max()) < NEARLY_ALL:
        return ""
    # Only in a tally do weights count people. Others give the evidence of fewer equal rows (Kish).
    if (weights % 1).any() or not _FEWEST_TALLIED <= len(places) == len(distinct_rows(places)[0]):
        weights = weights * weights.sum() / (weights @ weights)
    signs = _signs(places[lengths > 1], weights[lengths > 1])
    if signs.nats >= DECISIVE and signs.clumping <= _MOST_CLUMPING:
        if signs.is_even and signs.unexplained > 0.5:
            # On few ballots, the items of a top k also appear about equally often.
            is_shown = weights.sum() > _FEW_BALLOTS or signs.nats >= 2 * DECISIVE
            return "surely" if is_shown and not signs.clumping else "maybe"
        if signs.unexplained > 0.85 and places.shape[1] > 5:
            return "maybe"
    return "maybe" if are_ratings and shares.max() >= NEARLY_ALL else ""


def _are_ratings(places: Int[np.ndarray, "rows items"], report: Report) -> bool:
    """Whether there are scores, unlike the points of a top k: negative, or varied at both ends."""
    places = sample_of(places)
    if not report.has_scores or not (placed := is_placed(places)).any():
        return False
    rows = placed.any(axis=1)
    best, worst = np.where(placed, places, OMITTED).min(axis=1), (places * placed).max(axis=1)
    is_negative = any(category.startswith("-") for category in report.categories)
    return is_negative or bool(np.ptp(best[rows]) and np.ptp(worst[rows]) and worst.max() > 1)


def _signs(places: Int[np.ndarray, "rows items"], weights: Float[np.ndarray, " rows"]) -> _Signs:
    listed = is_placed(places)
    appearances = weights @ listed
    seen = appearances > 0
    listed, places, appearances = listed[:, seen], places[:, seen], appearances[seen]
    leads = _leads(places, listed)
    noise = weights @ (leads**2).sum(axis=1) / appearances.sum()
    if not noise:
        return _Signs(0.0, 0.0, False, 0.0)
    # A control is on most ballots by design, however it does, so it says nothing.
    usual, n_ballots = np.median(appearances), weights.sum()
    is_regular = appearances < max(0.7 * n_ballots, min(1.5 * usual, (usual + 4 * n_ballots) / 5))
    is_regular |= not is_regular.any()
    rate = appearances[is_regular].mean() / n_ballots
    spread = appearances[is_regular].var() / max(n_ballots * rate * (1 - rate), 1e-9)
    is_even = rate < 0.85 and spread <= 1 + 3 * np.sqrt(2 / is_regular.sum()) + _SLACK * usual
    items = is_regular if is_even else np.ones(len(appearances), bool)
    counts, merits = appearances[items], (weights @ leads / appearances)[items]
    merits = merits - np.average(merits, weights=counts)
    trend = counts - np.average(counts, weights=counts)
    slope = max(0.0, counts @ (trend * merits)) / max(counts @ trend**2, 1e-9)
    # On top-k ballots, a lead grows by about a quarter of the log-odds of being listed.
    slope = min(slope, 0.5 / max(n_ballots * rate * (1 - rate), 1e-9)) if is_even else slope
    total, left = (counts @ each**2 / noise for each in (merits, merits - slope * trend))
    # The log-likelihood ratio of a chi-squared statistic whose scale is free, against scale 1.
    freedom = len(counts) - 1
    nats = (left - freedom * (1 + np.log(left / freedom))) / 2 if left > freedom > 0 else 0.0
    return _Signs(nats, left / max(total, 1e-9), is_even, _clumping(listed, weights))


def _leads(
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
    """The chi-squared beyond noise, for each pair listed, against one factor for each item."""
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
