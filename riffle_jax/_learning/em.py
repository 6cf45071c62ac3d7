"""The M-step, and the loop that alternates it with the E-step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._base.rankings import Rankings
from riffle_jax._factors.level import AnyArray
from riffle_jax._factors.logspace import log_normalise, safe_log
from riffle_jax._learning.ballots import Picks
from riffle_jax._learning.problem import Counts, Parameters
from riffle_jax._learning.smoothing import Strengths, pseudo_counts, shares
from riffle_jax._learning.steps import (
    Steps,
    count_steps,
    paths_of,
    real_length,
    steps_of,
    tables_of,
)
from riffle_jax._models.layout import Layout
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.riffle import RiffleModel

_BLOCK = 36
_MOST_MOMENTUM = 0.92
_NOISE = 1e-3  # In a sampled log-likelihood, as a share of it.


class Expectation(Protocol):
    """An E-step over all ballots: their total log-likelihood, and their expected counts."""

    ballots: float
    missing: float  # As `missing_share` gives it. Above 0, the E-step is an estimate.

    def __call__(self, parameters: Parameters) -> tuple[float, Counts]: ...


class Limits(NamedTuple):
    iterations: int
    tolerance: float  # The least change, in nats per ballot, that is worth another iteration.


class Run(NamedTuple):
    """The state of EM after some iterations."""

    parameters: Parameters
    counts: Counts  # As expected under `parameters`.
    log_likelihoods: tuple[float, ...] = ()
    objective: float = -np.inf
    converged: bool = False


def uniform_parameters(layout: Layout) -> Parameters:
    n_trees = len(layout.hierarchies)
    return Parameters(np.log(steps_of(layout).uniform), np.full(n_trees, -np.log(n_trees)))


def start_at(expectation: Expectation, parameters: Parameters) -> Run:
    return Run(parameters, expectation(parameters)[1])


def start_from(layout: Layout, ballots: Rankings) -> Run:
    """The start whose first M-step fits one tree to these top-k ballots."""
    counts = count_steps(layout, Picks.of(ballots.tiers), ballots.weights)
    return Run(uniform_parameters(layout), Counts(counts, np.ones(1)))


def iterate(
    expectation: Expectation,
    steps: Steps,
    run: Run,
    smoothing: Strengths | float | Float[AnyArray, " steps"],
    limits: Limits,
    watch: Callable[[Run], None] = lambda run: None,
) -> Run:
    """Run EM until its objective settles.

    With `Strengths`, the prior follows the expected counts. Otherwise it is fixed, as a number or
    as pseudo-counts, and the objective (the log-posterior per ballot) never falls.
    """
    steps = jax.device_put(steps)
    while not run.converged and len(run.log_likelihoods) < limits.iterations:
        if expectation.missing:
            run = _sampled_block(expectation, steps, run, smoothing, limits)
            watch(run)
            continue
        parameters, log_prior = maximise(steps, run.counts, smoothing)
        total, counts = expectation(parameters)
        objective = log_likelihood = total / expectation.ballots
        if not isinstance(smoothing, Strengths):
            objective += float(log_prior) / expectation.ballots
        converged = abs(objective - run.objective) <= limits.tolerance
        run = Run(parameters, counts, (*run.log_likelihoods, log_likelihood), objective, converged)
        watch(run)
    return run


def _sampled_block(
    expectation: Expectation,
    steps: Steps,
    run: Run,
    smoothing: Strengths | float | Float[AnyArray, " steps"],
    limits: Limits,
) -> Run:
    """Some iterations of Monte Carlo EM.

    EM creeps when most of each ranking is missing, so its steps get momentum. The last iteration
    fits the mean counts of the later ones, which takes most of the noise out again.
    """
    length = min(_BLOCK, limits.iterations - len(run.log_likelihoods))
    momentum, previous = _MOST_MOMENTUM * expectation.missing, None
    counts, scores, third = [run.counts], [], max(1, length // 3)
    for left in reversed(range(length)):
        recent = counts[-(third if left == 0 else 1) :]
        mean = jax.tree.map(lambda *terms: np.mean(terms, axis=0), *recent)
        parameters = plain = maximise(steps, mean, smoothing)[0]
        if previous is not None and left:
            parameters = _carried_on(steps, plain, previous, momentum)
        total, found = expectation(parameters)
        previous = plain
        counts.append(found)
        scores.append(total / expectation.ballots)
    objective, before = np.mean(scores[-third:]), np.mean(scores[-2 * third : -third] or -np.inf)
    converged = bool(objective - before <= max(third * limits.tolerance, -_NOISE * objective))
    return Run(parameters, counts[-1], (*run.log_likelihoods, *scores), float(objective), converged)


@jax.jit
def _carried_on(steps: Steps, now: Parameters, before: Parameters, momentum: float) -> Parameters:
    change = jnp.where(before.log_steps > -jnp.inf, now.log_steps - before.log_steps, 0)
    odds = jnp.exp(now.log_steps + momentum * change.clip(-1, 1))
    return now._replace(log_steps=safe_log(shares(steps, odds)))


@jax.jit
def maximise(
    steps: Steps, counts: Counts, smoothing: Strengths | float | Float[Array, " steps"]
) -> tuple[Parameters, Float[Array, ""]]:
    """The M-step, and the log-prior of its result, which is 0 at the prior's own mean."""
    if isinstance(smoothing, Array) and smoothing.ndim == 1:
        prior = smoothing
    else:
        prior = pseudo_counts(steps, counts.steps, cast(Strengths | float, smoothing))
    log_steps = safe_log(shares(steps, counts.steps + prior))
    # One pseudo-ballot keeps a component that has lost its ballots from vanishing.
    log_weights = log_normalise(jnp.log1p(counts.trees))
    log_ratio = jnp.where(prior > 0, log_steps - safe_log(shares(steps, prior)), 0)
    evenness = log_weights.sum() + len(log_weights) * float(np.log(len(log_weights)))
    return Parameters(log_steps, log_weights), (prior * log_ratio).sum() + evenness


def by_tree(
    layout: Layout, parameters: Parameters
) -> Iterator[tuple[Layout, Float[np.ndarray, " steps"], float]]:
    """Each tree's layout, log-steps without padding, and log-weight."""
    log_steps, log_weights = jax.device_get(parameters)
    pieces = np.split(log_steps, np.cumsum([*map(real_length, layout.trees)]))
    return zip(layout.trees, pieces, log_weights, strict=False)


def model_of(layout: Layout, parameters: Parameters) -> RiffleModel | RiffleMixture:
    """The model that these parameters describe."""
    if not isinstance(parameters.log_steps, jax.core.Tracer):
        parameters = jax.device_get(parameters)  # On the host, nothing has to be compiled.
    tables = jax.device_put(tables_of(paths_of(layout), parameters.log_steps))
    if len(layout.hierarchies) == 1:
        return RiffleModel(tables, layout)
    return RiffleMixture(tables, layout, jax.device_put(parameters.log_weights))
