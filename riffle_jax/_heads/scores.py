"""Each row's log-probability under that row's outputs, with no table built.

The outputs give log-odds at the decisions. Any rows can be swept (`_core/graph.py`). If all rows of
a chunk are top-k, they are walked instead (`walk.py`), which meets far fewer decisions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import take_by_row, transposed
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.entries import room_of
from riffle_jax._core.graph import Graph, numbered
from riffle_jax._core.kinds import KINDS
from riffle_jax._core.layout import Layout
from riffle_jax._core.logspace import log_sigmoids, log_sum
from riffle_jax._core.transforms import if_any, varying
from riffle_jax._core.windows import Contexts, contexts_of, windows_of
from riffle_jax._heads.link import strengths
from riffle_jax._heads.outputs import BaseModel
from riffle_jax._heads.walk import Walkers, leaves_no_choice, options_taken, walkers_of
from riffle_jax._models.sharding import as_more_rows
from riffle_jax._models.subsets.kernel import KernelSizes
from riffle_jax._models.subsets.likelihood import tree_scores
from riffle_jax._models.subsets.walks import walks_of

OutputsAndTiers: TypeAlias = tuple[Float[Array, "rows outputs"], Int[Array, "rows items"]]
# From the link's strengths and the outputs after the utilities, to each row's score.
ScoreFunction: TypeAlias = Callable[[Array, Array], Float[Array, " rows"]]

# Both are measured in decisions of a sweep: what one visit of a walker costs, and how much walking
# must save to be worth its compile.
_VISIT_COST, _LEAST_SAVING = 2, 128
_CELLS_PER_SWEPT = 2  # Log-odds for each row take as much memory again as the sweep.


@jax.jit
def log_prob(base_model: BaseModel, rows: OutputsAndTiers) -> Float[Array, " rows"]:
    # Inside a `shard_map`, the transpose of this cast is what sums the devices' gradients.
    return _log_prob(base_model, varying(rows))


@partial(jax.jit, static_argnames="sizes")
def subset_log_prob(
    sizes: KernelSizes, base_model: BaseModel, rows: OutputsAndTiers
) -> Float[Array, " rows"]:
    outputs, tiers = rows
    log_options = base_model.options_of(outputs).swapaxes(0, 1)
    scores = tree_scores(sizes, walks_of(base_model.layout), log_options, tiers)
    return log_sum(scores + base_model.tree_log_weights(outputs.T[base_model.n_items :]), axis=0)


@jax.custom_jvp
def _log_prob(base_model: BaseModel, rows: OutputsAndTiers) -> Float[Array, " rows"]:
    return as_more_rows(_scores, base_model, rows)


@_log_prob.defjvp
def _log_prob_jvp(primals: tuple[BaseModel, OutputsAndTiers], tangents: Any) -> tuple[Array, Array]:
    """A row's score depends on that row's outputs alone, so one pass gives every derivative."""
    scores, gradients = as_more_rows(_scores_and_gradients, *primals)
    return scores, (gradients * tangents[1][0]).sum(1)


def _scores(base_model: BaseModel, rows: OutputsAndTiers) -> Float[Array, " rows"]:
    def of_chunk(outputs: Array, tiers: Array) -> Array:
        strength = strengths(base_model.link, outputs[: base_model.n_items])
        return _by_sweep_or_walk(
            base_model, tiers, lambda score: score(strength, outputs[base_model.n_items :])
        )

    return _in_chunks(base_model, of_chunk, rows)


def _scores_and_gradients(
    base_model: BaseModel, rows: OutputsAndTiers
) -> tuple[Array, Float[Array, "rows outputs"]]:
    def of_chunk(outputs: Array, tiers: Array) -> tuple[Array, Array]:
        utilities, rest = jnp.split(outputs, [base_model.n_items])
        strength, to_utilities = jax.vjp(partial(strengths, base_model.link), utilities)

        def with_gradient(score: ScoreFunction) -> tuple[Array, tuple[Array, Array]]:
            scores, pull_back = jax.vjp(score, strength, rest)
            return scores, pull_back(jnp.ones_like(scores))

        scores, (by_strength, by_rest) = _by_sweep_or_walk(base_model, tiers, with_gradient)
        return scores, jnp.concatenate([*to_utilities(by_strength), by_rest]).T

    return _in_chunks(base_model, of_chunk, rows)


def _in_chunks(
    base_model: BaseModel, of_chunk: Callable[[Array, Array], Any], rows: OutputsAndTiers
) -> Any:
    chunk = budget.rows_per_chunk(_CELLS_PER_SWEPT * _graph_of(base_model.layout).cells_per_row)
    return map_chunks(lambda chunk_of_rows: of_chunk(*map(transposed, chunk_of_rows)), rows, chunk)


def _by_sweep_or_walk(
    base_model: BaseModel, tiers: Int[Array, "items rows"], use: Callable[[ScoreFunction], Any]
) -> Any:
    """`use(score)`, where `score` walks the rows if it can and that is quicker, or else sweeps."""
    contexts = contexts_of(tiers)
    swept = partial(use, partial(_swept, base_model, contexts))
    walkers = None if len(base_model.log_weights) else walkers_of(base_model.layout)
    if walkers is None or len(base_model.log_odds) - _VISIT_COST * walkers.visits < _LEAST_SAVING:
        return swept()
    windows = windows_of(walkers.slots, contexts, censored=True)
    return if_any(
        ~leaves_no_choice(windows),
        swept,
        partial(use, partial(_walked, base_model, walkers, windows)),
    )


def _swept(
    base_model: BaseModel,
    contexts: Contexts,
    strength: Float[Array, "slots rows"],
    rest: Float[Array, "rest rows"],
) -> Float[Array, " rows"]:
    def options_at(decision: Int[Array, "blocks width"]) -> tuple[Array, ...]:
        return log_sigmoids(base_model.log_odds_at(strength, rest, decision))

    scores = _graph_of(base_model.layout).log_prob(options_at, contexts)
    if not len(base_model.log_weights):
        return scores[0]
    return log_sum(scores + base_model.tree_log_weights(rest), axis=0)


def _walked(
    base_model: BaseModel,
    walkers: Walkers,
    windows: Int[Array, "slots rows"],
    strength: Float[Array, "slots rows"],
    rest: Float[Array, "rest rows"],
) -> Float[Array, " rows"]:
    """The sum of log P(option) over the options that each row takes."""
    taken, count = options_taken(walkers, windows), len(base_model.log_odds)
    log_odds = base_model.log_odds_at(
        strength, rest, jnp.minimum(taken >> 1, count - 1), take_by_row
    )
    terms = log_sigmoids(jnp.where(taken & 1, -log_odds, log_odds))[0]
    scores = jnp.where(taken < 2 * count, terms, 0).sum(0)
    return jnp.where(scores == -jnp.inf, -jnp.inf, scores)


@budget.cached_by_device
def _graph_of(layout: Layout) -> Graph:
    return Graph.of(layout, KINDS, numbered(layout, room_of(layout)))
