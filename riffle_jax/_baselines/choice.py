"""Models that pick the next item by a softmax, and mixtures of them.

A top-k ballot is a sequence of picks, and its probability is the product of theirs. With S the
items that are not yet ranked,

    P(pick i from S) = exp(v_i) / sum over j in S of exp(v_j).

    Plackett-Luce (Luce, 1959; Plackett, 1975):  v_i = utility_i
    CRS (Seshadri, Ragain and Ugander, 2020):    v_i = utility_i + sum over r not in S of context_ri

CRS is from *Learning Rich Rankings*. A mixture weights its components by the softmax of their
logits. Plackett-Luce also scores ties and subsets, by the code in `_lists`.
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

# Folds are added until this many ballots are held out, as fewer are too noisy to choose a prior by.
_ENOUGH_HELD_OUT = 400
_TOLERANCE = 1e-5


class ChoiceParameters(NamedTuple):
    logits: Float[Array, " components"]
    utilities: Float[Array, "items components"]
    context: Float[Array, "items items components"] | None  # By ranked item, then next item.


class Precisions(NamedTuple):
    """Of the Gaussian priors on the parameters, which are all centred on 0."""

    shared: float  # On an item's mean utility over the components, counted once for each of them.
    departure: float = 0.0  # On a component's utility less that mean.
    context: float = 0.0


_PLACKETT_LUCE_PRIORS = [Precisions(shared) for shared in (0.03, 0.3)]
_MIXTURE_PRIORS = [Precisions(0.03, departure) for departure in (0.3, 1.0, 3.0)]
_CRS_PRIORS = [Precisions(0.1, 0.1, context) for context in (1.0, 4.0, 16.0)]


class ChoiceSets(NamedTuple):
    """Top-k ballots for CRS. Many picks are from the same set, which is normalised only once."""

    offered: Bool[np.ndarray, "sets items"]  # The items that are not yet ranked.
    picks: Picks
    from_set: Int[np.ndarray, " picks"]

    @classmethod
    def of(cls, tiers: Int[np.ndarray, "rows items"]) -> "ChoiceSets":
        if is_inexact(tiers).any():
            raise ValueError("CRS cannot score ballots that leave items not compared")
        if not is_top_k(tiers).all():
            raise ValueError("CRS cannot score ballots with ties above the last tier")
        picks = Picks.of(tiers)
        offered = tiers[picks.row] >= tiers[picks.row, picks.item][:, None]
        first, sets = distinct_rows(offered)
        return cls(offered[first], picks, sets)


def _encoded_ballots(
    tiers: Int[np.ndarray, "rows items"], has_context: bool
) -> ChoiceSets | list[Lists]:
    return jax.device_put((ChoiceSets.of if has_context else lists_of)(without_gaps(tiers)))


@dataclass(frozen=True, eq=False)
class ChoiceModel:
    parameters: ChoiceParameters

    @property
    def n_parameters(self) -> int:
        return sum(array.size for array in jax.tree.leaves(self.parameters))

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        rows = checked_tiers(tiers, len(self.parameters.utilities))
        ballots = _encoded_ballots(rows, self.parameters.context is not None)
        return np.asarray(_log_prob(self.parameters, ballots, len(rows)), np.float64)


class PlackettLuceMixture(ChoiceModel):
    def pairwise_marginals(self) -> Float[np.ndarray, "items items"]:
        chances = PlackettLuce(self.parameters.utilities.T).pairwise_marginals()
        return np.tensordot(softmax(self.parameters.logits), np.asarray(chances, np.float64), 1)


def fit_choice_model(
    rng: np.random.Generator, data: Rankings, components: int, has_context: bool, ensemble: int = 1
) -> ChoiceModel:
    """The posterior mode, under the prior that cross-validation chooses.

    With `has_context` it is CRS, and otherwise Plackett-Luce. An ensemble averages the modes that
    are reached from several random starts.
    """
    n_items = len(data.items)
    starts = [
        ChoiceParameters(
            jnp.zeros(components),
            jnp.asarray(rng.normal(size=(n_items, components)) * (components > 1), float),
            jnp.zeros((n_items, n_items, components)) if has_context else None,
        )
        for _ in range(ensemble)
    ]

    # Folds differ in their weights alone, so all of them share compiled code.
    ballots = _encoded_ballots(data.tiers, has_context)
    folds = folds_of(rng, data, _ENOUGH_HELD_OUT)

    def fitted(weights: Float[np.ndarray, " rows"], prior: Precisions) -> ChoiceModel:
        return _averaged([_posterior_mode(start, ballots, weights, prior) for start in starts])

    def held_out_score(prior: Precisions) -> float:
        total = 0.0
        for training, held_out in folds:
            log_probs = _log_prob(fitted(training, prior).parameters, ballots, len(data))
            total += float(held_out @ np.asarray(log_probs))
        return total

    priors = (
        _CRS_PRIORS
        if has_context
        else _PLACKETT_LUCE_PRIORS
        if components == 1
        else _MIXTURE_PRIORS
    )
    return fitted(data.weights, max(priors, key=held_out_score))


def _averaged(members: list[ChoiceParameters]) -> ChoiceModel:
    """One mixture of all their components, in which each member has the same total weight."""
    members = [member._replace(logits=jax.nn.log_softmax(member.logits)) for member in members]
    joined = jax.tree.map(lambda *same: jnp.concatenate(same, axis=-1), *members)
    jax.block_until_ready(joined)  # So that a study's time of fitting includes the work.
    return PlackettLuceMixture(joined) if joined.context is None else ChoiceModel(joined)


@partial(jax.jit, static_argnames="n_rows")
def _log_prob(
    parameters: ChoiceParameters, ballots: ChoiceSets | list[Lists], n_rows: int
) -> Float[Array, " rows"]:
    if isinstance(ballots, ChoiceSets):
        is_ranked = (~ballots.offered).astype(parameters.utilities.dtype)
        context = jnp.einsum("sj,jik->sik", is_ranked, parameters.context, precision="highest")
        utilities = parameters.utilities[None] + context  # [sets, items, components]
        utilities = jnp.where(ballots.offered[..., None], utilities, -jnp.inf)
        log_totals = log_sum(utilities, 1)
        picked = utilities[ballots.from_set, ballots.picks.item] - log_totals[ballots.from_set]
        by_row = jax.ops.segment_sum(picked, ballots.picks.row, n_rows)
    else:
        by_row = log_prob_of_rows(ballots, n_rows, parameters.utilities.T)
    return jax.nn.logsumexp(by_row + jax.nn.log_softmax(parameters.logits)[None], axis=1)


def _posterior_mode(
    start: ChoiceParameters,
    ballots: ChoiceSets | list[Lists],
    weights: Float[np.ndarray, " rows"],
    prior: Precisions,
) -> ChoiceParameters:
    flat, unflatten = ravel_pytree(start)
    loss = partial(_loss_and_gradient, like=start, ballots=ballots, weights=weights, prior=prior)
    return unflatten(jnp.asarray(minimise(loss, np.asarray(flat), np.ones(len(flat)), _TOLERANCE)))


@jax.jit
@jax.value_and_grad
def _loss_and_gradient(
    flat: Float[Array, " size"],
    like: ChoiceParameters,
    ballots: ChoiceSets | list[Lists],
    weights: Float[Array, " rows"],
    prior: Precisions,
) -> Float[Array, ""]:
    """Minus the log-posterior of flattened parameters, whose shapes are those of `like`."""
    parameters = ravel_pytree(like)[1](flat)
    shared = parameters.utilities.mean(1, keepdims=True)
    departures = parameters.utilities - shared
    penalty = (prior.shared * shared**2 + prior.departure * departures**2).sum()
    if parameters.context is not None:
        penalty += prior.context * (parameters.context**2).sum()
    return penalty / 2 - (weights * _log_prob(parameters, ballots, len(weights))).sum()
