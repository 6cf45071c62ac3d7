"""Likelihoods and posteriors. Both are a sum, or a loop, over levels (the paper's Algorithm 1)."""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core import kernel
from riffle_jax._core.backend import (
    compiled,
    fold,
    if_any,
    is_long,
    map_chunks,
    stop_gradient,
    xp,
)
from riffle_jax._core.graph import Graph
from riffle_jax._core.indexing import transposed
from riffle_jax._core.lattice import Lattices
from riffle_jax._core.layout import Forest
from riffle_jax._core.level import Table
from riffle_jax._core.logspace import log_normalise, log_sum
from riffle_jax._core.prefixes import TopK
from riffle_jax._core.tiles import rows_per_chunk
from riffle_jax._models.chunks import amended, pair_cells, table_cells


class Packed(NamedTuple):
    """A model or a mixture as nothing but arrays, so that kernels are shared between trees."""

    forest: Forest
    tables: tuple[Table, ...]
    log_weights: Float[Array, " trees"]
    graph: Graph | None = None  # For the kernel. It is worth laying out for a batch of rows.


def tree_log_probs(model: Packed, tiers: Int[Array, "rows items"]) -> Float[Array, "trees rows"]:
    """The log of each tree's weight times its probability of each observation."""
    # The kernel vectorises over rows. A lone one, as under a `vmap`, is quicker to condition on.
    if model.graph is None or len(tiers) == 1:
        return _normalisers(model, tiers)
    lattices, tables = [xp.zeros((0, 2, 1), model.log_weights.dtype)], []
    for level, table in zip(model.forest.levels, model.tables, strict=True):
        if isinstance(level, Lattices):
            lattices.append(table.reshape(-1, 2, 1))
        else:
            tables.append(table)
    scores = kernel.log_prob(model.graph, xp.concatenate(lattices), transposed(tiers), None, tables)
    return _weighted(model, scores)


def _normalisers(model: Packed, tiers: Int[Array, "rows items"]) -> Float[Array, "trees rows"]:
    """The same, from what conditioning divides each table by."""
    pairs = zip(model.forest.levels, model.tables, strict=True)
    by_item = transposed(tiers)
    masses = [level.log_mass(table, level.observe(by_item)) for level, table in pairs]
    return _joint(model, masses, len(tiers))


@compiled("by_tree", "shortcut")
def log_prob(
    model: Packed, tiers: Int[Array, "rows items"], by_tree: bool = False, shortcut: bool = True
) -> Float[Array, "rows *trees"]:
    """The log-probability of each observation, or its joint one with each tree.

    With `shortcut`, the top-k rows of a long batch are looked up, and only the others are masked.
    """
    forest, levels = model.forest, model.forest.levels

    def finish(joint: Float[Array, "trees rows"]) -> Float[Array, "rows *trees"]:
        if by_tree:
            return joint.T
        return joint[0] if len(joint) == 1 else log_sum(joint, axis=0)

    def masked(rows: Int[Array, "rows items"]) -> Float[Array, "rows *trees"]:
        is_inexact = fold(xp.minimum, 0, transposed(rows)) < 0
        return finish(xp.where(is_inexact[None], xp.nan, tree_log_probs(model, rows)))

    chunk = model.graph.chunk if model.graph else rows_per_chunk(table_cells(levels))
    if not (shortcut and is_long(len(tiers))):
        return map_chunks(masked, tiers, chunk)
    pairs = zip(levels, model.tables, strict=True)
    scorers = [level.top_k_scorer(table, tiers.shape[1]) for level, table in pairs]

    def look_up(rows: Int[Array, "rows items"]) -> tuple[Array, Bool[Array, " rows"]]:
        top_k = TopK.of(transposed(rows))

        def scores() -> Float[Array, "rows *trees"]:
            return finish(_joint(model, [score(top_k) for score in scorers], len(rows)))

        def nothing() -> Float[Array, "rows *trees"]:
            return finish(xp.zeros_like(model.log_weights, shape=(forest.n_trees, len(rows))))

        return if_any(top_k.is_valid, scores, nothing), ~top_k.is_valid

    found, is_left = map_chunks(look_up, tiers, rows_per_chunk(pair_cells(levels)))
    return if_any(is_left, lambda: amended(found, masked, tiers, is_left, chunk), lambda: found)


@compiled()
def membership(model: Packed, tiers: Int[Array, "rows items"]) -> Float[Array, "rows trees"]:
    """The probability of each tree, given each observation."""
    return xp.exp(log_normalise(log_prob(model, tiers, by_tree=True)))


@compiled()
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
        log_weights = log_normalise(_normalisers(model, tiers[None])[:, 0])
    return jax.tree.map(partial(xp.where, _inexact(tiers), xp.nan), (tables, log_weights))


@compiled()
def next_choice(model: Packed, tiers: Int[Array, " items"]) -> Float[Array, " items"]:
    """The chance that each item of the last tier is the best of that tier."""
    last = tiers == tiers.max()
    closed_up = (tiers[None] < tiers[:, None]).sum(1, dtype=xp.int32)
    extended = closed_up[None] + (last[None] & ~xp.eye(len(tiers), dtype=bool))
    chances = xp.exp(log_normalise(xp.where(last, log_prob(model, extended), -xp.inf)))
    return xp.where(_inexact(tiers), xp.nan, chances)


def possible_trees(model: Packed) -> Bool[Array, " trees"]:
    """False for a tree that was conditioned on something impossible."""
    nothing = xp.zeros((1, model.forest.n_items), xp.int32)
    return _normalisers(stop_gradient(model), nothing)[:, 0] > -xp.inf


def _joint(
    model: Packed, masses: list[Float[Array, "nodes rows"]], n_rows: int
) -> Float[Array, "trees rows"]:
    return _weighted(model, model.forest.sum_by_tree(masses, (n_rows,)))


def _weighted(model: Packed, scores: Float[Array, "trees rows"]) -> Float[Array, "trees rows"]:
    joint = scores + model.log_weights[:, None]
    # One node rules the observation out, so the others must not get a gradient from it.
    return xp.where(joint == -xp.inf, -xp.inf, joint)


def _inexact(tiers: Int[Array, "*batch items"]) -> Bool[Array, " *batch"]:
    return (tiers < 0).any(-1)
