"""Each ballot's score under parameters that are still being fitted, with nothing to compile."""

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from riffle_jax._base.tiers import is_inexact
from riffle_jax._learning.ballots import Picks, is_top_k
from riffle_jax._learning.completion import draw
from riffle_jax._learning.problem import Parameters
from riffle_jax._learning.steps import walk
from riffle_jax._models.layout import Layout

_DRAWS_FOR_AN_ESTIMATE = 64


def row_scores(
    layout: Layout, parameters: Parameters, tiers: Int[np.ndarray, "rows items"]
) -> Float[np.ndarray, " rows"]:
    """The log-probability of rows without gaps; an estimate for those that hold -1."""
    top_k, inexact = is_top_k(tiers), is_inexact(tiers)
    scores = np.zeros(len(tiers))
    scores[top_k] = logsumexp(
        joint_scores(layout, parameters, Picks.of(tiers[top_k]), top_k.sum()), 0
    )
    several = -(-_DRAWS_FOR_AN_ESTIMATE // len(layout.hierarchies))
    for rows, copies in ((~top_k & ~inexact, 1), (inexact, several)):
        if rows.any():
            drawn = draw(np.random.default_rng(0), layout, parameters, tiers[rows], copies)
            scores[rows] = drawn.log_probs
    return scores


def joint_scores(
    layout: Layout, parameters: Parameters, picks: Picks, n_rows: int
) -> Float[np.ndarray, "trees rows"]:
    """The joint log-probability of each tree and top-k row."""
    log_steps, log_weights = jax.device_get(parameters)
    scores = np.zeros((len(log_weights), n_rows)) + log_weights[:, None]
    for tree, rows, steps in walk(layout, picks):
        scores[tree] += np.bincount(rows, log_steps[steps], n_rows)
    return scores
