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
from jaxtyping import Bool, Float, Int

from riffle_jax._core.backend import block_of, fori_loop, matmul
from riffle_jax._core.indexing import at, row, write
from riffle_jax._core.schedule import Schedule
from riffle_jax._core.windows import options_at

# Two for each decision. The last axis is 1 where all rows share them.
Options: TypeAlias = Float[Array, "options #rows"]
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
    options = 2 * schedule.decision[:, None] + np.arange(2, dtype=np.int32)[None, :, None]
    change = at(tangents[-1], options.ravel())
    if change.shape[1] > 1:
        return _total(schedule, values), (flows[: len(change)] * change).sum(0)
    change = jnp.pad(change[:, 0], (0, len(flows) - len(change)))
    return _total(schedule, values), matmul(change, flows)


def _total(schedule: Schedule, values: Float[Array, "places rows"]) -> Float[Array, " rows"]:
    return at(values, schedule.roots).sum(0)


def _backward(
    schedule: Schedule, used: Used, windows: Int[Array, "slots rows"], log_options: Options
) -> Float[Array, "places rows"]:
    room, width = schedule.slot.shape
    blocks = room if used is None else used

    def visit(done: Int[Array, ""], values: Array) -> Array:
        block = blocks - 1 - done
        (a, b), is_over = _terms(schedule, windows, log_options, values, block)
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
    values: Float[Array, "places rows"],
) -> Float[Array, "flows rows"]:
    room, width = schedule.slot.shape

    def visit(block: Int[Array, ""], flows: Array) -> Array:
        terms, is_over = _terms(schedule, windows, log_options, values, block)
        arrived = at(flows, row(schedule.parent, block))
        flow = jnp.where(is_over, 0, arrived[0] + arrived[1])
        value = _finite(block_of(values, [block * width], [width]))
        for option, term in enumerate(terms):
            flows = write(flows, flow * jnp.exp(term - value), (2 * block + option) * width)
        return flows

    flows = jnp.zeros((2 * len(values), values.shape[1]), values.dtype).at[2 * room * width].set(1)
    return fori_loop(0, room if used is None else used, visit, flows)


def _terms(
    schedule: Schedule,
    windows: Int[Array, "slots rows"],
    log_options: Options,
    values: Float[Array, "places rows"],
    block: Int[Array, ""],
) -> tuple[list[Float[Array, "width rows"]], Bool[Array, "width rows"]]:
    """The log-mass by way of each option in a block, and where a row is over."""
    arrays = schedule.decision, schedule.slot, schedule.rivals, schedule.child
    decision, slot, rivals, child = (row(array, block) for array in arrays)
    *allowed, is_over = options_at(at(windows, slot), rivals[:, None])
    ahead = at(values, child)
    # A look-up for each option. One for both, which is then cut in two, is not vectorised.
    terms = [at(log_options, 2 * decision + option) + ahead[option] for option in (0, 1)]
    return [jnp.where(*pair, -jnp.inf) for pair in zip(allowed, terms, strict=True)], is_over


def _finite(log_mass: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """To subtract, so that log 0 less log 0 is log 0."""
    return jnp.maximum(log_mass, jnp.finfo(log_mass.dtype).min)
