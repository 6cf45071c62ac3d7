"""Plackett-Luce, and the riffle models closest to it, on which priors and starts are centred."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._base.ballots import bounded
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import compared_counts
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.compiling import jit_recent
from riffle_jax._core.decisions import decisions_of, sets_of
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import bucket, padded
from riffle_jax._lists.fitting import Lists, lists_of, log_prob_of_rows, minimise

_EVIDENCE_ROUNDS = 3  # The variance need only be roughly right.
_PRIOR_ITEMS = 0.25  # The variance is estimated as if this many more items had shown one of 1.
_SCALE_VARIANCE = 0.5  # In logs.
_DEPARTURE_VARIANCE = 0.7  # Of a bloc's utilities: between slight differences and two camps.
_MOST_COMPARED = 2**19
_MOST_UTILITY = 30.0  # Keeps sums of strengths finite.
_GRID = np.linspace(0, 1, 64)  # From the first arrival to the last, in logs.


class Mixture(NamedTuple):
    utilities: Float[np.ndarray, "components items"]
    log_weights: Float[np.ndarray, " components"]
    score: float  # The mean log-likelihood of a ballot.


class _Ballots(NamedTuple):
    groups: list[Lists]
    shares: Float[AnyArray, " rows"]  # They add up to 1, so that float32 holds any loss.
    total: float

    @classmethod
    def of(cls, data: Rankings) -> "_Ballots":
        """Any number of pairs of up to 512 items is within the bound, as equal rows are merged."""
        rng = np.random.default_rng(0)
        data = bounded(rng, data, lambda part: compared_counts(part.tiers).sum(), _MOST_COMPARED)
        total = float(data.weights.sum())
        shares = padded(data.weights / total, [bucket(len(data), per_doubling=4)])
        return cls(jax.device_put(lists_of(data.tiers)), jax.device_put(shares), total)


def fit_utilities(data: Rankings) -> Float[np.ndarray, " items"]:
    """The posterior mode of the log-strengths, under a Gaussian that MacKay's (1992) rule fits."""
    return _fit_utilities(_Ballots.of(data), len(data.items))[0]


def _fit_utilities(ballots: _Ballots, n_items: int) -> tuple[np.ndarray, np.ndarray]:
    """The utilities, and the information that the ballots hold of each."""

    def derivatives(utilities: np.ndarray) -> list[np.ndarray]:
        results = _derivatives(utilities, ballots.groups, ballots.shares)
        return [ballots.total * np.asarray(array, np.float64) for array in results]

    def loss(variance: float, utilities: np.ndarray) -> tuple[float, np.ndarray]:
        score, gradient, _ = derivatives(utilities)
        return utilities @ utilities / (2 * variance) - score, utilities / variance - gradient

    utilities, variance = np.zeros(n_items), 1.0
    information = derivatives(utilities)[2]
    for _ in range(_EVIDENCE_ROUNDS):
        utilities = minimise(partial(loss, variance), utilities, information + 1 / variance, 1e-7)
        # Only the prior sees a common shift, and so faintly that the optimiser may leave one.
        utilities = (utilities - utilities.mean()).clip(-_MOST_UTILITY, _MOST_UTILITY)
        information = derivatives(utilities)[2]
        determined = (information / (information + 1 / variance)).sum()
        variance = (utilities @ utilities + _PRIOR_ITEMS) / (determined + _PRIOR_ITEMS)
    return utilities, information


@jit_recent
def _derivatives(
    utilities: Float[Array, " items"], groups: list[Lists], shares: Float[Array, " rows"]
) -> tuple[Float[Array, ""], Float[Array, " items"], Float[Array, " items"]]:
    """The mean log-likelihood, its gradient, and the diagonal of the empirical information."""
    score, sums = jnp.zeros(()), jnp.zeros((len(utilities) + 1, 2))
    for lists in groups:
        by_list, pull_back = jax.vjp(lists.log_prob, lists.scores(utilities))
        (gradients,), weights = pull_back(jnp.ones_like(by_list)), shares[lists.row]
        score += (weights * by_list).sum()
        terms = weights[:, None, None] * jnp.stack([gradients, gradients**2], axis=-1)
        sums = sums.at[lists.item].add(terms)
    return score, sums[:-1, 0], sums[:-1, 1]


def fit_mixture(rng: np.random.Generator, data: Rankings, count: int) -> Mixture:
    """A posterior mode. A component scales shared utilities, and departs from them.

    The scale lets some people answer with more noise than others, at the cost of one parameter.
    """
    ballots, n_items = _Ballots.of(data), len(data.items)
    pooled, seen = _fit_utilities(ballots, n_items)

    def laid_out(shared: Any, logit: float, log_scale: float, departures: Any) -> np.ndarray:
        """A number for each parameter, in the order in which `_mixture_loss` takes them."""
        each = np.r_[logit, log_scale, np.full(n_items, departures)]
        return np.r_[np.full(n_items, shared), np.tile(each, count)]

    prior = laid_out(1, 0, 1 / _SCALE_VARIANCE, 1 / _DEPARTURE_VARIANCE)
    information = laid_out(seen, ballots.total / count, seen @ pooled**2 / count, seen / count)
    deviations = laid_out(0, 0, _SCALE_VARIANCE, _DEPARTURE_VARIANCE) ** 0.5
    start = laid_out(pooled, 0, 0, 0) + deviations * rng.normal(size=len(prior))

    def loss(packed: np.ndarray) -> tuple[Array, Array]:
        (value, _), gradient = _mixture_loss(packed, prior, pooled, ballots)
        return value, gradient

    best = minimise(loss, start, (prior + information) / ballots.total, 1e-5)
    (_, mixture), _ = _mixture_loss(best, prior, pooled, ballots)
    utilities, log_weights, score = (np.asarray(array, np.float64) for array in mixture)
    return Mixture(utilities, log_weights, float(score))


@jit_recent
@partial(jax.value_and_grad, has_aux=True)
def _mixture_loss(
    packed: Float[Array, " parameters"],
    precisions: Float[Array, " parameters"],
    like_shared: Float[Array, " items"],
    ballots: _Ballots,
) -> tuple[Float[Array, ""], tuple[Array, Array, Array]]:
    """For one ballot, and the fields of the `Mixture`."""
    shared, rest = jnp.split(packed, [len(like_shared)])
    logits, log_scales, departures = jnp.split(rest.reshape(-1, 2 + len(shared)), [1, 2], axis=1)
    log_weights = jax.nn.log_softmax(logits[:, 0])
    utilities = jnp.exp(log_scales) * shared[None] + departures
    utilities = utilities.clip(-_MOST_UTILITY, _MOST_UTILITY)
    joint = log_prob_of_rows(ballots.groups, len(ballots.shares), utilities) + log_weights[None]
    score = (ballots.shares * jax.nn.logsumexp(joint, axis=1)).sum()
    cost = (precisions * packed**2).sum() / 2 - log_weights.sum()
    return cost / ballots.total - score, (utilities, log_weights, score)


def log_odds_like(
    layout: Layout,
    padding: Float[np.ndarray, "components decisions"],
    utilities: Float[np.ndarray, "#components items"],
) -> Float[np.ndarray, "components decisions"]:
    """The riffle models on these trees that are closest to Plackett-Luces."""
    log_odds, each = padding.copy(), np.broadcast_to(utilities, (len(padding), len(layout.items)))
    for of_tree, tree, like in zip(log_odds, layout.trees, each, strict=True):
        of_tree[: tree.first_decisions[-1]] = _log_odds_of_tree(tree, like)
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
            left = np.stack([_strength_left(side[side > 0], max(factor.shape)) for side in sets])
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
