"""The E-step: how often ballots take each option, by a backward and a forward pass.

The backward pass finds the probability that a factor agrees with a ballot from each decision on.
The forward pass sends the ballot's weight down the options in those proportions.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._factors.backend import AnyArray, fori_loop, scan
from riffle_jax._factors.decisions import log_options_of
from riffle_jax._factors.indexing import add_at, at, row, write
from riffle_jax._factors.logspace import log_normalise, log_sum
from riffle_jax._learning import routes
from riffle_jax._learning.routes import Choices, Routes
from riffle_jax._learning.trees import Parameters, Schedule, Trees
from riffle_jax._models.sharding import BY_ROW, WHOLE

_STOPPED = np.iinfo(np.int16).max  # The tier of a slot in a ballot's last tier.
_MOST_SLOTS_KEPT = 2**27  # 256 MB.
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
    stop: Int[AnyArray, "chunks rows"]  # That tier, or -1 to fill it in all the same.
    weights: Float[AnyArray, "chunks rows"]
    given: Float[AnyArray, "chunks components rows"]  # Memberships to start from.
    slots: Int[AnyArray, "chunks components slots rows"] | None = None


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
    schedule: Schedule | None = None
    blocks: int = 0  # Those of the schedule that are in use.
    top_k: TopK | None = None
    routes: Routes | None = None
    given_until: int = -1  # The first iteration whose memberships are the model's own.

    @property
    def parts(self) -> list[Rows | TopK]:
        return [part for part in (self.rows, self.top_k) if part]


# How inputs divide among devices.
SHARDS = Inputs._make(BY_ROW if name in ("rows", "top_k") else WHOLE for name in Inputs._fields)


def expect(
    inputs: Inputs, parameters: Parameters, iteration: Int[AnyArray, ""], axis: str | None = None
) -> Statistics:
    """The statistics of all ballots. With `axis`, each device has a part of the rows."""
    counted = _counted(inputs, parameters)
    found = jax.tree.map(jnp.zeros_like, counted)

    def add_chunk(total: Statistics, rows: Rows | TopK) -> tuple[Statistics, None]:
        joint, own, count = _infer(inputs, parameters, rows)
        weights = jnp.where(iteration < inputs.given_until, rows.given, own) * rows.weights[None]
        scores = jnp.where(rows.weights == 0, 0, log_sum(joint, axis=0))
        more = Statistics((rows.weights * scores).sum(), count(weights), weights.sum(1))
        return jax.tree.map(jnp.add, total, more), None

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


def with_slots(inputs: Inputs) -> Inputs:
    """Find the tiers of all slots once for many E-steps, if memory allows."""
    rows, schedule = inputs.rows, inputs.schedule
    if (
        rows is None
        or schedule is None
        or rows.stop.size * schedule.slot_set.size > _MOST_SLOTS_KEPT
    ):
        return inputs
    slots = jax.lax.map(lambda chunk: _slot_tiers(schedule, chunk), rows)
    return inputs._replace(rows=rows._replace(slots=slots))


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
        scores, count = _passes(inputs, rows, log_options)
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


def _passes(
    inputs: Inputs, rows: Rows, log_options: list[Float[Array, "components decisions 2"]]
) -> tuple[list[Float[Array, "components rows"]], Counter]:
    """The backward pass for each of `log_options`, and the forward pass for the first."""
    schedule = inputs.schedule
    assert schedule
    slots = _slot_tiers(schedule, rows) if rows.slots is None else rows.slots
    scheduled = [jax.vmap(at)(own, schedule.decision).swapaxes(2, 3) for own in log_options]
    backward = jax.vmap(_backward, (0, 0, 0, None))
    values = [backward(schedule, own, slots, inputs.blocks) for own in scheduled]

    def count(weights: Float[Array, "components rows"]) -> Float[Array, "components decisions 2"]:
        forward = jax.vmap(_forward, (0, 0, 0, 0, 0, None))
        flows = forward(schedule, scheduled[0], slots, values[0], weights, inputs.blocks)
        zeros = jnp.zeros_like(log_options[0])
        return jax.vmap(add_at)(zeros, schedule.decision, flows.swapaxes(2, 3))

    return [jax.vmap(at)(own, schedule.roots).sum(1) for own in values], count


def _slot_tiers(schedule: Schedule, rows: Rows) -> Int[Array, "components slots rows"]:
    """A slot's tier is the number of tiers that end before its set has enough items."""
    sets = schedule.sets.astype(jnp.float32)

    def add_tier(tier: Int[Array, ""], slots: Array) -> Array:
        within = jnp.matmul(
            sets, (rows.tiers <= tier)[None].astype(sets.dtype), precision="highest"
        )
        return slots + (jax.vmap(at)(within, schedule.slot_set) <= schedule.slot_rank[..., None])

    slots = jnp.zeros((*schedule.slot_set.shape, len(rows.stop)), jnp.int16)
    slots = fori_loop(jnp.int32(0), rows.tiers.max().astype(jnp.int32), add_tier, slots)
    return jnp.where(slots == rows.stop[None, None], _STOPPED, slots)


def _backward(
    schedule: Schedule,
    log_options: Float[Array, "blocks 2 width"],
    slots: Int[Array, "slots rows"],
    blocks: int,
) -> Float[Array, "lanes rows"]:
    room, _, width = log_options.shape

    def visit(done: Int[Array, ""], values: Array) -> Array:
        block = blocks - 1 - done
        slot, child, own = (row(a, block) for a in (schedule.slot, schedule.child, log_options))
        tier_a, tier_b = at(slots, slot[0]), at(slots, slot[1])
        a = jnp.where(tier_a <= tier_b, own[0, :, None] + at(values, child[0]), -jnp.inf)
        b = jnp.where(tier_b <= tier_a, own[1, :, None] + at(values, child[1]), -jnp.inf)
        larger = jnp.maximum(a, b)
        value = larger + jnp.log(1 + jnp.exp(jnp.minimum(a, b) - _finite(larger)))
        value = jnp.where(jnp.minimum(tier_a, tier_b) == _STOPPED, 0, value)
        return write(values, value, block * width)

    values = jnp.zeros(((room + 1) * width, slots.shape[1]), log_options.dtype)
    return fori_loop(0, blocks, visit, values)


def _forward(
    schedule: Schedule,
    log_options: Float[Array, "blocks 2 width"],
    slots: Int[Array, "slots rows"],
    values: Float[Array, "lanes rows"],
    weights: Float[Array, " rows"],
    blocks: int,
) -> Float[Array, "blocks 2 width"]:
    room, _, width = log_options.shape

    def visit(block: Int[Array, ""], flows: Array) -> Array:
        arrays = schedule.slot, schedule.child, schedule.parent, log_options
        slot, child, parent, own = (row(array, block) for array in arrays)
        tier, other = at(slots, slot), at(slots, slot[::-1])
        arrived = at(flows, parent[0]) + at(flows, parent[1])
        value = _finite(at(values, block * width + np.arange(width, dtype=np.int32)))
        flow = arrived[None] * jnp.exp(own[..., None] + at(values, child) - value[None])
        flow = jnp.where((tier <= other) & (tier != _STOPPED), flow, 0)
        return write(flows, flow.reshape(2 * width, -1), 2 * block * width)

    flows = jnp.zeros((2 * len(values), len(weights)), values.dtype).at[2 * room * width].set(1)
    flows = fori_loop(0, blocks, visit, flows)
    return jnp.matmul(flows, weights, precision="highest").reshape(-1, 2, width)[:-1]


def _finite(log_mass: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """To subtract, so that log 0 less log 0 is log 0."""
    return jnp.maximum(log_mass, jnp.finfo(log_mass.dtype).min)
