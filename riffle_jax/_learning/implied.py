"""Reading a fit back from a model, which keeps its probabilities and nothing of how it got them."""

import jax
import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares
from scipy.special import expit

from riffle_jax._factors.decisions import END, decisions_of, outcome_paths
from riffle_jax._learning.e_step import Statistics
from riffle_jax._learning.m_step import Prior, Smoothing, Variances, maximise
from riffle_jax._learning.trees import Parameters, Trees
from riffle_jax._models.distribution import Distribution, entries_of, layout_of, pack

_LEAST_CHANCE = 1e-12  # Keeps the log-odds of an impossible option finite.
_VARIANCES, _AMOUNTS = (1e-6, 1e3), (1e-9, 1e12)  # Wider than any that make a difference.
_MOST_TRIALS = 30


def parameters_of(model: Distribution, decisions: int) -> Parameters:
    """The inverse of `model_of`. A decision that cannot be reached is even."""
    options = _options_of(model, decisions)
    options += _LEAST_CHANCE * options.sum(-1, keepdims=True) + np.finfo(float).tiny
    log_weights = np.asarray(pack(model).log_weights, np.float64).clip(np.log(_LEAST_CHANCE))
    return Parameters(np.log(options[..., 0] / options[..., 1]), log_weights)


def implied_smoothing(
    trees: Trees,
    mean: Float[np.ndarray, "components decisions"],
    parameters: Parameters,
    statistics: Statistics,
) -> Smoothing:
    """The smoothing under which an M-step leaves these parameters nearest to where they are.

    A fitted model is a fixed point of EM, so with its own ballots this is the smoothing that it
    was fitted with. `statistics` are those that it expects of the ballots.
    """
    # In standard errors, roughly. The arcsine makes those alike for all chances.
    scale = np.sqrt(statistics.options.sum(-1).clip(0))

    def angles(log_odds: Float[np.ndarray, "components decisions"]) -> Float[np.ndarray, " _"]:
        return np.ravel(scale * np.arcsin(expit(np.asarray(log_odds, np.float64)) ** 0.5))

    def smoothing_of(logs: Float[np.ndarray, " settings"]) -> Smoothing:
        values = np.exp(logs).tolist()
        return Variances(*values) if values[1:] else values[0]

    def moves(logs: Float[np.ndarray, " settings"]) -> Float[np.ndarray, " _"]:
        found, _ = maximise(trees, Prior(smoothing_of(logs), mean), statistics, parameters)
        return angles(found.log_odds) - angles(parameters.log_odds)

    def slopes(logs: Float[np.ndarray, " settings"]) -> Float[np.ndarray, "_ settings"]:
        """By wide differences, since the M-step may be in float32."""
        steps = 0.1 * np.eye(len(logs))
        return np.stack([moves(logs + step) - moves(logs - step) for step in steps], axis=1) / 0.2

    trees, statistics = jax.device_put((trees, statistics))
    fits = [
        least_squares(moves, np.log(start), slopes, np.log(bounds), max_nfev=_MOST_TRIALS)
        for start, bounds in ((Variances(), _VARIANCES), ([1.0], _AMOUNTS))
    ]
    return smoothing_of(min(fits, key=lambda found: found.cost).x)


def _options_of(model: Distribution, room: int) -> Float[np.ndarray, "components decisions 2"]:
    """The chance that a full ranking from each component takes each option."""
    layout = layout_of(model)
    chances = iter(np.split(np.exp(np.asarray(entries_of(model), np.float64)), layout.offsets[1:]))
    options = np.zeros((len(layout.trees), room, 2))
    for own, tree in zip(options, layout.trees, strict=True):
        for factor, start, entries in zip(
            tree.factors, tree.first_decisions, chances, strict=False
        ):
            decisions = decisions_of(factor.kind, factor.shape)
            taken = own[start : start + len(decisions.stage)]
            if factor.kind == "lattice":
                reached = np.eye(1, len(taken) + 1)[0]
                for cell, chance in enumerate(entries.reshape(-1, 2)):
                    taken[cell] = reached[cell] * chance
                    reached[decisions.child[cell]] += taken[cell]
            else:
                paths = outcome_paths(factor.kind, factor.shape)
                np.add.at(taken.ravel(), paths[paths != END], entries[np.nonzero(paths != END)[0]])
    return options
