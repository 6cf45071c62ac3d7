"""Smoothing by backing off: a table towards its lattice, a lattice towards a biased riffle, and
that towards the uniform model.

These functions take JAX arrays within EM, and NumPy arrays while strengths are being chosen.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from riffle_jax._factors.level import AnyArray
from riffle_jax._learning.steps import Steps


class Strengths(NamedTuple):
    """The precision of each prior on log-odds.

    For an even choice between two, a strength of 1 is worth 4 ballots; for a lopsided choice it
    is worth more.
    """

    bias: float = 1.0
    lattice: float = 1.0
    table: float = 8.0


def pseudo_counts(
    steps: Steps, counts: Float[AnyArray, " steps"], smoothing: Strengths | float
) -> Float[AnyArray, " steps"]:
    """The Dirichlet prior of each context. A plain number is that many uniform ballots."""
    if not isinstance(smoothing, Strengths):
        return smoothing * steps.uniform
    xp = counts.__array_namespace__()
    by_cell, copies = _pooled(counts, steps.cell), _pooled(xp.ones_like(counts), steps.cell)
    cell_prior = _prior(steps, _biased_riffle(steps, by_cell, copies, smoothing), smoothing.lattice)
    step_prior = _prior(steps, shares(steps, by_cell + cell_prior), smoothing.table)
    return xp.where(copies > 1, step_prior, cell_prior)


def shares(steps: Steps, counts: Float[AnyArray, " steps"]) -> Float[AnyArray, " steps"]:
    """Each step's part of its context's count. A context that was never reached is uniform."""
    total = _pooled(counts, steps.context)
    unreached = total == 0
    return (counts + unreached * steps.uniform) / (total + unreached)


def _pooled(
    values: Float[AnyArray, " steps"], group: Int[AnyArray, " steps"]
) -> Float[AnyArray, " steps"]:
    """For each step, the total of its group."""
    if isinstance(values, np.ndarray):
        return np.bincount(group, values)[group]
    return jax.ops.segment_sum(values, group, len(values))[group]


def _prior(
    steps: Steps, mean: Float[AnyArray, " steps"], strength: float
) -> Float[AnyArray, " steps"]:
    return 2 * strength * mean / _pooled(mean * (1 - mean), steps.context).clip(1e-4)


def _biased_riffle(
    steps: Steps,
    by_cell: Float[AnyArray, " steps"],
    copies: Float[AnyArray, " steps"],
    strengths: Strengths,
) -> Float[AnyArray, " steps"]:
    """Tilt the uniform model by each option's odds ratio (Mantel and Haenszel, 1959)."""
    uniform, total = steps.uniform, _pooled(by_cell, steps.context)
    # However many ballots a cell has, it is only one witness to the node's bias.
    voice = strengths.lattice / (strengths.lattice + total * uniform * (1 - uniform)) / copies
    won = _pooled(voice * by_cell * (1 - uniform), steps.option) + strengths.bias
    lost = _pooled(voice * (total - by_cell).clip(0) * uniform, steps.option) + strengths.bias
    # A node's first step is in its first context, where no option is gone yet.
    free_share = 1 - 1 / _pooled(0 * total + 1, steps.context)[steps.node]
    return shares(steps, uniform * (won / lost) ** free_share)
