"""A mixture whose weights depend on the person: a multinomial logit, fitted inside EM.

Each E-step first brings the logit to its optimum for the current components, and then counts
with each person's own memberships. That is Liu and Rubin's ECME (1994), so the objective rises.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import softmax

from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import distinct_rows, is_inexact, without_gaps
from riffle_jax._factors.layout import Layout
from riffle_jax._learning.ballots import folds_of, weight_scale
from riffle_jax._learning.e_step import Inputs, Statistics
from riffle_jax._learning.mixtures import Start
from riffle_jax._learning.problem import ByRow, Problem
from riffle_jax._learning.result import FitResult, stop_reason
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.solve import solve
from riffle_jax._learning.trees import Fitted, Parameters, model_of, trees_of
from riffle_jax._models.logit import Covariate, Logit, features_of
from riffle_jax._models.mixture import with_logit

Coefficients = Float[np.ndarray, "features components"]

# Of a coefficient's prior: from a few points of a bloc's share to all of it, per category or
# standard deviation.
_VARIANCES = (0.01, 0.1, 1.0, 10.0)
_OF_INTERCEPT = 10.0
_LEAST_GAIN = 1.5  # Held-out nats in all, for a covariate to be used.
_ENOUGH_HELD_OUT = 10_000


class People:
    """The distinct pairs of a ballot and its covariates, with the weight of each."""

    def __init__(self, data: Rankings, values: Mapping[str, Values]) -> None:
        self.covariates = tuple(Covariate.of(*pair, data.weights) for pair in values.items())
        counted = data.weights > 0
        features = features_of(self.covariates, values, len(data))[counted]
        tiers, weights = without_gaps(data.tiers[counted]), data.weights[counted]
        weights = weights * weight_scale(weights)
        ballots, rows = distinct_rows(tiers)
        copies, inverse = distinct_rows(np.column_stack([rows, features]))
        self.ballots = Rankings(data.items, tiers[ballots], np.bincount(rows, weights))
        self.rows, self.features = rows[copies], features[copies]
        self.weights = np.bincount(inverse, weights)

    def digest(self) -> str:
        """By which a checkpoint knows the same people."""
        arrays = (array.tobytes() for array in (self.rows, self.features, self.weights))
        return hashlib.sha256(repr(self.covariates).encode() + b"".join(arrays)).hexdigest()


@dataclass(frozen=True)
class _Likelihood:
    """That of the logit, while the components are held still."""

    joint: Float[np.ndarray, "people components"]
    log_weights: Float[np.ndarray, " components"]
    features: Float[np.ndarray, "people features"]
    weights: Float[np.ndarray, " people"]

    def total(self, coefficients: Coefficients) -> tuple[float, Coefficients]:
        """The log-likelihood, and its gradient."""
        shifts = self.features @ coefficients
        (posterior, seen), (prior, all_told) = map(
            _normalised, (self.joint + shifts, self.log_weights + shifts)
        )
        gradient = self.features.T @ (self.weights[:, None] * (posterior - prior))
        return float(self.weights @ (seen - all_told)), gradient

    def best(
        self, variances: Float[np.ndarray, " features"], start: Coefficients
    ) -> tuple[Coefficients, float]:
        """The posterior mode, and its log-posterior. A variance of 0 holds a coefficient at 0."""
        information = self.weights @ self.features**2 / len(self.log_weights)
        scale = np.sqrt(variances / (1 + variances * information))[:, None]
        precisions = np.divide(1, variances, out=0 * variances, where=variances > 0)[:, None]

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            coefficients = (scale > 0) * start + scale * step.reshape(start.shape)
            total, gradient = self.total(coefficients)
            penalty = (precisions * coefficients**2).sum() / 2
            return penalty - total, (scale * (precisions * coefficients - gradient)).ravel()

        limits = {"ftol": 0, "gtol": 1e-2, "maxiter": 100}
        found = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=limits)
        return (scale > 0) * start + scale * found.x.reshape(start.shape), -float(found.fun)


def fit_with_covariates(
    rng: np.random.Generator, people: People, start: Start, settings: Settings
) -> FitResult:
    """Go on from blocs that were found without the covariates."""
    layout, with_tables = start.layout, settings.of_components != "lattice"
    ballots, trees = people.ballots, trees_of(layout, with_tables)
    by_row, total = ByRow(layout, ballots.tiers, with_tables), float(people.weights.sum())

    def likelihood_at(parameters: Parameters) -> _Likelihood:
        joint = by_row.scores(parameters)[0].T[people.rows]
        log_weights = np.asarray(parameters.log_weights, np.float64)
        return _Likelihood(joint, log_weights, people.features, people.weights)

    settings.progress("weighing the covariates")
    first = likelihood_at(start.run.state.parameters)
    variances = _choose_variances(rng, first, people.covariates)
    coefficients = np.zeros((len(variances), len(layout.trees)))

    def e_step(parameters: Parameters) -> Statistics:
        nonlocal coefficients
        likelihood = likelihood_at(parameters)
        coefficients, objective = likelihood.best(variances, coefficients)
        memberships = _normalised(likelihood.joint + people.features @ coefficients)[0]
        shares = [np.bincount(people.rows, people.weights * own) for own in memberships.T]
        # The logit's intercept takes the place of the weights, and these counts hold those still.
        steady = (total + len(shares)) * np.exp(likelihood.log_weights) - 1
        return Statistics(np.array(objective), by_row.counts(parameters, np.array(shares)), steady)

    settings.progress("fitting by EM, with the covariates")
    inputs = Inputs(trees, total, np.zeros(trees.uniform.shape))
    sample = ballots if is_inexact(ballots.tiers).any() else None
    problem = Problem(layout, inputs, sample=sample, e_step=e_step)
    (run,) = solve([problem], [start.run.again(settings.smoothing)], settings.budget)
    last = likelihood_at(run.state.parameters)
    coefficients = last.best(variances, coefficients)[0]

    population = people.weights @ softmax(last.log_weights + people.features @ coefficients, 1)
    log_weights, order = np.log(population / total), np.argsort(-population, kind="stable")
    coefficients[0] += last.log_weights - log_weights
    shifted = last.joint + log_weights - last.log_weights
    score = replace(last, joint=shifted, log_weights=log_weights).total(coefficients)[0] / total
    parameters = Parameters(run.state.parameters.log_odds[order], log_weights[order])
    model = model_of(Fitted(Layout.joined([layout.trees[i] for i in order]), parameters))
    model = with_logit(model, Logit(coefficients[:, order], people.covariates))
    scores = np.array([*run.log_likelihoods[:-1], score])
    return FitResult(model, scores, (), stop_reason(run.state.converged))


def _choose_variances(
    rng: np.random.Generator, likelihood: _Likelihood, covariates: tuple[Covariate, ...]
) -> Float[np.ndarray, " features"]:
    """For each covariate in turn, the variance that predicts held-out people best, or 0."""
    folds = [
        [replace(likelihood, weights=own) for own in fold]
        for fold in folds_of(rng, likelihood.weights, _ENOUGH_HELD_OUT)
    ]
    widths = [1, *(len(covariate.means) for covariate in covariates)]
    chosen = [_OF_INTERCEPT, *[0.0] * len(covariates)]
    fits = [np.zeros((sum(widths), len(likelihood.log_weights)))] * len(folds)

    def held_out(index: int, variance: float) -> float:
        variances = np.repeat([*chosen[:index], variance, *chosen[index + 1 :]], widths)
        fits[:] = (seen.best(variances, own)[0] for (seen, _), own in zip(folds, fits, strict=True))
        scores = (unseen.total(own)[0] for (_, unseen), own in zip(folds, fits, strict=True))
        return sum(scores) + _LEAST_GAIN * (variance == 0)

    for index in range(1, len(chosen)):
        chosen[index] = max((0.0, *_VARIANCES), key=lambda variance: held_out(index, variance))
    return np.repeat(chosen, widths)


def _normalised(
    logits: Float[np.ndarray, "people components"],
) -> tuple[Float[np.ndarray, "people components"], Float[np.ndarray, " people"]]:
    """The softmax and the log-sum, from one exponential."""
    peak = logits.max(axis=1)
    odds = np.exp(logits - peak[:, None])
    totals = odds.sum(axis=1)
    return odds / totals[:, None], peak + np.log(totals)
