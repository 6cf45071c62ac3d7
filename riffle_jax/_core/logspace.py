"""Sums of probabilities in log space, with finite gradients where everything is log 0."""

import jax
from jax import Array
from jaxtyping import Float

from riffle_jax._core.backend import is_on_host, stop_gradient, xp


def safe_log(mass: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The logarithm, with a gradient of 0 at 0."""
    return xp.where(mass == 0, -xp.inf, xp.log(xp.where(mass == 0, 1, mass)))


def log_sum(terms: Float[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """`logsumexp` along an axis."""
    peak = _peak(terms, axis)
    return safe_log(xp.exp(terms - peak).sum(axis)) + peak.squeeze(axis)


def log_normalise(terms: Float[Array, " *shape"], axis: int = -1) -> Float[Array, " *shape"]:
    """`log_softmax` along an axis. Where there is no mass at all, everything stays log 0."""
    shifted = terms - _peak(terms, axis)
    total = xp.exp(shifted).sum(axis, keepdims=True)
    return shifted - xp.log(xp.where(total == 0, 1, total))


def log_add(x: Float[Array, " *shape"], y: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """`logaddexp`."""
    return xp.logaddexp(x, y) if is_on_host() else _log_add(x, y)


@jax.custom_jvp
def _log_add(x: Float[Array, " *shape"], y: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    return xp.maximum(x, y) + xp.log1p(xp.exp(-xp.abs(_gap(x, y))))


@_log_add.defjvp
def _log_add_jvp(terms: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    total, gap = log_add(*terms), _gap(*terms)
    shares = [xp.where(total == -xp.inf, 0, jax.nn.sigmoid(sign * gap)) for sign in (1, -1)]
    return total, shares[0] * tangents[0] + shares[1] * tangents[1]


def _gap(x: Float[Array, " *shape"], y: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    return x - xp.where((x == -xp.inf) & (y == -xp.inf), 0, y)


def _peak(terms: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    peak = stop_gradient(terms).max(axis, keepdims=True)
    return xp.where(peak == -xp.inf, 0, peak)
