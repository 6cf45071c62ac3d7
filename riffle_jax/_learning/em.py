"""One iteration of EM, its stopping rule, and the compiled loop that every fit runs.

Where much is missing, EM's steps are short and keep their direction. So each goes on past the
M-step's result, with Nesterov's momentum. A step that lowers the objective is taken back, and the
momentum starts again (O'Donoghue and Candès, 2015). With m[t] the M-step's result, and k the steps
since the last restart, the next point to try is

    m[t] + k / (k + 2) * (m[t] - m[t - 1])
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.transforms import varying
from riffle_jax._learning.e_step import Parameters, Statistics, expect
from riffle_jax._learning.prior import Mode, Prior, log_prior, maximise, normalised
from riffle_jax._learning.problem import Problem

STRETCH = 32  # The most iterations in one call, so that a fit can be saved or interrupted.
_DAMPING_FACTOR = 2.0  # For each step that went too far although it had no momentum.


class Budget(NamedTuple):
    iterations: int
    tolerance: float  # The least change, in nats per ballot, that is worth another iteration.
    momentum: float = 1.0  # The most, as a share of the last step. 0 is plain EM.


class State(NamedTuple):
    parameters: Parameters
    statistics: Statistics  # As expected under `parameters`.
    mode: Mode  # What the last M-step gave.
    objective: Float[AnyArray, ""] = np.float64(-np.inf)  # The log-posterior per ballot.
    iteration: Int[AnyArray, ""] = np.int32(-1)  # How many are done. The first E-step is not one.
    momentum_steps: Int[AnyArray, ""] = np.int32(0)  # Iterations since one was taken back.
    damping: Float[AnyArray, ""] = np.float64(1)  # Steps are divided by it.
    converged: Bool[AnyArray, ""] = np.False_


def init(parameters: Parameters, statistics: Statistics | None = None) -> State:
    """The state before any E-step. It begins at the parameters, or else at the statistics' mode."""
    nothing = np.zeros((*parameters.log_odds.shape, 2))
    mode = Mode(parameters, nothing[..., 0])
    if statistics:
        return State(parameters, statistics, mode, iteration=np.int32(0))
    return State(parameters, Statistics.of(nothing, parameters), mode)


def step(problem: Problem, prior: Prior, budget: Budget, state: State) -> State:
    mode, trial = propose(problem, prior, budget, state)
    return decide(problem, prior, budget, state, mode, trial, expect(problem, trial.parameters))


def propose(problem: Problem, prior: Prior, budget: Budget, state: State) -> tuple[Mode, Mode]:
    """The M-step, and the point past it that is to be tried."""
    statistics = state.statistics
    observed = state.damping * statistics.observed
    if prior.regression:
        # Where rows have log-odds of their own, even the step of plain EM can go too far.
        shorter = prior.regression._replace(step=prior.regression.step / state.damping)
        prior = prior._replace(regression=shorter)
    else:
        observed = jnp.minimum(observed, statistics.options.sum(-1))
    mode = maximise(problem.trees, prior, statistics._replace(observed=observed), state.parameters)
    mode, momentum = _either(state.iteration < 0, state.mode, mode), _momentum(budget, state)

    def beyond(new: Array, old: Array) -> Array:
        # With no smoothing, log-odds may be infinite.
        return new + momentum.astype(new.dtype) * jnp.where(jnp.isfinite(new - old), new - old, 0)

    parameters, penalty_gradient = jax.tree.map(beyond, mode, state.mode)
    return mode, Mode(
        parameters._replace(log_weights=normalised(parameters.log_weights)), penalty_gradient
    )


def decide(
    problem: Problem,
    prior: Prior,
    budget: Budget,
    state: State,
    mode: Mode,
    trial: Mode,
    statistics: Statistics,
) -> State:
    """Move to the trial, whose E-step gave these statistics, unless it went too far."""
    objective = (
        statistics.log_likelihood + log_prior(problem.trees, prior, trial)
    ) / problem.ballots
    has_begun, has_momentum = state.iteration >= 0, _momentum(budget, state) > 0
    objective = jnp.where(has_begun, objective, -jnp.inf)  # The start's prior is not known.
    # A step of plain EM cannot lower the objective but by rounding, so it is always accepted.
    counts = state.statistics.options.sum(-1)
    is_plain = ~has_momentum & (state.damping * state.statistics.observed >= 0.999 * counts).all()
    is_plain &= not prior.regression  # Its curvature is a guess.
    momentum_steps = jnp.where(has_begun, state.momentum_steps + 1, 0)
    moved = State(
        trial.parameters,
        statistics,
        mode,
        objective,
        state.iteration,
        momentum_steps,
        state.damping,
        state.converged,
    )
    damping = state.damping * jnp.where(has_momentum, 1, _DAMPING_FACTOR)
    stayed = state._replace(momentum_steps=0 * momentum_steps, damping=damping)
    return _either(is_plain | (objective >= state.objective), moved, stayed)._replace(
        iteration=state.iteration + 1,
        converged=abs(objective - state.objective) <= budget.tolerance,
    )


def goes_on(state: State, iterations: Int[AnyArray, ""]) -> Bool[AnyArray, ""]:
    return ~state.converged & (state.iteration < iterations)


def loop(
    budget: Budget, stretch: int, problem: Problem, prior: Prior, state: State
) -> tuple[State, Float[Array, " stretch"]]:
    """Up to `stretch` iterations, and the log-likelihood per ballot after each."""
    first = jnp.maximum(state.iteration, 0)
    until = jnp.minimum(budget.iterations, first + stretch)

    def iterate(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = step(problem, prior, budget, carry[0])
        place = jnp.maximum(state.iteration - 1 - first, 0)
        return state, carry[1].at[place].set(state.statistics.log_likelihood / problem.ballots)

    trace = jnp.zeros(STRETCH, state.objective.dtype)
    return jax.lax.while_loop(lambda carry: goes_on(carry[0], until), iterate, (state, trace))


def _momentum(budget: Budget, state: State) -> Float[Array, ""]:
    return jnp.minimum(state.momentum_steps / (state.momentum_steps + 2), budget.momentum)


def _either(condition: Bool[Array, ""], one: Any, other: Any) -> Any:
    """One branch compiles sooner than a `where` for each array."""
    pair = varying((one, other), condition)
    return jax.lax.cond(condition, lambda: pair[0], lambda: pair[1])
