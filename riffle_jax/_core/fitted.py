"""A model in the form in which it is learned: trees, and the log-odds of their decisions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.layout import Layout


class Fitted(NamedTuple):
    layout: Layout
    # Of each decision's first option. A tree's decisions are followed by padding.
    log_odds: Float[AnyArray, "components decisions"]
    log_weights: Float[AnyArray, " components"]

    def component(self, index: int) -> "Fitted":
        return Fitted(self.layout.trees[index], self.log_odds[index, None], np.zeros(1))
