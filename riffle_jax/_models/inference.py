"""Likelihoods and posteriors. Both are a sum, or a loop, over levels (the paper's Algorithm 1)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._factors.level import Table
from riffle_jax._factors.logspace import log_normalise, log_sum
from riffle_jax._models.chunks import map_chunks, rows_per_chunk, table_cells
from riffle_jax._models.layout import Forest


class Packed(NamedTuple):
    """A model or a mixture as nothing but arrays, so that kernels are shared between trees."""

    forest: Forest
    tables: tuple[Table, ...]
    log_weights: Float[Array, " trees"]


def tree_log_probs(model: Packed, tiers: Int[Array, "rows items"]) -> Float[Array, "trees rows"]:
    """The log of each tree's weight times its probability of each observation."""
    masses = [
        level.log_mass(table, level.observe(tiers.T))
        for level, table in zip(model.forest.levels, model.tables, strict=True)
    ]
    joint = model.forest.sum_by_tree(masses, (len(tiers),)) + model.log_weights[:, None]
    # One node rules the observation out, so the others must not get a gradient from it.
    return jnp.where(joint == -jnp.inf, -jnp.inf, joint)


@partial(jax.jit, static_argnames="by_tree")
def log_prob(
    model: Packed, tiers: Int[Array, "rows items"], by_tree: bool = False
) -> Float[Array, "rows *trees"]:
    """The log-probability of each observation, or its joint one with each tree."""

    def score(chunk: Int[Array, "rows items"]) -> Float[Array, "rows *trees"]:
        joint = jnp.where(_inexact(chunk)[None], jnp.nan, tree_log_probs(model, chunk))
        if by_tree:
            return joint.T
        return joint[0] if len(joint) == 1 else log_sum(joint, axis=0)

    return map_chunks(score, tiers, rows_per_chunk(table_cells(model.forest.levels)))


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


def _inexact(tiers: Int[Array, "*batch items"]) -> Bool[Array, " *batch"]:
    return (tiers < 0).any(-1)
