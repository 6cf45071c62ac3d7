"""Plackett-Luce, as the model that subsets must give reasons to depart from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

from riffle_jax._base.ballots import bounded
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, compared_counts
from riffle_jax._core.decisions import decisions_of, sets_of
from riffle_jax._core.layout import Layout

# Quadrature for a tie, in the log of the time at which the first of the worse items arrives.
_LOG_TIMES, _SPACING = np.linspace(-7, 4.8, 32, retstep=True)
_LOG_SHARES = _LOG_TIMES - np.exp(_LOG_TIMES) + np.log(_SPACING)
_GRID = np.linspace(0, 1, 64)
_EVIDENCE_ROUNDS = 3  # The variance need only be roughly right.
_PRIOR_ITEMS = 0.25  # The variance is estimated as if this many more items had shown one of 1.
_SCALE_VARIANCE = 0.5  # In logs.
_DEPARTURE_VARIANCE = 0.7  # Of a bloc's utilities: between slight differences and two camps.
_MOST_COMPARED = 2**19
_MOST_UTILITY = 30.0  # Keeps sums of strengths finite.


class Mixture(NamedTuple):
    utilities: Float[np.ndarray, "components items"]
    log_weights: Float[np.ndarray, " components"]

    def total(self, data: Rankings) -> float:
        """The log-likelihood of rows without gaps."""
        scores = np.array([own for own, _ in map(_Tiers(data).derivatives, self.utilities)])
        return data.weights @ logsumexp(scores + self.log_weights[:, None], axis=0)


def fit_utilities(data: Rankings) -> Float[np.ndarray, " items"]:
    """The posterior mode of the log-strengths, under a Gaussian that MacKay's (1992) rule fits."""
    data = _bounded(data)
    tiers, utilities, variance = _Tiers(data), np.zeros(len(data.items)), 1.0

    def loss(utilities: np.ndarray) -> tuple[float, np.ndarray]:
        scores, slopes = tiers.derivatives(utilities)
        gradient = utilities / variance - tiers.by_item(slopes, data.weights)
        return utilities @ utilities / (2 * variance) - data.weights @ scores, gradient

    for _ in range(_EVIDENCE_ROUNDS):
        utilities = _minimised(loss, utilities, tiers.information(utilities) + 1 / variance, 1e-7)
        information = tiers.information(utilities)
        determined = (information / (information + 1 / variance)).sum()
        variance = (utilities @ utilities + _PRIOR_ITEMS) / (determined + _PRIOR_ITEMS)
    return utilities


def fit_mixture(rng: np.random.Generator, data: Rankings, count: int) -> Mixture:
    """A posterior mode. A component scales shared utilities, and departs from them.

    The scale lets some people answer with more noise than others, at the cost of one parameter.
    """
    data = _bounded(data)
    tiers, pooled = _Tiers(data), fit_utilities(data)
    ends = np.cumsum([count, count, len(pooled)])
    # Of the logits, the logs of the scales, the shared utilities, and the departures.
    precisions = np.repeat(
        [0, 1 / _SCALE_VARIANCE, 1, 1 / _DEPARTURE_VARIANCE],
        np.diff([0, *ends, ends[-1] + count * len(pooled)]),
    )

    def unpacked(packed: np.ndarray) -> tuple[Mixture, np.ndarray, np.ndarray]:
        logits, log_scales, shared, own = np.split(packed, ends)
        scales = np.exp(log_scales.clip(-_MOST_UTILITY, _MOST_UTILITY))
        utilities = scales[:, None] * shared + own.reshape(count, -1)
        return (
            Mixture(utilities.clip(-_MOST_UTILITY, _MOST_UTILITY), log_softmax(logits)),
            scales,
            shared,
        )

    def loss(packed: np.ndarray) -> tuple[float, np.ndarray]:
        (utilities, log_weights), scales, shared = unpacked(packed)
        scores, slopes = zip(*map(tiers.derivatives, utilities), strict=True)
        joint = np.array(scores) + log_weights[:, None]
        shares = softmax(joint, axis=0) * data.weights
        members, pull = shares.sum(1) + 1, np.array([*map(tiers.by_item, slopes, shares)])
        by_weight = members - members.sum() * np.exp(log_weights)
        slope = np.r_[by_weight, scales * (pull @ shared), scales @ pull, pull.ravel()]
        cost = precisions @ packed**2 / 2 - log_weights.sum()
        return cost - data.weights @ logsumexp(joint, axis=0), precisions * packed - slope

    start = rng.normal(size=len(precisions)) / np.where(precisions, precisions, np.inf) ** 0.5
    start[ends[1] : ends[2]], seen = pooled, tiers.information(pooled)
    each = np.repeat([data.weights.sum(), seen @ pooled**2], count) / count
    information = np.r_[each, seen, np.tile(seen / count, count)]
    return unpacked(_minimised(loss, start, precisions + information, 1e-5))[0]


def _bounded(data: Rankings) -> Rankings:
    """Any number of pairs of up to 512 items is within the bound, since equal rows are merged."""
    rng = np.random.default_rng(0)
    return bounded(rng, data, lambda own: compared_counts(own.tiers).sum(), _MOST_COMPARED)


def _minimised(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: Float[np.ndarray, " size"],
    precisions: Float[np.ndarray, " size"],
    tolerance: float,
) -> Float[np.ndarray, " size"]:
    def moved(step: np.ndarray) -> np.ndarray:
        return start + step / precisions**0.5

    def whitened(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(moved(step))
        return value, gradient / precisions**0.5

    options = {"gtol": 1e-3, "ftol": tolerance}
    found = minimize(whitened, np.zeros(start.size), (), "L-BFGS-B", True, options=options)
    return moved(found.x).clip(-_MOST_UTILITY, _MOST_UTILITY)


def log_odds_like(
    layout: Layout,
    padding: Float[np.ndarray, "components decisions"],
    utilities: Float[np.ndarray, "#components items"],
) -> Float[np.ndarray, "components decisions"]:
    """The riffle models on these trees that are closest to Plackett-Luces."""
    log_odds, each = padding.copy(), np.broadcast_to(utilities, (len(padding), len(layout.items)))
    for own, tree, like in zip(log_odds, layout.trees, each, strict=True):
        own[: tree.first_decisions[-1]] = _log_odds_of_tree(tree, like)
    return log_odds


def _log_odds_of_tree(
    tree: Layout, utilities: Float[np.ndarray, " items"]
) -> Float[np.ndarray, " decisions"]:
    """Each option wins in proportion to the strength that its set has left, on average.

    That is exact in a leaf, and at a split whose sides each have items of one strength.
    """
    log_odds = [np.zeros(0)]
    for factor in tree.factors:
        decisions, strengths = decisions_of(factor.kind, factor.shape), np.exp(utilities)
        sets = sets_of(factor.shape) * strengths[None, [*factor.node.a, *factor.node.b]]
        left = sets.sum(1, keepdims=True)
        if factor.node.b:
            left = np.stack([_strength_left(own[own > 0], max(factor.shape)) for own in sets])
        log_odds.append(np.log(left[decisions.set, decisions.rank]) @ [1, -1])
    return np.concatenate(log_odds)


def _strength_left(
    strengths: Float[np.ndarray, " items"], length: int
) -> Float[np.ndarray, " length"]:
    """After 0, 1, 2, ... picks: at the time when so many are expected to have arrived."""
    if len(strengths) == 1:
        return np.repeat(strengths, length)
    first, last = 0.1 / strengths.sum(), 4 / strengths.min()
    times = np.append(0, first * (last / first) ** _GRID)
    waiting = np.exp(-times[:, None] * strengths)
    mean_strength = waiting @ strengths / waiting.sum(1)
    count = (len(strengths) - np.arange(length)).clip(1)
    return count * np.interp(-count, -waiting.sum(1), mean_strength)


class _Tiers:
    """Items race, at rates that are their strengths. A tier must all arrive before any worse."""

    def __init__(self, data: Rankings) -> None:
        row, item = np.nonzero(data.tiers != NOT_COMPARED)
        self._shape = len(data), int(data.tiers.max()) + 2
        tier = row * self._shape[1] + data.tiers[row, item]
        order = np.argsort(tier, kind="stable")
        row, self._item, self._tier = row[order], item[order], tier[order]
        is_above = data.tiers[row, self._item] < data.tiers.max(1)[row]
        is_tied = np.bincount(self._tier)[self._tier] > 1
        self._alone, self._tied = (np.flatnonzero(is_above & own) for own in (~is_tied, is_tied))
        _, self._firsts, self._tie = np.unique(
            self._tier[self._tied], return_index=True, return_inverse=True
        )
        self._row, self._data = row, data

    def derivatives(
        self, utilities: Float[np.ndarray, " items"]
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " compared"]]:
        """Each row's log-likelihood, and its slope in the utility of each compared item."""
        strengths = np.exp(utilities.clip(-_MOST_UTILITY, _MOST_UTILITY))[self._item]
        from_worst = self._by_tier(strengths)[:, ::-1].cumsum(1)[:, ::-1]
        worse = from_worst.ravel()[self._tier + 1]
        worse = np.where(worse == 0, np.inf, worse)
        ratios, (scores, slopes) = strengths / worse, np.zeros((2, len(strengths)))

        slopes[self._alone] = 1 / (1 + ratios[self._alone])
        scores[self._alone] = -np.log1p(1 / ratios[self._alone])
        if len(self._tied):
            rates = ratios[self._tied, None] * np.exp(_LOG_TIMES)
            arrived = -np.expm1(-rates)
            terms = np.add.reduceat(np.log(arrived), self._firsts) + _LOG_SHARES
            posterior = np.exp(terms - terms.max(1, keepdims=True))
            scores[self._tied[self._firsts]] = terms.max(1) + np.log(posterior.sum(1))
            posterior /= posterior.sum(1, keepdims=True)
            slopes[self._tied] = (posterior[self._tie] * rates * (1 / arrived - 1)).sum(1)

        pressure = np.pad(self._by_tier(slopes / worse).cumsum(1), [(0, 0), (1, 0)])[:, :-1]
        slopes -= strengths * pressure.ravel()[self._tier]
        return np.bincount(self._row, scores, len(self._data)), slopes

    def by_item(
        self, values: Float[np.ndarray, " compared"], weights: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " items"]:
        return np.bincount(self._item, weights[self._row] * values, len(self._data.items))

    def information(self, utilities: Float[np.ndarray, " items"]) -> Float[np.ndarray, " items"]:
        """The diagonal of the empirical Fisher information."""
        return self.by_item(self.derivatives(utilities)[1] ** 2, self._data.weights)

    def _by_tier(self, values: Float[np.ndarray, " compared"]) -> Float[np.ndarray, "rows tiers"]:
        return np.bincount(self._tier, values, np.prod(self._shape)).reshape(self._shape)
