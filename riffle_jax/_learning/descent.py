"""The one loop of minibatch gradient descent."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import optax
from jax import Array
from jaxtyping import Float

Progress: TypeAlias = tuple[Any, optax.OptState]  # The parameters, and the optimiser's state.


def descend(
    loss: Callable[[Any, Any], Float[Array, ""]],
    optimizer: optax.GradientTransformation,
    start: Progress,
    batches: Any,
) -> Progress:
    """A step on `loss(batch, parameters)` for each batch along the first axis of `batches`."""

    def step(progress: Progress, batch: Any) -> tuple[Progress, None]:
        (parameters, state), of_batch = progress, partial(loss, batch)
        value, gradient = jax.value_and_grad(of_batch)(parameters)
        # Optimisers that search along a line, such as L-BFGS, need the loss itself.
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=of_batch
        )
        return (optax.apply_updates(parameters, updates), state), None

    return jax.lax.scan(step, start, batches)[0]


def running_mean(steps: int) -> optax.GradientTransformation:
    """For the end of a chain. Its state is the parameters' mean over about so many last steps."""

    def update(updates: Any, mean: Any, parameters: Any) -> tuple[Any, Any]:
        latest = optax.apply_updates(parameters, updates)
        return updates, optax.incremental_update(latest, mean, 1 / steps)

    return optax.GradientTransformation(lambda parameters: parameters, update)
