"""Filling in what ballots leave open, for the searches, which cannot read ties."""

import jax
import numpy as np

from riffle_jax._base.rankings import Rankings
from riffle_jax._factors.padding import bucket, padded
from riffle_jax._learning.ballots import is_top_k, one_row_each, reweighted, without_ties
from riffle_jax._models import sampling
from riffle_jax._models.distribution import Distribution

_MOST_DRAWS = 2**15


def completed(
    rng: np.random.Generator, data: Rankings, model: Distribution | None, fully: bool = False
) -> Rankings:
    """Top-k ballots (or full ones) drawn from each ballot's posterior. No model is uniform."""
    is_full = data.tiers.max(1) == len(data.items) - 1
    settled = is_full if fully else is_top_k(data.tiers)
    if settled.all():
        return data
    rest = one_row_each(reweighted(data, data.weights * ~settled), _MOST_DRAWS)
    if model is None:
        rankings = (rest.tiers + rng.random(rest.tiers.shape)).argsort(1).argsort(1)
    else:
        key, tiers = jax.random.key(rng.integers(2**31)), padded(rest.tiers, [bucket(len(rest), 4)])
        rankings = np.asarray(sampling.complete(model._packed(), key, tiers))[: len(rest)]
    drawn = rankings if fully else without_ties(rest.tiers, rankings)
    tiers = np.concatenate([data.tiers[settled], drawn])
    return Rankings(data.items, tiers, np.concatenate([data.weights[settled], rest.weights])).merged()


def tied_share(data: Rankings) -> float:
    """The share of ballots that have a tie above their last tier."""
    return float(data.weights[~is_top_k(data.tiers)].sum() / data.weights.sum())
