"""Rankings in NumPyro. This is the one module that imports it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key
from numpy.typing import ArrayLike
from numpyro import distributions
from numpyro.distributions import constraints

from riffle_jax._base.tiers import NOT_COMPARED, check_tiers_shape
from riffle_jax._lists.plackett_luce import PlackettLuce
from riffle_jax._models.distribution import Distribution

__all__ = ["Ranking"]


class Ranking(distributions.Distribution):
    """Any of this library's distributions as one of NumPyro's, with the items as its event.

    Axes are in NumPyro's order, `[*sample, *batch, items]`, and broadcast from the right. A draw
    is a full ranking. An observation is any tiers, and is scored by `subset_log_prob`.

    Args:
        model: A `PlackettLuce`, a model, a mixture, what a `Head` gives, or a batch of them.

    Examples:
        >>> import jax, riffle_jax as rj
        >>> from riffle_jax.numpyro import Ranking
        >>> lists = Ranking(rj.PlackettLuce([[1.0, 0.0, 2.0]] * 4))
        >>> lists.sample(jax.random.key(0), (5,)).shape
        (5, 4, 3)
    """

    support = constraints.independent(constraints.integer_greater_than(NOT_COMPARED), 1)
    pytree_data_fields = ("model",)

    def __init__(
        self, model: PlackettLuce | Distribution, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(model, PlackettLuce | Distribution):
            raise ValueError(
                f"Ranking takes a distribution, not {type(model).__name__}: such as "
                "PlackettLuce(scores), head(outputs) or fit(data).model"
            )
        self.model = model
        n_items = model.scores.shape[-1] if isinstance(model, PlackettLuce) else len(model.items)
        super().__init__(model.batch_shape, (n_items,), validate_args=validate_args)

    def sample(
        self, key: Key[Array, ""], sample_shape: tuple[int, ...] = ()
    ) -> Int[Array, "... items"]:
        draws = self.model.sample(key, math.prod(sample_shape))
        return jnp.moveaxis(draws, -2, 0).reshape(*sample_shape, *draws.shape[:-2], draws.shape[-1])

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        # Our models pair their axes with the first axes of tiers, and NumPyro with the last.
        batch = self.model.batch_shape
        with jax.ensure_compile_time_eval():  # Observations that can be seen are scored faster.
            tiers = value if isinstance(value, Array) else np.asarray(value)
            check_tiers_shape(tiers.shape, self.event_shape[0])
            shape = np.broadcast_shapes(batch, tiers.shape[:-1])
            paired = [len(shape) + axis for axis in range(-len(batch), 0) if batch[axis] != 1]
            order = paired + [axis for axis in range(len(shape)) if axis not in paired]
            tiers = tiers.__array_namespace__().broadcast_to(tiers, shape + self.event_shape)
            tiers = tiers.transpose(*order, len(shape))
        squeezed = tuple(axis for axis, size in enumerate(batch) if size == 1)
        models = jax.tree.map(lambda leaf: leaf.squeeze(squeezed), self.model)
        return models.subset_log_prob(tiers).transpose(np.argsort(order).tolist())
