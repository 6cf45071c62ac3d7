"""Likelihoods and posteriors of partial rankings, for a model or a mixture.

    P(row)        = sum over trees of weight(tree) P(row | tree)
    P(tree | row) = weight(tree) P(row | tree) / P(row)

Within a tree, each level is conditioned separately (Huang, Kapoor and Guestrin, 2011, Algorithm 1).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core.arrays import fold, transposed
from riffle_jax._core.budget import LONG_BATCH
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.layout import Forest
from riffle_jax._core.level import Table
from riffle_jax._core.likelihood import WholeLattices, scorer_for_any_rows, scorer_for_top_k
from riffle_jax._core.logspace import log_normalise, log_sum
from riffle_jax._core.prefixes import TopK
from riffle_jax._core.tables import TableLevel
from riffle_jax._core.transforms import if_any
from riffle_jax._core.windows import contexts_of
from riffle_jax._models.chunks import rescored


class Packed(NamedTuple):
    """A model or a mixture as nothing but arrays, so that kernels are shared between trees."""

    forest: Forest
    tables: tuple[Table, ...]
    log_weights: Float[Array, " trees"]
    lattices: WholeLattices | None = None  # Laid out only to score a batch of rows.


@jax.jit(static_argnames=("by_tree", "shortcut"))
def log_prob(
    model: Packed, tiers: Int[Array, "rows items"], by_tree: bool = False, shortcut: bool = True
) -> Float[Array, "rows *trees"]:
    """The log-probability of each observation, or its joint one with each tree.

    With `shortcut`, the top-k rows of a long batch are looked up, and only the others are masked.
    """
    forest, tables, _, lattices = model
    log_weights = jnp.where(possible_trees(model), model.log_weights, -jnp.inf)

    def finish(scores: Float[Array, "trees rows"]) -> Float[Array, "rows *trees"]:
        joint = _joint(log_weights, scores)
        if by_tree:
            return joint.T
        return joint[0] if len(joint) == 1 else log_sum(joint, axis=0)

    def general() -> tuple[Callable[[Array], Array], int]:
        """A kernel for any rows, and how many to give it at once."""
        score, chunk = scorer_for_any_rows(forest, tables, lattices, len(tiers))

        def kernel(rows: Int[Array, "rows items"]) -> Float[Array, "rows *trees"]:
            by_item = transposed(rows)
            is_inexact = fold(jnp.minimum, 0, by_item) < 0
            return finish(jnp.where(is_inexact[None], jnp.nan, score(by_item)))

        return kernel, chunk

    has_tables = any(isinstance(level, TableLevel) for level in forest.levels)
    is_all_look_ups = (
        not has_tables and lattices and lattices.segments.is_cheaper_than_sweep(len(tiers))
    )
    if is_all_look_ups or not (shortcut and lattices and len(tiers) >= LONG_BATCH):
        kernel, chunk = general()
        return map_chunks(kernel, tiers, chunk)
    score_top_k, chunk = scorer_for_top_k(forest, tables, lattices)

    def look_up(rows: Int[Array, "rows items"]) -> tuple[Array, Bool[Array, " rows"]]:
        top_k = TopK.of(transposed(rows))
        nothing = jnp.zeros_like(log_weights, shape=(forest.n_trees, len(rows)))
        scores = if_any(top_k.is_valid, lambda: finish(score_top_k(top_k)), lambda: finish(nothing))
        return scores, ~top_k.is_valid

    scores, needs_masks = map_chunks(look_up, tiers, chunk)
    return if_any(
        needs_masks, lambda: rescored(scores, tiers, needs_masks, *general()), lambda: scores
    )


@jax.jit
def membership(model: Packed, tiers: Int[Array, "rows items"]) -> Float[Array, "rows trees"]:
    """The probability of each tree, given each observation."""
    return jnp.exp(log_normalise(log_prob(model, tiers, by_tree=True)))


@jax.jit
def condition(
    model: Packed, tiers: Int[Array, " items"]
) -> tuple[tuple[Table, ...], Float[Array, " trees"]]:
    """The posterior's tables and log-weights."""
    contexts = contexts_of(tiers[:, None])
    tables = tuple(
        level.condition(table, level.observe(tiers[:, None], contexts))
        for level, table in zip(model.forest.levels, model.tables, strict=True)
    )
    log_weights = model.log_weights
    if model.forest.n_trees > 1:
        log_weights = log_normalise(log_prob(model, tiers[None].clip(0), by_tree=True)[0])
    return jax.tree.map(partial(jnp.where, _is_inexact(tiers), jnp.nan), (tables, log_weights))


@jax.jit
def next_choice(model: Packed, tiers: Int[Array, " items"]) -> Float[Array, " items"]:
    """The chance that each item of the last tier is the best of that tier."""
    # Row i of `extended` is the observation with item i moved ahead of the rest of the last tier.
    last = tiers == tiers.max()
    closed_up = (tiers[None] < tiers[:, None]).sum(1, dtype=jnp.int32)
    extended = closed_up[None] + (last[None] & ~jnp.eye(len(tiers), dtype=bool))
    chances = jnp.exp(log_normalise(jnp.where(last, log_prob(model, extended), -jnp.inf)))
    return jnp.where(_is_inexact(tiers), jnp.nan, chances)


def possible_trees(model: Packed) -> Bool[Array, " trees"]:
    """False for a tree that was conditioned on something impossible."""
    pairs = zip(model.forest.levels, model.tables, strict=True)
    lost = model.forest.sum_by_tree([1.0 - level.has_mass(table) for level, table in pairs])
    return (lost == 0) & (model.log_weights > -jnp.inf)


def _joint(
    log_weights: Float[Array, " trees"], scores: Float[Array, "trees rows"]
) -> Float[Array, "trees rows"]:
    joint = scores + log_weights[:, None]
    # This stops the gradient: if one node rules a row out, the others must get none from it.
    return jnp.where(joint == -jnp.inf, -jnp.inf, joint)


def _is_inexact(tiers: Int[Array, "*batch items"]) -> Bool[Array, " *batch"]:
    return (tiers < 0).any(-1)
