"""Likelihoods and posteriors. Both are a sum, or a loop, over levels (the paper's Algorithm 1)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._factors.level import Table
from riffle_jax._factors.logspace import log_normalise, log_sum
from riffle_jax._factors.prefixes import TopK
from riffle_jax._models.chunks import map_chunks, pair_cells, rows_per_chunk, table_cells
from riffle_jax._models.layout import Forest

_LEAST_ROWS_FOR_SHORTCUT = 256  # For fewer, it is not worth compiling.


class Packed(NamedTuple):
    """A model or a mixture as nothing but arrays, so that kernels are shared between trees."""

    forest: Forest
    tables: tuple[Table, ...]
    log_weights: Float[Array, " trees"]


def tree_log_probs(model: Packed, tiers: Int[Array, "rows items"]) -> Float[Array, "trees rows"]:
    """The log of each tree's weight times its probability of each observation."""
    pairs = zip(model.forest.levels, model.tables, strict=True)
    masses = [level.log_mass(table, level.observe(tiers.T)) for level, table in pairs]
    return _joint(model, masses, len(tiers))


@partial(jax.jit, static_argnames=("by_tree", "shortcut"))
def log_prob(
    model: Packed, tiers: Int[Array, "rows items"], by_tree: bool = False, shortcut: bool = True
) -> Float[Array, "rows *trees"]:
    """The log-probability of each observation, or its joint one with each tree.

    With `shortcut`, a stretch of rows that are all top-k is looked up instead of masked.
    """
    levels = model.forest.levels

    def finish(joint: Float[Array, "trees rows"]) -> Float[Array, "rows *trees"]:
        if by_tree:
            return joint.T
        return joint[0] if len(joint) == 1 else log_sum(joint, axis=0)

    def masked(rows: Int[Array, "rows items"]) -> Float[Array, "rows *trees"]:
        return finish(jnp.where(_inexact(rows)[None], jnp.nan, tree_log_probs(model, rows)))

    by_masks = partial(map_chunks, masked, chunk=rows_per_chunk(table_cells(levels)))
    if not shortcut or len(tiers) < _LEAST_ROWS_FOR_SHORTCUT:
        return by_masks(tiers)
    pairs = zip(levels, model.tables, strict=True)
    scorers = [level.top_k_scorer(table, tiers.shape[1]) for level, table in pairs]

    def looked_up(rows: TopK) -> Float[Array, "rows *trees"]:
        return finish(_joint(model, [score(rows) for score in scorers], len(rows.tiers)))

    def either(rows: Int[Array, "rows items"]) -> Float[Array, "rows *trees"]:
        top_k = TopK.of(rows)
        return jax.lax.cond(top_k.is_valid(), looked_up, lambda _: by_masks(rows), top_k)

    return map_chunks(either, tiers, rows_per_chunk(pair_cells(levels)))


@jax.jit
def membership(model: Packed, tiers: Int[Array, "rows items"]) -> Float[Array, "rows trees"]:
    """The probability of each tree, given each observation."""
    return jnp.exp(log_normalise(log_prob(model, tiers, by_tree=True)))


@jax.jit
def condition(
    model: Packed, tiers: Int[Array, " items"]
) -> tuple[tuple[Table, ...], Float[Array, " trees"]]:
    """The posterior's tables and log-weights."""
    tables = tuple(
        level.condition(table, level.observe(tiers[:, None]))
        for level, table in zip(model.forest.levels, model.tables, strict=True)
    )
    log_weights = model.log_weights
    if model.forest.n_trees > 1:
        log_weights = log_normalise(tree_log_probs(model, tiers[None])[:, 0])
    return jax.tree.map(partial(jnp.where, _inexact(tiers), jnp.nan), (tables, log_weights))


conditions = jax.vmap(condition, (None, 0))


@jax.jit
def next_choice(model: Packed, tiers: Int[Array, " items"]) -> Float[Array, " items"]:
    """The chance that each item of the last tier is the best of that tier."""
    last = tiers == tiers.max()
    closed_up = (tiers[None] < tiers[:, None]).sum(1, dtype=jnp.int32)
    extended = closed_up[None] + (last[None] & ~jnp.eye(len(tiers), dtype=bool))
    chances = jnp.exp(log_normalise(jnp.where(last, log_prob(model, extended), -jnp.inf)))
    return jnp.where(_inexact(tiers), jnp.nan, chances)


def possible_trees(model: Packed) -> Bool[Array, " trees"]:
    """False for a tree that was conditioned on something impossible."""
    nothing = jnp.zeros((1, model.forest.n_items), jnp.int32)
    return tree_log_probs(jax.lax.stop_gradient(model), nothing)[:, 0] > -jnp.inf


def _joint(
    model: Packed, masses: list[Float[Array, "nodes rows"]], n_rows: int
) -> Float[Array, "trees rows"]:
    joint = model.forest.sum_by_tree(masses, (n_rows,)) + model.log_weights[:, None]
    # One node rules the observation out, so the others must not get a gradient from it.
    return jnp.where(joint == -jnp.inf, -jnp.inf, joint)


def _inexact(tiers: Int[Array, "*batch items"]) -> Bool[Array, " *batch"]:
    return (tiers < 0).any(-1)
