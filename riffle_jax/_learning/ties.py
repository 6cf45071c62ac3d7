"""How a fit scores partial rankings."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core import kernel
from riffle_jax._core.backend import AnyArray
from riffle_jax._core.graph import Graph


class Ties(NamedTuple):
    """Any partial ranking, by the kernel."""

    graph: Graph
    # A last tier says nothing of the order within it, and EM is quicker if it is not filled in.
    stops: Bool[AnyArray, ""] = np.True_

    def log_prob(
        self, log_options: Float[Array, "trees decisions 2 *own"], tiers: Int[Array, "items rows"]
    ) -> Float[Array, "trees rows"]:
        stops = jnp.broadcast_to(self.stops, tiers.shape[1:])
        flat = log_options.reshape(-1, 2, *log_options.shape[3:] or [1])
        return kernel.log_prob(self.graph, flat, tiers, stops)
