"""What a head's outputs mean. In order: utilities, then decisions, then a mixture's components.

log-odds of a decision = the base model's + the shift of `link.py` + 0.3 * the decision's output
log-weights            = log_softmax(the base model's + the components' outputs)
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.arrays import AnyArray, at
from riffle_jax._core.decisions import log_options_of
from riffle_jax._core.entries import option_masses, paths_of, room_of
from riffle_jax._core.layout import Layout
from riffle_jax._core.logspace import log_normalise
from riffle_jax._core.padding import stacked
from riffle_jax._heads.link import Link, link_of, strengths, utility_shifts

# A decision's output counts for less than a utility, so that a network explains what it can by
# utilities first.
DECISION_SCALE = 0.3


@jax.tree_util.register_static
@dataclass(frozen=True)
class BaseModel:
    """The model that outputs of zero give.

    It is static. Its arrays are kept as bytes, so that equal ones hash alike and share a compile.
    """

    layout: Layout
    log_odds_bytes: bytes
    log_weights_bytes: bytes  # Empty, unless it is a mixture.

    @classmethod
    def of(
        cls,
        layout: Layout,
        entries: Float[np.ndarray, " entries"],
        log_weights: Float[np.ndarray, " components"],
    ) -> "BaseModel":
        masses = option_masses(entries, paths_of(layout), (len(layout.trees), room_of(layout)))
        masses[(masses == -np.inf).all(-1)] = 0  # A decision that cannot be reached is even.
        return cls(layout, (masses[..., 0] - masses[..., 1]).tobytes(), log_weights.tobytes())

    def __repr__(self) -> str:
        return f"BaseModel({self.layout})"

    @property
    def log_odds(self) -> Float[np.ndarray, " decisions"]:
        """Of all decisions, where each tree is padded to `room_of(layout)`."""
        return np.frombuffer(self.log_odds_bytes)

    @property
    def log_weights(self) -> Float[np.ndarray, " components"]:
        return np.frombuffer(self.log_weights_bytes)

    @property
    def n_items(self) -> int:
        return len(self.layout.items)

    @property
    def size(self) -> int:
        return self.n_items + int(self.layout.first_decisions[-1]) + len(self.log_weights)

    @cached_property
    def link(self) -> Link:
        return link_of(self.layout)

    @cached_property
    def output_of(self) -> Int[np.ndarray, " decisions"]:
        """Each decision's place among the outputs after the utilities."""
        ends = np.cumsum([tree.first_decisions[-1] for tree in self.layout.trees])
        by_tree = np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1])
        return stacked(by_tree, (len(by_tree), room_of(self.layout))).ravel()

    def log_odds_at(
        self,
        strength: Float[Array, "slots rows"],
        rest: Float[Array, "rest rows"],
        decision: Int[AnyArray, "..."],
        look_up: Callable[[Array, Array], Array] = at,
    ) -> Float[Array, "... rows"]:
        """These decisions' log-odds, from the link's strengths and the `rest` of the outputs.

        `rest` is empty if there are only utilities.
        """
        shift = utility_shifts(self.link, strength, decision, look_up)
        base = at(self.log_odds.astype(strength.dtype), decision)
        log_odds = _shifted(jnp.expand_dims(base, range(base.ndim, shift.ndim)), shift)
        if not len(rest):
            return log_odds
        return _shifted(log_odds, DECISION_SCALE * look_up(rest, at(self.output_of, decision)))

    def tree_log_weights(self, rest: Float[Array, "rest rows"]) -> Float[Array, "trees #rows"]:
        if not len(self.log_weights):
            return jnp.zeros((1, 1), rest.dtype)
        shifts = rest[-len(self.log_weights) :] if len(rest) else 0
        return log_normalise(jnp.asarray(self.log_weights[:, None], rest.dtype) + shifts, axis=0)

    def options_of(self, outputs: Float[Array, "rows outputs"]) -> Float[Array, "rows trees _ 2"]:
        utilities, rest = jnp.split(outputs.T, [self.n_items])
        every = np.arange(len(self.log_odds), dtype=np.int32)
        log_odds = self.log_odds_at(strengths(self.link, utilities), rest, every)
        return log_options_of(log_odds.T).reshape(len(outputs), len(self.layout.trees), -1, 2)


def _shifted(log_odds: Float[Array, "..."], shift: Float[Array, "..."]) -> Float[Array, "..."]:
    """log_odds + shift, but a certain decision stays so, even under the opposite infinity."""
    return log_odds + jnp.where(jnp.isinf(log_odds), 0, shift)
