"""Models that pick the next item by a softmax, and mixtures of them.

Plackett-Luce gives each item a utility. CRS (Seshadri, Ragain and Ugander, *Learning Rich
Rankings*, 2020) adds to it a term for each item that is ranked already.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.special import softmax

from riffle_jax._base.ballots import Picks, folds_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import (
    checked_tiers,
    distinct_rows,
    is_inexact,
    is_top_k,
    without_gaps,
)
from riffle_jax._core.logspace import log_sum
from riffle_jax._lists.fitting import Lists, lists_of, log_prob_of_rows, minimise
from riffle_jax._lists.plackett_luce import PlackettLuce

_ENOUGH_HELD_OUT = 400  # Ballots. A fifth of a small sample often chooses the wrong prior.
_TOLERANCE = 1e-5


class Parameters(NamedTuple):
    logits: Float[Array, " components"]
    utilities: Float[Array, "items components"]
    context: Float[Array, "items items components"] | None  # By ranked item, then next item.


class Precisions(NamedTuple):
    shared: float  # Of the components' mean utilities, for each component.
    departure: float = 0.0  # Of a component's departure from those.
    context: float = 0.0


_FOR_ONE = [Precisions(shared) for shared in (0.03, 0.3)]
_FOR_MIXTURES = [Precisions(0.03, departure) for departure in (0.3, 1.0, 3.0)]
_FOR_CRS = [Precisions(0.1, 0.1, context) for context in (1.0, 4.0, 16.0)]


class Choices(NamedTuple):
    """The picks of top-k ballots, for CRS. Many are made from the same set."""

    offered: Bool[np.ndarray, "sets items"]
    picks: Picks
    from_set: Int[np.ndarray, " picks"]

    @classmethod
    def of(cls, tiers: Int[np.ndarray, "rows items"]) -> "Choices":
        if is_inexact(tiers).any():
            raise ValueError("CRS cannot score ballots that leave items not compared")
        if not is_top_k(tiers).all():
            raise ValueError("CRS cannot score ballots with ties above the last tier")
        picks = Picks.of(tiers)
        offered = tiers[picks.row] >= tiers[picks.row, picks.item][:, None]
        first, sets = distinct_rows(offered)
        return cls(offered[first], picks, sets)


def _ballots_of(tiers: Int[np.ndarray, "rows items"], has_context: bool) -> Choices | list[Lists]:
    return jax.device_put((Choices.of if has_context else lists_of)(without_gaps(tiers)))


@dataclass(frozen=True, eq=False)
class ChoiceModel:
    parameters: Parameters

    @property
    def n_parameters(self) -> int:
        return sum(array.size for array in jax.tree.leaves(self.parameters))

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        rows = checked_tiers(tiers, len(self.parameters.utilities))
        ballots = _ballots_of(rows, self.parameters.context is not None)
        return np.asarray(_log_prob(self.parameters, ballots, len(rows)), np.float64)


class PlackettLuceMixture(ChoiceModel):
    def pairwise_marginals(self) -> Float[np.ndarray, "items items"]:
        chances = PlackettLuce(self.parameters.utilities.T).pairwise_marginals()
        return np.tensordot(softmax(self.parameters.logits), np.asarray(chances, np.float64), 1)


def fit_choice_model(
    rng: np.random.Generator, data: Rankings, components: int, has_context: bool, ensemble: int = 1
) -> ChoiceModel:
    """The average of posterior modes under Gaussian priors, which cross-validation chooses."""
    n_items = len(data.items)
    starts = [
        Parameters(
            jnp.zeros(components),
            jnp.asarray(rng.normal(size=(n_items, components)) * (components > 1), float),
            jnp.zeros((n_items, n_items, components)) if has_context else None,
        )
        for _ in range(ensemble)
    ]

    # Folds differ in their weights alone, so all of them share compiled code.
    ballots = _ballots_of(data.tiers, has_context)
    folds = folds_of(rng, data, _ENOUGH_HELD_OUT)

    def fitted(weights: Float[np.ndarray, " rows"], prior: Precisions) -> ChoiceModel:
        return _averaged([_posterior_mode(start, ballots, weights, prior) for start in starts])

    def held_out(prior: Precisions) -> float:
        return sum(
            float(
                unseen @ np.asarray(_log_prob(fitted(seen, prior).parameters, ballots, len(data)))
            )
            for seen, unseen in folds
        )

    priors = _FOR_CRS if has_context else _FOR_ONE if components == 1 else _FOR_MIXTURES
    return fitted(data.weights, max(priors, key=held_out))


def _averaged(members: list[Parameters]) -> ChoiceModel:
    members = [member._replace(logits=jax.nn.log_softmax(member.logits)) for member in members]
    joined = jax.tree.map(lambda *same: jnp.concatenate(same, axis=-1), *members)
    return (PlackettLuceMixture if joined.context is None else ChoiceModel)(
        jax.block_until_ready(joined)
    )


@partial(jax.jit, static_argnames="n_rows")
def _log_prob(
    parameters: Parameters, ballots: Choices | list[Lists], n_rows: int
) -> Float[Array, " rows"]:
    if isinstance(ballots, Choices):
        gone = (~ballots.offered).astype(parameters.utilities.dtype)
        context = jnp.einsum("sj,jik->sik", gone, parameters.context, precision="highest")
        offered = jnp.where(
            ballots.offered[..., None], parameters.utilities[None] + context, -jnp.inf
        )
        picked = (
            offered[ballots.from_set, ballots.picks.item] - log_sum(offered, 1)[ballots.from_set]
        )
        by_row = jax.ops.segment_sum(picked, ballots.picks.row, n_rows)
    else:
        by_row = log_prob_of_rows(ballots, n_rows, parameters.utilities.T)
    return jax.nn.logsumexp(by_row + jax.nn.log_softmax(parameters.logits)[None], axis=1)


def _posterior_mode(
    start: Parameters,
    ballots: Choices | list[Lists],
    weights: Float[np.ndarray, " rows"],
    prior: Precisions,
) -> Parameters:
    flat, unflatten = ravel_pytree(start)
    loss = partial(_loss, like=start, ballots=ballots, weights=weights, prior=prior)
    return unflatten(jnp.asarray(minimise(loss, np.asarray(flat), np.ones(len(flat)), _TOLERANCE)))


@jax.jit
@jax.value_and_grad
def _loss(
    flat: Float[Array, " size"],
    like: Parameters,
    ballots: Choices | list[Lists],
    weights: Float[Array, " rows"],
    prior: Precisions,
) -> Float[Array, ""]:
    parameters = ravel_pytree(like)[1](flat)
    shared = parameters.utilities.mean(1, keepdims=True)
    departures = parameters.utilities - shared
    penalty = (prior.shared * shared**2 + prior.departure * departures**2).sum()
    if parameters.context is not None:
        penalty += prior.context * (parameters.context**2).sum()
    return penalty / 2 - (weights * _log_prob(parameters, ballots, len(weights))).sum()
