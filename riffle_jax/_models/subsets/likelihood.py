"""The kernel for any number of rows and trees, under any of JAX's transformations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.chunks import sum_chunks
from riffle_jax._core.entries import option_masses, paths_of, room_of
from riffle_jax._core.layout import Layout
from riffle_jax._core.logspace import log_normalise, log_sum
from riffle_jax._core.padding import bucket
from riffle_jax._core.transforms import varying
from riffle_jax._models.arguments import is_traced
from riffle_jax._models.chunks import map_batches
from riffle_jax._models.inference import Packed, possible_trees
from riffle_jax._models.sharding import map_rows
from riffle_jax._models.subsets.kernel import Kernel, down, up
from riffle_jax._models.subsets.states import sizes_of
from riffle_jax._models.subsets.sweeps import IN_LOGS, Arithmetic
from riffle_jax._models.subsets.walks import Walks, walks_of

Options: TypeAlias = Float[Array, "#rows decisions 2"]

MOST_COMPARED_EXACTLY = 3
_MOST_ROWS_FOLDED = 16  # A model with more fills a vector of states by itself.
_MASSES_PER_CELL = 4  # In one pass through a node.
_CELLS_PER_LINK = 4  # In the chains of a chunk of rows.
_CPU_STATES = 2**10  # A vector of so many keeps a node's masses in the cache.


class TooManyTies(ValueError):
    """A row has more states than memory is set aside for."""


def subset_log_prob(
    layout: Layout, model: Packed, tiers: Int[AnyArray, "rows items"], by_tree: bool = False
) -> Float[Array, "rows *trees"]:
    """The log-probability of each row, or its joint one with each tree."""
    walks, pairs, room = walks_of(layout), paths_of(layout), room_of(layout)
    kernel = kernel_for(walks, tiers, IN_LOGS)
    entries = layout.entries(model.tables)
    score = partial(_of_model, kernel, room, by_tree, walks, pairs, model, entries)
    return score(tiers) if is_traced(tiers) and len(tiers) else map_batches(score, tiers)


def kernel_for(walks: Walks, tiers: Int[AnyArray, "*lead items"], arithmetic: Arithmetic) -> Kernel:
    """The sizes that suit these rows. Rows that cannot be seen get the worst case."""
    n_items, points = walks.positions.shape[1], walks.room_for_points.shape[1]
    most = _MASSES_PER_CELL * budget.cells() // points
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
    wanted = bucket(tiers.size // n_items * min(states, 2 * shown))
    usual = budget.block_width(
        min(_CPU_STATES, 16 * n_items**2), min(wanted, budget.rows_per_chunk(points))
    )
    at_once = min(most, max(usual, bucket(states)))
    links = budget.cells() // (_CELLS_PER_LINK * walks.room_for_ranks.shape[1])
    rows = min(4 * at_once, links) // shown
    return Kernel(max(1, rows), shown, at_once, has_ties, arithmetic)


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
    log_options = log_normalise(option_masses(entries, pairs, (model.forest.n_trees, room)))
    log_weights = jnp.where(possible_trees(model), model.log_weights, -jnp.inf)
    joint = tree_scores(kernel, walks, log_options[:, None], tiers) + log_weights[:, None]
    return joint.T if by_tree else log_sum(joint, axis=0)


def tree_scores(
    kernel: Kernel,
    walks: Walks,
    log_options: Float[Array, "trees #rows decisions 2"],
    tiers: Int[Array, "rows items"],
) -> Float[Array, "trees rows"]:
    """Each tree's log-probability of each row, from options that are shared or each row's own."""
    # Inside a `shard_map`, this is what sums the devices' gradients.
    log_options = varying(log_options, tiers)
    return jax.lax.map(lambda tree: _of_tree(kernel, *tree, tiers), (walks, log_options))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _of_tree(
    kernel: Kernel, walks: Walks, log_options: Options, tiers: Int[Array, "rows items"]
) -> Float[Array, " rows"]:
    return _as_more_rows(_scores, kernel, walks, log_options, tiers)


def _forward(
    kernel: Kernel, walks: Walks, log_options: Options, tiers: Int[Array, "rows items"]
) -> tuple[Float[Array, " rows"], Any]:
    arguments = walks, log_options, tiers
    passed = up(kernel, *arguments) if kernel.keeps_pass else None
    return passed.scores if passed else _of_tree(kernel, *arguments), (arguments, passed)


def _gradient(kernel: Kernel, kept: Any, weights: Float[Array, " rows"]) -> tuple[Any, ...]:
    (walks, log_options, tiers), passed = kept
    if passed:
        return None, down(kernel, walks, log_options, tiers, passed, weights), None
    return None, _as_more_rows(_counts, kernel, walks, log_options, tiers, weights), None


_of_tree.defvjp(_forward, _gradient)


def _scores(
    kernel: Kernel, walks: Walks, log_options: Options, tiers: Int[Array, "rows items"]
) -> Float[Array, " rows"]:
    def of_chunk(chunk: tuple[Options | None, Array]) -> Array:
        return up(kernel, walks, log_options if chunk[0] is None else chunk[0], chunk[1]).scores

    own = _chunked(kernel, log_options, 0) if len(log_options) > 1 else None
    return jax.lax.map(of_chunk, (own, _chunked(kernel, tiers, -1))).ravel()[: len(tiers)]


def _counts(
    kernel: Kernel,
    walks: Walks,
    log_options: Options,
    tiers: Int[Array, "rows items"],
    weights: Float[Array, " rows"],
) -> Options:
    def of_chunk(options: Options, rows: Array, shares: Array) -> Options:
        return down(kernel, walks, options, rows, up(kernel, walks, options, rows), shares)

    chunks = _chunked(kernel, tiers, -1), _chunked(kernel, weights, 0)
    if len(log_options) == 1:
        return sum_chunks(lambda chunk: of_chunk(log_options, *chunk), chunks)
    counts = jax.lax.map(
        lambda chunk: of_chunk(*chunk), (_chunked(kernel, log_options, 0), *chunks)
    )
    return counts.reshape(-1, *log_options.shape[1:])[: len(tiers)]


def _as_more_rows(
    function: Callable[..., Array], kernel: Kernel, walks: Walks, log_options: Options, *rows: Array
) -> Array:
    """Under a `vmap`, a batch becomes more rows. Otherwise each would get a vector of states."""
    call = jax.custom_batching.custom_vmap(partial(function, kernel))

    @call.def_vmap
    def call_batch(size: int, batched: list[Any], walks: Walks, *arrays: Array) -> Any:
        if any(jax.tree.leaves(batched[0])):  # Rows of different trees cannot share a vector.
            each = jax.tree.map(
                lambda has, array: array if has else jnp.broadcast_to(array, (size, *array.shape)),
                tuple(batched),
                (walks, *arrays),
            )
            return jax.lax.map(lambda one: _as_more_rows(function, kernel, *one), each), True
        # Scores can share one set of options. Counts must be kept apart.
        is_shared = function is _scores and not batched[1] and len(arrays[0]) == 1
        pairs = zip(batched[1:], arrays, strict=True)
        own = [a if has else jnp.broadcast_to(a, (size, *a.shape)) for has, a in pairs]
        shared = walks, arrays[0] if is_shared else None
        mine = None if is_shared else own[0], *own[1:]
        return map_rows(_Folded(function, kernel), shared, mine), True

    return call(walks, log_options, *rows)


@dataclass(frozen=True)
class _Folded:
    """`_scores` or `_counts`, for a batch of models that each have their own rows."""

    function: Callable[..., Array]
    kernel: Kernel

    def __call__(self, shared: tuple[Walks, Options | None], batch: tuple[Any, ...]) -> Array:
        (walks, log_options), (own, *rows) = shared, batch
        size, length = rows[0].shape[:2]
        call = partial(_as_more_rows, self.function, self.kernel, walks)
        if log_options is None and length > _MOST_ROWS_FOLDED:
            return jax.lax.map(lambda one: call(*one), batch)
        if log_options is None:
            log_options = jnp.broadcast_to(own, (size, length, *own.shape[2:]))
            log_options = log_options.reshape(-1, *own.shape[2:])
        flat = (array.reshape(-1, *array.shape[2:]) for array in rows)
        found = call(log_options, *flat)
        found = found.reshape(size, length, *found.shape[1:])
        return found.sum(1, keepdims=True) if found.ndim > 2 and own.shape[1] == 1 else found


def _chunked(kernel: Kernel, rows: Array, fill: int) -> Array:
    length = min(kernel.rows, len(rows))
    padding = [(0, -len(rows) % length)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding, constant_values=fill).reshape(-1, length, *rows.shape[1:])
