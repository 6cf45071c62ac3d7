"""The one recursion through a graph of decisions.

With o(d, k) the log-probability of option k at decision d, and v = 0 where nothing is left to do,

    v(d) = combine(o(d, 0) + v(child(d, 0)), o(d, 1) + v(child(d, 1)))

Combining by `logaddexp` gives the log-mass of all walks from d on, and by `top_k` the likeliest
ones. A row enters as a mask on the options. A forward pass then sends the row down the options in
proportion to those two terms:

    flow(d, k) = (sum of the flows into d, or 1 at a root) exp(o(d, k) + v(child(d, k)) - v(d))

The flows are the expected counts, and so the derivative of the log-mass in o(d, k).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray, at, dynamic_index, dynamic_update
from riffle_jax._core.decisions import END
from riffle_jax._core.logspace import log_add
from riffle_jax._core.padding import in_blocks
from riffle_jax._core.transforms import varying
from riffle_jax._core.windows import Windows, allowed_options

# An array for each of the two options. The last axis is 1 where all rows share them.
ByOption: TypeAlias = tuple[Float[Array, "blocks width #rows"], ...]


class Schedule(NamedTuple):
    """Decisions in blocks, none of which depends on another in its block.

    *Places* number the decisions block by block, after one block that stands for none. So 0 is
    "nowhere", and a schedule can be padded with zeros.
    """

    decision: Int[AnyArray, "blocks width"]  # In the caller's numbering.
    slot: Int[AnyArray, "blocks width"]  # The slot whose window says what a row allows here.
    rivals: Int[AnyArray, "blocks width"]  # How many of the slot's rivals are placed.
    is_root: Bool[AnyArray, "blocks width"]
    child: Int[AnyArray, "blocks 2 width"]  # The place that each option leads to.
    parent: Int[AnyArray, "blocks 2 width"]  # The place whose first, or second, option leads here.
    roots: Int[AnyArray, " roots"]

    @classmethod
    def of(
        cls,
        stage: Int[np.ndarray, " decisions"],
        child: Int[np.ndarray, "decisions 2"],
        width: int,
        *fields: Int[np.ndarray, " decisions"],
    ) -> "Schedule":
        """The blocks of these decisions. `fields` are their `decision`, `slot` and `rivals`."""
        places = places_of(stage, width)
        size = width * (places.max(initial=0) // width + 1)
        following = places[child] * (child != END)
        parent = np.zeros((size, 2), np.int32)
        parent[following, [0, 1]] = places[:, None]

        def laid_out(values: Int[np.ndarray, "decisions *options"]) -> np.ndarray:
            spread = np.zeros((size, *values.shape[1:]), np.int32)
            spread[places] = values
            return np.moveaxis(spread[width:].reshape(-1, width, *values.shape[1:]), 1, -1)

        decision, slot, rivals = map(laid_out, fields)
        links = laid_out(following), laid_out(parent[places])
        return cls(decision, slot, rivals, laid_out(stage == 0) > 0, *links, places[stage == 0])

    @property
    def width(self) -> int:
        return self.slot.shape[-1]


def places_of(stage: Int[np.ndarray, " decisions"], width: int) -> Int[np.ndarray, " decisions"]:
    """Each decision's place, after the block that stands for none. A stage begins a new block."""
    return (width + in_blocks(stage, width)[0]).astype(np.int32)


def masked(schedule: Schedule, log_options: ByOption, windows: Windows) -> ByOption:
    """The options, with log 0 for those that each row rules out.

    Where a row is censored it makes no decision. It takes the first option with probability 1, so
    neither option gets a gradient.
    """
    may_come, may_wait, is_censored = allowed_options(
        at(windows, schedule.slot), schedule.rivals[..., None]
    )
    first = jnp.where(is_censored, 0, jnp.where(may_come, log_options[0], -jnp.inf))
    return first, jnp.where(may_wait & ~is_censored, log_options[1], -jnp.inf)


def backward(
    schedule: Schedule,
    log_options: ByOption,
    combine: Callable[[Array, Array], tuple[Array, Any]] = lambda *terms: (log_add(*terms), None),
    at_end: Float[np.ndarray, " #columns"] | float = 0.0,
) -> tuple[Float[Array, "places columns"], Any]:
    """v at each place, and the second result of `combine`, such as its choices, for each block."""
    (blocks, width, rows), dtype = log_options[0].shape, log_options[0].dtype

    def visit(values: Array, block: Int[Array, ""]) -> tuple[Array, Any]:
        child = dynamic_index(schedule.child, block)
        value, note = combine(
            *(dynamic_index(log_options[k], block) + at(values, child[k]) for k in (0, 1))
        )
        return dynamic_update(values, value, (block + 1) * width), note

    values = jnp.full(((blocks + 1) * width, max(rows, np.size(at_end))), at_end, dtype)
    values, numbers = varying(values, schedule, log_options), jnp.arange(blocks, dtype=np.int32)
    return jax.lax.scan(visit, values, numbers, reverse=True, unroll=budget.unroll(blocks))


def posterior(
    schedule: Schedule, log_options: ByOption
) -> tuple[Float[Array, "roots rows"], ByOption]:
    """Each root's log-mass, and the options' log-probabilities given that a walk is allowed."""
    values = backward(schedule, log_options)[0]
    here = values[schedule.width :].reshape(log_options[0].shape)
    here = jnp.where(here == -jnp.inf, 0, here)  # Where there is no mass, all stays log 0.
    given = (log_options[k] + at(values, schedule.child[:, k]) - here for k in (0, 1))
    return at(values, schedule.roots), (*given,)


def flows(schedule: Schedule, chances: ByOption) -> ByOption:
    """The probability that a walk takes each option, given its chance at each decision."""
    blocks, width, rows = chances[0].shape
    flat = [chance.reshape(-1, rows) for chance in chances]

    def visit(block: Int[Array, ""], reached: Array) -> Array:
        is_root, parent = (
            dynamic_index(schedule.is_root, block),
            dynamic_index(schedule.parent, block),
        )
        first, second = (
            at(reached, parent[k]) * at(flat[k], (parent[k] - width).clip(0)) for k in (0, 1)
        )
        return dynamic_update(
            reached, jnp.where(is_root[:, None], 1, first + second), (block + 1) * width
        )

    reached = varying(jnp.zeros(((blocks + 1) * width, rows), chances[0].dtype), schedule, chances)
    reached = jax.lax.fori_loop(0, blocks, visit, reached, unroll=budget.unroll(blocks))
    return tuple(reached[width:].reshape(chance.shape) * chance for chance in chances)


@jax.custom_jvp
def log_mass(schedule: Schedule, log_options: ByOption) -> Float[Array, " rows"]:
    """The sum of v over all roots."""
    return at(backward(schedule, log_options)[0], schedule.roots).sum(0)


@log_mass.defjvp
def _log_mass_jvp(primals: tuple[Schedule, ByOption], tangents: Any) -> tuple[Array, Array]:
    by_root, given = posterior(*primals)
    first, second = flows(primals[0], (*map(jnp.exp, given),))
    return by_root.sum(0), (first * tangents[1][0] + second * tangents[1][1]).sum((0, 1))
