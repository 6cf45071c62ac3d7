"""The kernel for any number of rows and trees, under any of JAX's transformations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._factors import tiles
from riffle_jax._factors.backend import AnyArray, scan, varying_as
from riffle_jax._factors.layout import Layout
from riffle_jax._factors.logspace import log_normalise, log_sum, safe_log
from riffle_jax._factors.padding import bucket
from riffle_jax._models.arguments import is_traced
from riffle_jax._models.chunks import map_batches
from riffle_jax._models.inference import Packed, possible_trees
from riffle_jax._models.sharding import by_row
from riffle_jax._models.subsets.kernel import Kernel, down, up
from riffle_jax._models.subsets.lanes import sizes_of
from riffle_jax._models.subsets.sweeps import IN_LOGS, Arithmetic
from riffle_jax._models.subsets.walks import Walks, options_of_entries, walks_of

MOST_COMPARED_EXACTLY = 3
_MOST_MASSES = 2**27  # In one pass through a node: 512 MB.
_MOST_LINKS = 2**23  # In the chains of a chunk of rows, if it has more than one.


class TooManyTies(ValueError):
    """A row has more states than memory is set aside for."""


def subset_log_prob(
    layout: Layout, model: Packed, tiers: Int[AnyArray, "rows items"], by_tree: bool = False
) -> Float[Array, "rows *trees"]:
    """The log-probability of each row, or its joint one with each tree."""
    walks, (pairs, room) = walks_of(layout), options_of_entries(layout)
    kernel = kernel_for(walks, tiers, IN_LOGS)
    entries = layout.entries(model.tables)
    score = partial(_of_model, kernel, room, by_tree, walks, pairs, model, entries)
    return score(tiers) if is_traced(tiers) and len(tiers) else map_batches(score, tiers)


def kernel_for(walks: Walks, tiers: Int[AnyArray, "rows items"], arithmetic: Arithmetic) -> Kernel:
    """The sizes that suit these rows. Rows that cannot be seen get the worst case."""
    n_items, points = walks.positions.shape[1], walks.room_for_points.shape[1]
    most = tiles.most_cells(_MOST_MASSES) // points
    shown, states, has_ties = n_items, min(most, (n_items + 2) ** 2 // 4), True
    if not is_traced(tiers):
        with jax.ensure_compile_time_eval():
            sizes = (jax.jit(sizes_of) if isinstance(tiers, Array) else sizes_of)(tiers)
        shown, states, tied = map(int, sizes)
        shown, has_ties = min(n_items, bucket(shown)), tied > 1
    if states > most:
        raise TooManyTies(
            f"a row that holds -1 ties too many of its {n_items} items to be scored in bounded "
            "memory. Keep fewer items, or score it with estimate_log_prob"
        )
    # Few rows have over twice as many states as items. Those that do not fit get another turn.
    usual = tiles.subset_lanes(n_items, bucket(len(tiers) * min(states, 2 * shown)), points)
    lanes = min(most, max(usual, bucket(states)))
    rows = min(4 * lanes, tiles.most_cells(_MOST_LINKS) // walks.room_for_ranks.shape[1]) // shown
    return Kernel(max(1, rows), shown, lanes, has_ties, arithmetic)


@partial(jax.jit, static_argnames=("kernel", "room", "by_tree"))
def _of_model(
    kernel: Kernel,
    room: int,
    by_tree: bool,
    walks: Walks,
    pairs: Int[Array, "2 pairs"],
    model: Packed,
    entries: Float[Array, " entries"],
    tiers: Int[Array, "rows items"],
) -> Float[Array, "rows *trees"]:
    (entry, option), size = pairs, 2 * max(1, room) * model.forest.n_trees
    terms = entries[entry]
    peak = jax.ops.segment_max(jax.lax.stop_gradient(terms), option, size)
    peak = jnp.where(peak == -jnp.inf, 0, peak)
    masses = peak + safe_log(jax.ops.segment_sum(jnp.exp(terms - peak[option]), option, size))
    log_options = log_normalise(masses.reshape(model.forest.n_trees, -1, 2))
    # Inside a `shard_map`, this is what sums the devices' gradients.
    log_options = varying_as(lambda: tiers)(log_options)
    scores = jax.lax.map(lambda tree: _of_tree(kernel, *tree, tiers), (walks, log_options))
    log_weights = jnp.where(possible_trees(model), model.log_weights, -jnp.inf)
    joint = scores + log_weights[:, None]
    return joint.T if by_tree else log_sum(joint, axis=0)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _of_tree(
    kernel: Kernel,
    walks: Walks,
    log_options: Float[Array, "decisions 2"],
    tiers: Int[Array, "rows items"],
) -> Float[Array, " rows"]:
    """A batch of rows is more rows. Left to `vmap`, each would get a whole vector of lanes."""

    @jax.custom_batching.custom_vmap
    def score(walks: Walks, log_options: Array, tiers: Array) -> Array:
        scores = jax.lax.map(
            lambda rows: up(kernel, walks, log_options, rows).scores, _chunked(kernel, tiers, -1)
        )
        return scores.ravel()[: len(tiers)]

    @score.def_vmap
    def score_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[:2])):
            return _one_by_one(partial(_of_tree, kernel), batched, arguments), True
        *tree, tiers = arguments
        return by_row(lambda tree, rows: _of_tree(kernel, *tree, rows), tree, tiers), True

    return score(walks, log_options, tiers)


def _gradient(kernel: Kernel, arguments: Any, weights: Float[Array, " rows"]) -> tuple[Any, ...]:
    @jax.custom_batching.sequential_vmap
    def count(walks: Walks, log_options: Array, tiers: Array, weights: Array) -> Array:
        def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
            passed = up(kernel, walks, log_options, chunk[0])
            return total + down(kernel, walks, log_options, passed, chunk[1]), None

        chunks = _chunked(kernel, tiers, -1), _chunked(kernel, weights, 0)
        return scan(add, jnp.zeros_like(log_options), chunks)[0]

    return None, count(*arguments, weights), None


_of_tree.defvjp(lambda kernel, *arguments: (_of_tree(kernel, *arguments), arguments), _gradient)


def _chunked(kernel: Kernel, rows: Array, fill: int) -> Array:
    length = min(kernel.rows, len(rows))
    padding = [(0, -len(rows) % length)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding, constant_values=fill).reshape(-1, length, *rows.shape[1:])


def _one_by_one(function: Callable[..., Array], batched: list[Any], arguments: Any) -> Array:
    def call(index: Int[Array, ""]) -> Array:
        own = jax.tree.map(lambda has, array: array[index] if has else array, batched, [*arguments])
        return function(*own)

    leaves = zip(jax.tree.leaves(batched), jax.tree.leaves(arguments), strict=True)
    return jax.lax.map(call, jnp.arange(next(len(array) for has, array in leaves if has)))
