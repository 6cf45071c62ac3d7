"""Models that pick the next item by a softmax, and mixtures of them.

Plackett-Luce gives each item a utility. CRS (Seshadri, Ragain and Ugander, *Learning Rich
Rankings*, 2020) adds to it a term for each item that is ranked already.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.special import expit, softmax

from riffle_jax._base.ballots import Picks, folds_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import (
    NOT_COMPARED,
    checked_tiers,
    distinct_rows,
    is_inexact,
    is_top_k,
    without_gaps,
)

_PLACKETT_LUCE_STEPS, _CRS_STEPS = 200, 400
_ENOUGH_HELD_OUT = 400  # Ballots. A fifth of a small sample often chooses the wrong prior.
# Quadrature for a tie, in the log of the time at which the first of the worse items arrives.
_LOG_TIMES, _SPACING = np.linspace(-9, 4.8, 48, retstep=True)
_LOG_SHARES = _LOG_TIMES - np.exp(_LOG_TIMES) + np.log(_SPACING)


class Parameters(NamedTuple):
    logits: Float[Array, " components"]
    utilities: Float[Array, "items components"]
    context: Float[Array, "items items components"] | None  # By ranked item, then next item.


class Precisions(NamedTuple):
    shared: float  # Of the components' mean utilities, for each component.
    own: float = 0.0  # Of a component's departure from those.
    context: float = 0.0


_FOR_ONE = [Precisions(shared) for shared in (0.03, 0.3)]
_FOR_MIXTURES = [Precisions(0.03, own) for own in (0.3, 1.0, 3.0)]
_FOR_CRS = [Precisions(0.1, 0.1, context) for context in (1.0, 4.0, 16.0)]


class Choices(NamedTuple):
    """The tiers of some ballots, but for their last. Many share the set that they are put above."""

    offered: Bool[np.ndarray, "sets items"]
    picks: Picks  # The items that have a tier to themselves.
    from_set: Int[np.ndarray, " picks"]  # That item, and all worse.
    tied: Int[np.ndarray, " tied"]  # The other items.
    tie: Int[np.ndarray, " tied"]
    tie_row: Int[np.ndarray, " ties"]
    above_set: Int[np.ndarray, " ties"]  # All that are worse.
    weights: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, tiers: np.ndarray, weights: np.ndarray, has_context: bool) -> "Choices":
        tiers, n_items = without_gaps(tiers), tiers.shape[1]
        if has_context and is_inexact(tiers).any():
            raise ValueError("CRS cannot score ballots that leave items not compared")
        if has_context and not is_top_k(tiers).all():
            raise ValueError("CRS cannot score ballots with ties above the last tier")
        # Under Plackett-Luce, an item that is not compared is simply not on offer.
        row, item = np.nonzero((tiers != NOT_COMPARED) & (tiers < tiers.max(1, keepdims=True)))
        group = row * n_items + tiers[row, item]
        is_alone = np.bincount(group)[group] == 1
        ties, tie = np.unique(group[~is_alone], return_inverse=True)
        rows, best = np.divmod(np.r_[group[is_alone], ties + 1], n_items)
        offered = tiers[rows] >= best[:, None]
        first, sets = distinct_rows(offered)
        picks, alone = Picks(row[is_alone], item[is_alone]), is_alone.sum()
        return cls(
            offered[first], picks, sets[:alone], item[~is_alone], tie, rows[alone:], sets[alone:],
            weights,
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class ChoiceModel:
    parameters: Parameters

    @property
    def n_parameters(self) -> int:
        return sum(array.size for array in jax.tree.leaves(self.parameters))

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        rows = checked_tiers(tiers, len(self.parameters.utilities))
        choices = Choices.of(rows, np.ones(len(rows)), self.parameters.context is not None)
        return np.asarray(_log_prob(self.parameters, choices), np.float64)


class PlackettLuce(ChoiceModel):
    def pairwise_marginals(self) -> Float[np.ndarray, "items items"]:
        logits, utilities = (np.asarray(own, np.float64) for own in self.parameters[:2])
        chances = expit(utilities[:, None] - utilities) @ softmax(logits)
        return chances * (1 - np.eye(len(chances)))


def fit_choice_model(
    rng: np.random.Generator, data: Rankings, components: int, has_context: bool, ensemble: int = 1
) -> ChoiceModel:
    """The average of posterior modes under Gaussian priors, which cross-validation chooses."""
    n_items = len(data.items)
    steps = _CRS_STEPS if has_context else _PLACKETT_LUCE_STEPS
    starts = [
        Parameters(
            jnp.zeros(components),
            jnp.asarray(rng.normal(size=(n_items, components)) * (components > 1), float),
            jnp.zeros((n_items, n_items, components)) if has_context else None,
        )
        for _ in range(ensemble)
    ]

    # Folds differ in their weights alone, so all of them share compiled code.
    choices = Choices.of(data.tiers, data.weights, has_context)
    folds = folds_of(rng, data.weights, _ENOUGH_HELD_OUT)

    def fitted(weights: Float[np.ndarray, " rows"], prior: Precisions) -> ChoiceModel:
        weighted = choices._replace(weights=weights)
        return _averaged([_maximise(start, weighted, prior, steps) for start in starts])

    def held_out(prior: Precisions) -> float:
        return sum(
            float(unseen @ np.asarray(_log_prob(fitted(seen, prior).parameters, choices)))
            for seen, unseen in folds
        )

    priors = _FOR_CRS if has_context else _FOR_ONE if components == 1 else _FOR_MIXTURES
    return fitted(data.weights, max(priors, key=held_out))


def _averaged(members: list[Parameters]) -> ChoiceModel:
    members = [own._replace(logits=jax.nn.log_softmax(own.logits)) for own in members]
    joined = jax.tree.map(lambda *same: jnp.concatenate(same, axis=-1), *members)
    return (PlackettLuce if joined.context is None else ChoiceModel)(jax.block_until_ready(joined))


@jax.jit
def _log_prob(parameters: Parameters, choices: Choices) -> Float[Array, " rows"]:
    utilities, n_rows = parameters.utilities[None], len(choices.weights)
    if parameters.context is not None:
        gone = (~choices.offered).astype(utilities.dtype)
        utilities += jnp.einsum("sj,jik->sik", gone, parameters.context, precision="highest")
    offered = jnp.where(choices.offered[..., None], utilities, -1e30)
    totals = jax.nn.logsumexp(offered, axis=1)
    picked = offered[choices.from_set, choices.picks.item] - totals[choices.from_set]
    by_row = jax.ops.segment_sum(picked, choices.picks.row, n_rows)
    if len(choices.tied):
        # Items race at rates that are their strengths, and all of a tie must beat the worse ones.
        ratios = parameters.utilities[choices.tied] - totals[choices.above_set[choices.tie]]
        by_tie = log_chance_of_tie(
            ratios, lambda own: jax.ops.segment_sum(own, choices.tie, len(choices.tie_row))
        )
        by_row += jax.ops.segment_sum(by_tie, choices.tie_row, n_rows)
    return jax.nn.logsumexp(by_row + jax.nn.log_softmax(parameters.logits)[None], axis=1)


def log_chance_of_tie(
    log_ratios: Float[Array, "tied others"], sum_by_tie: Callable[[Array], Array]
) -> Float[Array, "ties others"]:
    """From each tied item's strength over that of all worse items."""
    rates = jnp.exp(log_ratios.clip(-30, 30))[..., None] * np.exp(_LOG_TIMES)[None, None]
    arrived = sum_by_tie(jnp.log(-jnp.expm1(-rates)))
    return jax.nn.logsumexp(arrived + _LOG_SHARES[None, None], axis=2)


@partial(jax.jit, static_argnames="steps")
def _maximise(start: Parameters, choices: Choices, prior: Precisions, steps: int) -> Parameters:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps), b2=0.99)

    def loss(parameters: Parameters) -> Float[Array, ""]:
        shared = parameters.utilities.mean(1, keepdims=True)
        penalty = (
            prior.shared * shared**2 + prior.own * (parameters.utilities - shared) ** 2
        ).sum()
        if parameters.context is not None:
            penalty += prior.context * (parameters.context**2).sum()
        return penalty / 2 - (choices.weights * _log_prob(parameters, choices)).sum()

    def step(_: int, carry: tuple[Parameters, optax.OptState]) -> tuple[Parameters, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))[0]
