"""The likeliest rankings: exactly for each tree, and by climbing for a mixture."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.backend import AnyArray, compiled, largest, scan, while_loop, xp
from riffle_jax._core.logspace import log_sum
from riffle_jax._models.batches import on_own_device
from riffle_jax._models.inference import Packed, log_prob, possible_trees
from riffle_jax._models.sampling import assemble


class MostProbable(NamedTuple):
    """Likeliest first. Past the possible rankings, ranks are -1 and log-probabilities -inf."""

    rankings: Int[Array, "*batch k items"]
    log_probs: Float[Array, "*batch k"]


@compiled("k")
def of_each_tree(model: Packed, k: int) -> MostProbable:
    """Nodes are independent, so a tree's k best are made of the k best outcomes of each node."""
    forest, trees = model.forest, np.arange(model.forest.n_trees)
    some = min(k, math.factorial(forest.n_items))
    certain = np.where(np.arange(some) == 0, 0, -np.inf).astype(model.log_weights.dtype)
    by_node, ranks = [xp.tile(certain, (len(trees), 1, 1))], []
    for level, table, placement in zip(forest.levels, model.tables, forest.placements, strict=True):
        found, is_real = level.likeliest(table, some), placement.of_tree[..., None] >= 0
        by_node.append(xp.where(is_real, found.log_probs[placement.of_tree], certain[None, None]))
        ranks.append(found.ranks)
    log_probs, choices = _best_sums(xp.concatenate(by_node, axis=1).swapaxes(0, 1))
    ends = np.cumsum([own.shape[1] for own in by_node])
    outcomes = [
        own[placement.of_tree[:, None], choices[..., start:end]].reshape(
            -1, end - start, own.shape[-1]
        )
        for own, placement, start, end in zip(
            ranks, forest.placements, ends[:-1], ends[1:], strict=True
        )
    ]
    rankings = assemble(forest, trees.repeat(some), outcomes).reshape(len(trees), some, -1)
    log_probs = xp.where(possible_trees(model)[:, None], log_probs, -xp.inf)
    log_probs = xp.pad(log_probs, [(0, 0), (0, k - some)], constant_values=-xp.inf)
    return _marked(xp.pad(rankings, [(0, 0), (0, k - some), (0, 0)]), log_probs)


@compiled()
def tree_modes(model: Packed) -> Int[Array, "trees items"]:
    return on_own_device(lambda own: of_each_tree(own, k=1).rankings[:, 0], model)


@compiled("k")
def climb(model: Packed, candidates: Int[Array, "rows items"], k: int) -> MostProbable:
    """The k best of the candidates, improved by exchanging neighbours for as long as that helps."""
    ranks = np.arange(model.forest.n_items, dtype=np.int32)
    lower = ranks[:, None] - 1  # The first row changes nothing.
    swaps = ranks[None] + (lower >= 0) * (1 * (ranks[None] == lower) - (ranks[None] == lower + 1))

    def step(state: tuple[MostProbable, Array]) -> tuple[MostProbable, Array]:
        rankings = state[0].rankings
        neighbours = xp.where(rankings[None] < 0, -1, xp.asarray(swaps, np.int32)[:, rankings])
        return best_of(model, neighbours.reshape(-1, len(ranks)), k), log_sum(state[0].log_probs)

    start = best_of(model, candidates, k), xp.array(-xp.inf, model.log_weights.dtype)
    return while_loop(lambda state: log_sum(state[0].log_probs) > state[1], step, start)[0]


def best_of(model: Packed, rankings: Int[AnyArray, "rows items"], k: int) -> MostProbable:
    """The k likeliest distinct rankings among these. Rows of -1 are passed over."""
    if k > 1:  # Only the command asks for that, on the host.
        rankings = xp.unique(rankings, axis=0)
        rankings = xp.pad(rankings, [(0, max(0, k - len(rankings))), (0, 0)], constant_values=-1)
    scores = xp.where(rankings[:, 0] < 0, -xp.inf, log_prob(model, xp.abs(rankings)))
    log_probs, best = largest(scores, k)
    return _marked(rankings[best], log_probs)


def _best_sums(
    terms: Float[Array, "nodes trees k"],
) -> tuple[Float[Array, "trees k"], Int[Array, "trees k nodes"]]:
    """The k largest sums of one term from each sorted list, and which terms those take."""
    k = terms.shape[-1]
    # The i-th best so far with a node's j-th is no better than i * j - 1 other pairs.
    pairs = np.array([(i, j) for i in range(k) for j in range(k // (i + 1))], np.int32)

    def add(best: Array, own: Array) -> tuple[Array, Array]:
        best, places = largest(best[:, pairs[:, 0]] + own[:, pairs[:, 1]], k)
        return best, xp.asarray(pairs)[places]

    def trace_back(which: Array, taken: Array) -> tuple[Array, Array]:
        pair = xp.take_along_axis(taken, which[..., None], axis=1)
        return pair[..., 0], pair[..., 1]

    best, taken = scan(add, terms[0], terms)  # The first list is log 1 and then log 0.
    last = xp.tile(xp.arange(k, dtype=np.int32), (len(best), 1))
    return best, xp.moveaxis(scan(trace_back, last, taken, reverse=True)[1], 0, -1)


def _marked(rankings: Int[Array, "*lead items"], log_probs: Float[Array, " *lead"]) -> MostProbable:
    return MostProbable(xp.where(log_probs[..., None] > -xp.inf, rankings, -1), log_probs)
