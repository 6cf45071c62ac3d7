"""The chance that all clocks of a tie ring before any worse one, by quadrature.

`likelihood.py` introduces the clocks. Measure time so that the first of the worse clocks rings at
the rate 1, and let r be each tied item's rate. With t the time of that first ring, and s its log,

    P = integral over s of exp(f),   f = s - t + sum over the tie of log(1 - exp(-r t))

f is concave, but its peak moves and narrows as a tie grows, so no fixed grid serves. Newton's
method finds each tie's peak and the two points at which f has fallen far below it, and
Gauss-Legendre's rule integrates between those. The same nodes give the gradient:

    d log P / d log r = the mean of e(r t) under exp(f) / P,   e(x) = x / (exp(x) - 1)

The code calls r t the *exposure*, and e the *elasticity*.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import add_at, at
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.transforms import if_any, varying

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
FALL = 14.0  # Where f is further below its peak lies under a millionth of the integral.
# Above this log-rate a clock's chance is 1. Below minus this, it is proportional to the rate.
_MOST_LOG_RATIO = 40.0
CERTAIN = 50.0  # A value of r t at which a clock has rung, to the last digit.


@jax.custom_jvp
def log_prob_of_ties(
    log_ratios: Float[Array, "rows places"], end: Int[Array, "rows places"]
) -> Float[Array, " rows"]:
    """The sum of log P over each row's ties. `end` is the place after an item's tie, or else 0."""
    return _with_gradient(log_ratios, end)[0]


@log_prob_of_ties.defjvp
def _log_prob_of_ties_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    """This keeps one number for each item, where autodiff would keep one for each item and node."""
    total, gradient = _with_gradient(*primals)
    return total, (gradient * tangents[0]).sum(1)


def _with_gradient(
    log_ratios: Float[Array, "rows places"], end: Int[Array, "rows places"]
) -> tuple[Float[Array, " rows"], Float[Array, "rows places"]]:
    chunk = budget.rows_per_chunk(end.shape[1] * len(_NODES))
    return if_any(
        end > 0,
        lambda: map_chunks(lambda rows: _integrate(*rows), (log_ratios, end), chunk),
        lambda: (jnp.zeros_like(log_ratios[:, 0]), jnp.zeros_like(log_ratios)),
    )


def _integrate(
    log_ratios: Float[Array, "rows places"], end: Int[Array, "rows places"]
) -> tuple[Float[Array, " rows"], Float[Array, "rows places"]]:
    n_rows, n_places = end.shape
    # The ends of two ties are at least two apart, so half an end numbers its tie.
    per_row = n_places // 2 + 1
    tie = (end // 2 + per_row * np.arange(n_rows, dtype=np.int32)[:, None]).ravel()
    # An item in no tie gets a clock that has always rung, and so changes no sum.
    log_ratios = jnp.where(end > 0, log_ratios, _MOST_LOG_RATIO)
    ratios = jnp.exp(log_ratios.clip(-_MOST_LOG_RATIO, _MOST_LOG_RATIO)).reshape(-1, 1)

    span = _span(jax.lax.stop_gradient(ratios[:, 0]), tie, n_rows * per_row, n_places)
    left, peak, right = span[..., None]
    nodes, weights = (np.asarray(array, ratios.dtype)[None] for array in (_NODES, _WEIGHTS))
    log_times = (left + right) / 2 + (right - left) / 2 * nodes
    times = jnp.exp(log_times)
    # Each item's term is taken relative to the peak, since a long sum of large terms is rounded.
    rung_at_peak, _ = _clocks(ratios * at(jnp.exp(peak), tie))
    rung, elasticity = _clocks(ratios * at(times, tie))
    heights = add_at(log_times - peak - times + jnp.exp(peak), tie, jnp.log(rung / rung_at_peak))
    masses = weights * jnp.exp(heights)
    mass = masses.sum(1, keepdims=True)

    by_tie = peak - jnp.exp(peak) + jnp.log(mass * (right - left) / 2)
    closes_tie = end == np.arange(1, n_places + 1)[None]
    by_place = jnp.log(rung_at_peak).reshape(end.shape)
    by_place += jnp.minimum(log_ratios + _MOST_LOG_RATIO, 0)  # What the clip took off.
    by_place += jnp.where(closes_tie, at(by_tie, tie).reshape(end.shape), 0)
    gradient = (at(masses, tie) * elasticity).sum(1) / at(mass[:, 0], tie)
    return by_place.sum(1), gradient.reshape(end.shape)


def _clocks(exposure: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """From r t: the chance that a clock has rung, and the derivative of its log in log(r t)."""
    exposure = jnp.minimum(exposure, CERTAIN)
    rung = -jnp.expm1(-exposure)
    return rung, exposure * (1 - rung) / rung


def _span(
    ratios: Float[Array, " items"], tie: Int[Array, " items"], n_ties: int, most_tied: int
) -> Float[Array, "3 ties"]:
    """The logs of the times at which f rises to within `FALL` of its peak, peaks, and falls again.

    All three take Newton's steps at once: the left end in s, and the other two in t. f is concave
    in s and in t, and df/ds is convex in t. So the ends close in from outside and the peak climbs
    from the left, and none can overshoot.
    """

    def step(_: int, log_times: Float[Array, "3 ties"]) -> Float[Array, "3 ties"]:
        times = jnp.exp(log_times)
        exposure = jnp.minimum(ratios[None] * at(times, (slice(None), tie)), CERTAIN)
        rung, elasticity = _clocks(exposure)
        # Each item's term of -d2f/ds2, at the peak.
        curvature = elasticity[1:2] * (exposure[1:2] + elasticity[1:2] - 1)
        terms = jnp.concatenate([jnp.log(rung / rung[1:2]), elasticity, curvature]).T
        sums = add_at(jnp.zeros_like(terms, shape=(n_ties, terms.shape[1])), tie, terms).T
        height, derivative = log_times - times + sums[:3], 1 - times + sums[3:6]
        left, right = (height[1:2] - FALL - height[::2]) / derivative[::2]
        peak = derivative[1] / (times[1] + sums[6])
        return log_times + jnp.stack([left, jnp.log1p(peak), jnp.log1p(right)])

    start = jnp.array([[-FALL - 1], [0], [math.log(most_tied + FALL)]], ratios.dtype)
    start = varying(jnp.broadcast_to(start, (3, n_ties)), ratios)
    steps = math.ceil(math.log(most_tied))
    return jax.lax.fori_loop(0, steps, step, start, unroll=budget.unroll(steps))
