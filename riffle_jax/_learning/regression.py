"""A regression of the items' utilities on covariates: a linear head over one tree."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._core.compiling import jit_recent
from riffle_jax._core.decisions import log_options_of
from riffle_jax._core.entries import room_of
from riffle_jax._core.padding import padded
from riffle_jax._heads.predictor import Predictor
from riffle_jax._learning.e_step import Parameters, outputs_of
from riffle_jax._learning.em import Budget
from riffle_jax._learning.headed import shifts_of
from riffle_jax._learning.people import People, most_evident_variance
from riffle_jax._learning.prior import Regression
from riffle_jax._learning.problem import Problem
from riffle_jax._learning.runs import Run
from riffle_jax._learning.settings import Settings
from riffle_jax._search.plackett_luce import fit_utilities

VAGUE = 25.0  # The prior variance of a coefficient that is not to be shrunk.
_ROWS_AT_ONCE = 1024
# The tree and the coefficients each step as if the other stood still, which together is up to twice
# too far. Momentum needs steps that are at most 4/3 too long.
_DAMPING = 1.5
_ROUGH_TOLERANCE = 0.02  # In nats per ballot, for the fit that only weighs the covariates.


def fit_linear_head(
    people: People,
    pooled: Run,
    settings: Settings,
    fit: Callable[[str, Problem, Run, Budget], Run],
) -> Run:
    """Each covariate is shrunk by the prior that has most evidence, judged from a fit with none."""
    utilities = fit_utilities(people.rows.merged())
    problem = people.problem(pooled.layout, settings.interleaving, settings.mesh, utilities)
    start = pooled.again(coefficients=padded(utilities[None], [people.design.shape[1]]))
    gradients = row_gradients(problem, start.state.parameters, len(people.rows))
    curvature, wide = curvature_of(people, gradients), np.full(len(people.covariates), VAGUE)
    rough = settings.budget._replace(tolerance=max(settings.budget.tolerance, _ROUGH_TOLERANCE))
    vague = fit("effects", problem, with_variances(people, start, curvature, wide), rough)
    estimates, information = _with_information(people, problem, vague.state.parameters)
    covariance = np.linalg.inv(information).reshape(2 * estimates.shape)
    # A score test takes each covariate alone, and so sees two that say the same. Wald's test holds
    # the others fixed, and so sees two that mask each other.
    variances = np.maximum(
        people.variances_by_score(gradients),
        [
            _variance_by_wald(estimates[part], covariance[part, :, part])
            for part in people.columns()
        ],
    )
    shrunk = with_variances(people, vague if variances.any() else start, information, variances)
    return fit("regression", problem, shrunk, settings.budget)


def with_variances(
    people: People,
    run: Run,
    curvature: Float[np.ndarray, "coefficients coefficients"],
    variances: Float[np.ndarray, " covariates"],
) -> Run:
    """A new run. The intercept stays as it is, since the tree's own log-odds can say the same."""
    by_feature, coefficients = (
        people.by_feature(0, variances),
        np.array(run.state.parameters.coefficients),
    )
    coefficients[1:] *= by_feature[1:, None] > 0
    prior = run.prior._replace(regression=Regression.of(by_feature, curvature))
    run = run._replace(prior=prior).again(coefficients=coefficients)
    return run._replace(state=run.state._replace(damping=np.float64(_DAMPING)))


def predictor_of(people: People, run: Run) -> Predictor:
    log_odds, _, _, coefficients = run.state.parameters
    assert coefficients is not None
    at_zero = log_odds[:, : room_of(run.layout)] - shifts_of(run.layout, coefficients[0])
    return Predictor((coefficients[None],), at_zero, run.layout, people.covariates)


def row_gradients(
    problem: Problem, parameters: Parameters, n_rows: int
) -> Float[np.ndarray, "rows items"]:
    """The gradient of each row's log-probability in its utilities."""
    assert parameters.coefficients is not None
    by_row = np.zeros((n_rows + 1, parameters.coefficients.shape[1]))
    for part, of_part in zip(problem.parts, _row_gradients(problem, parameters), strict=True):
        by_row[part.index] = of_part
    return by_row[:-1]


@jit_recent
def _row_gradients(
    problem: Problem, parameters: Parameters
) -> list[Float[Array, "chunks rows items"]]:
    log_options = log_options_of(parameters.log_odds)

    def of_part(part: Any) -> Array:
        def of_chunk(chunk: tuple[Array, Array]) -> Array:
            utilities = outputs_of(problem, parameters, chunk[1])
            score = partial(part.scorer.log_prob, log_options, chunk[0])
            return jax.grad(lambda outputs: score(outputs).sum())(utilities).T

        return jax.lax.map(of_chunk, (part.rows, part.index))

    return [*map(of_part, problem.parts)]


def curvature_of(
    people: People, gradients: Float[np.ndarray, "people items"]
) -> Float[np.ndarray, "coefficients coefficients"]:
    """Roughly the information: the features' covariance times that of the people's gradients."""
    sizes = people.rows.weights * (gradients**2).sum(1)
    of_items = gradients.T @ (people.rows.weights[:, None] * gradients) / (sizes.sum() or 1)
    return np.kron(people.design.T @ (sizes[:, None] * people.design), of_items)


def _with_information(
    people: People, problem: Problem, parameters: Parameters
) -> tuple[Float[np.ndarray, "features items"], Float[np.ndarray, "coefficients coefficients"]]:
    """From the outer products of people's gradients. The intercept stands in for the whole tree."""
    gradients, estimates = (
        row_gradients(problem, parameters, len(people.rows)),
        parameters.coefficients,
    )
    assert estimates is not None
    shape = estimates.shape

    information = np.eye(shape[0] * shape[1]) / VAGUE
    for rows in np.array_split(np.arange(len(gradients)), -(-len(gradients) // _ROWS_AT_ONCE)):
        each = (people.design[rows, :, None] * gradients[rows, None]).reshape(len(rows), -1)
        information += each.T @ (people.rows.weights[rows, None] * each)
    # The fit was rough, and one step of Newton's method takes it most of the remaining way.
    gradient = people.design.T @ (people.rows.weights[:, None] * gradients)
    gradient[1:] -= estimates[1:] / VAGUE
    return estimates + np.linalg.solve(information, gradient.ravel()).reshape(shape), information


def _variance_by_wald(
    estimates: Float[np.ndarray, "features items"],
    covariance: Float[np.ndarray, "features items features items"],
) -> float:
    spreads, directions = np.linalg.eigh(covariance.reshape(estimates.size, -1))
    return most_evident_variance(estimates.ravel() @ directions / spreads, 1 / spreads - 1 / VAGUE)
