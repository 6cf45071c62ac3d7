"""`listwise_loss`: Plackett-Luce in the form that learning to rank uses."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real
from numpy.typing import ArrayLike

from riffle_jax._base.tiers import without_gaps
from riffle_jax._lists import likelihood
from riffle_jax._lists.plackett_luce import PlackettLuce, nan_if, shows_nan
from riffle_jax._models.batches import row_by_row


def listwise_loss(
    scores: ArrayLike,
    labels: ArrayLike,
    where: ArrayLike | None = None,
    reduce_fn: Callable[..., Array] | None = jnp.mean,
) -> Float[Array, "..."]:
    """Minus the log-probability, under `PlackettLuce`, that each list is ranked as its labels say.

        loss = -log(sum of P(ranking) over the rankings that put higher labels first)

    Without ties it is ListMLE (Xia and others, 2008). Equal labels are summed over all their
    orders, where ListMLE would pick one. The arguments are those of the losses of rax.

    Args:
        scores: `[..., items]`. Higher is better, and -inf is a mask.
        labels: Grades of the same shape: integers, floats or booleans. Higher is better, and only
            their order counts. A list that is empty, or whose labels are all equal, loses 0.
        where: Booleans, False at padding. A masked score or label may be anything, NaN too.
        reduce_fn: What is made of the lists' losses, or None to get them all. If it takes `where`,
            as `jnp.mean` does, empty lists are left out of it.

    Returns:
        The loss in nats, which with `reduce_fn=None` has the shape `[...]`.

    Raises:
        ValueError: A score or label that is not masked is NaN. Under `jit`, that list's loss is
            NaN.

    Examples:
        >>> import riffle_jax as rj
        >>> round(float(rj.listwise_loss([0.0, 0.0, 0.0], [2, 2, 0])), 2)  # log 3
        1.1
    """
    masked = PlackettLuce(scores, where).scores
    losses = row_by_row(_losses, None, masked, _as_labels(labels, masked.shape))
    if shows_nan(losses):
        raise ValueError("a label is NaN. Mask an item that has none, with where=")
    if reduce_fn is None:
        return losses
    if "where" not in inspect.signature(reduce_fn).parameters:
        return reduce_fn(losses)
    has_items = (masked != -jnp.inf).any(-1)
    return reduce_fn(losses, where=has_items | ~has_items.any())  # A mean of nothing is then 0.


def _as_labels(labels: Any, shape: tuple[int, ...]) -> Real[Array, "*batch items"]:
    is_on_device = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(labels))
    array: Any = jnp.asarray(labels) if is_on_device else np.asarray(labels)
    if array.shape != shape:
        raise ValueError(f"labels have shape {array.shape}, but the scores have shape {shape}")
    if array.dtype != bool and not jnp.issubdtype(array.dtype, jnp.number):
        raise ValueError(f"labels must be numbers, of which higher is better, not {array.dtype}")
    if is_on_device:
        return jax.lax.stop_gradient(array.astype(np.int8) if array.dtype == bool else array)
    # JAX would cut 64 bits to 32, and so tie or reorder labels such as timestamps.
    return jnp.asarray(np.where(array == array, without_gaps(array), np.nan), np.float32)


@jax.jit
def _losses(_: None, rows: tuple[Array, Array]) -> Float[Array, " rows"]:
    scores, labels = rows
    # Inverting the bits reverses the order of any integers. Negating them could overflow.
    tiers = -labels if jnp.issubdtype(labels.dtype, jnp.floating) else ~labels
    return nan_if(labels != labels, scores, 0 - likelihood.log_prob(scores, tiers))
