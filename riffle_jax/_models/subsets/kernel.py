"""The likelihood of subsets under one tree, by a pass up it, and its gradient, by a pass down.

All that a node's parent needs to know is which of the node's ranks hold compared items. That
string is taken to be a Markov chain in (rank, compared items so far). A node walks through its
decisions and its sides' chains. The mass of the walks that a row allows is the node's factor of
the probability, and the flows along them are the node's own chain.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import at, row
from riffle_jax._core.transforms import side_by_side, varying
from riffle_jax._models.subsets.states import Grids, Shown, States
from riffle_jax._models.subsets.sweeps import (
    BACKWARD,
    BY_POSITION,
    BY_RANK,
    FORWARD,
    Arithmetic,
    ByKind,
    Sweeps,
    ratio,
)
from riffle_jax._models.subsets.walks import Edges, Nodes, Walks

# For each rank of each node, and each row and count of compared items so far: how often the rank
# holds an item that is not compared, and one that is.
Chains: TypeAlias = Float[Array, "ranks*rows*shown kinds"]
_NO_PLACE = 2**30


class Kernel(NamedTuple):
    """The sizes that are compiled for."""

    rows: int
    shown: int  # The most items that a row compares.
    states: int  # How many are visited at once. A row with more scores NaN.
    has_ties: bool  # Above a last tier.
    arithmetic: Arithmetic
    # Whether a gradient keeps the pass up, in place of making it again. Rows must then be few.
    keeps_pass: bool = False


class Passed(NamedTuple):
    scores: Float[Array, " rows"]
    chains: Chains


def up(
    kernel: Kernel,
    walks: Walks,
    log_options: Float[Array, "#rows decisions 2"],
    tiers: Int[Array, "rows items"],
) -> Passed:
    """Each row's log-probability, and what its gradient needs."""
    shown = Shown.of(tiers, walks.positions, kernel.shown)

    def visit(node: Nodes, states: States, carry: Any) -> Any:
        scores, chains, before, after = carry
        sweeps, is_inner = _sweeps(kernel, walks, log_options, shown, chains, node, states)
        before, after = sweeps.masses(FORWARD, is_inner, before), sweeps.masses(BACKWARD, 1, after)
        flows = partial(
            sweeps.flows, before=before, after=after, mass=at(after[walks.width], states.first)
        )

        def of_rank(rank: Array) -> tuple[Array, Array]:
            return _own_places(shown, node, states, rank), sweeps.tally(BY_RANK, rank, flows)[0].T

        chains = _added_for_each(of_rank, node.size * is_inner, tiers.shape[1], chains)
        log_mass = jnp.where(states.is_first, kernel.arithmetic.log(after[walks.width]), 0)
        log_mass = jnp.where(states.overflows, jnp.nan, log_mass)
        return scores.at[states.row].add(log_mass), chains, before, after

    zeros = partial(jnp.zeros, dtype=log_options.dtype)
    chains = zeros((len(walks.room_for_ranks) * shown.tier.size, 2))
    start = zeros(len(tiers)), chains, *zeros((2, len(walks.room_for_points), kernel.states))
    scores, chains, _, _ = _visit_all(
        kernel, walks, shown, visit, varying(start, log_options, tiers), reverse=False
    )
    return Passed(scores, chains)


def down(
    kernel: Kernel,
    walks: Walks,
    log_options: Float[Array, "#rows decisions 2"],
    tiers: Int[Array, "rows items"],
    passed: Passed,
    weights: Float[Array, " rows"],
) -> Float[Array, "#rows decisions 2"]:
    """The gradient of the weighted scores, which is how often the rows take each option.

    That of a node's flows is their covariance with what its parent pays for them.
    """
    scores, chains = passed
    weights = jnp.where(scores == -jnp.inf, 0, weights)
    # A row that compares nothing costs nothing.
    shown = Shown.of(jnp.where(weights[:, None] == 0, -1, tiers), walks.positions, kernel.shown)
    zeros = partial(jnp.zeros, dtype=log_options.dtype)

    def visit(node: Nodes, states: States, carry: Any) -> Any:
        counts, uses, before, after, paid_before, paid_after = carry
        sweeps, is_inner = _sweeps(kernel, walks, log_options, shown, chains, node, states)

        def pay_at(rank: Array) -> Float[Array, "kinds states"]:
            used, had = (_read(a, _own_places(shown, node, states, rank)) for a in (uses, chains))
            return ratio(used, had) - ratio(used[0] + used[1], had[0] + had[1])[None]

        pay = _set_for_each(pay_at, node.size * is_inner, jnp.zeros_like(sweeps.kinds))
        before, after = sweeps.masses(FORWARD, 1, before), sweeps.masses(BACKWARD, 1, after)
        paid_before = sweeps.expected(FORWARD, is_inner, before, pay, paid_before)
        paid_after = sweeps.expected(BACKWARD, is_inner, after, pay, paid_after)
        mass, mean = (at(values[walks.width], states.first) for values in (after, paid_after))
        base = weights[states.row] - mean

        def used(edges: Edges) -> ByKind:
            hidden, shown = sweeps.flows(edges, before, after, mass)
            # The root is paid nothing, and the same zeros each time are in the cache.
            edges = edges._replace(tail=edges.tail * is_inner, head=edges.head * is_inner)
            so_far, ahead = (
                base[None] + at(paid_before, edges.tail),
                sweeps.paid(BACKWARD, edges, pay, paid_after),
            )
            return hidden * (so_far + ahead[0]), shown * (so_far + ahead[1])

        def add_position(position: Array, totals: tuple[Array, Chains]) -> tuple[Array, Chains]:
            more, counts = sweeps.tally(BY_POSITION, position, used, totals[0])
            where = _places_in_side(shown, node, states, position)
            return counts, totals[1].at[where].add(more.T, mode="drop")

        counts, uses = jax.lax.fori_loop(jnp.int32(0), node.size + 1, add_position, (counts, uses))
        return counts, uses, before, after, paid_before, paid_after

    by_point = zeros((4, len(walks.room_for_points), kernel.states))
    options = Edges._make(walks.grouped.swapaxes(0, 1)).option
    start = zeros((*options.shape, len(log_options))), jnp.zeros_like(chains), *by_point
    start = varying(start, log_options, passed, weights)
    counts = _visit_all(kernel, walks, shown, visit, start, reverse=True)[0]
    counts = zeros((2 + log_options[0].size, len(log_options))).at[options].add(counts)
    return counts[2:].T.reshape(log_options.shape)


def _visit_all(
    kernel: Kernel, walks: Walks, shown: Shown, visit: Callable[..., Any], carry: Any, reverse: bool
) -> Any:
    """Visit each node with all of its states, a vector of them at a time."""

    def at_node(carry: Any, node: Nodes) -> tuple[Any, None]:
        grids = Grids.of(shown, node)

        def at_states(now: tuple[Array, Any]) -> tuple[Array, Any]:
            states = States.of(shown, grids, now[0], kernel.states, kernel.has_ties)
            return states.stop, visit(node, states, now[1])

        start = jnp.zeros_like(grids.ends[-1, -1]), carry
        return jax.lax.while_loop(lambda now: now[0] < grids.ends[-1, -1], at_states, start)[
            1
        ], None

    return jax.lax.scan(at_node, carry, walks.nodes, reverse=reverse)[0]


def _sweeps(
    kernel: Kernel,
    walks: Walks,
    log_options: Float[Array, "#rows decisions 2"],
    shown: Shown,
    chains: Chains,
    node: Nodes,
    states: States,
) -> tuple[Sweeps, Array]:
    """A node's passes, given the chains of its sides, and whether it has a parent."""
    of, n_items = kernel.arithmetic.of, shown.tiers.shape[1]

    def kinds_at(position: Array) -> Float[Array, "kinds states"]:
        side = jnp.int32(position >= node.a_size)
        tier = at(shown.tiers, (states.row, node.start + position))
        flows = _read(chains, _places_in_side(shown, node, states, position))
        is_lone, own = (
            node.first_ranks_of_sides[side] < 0,
            ratio(flows, (flows[0] + flows[1])[None]),
        )
        hidden = jnp.where(row(states.has_more, side), jnp.where(is_lone, tier < 0, own[0]), 1)
        compared = row(states.may_go, side) * jnp.where(is_lone, tier == states.tier, own[1])
        return of(jnp.stack([hidden, compared]))

    nothing = of(jnp.array([1, 0], log_options.dtype))[:, None, None]
    kinds = varying(jnp.broadcast_to(nothing, (2, n_items + 1, kernel.states)), chains)
    kinds = _set_for_each(kinds_at, node.size, kinds)
    own = kernel.arithmetic.of_log(log_options).reshape(len(log_options), -1).T
    options = jnp.concatenate([jnp.broadcast_to(nothing[..., 0], (2, len(log_options))), own])
    return Sweeps(kernel.arithmetic, walks, node, states, options, kinds), node.size < n_items


def _set_for_each(
    value: Callable[[Array], Float[Array, "kinds states"]],
    count: Int[Array, ""],
    values: Float[Array, "kinds places states"],
) -> Float[Array, "kinds places states"]:
    """With `value` at the first `count` places."""

    def at_places(values: Array, places: Array, is_real: Array) -> Array:
        new = side_by_side(value, places * is_real).swapaxes(0, 1)
        old = jax.lax.dynamic_slice_in_dim(values, places[0], len(places), axis=1)
        new = jnp.where(is_real[None, :, None], new, old)
        return jax.lax.dynamic_update_slice_in_dim(values, new, places[0], axis=1)

    return _in_blocks(at_places, count, values.shape[1], values)


def _added_for_each(
    term: Callable[[Array], tuple[Int[Array, " states"], Float[Array, "states kinds"]]],
    count: Int[Array, ""],
    most: int,
    chains: Chains,
) -> Chains:
    """With the places and values of `count` terms added."""

    def add(chains: Chains, numbers: Array, is_real: Array) -> Chains:
        places, values = side_by_side(term, numbers * is_real)
        return chains.at[jnp.where(is_real[:, None], places, _NO_PLACE)].add(values, mode="drop")

    return _in_blocks(add, count, most, chains)


def _in_blocks(
    visit: Callable[..., Array], count: Int[Array, ""], most: int, carry: Array
) -> Array:
    """Visit the numbers below `count`, which is at most `most`, a block at a time."""
    width = budget.block_width(1, most)

    def of_block(block: Array, carry: Array) -> Array:
        numbers = block * width + jnp.arange(width, dtype=jnp.int32)
        return visit(carry, numbers, numbers < count)

    blocks = 1 if width == most else count  # A known length spares an accelerator a wait.
    return jax.lax.fori_loop(jnp.int32(0), blocks, of_block, carry)


def _own_places(shown: Shown, node: Nodes, states: States, rank: Array) -> Int[Array, " states"]:
    """Where each state is in the node's chain."""
    return _places(shown, states, node.first_rank + rank, states.placed[0] + states.placed[1])


def _places_in_side(
    shown: Shown, node: Nodes, states: States, position: Array
) -> Int[Array, " states"]:
    """Where each state is in the chain of a position's side, if that has a say."""
    side = jnp.int32(position >= node.a_size)
    first = node.first_ranks_of_sides[side]
    places = _places(shown, states, first + position - side * node.a_size, row(states.placed, side))
    return jnp.where(
        row(states.has_more, side) & (first >= 0) & (position < node.size), places, _NO_PLACE
    )


def _places(shown: Shown, states: States, rank: Array, placed: Array) -> Int[Array, " states"]:
    return rank * shown.tier.size + states.row * shown.tier.shape[1] + placed


def _read(chains: Chains, places: Int[Array, " states"]) -> Float[Array, "kinds states"]:
    return at(chains, jnp.minimum(places, len(chains) - 1)).T
