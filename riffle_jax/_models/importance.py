"""Importance sampling from the leaves up, for observations that do not factor.

Once both sides of a split are ranked, any set of preferences and places confines their
interleaving to windows, and that can be conditioned on exactly. So each node draws from its
exact conditional, and the weight is the product of the masses that the nodes kept. For a
partial ranking those masses do not depend on the draws, and the result is exact.

With many nodes that product varies too much. So each node's draws may be resampled, before its
parent sees them (Lindsten and others, 2017).
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key

from riffle_jax._core.arrays import AnyArray, at, dynamic_update
from riffle_jax._core.level import Level, SlotLimits, Table
from riffle_jax._core.logspace import log_normalise, log_sum
from riffle_jax._core.transforms import varying
from riffle_jax._models.constraints import Bounds
from riffle_jax._models.inference import Packed


class Draws(NamedTuple):
    """Rankings under construction. Draw d belongs to row `d % rows` of the bounds."""

    # A subtree's positions hold its items, best first. There is room for a padded node beyond.
    item_at: Int[AnyArray, "positions draws"]
    log_weights: Float[AnyArray, " draws"]
    # Summed over the nodes: (the draw's mass / the mean mass of its group - 1)^2.
    squared_errors: Float[AnyArray, " draws"]

    @classmethod
    def start(cls, positions: Int[AnyArray, " items"], count: int) -> "Draws":
        xp = positions.__array_namespace__()
        item_at = xp.pad(xp.argsort(positions).astype(np.int32), (0, 4 + 3 * len(positions) // 2))
        return cls(xp.tile(item_at[:, None], (1, count)), *xp.zeros((2, count)))


def draw_tree(
    model: Packed,
    tree: Int[Array, ""],
    key: Key[Array, ""],
    bounds: Bounds,
    copies: int,
    group_size: int,
) -> tuple[Int[Array, "copies rows items"], Float[Array, "2 copies rows"]]:
    """Weighted rankings from one tree, whose mean weight estimates each row's probability.

    A row's copies are resampled in groups of `group_size`. The second result holds each draw's
    log-weight, and then its `squared_errors`.
    """
    forest, (n_rows, n_items) = model.forest, bounds.lowest.shape

    def at_level(index: int, node: Int[Array, ""], key: Key[Array, ""], draws: Draws) -> Draws:
        level, table = jax.tree.map(
            lambda array: array[node, None], (forest.levels[index], model.tables[index])
        )
        start = forest.placements[index].start[node]
        drawn = draw_node(level, table, start, key, bounds, draws)
        if group_size == 1:
            return drawn
        key = jax.random.fold_in(key, 1)
        return _resampled(level, start, key, draws, drawn, (group_size, n_rows))

    branches = [partial(at_level, index) for index in range(len(forest.levels))]

    def visit(draws: Draws, step: tuple[Array, Array]) -> tuple[Draws, None]:
        (level, node), key = step
        return jax.lax.switch(level, [*branches, lambda *same: same[-1]], node, key, draws), None

    draws = Draws.start(forest.positions[tree], copies * n_rows)
    draws = Draws(draws.item_at, *(zeros.astype(model.log_weights.dtype) for zeros in draws[1:]))
    draws = varying(draws, model.tables, jax.random.key_data(key), bounds)
    draws, _ = jax.lax.scan(visit, draws, (forest.schedule[tree], jax.random.split(key, n_items)))
    ranks = jnp.argsort(draws.item_at[:n_items].T, axis=1).astype(jnp.int32)
    return ranks.reshape(copies, n_rows, n_items), jnp.stack(draws[1:]).reshape(2, copies, n_rows)


def draw_node(
    level: Level,
    table: Table,
    start: Int[Array, ""],
    key: Key[Array, ""],
    bounds: Bounds,
    draws: Draws,
) -> Draws:
    """Order the items of a level's only node, whose sides are in order already."""
    (n_rows, n_items), (p, q) = bounds.lowest.shape, level.sizes[0]
    columns = jnp.arange(draws.item_at.shape[1], dtype=jnp.int32)[None]
    rows, real = columns % n_rows, level.real_slots[0, :, None]
    slots = np.arange(level.width, dtype=np.int32)
    items = draws.item_at[start + slots + jnp.where(slots < level.a_width, 0, p - level.a_width)]
    a, b = slice(level.a_width), slice(level.a_width if level.b_width else 0, None)
    order = bounds.order[rows[None], items[a, None], items[None, b]]
    limits = SlotLimits(
        jnp.where(real[a, None] & real[None, b], order, 0),
        # Each item outside the node can delay one inside it by a place.
        bounds.lowest[rows, items] - (n_items - p - q),
        bounds.highest[rows, items],
    )
    log_mass, ranks = level.draw(table, key, limits)
    # A draw with no mass keeps its order, so that it is still a ranking.
    moves = real & (log_mass > -jnp.inf)[None]
    places = jnp.where(moves, start + ranks.T, len(draws.item_at))
    item_at = draws.item_at.at[places, columns].set(items, mode="drop")
    return Draws(item_at, draws.log_weights + log_mass, draws.squared_errors)


def _resampled(
    level: Level,
    start: Int[Array, ""],
    key: Key[Array, ""],
    before: Draws,
    after: Draws,
    shape: tuple[int, int],
) -> Draws:
    """Systematic resampling of the order at a level's only node, by the masses that it kept.

    Each draw of a group then gets the group's mean mass. Other subtrees are independent of this
    one, so their orders are left as they are.
    """
    (size, n_rows), is_alive = shape, before.log_weights > -jnp.inf
    log_mass = jnp.where(is_alive, after.log_weights - before.log_weights, -jnp.inf)
    log_mass = log_mass.reshape(-1, size, n_rows)
    shares = jnp.exp(log_normalise(log_mass, axis=1))
    ends = shares.cumsum(1)
    starts = jax.random.uniform(key, (len(shares), 1, n_rows), shares.dtype)
    points = (np.arange(1, size + 1)[None, :, None] - starts) / size * ends[:, -1:]
    # Rounding must not choose a draw with no mass.
    reached = jax.lax.cummax(jnp.where(shares > 0, ends, 0), axis=1)
    chosen = (reached[:, None] < jnp.minimum(points, reached[:, -1:])[:, :, None]).sum(2)
    draws = jnp.arange(shares.size, dtype=jnp.int32).reshape(shares.shape)
    source = jnp.take_along_axis(draws, chosen, axis=1).ravel()
    held = jax.lax.dynamic_slice_in_dim(after.item_at, start, level.width)
    is_in_node = np.arange(level.width)[:, None] < level.sizes[0].sum()
    mean = jnp.broadcast_to(log_sum(log_mass, axis=1)[:, None] - math.log(size), shares.shape)
    return Draws(
        dynamic_update(
            after.item_at, jnp.where(is_in_node, at(held, (slice(None), source)), held), start
        ),
        before.log_weights + mean.ravel(),
        before.squared_errors + (size * shares.ravel() - 1) ** 2,
    )
