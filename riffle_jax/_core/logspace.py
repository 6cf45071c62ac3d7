"""Sums of probabilities in log space, with finite gradients where everything is log 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int


def safe_log(mass: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The logarithm, with a gradient of 0 at 0."""
    return jnp.where(mass == 0, -jnp.inf, jnp.log(jnp.where(mass == 0, 1, mass)))


def log_sum(terms: Float[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """`logsumexp` along an axis."""
    peak = _peak(terms, axis)
    return safe_log(jnp.exp(terms - peak).sum(axis)) + peak.squeeze(axis)


def log_sum_by(
    terms: Float[Array, " terms"], group: Int[Array, " terms"], n_groups: int
) -> Float[Array, " groups"]:
    """`logsumexp` within each group. A term whose group is out of range is left out."""
    peaks = jax.ops.segment_max(jax.lax.stop_gradient(terms), group, n_groups)
    peaks = jnp.where(peaks == -jnp.inf, 0, peaks)
    shares = jnp.exp(terms - peaks.at[group].get(mode="fill", fill_value=jnp.inf))
    return peaks + safe_log(jax.ops.segment_sum(shares, group, n_groups))


def log_normalise(terms: Float[Array, " *shape"], axis: int = -1) -> Float[Array, " *shape"]:
    """`log_softmax` along an axis. Where there is no mass at all, everything stays log 0."""
    shifted = terms - _peak(terms, axis)
    total = jnp.exp(shifted).sum(axis, keepdims=True)
    return shifted - jnp.log(jnp.where(total == 0, 1, total))


@jax.custom_jvp
def log_add(x: Float[Array, " *shape"], y: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """`logaddexp`, whose derivative is 0 where both terms are -inf.

    A `scan` can drop the custom rule from a second derivative. So the function is written in a form
    whose automatic derivative is right at x = y too.
    """
    larger = jnp.maximum(x, y)
    return larger + jnp.log(1 + jnp.exp(_gap(jnp.minimum(x, y), larger)))


@log_add.defjvp
def _log_add_jvp(terms: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    total, gap = log_add(*terms), _gap(*terms)
    shares = [jnp.where(total == -jnp.inf, 0, jax.nn.sigmoid(sign * gap)) for sign in (1, -1)]
    return total, shares[0] * tangents[0] + shares[1] * tangents[1]


@jax.custom_jvp
def log_sigmoids(x: Float[Array, " *shape"]) -> tuple[Float[Array, " *shape"], ...]:
    """`log_sigmoid` of x and of -x, for the price of one."""
    shared = jnp.log(1 + jnp.exp(jnp.minimum(x, -x)))
    return jnp.minimum(x, 0) - shared, jnp.minimum(-x, 0) - shared


@log_sigmoids.defjvp
def _log_sigmoids_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    first, second = log_sigmoids(*primals)
    return (first, second), (jnp.exp(second) * tangents[0], -jnp.exp(first) * tangents[0])


def _gap(x: Float[Array, " *shape"], y: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """x - y, with -inf in place of NaN where both are -inf."""
    return x - jnp.where((x == -jnp.inf) & (y == -jnp.inf), 0, y)


def _peak(terms: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """The largest term, to subtract before `exp`, or 0 if all are -inf."""
    peak = jax.lax.stop_gradient(terms).max(axis, keepdims=True)
    return jnp.where(peak == -jnp.inf, 0, peak)
