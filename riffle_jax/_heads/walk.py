"""Scoring top-k rows by following them through the decisions.

A row with no tie above its last tier takes one known option at each decision that it meets, so

    log P(row) = sum of log P(option) over the options that it takes

Such a row meets about n log n decisions of a balanced tree, where a sweep visits all n^2 / 2. A few
*walkers* share out the factors, and each goes through its factors one after another.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from riffle_jax._core.arrays import AnyArray, at, take_by_row
from riffle_jax._core.decisions import END
from riffle_jax._core.graph import slot_of_decisions, slots_of_factors
from riffle_jax._core.joined import joined_decisions
from riffle_jax._core.layout import Layout
from riffle_jax._core.transforms import varying
from riffle_jax._core.windows import Slots, Windows, allowed_options, unpack_windows


class Walkers(NamedTuple):
    """The routes through one tree. A walker that is done stays at the decision after the last."""

    starts: Int[AnyArray, " walkers"]
    slot: Int[AnyArray, " decisions+1"]
    rivals: Int[AnyArray, " decisions+1"]
    # The next decision after each option, and where to go if the row is censored in this factor.
    following: Int[AnyArray, "decisions+1 3"]
    slots: Slots
    steps: Int[AnyArray, "steps 0"]  # Empty. It gives the length of the longest walk.

    @property
    def visits(self) -> int:
        return len(self.starts) * len(self.steps)


@lru_cache(maxsize=32)
def walkers_of(tree: Layout) -> Walkers:
    joined, firsts = joined_decisions(tree), tree.first_decisions
    slots, slot = slots_of_factors(tree.factors, len(tree.items)), slot_of_decisions(tree.factors)
    lengths = [1 + int(stages.max()) for stages in np.split(joined.stage, firsts[1:])[:-1]]
    done, n_walkers = firsts[-1], max(1, -(-sum(lengths) // max(lengths, default=1)))
    starts, loads = np.full(n_walkers, done), np.zeros(n_walkers, int)
    after = np.full(done + 1, done)  # Where a walker goes once a decision's factor has ended.
    # Longest first, each factor goes to the front of the route of the walker with the least to do.
    for factor in np.argsort(lengths)[::-1]:
        walker = loads.argmin()
        after[firsts[factor] : firsts[factor + 1]] = starts[walker]
        starts[walker], loads[walker] = firsts[factor], loads[walker] + lengths[factor]
    child = np.pad(joined.child, [(0, 1), (0, 1)], constant_values=END)
    following = np.where(child == END, after[:, None], child)
    arrays = starts, np.pad(slot, (0, 1)), np.pad(joined.rank[:, 1], (0, 1)), following
    steps = np.zeros((loads.max(), 0), np.int32)
    return Walkers._make([*(a.astype(np.int32) for a in arrays), slots, steps])


def leaves_no_choice(windows: Windows) -> Bool[Array, " rows"]:
    """Whether each row fixes every option that it meets before its censored last tier."""
    fewest, most, censored = unpack_windows(windows)
    return ((fewest == most) | censored).all(0)


def options_taken(walkers: Walkers, windows: Int[Array, "slots rows"]) -> Int[Array, "visits rows"]:
    """The flat options that top-k rows take. Any number past the last option stands for none."""
    n_rows, done = windows.shape[1], len(walkers.slot) - 1

    def step(here: Int[Array, "walkers rows"], _: Array) -> tuple[Array, Array]:
        window = take_by_row(windows, at(walkers.slot, here))
        takes_first, _, is_censored = allowed_options(window, at(walkers.rivals, here))
        option = jnp.where(is_censored, 2, 1 - takes_first.astype(np.int32))
        taken = jnp.where(is_censored, 2 * done, 2 * here + option)
        return at(walkers.following.ravel(), 3 * here + option), taken

    start = jnp.broadcast_to(walkers.starts[:, None], (len(walkers.starts), n_rows))
    return jax.lax.scan(step, varying(start, windows), walkers.steps)[1].reshape(-1, n_rows)
