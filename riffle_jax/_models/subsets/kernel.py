"""The likelihood of subsets under one tree, by a pass up it, and its gradient, by a pass down.

A row that leaves items out does not factor over the nodes (Huang, Kapoor and Guestrin, 2011,
Theorem 18), since what it asks of a split depends on where each side has put its compared items.
So give each rank of a node a *flag*: 1 if it holds a compared item, and 0 if an omitted one. The
string of flags is all that the node's parent needs to know of it.

That string is taken to be a Markov chain, which is the one approximation:

    q(k | r, c) = P(rank r has flag k | c earlier ranks have flag 1, and the node obeys the row)

It is exact for partial rankings, and for rows that compare up to three items.

**Up.** A *walk* fills a node's ranks from the best down. Each *step* t takes an edge of the node's
graph (`walks.py`), which places some side's i-th item, and gives that item a flag k. Its *state*
(`states.py`) is how many compared items each side has placed. With c that count for its side,

    w(t) = P(the edge's option) q_side(k | i, c) [the row lets this item come now]            (1)

A lone item, or one in a leaf, has a known flag, and so a q of 0 or 1. With alpha(t) and beta(t) the
total weights of the walks up to step t and after it (`sweeps.py`),

    Z           = sum over walks of the product of their w
    flow(t)     = alpha(t) w(t) beta(t) / Z                                                   (2)
    m(r, c, k)  = sum of flow(t) over steps that give rank r flag k, after c compared items   (3)
    q(k | r, c) = m(r, c, k) / (m(r, c, 0) + m(r, c, 1))                                      (4)

m is the node's *message* to its parent, and log P(row) is the sum of log Z over the nodes.

**Down.** Let L be the sum of g log P(row) over the rows, each with its weight g. A node's w reach L
in two ways: through its log Z, and through its message. Its parent, which comes first, has left

    u(r, c, k) = dL / d log q(k | r, c)

By (4), the cotangent of the message is

    dL / d m(r, c, k) = u(r, c, k) / m(r, c, k) - sum_k u(r, c, k) / sum_k m(r, c, k)         (5)

Give each step the cotangent of the entry of m to which it adds, and let C be the sum of those along
a walk. By (3), m is an expected count under the walks' posterior. So the sum of each entry of m
times its cotangent is E[C], whose derivative in log w(t), with the cotangents held fixed, is
flow(t) (E[C | t] - E[C]). The derivative of log Z is flow(t). Together,

    dL / d log w(t) = flow(t) (g + E[C | t] - E[C])                                           (6)
    E[C | t]        = E[C before t] + the cotangent of t + E[C after t]                       (7)

where two more sweeps give the means in (7). By (1), summing (6) over the steps that take an option
gives that option's gradient, and summing it over those that read an entry of a side's q gives that
side's u. The root sends no message, so its C is 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import at, dynamic_index
from riffle_jax._core.transforms import side_by_side, varying
from riffle_jax._models.subsets.states import Compared, Grids, States
from riffle_jax._models.subsets.sweeps import (
    BACKWARD,
    BY_POSITION,
    BY_RANK,
    FORWARD,
    Arithmetic,
    ByFlag,
    Sweeps,
    ratio,
)
from riffle_jax._models.subsets.walks import Edges, Nodes, Walks

# m(r, c, k) of all nodes and rows, or u(r, c, k). `_message_index` gives the first axis.
Messages: TypeAlias = Float[Array, "ranks*rows*compared flags"]
_NO_INDEX = 2**30  # Beyond any message, so that a scatter drops it.


class KernelSizes(NamedTuple):
    """The sizes and the settings that are compiled for."""

    rows: int  # In one chunk.
    most_compared: int  # The most items that a row compares.
    states: int  # How many are visited at once. A row with more scores NaN.
    has_ties: bool  # Whether any row ties items above its last tier.
    arithmetic: Arithmetic
    # Whether a gradient keeps the pass up, in place of making it again. Rows must then be few.
    keeps_pass: bool = False


class UpwardPass(NamedTuple):
    scores: Float[Array, " rows"]
    messages: Messages


def pass_up(
    kernel: KernelSizes,
    walks: Walks,
    log_options: Float[Array, "#rows decisions 2"],
    tiers: Int[Array, "rows items"],
) -> UpwardPass:
    """Each row's log-probability and every node's message, by equations (1) to (4)."""
    compared = Compared.of(tiers, walks.positions, kernel.most_compared)

    def visit(node: Nodes, states: States, carry: Any) -> Any:
        # alpha and beta are in the carry only so that all nodes reuse their memory.
        scores, messages, alpha, beta = carry
        sweeps, has_parent = _sweeps_of(
            kernel, walks, log_options, compared, messages, node, states
        )
        alpha, beta = sweeps.masses(FORWARD, has_parent, alpha), sweeps.masses(BACKWARD, 1, beta)
        mass = at(beta[walks.width], states.first)  # Z: beta at the first point and state.
        flows = partial(sweeps.flows, alpha=alpha, beta=beta, mass=mass)

        def message_at(rank: Array) -> tuple[Array, Array]:
            """Equation (3): where each state's flows are added, and their sum over the edges."""
            index = _index_in_node(compared, node, states, rank)
            return index, sweeps.sum_over_edges(BY_RANK, rank, flows)[0].T

        messages = _add_terms(message_at, node.size * has_parent, tiers.shape[1], messages)
        log_mass = jnp.where(states.is_first, kernel.arithmetic.log(beta[walks.width]), 0)
        log_mass = jnp.where(states.overflows, jnp.nan, log_mass)
        return scores.at[states.row].add(log_mass), messages, alpha, beta

    zeros = partial(jnp.zeros, dtype=log_options.dtype)
    messages = zeros((len(walks.room_for_ranks) * compared.tier.size, 2))
    start = zeros(len(tiers)), messages, *zeros((2, len(walks.room_for_points), kernel.states))
    scores, messages, _, _ = _visit_all(
        kernel, walks, compared, visit, varying(start, log_options, tiers), reverse=False
    )
    return UpwardPass(scores, messages)


def pass_down(
    kernel: KernelSizes,
    walks: Walks,
    log_options: Float[Array, "#rows decisions 2"],
    tiers: Int[Array, "rows items"],
    upward: UpwardPass,
    weights: Float[Array, " rows"],
) -> Float[Array, "#rows decisions 2"]:
    """The gradient of `weights @ scores` in the log-options, by equations (5) to (7).

    Where the likelihood is exact, that is the weighted expected count of each option.
    """
    scores, messages = upward
    weights = jnp.where(scores == -jnp.inf, 0, weights)
    # A row of no weight is made to compare nothing, so that it has no states and takes no time.
    weighted_tiers = jnp.where(weights[:, None] == 0, -1, tiers)
    compared = Compared.of(weighted_tiers, walks.positions, kernel.most_compared)
    zeros = partial(jnp.zeros, dtype=log_options.dtype)

    def visit(node: Nodes, states: States, carry: Any) -> Any:
        # `log_q_cotangents` is u. The last four are in the carry only to reuse their memory.
        by_edge, log_q_cotangents, alpha, beta, mean_before, mean_after = carry
        sweeps, has_parent = _sweeps_of(
            kernel, walks, log_options, compared, messages, node, states
        )

        def cotangent_at(rank: Array) -> Float[Array, "flags states"]:
            """Equation (5)."""
            u, m = (
                _read(array, _index_in_node(compared, node, states, rank))
                for array in (log_q_cotangents, messages)
            )
            return ratio(u, m) - ratio(u[0] + u[1], m[0] + m[1])[None]

        cotangents = _set_first(
            cotangent_at, node.size * has_parent, jnp.zeros_like(sweeps.flag_weights)
        )
        alpha, beta = sweeps.masses(FORWARD, 1, alpha), sweeps.masses(BACKWARD, 1, beta)
        mean_before = sweeps.mean_cotangents(FORWARD, has_parent, alpha, cotangents, mean_before)
        mean_after = sweeps.mean_cotangents(BACKWARD, has_parent, beta, cotangents, mean_after)
        # Z and E[C] are the values of the backward sweeps at the first point and state.
        mass, mean = (at(values[walks.width], states.first) for values in (beta, mean_after))
        weight_less_mean = weights[states.row] - mean

        def step_gradients(edges: Edges) -> ByFlag:
            """Equations (6) and (7)."""
            flows = sweeps.flows(edges, alpha, beta, mass)
            # The root's means are all 0. Reading them all from point 0 keeps them in the cache.
            edges = edges._replace(tail=edges.tail * has_parent, head=edges.head * has_parent)
            so_far = weight_less_mean[None] + at(mean_before, edges.tail)
            ahead = sweeps.cotangents_through(BACKWARD, edges, cotangents, mean_after)
            return flows[0] * (so_far + ahead[0]), flows[1] * (so_far + ahead[1])

        def add_position(position: Array, totals: tuple[Array, Messages]) -> tuple[Array, Messages]:
            """Add (6), for the steps that place one position, to their edges and to a side's u."""
            u, by_edge = sweeps.sum_over_edges(BY_POSITION, position, step_gradients, totals[0])
            index = _index_in_side(compared, node, states, position)
            return by_edge, totals[1].at[index].add(u.T, mode="drop")

        # The position after the last is that of the edges that place nothing.
        by_edge, log_q_cotangents = jax.lax.fori_loop(
            jnp.int32(0), node.size + 1, add_position, (by_edge, log_q_cotangents)
        )
        return by_edge, log_q_cotangents, alpha, beta, mean_before, mean_after

    by_point = zeros((4, len(walks.room_for_points), kernel.states))
    options = Edges._make(walks.grouped.swapaxes(0, 1)).option
    start = zeros((*options.shape, len(log_options))), jnp.zeros_like(messages), *by_point
    start = varying(start, log_options, upward, weights)
    by_edge = _visit_all(kernel, walks, compared, visit, start, reverse=True)[0]
    by_option = zeros((2 + log_options[0].size, len(log_options))).at[options].add(by_edge)
    return by_option[2:].T.reshape(log_options.shape)  # The first two are ALWAYS and NEVER.


def _visit_all(
    kernel: KernelSizes,
    walks: Walks,
    compared: Compared,
    visit: Callable[..., Any],
    carry: Any,
    reverse: bool,
) -> Any:
    """Visit each node with all of its states, a vector of them at a time."""

    def at_node(carry: Any, node: Nodes) -> tuple[Any, None]:
        grids = Grids.of(compared, node)

        def has_states_left(progress: tuple[Array, Any]) -> Array:
            return progress[0] < grids.ends[-1, -1]

        def at_states(progress: tuple[Array, Any]) -> tuple[Array, Any]:
            first_state, carry = progress
            states = States.of(compared, grids, first_state, kernel.states, kernel.has_ties)
            return states.stop, visit(node, states, carry)

        start = jnp.zeros_like(grids.ends[-1, -1]), carry
        return jax.lax.while_loop(has_states_left, at_states, start)[1], None

    return jax.lax.scan(at_node, carry, walks.nodes, reverse=reverse)[0]


def _sweeps_of(
    kernel: KernelSizes,
    walks: Walks,
    log_options: Float[Array, "#rows decisions 2"],
    compared: Compared,
    messages: Messages,
    node: Nodes,
    states: States,
) -> tuple[Sweeps, Array]:
    """A node's sweeps, which hold the factors of equation (1), and whether it has a parent."""
    as_mass, n_items = kernel.arithmetic.of, compared.tier_at.shape[1]

    def flag_weights_at(position: Array) -> Float[Array, "flags states"]:
        """q_side(k | i, c) [the row lets this item come now], for both flags k."""
        side = jnp.int32(position >= node.a_size)
        tier = at(compared.tier_at, (states.row, node.start + position))
        m = _read(messages, _index_in_side(compared, node, states, position))
        is_known = node.first_ranks_of_sides[side] < 0  # It is a lone item, or one in a leaf.
        q = ratio(m, (m[0] + m[1])[None])  # Equation (4).
        if_omitted = jnp.where(
            dynamic_index(states.has_more, side), jnp.where(is_known, tier < 0, q[0]), 1
        )
        if_compared = dynamic_index(states.may_go, side) * jnp.where(
            is_known, tier == states.tier, q[1]
        )
        return as_mass(jnp.stack([if_omitted, if_compared]))

    # 1 and 0 are the flag weights of an edge that places nothing, and also ALWAYS and NEVER.
    one_zero = as_mass(jnp.array([1, 0], log_options.dtype))[:, None, None]
    flag_weights = varying(jnp.broadcast_to(one_zero, (2, n_items + 1, kernel.states)), messages)
    flag_weights = _set_first(flag_weights_at, node.size, flag_weights)
    of_decisions = kernel.arithmetic.of_log(log_options).reshape(len(log_options), -1).T
    constants = jnp.broadcast_to(one_zero[..., 0], (2, len(log_options)))
    chances = jnp.concatenate([constants, of_decisions])
    sweeps = Sweeps(kernel.arithmetic, walks, node, states, chances, flag_weights)
    return sweeps, node.size < n_items


def _set_first(
    value: Callable[[Array], Float[Array, "flags states"]],
    count: Int[Array, ""],
    values: Float[Array, "flags places states"],
) -> Float[Array, "flags places states"]:
    """`values[:, i] = value(i)` for each i below `count`."""

    def at_places(values: Array, places: Array, is_real: Array) -> Array:
        new = side_by_side(value, places * is_real).swapaxes(0, 1)
        old = jax.lax.dynamic_slice_in_dim(values, places[0], len(places), axis=1)
        new = jnp.where(is_real[None, :, None], new, old)
        return jax.lax.dynamic_update_slice_in_dim(values, new, places[0], axis=1)

    return _loop_in_blocks(at_places, count, values.shape[1], values)


def _add_terms(
    term: Callable[[Array], tuple[Int[Array, " states"], Float[Array, "states flags"]]],
    count: Int[Array, ""],
    most: int,
    messages: Messages,
) -> Messages:
    """`messages[index] += values`, where `index, values = term(i)`, for each i below `count`."""

    def add(messages: Messages, numbers: Array, is_real: Array) -> Messages:
        index, values = side_by_side(term, numbers * is_real)
        return messages.at[jnp.where(is_real[:, None], index, _NO_INDEX)].add(values, mode="drop")

    return _loop_in_blocks(add, count, most, messages)


def _loop_in_blocks(
    visit: Callable[..., Array], count: Int[Array, ""], most: int, carry: Array
) -> Array:
    """Visit the numbers below `count`: one by one on a CPU, and otherwise all `most` at once."""
    width = budget.block_width(1, most)

    def of_block(block: Array, carry: Array) -> Array:
        numbers = block * width + jnp.arange(width, dtype=jnp.int32)
        return visit(carry, numbers, numbers < count)

    # An accelerator waits for the host at each trip of a loop whose length is traced.
    blocks = 1 if width == most else count
    return jax.lax.fori_loop(jnp.int32(0), blocks, of_block, carry)


def _index_in_node(
    compared: Compared, node: Nodes, states: States, rank: Array
) -> Int[Array, " states"]:
    """The entry of the node's message to which each state adds at this rank."""
    return _message_index(
        compared, states, node.first_rank + rank, states.placed[0] + states.placed[1]
    )


def _index_in_side(
    compared: Compared, node: Nodes, states: States, position: Array
) -> Int[Array, " states"]:
    """The entry of a side's message that each state reads at this position, or `_NO_INDEX`.

    None is read where the flag is known: for a lone item, in a leaf, and once the side has placed
    all of its compared items.
    """
    side = jnp.int32(position >= node.a_size)
    first = node.first_ranks_of_sides[side]
    rank = first + position - side * node.a_size
    index = _message_index(compared, states, rank, dynamic_index(states.placed, side))
    is_read = dynamic_index(states.has_more, side) & (first >= 0) & (position < node.size)
    return jnp.where(is_read, index, _NO_INDEX)


def _message_index(
    compared: Compared, states: States, rank: Array, placed: Array
) -> Int[Array, " states"]:
    """The flat index of `[rank, row, placed]`, where ranks are numbered through all nodes."""
    return rank * compared.tier.size + states.row * compared.tier.shape[1] + placed


def _read(messages: Messages, index: Int[Array, " states"]) -> Float[Array, "flags states"]:
    return at(messages, jnp.minimum(index, len(messages) - 1)).T
