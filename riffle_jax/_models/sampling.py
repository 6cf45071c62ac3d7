"""Whole rankings from an outcome at every node, and exact draws of those."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, Key

from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.layout import Forest
from riffle_jax._core.transforms import side_by_side, varying
from riffle_jax._models.batches import with_sharded_vmap
from riffle_jax._models.inference import Packed, possible_trees


@partial(jax.jit, static_argnames="count")
def sample(model: Packed, key: Key[Array, ""], count: int) -> Int[Array, "count items"]:
    """Exact draws: choose a tree, then an outcome at each of that tree's nodes."""
    return with_sharded_vmap(partial(_draws, count), model, key)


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

    return map_keyed(draw, jnp.arange(count, dtype=jnp.int32), forest.n_items**2)


def map_keyed(kernel: Callable[[Any], Any], rows: Any, cells: int, draws: int = 1) -> Any:
    """`map_chunks` for a kernel that takes one random key for each chunk.

    Each row has so many `draws`, and each draw takes so many `cells`. The chunks have a CPU's
    length on every device, so that a key gives the same draws everywhere. An accelerator runs many
    of them at once.
    """
    n_rows, chunk = len(jax.tree.leaves(rows)[0]), max(1, budget.rows_in_cache(cells) // draws)
    if n_rows <= chunk:
        return kernel(rows)

    def in_chunks(array: Array) -> Array:
        padding = [(0, -n_rows % chunk)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(-1, chunk, *array.shape[1:])

    at_once = max(1, budget.rows_per_chunk(cells) // (chunk * draws))
    results = map_chunks(partial(side_by_side, kernel), jax.tree.map(in_chunks, rows), at_once)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:n_rows], results)


def assemble(
    forest: Forest, trees: Int[AnyArray, " rows"], ranks: Sequence[Int[Array, "rows most width"]]
) -> Int[Array, "rows items"]:
    """Full rankings from an outcome at each node, given as the rank of each slot.

    Each outcome permutes its node's positions. The nodes of one height do not overlap, so they make
    one permutation, and these are applied from the leaves up.
    """
    # Padding slots write to a spare position, which no item holds.
    spare, rows = forest.n_items, np.arange(len(trees))[:, None, None]
    moves = jnp.tile(jnp.arange(spare + 1, dtype=np.int32), (forest.heights, len(trees), 1))
    for level, placement, outcome in zip(forest.levels, forest.placements, ranks, strict=True):
        nodes, slots = placement.of_tree[trees], np.arange(level.width)[None, None]
        gap = jnp.where(slots < level.a_width, 0, level.a_width - level.sizes[nodes, :1])
        real = level.real_slots[nodes] & (nodes >= 0)[..., None]
        start, height = placement.start[nodes, None], placement.height[nodes, None]
        source = jnp.where(real, start + slots - gap, spare)
        moves = moves.at[height, rows, source].set(start + outcome)
    positions = varying(jnp.asarray(forest.positions)[trees], moves)
    return jax.lax.scan(lambda at, move: (move[rows[..., 0], at], None), positions, moves)[0]
