"""The mass of all walks through a tree's decisions that a row allows, and its derivative.

A backward pass finds the probability that a factor agrees with the row from each decision on. A
forward pass then sends the row down the options in those proportions. Those flows are the expected
counts, and so the derivative with respect to the options' log-probabilities.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._decisions.schedule import Schedule
from riffle_jax._decisions.windows import options_at
from riffle_jax._factors.backend import fori_loop, matmul
from riffle_jax._factors.indexing import at, row, write

# The last axis is 1 where all rows share them.
Options: TypeAlias = Float[Array, "blocks 2 width #rows"]
Used: TypeAlias = Int[Array, ""] | None  # How many blocks are not padding, if that may vary.


@jax.custom_jvp
def sweep(
    schedule: Schedule, used: Used, windows: Int[Array, "slots rows"], log_options: Options
) -> Float[Array, " rows"]:
    return _total(schedule, _backward(schedule, used, windows, log_options))


@sweep.defjvp
def _sweep_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    schedule, used, windows, log_options = primals
    values = _backward(schedule, used, windows, log_options)
    flows = _forward(schedule, used, windows, log_options, values)
    change = tangents[-1].reshape(-1, tangents[-1].shape[-1])
    if change.shape[1] > 1:
        return _total(schedule, values), (flows[: len(change)] * change).sum(0)
    change = jnp.pad(change[:, 0], (0, len(flows) - len(change)))
    return _total(schedule, values), matmul(change, flows)


def _total(schedule: Schedule, values: Float[Array, "lanes rows"]) -> Float[Array, " rows"]:
    return at(values, schedule.roots).sum(0)


def _backward(
    schedule: Schedule, used: Used, windows: Int[Array, "slots rows"], log_options: Options
) -> Float[Array, "lanes rows"]:
    room, width = schedule.slot.shape
    blocks = room if used is None else used

    def visit(done: Int[Array, ""], values: Array) -> Array:
        block = blocks - 1 - done
        arrays = schedule.slot, schedule.rivals, schedule.child, log_options
        slot, rivals, child, own = (row(array, block) for array in arrays)
        first, second, is_over = options_at(at(windows, slot), rivals[:, None])
        a = jnp.where(first, own[0] + at(values, child[0]), -jnp.inf)
        b = jnp.where(second, own[1] + at(values, child[1]), -jnp.inf)
        larger = jnp.maximum(a, b)
        value = larger + jnp.log(1 + jnp.exp(jnp.minimum(a, b) - _finite(larger)))
        return write(values, jnp.where(is_over, 0, value), block * width)

    values = jnp.zeros(((room + 1) * width, windows.shape[1]), log_options.dtype)
    return fori_loop(0, blocks, visit, values)


def _forward(
    schedule: Schedule,
    used: Used,
    windows: Int[Array, "slots rows"],
    log_options: Options,
    values: Float[Array, "lanes rows"],
) -> Float[Array, "options rows"]:
    room, width = schedule.slot.shape

    def visit(block: Int[Array, ""], flows: Array) -> Array:
        arrays = schedule.slot, schedule.rivals, schedule.child, schedule.parent, log_options
        slot, rivals, child, parent, own = (row(array, block) for array in arrays)
        first, second, is_over = options_at(at(windows, slot), rivals[:, None])
        arrived = jnp.where(is_over, 0, at(flows, parent[0]) + at(flows, parent[1]))
        value = _finite(at(values, block * width + np.arange(width, dtype=np.int32)))
        is_allowed = jnp.where(np.array([True, False])[:, None, None], first[None], second[None])
        share = jnp.where(is_allowed, own + at(values, child) - value[None], -jnp.inf)
        flow = arrived[None] * jnp.exp(jnp.minimum(share, 1))
        return write(flows, flow.reshape(2 * width, -1), 2 * block * width)

    flows = jnp.zeros((2 * len(values), values.shape[1]), values.dtype).at[2 * room * width].set(1)
    return fori_loop(0, room if used is None else used, visit, flows)


def _finite(log_mass: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """To subtract, so that log 0 less log 0 is log 0."""
    return jnp.maximum(log_mass, jnp.finfo(log_mass.dtype).min)
