"""The riffle models that are closest to Plackett-Luces."""

import numpy as np
from jaxtyping import Float

from riffle_jax._core.decisions import decisions_of, sets_of
from riffle_jax._core.layout import Layout

_GRID = np.linspace(0, 1, 64)  # From the first arrival to the last, in logs.


def log_odds_like(
    layout: Layout,
    padding: Float[np.ndarray, "components decisions"],
    utilities: Float[np.ndarray, "#components items"],
) -> Float[np.ndarray, "components decisions"]:
    """The riffle models on these trees that are closest to Plackett-Luces."""
    log_odds, each = padding.copy(), np.broadcast_to(utilities, (len(padding), len(layout.items)))
    for own, tree, like in zip(log_odds, layout.trees, each, strict=True):
        own[: tree.first_decisions[-1]] = _log_odds_of_tree(tree, like)
    return log_odds


def _log_odds_of_tree(
    tree: Layout, utilities: Float[np.ndarray, " items"]
) -> Float[np.ndarray, " decisions"]:
    """Each option wins in proportion to the strength that its set has left, on average.

    That is exact in a leaf, and at a split whose sides each have items of one strength.
    """
    log_odds = [np.zeros(0)]
    for factor in tree.factors:
        decisions, strengths = decisions_of(factor.kind, factor.shape), np.exp(utilities)
        sets = sets_of(factor.shape) * strengths[None, [*factor.node.a, *factor.node.b]]
        left = sets.sum(1, keepdims=True)
        if factor.node.b:
            left = np.stack([_strength_left(own[own > 0], max(factor.shape)) for own in sets])
        log_odds.append(np.log(left[decisions.set, decisions.rank]) @ [1, -1])
    return np.concatenate(log_odds)


def _strength_left(
    strengths: Float[np.ndarray, " items"], length: int
) -> Float[np.ndarray, " length"]:
    """After 0, 1, 2, ... picks: at the time when so many are expected to have arrived."""
    if len(strengths) == 1:
        return np.repeat(strengths, length)
    first, last = 0.1 / strengths.sum(), 4 / strengths.min()
    times = np.append(0, first * (last / first) ** _GRID)
    waiting = np.exp(-times[:, None] * strengths)
    mean_strength = waiting @ strengths / waiting.sum(1)
    count = (len(strengths) - np.arange(length)).clip(1)
    return count * np.interp(-count, -waiting.sum(1), mean_strength)
