"""Each row's log-probability under its own outputs, by the kernel and with no table built."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import by_row_at, transposed
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.entries import room_of
from riffle_jax._core.graph import Graph, numbered
from riffle_jax._core.kinds import KINDS
from riffle_jax._core.layout import Layout
from riffle_jax._core.logspace import log_sigmoids, log_sum
from riffle_jax._core.transforms import if_any, varying
from riffle_jax._core.windows import Contexts, contexts_of, windows_of
from riffle_jax._heads.link import strengths
from riffle_jax._heads.outputs import Origin
from riffle_jax._heads.walk import Walk, is_known, options_taken, walk_of
from riffle_jax._models.sharding import as_more_rows
from riffle_jax._models.subsets.kernel import Kernel
from riffle_jax._models.subsets.likelihood import tree_scores
from riffle_jax._models.subsets.walks import walks_of

Rows: TypeAlias = tuple[Float[Array, "rows outputs"], Int[Array, "rows items"]]
# From the link's strengths and the outputs after the utilities, to each row's score.
Method: TypeAlias = Callable[[Array, Array], Float[Array, " rows"]]

# In decisions of a sweep: what a walk's visit costs, and what it must save to be worth compiling.
_VISIT_COST, _LEAST_SAVING = 2, 128
_CELLS_PER_SWEPT = 2  # Each row's own log-odds take as much again as the sweep.


@jax.jit
def log_prob(origin: Origin, rows: Rows) -> Float[Array, " rows"]:
    # Inside a `shard_map`, this is what sums the devices' gradients.
    return _log_prob(origin, varying(rows))


@partial(jax.jit, static_argnames="sizes")
def subset_log_prob(sizes: Kernel, origin: Origin, rows: Rows) -> Float[Array, " rows"]:
    outputs, tiers = rows
    log_options = origin.options_of(outputs).swapaxes(0, 1)
    scores = tree_scores(sizes, walks_of(origin.layout), log_options, tiers)
    return log_sum(scores + origin.tree_log_weights(outputs.T[origin.n_items :]), axis=0)


@jax.custom_jvp
def _log_prob(origin: Origin, rows: Rows) -> Float[Array, " rows"]:
    return as_more_rows(_scores, origin, rows)


@_log_prob.defjvp
def _log_prob_jvp(primals: tuple[Origin, Rows], tangents: Any) -> tuple[Array, Array]:
    """A row's score depends on its own outputs alone, so one pass gives every derivative."""
    scores, slopes = as_more_rows(_scores_and_slopes, *primals)
    return scores, (slopes * tangents[1][0]).sum(1)


def _scores(origin: Origin, rows: Rows) -> Float[Array, " rows"]:
    def of_chunk(outputs: Array, tiers: Array) -> Array:
        strength = strengths(origin.link, outputs[: origin.n_items])
        return _by_method(origin, tiers, lambda method: method(strength, outputs[origin.n_items :]))

    return _in_chunks(origin, of_chunk, rows)


def _scores_and_slopes(origin: Origin, rows: Rows) -> tuple[Array, Float[Array, "rows outputs"]]:
    def of_chunk(outputs: Array, tiers: Array) -> tuple[Array, Array]:
        utilities, rest = jnp.split(outputs, [origin.n_items])
        strength, to_utilities = jax.vjp(partial(strengths, origin.link), utilities)

        def with_slopes(method: Method) -> tuple[Array, tuple[Array, Array]]:
            scores, pull_back = jax.vjp(method, strength, rest)
            return scores, pull_back(jnp.ones_like(scores))

        scores, (by_strength, by_rest) = _by_method(origin, tiers, with_slopes)
        return scores, jnp.concatenate([*to_utilities(by_strength), by_rest]).T

    return _in_chunks(origin, of_chunk, rows)


def _in_chunks(origin: Origin, of_chunk: Callable[[Array, Array], Any], rows: Rows) -> Any:
    chunk = budget.rows_per_chunk(_CELLS_PER_SWEPT * _graph_of(origin.layout).cells_per_row)
    return map_chunks(lambda own: of_chunk(*map(transposed, own)), rows, chunk)


def _by_method(
    origin: Origin, tiers: Int[Array, "items rows"], use: Callable[[Method], Any]
) -> Any:
    """A sweep serves any rows. Where all are top-k, a walk meets far fewer decisions."""
    contexts = contexts_of(tiers)
    swept = partial(use, partial(_swept, origin, contexts))
    walk = None if len(origin.log_weights) else walk_of(origin.layout)
    if walk is None or len(origin.log_odds) - _VISIT_COST * walk.visits < _LEAST_SAVING:
        return swept()
    windows = windows_of(walk.slots, contexts, censored=True)
    return if_any(~is_known(windows), swept, partial(use, partial(_walked, origin, walk, windows)))


def _swept(
    origin: Origin,
    contexts: Contexts,
    strength: Float[Array, "slots rows"],
    rest: Float[Array, "rest rows"],
) -> Float[Array, " rows"]:
    def options_at(decision: Int[Array, "blocks width"]) -> tuple[Array, ...]:
        return log_sigmoids(origin.log_odds_at(strength, rest, decision))

    scores = _graph_of(origin.layout).log_prob(options_at, contexts)
    if not len(origin.log_weights):
        return scores[0]
    return log_sum(scores + origin.tree_log_weights(rest), axis=0)


def _walked(
    origin: Origin,
    walk: Walk,
    windows: Int[Array, "slots rows"],
    strength: Float[Array, "slots rows"],
    rest: Float[Array, "rest rows"],
) -> Float[Array, " rows"]:
    """At the decisions that each row meets, and no others."""
    taken, count = options_taken(walk, windows), len(origin.log_odds)
    log_odds = origin.log_odds_at(strength, rest, jnp.minimum(taken >> 1, count - 1), by_row_at)
    terms = log_sigmoids(jnp.where(taken & 1, -log_odds, log_odds))[0]
    scores = jnp.where(taken < 2 * count, terms, 0).sum(0)
    return jnp.where(scores == -jnp.inf, -jnp.inf, scores)


@budget.cached_by_device
def _graph_of(layout: Layout) -> Graph:
    return Graph.of(layout, KINDS, numbered(layout, room_of(layout)))
