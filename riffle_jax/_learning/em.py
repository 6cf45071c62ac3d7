"""One iteration of EM, its stopping rule, and the loop that runs a batch of fits on the device."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from riffle_jax._factors.backend import AnyArray
from riffle_jax._learning.e_step import SHARDS, Inputs, Statistics, expect
from riffle_jax._learning.m_step import Prior, maximise
from riffle_jax._learning.trees import Parameters
from riffle_jax._models.sharding import AXIS, BY_ROW, WHOLE, sharded

STRETCH = 32  # The most iterations in one call, so that a fit can be saved or interrupted.

EStep: TypeAlias = Callable[[Parameters, Any], Statistics]  # Also takes the iteration's number.


class Budget(NamedTuple):
    iterations: int
    tolerance: float  # The least change, in nats per ballot, that is worth another iteration.


class State(NamedTuple):
    parameters: Parameters
    statistics: Statistics  # As expected under `parameters`.
    iteration: Int[AnyArray, ""]  # How many are done.
    objective: Float[AnyArray, ""]  # The log-posterior per ballot, which never falls.
    converged: Bool[AnyArray, ""]


def init(prior: Prior) -> State:
    """The state before any E-step. A first step, which is not counted, leads to the prior mode."""
    nobody = np.zeros(len(prior.mean))
    statistics = Statistics(np.zeros(()), np.zeros((*prior.mean.shape, 2)), nobody)
    return State(
        Parameters(prior.mean, nobody), statistics, np.int32(-1), np.array(-np.inf), np.False_
    )


def step(e_step: EStep, inputs: Inputs, prior: Prior, state: State, tolerance: float) -> State:
    parameters, log_prior = maximise(inputs.trees, prior, state.statistics, state.parameters)
    statistics = e_step(parameters, state.iteration)
    objective = (statistics.log_likelihood + log_prior) / inputs.ballots
    converged = (abs(objective - state.objective) <= tolerance) & (state.iteration > 0)
    return State(parameters, statistics, state.iteration + 1, objective, converged)


def goes_on(state: State, iterations: Int[AnyArray, ""]) -> Bool[AnyArray, ""]:
    return ~state.converged & (state.iteration < iterations)


@partial(jax.jit, static_argnames="mesh")
def loop(
    fits: list[tuple[Inputs, Prior, State]], budget: Budget, stretch: int, mesh: Mesh | None = None
) -> list[tuple[State, Float[Array, " stretch"]]]:
    """Advance fits of one shape by up to `stretch` iterations, and give their log-likelihoods."""

    def advance(fits: list[tuple[Inputs, Prior, State]], budget: Budget, stretch: int) -> Any:
        # One count of blocks for all, or `vmap` would copy whole passes at every block.
        counts = [inputs.graph and inputs.graph.used for inputs, _, _ in fits]
        used = None if counts[0] is None else jnp.array(counts).max()
        one = partial(_advance, used, budget, stretch, AXIS if mesh else None)
        if len(fits) == 1:
            return [one(*fits[0])]
        return unstacked(jax.vmap(one)(*_stacked(fits)))

    if mesh:
        specs = [(SHARDS, WHOLE, WHOLE)] * len(fits), WHOLE, WHOLE
        return sharded(advance, mesh, specs, WHOLE)(fits, budget, stretch)
    return advance(fits, budget, stretch)


@partial(jax.jit, static_argnames="mesh")
def loop_apart(
    fits: list[tuple[Inputs, Prior, State]], budget: Budget, stretch: int, mesh: Mesh
) -> tuple[State, Float[Array, "fits stretch"]]:
    """As `loop`, with as many whole fits on each device, and the results stacked."""

    def on_device(own: Any, budget: Budget, stretch: int) -> Any:
        return _stacked(loop(unstacked(own), budget, stretch))

    return sharded(on_device, mesh, (BY_ROW, WHOLE, WHOLE), BY_ROW)(_stacked(fits), budget, stretch)


def _stacked(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *same: jnp.stack(same), *parts)


def unstacked(batch: Any) -> list[Any]:
    count = len(jax.tree.leaves(batch)[0])
    return [jax.tree.map(lambda array, i=i: array[i], batch) for i in range(count)]


@partial(jax.jit, static_argnames="mesh")
def expect_once(inputs: Inputs, parameters: Parameters, mesh: Mesh | None) -> Statistics:
    """The E-step alone, for a loop that the host drives."""
    if not mesh:
        return expect(inputs, parameters, 0)
    return sharded(partial(expect, iteration=0, axis=AXIS), mesh, (SHARDS, WHOLE), WHOLE)(
        inputs, parameters
    )


def _advance(
    used: Int[Array, ""] | None,
    budget: Budget,
    stretch: int,
    axis: str | None,
    inputs: Inputs,
    prior: Prior,
    state: State,
) -> tuple[State, Float[Array, " stretch"]]:
    inputs = inputs._replace(graph=inputs.graph and inputs.graph._replace(used=used))
    first = jnp.maximum(state.iteration, 0)
    until = jnp.minimum(budget.iterations, first + stretch)

    def iterate(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = step(partial(expect, inputs, axis=axis), inputs, prior, carry[0], budget.tolerance)
        place = jnp.maximum(state.iteration - 1 - first, 0)
        return state, carry[1].at[place].set(state.statistics.log_likelihood / inputs.ballots)

    trace = jnp.zeros(STRETCH, state.objective.dtype)
    return jax.lax.while_loop(lambda carry: goes_on(carry[0], until), iterate, (state, trace))
