"""Fitting by minibatch gradients, with any optax optimiser."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._base.arguments import check_count, checked_number
from riffle_jax._base.ballots import one_row_each, prepared
from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import padded
from riffle_jax._learning.descent import descend
from riffle_jax._learning.result import FitResult, stop_reason
from riffle_jax._learning.settings import in_order_of
from riffle_jax._models.riffle import RiffleModel, model_of_logits

_PATIENCE = 5  # Epochs over which the likelihood must have settled.
_MOST_BALLOTS_APART = 2**17  # Past this, a row stands for several ballots.


def fit_by_gradient(
    data: Rankings,
    hierarchy: Hierarchy,
    optimizer: optax.GradientTransformation | None = None,
    interleaving: str = "auto",
    seed: int = 0,
    *,
    batch_size: int = 256,
    epochs: int = 100,
    tolerance: float = 1e-4,
) -> FitResult:
    """Maximise the likelihood over a model's logits, from the uniform model and with no smoothing.

    Args:
        data: Partial rankings.
        hierarchy: The items and their tree.
        optimizer: Any of optax. By default, Adam with a decaying rate.
        interleaving: The form of a split: "table", "lattice" or "auto" (by size).
        seed: The same seed gives the same result.
        batch_size: Ballots in each step.
        epochs: The most passes through the ballots.
        tolerance: The fit ends once five epochs in a row lie within so many nats per ballot.

    Returns:
        A `FitResult`, with a likelihood for each epoch.

    Raises:
        ValueError: A row holds -1, the hierarchy has other items, or the fit diverges.

    Examples:
        >>> import riffle_jax as rj
        >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
        >>> hierarchy = rj.Hierarchy(["a", "b", "c"], ({"a", "b"}, "c"))
        >>> rj.fit_by_gradient(data, hierarchy).model.mode().tolist()
        [0, 1, 2]
    """
    data = prepared(data)
    if is_inexact(data.tiers).any():
        raise ValueError('fit_by_gradient cannot read -1, "not compared". Use fit for such ballots')
    layout = Layout.of([in_order_of(hierarchy, data)], interleaving)
    check_count("batch_size", batch_size)
    check_count("epochs", epochs)
    check_count("seed", seed, least=0)
    tolerance = checked_number("tolerance", tolerance)
    ballots, rng = one_row_each(data, _MOST_BALLOTS_APART), np.random.default_rng(seed)
    n_batches = -(-len(ballots) // batch_size)
    length = n_batches * -(-len(ballots) // n_batches)
    shares = ballots.weights * n_batches / ballots.weights.sum()
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, epochs * n_batches))
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must come from optax, as optax.adam(0.05), not {optimizer!r}")

    logits = jnp.zeros(layout.offsets[-1])
    state, converged = optimizer.init(logits), False
    scores: list[float] = []
    while len(scores) < epochs and not converged:
        order = rng.permutation(len(ballots))
        tiers = padded(ballots.tiers[order], [length]).reshape(n_batches, -1, len(data.items))
        weights = padded(shares[order], [length]).reshape(n_batches, -1)
        logits, state, model = _epoch(layout, optimizer, logits, state, tiers, weights)
        scores.append(np.average(np.asarray(model.log_prob(data.tiers)), weights=data.weights))
        if not np.isfinite(scores[-1]):
            raise ValueError(f"the fit diverged in epoch {len(scores)}. Lower the learning rate")
        converged = len(scores) >= _PATIENCE and bool(np.ptp(scores[-_PATIENCE:]) <= tolerance)
    return FitResult(
        model, np.array(scores), layout.hierarchies * len(scores), stop_reason(converged)
    )


@partial(jax.jit, static_argnames=("layout", "optimizer"))
def _epoch(
    layout: Layout,
    optimizer: optax.GradientTransformation,
    logits: Float[Array, " logits"],
    state: Any,
    tiers: Int[Array, "batches rows items"],
    weights: Float[Array, "batches rows"],
) -> tuple[Float[Array, " logits"], Any, RiffleModel]:
    def loss(batch: tuple[Array, Array], logits: Float[Array, " logits"]) -> Float[Array, ""]:
        return -(batch[1] * model_of_logits(logits, layout).log_prob(batch[0])).sum()

    logits, state = descend(loss, optimizer, (logits, state), (tiers, weights))
    return logits, state, model_of_logits(logits, layout)
