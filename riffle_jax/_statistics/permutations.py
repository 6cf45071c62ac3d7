"""What groups' sums would be by chance, many times in one batch.

People's groups are shuffled among ballots that are alike in shape. That is exact, but only where
any person could stand for any other. With weights or clusters, each one's sign is flipped instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from riffle_jax._base.shapes import items_below, shapes_of
from riffle_jax._base.tiers import ballot_lengths, compared_counts, distinct_rows, is_top_k

_MOST_PEOPLE = 100_000  # Of more, a random part is tested.
_LEAST_IN_STRATUM = 10  # Rarer shapes are pooled with their neighbours.
_LABELS_AT_A_TIME = 2**23


class Sample(NamedTuple):
    """Distinct ballots, and for each person their ballot, group and weight."""

    tiers: Int[np.ndarray, "ballots items"]
    rows: Int[np.ndarray, " people"]
    groups: Int[np.ndarray, " people"]
    weights: Float[np.ndarray, " people"]
    clusters: Int[np.ndarray, " people"] | None  # Unless people may be shuffled.
    sizes: Float[np.ndarray, " groups"]

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        tiers: Int[np.ndarray, "rows items"],
        groups: Int[np.ndarray, " rows"],
        counts: Float[np.ndarray, " rows"],
        ballot_weights: Float[np.ndarray, " rows"],
        clusters: Int[np.ndarray, " rows"] | None,
    ) -> "Sample":
        """A row stands for `counts` ballots, each of which has its `ballot_weights`."""
        # The largest groups give way first, so that a small one keeps all its people.
        sizes = np.bincount(groups, counts)
        kept = np.minimum(1, _MOST_PEOPLE / len(sizes) / sizes) if sizes.sum() > _MOST_PEOPLE else 1
        counts = rng.binomial(counts.astype(np.int64), np.broadcast_to(kept, sizes.shape)[groups])
        people = np.repeat(np.arange(len(counts)), counts)
        copies, rows = distinct_rows(tiers[people])
        order = np.lexsort((groups[people], rows))  # So that the order of the rows cannot matter.
        labels, weights = (
            groups[people[order]],
            ballot_weights[people[order]] / ballot_weights[people].mean(),
        )
        sizes = np.bincount(labels, weights, len(sizes))
        if clusters is not None:
            clusters = np.unique(clusters[people[order]], return_inverse=True)[1]
        elif np.ptp(weights) > 0:
            clusters = np.arange(len(people))
        return cls(tiers[people[copies]], rows[order], labels, weights, clusters, sizes)

    def among(self, wanted: Bool[np.ndarray, " people"]) -> "Sample":
        groups, weights = self.groups[wanted], self.weights[wanted]
        clusters = None if self.clusters is None else self.clusters[wanted]
        sizes = np.bincount(groups, weights, len(self.sizes))
        return Sample(self.tiers, self.rows[wanted], groups, weights, clusters, sizes)

    def overlap(self, strata: Int[np.ndarray, " people"]) -> Float[np.ndarray, " groups"]:
        """How much the strata let each group be compared with the rest.

        It is the sum over strata of n (1 - n / N), for the group's weight n and the stratum's N.
        """
        counts = np.zeros((strata.max() + 1, len(self.sizes)))
        np.add.at(counts, (strata, self.groups), self.weights)
        return (counts * (1 - counts / counts.sum(1, keepdims=True).clip(1e-12))).sum(0)


def cut_alike(rng: np.random.Generator, sample: Sample) -> Sample:
    """Top-k ballots, cut so that every group has the lengths of the briefest.

    Otherwise a group that always ranks two and one that ranks five would have nothing to compare.
    """
    lengths = ballot_lengths(sample.tiers)[sample.rows]
    can_cut = is_top_k(sample.tiers)[sample.rows] & (lengths > 0)
    members = [np.flatnonzero(can_cut & (sample.groups == g)) for g in range(len(sample.sizes))]
    members = [
        people[np.lexsort((rng.random(len(people)), lengths[people]))]
        for people in members
        if len(people)
    ]
    depths = np.full(len(lengths), sample.tiers.shape[1])
    for people in members:
        quantiles = (np.arange(len(people)) + 0.5) / len(people)
        depths[people] = np.min(
            [lengths[other[(quantiles * len(other)).astype(int)]] for other in members], axis=0
        )
    tiers = np.minimum(sample.tiers[sample.rows], depths[:, None])
    copies, rows = distinct_rows(tiers)
    return sample._replace(tiers=tiers[copies], rows=rows)


def strata_by_shape(sample: Sample) -> Int[np.ndarray, " people"]:
    """A stratum for each common shape. Rare ones join those that compare and order as much."""
    copies, shapes = distinct_rows(shapes_of(sample.tiers))
    tiers, counts = sample.tiers[copies], np.bincount(shapes[sample.rows], minlength=len(copies))
    order = np.lexsort((items_below(tiers).sum(1), compared_counts(tiers) * 4 // tiers.shape[1]))
    strata, pool, pooled = np.arange(len(copies)), 0, _LEAST_IN_STRATUM
    for shape in order[counts[order] < _LEAST_IN_STRATUM].tolist():
        if pooled >= _LEAST_IN_STRATUM:
            pool, pooled = shape, 0
        strata[shape], pooled = pool, pooled + counts[shape]
    return np.unique(strata[shapes[sample.rows]], return_inverse=True)[1]


def sums_by_chance(
    rng: np.random.Generator,
    sample: Sample,
    values: Real[np.ndarray, "ballots columns"],
    strata: Int[np.ndarray, " people"],
    shuffles: int,
    progress: Callable[[float], None],
) -> Float[np.ndarray, "shuffles+1 groups columns"]:
    """Each group's sum of values about their stratum's mean: as observed, then for each shuffle."""
    order = np.argsort(strata, kind="stable")
    starts = np.flatnonzero(np.diff(strata[order], prepend=-1))
    weights = sample.weights[order, None].astype(np.float32)
    residuals = values.astype(np.float32, copy=False)[sample.rows[order]]
    means = np.add.reduceat(residuals * weights, starts, dtype=float) / np.add.reduceat(
        weights, starts
    )
    residuals = weights * (residuals - means[strata[order]].astype(np.float32))
    labels, n_groups = sample.groups[order].astype(np.int8), len(sample.sizes)
    # Each group's share of a person's stratum. It makes a sum a contrast with the other groups.
    members = labels[:, None] == np.arange(n_groups)
    shares = np.add.reduceat(members * weights, starts) / np.add.reduceat(weights, starts)
    sums = np.empty((shuffles + 1, n_groups, residuals.shape[1]))
    step = max(1, _LABELS_AT_A_TIME // len(labels))
    for first in range(0, len(sums), step):
        batch = np.tile(labels, (min(step, len(sums) - first), 1))
        signs, by_chance = np.ones((len(batch), 1), np.float32), slice(int(first == 0), None)
        if sample.clusters is None:
            for stratum in np.split(batch[by_chance], starts[1:], axis=1):
                rng.permuted(stratum, axis=1, out=stratum)
        else:
            flips = 2 * rng.integers(2, size=(len(batch), sample.clusters.max() + 1)) - 1
            signs = (flips[:, sample.clusters] / _spread_left(sample, strata))[:, order]
            signs[: by_chance.start] = 1
        for group in range(n_groups):
            contrast = (batch == group) - shares[strata[order], group]
            sums[first : first + step, group] = (signs * contrast).astype(np.float32) @ residuals
        progress((first + len(batch)) / len(sums))
    return sums


def _spread_left(
    sample: Sample, strata: Int[np.ndarray, " people"]
) -> Float[np.ndarray, " people"]:
    """The factor by which each residual is too small, and by which it is therefore divided.

    A heavy cluster pulls its stratum's mean toward itself, and so lies nearer to it than chance
    would have it.
    """
    assert sample.clusters is not None
    pairs = sample.clusters * (strata.max() + 1) + strata
    _, firsts, cells = np.unique(pairs, return_index=True, return_inverse=True)
    leverages = np.bincount(cells, sample.weights / np.bincount(strata, sample.weights)[strata])
    variances = 1 - 2 * leverages[cells] + np.bincount(strata[firsts], leverages**2)[strata]
    return np.sqrt(variances.clip(1e-3))
