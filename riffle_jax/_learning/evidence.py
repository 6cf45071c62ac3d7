"""Choosing the prior's variances by the evidence for them, which takes no further fit.

Under Laplace's approximation, each kind's variance is at MacKay's (1992) fixed point

    variance = sum of squared effects / number of effects that the ballots determine

A search finds some structure even in noise. So for a searched tree the variances are multiplied by

    1 / (1 + (b * log of the number of trees / log Bayes factor)^2),  b as in `_SELECTION_BIAS`
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._core.compiling import jit_recent
from riffle_jax._learning.em import State
from riffle_jax._learning.prior import Prior, Smoothing, Variances, newton_step, observed_counts
from riffle_jax._learning.runs import Run
from riffle_jax._learning.trees import Trees

_UPDATES = 12  # Each about halves the error in the log of a variance.
# A gamma prior on each variance, worth so many effects. It keeps one that the ballots say little
# of near its usual value, and none at 0.
_PRIOR_EFFECTS = 1.0
# How much a search inflates the evidence for each kind of effect. It does so least for a node's
# bias, since whom the ballots favour shows in any tree.
_SELECTION_BIAS = np.array(Variances(copy=3, cell=3, block=3, begun=3, bias=1))
_LEAST_SCALE = 1e-4  # Log-odds then stay within about 0.01 of their mean.


class Shrinkage(NamedTuple):
    """How one tree's fit is held back."""

    smoothing: Smoothing
    # Near 1 for a tree that the ballots clearly support, and near 0 for one that a search could
    # find in noise. As it falls, the prior's mean moves to Plackett-Luce, which needs no search.
    factor: float = 1.0


def most_evident(trees: Trees, run: Run, was_searched: bool) -> Shrinkage:
    """The variances with the most evidence, around a fit."""
    variances, log_bayes_factor, _ = jax.device_get(
        _fixed_point(trees, run.prior, run.state, _UPDATES)
    )
    factors = _shrinkage_factors(
        float(log_bayes_factor), was_searched * selection_penalty(len(run.layout.items))
    )
    return Shrinkage(Variances(*(factors * variances).tolist()), float(factors.max()))


def optimism(trees: Trees, run: Run) -> float:
    """By how many nats in all a fit scores its own ballots above new ones, as Akaike estimates."""
    prior = run.prior
    if not isinstance(prior.smoothing, Variances):
        prior = prior._replace(smoothing=Variances(*[1 / (_LEAST_SCALE + prior.smoothing)] * 5))
    parameters = float(_fixed_point(trees, prior, run.state, 1)[2])
    return parameters + min(parameters, selection_penalty(len(run.layout.items)))


def selection_penalty(n_items: int) -> float:
    """The log of the number of trees. The best of them fits mere noise by up to so many nats."""
    return sum(map(math.log, range(3, 2 * n_items - 2, 2)))


@jit_recent
def _fixed_point(
    trees: Trees, prior: Prior, state: State, updates: int
) -> tuple[Float[Array, " 5"], Float[Array, ""], Float[Array, ""]]:
    """The variances after so many updates; the last one's log Bayes factor and parameter count."""
    counts = observed_counts(state.statistics, state.parameters)
    usual, is_copy = np.array(Variances(), counts.dtype), np.arange(len(Variances()))[:, None] == 0
    is_effect = ~is_copy | trees.has_copies.reshape(1, -1)

    def update(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        log_odds, variances, *_ = carry
        step, effects = newton_step(
            trees, prior._replace(smoothing=Variances(*variances)), counts, log_odds
        )
        squares = (is_effect * (variances[:, None] * effects.penalty_gradient) ** 2).sum(1)
        determined = effects.determined.sum(1)
        variances = (squares + _PRIOR_EFFECTS * variances) / (
            determined + _PRIOR_EFFECTS * variances / usual
        )
        return log_odds + step, variances, effects.log_bayes_factor, determined.sum()

    log_odds, zero = (
        jnp.nan_to_num(state.parameters.log_odds).clip(-30, 30),
        jnp.zeros((), counts.dtype),
    )
    start = log_odds, jnp.array(prior.smoothing, counts.dtype), zero, zero
    return jax.lax.fori_loop(0, updates, update, start)[1:]


def _shrinkage_factors(log_bayes_factor: float, penalty: float) -> Float[np.ndarray, " 5"]:
    """Near 1 if the evidence is far more than a search finds in noise, and near 0 if far less."""
    doubt = _SELECTION_BIAS * penalty / max(log_bayes_factor, 1e-9)
    return np.maximum(_LEAST_SCALE, 1 / (1 + doubt**2))
