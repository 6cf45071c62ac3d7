"""A regression of the items' utilities on covariates: a linear head over one tree."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from riffle_jax._base.tiers import is_inexact
from riffle_jax._core.compiling import jit_recent
from riffle_jax._core.decisions import log_options_of
from riffle_jax._core.entries import room_of
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import padded
from riffle_jax._heads.link import shifts, stacked_links
from riffle_jax._heads.predictor import Predictor
from riffle_jax._learning.e_step import Parameters, outputs_of
from riffle_jax._learning.headed import headed_scorers
from riffle_jax._learning.people import People, most_evident_variance
from riffle_jax._learning.prior import Regression
from riffle_jax._learning.problem import Problem, part_of, rows_of
from riffle_jax._learning.runs import Run
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.subsets import observed_share
from riffle_jax._learning.trees import Trees
from riffle_jax._search.plackett_luce import fit_utilities

VAGUE = 25.0  # The prior variance of a coefficient that is not to be shrunk.
_ROWS_AT_ONCE = 1024


def fit_linear_head(
    people: People, pooled: Run, settings: Settings, fit: Callable[[str, Problem, Run], Run]
) -> Run:
    """Each covariate is shrunk by the prior that has most evidence, judged from a fit with none."""
    problem = regression_problem(people, pooled.layout, settings.interleaving, settings.mesh)
    utilities = fit_utilities(people.rows.merged())
    start = anchored(pooled, padded(utilities[None], [people.design.shape[1]]))
    slopes = slopes_of(problem, start.state.parameters, len(people.rows))
    curvature, wide = curvature_of(people, slopes), np.full(len(people.covariates), VAGUE)
    vague = fit("effects", problem, with_variances(people, start, curvature, wide))
    estimates, covariance = _with_covariance(people, problem, vague.state.parameters)
    # The first test sees covariates that say the same, and the second those that mask each other.
    variances = np.maximum(
        people.variances_by_score(slopes),
        [_variance_by_wald(estimates[own], covariance[own, :, own]) for own in people.columns()],
    )
    shrunk = with_variances(people, vague if variances.any() else start, curvature, variances)
    return fit("regression", problem, shrunk)


def with_variances(
    people: People,
    run: Run,
    curvature: Float[np.ndarray, "coefficients coefficients"],
    variances: Float[np.ndarray, " covariates"],
) -> Run:
    """A new run. The intercept stays as it is, since the tree's own log-odds can say the same."""
    own, coefficients = people.by_feature(0, variances), np.array(run.state.parameters.coefficients)
    coefficients[1:] *= own[1:, None] > 0
    prior = run.prior._replace(regression=Regression.of(own, curvature))
    return run._replace(prior=prior).again(coefficients=coefficients)


def regression_problem(
    people: People, layout: Layout, interleaving: str, mesh: Mesh | None
) -> Problem:
    trees = Trees.of(layout, interleaving)
    tiers, weights = people.rows.tiers, people.rows.weights
    parts, length = [], [rows_of(len(tiers))]
    for scorer, wanted in headed_scorers(layout, tiers):
        rows = np.flatnonzero(wanted)
        part = part_of(scorer, scorer.chunk, tiers, rows, mesh.size if mesh else 1)
        if is_inexact(tiers[rows]).any():
            share = observed_share(layout, trees.even.shape[1], tiers[rows], weights[rows], False)
            part = part._replace(observed=share)
        parts.append(part)
    return Problem(
        trees,
        float(weights.sum()),
        None,
        (*parts,),
        padded(weights, length),
        features=padded(people.design, length).T,
        mesh=mesh,
    )


def predictor_of(people: People, run: Run) -> Predictor:
    log_odds, _, _, coefficients = run.state.parameters
    assert coefficients is not None
    own = log_odds[:, : room_of(run.layout)]
    return Predictor((coefficients[None],), own, run.layout, people.covariates)


def slopes_of(
    problem: Problem, parameters: Parameters, n_rows: int
) -> Float[np.ndarray, "rows items"]:
    """Of each row's score, in its utilities."""
    assert parameters.coefficients is not None
    found = np.zeros((n_rows + 1, parameters.coefficients.shape[1]))
    for part, own in zip(problem.parts, _slopes(problem, parameters), strict=True):
        found[part.index] = own
    return found[:-1]


@jit_recent
def _slopes(problem: Problem, parameters: Parameters) -> list[Float[Array, "chunks rows items"]]:
    log_options = log_options_of(parameters.log_odds)

    def of_part(part: Any) -> Array:
        def of_chunk(chunk: tuple[Array, Array]) -> Array:
            utilities = outputs_of(problem, parameters, chunk[1])
            score = partial(part.scorer.log_prob, log_options, chunk[0])
            return jax.grad(lambda own: score(own).sum())(utilities).T

        return jax.lax.map(of_chunk, (part.rows, part.index))

    return [*map(of_part, problem.parts)]


def anchored(pooled: Run, coefficients: Float[np.ndarray, "features items"]) -> Run:
    """With the same model for an average person, whose utilities are the first coefficients.

    Those are Plackett-Luce's. How a change of utility moves a split depends on the utilities that
    its items have already.
    """
    link = jax.tree.map(lambda own: own[0], stacked_links(pooled.layout, room_of(pooled.layout)))
    moved = np.asarray(_shifts(link, coefficients[0, :, None])).T
    moved = padded(moved, pooled.prior.mean.shape)
    run = pooled._replace(prior=pooled.prior._replace(mean=pooled.prior.mean - moved))
    return run.again(log_odds=pooled.fitted.log_odds - moved, coefficients=coefficients)


_shifts = jit_recent(shifts)


def curvature_of(
    people: People, slopes: Float[np.ndarray, "people items"]
) -> Float[np.ndarray, "coefficients coefficients"]:
    """About: the features' covariance times the slopes', where a long ballot counts for more."""
    sizes = people.rows.weights * (slopes**2).sum(1)
    of_items = slopes.T @ (people.rows.weights[:, None] * slopes) / (sizes.sum() or 1)
    return np.kron(people.design.T @ (sizes[:, None] * people.design), of_items)


def _with_covariance(
    people: People, problem: Problem, parameters: Parameters
) -> tuple[Float[np.ndarray, "features items"], Float[np.ndarray, "features items features items"]]:
    """From the outer products of people's slopes. The intercept stands in for the whole tree."""
    slopes, estimates = slopes_of(problem, parameters, len(people.rows)), parameters.coefficients
    assert estimates is not None
    shape = estimates.shape

    information = np.eye(shape[0] * shape[1]) / VAGUE
    for rows in np.array_split(np.arange(len(slopes)), -(-len(slopes) // _ROWS_AT_ONCE)):
        each = (people.design[rows, :, None] * slopes[rows, None]).reshape(len(rows), -1)
        information += each.T @ (people.rows.weights[rows, None] * each)
    covariance = np.linalg.inv(information)
    # EM stops at a gain per ballot, which for many ballots is still a standard error away.
    left = people.design.T @ (people.rows.weights[:, None] * slopes)
    left[1:] -= estimates[1:] / VAGUE
    estimates = estimates + (covariance @ left.ravel()).reshape(shape)
    return estimates, covariance.reshape(*shape, *shape)


def _variance_by_wald(
    estimates: Float[np.ndarray, "features items"],
    covariance: Float[np.ndarray, "features items features items"],
) -> float:
    spreads, directions = np.linalg.eigh(covariance.reshape(estimates.size, -1))
    return most_evident_variance(estimates.ravel() @ directions / spreads, 1 / spreads - 1 / VAGUE)
