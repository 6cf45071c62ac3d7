"""The kernel for any number of rows and trees, under `jit`, `vmap`, `grad` and `shard_map`.

    log P(row) = logsumexp, over the trees, of log weight + the tree's score from `pass_up`

The kernel's loops have traced lengths, which JAX cannot differentiate in reverse. So `pass_down` is
its `custom_vjp`, and there is no forward mode.
"""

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
from riffle_jax._models.subsets.kernel import KernelSizes, pass_down, pass_up
from riffle_jax._models.subsets.states import sizes_of
from riffle_jax._models.subsets.sweeps import IN_LOGS, Arithmetic
from riffle_jax._models.subsets.walks import Walks, walks_of

LogOptions: TypeAlias = Float[Array, "#rows decisions 2"]

MOST_COMPARED_EXACTLY = 3
_MOST_ROWS_FOLDED = 16  # A model of a batch that has more rows fills a vector of states by itself.
_MASSES_PER_CELL = 4  # How many masses of one sweep fit in a cell of the memory budget.
_CELLS_PER_MESSAGE_ENTRY = 4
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
    score = partial(_model_scores, kernel, room, by_tree, walks, pairs, model, entries)
    return score(tiers) if is_traced(tiers) and len(tiers) else map_batches(score, tiers)


def kernel_for(
    walks: Walks, tiers: Int[AnyArray, "*lead items"], arithmetic: Arithmetic
) -> KernelSizes:
    """The sizes that suit these rows. Traced rows cannot be seen, so they get the worst case."""
    n_items, points = walks.positions.shape[1], walks.room_for_points.shape[1]
    most_states = _MASSES_PER_CELL * budget.cells() // points
    compared, states, has_ties = n_items, min(most_states, (n_items + 2) ** 2 // 4), True
    if not is_traced(tiers):
        with jax.ensure_compile_time_eval():
            sizes = (jax.jit(sizes_of) if isinstance(tiers, Array) else sizes_of)(tiers)
        compared, states, most_tied = map(int, sizes)
        compared, has_ties = min(n_items, bucket(compared)), most_tied > 1
    if states > most_states:
        raise TooManyTies(
            f"a row that holds -1 ties too many of its {n_items} items to be scored in bounded "
            "memory. Keep fewer items, or score it with estimate_log_prob"
        )
    # Few rows have over twice as many states as compared items. If a vector is too short for all
    # rows, the kernel only takes another turn.
    wanted = bucket(tiers.size // n_items * min(states, 2 * compared))
    usual = budget.block_width(
        min(_CPU_STATES, 16 * n_items**2), min(wanted, budget.rows_per_chunk(points))
    )
    at_once = min(most_states, max(usual, bucket(states)))
    entries = budget.cells() // (_CELLS_PER_MESSAGE_ENTRY * walks.room_for_ranks.shape[1])
    rows = min(4 * at_once, entries) // compared
    return KernelSizes(max(1, rows), compared, at_once, has_ties, arithmetic)


@partial(jax.jit, static_argnames=("kernel", "room", "by_tree"))
def _model_scores(
    kernel: KernelSizes,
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
    kernel: KernelSizes,
    walks: Walks,
    log_options: Float[Array, "trees #rows decisions 2"],
    tiers: Int[Array, "rows items"],
) -> Float[Array, "trees rows"]:
    """Each tree's log-probability of each row, whose options are shared or differ by row."""
    # Inside a `shard_map`, the transpose of this cast is what sums the devices' gradients.
    log_options = varying(log_options, tiers)
    return jax.lax.map(lambda tree: _scores_of_tree(kernel, *tree, tiers), (walks, log_options))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _scores_of_tree(
    kernel: KernelSizes, walks: Walks, log_options: LogOptions, tiers: Int[Array, "rows items"]
) -> Float[Array, " rows"]:
    return _with_vmap_as_rows(_scores, kernel, walks, log_options, tiers)


def _scores_of_tree_forward(
    kernel: KernelSizes, walks: Walks, log_options: LogOptions, tiers: Int[Array, "rows items"]
) -> tuple[Float[Array, " rows"], Any]:
    arguments = walks, log_options, tiers
    upward = pass_up(kernel, *arguments) if kernel.keeps_pass else None
    return upward.scores if upward else _scores_of_tree(kernel, *arguments), (arguments, upward)


def _scores_of_tree_backward(
    kernel: KernelSizes, residuals: Any, weights: Float[Array, " rows"]
) -> tuple[Any, ...]:
    (walks, log_options, tiers), upward = residuals
    if upward:
        return None, pass_down(kernel, walks, log_options, tiers, upward, weights), None
    return None, _with_vmap_as_rows(_gradient, kernel, walks, log_options, tiers, weights), None


_scores_of_tree.defvjp(_scores_of_tree_forward, _scores_of_tree_backward)


def _scores(
    kernel: KernelSizes, walks: Walks, log_options: LogOptions, tiers: Int[Array, "rows items"]
) -> Float[Array, " rows"]:
    def of_chunk(chunk: tuple[LogOptions | None, Array]) -> Array:
        return pass_up(
            kernel, walks, log_options if chunk[0] is None else chunk[0], chunk[1]
        ).scores

    by_row = _chunked(kernel, log_options, 0) if len(log_options) > 1 else None
    return jax.lax.map(of_chunk, (by_row, _chunked(kernel, tiers, -1))).ravel()[: len(tiers)]


def _gradient(
    kernel: KernelSizes,
    walks: Walks,
    log_options: LogOptions,
    tiers: Int[Array, "rows items"],
    weights: Float[Array, " rows"],
) -> LogOptions:
    def of_chunk(options: LogOptions, rows: Array, row_weights: Array) -> LogOptions:
        return pass_down(
            kernel, walks, options, rows, pass_up(kernel, walks, options, rows), row_weights
        )

    chunks = _chunked(kernel, tiers, -1), _chunked(kernel, weights, 0)
    if len(log_options) == 1:
        return sum_chunks(lambda chunk: of_chunk(log_options, *chunk), chunks)
    by_row = jax.lax.map(
        lambda chunk: of_chunk(*chunk), (_chunked(kernel, log_options, 0), *chunks)
    )
    return by_row.reshape(-1, *log_options.shape[1:])[: len(tiers)]


def _with_vmap_as_rows(
    function: Callable[..., Array],
    kernel: KernelSizes,
    walks: Walks,
    log_options: LogOptions,
    *rows: Array,
) -> Array:
    """Call `_scores` or `_gradient`, so that a caller's `vmap` only gives it more rows.

    A plain `vmap` would give each member of the batch a whole vector of states, mostly unused.
    """
    call = jax.custom_batching.custom_vmap(partial(function, kernel))

    @call.def_vmap
    def call_batch(size: int, batched: list[Any], walks: Walks, *arrays: Array) -> Any:
        if any(jax.tree.leaves(batched[0])):  # Rows of different trees cannot share a vector.
            members = jax.tree.map(
                lambda has, array: array if has else jnp.broadcast_to(array, (size, *array.shape)),
                tuple(batched),
                (walks, *arrays),
            )
            return jax.lax.map(
                lambda member: _with_vmap_as_rows(function, kernel, *member), members
            ), True
        # Scores can read one shared set of options, but each member needs a separate gradient.
        is_shared = function is _scores and not batched[1] and len(arrays[0]) == 1
        pairs = zip(batched[1:], arrays, strict=True)
        with_batch_axis = [a if has else jnp.broadcast_to(a, (size, *a.shape)) for has, a in pairs]
        shared = walks, arrays[0] if is_shared else None
        batch = None if is_shared else with_batch_axis[0], *with_batch_axis[1:]
        return map_rows(_BatchAsRows(function, kernel), shared, batch), True

    return call(walks, log_options, *rows)


@dataclass(frozen=True)
class _BatchAsRows:
    """`_scores` or `_gradient` for a batch, with its members' rows laid end to end.

    It is a class, so that equal ones compare equal and a sharded batch is compiled once.
    """

    function: Callable[..., Array]
    kernel: KernelSizes

    def __call__(self, shared: tuple[Walks, LogOptions | None], batch: tuple[Any, ...]) -> Array:
        (walks, log_options), (member_options, *rows) = shared, batch
        size, length = rows[0].shape[:2]
        call = partial(_with_vmap_as_rows, self.function, self.kernel, walks)
        if log_options is None and length > _MOST_ROWS_FOLDED:
            return jax.lax.map(lambda member: call(*member), batch)
        if log_options is None:
            log_options = jnp.broadcast_to(
                member_options, (size, length, *member_options.shape[2:])
            )
            log_options = log_options.reshape(-1, *member_options.shape[2:])
        flat = (array.reshape(-1, *array.shape[2:]) for array in rows)
        by_row = call(log_options, *flat)
        by_row = by_row.reshape(size, length, *by_row.shape[1:])
        # If a member's rows share their options, its gradient is the sum of theirs.
        is_summed = by_row.ndim > 2 and member_options.shape[1] == 1
        return by_row.sum(1, keepdims=True) if is_summed else by_row


def _chunked(kernel: KernelSizes, rows: Array, fill: int) -> Array:
    length = min(kernel.rows, len(rows))
    padding = [(0, -len(rows) % length)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding, constant_values=fill).reshape(-1, length, *rows.shape[1:])
