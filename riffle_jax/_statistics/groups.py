"""A permutation test of whether groups of people rank differently."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.approvals import approved_items
from riffle_jax._base.arguments import check_count
from riffle_jax._base.ballots import are_approvals, has_answered
from riffle_jax._base.people import Values, are_known, as_text, covariates_named, is_numeric
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.shapes import items_below
from riffle_jax._base.tiers import (
    NOT_COMPARED,
    ballot_lengths,
    compared_counts,
    is_blank,
    without_gaps,
)
from riffle_jax._base.weighting import Units, people_per_row
from riffle_jax._statistics.permutations import Sample, cut_alike, strata_by_shape, sums_by_chance

LEVEL = 0.05

_MOST_GROUPS, _MOST_NUMBERS_AS_GROUPS = 50, 10
_MOST_PAIRED_ITEMS = 32  # Of more items, the pairs among those that are ranked most are tested.
_MOST_LISTED = 5


class Gap(NamedTuple):
    """How often an item wins in one group and in the rest: against `over`, or against any item."""

    item: str
    over: str | None
    group: str
    share: float
    share_of_rest: float


@dataclass(frozen=True, eq=False, repr=False)
class GroupComparison:
    """What `compare_groups` found. Shares compare ballots of like shape, and a tie is half a win.

    A ballot that ties all items has no preference, and is in no share of wins.

    Attributes:
        p_value: The chance of so large a difference in preference, if there were none.
        size: By how much a group's share for one item over another differs from the rest's: the
            root mean square over pairs, less what chance alone would give.
        item_gaps: The items that differ most surely, each for the group that likes it best.
        pair_gaps: The same for pairs of items.
        groups: The groups' names.
        ballots: How many ballots each group has.
        items: The items' names.
        wins: The share of its comparisons that each item wins, in each group.
        lengths: How many items each group's answers put above their last tier, on average.
        length_p_value: As `p_value`, for how many items the ballots rank, compare and tie.
        approval_rates: For approvals, the share of each group's answers that approve of each item.
    """

    p_value: float
    size: float
    item_gaps: tuple[Gap, ...]
    pair_gaps: tuple[Gap, ...]
    groups: tuple[str, ...]
    ballots: Float[np.ndarray, " groups"]
    items: tuple[str, ...]
    wins: Float[np.ndarray, "groups items"]
    lengths: Float[np.ndarray, " groups"]
    length_p_value: float
    approval_rates: Float[np.ndarray, "groups items"] | None = None

    def __repr__(self) -> str:
        return (
            f"GroupComparison({len(self.groups)} groups, p = {self.p_value:.3g} for preference "
            f"and {self.length_p_value:.3g} for length, size {self.size:.3f})"
        )


def compare_groups(
    data: Rankings,
    by: str,
    permutations: int = 1999,
    seed: int = 0,
    *,
    clusters: Any = None,
    progress: Callable[[float], None] | None = None,
) -> GroupComparison:
    """Test whether groups rank differently, by shuffling people among ballots of like shape.

    Args:
        data: Ballots of any kind.
        by: A covariate. Numbers with over 10 values are cut at their quartiles, and ballots
            without a value are left out.
        permutations: How many shuffles. The least p-value is one over one more than that.
        seed: The same seed gives the same result.
        clusters: A label for each row, such as its household. Rows with one label count as one
            observation. By default, the ids.
        progress: Called with the share of the work that is done.

    Returns:
        `.p_value`, and `.size`: the root mean square gap between a group's share for one item over
        another and the rest's. `.item_gaps` and `.pair_gaps` list what differs most surely.
        `.groups`, `.ballots` and `.lengths` are `[groups]`, and `.wins` `[groups, items]`.
        `.length_p_value` tests the ballots' lengths. For approvals, `.approval_rates` is `[groups,
        items]`.

    Raises:
        ValueError: The data lacks that covariate, it does not give from 2 to 50 groups, or a row
            has no cluster.

    Examples:
        >>> import riffle_jax as rj
        >>> rows, people = [[0, 1], [1, 0]], {"town": ["Ely", "Rye"]}
        >>> data = rj.Rankings(["a", "b"], rows, [20, 20], covariates=people)
        >>> rj.compare_groups(data, "town").p_value
        0.0005
    """
    if not isinstance(data, Rankings) or not isinstance(by, str):
        raise ValueError("compare_groups takes Rankings, and the name of one of their covariates")
    check_count("permutations", permutations)
    check_count("seed", seed, least=0)
    names, groups = _groups(by, covariates_named(by, data.covariates)[by], data.weights)
    check_count("the number of items", len(data.items), least=2)
    rng, known = np.random.default_rng(seed), groups >= 0
    units = Units.of(data, clusters)
    codes = units.of_row[known] if units.are_shared or clusters is not None else None
    if codes is not None and np.count_nonzero(units.counts) < 2:
        raise ValueError("all the ballots are in one cluster, which says nothing of another's")
    data, groups = data.select(known), groups[known]
    counts = np.ceil(people_per_row(data))
    sample = Sample.of(rng, without_gaps(data.tiers), groups, counts, data.weights / counts, codes)
    lengths, rates = _answers(data, groups)

    tiers, report = sample.tiers, progress or (lambda _: None)
    shapes = np.stack([ballot_lengths(tiers), compared_counts(tiers), items_below(tiers).sum(1)], 1)
    everyone = np.zeros(len(sample.rows), int)
    sums = sums_by_chance(
        rng, sample, shapes, everyone, permutations, lambda done: report(done / 2)
    )
    length_p_value = _p_value(_squares(sums / (sums.std(axis=(0, 1)) + 1e-12), sample))
    # Lengths were tested above. Preference is tested next, among ballots that have one.
    if (has_preference := ~is_blank(sample.tiers)[sample.rows]).any():
        sample = sample.among(has_preference)
    if length_p_value < LEVEL:
        sample = cut_alike(rng, sample)

    strata = strata_by_shape(sample)
    contests = _Contests(sample)
    sums = sums_by_chance(
        rng, sample, contests.residuals, strata, permutations, lambda done: report((1 + done) / 2)
    )
    overlap = sample.overlap(strata)
    if not overlap.any():
        warnings.warn(
            f"no two groups of {by!r} have ballots of like shape, so a difference in what they "
            "prefer cannot be told from one in how many items they mark",
            stacklevel=3,
        )
    n_items = len(data.items)
    parts = np.stack([_squares(part, sample) for part in np.split(sums, [n_items], axis=2)], 1)
    p_value = _p_value(((parts - parts.mean(0)) / (parts.std(0) + 1e-12)).sum(1))

    # Each sum, per comparison that it rests on, is a group's lead over the rest in share of wins.
    evidence = overlap[:, None] * contests.rates
    gaps = np.divide(sums, evidence, out=np.zeros_like(sums), where=evidence > 1e-9)
    shares = sample.sizes / sample.sizes.sum()
    squares = np.average(shares @ gaps[..., n_items:] ** 2, 1, contests.rates[n_items:] + 1e-12)
    wins = (contests.means + (1 - shares[:, None]) * gaps[0]).clip(0, 1)
    rest = (contests.means - shares[:, None] * gaps[0]).clip(0, 1)
    z_scores = sums[0] / (sums[1:].std(axis=0) + 1e-12)
    largest = _Gaps(data.items, names, contests.pairs, z_scores, wins, rest)
    size = max(0.0, squares[0] - squares[1:].mean()) ** 0.5
    return GroupComparison(
        p_value, size, largest.of_items(), largest.of_pairs(), names,
        np.bincount(groups, data.weights), data.items, wins[:, :n_items], lengths, length_p_value,
        rates,
    )  # fmt: skip


def _answers(
    data: Rankings, groups: Int[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " groups"], Float[np.ndarray, "groups items"] | None]:
    """Among those who answered: the mean length, and for approvals each item's rate."""
    answered = has_answered(data)
    are_marks = answered.any() and are_approvals(data.select(answered).merged())
    values = approved_items(data.tiers, data.n_approved)
    weights = (groups == np.arange(groups.max() + 1)[:, None]) * data.weights * answered
    means = weights @ values / weights.sum(1, keepdims=True).clip(1e-300)
    return means.sum(1), means if are_marks else None


class _Contests:
    """Each item against all others, and then each pair, on every distinct ballot.

    Attributes:
        residuals: A ballot's wins, less those expected of the items that it compares.
        rates: How many comparisons a ballot makes, on average.
        means: The share of those that the item, or the pair's first, wins.
    """

    def __init__(self, sample: Sample) -> None:
        tiers, weights = sample.tiers, np.bincount(sample.rows, sample.weights, len(sample.tiers))
        is_met, below = tiers != NOT_COMPARED, items_below(tiers)
        met = (weights * is_met.T) @ is_met
        ahead = np.array([(weights * (t >= 0)) @ (t[:, None] < tiers) for t in tiers.T])
        margins = (ahead - ahead.T) / met.clip(1e-12) / 2
        np.fill_diagonal(met, 0)
        paired = np.sort(np.argsort(-(weights @ below), kind="stable")[:_MOST_PAIRED_ITEMS])
        first, second = self.pairs = paired[np.array(np.triu_indices(len(paired), 1))]
        above = items_below(np.where(is_met, tiers.max() - tiers, NOT_COMPARED))
        of_items = (below - above) / 2 - is_met * (is_met @ margins.T)
        signs = np.sign(tiers[:, second] - tiers[:, first]).astype(np.float32) / 2
        of_pairs = (signs - margins[first, second]) * (is_met[:, first] & is_met[:, second])
        self.residuals = np.hstack([of_items, of_pairs], dtype=np.float32)
        self.rates = np.r_[met.sum(1), met[first, second]] / weights.sum()
        overall = (met * margins).sum(1) / met.sum(1).clip(1e-12)
        self.means = 0.5 + np.r_[overall, margins[first, second]]


class _Gaps(NamedTuple):
    items: tuple[str, ...]
    groups: tuple[str, ...]
    pairs: Int[np.ndarray, "2 pairs"]
    z_scores: Float[np.ndarray, "groups contests"]
    wins: Float[np.ndarray, "groups contests"]
    rest: Float[np.ndarray, "groups contests"]

    def of_items(self) -> tuple[Gap, ...]:
        z_scores = self.z_scores[:, : len(self.items)]
        return tuple(
            self._gap(self.items[item], None, int(z_scores[:, item].argmax()), item)
            for item in np.argsort(-np.abs(z_scores).max(0), kind="stable")[:_MOST_LISTED]
        )

    def of_pairs(self) -> tuple[Gap, ...]:
        z_scores = self.z_scores[:, len(self.items) :]
        gaps = []
        for pair in np.argsort(-np.abs(z_scores).max(0), kind="stable")[:_MOST_LISTED]:
            one, other = (self.items[item] for item in self.pairs[:, pair])
            gaps.append(
                self._gap(one, other, int(z_scores[:, pair].argmax()), len(self.items) + pair)
            )
        return tuple(gaps)

    def _gap(self, item: str, over: str | None, group: int, contest: int) -> Gap:
        shares = float(self.wins[group, contest]), float(self.rest[group, contest])
        return Gap(item, over, self.groups[group], *shares)


def _groups(
    name: str, values: Values, weights: Float[np.ndarray, " rows"]
) -> tuple[tuple[str, ...], Int[np.ndarray, " rows"]]:
    """The groups' names, and each row's group or -1."""
    known = (weights > 0) & are_known(values)
    distinct, codes = np.unique(values[known], return_inverse=True)
    labels = [as_text(value) or "" for value in distinct.tolist()]
    if is_numeric(values) and len(distinct) > _MOST_NUMBERS_AS_GROUPS:
        counts = np.bincount(codes, weights[known])
        quarters = (4 * (counts.cumsum() - counts / 2) / counts.sum()).astype(int)
        _, firsts, bins = np.unique(quarters, return_index=True, return_inverse=True)
        ends = zip(distinct[firsts], distinct[np.r_[firsts[1:], 0] - 1], strict=True)
        labels, codes = [f"{a:g} to {b:g}" if a < b else f"{a:g}" for a, b in ends], bins[codes]
    if not 2 <= len(labels) <= _MOST_GROUPS:
        raise ValueError(f"{name!r} must have from 2 to {_MOST_GROUPS} groups, not {len(labels):,}")
    groups = np.full(len(values), -1)
    groups[known] = codes
    return tuple(labels), groups


def _squares(
    sums: Float[np.ndarray, "shuffles groups columns"], sample: Sample
) -> Float[np.ndarray, " shuffles"]:
    """The sum of squares between groups, as in an analysis of variance."""
    return (sums**2).sum(axis=2) @ (1 / sample.sizes.clip(1e-12))


def _p_value(statistics: Float[np.ndarray, " shuffles"]) -> float:
    """The first statistic is the observed one. Those equal to it up to rounding count as larger."""
    return float((statistics >= statistics[0] - 1e-5 * (1 + abs(statistics[0]))).mean())
