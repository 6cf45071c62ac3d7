"""How a model was fitted, as an array, so that `jit`, `device_put` and checkpoints all keep it."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._base.draws import TIES, UNKNOWN

_MOST_NUMBERS = 5


class Estimator(NamedTuple):
    """What a refit must do alike. By default, nothing is known."""

    smoothing: tuple[float, ...] = ()  # The prior's five variances, or one number of ballots.
    ties: str = UNKNOWN
    given_hierarchy: bool = False  # Or else another sample of ballots might give another tree.

    @classmethod
    def of(cls, record: Float[Array, " 8"]) -> "Estimator":
        # By way of text, a smoothing of 0.1 comes back from float32 as 0.1.
        ties, is_given, count, *numbers = (float(str(number)) for number in np.asarray(record))
        return cls(tuple(numbers[: int(count)]), TIES[int(ties)], bool(is_given))

    def record(self) -> Float[Array, " 8"]:
        """Every model has one of this shape, so that fitted and other models are one pytree."""
        padding = [0.0] * (_MOST_NUMBERS - len(self.smoothing))
        numbers = [TIES.index(self.ties), self.given_hierarchy, len(self.smoothing)]
        return jax.device_put(np.array([*numbers, *self.smoothing, *padding], float))
