"""The E-step: the likelihood of all ballots, and its gradient, which is the expected counts.

    counts[d, o] = sum over rows of weight * d log P(row) / d log_option[d, o]

This is the E-step of Huang, Kapoor and Guestrin (2011, section 6), by differentiation. In a
mixture, a row's weight is shared among the components by its posterior memberships.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.arrays import AnyArray, matmul
from riffle_jax._core.chunks import sum_chunks
from riffle_jax._core.compiling import in_threads, jit_recent
from riffle_jax._core.decisions import log_options_of
from riffle_jax._core.logspace import log_normalise, log_sum
from riffle_jax._core.transforms import varying
from riffle_jax._learning.headed import Headed
from riffle_jax._learning.problem import Part, Problem
from riffle_jax._learning.subsets import LEAST_MEMBERSHIP, Subsets
from riffle_jax._models.sharding import AXIS, BY_ROW, WHOLE, sharded

# A ballot's influence on a component's log-odds is multiplied by this, since the ballot has also
# helped to choose that component's tree.
_INFLUENCE_FACTOR = 2.5


class Parameters(NamedTuple):
    log_odds: Float[AnyArray, "components decisions"]
    log_weights: Float[AnyArray, " components"]
    # Of the log-odds' posterior. With these, a ballot's memberships leave its own influence out.
    variances: Float[AnyArray, "components decisions"] | None = None
    # They shift a mixture's weights, or the utilities of a single tree's items.
    coefficients: Float[AnyArray, "features outputs"] | None = None


class Statistics(NamedTuple):
    """Sufficient statistics, which add up over ballots."""

    log_likelihood: Float[AnyArray, ""]
    options: Float[AnyArray, "components decisions 2"]  # How often each is expected to be taken.
    observed: Float[AnyArray, "components decisions"]  # How much of their sum the ballots show.
    components: Float[AnyArray, " components"]
    gradients: Float[AnyArray, "features outputs"] | None = None  # In the coefficients.

    @classmethod
    def of(
        cls, counts: Float[AnyArray, "components decisions 2"], like: Parameters
    ) -> "Statistics":
        """Of options that were seen, with no likelihood yet. NumPy stays NumPy."""
        xp = counts.__array_namespace__()
        gradients = None if like.coefficients is None else xp.zeros(like.coefficients.shape)
        return cls(xp.zeros(()), counts, counts.sum(-1), xp.zeros(len(counts)), gradients)


def expect(problem: Problem, parameters: Parameters) -> Statistics:
    total = (_on_devices if problem.mesh else _of_parts)(problem, parameters)
    if not problem.counted:
        return total
    # In a caller's `shard_map`, the counts must stay each device's own.
    log_options = varying(log_options_of(parameters.log_odds), problem.counted)
    score, counts = jax.value_and_grad(problem.counted.log_likelihood)(log_options)
    return _sum(total, Statistics.of(counts, parameters)._replace(log_likelihood=score))


def expect_on_host(problem: Problem, parameters: Parameters) -> Statistics:
    """In float64, so that sums over many problems stay right past 2^24 ballots."""

    def of_piece(piece: Problem) -> Statistics:
        statistics = jax.device_get(_expect(piece, parameters))
        has_underflowed = piece.can_underflow and np.isinf(statistics.log_likelihood)
        return of_piece(piece.in_logs()) if has_underflowed else statistics

    by_piece = in_threads(of_piece, problem.pieces())
    return jax.tree.map(lambda *terms: np.sum(terms, axis=0, dtype=np.float64), *by_piece)


def scores(
    problem: Problem, parameters: Parameters, n_rows: int
) -> Float[np.ndarray, "2 components rows"]:
    """The joint log-probability of each component and row: as it is, and leaving the row out.

    The second differs only for parameters with `variances`. A row in no part has the log-weights.
    """
    log_weights = np.asarray(parameters.log_weights, np.float64)
    joint = np.tile(log_weights[:, None], (2, 1, n_rows + 1))
    for part, of_part in zip(problem.parts, _scores(problem, parameters), strict=True):
        joint[:, :, part.index] = np.moveaxis(np.asarray(of_part), 0, 2)
    if problem.can_underflow and np.isinf(joint[0, :, :-1].max(0)).any():
        return scores(problem.in_logs(), parameters, n_rows)
    return joint[..., :-1]


_expect = jit_recent(expect)


@jit_recent
def _scores(
    problem: Problem, parameters: Parameters
) -> list[Float[Array, "chunks 2 components _"]]:
    def of_part(part: Part) -> Array:
        def of_chunk(chunk: tuple[Any, Array]) -> Array:
            by_tree = part.scorer.log_prob(log_options_of(parameters.log_odds), chunk[0])
            joint = by_tree + _log_weights(problem, parameters, chunk[1])
            return jnp.stack([joint, _leaving_out(part, parameters, chunk[0], by_tree, joint)])

        return jax.lax.map(of_chunk, (part.rows, part.index))

    return [*map(of_part, problem.parts)]


def _on_devices(problem: Problem, parameters: Parameters) -> Statistics:
    def on_device(
        chunks: list[tuple[Any, Array]], rest: Problem, replicated: Parameters
    ) -> Statistics:
        parts = (p._replace(rows=r, index=i) for p, (r, i) in zip(rest.parts, chunks, strict=True))
        return jax.lax.psum(_of_parts(replace(rest, parts=(*parts,)), replicated), AXIS)

    assert problem.mesh
    scorers = tuple(part._replace(rows=None, index=None) for part in problem.parts)
    rest = replace(problem, counted=None, parts=scorers)
    chunks = [(part.rows, part.index) for part in problem.parts]
    return sharded(on_device, problem.mesh, (BY_ROW, WHOLE, WHOLE), WHOLE)(chunks, rest, parameters)


def _of_parts(problem: Problem, parameters: Parameters) -> Statistics:
    total = Statistics.of(jnp.zeros(problem.trees.uniform.shape), parameters)
    for part in problem.parts:
        of_chunk = partial(_of_chunk, problem, parameters, part)
        total = _sum(total, sum_chunks(of_chunk, (part.rows, part.index)))
    return total


def _of_chunk(
    problem: Problem, parameters: Parameters, part: Part, chunk: tuple[Any, Int[Array, " rows"]]
) -> Statistics:
    rows, index = chunk
    weights = _by_row(problem.weights, index)
    # In a caller's `shard_map`, the counts must stay each device's own.
    log_options = varying(log_options_of(parameters.log_odds), rows, weights, parameters)
    utilities = [outputs_of(problem, parameters, index)] if isinstance(part.scorer, Headed) else []
    by_tree, pull_back = jax.vjp(
        lambda options, *outputs: part.scorer.log_prob(options, rows, *outputs),
        log_options,
        *utilities,
    )
    log_weights = _log_weights(problem, parameters, index)
    joint, memberships, score = by_tree + log_weights, jnp.ones_like(by_tree), by_tree[0]
    if problem.memberships is not None:
        given = _by_row(problem.memberships, index)
        inferred = log_normalise(_leaving_out(part, parameters, rows, by_tree, joint), axis=0)
        memberships = jnp.where(given < 0, jnp.exp(inferred), given)
        if_given = jnp.where(given > 0, given * by_tree, 0).sum(0)
        score = jnp.where(given[0] < 0, log_sum(joint, axis=0), if_given)
    shares = memberships * weights[None]
    # A gradient through subsets is slow, and skips the rows that have no weight.
    least = LEAST_MEMBERSHIP * isinstance(part.scorer, Subsets)
    counts, *by_utility = pull_back(varying(jnp.where(memberships < least, 0, shares), log_options))
    total = jnp.where(weights == 0, 0, weights * score).sum()
    statistics = Statistics(total, counts, part.observed * counts.sum(-1).clip(0), shares.sum(1))
    if problem.features is None:
        return statistics
    by_output = by_utility[0] if by_utility else shares - jnp.exp(log_weights) * weights[None]
    return statistics._replace(gradients=matmul(_by_row(problem.features, index), by_output.T))


def outputs_of(
    problem: Problem, parameters: Parameters, index: Int[Array, " rows"]
) -> Float[Array, "outputs rows"]:
    assert parameters.coefficients is not None
    return matmul(parameters.coefficients.T, _by_row(problem.features, index))


def _log_weights(
    problem: Problem, parameters: Parameters, index: Int[Array, " rows"]
) -> Float[Array, "components #rows"]:
    if parameters.coefficients is None or problem.memberships is None:
        return parameters.log_weights[:, None]
    return log_normalise(outputs_of(problem, parameters, index), axis=0)


def _leaving_out(
    part: Part,
    parameters: Parameters,
    rows: Any,
    by_tree: Float[Array, "components rows"],
    joint: Float[Array, "components rows"],
) -> Float[Array, "components rows"]:
    """The joint log-probabilities, had each ballot been left out of the fit, to first order.

    A ballot that takes an option of chance p has moved the decision's log-odds toward it by about
    variance * (1 - p), and so raised its log-probability by variance * (1 - p)^2. The ballot's
    influence on a component is the sum of those, times its membership there.
    """
    if parameters.variances is None:
        return joint
    # The part of its counts that the model filled in has raised nothing.
    log_options = log_options_of(parameters.log_odds)
    raised = (part.observed * parameters.variances)[..., None] * jnp.exp(2 * log_options[..., ::-1])
    influence = _INFLUENCE_FACTOR * (by_tree - part.scorer.log_prob(log_options - raised, rows))

    def closer(_: Array, memberships: Array) -> Array:
        # Memberships depend on the influence in turn. Whole steps to that fixed point oscillate.
        return (memberships + jax.nn.softmax(joint - memberships * influence, axis=0)) / 2

    return joint - jax.lax.fori_loop(0, 2, closer, jax.nn.softmax(joint, axis=0)) * influence


def _by_row(values: Any, index: Int[Array, " rows"]) -> Float[Array, "*lead rows"]:
    return jnp.asarray(values)[..., index]


def _sum(one: Statistics, other: Statistics) -> Statistics:
    return jax.tree.map(jnp.add, one, other)
