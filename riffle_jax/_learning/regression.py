"""A regression of the items' utilities on covariates: a linear head over one tree."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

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

MOST_EFFECTS = 4096  # Their covariance is one matrix, of 128 MB.
VAGUE = 25.0  # The prior variance of an effect that is reported. It only keeps it finite.
# Another tree would move a covariate's effects by about this share of their typical size, however
# many ballots there are. docs/results.md has the simulation.
_BY_THE_TREE = 0.07
_ROWS_AT_ONCE = 1024


class Effect(NamedTuple):
    """How much a covariate raises an item's utility, less the mean of that over all items.

    Attributes:
        covariate: Its name.
        level: A category, or None for a number, whose effect is that of each unit.
        item: The item's name.
        estimate: In log-odds: of this item coming first, against an average one.
        standard_error: Within 1.96 of these either way is a 95% interval.
        reference: The category that `level` is set against, which is the commonest.
    """

    covariate: str
    level: str | None
    item: str
    estimate: float
    standard_error: float
    reference: str | None = None


def regress(
    people: People, pooled: Run, settings: Settings, fit: Callable[[str, Problem, Run], Run]
) -> tuple[Run, tuple[Effect, ...]]:
    """The effects are not shrunk, so that their intervals hold. Those of the run are."""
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
    return fit("regression", problem, shrunk), (*_effects(people, estimates, covariance),)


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

    def information(weights: Float[np.ndarray, " people"]) -> np.ndarray:
        total = np.eye(shape[0] * shape[1]) / VAGUE
        for rows in np.array_split(np.arange(len(slopes)), -(-len(slopes) // _ROWS_AT_ONCE)):
            own = (people.design[rows, :, None] * slopes[rows, None]).reshape(len(rows), -1)
            total += own.T @ (weights[rows, None] * own)
        return total

    covariance = np.linalg.inv(information(people.rows.weights))
    # EM stops at a gain per ballot, which for many ballots is still a standard error away.
    left = people.design.T @ (people.rows.weights[:, None] * slopes)
    left[1:] -= estimates[1:] / VAGUE
    estimates = estimates + (covariance @ left.ravel()).reshape(shape)
    if (people.squares != people.rows.weights).any():
        covariance = covariance @ information(people.squares) @ covariance
    return estimates, covariance.reshape(*shape, *shape)


def _variance_by_wald(
    estimates: Float[np.ndarray, "features items"],
    covariance: Float[np.ndarray, "features items features items"],
) -> float:
    spreads, directions = np.linalg.eigh(covariance.reshape(estimates.size, -1))
    return most_evident_variance(estimates.ravel() @ directions / spreads, 1 / spreads - 1 / VAGUE)


def _effects(
    people: People,
    estimates: Float[np.ndarray, "features items"],
    covariance: Float[np.ndarray, "features items features items"],
) -> Iterator[Effect]:
    items = people.rows.items
    centring = np.eye(len(items)) - 1 / len(items)
    for covariate, own in zip(people.covariates, people.columns(), strict=True):
        levels, base = covariate.categories, int(np.argmax(covariate.means))
        for index, level in enumerate(levels or [None]):
            if levels and index == base:
                continue
            pair, signs = own.start + np.array([index, base]), np.array([1, -bool(levels)])
            spread = np.einsum("a,aibj,b->ij", signs, covariance[pair][:, :, pair], signs)
            sizes = centring @ (signs @ estimates[pair])
            variances = np.diag(centring @ spread @ centring).clip(0)
            variances = variances + _BY_THE_TREE**2 * max(0, np.mean(sizes**2 - variances))
            sizes, errors = sizes / covariate.scale, np.sqrt(variances) / covariate.scale
            for cells in zip(items, sizes.tolist(), errors.tolist(), strict=True):
                yield Effect(covariate.name, level, *cells, levels[base] if levels else None)
