"""Whole rankings from an outcome at every node, and exact draws of those."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, Key

from riffle_jax._core import tiles
from riffle_jax._core.backend import AnyArray, map_chunks, placed, scan, xp
from riffle_jax._core.layout import Forest
from riffle_jax._models.batches import on_own_device
from riffle_jax._models.inference import Packed, possible_trees


@partial(jax.jit, static_argnames="count")
def sample(model: Packed, key: Key[Array, ""], count: int) -> Int[Array, "count items"]:
    """Exact draws: choose a tree, then an outcome at each of that tree's nodes."""
    return on_own_device(partial(_draws, count), model, key)


def _draws(count: int, model: Packed, key: Key[Array, ""]) -> Int[Array, "count items"]:
    forest = model.forest
    possible = possible_trees(model)

    def draw(numbers: Int[Array, " draws"]) -> Int[Array, "draws items"]:
        keys = jax.random.split(jax.random.fold_in(key, numbers[0]), len(forest.levels) + 1)
        trees = jnp.zeros_like(numbers)
        if forest.n_trees > 1:
            trees = jax.random.categorical(keys[-1], model.log_weights, shape=numbers.shape)
        ranks = []
        for index, (level, placement) in enumerate(
            zip(forest.levels, forest.placements, strict=True)
        ):
            nodes = placement.of_tree[trees]
            drawn = level.sample(model.tables[index], keys[index], nodes.ravel())
            ranks.append(drawn.reshape(*nodes.shape, level.width))
        rankings = assemble(forest, trees, ranks)
        return jnp.where(possible[trees, None], rankings, -1)

    cells = forest.n_items**2
    chunk = tiles.rows_per_key(cells)
    numbers = jnp.arange(count if count <= chunk else count + -count % chunk, dtype=jnp.int32)
    return map_chunks(draw, numbers, chunk, tiles.keys_per_chunk(cells * chunk))[:count]


def assemble(
    forest: Forest, trees: Int[AnyArray, " rows"], ranks: Sequence[Int[Array, "rows most width"]]
) -> Int[Array, "rows items"]:
    """Each outcome permutes its node's positions. Apply them from the leaves up."""
    spare, rows = forest.n_items, np.arange(len(trees))[:, None, None]  # Padding moves the spare.
    moves = xp.tile(xp.arange(spare + 1, dtype=np.int32), (forest.heights, len(trees), 1))
    for level, placement, outcome in zip(forest.levels, forest.placements, ranks, strict=True):
        nodes, slots = placement.of_tree[trees], np.arange(level.width)[None, None]
        gap = xp.where(slots < level.a_width, 0, level.a_width - level.sizes[nodes, :1])
        real = level.real_slots[nodes] & (nodes >= 0)[..., None]
        start, height = placement.start[nodes, None], placement.height[nodes, None]
        source = xp.where(real, start + slots - gap, spare)
        moves = placed(moves, (height, rows, source), start + outcome)
    return scan(lambda at, move: (move[rows[..., 0], at], None), forest.positions[trees], moves)[0]
