"""Whole rankings from an outcome at every node: samples and the mode."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, Key

from riffle_jax._models.chunks import map_chunks, rows_per_chunk
from riffle_jax._models.inference import Packed, possible_trees
from riffle_jax._models.layout import Forest


@partial(jax.jit, static_argnames="count")
def sample(model: Packed, key: Key[Array, ""], count: int) -> Int[Array, "count items"]:
    """Exact draws: choose a tree, then an outcome at each of that tree's nodes."""
    forest = model.forest
    possible = possible_trees(model)

    def draw(numbers: Int[Array, " draws"]) -> Int[Array, "draws items"]:
        keys = jax.random.split(jax.random.fold_in(key, numbers[0]), len(forest.levels) + 1)
        trees = jnp.zeros_like(numbers)
        if forest.n_trees > 1:
            trees = jax.random.categorical(keys[-1], model.log_weights, shape=numbers.shape)
        ranks = []
        for index, (level, seats) in enumerate(zip(forest.levels, forest.seats, strict=True)):
            nodes = seats.of_tree[trees]
            drawn = level.sample(model.tables[index], keys[index], nodes.ravel())
            ranks.append(drawn.reshape(*nodes.shape, level.width))
        rankings = jax.vmap(partial(_assemble, forest))(trees, ranks)
        return jnp.where(possible[trees, None], rankings, -1)

    chunk = rows_per_chunk(forest.n_items**2)
    return map_chunks(draw, jnp.arange(count, dtype=jnp.int32), chunk)


@jax.jit
def tree_modes(model: Packed) -> Int[Array, "trees items"]:
    """The likeliest ranking under each tree. Nodes are independent, so each takes its own."""
    forest = model.forest
    ranks = [
        level.mode(table)[seats.of_tree]
        for level, table, seats in zip(forest.levels, model.tables, forest.seats, strict=True)
    ]
    rankings = jax.vmap(partial(_assemble, forest))(jnp.arange(forest.n_trees), ranks)
    return jnp.where(possible_trees(model)[:, None], rankings, -1)


def _assemble(
    forest: Forest, tree: Int[Array, ""], ranks: Sequence[Int[Array, "most width"]]
) -> Int[Array, " items"]:
    """Each outcome permutes its node's positions. Apply them from the leaves up."""
    n_items = forest.n_items
    moves = jnp.tile(jnp.arange(n_items, dtype=jnp.int32)[None], (forest.heights, 1))
    for level, seats, outcome in zip(forest.levels, forest.seats, ranks, strict=True):
        nodes = seats.of_tree[tree]
        slots = np.arange(level.width)[None]
        gap = jnp.where(slots < level.a_width, 0, level.a_width - level.sizes[nodes, :1])
        real = level.real_slots[nodes] & (nodes >= 0)[:, None]
        start = seats.start[nodes, None]
        source = jnp.where(real, start + slots - gap, n_items)
        moves = moves.at[seats.height[nodes, None], source].set(start + outcome, mode="drop")
    return jax.lax.scan(lambda at, move: (move[at], None), forest.positions[tree], moves)[0]
