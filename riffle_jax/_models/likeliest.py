"""The likeliest rankings: exactly for each tree, and by hill climbing for a mixture.

A ranking is one outcome at each node, and the nodes are independent (Huang, Kapoor and Guestrin,
2011, Definitions 4 and 5):

    log P(ranking) = sum over the nodes of log P(the node's outcome)

So each of a tree's k best rankings takes one of the k best outcomes of every node, and they are the
k largest sums of one term from each of those lists. A mixture has no such form.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.arrays import largest
from riffle_jax._core.transforms import varying
from riffle_jax._models.batches import with_sharded_vmap
from riffle_jax._models.inference import Packed, log_prob, possible_trees
from riffle_jax._models.sampling import assemble


class MostProbable(NamedTuple):
    """Likeliest first. Past the possible rankings, ranks are -1 and log-probabilities -inf."""

    rankings: Int[Array, "*batch k items"]
    log_probs: Float[Array, "*batch k"]


@jax.jit(static_argnames="k")
def likeliest_of_each_tree(model: Packed, k: int) -> MostProbable:
    """The k likeliest rankings of each tree."""
    forest, trees = model.forest, np.arange(model.forest.n_trees)
    n_ranked = min(k, math.factorial(forest.n_items))
    # A padding node has one outcome, with probability 1.
    certain = np.where(np.arange(n_ranked) == 0, 0, -np.inf).astype(model.log_weights.dtype)
    by_node, ranks = [jnp.tile(certain, (len(trees), 1, 1))], []
    for level, table, placement in zip(forest.levels, model.tables, forest.placements, strict=True):
        best, is_real = level.likeliest(table, n_ranked), placement.of_tree[..., None] >= 0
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
    rankings = assemble(forest, trees.repeat(n_ranked), outcomes).reshape(len(trees), n_ranked, -1)
    log_probs = jnp.where(possible_trees(model)[:, None], log_probs, -jnp.inf)
    log_probs = jnp.pad(log_probs, [(0, 0), (0, k - n_ranked)], constant_values=-jnp.inf)
    return _blank_if_impossible(jnp.pad(rankings, [(0, 0), (0, k - n_ranked), (0, 0)]), log_probs)


@jax.jit
def tree_modes(model: Packed) -> Int[Array, "trees items"]:
    return with_sharded_vmap(
        lambda member: likeliest_of_each_tree(member, k=1).rankings[:, 0], model
    )


@jax.jit
def climb(model: Packed, candidates: Int[Array, "rows items"]) -> Int[Array, " items"]:
    """The best of the candidates, improved by exchanging neighbours for as long as that helps."""
    ranks = np.arange(model.forest.n_items, dtype=np.int32)
    # Row r of `swaps` exchanges the ranks r - 1 and r, and the first row changes nothing.
    lower = ranks[:, None] - 1
    swaps = ranks[None] + (lower >= 0) * (1 * (ranks[None] == lower) - (ranks[None] == lower + 1))

    def best_of(rankings: Int[Array, "rows items"]) -> MostProbable:
        scores = jnp.where(rankings[:, 0] < 0, -jnp.inf, log_prob(model, jnp.abs(rankings)))
        return _blank_if_impossible(rankings[scores.argmax()], scores.max())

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
    # Counting from 1, the i-th best sum so far plus a node's j-th best term is no better than i j -
    # 1 other pairs. So only the pairs with i j <= k can be among the k best.
    pairs = np.array([(i, j) for i in range(k) for j in range(k // (i + 1))], np.int32)

    def add(best: Array, of_node: Array) -> tuple[Array, Array]:
        best, places = largest(best[:, pairs[:, 0]] + of_node[:, pairs[:, 1]], k)
        return best, jnp.asarray(pairs)[places]

    def trace_back(which: Array, taken: Array) -> tuple[Array, Array]:
        pair = jnp.take_along_axis(taken, which[..., None], axis=1)
        return pair[..., 0], pair[..., 1]

    # The first list is log 1 and then log 0, which adds nothing, so it also serves as the start.
    best, taken = jax.lax.scan(add, terms[0], terms)
    last = varying(jnp.tile(jnp.arange(k, dtype=np.int32), (len(best), 1)), taken)
    return best, jnp.moveaxis(jax.lax.scan(trace_back, last, taken, reverse=True)[1], 0, -1)


def _blank_if_impossible(
    rankings: Int[Array, "*lead items"], log_probs: Float[Array, " *lead"]
) -> MostProbable:
    return MostProbable(jnp.where(log_probs[..., None] > -jnp.inf, rankings, -1), log_probs)
