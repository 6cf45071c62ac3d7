"""Fitting by L-BFGS, for ballots with items not compared. EM creeps where most is missing."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit, log_softmax

from riffle_jax._base.tiers import NOT_COMPARED, is_top_k
from riffle_jax._factors.decisions import log_options_of
from riffle_jax._learning import em
from riffle_jax._learning.m_step import Prior, Variances, maximise
from riffle_jax._learning.problem import Problem
from riffle_jax._learning.trees import Parameters, Trees, visits_of

_CERTAIN = 1e6  # A precision, times the least variance, beside which the prior is negligible.
_SCALES = (1 / 16, 1 / 4, 1)  # Of the usual variances of a lattice's shape.
# Subsets blur which cell was met. On held-out ballots, `_precisions` is so many times too high.
_OVERSTATED = 4
# An iteration goes about as far as so many of EM, and so must gain as many times the tolerance.
_STRIDE = 10


def advance(
    problem: Problem, prior: Prior, state: em.State, budget: em.Budget
) -> tuple[em.State, Float[np.ndarray, " iterations"]]:
    """A stretch of iterations, and their log-likelihoods."""
    ballots, first, start = problem.inputs.ballots, max(0, int(state.iteration)), state.parameters
    if state.iteration < 0 and state.statistics.options.any():
        start = jax.device_get(maximise(problem.inputs.trees, prior, state.statistics, start)[0])
    start = problem.agreed(start)  # From here on, every process takes the same steps.
    tolerance = _STRIDE * budget.tolerance
    evaluate, size = _posterior(problem, prior, start)
    latest, gradient = evaluate(np.zeros(size))
    # L-BFGS-B's first step has length 1. On this scale, that is Newton's step.
    scale, states = max(float(np.linalg.norm(gradient)), 1e-9), [latest]

    def loss(step: Float[np.ndarray, " size"]) -> tuple[float, Float[np.ndarray, " size"]]:
        nonlocal latest
        latest, slope = evaluate(scale * step) if step.any() else (states[0], gradient)
        return (states[0].objective - latest.objective) * ballots / scale**2, -slope / scale

    def accept(_: Any) -> None:
        states.append(latest)
        if states[-1].objective - states[-2].objective <= tolerance:
            raise StopIteration

    length = min(em.STRETCH, budget.iterations - first)
    options = {"maxiter": length, "maxls": 5, "ftol": 0, "gtol": 0}
    if gradient @ gradient / 2 > tolerance * ballots / 10:
        minimize(loss, np.zeros(size), (), "L-BFGS-B", True, callback=accept, options=options)
    if len(states) == 1:
        states *= 2
    # A line search that fails has met the rounding of the likelihood.
    converged = len(states) <= length or states[-1].objective - states[-2].objective <= tolerance
    trace = np.array([own.statistics.log_likelihood / ballots for own in states[1:]])
    return states[-1]._replace(
        iteration=np.int32(first + len(trace)), converged=np.bool_(converged)
    ), trace


def evident_variances(problem: Problem, prior: Prior, state: em.State) -> Variances:
    """The variances with the most evidence, by Laplace's approximation around a finished fit.

    Cross-validation would cost some twenty fits.
    """
    log_odds, counts = state.parameters.log_odds, state.statistics.options
    precisions = _precisions(problem, state.parameters)
    slope = counts[..., 0] - counts.sum(-1) * expit(log_odds)
    pull = slope.ravel() + precisions * np.ravel(log_odds - prior.mean)

    def scaled(scale: float) -> Variances:
        copy, *shape, bias = Variances()
        return Variances._make([copy, *(scale * variance for variance in shape), bias])

    def log_evidence(scale: float) -> float:
        design, ends = _design(problem.inputs.trees, scaled(scale / _OVERSTATED))
        root = _whitening(design, ends, precisions)
        return np.square(root.T @ (design.T @ pull)).sum() / 2 + np.log(root.diagonal()).sum()

    return scaled(max(_SCALES, key=log_evidence))


def _posterior(
    problem: Problem, prior: Prior, start: Parameters
) -> tuple[Callable[[np.ndarray], tuple[em.State, np.ndarray]], int]:
    """The state and the gradient after a step, in units of posterior spread; and a step's size."""
    trees, ballots, smoothing = problem.inputs.trees, problem.inputs.ballots, prior.smoothing
    is_gaussian = isinstance(smoothing, Variances)
    variances = (
        smoothing if isinstance(smoothing, Variances) else Variances(*[1 / (1 + smoothing)] * 5)
    )
    added = 0 * trees.uniform if isinstance(smoothing, Variances) else smoothing * trees.uniform
    design, ends = _design(trees, variances)
    offset = np.ravel(start.log_odds - prior.mean).astype(np.float64)
    first_effects = np.zeros(design.shape[1])
    if offset.any():
        certain = np.full(len(offset), _CERTAIN / min(filter(None, variances)))
        exact = _whitening(design, ends, certain)
        first_effects = exact @ (exact.T @ (design.T @ (certain * offset)))
    first_weights = log_softmax(np.asarray(start.log_weights, np.float64))
    whitening = _whitening(
        design, ends, _precisions(problem, start._replace(log_weights=first_weights))
    )
    spread = (1 + ballots * np.exp(first_weights)) ** -0.5

    def evaluate(step: np.ndarray) -> tuple[em.State, np.ndarray]:
        effects = first_effects + whitening @ step[len(spread) :]
        log_odds = prior.mean + (design @ effects).reshape(prior.mean.shape)
        log_weights = log_softmax(first_weights + spread * step[: len(spread)])
        parameters = Parameters(log_odds, log_weights)
        statistics = problem.statistics(parameters)
        counts, members = statistics.options + added, statistics.components + 1
        by_decision = counts[..., 0] - counts.sum(-1) * expit(log_odds)
        by_effect = design.T @ by_decision.ravel() - is_gaussian * effects
        by_weight = members - members.sum() * np.exp(log_weights)
        log_prior = (added * log_options_of(log_odds)).sum() - is_gaussian * effects @ effects / 2
        objective = (statistics.log_likelihood + log_prior + log_weights.sum()) / ballots
        state = em.State(parameters, statistics, np.int32(0), objective, np.False_)
        return state, np.r_[spread * by_weight, whitening.T @ by_effect]

    return evaluate, len(spread) + design.shape[1]


def _design(trees: Trees, variances: Variances) -> tuple[sparse.csc_array, list[int]]:
    """From standard normal effects to log-odds, and where the effects of each kind end."""
    n_trees, size = trees.has_copies.shape
    every = np.arange(n_trees * size)
    groups = (trees.groups + every[::size, None, None]).swapaxes(0, 1).reshape(4, -1)
    copies = np.flatnonzero(trees.has_copies)
    kinds = []
    for variance, rows, group in zip(
        variances, [copies, *[every] * 4], [copies, *groups], strict=True
    ):
        names, column = np.unique(group, return_inverse=True)
        values = np.full(len(rows), variance**0.5)
        kinds.append(sparse.csc_array((values, (rows, column)), (len(every), len(names))))
    return sparse.hstack(kinds, "csc"), np.cumsum([kind.shape[1] for kind in kinds]).tolist()


def _whitening(
    design: sparse.csc_array, ends: list[int], precisions: Float[np.ndarray, " decisions"]
) -> sparse.csc_array:
    """A square root of the effects' covariance, had the log-odds been seen this precisely.

    This is Gram-Schmidt. Groups nest, so the effects of one kind are orthogonal already.
    """
    identity = sparse.eye_array(design.shape[1], format="csc")
    hessian = identity + design.T @ sparse.diags_array(precisions) @ design
    root = identity[:, :0]
    for end in ends:
        own = identity[:, root.shape[1] : end]
        own -= root @ (root.T @ (hessian @ own))
        lengths = own.multiply(hessian @ own).sum(0) ** 0.5
        root = sparse.hstack([root, own.multiply(1 / lengths[None])], "csc")
    return root


def _precisions(problem: Problem, parameters: Parameters) -> Float[np.ndarray, " decisions"]:
    """Roughly what the ballots say of each decision. Only the speed of the fit depends on it."""
    data, counted = problem.sample, problem.inputs.counted.sum(-1)
    assert data
    weights = data.weights * problem.inputs.ballots / data.weights.sum()
    weights *= ~(is_top_k(data.tiers) & counted.any())
    compared = (data.tiers != NOT_COMPARED).astype(np.float32)
    weights *= 1 - 1 / (1 + data.tiers.max(1).clip(0)) ** 2  # Ties hide some of the order.
    visits = np.zeros(counted.shape)
    for own, tree, log_odds in zip(visits, problem.layout.trees, parameters.log_odds, strict=True):
        seen = []
        for factor in tree.factors:
            (p, q), (a, b) = factor.shape, (compared[:, side].sum(1) for side in factor.node)
            seen.append(
                weights @ (a * b / (a + b).clip(1) * (1 / p + 1 / q) if q else (a / p) ** 2)
            )
        own[: tree.first_decisions[-1]] = np.repeat(seen, np.diff(tree.first_decisions))
        own *= visits_of(tree, log_odds)
    visits = counted + visits * np.exp(parameters.log_weights)[:, None]
    return np.ravel(visits * expit(parameters.log_odds) * expit(-parameters.log_odds))
