"""Rows with no tie above their last tier, which take one known option at each decision they meet.

Such a row meets about n log n decisions of a balanced tree, where a sweep visits all n^2 / 2. A few
*walkers* share the factors, and each goes through its own one after another.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from riffle_jax._core.arrays import AnyArray, at, by_row_at
from riffle_jax._core.decisions import END
from riffle_jax._core.graph import slot_of_decisions, slots_of_factors
from riffle_jax._core.joined import joined_decisions
from riffle_jax._core.layout import Layout
from riffle_jax._core.transforms import varying
from riffle_jax._core.windows import Slots, Windows, allowed, unpacked


class Walk(NamedTuple):
    """One tree. A walker that is done stays at the decision after the last."""

    starts: Int[AnyArray, " walkers"]
    slot: Int[AnyArray, " decisions+1"]
    rivals: Int[AnyArray, " decisions+1"]
    following: Int[AnyArray, "decisions+1 3"]  # After each option, and if the row is over.
    slots: Slots
    steps: Int[AnyArray, "steps 0"]  # Empty. It gives the length of the longest walk.

    @property
    def visits(self) -> int:
        return len(self.starts) * len(self.steps)


@lru_cache(maxsize=32)
def walk_of(tree: Layout) -> Walk:
    joined, firsts = joined_decisions(tree), tree.first_decisions
    slots, slot = slots_of_factors(tree.factors, len(tree.items)), slot_of_decisions(tree.factors)
    lengths = [1 + int(stages.max()) for stages in np.split(joined.stage, firsts[1:])[:-1]]
    done, walkers = firsts[-1], max(1, -(-sum(lengths) // max(lengths, default=1)))
    starts, loads, after = np.full(walkers, done), np.zeros(walkers, int), np.full(done + 1, done)
    for factor in np.argsort(lengths)[::-1]:
        walker = loads.argmin()
        after[firsts[factor] : firsts[factor + 1]] = starts[walker]
        starts[walker], loads[walker] = firsts[factor], loads[walker] + lengths[factor]
    child = np.pad(joined.child, [(0, 1), (0, 1)], constant_values=END)
    following = np.where(child == END, after[:, None], child)
    arrays = starts, np.append(slot, 0), np.append(joined.rank[:, 1], 0), following
    steps = np.zeros((loads.max(), 0), np.int32)
    return Walk._make([*(a.astype(np.int32) for a in arrays), slots, steps])


def is_known(windows: Windows) -> Bool[Array, " rows"]:
    """Whether a row leaves no choice open, until it stops."""
    fewest, most, censored = unpacked(windows)
    return ((fewest == most) | censored).all(0)


def options_taken(walk: Walk, windows: Int[Array, "slots rows"]) -> Int[Array, "visits rows"]:
    """The flat options that top-k rows take. The one after the last stands for none."""
    n_rows, done = windows.shape[1], len(walk.slot) - 1

    def step(here: Int[Array, "walkers rows"], _: Array) -> tuple[Array, Array]:
        window = by_row_at(windows, at(walk.slot, here))
        is_first, _, is_over = allowed(window, at(walk.rivals, here))
        option = jnp.where(is_over, 2, 1 - is_first.astype(np.int32))
        taken = jnp.where(is_over, 2 * done, 2 * here + option)
        return at(walk.following.ravel(), 3 * here + option), taken

    start = jnp.broadcast_to(walk.starts[:, None], (len(walk.starts), n_rows))
    return jax.lax.scan(step, varying(start, windows), walk.steps)[1].reshape(-1, n_rows)
