"""Models that pick the next item by a softmax, and mixtures of them.

Plackett-Luce gives each item a utility. CRS (Seshadri, Ragain and Ugander, *Learning Rich
Rankings*, 2020) adds to it a term for each item that is ranked already.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, checked_tiers, distinct_rows, without_gaps
from riffle_jax._baselines.baseline import mean_score, validation_split
from riffle_jax._learning.ballots import Picks

_ITERATIONS = 400
_UTILITY_PRECISIONS = (0.03, 0.3)
_CONTEXT_PRECISIONS = (1.0, 4.0, 16.0)


class Parameters(NamedTuple):
    logits: Float[Array, " components"]
    utilities: Float[Array, "items components"]
    context: Float[Array, "items items components"] | None  # By ranked item, then next item.


class Choices(NamedTuple):
    """The picks of some ballots. Many are made from the same set, whose softmax is shared."""

    gone: Bool[np.ndarray, "sets items"]
    from_set: Int[np.ndarray, " picks"]
    picks: Picks
    weights: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, tiers: np.ndarray, weights: np.ndarray, has_context: bool) -> "Choices":
        name, tiers = "CRS" if has_context else "Plackett-Luce", without_gaps(tiers)
        unshown, last = tiers == NOT_COMPARED, tiers.max(1, keepdims=True).clip(0)
        if has_context and unshown.any():
            raise ValueError("CRS cannot score ballots that leave items not compared")
        # Under Plackett-Luce, an item that is not compared is simply not on offer.
        ranked = np.where(unshown, last, tiers)
        if ((ranked < last).sum(1) != last[:, 0]).any():
            raise ValueError(f"{name} cannot score ballots with ties above the last tier")
        picks = Picks.of(ranked)
        gone = tiers[picks.row] < tiers[picks.row, picks.item, None]
        first, from_set = distinct_rows(gone)
        return cls(gone[first], from_set, picks, weights)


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


def fit_choice_model(
    rng: np.random.Generator, data: Rankings, components: int, has_context: bool
) -> ChoiceModel:
    """The posterior mode under Gaussian priors, whose precision a validation part chooses."""
    n_items = len(data.items)
    start = Parameters(
        jnp.zeros(components),
        jnp.asarray(rng.normal(size=(n_items, components)) * (components > 1), float),
        jnp.zeros((n_items, n_items, components)) if has_context else None,
    )

    def fitted(part: Rankings, start: Parameters, precisions: tuple[float, float]) -> ChoiceModel:
        choices = Choices.of(part.tiers, part.weights, has_context)
        return ChoiceModel(_maximise(start, choices, *precisions))

    training, held_out = validation_split(rng, data)
    candidates = [(precision, 0.0) for precision in _UTILITY_PRECISIONS]
    if has_context:
        candidates = [(0.1, precision) for precision in _CONTEXT_PRECISIONS]
    models = {precisions: fitted(training, start, precisions) for precisions in candidates}
    best = max(models, key=lambda precisions: mean_score(models[precisions], held_out))
    return fitted(data, models[best].parameters, best)


@jax.jit
def _log_prob(parameters: Parameters, choices: Choices) -> Float[Array, " rows"]:
    utilities = parameters.utilities[None]
    if parameters.context is not None:
        gone = choices.gone.astype(utilities.dtype)
        utilities += jnp.einsum("sj,jik->sik", gone, parameters.context, precision="highest")
    chances = jax.nn.log_softmax(jnp.where(choices.gone[..., None], -1e30, utilities), axis=1)
    picked = chances[choices.from_set, choices.picks.item]
    by_row = jax.ops.segment_sum(picked, choices.picks.row, len(choices.weights))
    return jax.nn.logsumexp(by_row + jax.nn.log_softmax(parameters.logits)[None], axis=1)


@jax.jit
def _maximise(
    start: Parameters, choices: Choices, utility_precision: float, context_precision: float
) -> Parameters:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, _ITERATIONS), b2=0.99)

    def loss(parameters: Parameters) -> Float[Array, ""]:
        penalty = utility_precision * (parameters.utilities**2).sum()
        if parameters.context is not None:
            penalty += context_precision * (parameters.context**2).sum()
        return penalty / 2 - (choices.weights * _log_prob(parameters, choices)).sum()

    def step(_: int, carry: tuple[Parameters, optax.OptState]) -> tuple[Parameters, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, _ITERATIONS, step, (start, optimizer.init(start)))[0]
