"""The likeliest rankings: exactly for each tree, and by climbing for a mixture."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.arrays import largest
from riffle_jax._core.transforms import varying
from riffle_jax._models.batches import on_own_device
from riffle_jax._models.inference import Packed, log_prob, possible_trees
from riffle_jax._models.sampling import assemble


class MostProbable(NamedTuple):
    """Likeliest first. Past the possible rankings, ranks are -1 and log-probabilities -inf."""

    rankings: Int[Array, "*batch k items"]
    log_probs: Float[Array, "*batch k"]


@jax.jit(static_argnames="k")
def of_each_tree(model: Packed, k: int) -> MostProbable:
    """Nodes are independent, so a tree's k best are made of the k best outcomes of each node."""
    forest, trees = model.forest, np.arange(model.forest.n_trees)
    some = min(k, math.factorial(forest.n_items))
    certain = np.where(np.arange(some) == 0, 0, -np.inf).astype(model.log_weights.dtype)
    by_node, ranks = [jnp.tile(certain, (len(trees), 1, 1))], []
    for level, table, placement in zip(forest.levels, model.tables, forest.placements, strict=True):
        best, is_real = level.likeliest(table, some), placement.of_tree[..., None] >= 0
        by_node.append(jnp.where(is_real, best.log_probs[placement.of_tree], certain[None, None]))
        ranks.append(best.ranks)
    log_probs, choices = _best_sums(jnp.concatenate(by_node, axis=1).swapaxes(0, 1))
    ends = np.cumsum([array.shape[1] for array in by_node])
    outcomes = [
        array[placement.of_tree[:, None], choices[..., start:end]].reshape(
            -1, end - start, array.shape[-1]
        )
        for array, placement, start, end in zip(
            ranks, forest.placements, ends[:-1], ends[1:], strict=True
        )
    ]
    rankings = assemble(forest, trees.repeat(some), outcomes).reshape(len(trees), some, -1)
    log_probs = jnp.where(possible_trees(model)[:, None], log_probs, -jnp.inf)
    log_probs = jnp.pad(log_probs, [(0, 0), (0, k - some)], constant_values=-jnp.inf)
    return _marked(jnp.pad(rankings, [(0, 0), (0, k - some), (0, 0)]), log_probs)


@jax.jit
def tree_modes(model: Packed) -> Int[Array, "trees items"]:
    return on_own_device(lambda own: of_each_tree(own, k=1).rankings[:, 0], model)


@jax.jit
def climb(model: Packed, candidates: Int[Array, "rows items"]) -> Int[Array, " items"]:
    """The best of the candidates, improved by exchanging neighbours for as long as that helps."""
    ranks = np.arange(model.forest.n_items, dtype=np.int32)
    lower = ranks[:, None] - 1  # The first row changes nothing.
    swaps = ranks[None] + (lower >= 0) * (1 * (ranks[None] == lower) - (ranks[None] == lower + 1))

    def best_of(rankings: Int[Array, "rows items"]) -> MostProbable:
        scores = jnp.where(rankings[:, 0] < 0, -jnp.inf, log_prob(model, jnp.abs(rankings)))
        return _marked(rankings[scores.argmax()], scores.max())

    def step(state: tuple[MostProbable, Array]) -> tuple[MostProbable, Array]:
        ranking, score = state[0]
        neighbours = jnp.where(ranking[None] < 0, -1, jnp.asarray(swaps, np.int32)[:, ranking])
        return best_of(neighbours), score

    best = best_of(candidates)
    start = best, jnp.full_like(best.log_probs, -jnp.inf)
    return jax.lax.while_loop(lambda state: state[0].log_probs > state[1], step, start)[0].rankings


def _best_sums(
    terms: Float[Array, "nodes trees k"],
) -> tuple[Float[Array, "trees k"], Int[Array, "trees k nodes"]]:
    """The k largest sums of one term from each sorted list, and which terms those take."""
    k = terms.shape[-1]
    # The i-th best so far with a node's j-th is no better than i * j - 1 other pairs.
    pairs = np.array([(i, j) for i in range(k) for j in range(k // (i + 1))], np.int32)

    def add(best: Array, own: Array) -> tuple[Array, Array]:
        best, places = largest(best[:, pairs[:, 0]] + own[:, pairs[:, 1]], k)
        return best, jnp.asarray(pairs)[places]

    def trace_back(which: Array, taken: Array) -> tuple[Array, Array]:
        pair = jnp.take_along_axis(taken, which[..., None], axis=1)
        return pair[..., 0], pair[..., 1]

    best, taken = jax.lax.scan(add, terms[0], terms)  # The first list is log 1 and then log 0.
    last = varying(jnp.tile(jnp.arange(k, dtype=np.int32), (len(best), 1)), taken)
    return best, jnp.moveaxis(jax.lax.scan(trace_back, last, taken, reverse=True)[1], 0, -1)


def _marked(rankings: Int[Array, "*lead items"], log_probs: Float[Array, " *lead"]) -> MostProbable:
    return MostProbable(jnp.where(log_probs[..., None] > -jnp.inf, rankings, -1), log_probs)
