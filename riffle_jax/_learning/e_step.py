"""The E-step: how often ballots take each option, which is the gradient of their likelihood."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._decisions import kernel
from riffle_jax._decisions.graph import Graph
from riffle_jax._factors.backend import AnyArray, fori_loop, if_any, scan, varying_as
from riffle_jax._factors.decisions import log_options_of
from riffle_jax._factors.logspace import log_normalise, log_sum
from riffle_jax._learning import routes
from riffle_jax._learning.routes import Choices, Routes
from riffle_jax._learning.trees import Parameters, Trees
from riffle_jax._models.sharding import BY_ROW, WHOLE

_OVERCORRECTION = 2.5  # A ballot also shapes its component's tree. Validation liked 2 to 3.

# From the weight that each component gives each row, to the counts of options.
Counter: TypeAlias = Callable[[Float[Array, "components rows"]], Float[Array, "components _ 2"]]


class Statistics(NamedTuple):
    """Sufficient statistics, which add up over ballots."""

    log_likelihood: Float[AnyArray, ""]
    options: Float[AnyArray, "components decisions 2"]
    components: Float[AnyArray, " components"]


class Rows(NamedTuple):
    """Partial rankings, in chunks. Padding has no weight."""

    tiers: Int[AnyArray, "chunks items rows"]
    # A ballot's last tier says nothing of the order within it, so it need not be filled in.
    stops: Bool[AnyArray, "chunks rows"]
    weights: Float[AnyArray, "chunks rows"]
    given: Float[AnyArray, "chunks components rows"]  # Memberships to start from.


class TopK(NamedTuple):
    """Top-k ballots for a mixture of lattices, in chunks. Padding has no weight."""

    choices: Choices
    weights: Float[AnyArray, "chunks rows"]
    given: Float[AnyArray, "chunks components rows"]


class Inputs(NamedTuple):
    """Trees and ballots: all that compiled code knows of a fit."""

    trees: Trees
    ballots: Float[AnyArray, ""]
    counted: Float[AnyArray, "components decisions 2"]  # Of ballots that need no inference.
    rows: Rows | None = None
    graph: Graph | None = None
    top_k: TopK | None = None
    routes: Routes | None = None
    given_until: int = -1  # The first iteration whose memberships are the model's own.

    @property
    def parts(self) -> list[Rows | TopK]:
        return [part for part in (self.rows, self.top_k) if part]


# How inputs divide among devices.
SHARDS = Inputs._make(BY_ROW if name in ("rows", "top_k") else WHOLE for name in Inputs._fields)


def expect(
    inputs: Inputs,
    parameters: Parameters,
    iteration: Int[AnyArray, ""],
    axis: str | None = None,
    skips: bool = False,
) -> Statistics:
    """The statistics of all ballots.

    Args:
        axis: If given, each device along it has a part of the rows.
        skips: Whether to pass over chunks that have no weight, which takes longer to compile.
    """
    counted = _counted(inputs, parameters)
    found = jax.tree.map(jnp.zeros_like, counted)

    def add_chunk(total: Statistics, rows: Rows | TopK) -> tuple[Statistics, None]:
        def added() -> Statistics:
            joint, own, count = _infer(inputs, parameters, rows)
            shares = jnp.where(iteration < inputs.given_until, rows.given, own) * rows.weights[None]
            scores = jnp.where(rows.weights == 0, 0, log_sum(joint, axis=0))
            more = Statistics((rows.weights * scores).sum(), count(shares), shares.sum(1))
            return jax.tree.map(jnp.add, total, more)

        return if_any(rows.weights != 0, added, lambda: total) if skips else added(), None

    for part in inputs.parts:
        found = scan(add_chunk, found, part)[0]
    return jax.tree.map(jnp.add, counted, jax.lax.psum(found, axis) if axis else found)


@jax.jit
def score(inputs: Inputs, parameters: Parameters) -> list[Float[Array, "chunks 2 components rows"]]:
    """For each part: the joint log-probability of each component and row, and the memberships."""
    return [
        jax.lax.map(lambda rows: jnp.stack(_infer(inputs, parameters, rows)[:2]), part)
        for part in inputs.parts
    ]


def _counted(inputs: Inputs, parameters: Parameters) -> Statistics:
    log_options = jnp.where(inputs.counted > 0, log_options_of(parameters.log_odds), 0)
    nobody = jnp.zeros_like(parameters.log_weights)
    return Statistics((inputs.counted * log_options).sum(), jnp.asarray(inputs.counted), nobody)


def _infer(
    inputs: Inputs, parameters: Parameters, rows: Rows | TopK
) -> tuple[Float[Array, "components rows"], Float[Array, "components rows"], Counter]:
    """The joint log-probabilities, the memberships, and the way to counts."""
    log_options = [log_options_of(parameters.log_odds)]
    if parameters.variances is not None:
        # To first order, a ballot's own weight has raised an option by this much.
        raised = parameters.variances[..., None] * jnp.exp(2 * log_options[0][..., ::-1])
        log_options.append(log_options[0] - raised)
    count: Callable[[Array], Array]
    if isinstance(rows, TopK):
        assert inputs.routes
        scores = routes.totals(inputs.routes, rows.choices, log_options, len(rows.weights))
        count = partial(routes.counts, inputs.routes, rows.choices, log_options[0].shape[1])
    else:
        scores, count = _by_kernel(inputs, rows, log_options)
    joint = scores[0] + parameters.log_weights[:, None]
    if len(joint) == 1:
        return joint, jnp.ones_like(joint), count
    own = jnp.exp(log_normalise(joint, axis=0))
    if parameters.variances is not None:
        own = _without_influence(joint, own, _OVERCORRECTION * (scores[0] - scores[1]))
    return joint, own, count


def _without_influence(
    joint: Float[Array, "components rows"],
    memberships: Float[Array, "components rows"],
    influence: Float[Array, "components rows"],
) -> Float[Array, "components rows"]:
    """The memberships that hold once each ballot's own pull on its components is taken back."""

    def implied(memberships: Array) -> Array:
        return jax.nn.softmax(joint - memberships * influence, axis=0)

    # Half steps, as whole ones swing to and fro.
    return implied(fori_loop(0, 2, lambda _, own: (own + implied(own)) / 2, memberships))


def _by_kernel(
    inputs: Inputs, rows: Rows, log_options: list[Float[Array, "components decisions 2"]]
) -> tuple[list[Float[Array, "components rows"]], Counter]:
    """The scores for each of `log_options`, and the gradient of the first."""

    def scores(own: Float[Array, "components decisions 2"]) -> Float[Array, "components rows"]:
        assert inputs.graph
        return kernel.log_prob(inputs.graph, own.reshape(-1, 2, 1), rows.tiers, rows.stops)

    # In a caller's `shard_map`, the counts must stay each device's own.
    vary = varying_as(lambda: (rows, log_options))
    first, pull_back = jax.vjp(scores, vary(log_options[0]))
    return [first, *map(scores, log_options[1:])], lambda weights: pull_back(vary(weights))[0]
