"""Plots of models and fits. Each draws on `ax`, or on a new figure, and returns the axes.

A `model` may be a mixture too, except in `interleaving`.
"""

from riffle_jax._plots.chances import (
    first_choices,
    pairwise_marginals,
    posterior,
    rank_marginals,
    second_choices,
)
from riffle_jax._plots.groups import groups
from riffle_jax._plots.structure import blocs, course, hierarchy, interleaving

__all__ = [
    "blocs",
    "course",
    "first_choices",
    "groups",
    "hierarchy",
    "interleaving",
    "pairwise_marginals",
    "posterior",
    "rank_marginals",
    "second_choices",
]
