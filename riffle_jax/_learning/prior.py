"""The prior, and the M-step that finds the posterior mode for given counts.

    log_odds[d] = mean[d] + sum over kinds k of effect[group of kind k that d is in]
    effect of kind k ~ Normal(0, variance[k])

The groups nest, as `Variances` lists them. So a table backs off to its lattice, a lattice to a
biased riffle, and that to the mean.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._core.arrays import AnyArray, at, matmul
from riffle_jax._core.decisions import log_options_of
from riffle_jax._core.logspace import log_normalise
from riffle_jax._core.transforms import varying
from riffle_jax._learning.e_step import Parameters, Statistics
from riffle_jax._learning.trees import Trees

_LONGEST_STEP = 1.5  # On one logit, Newton's method cycles from about 2.2 away.
_LAST_STEP = 0.05  # The error after a step is about its square.
_MOST_STEPS = 30  # Enough to reach odds of 10^12, at about 1 for each step.


class Variances(NamedTuple):
    """Of the effect of each kind of group, from the smallest up. These are the usual ones.

    The comments are for a split that has placed i items of one side, and j of the other.
    """

    copy: float = 0.05  # In a table: one order in which those items came.
    cell: float = 0.2  # The same i and j.
    block: float = 0.2  # An i and a j of about those sizes: 0, 1, 2 to 3, 4 to 7, and so on.
    begun: float = 0.3  # Whether i is 0, and whether j is.
    bias: float = 1.0  # All the node's decisions.


Smoothing: TypeAlias = Variances | float  # A number is that many uniform ballots at every choice.


class Regression(NamedTuple):
    """For coefficients of covariates, whose prior is Gaussian too."""

    precisions: Float[AnyArray, " features"]
    # The inverse of their curvature: by feature, if all outputs share it, or else by coefficient.
    step: Float[AnyArray, "size size"]

    @classmethod
    def of(
        cls, variances: Float[np.ndarray, " features"], curvature: Float[np.ndarray, "size size"]
    ) -> "Regression":
        """Coefficients with no variance stay where they are."""
        precisions = np.divide(1, variances, out=np.zeros(len(variances)), where=variances > 0)
        each = np.repeat(precisions, len(curvature) // len(variances))
        used, step = np.ix_(each > 0, each > 0), np.zeros_like(curvature)
        step[used] = np.linalg.inv((curvature + np.diag(each))[used])
        return cls(precisions, step)


class Prior(NamedTuple):
    smoothing: Smoothing
    mean: Float[AnyArray, "components decisions"]  # Log-odds. A number of ballots ignores them.
    regression: Regression | None = None


class Mode(NamedTuple):
    parameters: Parameters
    # The gradient of the penalty, which is minus the log-prior. It is linear in the log-odds, and
    # so gives the log-prior anywhere on the line through two modes, with no matrix to invert.
    penalty_gradient: Float[AnyArray, "components decisions"]


class Effects(NamedTuple):
    """The Gaussian posterior of the groups' effects.

    A group is numbered by its first decision, so most places along `groups` are unused.
    """

    total: Float[AnyArray, "components decisions"]  # Of the groups that each decision is in.
    variance: Float[AnyArray, "components decisions"]  # Of that total.
    penalty_gradient: Float[AnyArray, "5 groups"]  # Each group's effect, over its prior variance.
    determined: Float[AnyArray, "5 groups"]  # The share of that variance which the data removes.
    log_bayes_factor: Float[AnyArray, ""]  # Against no effects at all.


def maximise(trees: Trees, prior: Prior, statistics: Statistics, start: Parameters) -> Mode:
    """The M-step, from statistics that were expected under `start`."""
    counts = observed_counts(statistics, start)
    variances, coefficients = start.variances, start.coefficients
    if isinstance(prior.smoothing, Variances):
        log_odds, penalty_gradient, spread = _newton(trees, prior, counts, start.log_odds)
        variances = None if variances is None else spread
    else:
        uniform = prior.smoothing * trees.uniform
        # Taking off filled-in counts may leave an option with none, which would rule it out for
        # good. So it keeps at least half of its observed share.
        seen = (statistics.observed / statistics.options.sum(-1).clip(1e-30)).clip(max=1)
        counts = jnp.maximum(counts + uniform, seen[..., None] * (statistics.options + uniform) / 2)
        counts = counts.clip(0) + (counts.sum(-1, keepdims=True) <= 0) * trees.uniform
        log_odds, penalty_gradient = jnp.log(counts[..., 0] / counts[..., 1]), jnp.zeros_like(seen)
    if prior.regression and coefficients is not None:
        gradients = statistics.gradients - prior.regression.precisions[:, None] * coefficients
        step = matmul(prior.regression.step, gradients.reshape(len(prior.regression.step), -1))
        coefficients = coefficients + step.reshape(gradients.shape)
    # One imaginary ballot each keeps a component from vanishing when no real ones are left to it.
    log_weights = normalised(jnp.log1p(statistics.components))
    return Mode(Parameters(log_odds, log_weights, variances, coefficients), penalty_gradient)


def normalised(log_weights: Float[Array, " components"]) -> Float[Array, " components"]:
    return log_normalise(log_weights) if len(log_weights) > 1 else jnp.zeros_like(log_weights)


def observed_counts(
    statistics: Statistics, parameters: Parameters
) -> Float[AnyArray, "components decisions 2"]:
    """The expected counts, less those that the model filled in by its own chances.

    Those add nothing to the gradient, but add curvature, and so would shorten every step.
    """
    filled_in = statistics.options.sum(-1) - statistics.observed
    chances = jnp.exp(log_options_of(parameters.log_odds))
    return statistics.options - filled_in[..., None] * chances


def log_prior(trees: Trees, prior: Prior, mode: Mode) -> Float[Array, ""]:
    """It is 0 where it is highest."""
    log_odds, log_weights, _, coefficients = mode.parameters
    if isinstance(prior.smoothing, Variances):
        total = -(mode.penalty_gradient * (log_odds - prior.mean)).sum() / 2
    else:
        uniform = prior.smoothing * trees.uniform
        even = jnp.log(trees.uniform / trees.uniform.sum(-1, keepdims=True))
        total = (uniform * jnp.where(uniform > 0, log_options_of(log_odds) - even, 0)).sum()
    if prior.regression and coefficients is not None:
        return total - (prior.regression.precisions[:, None] * coefficients**2).sum() / 2
    return total + (log_weights + jnp.log(len(log_weights))).sum()


def draw_effects(
    rng: np.random.Generator, trees: Trees, smoothing: Smoothing
) -> Float[np.ndarray, "components decisions"]:
    """How far a draw from the prior is from its mean. A number of ballots has no mean to move."""
    if not isinstance(smoothing, Variances):
        return np.zeros(trees.has_copies.shape)
    copy, *others = (rng.normal(0, variance**0.5, trees.has_copies.shape) for variance in smoothing)
    by_group = np.take_along_axis(np.stack(others, axis=1), np.asarray(trees.groups), axis=2)
    return copy * trees.has_copies + by_group.sum(1)


def newton_step(
    trees: Trees,
    prior: Prior,
    counts: Float[AnyArray, "components decisions 2"],
    log_odds: Float[AnyArray, "components decisions"],
) -> tuple[Float[AnyArray, "components decisions"], Effects]:
    """Toward the mode, with the counts taken as Gaussian observations near these log-odds."""
    first, second = jnp.exp(log_options_of(log_odds, axis=0))
    gradient = counts[..., 0] * second - counts[..., 1] * first
    precision = (counts[..., 0] + counts[..., 1]).clip(0) * first * second
    evidence = gradient + precision * (log_odds - prior.mean)
    effects = _posterior(trees, jnp.array(prior.smoothing, log_odds.dtype), precision, evidence)
    return (prior.mean + effects.total - log_odds).clip(-_LONGEST_STEP, _LONGEST_STEP), effects


def _newton(
    trees: Trees,
    prior: Prior,
    counts: Float[Array, "components decisions 2"],
    start: Float[Array, "components decisions"],
) -> tuple[Array, Array, Array]:
    """The mode's log-odds, its pull, and the variances of its log-odds."""

    def improve(carry: Any) -> Any:
        log_odds, *_, steps = carry
        step, effects = newton_step(trees, prior, counts, log_odds)
        penalty_gradient = effects.penalty_gradient[0].reshape(step.shape)
        return log_odds + step, penalty_gradient, effects.variance, jnp.abs(step).max(), steps + 1

    return jax.lax.while_loop(
        lambda carry: (carry[3] > _LAST_STEP) & (carry[4] < _MOST_STEPS),
        improve,
        varying((start, start, start, jnp.array(jnp.inf, start.dtype), jnp.int32(0)), counts),
    )[:3]


def _posterior(
    trees: Trees,
    variances: Float[Array, " 5"],
    precision: Float[Array, "components decisions"],
    evidence: Float[Array, "components decisions"],
) -> Effects:
    """From Gaussian observations of the totals. `evidence` is the precision times the observation.

    Groups nest, so a pass up and a pass down solve this exactly (Chou, Willsky and Benveniste,
    1994). With precision h and evidence e from below, a group whose effect has variance v passes
    up (h, e) / (1 + v h). Coming down, with t the total of the effects above it, its effect is
    v (e - h t) / (1 + v h).
    """
    shape, is_copy = precision.shape, jnp.arange(len(variances))[:, None] == 0
    spread = jnp.where(is_copy & ~trees.has_copies.reshape(1, -1), 0, variances[:, None])
    firsts = jnp.arange(0, precision.size, shape[1], dtype=np.int32)
    groups = (trees.groups + firsts[:, None, None]).swapaxes(0, 1).reshape(4, -1)
    levels = spread, jnp.pad(groups, [(0, 1), (0, 0)])

    def up(message: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        variance, group = level
        weakened = message / (1 + variance * message[:, 0])[:, None]
        return jnp.zeros_like(message).at[group].add(weakened), message

    def down(
        above: tuple[Array, Array], level: tuple[tuple[Array, Array], Array]
    ) -> tuple[tuple[Array, Array], Any]:
        (variance, group), (precision, evidence) = level[0], level[1].T
        (total, spread), kept = (
            (at(moment, group) for moment in above),
            1 / (1 + variance * precision),
        )
        penalty_gradient = kept * evidence - kept * precision * total
        determined = (1 - kept) * (1 - kept * precision * spread)
        gain = (variance * kept * evidence * evidence + jnp.log(kept)).sum() / 2
        return (total + variance * penalty_gradient, kept * (variance + kept * spread)), (
            penalty_gradient,
            determined,
            gain,
        )

    _, messages = jax.lax.scan(up, jnp.stack([precision.ravel(), evidence.ravel()], axis=1), levels)
    zeros = jnp.zeros_like(messages[0, :, 0])
    totals, by_kind = jax.lax.scan(down, (zeros, zeros), (levels, messages), reverse=True)
    penalty_gradient, determined, gains = by_kind
    return Effects(
        totals[0].reshape(shape),
        totals[1].reshape(shape),
        penalty_gradient,
        determined,
        gains.sum(),
    )
