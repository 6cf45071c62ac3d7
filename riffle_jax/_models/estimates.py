"""Estimated likelihoods and posteriors, for observations that are not partial rankings.

`importance.py` gives weighted draws from one tree, whose mean weight is unbiased for P(row). Here
the draws are stratified over a mixture's trees, and summed up. With V the relative variance of the
mean weight,

    log P(row) ~ log(mean weight) + log(1 + V) / 2,   standard error = sqrt(V)
"""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key
from numpy.typing import ArrayLike

from riffle_jax._base.arguments import check_count
from riffle_jax._base.notes import FitWarning
from riffle_jax._core.budget import if_out_of_memory
from riffle_jax._core.logspace import log_normalise, log_sum
from riffle_jax._models import inference
from riffle_jax._models.arguments import as_tiers, is_traced
from riffle_jax._models.constraints import Bounds, Constraints, bounds_of, bounds_of_tiers
from riffle_jax._models.distribution import Distribution, check_model, layout_of, pack
from riffle_jax._models.importance import draw_tree
from riffle_jax._models.inference import Packed
from riffle_jax._models.sampling import map_keyed
from riffle_jax._models.sharding import unsharded

Observations: TypeAlias = ArrayLike | Constraints | Sequence[Constraints]

LEAST_TRUSTED_SAMPLE_SIZE = 20
_ROUNDING = 1e-4
_TO_SAVE_MEMORY = "Lower samples, or give fewer observations in each call"
# Draws are resampled in groups, whose independence gives the standard error.
_FEWEST_GROUPS, _LARGEST_GROUP = 4, 64


class LogProbEstimate(NamedTuple):
    log_prob: Float[Array, " *batch"]
    standard_error: Float[Array, " *batch"]
    effective_sample_size: Float[Array, " *batch"]


class PosteriorEstimate(NamedTuple):
    """Weighted full rankings. The weights add up to 1, or to 0 if no draw was possible."""

    rankings: Int[Array, "*batch samples items"]
    weights: Float[Array, "*batch samples"]
    effective_sample_size: Float[Array, " *batch"]

    def rank_marginals(self) -> Float[Array, "*batch items items"]:
        """At `[item, rank]`, the estimated probability that the item has that rank."""
        return self._mean(jax.nn.one_hot(self.rankings, self.rankings.shape[-1], dtype=bool))

    def pairwise_marginals(self) -> Float[Array, "*batch items items"]:
        """At `[i, j]`, the estimated probability that i comes before j."""
        return self._mean(self.rankings[..., :, None] < self.rankings[..., None, :])

    def _mean(self, events: Array) -> Float[Array, "*batch items items"]:
        return jnp.where(events, self.weights[..., None, None], 0).sum(-3)


def estimate_log_prob(
    key: Key[Array, ""], model: Distribution, tiers: Observations, samples: int = 256
) -> LogProbEstimate:
    """Estimate the log-probability of observations that are not partial rankings.

    It is exact for a partial ranking. Its gradient estimates the true gradient. Where the
    effective sample is under 20, the estimate tends to be low and its error cannot be trusted.
    That gives a warning, unless the call is traced.

    Args:
        tiers: Tiers `[..., items]` that may hold -1; or `Constraints`, or a list of them.
        samples: Draws for each observation, at least 2.
    Returns:
        `.log_prob`, `.standard_error` and `.effective_sample_size`, each `[...]`.

    Examples:
        >>> import jax, riffle_jax as rj
        >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
        >>> estimate = rj.estimate_log_prob(jax.random.key(0), model, [0, -1, 1], 4096)
        >>> round(float(estimate.log_prob), 1)
        -0.2
    """
    estimate = quiet_estimate(key, model, tiers, samples)
    if not is_traced(sizes := estimate.effective_sample_size):
        # Draws that all agree have no error, however few they are.
        is_doubtful = (np.asarray(sizes) < LEAST_TRUSTED_SAMPLE_SIZE) & (
            np.asarray(estimate.standard_error) > _ROUNDING
        )
        if count := np.count_nonzero(is_doubtful):
            warnings.warn(
                f"for {count:,} of {sizes.size:,} observations, the effective sample is under "
                f"{LEAST_TRUSTED_SAMPLE_SIZE}. Their estimates tend to be low, and their standard "
                "errors cannot be trusted. Raise samples",
                FitWarning,
                stacklevel=2,
            )
    return estimate


def quiet_estimate(
    key: Key[Array, ""], model: Distribution, tiers: Observations, samples: int
) -> LogProbEstimate:
    """`estimate_log_prob` without its warning, for a caller that words the warning itself."""
    rows, batch, copies = _prepare(model, tiers, samples)
    with if_out_of_memory(_TO_SAVE_MEMORY):
        estimate = _estimate(pack(model), key, rows, copies, posterior=False)
    return jax.tree.map(lambda array: array.reshape(batch), estimate)


def estimate_posterior(
    key: Key[Array, ""], model: Distribution, tiers: Observations, samples: int = 256
) -> PosteriorEstimate:
    """Weighted draws given observations that are not partial rankings.

    Args:
        tiers: Tiers `[..., items]` that may hold -1; or `Constraints`, or a list of them.
        samples: Draws for each observation, at least 2. A mixture rounds them up to an even
            number, at least 4, times its components.

    Returns:
        `.rankings` `[..., samples, items]`, `.weights` `[..., samples]` and
        `.effective_sample_size` `[...]`, with the methods `rank_marginals` and
        `pairwise_marginals`.

    Examples:
        >>> import jax, riffle_jax as rj
        >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
        >>> draws = rj.estimate_posterior(jax.random.key(0), model, [1, -1, 0])  # c before a
        >>> round(float(draws.pairwise_marginals()[2, 0]), 2)
        1.0
    """
    rows, batch, copies = _prepare(model, tiers, samples)
    with if_out_of_memory(_TO_SAVE_MEMORY):
        posterior = _estimate(pack(model), key, rows, copies, posterior=True)
    return jax.tree.map(lambda array: array.reshape(*batch, *array.shape[1:]), posterior)


def _prepare(model: Distribution, tiers: Any, samples: int) -> tuple[Any, tuple[int, ...], int]:
    """The checked observations as flat rows, their batch shape, and the draws for each stratum."""
    check_model(model)
    check_count("samples", samples, least=2)
    is_list = isinstance(tiers, list | tuple) and tiers and isinstance(tiers[0], Constraints)
    if is_list or isinstance(tiers, Constraints):
        given = [bounds_of(one, model.items) for one in (tiers if is_list else [tiers])]
        rows = jax.tree.map(lambda *parts: jnp.stack(parts), *given) if is_list else given[0]
        batch = rows.lowest.shape[:-1]
    else:
        rows = unsharded(as_tiers(tiers, len(model.items)))
        batch = rows.shape[:-1]
    rows = jax.tree.map(lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]), rows)
    return rows, batch, max(2, -(-samples // _n_strata(len(layout_of(model).hierarchies))))


def _n_strata(n_trees: int) -> int:
    return 2 * n_trees if n_trees > 1 else 1


def _strata(
    log_weights: Float[Array, " trees"],
) -> tuple[Int[Array, " strata"], Float[Array, " strata"]]:
    """The tree and the log-weight of each stratum, which is an equal part of the draws.

    Every tree has one stratum, since any tree may suit an observation. As many again are dealt out
    by weight. Otherwise a tree that outweighs a hundred others would get no more draws than each of
    those.
    """
    n_trees = len(log_weights)
    more = _n_strata(n_trees) - n_trees
    quantiles = (jnp.arange(more) + 0.5) / n_trees
    by_weight = jnp.searchsorted(
        jnp.exp(log_weights).cumsum()[:-1], quantiles, method="compare_all"
    )
    trees = jnp.concatenate([jnp.arange(n_trees), by_weight])
    parts = jnp.bincount(trees, length=n_trees).astype(log_weights.dtype)
    return trees, (log_weights - jnp.log(parts))[trees]


@partial(jax.jit, static_argnames=("copies", "posterior"))
def _estimate(
    model: Packed, key: Key[Array, ""], rows: Array | Bounds, copies: int, posterior: bool
) -> LogProbEstimate | PosteriorEstimate:
    forest, fixed = model.forest, jax.lax.stop_gradient(model)
    # Resampling repeats draws, so a posterior has groups of one, which are not resampled.
    group_size = 1 if posterior else int(np.clip(copies // _FEWEST_GROUPS, 1, _LARGEST_GROUP))
    copies -= copies % group_size
    trees, log_shares = _strata(fixed.log_weights)

    def estimate(chunk: tuple[Array, Array | Bounds]) -> LogProbEstimate | PosteriorEstimate:
        numbers, given = chunk
        bounds = given if isinstance(given, Bounds) else bounds_of_tiers(given)
        keys = jax.random.split(jax.random.fold_in(key, numbers.sum()), len(trees))
        rankings, by_stratum = jax.lax.map(
            lambda tree: draw_tree(fixed, tree[0], tree[1], bounds, copies, group_size),
            (trees, keys),
        )
        log_weights = by_stratum[:, 0] + log_shares[:, None, None]
        squared_errors = by_stratum[:, 1].mean(1).T
        shape = len(numbers), len(trees) * copies
        rankings = jnp.moveaxis(rankings, 2, 0).reshape(*shape, forest.n_items)
        log_weights = _with_score_gradient(
            model, rankings, jnp.moveaxis(log_weights, 2, 0).reshape(shape)
        )
        weights = jnp.exp(log_normalise(log_weights))
        squares = jax.lax.stop_gradient(weights**2).sum(1)
        if posterior:
            return PosteriorEstimate(rankings, weights, jnp.where(squares > 0, 1 / squares, 0))
        groups = (
            jax.lax.stop_gradient(weights).reshape(*squared_errors.shape, -1, group_size).sum(3)
        )
        # The variance is that between groups. A few groups may agree by chance, so the errors that
        # were seen at the nodes set a floor.
        floor = groups.sum(2) ** 2 * squared_errors / copies
        variance = jnp.maximum(groups.shape[2] * groups.var(2, ddof=1), floor).sum(1)
        size = jnp.where(squares > 0, 1 / (1 / shape[1] + variance), 0)
        error = jnp.where(squares > 0, jnp.sqrt(variance), jnp.inf)
        # The mean weight is unbiased, and so its logarithm is low by about this much.
        bias = jnp.log1p(variance) / 2
        return LogProbEstimate(log_sum(log_weights) - math.log(copies) + bias, error, size)

    cells = max((math.prod(level.table_shape[1:]) for level in forest.levels), default=1)
    numbered = jnp.arange(len(jax.tree.leaves(rows)[0])), rows
    return map_keyed(estimate, numbered, cells + len(trees) * forest.n_items, copies)


@jax.custom_jvp
def _with_score_gradient(
    model: Packed,
    rankings: Int[Array, "rows samples items"],
    log_weights: Float[Array, "rows samples"],
) -> Float[Array, "rows samples"]:
    """The same log-weights, with the derivative of log P(draw, its tree) in the model.

    A weight is P(draw, tree) / proposal(draw). With the proposal held fixed, this is its
    derivative.
    """
    return log_weights


@_with_score_gradient.defjvp
def _with_score_gradient_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    model, rankings, log_weights = primals
    n_rows, n_samples, n_items = rankings.shape
    strata, _ = _strata(model.log_weights)
    trees = jnp.tile(strata.repeat(n_samples // len(strata)), n_rows)

    def scores_of_draws(model: Packed) -> Float[Array, "rows samples"]:
        joint = inference.log_prob(model, rankings.reshape(-1, n_items), by_tree=True)
        return jnp.take_along_axis(joint, trees[:, None], axis=1).reshape(n_rows, n_samples)

    return log_weights, jax.jvp(scores_of_draws, (model,), (tangents[0],))[1]
