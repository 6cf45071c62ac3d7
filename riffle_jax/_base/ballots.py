"""What a fit does with ballots on the host: merge, describe, split and thin them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from riffle_jax._base.approvals import NO_ANSWER
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, compared_counts, is_blank, is_inexact
from riffle_jax._base.weighting import COUNTS, Units, in_ballots

FEW = 0.05  # A share of ballots so small that it hardly matters how they are imputed.
FOLDS = 5
_NEARLY_ALL, _A_FEW = 0.99, 0.02
_LEAST_SHARE_OF_PAIRS = 0.1  # As in rankings of 3 items out of 8.
# A larger weight is split in exact proportion, since a random split would hardly differ from that.
_MOST_SPLIT = 1e12
_MOST_BALLOTS = 1e30  # Their log-likelihood is then still finite in float32.


class Picks(NamedTuple):
    """Top-k ballots as one list of the items that they name: row by row, best first."""

    row: Int[np.ndarray, " picks"]
    item: Int[np.ndarray, " picks"]

    @classmethod
    def of(cls, tiers: Int[np.ndarray, "rows items"]) -> "Picks":
        """The picks of top-k rows that have no gaps between their tiers."""
        order = np.argsort(tiers, axis=1, kind="stable")
        row, place = np.nonzero(np.arange(tiers.shape[1]) < tiers.max(1, keepdims=True))
        return cls(row, order[row, place])

    def among(self, wanted: Bool[np.ndarray, " picks"]) -> "Picks":
        return Picks(self.row[wanted], self.item[wanted])

    def sum_before(self, values: Shaped[np.ndarray, " picks"]) -> Shaped[np.ndarray, " picks"]:
        """For each pick, the sum of `values` over the earlier picks of its row."""
        before = np.cumsum(values) - values
        opens_row = np.diff(self.row, prepend=-1) != 0
        return before - before[np.maximum.accumulate(np.arange(len(values)) * opens_row)]


def prepared(data: Rankings) -> Rankings:
    """The data with equal rows merged, once it is known that a model can be fitted to it."""
    if not isinstance(data, Rankings):
        raise ValueError(
            f"expected Rankings, not {type(data).__name__}. "
            "Use read(path) for a file, or Rankings(items, tiers) for an array"
        )
    total_weight(data.weights)
    merged = counted(data).merged()
    if not len(merged):
        raise ValueError("there are no ballots to fit: the data has no row with a positive weight")
    return merged


def counted(data: Rankings) -> Rankings:
    """The same tiers with weights that count ballots, for work that need not tell people apart."""
    if data.weighting == COUNTS and data.n_approved is None:  # Nothing changes, so spare the copy.
        return data
    return Rankings(data.items, data.tiers, in_ballots(data), weighting=COUNTS)


def total_weight(weights: Float[np.ndarray, " rows"]) -> float:
    if weights.max(initial=0) > _MOST_BALLOTS or weights.sum() > _MOST_BALLOTS:
        raise ValueError(
            f"the weights add up to over {_MOST_BALLOTS:g}, and the largest is {weights.max():g}. "
            "A weight counts ballots, so divide them all by one number"
        )
    return float(weights.sum())


def weight_scale(weights: Float[Any, " rows"]) -> Float[Any, ""]:
    """The factor that lifts small weights to Kish's effective number of rows, and at least 1.

    It is max(1, sum(w) / sum(w^2)). A row is at least one observation, so weights such as shares of
    1 must not count for less.
    """
    xp, largest = weights.__array_namespace__(), weights.max(initial=0)
    relative = weights / (largest + (largest == 0))
    return xp.maximum(1.0, relative.sum() / ((relative**2).sum() * largest + (largest == 0)))


def share_of(data: Rankings, rows: Bool[np.ndarray, " rows"]) -> float:
    return float(data.weights[rows].sum() / data.weights.sum())


def is_sparse(data: Rankings) -> bool:
    """Whether more than a few ballots leave items not compared."""
    return share_of(data, is_inexact(data.tiers)) > FEW


def has_answered(data: Rankings) -> Bool[np.ndarray, " rows"]:
    """Which rows are not blank. To approve of all or of none is an answer, where that is known."""
    return ~is_blank(data.tiers) if data.n_approved is None else data.n_approved != NO_ANSWER


def are_approvals(data: Rankings) -> bool:
    """Whether nearly all ballots have two tiers, and more than a few approve of several items.

    The rows must be merged, and blank ones left out.
    """
    has_two_tiers = (data.tiers.max(1) <= 1) & ~is_inexact(data.tiers)
    has_several = (data.tiers == 0).sum(1) != 1
    return share_of(data, has_two_tiers) > _NEARLY_ALL and share_of(data, has_several) > _A_FEW


def share_of_pairs(data: Rankings) -> float:
    """Of all pairs of items, the share that an average ballot compares."""
    compared, n_items = compared_counts(data.tiers), len(data.items)
    pairs = np.average(compared * (compared - 1), weights=data.weights)
    return pairs / (n_items**2 - n_items) if n_items > 1 else 1.0


def is_mostly_missing(data: Rankings) -> bool:
    """Whether so few pairs are compared that imputed ballots would only echo the model."""
    return share_of_pairs(data) < _LEAST_SHARE_OF_PAIRS


def subset_cells(data: Rankings) -> float:
    """About how many states one pass through the rows that hold -1 visits. Pairs need none."""
    compared = compared_counts(data.tiers[is_inexact(data.tiers)])
    return float(compared[compared > 2].sum() * len(data.items) ** 2 / 2)


def until_implied(
    tiers: Int[np.ndarray, "*batch items"], rankings: Int[np.ndarray, "*batch items"]
) -> Int[np.ndarray, "*batch items"]:
    """The shortest top-k rows of these full rankings that imply the observations."""
    matters = (tiers != NOT_COMPARED) & (tiers < tiers.max(-1, keepdims=True))
    return np.minimum(rankings, ((rankings + 1) * matters).max(-1, keepdims=True))


def split(
    rng: np.random.Generator, weights: Float[np.ndarray, " rows"], shares: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "parts rows"]:
    """Send each ballot to one part at random. `shares` are `[parts]` or `[rows, parts]`.

    The fraction of a ballot that a weight may end in goes to one part as a whole.
    """
    shares = np.broadcast_to(shares, (len(weights), shares.shape[-1])).astype(np.float64)
    shares /= shares.sum(1, keepdims=True)
    whole = np.floor(np.minimum(weights, _MOST_SPLIT))
    rest = (weights - whole)[:, None]
    last = np.where(rest < 1, rng.multinomial(1, shares), shares)
    return (rng.multinomial(whole.astype(np.int64), shares) + rest * last).T


def split_people(
    rng: np.random.Generator, data: Rankings, shares: Float[np.ndarray, " parts"]
) -> Float[np.ndarray, "parts rows"]:
    """Send each person to one part at random, with all their rows. The result is in ballots."""
    units = Units.of(data)
    ballots_per_person = in_ballots(data) / np.where(units.counts, units.counts, 1)[units.of_row]
    return split(rng, units.counts, shares)[:, units.of_row] * ballots_per_person


def folds_of(
    rng: np.random.Generator, data: Rankings, enough: float
) -> list[tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]]:
    """Weights to train on and to hold out, for as many folds as hold out `enough` ballots."""
    weights, parts = in_ballots(data), split_people(rng, data, np.ones(FOLDS))
    folds = [((weights - part).clip(0), part) for part in parts]
    usable = [fold for fold in folds if all(map(np.any, fold))]
    return usable[: max(1, math.ceil(FOLDS * enough / weights.sum()))]


def one_row_each(data: Rankings, most: int) -> Rankings:
    """A row for each ballot, or about `most` rows that each stand for several."""
    ballots_per_row = max(1.0, data.weights.sum() / most)
    copies = np.ceil(data.weights / ballots_per_row).astype(np.int64)
    weights = np.repeat(data.weights / np.maximum(copies, 1), copies)
    return Rankings(data.items, np.repeat(data.tiers, copies, axis=0), weights, weighting=COUNTS)


def thinned(rng: np.random.Generator, data: Rankings, share: float) -> Rankings:
    """A random share of the ballots."""
    if share >= 1:
        return data
    return reweighted(data, split(rng, data.weights, np.array([share, 1 - share]))[0])


def bagged(rng: np.random.Generator, data: Rankings, member: int, members: int) -> Rankings:
    """The data as one member of an ensemble sees it: with random weights.

    Over all members, each row's weights average to the weight that it has in the data.
    """
    drawn = rng.gamma(data.weights, size=(members, len(data))) + np.finfo(float).tiny
    weights = data.weights * (drawn[member] / drawn.mean(0))
    return Rankings(data.items, data.tiers, weights, weighting=COUNTS)


def with_few_picks(rng: np.random.Generator, data: Rankings, most: float) -> Rankings:
    """Top-k ballots, thinned if their rows name more than `most` items in all."""
    return bounded(rng, data, lambda sample: sample.tiers.max(1).sum(), most)


def bounded(
    rng: np.random.Generator, data: Rankings, cost: Callable[[Rankings], float], most: float
) -> Rankings:
    """A random part of the ballots, whose rows cost about `most` or less."""
    while (current_cost := cost(data)) > 1.1 * most:
        data = thinned(rng, data, most / current_cost)
    return data


def reweighted(data: Rankings, weights: Float[np.ndarray, " rows"]) -> Rankings:
    """The rows whose new weight is positive, with those weights."""
    return Rankings(data.items, data.tiers[weights > 0], weights[weights > 0], weighting=COUNTS)


def select(data: Rankings, rows: Bool[np.ndarray, " rows"]) -> Rankings:
    return reweighted(data, data.weights * rows)


def joined(parts: Sequence[Rankings]) -> Rankings:
    tiers, weights = (
        np.concatenate(arrays)
        for arrays in zip(*((p.tiers, p.weights) for p in parts), strict=True)
    )
    return Rankings(parts[0].items, tiers, weights, weighting=COUNTS)
