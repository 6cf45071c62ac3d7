"""Choosing the prior's variances by the evidence for them, which takes no further fit."""

import math

import numpy as np
from jaxtyping import Float

from riffle_jax._core.backend import on_host
from riffle_jax._learning.prior import Variances, newton_step, observed_counts
from riffle_jax._learning.runs import Run
from riffle_jax._learning.trees import Trees

_UPDATES = 12  # Each about halves the error in the log of a variance.
# A gamma prior on each variance, worth so many effects. It keeps one that the ballots say little
# of near its usual value, and none at 0.
_PRIOR_EFFECTS = 1.0
# How much a search flatters each kind of effect. Whom the ballots favour shows in any tree.
_FLATTERED = np.array(Variances(copy=3, cell=3, block=3, begun=3, bias=1))
_LEAST_SCALE = 1e-4  # Log-odds then stay within about 0.01 of their mean.


def most_evident(trees: Trees, run: Run, was_searched: bool) -> Variances:
    """MacKay's (1992) fixed point, for Laplace's approximation around a fit."""
    log_odds, usual = np.asarray(run.state.parameters.log_odds, np.float64), np.array(Variances())
    variances = np.array(run.prior.smoothing)
    is_effect = np.ones((len(usual), log_odds.size), bool)
    is_effect[0] = trees.has_copies.ravel()
    with on_host():
        counts = observed_counts(run.state.statistics, run.state.parameters).astype(np.float64)
        for _ in range(_UPDATES):
            prior = run.prior._replace(smoothing=Variances(*variances))
            step, effects = newton_step(trees, prior, counts, log_odds)
            log_odds = log_odds + step
            squares = (
                variances**2 * (is_effect * effects.pull**2).sum(1) + _PRIOR_EFFECTS * variances
            )
            variances = squares / (effects.determined.sum(1) + _PRIOR_EFFECTS * variances / usual)
    if was_searched:
        variances *= _credence(float(effects.log_bayes_factor), len(run.layout.items))
    return Variances(*variances.tolist())


def optimism(trees: Trees, run: Run) -> float:
    """By how many nats in all a fit scores its own ballots above new ones, as Akaike estimates."""
    prior, (log_odds, *_) = run.prior, run.state.parameters
    if not isinstance(prior.smoothing, Variances):
        prior = prior._replace(smoothing=Variances(*[1 / (_LEAST_SCALE + prior.smoothing)] * 5))
    with on_host():
        counts = observed_counts(run.state.statistics, run.state.parameters)
        effects = newton_step(trees, prior, counts, np.nan_to_num(log_odds).clip(-30, 30))[1]
    parameters = float(effects.determined.sum())
    return parameters + min(parameters, selection_penalty(len(run.layout.items)))


def selection_penalty(n_items: int) -> float:
    """The log of the number of trees. The best of them fits mere noise by up to so many nats."""
    return sum(map(math.log, range(3, 2 * n_items - 2, 2)))


def _credence(log_bayes_factor: float, n_items: int) -> Float[np.ndarray, " 5"]:
    """Near 1 if the evidence is far more than a search finds in noise, and near 0 if far less."""
    penalty = _FLATTERED * selection_penalty(n_items) / max(log_bayes_factor, 1e-9)
    return np.maximum(_LEAST_SCALE, 1 / (1 + penalty**2))
