"""The chance of each rank under Plackett-Luce, in time that is linear in the items.

Item i has rank k if exactly k other clocks (`likelihood.py`) ring before it. With r the rates,

    P(i has rank k) = integral over log t of  r_i t exp(-r_i t) * (the coefficient of z^k in
                      the product over j != i of  exp(-r_j t) + z (1 - exp(-r_j t))).

The polynomial is cut after the last rank that is wanted, and the trapezoid rule does the integral.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._core import budget
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.transforms import if_any, varying
from riffle_jax._lists.likelihood import centred, log_sums_from
from riffle_jax._lists.ties import CERTAIN, FALL

_NODES_PER_BLOCK = 16
_CELLS_PER_COEFFICIENT = 4  # The levels of the tree of products.


@partial(jax.jit, static_argnames="top")
def rank_marginals(top: int, scores: Float[Array, "rows items"]) -> Float[Array, "rows items top"]:
    n_ranks = min(top, scores.shape[1])
    cells = _CELLS_PER_COEFFICIENT * scores.shape[1] * n_ranks * _NODES_PER_BLOCK
    of_chunk = jax.vmap(partial(_of_list, n_ranks))
    chances = map_chunks(of_chunk, centred(scores), budget.rows_per_chunk(cells))
    return jnp.pad(chances, [(0, 0), (0, 0), (0, top - n_ranks)])


def _of_list(top: int, scores: Float[Array, " items"]) -> Float[Array, "items top"]:
    # Let R be the total rate of all items but the k best. The ring that takes rank k comes between
    # a millionth of 1 / R and some multiple of k / R. The nodes run through those windows, and
    # skip what lies between them, so that scores may be any distance apart.
    log_rates = log_sums_from(jnp.sort(jax.lax.stop_gradient(scores), descending=True))[:top]
    log_rates = jnp.maximum(log_rates, log_rates.min(where=log_rates != -jnp.inf, initial=0))
    width = FALL + math.log(top + 6 * math.sqrt(top) + 10)
    starts = jnp.minimum(-jnp.diff(log_rates, prepend=log_rates[:1]), width).cumsum()
    # The log of the k-th ring's time has a deviation of at least 1 / sqrt(k).
    spacing = 1 / (1 + 0.8 * math.sqrt(top))

    def terms_at(nodes: Float[Array, " nodes"]) -> Float[Array, "top items"]:
        window = (starts[None] <= nodes[:, None]).sum(1) - 1
        log_exposure = scores[:, None] - log_rates[window][None]
        log_exposure += (nodes - starts[window] - FALL)[None]
        exposure = jnp.exp(jnp.minimum(log_exposure, math.log(CERTAIN)))
        waiting, rung = jnp.exp(-exposure), -jnp.expm1(-exposure)
        others = _products_of_others(jnp.stack([waiting, rung]), top)
        return (others * (exposure * waiting)[None]).sum(2)

    @partial(jax.checkpoint, prevent_cse=False)
    def add_block(total: Float[Array, "top items"], nodes: Array) -> tuple[Array, None]:
        # Most lists need a few blocks. The rest are there for scores that are far apart.
        is_needed = nodes[0] < starts[-1] + width
        return if_any(is_needed, lambda: total + terms_at(nodes), lambda: total), None

    n_blocks = math.ceil(top * width / spacing / _NODES_PER_BLOCK)
    blocks = spacing * np.arange(n_blocks * _NODES_PER_BLOCK).reshape(n_blocks, -1)
    zeros = varying(jnp.zeros((top, len(scores)), scores.dtype), scores)
    masses = jax.lax.scan(add_block, zeros, blocks.astype(scores.dtype))[0].T
    # Some item has each rank, so each column adds up to 1. Dividing by its sum supplies the rule's
    # spacing, and removes the rounding of a long product.
    totals = masses.sum(0, keepdims=True)
    return masses / jnp.where(totals == 0, 1, totals)


def _products_of_others(
    polynomials: Float[Array, "coefficients items nodes"], top: int
) -> Float[Array, "top items nodes"]:
    """For each polynomial, the product of all the others, cut to `top` coefficients.

    The polynomials are paired off, and that product is a polynomial's partner times the product of
    all other pairs, which is the same problem at half the size.
    """
    n_coefficients, n_items, n_nodes = polynomials.shape
    one = np.eye(max(top, n_coefficients), 1, dtype=polynomials.dtype)[..., None].repeat(n_nodes, 2)
    if n_items == 1:
        return jnp.asarray(one[:top])
    if n_items % 2:
        polynomials = jnp.concatenate([polynomials, one[:n_coefficients]], axis=1)
    left, right = jnp.split(polynomials, 2, axis=1)
    other_pairs = _products_of_others(_times(left, right, top), top)
    partners = jnp.concatenate([right, left], axis=1)
    return _times(partners, jnp.tile(other_pairs, (1, 2, 1)), top)[:, :n_items]


def _times(short: Float[Array, "..."], long: Float[Array, "..."], top: int) -> Float[Array, "..."]:
    """The product's first coefficients, along the first axis, by Horner's rule."""
    length = min(top, len(short) + len(long) - 1)
    long = jnp.pad(long[:length], [(0, max(length - len(long), 0)), (0, 0), (0, 0)])

    def step(product: Array, coefficient: Array) -> tuple[Array, None]:
        return jnp.pad(product[:-1], [(1, 0), (0, 0), (0, 0)]) + coefficient[None] * long, None

    zeros = varying(jnp.zeros_like(long), short)
    return jax.lax.scan(step, zeros, short, reverse=True, unroll=budget.unroll(len(short)))[0]
