"""The M-step, and the loop that alternates it with the E-step."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._base.rankings import Rankings
from riffle_jax._factors.level import AnyArray
from riffle_jax._factors.logspace import log_normalise, safe_log
from riffle_jax._learning.problem import Counts, Parameters, Part, arrange, expect
from riffle_jax._learning.smoothing import Strengths, pseudo_counts, shares
from riffle_jax._learning.steps import Steps, paths_of, steps_of, tables_of
from riffle_jax._models.layout import Layout
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.riffle import RiffleModel


class Expectation(Protocol):
    """An E-step over all ballots: their mean log-likelihood, and their expected counts."""

    ballots: float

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


class InMemory:
    """The E-step for ballots that are arranged once and kept on the device."""

    def __init__(self, layout: Layout, data: Rankings, closed_form: bool = True) -> None:
        self.parts: Sequence[Part] = jax.device_put(arrange(layout, data, closed_form))
        self.ballots = float(data.weights.sum())

    def __call__(self, parameters: Parameters) -> tuple[float, Counts]:
        found = jax.device_get([expect(part, parameters) for part in self.parts])
        total, counts = jax.tree.map(lambda *terms: sum(terms), *found)
        return float(total) / self.ballots, counts


def uniform_parameters(layout: Layout) -> Parameters:
    n_trees = len(layout.hierarchies)
    return Parameters(np.log(steps_of(layout).uniform), np.full(n_trees, -np.log(n_trees)))


def start_at(expectation: Expectation, parameters: Parameters) -> Run:
    return Run(parameters, expectation(parameters)[1])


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
        parameters, log_prior = maximise(steps, run.counts, smoothing)
        log_likelihood, counts = expectation(parameters)
        objective = log_likelihood
        if not isinstance(smoothing, Strengths):
            objective += float(log_prior) / expectation.ballots
        converged = abs(objective - run.objective) <= limits.tolerance
        run = Run(parameters, counts, (*run.log_likelihoods, log_likelihood), objective, converged)
        watch(run)
    return run


@jax.jit
def maximise(
    steps: Steps, counts: Counts, smoothing: Strengths | float | Float[Array, " steps"]
) -> tuple[Parameters, Float[Array, ""]]:
    """The M-step, and the log-prior of its result, which is 0 at the prior's own mean."""
    is_given = isinstance(smoothing, Array) and smoothing.ndim == 1
    prior = smoothing if is_given else pseudo_counts(steps, counts.steps, smoothing)  # type: ignore[arg-type]
    log_steps = safe_log(shares(steps, counts.steps + prior))
    # One pseudo-ballot keeps a component that has lost its ballots from vanishing.
    log_weights = log_normalise(jnp.log1p(counts.trees))
    log_ratio = jnp.where(prior > 0, log_steps - safe_log(shares(steps, prior)), 0)
    evenness = log_weights.sum() + len(log_weights) * float(np.log(len(log_weights)))
    return Parameters(log_steps, log_weights), (prior * log_ratio).sum() + evenness


def model_of(layout: Layout, parameters: Parameters) -> RiffleModel | RiffleMixture:
    """The model that these parameters describe."""
    if not isinstance(parameters.log_steps, jax.core.Tracer):
        parameters = jax.device_get(parameters)  # On the host, nothing has to be compiled.
    tables = jax.device_put(tables_of(paths_of(layout), parameters.log_steps))
    if len(layout.hierarchies) == 1:
        return RiffleModel(tables, layout)
    return RiffleMixture(tables, layout, jax.device_put(parameters.log_weights))
