"""The probability of tiers under Plackett-Luce (Luce, 1959; Plackett, 1975).

Give each item a clock that rings after an exponential time, at the rate exp(score). The order in
which they ring is the ranking. Clocks have no memory, so

    P(tiers) = product over tiers of P(all its clocks ring before any of a worse tier).

With r an item's rate over the total of the worse tiers, that is r / (1 + r) for an item alone.
`ties.py` integrates it for several. A score of -inf is a clock that never rings.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from riffle_jax._core import budget
from riffle_jax._core.logspace import log_add, log_sigmoids
from riffle_jax._lists.ties import log_prob_of_ties


def log_prob(
    scores: Float[Array, "rows places"], tiers: Real[Array, "rows places"]
) -> Float[Array, " rows"]:
    """Each row's log-probability. Whatever tier stands beside a score of -inf is ignored."""
    last = np.inf if jnp.issubdtype(tiers.dtype, jnp.floating) else np.iinfo(tiers.dtype).max
    tiers = jnp.where(scores == -jnp.inf, np.array(last, tiers.dtype), tiers)
    places = jax.lax.broadcasted_iota(np.int32, tiers.shape, 1)
    ascending, order = jax.lax.sort((tiers, places), num_keys=1)
    best_first = jnp.take_along_axis(scores, order, 1, mode="promise_in_bounds")
    return log_prob_in_order(best_first, ascending, scores.shape[1] - 1)


def log_prob_in_order(
    scores: Float[Array, "rows places"], tiers: Real[Array, "rows places"], tied_places: int
) -> Float[Array, " rows"]:
    """`log_prob` for lists that run from the best tier to the worst, and then to what is masked.

    A fit sorts once and calls this at each step. Ties above the last tier lie within the first
    `tied_places` places, so a fit that has seen its rows can spare the other places the integral.
    """
    n_places = scores.shape[1]
    # `end` is the place after each item's tier.
    closes_tier = jnp.pad(tiers[:, :-1] != tiers[:, 1:], [(0, 0), (0, 1)])
    after = np.arange(1, n_places + 1, dtype=np.int32)[None]
    end = jax.lax.cummin(jnp.where(closes_tier, after, n_places), axis=1, reverse=True)

    scores = centred(scores)
    log_worse = _lengthened(log_sums_from(scores)[:, 1:], 1)
    if tied_places:
        log_worse = jnp.take_along_axis(log_worse, end - 1, 1, mode="promise_in_bounds")
    is_above = (end < n_places) & (log_worse != -jnp.inf)  # The last tier is certain.
    log_ratios = jnp.where(is_above, scores - log_worse, 0)

    is_alone = end - jnp.pad(end[:, :-1], [(0, 0), (1, 0)]) == 1
    total = jnp.where(is_above & is_alone, log_sigmoids(log_ratios)[0], 0).sum(1)
    if tied_places:
        tie_end = jnp.where(is_above & ~is_alone, end, 0)
        total += log_prob_of_ties(log_ratios[:, :tied_places], tie_end[:, :tied_places])
    return total


def centred(scores: Float[Array, "*rows places"]) -> Float[Array, "*rows places"]:
    """The same distribution with 0 for its highest score, where floats are finest."""
    highest = jax.lax.stop_gradient(scores).max(-1, keepdims=True, initial=-jnp.inf)
    return scores - jnp.where(highest == -jnp.inf, 0, highest)


def log_sums_from(scores: Float[Array, "*rows places"]) -> Float[Array, "*rows places"]:
    """`cumlogsumexp` from the right, with a gradient of 0, and not NaN, at -inf.

    It sums within short blocks, and then over the blocks' totals. One long loop would pile up
    rounding, and cost an accelerator a launch for each place.
    """
    *rows, n_places = scores.shape
    width = budget.loop_length()
    if n_places <= width:
        columns = jnp.moveaxis(scores, -1, 0)
        nothing = jnp.full_like(columns[0], -jnp.inf)
        sums = jax.lax.scan(_add, nothing, columns, reverse=True, unroll=budget.unroll(n_places))[1]
        return jnp.moveaxis(sums, 0, -1)
    within = log_sums_from(_lengthened(scores, -n_places % width).reshape(*rows, -1, width))
    of_later_blocks = _lengthened(log_sums_from(within[..., 1:, 0]), 1)[..., None]
    by_block = log_add(*jnp.broadcast_arrays(within, of_later_blocks))
    return by_block.reshape(*rows, -1)[..., :n_places]


def _add(total: Array, column: Array) -> tuple[Array, Array]:
    total = log_add(total, column)
    return total, total


def _lengthened(scores: Float[Array, "..."], places: int) -> Float[Array, "..."]:
    return jnp.pad(scores, [(0, 0)] * (scores.ndim - 1) + [(0, places)], constant_values=-jnp.inf)
