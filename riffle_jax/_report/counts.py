"""What ballots say, by counting alone. Simulated ballots are counted by the same code."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from riffle_jax._base.ballots import share_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.shapes import items_below
from riffle_jax._base.tiers import (
    NOT_COMPARED,
    ballot_lengths,
    compared_counts,
    is_inexact,
    is_top_k,
)

Kind: TypeAlias = Literal["rankings", "approvals", "comparisons"]

_LEAST_TOP_K = 0.8  # The share of ballots above which the data is reported as rankings.


class Counts(NamedTuple):
    """So many out of so many, for each cell of a table."""

    hits: Float[np.ndarray, " *cells"]
    out_of: Float[np.ndarray, " *cells"]
    trials: Float[np.ndarray, " *cells"]  # How many independent trials would be as noisy.

    @classmethod
    def of(cls, hits: np.ndarray, out_of: np.ndarray | float) -> "Counts":
        totals = np.broadcast_to(out_of, hits.shape)
        return cls(hits, totals, totals)

    @property
    def shares(self) -> Float[np.ndarray, " *cells"]:
        """NaN where nothing was counted."""
        return ratio(self.hits, self.out_of)


class Transfers(NamedTuple):
    """The ballots that put each item first, by what comes next."""

    to_item: Float[np.ndarray, "items items"]
    to_tie: Float[np.ndarray, " items"]
    to_nobody: Float[np.ndarray, " items"]

    @property
    def totals(self) -> Float[np.ndarray, " items"]:
        return self.to_item.sum(1) + self.to_tie + self.to_nobody


def ratio(
    part: Real[np.ndarray, "..."], whole: Real[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """NaN where the whole is 0."""
    return np.where(whole > 0, part / np.where(whole > 0, whole, 1), np.nan)


def kind_of(data: Rankings) -> Kind:
    """The kind of ballots that are known not to be approvals."""
    return "rankings" if share_of(data, is_top_k(data.tiers)) > _LEAST_TOP_K else "comparisons"


def has_first_choices(data: Rankings, kind: Kind) -> bool:
    """Whether most ballots put one item before most of the others, as subsets do not."""
    if kind != "comparisons":
        return kind == "rankings"
    sees_most = compared_counts(data.tiers) > max(2, len(data.items) / 2)
    return share_of(data, _has_single_first(data) & sees_most) > 0.5


def first_choices(data: Rankings) -> Counts:
    hits = (data.weights * _has_single_first(data)) @ (data.tiers == 0)
    return Counts.of(hits, hits.sum())


def transfers(data: Rankings) -> Transfers:
    first = (data.tiers == 0).T * (data.weights * _has_single_first(data))
    is_second = data.tiers == 1
    is_single = is_second.sum(1) == 1
    stops = ~is_single & (data.tiers.max(1) == 1)
    return Transfers((first * is_single) @ is_second, first @ (~is_single & ~stops), first @ stops)


def approvals(data: Rankings) -> Counts:
    return Counts.of(data.weights @ (data.tiers == 0), data.weights.sum())


def lengths(data: Rankings, kind: Kind) -> Float[np.ndarray, " items+1"]:
    """Ballots by how many items they place. A last tier that is a tie counts as left out."""
    placed, compared = ballot_lengths(data.tiers), compared_counts(data.tiers)
    sizes = {
        "approvals": (data.tiers == 0).sum(1),
        "rankings": placed + (placed == compared - 1),  # To rank all but one is to rank all.
        "comparisons": compared,
    }
    return np.bincount(sizes[kind], data.weights, len(data.items) + 1)


def wins(data: Rankings) -> Counts:
    """Each item's wins, out of its comparisons that are not ties."""
    won = items_below(data.tiers)
    reverse = np.where(data.tiers == NOT_COMPARED, NOT_COMPARED, len(data.items) - data.tiers)
    decided = won + items_below(reverse)
    hits, out_of = data.weights @ won, data.weights @ decided
    # One ballot's comparisons are not independent. So the number of trials is the one at which a
    # binomial share would have the variance that the ballots show.
    shares = np.nan_to_num(ratio(hits, out_of))
    variance = data.weights @ (won - shares * decided) ** 2
    trials = np.nan_to_num(ratio(shares * (1 - shares) * out_of**2, variance))
    return Counts(hits, out_of, trials.clip(data.weights @ (decided > 0), out_of))


def meetings(data: Rankings) -> Float[np.ndarray, "items items"]:
    """How often two items are both compared, in a tie or not."""
    compared = data.tiers != NOT_COMPARED
    return (compared.T * data.weights) @ compared * ~np.eye(len(data.items), dtype=bool)


def head_to_head(data: Rankings, items: Int[np.ndarray, " shown"]) -> Counts:
    """A row's item before a column's, out of the ballots that order the two."""
    tiers = data.tiers[:, items]
    hits = np.array([(data.weights * (tier >= 0)) @ (tier[:, None] < tiers) for tier in tiers.T])
    return Counts.of(hits, hits + hits.T)


def places(data: Rankings) -> Counts:
    """At `[item, rank]`, out of the ballots that compare all items and give that rank to one."""
    n_items, whole = len(data.items), data.select(~is_inexact(data.tiers))
    order = np.argsort(whole.tiers, axis=1)
    # A rank belongs to a single item if the tier changes both before it and after it.
    steps = np.diff(np.take_along_axis(whole.tiers, order, 1), prepend=-1, append=n_items) > 0
    weights = whole.weights[:, None] * (steps[:, :-1] & steps[:, 1:])
    cells = order * n_items + np.arange(n_items)
    hits = np.bincount(cells.ravel(), weights.ravel(), n_items**2).reshape(n_items, n_items)
    return Counts.of(hits, hits.sum(0))


def _has_single_first(data: Rankings) -> Bool[np.ndarray, " rows"]:
    return ((data.tiers == 0).sum(1) == 1) & (data.tiers.max(1) > 0)
