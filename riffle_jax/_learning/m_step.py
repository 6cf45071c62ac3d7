"""The prior, and the M-step that finds the posterior mode.

A decision's log-odds are a mean, plus a Gaussian effect for each of the nested groups that it is
in. So a table backs off to its lattice, a lattice to a biased riffle, and that to the mean.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._factors.backend import AnyArray, scan, while_loop
from riffle_jax._factors.decisions import log_options_of
from riffle_jax._factors.logspace import log_normalise
from riffle_jax._learning.e_step import Statistics
from riffle_jax._learning.trees import Parameters, Trees

_LONGEST_STEP = 1.5  # On one logit, Newton's method cycles from about 2.2 away.
_LAST_STEP = 0.05  # The error after a step is about its square.
_MOST_STEPS = 30  # Enough to reach odds of 10^12, at about 1 for each step.


class Variances(NamedTuple):
    """Of the effect of each kind of group, from the smallest up. Validation starts from these."""

    copy: float = 0.05
    cell: float = 0.2
    block: float = 0.2
    begun: float = 0.3
    bias: float = 1.0


Smoothing: TypeAlias = Variances | float  # A number is that many uniform ballots at every choice.


class Prior(NamedTuple):
    smoothing: Smoothing
    mean: Float[AnyArray, "components decisions"]  # Log-odds. A number of ballots ignores them.


@jax.jit
def maximise(
    trees: Trees, prior: Prior, statistics: Statistics, start: Parameters
) -> tuple[Parameters, Float[Array, ""]]:
    """The best parameters for these statistics, and their log-prior, which is 0 at its mode."""
    variances = start.variances
    if isinstance(prior.smoothing, Variances):
        log_odds, log_prior = _newton(trees, prior, statistics.options, start.log_odds)
        if variances is not None:
            variances = _linearised(trees, prior, statistics.options, log_odds)[1]
    else:
        added = prior.smoothing * trees.uniform
        counts = statistics.options + added
        counts += (counts.sum(-1, keepdims=True) == 0) * trees.uniform
        log_odds = jnp.log(counts[..., 0] / counts[..., 1])
        even = jnp.log(trees.uniform / trees.uniform.sum(-1, keepdims=True))
        log_prior = (added * jnp.where(added > 0, log_options_of(log_odds) - even, 0)).sum()
    # One pseudo-ballot keeps a component that has lost its ballots from vanishing.
    log_weights = log_normalise(jnp.log1p(statistics.components))
    evenness = (log_weights + jnp.log(len(log_weights))).sum()
    return Parameters(log_odds, log_weights, variances), log_prior + evenness


def draw_effects(
    rng: np.random.Generator, trees: Trees, smoothing: Smoothing
) -> Float[np.ndarray, "components decisions"]:
    """How far a draw from the prior is from its mean. A number of ballots has no mean to move."""
    if not isinstance(smoothing, Variances):
        return np.zeros(trees.has_copies.shape)
    copy, *others = (rng.normal(0, own**0.5, trees.has_copies.shape) for own in smoothing)
    by_group = np.take_along_axis(np.stack(others, axis=1), np.asarray(trees.groups), axis=2)
    return copy * trees.has_copies + by_group.sum(1)


def _newton(
    trees: Trees,
    prior: Prior,
    counts: Float[Array, "components decisions 2"],
    start: Float[Array, "components decisions"],
) -> tuple[Float[Array, "components decisions"], Float[Array, ""]]:
    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        log_odds, _, _, steps = carry
        effect, _, log_prior = _linearised(trees, prior, counts, log_odds)
        step = (prior.mean + effect - log_odds).clip(-_LONGEST_STEP, _LONGEST_STEP)
        return log_odds + step, log_prior.sum(), jnp.abs(step).max(), steps + 1

    far = jnp.array(jnp.inf, start.dtype)
    return while_loop(
        lambda carry: (carry[2] > _LAST_STEP) & (carry[3] < _MOST_STEPS),
        improve,
        (start, far, far, jnp.int32(0)),
    )[:2]


def _linearised(
    trees: Trees,
    prior: Prior,
    counts: Float[Array, "components decisions 2"],
    log_odds: Float[Array, "components decisions"],
) -> tuple[Array, Array, Array]:
    """`_posterior` for each component, with the counts as Gaussian near these log-odds."""
    first, second = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)
    gradient = counts[..., 0] * second - counts[..., 1] * first
    precision = (counts[..., 0] + counts[..., 1]) * first * second
    evidence = gradient + precision * (log_odds - prior.mean)
    variances = jnp.array(prior.smoothing, log_odds.dtype)
    return jax.vmap(_posterior, (0, None, 0, 0))(trees, variances, precision, evidence)


def _posterior(
    tree: Trees,
    variances: Float[Array, " 5"],
    precision: Float[Array, " decisions"],
    evidence: Float[Array, " decisions"],
) -> tuple[Float[Array, " decisions"], Float[Array, " decisions"], Float[Array, ""]]:
    """Each decision's total effect, its variance, and the log-prior, from Gaussian observations.

    Groups nest, so a pass up and a pass down solve this exactly (Chou, Willsky and Benveniste,
    1994). `evidence` is the precision times the observation.
    """
    is_copy = jnp.arange(len(variances))[:, None] == 0
    spread = jnp.where(is_copy & ~tree.has_copies[None], 0, variances[:, None])
    levels = spread, jnp.pad(tree.groups, [(0, 1), (0, 0)])

    def up(message: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        variance, group = level
        weakened = message / (1 + variance * message[:, 0])[:, None]
        return jax.ops.segment_sum(weakened, group, len(group), mode="promise_in_bounds"), message

    def down(
        above: tuple[Array, Array], level: tuple[tuple[Array, Array], Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (variance, group), message = level
        (effect, doubt), kept = (own[group] for own in above), 1 / (1 + variance * message[:, 0])
        pull = kept * (message[:, 1] - message[:, 0] * effect)
        return (effect + variance * pull, kept * (variance + kept * doubt)), variance * pull**2

    _, messages = scan(up, jnp.stack([precision, evidence], axis=1), levels)
    zeros = jnp.zeros_like(precision)
    (effect, doubt), costs = scan(down, (zeros, zeros), (levels, messages), reverse=True)
    return effect, doubt, -costs.sum() / 2
